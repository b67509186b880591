"""An authority's commands: no-fly zones and weather holds."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.connect import connected
from airlane.cli.options import AsJson
from airlane.cli.orders import (
    DateOrder,
    Timezone,
    clock,
    parse_position,
    parse_when,
    plain,
    show_json,
    show_notices,
    show_table,
)
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from core.zones import Zone
    from operator_client import Client, ZoneOutcome

zone_app = typer.Typer(help="Close and reopen airspace.", no_args_is_help=True)
hold_app = typer.Typer(help="Start and release weather holds.", no_args_is_help=True)


def _adding(kind: str) -> Callable[..., None]:
    def add(
        client: "Client",
        file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="GeoJSON, KML, ED-269 or ED-318.")] = None,
        centre: Annotated[str | None, typer.Option(metavar="LAT,LON", help="A circle, in place of a file.")] = None,
        radius_m: Annotated[float | None, typer.Option("--radius", metavar="METRES", help="Of the circle.")] = None,
        lower_m: Annotated[
            float | None, typer.Option("--lower", metavar="METRES", help="The circle's floor above ground.")
        ] = None,
        upper_m: Annotated[
            float | None, typer.Option("--upper", metavar="METRES", help="The circle's ceiling above ground.")
        ] = None,
        start: Annotated[
            str | None, typer.Option(metavar="TIME", help="With --end, replaces the file's times.")
        ] = None,
        end: Annotated[str | None, typer.Option(metavar="TIME", help="By default it lasts until removed.")] = None,
        zone_id: Annotated[
            str | None, typer.Option("--id", help="Its id; several zones get ID-1, ID-2 and so on.")
        ] = None,
        timezone: Timezone = None,
        date_order: DateOrder = None,
        as_json: AsJson = False,
    ) -> None:
        import secrets

        from core.zones import Circle, Volume, Window, Zone, ZoneKind

        if file is not None and (centre, radius_m, lower_m, upper_m) == (None,) * 4:
            zones = _read(client, file)
        elif file is None and centre is not None and radius_m is not None:
            circle = Circle(parse_position(centre, "--centre"), radius_m)
            volume = Volume(circle, lower_m or 0.0, math.inf if upper_m is None else upper_m)
            zones = [Zone(f"{'hold' if kind == 'hold' else 'zone'}-{secrets.token_hex(3)}", (volume,))]
        else:
            raise InvalidInput("zone", "give either a FILE, or a circle with --centre and --radius")
        start_s = parse_when(start, "--start", timezone, date_order)
        end_s = parse_when(end, "--end", timezone, date_order)
        window = Window(-math.inf if start_s is None else start_s, math.inf if end_s is None else end_s)
        for index, zone in enumerate(zones):
            name = zone.id if zone_id is None else zone_id if len(zones) == 1 else f"{zone_id}-{index + 1}"
            windows = zone.windows if window == Window() else (window,)
            zones[index] = replace(zone, id=name, windows=windows, kind=ZoneKind(kind))
            zones[index].check()
        _add_all(client, zones, as_json)

    return connected(add)


zone_app.command("add", help="Close airspace and replan the flights it touches.")(_adding("no_fly"))
hold_app.command("start", help="Hold an area: its aircraft hover or land until it is released.")(_adding("hold"))


@zone_app.command("list")
@connected
def list_zones(client: "Client", as_json: AsJson = False) -> None:
    """List the zones and weather holds in force or to come."""
    now_s = client.terms().server_time_s
    summaries = [_summary(zone, now_s) for zone in client.zones()]
    if as_json:
        show_json(summaries)
        return
    columns = ("id", "kind", "active", "lower_m", "upper_m", "start", "end", "name")
    rows = (["-" if summary[name] is None else summary[name] for name in columns] for summary in summaries)
    show_table([name.upper() for name in columns], rows)


@zone_app.command()
@connected
def remove(
    client: "Client", zone_ids: Annotated[list[str], typer.Argument(metavar="ID...")], as_json: AsJson = False
) -> None:
    """Reopen airspace."""
    for zone_id in zone_ids:
        _show_outcome(zone_id, "removed", client.remove_zone(zone_id), as_json)


@hold_app.command()
@connected
def release(
    client: "Client", hold_ids: Annotated[list[str], typer.Argument(metavar="ID...")], as_json: AsJson = False
) -> None:
    """Release weather holds, so that their flights resume."""
    from core.zones import ZoneKind

    for zone in client.zones():
        if zone.id in hold_ids and zone.kind is not ZoneKind.HOLD:
            raise InvalidInput("ID", f"{zone.id!r} is a no-fly zone, not a hold; use `airlane zone remove`")
    for hold_id in hold_ids:
        _show_outcome(hold_id, "released", client.remove_zone(hold_id), as_json)


def _read(client: "Client", file: Path) -> "list[Zone]":
    from core.formats.zones import read_zones

    now_s, city = client.terms().server_time_s, client.airspace()
    amsl_m, wgs84_m = city.settings.ground_amsl_m, city.settings.ground_wgs84_m
    found = read_zones(file, now_s=now_s, ground_amsl_m=amsl_m, ground_wgs84_m=wgs84_m, near=city.origin)
    show_notices(found.notices)
    if not found.zones:
        raise AirlaneError(f"{file} closes no airspace, now or later; nothing was added")
    return list(found.zones)


def _add_all(client: "Client", zones: "list[Zone]", as_json: bool) -> None:
    """A zone that is refused does not keep the others open."""
    refused = False
    for zone in zones:
        try:
            _show_outcome(zone.id, "added", client.add_zone(zone), as_json)
        except InvalidInput as error:
            refused = True
            hint = "; remove the old one, or choose another with --id" if error.field == "id" else ""
            show_notices([f"{zone.id} was not added: {error}{hint}"])
    if refused:
        raise typer.Exit(2)


def _show_outcome(zone_id: str, verb: str, outcome: "ZoneOutcome", as_json: bool) -> None:
    counts = asdict(outcome)
    if as_json:
        show_json({"id": zone_id} | counts)
    else:
        effects = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        print(plain(f"{zone_id} {verb}; flights: {effects or 'none affected'}"))


def _summary(zone: "Zone", now_s: float) -> dict[str, object]:
    from core.limits import LATEST_TIME_S

    upper_m = max(volume.upper_m for volume in zone.volumes)
    start_s, end_s = min(w.start_s for w in zone.windows), max(w.end_s for w in zone.windows)
    return {
        "id": zone.id,
        "kind": zone.kind.value,
        "active": zone.active_at(now_s),
        "lower_m": min(volume.lower_m for volume in zone.volumes),
        "upper_m": upper_m if math.isfinite(upper_m) else None,
        "start": clock(start_s) if 0 <= start_s <= LATEST_TIME_S else None,
        "end": clock(end_s) if 0 <= end_s <= LATEST_TIME_S else None,
        "name": zone.name,
    }
