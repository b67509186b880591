"""Moves flights out of airspace that has been closed, and lets waiting flights go on when it opens.

A flight keeps its old reservation until it has a new plan, so those replanned before it cannot box it in. One that
finds traffic in its way tries again after the others have moved.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import cast

import numpy as np

from core.flights import EventKind, Flight, FlightKey, FlightState
from core.planning.progress import Progress, broken_off
from core.planning.replanning import is_landing_on_a_free_spot
from uss_server.live.conformance import retry_contingent
from uss_server.live.protection import around, make_contingent, report_conflicts
from uss_server.live.replanning import Cause, Result, replan
from uss_server.live.state import (
    CONTINGENCY_HOLD,
    INTENT_HOLD,
    OPERATOR_HOLD,
    ZONE_HOLD,
    LiveState,
    ReplacedPlan,
    Spot,
    Timer,
)
from uss_server.live.tracking import RECENT_S, progress_of, with_notice

PATIENT_ROUNDS = 2
MOST_ROUNDS = 20
"""Of replanning that closes or opens more airspace, in one call. What is left is done by the timers."""
LOOK_AHEAD_S = 20.0
"""Most protections end within seconds. Until one is this old, it moves only flights that are this near to it."""
REVIEW_EVERY_S = RETRY_EVERY_S = 1.0

Causes = dict[FlightKey, Cause]
_KEPT = Cause("airspace is protected for another aircraft", CONTINGENCY_HOLD)


def clear_zones(live: LiveState, zone_ids: Collection[str]) -> list[FlightKey]:
    """Replan the flights that touch these zones, and return them."""
    causes = _in_zones(live, zone_ids, live.flights) if any(x in live.planner.closures for x in zone_ids) else {}
    replan_all(live, causes)
    # One that lands too late may have had to wait for reservations that are gone now.
    landing = [key for key in causes if key in live.flights and is_landing_on_a_free_spot(live.flights[key])]
    replan_all(live, _in_zones(live, zone_ids, landing) if len(causes) > 1 else {})
    return list(causes)


def is_unsettled(live: LiveState, now_s: float) -> bool:
    return min(live.timers.get(Timer.REVIEW, math.inf), _retry_s(live)) <= now_s


def settle(live: LiveState) -> None:
    """Follow up all that aircraft have closed or opened."""
    for _ in range(MOST_ROUNDS):
        if live.timers.get(Timer.REVIEW, math.inf) <= live.now_s:
            replan_all(live, _review(live))
        elif _retry_s(live) <= live.now_s:
            retry_waiting(live, "protected airspace has opened", zones_opened=False)
        else:
            return


def retry_waiting(live: LiveState, text: str, *, zones_opened: bool) -> None:
    """Try again the contingent flights, and those that wait for airspace."""
    live.set_value(live.timers, Timer.RETRY, None)
    live.set_value(live.timers, Timer.RETRIED, live.now_s)
    stopped = sorted((x for x in live.flights.values() if x.hold_id or x.protected), key=_precedence)
    for flight in stopped:
        is_retried_anyway = flight.key in live.reports and not zones_opened  # With its next report.
        if flight.state is FlightState.CONTINGENT and not (flight.link_lost or is_retried_anyway):
            retry_contingent(live, live.flights[flight.key], Cause(text, resuming=True))
    causes = {
        flight.key: Cause(text, _next_hold(live, flight), resuming=True)
        for flight in stopped
        if flight.hold_id not in ("", OPERATOR_HOLD)
        and not flight.link_lost
        and (zones_opened or flight.hold_id not in live.zones)
    }
    replan_all(live, causes)
    standing = [live.flights[spot.flight] for spot in live.spots]
    is_deadlock = not live.protections and all(flight.hold_id == CONTINGENCY_HOLD for flight in standing)
    if standing and is_deadlock and Timer.RETRY not in live.timers:
        # They wait only for each other's spots. The last in precedence diverts or stops.
        replan_all(live, {max(standing, key=_precedence).key: Cause(text, _any_zone(live), resuming=True)})


def _retry_s(live: LiveState) -> float:
    """Many protections can end one after another, so retries are spaced until the last has."""
    if Timer.RETRY not in live.timers:
        return math.inf
    return live.timers.get(Timer.RETRIED, -math.inf) + RETRY_EVERY_S if live.protections else -math.inf


def _next_hold(live: LiveState, flight: Flight) -> str:
    """What a flight waits for if it still has no way on."""
    if flight.hold_id in live.zones:
        return flight.hold_id
    is_any_kept = live.protections or len(live.spots) > (Spot(flight.key) in live.spots)
    return CONTINGENCY_HOLD if is_any_kept else _any_zone(live)


def _any_zone(live: LiveState) -> str:
    on_map = [zone_id for zone_id in live.zones if zone_id in live.planner.closures]
    is_any_held = any(len(held.closure.moves) for held in live.held.values())
    return next(filter(live.is_weather_hold, on_map), ZONE_HOLD if on_map else INTENT_HOLD if is_any_held else "")


def _precedence(flight: Flight) -> tuple[bool, int, float, FlightKey]:
    """Aircraft under way come first, then the higher priority, then the earlier start."""
    request = flight.request
    return flight.state is FlightState.ACCEPTED, -request.priority, request.start_s or 0.0, flight.key


def _in_zones(live: LiveState, zone_ids: Collection[str], among: Collection[FlightKey]) -> Causes:
    causes = {}
    for key in among:
        touched = live.planner.closures_touched(live.flights[key].plan, live.now_s)
        if zone_id := min((x for x in touched if isinstance(x, str) and x in zone_ids), default=""):
            text = f"hold {zone_id} began" if live.is_weather_hold(zone_id) else f"zone {zone_id} was closed"
            causes[key] = Cause(text, zone_id)
    return causes


def _review(live: LiveState) -> Causes:
    """The flights that must now leave airspace that is kept for an aircraft, or a zone that closed in their silence."""
    unaware = [key for key in live.unaware_of_zones if key in live.flights]
    for key in list(live.unaware_of_zones):
        live.set_value(live.unaware_of_zones, key, None)
    causes, is_deferred = _in_zones(live, live.zones, unaware), False
    closures, kept = live.planner.closures, live.kept_since
    newest = max(kept.values(), default=0)
    last_tick = max((closures[area].end_tick for area in kept if area in closures), default=0)
    # A silent aircraft cannot be moved. Its operator is told only of aircraft that are known to be in its way.
    of_heard = {area: serial for area, serial in kept.items() if not live.flights[_owner(area)].link_lost}
    for key, flight in live.flights.items() if kept else ():
        reviewed, plan, serials = live.reviewed_to.get(key, 0), flight.plan, of_heard if flight.link_lost else kept
        margin_ticks = plan.envelope.time_s / live.airspace.tick_s
        if reviewed > newest or not serials or not len(plan.steps) or plan.steps[0, 0] - margin_ticks > last_tick:
            continue
        touched = live.planner.closures_touched(plan, live.now_s)
        areas = [area for area in touched if serials.get(area, 0) > reviewed and _owner(area) != key]
        if _must_move(live, flight, areas):
            causes.setdefault(key, _KEPT)
        elif areas:
            is_deferred = True
            continue
        live.mark_reviewed(key)
    live.set_value(live.timers, Timer.REVIEW, live.now_s + REVIEW_EVERY_S if is_deferred else None)
    return causes


def _owner(area: Hashable) -> FlightKey:
    return area.flight if isinstance(area, Spot | ReplacedPlan) else cast(FlightKey, area)


def _must_move(live: LiveState, flight: Flight, areas: list[Hashable]) -> bool:
    if not (areas := [area for area in areas if not _shares_gap(live, flight, area)]):
        return False
    if not all(_is_young(live, area) for area in areas):
        return True
    plan = flight.plan
    until_tick = live.airspace.tick_from(live.now_s + LOOK_AHEAD_S + plan.envelope.time_s)
    soon = replace(plan, steps=plan.steps[: np.searchsorted(plan.steps[:, 0], until_tick) + 1])
    return not live.planner.closures_touched(soon, live.now_s).isdisjoint(areas)


def _is_young(live: LiveState, area: Hashable) -> bool:
    protection = None if isinstance(area, Spot) else live.protections.get(_owner(area))
    return protection is not None and live.now_s < protection.windows[0].start_s + LOOK_AHEAD_S


def _shares_gap(live: LiveState, flight: Flight, area: Hashable) -> bool:
    """Whether a flight fell silent together with the aircraft that the area is for, and is silent or only just back.

    A common outage ends for all within seconds, so neither is moved for the other.
    """
    owner, contact, together_s = _owner(area), live.contact(flight.key), live.settings.silence_s / 2
    if isinstance(area, Spot) or not live.flights[owner].link_lost:
        return False
    began_s = live.contact(owner).heard_s
    if abs(contact.heard_s - began_s) < together_s:
        return _is_young(live, area)
    return abs(contact.gap.start_s - began_s) < together_s and live.now_s < contact.gap.end_s + RECENT_S


def replan_all(live: LiveState, causes: Causes) -> None:
    waiting = sorted(causes, key=lambda key: _precedence(live.flights[key]))
    stranded: list[tuple[Flight, Progress]] = []
    for rounds_left in range(PATIENT_ROUNDS, -1, -1):
        left = []
        for key in waiting:
            flight, cause = live.flights[key], causes[key]
            if flight.link_lost or flight.state is FlightState.CONTINGENT:  # It cannot be told, or has nothing to fly.
                is_closed = cause.hold_id in live.zones or cause.hold_id == INTENT_HOLD
                if flight.state is not FlightState.CONTINGENT and is_closed:
                    note = f"the aircraft is silent and cannot be replanned: {cause.text}"
                    live.revise(key, EventKind.CONTINGENT, note, state=FlightState.CONTINGENT)
                continue
            progress = with_notice(live, flight, progress_of(live, flight))
            if not cause.resuming and len(progress.steps) == len(flight.plan.steps) > 0:
                continue  # It lands before it can react.
            is_patient = rounds_left > 0 and len(waiting) > 1
            result = replan(live, flight, [progress].copy, cause, patient=is_patient)
            if result is Result.LATER:
                left.append(key)
            elif result is Result.FAILED and not cause.resuming:
                stranded.append((flight, progress))
        waiting = left
    # Last, or their protections would close the streets that the others need, and strand those too.
    for flight, progress in stranded:
        _strand(live, flight, progress, causes[flight.key].text)
    report_conflicts(live, [key for key, cause in causes.items() if not cause.resuming])


def _strand(live: LiveState, flight: Flight, progress: Progress, why: str) -> None:
    airspace, vertex = live.airspace, progress.vertex or 0
    height_m = airspace.city.vertex_ground_m[vertex] + airspace.height_m(vertex, progress.layer)
    protection = around(live, np.array([[*airspace.city.points[vertex, :2], height_m]]))
    make_contingent(live, flight, broken_off(airspace, flight, progress), protection, why)
