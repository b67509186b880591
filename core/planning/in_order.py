"""Books a long list of requests first come, first served, on more than one thread.

Another thread books a round of requests in a kernel, while the caller's thread reads the answers to the round before
and prepares the next. Where searches are long, all threads first search for the round side by side, on the table as it
stands. The kernel then searches again only for those whose routes an earlier one has taken, so each still gets its
earliest trajectory (see `searches`). Nothing depends on the number of threads or on their timing.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import cycle, islice
from operator import le
from threading import Event

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Ints
from core.compiled.cache import loading_kernels
from core.errors import InvalidInput
from core.flights import Plan, Rejection
from core.planning.planner import Planner, smallest_case
from core.planning.rounds import ANSWER_ROWS, pack, serve_round, unpack
from core.planning.search.query import Query
from core.planning.search.searcher import Failure, Route, Searcher, bounds_and_sizes
from core.planning.search.workspace import Sizes
from core.requests import GroupRequest

ROUND_REQUESTS, SHARED_ROUND_REQUESTS = 64, 16
"""A larger round keeps the threads busier, but each one ahead in it takes a route in about 1 case of 100."""
LONG_SEARCH_WORK = 1_500
"""A round is shared if the searches of the last one took more than this on average."""
MOST_THREADS = 4
LARGEST = Sizes(groups=32, waypoints=128, bounds=256, stage_legs=32, horizon_words=4096)
"""A request that needs more is searched for alone when its turn comes."""

Timed = tuple[GroupRequest, float]
Outcome = Plan | Rejection | InvalidInput


class _Round:
    def __init__(self, planner: Planner, requests: list[Timed], answers: Ints, *, is_shared: bool) -> None:
        self.requests, self.is_shared = requests, is_shared
        self._planner = planner
        self._queries: list[Query | InvalidInput] = []
        self._booked_alone: dict[int, Route | Failure] = {}
        usual, sizes = list[Query | None](), {Sizes()}
        for request, now_s in requests:
            try:
                query = planner.query(request, now_s)
            except InvalidInput as error:
                self._queries.append(error)
                usual.append(None)
                continue
            query.bounds[:], needed = bounds_and_sizes(query)
            self._queries.append(query)
            is_usual = all(map(le, needed, LARGEST)) and all(bound.ticks >= 0 for bound in query.bounds)
            usual.append(query if is_usual else None)
            if is_usual:
                sizes.add(needed)
        self._packed, self._sizes = pack(usual, answers), Sizes(*map(max, Sizes(), *sizes))

    @property
    def has_long_searches(self) -> bool:
        return bool(self._packed.answers[:, -1, 0].sum() > LONG_SEARCH_WORK * len(self.requests))

    def search(self, searcher: Searcher) -> None:
        self._serve(searcher, books=False)

    def book(self, searcher: Searcher) -> None:
        self._packed.progress[0] = 0
        while (index := self._serve(searcher, books=True)) < len(self.requests):
            if isinstance(query := self._queries[index], Query):
                found = self._booked_alone[index] = unpack(query, self._packed.answers[index]) or searcher.find(query)
                if isinstance(found, Route):
                    searcher.reservations.reserve(found.steps, query.margin_ticks)

    def outcomes(self) -> Iterator[Outcome]:
        for index, ((request, _), query) in enumerate(zip(self.requests, self._queries, strict=True)):
            if isinstance(query, InvalidInput):
                yield query
            elif found := self._booked_alone.get(index) or unpack(query, self._packed.answers[index]):
                yield self._planner.answer(request, found)

    def _serve(self, searcher: Searcher, *, books: bool) -> int:
        space, work = searcher.ready_for(self._sizes, len(self.requests))
        if not books:  # Every reader writes to this array.
            space = space._replace(table=space.table._replace(recent=space.table.recent.copy()))
        scratch = searcher.reservations.scratch_for(ANSWER_ROWS)
        return serve_round(space, work, searcher.airspace.conflicts, scratch, self._packed, books)


def book_in_order(planner: Planner, requests: Iterable[Timed], *, threads: int | None = None) -> Iterator[Outcome]:
    """Plan and reserve each request, at the time that comes with it. The planner must have no closed airspace.

    Other threads work while the caller deals with the answers, so it must leave the planner alone until the last.
    """
    waiting, buffers = iter(requests), cycle(np.empty((2, ROUND_REQUESTS, ANSWER_ROWS, 3), np.int64))
    searchers = [
        Searcher(planner.airspace, planner.reservations, planner.closures, planner.settings.work_budget)
        for _ in range(threads or min(_cores(), MOST_THREADS))
    ]

    def next_round(*, is_shared: bool) -> _Round:
        taken = list(islice(waiting, SHARED_ROUND_REQUESTS if is_shared else ROUND_REQUESTS))
        return _Round(planner, taken, next(buffers), is_shared=is_shared)

    before, current = None, next_round(is_shared=False)
    with ThreadPoolExecutor(max(len(searchers) - 1, 1), "airlane-search") as pool:
        while current.requests:
            planner.forget(min(now_s for _, now_s in current.requests))
            if current.is_shared:
                searching = [_start(pool, partial(current.search, searcher)) for searcher in searchers[1:]]
                current.search(searchers[0])
                for thread in searching:
                    thread.result()
            booking = _start(pool, partial(current.book, searchers[-1]))
            yield from before.outcomes() if before else ()
            coming = next_round(is_shared=bool(before and before.has_long_searches))
            booking.result()
            before, current = current, coming
    yield from before.outcomes() if before else ()


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """As `planner.warm_up`, for the kernel that only this module calls."""
    city, request = smallest_case()
    with loading_kernels(on_compile):
        planner, answers = Planner(Airspace(city)), np.empty((1, ANSWER_ROWS, 3), np.int64)
        _Round(planner, [(request, 0.0)], answers, is_shared=False).book(planner.searcher)


def _start(pool: ThreadPoolExecutor, call: Callable[[], None]) -> Future[None]:
    """Waiting for the thread to begin hands it the GIL, which it needs to get as far as its kernel."""
    begun = Event()

    def run() -> None:
        begun.set()
        call()

    future = pool.submit(run)
    begun.wait()
    return future


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
