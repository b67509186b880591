"""Who is calling, and whether they are calling too often."""

import asyncio
import math
import time
from collections.abc import Callable

from grpc import StatusCode

from uss_server.errors import ServiceError
from uss_server.reader import Reader
from uss_server.store.operators import TOKEN_CACHE_S, Grant, Operator, Role, list_grants, token_hash

RELOAD_GAP_S = 0.02
"""However many unknown tokens arrive, they cause at most one read in this time."""
BURST_S = 2.0


class Directory:
    """A short-lived copy of the tokens in force."""

    def __init__(self, reader: Reader) -> None:
        self.authorities: set[str] = set()
        self._reader = reader
        self._grants: dict[bytes, Grant] = {}
        self._read_at_s = -math.inf
        self._reloading: asyncio.Task[None] | None = None

    async def authenticate(self, token: str) -> Operator:
        if not token:
            raise ServiceError(StatusCode.UNAUTHENTICATED, 'no token: send the metadata "authorization: Bearer TOKEN"')
        hashed, now_s = token_hash(token), time.monotonic()
        since_s = now_s - TOKEN_CACHE_S if hashed in self._grants else now_s
        if self._read_at_s < since_s:
            await self.reload(since_s)
        grant = self._grants.get(hashed)
        if grant is None or grant.expires_s <= time.time():
            raise ServiceError(StatusCode.UNAUTHENTICATED, "the token is unknown or has been revoked")
        return grant.operator

    async def reload(self, since_s: float) -> None:
        """Wait until the copy is from `since_s` or later, by the monotonic clock. Callers share one read."""
        while self._read_at_s < since_s:
            if self._reloading is None or self._reloading.done():
                self._reloading = asyncio.create_task(self._read())
                # Its failure may outlive every caller that waited for it.
                self._reloading.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(self._reloading)

    async def _read(self) -> None:
        await asyncio.sleep(max(0.0, self._read_at_s + RELOAD_GAP_S - time.monotonic()))
        started_s = time.monotonic()
        self._grants = await self._reader.read("", list_grants)
        self._read_at_s = started_s
        self.authorities |= {grant.operator.name for grant in self._grants.values() if is_authority(grant.operator)}


class RateLimiter:
    """A token bucket for each operator, which holds `BURST_S` worth of calls."""

    def __init__(self, default_per_s: float, *, clock: Callable[[], float] = time.monotonic) -> None:
        self._default_per_s = default_per_s
        self._clock = clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def take(self, operator: Operator) -> None:
        rate, now_s = operator.rate_per_s or self._default_per_s, self._clock()
        calls, then_s = self._buckets.get(operator.name, (math.inf, now_s))
        calls = min(calls + (now_s - then_s) * rate, max(1.0, rate * BURST_S))
        if calls < 1:
            message = f"more than {rate:,g} calls a second"
            raise ServiceError(StatusCode.RESOURCE_EXHAUSTED, message, retry_after_s=(1 - calls) / rate)
        self._buckets[operator.name] = calls - 1, now_s


def is_authority(operator: Operator) -> bool:
    return operator.role is Role.AUTHORITY
