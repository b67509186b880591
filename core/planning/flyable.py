"""The trajectories of real aircraft: along the lattice, and back onto it. `core.airspace.dynamics` has the method."""

import math
from itertools import pairwise

import numpy as np

from core.aircraft import AircraftProfile
from core.airspace.airspace import Airspace
from core.airspace.dynamics import Dynamics
from core.arrays import Floats
from core.flights import GROUND, Steps, Telemetry, Track, Velocity

STRAIGHT = np.array([1e-10, 1e-10, 1e-5])
"""A point is left out when the velocity changes by less than this in a tick: degrees, and metres of height."""
LONGEST_RUN_TICKS = 16


def flyable_sorties(airspace: Airspace, dynamics: Dynamics, steps: Steps) -> tuple[Track, ...]:
    """Steps that begin in the air begin at rest. Those that end there go on until the aircraft has come to rest."""
    ends = [0, *np.flatnonzero(steps[:, 2] == GROUND).tolist(), len(steps) - 1]
    parts = (steps[first : last + 1] for first, last in pairwise(ends) if last > first)
    return tuple([_sortie(airspace, dynamics, part) for part in parts if part[0, 2] != GROUND or part[1, 2] != GROUND])


def _sortie(airspace: Airspace, dynamics: Dynamics, steps: Steps) -> Track:
    settings, settle = airspace.city.settings, dynamics.settle_ticks
    ticks, layers = steps[:, 0] - steps[0, 0], steps[:, 2]
    count = int(ticks[-1]) + 1 + (0 if layers[-1] == GROUND else settle)
    step_at = (np.searchsorted(ticks, np.arange(-settle, count + settle), side="right") - 1).clip(0)
    origin = airspace.degrees[steps[0, 1]]
    path = airspace.degrees[steps[step_at, 1]] - origin
    path[:, 1] -= 360 * np.round(path[:, 1] / 360)
    track = np.empty((count, 4))
    track[:, 0] = np.arange(steps[0, 0], steps[0, 0] + count)
    track[:, 1:3] = _averaged(path, dynamics) + origin
    layer_m = np.where(layers == GROUND, 0.0, settings.floor_m + layers * settings.spacing_m)
    track[:, 3] = layer_m[step_at[settle:-settle]]
    for index in np.flatnonzero(layers[:-1] != layers[1:]).tolist():
        before, after = layers[index : index + 2].tolist()
        if GROUND in (before, after):
            heights_m = dynamics.take_off if before == GROUND else dynamics.landing
        else:
            heights_m = min(layer_m[index : index + 2]) + (dynamics.climb if after > before else dynamics.descent)
        track[ticks[index] : ticks[index + 1] + 1, 3] = heights_m
    kept = np.ones(count, np.bool_)
    kept[1:-1] = (np.abs(np.diff(track[:, 1:], 2, axis=0)) > STRAIGHT).any(axis=1)
    kept[-int(steps[0, 0]) % LONGEST_RUN_TICKS :: LONGEST_RUN_TICKS] = True
    track[:, 2] -= 360 * np.round(track[:, 2] / 360)
    return track[kept]


def stopping_point(airspace: Airspace, dynamics: Dynamics, report: Telemetry, velocity: Velocity) -> Floats:
    """East, north and height of where an aircraft would come to rest if it braked now."""
    return np.asarray(_run_on(airspace, dynamics, report, velocity)[-1])


def flyable_join(
    airspace: Airspace, dynamics: Dynamics, report: Telemetry, velocity: Velocity, goal: Floats, extra_ticks: int
) -> Track:
    """From a report, at its velocity, to rest at east, north and height `goal` at the start of a tick."""
    aircraft = airspace.city.settings.aircraft
    assert aircraft is not None
    run_on = _run_on(airspace, dynamics, report, velocity)
    east_m, north_m, rise_m = (goal - run_on[-1]).tolist()
    descent_mps, climb_mps = _vertical_rates(aircraft, dynamics)
    seconds = max(math.hypot(east_m, north_m) / aircraft.speed_mps, rise_m / climb_mps, -rise_m / descent_mps)
    across = np.linspace(run_on[-1], goal, math.ceil(seconds) + extra_ticks + 2)[1:]
    points = _averaged(np.concatenate([run_on, across, [goal] * 2 * dynamics.settle_ticks]), dynamics)
    times_s = report.time_s + np.arange(len(points))
    join = np.column_stack([times_s, airspace.city.frame.to_degrees(points[:, :2]), points[:, 2]])
    if (end_s := math.ceil(times_s[-1])) > times_s[-1] + 1e-3:
        join = join[[*range(len(join)), -1]]
    join[-1, 0] = end_s
    return join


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
    start = (*airspace.city.frame.to_metres(report.position.lat, report.position.lon), height_m)
    step = (*within_speeds(aircraft, velocity)[:2], up_mps)
    return np.asarray(start + np.outer(np.arange(-settle, settle + 1), step))


def _vertical_rates(aircraft: AircraftProfile, dynamics: Dynamics) -> tuple[float, float]:
    """Of descent and climb, such that the averaging made for flight over the ground keeps the vertical limits too."""
    range_mps = aircraft.descent_mps + aircraft.climb_mps
    share = min(aircraft.vertical_acceleration_mps2 / dynamics.weights.max(), 2 * aircraft.speed_mps, range_mps)
    return aircraft.descent_mps * share / range_mps, aircraft.climb_mps * share / range_mps


def _averaged(path: Floats, dynamics: Dynamics) -> Floats:
    return np.column_stack([np.convolve(axis, dynamics.weights, "valid") for axis in path.T])
