"""A model of how an autopilot flies from one waypoint to the next.

Each leg is an S-curve from rest to rest along a straight line. Where the aircraft does not hold, the next leg begins
before this one has ended and the two motions add up, which rounds the corner. That is ArduCopter's own method. PX4's
differs, and is approximated by the overlap that loses the same time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from core.formats.missions.autopilots import Autopilot

WAYPOINT_RADIUS_M = 2.0
"""How near the aircraft passes to a waypoint: ArduCopter's stock value, and what a mission asks of PX4."""
_JERK_RISE_S = 0.3
_LAG_S = 0.06
_LAG_FROM_REST_S = 0.3
"""Measured: an aircraft trails its target as it speeds up, and the autopilot holds the target back for it."""
_IN_PLACE_S = 1.9
"""Measured: a waypoint at the top of the take-off is centimetres away, and that makes a leg of its own."""
_SPEED_CHANGE_ROOM_S = 3.6
"""ArduCopter changes speed within a leg only if it would otherwise cruise there for this long."""
_PX4_CORNER_ACCELERATION_MPS2 = 1.5
_BISECTIONS = 10


class Offset(NamedTuple):
    east_m: float
    north_m: float
    up_m: float


@dataclass(frozen=True, slots=True)
class Leg:
    """The way to a waypoint, with the speeds in force and the hold at its end."""

    offset: Offset
    speed_mps: float
    climb_mps: float
    descent_mps: float
    hold_s: float = 0.0


class Ramp(NamedTuple):
    """A change of speed, whose acceleration takes `rise_s` to build up and as long to die away."""

    start_s: float
    change_mps: float
    rise_s: float
    duration_s: float

    def gained_m(self, time_s: float) -> float:
        """How much farther the aircraft has come at `time_s` than it would have without the change."""
        elapsed_s = time_s - self.start_s
        if elapsed_s <= 0:
            return 0.0
        if elapsed_s >= self.duration_s:
            return self.change_mps * (elapsed_s - self.duration_s / 2)
        fall_s = self.duration_s - self.rise_s
        cubes = elapsed_s**3 - max(elapsed_s - self.rise_s, 0) ** 3 - max(elapsed_s - fall_s, 0) ** 3
        return self.change_mps * cubes / (6 * self.rise_s * fall_s)


class LineMotion(NamedTuple):
    """Progress along a straight line, timed from its own beginning."""

    offset: Offset
    ramps: tuple[Ramp, ...]
    duration_s: float

    def covered_m(self, time_s: float) -> float:
        return sum([ramp.gained_m(min(time_s, self.duration_s)) for ramp in self.ramps])


class FlownLeg(NamedTuple):
    motion: LineMotion
    start_s: float
    next_start_s: float


def fly_legs(
    legs: Sequence[Leg], autopilot: Autopilot, start_s: float, entry_mps: float | None = None
) -> Iterator[FlownLeg]:
    """`entry_mps` is the speed that was set while the aircraft approached the first leg, unless it starts from rest."""
    for index, leg in enumerate(legs):
        motion = _leg_motion(leg, entry_mps or leg.speed_mps, autopilot)
        if motion.ramps:
            start_s += _LAG_S if entry_mps else _LAG_FROM_REST_S
        elif leg.hold_s:
            start_s += _IN_PLACE_S
        overlap_s = 0.0
        if not leg.hold_s and index + 1 < len(legs):
            overlap_s = _overlap_s(leg, motion, legs[index + 1], autopilot)
        flown = FlownLeg(motion, start_s, start_s + motion.duration_s - overlap_s + leg.hold_s)
        yield flown
        start_s, entry_mps = flown.next_start_s, None if leg.hold_s else leg.speed_mps


def take_off_motion(height_m: float, autopilot: Autopilot) -> LineMotion:
    """Timed from lift-off."""
    stock = autopilot.stock
    return _s_curve(Offset(0, 0, height_m), stock.take_off_mps, stock.vertical_acceleration_mps2, math.inf)


def landing_motion(top_m: float, ground_m: float, autopilot: Autopilot) -> LineMotion:
    """From the start of the landing item, at rest above the spot, to touching the ground. Both heights are above home.

    With no rangefinder an autopilot slows down at its touchdown height above home, wherever the ground is.
    """
    stock, height_m = autopilot.stock, top_m - ground_m
    if height_m <= 0:
        return LineMotion(Offset(0, 0, 0), (), 0.0)
    fast_m = min(max(top_m - stock.touchdown_height_m, 0.0), height_m)
    descent_mps = stock.descent_mps if fast_m else stock.touchdown_mps
    sink = _ramp(stock.settle_s, descent_mps, stock.vertical_acceleration_mps2, math.inf)
    flare_s = sink.start_s + sink.duration_s / 2 + fast_m / descent_mps
    if fast_m == height_m:
        return LineMotion(Offset(0, 0, -height_m), (sink,), flare_s)
    flare = _ramp(0.0, stock.touchdown_mps - descent_mps, stock.vertical_acceleration_mps2, math.inf)
    ramps = sink, flare._replace(start_s=max(flare_s - flare.duration_s / 2, sink.start_s))
    return LineMotion(Offset(0, 0, -height_m), ramps, flare_s + (height_m - fast_m) / stock.touchdown_mps)


def _leg_motion(leg: Leg, entry_mps: float, autopilot: Autopilot) -> LineMotion:
    """A leg is laid out before its own speed is set, so it first accelerates to the speed of the leg before."""
    stock = autopilot.stock
    vertical_mps2 = stock.vertical_acceleration_mps2
    acceleration_mps2 = _along(leg.offset, stock.acceleration_mps2, vertical_mps2, vertical_mps2)
    # A lower speed cuts the first ramp short, but not before that has reached full acceleration.
    entry_mps = min(
        entry_mps, max(leg.speed_mps, acceleration_mps2 * (acceleration_mps2 / stock.jerk_mps3 + _JERK_RISE_S))
    )
    motion = _s_curve(leg.offset, _speed_limit_mps(leg, entry_mps), acceleration_mps2, stock.jerk_mps3)
    if entry_mps == leg.speed_mps or not motion.ramps:
        return motion
    first, last = motion.ramps
    cruise_s, speed_mps = last.start_s - first.duration_s, _speed_limit_mps(leg, leg.speed_mps)
    change = _ramp(first.duration_s, speed_mps - first.change_mps, acceleration_mps2, stock.jerk_mps3)
    if cruise_s < max(_SPEED_CHANGE_ROOM_S, change.duration_s):
        return motion
    brake = _ramp(0.0, -speed_mps, acceleration_mps2, stock.jerk_mps3)
    changed_s = first.duration_s + change.duration_s
    left_m = math.hypot(*leg.offset) - first.gained_m(changed_s) - change.gained_m(changed_s)
    brake = brake._replace(start_s=changed_s + left_m / speed_mps - brake.duration_s / 2)
    return LineMotion(leg.offset, (first, change, brake), brake.start_s + brake.duration_s)


def _s_curve(offset: Offset, speed_mps: float, acceleration_mps2: float, jerk_mps3: float) -> LineMotion:
    """From rest to rest, at the highest speed up to `speed_mps` that leaves room to stop."""
    length_m = math.hypot(*offset)
    if length_m < 1e-3:
        return LineMotion(offset, (), 0.0)
    ramp = _ramp(0.0, speed_mps, acceleration_mps2, jerk_mps3)
    # The room that two ramps take grows with the speed to a power of 1.5 to 2, so this converges quickly.
    while abs((share := length_m / (ramp.change_mps * ramp.duration_s)) - 1) > 1e-3:
        if share > 1 and ramp.change_mps == speed_mps:
            break
        ramp = _ramp(0.0, min(ramp.change_mps * share**0.6, speed_mps), acceleration_mps2, jerk_mps3)
    brake = ramp._replace(start_s=length_m / ramp.change_mps, change_mps=-ramp.change_mps)
    return LineMotion(offset, (ramp, brake), brake.start_s + brake.duration_s)


def _ramp(start_s: float, change_mps: float, acceleration_mps2: float, jerk_mps3: float) -> Ramp:
    size_mps = abs(change_mps)
    rise_s = _JERK_RISE_S / 2 + math.sqrt(_JERK_RISE_S**2 / 4 + size_mps / jerk_mps3)
    rise_s = min(rise_s, _JERK_RISE_S + acceleration_mps2 / jerk_mps3)
    return Ramp(start_s, change_mps, rise_s, rise_s + max(rise_s, size_mps / acceleration_mps2))


def _speed_limit_mps(leg: Leg, speed_mps: float) -> float:
    return _along(leg.offset, speed_mps, leg.climb_mps, leg.descent_mps)


def _along(offset: Offset, across: float, up: float, down: float) -> float:
    """The limit along a line, given those across and in height."""
    effort = max(math.hypot(offset.east_m, offset.north_m) / across, offset.up_m / up, -offset.up_m / down)
    return math.hypot(*offset) / effort if effort else across


def _overlap_s(leg: Leg, motion: LineMotion, next_leg: Leg, autopilot: Autopilot) -> float:
    """How long before the end of a leg the next one begins."""
    following = _leg_motion(replace(next_leg, speed_mps=leg.speed_mps), leg.speed_mps, autopilot)
    if not motion.ramps or not following.ramps:
        return 0.0
    length_m = math.hypot(*leg.offset)
    inward = [metres / length_m for metres in leg.offset]
    outward = [metres / math.hypot(*next_leg.offset) for metres in next_leg.offset]
    brake, speed_up = motion.ramps[-1], following.ramps[0]
    if autopilot is Autopilot.PX4:
        return _px4_overlap_s(inward, outward, brake, speed_up)
    top_mps = min(_speed_limit_mps(leg, leg.speed_mps), _speed_limit_mps(next_leg, leg.speed_mps))

    def apex(overlap_s: float, later_s: float = 0.0) -> list[float]:
        """Where the aircraft is halfway through the overlap, seen from the waypoint."""
        short_m = length_m - motion.covered_m(motion.duration_s - overlap_s / 2 + later_s)
        beyond_m = speed_up.gained_m(overlap_s / 2 + later_s)
        return [beyond_m * after - short_m * before for before, after in zip(inward, outward, strict=True)]

    def is_allowed(overlap_s: float) -> bool:
        place, step_s = apex(overlap_s), 0.01
        return (
            math.hypot(*place) < WAYPOINT_RADIUS_M
            and math.dist(place[:2], apex(overlap_s, step_s)[:2]) < top_mps * step_s
        )

    least_s = 0.0
    most_s = min(
        motion.duration_s / 2, following.duration_s / 2, brake.duration_s + speed_up.duration_s - speed_up.rise_s
    )
    if is_allowed(most_s):
        return most_s
    for _ in range(_BISECTIONS):
        middle_s = (least_s + most_s) / 2
        least_s, most_s = (middle_s, most_s) if is_allowed(middle_s) else (least_s, middle_s)
    return least_s


def _px4_overlap_s(inward: list[float], outward: list[float], brake: Ramp, speed_up: Ramp) -> float:
    """PX4 slows to the speed of an arc that meets both legs at the waypoint's radius."""
    turn = math.acos(min(max(sum(a * b for a, b in zip(inward, outward, strict=True)), -1.0), 1.0))
    corner_mps = math.sqrt(_PX4_CORNER_ACCELERATION_MPS2 * WAYPOINT_RADIUS_M / max(math.tan(turn / 2), 1e-6))
    shed = max(1 - corner_mps / max(-brake.change_mps, speed_up.change_mps), 0.0)
    return min(brake.duration_s, speed_up.duration_s) * (1 - shed**2)
