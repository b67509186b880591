"""The one thread that owns the traffic.

A round catches up on the database, decides a batch with no lock held, then takes the database's lock and commits.
If another replica got there first, the batch is undone and decided again under the lock. Nobody is answered
before the commit, and a round that fails is undone. Should its commit have landed all the same, the next round
finds it as it would find another replica's.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from core.errors import AirlaneError
from core.flights import FlightKey
from uss_server.admission.batch import Batch
from uss_server.admission.queue import FairQueue
from uss_server.admission.replica import Replica
from uss_server.errors import unavailable
from uss_server.logs import log
from uss_server.metrics import Metrics
from uss_server.store import ledger
from uss_server.store.database import Database
from uss_server.store.errors import DatabaseError
from uss_server.store.history import Head, read_head

BATCH_JOBS = 128
BATCH_S = 0.03
"""A batch takes no more jobs once it is this old: those decided so far are waiting for their answers."""
IDLE_S = 0.1
"""How often an idle writer looks for timed duties and for other replicas' commits."""
RETRY_S = 0.25
DUTY_PAUSE_S = 5.0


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
    """`deliver` is called on the writer's thread after every round that has anything to tell."""

    def __init__(
        self,
        database: Database,
        replica: Replica,
        queue: FairQueue[Job],
        metrics: Metrics,
        deliver: Callable[[list[Job]], None],
    ) -> None:
        self.healthy = True
        self._database = database
        self._replica = replica
        self._queue = queue
        self._metrics = metrics
        self._deliver = deliver
        self._stopping = False
        self._duties_from_s = 0.0
        self._thread = threading.Thread(target=self._run, name="airlane-writer", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, wait_s: float) -> None:
        """Finish what is queued, then end the thread."""
        self._stopping = True
        self._queue.interrupt()
        self._thread.join(wait_s)

    def _run(self) -> None:
        jobs: list[Job] = []
        while True:
            if not jobs and (job := self._queue.take(IDLE_S if self.healthy else RETRY_S)):
                jobs = [job]
            if not jobs and self._stopping:
                return
            before = self.healthy, self._replica.head
            answered, jobs = self._attempt(jobs)
            if answered or before != (self.healthy, self._replica.head):
                self._deliver(answered)

    def _attempt(self, jobs: list[Job]) -> tuple[list[Job], list[Job]]:
        """One round. Returns the jobs that have their outcome, and those to try again."""
        try:
            with self._database.connect() as connection:
                if not self.healthy:
                    self._probe(connection)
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
        while job := self._queue.take():
            jobs.append(job)
        for job in jobs:
            job.outcome = unavailable()

    def _probe(self, connection: Connection) -> None:
        """A full disk still answers reads, so only a write shows that the database is back."""
        for step in (ledger.fill_probe, ledger.clear_probe):
            with self._database.locked(connection):
                step(connection)

    def _round(self, connection: Connection, jobs: list[Job]) -> None:
        replica = self._replica
        replica.refresh(connection)
        batch = self._begin(connection, self._upcoming)
        self._decide_queued(batch, jobs)
        if head := batch.finish():
            started_s = time.perf_counter()
            with self._database.locked(connection):
                if (stored := read_head(connection)) != replica.head:
                    with self._database.kept_alive(connection):
                        batch = self._decide_again(connection, stored, jobs)
                        head = batch.finish()
                if head:
                    ledger.write(connection, batch.changes, head)
            self._metrics.committed(batch.messages, time.perf_counter() - started_s)
        batch.committed(head)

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
            self._queue.charge(now_s - last_s)
            last_s = now_s
            if len(jobs) >= BATCH_JOBS or now_s - started_s > BATCH_S or not (queued := self._queue.take()):
                return
            jobs.append(queued)
            self._decide(batch, queued)

    def _decide_again(self, connection: Connection, stored: Head, jobs: list[Job]) -> Batch:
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
        return [job.key for job in self._queue.upcoming(BATCH_JOBS) if job.key]
