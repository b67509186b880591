"""How an order becomes a flight: the operator's side of the paper's Figure 1, and UAS-ECDS.

`Agent` and `AsyncAgent` both run this one copy.
"""

import math
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Protocol, TypeVar

from core.errors import InvalidInput, NotFound
from core.flights import Flight, Plan, Reason, Rejection
from core.requests import Delivery, GroupRequest, Order, Priority
from core.zones import Zone
from operator_client.cases import delivery_cases
from operator_client.errors import IdInUse, PermissionDenied
from operator_client.uss import AsyncUss, Attempt

if TYPE_CHECKING:
    from operator_client.local import LocalPlanner

T = TypeVar("T")

TAKE_OFF_LEAD_S = 0.5
"""A tentative path leaves no sooner than this, so that it is not in the past when the USS reads it."""
BRIEFING_LIFE_S = 5.0
_WITHOUT_TRAFFIC = (Reason.UNREACHABLE, Reason.LIMIT, Reason.DEADLINE)


class RequestType(StrEnum):
    """The two request types of the paper's Figure 1."""

    GROUPS = "groups"
    """Ask the USS for a path at once."""
    TENTATIVE = "tentative"
    """Compute a path locally and have it validated. If it is refused, ask the USS for one."""


@dataclass(frozen=True, slots=True)
class Answer:
    id: str
    outcome: Flight | Rejection
    attempts: tuple[str, ...] = ()
    """The planning calls made, such as "case-2/tentative" and "case-2". Empty if the order was rejected locally."""

    @property
    def case(self) -> str:
        """The delivery case that flies, or empty."""
        return self.outcome.request.case if isinstance(self.outcome, Flight) else ""


class Compute(Protocol):
    """Runs local planning, one piece at a time."""

    def __call__(self, work: Callable[[], T], /) -> Awaitable[T]: ...


@dataclass(frozen=True, slots=True)
class _Briefing:
    """The USS's zones and clock as last seen. Only the passing of time is taken from the local clock."""

    zones: Sequence[Zone] = ()
    server_time_s: float = 0.0
    taken_s: float = -math.inf


class Decider:
    def __init__(self, uss: AsyncUss, compute: Compute, request_type: RequestType, *, check_locally: bool) -> None:
        self._uss = uss
        self._compute = compute
        self._is_tentative = RequestType(request_type) is RequestType.TENTATIVE
        self._check_locally = check_locally
        self._local: LocalPlanner | None = None
        self._briefing = _Briefing()

    async def prepare(self, on_compile: Callable[[], None] | None = None) -> "LocalPlanner":
        if self._local is not None:
            return self._local
        city, terms = await self._uss.airspace(), await self._uss.terms()

        def build() -> "LocalPlanner":
            from operator_client.local import LocalPlanner  # A mere client can do without all that it loads.

            if self._local is None:
                self._local = LocalPlanner(city, terms.snap_m, on_compile)
                if self._is_tentative:
                    self._local.load_planner()
            return self._local

        return await self._compute(build)

    async def decide(self, order: Order) -> Answer:
        attempts: list[str] = []
        try:
            if isinstance(order, Delivery):
                outcome = await self._deliver(order, attempts)
            else:
                outcome = await self._try(order, order, attempts)
        except PermissionDenied as error:
            if order.priority is Priority.NORMAL:
                raise
            raise InvalidInput("priority", str(error).removeprefix("priority: ")) from None
        except InvalidInput as error:
            if _is_place(order, error.field):
                with suppress(IdInUse, PermissionDenied):
                    await self._report(order, Rejection(Reason.UNREACHABLE, str(error)))
            raise
        if not attempts and isinstance(outcome, Rejection) and not await self._report(order, outcome):
            await self._check_unused(order.id)
        return Answer(order.id, outcome, tuple(attempts))

    async def _deliver(self, delivery: Delivery, attempts: list[str]) -> Flight | Rejection:
        """UAS-ECDS: the first case that the USS approves flies."""
        local, cases = await self.prepare(), delivery_cases(delivery)
        await self._compute(lambda: local.check_places(delivery, cases))
        rejections: dict[str, Rejection] = {}
        for case in cases:
            outcome = await self._try(delivery, case, attempts)
            if isinstance(outcome, Flight):
                return outcome
            rejections[case.case] = outcome
        blocked = {name: found for name, found in rejections.items() if found.reason not in _WITHOUT_TRAFFIC}
        if blocked and not self._check_locally and await self._compute(lambda: all(map(local.obstacle, cases))):
            blocked = {}
        if not blocked:
            # A case that passes here and not at the USS has come too late, or meets the USS's own limit.
            if self._check_locally and (asked := [name for name in rejections if name in attempts]):
                return rejections[asked[0]]
            return await self._compute(lambda: local.explain(delivery, cases)) or rejections[cases[0].case]
        # A search that gave up is the one to report, since only then may a trajectory exist.
        telling = max(blocked.values(), key=lambda found: found.reason is Reason.WORK_BUDGET)
        return Rejection(telling.reason, f"{telling.message} (tried {', '.join(blocked)})", telling.conflict)

    async def _try(self, order: Order, request: GroupRequest, attempts: list[str]) -> Flight | Rejection:
        if self._check_locally:
            local = await self.prepare()
            if obstacle := await self._compute(lambda: local.obstacle(request)):
                return obstacle
        name = "" if request is order else request.case
        if self._is_tentative and isinstance(path := await self._tentative(request), Plan):
            attempts.append(f"{name}/tentative" if name else "tentative")
            outcome = await self._uss.book_path(request, path, attempt=Attempt(order, attempts[-1]))
            if isinstance(outcome, Flight):
                return outcome
            if outcome.reason in (Reason.PAST, Reason.ZONE):
                self._briefing = _Briefing()
        attempts.append(name or "groups")
        return await self._uss.book(request, attempt=Attempt(order, name))

    async def _tentative(self, request: GroupRequest) -> Plan | Rejection:
        local, briefing = await self.prepare(), self._briefing
        if time.monotonic() - briefing.taken_s > BRIEFING_LIFE_S:
            zones, terms = await self._uss.zones(), await self._uss.terms()
            briefing = self._briefing = _Briefing(zones, terms.server_time_s, time.monotonic())

        def search() -> Plan | Rejection:
            now_s = briefing.server_time_s + time.monotonic() - briefing.taken_s
            return local.tentative(request, now_s + TAKE_OFF_LEAD_S, briefing.zones)

        return await self._compute(search)

    async def _report(self, order: Order, rejection: Rejection) -> bool:
        """Whether the USS keeps records of refusals. One that does has also checked that the id has no flight."""
        report = getattr(self._uss, "report_refusal", None)
        return report is not None and bool(await report(order, rejection))

    async def _check_unused(self, id: str) -> None:
        """A hopeless order was never booked, so a flight with its id belongs to a different order."""
        try:
            await self._uss.flight(id)
        except NotFound:
            return
        raise IdInUse.of(id)


def _is_place(order: Order, field: str) -> bool:
    """Whether the field is one of the order's places. Past `order.check()`, its fault is to be too far from a lane."""
    lists = {"client", "warehouses", "returns", "chargers", "depots"}
    if isinstance(order, GroupRequest):
        lists |= {group.label or f"groups[{index}].waypoints" for index, group in enumerate(order.groups)}
    one_of = re.fullmatch(r"(.+)\[\d+\]", field)
    return one_of[1] in lists if one_of else field == "client"
