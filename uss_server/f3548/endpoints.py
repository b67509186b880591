"""The standard's USS endpoints, which other USSs call."""

import asyncio
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import orjson
from aiohttp import web
from uas_standards.astm.f3548.v21.api import OPERATIONS, OperationID
from uas_standards.astm.f3548.v21.constants import MaxRespondToOIDetailsRequestSeconds, Scope

from core.airspace.city import CityMap
from core.errors import AirlaneError, InvalidInput
from core.flights import Flight
from core.formats.fields import as_list, as_object, as_text
from uss_server.f3548 import messages
from uss_server.f3548.auth import AccessDenied, Caller, TokenChecker
from uss_server.f3548.foreign import ForeignEntities, NotificationRefused
from uss_server.f3548.giving_way import GivingWay
from uss_server.f3548.messages import MAX_BODY_BYTES, MAX_TEXT_CHARS, NOMINAL, Entity, EntityKind, Json
from uss_server.f3548.metrics import DssMetrics
from uss_server.f3548.poller import Poller
from uss_server.f3548.publications import NAME_CHARS, Publications, SharedVersion
from uss_server.f3548.reconciler import Reconciler
from uss_server.logs import log
from uss_server.store.replica import Replica

Handler = Callable[[web.Request, Caller], Awaitable[web.Response]]

PENDING_WAIT_S = 0.8 * MaxRespondToOIDetailsRequestSeconds
FEED_WAIT_S = 2.0
BODY_WAIT_S = 10.0
NEXT_REPORT_S = 1.0
MAX_CALLS_PER_PEER = 64


class UssEndpoints:
    def __init__(
        self,
        city: CityMap,
        replica: Replica,
        publications: Publications,
        foreign: ForeignEntities,
        reconciler: Reconciler,
        poller: Poller,
        giving_way: GivingWay,
        metrics: DssMetrics,
        clock: Callable[[], float],
        ground_wgs84_m: float,
    ) -> None:
        self._city, self._replica, self._publications, self._foreign = city, replica, publications, foreign
        self._reconciler, self._poller, self._metrics = reconciler, poller, metrics
        self._clock, self._ground_wgs84_m = clock, ground_wgs84_m
        self._giving_way = giving_way
        self._calls: Counter[str] = Counter()

    def routes(self, checker: TokenChecker) -> list[web.RouteDef]:
        coordination = [Scope.StrategicCoordination]
        handlers: dict[OperationID, tuple[list[Scope], Handler]] = {
            OperationID.GetOperationalIntentDetails: (coordination, self._details),
            OperationID.GetOperationalIntentTelemetry: (
                [Scope.ConformanceMonitoringForSituationalAwareness],
                self._telemetry,
            ),
            OperationID.NotifyOperationalIntentDetailsChanged: (coordination, partial(self._notify, EntityKind.INTENT)),
            OperationID.GetConstraintDetails: ([Scope.ConstraintProcessing], self._constraint),
            OperationID.NotifyConstraintDetailsChanged: (
                [Scope.ConstraintManagement],
                partial(self._notify, EntityKind.CONSTRAINT),
            ),
            OperationID.MakeUssReport: (list(Scope), self._report),
        }
        return [
            web.route(
                OPERATIONS[operation].verb,
                OPERATIONS[operation].path,
                checker.guard([scope.value for scope in scopes], partial(self._answer, handler)),
            )
            for operation, (scopes, handler) in handlers.items()
        ]

    async def _answer(self, handler: Handler, request: web.Request, caller: Caller) -> web.Response:
        if self._calls[caller.subject] >= MAX_CALLS_PER_PEER:
            return _failure(429, f"one USS may have {MAX_CALLS_PER_PEER} calls under way")
        self._calls[caller.subject] += 1
        try:
            return await handler(request, caller)
        except InvalidInput as error:
            return _failure(400, str(error))
        except (NotificationRefused, AccessDenied) as error:
            return _failure(error.status, str(error))
        finally:
            self._calls[caller.subject] -= 1

    async def _details(self, request: web.Request, _: Caller) -> web.Response:
        if (shared := await self._shared(request)) is None:
            return _failure(404, "this USS has no such operational intent")
        return _json({"operational_intent": shared.json()})

    async def _telemetry(self, request: web.Request, _: Caller) -> web.Response:
        if (shared := await self._shared(request)) is None:
            return _failure(404, "this USS has no such operational intent")
        if shared.reference.state in NOMINAL:
            return _failure(409, "only a nonconforming or contingent operational intent has telemetry")
        flight = shared.booked
        if not isinstance(flight, Flight) or (report := self._replica.traffic.reports.get(flight.key)) is None:
            return _failure(412, "the aircraft has reported no position")
        ground_m = self._ground_wgs84_m + float(self._city.ground_m(report.position.lat, report.position.lon))
        telemetry = messages.telemetry_json(report, ground_m + report.height_m)
        answer: Json = {"operational_intent_id": shared.reference.id, "telemetry": telemetry}
        if not flight.link_lost:
            answer["next_telemetry_opportunity"] = messages.time_json(self._clock() + NEXT_REPORT_S)
        return _json(answer)

    async def _constraint(self, request: web.Request, _: Caller) -> web.Response:
        messages.read_id(request.match_info["entityid"], "entityid")
        return _failure(404, "this USS manages no constraints")

    async def _notify(self, kind: EntityKind, request: web.Request, caller: Caller) -> web.Response:
        """It is answered once the planner has the change."""
        try:
            entity_id, entity = await asyncio.to_thread(self._read_notification, kind, await _body(request))
            await self._foreign.notified(caller.subject, kind, entity_id, entity)
        except (InvalidInput, NotificationRefused) as error:
            self._metrics.refused_notifications.inc()
            fields = {"manager": caller.subject[:200], "cause": str(error)}
            log.warning("a notification was refused", extra={"fields": fields})
            raise
        with suppress(TimeoutError, AirlaneError):
            async with asyncio.timeout(FEED_WAIT_S):
                await self._reconciler.scan()
        return web.Response(status=204)

    async def _report(self, request: web.Request, caller: Caller) -> web.Response:
        """The log keeps it, without its headers and bodies, which may hold tokens."""
        exchange = as_object(messages.read_body(await _body(request)).get("exchange"), "exchange")
        fields = {key: as_text(exchange.get(key), f"exchange.{key}") for key in ("url", "method", "recorder_role")}
        as_object(exchange.get("request_time"), "exchange.request_time")
        fields |= {key: str(exchange[key]) for key in ("response_code", "problem") if key in exchange}
        fields |= {"report_id": str(uuid.uuid4()), "manager": caller.subject}
        log.warning("a peer reports a problem", extra={"fields": {k: x[:MAX_TEXT_CHARS] for k, x in fields.items()}})
        self._metrics.reports.inc()
        return _json({"report_id": fields["report_id"], "exchange": exchange}, 201)

    def _read_notification(self, kind: EntityKind, data: bytes) -> tuple[str, Entity | None]:
        body = messages.read_body(data)
        entity_id = messages.read_id(body.get(f"{kind}_id"), f"{kind}_id")
        as_list(body.get("subscriptions"), "subscriptions")
        if body.get(kind) is None:
            return entity_id, None
        entity = messages.read_entity(kind, body[kind], ground_wgs84_m=self._ground_wgs84_m, now_s=self._clock())
        if entity.reference.id != entity_id:
            raise InvalidInput(f"{kind}.reference.id", f"must be the same as {kind}_id")
        return entity_id, entity

    async def _shared(self, request: web.Request) -> SharedVersion | None:
        """It waits briefly for a version that is between the DSS and its commit."""
        entity_id, publications = messages.read_id(request.match_info["entityid"], "entityid"), self._publications
        if not self._poller.has_listed:
            raise AccessDenied(503, "this USS has not heard from the DSS since it started; try again")
        if (publication := publications.by_id.get(entity_id)) is None:
            return None
        self._giving_way.note_fetched(publication.changed_at_s)
        if not publication.is_shared:
            slot = publications.slots[entity_id[:NAME_CHARS]]
            with suppress(TimeoutError, AirlaneError):
                async with asyncio.timeout(PENDING_WAIT_S), publications.holding(slot):
                    if not publication.is_shared:
                        await self._reconciler.recover(slot)
        return publication.shared if entity_id in publications.by_id else None


async def _body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(BODY_WAIT_S):
            return await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise InvalidInput("body", f"is longer than {MAX_BODY_BYTES:,} bytes") from None
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise InvalidInput("body", "did not arrive whole") from None


def _failure(status: int, message: str) -> web.Response:
    return _json({"message": message}, status)


def _json(body: Json, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(body), status=status, content_type="application/json")
