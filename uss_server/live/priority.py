"""Lets a flight take the airspace of lower-priority flights that are still on the ground."""

import math
from collections.abc import Sequence

from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Reason, Rejection, Steps, Visit
from core.planning.planner import Planner
from core.planning.progress import Progress
from core.planning.replanning import is_overdue
from core.requests import GroupRequest
from uss_server.live.state import LiveState
from uss_server.live.tracking import with_notice

ProposedPath = tuple[Steps, Sequence[Visit]]

COMMITTED_S = 10.0
"""An activated flight is displaced no more from this long before it must start up."""
_CAUSED_BY_TRAFFIC = (Reason.NO_ROUTE, Reason.CONFLICT, Reason.WORK_BUDGET)


def displace(
    live: LiveState, key: FlightKey, request: GroupRequest, path: ProposedPath | None, found: Plan | Rejection
) -> tuple[Plan | Rejection, list[Flight]]:
    """Improve on what was `found` among all flights: the answer, and whom it would displace. It changes nothing.

    Nobody is displaced unless the flight lands earlier for it.
    """
    if isinstance(found, Rejection) and found.reason not in _CAUSED_BY_TRAFFIC:
        return found, []
    landing_s = found.visits[-1].arrive_s if isinstance(found, Plan) else math.inf
    unhindered = _find(live.planner.among([]), request, path, live.now_s)
    if isinstance(unhindered, Rejection) or unhindered.visits[-1].arrive_s >= landing_s:
        return found, []
    start_s, yielding, firm = request.effective_start_s(live.now_s), list[Flight](), list[Flight]()
    # Margins are rounded up to ticks, and a real aircraft's spot is taken for a tick before and after its flight.
    own_slack_s = request.time_margin_s + 4 * live.airspace.tick_s
    for flight in live.flights.values():
        sorties, slack_s = flight.plan.sorties, own_slack_s + flight.plan.envelope.time_s
        if (
            flight.key != key
            and sorties
            and sorties[0][0, 0] - slack_s < landing_s
            and sorties[-1][-1, 0] + slack_s > start_s
        ):
            (yielding if _must_yield(live, flight, request) else firm).append(flight)
    if not yielding:
        return found, []
    earlier = _find(live.planner.among(flight.plan for flight in firm), request, path, live.now_s)
    if isinstance(earlier, Rejection) or earlier.visits[-1].arrive_s >= landing_s:
        return found, []
    alone = live.planner.among([earlier])
    return earlier, [flight for flight in yielding if alone.meets_traffic(flight.plan)]


def replan_displaced(live: LiveState, displaced: list[Flight]) -> None:
    """Their reservations are released, and the flight that displaces them is reserved."""
    for flight in sorted(displaced, key=lambda flight: (-flight.request.priority, flight.request.start_s, flight.key)):
        start = with_notice(live, flight, Progress(live.airspace.tick_from(live.now_s)))
        found = live.replanner.go_on(flight, start, lenient=is_overdue(flight))
        why = "displaced by a flight of higher priority"
        if isinstance(found, Plan):
            live.revise(flight.key, EventKind.DISPLACED, why, plan=found)
        else:
            note = f"{why}, and no other plan was found ({found.reason})"
            live.revise(flight.key, EventKind.CANCELLED, note, state=FlightState.CANCELLED)


def _find(planner: Planner, request: GroupRequest, path: ProposedPath | None, now_s: float) -> Plan | Rejection:
    return planner.validate(request, *path, now_s) if path else planner.plan(request, now_s)


def _must_yield(live: LiveState, flight: Flight, request: GroupRequest) -> bool:
    if flight.request.priority >= request.priority or flight.protected:
        return False
    aircraft = live.airspace.city.settings.aircraft
    notice_s = 0.0 if flight.state is FlightState.ACCEPTED else COMMITTED_S + (aircraft.start_up_s if aircraft else 0)
    return flight.plan.visits[0].depart_s - flight.plan.envelope.time_s > live.now_s + notice_s
