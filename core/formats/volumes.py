"""Volumes as the Volume4D of ASTM F3548. What is read comes from another USS, and is not trusted."""

import math
import re
from datetime import datetime
from typing import Any

from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_number, as_object
from core.formats.text import shown
from core.formats.times import iso_time
from core.geo import Position
from core.intents import MAX_INTENT_VERTICES, Volume4D
from core.limits import LATEST_TIME_S
from core.volumes import check_volume
from core.zones import Circle, Polygon, corner_count

LOWEST_M, HIGHEST_M = -8_000.0, 100_000.0
_RFC3339 = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,12})?(Z|[+-]\d\d:\d\d)", re.IGNORECASE | re.ASCII)


def volume_to_json(volume: Volume4D, *, ground_wgs84_m: float) -> dict[str, Any]:
    """`ground_wgs84_m` is the height above the ellipsoid of flat ground or, on a map with terrain, of sea level.

    Heights and times are rounded outwards, and left out if unbounded. F3548 has no holes, so they are filled.
    """
    area = volume.area
    space: dict[str, Any]
    if isinstance(area, Circle):
        space = {"outline_circle": {"center": _point(area.centre), "radius": {"value": area.radius_m, "units": "M"}}}
    else:
        space = {"outline_polygon": {"vertices": [_point(corner) for corner in dict.fromkeys(area.outline)]}}
    for key, height_m, outwards in (("altitude_lower", volume.lower_m, -1), ("altitude_upper", volume.upper_m, 1)):
        if math.isfinite(height_m):
            value = min(max(_rounded(ground_wgs84_m + height_m, outwards), LOWEST_M), HIGHEST_M)
            space[key] = {"value": value, "reference": "W84", "units": "M"}
    written: dict[str, Any] = {"volume": space}
    for key, time_s, outwards in (("time_start", volume.start_s, -1), ("time_end", volume.end_s, 1)):
        if abs(time_s) <= LATEST_TIME_S:
            written[key] = {"value": iso_time(_rounded(time_s, outwards)), "format": "RFC3339"}
    return written


def volumes_from_json(
    value: object, field: str, *, ground_wgs84_m: float, max_vertices: int = MAX_INTENT_VERTICES
) -> tuple[Volume4D, ...]:
    """A list of Volume4D, or None for an empty one. A height or a time that is not stated is unbounded.

    A circle counts as one vertex.
    """
    volumes, left = [], max_vertices
    for index, entry in enumerate(() if value is None else as_list(value, field)):
        at = f"{field}[{index}]"
        members = as_object(entry, at)
        space = as_object(members.get("volume"), f"{at}.volume")
        if (area := _area(space, f"{at}.volume", left)) is None:
            raise InvalidInput(field, f"has more than {max_vertices:,} vertices")
        left -= corner_count(area)
        volume = Volume4D(
            area,
            _height_m(space.get("altitude_lower"), f"{at}.volume.altitude_lower", -math.inf) - ground_wgs84_m,
            _height_m(space.get("altitude_upper"), f"{at}.volume.altitude_upper", math.inf) - ground_wgs84_m,
            time_from_json(members.get("time_start"), f"{at}.time_start", -math.inf),
            time_from_json(members.get("time_end"), f"{at}.time_end", math.inf),
        )
        check_volume(volume, at)
        volumes.append(volume)
    return tuple(volumes)


def _rounded(value: float, outwards: int) -> float:
    """To thousandths. A value that is one already, but for floating point, stays."""
    return outwards * math.ceil(outwards * value * 1000 - 1e-3) / 1000 + 0.0


def _point(position: Position) -> dict[str, float]:
    return {"lat": position.lat, "lng": position.lon}


def _area(space: Members, field: str, most_vertices: int) -> Polygon | Circle | None:
    """None if it has too many vertices."""
    circle, polygon = space.get("outline_circle"), space.get("outline_polygon")
    if (circle is None) == (polygon is None):
        raise InvalidInput(field, "must have either outline_circle or outline_polygon")
    if polygon is not None:
        at = f"{field}.outline_polygon.vertices"
        vertices = as_list(as_object(polygon, f"{field}.outline_polygon").get("vertices"), at)
        if len(vertices) > most_vertices:
            return None
        return Polygon(tuple(_position(vertex, f"{at}[{index}]") for index, vertex in enumerate(vertices)))
    members = as_object(circle, at := f"{field}.outline_circle")
    radius_m = _metres(members.get("radius"), f"{at}.radius")
    return Circle(_position(members.get("center"), f"{at}.center"), radius_m) if most_vertices > 0 else None


def _position(value: object, field: str) -> Position:
    members = as_object(value, field)
    position = Position(as_number(members.get("lat"), f"{field}.lat"), as_number(members.get("lng"), f"{field}.lng"))
    position.check(field)
    return position


def _metres(value: object, field: str) -> float:
    members = as_object(value, field)
    _expect(members, field, "units", "M")
    return as_number(members.get("value"), f"{field}.value")


def _height_m(value: object, field: str, unstated_m: float) -> float:
    if value is None:
        return unstated_m
    _expect(as_object(value, field), field, "reference", "W84")
    if not LOWEST_M <= (height_m := _metres(value, field)) <= HIGHEST_M:
        raise InvalidInput(f"{field}.value", f"must be from {LOWEST_M:,.0f} to {HIGHEST_M:,.0f}, not {height_m:g}")
    return height_m


def time_from_json(value: object, field: str, unstated_s: float) -> float:
    if value is None:
        return unstated_s
    members = as_object(value, field)
    _expect(members, field, "format", "RFC3339")
    text = members.get("value")
    if isinstance(text, str) and _RFC3339.fullmatch(text):
        try:
            return datetime.fromisoformat(text.upper()).timestamp()
        except (ValueError, OverflowError):
            pass
    raise InvalidInput(f"{field}.value", f"must be a time such as 2027-01-05T14:00:00Z, not {shown(text)}")


def _expect(members: Members, field: str, key: str, wanted: str) -> None:
    if members.get(key) != wanted:
        raise InvalidInput(f"{field}.{key}", f"must be {wanted}, not {shown(members.get(key))}")
