"""A short-lived copy of the tokens in force."""

import asyncio
import math
import time

from uss_server.reader import Reader
from uss_server.store.operators import Grant, list_grants

RELOAD_GAP_S = 0.02
"""However many unknown tokens arrive, they cause at most one read in this time."""


class TokenCache:
    def __init__(self, reader: Reader) -> None:
        self.grants: dict[bytes, Grant] = {}
        """By the token's hash."""
        self.read_at_s = -math.inf
        self.authorities: set[str] = set()
        self._reader = reader
        self._reloading: asyncio.Task[None] | None = None

    async def reload(self, since_s: float) -> None:
        """Wait until the copy is from `since_s` or later, by the monotonic clock. Callers share one read."""
        while self.read_at_s < since_s:
            if self._reloading is None or self._reloading.done():
                self._reloading = asyncio.create_task(self._read())
                # Its failure may outlive every caller that waited for it.
                self._reloading.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(self._reloading)

    async def _read(self) -> None:
        await asyncio.sleep(max(0.0, self.read_at_s + RELOAD_GAP_S - time.monotonic()))
        started_s = time.monotonic()
        self.grants = await self._reader.read("", list_grants)
        self.read_at_s = started_s
        self.authorities |= {grant.operator.name for grant in self.grants.values() if grant.operator.is_authority}
