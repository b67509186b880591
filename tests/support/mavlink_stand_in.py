"""A stand-in for ArduCopter that speaks MAVLink over TCP on loopback. It is not an autopilot.

It is a point mass with the habits that a pilot must allow for: a delay after arming, a spool-up, setpoints ignored on
the ground, disarming after a landing or when idle, a stop when setpoints cease, a barometer that reads high and
counts from where it was armed, and a LAND that is slow only near that height. It moves only in `step`.
"""

import math
import socket
from contextlib import suppress

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from core.geo import LocalFrame

STABILIZE, GUIDED, LOITER, LAND = 0, 4, 5, 9
STOCK_PARAMETERS = {
    "WPNAV_SPEED": 1000,
    "WPNAV_ACCEL": 250,
    "WPNAV_SPEED_UP": 250,
    "WPNAV_SPEED_DN": 150,
    "WPNAV_ACCEL_Z": 100,
    "LAND_SPEED": 50,
    "ANGLE_MAX": 3000,
    "PSC_JERK_XY": 5,
    "PSC_JERK_Z": 5,
    "GUID_OPTIONS": 0,
    "GUID_TIMEOUT": 3,
    "DISARM_DELAY": 10,
    "FENCE_ENABLE": 0,
    "FENCE_TYPE": 7,
    "FENCE_ALT_MAX": 100,
    "FENCE_RADIUS": 300,
}
ARMING_DELAY_S, SPOOL_UP_S, LAND_DETECTION_S, DISARM_DELAY_S = 2.0, 1.3, 2.0, 10.0
BAROMETER_SCALE = 1.05
_ACCELERATION_LIMITS_MPS2 = np.array([3.0, 3.0, 2.0])


class MavlinkStandIn:
    """A test may set any public field between steps. `place` and `velocity` are east, north and up from `home`."""

    def __init__(self, home):
        self.parameters = dict(STOCK_PARAMETERS)
        self.autopilot, self.vehicle = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mavlink.MAV_TYPE_QUADROTOR
        self.has_fix = self.can_arm = self.can_lift = self.is_linked = True
        self.mode, self.armed, self.landed = STABILIZE, False, True
        self.place, self.velocity = np.zeros(3), np.zeros(3)
        self.ground_m = self._armed_at_m = 0.0
        self.hardest_touchdown_mps = 0.0
        self.received = []
        """(time, message) for all but heartbeats and requests for rates."""
        self.take_offs_s, self.armings_s = [], []
        self._frame, self._rows = LocalFrame(home), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.address = f"tcp:127.0.0.1:{self._listener.getsockname()[1]}"
        self._mav = mavlink.MAVLink(self, 1, 1)
        self._socket = self._setpoint = self._now_s = None
        self._lift_off_s = self._grounded_s = math.inf
        self._take_off_m = self._status_s = 0.0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._hang_up()
        self._listener.close()

    def true_track(self):
        """Rows of (Unix seconds, lat, lon, metres above `home`)."""
        rows = np.array(self._rows)
        return np.column_stack([rows[:, 0], self._frame.to_degrees(rows[:, 1:3]), rows[:, 3]])

    def times_of(self, kind):
        return np.array([time_s for time_s, message in self.received if message.get_type() == kind])

    def step(self, now_s):
        """Obey what was sent at the previous step's time, move on to `now_s`, and report."""
        self._now_s = self._now_s or now_s
        self._receive()
        self._move(now_s - self._now_s)
        self._now_s = now_s
        self._rows.append((now_s, *self.place))
        self._report()

    def write(self, data):
        with suppress(OSError):
            if self._socket:
                self._socket.sendall(data)

    def _hang_up(self):
        if self._socket:
            self._socket.close()
        self._socket = None

    def _receive(self):
        with suppress(BlockingIOError, ConnectionError):
            self._socket = self._socket or self._listener.accept()[0]
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self.is_linked and (data := self._socket.recv(2**16)):
                for message in self._mav.parse_buffer(data) or ():
                    self._obey(message)
            self._hang_up()

    def _obey(self, message):
        kind = message.get_type()
        if kind == "HEARTBEAT" or getattr(message, "command", 0) == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            return
        self.received.append((self._now_s, message))
        if kind.startswith("PARAM_") and (name := message.param_id) in self.parameters:
            if kind == "PARAM_SET":
                self.parameters[name] = message.param_value
            self._mav.param_value_send(name.encode(), self.parameters[name], 9, len(self.parameters), 0)
        elif kind == "COMMAND_LONG":
            self._run(message)
        elif kind == "SET_POSITION_TARGET_GLOBAL_INT" and self.mode == GUIDED:
            assert (message.coordinate_frame, message.type_mask) == (6, 0xC00)
            across_m = self._frame.to_metres(message.lat_int / 1e7, message.lon_int / 1e7)
            place = np.append(across_m, self._armed_at_m + message.alt / BAROMETER_SCALE)
            motion = np.array([[message.vy, message.vx, -message.vz], [message.afy, message.afx, -message.afz]])
            self._setpoint, self._lift_off_s = (self._now_s, place, *motion), math.inf

    def _run(self, message):
        if message.command == mavlink.MAV_CMD_DO_SET_MODE:
            self.mode, self._setpoint, self._lift_off_s = int(message.param2), None, math.inf
        elif message.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            if not message.param1:
                self.armed &= not self.landed
            elif not self.can_arm:
                self._mav.statustext_send(mavlink.MAV_SEVERITY_CRITICAL, b"Arm: Battery low")
            elif not self.armed and self.mode == GUIDED:
                self.armed, self._grounded_s, self._armed_at_m = True, self._now_s, self.place[2]
                self.armings_s.append(self._now_s)
        elif message.command == mavlink.MAV_CMD_NAV_TAKEOFF and self.armed and self.landed and self.mode == GUIDED:
            spooled_s = max(self._now_s, self.armings_s[-1] + ARMING_DELAY_S) + SPOOL_UP_S
            self._lift_off_s, self._take_off_m = min(self._lift_off_s, spooled_s), self._armed_at_m + message.param7

    def _move(self, span_s):
        now_s = self._now_s
        if self.landed and self.armed and self.can_lift and now_s >= self._lift_off_s:
            self._setpoint = (now_s, np.append(self.place[:2], self._take_off_m), np.zeros(3), np.zeros(3))
            self.landed, self._lift_off_s = False, math.inf
            self.take_offs_s.append(now_s)
        if self.landed:
            if self.mode == LAND or (self._lift_off_s == math.inf and now_s > self._grounded_s + DISARM_DELAY_S):
                self.armed = False
            return
        acceleration = self._wanted_acceleration().clip(-_ACCELERATION_LIMITS_MPS2, _ACCELERATION_LIMITS_MPS2)
        self.place = self.place + (self.velocity + acceleration * span_s / 2) * span_s
        self.velocity = self.velocity + acceleration * span_s
        if self.place[2] > self.ground_m:
            self._grounded_s = now_s
        else:
            self.hardest_touchdown_mps = max(self.hardest_touchdown_mps, -self.velocity[2])
            self.place[2], self.velocity = self.ground_m, np.zeros(3)
            self.landed = now_s > self._grounded_s + LAND_DETECTION_S

    def _wanted_acceleration(self):
        if self.mode != GUIDED or self._setpoint is None:
            rate = "LAND_SPEED" if self.place[2] < self._armed_at_m + 10 else "WPNAV_SPEED_DN"
            return 2 * (np.array([0, 0, -self.parameters[rate] / 100 * (self.mode == LAND)]) - self.velocity)
        sent_s, place, velocity, acceleration = self._setpoint
        age_s = min(self._now_s - sent_s, self.parameters["GUID_TIMEOUT"])
        place, velocity = place + (velocity + acceleration * age_s / 2) * age_s, velocity + acceleration * age_s
        if age_s == self.parameters["GUID_TIMEOUT"]:
            velocity = acceleration = np.zeros(3)
        return acceleration + 2 * (velocity + (0.6 * (place - self.place)).clip(-3, 3) - self.velocity)

    def _report(self):
        mav, (lat, lon) = self._mav, self._frame.to_degrees(self.place[:2])
        east, north, up = (round(100 * part) for part in self.velocity)
        height_mm = round(1e3 * (self.place[2] - self._armed_at_m) * BAROMETER_SCALE)
        mav.heartbeat_send(self.vehicle, self.autopilot, 1 + 128 * self.armed, self.mode, 0)
        mav.extended_sys_state_send(0, 1 if self.landed else 2)
        mav.global_position_int_send(0, round(lat * 1e7), round(lon * 1e7), height_mm, height_mm, north, east, -up, 0)
        if self._now_s >= self._status_s + 1:
            self._status_s = self._now_s
            amsl_mm = round(1e3 * (120 + self.place[2] - 0.2 * self.velocity[2]))
            mav.gps_raw_int_send(0, 3 if self.has_fix else 1, 0, 0, amsl_mm, 100, 100, 0, 0, 10, v_acc=300)
            mav.ekf_status_report_send(mavlink.EKF_POS_HORIZ_ABS * self.has_fix, 0, 0, 0, 0, 0)
