"""Moves flights out of airspace that has just been closed, and lets held flights go on when it opens.

A flight keeps its old reservation until it has a new plan, so those replanned before it cannot box it in. One that
finds traffic in its way tries again after the others have moved.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from core.flights import Event, EventKind, Flight, FlightKey, FlightState
from core.planning.progress import broken_off, progress_on_plan
from core.zones import ZoneKind, ZoneOutcome
from uss_server.live.remedies import Cause, Result, make_contingent, replan
from uss_server.live.state import LiveState, Spot

CONTINGENCY_HOLD = "(contingency)"
"""The `hold_id` of a flight that waits for protected airspace to open. It does not say whose that is."""
PATIENT_ROUNDS = 2


def outcome_of(events: Sequence[Event]) -> ZoneOutcome:
    """Each flight counts once, by the last thing that happened to it. A diverted flight stays diverted."""
    fates: dict[FlightKey, str] = {}
    for event in events:
        if event.flight and event.kind is not EventKind.CONFLICT:
            fate = "cancelled" if event.kind is EventKind.ENDED else event.kind.value
            if fate != "rerouted" or fates.get(event.flight.key) not in ("diverted", "resumed"):
                fates[event.flight.key] = fate
    return ZoneOutcome(len(fates), **Counter(fates.values()), flights=())


def clear_areas(live: LiveState, keys: Iterable[Hashable], *, moved: Iterable[FlightKey] = ()) -> None:
    """Replan every flight that touches these closed areas, then those that touch the surroundings of any that fail."""
    keys, moved = list(keys), list(moved)
    while keys:
        before = live.kept_for_aircraft()
        touched = _touching(live, keys, live.flights)
        _replan_all(live, {key: _cause(live, areas) for key, areas in touched.items()})
        moved += touched
        keys = _newly_kept(live, before)
    report_conflicts(live, set(moved))


def resume(live: LiveState, hold_id: str) -> None:
    """Replan the flights that were waiting for a hold, or for protected airspace, that is gone."""
    waiting = [f for f in live.flights.values() if f.hold_id == hold_id and not f.protected]
    if not waiting:
        return
    holds = [zone.id for zone in live.zones.values() if zone.kind is ZoneKind.HOLD]
    text = "protected airspace has opened" if hold_id == CONTINGENCY_HOLD else f"hold {hold_id} is over"
    before, causes = live.kept_for_aircraft(), {}
    for flight in sorted(waiting, key=_precedence):
        is_any_kept = len(before) > (Spot(flight.key) in before)
        causes[flight.key] = Cause(text, CONTINGENCY_HOLD if is_any_kept else holds[0] if holds else "", resuming=True)
    _replan_all(live, causes)
    clear_areas(live, _newly_kept(live, before), moved=causes)
    if any(isinstance(key, Spot) and key not in live.spots for key in before):
        resume(live, CONTINGENCY_HOLD)
    else:
        _end_mutual_waiting(live, Cause(text, holds[0] if holds else "", resuming=True))


def _end_mutual_waiting(live: LiveState, cause: Cause) -> None:
    """Aircraft that wait only for each other's spots would wait for ever. The last in precedence diverts or stops."""
    standing = [live.flights[spot.flight] for spot in live.spots]
    if standing and not live.protections and all(flight.hold_id == CONTINGENCY_HOLD for flight in standing):
        key = max(standing, key=_precedence).key
        _replan_all(live, {key: cause})
        if Spot(key) not in live.spots:
            resume(live, CONTINGENCY_HOLD)


def _newly_kept(live: LiveState, before: dict[Hashable, object]) -> list[Hashable]:
    return [key for key, kept in live.kept_for_aircraft().items() if before.get(key) != kept]


def _precedence(flight: Flight) -> tuple[bool, int, float, FlightKey]:
    """Aircraft under way come first, then the higher priority, then the earlier start."""
    request = flight.request
    return flight.state is FlightState.ACCEPTED, -request.priority, request.start_s or 0.0, flight.key


def _touching(live: LiveState, keys: Iterable[Hashable], among: Iterable[FlightKey]) -> dict[FlightKey, list[Hashable]]:
    """The flights with a move still to finish in any of these closed areas, and which areas."""
    rank, touched = {key: index for index, key in enumerate(keys)}, {}
    for key in among if rank else ():
        if flight := live.flights.get(key):
            found = live.planner.closures_touched(flight.plan, live.now_s)
            areas = [area for area in found if area in rank and area not in (key, Spot(key))]
            if areas:
                touched[key] = sorted(areas, key=rank.__getitem__)
    return {key: touched[key] for key in sorted(touched, key=lambda key: _precedence(live.flights[key]))}


def _cause(live: LiveState, areas: list[Hashable]) -> Cause:
    if isinstance(areas[0], FlightKey | Spot):
        return Cause("airspace is protected for another aircraft", CONTINGENCY_HOLD)
    zone = live.zones[str(areas[0])]
    return (
        Cause(f"hold {zone.id} began", zone.id) if zone.kind is ZoneKind.HOLD else Cause(f"zone {zone.id} was closed")
    )


def _replan_all(live: LiveState, causes: dict[FlightKey, Cause]) -> None:
    airspace, waiting, stranded = live.airspace, list(causes), []
    for rounds_left in range(PATIENT_ROUNDS, -1, -1):
        left = []
        for key in waiting:
            flight, cause = live.flights[key], causes[key]
            if flight.protected:  # It cannot be told, or has nothing left to fly.
                if flight.state is not FlightState.CONTINGENT and cause.hold_id != CONTINGENCY_HOLD:
                    note = f"the aircraft is silent and cannot be replanned: {cause.text}"
                    live.revise(key, EventKind.CONTINGENT, note, state=FlightState.CONTINGENT)
                continue
            progress = progress_on_plan(airspace, flight, live.now_s, live.settings.reaction_s)
            if not cause.resuming and len(progress.steps) == len(flight.plan.steps) > 0:
                continue  # It lands before it can react.
            live.set_reserved(key, None)
            result = replan(live, flight, [progress], cause, patient=rounds_left > 0 and len(waiting) > 1)
            if result is not Result.SETTLED:
                live.set_reserved(key, flight.plan)
            if result is Result.LATER:
                left.append(key)
            elif result is Result.FAILED:
                stranded.append((flight, progress))
        waiting = left
    # Last, or their surroundings would close the streets that the others need, and strand those too.
    for flight, progress in stranded:
        centre = airspace.city.position(progress.vertex or 0)
        make_contingent(live, flight, broken_off(airspace, flight, progress), centre, causes[flight.key].text)


def report_conflicts(live: LiveState, among: Iterable[FlightKey]) -> None:
    """Tell both operators where a plan still lies in protected airspace: on its way out, or out of reach."""
    near = _touching(live, live.protections, among)
    for key in near:
        live.revise(key, EventKind.CONFLICT, "the plan lies in airspace that is protected for another aircraft")
    for key in dict.fromkeys(area for areas in near.values() for area in areas if isinstance(area, FlightKey)):
        live.revise(key, EventKind.CONFLICT, "another aircraft is inside this flight's protected airspace")
