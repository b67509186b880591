"""The part of MAVLink's mission vocabulary that Airlane reads and writes."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

from core.geo import Position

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
    DO_FIGURE_EIGHT = 35
    NAV_ARC_WAYPOINT = 36
    NAV_ROI = 80
    NAV_SPLINE_WAYPOINT = 82
    NAV_ALTITUDE_WAIT = 83
    NAV_VTOL_TAKEOFF = 84
    NAV_VTOL_LAND = 85
    NAV_GUIDED_ENABLE = 92
    NAV_DELAY = 93
    NAV_PAYLOAD_PLACE = 94
    NAV_LAST = 95
    CONDITION_DELAY = 112
    CONDITION_CHANGE_ALT = 113
    CONDITION_DISTANCE = 114
    CONDITION_YAW = 115
    DO_SET_MODE = 176
    DO_JUMP = 177
    DO_CHANGE_SPEED = 178
    DO_SET_HOME = 179
    DO_SET_SERVO = 183
    DO_FLIGHTTERMINATION = 185
    DO_LAND_START = 189
    DO_RALLY_LAND = 190
    DO_GO_AROUND = 191
    DO_REPOSITION = 192
    DO_PAUSE_CONTINUE = 193
    DO_SET_ROI_LOCATION = 195
    DO_SET_ROI_NONE = 197
    DO_SET_ROI = 201
    DO_DIGICAM_CONTROL = 203
    DO_MOUNT_CONTROL = 205
    DO_SET_CAM_TRIGG_DIST = 206
    DO_PARACHUTE = 208
    DO_GRIPPER = 211
    NAV_SET_YAW_SPEED = 213
    DO_AUX_FUNCTION = 218
    DO_SET_MISSION_CURRENT = 224
    SET_CAMERA_MODE = 530
    JUMP_TAG = 600
    DO_JUMP_TAG = 601
    DO_GIMBAL_MANAGER_PITCHYAW = 1000
    IMAGE_START_CAPTURE = 2000
    IMAGE_STOP_CAPTURE = 2001
    VIDEO_START_CAPTURE = 2500
    VIDEO_STOP_CAPTURE = 2501
    DO_VTOL_TRANSITION = 3000
    CONDITION_GATE = 4501
    DO_WINCH = 42600
    NAV_SCRIPT_TIME = 42702
    NAV_ATTITUDE_TIME = 42703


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
    number: int | None = field(default=None, compare=False)
    """What a DO_JUMP calls it."""

    @property
    def position(self) -> Position | None:
        return given_position(self.params[4], self.params[5], self.where)

    @property
    def name(self) -> str:
        return Command(self.command).name if self.command in tuple(Command) else f"command {self.command}"


@dataclass(frozen=True, slots=True)
class Mission:
    """A mission as it was read from a file."""

    items: list[Item]
    home: Position | None = None
    rally_points: tuple[Position, ...] = ()
    flies_to_takeoff: bool = False
    """After its climb, PX4 flies to a take-off's position. ArduPilot ignores that position."""


def given_position(lat: float, lon: float, where: str) -> Position | None:
    """None for 0, 0 or NaN, which mean "where the aircraft is"."""
    if math.isnan(lat) or math.isnan(lon) or lat == lon == 0:
        return None
    place = Position(lat, lon)
    place.check(where)
    return place


def read_item(command: Command, place: Position, where: str, *, hold_s: float = 0.0) -> Item:
    """The item that a part of a file stands for. It has no height, since none is booked."""
    return Item(command, FRAME_ABOVE_HOME, (hold_s, 0, 0, 0, place.lat, place.lon, 0), where)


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
