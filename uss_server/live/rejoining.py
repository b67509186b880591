"""Ways back onto the lanes for an aircraft that has left its plan, checked against all other plans."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from core.aircraft import Envelope
from core.airspace.airspace import Airspace
from core.airspace.dynamics import Dynamics
from core.arrays import Floats
from core.flights import Flight, Plan, Telemetry, Track, Velocity, Visit
from core.geo import DEGREE_M, Position
from core.maps.obstacles import touches_obstacle
from core.planning.envelopes import in_metres, keep_apart, part_flown, position_at
from core.planning.flight_volumes import Operation, intent_around
from core.planning.footprint import track_touches
from core.planning.joins import flyable_join, stopping_point
from core.planning.progress import NO_STEPS, Progress, spliced
from core.planning.retiming import retimed
from core.volumes import VolumeArrays
from uss_server.live.contact import AT_REST
from uss_server.live.state import LiveState

CANDIDATE_VERTICES = 8
EXTRA_TICKS = (0, 2, 5)
"""A slower join may let another aircraft go by."""
MOST_WAYS = 6
LOOK_AHEAD_S = 10.0

Join = tuple[Track, int, int]
"""A way from the reported position, and the vertex and the layer that it ends on."""


def visits_seen(flight: Flight, report: Telemetry, conforming_s: float) -> tuple[Visit, ...]:
    """The visits that were over while the aircraft was last known to conform. Having left, it has made the first."""
    visits = flight.plan.visits
    if not visits:
        origins = flight.request.groups[0]
        nearest = int(np.argmin([report.position.distance_m(origin) for origin in origins.waypoints]))
        visits = (Visit(0, nearest, report.time_s, report.time_s, origins.label),)
    left_s = min(visits[0].depart_s, report.time_s)
    last_group = len(flight.request.groups) - 1
    later = (visit for visit in visits[1:] if visit.depart_s <= conforming_s and visit.group < last_group)
    return (replace(visits[0], arrive_s=left_s, depart_s=left_s), *later)


def ways_back(
    live: LiveState, flight: Flight, report: Telemetry, visits: tuple[Visit, ...], *, may_keep_path: bool
) -> list[Progress]:
    """Points from which a new plan can start, the soonest first."""
    airspace = live.airspace
    report = replace(report, time_s=min(report.time_s, live.now_s), height_m=max(report.height_m, 0.0))
    if (aircraft := airspace.city.settings.aircraft) and (dynamics := airspace.city.dynamics):
        velocity = report.velocity or AT_REST
        gentle = retimed(airspace, aircraft, flight, report, velocity) if may_keep_path else iter(())
        from_rest = (_from_rest(airspace, *way, visits) for way in _flyable_joins(live, dynamics, report, velocity))
        return [*_free(live, flight, report, islice(gentle, MOST_WAYS), 2), *_free(live, flight, report, from_rest)]
    return _free(live, flight, report, (_from_rest(airspace, *way, visits) for way in _straight_joins(live, report)))


def _from_rest(airspace: Airspace, join: Track, vertex: int, layer: int, visits: tuple[Visit, ...]) -> Progress:
    """A real aircraft starts to move before its lattice path does, so that path begins with a hover."""
    ticks = airspace.tick_from(join[-1, 0]) + np.arange(airspace.settle_ticks + 1)
    steps = np.column_stack(np.broadcast_arrays(ticks, vertex, layer))
    return Progress(int(ticks[-1]), vertex, layer, steps, join, visits)


def _free(
    live: LiveState, flight: Flight, report: Telemetry, ways: Iterable[Progress], most: int = MOST_WAYS
) -> list[Progress]:
    """The first few ways that are clear of other flights and enter no closed area."""
    airspace, free = live.airspace, list[Progress]()
    envelope = airspace.city.settings.envelope(flight.request.time_margin_s)
    separation_m = airspace.city.settings.separation_m
    others, seen_until_s = list[tuple[Floats, Envelope]](), -math.inf
    for way in ways:
        if way.join[-1, 0] > seen_until_s:
            seen_until_s = way.join[-1, 0] + LOOK_AHEAD_S
            others = list(_tracks_near(live, flight, report, seen_until_s))
        under_way = np.searchsorted(way.steps[:, 0], report.time_s / airspace.tick_s - envelope.time_s, side="right")
        on_lanes = Plan(way.steps[max(under_way - 1, 0) :], (), (), envelope=envelope)
        mine = in_metres(airspace, way.join)
        if (
            all(keep_apart(mine, envelope, other, theirs, separation_m) for other, theirs in others)
            and not live.planner.meets_traffic(on_lanes)
            and _is_clear_of_ground(airspace, way, mine)
            and not _enters_closed_area(live, fixed := _until_free_to_turn(airspace, flight, way), envelope.time_s)
            and not _enters_held_volumes(live, fixed, envelope)
        ):
            free.append(way)
            if len(free) == most:
                break
    return free


def _is_clear_of_ground(airspace: Airspace, way: Progress, path: Floats) -> bool:
    """Of terrain and obstacles. An aircraft that is too near an obstacle already may go back to the path it was on."""
    city, join = airspace.city, way.join
    if city.terrain:
        points = position_at(path, np.arange(path[0, 0], path[-1, 0], 0.5))
        heights_m = points[:, 2] - city.ground_m(*city.frame.to_degrees(points[:, :2]).T)
        if heights_m.min() < min(join[0, 3], join[-1, 3], city.settings.floor_m) - city.settings.spacing_m / 2:
            return False
    keeps_path = way.steps[0, 0] * airspace.tick_s < join[0, 0]
    return not touches_obstacle(city, join) or (keeps_path and touches_obstacle(city, join[:1]))


def _until_free_to_turn(airspace: Airspace, flight: Flight, way: Progress) -> Track:
    return spliced(airspace, flight, way, NO_STEPS, way.visits).sorties[0]


def _straight_joins(live: LiveState, report: Telemetry) -> Iterator[Join]:
    airspace, limits = live.airspace, live.airspace.city.settings
    start, ends = (report.time_s, report.position.lat, report.position.lon, report.height_m), []
    for across_m, rise_m, vertex, layer in _nodes_near(live, report.position, report.height_m):
        flying_s = max(across_m / limits.speed_mps, abs(rise_m) / limits.climb_mps, airspace.tick_s / 2)
        tick = airspace.tick_from(max(report.time_s + flying_s, live.now_s + live.settings.reaction_s))
        ends += [(tick + extra, across_m + abs(rise_m), vertex, layer) for extra in EXTRA_TICKS]
    for tick, _, vertex, layer in sorted(ends):
        end = (tick * airspace.tick_s, *airspace.degrees[vertex], airspace.height_m(vertex, layer))
        yield np.array([start, end]), vertex, layer


def _flyable_joins(live: LiveState, dynamics: Dynamics, report: Telemetry, velocity: Velocity) -> Iterator[Join]:
    airspace, limits = live.airspace, live.airspace.city.settings
    stop = stopping_point(airspace, dynamics, report, velocity)
    place = Position(*airspace.city.frame.to_degrees(stop[:2]).tolist())
    ends = [
        (max(across_m / limits.speed_mps, abs(rise_m) / limits.climb_mps) + extra, extra, vertex, layer)
        for across_m, rise_m, vertex, layer in _nodes_near(live, place, float(stop[2]))
        for extra in EXTRA_TICKS
    ]
    for _, extra, vertex, layer in sorted(ends):
        goal = np.append(airspace.city.points[vertex, :2], airspace.height_m(vertex, layer))
        join = flyable_join(airspace, dynamics, report, velocity, goal, extra)
        if join[-1, 0] >= live.now_s + live.settings.reaction_s:
            yield join, vertex, layer


def _nodes_near(live: LiveState, place: Position, height_m: float) -> Iterator[tuple[float, float, int, int]]:
    """The distance across, the rise, the vertex and the layer of each."""
    airspace = live.airspace
    for vertex in airspace.nearest_vertices(place, CANDIDATE_VERTICES).tolist():
        across_m = place.distance_m(airspace.city.position(vertex))
        for layer in range(airspace.graph.layers):
            rise_m = airspace.height_m(vertex, layer) - height_m
            if max(across_m, abs(rise_m)) <= live.settings.rejoin_m and airspace.is_open(vertex, layer):
                yield across_m, rise_m, vertex, layer


def _tracks_near(live: LiveState, flight: Flight, report: Telemetry, end_s: float) -> Iterator[tuple[Floats, Envelope]]:
    """The parts of other plans, in metres, that may be flown until `end_s` at about the report's latitude."""
    limits, margin_s = live.airspace.city.settings, flight.request.time_margin_s
    reach_m = limits.speed_mps * (end_s - report.time_s) + limits.separation_m + 2 * limits.envelope().horizontal_m
    reach = 1.01 * reach_m / DEGREE_M
    for other in live.flights.values():
        for part in (
            part_flown(other.plan, report.time_s - margin_s, end_s + margin_s) if other.key != flight.key else ()
        ):
            lats = part[:, 1].tolist()
            if min(lats) - reach <= report.position.lat <= max(lats) + reach:
                yield in_metres(live.airspace, part), other.plan.envelope


def _enters_held_volumes(live: LiveState, join: Track, envelope: Envelope) -> bool:
    """Whether it comes within the separation of an intent that the aircraft is not that near to already."""
    if not live.held:
        return False
    airspace, gap_m = live.airspace, live.airspace.city.settings.separation_m
    track = np.column_stack([join[:, :3], join[:, 3] + airspace.city.ground_m(join[:, 1], join[:, 2])])
    boxes = intent_around(Operation((track,), envelope), gap_m, airspace.tick_s).volumes
    start, whole = VolumeArrays([replace(boxes[0], end_s=boxes[-1].end_s)]), VolumeArrays(boxes)
    return any(whole.meets(held.volumes) and not start.meets(held.volumes) for held in live.held.values())


def _enters_closed_area(live: LiveState, join: Track, margin_s: float) -> bool:
    """An aircraft that is inside an area already does not enter it."""
    airspace, first_s, last_s = live.airspace, join[0, 0] - margin_s, join[-1, 0] + margin_s
    on_map = (live.zones[key] for key in live.planner.closures if isinstance(key, str))
    closed = [
        zone.volumes
        for zone in chain(live.protections.values(), on_map)
        if any(x.start_s < last_s and x.end_s > first_s for x in zone.windows)
    ]
    return track_touches(airspace, tuple(chain.from_iterable(closed)), join) and any(
        track_touches(airspace, volumes, join) and not track_touches(airspace, volumes, join[[0, 0]])
        for volumes in closed
    )
