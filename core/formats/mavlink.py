"""The part of MAVLink's mission vocabulary that Airlane reads and writes."""

import math
from dataclasses import dataclass
from enum import IntEnum

WPL_HEADER = "QGC WPL 110"
FRAME_SEA_LEVEL = 0
FRAME_NO_POSITION = 2
FRAME_ABOVE_HOME = 3
GLOBAL_FRAMES = (0, 3, 5, 6, 10, 11)
"""The frames whose positions are lat and lon."""


class Command(IntEnum):
    """MAV_CMD values, named without that prefix."""

    NAV_WAYPOINT = 16
    NAV_LOITER_UNLIM = 17
    NAV_LOITER_TURNS = 18
    NAV_LOITER_TIME = 19
    NAV_RETURN_TO_LAUNCH = 20
    NAV_LAND = 21
    NAV_TAKEOFF = 22
    NAV_LAND_LOCAL = 23
    NAV_TAKEOFF_LOCAL = 24
    NAV_FOLLOW = 25
    NAV_CONTINUE_AND_CHANGE_ALT = 30
    NAV_LOITER_TO_ALT = 31
    DO_FOLLOW = 32
    DO_ORBIT = 34
    NAV_ROI = 80
    NAV_SPLINE_WAYPOINT = 82
    NAV_VTOL_TAKEOFF = 84
    NAV_VTOL_LAND = 85
    NAV_GUIDED_ENABLE = 92
    NAV_DELAY = 93
    NAV_PAYLOAD_PLACE = 94
    CONDITION_DELAY = 112
    CONDITION_YAW = 115
    DO_JUMP = 177
    DO_CHANGE_SPEED = 178
    DO_SET_HOME = 179
    DO_SET_SERVO = 183
    DO_LAND_START = 189
    DO_RALLY_LAND = 190
    DO_REPOSITION = 192
    DO_SET_ROI_LOCATION = 195
    DO_SET_ROI = 201
    DO_DIGICAM_CONTROL = 203
    DO_MOUNT_CONTROL = 205
    DO_SET_CAM_TRIGG_DIST = 206
    DO_GRIPPER = 211
    SET_CAMERA_MODE = 530
    DO_JUMP_TAG = 601
    IMAGE_START_CAPTURE = 2000
    IMAGE_STOP_CAPTURE = 2001
    VIDEO_START_CAPTURE = 2500
    VIDEO_STOP_CAPTURE = 2501
    DO_VTOL_TRANSITION = 3000


class SpeedType(IntEnum):
    """What a DO_CHANGE_SPEED sets."""

    GROUND = 1
    CLIMB = 2
    DESCENT = 3


@dataclass(frozen=True, slots=True)
class Item:
    """A mission item. Its seven parameters end with lat, lon and altitude; NaN leaves one to the autopilot."""

    command: int
    frame: int
    params: tuple[float, ...]
    where: str = ""

    @property
    def name(self) -> str:
        return Command(self.command).name if self.command in tuple(Command) else f"command {self.command}"


def item_at(
    command: Command, lat: float, lon: float, height_m: float, *, hold_s: float = 0.0, radius_m: float = 0.0
) -> Item:
    """The heading is left to the autopilot. A loiter has none, and ArduPilot refuses NaN in its place."""
    heading = 0.0 if command == Command.NAV_LOITER_TIME else math.nan
    place = (round(lat, 8), round(lon, 8), round(height_m, 3))
    return Item(command, FRAME_ABOVE_HOME, (round(hold_s, 3), radius_m, 0, heading, *place))


def speed_item(kind: SpeedType, speed_mps: float) -> Item:
    return Item(Command.DO_CHANGE_SPEED, FRAME_NO_POSITION, (kind.value, speed_mps, -1, 0, 0, 0, 0))


def delay_item(seconds: float) -> Item:
    return Item(Command.NAV_DELAY, FRAME_NO_POSITION, (round(seconds, 3), -1, -1, -1, 0, 0, 0))


def wait_until_item(time_s: int) -> Item:
    """It names a time of day in UTC, and no date."""
    return Item(
        Command.NAV_DELAY, FRAME_NO_POSITION, (-1, time_s // 3600 % 24, time_s // 60 % 60, time_s % 60, 0, 0, 0)
    )
