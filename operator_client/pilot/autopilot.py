"""What an ArduCopter says of itself, and the MAVLink messages that command it."""

import logging
import math
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from core.flights import Telemetry, Velocity
from core.geo import Position
from operator_client.ground import Ground
from operator_client.pilot.clock import PilotClock
from operator_client.pilot.height import HeightScale
from operator_client.pilot.link import MavlinkConnection
from operator_client.pilot.setpoints import Setpoint

log = logging.getLogger("airlane.pilot")

GUIDED, LAND = mavlink.COPTER_MODE_GUIDED, mavlink.COPTER_MODE_LAND
AIRBORNE_M = 0.3
_RATES_HZ = {
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: 20,
    mavlink.MAVLINK_MSG_ID_HEARTBEAT: 10,
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: 10,
    mavlink.MAVLINK_MSG_ID_EKF_STATUS_REPORT: 1,
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: 5,
    mavlink.MAVLINK_MSG_ID_SYS_STATUS: 1,
    mavlink.MAVLINK_MSG_ID_SYSTEM_TIME: 1,
}
_NO_YAW = mavlink.POSITION_TARGET_TYPEMASK_YAW_IGNORE | mavlink.POSITION_TARGET_TYPEMASK_YAW_RATE_IGNORE
_HEARTBEAT_EVERY_S = 1.0
_ASK_FOR_RATES_EVERY_S = 5.0


def mode_name(mode: int) -> str:
    entry = mavlink.enums["COPTER_MODE"].get(mode)
    return entry.name.removeprefix("COPTER_MODE_") if entry else f"number {mode}"


class MavlinkAutopilot:
    """The first autopilot heard on a connection.

    Its own heights count from the latest take-off. Those of `telemetry` and of setpoints are above the map's ground.
    One thread polls and commands. Any thread may read `telemetry`.
    """

    def __init__(self, connection: MavlinkConnection, clock: PilotClock, ground: Ground) -> None:
        self.connection, self.ground = connection, ground
        self.latest: dict[str, Any] = {}
        """The newest message of each type."""
        self.parameters: dict[str, float] = {}
        self.telemetry: Telemetry | None = None
        """Timed by its arrival."""
        self.warning = ""
        """The last that the autopilot gave."""
        self._clock, self._mav = clock, connection.mav
        self._target: tuple[int, int] | None = None
        self._ground_m, self._scale = 0.0, HeightScale()
        self._take_off_elevation_m = 0.0
        self._heard_s = self._heartbeat_sent_s = self._rates_asked_s = -math.inf

    @property
    def mode(self) -> int:
        return int(self.latest["HEARTBEAT"].custom_mode)

    @property
    def is_armed(self) -> bool:
        return bool(self.latest["HEARTBEAT"].base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    @property
    def is_landed(self) -> bool:
        state = self.latest.get("EXTENDED_SYS_STATE")
        return not self.is_armed or bool(state and state.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND)

    @property
    def above_home_m(self) -> float:
        """Its own height above the spot where it was armed."""
        return float(self.latest["GLOBAL_POSITION_INT"].relative_alt) / 1e3

    @property
    def silent_s(self) -> float:
        """The age of its mode or of its position, whichever is older."""
        return self._clock.now_s() - min(self._heard_s, self.telemetry.time_s if self.telemetry else -math.inf)

    def poll(self) -> None:
        """Take in what has arrived, and keep the link alive. Call it several times a second."""
        messages, now_s = self.connection.receive(), self._clock.now_s()
        for message in messages:
            self._take(message, now_s)
        if now_s >= self._heartbeat_sent_s + _HEARTBEAT_EVERY_S:
            self._heartbeat_sent_s = now_s
            self._mav.heartbeat_send(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0)
        # Another ground station, or a reboot, can reset the rates.
        if self._target and now_s >= self._rates_asked_s + _ASK_FOR_RATES_EVERY_S:
            self._rates_asked_s = now_s
            for message_id, rate_hz in _RATES_HZ.items():
                self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 / rate_hz)

    def ask_parameter(self, name: str) -> None:
        self._mav.param_request_read_send(*self._addressee, name.encode(), -1)

    def set_parameter(self, name: str, value: float) -> None:
        self._mav.param_set_send(*self._addressee, name.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32)

    def run_arming_checks(self) -> None:
        self._command(mavlink.MAV_CMD_RUN_PREARM_CHECKS)

    def set_mode(self, mode: int) -> None:
        self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, mode)

    def set_armed(self, armed: bool) -> None:
        """Never forced: the autopilot refuses to arm if its checks fail, and to disarm in the air."""
        self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, armed)

    def mark_ground(self) -> None:
        self._ground_m = self.above_home_m

    def take_off(self, height_m: float) -> None:
        self._command(mavlink.MAV_CMD_NAV_TAKEOFF, 0, 0, 0, 0, 0, 0, self._ground_m + height_m)

    def send_setpoint(self, setpoint: Setpoint) -> None:
        place = round(setpoint.position.lat * 1e7), round(setpoint.position.lon * 1e7)
        scale, vectors = self._scale.value, (setpoint.velocity, setpoint.acceleration_mps2)
        motion = [part for east, north, up in vectors for part in (north, east, -up)]
        climbed_m = setpoint.height_m + self._rise_m(setpoint.position)
        frame, height_m = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT, self._ground_m + climbed_m / scale
        self._mav.set_position_target_global_int_send(
            0, *self._addressee, frame, _NO_YAW, *place, height_m, *motion, 0, 0
        )

    @property
    def _addressee(self) -> tuple[int, int]:
        assert self._target is not None, "no autopilot has been heard yet"
        return self._target

    @property
    def _barometric_height_m(self) -> float:
        return self.above_home_m - self._ground_m

    def _rise_m(self, position: Position) -> float:
        """Of the ground, from the latest take-off to a position."""
        return self.ground.at(position) - self._take_off_elevation_m

    def _command(self, command: int, *parameters: float) -> None:
        self._mav.command_long_send(*self._addressee, command, 0, *parameters, *[0] * (7 - len(parameters)))

    def _take(self, message: Any, now_s: float) -> None:
        kind, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        if self._target is None and kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self._target = source
        if source != self._target:
            return
        self.latest[kind] = message
        if kind == "HEARTBEAT":
            self._heard_s = now_s
        elif kind == "GLOBAL_POSITION_INT":
            self._take_position(message, now_s)
        elif kind == "GPS_RAW_INT" and message.fix_type >= mavlink.GPS_FIX_TYPE_3D_FIX:
            self._take_fix(message, now_s)
        elif kind == "PARAM_VALUE":
            self.parameters[message.param_id] = message.param_value
        elif kind == "STATUSTEXT" and message.severity <= mavlink.MAV_SEVERITY_WARNING and message.text != self.warning:
            self.warning = message.text
            log.warning("the autopilot says: %s", message.text)

    def _take_position(self, message: Any, now_s: float) -> None:
        """The autopilot's word that it has landed counts, wherever the map has the ground."""
        position, height_m = Position(message.lat / 1e7, message.lon / 1e7), 0.0
        if self.is_landed:
            self._take_off_elevation_m = self.ground.at(position)
        else:
            height_m = max(self._barometric_height_m * self._scale.value - self._rise_m(position), 0.0)
        velocity = Velocity(message.vy / 100, message.vx / 100, -message.vz / 100)
        self.telemetry = Telemetry(now_s, position, height_m, velocity)

    def _take_fix(self, fix: Any, now_s: float) -> None:
        if self.is_landed:
            self._scale.rest(now_s, fix.alt / 1e3)
        elif estimate := self.latest.get("GLOBAL_POSITION_INT"):
            self._scale.fly(now_s, fix.alt / 1e3, fix.v_acc / 1e3, self._barometric_height_m, -estimate.vz / 100)
