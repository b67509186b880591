"""Lets a flight take the airspace of lower-priority flights that are still on the ground."""

import math
from collections.abc import Sequence
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Reason, Rejection, Steps, Visit
from core.planning.displacement import TimedPlan, plans_in_the_way, timed
from core.planning.planner import Planner
from core.planning.progress import Progress
from core.planning.replanning import is_overdue
from core.requests import GroupRequest, Priority
from uss_server.live.state import LiveState, OwnVolumes
from uss_server.live.tracking import with_notice

ProposedPath = tuple[Steps, Sequence[Visit]]

COMMITTED_S = 10.0
"""An activated flight is displaced no more from this long before it must start up."""
UPDATE_EVERY_S = 5.0
_NO_WAY_FOR_OTHERS = Rejection(
    Reason.WORK_BUDGET, "the work budget ran out before the flights in the way had new plans; a trajectory may exist"
)


class Option(NamedTuple):
    """An answer to a request, and whom it would displace."""

    found: Plan | Rejection
    displaced: Sequence[Flight] = ()


class _FirmTraffic:
    """The flights that do not yield to one priority, in a reservation table of their own."""

    def __init__(self, live: LiveState, priority: Priority) -> None:
        self.planner = live.planner.among([])
        self.yielding: dict[FlightKey, TimedPlan] = {}
        self._live, self._priority = live, priority
        self._reserved: dict[FlightKey, Plan] = {}
        self._changed = live.changed_for[self] = set(live.reserved)
        self._yield_until: list[tuple[float, FlightKey]] = []
        """A heap. An entry that is out of date only has its flight looked at once more."""

    def update(self, *, long_too: bool = True) -> None:
        live, planner, changed, firm = self._live, self.planner, self._changed, {}
        while self._yield_until and self._yield_until[0][0] <= live.now_s:
            changed.add(heappop(self._yield_until)[1])
        for key in changed:
            self.yielding.pop(key, None)
            if (plan := live.reserved.get(key)) is None:
                continue
            if (until_s := _yields_until_s(live, live.flights[key], self._priority)) > live.now_s:
                self.yielding[key] = timed(planner, plan)
                heappush(self._yield_until, (until_s, key))
            else:
                firm[key] = plan
        for key in changed & self._reserved.keys():
            if firm.get(key) is not self._reserved[key]:
                planner.reservations.release(*planner.reserved(live.unflown(self._reserved.pop(key))))
        changed.clear()
        for key, plan in firm.items():
            if key in self._reserved:
                continue
            if long_too or not planner.reservations.is_long(plan.steps):
                planner.reservations.reserve(*planner.reserved(live.unflown(plan)))
                self._reserved[key] = plan
            else:
                changed.add(key)
        planner.reservations.forget(live.airspace.tick_at(live.now_s))


class Priorities:
    """A priority's table is made for its first request. From then on only the flights that change are entered."""

    def __init__(self, live: LiveState) -> None:
        self._live = live
        self._firm: dict[Priority, _FirmTraffic] = {}
        self._updated_s = -math.inf

    def options(self, request: GroupRequest, path: ProposedPath | None, now_s: float) -> list[Option]:
        """The best first, and the last displaces nobody. Call it within the planner's budget. It changes nothing.

        Nobody is displaced unless the flight lands earlier for it.
        """
        live, budget = self._live, self._live.planner.budget
        if request.priority not in self._firm:
            self._firm[request.priority] = _FirmTraffic(live, request.priority)
        (traffic := self._firm[request.priority]).update()
        firm, yielding = traffic.planner, traffic.yielding
        if not live.settings.equal_priority_overlaps:
            firm.look_at(live.planner.closures.without(map(OwnVolumes, yielding)))
        if isinstance(best := find(firm, request, path, now_s), Rejection):
            return [Option(best)]
        if not ((overlapped := live.own_volumes_touched(best)) or live.planner.meets_traffic(best)):
            return [Option(best)]
        for_others = budget.left // 2
        budget.left -= for_others
        among_all = find(live.planner, request, path, now_s)
        budget.left += for_others
        if isinstance(among_all, Plan) and among_all.visits[-1].arrive_s <= best.visits[-1].arrive_s:
            return [Option(among_all)]
        in_the_way = dict.fromkeys([*plans_in_the_way(self._empty, best, yielding), *overlapped])
        displaced = [live.flights[key] for key in in_the_way if key in yielding]
        if displaced and isinstance(among_all, Rejection):
            among_all = _NO_WAY_FOR_OTHERS
        return [Option(best, displaced), Option(among_all)] if displaced else [Option(among_all)]

    def keep_up(self) -> None:
        """Enter the flights that have taken off, so that few are left for the next request to enter.

        Long ones are left to it, since telemetry is answered in the middle of a request, and not in the middle of this.
        """
        if self._firm and self._live.now_s >= self._updated_s + UPDATE_EVERY_S:
            self._updated_s = self._live.now_s
            for traffic in self._firm.values():
                traffic.update(long_too=False)

    @cached_property
    def _empty(self) -> Planner:
        return self._live.planner.among([])


def take_airspace(live: LiveState, flight: Flight, kind: EventKind, displaced: Sequence[Flight]) -> bool:
    """Admit a flight, and replan those that it displaces. If that returns False, the caller must roll it back."""
    for other in displaced:
        live.release(other.key)
    if live.planner.meets_traffic(flight.plan):  # What has been flown still blocks within a time margin.
        return False
    live.announce(flight, kind, actor=flight.operator)
    return replan_displaced(live, displaced)


def replan_displaced(live: LiveState, displaced: Sequence[Flight], by: str = "a flight") -> bool:
    """Their reservations are released, and what displaces them is reserved.

    Returns False if a shared work budget runs out, which is no reason to cancel a flight.
    """
    if log := live.planner.budget.log:
        log.begin_displacing()
    for flight in sorted(displaced, key=lambda flight: (-flight.request.priority, flight.request.start_s, flight.key)):
        start = with_notice(live, flight, Progress(live.airspace.tick_from(live.now_s)))
        found = live.replanner.go_on(flight, start, lenient=is_overdue(flight))
        why = f"displaced by {by} of higher priority"
        if isinstance(found, Plan):
            live.revise(flight.key, EventKind.DISPLACED, why, plan=found)
        elif found.reason is Reason.WORK_BUDGET and live.planner.budget.is_shared:
            return False
        else:
            note = f"{why}, and no other plan was found ({found.reason})"
            live.revise(flight.key, EventKind.CANCELLED, note, state=FlightState.CANCELLED)
    return True


def find(planner: Planner, request: GroupRequest, path: ProposedPath | None, now_s: float) -> Plan | Rejection:
    return planner.validate(request, *path, now_s) if path else planner.plan(request, now_s)


def must_yield(live: LiveState, flight: Flight, priority: int) -> bool:
    return _yields_until_s(live, flight, priority) > live.now_s


def _yields_until_s(live: LiveState, flight: Flight, priority: int) -> float:
    plan, notice_s = flight.plan, 0.0
    if flight.request.priority >= priority or flight.protected or not plan.sorties:
        return -math.inf
    if flight.state is not FlightState.ACCEPTED:
        aircraft = live.airspace.city.settings.aircraft
        notice_s = COMMITTED_S + (aircraft.start_up_s if aircraft else 0)
    return plan.visits[0].depart_s - plan.envelope.time_s - notice_s
