"""Flying a mission's items on the model of an autopilot."""

import math
from collections.abc import Sequence

import numpy as np

from core.arrays import Floats
from core.formats.mavlink import FRAME_ABOVE_HOME, Command, Item, SpeedType
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.legs import Leg, LineMotion, Offset, fly_legs, landing_motion, take_off_motion
from core.geo import LocalFrame

_STEP_S = 0.5
_MOST_ROWS = 20_000


def predicted_path(
    items: Sequence[Item], autopilot: Autopilot, frame: LocalFrame, start_s: float, *, ground_m: float = 0.0
) -> Floats:
    """Rows of (seconds, east, north, above home) of a mission that Airlane wrote, from its start to its last touchdown.

    `ground_m` is the height of the first take-off above home.
    """
    first = next(item for item in items if item.frame == FRAME_ABOVE_HOME)
    origin = _place(first, frame)
    if first.command == Command.NAV_TAKEOFF:
        origin[2] = ground_m
    motions = _motions(items, autopilot, frame, origin, start_s)
    end_s = max((begin_s + motion.duration_s for begin_s, motion in motions), default=start_s)
    times = np.linspace(start_s, end_s, min(math.ceil((end_s - start_s) / _STEP_S), _MOST_ROWS) + 1)
    places = np.tile(origin, (len(times), 1))
    for begin_s, motion in motions:
        begun, ended = np.searchsorted(times, (begin_s, begin_s + motion.duration_s))
        if length_m := math.hypot(*motion.offset):
            shares = [motion.covered_m(time_s - begin_s) / length_m for time_s in times[begun:ended].tolist()]
            places[begun:ended] += np.outer(shares, motion.offset)
            places[ended:] += motion.offset
    return np.column_stack([times, places])


def _motions(
    items: Sequence[Item], autopilot: Autopilot, frame: LocalFrame, at: Floats, time_s: float
) -> list[tuple[float, LineMotion]]:
    """Every motion with the time at which it begins."""
    stock = autopilot.stock
    speeds = {
        SpeedType.GROUND: stock.cruise_mps,
        SpeedType.CLIMB: stock.climb_mps,
        SpeedType.DESCENT: stock.descent_mps,
    }
    motions: list[tuple[float, LineMotion]] = []
    legs: list[Leg] = []
    for item in items:
        if item.command == Command.DO_CHANGE_SPEED:
            speeds[SpeedType(int(item.params[0]))] = item.params[1]
        elif item.command == Command.NAV_DELAY:
            time_s += max(item.params[0], 0)
        elif item.command == Command.NAV_TAKEOFF:
            climb = take_off_motion(item.params[6] - float(at[2]), autopilot)
            motions.append((time_s + stock.lift_off_s, climb))
            at, time_s = at + climb.offset, time_s + stock.lift_off_s + climb.duration_s
        elif item.command == Command.NAV_LAND:
            flown = list(fly_legs(legs, autopilot, time_s))
            time_s, legs = flown[-1].next_start_s if flown else time_s, []
            descent = landing_motion(float(at[2]), item.params[6], autopilot)
            motions += [*((leg.start_s, leg.motion) for leg in flown), (time_s, descent)]
            at, time_s = at + descent.offset, time_s + descent.duration_s + stock.landed_s
        else:
            place = _place(item, frame)
            speed_mps, climb_mps, descent_mps = speeds.values()
            offset = Offset(*(place - at).tolist())
            legs.append(Leg(offset, speed_mps, climb_mps, descent_mps, math.floor(item.params[0])))
            at = place
    return motions + [(leg.start_s, leg.motion) for leg in fly_legs(legs, autopilot, time_s)]


def _place(item: Item, frame: LocalFrame) -> Floats:
    return np.append(frame.to_metres(*item.params[4:6]), item.params[6])
