"""The event loop's side of admission: hands decisions to the writer and waits for them."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from grpc import StatusCode

from core.flights import FlightKey
from uss_server.admission.batch import Batch
from uss_server.admission.queue import FairQueue
from uss_server.admission.replica import Replica
from uss_server.admission.writer import Job, Writer
from uss_server.errors import ServiceError, unavailable
from uss_server.metrics import Metrics
from uss_server.store.database import Database

Response = TypeVar("Response")

WEIGHT_BYTES = 16 * 1024
"""A request takes one more place in the queue for every so many bytes."""
QUEUE_RETRY_S = 0.25


class Desk:
    """`on_round` is called in the event loop whenever the writer's health or the history may have changed."""

    def __init__(
        self, database: Database, replica: Replica, metrics: Metrics, *, queue_size: int, on_round: Callable[[], None]
    ) -> None:
        self.queue: FairQueue[Job] = FairQueue(queue_size)
        self._loop = asyncio.get_running_loop()
        self._writer = Writer(database, replica, self.queue, metrics, self._deliver)
        self._on_round = on_round
        self._waiting: set[asyncio.Future[Any]] = set()
        self._closed = False
        self._writer.start()

    @property
    def healthy(self) -> bool:
        return self._writer.healthy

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
        if not self._writer.healthy:
            raise unavailable()
        future: asyncio.Future[Response] = self._loop.create_future()
        for refused in self.queue.put(owner, Job(decide, future, key, only_adds), 1 + size_bytes // WEIGHT_BYTES):
            cause = "the queue is full, and you hold the largest share of it"
            _settle(refused.future, ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause, retry_after_s=QUEUE_RETRY_S))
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
        await asyncio.to_thread(self._writer.stop, wait_s)
        self._closed = True
        self.give_up()

    def _deliver(self, jobs: list[Job]) -> None:
        if not self._closed:
            self._loop.call_soon_threadsafe(self._answer, jobs)

    def _answer(self, jobs: list[Job]) -> None:
        for job in jobs:
            _settle(job.future, job.outcome)
        self._on_round()


def _settle(future: asyncio.Future[Any], outcome: object) -> None:
    if future.done():
        return
    if isinstance(outcome, Exception):
        future.set_exception(outcome)
    else:
        future.set_result(outcome)
