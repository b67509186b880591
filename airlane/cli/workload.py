"""`airlane workload`: seeded random orders for a map."""

import math
import time
from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.options import MapFile
from airlane.cli.times import DateOrder, Timezone, parse_when
from core.errors import InvalidInput
from core.limits import MAX_DURATION_S

DAY_S = 86_400
REAL_AIRCRAFT_S = 450.0
"""In place of the paper's 200 s for a leg and 250 s for a battery, which leave no time to take off, turn and land."""

app = typer.Typer()


def _seconds(flag: str, help: str) -> object:
    return typer.Option(flag, min=0, max=MAX_DURATION_S, metavar="SECONDS", help=help)


@app.command()
def workload(
    map_file: MapFile,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="REQUESTS", help="JSON Lines, or CSV if it ends in .csv.")
    ],
    count: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many orders.")] = 1000,
    rate_per_s: Annotated[float, typer.Option("--rate", metavar="PER_SECOND", help="How fast they start.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed draws the same places.")] = 0,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The first start.  [default: the next midnight, UTC]")
    ] = None,
    groups: Annotated[int | None, typer.Option(min=2, help="Waypoint groups in a request.  [default: 2]")] = None,
    group_size: Annotated[int | None, typer.Option(min=1, help="Waypoints in a group.  [default: 1]")] = None,
    leg_s: Annotated[float | None, _seconds("--leg", "Each leg's limit.  [default: 200; real aircraft 450]")] = None,
    warehouses: Annotated[int | None, typer.Option(min=1, help="Write deliveries from this many warehouses.")] = None,
    chargers: Annotated[int | None, typer.Option(min=0, max=200, help="Placed by k-means.  [default: 0]")] = None,
    battery_s: Annotated[float | None, _seconds("--battery", "[default: 250; real aircraft 450]")] = None,
    charge_s: Annotated[float | None, _seconds("--charge", "[default: 30]")] = None,
    client_deadline_s: Annotated[float | None, _seconds("--client-deadline", "[default: the battery]")] = None,
    return_deadline_s: Annotated[float | None, _seconds("--return-deadline", "[default: four batteries]")] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
) -> None:
    """Write random group requests, or with --warehouses deliveries, as the paper's studies draw them."""
    from airlane import workloads
    from airlane.order_files import write_orders
    from core.maps.mapfile import load_map
    from core.requests import Order

    for_requests = {"--groups": groups, "--group-size": group_size, "--leg": leg_s}
    for_deliveries = {"--chargers": chargers, "--battery": battery_s, "--charge": charge_s}
    for_deliveries |= {"--client-deadline": client_deadline_s, "--return-deadline": return_deadline_s}
    for flag, value in (for_requests if warehouses else for_deliveries).items():
        if value is not None:
            raise InvalidInput(flag, "is not for deliveries" if warehouses else "is for deliveries; add --warehouses")
    if not 0 < rate_per_s < math.inf:
        raise InvalidInput("--rate", f"must be above 0, not {rate_per_s:g}")
    if out.is_dir() or (out.exists() and map_file.exists() and out.samefile(map_file)):
        raise InvalidInput("--out", f"{out} is {'a folder' if out.is_dir() else 'the map'}")
    city, start_s = load_map(map_file), parse_when(start, "--start", timezone, date_order)
    start_s = (time.time() // DAY_S + 1) * DAY_S if start_s is None else start_s
    is_real = city.settings.aircraft is not None
    orders: list[Order]
    if warehouses:
        battery_s = _given(battery_s, REAL_AIRCRAFT_S if is_real else 250.0)
        orders = [
            *workloads.deliveries(
                city,
                count=count,
                warehouses=warehouses,
                chargers=chargers or 0,
                rate_per_s=rate_per_s,
                start_s=start_s,
                seed=seed,
                battery_s=battery_s,
                client_deadline_s=_given(client_deadline_s, battery_s),
                return_deadline_s=_given(return_deadline_s, min(4 * battery_s, MAX_DURATION_S)),
                charge_s=_given(charge_s, 30.0),
            )
        ]
    else:
        orders = [
            *workloads.group_requests(
                city,
                count=count,
                groups=groups or 2,
                group_size=group_size or 1,
                rate_per_s=rate_per_s,
                leg_s=_given(leg_s, REAL_AIRCRAFT_S if is_real else 200.0),
                start_s=start_s,
                seed=seed,
            )
        ]
    orders[-1].check()
    write_orders(out, orders)
    print(f"Wrote {count:,} {'deliveries' if warehouses else 'requests'} to {out}")


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
