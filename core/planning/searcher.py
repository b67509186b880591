"""Runs the search kernel: sizes its workspace, leads it around lasting zones and reads its result."""

from array import array
from collections.abc import Hashable, Mapping
from itertools import chain
from operator import gt
from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Ints
from core.flights import Reason, Steps
from core.planning import workspace
from core.planning.closures import Barriers, Closures, Pardon
from core.planning.query import Check, Query
from core.planning.reservations import Reservations
from core.planning.search import search
from core.planning.workspace import HOVER, LAND, NEVER, NONE, Sizes, Sky, allocate

MAX_TAGS = 1 << 26
"""Each run takes a 32-bit tag for each leg, and a query needs only a few runs."""
MAX_CELLS = 1 << 20
MAX_DEPARTURE_WORDS = 1 << 25


class Route(NamedTuple):
    steps: Steps
    visits: list[list[int]]
    """For each group: waypoint, arrival tick, departure tick."""


class Failure(NamedTuple):
    reason: Reason
    check: Check | None = None
    """The limit or deadline that cannot be met even with no traffic."""
    shortest_ticks: int = 0


class Searcher:
    def __init__(self, airspace: Airspace, reservations: Reservations, closures: Closures, work_budget: int) -> None:
        self._airspace, self._reservations, self._closures = airspace, reservations, closures
        self._budget = int(work_budget)
        self._sizes = Sizes()
        self._work = allocate(airspace, self._sizes)
        self._sky = Sky(
            airspace.graph, airspace.junctions, closures.no_barriers.counts, reservations.table, closures.overlay
        )
        self._tags = 0

    @property
    def last_work(self) -> int:
        """How many states the last search visited."""
        return int(self._work.meter["work"][0])

    def find(self, query: Query, pardons: Mapping[Hashable, Pardon] | None = None) -> Route | Failure:
        checks, legs, stage_legs = sorted(query.checks, reverse=True), len(query.halts) - 1, 1
        for check in checks:
            if check.ticks < 0:
                return Failure(Reason.DEADLINE, check)
            if check.to_group - check.from_group > 1 and not check.is_deadline:
                stage_legs = legs
        words = (query.take_off_ticks + query.delay_ticks) // 64 + 6
        needed = legs + 1, len(query.vertices), len(checks) + 1, stage_legs, words
        self._tags += legs + 2
        if (self._tags > MAX_TAGS or any(map(gt, needed, self._sizes))) and not self._make_room(Sizes(*needed)):
            return Failure(Reason.WORK_BUDGET)
        if self._closures:
            return self._find_around_closures(query, checks, pardons or {})
        status, steps = self._run(query, checks, self._closures.no_barriers, self._budget)
        return self._result(status, steps, query, checks)

    def _find_around_closures(
        self, query: Query, checks: list[Check], pardons: Mapping[Hashable, Pardon]
    ) -> Route | Failure:
        status, shortest_ticks = self._run(query, checks, self._closures.no_barriers, 0)
        if status == workspace.HOPELESS:
            return self._result(status, 0, query, checks)
        final, latest_ticks = len(query.halts) - 1, shortest_ticks + query.take_off_ticks + query.delay_ticks
        for check in checks:
            if check.is_deadline and check.to_group == final:
                latest_ticks = min(latest_ticks, check.ticks)
        barriers = self._closures.barriers(query.start_tick, query.start_tick + latest_ticks, pardons)
        # A detour must not carry the search past the time for which the barriers are known to stand.
        checks.append(Check(0, final, latest_ticks, True))
        with self._closures.pardoning(pardons):
            status, steps = self._run(query, checks, barriers, self._budget)
        return Failure(Reason.ZONE) if status == workspace.HOPELESS else self._result(status, steps, query, checks)

    def _make_room(self, needed: Sizes) -> bool:
        for sizes in (Sizes(*map(max, self._sizes, needed)), needed):
            if sizes.horizon_words * sizes.waypoints * self._airspace.graph.layers <= MAX_DEPARTURE_WORDS:
                self._resize(sizes)
                return True
        return False

    def _resize(self, sizes: Sizes) -> None:
        self._work, self._sizes, self._tags = allocate(self._airspace, sizes), sizes, 0

    def _run(self, query: Query, checks: list[Check], barriers: Barriers, budget: int) -> tuple[int, int]:
        closures, table, sky = self._closures, self._reservations.table, self._sky
        if sky.table is not table or sky.overlay is not closures.overlay or sky.shut_counts is not barriers.counts:
            sky = self._sky = Sky(sky.graph, sky.junctions, barriers.counts, table, closures.overlay)
        halts, vertices, _, start_tick, take_off_ticks, delay_ticks, start_layer = query
        if barriers is not closures.no_barriers:
            vertices = self._usable(query, barriers)
        numbers, times = array("q", chain(*halts, *checks)), (start_tick, start_layer, take_off_ticks, delay_ticks)
        while True:
            found = search(sky, self._work, numbers, len(halts), vertices, *times, budget)
            if found[0] != workspace.OUT_OF_ROOM or self._sizes.cells >= MAX_CELLS:
                return found
            self._resize(self._sizes._replace(cells=4 * self._sizes.cells))

    def _usable(self, query: Query, barriers: Barriers) -> Ints:
        """The query's vertices, complemented where a barrier forbids the stop itself."""
        graph, shut, vertices = self._airspace.graph, barriers.shut, query.vertices.tolist()
        hovers, final, first = graph.nodes["first"], len(query.halts) - 1, 0
        for number, (size, stop, dwell_ticks) in enumerate(query.halts):
            for index in range(first, first + size):
                lowest = vertices[index] * graph.layers
                if stop == LAND:
                    take_off, landing = hovers[lowest] - 2, hovers[lowest] - 1
                    is_shut = (number < final and shut[take_off]) or (number > 0 and shut[landing])
                else:
                    nodes = range(lowest, lowest + (1 if stop == HOVER else graph.layers))
                    is_shut = dwell_ticks > 0 and all(shut[hovers[node]] for node in nodes)
                vertices[index] = ~vertices[index] if is_shut else vertices[index]
            first += size
        return np.array(vertices, np.int64)

    def _result(self, status: int, steps: int, query: Query, checks: list[Check]) -> Route | Failure:
        work = self._work
        if status == workspace.FOUND:
            return Route(work.steps[:steps].copy(), work.visits[: len(query.halts)].tolist())
        if status != workspace.HOPELESS:
            return Failure(Reason.NO_ROUTE if status == workspace.NO_ROUTE else Reason.WORK_BUDGET)
        failed, ticks = work.meter[["failed_check", "failed_ticks"]][0].tolist()
        if failed == NONE:
            return Failure(Reason.UNREACHABLE)
        check = checks[failed]
        return Failure(Reason.DEADLINE if check.is_deadline else Reason.LIMIT, check, 0 if ticks >= NEVER else ticks)
