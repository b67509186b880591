"""An authority's commands: no-fly zones and weather holds."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli.connect import connected
from airlane.cli.options import ZONE_KINDS, AsJson
from airlane.cli.orders import parse_position, show_json, show_notices, show_table
from airlane.cli.times import DateOrder, Timezone, clock, parse_when
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from core.airspace.city import CityMap
    from core.zones import Volume, Zone
    from operator_client import Client

zone_app = typer.Typer(help="Close and reopen airspace.", no_args_is_help=True)
hold_app = typer.Typer(help="Start and release weather holds.", no_args_is_help=True)


def _adding(kind: str) -> Callable[..., None]:
    def add(
        client: "Client",
        file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help=f"{ZONE_KINDS}.")] = None,
        centre: Annotated[str | None, typer.Option(metavar="LAT,LON", help="A circle, in place of a file.")] = None,
        radius_m: Annotated[float | None, typer.Option("--radius", metavar="METRES", help="Of the circle.")] = None,
        lower_m: Annotated[
            float | None, typer.Option("--lower", metavar="METRES", help="The circle's floor above ground.")
        ] = None,
        upper_m: Annotated[
            float | None, typer.Option("--upper", metavar="METRES", help="The circle's ceiling above ground.")
        ] = None,
        lower_amsl_m: Annotated[
            float | None, typer.Option("--lower-amsl", metavar="METRES", help="The circle's floor above sea level.")
        ] = None,
        upper_amsl_m: Annotated[
            float | None, typer.Option("--upper-amsl", metavar="METRES", help="The circle's ceiling above sea level.")
        ] = None,
        start: Annotated[
            str | None, typer.Option(metavar="TIME", help="With --end, replaces the file's times.")
        ] = None,
        end: Annotated[str | None, typer.Option(metavar="TIME", help="By default it lasts until removed.")] = None,
        zone_id: Annotated[
            str | None, typer.Option("--id", help="Its id; several zones get ID-1, ID-2 and so on.")
        ] = None,
        dry_run: Annotated[
            bool, typer.Option("--dry-run", help="Tell what would happen to whom, and change nothing.")
        ] = False,
        timezone: Timezone = None,
        date_order: DateOrder = None,
        as_json: AsJson = False,
    ) -> None:
        import secrets

        from core.planning.extent import Extent
        from core.zones import Circle, Volume, Window, Zone, ZoneKind

        given = {"lower_m": lower_m, "upper_m": upper_m, "lower_amsl_m": lower_amsl_m, "upper_amsl_m": upper_amsl_m}
        heights = {name: height_m for name, height_m in given.items() if height_m is not None}
        if file is not None and centre is None and radius_m is None and not heights:
            city = client.airspace()
            zones = _read(client, city, file)
        elif file is None and centre is not None and radius_m is not None:
            circle = Circle(parse_position(centre, "--centre"), radius_m)
            zones = [
                Zone(f"{'hold' if kind == 'hold' else 'zone'}-{secrets.token_hex(3)}", (Volume(circle, **heights),))
            ]
            zones[0].check()
            city = client.airspace()
            Extent(city).check_circle(circle, "--centre")
            _check_sea_level(city, zones[0].volumes[0])
        else:
            raise InvalidInput("zone", "give either a FILE, or a circle with --centre and --radius")
        start_s = parse_when(start, "--start", timezone, date_order)
        end_s = parse_when(end, "--end", timezone, date_order)
        window = Window(-math.inf if start_s is None else start_s, math.inf if end_s is None else end_s)
        for index, (zone, name) in enumerate(zip(zones, _ids(zones, zone_id), strict=True)):
            windows = zone.windows if window == Window() else (window,)
            zones[index] = replace(zone, id=name, windows=windows, kind=ZoneKind(kind))
            zones[index].check()
        _add_all(client, city, zones, dry_run, timezone, as_json)

    return connected(add)


zone_app.command("add", help="Close airspace and replan the flights it touches.")(_adding("no_fly"))
hold_app.command("start", help="Hold an area: its aircraft hover or land until it is released.")(_adding("hold"))


@zone_app.command("list")
@connected
def list_zones(client: "Client", timezone: Timezone = None, as_json: AsJson = False) -> None:
    """List the zones and weather holds in force or to come, and where they are."""
    from core.planning.extent import Extent

    now_s, zones = client.terms().server_time_s, client.zones()
    on_map = Extent(client.airspace()).reached_by(zones).tolist() if zones else []
    shown_in = None if as_json else timezone
    summaries = [
        _summary(zone, now_s, shown_in) | {"on_map": reached} for zone, reached in zip(zones, on_map, strict=True)
    ]
    if as_json:
        show_json(summaries)
        return
    amsl = [name for name in ("lower_amsl_m", "upper_amsl_m") if any(x[name] is not None for x in summaries)]
    columns = ("id", "kind", "active", "lower_m", "upper_m", *amsl, "start", "end", "centre", "size", "map", "name")
    rows = ([_cell(row[name]) for name in columns] for row in (x | _place_cells(x) for x in summaries))
    show_table([name.upper() for name in columns], rows)


@zone_app.command()
@connected
def remove(
    client: "Client", zone_ids: Annotated[list[str], typer.Argument(metavar="ID...")], as_json: AsJson = False
) -> None:
    """Reopen airspace."""
    _remove_all(client, client.zones(), zone_ids, "removed", as_json)


@hold_app.command()
@connected
def release(
    client: "Client", hold_ids: Annotated[list[str], typer.Argument(metavar="ID...")], as_json: AsJson = False
) -> None:
    """Release weather holds, so that their flights resume."""
    from core.zones import ZoneKind

    zones = client.zones()
    for zone in zones:
        if zone.id in hold_ids and zone.kind is not ZoneKind.HOLD:
            raise InvalidInput("ID", f"{zone.id!r} is a no-fly zone, not a hold; use `airlane zone remove`")
    _remove_all(client, zones, hold_ids, "released", as_json)


def _read(client: "Client", city: "CityMap", file: Path) -> "list[Zone]":
    from core.formats.zones import read_zones_for

    found = read_zones_for(city, file, now_s=client.terms().server_time_s)
    show_notices(found.notices)
    if not found.zones:
        raise AirlaneError(f"{file} closes no airspace, now or later; nothing was added")
    return list(found.zones)


def _check_sea_level(city: "CityMap", volume: "Volume") -> None:
    if city.terrain is None and city.settings.ground_amsl_m is None:
        for option, height_m in (("--lower", volume.lower_amsl_m), ("--upper", volume.upper_amsl_m)):
            if math.isfinite(height_m):
                cause = f"the map has no terrain and states no elevation; give {option}, above ground"
                raise InvalidInput(f"{option}-amsl", cause)


def _ids(zones: "list[Zone]", chosen: str | None) -> list[str]:
    """The parts of one feature stay its parts under a new id."""
    from core.formats.zone_parts import whole_id

    if chosen is None:
        return [zone.id for zone in zones]
    wholes = [whole_id(zone.id) for zone in zones]
    numbers = {whole: number for number, whole in enumerate(dict.fromkeys(wholes), 1)}
    return [
        (chosen if len(numbers) == 1 else f"{chosen}-{numbers[whole]}") + zone.id.removeprefix(whole)
        for zone, whole in zip(zones, wholes, strict=True)
    ]


def _add_all(
    client: "Client", city: "CityMap", zones: "list[Zone]", dry_run: bool, timezone: str | None, as_json: bool
) -> None:
    from airlane.cli.zone_batches import Answers, send_zones
    from airlane.cli.zone_outcomes import combined, show_added
    from core.planning.extent import Extent

    on_map = dict(zip((zone.id for zone in zones), Extent(city).reached_by(zones).tolist(), strict=True))
    if off_map := sum(not reached for reached in on_map.values()):
        show_notices([f"zones that are off the map, and close nothing on it: {off_map:,} of {len(zones):,}"])
    answers = Answers()
    try:
        # Those on the map go first, so that they close together even if the file needs several calls.
        send_zones(client, sorted(zones, key=lambda zone: not on_map[zone.id]), answers, dry_run=dry_run)
    finally:
        if added := {zone_id: reached for zone_id, reached in on_map.items() if zone_id in answers.taken}:
            show_added(added, combined(answers.outcomes), dry_run=dry_run, timezone=timezone, as_json=as_json)
        if sum(outcome.affected > 0 for outcome in answers.outcomes) > 1:
            show_notices([f"the zones took {len(answers.outcomes)} calls, and a flight may be counted in each"])
        verb = "would not be" if dry_run else "was not"
        show_notices(f"{zone_id} {verb} added: {cause}" for zone_id, cause in answers.refusals.items())
    if answers.refusals:
        raise typer.Exit(2)


def _remove_all(client: "Client", zones: "list[Zone]", zone_ids: list[str], verb: str, as_json: bool) -> None:
    """A zone's further parts go with it."""
    from airlane.cli.zone_outcomes import show_removed
    from core.formats.zone_parts import whole_id

    wanted = set(zone_ids)
    parts = [zone.id for zone in zones if zone.id not in wanted and whole_id(zone.id) in wanted]
    for zone_id in (*zone_ids, *parts):
        show_removed(zone_id, verb, client.remove_zone(zone_id), as_json=as_json)


def _summary(zone: "Zone", now_s: float, timezone: str | None) -> dict[str, Any]:
    from core.limits import LATEST_TIME_S

    volumes = zone.volumes
    heights = {
        "lower_m": min(volume.lower_m for volume in volumes),
        "upper_m": max(volume.upper_m for volume in volumes),
        "lower_amsl_m": min(volume.lower_amsl_m for volume in volumes),
        "upper_amsl_m": max(volume.upper_amsl_m for volume in volumes),
    }
    start_s, end_s = min(w.start_s for w in zone.windows), max(w.end_s for w in zone.windows)
    return {
        "id": zone.id,
        "kind": zone.kind.value,
        "active": zone.active_at(now_s),
        **{name: height_m if math.isfinite(height_m) else None for name, height_m in heights.items()},
        "start": clock(start_s, timezone) if 0 <= start_s <= LATEST_TIME_S else None,
        "end": clock(end_s, timezone) if 0 <= end_s <= LATEST_TIME_S else None,
        "name": zone.name,
        **place_summary(zone),
    }


def place_summary(zone: "Zone") -> dict[str, Any]:
    from core.planning.extent import bounds_of
    from core.zones import Circle

    volumes, bounds = zone.volumes, bounds_of(zone)
    circle = volumes[0].area if len(volumes) == 1 and isinstance(volumes[0].area, Circle) else None
    centre = circle.centre if circle else bounds.centre
    return {
        "centre": {"lat": round(centre.lat, 6), "lon": round(centre.lon, 6)},
        "radius_m": circle.radius_m if circle else None,
        "east_west_m": round(bounds.east_west_m),
        "north_south_m": round(bounds.north_south_m),
        "areas": len(volumes),
    }


def _place_cells(summary: dict[str, Any]) -> dict[str, str]:
    return place_cells(summary) | {"map": "on" if summary["on_map"] else "off"}


def place_cells(summary: dict[str, Any]) -> dict[str, str]:
    size = f"{summary['east_west_m']:,} x {summary['north_south_m']:,} m"
    if summary["radius_m"]:
        size = f"radius {summary['radius_m']:,.10g} m"
    elif summary["areas"] > 1:
        size += f", {summary['areas']:,} areas"
    centre = "{lat:.5f},{lon:.5f}".format(**summary["centre"])
    return {"centre": centre, "size": size}


def _cell(value: object) -> object:
    return "-" if value is None else round(value, 2) if isinstance(value, float) else value
