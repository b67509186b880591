"""What becomes of one flight that needs a new plan: it goes on, waits, diverts or lands."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from core.airspace.moves import landings
from core.flights import EventKind, Flight, FlightState, Plan, Reason, Rejection
from core.planning.closures import NO_EXIT, Exemption, TimedClosure
from core.planning.progress import Progress, broken_off
from core.planning.replanning import NO_EXEMPTIONS, Exemptions, is_overdue
from uss_server.live.protection import UNPROTECTED, Changes
from uss_server.live.state import CONTINGENCY_HOLD, Held, LiveState, OwnVolumes

EXIT_SLACK_TICKS = (6, 60)
"""An aircraft caught in a zone may take this much longer than the shortest way out; the second is a last resort."""
LONG_WAIT_S = 120.0
"""A flight is not put off by more than this to see a protection out."""
LEAVE_RATHER_S = 30.0
"""An aircraft leaves a zone, and does not land in it, unless that takes this much longer."""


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


class _Option(NamedTuple):
    find: Callable[[Flight, Progress, Exemptions], Plan | Rejection]
    kind: EventKind
    hold_id: str = ""
    detail: str = ""


def replan(
    live: LiveState,
    flight: Flight,
    starts: Callable[[], Sequence[Progress]],
    cause: Cause,
    *,
    patient: bool = False,
    **changes: Any,
) -> Result:
    """Give a flight the best plan to be had from any of the starts, which are sought with its own airspace released.

    Unless that settles it, nothing changes. A flight on the ground is always settled, if only by stopping it.
    """
    savepoint = live.savepoint()
    live.release(flight.key)
    if not (points := starts()):
        live.roll_back(savepoint)
        return Result.FAILED
    for option, exempt in _options(live, flight, points[0], cause):
        if _is_same_wait(flight, option, cause):
            live.roll_back(savepoint)
            return Result.SETTLED
        for start in points:
            if isinstance(found := option.find(flight, start, exempt), Rejection):
                if patient and found.reason is Reason.NO_ROUTE:
                    live.roll_back(savepoint)
                    return Result.LATER
                continue
            if option.kind is EventKind.HELD or not _outwaits(live, flight, start, found):
                _adopt(live, flight, found, option, cause, changes)
            elif _is_same_wait(flight, wait := _Option(partial(_wait, live), EventKind.HELD, CONTINGENCY_HOLD), cause):
                live.roll_back(savepoint)
            else:
                _adopt(live, flight, broken_off(live.airspace, flight, start), wait, cause, changes)
            return Result.SETTLED
    if points[0].is_airborne:
        live.roll_back(savepoint)
        return Result.FAILED
    stop_on_ground(live, flight, points[0], f"no other plan was found: {cause.text}")
    return Result.SETTLED


def _is_same_wait(flight: Flight, option: _Option, cause: Cause) -> bool:
    """A flight that still waits for the same thing keeps the plan that it has."""
    return cause.resuming and option.kind is EventKind.HELD and option.hold_id == flight.hold_id


def _adopt(live: LiveState, flight: Flight, plan: Plan, option: _Option, cause: Cause, changes: Changes) -> None:
    diverted = flight.diverted or option.kind is EventKind.DIVERTED
    changes = changes | {"plan": plan, "hold_id": option.hold_id, "diverted": diverted}
    if not plan.visits:  # It waits, and has not left.
        changes["state"] = FlightState.ACCEPTED
    live.revise(flight.key, option.kind, f"{option.kind}{option.detail}: {cause.text}", **changes)


def _outwaits(live: LiveState, flight: Flight, start: Progress, plan: Plan) -> bool:
    """Whether a plan waits on the ground for a protection to run out. Most end far sooner, so a hold is better."""
    if start.is_airborne or not plan.sorties:
        return False
    due_s = max([live.now_s, flight.request.start_s or 0.0, *(sortie[0, 0] for sortie in flight.plan.sorties)])
    first_end_s = min((zone.windows[0].end_s for zone in live.protections.values()), default=math.inf)
    return bool(plan.sorties[-1][0, 0] > due_s + LONG_WAIT_S and plan.sorties[-1][-1, 0] > first_end_s)


def stop_on_ground(live: LiveState, flight: Flight, progress: Progress, note: str) -> None:
    """Cancel a flight that has not left, and end one that has."""
    if progress.vertex is None:
        live.revise(flight.key, EventKind.CANCELLED, note, state=FlightState.CANCELLED, hold_id="", **UNPROTECTED)
    else:
        plan = broken_off(live.airspace, flight, progress)
        live.revise(flight.key, EventKind.ENDED, note, state=FlightState.ENDED, plan=plan, hold_id="", **UNPROTECTED)


def _options(live: LiveState, flight: Flight, start: Progress, cause: Cause) -> Iterator[tuple[_Option, Exemptions]]:
    """All that may be tried, the best first, each with the closed areas in which it may move."""
    areas = live.replanner.areas_around(start)
    closed_from = {key: live.replanner.closed_from(key, start) for key in areas}
    # Volumes close more than they hold, so an aircraft that seems to be in one can often go on with no exemption.
    timed = [key for key in areas if isinstance(live.planner.closures[key], TimedClosure)]
    closed_now = [key for key in areas if closed_from[key] <= start.tick and key not in timed]
    soon_tick = start.tick + live.airspace.tick_from(flight.request.time_margin_s) + live.airspace.graph.descent_ticks
    caught_in = closed_now + [key for key in timed if closed_from[key] <= soon_tick]
    holds = [str(key) for key in closed_now if live.is_weather_hold(key) and (start.is_airborne or cause.resuming)]
    must_wait_for = holds[0] if holds else "" if cause.resuming else flight.hold_id
    options = list(_in_order(live, flight, cause, must_wait_for, is_airborne=start.is_airborne))
    if not start.is_airborne:
        yield from ((option, NO_EXEMPTIONS) for option in options)
        return
    if holds:
        wait, others = options.pop(0), [key for key in areas if not live.is_weather_hold(key)]
        if timed:
            yield wait, _leaving(live, start, [key for key in others if key not in timed], EXIT_SLACK_TICKS[0])
        yield from ((wait, _leaving(live, start, others, slack)) for slack in EXIT_SLACK_TICKS[: 1 + bool(others)])
    yield from _through(live, start, closed_now, options)
    if len(caught_in) > len(closed_now):
        yield from _through(live, start, caught_in, options)
    if len(areas) > len(caught_in):  # It cannot be out, or down, before the others close.
        yield from _through(live, start, areas, options)
    # A plan whose volumes overlap another flight's still keeps the separation, which is better than having none.
    own = [key for key in map(OwnVolumes, live.own_volumes) if key in live.planner.closures]
    for option, exempt in _through(live, start, [key for key in areas if key not in own], options) if own else ():
        yield option, {**exempt, **dict.fromkeys(own, Exemption(may_enter=True))}


def _in_order(
    live: LiveState, flight: Flight, cause: Cause, must_wait_for: str, *, is_airborne: bool
) -> Iterator[_Option]:
    """Only weather holds and protections are brief enough to wait for in the air."""
    replanner, request, hold_id = live.replanner, flight.request, must_wait_for or cause.hold_id
    kind = EventKind.RESUMED if cause.resuming else EventKind.REROUTED
    go_late = _Option(partial(replanner.go_on, lenient=True), kind, detail=" with its deadlines waived")
    wait = _Option(partial(_wait, live), EventKind.HELD, hold_id)
    is_late = cause.resuming or is_overdue(flight)
    is_brief = hold_id == CONTINGENCY_HOLD or live.is_weather_hold(hold_id)
    if not must_wait_for:
        yield _Option(replanner.go_on, kind)
        if is_late and (request.deadlines or request.limits):
            yield go_late
    if is_brief:
        yield wait
    if request.depots:
        yield _Option(replanner.divert, EventKind.DIVERTED)
    if is_airborne:
        if request.deadlines and not (must_wait_for or is_late):
            yield go_late
        yield _Option(replanner.land_nearby, EventKind.DIVERTED, detail=" to land on a free spot")
    elif hold_id and not is_brief:
        yield wait


def _through(
    live: LiveState, start: Progress, areas: list[Hashable], options: list[_Option]
) -> Iterator[tuple[_Option, Exemptions]]:
    """The options of an aircraft that is caught in these areas. The last of `options` is to land."""
    if not areas:
        yield from ((option, NO_EXEMPTIONS) for option in options)
        return
    airspace, exit_ticks = live.airspace, _exit_ticks(live, start, areas)
    exits = [_leaving(live, start, areas, slack) for slack in EXIT_SLACK_TICKS] if exit_ticks < NO_EXIT else []
    zones: Exemptions = dict.fromkeys((x for x in areas if isinstance(x, str | Held)), Exemption(may_land=True))
    others = [key for key in areas if key not in zones]
    leave = [(option, exempt) for option in options for exempt in exits]
    # An aircraft may be anywhere in what is not a zone, so a quick way out matters more than going on.
    if not all(isinstance(key, str) for key in areas):
        leave = [(option, exempt) for exempt in exits for option in options]
    land = [(options[-1], {**_leaving(live, start, others, EXIT_SLACK_TICKS[0]), **zones})] * bool(zones)
    landing_ticks = airspace.graph.moves["ticks"][landings(airspace.graph, start.steps[-1, 1])]
    down_ticks = landing_ticks + start.layer * airspace.graph.descent_ticks
    yield from leave + land if exit_ticks <= down_ticks + airspace.tick_from(LEAVE_RATHER_S) else land + leave


def _exit_ticks(live: LiveState, start: Progress, areas: list[Hashable]) -> int:
    """Where areas overlap, the way out of one can lie through another, so the longest counts for all."""
    node = (start.vertex or 0) * live.airspace.graph.layers + start.layer
    return max((live.planner.closures[key].exit_ticks(node) for key in areas), default=0)


def _leaving(live: LiveState, start: Progress, areas: list[Hashable], slack_ticks: int) -> Exemptions:
    ticks = min(_exit_ticks(live, start, areas), live.airspace.tick_at(live.settings.airborne_delay_s))
    return dict.fromkeys(areas, Exemption(start.tick + ticks + slack_ticks))


def _wait(live: LiveState, flight: Flight, start: Progress, exempt: Exemptions) -> Plan | Rejection:
    """An aircraft may hover and land inside a weather hold."""
    if not start.is_airborne:
        return broken_off(live.airspace, flight, start)
    holds = filter(live.is_weather_hold, live.replanner.areas_around(start))
    return live.replanner.wait_nearby(flight, start, {**exempt, **dict.fromkeys(holds, Exemption(may_land=True))})
