"""The areas of zones as shapes in a plane.

A polygon's edges are straight in degrees, as in GeoJSON, so the plane is longitude and latitude, scaled to metres at
the map's origin. Longitudes run on past the antimeridian.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray

from core.arrays import Flags, Floats, Ints, ranges
from core.geo import DEGREE_M, Position
from core.zones import Circle, Polygon

Shapes: TypeAlias = NDArray[np.object_]

_TURNS = np.array([-360.0, 0.0, 360.0])


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    @classmethod
    def around(cls, points: Floats, margin_m: float) -> "Box":
        return cls(*(points.min(axis=0) - margin_m).tolist(), *(points.max(axis=0) + margin_m).tolist())

    def overlaps(self, other: "Box") -> bool:
        return (
            self.west <= other.east
            and other.west <= self.east
            and self.south <= other.north
            and other.south <= self.north
        )


class Plane:
    def __init__(self, origin: Position) -> None:
        self._lon = origin.lon
        self._lon_m = DEGREE_M * max(math.cos(math.radians(origin.lat)), 1e-6)
        self._scale = np.array([self._lon_m, DEGREE_M])

    def points(self, degrees: Floats) -> Floats:
        """Rows of (lat, lon) as rows of (x, y)."""
        lon = self._lon + (degrees[:, 1] - self._lon + 180) % 360 - 180
        return np.asarray(np.column_stack([lon, degrees[:, 0]]) * self._scale)

    def position(self, x: float, y: float) -> Position:
        return Position(y / DEGREE_M, (x / self._lon_m + 180) % 360 - 180)

    def circle_box(self, circle: Circle, margin_m: float) -> Box:
        """It holds every place whose straight distance from the circle is within the margin."""
        centre = circle.centre
        lat_span = 1.01 * (circle.radius_m + margin_m) / DEGREE_M
        lon_span = lat_span / math.cos(math.radians(min(abs(centre.lat) + lat_span, 90)))
        if lon_span > 45:
            lon_span = 360
        lon = self._lon + (centre.lon - self._lon + 180) % 360 - 180
        west, east = (lon - lon_span) * self._lon_m, (lon + lon_span) * self._lon_m
        return Box(west, (centre.lat - lat_span) * DEGREE_M, east, (centre.lat + lat_span) * DEGREE_M)

    def shapes(self, polygons: Sequence[Polygon], within: Box) -> tuple[Shapes, Ints]:
        """Valid shapes for the polygons whose bounds reach into a box, and the index of each one's polygon, rising.

        A ring that crosses itself stands for all that it encloses. A polygon around the world may give two shapes.
        """
        rings = [ring for polygon in polygons for ring in (polygon.outline, *polygon.holes)]
        ring_counts = np.array([1 + len(polygon.holes) for polygon in polygons], np.int64)
        sizes = np.array([len(ring) for ring in rings], np.int64)
        outlines, starts = np.cumsum(ring_counts) - ring_counts, np.cumsum(sizes) - sizes
        lon = _continuous(np.array([corner.lon for ring in rings for corner in ring], np.float64), starts, sizes)
        corners = np.column_stack([lon, [corner.lat for ring in rings for corner in ring]]) * self._scale
        low, high = (extreme.reduceat(corners, starts)[outlines] for extreme in (np.minimum, np.maximum))
        turns_m = _TURNS * self._lon_m
        reaches = (low[:, :1] + turns_m <= within.east) & (high[:, :1] + turns_m >= within.west)
        owners, turns = np.nonzero(reaches & (low[:, 1:] <= within.north) & (high[:, 1:] >= within.south))
        if not len(owners):
            return np.empty(0, object), owners

        chosen = ranges(outlines[owners], outlines[owners] + ring_counts[owners])
        shape_of_ring = np.repeat(np.arange(len(owners)), ring_counts[owners])
        ring_of_corner = np.repeat(np.arange(len(chosen)), sizes[chosen])
        corners = corners[ranges(starts[chosen], starts[chosen] + sizes[chosen])]
        corners[:, 0] += turns_m[turns][shape_of_ring][ring_of_corner]
        shapes = np.asarray(
            shapely.polygons(shapely.linearrings(corners, indices=ring_of_corner), indices=shape_of_ring)
        )
        for index in np.flatnonzero(~shapely.is_valid(shapes)):
            shapes[index] = _repaired(shapes[index], turns_m)
        return shapes, owners


def lines(start: Floats, end: Floats) -> Shapes:
    """A line of no length is a point."""
    shapes, still = np.empty(len(start), object), (start == end).all(axis=1)
    shapes[still] = shapely.points(start[still])
    shapes[~still] = shapely.linestrings(np.stack([start[~still], end[~still]], axis=1))
    return shapes


def pass_within(start: Floats, along: Floats, reach_m: Floats | float) -> Flags:
    """Whether lines come within a distance of the point from which their starts are measured."""
    share = -np.einsum("ij,ij->i", start, along) / np.maximum(np.einsum("ij,ij->i", along, along), 1e-12)
    nearest = start + np.minimum(np.maximum(share, 0), 1)[:, None] * along
    return np.asarray(np.einsum("ij,ij->i", nearest, nearest) <= reach_m**2)


def _continuous(lon: Floats, starts: Ints, sizes: Ints) -> Floats:
    """Each ring's longitudes with no jump at the antimeridian. A jump of a full turn is drawn around the world."""
    jumps = np.diff(lon, prepend=0.0)
    turns = np.cumsum(np.sign(jumps) * ((np.abs(jumps) > 270) & (np.abs(jumps) < 360)))
    return np.asarray(lon - 360 * (turns - np.repeat(turns[starts], sizes)))


def _repaired(polygon: shapely.Polygon, turns_m: Floats) -> shapely.Geometry:
    """A hole across the antimeridian may lie a full turn from its outline, so each is cut out in every turn."""
    outline = shapely.make_valid(shapely.Polygon(polygon.exterior), method="structure")
    holes = [
        shapely.make_valid(shapely.Polygon(shapely.get_coordinates(hole) + np.array([turn_m, 0])), method="structure")
        for hole in polygon.interiors
        for turn_m in turns_m
    ]
    return shapely.difference(outline, shapely.union_all([x for x in holes if x.area])) if holes else outline
