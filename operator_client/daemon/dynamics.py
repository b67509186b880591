"""A multicopter and its autopilot as a point mass, fitted to tracks of ArduCopter 4.5 in its own simulator.

Horizontal vectors are complex numbers, east + north * 1j, which keeps a step to a few microseconds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from core.aircraft import MULTICOPTER, AircraftProfile
from core.arrays import Floats

STEP_S = 0.1
POSITION_GAIN_PER_S = 0.55
VELOCITY_LAG_S = 0.46
DRAG_LAG_S = 0.62
"""How long the autopilot takes to lean against a change in drag."""
VERTICAL_GAIN_PER_S = 1.0
VERTICAL_LAG_S = 0.2
VERTICAL_CLOSING_MPS = 1.5
HEIGHT_ERROR_SHARE = 0.049
HEIGHT_ERROR_UP_TO_M = 30.0
"""ArduCopter flew too low by that share of its height. Its tracks go no higher, so above this the error stays."""
SETTLING_MPS = 0.3
"""The least descent rate of an aircraft whose target is on the ground."""
_GRAVITY_MPS2 = 9.81
_STEPS_AT_ONCE = 200


@dataclass(frozen=True, slots=True)
class Performance:
    """What the autopilot allows and the airframe gives. The defaults are stock ArduCopter's."""

    speed_mps: float = 10.0
    acceleration_mps2: float = 2.5
    vertical_acceleration_mps2: float = 2.5
    thrust_mps2: float = _GRAVITY_MPS2 * math.tan(math.radians(30))
    """Sideways, at the greatest lean."""
    drag_per_m: float = 0.05
    """Times the square of the airspeed, it is the deceleration."""

    @classmethod
    def for_profile(cls, profile: AircraftProfile) -> Self:
        """Stock, or for a profile that asks more than `multicopter`, an aircraft with as much in reserve."""
        stock = cls()
        faster = max(profile.speed_mps / MULTICOPTER.speed_mps, 1.0)
        stronger = max(profile.acceleration_mps2 / MULTICOPTER.acceleration_mps2, 1.0)
        return cls(
            stock.speed_mps * faster,
            stock.acceleration_mps2 * stronger,
            max(stock.vertical_acceleration_mps2, 2 * profile.vertical_acceleration_mps2),
            stock.thrust_mps2 * stronger,
            stock.drag_per_m * stronger / faster**2,
        )


class Motion(NamedTuple):
    """A place and a velocity, in metres and seconds."""

    place: complex
    height_m: float
    """Above `ground_m`."""
    velocity: complex = 0j
    climb_mps: float = 0.0
    """In true height."""
    ground_m: float = 0.0


def targets(path: Floats, first_step: int) -> Iterator[Motion]:
    """What a path of (time, east, north, height) asks for at each step. Step n is at n times `STEP_S`.

    A fifth column holds the elevation that the height counts from.
    The velocity is the mean over a second, which is the spacing of a trajectory's points. The path is at rest after its
    end, and before its start unless that is in the air.
    """
    if len(path) > 1 and path[0, 3] > 0 and (leg_s := path[1, 0] - path[0, 0]) > 0:
        path = np.vstack([path[0] - (path[1] - path[0]) / leg_s, path])
    places, grounds_m = path[:, 1] + 1j * path[:, 2], path[:, 4] if path.shape[1] > 4 else np.zeros(len(path))
    while True:
        times_s = (first_step + np.arange(_STEPS_AT_ONCE)) * STEP_S + np.array([[-0.5], [0.0], [0.5]])
        place, height_m, ground_m = (np.interp(times_s, path[:, 0], axis) for axis in (places, path[:, 3], grounds_m))
        climb_mps = height_m[2] - height_m[0] + (ground_m[2] - ground_m[0])
        columns = (place[1], height_m[1], place[2] - place[0], climb_mps, ground_m[1])
        yield from map(Motion._make, zip(*(column.tolist() for column in columns), strict=True))
        first_step += _STEPS_AT_ONCE


class Multicopter:
    """`motion` is the autopilot's own estimate, which it steers by and reports."""

    def __init__(self, performance: Performance, motion: Motion, wind: complex = 0j) -> None:
        self.motion = motion
        self._performance = performance
        airspeed = motion.velocity - wind
        self._expected_drag = performance.drag_per_m * abs(airspeed) * airspeed

    @property
    def true_height_m(self) -> float:
        height_m = self.motion.height_m
        return height_m - HEIGHT_ERROR_SHARE * min(height_m, HEIGHT_ERROR_UP_TO_M)

    def step(self, target: Motion, wind: complex) -> None:
        """Fly for `STEP_S`, steering for where it should be at the start of the step.

        It keeps its true height as the ground changes, which it takes to be the target's.
        """
        place, height_m, velocity, climb_mps, ground_m = self.motion
        if height_m > 0:
            height_m += ground_m - target.ground_m
        limits = self._performance
        airspeed = velocity - wind
        drag = limits.drag_per_m * abs(airspeed) * airspeed
        self._expected_drag += (drag - self._expected_drag) * STEP_S / (DRAG_LAG_S + STEP_S)
        if height_m <= 0 and target.height_m <= 0 and not target.velocity:
            self.motion = Motion(place, 0.0, ground_m=target.ground_m)
            return

        # It closes on the target no faster than lets it brake in time.
        error = target.place - place
        closing = _limited(POSITION_GAIN_PER_S * error, math.sqrt(limits.acceleration_mps2 * abs(error)))
        wanted = _limited(target.velocity + closing, limits.speed_mps)
        acceleration = _limited((wanted - velocity) / VELOCITY_LAG_S, limits.acceleration_mps2)
        velocity += (_limited(acceleration + self._expected_drag, limits.thrust_mps2) - drag) * STEP_S

        wanted_mps = target.climb_mps + _clamped(
            VERTICAL_GAIN_PER_S * (target.height_m - height_m), VERTICAL_CLOSING_MPS
        )
        if target.height_m <= 0:
            wanted_mps = min(wanted_mps, -SETTLING_MPS)
        climb_mps += _clamped((wanted_mps - climb_mps) / VERTICAL_LAG_S, limits.vertical_acceleration_mps2) * STEP_S
        if (height_m := height_m + climb_mps * STEP_S) <= 0:
            height_m = climb_mps = 0.0
        self.motion = Motion(place + velocity * STEP_S, height_m, velocity, climb_mps, target.ground_m)


def _limited(vector: complex, most: float) -> complex:
    length = abs(vector)
    return vector if length <= most else vector * (most / length)


def _clamped(value: float, most: float) -> float:
    return most if value > most else -most if value < -most else value
