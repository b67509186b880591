"""Where a stop can be made on a map with closed moves, and why not elsewhere.

Closed moves can cut the airspace into *parts*, within each of which every node leads to every other. A waypoint goes to
the largest part that is near, so that a spot behind an obstacle does not spoil a request.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from core.airspace.city import CityMap
from core.airspace.moves import MoveGraph, open_layers
from core.arrays import Flags, Floats
from core.requests import Stop

LARGER_PART_M = 50.0
"""How far a waypoint moves for a larger part. Replanning allows more than booking did, and must snap alike."""


class UsableVertices:
    def __init__(self, city: CityMap, graph: MoveGraph, can_land: Flags) -> None:
        self._city, self._tree = city, KDTree(city.points[:, :2])
        source, target = graph.moves["source"], graph.moves["target"]
        links = csr_array((np.ones(len(source)), (source, target)), shape=(len(graph.nodes),) * 2)
        parts = connected_components(links, connection="strong")[1].reshape(-1, graph.layers)
        sizes = np.bincount(parts.ravel())[parts] * (open_layers(city).nodes[:, None] >> np.arange(graph.layers) & 1)
        self._sizes = {Stop.PASS: sizes.max(axis=1), Stop.HOVER: sizes[:, 0], Stop.LAND: sizes[:, 0] * can_land}
        self._largest = max(int(sizes.max()), 1)

    def is_in_largest_part(self, vertex: int, stop: Stop) -> bool:
        return bool(self._sizes[stop][vertex] == self._largest)

    def best_near(self, place: Floats, stop: Stop, nearest: int, within_m: float, short_m: float) -> int | None:
        """The nearest vertex for a stop in the largest part near a place, if any within reach allows the stop.

        The aircraft may miss the vertex by `short_m`, so any other than `nearest` must be that much nearer.
        """
        near = np.union1d(np.array(self._tree.query_ball_point(place, max(within_m - short_m, 0)), np.int64), nearest)
        near = near[self._sizes[stop][near] > 0]
        if not len(near):
            return None
        away_m = np.hypot(*(self._city.points[near, :2] - place).T)
        sizes = self._sizes[stop][near] * (away_m <= LARGER_PART_M - short_m)
        return int(near[np.lexsort((away_m + 1e-6 * self._city.points[near, 2], -sizes))[0]])

    def why_none(self, stop: Stop, nearest: int, within_m: float) -> str:
        city = self._city
        if city.terrain and city.points[nearest, 2] >= city.settings.ceiling_m:
            cause = "the terrain leaves no room between the floor and the ceiling"
        elif self._sizes[Stop.HOVER][nearest]:
            cause = "the nearest spot is under a bridge or a wire, or too near an obstacle"
        else:
            cause = "the nearest lane is too near an obstacle"
        what = {Stop.PASS: "open lane", Stop.HOVER: "place to hover", Stop.LAND: "spot to take off or land"}[stop]
        return f"no {what} within {within_m:g} m: {cause}"
