"""What a believed report from the air does to a flight."""

from dataclasses import replace
from functools import partial

from core.flights import EventKind, Flight, FlightState, Plan, Telemetry, Velocity
from core.geo import Position
from core.planning.envelopes import position_at
from core.planning.progress import NO_STEPS
from uss_server.live.contact import AT_REST
from uss_server.live.plausibility import is_due
from uss_server.live.protection import UNPROTECTED, around_report, make_contingent, report_conflicts, still_covers
from uss_server.live.rejoining import visits_seen, ways_back
from uss_server.live.replanning import Cause, Result, replan
from uss_server.live.state import CONTINGENCY_HOLD, LiveState, Timer
from uss_server.live.tracking import RECENT_S, deviation_text, known_report, sortie_at

STEADY_S = 10.0
"""An aircraft that has kept to a new plan for this long is following it."""
TRUSTED_DEVIATIONS = 2
"""One that leaves more plans than this in a row is protected where it reports, as well as replanned."""
RETRY_S = 2.0
"""Between two tries at a plan for a contingent aircraft."""


def take_report_from_air(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None) -> None:
    why = deviation_text(live, flight.plan, report)
    if not is_due(flight, report.time_s):
        _protect(live, flight, report, FlightState.NONCONFORMING, "in the air long before its take-off")
    elif flight.state is FlightState.CONTINGENT and not flight.link_lost:
        _follow_contingent(live, flight, report, is_stopping=not why)
    elif why:
        _replan_after_deviation(live, flight, report, previous, why)
    elif sortie_at(flight.plan, report.time_s, 1e-3, 1e-3) is None:
        is_late = sortie_at(flight.plan, report.time_s, RECENT_S, RECENT_S) is None
        state = FlightState.NONCONFORMING if is_late else FlightState.ACTIVATED
        _protect(live, flight, report, state, "in the air while its plan is on the ground")
    else:
        _conform(live, flight, report)


def retry_contingent(live: LiveState, flight: Flight, cause: Cause) -> None:
    """From a recent report or, for an aircraft that sends none, from where its plan has left it."""
    if report := known_report(live, flight.key):
        if report.time_s < live.now_s - RECENT_S:
            return
        report = replace(report, velocity=live.contact(flight.key).velocity)
    elif flight.plan.sorties:
        report = _on_plan(live, flight.plan)
    else:
        return
    _recover(live, flight, report, cause)


def _conform(live: LiveState, flight: Flight, report: Telemetry) -> None:
    key, is_unsteady = flight.key, _is_unsteady(live, flight)
    if flight.link_lost:
        end_silence(live, flight, FlightState.ACTIVATED)
    elif flight.protected and not is_unsteady:
        live.revise(key, EventKind.RESUMED, "conforming again", state=FlightState.ACTIVATED, **UNPROTECTED)
    elif flight.state is FlightState.ACCEPTED:
        live.revise(key, EventKind.ACTIVATED, "took off", state=FlightState.ACTIVATED)
    elif flight.protected:
        _protect(live, flight, report, FlightState.NONCONFORMING, "not yet steady on its new plan")
    elif flight.state is FlightState.NONCONFORMING and report.time_s > flight.plan.join[:1, 0].sum():
        live.revise(key, EventKind.ACTIVATED, "conforming again", state=FlightState.ACTIVATED)


def end_silence(live: LiveState, flight: Flight, state: FlightState) -> None:
    """The plan stands. It is then held against whatever was closed or opened while the aircraft could not be told."""
    live.revise(flight.key, EventKind.RESUMED, "the link is back, and on plan", state=state, **UNPROTECTED)
    live.set_value(live.reviewed_to, flight.key, None)
    live.set_value(live.timers, Timer.REVIEW, live.now_s)
    if flight.state is FlightState.CONTINGENT:
        live.set_value(live.unaware_of_zones, flight.key, True)


def _protect(live: LiveState, flight: Flight, report: Telemetry, state: FlightState, why: str) -> None:
    """Keep the plan, and close the airspace around the aircraft."""
    if flight.state is not state or flight.link_lost or not still_covers(live, flight, report):
        changes = {"state": state, "link_lost": False, **around_report(live, flight, report)}
        live.revise(flight.key, EventKind(state), why, **changes)


def _replan_after_deviation(
    live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None, why: str
) -> None:
    key, contact = flight.key, live.contact(flight.key)
    deviations = 1 + contact.deviations * (live.now_s < contact.deviated_s + STEADY_S)
    if flight.plan.sorties and report.time_s > flight.plan.sorties[-1][-1, 0]:  # It should have landed.
        deviations = max(deviations, TRUSTED_DEVIATIONS + 1)
    live.set_contact(key, deviations=deviations, deviated_s=live.now_s)
    visits = visits_seen(flight, report, (previous or report).time_s)
    protection = around_report(live, flight, report) if _is_unsteady(live, flight) else {}
    hold_id = flight.hold_id if flight.hold_id == CONTINGENCY_HOLD or live.is_weather_hold(flight.hold_id) else ""
    flight = live.revise(
        key, EventKind.NONCONFORMING, why, state=FlightState.NONCONFORMING, hold_id=hold_id, **UNPROTECTED
    )
    moving = replace(report, velocity=contact.velocity)
    starts = partial(ways_back, live, flight, moving, visits, may_keep_path=True)
    if replan(live, flight, starts, Cause(why), **protection) is Result.SETTLED:
        report_conflicts(live, [key])
    else:
        make_contingent(live, flight, Plan(NO_STEPS, (), visits), around_report(live, flight, report), why)


def _follow_contingent(live: LiveState, flight: Flight, report: Telemetry, *, is_stopping: bool) -> None:
    key, contact, why = flight.key, live.contact(flight.key), "a new position"
    if live.now_s >= contact.deviated_s + RETRY_S:
        live.set_contact(key, deviated_s=live.now_s)
        if _recover(live, flight, replace(report, velocity=contact.velocity), Cause(why)):
            return
    is_stopping = is_stopping and sortie_at(flight.plan, report.time_s) is not None
    if not (is_stopping or still_covers(live, flight, report)):
        make_contingent(live, flight, Plan(NO_STEPS, (), flight.plan.visits), around_report(live, flight, report), why)


def _recover(live: LiveState, flight: Flight, report: Telemetry, cause: Cause) -> bool:
    changes = UNPROTECTED | (around_report(live, flight, report) if _is_unsteady(live, flight) else {})
    state = FlightState.NONCONFORMING if flight.key in live.reports else FlightState.ACTIVATED
    starts = partial(ways_back, live, flight, report, flight.plan.visits, may_keep_path=False)
    if replan(live, flight, starts, cause, state=state, **changes) is not Result.SETTLED:
        return False
    report_conflicts(live, [flight.key])
    return True


def _is_unsteady(live: LiveState, flight: Flight) -> bool:
    contact = live.contact(flight.key)
    return contact.deviations > TRUSTED_DEVIATIONS and live.now_s < contact.deviated_s + STEADY_S


def _on_plan(live: LiveState, plan: Plan) -> Telemetry:
    city, path = live.airspace.city, live.path_of(plan)
    here, ahead = position_at(path, live.now_s), position_at(path, live.now_s + 1)
    lat, lon = city.frame.to_degrees(here[:2]).tolist()
    velocity = Velocity(*(ahead - here).tolist()) if live.now_s < path[-1, 0] else AT_REST
    return Telemetry(live.now_s, Position(lat, lon), float(here[2] - city.ground_m(lat, lon)), velocity)
