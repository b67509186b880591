"""Runs the trials that a folder does not hold yet, and writes its tables and charts."""

import sys
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console
from rich.table import Table

from airlane.experiments.progress import trial_progress
from airlane.experiments.results import ResultsLog, Summary, summarise, write_summaries, write_trials
from airlane.experiments.studies import PlannerName, Reading, Scenario, Study
from airlane.experiments.trial import layered_map
from airlane.experiments.workers import run_locally, run_on_dask
from core.airspace.city import CityMap
from core.maps.mapfile import fingerprint, to_bytes
from core.planning.planner import warm_up


def run_experiment(
    city: CityMap,
    studies: Sequence[Study],
    folder: Path,
    *,
    planners: Sequence[PlannerName] = tuple(PlannerName),
    jobs: int = 1,
    scheduler: str | None = None,
) -> dict[str, list[Summary]]:
    """Each study's rows by its name. A trial that several studies share runs once."""
    city = layered_map(city)
    journal = ResultsLog(folder, fingerprint(city))
    wanted = list(dict.fromkeys(trial for study in studies for trial in study.trials(planners)))
    missing = [trial for trial in wanted if trial not in journal.outcomes]
    if len(missing) < len(wanted):
        _say(f"Resuming: {len(wanted) - len(missing):,} of {len(wanted):,} trials are already in {folder}.")
    if missing:
        if scheduler is None and any(trial.planner is PlannerName.LAYERED for trial in missing):
            warm_up(lambda: _say("Compiling the planner; this happens once."))
        finished = (
            run_locally(to_bytes(city), missing, jobs=jobs)
            if scheduler is None
            else run_on_dask(to_bytes(city), missing, scheduler=scheduler)
        )
        with closing(finished), trial_progress(len(wanted) - len(missing)) as progress:
            _say(f"Running {len(missing):,} trials.")
            progress.expect(len(missing))
            for trial, outcome in finished:
                journal.add(trial, outcome)
                progress.advance(
                    f"{trial.planner}, {_name(trial.scenario)}, seed {trial.seed}: "
                    f"{outcome.admitted:,} of {outcome.requests:,} admitted in {outcome.cpu_s:.1f} s"
                )
    return _write_results(folder, studies, journal, city.attribution)


def print_summaries(study: Study, summaries: Sequence[Summary]) -> None:
    headings = ["Admitted %", *(["Reported %"] if study.reported else []), "Delay s", "ms/request", "In a loss %"]
    table = Table("Scenario", "Planner", title=study.title, title_justify="left", box=None)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in summaries:
        cells = [
            f"{row.admitted_percent:.2f}",
            *([f"{row.reported_percent:g}"] if row.reported_percent is not None else []),
            "-" if row.delay_s is None else f"{row.delay_s:.0f}",
            f"{row.ms_per_request:.2f}",
            "-" if row.flights_with_loss_percent is None else f"{row.flights_with_loss_percent:.1f}",
        ]
        table.add_row(_name(row.scenario), row.planner, *cells)
    Console(width=110).print(table, "")


def _write_results(
    folder: Path, studies: Sequence[Study], journal: ResultsLog, attribution: str
) -> dict[str, list[Summary]]:
    summaries = {study.name: rows for study in studies if (rows := summarise(study, journal.outcomes))}
    if summaries:
        write_trials(folder / "trials.csv", journal.outcomes)
    for name, rows in summaries.items():
        write_summaries(folder / f"{name}.csv", rows)
    if find_spec("matplotlib") is None:
        _say("No charts were drawn: install Airlane with its extra, airlane[charts], and run this command again.")
        return summaries
    from airlane.experiments.charts import draw_study

    for study in studies:
        if study.name in summaries:
            draw_study(folder / f"{study.name}.png", study, summaries[study.name], attribution=attribution)
    return summaries


def _name(scenario: Scenario) -> str:
    if scenario.is_delivery:
        return f"{scenario.rate_per_s:g}/s, warehouses {scenario.warehouses}, chargers {scenario.chargers}"
    reading = "" if scenario.reading == Reading.OURS else f", {scenario.reading}"
    return f"{scenario.rate_per_s:g}/s, {scenario.groups} groups of {scenario.group_size}{reading}"


def _say(text: str) -> None:
    print(text, file=sys.stderr)
