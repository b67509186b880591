"""The autopilots that missions are written for, and how each flies a multicopter with stock parameters."""

import math
from dataclasses import dataclass
from enum import StrEnum


class Autopilot(StrEnum):
    ARDUPILOT = "ardupilot"
    PX4 = "px4"

    @property
    def stock(self) -> "StockBehaviour":
        return _STOCK[self]


@dataclass(frozen=True, slots=True, kw_only=True)
class StockBehaviour:
    title: str
    firmware_type: int
    """Its MAV_AUTOPILOT number."""
    cruise_mps: float
    """The speed until a mission sets one."""
    top_speed_mps: float
    """The most that a mission asks, unless the trajectory itself is faster."""
    acceleration_mps2: float
    vertical_acceleration_mps2: float
    jerk_mps3: float
    climb_mps: float
    descent_mps: float
    lift_off_s: float
    """From the start of a mission, with the motors armed, to leaving the ground."""
    take_off_mps: float
    take_off_top_m: float
    """Above this height a waypoint climbs on, since a take-off item is slower."""
    settle_s: float
    """From the start of a landing item to the start of the descent."""
    touchdown_mps: float
    touchdown_height_m: float
    landed_s: float
    """From touching the ground to the end of the landing item."""
    longest_leg_m: float
    allowance_s: float
    allowance_share: float
    """The model may be wrong by `allowance_s` plus this share of the time flown."""


_STOCK = {
    # ArduCopter 4.5's defaults. The delays and the allowance are measured in its simulator.
    Autopilot.ARDUPILOT: StockBehaviour(
        title="ArduCopter",
        firmware_type=3,
        cruise_mps=10.0,
        top_speed_mps=10.0,
        acceleration_mps2=2.5,
        vertical_acceleration_mps2=1.0,
        jerk_mps3=1.0,
        climb_mps=2.5,
        descent_mps=1.5,
        lift_off_s=1.5,
        take_off_mps=2.5,
        take_off_top_m=math.inf,
        settle_s=1.4,
        touchdown_mps=0.5,
        touchdown_height_m=10.0,
        landed_s=2.0,
        longest_leg_m=math.inf,
        allowance_s=2.0,
        allowance_share=0.005,
    ),
    # PX4's defaults. Nothing is measured, so the allowance is wide.
    Autopilot.PX4: StockBehaviour(
        title="PX4",
        firmware_type=12,
        cruise_mps=5.0,
        top_speed_mps=10.0,
        acceleration_mps2=3.0,
        vertical_acceleration_mps2=3.0,
        jerk_mps3=4.0,
        climb_mps=3.0,
        descent_mps=1.5,
        lift_off_s=2.0,
        take_off_mps=1.5,
        take_off_top_m=15.0,
        settle_s=1.0,
        touchdown_mps=0.7,
        touchdown_height_m=7.0,
        landed_s=2.0,
        longest_leg_m=800.0,
        allowance_s=5.0,
        allowance_share=0.05,
    ),
}
