"""A scripted ground station that uploads mission files to ArduCopter's simulator and flies them by its clock."""

import json
import math

import numpy as np
from pymavlink import mavutil, mavwp
from pymavlink.dialects.v20 import ardupilotmega as mavlink

_GROUND_SPEEDUP = 3
_GUIDED = 4


class GroundStation:
    """Flies as a stock ArduCopter is flown from a map screen: upload, arm in GUIDED, start the mission."""

    def __init__(self, copter, *, speedup=30):
        self._copter, self._speedup = copter, speedup
        self._link = mavutil.mavlink_connection(copter.address, source_system=255, dialect="ardupilotmega")
        self._boot_s = self.utc_s = 0.0
        self._offset_s = None
        self._receive("HEARTBEAT")
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAVLINK_MSG_ID_SYSTEM_TIME, 100_000)
        self._set_speedup(_GROUND_SPEEDUP)
        self._receive("SYSTEM_TIME", lambda message: message.time_unix_usec)

    def close(self):
        self._link.close()

    def use_autopilot_clock(self):
        """From now on times are the autopilot's UTC. Otherwise the first mission's start sets the clock."""
        self._offset_s = self.utc_s - self._boot_s

    def set_parameter(self, name, value):
        self._link.mav.param_set_send(1, 1, name.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32)

    def fly(self, path, start_s):
        """Returns once the aircraft has landed and disarmed."""
        self._upload(_rows(path))
        self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, _GUIDED)
        self._wait_until(start_s - 4)
        for _ in range(60):
            if self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1):
                break
            self._receive("HEARTBEAT")
        if self._offset_s is None:
            self._offset_s = start_s - 4 - self._boot_s
        self._wait_until(start_s)
        assert self._command(mavlink.MAV_CMD_MISSION_START), self._copter.texts
        self._receive("HEARTBEAT", lambda message: message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        self._set_speedup(self._speedup)
        self._receive("HEARTBEAT", lambda message: not message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        self._set_speedup(_GROUND_SPEEDUP)

    def true_track(self):
        """Where the simulator's physics had the aircraft, on the clock of the missions."""
        return self._copter.true_track(simulated_time=True) + np.array([self._offset_s, 0, 0, 0])

    def _upload(self, rows):
        mav = self._link.mav
        mav.mission_count_send(1, 1, len(rows))
        while (message := self._receive("MISSION_REQUEST", "MISSION_ACK")).get_type() != "MISSION_ACK":
            frame, command, *params, lat, lon, height_m = rows[message.seq]
            place = round(lat * 1e7), round(lon * 1e7), height_m
            mav.mission_item_int_send(1, 1, message.seq, frame, command, 0, 1, *params, *place)
        assert message.type == mavlink.MAV_MISSION_ACCEPTED, mavlink.enums["MAV_MISSION_RESULT"][message.type].name

    def _wait_until(self, time_s):
        while self._offset_s is not None and self._boot_s + self._offset_s < time_s:
            self._receive("SYSTEM_TIME")

    def _set_speedup(self, speedup):
        self.set_parameter("SIM_SPEEDUP", speedup)

    def _command(self, command, *params):
        self._link.mav.command_long_send(1, 1, command, 0, *params, *[0] * (7 - len(params)))
        return self._receive("COMMAND_ACK", lambda ack: ack.command == command).result == mavlink.MAV_RESULT_ACCEPTED

    def _receive(self, *wanted):
        """The next message of one of the named types that meets the condition, if one is given last."""
        condition = wanted[-1] if callable(wanted[-1]) else bool
        limit_s = self._boot_s + 3600
        while self._boot_s < limit_s:
            message = self._link.recv_match(blocking=True, timeout=60)
            assert message is not None, "the simulator fell silent"
            if message.get_type() == "SYSTEM_TIME":
                self._boot_s, self.utc_s = message.time_boot_ms / 1e3, message.time_unix_usec / 1e6
            if message.get_type() in wanted and condition(message):
                return message
        raise AssertionError(f"no {wanted[0]} in a simulated hour: {self._copter.texts[-5:]}")


def _rows(path):
    """(frame, command, seven parameters) for each item, home first, read without Airlane's own readers."""
    if path.suffix == ".plan":
        mission = json.loads(path.read_text())["mission"]
        rows = [
            (x["frame"], x["command"], *(math.nan if p is None else p for p in x["params"])) for x in mission["items"]
        ]
        return [(0, mavlink.MAV_CMD_NAV_WAYPOINT, 0, 0, 0, 0, *mission["plannedHomePosition"]), *rows]
    loader = mavwp.MAVWPLoader()
    items = map(loader.wp, range(loader.load(str(path))))
    return [(x.frame, x.command, x.param1, x.param2, x.param3, x.param4, x.x, x.y, x.z) for x in items]
