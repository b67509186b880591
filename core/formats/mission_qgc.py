"""Reads QGroundControl's .plan and the QGC WPL 110 text that Mission Planner and MAVProxy save."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core import limits
from core.errors import InvalidInput
from core.formats.fields import Members, as_integer, as_list, as_loose_number, as_number, as_object
from core.formats.mavlink import FRAME_SEA_LEVEL, WPL_HEADER, Command, Item, Mission, given_position, read_item
from core.formats.text import shown, split_lines
from core.geo import LocalFrame, Position

_PX4 = 12
"""Its `firmwareType`."""
_MAX_SCAN_DISTANCE_M = 10_000


def parse_wpl(text: str) -> Mission:
    lines = [(n, line.strip()) for n, line in enumerate(split_lines(text), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not line.startswith("#")]
    if not lines or re.findall(r"\w+", lines[0][1].upper()) != WPL_HEADER.split():
        raise InvalidInput("line 1", f"must be {WPL_HEADER}; other versions are not read")
    items: list[Item] = []
    home = None
    for sequence, (number, line) in enumerate(lines[1:]):
        where = f"line {number}"
        words = line.split()
        # Mission Planner writes decimal commas in some locales.
        words = [word.replace(",", ".") for word in words] if len(words) == 12 else re.split(r"\s*[,;]\s*|\s+", line)
        if len(words) != 12:
            raise InvalidInput(where, f"a mission item has 12 values, not {len(words)}")
        index, _, frame, command = (as_integer(as_loose_number(word, where), where) for word in words[:4])
        params = tuple(math.nan if word.lower() == "nan" else as_loose_number(word, where) for word in words[4:11])
        # Ground stations renumber the rows, so a jump to one that is numbered out of turn has no sure target.
        item = Item(command, frame, params, where, index if index == sequence else None)
        on_ground = frame == FRAME_SEA_LEVEL or not params[6]
        if index == 0 and not items and command in (0, Command.NAV_WAYPOINT) and on_ground:
            home = item.position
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
        flies_to_takeoff=mission.get("firmwareType") == _PX4,
    )


def _coordinate(data: object, field: str) -> Position | None:
    lat, lon = (as_number(value, field) for value in [*as_list(data, field), None, None][:2])
    return given_position(lat, lon, field)


def _required_coordinate(data: object, field: str) -> Position:
    if (place := _coordinate(data, field)) is None:
        raise InvalidInput(field, "is 0, 0, which is no position")
    return place


def _plan_items(data: Members, where: str) -> Iterator[Item]:
    kind = data.get("complexItemType")
    if data.get("type") != "ComplexItem":
        number = data.get("doJumpId")
        yield replace(_simple_item(data, where), number=number if type(number) is int else None)
    elif transects := as_object(data.get("TransectStyleComplexItem") or {}, where).get("Items"):
        yield from (_simple_item(as_object(item, where), where) for item in as_list(transects, where))
    elif "landCoordinate" in data:
        yield from _landing_pattern(data, where)
    elif kind == "StructureScan" and "polygon" in data:
        yield from (read_item(Command.NAV_WAYPOINT, place, where) for place in _structure_scan(data, where))
    else:
        raise InvalidInput(where, f"cannot honour a {shown(kind)} item: it lists no waypoints")


def _landing_pattern(data: Members, where: str) -> Iterator[Item]:
    """A fixed-wing or VTOL pattern: to the approach point, circling down there unless it says not to, and in."""
    key = "loiterCoordinate" if "loiterCoordinate" in data else "landingApproachCoordinate"
    approach = Command.NAV_LOITER_TO_ALT if data.get("useLoiterToAlt", True) else Command.NAV_WAYPOINT
    for command, field in ((approach, key), (Command.NAV_LAND, "landCoordinate")):
        yield read_item(command, _required_coordinate(data.get(field), f"{where}, {field}"), where)


def _structure_scan(data: Members, where: str) -> list[Position]:
    """The file holds only the structure's outline. The aircraft flies a lap for each layer, at a distance from it."""
    field = f"{where}, polygon"
    outline = list(dict.fromkeys(_required_coordinate(point, field) for point in as_list(data["polygon"], field)))
    camera = as_object(data.get("CameraCalc"), f"{where}, CameraCalc")
    distance_m = as_number(camera.get("DistanceToSurface"), f"{where}, DistanceToSurface")
    layers = as_integer(data.get("Layers"), f"{where}, Layers")
    if len(outline) < 3:
        raise InvalidInput(field, "needs at least three corners")
    if not 0 <= distance_m <= _MAX_SCAN_DISTANCE_M:
        raise InvalidInput(f"{where}, DistanceToSurface", f"must be from 0 to {_MAX_SCAN_DISTANCE_M:,} m")
    if not 1 <= layers * len(outline) <= limits.MAX_GROUPS:
        cause = f"{layers:,} laps of {len(outline):,} corners cannot be booked; the limit is {limits.MAX_GROUPS} places"
        raise InvalidInput(f"{where}, Layers", cause)
    lap = _moved_out(outline, distance_m, field)
    return [*lap * layers, lap[0]]


def _moved_out(outline: list[Position], distance_m: float, field: str) -> list[Position]:
    """Where the sides meet once each is moved outwards."""
    frame = LocalFrame(outline[0])
    corners = np.array([complex(*frame.east_north(place)) for place in outline])
    sides = np.roll(corners, -1) - corners
    area = (corners.conj() * sides).imag.sum() / 2
    with np.errstate(all="ignore"):
        normals = sides / abs(sides) * -1j * np.sign(area)
        before = np.roll(normals, 1)
        moved = corners + distance_m * (before + normals) / (1 + (before.conj() * normals).real)
    if abs(area) < 0.01 or not (abs(moved) < 10 * _MAX_SCAN_DISTANCE_M).all():
        raise InvalidInput(field, "is not the outline of a structure")
    return [Position(lat, lon) for lat, lon in frame.to_degrees(np.column_stack([moved.real, moved.imag])).tolist()]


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
