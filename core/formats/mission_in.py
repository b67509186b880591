"""A QGroundControl .plan or a QGC WPL 110 file as a group request."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from core.errors import InvalidInput
from core.formats.fields import Members, as_integer, as_list, as_loose_number, as_number, as_object
from core.formats.mavlink import FRAME_ABOVE_HOME, FRAME_SEA_LEVEL, GLOBAL_FRAMES, WPL_HEADER, Command, Item
from core.formats.text import shown, split_lines
from core.geo import Position
from core.requests import Group, GroupRequest, Stop

_TAKEOFFS = (Command.NAV_TAKEOFF, Command.NAV_VTOL_TAKEOFF)
_LANDINGS = (Command.NAV_LAND, Command.NAV_VTOL_LAND)
_HOLDS = (Command.NAV_WAYPOINT, Command.NAV_LOITER_TIME, Command.NAV_SPLINE_WAYPOINT)
_APPROXIMATED = {
    Command.NAV_SPLINE_WAYPOINT: "booked as a plain waypoint: the route follows lanes, not a curve",
    Command.NAV_LOITER_TURNS: "booked as a plain waypoint: circles cannot be honoured",
    Command.NAV_LOITER_TO_ALT: "booked as a plain waypoint: circles cannot be honoured",
    Command.NAV_PAYLOAD_PLACE: "booked as a landing",
}
_REROUTING = (
    Command.DO_JUMP,
    Command.DO_JUMP_TAG,
    Command.DO_RALLY_LAND,
    Command.DO_REPOSITION,
    Command.DO_SET_HOME,
)
_HARMLESS_NAVIGATION = (Command.NAV_ROI, Command.NAV_CONTINUE_AND_CHANGE_ALT)
_LAST_NAVIGATION_COMMAND = 95


@dataclass(frozen=True, slots=True)
class Mission:
    items: list[Item]
    home: Position | None = None
    rally_points: tuple[Position, ...] = ()


def parse_wpl(text: str) -> Mission:
    lines = [(n, line.strip()) for n, line in enumerate(split_lines(text), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not line.startswith("#")]
    if not lines or re.findall(r"\w+", lines[0][1].upper()) != WPL_HEADER.split():
        raise InvalidInput("line 1", f"must be {WPL_HEADER}; other versions are not read")
    items: list[Item] = []
    home = None
    for number, line in lines[1:]:
        where = f"line {number}"
        words = line.split()
        # Mission Planner writes decimal commas in some locales.
        words = [word.replace(",", ".") for word in words] if len(words) == 12 else re.split(r"\s*[,;]\s*|\s+", line)
        if len(words) != 12:
            raise InvalidInput(where, f"a mission item has 12 values, not {len(words)}")
        index, _, frame, command = (as_integer(as_loose_number(word, where), where) for word in words[:4])
        params = tuple(math.nan if word.lower() == "nan" else as_loose_number(word, where) for word in words[4:11])
        item = Item(command, frame, params, where)
        on_ground = frame == FRAME_SEA_LEVEL or not params[6]
        if index == 0 and not items and command in (0, Command.NAV_WAYPOINT) and on_ground:
            home = _position(replace(item, frame=FRAME_SEA_LEVEL))
        else:
            items.append(item)
    return Mission(items, home)


def parse_plan(plan: Members, name: str, notices: list[str]) -> Mission:
    mission = as_object(plan.get("mission"), "mission")
    items = [
        item
        for number, data in enumerate(as_list(mission.get("items"), "mission.items"), 1)
        for item in _plan_items(as_object(data, f"item {number}"), f"item {number}")
    ]
    fence = as_object(plan.get("geoFence") or {}, "geoFence")
    if any(fence.get(key) for key in ("circles", "polygons", "polygon")):
        notices.append(f"{name}: the geofence cannot be honoured; check the booked route against it")
    rally = as_list(as_object(plan.get("rallyPoints") or {}, "rallyPoints").get("points", []), "rallyPoints.points")
    home = mission.get("plannedHomePosition")
    return Mission(
        items,
        _coordinate(home, "mission.plannedHomePosition") if home else None,
        tuple(place for point in rally if (place := _coordinate(point, "rallyPoints.points"))),
    )


def mission_request(mission: Mission, request_id: str, name: str, notices: list[str]) -> GroupRequest:
    """One group for each place that the mission flies to. An item that changes where it flies is never dropped."""
    if refused := [item for item in mission.items if _cannot_be_honoured(item)]:
        listed = ", ".join(f"{item.name} ({item.where})" for item in refused[:10])
        raise InvalidInput("mission", f"cannot honour {listed}: a booking needs a fixed route in lat and lon")
    groups: list[Group] = []
    remarks: dict[str, list[str]] = defaultdict(list)
    for item in mission.items:
        if remark := _add_item(groups, item, mission.home):
            remarks[f"{item.name} {remark}"].append(item.where)
    notices += [f"{name}, {', '.join(dict.fromkeys(places))}: {remark}" for remark, places in remarks.items()]
    if len(groups) == 2 and groups[1].waypoints == groups[0].waypoints and not groups[1].dwell_s:
        groups.pop()
    if len(groups) < 2:
        raise InvalidInput("mission", "has fewer than two positions to fly between")
    if groups[-1].stop is not Stop.LAND:
        notices.append(f"{name}: the mission does not end with a landing; the flight lands at its last waypoint")
        _add_stop(groups, groups[-1].waypoints[0], Stop.LAND)
    notices.append(f"{name}: heights and speeds are set by the airspace; fly the exported mission, not this one")
    groups[0], groups[-1] = Group(groups[0].waypoints), Group(groups[-1].waypoints)
    request = GroupRequest(request_id, tuple(groups), depots=mission.rally_points)
    request.check()
    return request


def _add_item(groups: list[Group], item: Item, home: Position | None) -> str:
    """Extend the route by one item. Returns what the user should know about it, if anything."""
    command, hold_s = item.command, item.params[0] if item.params[0] > 0 else 0.0
    if command == Command.DO_CHANGE_SPEED:
        return "cannot be honoured: the airspace sets the speed"
    if command in (Command.NAV_DELAY, Command.CONDITION_DELAY):
        if not hold_s or not groups or (len(groups) == 1 and groups[0].stop is Stop.LAND):
            return "cannot be honoured: only a delay in seconds, after take-off, is booked"
        last = groups[-1]
        _add_stop(groups, last.waypoints[0], Stop.LAND if last.stop is Stop.LAND else Stop.HOVER, hold_s)
        return ""
    if command not in (*_TAKEOFFS, *_LANDINGS, *_HOLDS, *_APPROXIMATED, Command.NAV_RETURN_TO_LAUNCH):
        return "skipped: it has no position to fly to"
    given = None if command == Command.NAV_RETURN_TO_LAUNCH else _position(item)
    if not groups:
        start = (given or home) if command in _TAKEOFFS else (home or given)
        if start is None:
            return "skipped: it has no position and the mission has no home"
        groups.append(Group((start,)))
    place = given or groups[-1].waypoints[0]
    if command == Command.NAV_RETURN_TO_LAUNCH:
        _add_stop(groups, home or groups[0].waypoints[0], Stop.LAND)
    elif command in (*_LANDINGS, Command.NAV_PAYLOAD_PLACE):
        _add_stop(groups, place, Stop.LAND)
    elif command in _HOLDS and hold_s:
        _add_stop(groups, place, Stop.HOVER, hold_s)
    else:
        _add_stop(groups, place, Stop.PASS)
    return _APPROXIMATED.get(Command(command), "")


def _add_stop(groups: list[Group], place: Position, stop: Stop, dwell_s: float = 0.0) -> None:
    """Items at one place, such as a climb or the approach to a landing, share a group where they can."""
    last = groups[-1]
    if last.waypoints != (place,):
        groups.append(Group((place,), stop, dwell_s))
    elif stop is not Stop.PASS:
        if len(groups) > 1 and last.stop in (Stop.PASS, stop):
            groups[-1] = Group((place,), stop, last.dwell_s + dwell_s)
        else:
            groups.append(Group((place,), stop, dwell_s))


def _cannot_be_honoured(item: Item) -> bool:
    if item.command in (*_TAKEOFFS, *_LANDINGS, *_HOLDS, *_APPROXIMATED):
        return item.frame not in GLOBAL_FRAMES and any(x and not math.isnan(x) for x in item.params[4:6])
    if item.command in (Command.NAV_RETURN_TO_LAUNCH, Command.NAV_DELAY, *_HARMLESS_NAVIGATION):
        return False
    return item.command < _LAST_NAVIGATION_COMMAND or item.command in _REROUTING


def _position(item: Item) -> Position | None:
    """None for 0, 0 or NaN, which mean "where the aircraft is"."""
    lat, lon = item.params[4:6]
    if math.isnan(lat) or math.isnan(lon) or lat == lon == 0:
        return None
    place = Position(lat, lon)
    place.check(item.where)
    return place


def _coordinate(data: object, field: str) -> Position | None:
    lat, lon = (as_number(value, field) for value in [*as_list(data, field), None, None][:2])
    return _position(Item(0, 0, (0, 0, 0, 0, lat, lon, 0), field))


def _plan_items(data: Members, where: str) -> Iterator[Item]:
    if data.get("type") != "ComplexItem":
        yield _simple_item(data, where)
    elif transects := as_object(data.get("TransectStyleComplexItem") or {}, where).get("Items"):
        yield from (_simple_item(as_object(item, where), where) for item in as_list(transects, where))
    elif "landCoordinate" in data and (place := _coordinate(data["landCoordinate"], where)):
        yield Item(Command.NAV_LAND, FRAME_ABOVE_HOME, (0, 0, 0, 0, place.lat, place.lon, 0), where)
    else:
        raise InvalidInput(where, f"cannot honour a {shown(data.get('complexItemType'))} item: it lists no waypoints")


def _simple_item(data: Members, where: str) -> Item:
    # Older files keep the position apart from the first four parameters.
    params = as_list(data.get("params"), f"{where}, params") + as_list(data.get("coordinate", []), where)
    if len(params) != 7:
        raise InvalidInput(f"{where}, params", f"must have 7 values, not {len(params)}")
    return Item(
        as_integer(data.get("command"), f"{where}, command"),
        as_integer(data.get("frame"), f"{where}, frame"),
        tuple(math.nan if value is None else as_loose_number(value, f"{where}, params") for value in params),
        where,
    )
