"""Holds a report against the clock and against physics, before it may change anything."""

from dataclasses import replace

import numpy as np

from core.errors import InvalidInput
from core.flights import Flight, HeightReference, Telemetry
from core.planning.envelopes import position_at
from core.planning.progress import stop_of
from core.requests import Stop
from uss_server.live.state import LiveState
from uss_server.live.tracking import (
    LATE_TAKE_OFF_S,
    deviation_text,
    is_on_ground,
    known_report,
    metres_between,
    note_heard,
    point_of,
    position_of,
    sortie_at,
)

MAX_CLOCK_LEAD_S = 5.0
EARLY_TAKE_OFF_S = 60.0
"""An aircraft that is in the air this long before its take-off is flying that flight."""
SPEED_FACTOR = 3.0
"""No aircraft is this many times as fast as the map's, over the ground."""
CLIMB_FACTOR, LEAST_CLIMB_MPS = 2.0, 10.0
ERROR_ACROSS_M, ERROR_UP_M = 60.0, 10.0
"""What the errors of two reports can add up to."""
FARTHEST_M = 50_000.0
"""Beyond the map's farthest vertex."""
AGREEING_REPORTS, AGREEING_S = 3, 5.0


def above_ground(live: LiveState, flight: Flight, report: Telemetry) -> Telemetry:
    if report.reference is HeightReference.GROUND:
        return report
    city = live.airspace.city
    ground_m = float(city.ground_m(report.position.lat, report.position.lon))
    if report.reference is HeightReference.HOME:
        heights_m = [report.height_m + home_m - ground_m for home_m in _homes_m(live, flight, report.time_s)]
        height_m = min(heights_m, key=abs)
    elif city.terrain:
        height_m = report.height_m - ground_m
    elif city.settings.ground_amsl_m is not None:
        height_m = report.height_m - city.settings.ground_amsl_m
    else:
        cause = "the map has no terrain and states no elevation; give the height above ground or above home"
        raise InvalidInput("telemetry.reference", cause)
    return replace(report, height_m=height_m, reference=HeightReference.GROUND)


def time_fault(live: LiveState, flight: Flight, report: Telemetry) -> InvalidInput | None:
    """A report that is off only by a step of the USS's own clock cannot be used either, but it ends a silence."""
    lead_s, previous = report.time_s - live.now_s, live.reports.get(flight.key)
    skew = f"{abs(lead_s):,.1f} s {'ahead of' if lead_s > 0 else 'behind'} the USS's clock"
    if not _is_timely(live, lead_s):
        if previous and any(_is_timely(live, lead_s + error_s) for error_s in live.listening.clock_errors_s):
            note_heard(live, flight.key, live.now_s)
            skew += ", which has been stepped"
        return InvalidInput("telemetry.time_s", f"is {skew}, so the report is dropped")
    if previous and report.time_s <= previous.time_s <= live.now_s + MAX_CLOCK_LEAD_S:
        return InvalidInput("telemetry.time_s", f"is {skew} and no later than the last report, so it is dropped")
    return None


def position_fault(live: LiveState, flight: Flight, report: Telemetry) -> InvalidInput | None:
    """Why a report is not believed. A run of them that agree with each other is believed in the end."""
    origin = live.airspace.city.origin
    if (metres_between(origin, report.position) - live.map_radius_m) > FARTHEST_M:
        return _refusal(
            f"is {report.position.distance_m(origin) / 1000:,.0f} km from the map; has the aircraft no fix?"
        )
    run, previous = live.contact(flight.key).doubted, known_report(live, flight.key)
    if run and (run[-1].time_s >= report.time_s or not _continues(live, run[-1], previous, report)):
        run = ()
    cause = _impossibility(live, flight, previous, report)
    if not (run or cause) or (len(run) + 1 >= AGREEING_REPORTS and report.time_s - run[0].time_s >= AGREEING_S):
        return None
    live.set_contact(flight.key, doubted=(*run[:1], *run[1:][-AGREEING_REPORTS:], report))
    cause = cause or "follows on from an impossible report"
    return _refusal(f"{cause}; it is believed once {AGREEING_REPORTS} reports over {AGREEING_S:g} s agree")


def is_due(flight: Flight, time_s: float) -> bool:
    """Whether an aircraft in the air can be taken to be flying this flight."""
    plan = flight.plan
    start_s = plan.visits[0].depart_s if plan.visits else flight.request.start_s or 0.0
    return time_s >= start_s - plan.envelope.time_s - EARLY_TAKE_OFF_S


def _refusal(cause: str) -> InvalidInput:
    return InvalidInput("telemetry.position", f"the report is dropped: it {cause}")


def _is_timely(live: LiveState, lead_s: float) -> bool:
    return -live.settings.silence_s <= lead_s <= MAX_CLOCK_LEAD_S


def _continues(live: LiveState, doubted: Telemetry, believed: Telemetry | None, report: Telemetry) -> bool:
    """Whether a report belongs to the doubted run. Time alone makes any jump possible, so the nearer one decides."""
    if _jump(live, doubted, report):
        return False
    if believed is None or _jump(live, believed, report):
        return True
    here = point_of(live.airspace, report)
    gaps_m = [float(np.linalg.norm(here - point_of(live.airspace, other))) for other in (doubted, believed)]
    return gaps_m[0] < gaps_m[1]


def _impossibility(live: LiveState, flight: Flight, previous: Telemetry | None, report: Telemetry) -> str:
    plan, is_down = flight.plan, is_on_ground(live, flight, report)
    if previous and not is_on_ground(live, flight, previous):
        return _jump(live, previous, report)
    if not deviation_text(live, plan, report):
        return ""
    if not is_down and not is_due(flight, report.time_s):
        return "is in the air long before the flight's take-off"
    if previous:
        # Before take-off an aircraft may be carried anywhere, and reports from there change nothing.
        return "" if is_down and not _has_been_due(flight, report) else _jump(live, previous, report)
    if is_down:
        both_margins_s, landing_s = 2 * plan.envelope.time_s, live.airspace.longest_move_ticks * live.airspace.tick_s
        sortie = sortie_at(plan, report.time_s, -both_margins_s - LATE_TAKE_OFF_S, -both_margins_s - landing_s)
        return "" if sortie is None else "is the first, and from the ground while the plan is in the air"
    if not plan.sorties:
        return ""
    planned = position_at(live.path_of(plan), report.time_s)
    if np.linalg.norm(point_of(live.airspace, report) - planned) <= live.settings.rejoin_m:
        return ""
    start = plan.sorties[0][0]
    return _jump(live, Telemetry(float(start[0]), position_of(start), float(start[3])), report, "the take-off")


def _has_been_due(flight: Flight, report: Telemetry) -> bool:
    return bool(flight.plan.visits) and report.time_s > flight.plan.visits[0].depart_s


def _jump(live: LiveState, before: Telemetry, report: Telemetry, what: str = "the last report") -> str:
    """How an aircraft cannot have got from one report to the next, or nothing if it can."""
    limits, seconds = live.airspace.city.settings, max(report.time_s - before.time_s, 0.0)
    if (across_m := metres_between(before.position, report.position)) > (
        ERROR_ACROSS_M + SPEED_FACTOR * limits.speed_mps * seconds
    ):
        return f"is {across_m:,.0f} m from {what}, {seconds:,.1f} s before"
    rise_m = float(point_of(live.airspace, report)[2] - point_of(live.airspace, before)[2])
    if abs(rise_m) > ERROR_UP_M + max(CLIMB_FACTOR * limits.climb_mps, LEAST_CLIMB_MPS) * seconds:
        return f"is {abs(rise_m):,.0f} m {'above' if rise_m > 0 else 'below'} {what}, {seconds:,.1f} s before"
    return ""


def _homes_m(live: LiveState, flight: Flight, time_s: float) -> list[float]:
    """The ground at the latest take-off. At a stop also the ground there, since arming makes that the new home."""
    airspace, request, plan = live.airspace, flight.request, flight.plan
    if not airspace.city.terrain:
        return [0.0]
    stands = [
        (visit.arrive_s, visit.depart_s, request.groups[visit.group].waypoints[visit.waypoint])
        for visit in plan.visits
        if visit.group < len(request.groups) - 1 and stop_of(flight, visit) is Stop.LAND
    ]
    landings_s = [sortie[-1, 0] for sortie in plan.sorties]
    stands += [(at_s, x[0, 0], position_of(x[0])) for at_s, x in zip(landings_s, plan.sorties[1:], strict=False)]
    if flight.hold_id and plan.sorties:
        stands.append((landings_s[-1], np.inf, position_of(plan.sorties[-1][-1])))
    stands.sort(key=lambda stand: stand[1])
    left = [place for _, depart_s, place in stands if depart_s <= time_s][-1:] or [place for *_, place in stands[:1]]
    places = left + [place for arrive_s, depart_s, place in stands if arrive_s <= time_s < depart_s]
    within_m = live.planner.settings.snap_m + airspace.city.settings.edge_m
    spots = airspace.snap_all(places or request.groups[0].waypoints, field=lambda _: "home", within_m=within_m)
    return list(airspace.city.vertex_ground_m[spots].tolist())
