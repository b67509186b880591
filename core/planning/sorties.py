"""Turns steps into sorties in coordinates: the lattice path itself, unless the aircraft is a real one."""

from array import array
from itertools import pairwise

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.compiled import brief_kernel, inlined
from core.flights import GROUND, Steps, Track
from core.planning.flyable import flyable_sorties

STRAIGHT_M = 1e-5
"""A point is left out when the velocity changes by less than this in a tick."""
LONGEST_RUN_STEPS = 16
"""Keeps a straight line between points within millimetres of the lane, which follows the Earth's curve."""


def sorties_of(airspace: Airspace, steps: Steps) -> tuple[Track, ...]:
    if dynamics := airspace.city.dynamics:
        return flyable_sorties(airspace, dynamics, steps)
    rows, ends = np.empty((2 * len(steps), 4)), array("q", bytes(8 * len(steps) + 8))
    steps = np.ascontiguousarray(steps, np.int64)
    separation_m, tick_s = float(airspace.city.settings.separation_m), float(airspace.tick_s)
    count = _write_sorties(airspace.grid.points, airspace.degrees, separation_m, tick_s, steps, rows, ends)
    if count == 1:
        return (rows[: ends[1]].copy(),)
    return tuple([rows[first:end].copy() for first, end in pairwise(ends[: count + 1])])


@inlined
def _coordinate(points: Floats, separation_m: float, steps: Steps, index: int, axis: int) -> float:
    value = float(points[steps[index, 1], axis])
    return value if axis < 2 else 0.0 if steps[index, 2] == GROUND else value + steps[index, 2] * separation_m


@inlined
def _flies_straight_on(points: Floats, separation_m: float, steps: Steps, index: int) -> bool:
    ticks_in, ticks_out = steps[index, 0] - steps[index - 1, 0], steps[index + 1, 0] - steps[index, 0]
    if ticks_in == 0 or ticks_out == 0:
        return False
    for axis in range(3):
        here = _coordinate(points, separation_m, steps, index, axis)
        speed_in = (here - _coordinate(points, separation_m, steps, index - 1, axis)) / ticks_in
        speed_out = (_coordinate(points, separation_m, steps, index + 1, axis) - here) / ticks_out
        if abs(speed_in - speed_out) > STRAIGHT_M:
            return False
    return True


@brief_kernel
def _write_sorties(
    points: Floats, degrees: Floats, separation_m: float, tick_s: float, steps: Steps, rows: Floats, ends: "array[int]"
) -> int:
    """Sortie k is `rows[ends[k]:ends[k + 1]]`. Returns the number of sorties."""
    count = used = run = ends[0] = 0
    for index in range(len(steps) - 1):
        layer, next_layer = steps[index, 2], steps[index + 1, 2]
        if steps[index + 1, 0] > steps[index, 0] and max(layer, next_layer) > GROUND:
            if used == ends[count]:
                _write_point(points, degrees, separation_m, tick_s, steps, index, rows, used)
                used, run = used + 1, 0
            elif run < LONGEST_RUN_STEPS and _flies_straight_on(points, separation_m, steps, index):
                used, run = used - 1, run + 1
            else:
                run = 0
            _write_point(points, degrees, separation_m, tick_s, steps, index + 1, rows, used)
            used += 1
        if (next_layer == GROUND or index == len(steps) - 2) and used > ends[count]:
            count += 1
            ends[count] = used
    return count


@inlined
def _write_point(
    points: Floats,
    degrees: Floats,
    separation_m: float,
    tick_s: float,
    steps: Steps,
    index: int,
    rows: Floats,
    row: int,
) -> None:
    rows[row, 0], rows[row, 3] = steps[index, 0] * tick_s, _coordinate(points, separation_m, steps, index, 2)
    rows[row, 1], rows[row, 2] = degrees[steps[index, 1], 0], degrees[steps[index, 1], 1]
