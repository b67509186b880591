"""Changes of mode and arming: repeats the pilot's until they take effect, and notices anyone else's."""

import math
from collections.abc import Callable

from operator_client.pilot.autopilot import GUIDED, LAND, MavlinkAutopilot, mode_name
from operator_client.pilot.clock import PilotClock

REPEAT_EVERY_S = 0.5
TAKE_OFF_HEIGHT_M = 2.0
"""Where the aircraft stays if no setpoint follows."""
_ANSWER_WAIT_S = 3.0
_ARMING_DELAY_S = 2.0
"""ArduCopter keeps its motors still for this long after arming."""
_LONGEST_IDLE_S = 8.0
"""The pilot disarms before the autopilot would by itself, so that any other disarming is somebody's decision."""


class Commander:
    """Call a method on every step for as long as its effect is wanted."""

    def __init__(self, autopilot: MavlinkAutopilot, clock: PilotClock) -> None:
        self._autopilot, self._clock = autopilot, clock
        self._mode, self._armed = autopilot.mode, autopilot.is_armed
        self._asked_s: dict[str, float] = {}
        """When each change that is yet to be seen was last asked for."""
        self._armed_s = self._idle_from_s = math.inf

    @property
    def has_motors_running(self) -> bool:
        return self._clock.now_s() >= self._armed_s + _ARMING_DELAY_S

    def intervention(self) -> str:
        """What has changed since the last call that the pilot did not ask for, if anything."""
        autopilot, now_s = self._autopilot, self._clock.now_s()
        self._asked_s = {change: when_s for change, when_s in self._asked_s.items() if now_s < when_s + _ANSWER_WAIT_S}
        if not (autopilot.is_armed and autopilot.is_landed):
            self._idle_from_s = math.inf
        else:
            self._idle_from_s = min(self._idle_from_s, now_s)
        if autopilot.mode != self._mode:
            self._mode = autopilot.mode
            if self._asked_s.pop(mode_name(self._mode), None) is None:
                return f"the mode was changed to {mode_name(self._mode)}"
        if autopilot.is_armed != self._armed:
            self._armed = autopilot.is_armed
            self._armed_s = now_s if self._armed else math.inf
            change = "armed" if self._armed else "disarmed"
            if self._asked_s.pop(change, None) is None and (self._armed or self._mode != LAND):
                return f"the aircraft was {change}"
        return ""

    def arm(self) -> bool:
        """Whether it is armed in GUIDED."""
        if self._mode != GUIDED:
            self._set_mode(GUIDED)
        elif not self._armed:
            self._ask("armed", lambda: self._autopilot.set_armed(True))
        elif self._clock.now_s() > self._idle_from_s + _LONGEST_IDLE_S or "disarmed" in self._asked_s:
            self.disarm()
        else:
            return True
        return False

    def disarm(self) -> None:
        if self._armed:
            self._ask("disarmed", lambda: self._autopilot.set_armed(False))

    def take_off(self) -> None:
        if self._autopilot.is_landed:
            self._ask("take-off", lambda: self._autopilot.take_off(TAKE_OFF_HEIGHT_M))

    def land(self) -> None:
        if self._mode != LAND:
            self._set_mode(LAND)

    def _set_mode(self, mode: int) -> None:
        self._ask(mode_name(mode), lambda: self._autopilot.set_mode(mode))

    def _ask(self, change: str, send: Callable[[], None]) -> None:
        if (now_s := self._clock.now_s()) >= self._asked_s.get(change, -math.inf) + REPEAT_EVERY_S:
            self._asked_s[change] = now_s
            send()
