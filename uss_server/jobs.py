"""The decisions that wait for the writer, and those that are set aside while another thread searches for them."""

import asyncio
import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from math import inf
from typing import Any

import numpy as np

from core.arrays import Floats
from core.flights import FlightKey
from core.geo import earth_centred
from core.planning.searches import MANY_GROUPS, SearchLog, SnapshotSearch
from core.requests import GroupRequest
from uss_server.store.batch import Batch

THREADS = 8
THREADS_PER_OWNER = 2
NICENESS = 10
ORDER_KEPT_S = 0.025
"""Every later booking waits this long for a search, so all but the hardest requests keep their place."""
SAME_PAD_M = 20.0
SAME_TIME_S = 3600.0
"""Requests compete for a pad if they take off or land this near, and at all only if they start within this time."""
REST_FACTOR, FREE_HOLD_S = 20, 0.05
"""An operator whose searches have held up others, beyond a little, cannot do so again for this many times as long."""


@dataclass(slots=True, eq=False)
class Job:
    """`decide` may run more than once. If it raises an `AirlaneError`, it has changed nothing."""

    owner: Hashable
    decide: Callable[[Batch], Any]
    future: asyncio.Future[Any]
    key: FlightKey | None = None
    """The id whose earlier answers the decision will ask for."""
    searches: bool = False
    books: GroupRequest | None = None
    """What it asks for, if it competes with others for airspace."""
    reports: Collection[FlightKey] = ()
    """The flights whose telemetry it takes, if that is all it does."""
    is_bulk: bool = False
    """Whether its owner had a backlog when its turn came."""
    is_hard: bool = False
    """Whether its last search was slow, or its flight is very long."""
    log: SearchLog | None = None
    outcome: Any = None
    """The response, or the exception."""
    number: int = field(default_factory=count().__next__)
    """In order of arrival."""

    @property
    def may_take_long(self) -> bool:
        """Even if its own search does not: it may displace others, or be a tour of hours."""
        return bool(self.books and (self.books.priority or len(self.books.groups) > MANY_GROUPS))


@dataclass(slots=True, eq=False)
class _Running:
    job: Job
    search: SnapshotSearch
    done: Future[None]
    since_s: float
    competes: dict[Job, bool] = field(default_factory=dict)
    held_from_s: float | None = None
    """When it first held up another owner's job."""


class LongSearches:
    """For the writer's thread alone. `on_done` is called on a search's own thread."""

    def __init__(self, on_done: Callable[[], None], *, clock: Callable[[], float] = time.monotonic) -> None:
        self.running: list[_Running] = []
        self._on_done, self._clock = on_done, clock
        self._threads = ThreadPoolExecutor(THREADS, "airlane-search", _give_way)
        self._spare: list[Any] = []
        self._rested_s: dict[Hashable, float] = {}

    def start(self, job: Job, search: SnapshotSearch, wait_s: float) -> bool:
        """Returns whether it was done within `wait_s`. If not, the job is set aside until `take_done` has it."""
        since_s, done = self._clock(), self._threads.submit(search.run, self._spare)
        try:
            done.result(wait_s)
        except TimeoutError:
            self.running.append(_Running(job, search, done, since_s))
            done.add_done_callback(lambda _: self._on_done())
            return False
        return True

    def take_done(self, *, hard_too: bool) -> Job | None:
        """The first job whose search has ended. It stops the searches whose callers have gone."""
        for one in self.running:
            if one.job.future.done():
                one.search.stop()
            if one.done.done() and (hard_too or not one.search.was_slow):
                one.job.is_hard = one.search.was_slow
                self.running.remove(one)
                self._charge_hold(one)
                if (fault := one.done.exception()) is not None:
                    one.job.decide = _failing(fault)
                return one.job
        return None

    def holds_up(self, job: Job, is_bulk: bool) -> bool:
        """Whether a job must stay in the queue for now: for a thread, or behind a request that it may compete with."""
        if not job.searches and not job.books:
            return False
        own = sum(one.job.owner == job.owner for one in self.running)
        if job.searches and (own >= THREADS_PER_OWNER or len(self.running) >= THREADS // (2 if own else 1)):
            return True
        return any(self._goes_first(one, job, is_bulk) for one in self.running if one.job.books and job.books)

    def stop_all(self) -> list[Job]:
        """Returns their jobs."""
        stopped, self.running = self.running, []
        for one in stopped:
            one.search.stop()
        return [one.job for one in stopped]

    def close(self) -> None:
        self.stop_all()
        self._threads.shutdown(wait=False)

    def _goes_first(self, one: _Running, later: Job, is_bulk: bool) -> bool:
        first, now_s, is_own = one.job, self._clock(), one.job.owner == later.owner
        if first.is_bulk and (is_own or not is_bulk):
            return is_own  # A backlog is served in order, and holds up no one who has none.
        if later.number < first.number or (not is_own and now_s < self._rested_s.get(first.owner, -inf)):
            return False
        if now_s >= one.since_s + ORDER_KEPT_S or one.search.was_slow:
            if later not in one.competes:
                one.competes[later] = _compete(first, later)
            if not one.competes[later]:
                return False
        if not is_own and one.held_from_s is None:
            one.held_from_s = now_s
        return True

    def _charge_hold(self, one: _Running) -> None:
        if one.held_from_s is None:
            return
        owner, now_s = one.job.owner, self._clock()
        held_to_the_end = any(competes and job.owner != owner for job, competes in one.competes.items())
        held_s = (now_s if held_to_the_end else min(now_s, one.since_s + ORDER_KEPT_S)) - one.held_from_s
        rested_s = max(self._rested_s.get(owner, -inf), now_s - REST_FACTOR * FREE_HOLD_S)
        self._rested_s[owner] = rested_s + REST_FACTOR * held_s


def _compete(first: Job, later: Job) -> bool:
    one, other = first.books, later.books
    if not (one and other) or (one.start_s and other.start_s and abs(one.start_s - other.start_s) > SAME_TIME_S):
        return False
    was_overtaken = bool(first.log and first.log.repeats)
    return was_overtaken or _share_a_pad(one, other)


def _share_a_pad(one: GroupRequest, other: GroupRequest) -> bool:
    pads, other_pads = _pads_m(one), _pads_m(other)
    pads, other_pads = pads - pads[0], other_pads - pads[0]
    squared_m = (pads**2).sum(axis=1)[:, None] + (other_pads**2).sum(axis=1) - 2 * pads @ other_pads.T
    return bool(squared_m.min() <= SAME_PAD_M**2)


def _pads_m(request: GroupRequest) -> Floats:
    places = (*request.groups[0].waypoints, *request.groups[-1].waypoints)
    return earth_centred(*np.array([(place.lat, place.lon) for place in places]).T)


def _failing(fault: BaseException) -> Callable[[Batch], Any]:
    def fail(_: Batch) -> Any:
        raise fault

    return fail


def _give_way() -> None:
    """Where cores are few, telemetry and commits come first. Only on Linux has a thread a priority of its own."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), os.getpriority(os.PRIO_PROCESS, 0) + NICENESS)
