"""Runs the search kernel: sizes its workspace, leads it around lasting zones and reads its result."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Ints
from core.flights import GROUND, Reason, Steps
from core.planning import frontier
from core.planning.closures import Barriers, Closures, Pardon
from core.planning.query import Check, Query
from core.planning.reservations import Reservations
from core.planning.search import search
from core.planning.workspace import HOVER, LAND, NEVER, NONE, Sizes, Sky, allocate

MAX_STAMP = 1 << 30
MAX_ITEMS = 1 << 22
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
        self._budget = work_budget
        self._sizes = Sizes()
        self._work = allocate(airspace, self._sizes)
        self._stamps = 0

    @property
    def last_work(self) -> int:
        """How many records the last search expanded."""
        return int(self._work.meter["work"][0])

    def find(self, query: Query, pardons: Mapping[Hashable, Pardon] | None = None) -> Route | Failure:
        checks = sorted(query.checks, reverse=True)
        for check in checks:
            if check.ticks < 0:
                return Failure(Reason.DEADLINE, check)
        if not self._make_room(query):
            return Failure(Reason.WORK_BUDGET)
        if not self._closures:
            return self._result(self._run(query, checks, self._closures.no_barriers, self._budget), query, checks)
        if (status := self._run(query, checks, self._closures.no_barriers, 0)) == frontier.HOPELESS:
            return self._result(status, query, checks)
        latest_ticks = int(self._work.meter["shortest"][0]) + query.take_off_ticks + query.delay_ticks
        for check in checks:
            if check.is_deadline and check.to_group == len(query.halts) - 1:
                latest_ticks = min(latest_ticks, check.ticks)
        pardons = pardons or {}
        barriers = self._closures.barriers(query.start_tick, query.start_tick + latest_ticks, pardons)
        # A detour must not carry the search past the time for which the barriers are known to stand.
        checks.insert(0, Check(0, len(query.halts) - 1, latest_ticks, True))
        with self._closures.pardoning(pardons):
            status = self._run(query, checks, barriers, self._budget)
        return Failure(Reason.ZONE) if status == frontier.HOPELESS else self._result(status, query, checks)

    def _make_room(self, query: Query) -> bool:
        legs = len(query.halts) - 1
        spans = any(not check.is_deadline and check.to_group - check.from_group > 1 for check in query.checks)
        words = (query.take_off_ticks + query.delay_ticks) // 64 + 3
        sizes = self._sizes
        needed = Sizes(legs + 1, len(query.vertices), legs if spans else 1, words, sizes.items)
        if words * len(query.vertices) * self._airspace.graph.layers > MAX_DEPARTURE_WORDS:
            return False
        # Each window and each leg takes a stamp, and stamps have 32 bits.
        self._stamps += words * legs
        if self._stamps > MAX_STAMP >> 4:
            self._stamps = 0
            if max(self._work.meter[["window", "tag"]][0].tolist()) > MAX_STAMP:
                self._resize(sizes)
        if (larger := Sizes(*map(max, sizes, needed))) != sizes:
            too_large = larger.horizon_words * larger.waypoints * self._airspace.graph.layers > MAX_DEPARTURE_WORDS
            self._resize(needed if too_large else larger)
        return True

    def _resize(self, sizes: Sizes) -> None:
        self._work, self._sizes = allocate(self._airspace, sizes), sizes

    def _run(self, query: Query, checks: list[Check], barriers: Barriers, budget: int) -> int:
        airspace = self._airspace
        sky = Sky(airspace.graph, airspace.junctions, barriers.counts, self._reservations.table, self._closures.overlay)
        vertices = query.vertices if barriers is self._closures.no_barriers else self._usable(query, barriers)
        groups = np.array([value for halt in query.halts for value in halt], np.int64).reshape(-1, 3)
        rows = np.array([value for check in checks for value in check], np.int64).reshape(-1, 4)
        while True:
            status = search(
                sky,
                self._work,
                groups,
                vertices,
                rows,
                query.start_tick,
                query.start_layer,
                query.take_off_ticks,
                query.delay_ticks,
                budget,
            )
            if status != frontier.OUT_OF_ITEMS or self._sizes.items >= MAX_ITEMS:
                return status
            self._resize(self._sizes._replace(items=4 * self._sizes.items))

    def _usable(self, query: Query, barriers: Barriers) -> Ints:
        """The query's vertices, complemented where a barrier forbids the stop itself."""
        graph, vertices = self._airspace.graph, query.vertices
        sizes, stops, dwells = np.array(query.halts).T
        number = np.repeat(np.arange(len(sizes)), sizes)
        hovers = graph.nodes["first"][vertices[:, None] * graph.layers + np.arange(graph.layers)]
        no_hover = barriers.shut[hovers]
        no_take_off, no_landing = barriers.shut[hovers[:, 0] - 2], barriers.shut[hovers[:, 0] - 1]
        no_ground = (no_take_off & (number < len(sizes) - 1)) | (no_landing & (number > 0))
        no_stay = np.where(stops[number] == HOVER, no_hover[:, 0], no_hover.all(axis=1)) & (dwells[number] > 0)
        shut = np.where(stops[number] == LAND, no_ground, no_stay)
        shut[0] &= query.start_layer == GROUND
        return np.where(shut, ~vertices, vertices)

    def _result(self, status: int, query: Query, checks: list[Check]) -> Route | Failure:
        work = self._work
        if status == frontier.FOUND:
            return Route(work.steps[: work.meter["steps"][0]].copy(), work.visits[: len(query.halts)].tolist())
        if status != frontier.HOPELESS:
            return Failure(Reason.NO_ROUTE if status == frontier.NO_ROUTE else Reason.WORK_BUDGET)
        failed, ticks = work.meter[["failed_check", "failed_ticks"]][0].tolist()
        if failed == NONE:
            return Failure(Reason.UNREACHABLE)
        check = checks[failed]
        return Failure(Reason.DEADLINE if check.is_deadline else Reason.LIMIT, check, 0 if ticks >= NEVER else ticks)
