"""Lets a peer write to the DSS while this USS has a backlog.

Each write needs the OVN of the one before, and a USS learns its own first. So a busy one would win every race. A peer
that has lost one fetches the details of the version that beat it, and that is the sign to pause.
"""

import asyncio
import math
import time

from uss_server.f3548.foreign import ForeignEntities

PAUSE_S = 1.5
REST_S = 3.0
"""After a pause in which no peer wrote, so that one that only reads costs a backlog a third of its time at most."""
RECENT_S = 0.5
WRITES_IN_A_ROW = 3
LOOK_EVERY_S = 0.002


class GivingWay:
    def __init__(self, foreign: ForeignEntities) -> None:
        self._foreign, self._view = foreign, foreign.view
        self._in_a_row = 0
        self._written_at_s = self._fetched_at_s = self._rested_at_s = -math.inf

    def note_written(self) -> None:
        now_s, view = time.monotonic(), self._foreign.view
        self._in_a_row = self._in_a_row + 1 if view is self._view and now_s < self._written_at_s + PAUSE_S else 1
        self._view, self._written_at_s = view, now_s

    def note_fetched(self, written_at_s: float) -> None:
        if (now_s := time.monotonic()) < written_at_s + RECENT_S:
            self._fetched_at_s = now_s

    async def wait(self) -> None:
        """Before a write."""
        now_s, until_s = time.monotonic(), self._fetched_at_s + PAUSE_S
        if self._in_a_row < WRITES_IN_A_ROW or not self._rested_at_s <= now_s < until_s:
            return
        while self._foreign.view is self._view:
            if time.monotonic() >= until_s:
                self._rested_at_s = until_s + REST_S
                return
            await asyncio.sleep(LOOK_EVERY_S)
