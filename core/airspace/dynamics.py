"""How a real aircraft flies the lattice, in ticks of one second.

Over the ground, its trajectory is the lattice path averaged over a window, and the result averaged over another. With
speeds up to v and windows of m and n ticks, acceleration is then at most 2v/m and jerk 4v/mn, whatever the path does.
Height is not averaged across moves: each climb and descent goes from rest to rest within its own move, so an aircraft
on a layer is exactly on it.
"""

import math
from typing import NamedTuple

import numpy as np

from core.aircraft import AircraftProfile
from core.arrays import Floats


class Dynamics(NamedTuple):
    weights: Floats
    """Of the lattice positions from `settle_ticks` before a tick to as many after it."""
    climb: Floats
    descent: Floats
    take_off: Floats
    landing: Floats
    """These four give the height above the move's lower end at each of its ticks. For terrain, see `slopes`."""

    @property
    def settle_ticks(self) -> int:
        """The aircraft comes to rest this long after the lattice path does, and starts to move as long before it."""
        return len(self.weights) // 2

    @property
    def edge_weights(self) -> Floats:
        """The share of the path's next edge, and of each one after it, that the aircraft has flown already.

        The edges behind it are still to fly by the same shares.
        """
        return np.cumsum(self.weights)[self.settle_ticks - 1 :: -1]


def build_dynamics(aircraft: AircraftProfile, floor_m: float, spacing_m: float) -> Dynamics:
    weights = path_weights(aircraft)
    settle_ticks = len(weights) // 2

    def change(rate_mps: float) -> Floats:
        """Long enough that the flight on one layer has died away before that on the next begins."""
        return held(rise(aircraft, spacing_m, rate_mps), 2 * settle_ticks - 1)

    def column(rate_mps: float, slow_mps: float, slow_m: float) -> Floats:
        """Long enough that the aircraft is exactly above its spot until it is clear of others on the ground."""
        heights_m = rise(aircraft, floor_m, rate_mps, min(slow_mps, rate_mps), slow_m)
        return held(heights_m, int(np.searchsorted(heights_m, min(floor_m, spacing_m))) + settle_ticks)

    return Dynamics(
        weights,
        change(aircraft.climb_mps),
        change(aircraft.descent_mps)[::-1].copy(),
        column(aircraft.climb_mps, aircraft.take_off_mps, aircraft.take_off_height_m),
        column(aircraft.descent_mps, aircraft.touchdown_mps, aircraft.touchdown_height_m)[::-1].copy(),
    )


def slope_rate_mps(aircraft: AircraftProfile) -> float:
    """How fast a lane may rise or fall under an aircraft, so that its average keeps the vertical limits on any path."""
    weights = np.pad(path_weights(aircraft), 2)
    acceleration, jerk = (float(np.abs(np.diff(weights, order)).sum()) for order in (1, 2))
    most_mps = min(aircraft.vertical_acceleration_mps2 / acceleration, aircraft.jerk_mps3 / jerk)
    return min(aircraft.climb_mps, aircraft.descent_mps, most_mps)


def path_weights(aircraft: AircraftProfile) -> Floats:
    return _averaging(2 * aircraft.speed_mps, aircraft.acceleration_mps2, aircraft.jerk_mps3, centred=True)


def _averaging(range_mps: float, acceleration_mps2: float, jerk_mps3: float, *, centred: bool = False) -> Floats:
    """The shortest weights that keep the limits for any velocities that differ by at most `range_mps`."""
    first = max(_whole(range_mps / acceleration_mps2), _whole(math.sqrt(2 * range_mps / jerk_mps3)), 2)
    second = max(_whole(2 * range_mps / (jerk_mps3 * first)), 2)
    if centred and (first + second) % 2:
        second += 1
    return np.convolve(np.ones(first), np.ones(second)) / (first * second)


def rise(aircraft: AircraftProfile, by_m: float, rate_mps: float, slow_mps: float = 1, slow_m: float = 0) -> Floats:
    """Heights from rest at 0 to rest at `by_m`, no faster than `slow_mps` below `slow_m`."""
    weights = _averaging(rate_mps, aircraft.vertical_acceleration_mps2, aircraft.jerk_mps3)
    # Averaging starts the quick part early, so the slow part goes on for that much longer.
    slow_m = min(slow_m + slow_mps * (len(weights) - 1), by_m) if slow_m else 0.0
    parts = [(metres, _whole(metres / most)) for metres, most in ((slow_m, slow_mps), (by_m - slow_m, rate_mps))]
    rates_mps = [metres / ticks for metres, ticks in parts for _ in range(ticks)]
    return np.concatenate([[0.0], np.cumsum(np.convolve(rates_mps, weights))[:-1], [by_m]])


def held(heights_m: Floats, least_ticks: int) -> Floats:
    return np.pad(heights_m, (0, max(least_ticks + 1 - len(heights_m), 0)), "edge")


def _whole(ticks: float) -> int:
    return math.ceil(ticks - 1e-9)
