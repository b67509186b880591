"""Lets a flight take the airspace of lower-priority flights that are still on the ground."""

import math
from collections.abc import Callable

from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Reason, Rejection
from core.planning.planner import Planner
from core.requests import GroupRequest
from uss_server.live import replanning
from uss_server.live.picture import Picture
from uss_server.live.progress import Progress


def decide(
    picture: Picture, key: FlightKey, request: GroupRequest, ask: Callable[[Planner], Plan | Rejection]
) -> tuple[Plan | Rejection, list[Flight]]:
    """The answer to `ask`, and whom it would displace. Nobody is displaced unless the flight lands earlier for it."""
    polite = ask(picture.planner)
    if not request.priority or (
        isinstance(polite, Rejection) and polite.reason not in (Reason.NO_ROUTE, Reason.CONFLICT, Reason.WORK_BUDGET)
    ):
        return polite, []
    landing_s = polite.visits[-1].arrive_s if isinstance(polite, Plan) else math.inf
    unhindered = ask(picture.planner.among([]))
    if isinstance(unhindered, Rejection) or unhindered.visits[-1].arrive_s >= landing_s:
        return polite, []
    start_s, yielding, firm = request.effective_start_s(picture.now_s), list[Flight](), list[Flight]()
    for flight in picture.flights.values():
        sorties = flight.plan.sorties
        if flight.key != key and sorties and sorties[0][0, 0] < landing_s and sorties[-1][-1, 0] > start_s:
            (yielding if _must_yield(picture, flight, request) else firm).append(flight)
    if not yielding:
        return polite, []
    bold = ask(picture.planner.among(flight.plan for flight in firm))
    if isinstance(bold, Rejection) or bold.visits[-1].arrive_s >= landing_s:
        return polite, []
    alone = picture.planner.among([bold])
    return bold, [flight for flight in yielding if alone.meets_traffic(flight.plan)]


def replan_displaced(picture: Picture, displaced: list[Flight]) -> None:
    """Their reservations are released, and the flight that displaces them is reserved."""
    for flight in sorted(displaced, key=lambda flight: (-flight.request.priority, flight.request.start_s, flight.key)):
        start = Progress(picture.airspace.tick_from(picture.now_s))
        found = replanning.go_on(picture, flight, start, lenient=replanning.is_overdue(flight))
        why = "displaced by a flight of higher priority"
        if isinstance(found, Plan):
            picture.revise(flight.key, EventKind.DISPLACED, why, plan=found)
        else:
            note = f"{why}, and no other plan was found ({found.reason})"
            picture.revise(flight.key, EventKind.CANCELLED, note, state=FlightState.CANCELLED)


def _must_yield(picture: Picture, flight: Flight, request: GroupRequest) -> bool:
    return (
        flight.request.priority < request.priority
        and flight.state is FlightState.ACCEPTED
        and flight.plan.visits[0].depart_s > picture.now_s
    )
