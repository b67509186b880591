"""The paper's flat unit graph, and which edges PRUNE-RULE removes when one is flown (section IV-A)."""

from itertools import pairwise

import numpy as np
import shapely

from core.airspace.city import CityMap
from core.arrays import Flags, Floats, Indices
from core.maps.invariants import unit_edges

TOLERANCE = 0.004
"""The share of the separation by which a distance may fall short and still count as equal to it.

Real streets are never exactly straight, so without it no two edges would be collinear.
"""


class UnitGraph:
    """The map's vertices at height 0, with every lane flown both ways.

    A map cuts a lane into equal edges. The paper cuts it into edges of exactly the separation and one shorter, and
    PRUNE-RULE's exceptions depend on that, so here the same vertices are slid along their lanes to those places.
    """

    def __init__(self, city: CityMap) -> None:
        self.points: Floats = _spaced_as_in_the_paper(city)
        self.degrees: Floats = city.frame.to_degrees(self.points)
        starts, ends, _ = unit_edges(city)
        pairs = np.unique(np.column_stack([np.append(starts, ends), np.append(ends, starts)]), axis=0)
        self.edges: dict[tuple[int, int], int] = {
            (start, end): edge for edge, (start, end) in enumerate(pairs.tolist())
        }
        """The number of each directed edge."""
        self.neighbours: list[list[tuple[int, int]]] = [[] for _ in self.points]
        """For each vertex, (neighbour, edge to it)."""
        for (start, end), edge in self.edges.items():
            self.neighbours[start].append((end, edge))
        self.pruned_by: list[list[int]] = _prune_rule(self.points, pairs, city.settings.separation_m)
        """For each edge, the edges that are unavailable in a tick in which it is flown, itself included."""


def _spaced_as_in_the_paper(city: CityMap) -> Floats:
    points = city.points[:, :2].copy()
    for begin, end in pairwise(city.lane_offsets.tolist()):
        lane = city.lane_vertices[begin:end]
        shape = points[lane]
        arc_m = np.append(0.0, np.linalg.norm(np.diff(shape, axis=0), axis=1).cumsum())
        marks_m = city.settings.separation_m * np.arange(1, len(lane) - 1)
        # A lane with more vertices than its length needs, such as a tight loop, stays as it is.
        if len(marks_m) and marks_m[-1] < arc_m[-1]:
            points[lane[1:-1]] = np.column_stack([np.interp(marks_m, arc_m, axis) for axis in shape.T])
    return points


def _prune_rule(points: Floats, pairs: Indices, separation_m: float) -> list[list[int]]:
    """PRUNE-RULE: flying (u, v) removes every edge (a, b) closer than the separation, with three exceptions."""
    least_m = separation_m * (1 - TOLERANCE)
    lines = np.asarray(shapely.linestrings(points[pairs]))
    flown, near = shapely.STRtree(lines).query(lines, predicate="dwithin", distance=least_m)
    (u, v), (a, b) = pairs[flown].T, pairs[near].T

    def in_line(first: Indices, last: Indices) -> Flags:
        # Two edges span twice the separation only if they are collinear and both of full length.
        return np.asarray(np.linalg.norm(points[last] - points[first], axis=1) >= 2 * least_m)

    follower = (b == u) & in_line(a, v)
    leader = (a == v) & in_line(u, b)
    reverse = (a == v) & (b == u)
    pruned = ~(follower | leader | reverse)
    pruned_by: list[list[int]] = [[] for _ in pairs]
    for edge, other in zip(flown[pruned].tolist(), near[pruned].tolist(), strict=True):
        pruned_by[edge].append(other)
    return pruned_by
