"""Runs the search kernel: sizes its workspace, leads it around lasting zones and reads its result."""

from array import array
from collections.abc import Hashable, Mapping
from itertools import chain
from operator import gt
from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.moves import landings, take_offs
from core.arrays import Ints
from core.flights import Reason, Steps
from core.planning.closures import Barriers, Closures, Exemption
from core.planning.search import workspace
from core.planning.search.earliest_arrival import find_earliest_arrival
from core.planning.search.query import Query, TimeBound
from core.planning.search.reservations import Reservations
from core.planning.search.workspace import HOVER, LAND, NEVER, NONE, SearchSpace, Sizes, Workspace, allocate

MAX_TAGS = 1 << 26
"""Each run takes a 32-bit tag for each leg, and a query needs only a few runs."""
MAX_CELLS = 1 << 20
MAX_DEPARTURE_WORDS = 1 << 25
VISITS, COMPARISONS, BUDGET = map(list(workspace.SEARCH.names or ()).index, ("visits", "comparisons", "budget"))


class Route(NamedTuple):
    steps: Steps
    visits: list[list[int]]
    """For each group: waypoint, arrival tick, departure tick."""


class Failure(NamedTuple):
    reason: Reason
    bound: TimeBound | None = None
    """The limit or deadline that cannot be met even with no traffic."""
    shortest_ticks: int = 0


class Searcher:
    def __init__(self, airspace: Airspace, reservations: Reservations, closures: Closures, work_budget: int) -> None:
        self.airspace = airspace
        self.is_stopped = False
        self._budget = int(work_budget)
        self._resize(Sizes())
        self.look_at(reservations, closures)

    def look_at(self, reservations: Reservations, closures: Closures) -> None:
        """Search among these from now on."""
        airspace, self.reservations, self.closures = self.airspace, reservations, closures
        self._space = SearchSpace(
            airspace.graph, airspace.junctions, closures.no_barriers.counts, reservations.table, closures.overlay
        )

    @property
    def last_work(self) -> int:
        """How much of its budget the last search used: about the states that it visited."""
        return int(self._counters[VISITS] + (self._counters[COMPARISONS] >> 4))

    def stop(self) -> None:
        """From another thread: take away the budget of the search under way, and of all while `is_stopped`."""
        self.is_stopped = True
        self._counters[BUDGET] = -1

    def find(
        self, query: Query, exemptions: Mapping[Hashable, Exemption] | None = None, *, budget: int | None = None
    ) -> Route | Failure:
        budget = budget or self._budget
        self._counters[VISITS] = self._counters[COMPARISONS] = 0
        bounds, needed = bounds_and_sizes(query)
        for bound in bounds:
            if bound.ticks < 0:
                return Failure(Reason.DEADLINE, bound)
        if not self._fit(needed, 1):
            return Failure(Reason.WORK_BUDGET)
        if self.closures:
            return self._find_around_closures(query, bounds, exemptions or {}, budget)
        status, steps = self._run(query, bounds, self.closures.no_barriers, budget)
        return self._result(status, steps, query, bounds)

    def ready_for(self, needed: Sizes, queries: int) -> tuple[SearchSpace, Workspace]:
        """What a kernel needs to search for this many queries with no closed airspace."""
        self._fit(needed._replace(cells=MAX_CELLS), queries)
        self._counters[BUDGET] = self._budget
        return self._space._replace(table=self.reservations.table), self._work

    def _find_around_closures(
        self, query: Query, bounds: list[TimeBound], exemptions: Mapping[Hashable, Exemption], budget: int
    ) -> Route | Failure:
        status, shortest_ticks = self._run(query, bounds, self.closures.no_barriers, 0)
        if status == workspace.INFEASIBLE:
            return self._result(status, 0, query, bounds)
        final, latest_ticks = len(query.groups) - 1, shortest_ticks + query.take_off_ticks + query.delay_ticks
        for bound in bounds:
            if bound.is_deadline and bound.to_group == final:
                latest_ticks = min(latest_ticks, bound.ticks)
        barriers = self.closures.barriers(query.start_tick, query.start_tick + latest_ticks, exemptions)
        # A detour must not carry the search past the time for which the barriers are known to stand.
        bounds.append(TimeBound(0, final, latest_ticks, True))
        with self.closures.exempting(exemptions):
            status, steps = self._run(query, bounds, barriers, budget)
        return Failure(Reason.ZONE) if status == workspace.INFEASIBLE else self._result(status, steps, query, bounds)

    def _fit(self, needed: Sizes, queries: int) -> bool:
        """Whether the workspace is large enough, or could be made so."""
        self._tags += queries * (needed.groups + 1)
        if self._tags <= MAX_TAGS and not any(map(gt, needed, self._sizes)):
            return True
        for sizes in (Sizes(*map(max, self._sizes, needed)), needed):
            if sizes.horizon_words * sizes.waypoints * self.airspace.graph.layers <= MAX_DEPARTURE_WORDS:
                self._resize(sizes)
                return True
        return False

    def _resize(self, sizes: Sizes) -> None:
        self._work, self._sizes, self._tags = allocate(self.airspace, sizes), sizes, 0
        self._counters = self._work.search.reshape(1).view(np.int64).data

    def _run(self, query: Query, bounds: list[TimeBound], barriers: Barriers, budget: int) -> tuple[int, int]:
        closures, table, space = self.closures, self.reservations.table, self._space
        if (
            space.table is not table
            or space.overlay is not closures.overlay
            or space.shut_counts is not barriers.counts
        ):
            space = self._space = SearchSpace(space.graph, space.junctions, barriers.counts, table, closures.overlay)
        vertices = query.vertices if barriers is closures.no_barriers else self._usable(query, barriers)
        numbers = array("q", chain(*query.groups, *bounds))
        while True:
            self._counters[BUDGET] = budget
            if self.is_stopped:  # Looked at after the budget is set, so that no stop is missed.
                return workspace.OUT_OF_WORK, 0
            found = find_earliest_arrival(space, self._work, numbers, len(query.groups), vertices, query[3:])
            if found[0] != workspace.OUT_OF_ROOM or self._sizes.cells >= MAX_CELLS:
                return found
            self._resize(self._sizes._replace(cells=4 * self._sizes.cells))

    def _usable(self, query: Query, barriers: Barriers) -> Ints:
        """The query's vertices, complemented where a barrier forbids the stop itself."""
        graph, shut, vertices = self.airspace.graph, barriers.shut, query.vertices.tolist()
        hovers, final, first = graph.nodes["first"], len(query.groups) - 1, 0
        no_take_off, no_landing = shut[take_offs(graph, query.vertices)], shut[landings(graph, query.vertices)]
        for number, (size, stop, dwell_ticks) in enumerate(query.groups):
            for index in range(first, first + size):
                lowest = vertices[index] * graph.layers
                if stop == LAND:
                    is_shut = (number < final and no_take_off[index]) or (number > 0 and no_landing[index])
                else:
                    nodes = range(lowest, lowest + (1 if stop == HOVER else graph.layers))
                    is_shut = dwell_ticks > 0 and all(shut[hovers[node]] for node in nodes)
                vertices[index] = ~vertices[index] if is_shut else vertices[index]
            first += size
        return np.array(vertices, np.int64)

    def _result(self, status: int, steps: int, query: Query, bounds: list[TimeBound]) -> Route | Failure:
        work = self._work
        if status == workspace.FOUND:
            return Route(work.steps[:steps].copy(), work.visits[: len(query.groups)].tolist())
        return failure_of(bounds, status, int(work.result["failed_bound"]), int(work.result["failed_ticks"]))


def bounds_and_sizes(query: Query) -> tuple[list[TimeBound], Sizes]:
    """Its bounds in the kernel's order, and the workspace that it needs."""
    bounds, legs, stage_legs = sorted(query.bounds, reverse=True), len(query.groups) - 1, 1
    for bound in bounds:
        if bound.to_group - bound.from_group > 1 and not bound.is_deadline:
            stage_legs = legs
    words = (query.take_off_ticks + query.delay_ticks) // 64 + 6
    return bounds, Sizes(legs + 1, len(query.vertices), len(bounds) + 1, stage_legs, words)


def failure_of(bounds: list[TimeBound], status: int, failed_bound: int, failed_ticks: int) -> Failure:
    if status != workspace.INFEASIBLE:
        return Failure(Reason.NO_ROUTE if status == workspace.NO_ROUTE else Reason.WORK_BUDGET)
    if failed_bound == NONE:
        return Failure(Reason.UNREACHABLE)
    bound, ticks = bounds[failed_bound], 0 if failed_ticks >= NEVER else failed_ticks
    return Failure(Reason.DEADLINE if bound.is_deadline else Reason.LIMIT, bound, ticks)
