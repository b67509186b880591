"""The one thread that owns the traffic, and the queue in which decisions wait for it.

A round catches up on the database, decides a batch with no lock held, then takes the database's lock and commits.
If another replica got there first, the batch is undone and decided again under the lock. Nobody is answered
before the commit, and a round that fails is undone. Should its commit have landed all the same, the next round
finds it as it would find another replica's.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any, Generic, TypeVar

from grpc import StatusCode
from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from core.errors import AirlaneError
from core.flights import FlightKey
from uss_server.errors import ServiceError, unavailable
from uss_server.logs import log
from uss_server.metrics import Metrics
from uss_server.store.batch import Batch
from uss_server.store.database import Database
from uss_server.store.errors import DatabaseError
from uss_server.store.history import read_head
from uss_server.store.replica import Replica

Item = TypeVar("Item")
Response = TypeVar("Response")

BATCH_JOBS = 128
BATCH_S = 0.03
"""A batch takes no more jobs once it is this old: those decided so far are waiting for their answers."""
IDLE_S = 0.1
"""How often an idle writer looks for timed duties and for other replicas' commits."""
RETRY_S = 0.25
DUTY_PAUSE_S = 5.0
WEIGHT_BYTES = 16 * 1024
"""A request takes one more place in the queue for every so many bytes."""
QUEUE_RETRY_S = 0.25
OVERLOAD_DEPTH = 64
OVERLOAD_WAIT_S = 0.5


@dataclass(slots=True, eq=False)
class Job:
    """`decide` may run more than once. If it raises an `AirlaneError`, it has changed nothing."""

    decide: Callable[[Batch], Any]
    future: asyncio.Future[Any]
    key: FlightKey | None = None
    """The id whose earlier answers the decision will ask for."""
    only_adds: bool = False
    """The decision keeps `Batch.same_or_fuller` true to the facts by itself."""
    outcome: Any = None
    """The response, or the exception."""


class _Bug(Exception):
    """An unforeseen exception in one job, or with no job in the timed duties."""

    def __init__(self, job: Job | None) -> None:
        self.job = job


class Writer:
    """Its public methods are for the event loop; `_run` and what it calls are the thread.

    `on_round` is called in the event loop whenever `healthy` or the history may have changed.
    """

    def __init__(
        self, database: Database, replica: Replica, metrics: Metrics, *, queue_size: int, on_round: Callable[[], None]
    ) -> None:
        self.healthy = True
        self.queue: FairQueue[Job] = FairQueue(queue_size)
        self._database = database
        self._replica = replica
        self._metrics = metrics
        self._on_round = on_round
        self._loop = asyncio.get_running_loop()
        self._waiting: set[asyncio.Future[Any]] = set()
        self._stopping = self._closed = False
        self._duties_from_s = 0.0
        self._thread = threading.Thread(target=self._run, name="airlane-writer", daemon=True)
        self._thread.start()

    async def decide(
        self,
        owner: Hashable,
        decide: Callable[[Batch], Response],
        *,
        size_bytes: int = 0,
        key: FlightKey | None = None,
        only_adds: bool = False,
    ) -> Response:
        """Returns once the decision is durable. `owner` is whose turn in the queue it uses."""
        if not self.healthy:
            raise unavailable()
        future: asyncio.Future[Response] = self._loop.create_future()
        for refused in self.queue.put(owner, Job(decide, future, key, only_adds), 1 + size_bytes // WEIGHT_BYTES):
            cause = "the queue is full, and you hold the largest share of it"
            full = ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause, reason="QUEUE_FULL", retry_after_s=QUEUE_RETRY_S)
            _settle(refused.future, full)
        self._waiting.add(future)
        try:
            return await future
        finally:
            self._waiting.discard(future)

    def give_up(self) -> None:
        """Answer everyone who is waiting with UNAVAILABLE. Their decisions may yet commit."""
        for future in self._waiting:
            _settle(future, unavailable())

    async def close(self, wait_s: float) -> None:
        """Finish the decisions that are queued."""
        self._stopping = True
        self.queue.interrupt()
        await asyncio.to_thread(self._thread.join, wait_s)
        self._closed = True
        self.give_up()

    def _answer(self, jobs: list[Job]) -> None:
        for job in jobs:
            _settle(job.future, job.outcome)
        self._on_round()

    def _run(self) -> None:
        jobs: list[Job] = []
        while True:
            if not jobs and (job := self.queue.take(IDLE_S if self.healthy else RETRY_S)):
                jobs = [job]
            if not jobs and self._stopping:
                return
            before = self.healthy, self._replica.head
            answered, jobs = self._attempt(jobs)
            if not self._closed and (answered or before != (self.healthy, self._replica.head)):
                self._loop.call_soon_threadsafe(self._answer, answered)

    def _attempt(self, jobs: list[Job]) -> tuple[list[Job], list[Job]]:
        """One round. Returns the jobs that have their outcome, and those to try again."""
        try:
            with self._database.connect() as connection:
                if not self.healthy:
                    self._database.probe(connection)
                self._round(connection, jobs)
        except _Bug as bug:
            log.error("a decision failed; reloading the traffic", exc_info=bug.__cause__)
            self._replica.discard()
            if bug.job is None:
                self._duties_from_s = time.monotonic() + DUTY_PAUSE_S
                return [], jobs
            bug.job.outcome = bug.__cause__
            return [bug.job], [job for job in jobs if job is not bug.job]
        except Exception as error:
            self._fail(error, jobs)
        else:
            if not self.healthy:
                log.info("the database is back")
            self.healthy = True
        return jobs, []

    def _fail(self, error: Exception, jobs: list[Job]) -> None:
        if self.healthy:
            foreseen = isinstance(error, DatabaseError)
            log.error("cannot commit", extra={"fields": {"cause": str(error)}}, exc_info=None if foreseen else error)
        self.healthy = False
        self._metrics.database_failures.inc()
        try:
            self._replica.traffic.rollback()
        except Exception:
            log.exception("cannot undo a batch; reloading the traffic")
            self._replica.discard()
        if not isinstance(error, DatabaseError):
            self._replica.discard()
        while job := self.queue.take():
            jobs.append(job)
        for job in jobs:
            job.outcome = unavailable()

    def _round(self, connection: Connection, jobs: list[Job]) -> None:
        self._replica.refresh(connection)
        batch = self._begin(connection, self._upcoming)
        self._decide_queued(batch, jobs)
        if batch.finish():
            started_s = time.perf_counter()
            with self._database.locked(connection):
                if not batch.write():
                    with self._database.kept_alive(connection):
                        batch = self._decide_again(connection, jobs)
                        has_rows = batch.finish()
                    if has_rows and not batch.write():
                        raise DatabaseError("the history moved on under the lock")
            self._metrics.committed(batch.messages, time.perf_counter() - started_s)
        batch.committed()

    def _begin(self, connection: Connection, upcoming: Callable[[], list[FlightKey]]) -> Batch:
        batch = Batch(self._replica, connection, upcoming)
        if time.monotonic() >= self._duties_from_s:
            try:
                batch.traffic.advance(batch.now_s)
                batch.record()
            except Exception as error:
                raise _Bug(None) from error
        return batch

    def _decide_queued(self, batch: Batch, jobs: list[Job]) -> None:
        """Decide `jobs`, and add to them from the queue until the batch is full."""
        started_s = last_s = time.perf_counter()
        for job in jobs:
            self._decide(batch, job)
        while jobs:
            now_s = time.perf_counter()
            self.queue.charge(now_s - last_s)
            last_s = now_s
            if len(jobs) >= BATCH_JOBS or now_s - started_s > BATCH_S or not (queued := self.queue.take()):
                return
            jobs.append(queued)
            self._decide(batch, queued)

    def _decide_again(self, connection: Connection, jobs: list[Job]) -> Batch:
        stored = read_head(connection)
        self._metrics.redecided_batches.inc()
        self._replica.traffic.rollback()
        if not self._replica.leads_to(connection, stored):
            raise DatabaseError("the database has another history than before")
        freed = self._replica.catch_up(connection, stored)
        batch = self._begin(connection, lambda: [job.key for job in jobs if job.key])
        batch.same_or_fuller = not freed
        for job in jobs:
            batch.same_or_fuller &= job.only_adds
            self._decide(batch, job)
        return batch

    def _decide(self, batch: Batch, job: Job) -> None:
        if job.future.done():
            batch.same_or_fuller = False
            return  # The caller has given up.
        try:
            job.outcome = job.decide(batch)
            batch.record()
        except AirlaneError as error:
            job.outcome = error
        except SQLAlchemyError:
            raise
        except Exception as error:
            raise _Bug(job) from error

    def _upcoming(self) -> list[FlightKey]:
        return [job.key for job in self.queue.upcoming(BATCH_JOBS) if job.key]


def _settle(future: asyncio.Future[Any], outcome: object) -> None:
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)


@dataclass(slots=True)
class _Waiting(Generic[Item]):
    number: int
    since_s: float
    weight: int
    item: Item


@dataclass(slots=True)
class _OwnerQueue(Generic[Item]):
    waiting: deque[_Waiting[Item]] = field(default_factory=deque)
    weight: int = 0
    used_s: float = 0.0


class FairQueue(Generic[Item]):
    """Each owner's items leave in the order they came. Many threads may put, and one takes.

    The queue is overloaded while it holds more than `OVERLOAD_DEPTH` items or one has waited `OVERLOAD_WAIT_S`.
    The next turn then goes to the owner that has used the least of the taker's time, so slow items buy no advantage.
    """

    def __init__(self, capacity: int, *, clock: Callable[[], float] = time.monotonic) -> None:
        self.depth = 0
        self._capacity = capacity
        self._clock = clock
        self._weight = 0
        self._lines: dict[Hashable, _OwnerQueue[Item]] = {}
        self._busy: dict[Hashable, _OwnerQueue[Item]] = {}
        self._numbers = count()
        self._fair_share_s = 0.0
        self._payer: _OwnerQueue[Item] | None = None
        self._lock = threading.Lock()
        self._arrived = threading.Condition(self._lock)
        self._interrupted = False

    def put(self, owner: Hashable, item: Item, weight: int = 1) -> list[Item]:
        """Returns the items that this leaves no room for: the newest of whoever holds the most, maybe `item`."""
        with self._lock:
            line = self._lines.get(owner) or self._lines.setdefault(owner, _OwnerQueue())
            if not line.waiting:
                self._busy[owner] = line
                line.used_s = max(line.used_s, self._fair_share_s)
            line.waiting.append(_Waiting(next(self._numbers), self._clock(), weight, item))
            line.weight += weight
            self._weight += weight
            self.depth += 1
            refused = []
            while self._weight > self._capacity and self.depth > 1:
                longest = max(self._busy, key=lambda name: (self._busy[name].weight, name == owner))
                refused.append(self._remove(longest, newest=True))
            self._arrived.notify()
            return refused

    def take(self, wait_s: float = 0.0) -> Item | None:
        with self._lock:
            if wait_s and not self.depth and not self._interrupted:
                self._arrived.wait(wait_s)
            self._payer = None
            if not self.depth:
                return None
            busy = self._busy
            owner = min(busy, key=lambda name: busy[name].waiting[0].number)
            if self.depth > OVERLOAD_DEPTH or self._clock() - busy[owner].waiting[0].since_s > OVERLOAD_WAIT_S:
                owner = min(busy, key=lambda name: (busy[name].used_s, busy[name].waiting[0].number))
                self._payer = busy[owner]
                self._fair_share_s = self._payer.used_s
            return self._remove(owner, newest=False)

    def charge(self, seconds: float) -> None:
        """Say how long the item just taken took."""
        with self._lock:
            if self._payer is not None:
                self._payer.used_s += seconds

    def upcoming(self, most: int) -> list[Item]:
        """About `most` items that are likely to be taken next."""
        with self._lock:
            each = max(1, most // max(1, len(self._busy)))
            return [waiting.item for line in self._busy.values() for waiting in islice(line.waiting, each)]

    def interrupt(self) -> None:
        """From now on `take` never waits."""
        with self._lock:
            self._interrupted = True
            self._arrived.notify()

    def _remove(self, owner: Hashable, *, newest: bool) -> Item:
        line = self._busy[owner]
        waiting = line.waiting.pop() if newest else line.waiting.popleft()
        line.weight -= waiting.weight
        self._weight -= waiting.weight
        self.depth -= 1
        if not line.waiting:
            del self._busy[owner]
        return waiting.item
