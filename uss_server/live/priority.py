"""Lets a flight take the airspace of lower-priority flights that are still on the ground."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Reason, Rejection, Steps, Visit
from core.planning.displacement import plans_in_the_way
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


class _FirmTraffic(NamedTuple):
    """The flights that do not yield to one priority, in a reservation table of their own."""

    planner: Planner
    reserved: dict[FlightKey, Plan]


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
        yielding = self._update(request.priority)
        firm = self._firm[request.priority].planner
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
        """Enter the flights that have taken off, so that few are left for the next request to enter."""
        if self._firm and self._live.now_s >= self._updated_s + UPDATE_EVERY_S:
            self._updated_s = self._live.now_s
            for priority in self._firm:
                self._update(priority)

    @cached_property
    def _empty(self) -> Planner:
        return self._live.planner.among([])

    def _update(self, priority: Priority) -> dict[FlightKey, Plan]:
        """Bring a priority's table up to date, and return the plans that are left out of it."""
        live, yielding = self._live, {}
        if priority not in self._firm:
            self._firm[priority] = _FirmTraffic(live.planner.among([]), {})
        planner, reserved = self._firm[priority]
        firm = {}
        for key, plan in live.reserved.items():
            if must_yield(live, live.flights[key], priority):
                yielding[key] = plan
            else:
                firm[key] = plan
        for key in [key for key, plan in reserved.items() if firm.get(key) is not plan]:
            planner.reservations.release(*planner.reserved(live.unflown(reserved.pop(key))))
        for key in firm.keys() - reserved.keys():
            planner.reservations.reserve(*planner.reserved(live.unflown(reserved.setdefault(key, firm[key]))))
        planner.reservations.forget(live.airspace.tick_at(live.now_s))
        return yielding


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
    plan, notice_s = flight.plan, 0.0
    if flight.request.priority >= priority or flight.protected or not plan.sorties:
        return False
    if flight.state is not FlightState.ACCEPTED:
        aircraft = live.airspace.city.settings.aircraft
        notice_s = COMMITTED_S + (aircraft.start_up_s if aircraft else 0)
    return plan.visits[0].depart_s - plan.envelope.time_s > live.now_s + notice_s
