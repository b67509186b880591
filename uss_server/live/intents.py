"""Airspace that others hold as 4D volumes: other USSs' intents and constraints, and this USS's area bookings.

Every new plan goes round all of it, whatever the priorities: F3548 would let a flight cross an intent of lower
priority, but nothing then separates the aircraft. Priorities decide what happens when an intent comes over a flight.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Reason, Rejection
from core.intents import UNKNOWN_PRIORITY, Intent
from core.planning.closures import Closures, TimedClosure
from core.planning.flight_volumes import intent_of, may_be_coarse, route_volumes
from core.planning.intent_closures import box_reach, closure_of, separation_reach
from core.planning.replanning import is_overdue
from core.requests import GroupRequest
from core.volumes import VolumeArrays
from uss_server.live import closed_airspace
from uss_server.live.replanning import Cause
from uss_server.live.state import INTENT_HOLD, HeldIntent, LiveState, Timer
from uss_server.live.tracking import progress_of, with_notice

EXTRA_MARGINS_TICKS = (0, 1, 3, 7)
"""A box of a very long flight holds several ticks. A plan that is free for as many earlier and later is clear."""

Name = TypeVar("Name", bound=Hashable)
_HELD = Cause("airspace is held for another operation", INTENT_HOLD)
_OVERLAP = Rejection(Reason.CONFLICT, "the flight's volumes would intersect those of another operation")


def put(live: LiveState, changes: Mapping[Name, Intent | None]) -> None:
    """Close airspace under each name, or with None reopen it. No flight is moved."""
    airspace, held = live.airspace, dict[Hashable, HeldIntent | None]()
    for name, intent in changes.items():
        old = live.held.get(name)
        if intent is None:
            held[name] = None
        elif old and old.intent.all_volumes == intent.all_volumes:
            held[name] = old._replace(intent=intent)
        else:
            arrays = VolumeArrays(intent.all_volumes)
            held[name] = HeldIntent(intent, arrays, closure_of(airspace, arrays, separation_reach(airspace)))
        if isinstance(name, str):
            live.set_value(live.foreign_intents, name, intent)
    live.set_held(held)
    ends_s = [one.volumes.last_s for name, one in held.items() if one and isinstance(name, str)]
    if (end_s := min(ends_s, default=math.inf)) < live.timers.get(Timer.INTENT_ENDS, math.inf):
        live.set_value(live.timers, Timer.INTENT_ENDS, end_s)


def hold(live: LiveState, changes: Mapping[Name, Intent | None]) -> None:
    """As `put`. The flights that are met get out of the way, and those that wait for what has opened go on."""
    before = {name: live.held.get(name) for name in changes}
    put(live, changes)
    clear(live, [name for name, old in before.items() if changes[name] != (old and old.intent)], live.flights)
    for name, old in before.items():
        new = live.held.get(name)
        if old and len(old.closure.moves) and not (new and new.closure is old.closure):
            return retry_waiting(live)


def clear(live: LiveState, names: Iterable[Hashable], among: Collection[FlightKey]) -> None:
    """Move those of some flights that are too near to these intents."""
    held = {name: one for name in names if (one := live.held.get(name)) and one.intent.priority != UNKNOWN_PRIORITY}
    must, may = set[FlightKey](), dict[FlightKey, bool]()
    for key, touched in _near(live, {name: one.closure for name, one in held.items()}, among).items():
        flight = live.flights[key]
        if any(_outranks(name, held[name].intent, flight) for name in touched):
            must.add(key)
            continue
        route = _route(live, flight.plan)
        suspects = held if may_be_coarse(flight.plan, live.airspace.tick_s) else touched
        met = [name for name in suspects if route.meets(held[name].volumes, live.now_s)]
        if any(not _gives_way(name, held[name].intent, flight) for name in met):
            must.add(key)
        elif met or _is_within_separation(live, flight, [held[name].volumes for name in touched]):
            may[key] = bool(met)
    replan(live, must)
    for key, intersects in sorted(may.items()):
        if key in live.flights and not _step_aside(live, live.flights[key]) and intersects:
            note = "another USS's operation of lower priority meets the plan, and there is no way round it"
            live.revise(key, EventKind.CONFLICT, note)


def replan(live: LiveState, keys: Iterable[FlightKey]) -> None:
    """Move these flights out of what is held, as out of a zone. A silent one is moved when it is heard again."""
    causes = {key: _HELD for key in sorted(keys) if key in live.flights}
    for key in causes:
        if live.flights[key].link_lost:
            live.set_value(live.unaware_of_intents, key, True)
    closed_airspace.replan_all(live, causes)


def retry_waiting(live: LiveState) -> None:
    closed_airspace.retry_waiting(live, "airspace that was held for another operation has opened", zones_opened=False)


def flights_meeting(live: LiveState, intent: Intent, ignoring: Collection[FlightKey] = ()) -> list[FlightKey]:
    """The open flights whose published volumes will intersect the intent's."""
    airspace, arrays = live.airspace, VolumeArrays(intent.all_volumes)
    near = _near(live, {"": closure_of(airspace, arrays, box_reach(airspace))}, live.flights)
    off_lanes = (key for key, x in live.flights.items() if x.protected or x.hold_id or len(x.plan.join))
    return [
        key
        for key in sorted({*near, *off_lanes}.difference(ignoring))
        if VolumeArrays(intent_of(airspace, live.flights[key]).all_volumes).meets(arrays, live.now_s)
    ]


def is_due(live: LiveState, now_s: float) -> bool:
    return bool(live.replanned) or live.timers.get(Timer.INTENT_ENDS, math.inf) <= now_s


def expire(live: LiveState) -> list[str]:
    """Drop the foreign intents whose time has passed, and return their names."""
    if live.timers.get(Timer.INTENT_ENDS, math.inf) > live.now_s:
        return []
    ends_s = {name: live.held[name].volumes.last_s for name in live.foreign_intents}
    live.set_value(live.timers, Timer.INTENT_ENDS, min((x for x in ends_s.values() if x > live.now_s), default=None))
    hold(live, dict.fromkeys(over := [name for name, end_s in ends_s.items() if end_s <= live.now_s]))
    return over


def review(live: LiveState) -> None:
    """Follow up the flights that are heard again, and the new plans whose volumes the closures cannot vouch for."""
    for key in list(live.unaware_of_intents):
        if key not in live.flights or not live.flights[key].link_lost:
            live.set_value(live.unaware_of_intents, key, None)
            clear(live, list(live.held), live.flights.keys() & {key})
    for key in sorted(live.replanned):
        flight = live.flights.get(key)
        if flight and may_be_coarse(flight.plan, live.airspace.tick_s) and overlaps(live, flight.plan, {key}):
            _step_aside(live, flight)
        for other in _own_flights_met(live, live.flights[key].plan, {key}) if flight else ():
            _step_aside(live, live.flights[other])
    for key in list(live.replanned):
        live.set_value(live.replanned, key, None)


def with_clear_volumes(
    live: LiveState, request: GroupRequest, find: Callable[[GroupRequest], Plan | Rejection], after_s: float = -math.inf
) -> Plan | Rejection:
    """What `find` answers, provided that its very boxes are clear. If they are not, it asks for more time margin."""
    airspace = live.airspace
    for extra_ticks in EXTRA_MARGINS_TICKS:
        found = find(replace(request, time_margin_s=request.time_margin_s + extra_ticks * airspace.tick_s))
        if isinstance(found, Rejection):
            return _OVERLAP if extra_ticks else found
        found = replace(found, envelope=airspace.city.settings.envelope(request.time_margin_s))
        if not overlaps(live, found, (), after_s):
            return found
    return _OVERLAP


def _outranks(name: Hashable, intent: Intent, flight: Flight) -> bool:
    """An area booking does, and so does an aircraft that is off its plan."""
    is_firm = not isinstance(name, str) or intent.is_constraint or bool(intent.off_nominal_volumes)
    return is_firm or intent.priority > flight.request.priority


def _gives_way(name: Hashable, intent: Intent, flight: Flight) -> bool:
    """Whether its USS has to move it, and can: its priority is lower and it has not begun."""
    is_lower = intent.priority < flight.request.priority and intent.state is FlightState.ACCEPTED
    return is_lower and not _outranks(name, intent, flight)


def _near(
    live: LiveState, closures: Mapping[Hashable, TimedClosure], among: Collection[FlightKey]
) -> dict[FlightKey, set[Hashable]]:
    """The flights whose volumes may meet what closes these, each with the closures that its lanes touch."""
    airspace, alone, near = live.airspace, Closures(live.airspace), {}
    alone.add(closures)
    now_tick = airspace.tick_at(live.now_s)
    for key in among if closures else ():
        plan = live.flights[key].plan
        touched = alone.touched_by(*live.planner.reserved(plan), now_tick) if alone else set()
        if touched or may_be_coarse(plan, airspace.tick_s):
            near[key] = touched
    return near


def _route(live: LiveState, plan: Plan, margin_m: float | None = None) -> VolumeArrays:
    return VolumeArrays(route_volumes(live.airspace, plan, margin_m))


def _is_within_separation(live: LiveState, flight: Flight, others: list[VolumeArrays]) -> bool:
    """Closures allow for any path through a move. This is about the one that the flight takes."""
    widened = _route(live, flight.plan, live.airspace.city.settings.separation_m)
    return any(widened.meets(volumes, live.now_s) for volumes in others)


def overlaps(live: LiveState, plan: Plan, ignoring: Collection[FlightKey], after_s: float = -math.inf) -> bool:
    route, after_s = _route(live, plan), max(after_s, live.now_s)
    is_in_held = any(route.meets(one.volumes, after_s) for one in live.held.values())
    return is_in_held or bool(_own_flights_met(live, plan, ignoring, after_s))


def _own_flights_met(
    live: LiveState, plan: Plan, ignoring: Collection[FlightKey], after_s: float = -math.inf
) -> list[FlightKey]:
    """Those whose routes' volumes intersect the plan's, where the regulator does not permit that."""
    if live.settings.equal_priority_overlaps:
        return []
    airspace, route, after_s = live.airspace, _route(live, plan), max(after_s, live.now_s)
    near = _near(live, {"": closure_of(airspace, route, box_reach(airspace))}, live.reserved)
    rejoining = (key for key, other in live.reserved.items() if len(other.join))
    others = sorted({*near, *rejoining}.difference(ignoring))
    return [key for key in others if route.meets(_route(live, live.flights[key].plan), after_s)]


def _step_aside(live: LiveState, flight: Flight) -> bool:
    """Give a flight a plan that is clear, if there is one within its limits and deadlines. If not, nothing changes."""
    if flight.hold_id or flight.protected or flight.state is FlightState.CONTINGENT:
        return False
    start, savepoint = with_notice(live, flight, progress_of(live, flight)), live.savepoint()
    live.release(flight.key)

    def go_on(request: GroupRequest) -> Plan | Rejection:
        return live.replanner.go_on(replace(flight, request=request), start, lenient=is_overdue(flight))

    if isinstance(found := with_clear_volumes(live, flight.request, go_on), Rejection):
        live.roll_back(savepoint)
        return False
    live.revise(flight.key, EventKind.REROUTED, f"{EventKind.REROUTED}: {_HELD.text}", plan=found)
    return True
