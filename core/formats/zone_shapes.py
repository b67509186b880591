"""GeoJSON geometries as areas. A shape that is not a sound area becomes one that covers it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from core import limits
from core.arrays import Floats
from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_loose_number
from core.formats.text import shown
from core.formats.zone_heights import Say
from core.geo import LocalFrame, Position
from core.zones import Circle, Polygon, Ring

BARE_MARGIN_M = 50.0
"""How much is closed around a point with no radius, and on each side of a line."""
_MAX_SELF_CROSSING_CORNERS = 500
"""A ring can cross itself a quadratic number of times, so a longer one is replaced by its convex hull."""


def areas(geometry: Members, radius_m: float | None, field: str, say: Say) -> Iterator[Polygon | Circle]:
    """`radius_m` makes points into circles. ED-269's Circle type is read too."""
    kind = str(geometry.get("type")).strip().lower()
    coordinates = geometry.get("center", geometry.get("coordinates"))
    field = f"{field}.coordinates"
    for part in as_list(coordinates, field) if kind.startswith("multi") else [coordinates]:
        match kind.removeprefix("multi"):
            case "point" | "circle":
                if radius_m is None and kind == "circle":
                    raise InvalidInput(field.replace("coordinates", "radius"), "is missing")
                if radius_m is None:
                    say(f"a point has no radius: closed for {BARE_MARGIN_M:g} m around it")
                yield Circle(_position(part, field), BARE_MARGIN_M if radius_m is None else radius_m)
            case "polygon":
                rings = [_ring(ring, field) for ring in as_list(part, field)]
                if not rings:
                    raise InvalidInput(field, "a polygon needs an outline")
                yield from _polygons(rings[0], rings[1:], field, say)
            case "linestring":
                yield from _around_line(_ring(part, field), field, say)
            case _:
                raise InvalidInput(field.replace("coordinates", "type"), f"{shown(geometry.get('type'))} is unknown")


def _position(data: object, field: str) -> Position:
    match data:
        case [float(lon), float(lat), *_] if -90 <= lat <= 90 and -180 <= lon <= 180:
            return Position(lat, lon)
    values = as_list(data, field)
    if len(values) < 2:
        raise InvalidInput(field, "a position is [lon, lat]")
    place = Position(as_loose_number(values[1], field), as_loose_number(values[0], field))
    place.check(field)
    return place


def _ring(data: object, field: str) -> Ring:
    points = as_list(data, field)
    if not 0 < len(points) <= limits.MAX_ZONE_VERTICES:
        raise InvalidInput(field, f"has {len(points):,} positions; give 3 to {limits.MAX_ZONE_VERTICES:,}")
    return tuple([_position(point, field) for point in points])


def _polygons(outline: Ring, holes: list[Ring], field: str, say: Say) -> Iterator[Polygon]:
    if len({(place.lat, place.lon) for place in outline}) < 3:
        raise InvalidInput(field, "a ring needs at least 3 different positions")
    shell = _lon_lat(outline, outline[0].lon)
    if shapely.is_valid(shapely.polygons(shell)):
        if any(len(set(hole)) < 3 for hole in holes) or (
            holes and not shapely.Polygon(shell, [_lon_lat(hole, outline[0].lon) for hole in holes]).is_valid
        ):
            say("its holes overlap or leave the outline: closed without them")
            holes = []
        yield Polygon(outline, tuple(holes))
        return
    say("its outline crosses itself: closed over everything that it surrounds")
    line = shapely.LinearRing(shell)
    filled: Any = line.convex_hull
    if len(outline) <= _MAX_SELF_CROSSING_CORNERS:
        filled = shapely.union_all(shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all([line])))))
    if filled.area == 0:
        raise InvalidInput(field, "the outline's positions lie on one line")
    for piece in shapely.get_parts(filled):
        yield Polygon(tuple(Position(lat, (lon + 180) % 360 - 180) for lon, lat in piece.exterior.coords))


def _around_line(line: Ring, field: str, say: Say) -> Iterator[Polygon | Circle]:
    if line[0] == line[-1] and len(set(line)) >= 3:
        yield from _polygons(line, [], field, say)
        return
    say(f"a line is not an area: closed over the area that it spans and {BARE_MARGIN_M:g} m around")
    if max(line[0].distance_m(place) for place in line) > limits.MAX_ZONE_RADIUS_M:
        raise InvalidInput(field, "the line is too long to stand for an area; draw a polygon")
    frame = LocalFrame(line[0])
    points = frame.to_metres([place.lat for place in line], [place.lon for place in line])
    hull = shapely.MultiPoint(points).convex_hull.buffer(BARE_MARGIN_M, cap_style="square", join_style="mitre")
    yield Polygon(tuple(Position(*row) for row in frame.to_degrees(np.array(hull.exterior.coords)).tolist()))


def _lon_lat(ring: Ring, near_lon: float) -> Floats:
    """Longitudes run on past the antimeridian, unless the ring is drawn around the whole world."""
    points = np.array([(place.lon, place.lat) for place in ring])
    lons = [place.lon for place in ring]
    if 180 < max(lons) - min(lons) < 360:
        points[:, 0] += 360 * np.round((near_lon - points[:, 0]) / 360) * (np.abs(np.diff(points[:, 0])).max() > 180)
    return points
