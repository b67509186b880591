"""How far apart two vertices are by street, whatever the layers and the traffic."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from core.airspace.city import CityMap
from core.arrays import Floats


class StreetDistances:
    """In unit edges, flying lanes either way. A distance is exact up to `most_edges`, and too great beyond.

    It searches the graph of junctions, which is twenty times smaller than the unit graph.
    """

    def __init__(self, city: CityMap, most_edges: int) -> None:
        self.most_edges = most_edges
        offsets, edge_counts = city.lane_offsets, np.diff(city.lane_offsets) - 1
        lane_ends = city.lane_vertices[np.column_stack([offsets[:-1], offsets[1:] - 1])]
        self.junctions, numbered = np.unique(lane_ends, return_inverse=True)
        ends, count = numbered.reshape(-1, 2), len(self.junctions)
        # A sparse matrix adds up parallel lanes, so keep only the shortest of each pair of ends.
        by_length = edge_counts.argsort()
        kept = by_length[np.unique(ends[by_length], axis=0, return_index=True)[1]]
        self._graph = csr_array((edge_counts[kept], tuple(ends[kept].T)), shape=(count, count))
        self._edges_from = lru_cache(maxsize=2**23 // count)(self._search)

        entry = np.unique(city.lane_vertices, return_index=True)[1]
        lane = np.searchsorted(offsets, entry, side="right") - 1
        along = entry - offsets[lane]
        self._places: list[list[int]] = np.column_stack([lane, along, edge_counts[lane] - along, ends[lane]]).tolist()

    def edges(self, start: int, end: int) -> float:
        lane, behind, ahead, first, last = self._places[start]
        end_lane, end_behind, end_ahead, end_first, end_last = self._places[end]
        least = abs(behind - end_behind) if lane == end_lane else np.inf
        for junction, edges in ((first, behind), (last, ahead)):
            onward = self._edges_from(junction)
            least = min(least, edges + onward[end_first] + end_behind, edges + onward[end_last] + end_ahead)
        return least

    def _search(self, junction: int) -> Floats:
        edges: Floats = dijkstra(self._graph, directed=False, indices=[junction], limit=self.most_edges)[0]
        return edges
