"""UTM_COMPUTE_PATH: Algorithms 2 to 4 of the paper. Line numbers are those of Algorithm 2.

Three slips are mended. The loop runs while some waypoint is *not* reached (line 19). Reaching a waypoint is noted
inside the loop, where Algorithm 4 looks for it. A waypoint that is also in the group before counts as reached.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from core.paper.spacetime import SpaceTimeGraph

WHITE = -1
"""In place of a predecessor, for a vertex that the search has not reached."""


class Bound(NamedTuple):
    """At most `ticks` may pass between being free to leave `from_group` and reaching `to_group`."""

    from_group: int
    to_group: int
    ticks: int


@dataclass(frozen=True, slots=True)
class WaypointGroups:
    """A request in vertices and ticks: the paper's WG. A deadline is a bound from group 0."""

    vertices: Sequence[Sequence[int]]
    dwell_ticks: Sequence[int]
    start_tick: int
    bounds: Sequence[Bound]
    from_first_source: bool = False
    """Line 19 to the letter: a leg's time runs out for all its sources when it does for the first."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """A reached waypoint: the paper's wgTime and path, and the arrivals before it."""

    waypoint: int
    vertex: int
    tick: int
    ready_tick: int
    """When its dwell is over."""
    leg: list[tuple[int, int]]
    """(vertex, tick) for every tick from the previous waypoint's `ready_tick` to `tick`."""
    earlier: tuple["Arrival", ...]
    """One for each group before this one."""

    @property
    def chain(self) -> tuple["Arrival", ...]:
        return (*self.earlier, self)


def compute_path(space: SpaceTimeGraph, groups: WaypointGroups) -> tuple[Arrival, ...]:
    """UTM_COMPUTE_PATH (Algorithm 2), leaving line 29's pruning to the caller.

    Returns one arrival for each group that was reached, so fewer than there are groups is the paper's NIL.
    """
    arrivals = init_groups(groups)
    for group in range(1, len(groups.vertices)):
        onward = _search_leg(space, groups, group, arrivals)
        if not onward:
            break
        arrivals = onward
    return arrivals[0].chain


def init_groups(groups: WaypointGroups) -> list[Arrival]:
    """INIT_GROUPS (Algorithm 3). A waypoint whose wgTime is infinite has no `Arrival`."""
    tick = groups.start_tick
    return [Arrival(waypoint, vertex, tick, tick, [], ()) for waypoint, vertex in enumerate(groups.vertices[0])]


def latest_tick(groups: WaypointGroups, source: Arrival) -> float:
    """The last tick at which the group after `source` can be reached from it without breaking a bound."""
    chain = source.chain
    return min(
        (
            chain[bound.from_group].ready_tick + bound.ticks
            for bound in groups.bounds
            if bound.from_group < len(chain) <= bound.to_group
        ),
        default=math.inf,
    )


def _search_leg(space: SpaceTimeGraph, groups: WaypointGroups, group: int, sources: list[Arrival]) -> list[Arrival]:
    """Lines 5 to 44: one search from all of `sources` to the waypoints of `group`, or to the first if it is the last.

    Every entry of the priority queue is for the current tick or the next, apart from the sources, so the queue is
    two lists. A vertex is in at most one of them, once, which makes line 36's membership test needless.
    """
    neighbours = space.graph.neighbours
    is_last = group == len(groups.vertices) - 1
    last_tick = (min if groups.from_first_source else max)(latest_tick(groups, source) for source in sources)
    leg = _Leg(groups, group, sources, len(neighbours))
    predecessor, reached_at, unreached = leg.predecessor, leg.reached_at, leg.unreached
    waiting = sorted(leg.sources.values(), key=lambda source: -source.ready_tick)
    tick = waiting[-1].ready_tick
    queue: list[int] = []
    # `unreached` being empty is REACHED_ALL_GROUP_VERTICES (Algorithm 4).
    while (queue or waiting) and tick <= last_tick and unreached:
        while waiting and waiting[-1].ready_tick == tick:
            queue.append(vertex := waiting.pop().vertex)
            if vertex in unreached and leg.arrive(vertex) and is_last:
                return leg.arrivals
        pruned = space.pruned_at(tick)
        tick += 1
        next_queue = []
        for vertex in queue:
            hovers = False
            for neighbour, edge in neighbours[vertex]:
                if predecessor[neighbour] != WHITE:
                    continue
                if edge in pruned:
                    hovers = True
                    continue
                predecessor[neighbour] = vertex
                reached_at[neighbour] = tick
                if neighbour in unreached and leg.arrive(neighbour) and is_last:
                    return leg.arrivals
                next_queue.append(neighbour)
            if hovers:
                next_queue.append(vertex)
        queue = next_queue
    return leg.arrivals


class _Leg:
    """The colours, predecessors and times of one leg's search (lines 7 to 18), and the arrivals it has found."""

    def __init__(self, groups: WaypointGroups, group: int, sources: list[Arrival], vertex_count: int) -> None:
        self._groups, self._group = groups, group
        self.sources = {source.vertex: source for source in reversed(sources)}
        self.predecessor = [WHITE] * vertex_count
        self.reached_at = [0] * vertex_count
        for vertex, source in self.sources.items():
            self.predecessor[vertex] = vertex
            self.reached_at[vertex] = source.ready_tick
        self.unreached = set(groups.vertices[group])
        self.arrivals: list[Arrival] = []

    def arrive(self, vertex: int) -> bool:
        """CHECK_TIME_CONSTRAINTS for a waypoint that the search has just reached, and ASSIGN_PATH if they hold."""
        self.unreached.remove(vertex)
        tick = self.reached_at[vertex]
        path, at = [(vertex, tick)], vertex
        while (before := self.predecessor[at]) != at:
            path += [(before, held) for held in range(self.reached_at[at] - 1, self.reached_at[before] - 1, -1)]
            at = before
        source = self.sources[at]
        if tick > latest_tick(self._groups, source):
            return False
        waypoint = self._groups.vertices[self._group].index(vertex)
        ready_tick = tick + self._groups.dwell_ticks[self._group]
        self.arrivals.append(Arrival(waypoint, vertex, tick, ready_tick, path[::-1], source.chain))
        return True
