"""New plans for a flight that is under way: on through its groups, to a depot, or to a place to wait.

The caller has released the flight's own reservation.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from core.arrays import Ints
from core.flights import Flight, Plan, Reason, Visit
from core.planning.closures import Pardon
from core.planning.query import Check, Halt, Query, halts_of, snap_waypoints
from core.planning.searcher import Failure, Route
from core.planning.workspace import HOVER, LAND, PASS
from core.requests import Limit, Stop
from core.zones import ZoneKind
from uss_server.live.picture import Picture
from uss_server.live.progress import Progress, spliced, visits_made

DEPOTS_LABEL = "depots"
EXIT_SLACK_TICKS = (6, 60)
"""An aircraft caught in a zone may take this much longer than the shortest way out; the second is a last resort."""
WAITING_PLACES = 24
WAITING_SEARCH_VERTICES = 1_000
HOLD_RESERVE_S = 30.0
"""Left of a limit's spare time for getting to the waiting place, and for landing and taking off there."""


def go_on(picture: Picture, flight: Flight, progress: Progress, *, lenient: bool = False) -> Plan | Failure:
    """Through the groups still to visit, within what is left of the limits and deadlines.

    `lenient` is for a flight that was held: its deadlines are waived, and its limits count time in the air alone.
    """
    if flight.diverted:
        return divert(picture, flight, progress)
    airspace, request, visits = picture.airspace, flight.request, progress.visits
    halts = halts_of(airspace, request)
    vertices = snap_waypoints(airspace, request, picture.planner.settings.snap_m + airspace.city.settings.separation_m)
    next_group = visits[-1].group + 1 if visits else 0
    if next_group >= len(halts):
        return spliced(airspace, progress, progress.steps[:0], visits)
    start_tick, checks = max(progress.tick, 0 if visits else airspace.tick_from(request.start_s or 0.0)), []
    lead = [_start(progress)] if visits else []
    if progress.staying:
        dwelt_tick = airspace.tick_from(visits[-1].arrive_s) + halts[next_group - 1].dwell_ticks
        if progress.is_airborne:
            stop = HOVER if progress.layer == 0 and halts[next_group - 1].stop == HOVER else PASS
            lead.append(Halt(1, stop, max(dwelt_tick - start_tick, 0)))
            checks.append(Check(0, 1, 0, True))
        else:
            start_tick = max(start_tick, dwelt_tick)
    shift = len(lead) - next_group
    first_to_leave = next_group - progress.staying
    for limit in request.limits:
        if limit.from_group >= first_to_leave:
            checks.append(
                Check(limit.from_group + shift, limit.to_group + shift, airspace.tick_at(limit.seconds), False)
            )
        elif limit.to_group >= next_group:
            checks.append(_what_is_left(picture, flight, progress, limit, limit.to_group + shift, start_tick, lenient))
    for deadline in () if lenient else request.deadlines:
        if deadline.group >= next_group:
            ticks = airspace.tick_at((request.start_s or 0.0) + deadline.seconds) - start_tick
            checks.append(Check(0, deadline.group + shift, ticks, True))
    onward = vertices[sum(halt.size for halt in halts[:next_group]) :]
    found = _search(picture, progress, lead + halts[next_group:], onward, checks, start_tick)
    if isinstance(found, Failure):
        return found
    times_s = [
        (waypoint, arrive * airspace.tick_s, depart * airspace.tick_s) for waypoint, arrive, depart in found.visits
    ]
    if progress.staying:
        visits = (*visits[:-1], replace(visits[-1], depart_s=times_s[len(lead) - 1][2]))
    later = (
        Visit(group, *times_s[group + shift], request.groups[group].label) for group in range(next_group, len(halts))
    )
    return spliced(airspace, progress, found.steps, (*visits, *later))


def divert(picture: Picture, flight: Flight, progress: Progress) -> Plan | Failure:
    """To whichever depot comes first, within the open limits that end in a landing: those stand for the battery."""
    airspace, request = picture.airspace, flight.request
    if not request.depots or progress.vertex is None:
        return Failure(Reason.UNREACHABLE)
    visits = visits_made(airspace, flight, progress)
    if visits[-1].group == len(request.groups):
        return spliced(airspace, progress, progress.steps[:0], visits)
    on_stop = progress.staying and not progress.is_airborne
    start_tick = max(progress.tick, airspace.tick_from(visits[-1].depart_s) if on_stop else 0)
    checks = [
        Check(0, 1, airspace.tick_at(limit.seconds), False)
        if on_stop and limit.from_group == visits[-1].group
        else _what_is_left(picture, flight, replace(progress, visits=visits), limit, 1, start_tick, True)
        for limit in _battery_limits(flight, visits)
    ]
    snap_m = picture.planner.settings.snap_m + airspace.city.settings.separation_m
    depots = airspace.snap_all(request.depots, field=lambda index: f"depots[{index}]", within_m=snap_m)
    found = _search(picture, progress, [_start(progress), Halt(len(depots), LAND, 0)], depots, checks, start_tick)
    if isinstance(found, Failure):
        return found
    if on_stop:
        visits = (*visits[:-1], replace(visits[-1], depart_s=found.visits[0][2] * airspace.tick_s))
    depot, landed_s = found.visits[1][0], found.visits[1][1] * airspace.tick_s
    return spliced(
        airspace, progress, found.steps, (*visits, Visit(len(request.groups), depot, landed_s, landed_s, DEPOTS_LABEL))
    )


def wait_nearby(picture: Picture, flight: Flight, progress: Progress) -> Plan | Failure:
    """For an aircraft in the air: hover close by for as long as its limits can spare, then land there."""
    airspace, visits = picture.airspace, visits_made(picture.airspace, flight, progress)
    holds: dict[Hashable, Pardon] = {key: Pardon(may_land=True) for key in holds_around(picture, progress)}
    places = _waiting_places(picture, progress, holds)
    found: Route | Failure = Failure(Reason.ZONE)
    battery = [
        _what_is_left(picture, flight, replace(progress, visits=visits), limit, 2, progress.tick, True)
        for limit in _battery_limits(flight, visits)
    ]
    for hover_s in dict.fromkeys([_spare_s(picture, flight, visits), 0.0] if len(places) else []):
        halts = [_start(progress), Halt(len(places), PASS, airspace.tick_at(hover_s)), Halt(len(places), LAND, 0)]
        found = _search(picture, progress, halts, np.tile(places, 2), battery, progress.tick, holds)
        if isinstance(found, Route):
            return spliced(airspace, progress, found.steps, visits)
    return found if isinstance(found, Failure) else Failure(Reason.NO_ROUTE)


def holds_around(picture: Picture, progress: Progress) -> list[str]:
    """The weather holds in force where the aircraft is."""
    if progress.vertex is None:
        return []
    node = progress.vertex * picture.airspace.graph.layers + max(progress.layer, 0)
    return [
        zone.id
        for zone in picture.zones.values()
        if zone.kind is ZoneKind.HOLD
        and zone.active_at(picture.now_s)
        and picture.planner.closures[zone.id].contains(node)
    ]


def is_overdue(flight: Flight) -> bool:
    """Whether the current plan is already beyond a limit or a deadline, as one resumed after a hold can be."""
    request, visits = flight.request, {visit.group: visit for visit in flight.plan.visits}
    spans = [(visits[x.from_group].depart_s, x.to_group, x.seconds) for x in request.limits if x.from_group in visits]
    spans += [(request.start_s or 0.0, deadline.group, deadline.seconds) for deadline in request.deadlines]
    return any(group in visits and visits[group].arrive_s - from_s > seconds + 1e-3 for from_s, group, seconds in spans)


def _start(progress: Progress) -> Halt:
    return Halt(1, PASS if progress.is_airborne else LAND, 0)


def _battery_limits(flight: Flight, visits: tuple[Visit, ...]) -> Iterator[Limit]:
    for limit in flight.request.limits:
        if (
            limit.from_group <= visits[-1].group < limit.to_group
            and flight.request.stop_at(limit.to_group) is Stop.LAND
        ):
            yield limit


def _what_is_left(
    picture: Picture, flight: Flight, progress: Progress, limit: Limit, group: int, start_tick: int, in_air_only: bool
) -> Check:
    """A limit whose clock is running, as a bound on the arrival at the query's `group`."""
    airspace = picture.airspace
    began_s, start_s = progress.visits[limit.from_group].depart_s, start_tick * airspace.tick_s
    ends_s = began_s + limit.seconds
    if not in_air_only:
        return Check(0, group, airspace.tick_at(ends_s) - start_tick, True)
    spans = [(sortie[0, 0], sortie[-1, 0]) for sortie in flight.plan.sorties]
    for (_, landed_s), (left_s, _) in pairwise([*spans, (start_s, start_s)] if not progress.is_airborne else spans):
        ends_s += max(0.0, min(left_s, start_s) - max(landed_s, began_s))
    return Check(0, group, airspace.tick_at(ends_s) - start_tick, progress.is_airborne)


def _spare_s(picture: Picture, flight: Flight, visits: tuple[Visit, ...]) -> float:
    """How long the aircraft can hover and still finish as its plan would have."""
    planned, spare_s = {visit.group: visit for visit in flight.plan.visits}, picture.settings.hold_hover_s
    for limit in flight.request.limits:
        if limit.from_group <= visits[-1].group < limit.to_group:
            if limit.to_group not in planned:
                return 0.0
            taken_s = planned[limit.to_group].arrive_s - visits[limit.from_group].depart_s
            spare_s = min(spare_s, limit.seconds - taken_s - HOLD_RESERVE_S)
    return max(spare_s, 0.0)


def _waiting_places(picture: Picture, progress: Progress, pardoned: dict[Hashable, Pardon]) -> Ints:
    airspace = picture.airspace
    near = airspace.nearest_vertices(airspace.city.position(progress.vertex or 0), WAITING_SEARCH_VERTICES)
    landings = airspace.graph.nodes["first"][near * airspace.graph.layers] - 1
    shut = picture.planner.closures.barriers(progress.tick, progress.tick + 1, pardoned).shut
    return np.asarray(near[~shut[landings]][:WAITING_PLACES])


def _search(
    picture: Picture,
    progress: Progress,
    halts: list[Halt],
    onward: Ints,
    checks: list[Check],
    start_tick: int,
    pardons: dict[Hashable, Pardon] | None = None,
) -> Route | Failure:
    """The halts that `onward` has no vertices for come first, and are at the aircraft's own vertex."""
    airspace, planner = picture.airspace, picture.planner
    own = sum(halt.size for halt in halts) - len(onward)
    vertices = np.concatenate([np.full(own, progress.vertex or 0), onward])
    if not progress.is_airborne:
        delay_ticks = airspace.tick_at(planner.settings.max_delay_s)
        take_off_ticks = min([check.ticks for check in checks if check.is_deadline], default=delay_ticks)
        return planner.searcher.find(Query(halts, vertices, checks, start_tick, take_off_ticks, delay_ticks))
    query = Query(
        halts, vertices, checks, start_tick, 0, airspace.tick_at(picture.settings.airborne_delay_s), progress.layer
    )
    node = int(vertices[0]) * airspace.graph.layers + progress.layer
    exits = {key: ticks for key, _ in picture.closed_areas() if (ticks := planner.closures[key].exit_ticks(node))}
    found: Route | Failure = Failure(Reason.NO_ROUTE)
    for slack in EXIT_SLACK_TICKS if exits else (0,):
        # Where areas overlap, the way out of one can lie through another.
        leaving = dict.fromkeys(
            exits, Pardon(start_tick + min(max(exits.values(), default=0), query.delay_ticks) + slack)
        )
        found = planner.searcher.find(query, leaving | (pardons or {}))
        if isinstance(found, Route) or found.reason is not Reason.NO_ROUTE:
            break
    return found
