"""Tells a client's owner when a call has to wait for the USS."""

import threading
import time
from collections.abc import Callable

FIRST_ANSWER_S = 3.0
"""An address that swallows packets refuses nothing, so the first call is taken to be waiting after this long."""


class WaitNotices:
    """Calls `on_wait` once for an outage, however many calls meet it, and again after `every_s`."""

    def __init__(self, on_wait: Callable[[str], None] | None, every_s: float) -> None:
        self._on_wait, self._every_s = on_wait, every_s
        self._lock = threading.Lock()
        self._has_called = on_wait is None
        self._quiet_until_s = 0.0

    def time_first_call(self) -> threading.Timer | None:
        """For the first call alone, a running timer to cancel when the call is over."""
        if self._has_called:
            return None
        self._has_called, timer = True, threading.Timer(FIRST_ANSWER_S, self.waiting, ["no answer yet"])
        timer.daemon = True
        timer.start()
        return timer

    def waiting(self, cause: str) -> None:
        with self._lock:
            if self._on_wait is None or (now_s := time.monotonic()) < self._quiet_until_s:
                return
            self._quiet_until_s = now_s + self._every_s
        self._on_wait(cause)

    def answered(self) -> None:
        self._quiet_until_s = 0.0
