"""A real aircraft's climbs, descents, take-offs and landings over terrain.

The lanes' true heights are averaged with the path, so the aircraft still follows a slope while a vertical move begins,
and follows the next before it ends. Each such move waits at its ends until the two together keep the limits.
"""

from typing import NamedTuple

import numpy as np

from core.aircraft import AircraftProfile
from core.airspace.dynamics import Dynamics, held, path_weights, rise, slope_rate_mps
from core.arrays import Floats, Ints


class Columns(NamedTuple):
    """Take-offs and landings differ by vertex. Each is that for the next whole metre of height, scaled down."""

    heights_m: Floats
    kinds: Ints
    """For each vertex, its index in the two lists."""
    take_offs: list[Floats]
    landings: list[Floats]
    """The share of the column's height at each tick."""

    def at(self, vertex: int) -> tuple[Floats, Floats]:
        """The heights of a take-off and of a landing."""
        kind, height_m = self.kinds[vertex], self.heights_m[vertex]
        return height_m * self.take_offs[kind], height_m * self.landings[kind]

    def ticks(self) -> tuple[Ints, Ints]:
        """For each vertex, of its take-off and of its landing."""
        up, down = (np.array([len(x) - 1 for x in shares])[self.kinds] for shares in (self.take_offs, self.landings))
        return up, down


def build_columns(aircraft: AircraftProfile, heights_m: Floats, spacing_m: float) -> Columns:
    tops_m, kinds = np.unique(np.ceil(heights_m), return_inverse=True)
    settle_ticks = len(path_weights(aircraft)) // 2

    def shares(top_m: float, rate_mps: float, slow_mps: float, slow_m: float) -> Floats:
        slow_mps, slow_m = min(slow_mps, rate_mps), slow_m * top_m / max(top_m - 1, 1)
        column_m = rise(aircraft, top_m, rate_mps, slow_mps, slow_m)
        most_mps = np.where(column_m[:-1] < slow_m, slow_mps, rate_mps)
        ticks = len(column_m) - 1 + _waiting_ticks(aircraft, column_m, most_mps, at_both_ends=False)
        return held(column_m, max(ticks, int(np.searchsorted(column_m, min(top_m, spacing_m))) + settle_ticks)) / top_m

    up = aircraft.climb_mps, aircraft.take_off_mps, aircraft.take_off_height_m
    down = aircraft.descent_mps, aircraft.touchdown_mps, aircraft.touchdown_height_m
    tops = tops_m.tolist()
    return Columns(heights_m, kinds, [shares(x, *up) for x in tops], [shares(x, *down)[::-1].copy() for x in tops])


def build_sloped_dynamics(aircraft: AircraftProfile, columns: Columns, spacing_m: float, tallest: int) -> Dynamics:
    """Its take-off and landing are those at the vertex `tallest`."""
    weights = path_weights(aircraft)

    def change(rate_mps: float) -> Floats:
        heights_m = rise(aircraft, spacing_m, rate_mps)
        ticks = _waiting_ticks(aircraft, heights_m, np.full(len(heights_m) - 1, rate_mps), at_both_ends=True)
        return held(np.pad(heights_m, ticks, "edge"), len(weights) - 2)

    return Dynamics(
        weights, change(aircraft.climb_mps), change(aircraft.descent_mps)[::-1].copy(), *columns.at(tallest)
    )


def _waiting_ticks(aircraft: AircraftProfile, heights_m: Floats, most_mps: Floats, *, at_both_ends: bool) -> int:
    """The fewest ticks of rest after a rise, and perhaps before it, with which the steepest lanes keep the limits.

    There is at least one, so that the jerks of two vertical moves never add up.
    """
    weights, slope_mps = path_weights(aircraft), slope_rate_mps(aircraft)
    around = 2 * len(weights)
    rates_mps = np.pad(np.diff(heights_m), around)
    most_mps = np.pad(most_mps, around, constant_values=np.inf)
    limits: list[Floats | float] = [most_mps, aircraft.vertical_acceleration_mps2, aircraft.jerk_mps3]
    for ticks in range(1, len(weights)):
        on_lanes = np.ones(len(rates_mps))
        on_lanes[around - ticks if at_both_ends else 0 : ticks - around] = 0
        for order, limit in enumerate(limits):
            pull = np.abs(np.diff(np.pad(weights, order), order))
            from_slopes = slope_mps * np.convolve(np.pad(on_lanes, len(weights) // 2), pull, "valid")
            if (np.abs(np.diff(rates_mps, order)) + from_slopes > limit + 1e-9).any():
                break
        else:
            return ticks
    return len(weights)
