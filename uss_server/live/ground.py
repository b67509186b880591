"""What a believed report from the ground does to a flight. It never gives one a new take-off."""

import numpy as np

from core.flights import GROUND, NO_TRACK, EventKind, Flight, FlightState, Plan, Telemetry
from core.planning.progress import NO_STEPS, Progress, broken_off, flown_by, has_taken_off, stop_of
from core.requests import Stop
from uss_server.live.conformance import end_silence
from uss_server.live.protection import UNPROTECTED
from uss_server.live.rejoining import visits_seen
from uss_server.live.state import OPERATOR_HOLD, LiveState
from uss_server.live.tracking import (
    LATE_TAKE_OFF_S,
    before_take_off,
    deviation_text,
    is_at_last_stop,
    is_at_pad,
    is_on_ground,
    metres_between,
    sortie_not_begun,
)

TOUCHDOWN_M = 0.5
STANDING_MPS = 0.15
"""A low aircraft whose height changes more slowly than this has landed, whatever its altimeter says."""


def take_report_from_ground(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None) -> None:
    plan, margin_s = flight.plan, flight.plan.envelope.time_s
    is_down = _has_touched_down(live, flight, report, previous)
    if flight.state is FlightState.CONTINGENT and not flight.link_lost:
        if is_down:
            _end(live, flight, "landed while contingent", plan=Plan(NO_STEPS, (), plan.visits))
        return
    if is_at_last_stop(live, flight, report):
        is_early = report.time_s < plan.sorties[-1][-1, 0] - margin_s
        if is_down and (not is_early or deviation_text(live, plan, report)):
            _end(live, flight, "landed early" if is_early else "landed")
            return
    elif (sortie := sortie_not_begun(live, flight, report)) is not None:
        is_standing = is_down and (previous is None or not _is_climbing(report, previous))
        if (
            is_standing
            and report.time_s > sortie[0, 0] + margin_s + LATE_TAKE_OFF_S
            and deviation_text(live, plan, report)
        ):
            _wait_for_operator(live, flight, before_take_off(live, flight, sortie), "missed its take-off")
            return
    elif is_down and not _is_expected_on_ground(live, flight, report):
        _take_unplanned_landing(live, flight, report, previous)
        return
    if flight.protected and (is_down or flight.link_lost):
        has_left = has_taken_off(live.airspace, flight, report.time_s)
        state = FlightState.ACTIVATED if has_left else FlightState.ACCEPTED
        if flight.link_lost:
            end_silence(live, flight, state)
        else:
            live.revise(flight.key, EventKind.RESUMED, "on the ground", state=state, **UNPROTECTED)
    elif flight.link_lost:
        end_silence(live, flight, FlightState.ACTIVATED)


def _has_touched_down(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None) -> bool:
    if report.height_m < TOUCHDOWN_M:
        return True
    if previous is None or not is_on_ground(live, flight, previous):
        return False
    return abs(report.height_m - previous.height_m) < STANDING_MPS * (report.time_s - previous.time_s)


def _is_climbing(report: Telemetry, previous: Telemetry) -> bool:
    return report.height_m - previous.height_m > STANDING_MPS * (report.time_s - previous.time_s)


def _is_expected_on_ground(live: LiveState, flight: Flight, report: Telemetry) -> bool:
    """Before the first take-off anywhere; later within its envelope, or at the stop that it was flying to."""
    plan = flight.plan
    begun = [sortie for sortie in plan.sorties if sortie[0, 0] - plan.envelope.time_s <= report.time_s]
    if not begun:
        return not len(plan.join)
    return is_at_pad(live, report, begun[-1][-1]) or not deviation_text(live, plan, report)


def _take_unplanned_landing(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None) -> None:
    airspace = live.airspace
    vertex = int(airspace.nearest_vertices(report.position, 1)[0])
    away_m = metres_between(report.position, airspace.city.position(vertex))
    if away_m > live.planner.settings.snap_m or not airspace.can_land[vertex] or flight.diverted:
        _end(live, flight, "landed away from its plan", plan=flown_by(airspace, flight, report.time_s))
        return
    visits = visits_seen(flight, report, (previous or report).time_s)
    waypoint = flight.request.groups[visits[-1].group].waypoints[visits[-1].waypoint]
    staying = stop_of(flight, visits[-1]) is Stop.LAND and airspace.nearest_vertices(waypoint, 1)[0] == vertex
    standing = np.array([[airspace.tick_at(live.now_s), vertex, GROUND]])
    progress = Progress(airspace.tick_from(live.now_s), vertex, GROUND, standing, NO_TRACK, visits, staying)
    _wait_for_operator(live, flight, progress, "landed away from its plan")


def _wait_for_operator(live: LiveState, flight: Flight, progress: Progress, why: str) -> None:
    state = FlightState.ACCEPTED if progress.vertex is None else FlightState.ACTIVATED
    plan = broken_off(live.airspace, flight, progress)
    note = f"{why}, and has no plan; change the flight to get one, or cancel it"
    live.revise(flight.key, EventKind.HELD, note, state=state, plan=plan, hold_id=OPERATOR_HOLD, **UNPROTECTED)


def _end(live: LiveState, flight: Flight, note: str, plan: Plan | None = None) -> None:
    changes = {"state": FlightState.ENDED, "plan": plan or flight.plan, "hold_id": "", **UNPROTECTED}
    live.revise(flight.key, EventKind.ENDED, note, **changes)
