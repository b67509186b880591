"""What trials measured, and the tables made from it."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from airlane.experiments.journal import TrialJournal
from airlane.experiments.studies import PlannerName, Scenario, Study, Trial
from core.errors import InvalidInput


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
    """The outcomes in a folder's journal. A folder holds one map's results."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._fingerprint = fingerprint
        self.outcomes: dict[Trial, Outcome] = {}
        self._journal = TrialJournal(folder, self._load)

    def add(self, trial: Trial, outcome: Outcome) -> None:
        self._journal.add({"map": self._fingerprint, **asdict(trial), "outcome": asdict(outcome)})
        self.outcomes[trial] = outcome

    def _load(self, entry: Any, where: str) -> None:
        trial = Trial(Scenario(**entry["scenario"]), PlannerName(entry["planner"]), entry["seed"])
        self.outcomes[trial] = outcome = Outcome(**entry["outcome"])
        if min(entry["outcome"].values()) < 0 or outcome.requests < 1:
            raise ValueError("a count is out of range")
        if entry["map"] != self._fingerprint:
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
