"""Holds telemetry against plans: deviations, lost links and their recovery."""

import math

import numpy as np

from core.errors import InvalidInput
from core.flights import EventKind, Flight, FlightState, Plan, Telemetry
from core.geo import Position
from core.planning.progress import NO_STEPS
from core.zones import Circle
from uss_server.live.disruption import CONTINGENCY_HOLD, clear_areas, report_conflicts, resume
from uss_server.live.picture import Picture
from uss_server.live.rejoining import LANDED_M, is_landed, visits_seen, ways_back
from uss_server.live.remedies import Cause, Result, make_contingent, replan, surroundings

MAX_CLOCK_LEAD_S = 5.0


def take_report(picture: Picture, flight: Flight, report: Telemetry) -> None:
    """A report that is out of order, or older than the silence threshold, says nothing new and is dropped."""
    key, previous = flight.key, picture.reports.get(flight.key)
    if (lead_s := report.time_s - picture.now_s) > MAX_CLOCK_LEAD_S:
        raise InvalidInput("telemetry.time_s", f"is {lead_s:,.0f} s ahead of the USS's clock")
    if -lead_s > picture.settings.silence_s or (previous and report.time_s <= previous.time_s):
        return
    picture.set_report(key, report)
    off_m = _distance_from_plan_m(flight.plan, report)
    if flight.state is FlightState.CONTINGENT or (flight.link_lost and not _can_carry_on(picture, flight, off_m)):
        _recover(picture, flight, report, previous)
    elif off_m > picture.settings.deviation_m:
        why = f"{off_m:,.0f} m from the planned position" if off_m < math.inf else "in the air with no plan to fly"
        flight = picture.revise(key, EventKind.NONCONFORMING, why, state=FlightState.NONCONFORMING)
        _replan_from(picture, flight, report, previous, why)
    elif flight.link_lost:
        picture.revise(key, EventKind.RESUMED, "the link is back, and on plan", protected=None, link_lost=False)
    elif flight.state is FlightState.NONCONFORMING and report.time_s > flight.plan.join[:1, 0].sum():
        picture.revise(key, EventKind.ACTIVATED, "conforming again", state=FlightState.ACTIVATED)
    if flight.protected and key not in picture.protections:
        resume(picture, CONTINGENCY_HOLD)


def silent_from(picture: Picture, flight: Flight, heard_s: float) -> tuple[float, Position] | None:
    """When the link will count as lost if nothing is heard after `heard_s`, and where the aircraft then last was."""
    report = picture.reports.get(flight.key)
    for sortie in flight.plan.sorties if report else ():
        lost_s = max(heard_s, float(sortie[0, 0])) + picture.settings.silence_s
        if report and lost_s < sortie[-1, 0]:
            return lost_s, report.position if report.time_s >= sortie[0, 0] else Position(*sortie[0, 1:3].tolist())
    return None


def lose_link(picture: Picture, flight: Flight, last_at: Position) -> None:
    """A silent aircraft flies on along its plan, which stays reserved, or stops to hover within the threshold."""
    reach_m = picture.airspace.city.settings.speed_mps * picture.settings.silence_s
    note = f"no telemetry for {picture.settings.silence_s:g} s"
    protected = surroundings(picture, last_at, beyond_m=reach_m)
    picture.revise(flight.key, EventKind.LINK_LOST, note, link_lost=True, protected=protected)
    clear_areas(picture, [flight.key])


def _distance_from_plan_m(plan: Plan, report: Telemetry) -> float:
    if not plan.sorties:
        return 0.0 if report.height_m < LANDED_M else math.inf
    if len(plan.join) and report.time_s < plan.join[0, 0]:
        return 0.0
    track = next((sortie for sortie in plan.sorties if report.time_s <= sortie[-1, 0]), plan.sorties[-1])
    after = min(max(int(np.searchsorted(track[:, 0], report.time_s)), 1), len(track) - 1)
    (from_s, lat, lon, height_m), (to_s, to_lat, to_lon, to_height_m) = track[after - 1 : after + 1].tolist()
    share = min(max((report.time_s - from_s) / (to_s - from_s), 0.0), 1.0)
    planned = Position(lat + share * (to_lat - lat), lon + share * ((to_lon - lon + 180) % 360 - 180))
    return math.hypot(
        report.position.distance_m(planned), report.height_m - height_m - share * (to_height_m - height_m)
    )


def _can_carry_on(picture: Picture, flight: Flight, off_m: float) -> bool:
    """Whether a silent flight's plan is still good: it is on it, and nothing else has changed meanwhile."""
    return off_m <= picture.settings.deviation_m and not flight.hold_id and len(picture.protections) == 1


def _recover(picture: Picture, flight: Flight, report: Telemetry, previous: Telemetry | None) -> None:
    if flight.state is FlightState.CONTINGENT and is_landed(picture.airspace, report):
        plan = Plan(NO_STEPS, (), visits_seen(flight, report, previous.time_s if previous else report.time_s))
        picture.revise(
            flight.key, EventKind.ENDED, "landed while contingent", state=FlightState.ENDED, plan=plan, protected=None
        )
    else:
        _replan_from(picture, flight, report, previous, "the link is back" if flight.link_lost else "a new position")


def _replan_from(picture: Picture, flight: Flight, report: Telemetry, previous: Telemetry | None, why: str) -> None:
    key, savepoint = flight.key, picture.savepoint()
    on_plan = previous is None or _distance_from_plan_m(flight.plan, report) <= picture.settings.deviation_m
    visits = visits_seen(flight, report, previous.time_s if previous and not on_plan else report.time_s)
    if flight.state is FlightState.CONTINGENT and not flight.link_lost:
        visits = flight.plan.visits
    picture.set_reserved(key, None)
    picture.set_protection(key, None)
    state = FlightState.NONCONFORMING
    if flight.hold_id and flight.hold_id not in picture.zones:  # What it waited for may have gone while it was silent.
        cause = Cause(why, CONTINGENCY_HOLD if picture.protections else "", resuming=True)
        flight = picture.revise(key, EventKind.RESUMED, why, hold_id="", protected=None, link_lost=False)
        picture.set_reserved(key, None)
    else:
        cause = Cause(why)
    if replan(picture, flight, ways_back(picture, flight, report, visits), cause, state=state) is Result.SETTLED:
        report_conflicts(picture, [key])
        return
    area = flight.protected.area if flight.protected and not flight.link_lost else None
    if isinstance(area, Circle) and area.centre.distance_m(report.position) <= picture.settings.deviation_m / 2:
        picture.roll_back(savepoint)  # Still contingent, and well inside its protection.
        return
    make_contingent(picture, flight, Plan(NO_STEPS, (), visits), report.position, why)
    clear_areas(picture, [key])
