"""The operator agent, for threads and for asyncio."""

import asyncio
import threading
from collections.abc import Callable
from typing import TypeVar

from core.airspace.city import CityMap
from core.flights import Flight, Plan, Rejection
from core.requests import GroupRequest, Order
from core.zones import Zone
from operator_client.blocking import finish
from operator_client.decisions import Answer, Decider, RequestType
from operator_client.uss import AsyncUss, Attempt, Uss
from operator_client.values import Terms

T = TypeVar("T")


class Agent:
    """Books group requests and deliveries with a USS. Threads may share it.

    With `check_locally`, an order or delivery case that is hopeless even with no traffic costs no planning call.
    An order that is refused so, or that names a place off the map, is reported to the USS for its records.
    """

    def __init__(self, uss: Uss, *, request_type: RequestType = RequestType.GROUPS, check_locally: bool = True) -> None:
        self._lock = threading.Lock()
        self._decider = Decider(_Awaitable(uss), self._compute, request_type, check_locally=check_locally)

    def prepare(self, *, on_compile: Callable[[], None] | None = None) -> None:
        """Fetch the map and load the planner now, not at the first order. `on_compile` warns of a long first start."""
        finish(self._decider.prepare(on_compile))

    def submit(self, order: Order, *, checked: bool = False) -> Answer:
        """Book an order, or say why not. Submitting it again books nothing, and gives its flight as that stands now.

        Raises `InvalidInput` for an order that cannot be used. `checked` says that `order.check()` has passed.
        """
        if not checked:
            order.check()
        return finish(self._decider.decide(order))

    async def _compute(self, work: Callable[[], T]) -> T:
        with self._lock:
            return work()


class AsyncAgent:
    """`Agent` for asyncio. Local planning runs in a thread, so the event loop stays free."""

    def __init__(
        self, uss: AsyncUss, *, request_type: RequestType = RequestType.GROUPS, check_locally: bool = True
    ) -> None:
        self._lock = threading.Lock()
        self._turn = asyncio.Lock()
        self._decider = Decider(uss, self._compute, request_type, check_locally=check_locally)

    async def prepare(self, *, on_compile: Callable[[], None] | None = None) -> None:
        await self._decider.prepare(on_compile)

    async def submit(self, order: Order, *, checked: bool = False) -> Answer:
        if not checked:
            order.check()
        return await self._decider.decide(order)

    async def _compute(self, work: Callable[[], T]) -> T:
        # The thread holds the lock, because it runs on when the task that waits for it is cancelled.
        def locked() -> T:
            with self._lock:
                return work()

        async with self._turn:  # First come first served, which the threads are not.
            return await asyncio.to_thread(locked)


class _Awaitable:
    """A blocking USS behind coroutines that never suspend."""

    def __init__(self, uss: Uss) -> None:
        self._uss = uss

    async def airspace(self) -> CityMap:
        return self._uss.airspace()

    async def terms(self) -> Terms:
        return self._uss.terms()

    async def zones(self) -> list[Zone]:
        return self._uss.zones()

    async def flight(self, id: str) -> Flight:
        return self._uss.flight(id)

    async def book(self, request: GroupRequest, *, attempt: Attempt | None = None) -> Flight | Rejection:
        return self._uss.book(request, attempt=attempt)

    async def book_path(
        self, request: GroupRequest, plan: Plan, *, attempt: Attempt | None = None
    ) -> Flight | Rejection:
        return self._uss.book_path(request, plan, attempt=attempt)

    async def report_refusal(self, order: Order, rejection: Rejection) -> bool:
        report = getattr(self._uss, "report_refusal", None)
        return report is not None and bool(report(order, rejection))
