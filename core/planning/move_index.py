"""A spatial index of moves.

A *stretch* is the ground below a move: a vertex, or the edge between two. Many moves share one, on every layer and in
both directions, so an area is tested once for all of them.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from core.airspace.airspace import Airspace
from core.airspace.moves import ON_GROUND
from core.arrays import Floats, Ints, ranges
from core.geo import earth_centred
from core.planning.areas import Box, Plane, Shapes, lines, pass_within
from core.planning.zone_bands import ground_range_m
from core.zones import Circle


class MoveIndex:
    """It leaves out waiting on the ground, which no closure forbids. It is safe to share between threads."""

    def __init__(self, airspace: Airspace) -> None:
        graph, count = airspace.graph, len(airspace.degrees)
        moves = np.flatnonzero(graph.moves["kind"] != ON_GROUND)
        source, target = (graph.moves[name][moves].astype(np.int64) // graph.layers for name in ("source", "target"))
        keys = np.minimum(source, target) * count + np.maximum(source, target)
        order = np.argsort(keys, kind="stable")
        self._moves = moves[order]
        self._first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self._end = np.append(self._first[1:], len(moves))
        start, end = np.divmod(keys[order[self._first]], count)

        self.plane = Plane(airspace.city.origin)
        points = self.plane.points(airspace.degrees)
        self.bounds = Box.around(points, 0.0)
        self._tree = shapely.STRtree(lines(points[start], points[end]))
        self._is_vertex, self._end_vertices = start == end, np.stack([start, end])
        self._end_stretches = np.flatnonzero(self._is_vertex)[self._end_vertices]
        self._starts = airspace.earth_points[start]
        self._alongs = airspace.earth_points[end] - self._starts

        envelope = airspace.city.settings.envelope()
        self._terrain, self._degrees = airspace.city.terrain, airspace.degrees
        self._across_m = envelope.horizontal_m + airspace.drift_m
        self._ground_m = np.full((len(start), 2), np.nan)

    def ground_m(self, stretches: Ints) -> Floats:
        """Rows of the lowest and the highest ground that an aircraft over each stretch can be above."""
        if self._terrain is None:
            return np.zeros((len(stretches), 2))
        if len(new := np.unique(stretches[np.isnan(self._ground_m[stretches]).any(axis=1)])):
            start, end = self._degrees[self._end_vertices[:, new]]
            self._ground_m[new] = np.column_stack(ground_range_m(self._terrain, start, end, self._across_m))
        return self._ground_m[stretches]

    def moves_over(self, stretches: Ints) -> tuple[Ints, Ints]:
        """The moves over each stretch in turn, and how many each has."""
        first, end = self._first[stretches], self._end[stretches]
        return self._moves[ranges(first, end)], end - first

    def in_box(self, box: Box) -> Ints:
        """The stretches whose bounds reach into a box."""
        return np.asarray(self._tree.query(shapely.linestrings([box[:2], box[2:]])), np.int64)

    def near_circle(self, circle: Circle, margin_m: float) -> Ints:
        """The stretches that come within a margin of a circle."""
        stretches = self.in_box(self.plane.circle_box(circle, margin_m))
        starts = self._starts.take(stretches, axis=0) - earth_centred(circle.centre.lat, circle.centre.lon)
        alongs = self._alongs.take(stretches, axis=0)
        return np.asarray(stretches[pass_within(starts, alongs, circle.radius_m + margin_m)])

    def near_circles(self, circles: Sequence[Circle], margin_m: float) -> tuple[Ints, Ints]:
        """Each pair of a circle, by its index, and a stretch that comes within a margin of it."""
        boxes: Floats = np.array([self.plane.circle_box(circle, margin_m) for circle in circles])
        which, stretches = self._tree.query(shapely.box(*boxes.T))
        lat, lon, radii_m = np.array([(x.centre.lat, x.centre.lon, x.radius_m) for x in circles]).T
        starts = self._starts[stretches] - earth_centred(lat, lon)[which]
        near = pass_within(starts, self._alongs[stretches], radii_m[which] + margin_m)
        return which[near], stretches[near]

    def near_shapes(self, shapes: Shapes, margin_m: float) -> tuple[Ints, Ints]:
        """As `near_circles`, for shapes in `plane`."""
        boxes = shapely.bounds(shapes) + np.array([-1, -1, 1, 1]) * margin_m
        which, stretches = self._tree.query(shapely.box(*boxes.T))
        shapely.prepare(shapes)
        near = self._is_vertex[stretches]
        near[near] = shapely.dwithin(shapes[which[near]], self._tree.geometries[stretches[near]], margin_m)
        # An edge with an end that is near needs no test.
        offsets = which * len(self._first)
        found = np.append(np.sort((offsets + stretches)[near]), len(shapes) * len(self._first))
        ends = offsets + self._end_stretches[:, stretches]
        near = (found[np.searchsorted(found, ends)] == ends).any(axis=0)
        rest = ~near & ~self._is_vertex[stretches]
        near[rest] = shapely.dwithin(shapes[which[rest]], self._tree.geometries[stretches[rest]], margin_m)
        return which[near], stretches[near]


_indexes: WeakKeyDictionary[Airspace, MoveIndex] = WeakKeyDictionary()


def move_index(airspace: Airspace) -> MoveIndex:
    """Built on first use, and kept as long as the airspace."""
    if (index := _indexes.get(airspace)) is None:
        index = _indexes[airspace] = MoveIndex(airspace)
    return index
