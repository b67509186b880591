"""The geometry of 4D volumes: whether they intersect, and their extent."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import shapely

from core.arrays import Flags, Floats, Ints
from core.errors import InvalidInput
from core.geo import ECCENTRICITY_SQUARED, MEAN_RADIUS_M, LocalFrame, Position, earth_centred
from core.intents import Volume4D
from core.limits import MAX_ZONE_RADIUS_M
from core.planning.areas import Shapes
from core.zones import Circle, Polygon, check_area

NEAR_M = 10_000.0
"""This near to its origin, a `GnomonicPlane` is to scale within a few parts in a million."""
_CIRCLE_CORNERS = 720
_PAIRS_AT_ONCE = 1 << 18


class GnomonicPlane:
    """The Earth as seen from its centre, on the plane that touches it at `origin`. Shortest paths are straight."""

    def __init__(self, origin: Position) -> None:
        frame = LocalFrame(origin)
        self._centre, self._axes = frame.centre, frame.axes

    def to_metres(self, earth_points: Floats) -> Floats:
        up = self._axes[2]
        on_plane = earth_points * ((self._centre @ up) / (earth_points @ up))[:, None]
        return np.asarray((on_plane - self._centre) @ self._axes[:2].T)

    def to_degrees(self, east_north: Floats) -> Floats:
        return _degrees_below(self._centre + east_north @ self._axes[:2])


class VolumeArrays:
    """Volumes as arrays, for testing against many others."""

    def __init__(self, volumes: Sequence[Volume4D]) -> None:
        self.volumes = volumes
        limits = np.array([(x.start_s, x.end_s, x.lower_m, x.upper_m) for x in volumes], np.float64).reshape(-1, 4)
        self.start_s, self.end_s, self.lower_m, self.upper_m = np.ascontiguousarray(limits.T)
        self.first_s, self.last_s = float(self.start_s.min(initial=math.inf)), float(self.end_s.max(initial=-math.inf))
        outlines = [(x.area.centre,) if isinstance(x.area, Circle) else x.area.outline for x in volumes]
        self._sizes = np.array([len(outline) for outline in outlines], np.int64)
        self._firsts = np.cumsum(self._sizes) - self._sizes
        corners = [corner for outline in outlines for corner in outline]
        self._corners = earth_centred([x.lat for x in corners], [x.lon for x in corners]).reshape(-1, 3)
        self._circles_m = np.array([x.area.radius_m if isinstance(x.area, Circle) else 0.0 for x in volumes])
        self.centres: Floats = np.add.reduceat(self._corners, self._firsts) / self._sizes[:, None]
        away_m = np.linalg.norm(self._corners - np.repeat(self.centres, self._sizes, axis=0), axis=1)
        self.radii_m: Floats = 1.001 * (np.maximum.reduceat(away_m, self._firsts) + self._circles_m)
        """Each area lies in the ball of this radius around its earth-centred `centres`."""

    def meets(self, other: "VolumeArrays", after_s: float = -math.inf) -> bool:
        """Whether any volume intersects one of the other's, at a time after `after_s`."""
        if max(self.first_s, other.first_s, after_s) >= min(self.last_s, other.last_s):
            return False
        (low, high), (other_low, other_high) = self._bounds, other._bounds
        if (low > other_high).any() or (high < other_low).any():
            return False
        theirs = np.flatnonzero(other._reach(self, after_s))
        mine = np.flatnonzero(self._reach(other, after_s)) if len(theirs) else theirs
        rows = max(_PAIRS_AT_ONCE // max(len(theirs), 1), 1)
        for first in range(0, len(mine), rows):
            some = mine[first : first + rows, None]
            i, j = np.nonzero((self.start_s[some] < other.end_s[theirs]) & (self.end_s[some] > other.start_s[theirs]))
            i, j = some[i, 0], theirs[j]
            near = (self.lower_m[i] <= other.upper_m[j]) & (self.upper_m[i] >= other.lower_m[j])
            near &= np.linalg.norm(self.centres[i] - other.centres[j], axis=1) <= self.radii_m[i] + other.radii_m[j]
            if self._areas_meet(i[near], other, j[near]):
                return True
        return False

    def shapes(self, numbers: Ints, plane: GnomonicPlane) -> tuple[Shapes, Floats]:
        """For each of these volumes a shape, and how far around it the area reaches: a small circle is a point."""
        distinct, order = np.unique(numbers, return_inverse=True)
        shapes, reach_m = np.empty(len(distinct), object), self._circles_m[distinct]
        for at, number in enumerate(distinct.tolist()):
            area, first = self.volumes[number].area, self._firsts[number]
            points = plane.to_metres(self._corners[first : first + self._sizes[number]])
            if isinstance(area, Polygon):
                shapes[at] = _shape_of(points, area, plane)
            elif area.radius_m <= NEAR_M:
                shapes[at] = shapely.points(points[0])
            else:
                shapes[at], reach_m[at] = shapely.polygons(plane.to_metres(_corners_around(area, _CIRCLE_CORNERS))), 0
        shapely.prepare(shapes)
        return shapes[order], reach_m[order]

    def box(self) -> Polygon:
        """Four corners around all the areas."""
        plane = GnomonicPlane(_position_below(self.centres.mean(axis=0)))
        circles = [_corners_around(x.area, 16) for x in self.volumes if isinstance(x.area, Circle)]
        points = plane.to_metres(np.concatenate([self._corners, *circles]))
        (west, south), (east, north) = points.min(axis=0) - 0.01, points.max(axis=0) + 0.01
        corners = plane.to_degrees(np.array([[west, south], [east, south], [east, north], [west, north]]))
        return Polygon(tuple(Position(*corner) for corner in corners.round(8).tolist()))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        return (self.centres - self.radii_m[:, None]).min(axis=0), (self.centres + self.radii_m[:, None]).max(axis=0)

    def _reach(self, other: "VolumeArrays", after_s: float) -> Flags:
        """Which volumes reach into the bounds of all the other's."""
        gaps_m = np.abs(self.centres - self.centres.clip(*other._bounds)).max(axis=1)
        return np.asarray(
            (gaps_m <= self.radii_m) & (self.end_s > max(other.first_s, after_s)) & (self.start_s < other.last_s)
        )

    def _areas_meet(self, mine: Ints, other: "VolumeArrays", theirs: Ints) -> bool:
        """Each pair is compared in a plane that touches the Earth near the smaller of the two."""
        while len(mine):
            places = np.where(
                (self.radii_m[mine] <= other.radii_m[theirs])[:, None], self.centres[mine], other.centres[theirs]
            )
            here, plane = (
                np.linalg.norm(places - places[0], axis=1) <= NEAR_M,
                GnomonicPlane(_position_below(places[0])),
            )
            (a, a_m), (b, b_m) = self.shapes(mine[here], plane), other.shapes(theirs[here], plane)
            if (shapely.distance(a, b) <= a_m + b_m).any():
                return True
            mine, theirs = mine[~here], theirs[~here]
        return False


def intersect(a: Sequence[Volume4D], b: Sequence[Volume4D]) -> bool:
    """Whether any of `a` meets any of `b`. Touching in space counts; ending just as the other starts does not."""
    return bool(a and b) and VolumeArrays(a).meets(VolumeArrays(b))


def extent(volumes: Sequence[Volume4D]) -> Volume4D:
    """One box that holds all the volumes, of which there must be some, within a few thousand kilometres."""
    if not volumes:
        raise ValueError("no volumes have no extent")
    arrays = VolumeArrays(volumes)
    lower_m, upper_m = float(arrays.lower_m.min()), float(arrays.upper_m.max())
    return Volume4D(arrays.box(), lower_m, upper_m, arrays.first_s, arrays.last_s)


def check_volume(volume: Volume4D, field: str) -> None:
    """Raise `InvalidInput` for the first thing that cannot be used. Heights and times may be unbounded."""
    lower_m, upper_m, area = volume.lower_m, volume.upper_m, volume.area
    if not (lower_m <= upper_m and lower_m < math.inf and upper_m > -math.inf):
        raise InvalidInput(field, f"the lower height ({lower_m}) must be at or below the upper one ({upper_m})")
    if not volume.start_s < volume.end_s:
        raise InvalidInput(field, f"the start ({volume.start_s}) must come before the end ({volume.end_s})")
    check_area(field, area)
    if isinstance(area, Polygon):
        lats, lons = [corner.lat for corner in area.outline], [corner.lon for corner in area.outline]
        is_small = max(lats) - min(lats) + max(lons) - min(lons) < 1
        if not is_small and VolumeArrays([volume]).radii_m[0] > MAX_ZONE_RADIUS_M:
            raise InvalidInput(f"{field}.outline", f"must lie within {MAX_ZONE_RADIUS_M / 1000:,.0f} km of its middle")


def _shape_of(outline: Floats, polygon: Polygon, plane: GnomonicPlane) -> shapely.Geometry:
    """An outline that crosses itself, or has no area, stands for its convex hull."""
    holes = [plane.to_metres(earth_centred([x.lat for x in ring], [x.lon for x in ring])) for ring in polygon.holes]
    shape = shapely.Polygon(outline, holes) if holes else cast(shapely.Polygon, shapely.polygons(outline))
    return shape if shape.is_valid else shape.convex_hull


def _corners_around(circle: Circle, count: int) -> Floats:
    """Earth-centred corners of a polygon that holds a circle."""
    frame, turns = LocalFrame(circle.centre), np.arange(count) * 2 * math.pi / count
    # The Earth's curvature differs from the mean by up to 0.6%, which matters in the square of the angle.
    angle = circle.radius_m / MEAN_RADIUS_M
    reach_m = MEAN_RADIUS_M * math.tan(angle) * (1 + 0.01 * angle**2) / math.cos(math.pi / count)
    return np.asarray(frame.centre + reach_m * np.column_stack([np.cos(turns), np.sin(turns)]) @ frame.axes[:2])


def _degrees_below(points: Floats) -> Floats:
    """Lat and lon of where the line from the Earth's centre to each point meets the ground."""
    x, y, z = points.T
    lats = np.arctan2(z / (1 - ECCENTRICITY_SQUARED), np.hypot(x, y))
    return np.asarray(np.degrees(np.column_stack([lats, np.arctan2(y, x)])))


def _position_below(point: Floats) -> Position:
    return Position(*_degrees_below(point[None])[0].tolist())
