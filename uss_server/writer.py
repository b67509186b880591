"""The one thread that owns the traffic. It validates and commits, and leaves all but brief searches to others.

A round catches up on the database, decides a batch with no lock held, then takes the database's lock and commits.
If another replica got there first, the batch is undone and decided again under the lock. While other replicas are
busy that would be the rule, so the round only searches first, and then decides under the lock. Nobody is answered
before the commit, and a round that fails is undone. Should its commit have landed all the same, the next round
finds it as it would find another replica's.
"""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from grpc import StatusCode
from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from core.errors import AirlaneError
from core.flights import FlightKey
from core.planning.searches import SearchPending, SnapshotSearch
from core.requests import GroupRequest
from uss_server.errors import ServiceError, unavailable
from uss_server.fair_queue import BATCH_S, BatchTime, FairQueue
from uss_server.jobs import Job, LongSearches
from uss_server.logs import log
from uss_server.metrics import Metrics
from uss_server.routine_reports import TURN_S, RoutineReports
from uss_server.store.batch import Batch
from uss_server.store.database import Database
from uss_server.store.errors import DatabaseError
from uss_server.store.history import read_head
from uss_server.store.replica import Replica

Response = TypeVar("Response")

BATCH_JOBS = 128
SEARCH_WAIT_S = 0.002
LOCKED_SEARCH_WAIT_S = 0.25
"""How long a decision waits for its searches before it is set aside. Only the lock keeps other replicas out."""
IDLE_S = 0.1
"""How often an idle writer looks for timed duties and for other replicas' commits."""
LOOK_EVERY_S = 0.005
"""How often it looks at the searches under way and at those who wait for them."""
SHARED_FOR_S = 2.0
"""Other replicas count as busy for this long after a commit of theirs."""
SHARED_BATCH_S = 0.015
"""How long a round searches meanwhile. In a longer one more routes are taken, and sought again under the lock."""
RETRY_S = 0.25
DUTY_PAUSE_S = 5.0
WEIGHT_BYTES = 16 * 1024
"""A request takes one more place in the queue for every so many bytes."""
QUEUE_RETRY_S = 0.25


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
        self.searches = LongSearches(self.queue.wake)
        self._database = database
        self._replica = replica
        self._metrics = metrics
        self._on_round = on_round
        self._loop = asyncio.get_running_loop()
        self._waiting: set[asyncio.Future[Any]] = set()
        self._stopping = self._closed = self._took_hard = False
        self._duties_from_s = self._shared_until_s = self._search_until_s = 0.0
        self._batch_time = BatchTime(self.queue.depth_of)
        self._routine = RoutineReports(database, replica, self.queue, self._answer)
        self._thread = threading.Thread(target=self._run, name="airlane-writer", daemon=True)
        self._thread.start()

    async def decide(
        self,
        owner: Hashable,
        decide: Callable[[Batch], Response],
        *,
        size_bytes: int = 0,
        key: FlightKey | None = None,
        searches: bool = False,
        books: GroupRequest | None = None,
        reports: Collection[FlightKey] = (),
    ) -> Response:
        """Returns once the decision is durable. `owner` is whose turn in the queue it uses.

        A decision that `searches` may be interrupted, and is made again once its search is done. One that `books` a
        request keeps its place among those that compete with it. One that only takes `reports` of some flights may be
        made in the middle of another.
        """
        if not self.healthy:
            raise unavailable()
        future: asyncio.Future[Response] = self._loop.create_future()
        job = Job(owner, decide, future, key, searches, books, reports)
        for refused in self.queue.put(owner, job, 1 + size_bytes // WEIGHT_BYTES):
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
        self.queue.wake()
        await asyncio.to_thread(self._thread.join, wait_s)
        self._closed = True
        self.give_up()

    def _answer(self, jobs: list[Job]) -> None:
        for job in jobs:
            job.log = None  # It refers back to the job, and so would keep the request until the next collection.
            _settle(job.future, job.outcome)
        self._on_round()

    def _run(self) -> None:
        jobs: list[Job] = []
        while True:
            if not jobs and (job := self._wait_for_job()):
                jobs = [job]
            if not jobs and self._stopping and (self._closed or not self.searches.running):
                return self.searches.close()
            before = self.healthy, self._replica.head
            answered, jobs = self._attempt(jobs)
            if not self._closed and (answered or before != (self.healthy, self._replica.head)):
                self._loop.call_soon_threadsafe(self._answer, answered)

    def _wait_for_job(self) -> Job | None:
        until_s = time.monotonic() + (IDLE_S if self.healthy else RETRY_S)
        while (left_s := until_s - time.monotonic()) > 0 and (self.searches.running or not self._stopping):
            if job := self._take(left_s, begins_batch=True):
                return job
        return self._take(begins_batch=True)

    def _take(self, wait_s: float = 0.0, *, begins_batch: bool = False) -> Job | None:
        """The next job that is not held up. Those whose searches have ended go first.

        A hard one may take long to book as well. So it joins no batch, and the queue has a turn between two of them.
        """
        if self._routine.deferred:
            return self._routine.deferred.popleft()
        hard_too, self._took_hard = begins_batch and not self._took_hard, self._took_hard and not begins_batch
        if not self.searches.running:
            job = self.queue.take(wait_s)
        elif job := self.searches.take_done(hard_too=hard_too):
            self._took_hard |= job.is_hard
            return job
        else:
            job = self.queue.take(min(wait_s, LOOK_EVERY_S), self.searches.holds_up)
        if job:
            job.is_bulk = self.queue.took_from_backlog
        return job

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
        jobs += self.searches.stop_all()
        while job := self._take():
            jobs.append(job)
        for job in jobs:
            job.outcome = unavailable()

    def _round(self, connection: Connection, jobs: list[Job]) -> None:
        """`jobs` gains those that are taken from the queue, and loses those that are set aside."""
        head, older = self._replica.head, set(self.searches.running)
        self._replica.refresh(connection)
        if self._replica.head != head:
            self._shared_until_s = time.monotonic() + SHARED_FOR_S
        batch = None
        if time.monotonic() < self._shared_until_s and any(job.searches and job.key for job in jobs):
            self._fill(jobs, partial(self._search_ahead, self._replica.now_s()), SHARED_BATCH_S)
            if not jobs:
                return
        else:
            batch = self._begin(connection, self._upcoming)
            self._fill(jobs, partial(self._decide_between_reports, connection, batch))
            if not batch.finish():
                return batch.committed()
        started_s = time.perf_counter()
        with self._database.locked(connection):
            if not (batch and batch.write()):
                if batch:
                    self._undo([*jobs, *(one.job for one in self.searches.running if one not in older)])
                with self._database.kept_alive(connection):
                    batch = self._decide_locked(connection, jobs)
                    has_rows = batch.finish()
                if has_rows and not batch.write():
                    raise DatabaseError("the history moved on under the lock")
        self._metrics.committed(batch.messages, time.perf_counter() - started_s)
        batch.committed()

    def _begin(self, connection: Connection, upcoming: Callable[[], list[FlightKey]]) -> Batch:
        batch = Batch(self._replica, connection, upcoming, now_s=self._replica.now_s())
        if time.monotonic() >= self._duties_from_s:
            try:
                batch.traffic.advance(batch.now_s)
                batch.record()
            except Exception as error:
                raise _Bug(None) from error
        return batch

    def _fill(self, jobs: list[Job], serve: Callable[[Job], bool], longest_s: float = math.inf) -> None:
        """Serve `jobs`, and add to them from the queue until the batch is full."""
        started_s, serve = time.monotonic(), partial(self._serve_and_charge, serve)
        _serve_all(jobs, serve)
        while jobs:
            now_s, job = time.monotonic(), jobs[-1]
            most_s = min(longest_s, self._batch_time.limit_s(job.owner, now_s, has_backlog=job.is_bulk))
            if job.is_hard or len(jobs) >= BATCH_JOBS or now_s - started_s > most_s or not (queued := self._take()):
                return
            if queued.may_take_long and any(one.reports for one in jobs):  # Their answers would wait for it.
                self._routine.deferred.appendleft(queued)
                return
            jobs.append(queued)
            if not serve(queued):
                jobs.pop()

    def _serve_and_charge(self, serve: Callable[[Job], bool], job: Job) -> bool:
        began_s, is_served = time.monotonic(), serve(job)
        self.queue.charge(job.owner, time.monotonic() - began_s)
        return is_served

    def _undo(self, jobs: list[Job]) -> None:
        """Another replica has committed first. What was searched for among this batch's flights no longer holds."""
        self._metrics.redecided_batches.inc()
        if self._replica.traffic.pending_events:
            for job in jobs:
                if job.log:
                    job.log.clear()
        self._replica.traffic.rollback()

    def _decide_locked(self, connection: Connection, jobs: list[Job]) -> Batch:
        if (stored := read_head(connection)) != self._replica.head:
            if not self._replica.leads_to(connection, stored):
                raise DatabaseError("the database has another history than before")
            self._replica.catch_up(connection, stored)
            self._shared_until_s = time.monotonic() + SHARED_FOR_S
        batch = self._begin(connection, lambda: [job.key for job in jobs if job.key])
        _serve_all(jobs, partial(self._decide, batch, LOCKED_SEARCH_WAIT_S))
        return batch

    def _search_ahead(self, now_s: float, job: Job) -> bool:
        """Fill a booking's log, and reserve nothing. Returns False if the job is set aside."""
        if job.searches and job.books and not job.log and not job.future.done():
            try:
                with suppress(AirlaneError):  # The decision will meet it again.
                    self._searching(job, SEARCH_WAIT_S, partial(self._replica.traffic.plan, job.books, now_s))
            except SearchPending:
                return False
            except Exception as error:
                raise _Bug(job) from error
        return True

    def _decide_between_reports(self, connection: Connection, batch: Batch, job: Job) -> bool:
        """With no lock held, routine telemetry is answered whenever the decision has had its turn."""
        routine, preemption = self._routine, batch.traffic.planner.preemption
        routine.next_turn_s, routine.failure = time.monotonic() + TURN_S, None
        preemption.handler = partial(routine.serve, connection, batch.now_s)
        try:
            return self._decide(batch, SEARCH_WAIT_S, job)
        finally:
            preemption.handler = None
            if routine.failure:
                raise routine.failure

    def _decide(self, batch: Batch, wait_s: float, job: Job) -> bool:
        """Returns False if the job is set aside."""
        if job.future.done():
            return True  # The caller has given up.
        try:
            job.outcome = self._searching(job, wait_s, partial(job.decide, batch))
            batch.record()
        except SearchPending:
            batch.record()
            return False
        except AirlaneError as error:
            job.outcome = error
        except SQLAlchemyError:
            raise
        except Exception as error:
            raise _Bug(job) from error
        return True

    def _searching(self, job: Job, wait_s: float, call: Callable[[], Any]) -> Any:
        if not job.searches:
            return call()
        planner, now_s = self._replica.traffic.planner, time.monotonic()
        job.log = planner.resume(job.log, partial(self._start_search, job))
        # A backlog is served in order, so setting one of its jobs aside would end the batch and gain nobody anything.
        if job.is_bulk and self._batch_time.is_alone(job.owner, now_s):
            wait_s = max(wait_s, BATCH_S)
            job.log.allow_longer()
        self._search_until_s = now_s + wait_s
        try:
            return call()
        finally:
            planner.suspend()

    def _start_search(self, job: Job, search: SnapshotSearch) -> bool:
        return self.searches.start(job, search, max(0.0, self._search_until_s - time.monotonic()))

    def _upcoming(self) -> list[FlightKey]:
        return [job.key for job in self.queue.upcoming(BATCH_JOBS) if job.key]


def _serve_all(jobs: list[Job], serve: Callable[[Job], bool]) -> None:
    """One that is set aside leaves the list at once, so that the list is right if a later one raises."""
    for job in list(jobs):
        if not serve(job):
            jobs.remove(job)


def _settle(future: asyncio.Future[Any], outcome: object) -> None:
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
