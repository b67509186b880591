"""The paper's space-time graph: the unit graph, less the edges pruned in each tick."""

from collections.abc import Sequence, Set
from itertools import pairwise
from typing import TypeAlias

from core.paper.graph import UnitGraph

Path: TypeAlias = Sequence[tuple[int, int]]
"""(vertex, tick) for every tick in turn. A repeated vertex is a wait."""

_NOTHING: Set[int] = frozenset()


class SpaceTimeGraph:
    """Only edges are ever pruned. A waiting aircraft holds nothing, so later flights pass through it."""

    def __init__(self, graph: UnitGraph) -> None:
        self.graph = graph
        self._pruned: dict[int, set[int]] = {}

    def pruned_at(self, tick: int) -> Set[int]:
        """The edges that are unavailable from `tick` to the next."""
        return self._pruned.get(tick, _NOTHING)

    def validate_path(self, path: Path) -> bool:
        """VALIDATE_PATH (Algorithm 1), mended to accept the hovers that Algorithm 2 plans."""
        for (vertex, tick), (following, next_tick) in pairwise(path):
            if next_tick != tick + 1:
                return False
            if following != vertex:
                edge = self.graph.edges.get((vertex, following))
                if edge is None or edge in self.pruned_at(tick):
                    return False
        return True

    def prune(self, path: Path) -> None:
        """PRUNE_GRAPH: apply PRUNE-RULE to each edge of an admitted path."""
        edges, pruned_by, pruned = self.graph.edges, self.graph.pruned_by, self._pruned
        for (vertex, tick), (following, _) in pairwise(path):
            if following != vertex:
                if tick not in pruned:
                    pruned[tick] = set()
                pruned[tick].update(pruned_by[edges[vertex, following]])

    def forget(self, tick: int) -> None:
        """Drop the ticks before this one."""
        for past in [earlier for earlier in self._pruned if earlier < tick]:
            del self._pruned[past]
