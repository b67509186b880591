"""The volume, with a start and an end, that is closed for an aircraft whose plan does not say where it is."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from core.arrays import Floats
from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Telemetry
from core.geo import Position
from core.planning.envelopes import position_at
from core.zones import Circle, Volume, Window
from uss_server.live.state import LiveState
from uss_server.live.tracking import RECENT_S, metres_between, offset_from_plan, point_of

Changes = dict[str, Any]
"""Fields of a flight's next version."""

UNPROTECTED: Changes = {"protected": None, "protected_during": None, "link_lost": False}
_ROUND = np.array([(math.cos(turn), math.sin(turn)) for turn in np.arange(8) * math.pi / 4] + [(0.0, 0.0)])


def around(live: LiveState, points: Floats, *, until_s: float | None = None) -> Changes:
    """Protect these points in metres, with room to stray and the separation. An aircraft may come down at any time."""
    city = live.airspace.city
    separation_m, places = city.settings.separation_m, points[:, :2]
    centre = (places.min(axis=0) + places.max(axis=0)) / 2
    radius_m = float(np.hypot(*(places - centre).T).max()) + _stray_m(live) + separation_m
    degrees = city.frame.to_degrees(centre + radius_m * _ROUND if city.terrain else centre[None])
    top_m = points[:, 2].max() - city.ground_m(*degrees.T).min() + _stray_up_m(live) + separation_m
    volume = Volume(Circle(Position(*degrees[-1].tolist()), radius_m), 0.0, max(float(top_m), 0.0))
    end_s = live.now_s + live.settings.contingency_s if until_s is None else until_s
    return {"protected": volume, "protected_during": Window(live.now_s, end_s)}


def around_report(live: LiveState, flight: Flight, report: Telemetry) -> Changes:
    """Where the aircraft is, and where it is heading."""
    here, velocity = point_of(live.airspace, report), live.contact(flight.key).velocity
    return around(live, np.array([here, here + RECENT_S * np.array(velocity)]))


def around_silence(live: LiveState, flight: Flight, report: Telemetry, *, until_s: float | None = None) -> Changes:
    """A silent aircraft flies on along its plan, which stays reserved, or stops by the time its link counts as lost.

    One that was not following the plan may have gone any way in that time.
    """
    airspace, contact = live.airspace, live.contact(flight.key)
    limits, here = airspace.city.settings, point_of(airspace, report)
    flying_s = live.settings.silence_s + airspace.settle_ticks * airspace.tick_s
    if until_s is None:
        until_s = contact.heard_s + live.settings.contingency_s
    if flight.state is FlightState.NONCONFORMING or not flight.plan.sorties:
        reach = flying_s * np.array([limits.speed_mps, 0.0, limits.climb_mps])
        return around(live, np.array([here - reach, here + reach]), until_s=until_s)
    points = [here[None]]
    for plan in filter(None, (flight.plan, contact.last_plan)):
        if plan.sorties:
            from_s = report.time_s - offset_from_plan(live, plan, report).late_s
            to_s = from_s + max(contact.heard_s - report.time_s, 0.0) + flying_s
            points.append(position_at(live.path_of(plan), np.linspace(from_s, to_s, 16)))
    return around(live, np.concatenate(points), until_s=until_s)


def still_covers(live: LiveState, flight: Flight, report: Telemetry) -> bool:
    """Whether the flight's protection has room and time to spare for an aircraft that reports from there."""
    volume, during, spare = flight.protected, flight.protected_during, 0.5
    if volume is None or during is None or not isinstance(volume.area, Circle):
        return False
    separation_m = live.airspace.city.settings.separation_m
    from_centre_m = metres_between(volume.area.centre, report.position)
    return (
        from_centre_m + spare * _stray_m(live) + separation_m <= volume.area.radius_m
        and report.height_m + spare * _stray_up_m(live) + separation_m <= volume.upper_m
        and live.now_s + spare * live.settings.contingency_s <= during.end_s
    )


def make_contingent(live: LiveState, flight: Flight, plan: Plan, protection: Changes, why: str) -> None:
    changes = {"state": FlightState.CONTINGENT, "plan": plan, "hold_id": "", "link_lost": False, **protection}
    live.revise(flight.key, EventKind.CONTINGENT, f"no safe plan was found: {why}", **changes)


def report_conflicts(live: LiveState, among: Iterable[FlightKey]) -> None:
    """Tell both operators where a plan still lies in protected airspace: on its way out, or out of reach."""
    protected: dict[FlightKey, None] = {}
    for key in among if live.kept_since else ():
        touched = live.planner.closures_touched(live.flights[key].plan, live.now_s) if key in live.flights else set()
        if others := sorted(x for x in touched if isinstance(x, FlightKey) and x != key and x in live.kept_since):
            live.revise(key, EventKind.CONFLICT, "the plan lies in airspace that is protected for another aircraft")
            protected |= dict.fromkeys(others)
    for key in protected:
        live.revise(key, EventKind.CONFLICT, "another aircraft is inside this flight's protected airspace")


def _stray_m(live: LiveState) -> float:
    return max(live.settings.deviation_m, live.deviation_m + live.airspace.drift_m)


def _stray_up_m(live: LiveState) -> float:
    return 2 * live.airspace.city.settings.envelope().vertical_m or live.settings.deviation_m
