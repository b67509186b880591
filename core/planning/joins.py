"""A real aircraft's way back to the lattice from anywhere: straight lines, averaged like a lattice path."""

import math

import numpy as np

from core.aircraft import AircraftProfile
from core.airspace.airspace import Airspace
from core.airspace.dynamics import Dynamics
from core.arrays import Floats
from core.flights import Telemetry, Track, Velocity
from core.geo import Position


def stopping_point(airspace: Airspace, dynamics: Dynamics, report: Telemetry, velocity: Velocity) -> Floats:
    """East, north and height above ground of where an aircraft would come to rest if it braked now."""
    stop = _run_on(airspace, dynamics, report, velocity)[-1]
    return np.append(stop[:2], stop[2] - _ground_m(airspace, stop))


def flyable_join(
    airspace: Airspace, dynamics: Dynamics, report: Telemetry, velocity: Velocity, goal: Floats, extra_ticks: int
) -> Track:
    """From a report, at its velocity, to rest at east, north and height above ground `goal` at the start of a tick.

    It is straight in true height, and takes no notice of ground that rises between its ends.
    """
    aircraft = airspace.city.settings.aircraft
    assert aircraft is not None
    run_on = _run_on(airspace, dynamics, report, velocity)
    goal = np.append(goal[:2], goal[2] + _ground_m(airspace, goal))
    east_m, north_m, rise_m = (goal - run_on[-1]).tolist()
    descent_mps, climb_mps = _vertical_rates(aircraft, dynamics)
    seconds = max(math.hypot(east_m, north_m) / aircraft.speed_mps, rise_m / climb_mps, -rise_m / descent_mps)
    across = np.linspace(run_on[-1], goal, math.ceil(seconds) + extra_ticks + 2)[1:]
    points = _averaged(np.concatenate([run_on, across, [goal] * 2 * dynamics.settle_ticks]), dynamics)
    times_s = report.time_s + np.arange(len(points))
    join = track_of(airspace, np.column_stack([times_s, points]))
    if (end_s := math.ceil(times_s[-1])) > times_s[-1] + 1e-3:
        join = join[[*range(len(join)), -1]]
    join[-1, 0] = end_s
    return join


def track_of(airspace: Airspace, path: Floats) -> Track:
    """From rows of (time, east, north, true height)."""
    city = airspace.city
    lat, lon = city.frame.to_degrees(path[:, 1:3]).T
    heights_m = (path[:, 3] - city.ground_m(lat, lon)).round(6) + 0.0 if city.terrain else path[:, 3]
    return np.column_stack([path[:, 0], lat, lon, heights_m])


def true_place(airspace: Airspace, position: Position, height_m: float) -> Floats:
    """East, north and true height."""
    city = airspace.city
    ground_m = city.ground_m(position.lat, position.lon) if city.terrain else 0.0
    return np.array([*city.frame.east_north(position), height_m + ground_m])


def within_speeds(aircraft: AircraftProfile, velocity: Velocity) -> Floats:
    """An aircraft may have been faster than its profile, but no plan is."""
    share = aircraft.speed_mps / max(math.hypot(*velocity[:2]), aircraft.speed_mps)
    up_mps = min(max(velocity.up_mps, -aircraft.descent_mps), aircraft.climb_mps)
    return np.array([share * velocity.east_mps, share * velocity.north_mps, up_mps])


def _run_on(airspace: Airspace, dynamics: Dynamics, report: Telemetry, velocity: Velocity) -> Floats:
    """A straight path through the report, as long as the averaging. So the average has its place and its velocity."""
    aircraft = airspace.city.settings.aircraft
    assert aircraft is not None
    descent_mps, climb_mps = _vertical_rates(aircraft, dynamics)
    height_m, settle = max(report.height_m, 0.0), dynamics.settle_ticks
    up_mps = min(max(velocity.up_mps, -descent_mps, -height_m / settle), climb_mps)
    start = true_place(airspace, report.position, height_m)
    step = (*within_speeds(aircraft, velocity)[:2], up_mps)
    return np.asarray(start + np.outer(np.arange(-settle, settle + 1), step))


def _ground_m(airspace: Airspace, place: Floats) -> float:
    city = airspace.city
    return float(city.ground_m(*city.frame.to_degrees(place[:2]))) if city.terrain else 0.0


def _vertical_rates(aircraft: AircraftProfile, dynamics: Dynamics) -> tuple[float, float]:
    """Of descent and climb, such that the averaging made for flight over the ground keeps the vertical limits too."""
    range_mps = aircraft.descent_mps + aircraft.climb_mps
    share = min(aircraft.vertical_acceleration_mps2 / dynamics.weights.max(), 2 * aircraft.speed_mps, range_mps)
    return aircraft.descent_mps * share / range_mps, aircraft.climb_mps * share / range_mps


def _averaged(path: Floats, dynamics: Dynamics) -> Floats:
    return np.column_stack([np.convolve(axis, dynamics.weights, "valid") for axis in path.T])
