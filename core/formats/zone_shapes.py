"""GeoJSON geometries as areas. A shape that is not a sound area, or is too large, becomes one that covers it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from core import limits
from core.arrays import Floats
from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_loose_number
from core.formats.text import shown
from core.formats.zone_heights import Say
from core.formats.zone_reading import outlines
from core.formats.zone_reading.outlines import Shape
from core.formats.zone_reading.regions import NEAR_M, Region
from core.formats.zone_reading.stated_distances import Reach
from core.geo import DEGREE_M, Position
from core.zones import Circle, Polygon, Ring

BARE_MARGIN_M = 50.0
"""How much is closed around a point with no radius, and on each side of a line."""
_CENTRE_ERROR_M = 1.0


class Drawing(NamedTuple):
    """What a file's reader knows about how a geometry was drawn."""

    error_m: float = 0.0
    """How far the true outline may be from the coordinates."""
    may_be_geodesic: bool = False
    """Whether an edge may be the shortest line over the Earth, not a straight one in degrees."""


def areas(geometry: Members, radius_m: float | None, field: str, say: Say) -> Iterator[Polygon | Circle]:
    """`radius_m` makes points into circles. ED-269's Circle type is read too."""
    return areas_within(geometry, Reach(radius_m, source="radius"), Drawing(), None, field, say)


def areas_within(
    geometry: Members, reach: Reach, drawing: Drawing, on_map: Region | None, field: str, say: Say
) -> Iterator[Polygon | Circle]:
    """Areas that hold the geometry and all within reach of it. Of one too large, only the part near the map is sure."""
    kind = str(geometry.get("type")).strip().lower()
    coordinates = geometry.get("center", geometry.get("coordinates"))
    field = f"{field}.coordinates"
    for part in as_list(coordinates, field) if kind.startswith("multi") else [coordinates]:
        found: list[Polygon | Circle | Shape]
        match kind.removeprefix("multi"):
            case "point" | "circle":
                if reach.radius_m is None and kind == "circle":
                    raise InvalidInput(field.replace("coordinates", "radius"), "is missing")
                found = [_circle(_position(part, field, say), reach, drawing, say)]
            case "polygon":
                rings = [_ring(ring, field, say) for ring in as_list(part, field)]
                if not rings:
                    raise InvalidInput(field, "a polygon needs an outline")
                is_far = drawing.may_be_geodesic and on_map and not _may_bend_onto(on_map, rings[0], reach)
                found = _polygon(rings, reach, Drawing(drawing.error_m) if is_far else drawing, field, say)
            case "linestring":
                found = _around_line(_ring(part, field, say), reach, drawing, field, say)
            case _:
                raise InvalidInput(field.replace("coordinates", "type"), f"{shown(geometry.get('type'))} is unknown")
        for area in found:
            if isinstance(area, Circle) and area.radius_m > limits.MAX_ZONE_RADIUS_M:
                say(f"its radius is above {limits.MAX_ZONE_RADIUS_M / 1000:,.0f} km: covered by an outline")
                yield from outlines.as_polygons(outlines.around_circle(area), on_map, say)
            elif isinstance(area, Polygon | Circle):
                yield area
            else:
                yield from outlines.as_polygons(area, on_map, say)


def _position(data: object, field: str, say: Say) -> Position:
    match data:
        case [float(lon), float(lat), *_] if -90 <= lat <= 90 and -180 <= lon <= 180:
            return Position(lat, lon)
        case str():
            raise InvalidInput(field, f"a position is lon,lat or lon,lat,altitude, not {shown(data)}")
    values = as_list(data, field)
    if len(values) < 2:
        raise InvalidInput(field, "a position is [lon, lat]")
    place = Position(as_loose_number(values[1], field), as_loose_number(values[0], field))
    if 180 < abs(place.lon) <= 360 and abs(place.lat) <= 90:
        say("a longitude is beyond 180 degrees: read as going on past the antimeridian")
        return Position(place.lat, place.lon - math.copysign(360, place.lon))
    place.check(field)
    return place


def _ring(data: object, field: str, say: Say) -> Ring:
    points = as_list(data, field)
    if not points:
        raise InvalidInput(field, "has 0 positions; give at least 3")
    return tuple([_position(point, field, say) for point in points])


def _circle(centre: Position, reach: Reach, drawing: Drawing, say: Say) -> Circle:
    radius_m = reach.radius_m
    if radius_m is None and not reach.buffer_m:
        if reach.doubtful_m < BARE_MARGIN_M:
            say(f"a point has no radius: closed for {BARE_MARGIN_M:g} m around it")
        return Circle(centre, max(BARE_MARGIN_M, reach.doubtful_m) + drawing.error_m)
    if radius_m is not None and radius_m <= 0 and not reach.buffer_m:
        return Circle(centre, radius_m)  # The zone's own check refuses it.
    return Circle(centre, max(radius_m or 0.0, 0.0) + reach.buffer_m + reach.doubtful_m + drawing.error_m)


def _polygon(rings: list[Ring], reach: Reach, drawing: Drawing, field: str, say: Say) -> list[Polygon | Circle | Shape]:
    """The polygon as it is given wherever a zone can hold it so."""
    if len({(place.lat, place.lon) for place in rings[0]}) < 3:
        raise InvalidInput(field, "a ring needs at least 3 different positions")
    points = [_lon_lat(ring) for ring in rings]
    shape, is_as_given = _shape(points, say)
    if shape.is_empty:
        raise InvalidInput(field, "the outline's positions lie on one line")
    if drawing.may_be_geodesic:
        bent = [outlines.along_geodesics(ring) for ring in points]
        if any(ring is not None for ring in bent):
            other, _ = _shape([x if y is None else y for x, y in zip(points, bent, strict=True)], lambda _: None)
            shape, is_as_given = shapely.union(shape, other), False
    circles, margin_m = [], reach.buffer_m + reach.doubtful_m + drawing.error_m
    if (radius_m := reach.radius_m or 0.0) > 0 and (centre := _centre_if_circle(shape, radius_m)):
        circles = [Circle(centre, radius_m + margin_m + _CENTRE_ERROR_M)]
    elif radius_m > 0 or reach.buffer_m:
        say(f"an area has {reach.source}: closed that much farther around it")
        margin_m += max(radius_m, 0.0)
    if margin_m:
        return [outlines.widened(shape, margin_m), *circles]
    if is_as_given and sum(map(len, rings)) <= limits.MAX_ZONE_VERTICES:
        return [Polygon(rings[0], tuple(rings[1:])), *circles]
    return [shape, *circles]


def _shape(rings: list[Floats], say: Say) -> tuple[Shape, bool]:
    """A sound shape for an outline and its holes, and whether it is just those."""
    outline, *holes = rings
    if any(len(np.unique(hole, axis=0)) < 3 for hole in holes):
        say("a hole is not an area: closed without its holes")
        return _shape([outline], say)[0], False
    if any(_jumps(ring, 180) for ring in rings):
        shape = outlines.across_the_world(outline, say) if _jumps(outline, 180) else outlines.filled(outline)
        openings = [
            outlines.on_the_world(x) for hole in holes if (x := shapely.Polygon(outlines.unwrapped(hole))).is_valid
        ]
        opened = shapely.union_all(openings)
        are_apart = math.isclose(opened.area, sum(x.area for x in openings))
        if len(openings) == len(holes) and are_apart and shapely.covers(shape, openings).all():
            return (shapely.difference(shape, opened) if holes else shape), False
    elif not shapely.is_valid(shape := shapely.polygons(outline)):
        say("its outline crosses itself: closed over everything that it surrounds")
        return outlines.filled(outline), False
    elif not holes:
        return shape, True
    elif (holed := shapely.Polygon(outline, holes)).is_valid:
        return holed, True
    say("its holes overlap or leave the outline: closed without them")
    return shape, False


def _around_line(line: Ring, reach: Reach, drawing: Drawing, field: str, say: Say) -> list[Polygon | Circle | Shape]:
    if line[0] == line[-1] and len(set(line)) >= 3:
        return _polygon([line], reach, drawing, field, say)
    points = _lon_lat((*line, line[-1]))
    paths = [points]
    if drawing.may_be_geodesic and (bent := outlines.along_geodesics(np.vstack([points, points[::-1]]))) is not None:
        paths.append(bent)
    shape = shapely.union_all([shapely.LineString(outlines.unwrapped(path)) for path in paths])
    shape = shapely.Point(points[0]) if shape.length == 0 else shape
    margin_m = max(reach.radius_m or 0.0, 0.0) + reach.buffer_m
    if not margin_m:
        say(f"a line is not an area: closed over the area that it spans and {BARE_MARGIN_M:g} m around")
        shape, margin_m = shape.convex_hull, BARE_MARGIN_M
    return [outlines.widened(shape, margin_m + reach.doubtful_m + drawing.error_m)]


def _may_bend_onto(on_map: Region, outline: Ring, reach: Reach) -> bool:
    """No shortest line between two corners strays from the box around them by as much as the box's size."""
    region = Region.around(_lon_lat(outline))
    size_m = DEGREE_M * max(region.east - region.west, region.north - region.south)
    return region.widened(size_m + reach.total_m() + NEAR_M).within(on_map) is not None


def _centre_if_circle(shape: Shape, radius_m: float) -> Position | None:
    """Publishers often draw a circle as a polygon and give its radius beside it."""
    centre = shape.centroid
    scale_m = DEGREE_M * np.array([math.cos(math.radians(centre.y)), 1.0])
    away_m = np.hypot(*((shapely.get_coordinates(shape) - (centre.x, centre.y)) * scale_m).T)
    return Position(centre.y, centre.x) if len(away_m) > 12 and np.allclose(away_m, radius_m, rtol=0.05) else None


def _lon_lat(ring: Ring) -> Floats:
    return np.array([(place.lon, place.lat) for place in ring])


def _jumps(ring: Floats, degrees: float) -> bool:
    """Whether an edge spans more longitude than that."""
    lons = ring[:, 0].tolist()
    return max(lons) - min(lons) > degrees and bool(np.abs(np.diff(lons, append=lons[0])).max() > degrees)
