"""The time that the pilot flies by."""

import time
from typing import Protocol


class PilotClock(Protocol):
    def now_s(self) -> float: ...
    def sleep(self, seconds: float) -> None: ...


class MonotonicClock:
    """Unix time that never jumps, so that setting the system's clock does not move an aircraft."""

    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()

    def now_s(self) -> float:
        return time.monotonic() + self._offset_s

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)
