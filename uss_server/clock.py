"""Notices when the USS has stalled or its clock has been stepped, by holding that clock against a monotonic one."""

import time
from collections import deque
from collections.abc import Callable

from core.zones import Window

PAUSE_S = 1.0
"""Between two rounds of the writer, which even when idle come ten times as often."""
STEP_S = 1.0
KEPT_STEPS = 4


class ClockWatch:
    """A clock that is never seen to keep time by itself is a simulation's, and moving that is time passing."""

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._monotonic = monotonic
        self._last: tuple[float, float, float] | None = None
        self._keeps_time = False
        self._offsets_s: deque[float] = deque(maxlen=KEPT_STEPS)
        """From the monotonic clock to the USS's, before its recent steps and now."""

    def pause_before(self, reading_s: float, now_s: float) -> Window | None:
        """Note a round, with the clock's reading and the time that the USS goes by. Returns the pause, if any."""
        steady_s = self._monotonic()
        last, self._last = self._last, (reading_s, steady_s, now_s)
        if not self._offsets_s or abs(reading_s - steady_s - self._offsets_s[-1]) > STEP_S:
            self._offsets_s.append(reading_s - steady_s)
        if last is None:
            return None
        read_s, passed_s = reading_s - last[0], steady_s - last[1]
        self._keeps_time |= abs(read_s - passed_s) < 0.1 * passed_s
        return Window(last[2], now_s) if self._keeps_time and now_s - last[2] > PAUSE_S else None

    def errors_s(self, now_s: float) -> tuple[float, ...]:
        """How far a time of this round is ahead of what the clock would show without each of its recent steps."""
        if not self._keeps_time or len(self._offsets_s) < 2 or self._last is None:
            return ()
        return tuple(now_s - self._last[1] - offset_s for offset_s in self._offsets_s)
