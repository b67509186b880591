"""Where calls come in, from gRPC or the web page: authentication, roles, limits, metrics and the log apply here."""

import asyncio
import logging
import math
import secrets
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from grpc import StatusCode

from core import limits
from core.errors import AirlaneError, InvalidInput
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from uss_server.errors import ServiceError, abort, to_service_error, unavailable
from uss_server.logs import log
from uss_server.metrics import Metrics
from uss_server.rpc import areas, bookings, operations, reads, refusals
from uss_server.rpc.context import HandlerContext
from uss_server.store.operators import TOKEN_CACHE_S, Operator, Role, token_hash

MAX_WATCHES = 64
"""At once, for one operator on one replica."""
WATCH_RETRY_S = 1.0
BURST_S = 2.0


@dataclass(frozen=True, slots=True)
class Method:
    request: type[Message]
    handle: Callable[[HandlerContext, Operator, Any], Any]
    role: Role | None = None
    """The role that it needs, if not just any."""


METHODS = {
    "GetAirspace": Method(pb.GetAirspaceRequest, reads.get_airspace),
    "ComputePath": Method(pb.ComputePathRequest, bookings.compute_path),
    "ValidatePath": Method(pb.ValidatePathRequest, bookings.validate_path),
    "ReportRefusal": Method(pb.ReportRefusalRequest, refusals.report_refusal, Role.OPERATOR),
    "GetFlight": Method(pb.GetFlightRequest, reads.get_flight),
    "ListFlights": Method(pb.ListFlightsRequest, reads.list_flights),
    "CancelFlight": Method(pb.CancelFlightRequest, operations.cancel_flight),
    "ChangeFlight": Method(pb.ChangeFlightRequest, operations.change_flight, Role.OPERATOR),
    "ActivateFlight": Method(pb.ActivateFlightRequest, operations.activate_flight, Role.OPERATOR),
    "EndFlight": Method(pb.EndFlightRequest, operations.end_flight),
    "ListAuditEvents": Method(pb.ListAuditEventsRequest, reads.list_audit_events),
    "AddZone": Method(pb.AddZoneRequest, operations.add_zone, Role.AUTHORITY),
    "AddZones": Method(pb.AddZonesRequest, operations.add_zones, Role.AUTHORITY),
    "RemoveZone": Method(pb.RemoveZoneRequest, operations.remove_zone, Role.AUTHORITY),
    "ListZones": Method(pb.ListZonesRequest, reads.list_zones),
    "StreamTelemetry": Method(pb.StreamTelemetryRequest, operations.report, Role.OPERATOR),
    "ListReports": Method(pb.ListReportsRequest, reads.list_reports),
    "GetStatistics": Method(pb.GetStatisticsRequest, reads.get_statistics),
    "BookArea": Method(pb.BookAreaRequest, areas.book_area, Role.OPERATOR),
    "ChangeArea": Method(pb.ChangeAreaRequest, areas.change_area, Role.OPERATOR),
    "ActivateArea": Method(pb.ActivateAreaRequest, areas.activate_area, Role.OPERATOR),
    "EndArea": Method(pb.EndAreaRequest, areas.end_area),
    "GetArea": Method(pb.GetAreaRequest, areas.get_area),
    "ListAreas": Method(pb.ListAreasRequest, areas.list_areas),
}
"""Every RPC but Watch and StreamBookings. An item of that, and a message of the telemetry stream, counts as a call."""
_WATCH = Method(pb.WatchRequest, reads.watch)


class Service:
    """Its calls raise `ServiceError` and nothing else. A request is a message, or its bytes from the wire."""

    def __init__(self, context: HandlerContext, metrics: Metrics, *, rate_per_s: float) -> None:
        self.calls_under_way = 0
        self.stopping = asyncio.Event()
        self._context = context
        self._metrics = metrics
        self._rates = RateLimiter(rate_per_s)
        self._watches: Counter[str] = Counter()
        self._id_prefix = secrets.token_hex(4)
        self._id_numbers = count(1)

    async def call(
        self, method: str, request: Message | bytes, token: str, *, request_id: str = "", caller: Operator | None = None
    ) -> Any:
        """`caller` is the token's operator, if `open_stream` has only just returned it."""
        started_s = time.perf_counter()
        if method not in METHODS:
            raise ServiceError(StatusCode.UNIMPLEMENTED, f"there is no call {method[: limits.MAX_ID_CHARS]!r}")
        self.calls_under_way += 1
        try:
            entry = METHODS[method]
            caller = await self._admit(entry.role, token, caller)
            self._rates.take(caller)
            ask = _parse(entry, request)
            response = await entry.handle(self._context, caller, ask)
        except Exception as error:
            raise self._failed(method, caller, error, started_s, request_id) from None
        finally:
            self.calls_under_way -= 1
        seconds = time.perf_counter() - started_s
        self._metrics.called(method, "OK", seconds)
        level = logging.INFO if entry.role is Role.AUTHORITY else logging.DEBUG
        if log.isEnabledFor(level):
            fields = self._fields(method, caller, seconds, request_id) | {"code": "OK"} | _subject(ask)
            log.log(level, "call", extra={"fields": fields})
        return response

    async def open_stream(self, method: str, token: str, *, request_id: str = "") -> Operator:
        """Refuse a stream of calls, if every one of them would be refused."""
        started_s = time.perf_counter()
        try:
            return await self._admit(METHODS[method].role if method in METHODS else None, token)
        except Exception as error:
            raise self._failed(method, None, error, started_s, request_id) from None

    async def watch(
        self, request: pb.WatchRequest | bytes, token: str, *, request_id: str = ""
    ) -> AsyncGenerator[pb.WatchResponse, None]:
        """It ends only by raising: when the token is revoked, the database is away or the server stops."""
        started_s, caller = time.perf_counter(), None
        try:
            caller = await self._admit(_WATCH.role, token)
            self._rates.take(caller)
            if self._watches[caller.name] >= MAX_WATCHES:
                cause = f"an operator may hold {MAX_WATCHES} watches at once"
                raise ServiceError(
                    StatusCode.RESOURCE_EXHAUSTED, cause, reason="WATCH_LIMIT", retry_after_s=WATCH_RETRY_S
                )
            self._watches[caller.name] += 1
            try:
                async for response in reads.watch(self._context, caller, _parse(_WATCH, request)):
                    await self._admit(_WATCH.role, token)
                    if response is not None:
                        yield response
            finally:
                self._watches[caller.name] -= 1
        except Exception as error:
            raise self._failed("Watch", caller, error, started_s, request_id) from None

    def announce(self) -> None:
        """Wake the watches."""
        self._context.news.set()
        self._context.news = asyncio.Event()

    def refuse_calls(self) -> None:
        self.stopping.set()
        self.announce()

    async def _admit(self, role: Role | None, token: str, caller: Operator | None = None) -> Operator:
        if self.stopping.is_set():
            raise unavailable("the server is stopping")
        caller = caller or await self._authenticate(token)
        if role not in (None, caller.role):
            raise ServiceError(StatusCode.PERMISSION_DENIED, f"this needs an {role}'s token")
        return caller

    async def _authenticate(self, token: str) -> Operator:
        if not token:
            raise ServiceError(StatusCode.UNAUTHENTICATED, 'no token: send the metadata "authorization: Bearer TOKEN"')
        tokens, hashed, now_s = self._context.tokens, token_hash(token), time.monotonic()
        since_s = now_s - TOKEN_CACHE_S if hashed in tokens.grants else now_s
        if tokens.read_at_s < since_s:
            await tokens.reload(since_s)
        grant = tokens.grants.get(hashed)
        if grant is None or grant.expires_s <= time.time():
            raise ServiceError(StatusCode.UNAUTHENTICATED, "the token is unknown or has been revoked")
        return grant.operator

    def _failed(
        self, method: str, caller: Operator | None, error: Exception, started_s: float, request_id: str
    ) -> ServiceError:
        failure, seconds = to_service_error(error), time.perf_counter() - started_s
        self._metrics.called(method, failure.code.name, seconds)
        fields = self._fields(method, caller, seconds, request_id) | {"code": failure.code.name, "cause": str(error)}
        if isinstance(error, AirlaneError):
            # Asking whether a flight exists is routine.
            log.log(
                logging.DEBUG if failure.code is StatusCode.NOT_FOUND else logging.INFO,
                "call",
                extra={"fields": fields},
            )
        else:
            log.error("call", extra={"fields": fields}, exc_info=error)
        failure.request_id = fields["request_id"]
        return failure

    def _fields(self, method: str, caller: Operator | None, seconds: float, request_id: str) -> dict[str, Any]:
        return {
            "request_id": request_id[: limits.MAX_ID_CHARS] or f"{self._id_prefix}-{next(self._id_numbers)}",
            "method": method,
            "operator": caller.name if caller else None,
            "ms": round(seconds * 1000, 2),
        }


def grpc_handlers(service: Service) -> dict[str, Any]:
    """They take raw bytes, so that nothing is parsed for a caller without a token."""
    handlers: dict[str, Any] = {
        name: grpc.unary_unary_rpc_method_handler(partial(_handle_call, service, name)) for name in METHODS
    }
    handlers["StreamTelemetry"] = grpc.stream_stream_rpc_method_handler(partial(_handle_telemetry, service))
    handlers["Watch"] = grpc.unary_stream_rpc_method_handler(partial(_handle_watch, service))
    return handlers


async def _handle_call(service: Service, method: str, request: bytes, context: Any) -> bytes:
    token, request_id = read_metadata(context)
    try:
        response: Message = await service.call(method, request, token, request_id=request_id)
    except ServiceError as error:
        await abort(context, error)
    return response.SerializeToString()


async def _handle_telemetry(service: Service, requests: AsyncIterator[bytes], context: Any) -> None:
    token, request_id = read_metadata(context)
    try:
        await service.open_stream("StreamTelemetry", token, request_id=request_id)
        async for request in requests:
            response = await service.call("StreamTelemetry", request, token, request_id=request_id)
            await context.write(response.SerializeToString())
    except ServiceError as error:
        await abort(context, error)


async def _handle_watch(service: Service, request: bytes, context: Any) -> None:
    token, request_id = read_metadata(context)
    try:
        async with aclosing(service.watch(request, token, request_id=request_id)) as responses:
            async for response in responses:
                await context.write(response.SerializeToString())
    except ServiceError as error:
        await abort(context, error)


def read_metadata(context: Any) -> tuple[str, str]:
    """The token and the request id."""
    token = request_id = ""
    for key, value in context.invocation_metadata() or ():
        if key == status.AUTHORIZATION:
            scheme, _, rest = value.partition(" ")
            token = rest.strip() if scheme.lower() == "bearer" else ""
        elif key == status.REQUEST_ID and value.isascii() and value.isprintable():
            request_id = value
    return token, request_id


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
            raise ServiceError(
                StatusCode.RESOURCE_EXHAUSTED, message, reason="RATE_LIMIT", retry_after_s=(1 - calls) / rate
            )
        self._buckets[operator.name] = calls - 1, now_s


def _parse(method: Method, request: Message | bytes) -> Any:
    """A message of the handler's own, which it may change."""
    data = request if isinstance(request, bytes) else request.SerializeToString()
    if len(data) > limits.MAX_MESSAGE_BYTES:
        cause = f"the message has {len(data):,} bytes, the limit is {limits.MAX_MESSAGE_BYTES:,}"
        raise ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause)
    try:
        return method.request.FromString(data)
    except DecodeError as error:
        raise InvalidInput("message", f"is not a valid {method.request.DESCRIPTOR.full_name}") from error


def _subject(ask: Any) -> dict[str, str]:
    """The id of the flight or zone that a request is about."""
    holder = ask if hasattr(ask, "id") else getattr(ask, "request", None) or getattr(ask, "zone", ask)
    return {"id": holder.id} if hasattr(holder, "id") else {}
