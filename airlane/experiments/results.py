"""What trials measured: the journal that lets a run resume, and the tables made from it."""

import csv
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from airlane.experiments.studies import PlannerName, Scenario, Study, Trial
from core.errors import InvalidInput

JOURNAL_NAME = "journal.jsonl"


@dataclass(frozen=True, slots=True)
class Outcome:
    requests: int
    admitted: int
    hopeless: int
    """Rejected as impossible even with no traffic. Only the layered planner can tell."""
    out_of_work: int
    """Rejected when a search ran out of its work budget."""
    total_delay_s: float
    """Summed over the admitted: from the request to the last group, or to a delivery's client."""
    cpu_s: float
    """Spent planning and reserving, rejections included."""
    losses: int
    """Pairs of flights that lose separation."""
    flights_with_loss: int


@dataclass(frozen=True, slots=True)
class Summary:
    """One planner on one scenario, averaged over its seeds. A value that is undefined is None."""

    scenario: Scenario
    planner: PlannerName
    runs: int
    admitted_percent: float
    admitted_sd: float | None
    reported_percent: float | None
    delay_s: float | None
    ms_per_request: float
    cpu_s: float
    losses: float
    flights_with_loss_percent: float | None


class ResultsLog:
    """A line for each finished trial, on disk before the next is counted. A folder holds one map's results."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._path = folder / JOURNAL_NAME
        self._fingerprint = fingerprint
        self.outcomes: dict[Trial, Outcome] = {}
        folder.mkdir(parents=True, exist_ok=True)
        self._path.touch()
        # What follows the last newline is a write that was interrupted.
        *lines, torn = self._path.read_bytes().split(b"\n")
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._load(line, f"{self._path}, line {number}")
        if torn:
            os.truncate(self._path, self._path.stat().st_size - len(torn))

    def add(self, trial: Trial, outcome: Outcome) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"map": self._fingerprint, **asdict(trial), "outcome": asdict(outcome)}) + "\n")
            file.flush()
            os.fsync(file.fileno())
        self.outcomes[trial] = outcome

    def _load(self, line: bytes, where: str) -> None:
        try:
            entry = json.loads(line)
            trial = Trial(Scenario(**entry["scenario"]), PlannerName(entry["planner"]), entry["seed"])
            measured = entry["outcome"]
            outcome, fingerprint = Outcome(**measured), entry["map"]
            if min(measured.values()) < 0 or outcome.requests < 1:
                raise ValueError("a count is out of range")
            self.outcomes[trial] = outcome
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise InvalidInput(where, "is damaged; delete the line to run its trial again") from error
        if fingerprint != self._fingerprint:
            raise InvalidInput(where, "was measured on another map; choose another --out")


def summarise(study: Study, outcomes: Mapping[Trial, Outcome]) -> list[Summary]:
    """A row for each scenario and planner that has finished trials."""
    runs: dict[tuple[Scenario, PlannerName], list[Outcome]] = {}
    for trial in study.trials(PlannerName):
        if trial in outcomes:
            runs.setdefault((trial.scenario, trial.planner), []).append(outcomes[trial])
    return [_summary(*key, finished, study.reported.get(key[0])) for key, finished in runs.items()]


def write_summaries(path: Path, summaries: Sequence[Summary]) -> None:
    _write_csv(path, map(asdict, summaries))


def write_trials(path: Path, outcomes: Mapping[Trial, Outcome]) -> None:
    _write_csv(path, (asdict(trial) | asdict(outcome) for trial, outcome in outcomes.items()))


def _summary(scenario: Scenario, planner: PlannerName, runs: list[Outcome], reported: float | None) -> Summary:
    percents = [100 * run.admitted / run.requests for run in runs]
    flown = [run for run in runs if run.admitted]
    return Summary(
        scenario,
        planner,
        runs=len(runs),
        admitted_percent=fmean(percents),
        admitted_sd=stdev(percents) if len(runs) > 1 else None,
        reported_percent=reported,
        delay_s=fmean(run.total_delay_s / run.admitted for run in flown) if flown else None,
        ms_per_request=fmean(1000 * run.cpu_s / run.requests for run in runs),
        cpu_s=fmean(run.cpu_s for run in runs),
        losses=fmean(run.losses for run in runs),
        flights_with_loss_percent=fmean(100 * run.flights_with_loss / run.admitted for run in flown) if flown else None,
    )


def _write_csv(path: Path, records: Iterable[dict[str, Any]]) -> None:
    rows = [record.pop("scenario") | record for record in records]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows([round(cell, 4) if isinstance(cell, float) else cell for cell in row.values()] for row in rows)
