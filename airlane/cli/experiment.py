"""`airlane experiment`: the paper's studies, for its model and ours."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from airlane.experiments.studies import PlannerName, Preset, Study, studies, with_window
from core.errors import AirlaneError, InvalidInput

app = typer.Typer()

Jobs = Annotated[int | None, typer.Option(min=1, help="Local processes.  [default: one for each core]")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


@app.command()
def experiment(
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FOLDER", help="For CSV and charts. Run again to resume.")
    ] = Path("results"),
    map_file: Annotated[
        Path | None,
        typer.Option("--map", metavar="CITY", help="A map file, best with --floor 0.  [default: a generated city]"),
    ] = None,
    preset: Annotated[
        Preset,
        typer.Option(
            help="quick: minutes. headline: the five scenarios that the paper quotes. "
            "readings: those five under other readings of the paper. full: days."
        ),
    ] = Preset.QUICK,
    full: Annotated[bool, typer.Option("--full", help="The same as --preset full: all of Tables 4 to 6.")] = False,
    figure: Annotated[list[int] | None, typer.Option(min=4, max=9, help="Only this figure; repeatable.")] = None,
    planner: Annotated[list[PlannerName] | None, typer.Option(help="Only this planner; repeatable.")] = None,
    runs: Annotated[int | None, typer.Option(min=1, max=1000, help="Seeds for each scenario.")] = None,
    window: Annotated[int | None, typer.Option(min=1, max=86_400, help="Seconds for which requests arrive.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the studies behind the paper's Figures 4 to 9, for its model and the layered one."""
    if full and preset not in (Preset.QUICK, Preset.FULL):
        raise InvalidInput("preset", f"choose either --full or --preset {preset}")
    if out.exists() and not out.is_dir():
        raise InvalidInput("out", f"{out} is not a folder")
    chosen = _choose(Preset.FULL if full else preset, figure, runs, window)
    planners = planner or list(PlannerName)
    if not any(study.trials(planners) for study in chosen):
        cause = "the waiting planner only plans deliveries, which are Figures 7 to 9"
        raise InvalidInput("planner", "the readings are the paper planner's" if preset is Preset.READINGS else cause)

    from airlane.experiments.runner import print_summaries, run_experiment
    from airlane.experiments.workers import usable_cores
    from core.airspace.city import MapSettings
    from core.maps.generated import generate_city
    from core.maps.mapfile import load_map

    city = generate_city(MapSettings(floor_m=0.0)) if map_file is None else load_map(map_file)
    if city.settings.floor_m:
        typer.echo("airlane: only the layered model spends time on take-off; --floor 0 makes them alike", err=True)
    try:
        summaries = run_experiment(
            city, chosen, out, planners=planners, jobs=jobs or usable_cores(), scheduler=scheduler
        )
    except KeyboardInterrupt:
        raise AirlaneError(f"interrupted; finished trials are kept in {out}, and the same command resumes") from None
    for study in chosen:
        if study.name in summaries:
            print_summaries(study, summaries[study.name])
    typer.echo(f"Results are in {out}")


def _choose(preset: Preset, figures: list[int] | None, runs: int | None, window_s: int | None) -> list[Study]:
    if figures and preset not in (Preset.QUICK, Preset.FULL):
        raise InvalidInput("figure", f"the {preset} preset is not divided into figures")
    names = {f"figure{number}" for number in figures or ()}
    chosen = [replace(study, runs=runs or study.runs) for study in studies(preset) if not names or study.name in names]
    return [with_window(study, float(window_s)) for study in chosen] if window_s else chosen
