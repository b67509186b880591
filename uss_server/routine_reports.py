"""Answers telemetry in the middle of a long decision, such as reserving a tour of hours or displacing many flights.

Only reports that change no flight are taken, and only of flights that the open batch has not touched. They count as
having come just before that batch, at its time, and commit on their own. Any other waits for its turn.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from sqlalchemy import Connection

from uss_server.fair_queue import FairQueue
from uss_server.jobs import Job
from uss_server.store.batch import Batch
from uss_server.store.database import Database
from uss_server.store.replica import Replica

TURN_S = 0.004
"""The decision and the reports take turns of about this length."""
MOST_DEFERRED = 64


class RoutineReports:
    """For the writer's thread alone. `answer` is called in the event loop."""

    def __init__(
        self, database: Database, replica: Replica, queue: FairQueue[Job], answer: Callable[[list[Job]], None]
    ) -> None:
        self.deferred: deque[Job] = deque()
        """Taken from the queue, and left for the writer's next turn. Later reports of the same flights join them."""
        self.failure: Exception | None = None
        """Of a commit. The writer raises it once the decision is over."""
        self.next_turn_s = 0.0
        self._database, self._replica, self._queue, self._answer = database, replica, queue, answer
        self._loop = asyncio.get_running_loop()

    def serve(self, connection: Connection, now_s: float) -> None:
        """A handler for `Preemption`. The connection must be in no transaction."""
        if time.monotonic() < self.next_turn_s or self.failure:
            return
        if job := self._take():
            self._take_turn(connection, now_s, [job])
        self.next_turn_s = time.monotonic() + TURN_S

    def _take_turn(self, connection: Connection, now_s: float, jobs: list[Job]) -> None:
        try:
            with self._replica.traffic.routine_reports_only():
                batch = Batch(self._replica, connection, list, now_s=now_s)
                self._decide(batch, jobs)
                is_committed = self._commit(connection, batch)
        except Exception as error:
            self.failure, is_committed = error, False
        if not is_committed:
            self.deferred.extendleft(reversed(jobs))
        elif jobs and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._answer, jobs)

    def _take(self) -> Job | None:
        """Those beyond `MOST_DEFERRED` stay in the queue, where they count against its size."""
        waiting = {key for job in self.deferred for key in job.reports}
        while len(self.deferred) < MOST_DEFERRED and (job := self._queue.take(is_held=_is_no_report)):
            if waiting.isdisjoint(job.reports):
                return job
            self.deferred.append(job)
            waiting.update(job.reports)
        return None

    def _decide(self, batch: Batch, jobs: list[Job]) -> None:
        """`jobs` holds one. It gains others from the queue, and loses those that are deferred."""
        until_s = time.monotonic() + TURN_S
        while True:
            try:
                jobs[-1].outcome = jobs[-1].decide(batch)
            except Exception:  # It is not routine, or has a fault that its own turn will meet again.
                self.deferred.append(jobs.pop())
            if time.monotonic() > until_s or not (job := self._take()):
                return
            jobs.append(job)

    def _commit(self, connection: Connection, batch: Batch) -> bool:
        """False if another replica has committed since the round began."""
        if batch.finish():
            with self._database.locked(connection):
                if not batch.write():
                    return False
        batch.committed()
        return True


def _is_no_report(job: Job, _: bool) -> bool:
    return not job.reports
