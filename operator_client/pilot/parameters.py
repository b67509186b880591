"""The values that ArduCopter's parameters must have for it to follow a map's trajectories."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from core.aircraft import AircraftProfile
from core.flights import Plan
from core.formats.tracks import true_tracks
from core.geo import LocalFrame, Position

GRAVITY_MPS2 = 9.81
FENCE_PARAMETERS = ("FENCE_ENABLE", "FENCE_TYPE", "FENCE_ALT_MAX", "FENCE_RADIUS")
_FENCE_CEILING, _FENCE_CIRCLE = 1, 2
_UNSTABILISED = 0b110000
"""The bits of GUID_OPTIONS that turn off the correction of position and of velocity."""


@dataclass(frozen=True, slots=True)
class ParameterRule:
    name: str
    purpose: str
    least: float = 0.0
    most: float = math.inf
    zero_is_off: bool = False
    clear_bits: int = 0

    def nearest_allowed(self, value: float) -> float:
        """The value itself, if it will do."""
        if self.clear_bits:
            return float(int(value) & ~self.clear_bits)
        if self.zero_is_off and not value:
            return value
        # Parameters travel as 32-bit floats.
        return value if self.least * (1 - 1e-6) <= value <= self.most else min(max(value, self.least), self.most)


def parameter_rules(profile: AircraftProfile) -> list[ParameterRule]:
    """ArduCopter counts in centimetres and hundredths of a degree, but for jerk."""

    def at_least(name: str, purpose: str, limit: float) -> ParameterRule:
        return ParameterRule(name, purpose, math.ceil(round(100 * limit, 6)))

    # As much again as the acceleration takes is left for drag.
    lean_deg = math.degrees(math.atan(2 * profile.acceleration_mps2 / GRAVITY_MPS2))
    return [
        at_least("WPNAV_SPEED", "the speed", profile.speed_mps),
        at_least("WPNAV_ACCEL", "the acceleration", profile.acceleration_mps2),
        at_least("WPNAV_SPEED_UP", "the climb", profile.climb_mps),
        at_least("WPNAV_SPEED_DN", "the descent", profile.descent_mps),
        at_least("WPNAV_ACCEL_Z", "the vertical acceleration", profile.vertical_acceleration_mps2),
        at_least("LAND_SPEED", "the touchdown", profile.touchdown_mps),
        at_least("ANGLE_MAX", "the acceleration", lean_deg),
        ParameterRule("PSC_JERK_XY", "the jerk", profile.jerk_mps3),
        ParameterRule("PSC_JERK_Z", "the jerk", profile.jerk_mps3),
        ParameterRule("GUID_OPTIONS", "holding position", clear_bits=_UNSTABILISED),
        ParameterRule("GUID_TIMEOUT", "stopping if setpoints cease", 1, 3),
        ParameterRule("DISARM_DELAY", "staying armed until take-off", 10, zero_is_off=True),
    ]


def fence_breach(parameters: Mapping[str, float], plan: Plan, home: Position) -> str:
    """How the plan crosses the fence's ceiling or circle, beyond which the autopilot ignores setpoints."""
    if not plan.sorties or not parameters.get("FENCE_ENABLE"):
        return ""
    points, kinds = np.concatenate(plan.sorties), int(parameters.get("FENCE_TYPE", 0))
    away_m = np.linalg.norm(LocalFrame(home).to_metres(points[:, 1], points[:, 2]), axis=1)
    # The ceiling counts from the spot of arming, which after a short stop is that of an earlier take-off.
    homes_m = np.minimum.accumulate([ground[0] for ground in plan.ground_amsl_m] or np.zeros(len(plan.sorties)))
    tops_m = [track[:, 3].max() for track in true_tracks(plan.sorties, plan.ground_amsl_m)] - homes_m
    for kind, name, reach_m in (
        (_FENCE_CEILING, "FENCE_ALT_MAX", tops_m.max() + plan.envelope.vertical_m),
        (_FENCE_CIRCLE, "FENCE_RADIUS", away_m.max() + plan.envelope.horizontal_m),
    ):
        if kinds & kind and reach_m > parameters.get(name, math.inf):
            return f"{name} is {parameters[name]:g} m, and the flight needs {math.ceil(reach_m)} m"
    return ""
