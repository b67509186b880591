"""Shapes in the plane of longitude and latitude that cover what a zone cannot hold as it is drawn.

The planner takes an edge as straight in degrees. What comes from here has no edge that it could take as crossing the
antimeridian.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from core import limits
from core.arrays import Floats
from core.formats.zone_heights import Say
from core.formats.zone_reading.regions import NEAR_M, SHORTEST_DEGREE_M, TURNS, Region
from core.geo import Position
from core.zones import Circle, Polygon, Ring

Shape = Any
"""A shapely geometry whose longitudes may run on past the antimeridian."""

_WORLD = shapely.box(-180, -90, 180, 90)
_LONGEST_EDGE_DEGREES = 90
_BUFFER_ALLOWANCE = 1.025
"""A buffer's round corners are chords, and GEOS first simplifies the shape by a hundredth of the distance."""
_GEODESIC_STEP_DEGREES = 0.02
"""Over this, an edge that is straight in degrees stays within some centimetres of the shortest line."""
_MAX_CROSSINGS = 50_000


def filled(ring: Floats) -> Shape:
    """All that a ring surrounds. One that crosses itself very often is replaced by its convex hull."""
    if len(ring) < 3:
        return shapely.Polygon()
    if (polygon := shapely.Polygon(ring)).is_valid:
        return polygon
    if _crosses_often(shapely.get_coordinates(polygon)):
        return polygon.convex_hull.buffer(0)
    edges = shapely.get_parts(shapely.union_all([polygon.exterior]))
    return shapely.union_all(shapely.get_parts(shapely.polygonize(edges)))


def unwrapped(points: Floats) -> Floats:
    """Each step in longitude taken the short way round."""
    steps = np.diff(points[:, 0], prepend=points[0, 0])
    return np.column_stack([points[:, 0] - 360 * np.cumsum(np.round(steps / 360)), points[:, 1]])


def across_the_world(ring: Floats, say: Say) -> Shape:
    """What a ring closes that has an edge of over 180 degrees, which may be meant the short way round or as drawn."""
    short = unwrapped(np.vstack([ring, ring[:1]]))
    drawn = shapely.Polygon(ring)
    if abs(short[-1, 0] - short[0, 0]) > 180:
        pole = math.copysign(90, np.trapezoid(short[:, 1], short[:, 0]) / (short[-1, 0] - short[0, 0]))
        say("its outline goes around a pole: closed from the outline to the nearer pole")
        cap = filled(np.vstack([short, [[short[-1, 0], pole], [short[0, 0], pole]]]))
        return shapely.union(on_the_world(cap), drawn) if drawn.is_valid else on_the_world(cap)
    crossing = filled(short)
    width, height = np.ptp(short, axis=0)
    if crossing.area == 0:
        return on_the_world(filled(ring))
    # GeoJSON's own rule is that an outline is meant as drawn and runs anticlockwise.
    is_plausible = height > min(10 * width, 40) or (height >= 1 and drawn.exterior.is_ccw)
    if width >= 90 or (drawn.is_valid and is_plausible):
        say("an edge spans over 180 degrees of longitude: closed both as drawn and across the antimeridian")
        return shapely.union(on_the_world(crossing), on_the_world(filled(ring)))
    say("an edge spans over 180 degrees of longitude: read as crossing the antimeridian")
    return on_the_world(crossing)


def along_geodesics(ring: Floats) -> Floats | None:
    """The ring with its long edges along the shortest lines over the Earth, or None if it has no long edge."""
    closed = np.vstack([ring, ring[:1]])
    counts = (np.abs(np.diff(unwrapped(closed), axis=0)).max(axis=1) / _GEODESIC_STEP_DEGREES).astype(int)
    if counts.max() < 2 or counts.sum() > 10 * limits.MAX_ZONE_VERTICES:
        return None
    from pyproj import Geod

    earth, points = Geod(ellps="WGS84"), []
    for start, end, count in zip(closed[:-1].tolist(), closed[1:].tolist(), counts.tolist(), strict=True):
        points += [start, *(earth.npts(start[0], start[1], end[0], end[1], count) if count else ())]
    return np.array(points)


def widened(shape: Shape, margin_m: float) -> Shape:
    """It holds every place within the margin of the shape."""
    margin = _BUFFER_ALLOWANCE * min(margin_m / SHORTEST_DEGREE_M, 180)
    _, south, _, north = shape.bounds
    scale = np.array([math.cos(math.radians(min(max(-south, north) + margin, 89.99))), 1.0])
    flat = shapely.transform(shape, lambda points: points * scale).buffer(margin, quad_segs=8)
    return shapely.transform(flat, lambda points: points / scale)


def around_circle(circle: Circle) -> Shape:
    """It holds a circle of any size, over a pole too."""
    angle = min(circle.radius_m / SHORTEST_DEGREE_M, 180)
    lats, step = np.linspace(
        max(circle.centre.lat - angle, -90), min(circle.centre.lat + angle, 90), 1000, retstep=True
    )
    phi, centre = np.radians(lats), math.radians(circle.centre.lat)
    cosine = (math.cos(math.radians(angle)) - np.sin(phi) * math.sin(centre)) / (np.cos(phi) * math.cos(centre))
    half = np.maximum(np.degrees(np.arccos(cosine.clip(-1, 1))), step)
    sides = [np.column_stack([circle.centre.lon + sign * half, lats])[::sign] for sign in (1, -1)]
    return shapely.Polygon(np.vstack(sides)).buffer(1.5 * step, quad_segs=2)


def on_the_world(shape: Shape) -> Shape:
    """Cut at the antimeridian and the poles, with every longitude from -180 to 180."""
    if shape.is_empty or _WORLD.covers(shape.envelope):
        return shape
    turned = [shapely.transform(shape, np.array([turn, 0.0]).__add__) for turn in (*TURNS, -720.0, 720.0)]
    return shapely.union_all([part for x in turned for part in _parts(shapely.make_valid(x) & _WORLD)])


def as_polygons(shape: Shape, on_map: Region | None, say: Say) -> Iterator[Polygon]:
    """Polygons within the limit on vertices that cover the shape, at least on and near the map."""
    for whole in _parts(shapely.segmentize(on_the_world(shape), _LONGEST_EDGE_DEGREES)):
        parts = [whole]
        if not _fits(whole):
            near = _parts(whole & on_the_world(shapely.box(*on_map.widened(NEAR_M)))) if on_map else []
            outcome = "only its part on and near the map is kept" if near else "covered by a simpler outline"
            say(f"an outline has more than {limits.MAX_ZONE_VERTICES:,} vertices: {outcome}")
            if not all(map(_fits, near)):
                say("that part has too many vertices too: covered by a simpler outline")
            parts = [x for part in near or parts for x in _simplified(part)]
        for part in _parts(shapely.segmentize(np.array(parts), _LONGEST_EDGE_DEGREES)):
            yield Polygon(_ring(part.exterior), tuple(map(_ring, part.interiors)))


def _simplified(polygon: Shape) -> list[Shape]:
    """The closest cover that fits, to within a factor of two in its distance from the outline."""
    if _fits(polygon):
        return [polygon]
    for tolerance in 2.0 ** np.arange(-19, 3):
        holes = [hole for hole in polygon.interiors if shapely.Polygon(hole).area > (4 * tolerance) ** 2]
        # Simplifying moves no point of a ring by more than the tolerance, so a band along the rings gives it all back.
        rings = shapely.simplify(
            [shapely.LineString(x) for x in (polygon.exterior, *holes)], tolerance, preserve_topology=False
        )
        if shapely.get_num_coordinates(rings).sum() > limits.MAX_ZONE_VERTICES // 3:
            continue
        outline, *inner = (filled(shapely.get_coordinates(ring)) for ring in rings)
        bands = shapely.buffer(rings, 1.2 * tolerance, quad_segs=2)
        cover = shapely.union_all([shapely.difference(outline, shapely.union_all(inner)), *bands]) & _WORLD
        if all(map(_fits, _parts(cover))) and cover.covers(polygon):
            return _parts(cover)
    return [polygon.envelope]


def _fits(polygon: Shape) -> bool:
    return bool(shapely.get_num_coordinates(polygon) <= limits.MAX_ZONE_VERTICES)


def _parts(shape: Shape) -> list[Shape]:
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area > 0]


def _ring(ring: Shape) -> Ring:
    points = shapely.get_coordinates(ring).clip((-180, -90), (180, 90))
    return tuple([Position(lat, lon) for lon, lat in points.tolist()])


def _crosses_often(ring: Floats) -> bool:
    """A ring can cross itself a quadratic number of times, so the count stops early."""
    edges = np.asarray(shapely.linestrings(np.stack([ring[:-1], ring[1:]], axis=1)))
    tree, pairs = shapely.STRtree(edges), 0
    for first in range(0, len(edges), 64):
        pairs += tree.query(edges[first : first + 64], predicate="intersects").shape[1]
        if pairs > 5 * (first + 64) + _MAX_CROSSINGS:
            return True
    return False
