"""MAVLink 2 over a TCP connection that never blocks for long and mends itself."""

import math
import re
import socket
from typing import Any

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from core.errors import InvalidInput
from operator_client.pilot.clock import PilotClock

GROUND_STATION_ID = 255
"""ArduCopter's ground station failsafe listens for this system, so it can be made to act when the pilot stops."""
_ADDRESS = re.compile(r"tcp:(?:\[(?P<ipv6>[0-9a-fA-F:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")
_RECONNECT_EVERY_S = 1.0


def parse_address(address: str) -> tuple[str, int]:
    found = _ADDRESS.fullmatch(address.strip())
    if not found or not 0 < int(found["port"]) < 2**16:
        raise InvalidInput("connect", f"{address!r} is not tcp:HOST:PORT, such as tcp:127.0.0.1:5760")
    return found["ipv6"] or found["host"], int(found["port"])


class MavlinkConnection:
    """Send with the methods of `mav`. While the connection is down, what is sent is dropped and `fault` says why."""

    def __init__(self, address: str, clock: PilotClock) -> None:
        self.address, self.fault = address, ""
        self.mav = mavlink.MAVLink(self, GROUND_STATION_ID, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self.mav.robust_parsing = True
        self._endpoint, self._clock = parse_address(address), clock
        self._socket: socket.socket | None = None
        self._tried_s = -math.inf

    def receive(self) -> list[Any]:
        """The messages that have arrived since the last call."""
        if self._socket is None and self._clock.now_s() >= self._tried_s + _RECONNECT_EVERY_S:
            self._connect()
        messages: list[Any] = []
        while self._socket is not None:
            try:
                data = self._socket.recv(2**16)
            except BlockingIOError:
                break
            except OSError as error:
                self.close(error.strerror or str(error))
            else:
                messages += self.mav.parse_buffer(data) or ()
                if not data:
                    self.close("the connection was closed")
        return messages

    def write(self, data: bytes) -> None:
        try:
            if self._socket is not None:
                self._socket.sendall(data)
        except OSError as error:
            self.close(error.strerror or str(error))

    def close(self, fault: str = "") -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self.fault = None, fault

    def _connect(self) -> None:
        try:
            self._socket, self.fault = socket.create_connection(self._endpoint, _RECONNECT_EVERY_S), ""
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setblocking(False)
        except OSError as error:
            self.close(error.strerror or str(error))
        self._tried_s = self._clock.now_s()
