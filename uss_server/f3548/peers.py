"""The calls to other USSs: fetching their details, and notifying them. No address outside the allowlist is called."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress

from uas_standards.astm.f3548.v21.api import OperationID
from uas_standards.astm.f3548.v21.constants import Scope

from core.errors import AirlaneError, InvalidInput
from uss_server.f3548.allowlist import PeerAllowlist
from uss_server.f3548.calls import ApiCalls, NoAnswer
from uss_server.f3548.messages import Entity, EntityKind, Json, Reference, Subscriber, read_body, read_entity
from uss_server.f3548.metrics import DssMetrics
from uss_server.logs import log

CALLS_PER_PEER = 8
NOT_YET_PAUSES_S = (0.05, 0.25)
"""A peer may not have had the DSS's answer to its own change yet."""
NOTIFY_PAUSES_S = (0.25, 1.0)
MAX_WAITING_NOTIFICATIONS = 5_000
"""For one subscriber."""
NOT_ALLOWED = "its address is not allowed by --peer"
_DETAILS = {
    EntityKind.INTENT: (OperationID.GetOperationalIntentDetails, [Scope.StrategicCoordination]),
    EntityKind.CONSTRAINT: (OperationID.GetConstraintDetails, [Scope.ConstraintProcessing]),
}


class NoDetails(AirlaneError):
    """The peer answered, but not with usable details."""


class PeerDetails:
    def __init__(
        self, calls: ApiCalls, allowlist: PeerAllowlist, ground_wgs84_m: float, clock: Callable[[], float]
    ) -> None:
        self._calls, self._allowlist, self._ground_wgs84_m, self._clock = calls, allowlist, ground_wgs84_m, clock

    async def fetch(self, reference: Reference) -> Entity:
        """The version that the DSS has listed, or a later one. Raises `NoAnswer` or `NoDetails`."""
        if not self._allowlist.allows(reference.base_url):
            raise NoAnswer(NOT_ALLOWED)
        for pause_s in (0.0, *NOT_YET_PAUSES_S):
            await asyncio.sleep(pause_s)
            status, body, _ = await self._calls.call(
                reference.base_url, *_DETAILS[reference.kind], entityid=reference.id
            )
            if status == 200:
                entity = await asyncio.to_thread(self._read, reference, body)
                if entity.reference.version >= reference.version:
                    return entity
            elif status != 404:
                break
        raise NoDetails("its details are of an older version" if status == 200 else f"status {status}")

    def _read(self, reference: Reference, body: bytes) -> Entity:
        kind = reference.kind
        try:
            entity = read_entity(
                kind, read_body(body).get(kind), ground_wgs84_m=self._ground_wgs84_m, now_s=self._clock()
            )
        except InvalidInput as error:
            raise NoDetails(str(error)) from None
        if (entity.reference.id, entity.reference.manager) != (reference.id, reference.manager):
            raise NoDetails("its details are of another entity")
        return entity


class _Outbox:
    """One subscriber's notifications. A newer one of the same intent takes the place of one that waits."""

    def __init__(self) -> None:
        self.waiting: dict[str, Callable[[], Json]] = {}
        self.order: deque[str] = deque()
        self.sending: set[str] = set()


class Notifier:
    """Tells subscribers in the background. Each has its own connections, so a slow one delays no other."""

    def __init__(self, calls: ApiCalls, allowlist: PeerAllowlist, own_url: str, metrics: DssMetrics) -> None:
        self._calls, self._allowlist, self._own_url, self._metrics = calls, allowlist, own_url, metrics
        self._outboxes: dict[str, _Outbox] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def notify(self, subscribers: Iterable[Subscriber], entity_id: str, intent: Callable[[], Json] | None) -> None:
        """With no `intent` it has been deleted."""
        for url, subscriptions in subscribers:
            if url == self._own_url:
                continue
            if not self._allowlist.allows(url):
                self._lost(url, NOT_ALLOWED)
                continue

            def body(subscriptions: list[object] = subscriptions) -> Json:
                named: Json = {"operational_intent_id": entity_id, "subscriptions": subscriptions}
                return named | {"operational_intent": intent()} if intent else named

            outbox = self._outboxes.setdefault(url, _Outbox())
            if len(outbox.waiting) >= MAX_WAITING_NOTIFICATIONS:
                self._lost(url, "too many notifications wait for it")
                continue
            if entity_id not in outbox.waiting and entity_id not in outbox.sending:
                outbox.order.append(entity_id)
            outbox.waiting[entity_id] = body
            self._start(url, outbox)

    async def close(self, wait_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while self._tasks:
                    await asyncio.wait(self._tasks)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _start(self, url: str, outbox: _Outbox) -> None:
        while outbox.order and len(outbox.sending) < CALLS_PER_PEER:
            outbox.sending.add(entity_id := outbox.order.popleft())
            self._tasks.add(task := asyncio.create_task(self._send_all(url, outbox, entity_id)))
            task.add_done_callback(self._tasks.discard)
        if not outbox.sending:
            del self._outboxes[url]

    async def _send_all(self, url: str, outbox: _Outbox, entity_id: str) -> None:
        """The versions of one intent go in order."""
        while body := outbox.waiting.pop(entity_id, None):
            for pause_s in (0.0, *NOTIFY_PAUSES_S):
                await asyncio.sleep(pause_s)
                if entity_id in outbox.waiting:
                    break
                cause, may_pass = await self._send(url, body())
                if cause and (not may_pass or pause_s == NOTIFY_PAUSES_S[-1]):
                    self._lost(url, cause)
                if not may_pass:
                    break
        outbox.sending.remove(entity_id)
        self._start(url, outbox)

    async def _send(self, url: str, body: Json) -> tuple[str, bool]:
        """Why it failed, if it did, and whether that may pass."""
        operation = OperationID.NotifyOperationalIntentDetailsChanged
        try:
            status = (await self._calls.call(url, operation, [Scope.StrategicCoordination], body)).status
        except NoAnswer as error:
            return str(error), True
        return "" if status in (200, 204) else f"status {status}", status in (401, 429) or status >= 500

    def _lost(self, url: str, cause: str) -> None:
        self._metrics.lost_notifications.inc()
        log.warning("a subscriber was not notified", extra={"fields": {"peer": url[:200], "cause": cause}})
