"""What becomes of one flight that needs a new plan: it goes on, waits or diverts; failing all, it is contingent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from core.flights import EventKind, Flight, FlightState, Plan, Reason, Rejection
from core.geo import Position
from core.planning.progress import Progress, broken_off
from core.planning.replanning import is_overdue
from core.zones import Circle, Volume, ZoneKind
from uss_server.live.state import LiveState


@dataclass(frozen=True, slots=True)
class Cause:
    """Why a flight needs a new plan."""

    text: str
    hold_id: str = ""
    """What a flight with no way on may wait for."""
    resuming: bool = False


class Result(Enum):
    SETTLED = auto()
    LATER = auto()
    """Traffic is in the way, and the caller asked to hear of that before anything worse is tried."""
    FAILED = auto()


class _Remedy(NamedTuple):
    find: Callable[[Flight, Progress], Plan | Rejection]
    kind: EventKind
    hold_id: str = ""


def replan(
    live: LiveState, flight: Flight, starts: Sequence[Progress], cause: Cause, *, patient: bool = False, **changes: Any
) -> Result:
    """Give a flight, whose reservation is released, the best plan to be had from any of the starts.

    Unless that settles it, no new version is made. A flight on the ground is always settled, if only by stopping it.
    """
    if not starts:
        return Result.FAILED
    changes |= {"protected": None, "link_lost": False}
    for remedy in _remedies(live, flight, starts[0], cause):
        if cause.resuming and remedy.kind is EventKind.HELD and remedy.hold_id == flight.hold_id:
            live.set_reserved(flight.key, flight.plan)
            return Result.SETTLED  # Still waiting for the same thing, on the plan that it has.
        for start in starts:
            if isinstance(found := remedy.find(flight, start), Plan):
                changes |= {"hold_id": remedy.hold_id, "diverted": flight.diverted or remedy.kind is EventKind.DIVERTED}
                live.revise(flight.key, remedy.kind, f"{remedy.kind}: {cause.text}", plan=found, **changes)
                return Result.SETTLED
            if patient and found.reason is Reason.NO_ROUTE:
                return Result.LATER
    if starts[0].is_airborne:
        return Result.FAILED
    changes |= {"hold_id": "", "state": FlightState.CANCELLED}
    if starts[0].vertex is not None:
        changes |= {"state": FlightState.ENDED, "plan": broken_off(live.airspace, flight, starts[0])}
    live.revise(flight.key, EventKind(changes["state"]), f"no other plan was found: {cause.text}", **changes)
    return Result.SETTLED


def _remedies(live: LiveState, flight: Flight, start: Progress, cause: Cause) -> list[_Remedy]:
    holds = _holds_around(live, start) if start.is_airborne or cause.resuming else []
    waits_for = "" if cause.resuming else flight.hold_id
    remedies = []
    if not holds and not waits_for:
        kind = EventKind.RESUMED if cause.resuming else EventKind.REROUTED
        remedies.append(_Remedy(live.replanner.go_on, kind))
        if cause.resuming or is_overdue(flight):
            remedies.append(_Remedy(partial(live.replanner.go_on, lenient=True), kind))
    if hold_id := holds[0] if holds else waits_for or cause.hold_id:
        remedies.append(_Remedy(partial(_wait, live), EventKind.HELD, hold_id))
    return [*remedies, _Remedy(live.replanner.divert, EventKind.DIVERTED)]


def _wait(live: LiveState, flight: Flight, start: Progress) -> Plan | Rejection:
    if start.is_airborne:
        return live.replanner.wait_nearby(flight, start, _holds_around(live, start))
    return broken_off(live.airspace, flight, start)


def _holds_around(live: LiveState, progress: Progress) -> list[str]:
    """The weather holds in force where the aircraft is."""
    if progress.vertex is None:
        return []
    node = progress.vertex * live.airspace.graph.layers + max(progress.layer, 0)
    return [
        zone.id
        for zone in live.zones.values()
        if zone.kind is ZoneKind.HOLD and zone.active_at(live.now_s) and live.planner.closures[zone.id].contains(node)
    ]


def surroundings(live: LiveState, centre: Position, *, beyond_m: float = 0.0) -> Volume:
    """Room for an aircraft to stray as far as it may, and the separation around that, at all heights."""
    stray_m = max(live.settings.deviation_m, live.deviation_m + live.airspace.drift_m)
    return Volume(Circle(centre, beyond_m + stray_m + live.airspace.city.settings.separation_m))


def make_contingent(live: LiveState, flight: Flight, plan: Plan, centre: Position, why: str) -> None:
    """The caller then clears the flight's surroundings."""
    changes: dict[str, Any] = {"state": FlightState.CONTINGENT, "plan": plan, "hold_id": "", "link_lost": False}
    note = f"no safe plan was found: {why}"
    live.revise(flight.key, EventKind.CONTINGENT, note, protected=surroundings(live, centre), **changes)
