"""Sends a file of orders to a USS, several at a time."""

import asyncio
import sys
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from core.errors import InvalidInput
from core.formats.flights import FlightRecord
from core.formats.orders import Entry
from operator_client import AsyncUss, RequestType
from operator_client.decisions import Decider
from operator_client.records import record_of

T = TypeVar("T")

SLICE_S = 0.005
"""Local planning gives way to the network after this long."""


def run_event_loop(main: Coroutine[Any, Any, T]) -> T:
    if sys.platform == "win32":
        return asyncio.run(main)
    import uvloop

    return uvloop.run(main)


class Submission:
    """Orders leave in file order, and those that share an id leave one after the other."""

    def __init__(
        self, uss: AsyncUss, request_type: RequestType, *, check_locally: bool, concurrency: int = 1, operator: str = ""
    ) -> None:
        self._decider = Decider(uss, _PlanningQueue(), request_type, check_locally=check_locally)
        self._concurrency = concurrency
        self._operator = operator
        self.latencies_s: list[float] = []
        """From taking up each readable order to its answer, local planning and all its cases included."""

    async def prepare(self, on_compile: Callable[[], None]) -> None:
        await self._decider.prepare(on_compile)

    async def run(self, entries: Sequence[Entry], write: Callable[[FlightRecord], None]) -> None:
        """Write each answer as it arrives. A failure is raised once the orders under way have their answers."""
        failures: list[Exception] = []

        async def work(waiting: Iterator[Sequence[Entry]]) -> None:
            try:
                while not failures and (same_id := next(waiting, None)):
                    for entry in same_id:
                        write(await self._answer(entry))
            except Exception as error:
                failures.append(error)

        by_id: dict[str | int, list[Entry]] = {}
        for number, entry in enumerate(entries):
            by_id.setdefault(entry.id if self._concurrency > 1 else number, []).append(entry)
        waiting = iter(by_id.values())
        await asyncio.gather(*(work(waiting) for _ in range(self._concurrency)))
        if failures:
            raise failures[0]

    async def _answer(self, entry: Entry) -> FlightRecord:
        if entry.order is None:
            return record_of(entry, None, self._operator)
        began_s = time.perf_counter()
        try:
            record = record_of(entry, (await self._decider.decide(entry.order)).outcome, self._operator)
        except InvalidInput as error:
            record = record_of(entry, error, self._operator)
        self.latencies_s.append(time.perf_counter() - began_s)
        return record


class _PlanningQueue:
    """Runs local planning in the event loop, first come first served.

    Most checks take less time than handing them to a thread would, and threads would lose the order.
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable[[], Any], asyncio.Future[Any]]] = deque()

    def __call__(self, work: Callable[[], T], /) -> asyncio.Future[T]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._run_slice, loop)
        self._waiting.append((work, result := loop.create_future()))
        return result

    def _run_slice(self, loop: asyncio.AbstractEventLoop) -> None:
        began_s, took_s = time.perf_counter(), 0.0
        while self._waiting and took_s < SLICE_S:
            work, result = self._waiting.popleft()
            if not result.cancelled():
                try:
                    result.set_result(work())
                except Exception as error:
                    result.set_exception(error)
            took_s = time.perf_counter() - began_s
        if self._waiting:
            # A call needs several turns of the loop. With a long search before each of them, it would time out.
            loop.call_later(took_s / 20 if took_s > 4 * SLICE_S else 0, self._run_slice, loop)
