"""Holds telemetry against plans: deviations, lost links and their recovery."""

import math

from core.errors import InvalidInput
from core.flights import EventKind, Flight, FlightState, Plan, Telemetry
from core.geo import Position
from core.planning.envelopes import offset_from_plan
from core.planning.progress import NO_STEPS
from core.zones import Circle
from uss_server.live.disruption import CONTINGENCY_HOLD, clear_areas, resume
from uss_server.live.rejoining import LANDED_M, is_landed, visits_seen, ways_back
from uss_server.live.remedies import Cause, Result, make_contingent, replan, surroundings
from uss_server.live.state import LiveState, Spot

MAX_CLOCK_LEAD_S = 5.0


def take_report(live: LiveState, flight: Flight, report: Telemetry) -> None:
    """A report that is out of order, or older than the silence threshold, says nothing new and is dropped."""
    key, previous = flight.key, live.reports.get(flight.key)
    if (lead_s := report.time_s - live.now_s) > MAX_CLOCK_LEAD_S:
        raise InvalidInput("telemetry.time_s", f"is {lead_s:,.0f} s ahead of the USS's clock")
    if -lead_s > live.settings.silence_s or (previous and report.time_s <= previous.time_s):
        return
    live.set_report(key, report)
    had_spot = Spot(key) in live.spots
    why = _deviation(live, flight.plan, report)
    # A silent flight's plan is still good if it is on it, and nothing else has changed meanwhile.
    can_carry_on = not why and not flight.hold_id and len(live.protections) == 1
    if flight.state is FlightState.CONTINGENT or (flight.link_lost and not can_carry_on):
        _recover(live, flight, report, previous)
    elif why and _is_down_early(live, flight, report):
        live.revise(key, EventKind.ENDED, "landed early", state=FlightState.ENDED)
    elif why:
        flight = live.revise(key, EventKind.NONCONFORMING, why, state=FlightState.NONCONFORMING)
        _replan_from(live, flight, report, previous, why)
    elif flight.link_lost:
        live.revise(key, EventKind.RESUMED, "the link is back, and on plan", protected=None, link_lost=False)
    elif flight.state is FlightState.NONCONFORMING and report.time_s > flight.plan.join[:1, 0].sum():
        live.revise(key, EventKind.ACTIVATED, "conforming again", state=FlightState.ACTIVATED)
    if (flight.protected and key not in live.protections) or (had_spot and Spot(key) not in live.spots):
        resume(live, CONTINGENCY_HOLD)


def silent_from(live: LiveState, flight: Flight, heard_s: float) -> tuple[float, Position] | None:
    """When the link will count as lost if nothing is heard after `heard_s`, and where the aircraft then last was."""
    report = live.reports.get(flight.key)
    for sortie in flight.plan.sorties if report else ():
        lost_s = max(heard_s, float(sortie[0, 0])) + live.settings.silence_s
        if report and lost_s < sortie[-1, 0]:
            return lost_s, report.position if report.time_s >= sortie[0, 0] else Position(*sortie[0, 1:3].tolist())
    return None


def lose_link(live: LiveState, flight: Flight, last_at: Position) -> None:
    """A silent aircraft flies on along its plan, which stays reserved, or stops to hover within the threshold."""
    reach_m = live.airspace.city.settings.speed_mps * live.settings.silence_s
    note = f"no telemetry for {live.settings.silence_s:g} s"
    protected = surroundings(live, last_at, beyond_m=reach_m)
    live.revise(flight.key, EventKind.LINK_LOST, note, link_lost=True, protected=protected)
    clear_areas(live, [flight.key])


def _deviation(live: LiveState, plan: Plan, report: Telemetry) -> str:
    """How a report fails to conform, or nothing if it conforms."""
    if not plan.sorties:
        return "" if report.height_m < LANDED_M else "in the air with no plan to fly"
    if len(plan.join) and report.time_s < plan.join[0, 0]:
        return ""
    (across_m, up_m), envelope = offset_from_plan(live.airspace, plan, report), plan.envelope
    if not envelope.horizontal_m:
        off_m = math.hypot(across_m, up_m)
        return f"{off_m:,.0f} m from the planned position" if off_m > live.deviation_m else ""
    if across_m <= envelope.horizontal_m and abs(up_m) <= envelope.vertical_m:
        return ""
    return f"outside the envelope, {across_m:,.1f} m across and {abs(up_m):,.1f} m in height from the planned position"


def _is_down_early(live: LiveState, flight: Flight, report: Telemetry) -> bool:
    """Whether a real aircraft stands on the spot that its plan is still descending to, to end there."""
    plan, dynamics = flight.plan, live.airspace.city.dynamics
    if not (dynamics and plan.sorties and is_landed(live.airspace, report)) or flight.hold_id or flight.protected:
        return False
    landed_s, lat, lon, height_m = plan.sorties[-1][-1].tolist()
    is_landing = not height_m and report.time_s > landed_s - len(dynamics.landing) - plan.envelope.time_s
    return is_landing and report.position.distance_m(Position(lat, lon)) <= live.deviation_m


def _recover(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None) -> None:
    if flight.state is FlightState.CONTINGENT and is_landed(live.airspace, report):
        plan = Plan(NO_STEPS, (), visits_seen(flight, report, previous.time_s if previous else report.time_s))
        live.revise(
            flight.key, EventKind.ENDED, "landed while contingent", state=FlightState.ENDED, plan=plan, protected=None
        )
    else:
        _replan_from(live, flight, report, previous, "the link is back" if flight.link_lost else "a new position")


def _replan_from(live: LiveState, flight: Flight, report: Telemetry, previous: Telemetry | None, why: str) -> None:
    key, savepoint = flight.key, live.savepoint()
    on_plan = previous is None or not _deviation(live, flight.plan, report)
    visits = visits_seen(flight, report, previous.time_s if previous and not on_plan else report.time_s)
    if flight.state is FlightState.CONTINGENT and not flight.link_lost:
        visits = flight.plan.visits
    live.set_reserved(key, None)
    live.set_protection(key, None)
    state = FlightState.NONCONFORMING
    if flight.hold_id and flight.hold_id not in live.zones:  # What it waited for may have gone while it was silent.
        cause = Cause(why, CONTINGENCY_HOLD if live.protections else "", resuming=True)
        flight = live.revise(key, EventKind.RESUMED, why, hold_id="", protected=None, link_lost=False)
        live.set_reserved(key, None)
    else:
        cause = Cause(why)
    if replan(live, flight, ways_back(live, flight, report, previous, visits), cause, state=state) is Result.SETTLED:
        clear_areas(live, [Spot(key)] if Spot(key) in live.spots else [], moved=[key])
        return
    area = flight.protected.area if flight.protected and not flight.link_lost else None
    is_stopping = bool(flight.plan.envelope.horizontal_m and flight.plan.sorties) and not _deviation(
        live, flight.plan, report
    )
    if isinstance(area, Circle) and (
        is_stopping or area.centre.distance_m(report.position) <= live.settings.deviation_m / 2
    ):
        live.roll_back(savepoint)  # Still contingent, and well inside its protection or on its way there.
        return
    make_contingent(live, flight, Plan(NO_STEPS, (), visits), report.position, why)
    clear_areas(live, [key])
