"""Ways back onto the lanes for an aircraft that has left its plan: a straight line, checked against all other plans."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import GROUND, NO_TRACK, Flight, Telemetry, Track, Visit
from core.planning.footprint import track_touches
from core.planning.progress import Progress, stop_of
from core.requests import Stop
from uss_server.live.picture import Picture

CANDIDATE_VERTICES = 8
EXTRA_TICKS = (0, 2, 5)
"""A slower join may let another aircraft go by."""
MOST_WAYS = 6
LANDED_M = 0.5
METRES_PER_DEGREE = 110_000.0


def is_landed(airspace: Airspace, report: Telemetry) -> bool:
    """Where the lowest layer is at ground level, height cannot tell."""
    return report.height_m < LANDED_M and float(airspace.city.points[:, 2].min()) > 2 * LANDED_M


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


def ways_back(picture: Picture, flight: Flight, report: Telemetry, visits: tuple[Visit, ...]) -> list[Progress]:
    """Points from which a new plan can start, the soonest first."""
    airspace, settings, now_s = picture.airspace, picture.settings, picture.now_s
    near = airspace.nearest_vertices(report.position, CANDIDATE_VERTICES).tolist()
    away_m = [report.position.distance_m(airspace.city.position(vertex)) for vertex in near]
    if is_landed(airspace, report) and away_m[0] <= settings.deviation_m:
        last = visits[-1]
        waypoint = flight.request.groups[last.group].waypoints[last.waypoint]
        staying = stop_of(flight, last) is Stop.LAND and airspace.nearest_vertices(waypoint, 1)[0] == near[0]
        standing = np.array([[airspace.tick_at(now_s), near[0], GROUND]])
        return [
            Progress(
                airspace.tick_from(now_s + settings.reaction_s), near[0], GROUND, standing, NO_TRACK, visits, staying
            )
        ]
    start_s, height_m, limits = min(report.time_s, now_s), max(report.height_m, 0.0), airspace.city.settings
    ends = []
    for vertex, across_m in zip(near, away_m, strict=True):
        for layer in range(airspace.graph.layers):
            rise_m = abs(airspace.height_m(vertex, layer) - height_m)
            if max(across_m, rise_m) <= settings.rejoin_m:
                flying_s = max(across_m / limits.speed_mps, rise_m / limits.climb_mps, airspace.tick_s / 2)
                tick = airspace.tick_from(max(start_s + flying_s, now_s + settings.reaction_s))
                ends += [(tick + extra, across_m + rise_m, vertex, layer) for extra in EXTRA_TICKS]
    if not ends:
        return []
    start = (start_s, report.position.lat, report.position.lon, height_m)
    others = list(_tracks_near(picture, flight, start, max(ends)[0] * airspace.tick_s))
    ways = []
    for tick, _, vertex, layer in sorted(ends):
        join = np.array([start, (tick * airspace.tick_s, *airspace.degrees[vertex], airspace.height_m(vertex, layer))])
        if _keeps_apart(airspace, join, others) and not _enters_closed_area(picture, join):
            ways.append(Progress(tick, vertex, layer, np.array([[tick, vertex, layer]]), join, visits))
            if len(ways) == MOST_WAYS:
                break
    return ways


def in_metres(airspace: Airspace, track: Track) -> Floats:
    """Rows of (time, east, north, height)."""
    return np.column_stack([track[:, 0], airspace.city.frame.to_metres(track[:, 1], track[:, 2]), track[:, 3]])


def position_at(path: Floats, times_s: Floats | float) -> Floats:
    """Where a path in metres is at these times; before and after it, at its ends."""
    return np.stack([np.interp(times_s, path[:, 0], path[:, axis]) for axis in (1, 2, 3)], axis=-1)


def _tracks_near(picture: Picture, flight: Flight, start: tuple[float, ...], end_s: float) -> Iterator[Floats]:
    """The parts of other sorties, in metres, that are flown in this time at about this latitude."""
    limits, start_s = picture.airspace.city.settings, start[0]
    reach = (2 * limits.speed_mps * (end_s - start_s) + limits.separation_m) / METRES_PER_DEGREE
    for other in picture.flights.values():
        for sortie in other.plan.sorties if other.key != flight.key else ():
            if sortie[0, 0] < end_s and sortie[-1, 0] > start_s:
                first, last = np.searchsorted(sortie[:, 0], (start_s, end_s))
                part = sortie[max(first - 1, 0) : last + 1]
                lats = part[:, 1].tolist()
                if min(lats) - reach <= start[1] <= max(lats) + reach:
                    yield in_metres(picture.airspace, part)


def _keeps_apart(airspace: Airspace, join: Track, others: list[Floats]) -> bool:
    mine = in_metres(airspace, join)
    for other in others:
        first_s, last_s = max(mine[0, 0], other[0, 0]), min(mine[-1, 0], other[-1, 0])
        if first_s >= last_s:
            continue
        times_s = other[:, 0].clip(first_s, last_s)
        gaps = position_at(mine, times_s) - position_at(other, times_s)
        drifts = np.diff(gaps, axis=0)
        share = (-(gaps[:-1] * drifts).sum(axis=1) / np.maximum((drifts**2).sum(axis=1), 1e-12)).clip(0, 1)
        if (
            np.linalg.norm(gaps[:-1] + share[:, None] * drifts, axis=1).min()
            < airspace.city.settings.separation_m - 1e-4
        ):
            return False
    return True


def _enters_closed_area(picture: Picture, join: Track) -> bool:
    """An aircraft that is inside an area already does not enter it."""
    for _, zone in picture.closed_areas():
        if any(window.start_s < join[-1, 0] and window.end_s > join[0, 0] for window in zone.windows):
            touches, starts_inside = (
                track_touches(picture.airspace, zone.volumes, part) for part in (join, join[[0, 0]])
            )
            if touches and not starts_inside:
                return True
    return False
