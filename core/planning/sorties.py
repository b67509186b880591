"""Turns steps into sorties in coordinates: the lattice path itself, unless the aircraft is a real one."""

from array import array
from itertools import pairwise

import numpy as np

from core.airspace.airspace import ELEVATION, HEIGHT, LAT, LON, Airspace
from core.airspace.dynamics import Dynamics
from core.arrays import Floats
from core.compiled import brief_kernel, inlined
from core.flights import GROUND, Steps, Track

STRAIGHT_M = 1e-5
"""A point is left out when the velocity changes by less than this in a tick."""
STRAIGHT_DEGREES = 1e-10
LONGEST_RUN_STEPS = 16
"""Keeps a straight line between points within millimetres of the lane, which follows the Earth's curve."""


def sorties_of(airspace: Airspace, steps: Steps) -> tuple[Track, ...]:
    steps = np.ascontiguousarray(steps, np.int64)
    if dynamics := airspace.city.dynamics:
        return _flyable_sorties(airspace, dynamics, steps)
    rows, ends = np.empty((2 * len(steps), 4)), array("q", bytes(8 * len(steps) + 8))
    spacing_m, tick_s = float(airspace.city.settings.spacing_m), float(airspace.tick_s)
    count = _write_sorties(airspace.vertex_rows, spacing_m, tick_s, steps, rows, ends)
    if count == 1:
        return (rows[: ends[1]].copy(),)
    return tuple([rows[first:end].copy() for first, end in pairwise(ends[: count + 1])])


def ground_below(airspace: Airspace, sorties: tuple[Track, ...]) -> tuple[Floats, ...]:
    """A plan's `ground_amsl_m`."""
    terrain = airspace.city.terrain
    return tuple(terrain.elevation_m(sortie[:, 1], sortie[:, 2]) for sortie in sorties) if terrain else ()


def _flyable_sorties(airspace: Airspace, dynamics: Dynamics, steps: Steps) -> tuple[Track, ...]:
    """Steps that begin in the air begin at rest. Those that end there go on until the aircraft has come to rest."""
    city, sorties = airspace.city, []
    for first, last in pairwise([0, *np.flatnonzero(steps[:, 2] == GROUND).tolist(), len(steps) - 1]):
        if last > first and max(steps[first, 2], steps[first + 1, 2]) > GROUND:
            ticks = int(steps[last, 0] - steps[first, 0]) + (0 if steps[last, 2] == GROUND else airspace.settle_ticks)
            path, rows = np.empty((2, ticks + len(dynamics.weights), 4))
            if columns := city.columns:
                dynamics = dynamics._replace(
                    take_off=columns.at(steps[first, 1])[0], landing=columns.at(steps[last, 1])[1]
                )
            spacing_m = float(city.settings.spacing_m)
            count = _write_flyable(airspace.vertex_rows, dynamics, spacing_m, steps[first : last + 1], path, rows)
            sorties.append(sortie := rows[:count].copy())
            if columns:  # Rounded, so that it is exactly 0 on the ground.
                sortie[:, 3] = (sortie[:, 3] - city.ground_m(sortie[:, 1], sortie[:, 2])).round(6) + 0.0
    return tuple(sorties)


@inlined
def _height(points: Floats, spacing_m: float, steps: Steps, index: int) -> float:
    return 0.0 if steps[index, 2] == GROUND else float(points[steps[index, 1], HEIGHT] + steps[index, 2] * spacing_m)


@inlined
def _coordinate(points: Floats, spacing_m: float, steps: Steps, index: int, axis: int) -> float:
    """East, north or true height."""
    return float(points[steps[index, 1], axis]) + (_height(points, spacing_m, steps, index) if axis == 2 else 0.0)


@inlined
def _flies_straight_on(points: Floats, spacing_m: float, steps: Steps, index: int) -> bool:
    ticks_in, ticks_out = steps[index, 0] - steps[index - 1, 0], steps[index + 1, 0] - steps[index, 0]
    if ticks_in == 0 or ticks_out == 0:
        return False
    for axis in range(3):
        here = _coordinate(points, spacing_m, steps, index, axis)
        speed_in = (here - _coordinate(points, spacing_m, steps, index - 1, axis)) / ticks_in
        speed_out = (_coordinate(points, spacing_m, steps, index + 1, axis) - here) / ticks_out
        if abs(speed_in - speed_out) > STRAIGHT_M:
            return False
    return True


@brief_kernel
def _write_sorties(
    points: Floats, spacing_m: float, tick_s: float, steps: Steps, rows: Floats, ends: "array[int]"
) -> int:
    """Sortie k is `rows[ends[k]:ends[k + 1]]`. Returns the number of sorties."""
    count = used = run = ends[0] = 0
    for index in range(len(steps) - 1):
        layer, next_layer = steps[index, 2], steps[index + 1, 2]
        if steps[index + 1, 0] > steps[index, 0] and max(layer, next_layer) > GROUND:
            if used == ends[count]:
                _write_point(points, spacing_m, tick_s, steps, index, rows, used)
                used, run = used + 1, 0
            elif run < LONGEST_RUN_STEPS and _flies_straight_on(points, spacing_m, steps, index):
                used, run = used - 1, run + 1
            else:
                run = 0
            _write_point(points, spacing_m, tick_s, steps, index + 1, rows, used)
            used += 1
        if (next_layer == GROUND or index == len(steps) - 2) and used > ends[count]:
            count += 1
            ends[count] = used
    return count


@inlined
def _write_point(
    points: Floats, spacing_m: float, tick_s: float, steps: Steps, index: int, rows: Floats, row: int
) -> None:
    rows[row, 0], rows[row, 3] = steps[index, 0] * tick_s, _height(points, spacing_m, steps, index)
    rows[row, 1], rows[row, 2] = points[steps[index, 1], LAT], points[steps[index, 1], LON]


@brief_kernel
def _write_flyable(
    points: Floats, dynamics: Dynamics, spacing_m: float, steps: Steps, path: Floats, rows: Floats
) -> int:
    """Fill `path` with the lattice path at each tick, and `rows` with its average. Returns how many rows are used.

    The rows have true heights. Of those, only the rise of the lanes is averaged, which `path` holds in place of time.
    """
    weights, index, count = dynamics.weights, 0, 0
    settle, lat, lon = len(weights) // 2, points[steps[0, 1], LAT], points[steps[0, 1], LON]
    lane_m = points[steps[0, 1], ELEVATION] + points[steps[0, 1], HEIGHT]
    for at in range(len(path)):
        tick = steps[0, 0] + at - settle
        if index + 1 < len(steps) and tick >= steps[index + 1, 0]:
            index += 1
        vertex, layer, next_layer = steps[index, 1], steps[index, 2], steps[min(index + 1, len(steps) - 1), 2]
        lower, into = min(layer, next_layer), max(tick - steps[index, 0], 0)
        height_m = 0.0 if lower == GROUND else points[vertex, HEIGHT] + lower * spacing_m
        if next_layer > layer:
            height_m += dynamics.take_off[into] if lower == GROUND else dynamics.climb[into]
        elif next_layer < layer:
            height_m += dynamics.landing[into] if lower == GROUND else dynamics.descent[into]
        path[at, 0] = points[vertex, ELEVATION] + points[vertex, HEIGHT] - lane_m
        path[at, 1], path[at, 2] = points[vertex, LAT] - lat, _wrapped(points[vertex, LON] - lon)
        path[at, 3] = points[vertex, ELEVATION] + height_m - path[at, 0]
    for at in range(len(path) - 2 * settle):
        north = east = rise_m = 0.0
        for offset in range(len(weights)):
            north, east = north + weights[offset] * path[at + offset, 1], east + weights[offset] * path[at + offset, 2]
            rise_m += weights[offset] * path[at + offset, 0]
        path[at, 1], path[at, 2], path[at, 3] = north, east, path[at + settle, 3] + rise_m
        tick = steps[0, 0] + at
        if at > 1 and (tick - 1) % LONGEST_RUN_STEPS and _is_steady(path, at - 1):
            count -= 1
        rows[count, 0], rows[count, 1], rows[count, 2], rows[count, 3] = (
            tick,
            lat + north,
            _wrapped(lon + east),
            path[at, 3],
        )
        count += 1
    return count


@inlined
def _is_steady(path: Floats, at: int) -> bool:
    for axis in range(1, 4):
        change = path[at - 1, axis] - 2 * path[at, axis] + path[at + 1, axis]
        if max(change, -change) > (STRAIGHT_M if axis == 3 else STRAIGHT_DEGREES):
            return False
    return True


@inlined
def _wrapped(lon: float) -> float:
    return lon - 360 if lon > 180 else lon + 360 if lon < -180 else lon
