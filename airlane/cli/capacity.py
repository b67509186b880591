"""`airlane capacity`: how many flights an hour a map takes, where it jams, and where chargers should go."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.experiment import Jobs, Scheduler
from airlane.cli.options import AsJson, MapFile
from airlane.cli.orders import Encoding, load_orders, say_compiling, show_json, show_notices
from airlane.cli.times import DateOrder, Timezone
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from collections.abc import Sequence

    from airlane.capacity.study import StudyResult
    from core.requests import Order

PAGE, PROPOSED_ORDERS = "capacity.html", "orders-with-proposed-chargers.jsonl"
MAX_SITES = 50
PROBLEMS_SHOWN = 10

app = typer.Typer()


@app.command()
def capacity(
    map_file: MapFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FOLDER", help="For the page and CSV. Run again to resume.")
    ] = Path("results"),
    orders_file: Annotated[
        Path | None,
        typer.Option("--orders", metavar="REQUESTS", help="Scale up these orders.  [default: random trips]"),
    ] = None,
    admission: Annotated[
        float, typer.Option(metavar="PERCENT", help="Raise the demand until less than this is admitted.")
    ] = 95,
    max_delay_s: Annotated[
        int,
        typer.Option("--max-delay", min=0, max=3600, metavar="SECONDS", help="The most that traffic may delay one."),
    ] = 60,
    variant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,...",
            help="Also study the map with other layers, floor, ceiling, separation, aircraft or zones=FILE, or another "
            "map=CITY. name= labels it. Repeatable.",
        ),
    ] = None,
    zones: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Airspace that is closed in every variant.")
    ] = None,
    chargers: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=MAX_SITES,
            metavar="K",
            help="Propose this many sites for the deliveries.  [default: as many as they have, or 4]",
        ),
    ] = None,
    reach_m: Annotated[
        int, typer.Option("--reach", min=1, metavar="METRES", help="The longest random trip, in a straight line.")
    ] = 3000,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="Runs of each demand.")] = 3,
    window_s: Annotated[
        int, typer.Option("--window", min=1, max=86_400, metavar="SECONDS", help="For how long orders are counted.")
    ] = 900,
    least_orders: Annotated[
        int, typer.Option(min=20, max=1_000_000, help="At a low demand, stretch the window to this many orders.")
    ] = 1000,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    timezone: Timezone = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Find how many flights an hour a map sustains, where it jams, and where chargers should go."""
    from airlane.capacity.demand import OwnOrders, RandomTrips, usable_orders
    from airlane.capacity.study import ResumingRunner, StudyResult, StudySettings, compare_placements, raise_demand
    from airlane.capacity.tables import check_folder
    from airlane.capacity.trial import load_kernels
    from airlane.capacity.variants import read_variants
    from airlane.experiments.progress import trial_progress
    from airlane.experiments.workers import dask_workers, local_workers, usable_cores

    if not 1 <= admission < 100:
        raise InvalidInput("--admission", f"must be a percentage from 1 to below 100, not {admission:g}")
    check_folder(out)
    began_s = time.perf_counter()
    entries = load_orders(orders_file, timezone, encoding, date_order) if orders_file else []
    variants = read_variants(map_file, zones, variant or [], time.time(), lambda notice: show_notices([notice]))
    load_kernels(say_compiling)
    orders, problems = usable_orders(variants[0].city, entries)
    show_notices(problems[:PROBLEMS_SHOWN])
    if orders_file and not orders:
        raise InvalidInput("--orders", f"{orders_file} holds no order that is valid on this map")
    if problems:
        show_notices([f"{len(problems):,} of {len(entries):,} orders are invalid, and are left out"])
    demand = OwnOrders.of(orders) if orders else RandomTrips.on(variants[0].city, reach_m)
    settings = StudySettings(admission, max_delay_s, window_s, least_orders, seeds)
    sites = _site_count(orders, chargers)
    most_jobs = min(jobs or usable_cores(), max(seeds * len(variants), 3 * bool(sites)))
    try:
        with dask_workers(scheduler) if scheduler else local_workers(most_jobs) as run, trial_progress() as progress:
            progress.say(f"Raising the demand until less than {admission:g}% is admitted.")
            runner = ResumingRunner(out, run, progress)
            placements = compare_placements(runner, variants[0], orders, sites) if sites else []
            study = StudyResult(settings, demand, raise_demand(runner, variants, demand, settings), placements)
    except KeyboardInterrupt:
        raise AirlaneError(f"interrupted; finished trials are kept in {out}, and the same command resumes") from None
    if runner.resumed:
        show_notices([f"{runner.resumed:,} trials were already in {out}"])
    _report(study, orders, out, time.perf_counter() - began_s if as_json else None)
    if problems:
        raise typer.Exit(2)


def _site_count(orders: "Sequence[Order]", asked: int | None) -> int:
    from airlane.capacity.chargers import DEFAULT_SITES, own_sites
    from core.requests import Delivery

    if any(isinstance(order, Delivery) for order in orders):
        return min(len(own_sites(orders)) or DEFAULT_SITES, MAX_SITES) if asked is None else asked
    if asked:
        raise InvalidInput("--chargers", "needs deliveries in --orders; `airlane workload --warehouses N` writes some")
    return 0


def _report(study: "StudyResult", orders: "Sequence[Order]", out: Path, json_seconds: float | None) -> None:
    from airlane.capacity.chargers import with_chargers
    from airlane.capacity.page import capacity_page, criterion, sustained, verdict_on_chargers
    from airlane.capacity.tables import summary, write_tables
    from airlane.order_files import write_orders
    from core.formats.export import write_file

    write_tables(out, study)
    write_file(out / PAGE, [capacity_page(study)])
    if study.placements:
        write_orders(out / PROPOSED_ORDERS, with_chargers(orders, study.placements[-1].sites))
    if json_seconds is not None:
        show_json(summary(study) | {"page": str(out / PAGE), "seconds": json_seconds})
        return
    for result in study.variants:
        print(f"{result.variant.name} sustains {sustained(result)}.")
    print(criterion(study))
    if study.placements:
        print(verdict_on_chargers(study))
    print(f"Open {out / PAGE}")
