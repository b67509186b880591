"""Commands for area bookings: a volume and a time, off the lanes."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli.connect import connected
from airlane.cli.live import States, Version, parse_states
from airlane.cli.live_zones import place_cells, place_summary
from airlane.cli.options import ZONE_KINDS, AsJson
from airlane.cli.orders import parse_position, plain, show_json, show_notices, show_table
from airlane.cli.times import DateOrder, Timezone, clock, parse_when, with_local_times
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from core.area_bookings import AreaBooking, AreaRequest
    from core.flights import Rejection
    from core.zones import Volume, Window
    from operator_client import Client

app = typer.Typer()
area_app = typer.Typer(help="Book a volume for a time, off the lanes, as for a survey.", no_args_is_help=True)
app.add_typer(area_app, name="area")

_SAME_DURATION_S = 20.0
"""An area from now is shorter than was asked by the time that the call took."""

Id = Annotated[str, typer.Argument(metavar="ID", help="The area.")]
Operator = Annotated[str, typer.Option(metavar="NAME", help="Whose areas, for an authority.", show_default=False)]
File = Annotated[Path | None, typer.Argument(metavar="[FILE]", help=f"Its outline: {ZONE_KINDS}.")]
Centre = Annotated[str | None, typer.Option(metavar="LAT,LON", help="A circle, in place of a file.")]
Radius = Annotated[float | None, typer.Option("--radius", metavar="METRES", help="Of the circle.")]
Lower = Annotated[float | None, typer.Option("--lower", metavar="METRES", help="The floor above ground.")]
Upper = Annotated[float | None, typer.Option("--upper", metavar="METRES", help="The ceiling above ground.")]
Start = Annotated[str | None, typer.Option(metavar="TIME", help="When it begins; by default now.")]
End = Annotated[str | None, typer.Option(metavar="TIME", help="When it ends.")]
Minutes = Annotated[float | None, typer.Option(metavar="N", help="How long it lasts, in place of --end.")]
PriorityName = Annotated[str | None, typer.Option("--priority", metavar="NAME", help="normal, medical or emergency.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Tell what the answer would be, and change nothing.")]


def _asking(*, is_change: bool) -> Callable[..., None]:
    def ask(
        client: "Client",
        area_id: Id,
        file: File = None,
        centre: Centre = None,
        radius_m: Radius = None,
        lower_m: Lower = None,
        upper_m: Upper = None,
        start: Start = None,
        end: End = None,
        minutes: Minutes = None,
        priority: PriorityName = None,
        dry_run: DryRun = False,
        timezone: Timezone = None,
        date_order: DateOrder = None,
        as_json: AsJson = False,
    ) -> None:
        from core.area_bookings import AreaRequest
        from core.flights import Rejection
        from core.formats.fields import as_choice
        from core.requests import Priority

        now_s, current = client.terms().server_time_s, client.area(area_id) if is_change else None
        if current and current.request is None:
            raise AirlaneError(
                plain(f"area {area_id} was booked through the flight-planning interface; change it there")
            )
        request = (current and current.request) or AreaRequest(area_id, (), None, math.inf)
        if file or centre or radius_m is not None or not current:
            volumes, window = _outline(client, request, file, centre, radius_m, now_s)
            request = _with_outline(request, volumes, window)
        request = replace(request, volumes=_with_heights(request.volumes, lower_m, upper_m))
        start_s, end_s = (parse_when(*given, timezone, date_order) for given in ((start, "--start"), (end, "--end")))
        request = _with_times(request, start_s, end_s, minutes, now_s)
        if priority is not None:
            request = replace(
                request, priority=as_choice(priority, "--priority", {x.name.lower(): x for x in Priority})
            )
        request.check()
        if current:
            outcome = client.change_area(request, version=current.version, dry_run=dry_run)
        else:
            outcome = _book(client, request, minutes, dry_run=dry_run)
        _show(area_id, outcome, timezone, as_json, dry_run=dry_run)
        if is_change and isinstance(outcome, Rejection) and not dry_run:
            raise AirlaneError("the change was rejected, and the area stays as it was")

    return connected(ask)


area_app.command("book", help="Book a circle, or the polygons of a file. Lane traffic goes round it.")(
    _asking(is_change=False)
)
area_app.command("change", help="Change what is given, and keep the rest. If that is rejected the exit status is 1.")(
    _asking(is_change=True)
)


@area_app.command("list")
@connected
def list_areas(
    client: "Client",
    states: States = None,
    operator: Operator = "",
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """List areas in the order they were booked."""
    areas = client.areas(operator=operator, states=parse_states(states))
    summaries = [_summary(area, None if as_json else timezone) for area in areas]
    if as_json:
        show_json(summaries)
        return
    columns = (
        "operator",
        "id",
        "state",
        "version",
        "start",
        "end",
        "lower_m",
        "upper_m",
        "centre",
        "size",
        "conflicts",
    )
    rows = ([_cells(summary)[name] for name in columns] for summary in summaries)
    show_table([name.upper() for name in columns], rows)


@area_app.command()
@connected
def show(
    client: "Client", area_id: Id, operator: Operator = "", timezone: Timezone = None, as_json: AsJson = False
) -> None:
    """Show an area, and what has come over it."""
    _show(area_id, client.area(area_id, operator=operator), timezone, as_json)


@area_app.command()
@connected
def activate(
    client: "Client", area_id: Id, version: Version = 0, timezone: Timezone = None, as_json: AsJson = False
) -> None:
    """Declare an area in use, before flying in it. If something has come over it, the exit status is 1."""
    from core.flights import Rejection

    outcome = client.activate_area(area_id, version=version)
    _show(area_id, outcome, timezone, as_json)
    if isinstance(outcome, Rejection) or outcome.conflicts:
        raise AirlaneError("the area is not safe to fly in")


@area_app.command("cancel", help="The same as `end`.")
@area_app.command("end", help="Free an area in which nothing flies. Otherwise it ends when its time has passed.")
@connected
def end_area(
    client: "Client",
    area_id: Id,
    version: Version = 0,
    operator: Operator = "",
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    _show(area_id, client.end_area(area_id, operator=operator, version=version), timezone, as_json)


def _book(
    client: "Client", request: "AreaRequest", minutes: float | None, *, dry_run: bool
) -> "AreaBooking | Rejection":
    """Minutes from now end later each time that the command is run. It is still a repeat."""
    from operator_client import IdInUse

    try:
        return client.book_area(request, dry_run=dry_run)
    except IdInUse:
        if minutes is None or request.start_s is not None:
            raise
        area = client.area(request.id)
        is_as_long = abs(area.end_s - area.start_s - 60 * minutes) < _SAME_DURATION_S
        if not (is_as_long and area.request == replace(request, end_s=area.end_s)):
            raise
        return area


def _outline(
    client: "Client", old: "AreaRequest", file: Path | None, centre: str | None, radius_m: float | None, now_s: float
) -> "tuple[tuple[Volume, ...], Window]":
    """All the volumes that were given, and the span of the times that a file states."""
    from core.formats.zones import read_zones_for
    from core.zones import Circle, Volume, Window

    position = None if centre is None else parse_position(centre, "--centre")
    if file is None and len(old.volumes) == 1 and isinstance(circle := old.volumes[0].area, Circle):
        position, radius_m = position or circle.centre, circle.radius_m if radius_m is None else radius_m
    if file is None and position is not None and radius_m is not None:
        return (Volume(Circle(position, radius_m)),), Window()
    if file is None or centre is not None or radius_m is not None:
        raise InvalidInput("area", "give either a FILE, or a circle with --centre and --radius")
    found = read_zones_for(client.airspace(), file, now_s=now_s)
    show_notices(found.notices)
    if not found.zones:
        raise InvalidInput(str(file), "holds no polygon or circle, now or later")
    windows = [window for zone in found.zones for window in zone.windows]
    span = Window(min(x.start_s for x in windows), max(x.end_s for x in windows))
    return tuple(volume for zone in found.zones for volume in zone.volumes), span


def _with_outline(request: "AreaRequest", volumes: "tuple[Volume, ...]", window: "Window") -> "AreaRequest":
    """A new outline keeps the heights and times that it does not state."""
    from core.zones import Volume

    if request.volumes:
        volumes = tuple(replace(request.volumes[0], area=x.area) if x == Volume(x.area) else x for x in volumes)
    start_s = window.start_s if window.start_s > 0 else request.start_s
    return replace(
        request, volumes=volumes, start_s=start_s, end_s=window.end_s if window.end_s < math.inf else request.end_s
    )


def _with_heights(volumes: "tuple[Volume, ...]", lower_m: float | None, upper_m: float | None) -> "tuple[Volume, ...]":
    if lower_m is not None:
        volumes = tuple(replace(x, lower_m=lower_m, lower_amsl_m=-math.inf) for x in volumes)
    if upper_m is not None:
        volumes = tuple(replace(x, upper_m=upper_m, upper_amsl_m=math.inf) for x in volumes)
    if any(x.upper_m == x.upper_amsl_m == math.inf for x in volumes):
        raise InvalidInput("--upper", "is missing; give the highest that you will fly, in metres above ground")
    return volumes


def _with_times(
    request: "AreaRequest", start_s: float | None, end_s: float | None, minutes: float | None, now_s: float
) -> "AreaRequest":
    """A new start alone keeps the duration."""
    if start_s is not None and end_s is None and minutes is None and request.start_s is not None:
        end_s = start_s + request.end_s - request.start_s
    start_s = request.start_s if start_s is None else start_s
    if minutes is not None:
        if end_s is not None:
            raise InvalidInput("--minutes", "give either this or --end")
        if not 0 < minutes < math.inf:
            raise InvalidInput("--minutes", f"must be a number above 0, not {minutes}")
        end_s = (now_s if start_s is None else start_s) + 60 * minutes
    if end_s is None and request.end_s == math.inf:
        raise InvalidInput("--end", "is missing; give it or --minutes")
    return replace(request, start_s=start_s, end_s=request.end_s if end_s is None else end_s)


def _show(
    area_id: str, outcome: "AreaBooking | Rejection", timezone: str | None, as_json: bool, *, dry_run: bool = False
) -> None:
    from core.flights import Rejection

    if isinstance(outcome, Rejection):
        data: dict[str, Any] = {"id": area_id, "status": "rejected", "reason": str(outcome)}
        text = f"{'would be ' * dry_run}rejected, {with_local_times(str(outcome), timezone)}"
    else:
        data = _summary(outcome, None if as_json else timezone)
        cells = _cells(data)
        text = f"{'would be ' * dry_run}{outcome.state}, version {outcome.version}, {data['start']} to {data['end']}"
        text += f", {cells['size']} at {cells['centre']}"
        text += f", {cells['lower_m']} to {cells['upper_m']} m above ground" * (data["upper_m"] is not None)
        text += (
            f"; IN CONFLICT with {cells['conflicts']}"
            if outcome.conflicts
            else f"; {outcome.note}" * bool(outcome.note)
        )
    if as_json:
        show_json(data | {"dry_run": True} if dry_run else data)
    else:
        print(plain(f"{area_id}: {text}"))


def _summary(area: "AreaBooking", timezone: str | None) -> dict[str, Any]:
    from core.zones import Volume, Zone

    volumes, asked = area.intent.all_volumes, area.request.volumes if area.request else ()
    upper_m = max((volume.upper_m for volume in asked), default=math.inf)
    return {
        "operator": area.operator,
        "id": area.id,
        "status": "approved" if area.state.is_open else area.state,
        "state": area.state,
        "version": area.version,
        "priority": area.intent.priority,
        "start": clock(area.start_s, timezone),
        "end": clock(area.end_s, timezone),
        "lower_m": min((volume.lower_m for volume in asked), default=None),
        "upper_m": upper_m if math.isfinite(upper_m) else None,
        **place_summary(Zone(area.id, tuple(Volume(volume.area) for volume in volumes))),
        "conflicts": list(area.conflicts),
        "note": area.note,
    }


def _cells(summary: dict[str, Any]) -> dict[str, Any]:
    heights = {name: "-" if summary[name] is None else f"{summary[name]:g}" for name in ("lower_m", "upper_m")}
    return summary | heights | place_cells(summary) | {"conflicts": ", ".join(summary["conflicts"]) or "-"}
