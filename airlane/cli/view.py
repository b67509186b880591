"""`airlane view`: a replay of flights in one HTML file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.options import MapFile
from airlane.cli.times import DateOrder, Timezone
from core.errors import InvalidInput

app = typer.Typer()


@app.command()
def view(
    flights: Annotated[list[Path], typer.Argument(metavar="FLIGHTS...", help="From simulate, submit or export.")],
    map_file: MapFile,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The page. Default: the first flights file's name, as .html.")
    ] = None,
    zones: Annotated[list[Path] | None, typer.Option(help="A file of zones to show. May be repeated.")] = None,
    requests: Annotated[
        list[Path] | None, typer.Option(help="The orders, for their warehouses and chargers. May be repeated.")
    ] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
) -> None:
    """Write a replay that opens in a browser, with no server and no network.

    Flights that name no operator are shown under their file's name, and refusals under their file's operator.
    The page shows its times in --timezone, or else in the browser's zone.
    """
    import time

    from airlane.archived_flights import read_flights_or_archive
    from core.formats.orders import read_orders
    from core.formats.zones import read_zones_for
    from core.maps.mapfile import load_map
    from uss_server.web.replay import with_operators, write_replay

    out = out or Path(flights[0].name).with_suffix(".html")
    inputs = [*flights, map_file, *(zones or []), *(requests or [])]
    if out.exists() and any(path.exists() and path.samefile(out) for path in inputs):
        raise InvalidInput("--out", f"{out} is also an input; write to another file")
    city = load_map(map_file)
    records = [record for path in flights for record in with_operators(read_flights_or_archive(path), path.stem)]
    start_s = min((float(record.sorties[0][0, 0]) for record in records if record.sorties), default=time.time())
    zone_files = [read_zones_for(city, path, now_s=start_s) for path in zones or []]
    entries = [
        x for path in requests or [] for x in read_orders(path, timezone=timezone, date_order=date_order).entries
    ]
    notices = [notice for file in zone_files for notice in file.notices]
    if problems := [entry.problem for entry in entries if entry.error]:
        notices.append(f"left out {len(problems):,} invalid of the requests; the first is {problems[0]}")
    for notice in notices:
        print(notice, file=sys.stderr)
    write_replay(
        out,
        city,
        records,
        zones=[zone for file in zone_files for zone in file.zones],
        orders=[entry.order for entry in entries if entry.order],
        timezone=timezone,
    )
    print(out)
