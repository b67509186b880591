"""New plans for a flight that is under way: on through its groups, to a depot, to a place to wait, or down.

The caller has released the flight's own reservation, and says which closed areas the aircraft may move in.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from types import MappingProxyType

import numpy as np

from core.aircraft import NO_ENVELOPE
from core.airspace.moves import landings
from core.arrays import Ints
from core.flights import GROUND, Flight, Plan, Reason, Rejection, Visit
from core.planning.closures import Exemption
from core.planning.envelopes import in_metres, keep_apart, part_flown
from core.planning.planner import Planner
from core.planning.progress import Progress, spliced, visits_made
from core.planning.search.query import (
    Query,
    QueryGroup,
    TimeBound,
    deadline_bound,
    limit_bound,
    query_groups,
    settle_ticks,
    snap_waypoints,
    visit_of,
)
from core.planning.search.searcher import Failure, Route
from core.planning.search.workspace import HOVER, LAND, PASS
from core.requests import Limit, Stop

DEPOTS_LABEL, LANDING_LABEL = "depots", "landing"
NEAREST_SPOTS = 24
SPOT_OPEN_S = 30.0
"""A spot that is closed for less than this is worth waiting for."""
HOLD_RESERVE_S = 30.0
"""Left of a limit's spare time for getting to the waiting place, and for an ideal landing and take-off there."""

Exemptions = Mapping[Hashable, Exemption]
NO_EXEMPTIONS: Exemptions = MappingProxyType({})


class Replanner:
    """Plans among a planner's traffic and zones, from a `Progress`. It reserves nothing.

    An aircraft in the air takes at most `airborne_delay_s` of delay, and hovers at most `hold_hover_s` when held.
    """

    def __init__(self, planner: Planner, *, airborne_delay_s: float, hold_hover_s: float) -> None:
        self._planner, self._airspace = planner, planner.airspace
        self._airborne_delay_s, self._hold_hover_s = airborne_delay_s, hold_hover_s
        self._snap_m = planner.settings.snap_m + planner.airspace.city.settings.edge_m
        dynamics = planner.airspace.city.dynamics
        self._hold_reserve_s = HOLD_RESERVE_S + (len(dynamics.landing) + len(dynamics.take_off) if dynamics else 0)

    def go_on(
        self, flight: Flight, progress: Progress, exempt: Exemptions = NO_EXEMPTIONS, *, lenient: bool = False
    ) -> Plan | Rejection:
        """Through the groups still to visit, within what is left of the limits and deadlines.

        `lenient` is for a flight that was held: its deadlines are waived, and its limits count time in the air alone.
        """
        if flight.diverted:
            return self.divert(flight, progress, exempt)
        airspace, request, visits = self._airspace, flight.request, progress.visits
        groups = query_groups(airspace, request)
        vertices = snap_waypoints(airspace, request, self._snap_m)
        next_group = visits[-1].group + 1 if visits else 0
        if next_group >= len(groups):
            return spliced(airspace, flight, progress, progress.steps[:0], visits)
        start_tick, bounds = (
            max(self._ready_tick(flight, progress), 0 if visits else airspace.tick_from(request.start_s or 0.0)),
            [],
        )
        lead = [_start(progress)] if visits else []
        if progress.staying:
            arrival_tick = airspace.tick_from(visits[-1].arrive_s) - settle_ticks(airspace, request, next_group - 1)
            dwelt_tick = arrival_tick + groups[next_group - 1].dwell_ticks
            if progress.is_airborne:
                stop = HOVER if progress.layer == 0 and groups[next_group - 1].stop == HOVER else PASS
                lead.append(QueryGroup(1, stop, max(dwelt_tick - start_tick, 0)))
                bounds.append(TimeBound(0, 1, 0, True))
            else:
                start_tick = max(start_tick, dwelt_tick)
        shift = len(lead) - next_group
        first_to_leave = next_group - progress.staying
        for limit in request.limits:
            if limit.from_group >= first_to_leave:
                whole = limit_bound(airspace, request, limit)
                bounds.append(whole._replace(from_group=limit.from_group + shift, to_group=limit.to_group + shift))
            elif limit.to_group >= next_group:
                bounds.append(self._what_is_left(flight, progress, limit, limit.to_group + shift, start_tick, lenient))
        for deadline in () if lenient else request.deadlines:
            if deadline.group >= next_group:
                due_s = (request.start_s or 0.0) + deadline.seconds
                due = deadline_bound(airspace, request, deadline.group, due_s, start_tick)
                bounds.append(due._replace(to_group=deadline.group + shift))
        onward = vertices[sum(group.size for group in groups[:next_group]) :]
        found = self._search(flight, progress, lead + groups[next_group:], onward, bounds, start_tick, exempt)
        if isinstance(found, Failure):
            return _rejection(found)
        if progress.staying:
            left = visit_of(airspace, request, next_group - 1, *found.visits[len(lead) - 1])
            visits = (*visits[:-1], replace(visits[-1], depart_s=left.depart_s))
        later = (visit_of(airspace, request, x, *found.visits[x + shift]) for x in range(next_group, len(groups)))
        return self._spliced(flight, progress, found.steps, (*visits, *later))

    def divert(self, flight: Flight, progress: Progress, exempt: Exemptions) -> Plan | Rejection:
        """To whichever depot comes first, within the open limits that end in a landing: those stand for the battery."""
        airspace, request = self._airspace, flight.request
        if not request.depots or progress.vertex is None:
            return Rejection(Reason.UNREACHABLE, "the flight has no depots, or has not left")
        visits = visits_made(airspace, flight, progress)
        if visits[-1].group == len(request.groups):
            return spliced(airspace, flight, progress, progress.steps[:0], visits)
        on_stop = progress.staying and not progress.is_airborne
        start_tick = max(self._ready_tick(flight, progress), airspace.tick_from(visits[-1].depart_s) if on_stop else 0)
        bounds = [
            TimeBound(0, 1, airspace.tick_at(limit.seconds), False)
            if on_stop and limit.from_group == visits[-1].group
            else self._what_is_left(flight, replace(progress, visits=visits), limit, 1, start_tick, True)
            for limit in _battery_limits(flight, visits)
        ]
        depots = airspace.snap_all(request.depots, field=lambda index: f"depots[{index}]", within_m=self._snap_m)
        found = self._search(
            flight, progress, [_start(progress), QueryGroup(len(depots), LAND, 0)], depots, bounds, start_tick, exempt
        )
        if isinstance(found, Failure):
            return _rejection(found)
        if on_stop:
            visits = (*visits[:-1], replace(visits[-1], depart_s=found.visits[0][2] * airspace.tick_s))
        depot, landed_s = found.visits[1][0], found.visits[1][1] * airspace.tick_s
        return self._spliced(
            flight,
            progress,
            found.steps,
            (*visits, Visit(len(request.groups), depot, landed_s, landed_s, DEPOTS_LABEL)),
        )

    def land_nearby(self, flight: Flight, progress: Progress, exempt: Exemptions) -> Plan | Rejection:
        """For an aircraft in the air: end the flight on whichever free spot it can be down on first."""
        airspace = self._airspace
        coming = [self.closed_from(key, progress) for key in self.areas_around(progress)]
        # In an area that is yet to close, the nearest spots may be too late, where those beyond its edge are not.
        ticks = {progress.tick, max(coming, default=progress.tick)}
        spots = np.unique(np.concatenate([self._spots_near(progress, tick, exempt) for tick in ticks]))
        if not len(spots):
            return _rejection(Failure(Reason.ZONE))
        groups = [_start(progress), QueryGroup(len(spots), LAND, 0)]
        found = self._search(flight, progress, groups, spots, [], progress.tick, exempt)
        if isinstance(found, Failure):
            return _rejection(found)
        landed_s = found.visits[1][1] * airspace.tick_s
        landing = Visit(len(flight.request.groups), 0, landed_s, landed_s, LANDING_LABEL)
        return self._spliced(flight, progress, found.steps, (*visits_made(airspace, flight, progress), landing))

    def areas_around(self, progress: Progress) -> list[Hashable]:
        """The closed areas in which the aircraft is, or stands, of those that are closed while it may yet be flying."""
        if progress.vertex is None:
            return []
        last_tick = progress.tick + self._airspace.tick_at(self._airborne_delay_s)
        return [
            key
            for key in self._planner.closures.containing(self._node(progress))
            if key not in self._planner.joins and self.closed_from(key, progress) <= last_tick
        ]

    def closed_from(self, area: Hashable, progress: Progress) -> int:
        """The first tick at which one of `areas_around` is closed where the aircraft is."""
        return self._planner.closures[area].closed_from(progress.tick, self._node(progress))

    def wait_nearby(self, flight: Flight, progress: Progress, exempt: Exemptions) -> Plan | Rejection:
        """For an aircraft in the air: hover close by for as long as its limits can spare, then land there."""
        airspace, visits = self._airspace, visits_made(self._airspace, flight, progress)
        places = self._spots_near(progress, progress.tick, exempt)
        failure = Failure(Reason.ZONE)
        battery = [
            self._what_is_left(flight, replace(progress, visits=visits), limit, 2, progress.tick, True)
            for limit in _battery_limits(flight, visits)
        ]
        for hover_s in dict.fromkeys([self._spare_s(flight, visits), 0.0] if len(places) else []):
            groups = [
                _start(progress),
                QueryGroup(len(places), PASS, airspace.tick_at(hover_s)),
                QueryGroup(len(places), LAND, 0),
            ]
            found = self._search(flight, progress, groups, np.tile(places, 2), battery, progress.tick, exempt)
            if isinstance(found, Route):
                return self._spliced(flight, progress, found.steps, visits)
            failure = found
        return _rejection(failure)

    def _node(self, progress: Progress) -> int:
        return (progress.vertex or 0) * self._airspace.graph.layers + max(progress.layer, 0)

    def _ready_tick(self, flight: Flight, progress: Progress) -> int:
        """A real aircraft on the ground needs time to start up, unless it is doing so for its old plan."""
        aircraft = self._airspace.city.settings.aircraft
        if aircraft is None or progress.is_airborne:
            return progress.tick
        take_offs = (self._airspace.tick_from(sortie[0, 0]) for sortie in flight.plan.sorties if not sortie[0, 3])
        started_tick = progress.tick + self._airspace.tick_from(aircraft.start_up_s)
        return min([started_tick, *(tick for tick in take_offs if tick >= progress.tick)])

    def _spliced(self, flight: Flight, progress: Progress, onward: Ints, visits: tuple[Visit, ...]) -> Plan | Rejection:
        """New steps also bend a real aircraft's trajectory just before them, where another's join may pass close by."""
        airspace = self._airspace
        plan = spliced(airspace, flight, progress, onward, visits)
        bent_s = (progress.tick - airspace.settle_ticks) * airspace.tick_s, progress.tick * airspace.tick_s
        if airspace.settle_ticks and progress.is_airborne and self._planner.joins:
            own = in_metres(airspace, part_flown(replace(plan, envelope=NO_ENVELOPE), *bent_s)[0])
            for other in self._planner.joins.values():
                join = in_metres(airspace, other.join)
                if not keep_apart(own, plan.envelope, join, other.envelope, airspace.city.settings.separation_m):
                    return _rejection(Failure(Reason.NO_ROUTE))
        return plan

    def _what_is_left(
        self, flight: Flight, progress: Progress, limit: Limit, group: int, start_tick: int, in_air_only: bool
    ) -> TimeBound:
        """A limit whose clock is running, as a bound on the arrival at the query's `group`."""
        airspace = self._airspace
        began_s, start_s = progress.visits[limit.from_group].depart_s, start_tick * airspace.tick_s
        ends_s = began_s + limit.seconds - settle_ticks(airspace, flight.request, limit.to_group) * airspace.tick_s
        if not in_air_only:
            return TimeBound(0, group, airspace.tick_at(ends_s) - start_tick, True)
        spans = [(sortie[0, 0], sortie[-1, 0]) for sortie in flight.plan.sorties]
        for (_, landed_s), (left_s, _) in pairwise([*spans, (start_s, start_s)] if not progress.is_airborne else spans):
            ends_s += max(0.0, min(left_s, start_s) - max(landed_s, began_s))
        return TimeBound(0, group, airspace.tick_at(ends_s) - start_tick, progress.is_airborne)

    def _spare_s(self, flight: Flight, visits: tuple[Visit, ...]) -> float:
        """How long the aircraft can hover and still finish as its plan would have."""
        planned, spare_s = {visit.group: visit for visit in flight.plan.visits}, self._hold_hover_s
        for limit in flight.request.limits:
            if limit.from_group <= visits[-1].group < limit.to_group:
                if limit.to_group not in planned:
                    return 0.0
                taken_s = planned[limit.to_group].arrive_s - visits[limit.from_group].depart_s
                spare_s = min(spare_s, limit.seconds - taken_s - self._hold_reserve_s)
        return max(spare_s, 0.0)

    def _spots_near(self, progress: Progress, tick: int, exempt: Exemptions) -> Ints:
        """The nearest on which a landing is allowed at about a tick."""
        airspace = self._airspace
        shut = self._planner.closures.barriers(tick, tick + airspace.tick_from(SPOT_OPEN_S), exempt).shut
        spots = np.flatnonzero(airspace.can_land)
        spots = spots[~shut[landings(airspace.graph, spots)]]
        if len(spots) <= NEAREST_SPOTS:
            return spots
        east_m, north_m = (airspace.city.points[spots, :2] - airspace.city.points[progress.vertex, :2]).T
        return np.sort(spots[np.argpartition(east_m**2 + north_m**2, NEAREST_SPOTS)[:NEAREST_SPOTS]])

    def _search(
        self,
        flight: Flight,
        progress: Progress,
        groups: list[QueryGroup],
        onward: Ints,
        bounds: list[TimeBound],
        start_tick: int,
        exempt: Exemptions,
    ) -> Route | Failure:
        """The groups that `onward` has no vertices for come first, and are at the aircraft's own vertex."""
        airspace, planner = self._airspace, self._planner
        own = sum(group.size for group in groups) - len(onward)
        vertices = np.concatenate([np.full(own, progress.vertex or 0), onward])
        margin = airspace.tick_from(flight.request.time_margin_s)
        if not progress.is_airborne:
            delay_ticks = airspace.tick_at(planner.settings.max_delay_s)
            take_off_ticks = min([bound.ticks for bound in bounds if bound.is_deadline], default=delay_ticks)
            if progress.vertex is not None and take_off_ticks >= 0:  # It must be gone before another needs the spot.
                since_tick = max(int(progress.steps[-1, 0]), progress.tick - 1)
                last_tick = planner.ground_free_until(progress.vertex, since_tick, start_tick + take_off_ticks, margin)
                if (take_off_ticks := last_tick - start_tick) < 0:
                    return Failure(Reason.NO_ROUTE)
            query = Query(groups, vertices, bounds, start_tick, take_off_ticks, delay_ticks, GROUND, margin)
            return planner.budget.find(planner.searcher, query)
        delay_ticks = airspace.tick_at(self._airborne_delay_s)
        query = Query(groups, vertices, bounds, start_tick, 0, delay_ticks, progress.layer, margin)
        return planner.searcher.find(query, exempt) if exempt else planner.budget.find(planner.searcher, query)


def is_landing_on_a_free_spot(flight: Flight) -> bool:
    return flight.diverted and flight.plan.visits[-1].label == LANDING_LABEL


def is_overdue(flight: Flight) -> bool:
    """Whether the current plan is already beyond a limit or a deadline, as one resumed after a hold can be."""
    request, visits = flight.request, {visit.group: visit for visit in flight.plan.visits}
    spans = [(visits[x.from_group].depart_s, x.to_group, x.seconds) for x in request.limits if x.from_group in visits]
    spans += [(request.start_s or 0.0, deadline.group, deadline.seconds) for deadline in request.deadlines]
    return any(group in visits and visits[group].arrive_s - from_s > seconds + 1e-3 for from_s, group, seconds in spans)


def _start(progress: Progress) -> QueryGroup:
    return QueryGroup(1, PASS if progress.is_airborne else LAND, 0)


def _battery_limits(flight: Flight, visits: tuple[Visit, ...]) -> Iterator[Limit]:
    for limit in flight.request.limits:
        if (
            limit.from_group <= visits[-1].group < limit.to_group
            and flight.request.stop_at(limit.to_group) is Stop.LAND
        ):
            yield limit


def _rejection(failure: Failure) -> Rejection:
    return Rejection(failure.reason, "no trajectory leads on from the aircraft's position")
