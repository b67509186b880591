"""The calls that the writer decides."""

import hashlib
import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

from grpc import StatusCode

from core import limits
from core.errors import AirlaneError, InvalidInput
from core.flights import FlightKey, Steps, Visit
from core.planning.validation import request_for_path
from core.requests import GroupRequest, Priority, check_id, check_text
from core.wire.enums import PRIORITIES
from core.wire.flights import decode_steps, decode_telemetry, decode_visits
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import decode_request
from core.wire.zones import check_size, decode_zone
from uss_server.access import is_authority
from uss_server.admission import bookings, operations
from uss_server.errors import ServiceError
from uss_server.rpc.context import Context, flight_key
from uss_server.store.operators import Operator

MAX_DESTINATIONS = 100
MAX_REPORTS = 2_000


async def compute_path(context: Context, caller: Operator, ask: pb.ComputePathRequest) -> Any:
    _require_booker(caller, dry_run=ask.dry_run)
    request = decode_request(ask.request)
    if ask.each_destination:
        if not ask.dry_run:
            raise InvalidInput("each_destination", "needs dry_run, since only one route can be booked")
        last = len(request.groups) - 1
        check_size(f"groups[{last}]", request.groups[last].waypoints, MAX_DESTINATIONS, "destinations")
    if ask.dry_run:
        return await _dry_run(context, caller, ask, bookings.DryRun(request, None, ask.each_destination))
    return await _book(context, caller, ask, request, None)


async def validate_path(context: Context, caller: Operator, ask: pb.ValidatePathRequest) -> Any:
    _require_booker(caller, dry_run=ask.dry_run)
    check_size("steps", len(ask.steps) // 3, limits.MAX_PATH_STEPS, "steps")
    check_size("visits", ask.visits, limits.MAX_GROUPS, "visits")
    steps = decode_steps(ask.steps)
    if not len(steps):
        raise InvalidInput("steps", "is empty; give a tick, a vertex and a layer for each step")
    if ask.request.groups:
        request, visits = decode_request(ask.request), _checked_visits(ask)
    else:
        request, visits = _implied_request(context, ask, steps)
    if ask.dry_run:
        return await _dry_run(context, caller, ask, bookings.DryRun(request, (steps, visits)))
    return await _book(context, caller, ask, request, (steps, visits))


async def change_flight(context: Context, caller: Operator, ask: pb.ChangeFlightRequest) -> pb.ChangeFlightResponse:
    request = decode_request(ask.request)
    if not ask.version:
        raise InvalidInput("version", "is missing; give the version that you are changing")
    _require_priority(caller, request.priority)
    ask.DiscardUnknownFields()
    key, digest = FlightKey(caller.name, request.id), _digest(ask)
    decide = partial(bookings.change, key=key, version=ask.version, request=request, asked=ask.request, digest=digest)
    return await context.desk.decide(caller.name, decide, size_bytes=ask.ByteSize(), key=key)


async def cancel_flight(context: Context, caller: Operator, ask: pb.CancelFlightRequest) -> pb.CancelFlightResponse:
    key = flight_key(caller, ask.operator, ask.id)
    decide = partial(operations.cancel, key=key, version=ask.version or None, actor=caller.name)
    return await context.desk.decide(caller.name, decide)


async def activate_flight(
    context: Context, caller: Operator, ask: pb.ActivateFlightRequest
) -> pb.ActivateFlightResponse:
    key = flight_key(caller, "", ask.id)
    return await context.desk.decide(caller.name, partial(operations.activate, key=key, version=ask.version or None))


async def end_flight(context: Context, caller: Operator, ask: pb.EndFlightRequest) -> pb.EndFlightResponse:
    key = flight_key(caller, ask.operator, ask.id)
    decide = partial(operations.end, key=key, version=ask.version or None, actor=caller.name)
    return await context.desk.decide(caller.name, decide)


async def add_zone(context: Context, caller: Operator, ask: pb.AddZoneRequest) -> pb.AddZoneResponse:
    decide = partial(operations.add_zone, zone=decode_zone(ask.zone), actor=caller.name)
    return await context.desk.decide(caller.name, decide, size_bytes=ask.ByteSize())


async def remove_zone(context: Context, caller: Operator, ask: pb.RemoveZoneRequest) -> pb.RemoveZoneResponse:
    check_id("id", ask.id)
    return await context.desk.decide(caller.name, partial(operations.remove_zone, zone_id=ask.id, actor=caller.name))


async def report(context: Context, caller: Operator, ask: pb.StreamTelemetryRequest) -> pb.StreamTelemetryResponse:
    check_size("reports", ask.reports, MAX_REPORTS, "reports")
    decide = partial(operations.report, operator=caller.name, reports=[_read_report(one) for one in ask.reports[:]])
    # Telemetry has a turn of its own: behind its operator's bookings it could pass for a lost link.
    return await context.desk.decide((caller.name, "telemetry"), decide, size_bytes=ask.ByteSize())


def _read_report(message: pb.Report) -> operations.Report:
    try:
        check_id("id", message.id)
        return operations.Report(message.id, message.known_version, decode_telemetry(message.telemetry))
    except AirlaneError as error:
        return operations.Report(message.id[: limits.MAX_ID_CHARS], message.known_version, error)


async def _dry_run(
    context: Context, caller: Operator, ask: pb.ComputePathRequest | pb.ValidatePathRequest, decide: bookings.DryRun
) -> bookings.Decision:
    _require_priority(caller, decide.request.priority)
    return await context.desk.decide(caller.name, decide, size_bytes=ask.ByteSize(), only_adds=True)


async def _book(
    context: Context,
    caller: Operator,
    ask: pb.ComputePathRequest | pb.ValidatePathRequest,
    request: GroupRequest,
    path: bookings.Path | None,
) -> bookings.Decision:
    started_s = time.perf_counter()
    _require_priority(caller, request.priority)
    order_digest, attempt, size_bytes = ask.order_digest, ask.attempt, ask.ByteSize()
    check_text("order_digest", order_digest)
    check_text("attempt", attempt)
    # What was asked goes into the history, which must not become a store for fields that nobody checked.
    ask.DiscardUnknownFields()
    if order_digest:
        digest = f"order:{order_digest}"
    else:
        ask.ClearField("attempt")
        digest = _digest(ask)
    quota = context.default_quota if caller.max_open_flights is None else caller.max_open_flights
    key = FlightKey(caller.name, request.id)
    booking = bookings.Booking(key, request, ask.request, path, digest, attempt, quota)
    event, repeated = await context.desk.decide(caller.name, booking, size_bytes=size_bytes, key=key, only_adds=True)
    if not repeated:
        context.latencies_s[caller.name].append(time.perf_counter() - started_s)
    response = pb.ValidatePathResponse if path else pb.ComputePathResponse
    if event.HasField("flight"):
        return response(flight=event.flight, repeated=repeated)
    return response(rejection=event.rejection, repeated=repeated)


def _digest(ask: pb.ComputePathRequest | pb.ValidatePathRequest | pb.ChangeFlightRequest) -> str:
    return hashlib.sha256(ask.SerializeToString(deterministic=True)).hexdigest()[:32]


def _checked_visits(ask: pb.ValidatePathRequest) -> tuple[Visit, ...]:
    visits = decode_visits(ask.visits)
    for index, visit in enumerate(visits):
        check_text(f"visits[{index}].label", visit.label)
        for name, time_s in (("arrive_s", visit.arrive_s), ("depart_s", visit.depart_s)):
            if not math.fabs(time_s) <= limits.LATEST_TIME_S:
                raise InvalidInput(f"visits[{index}].{name}", f"must be a time before the year 10000, not {time_s}")
    return visits


def _implied_request(
    context: Context, ask: pb.ValidatePathRequest, steps: Steps
) -> tuple[GroupRequest, tuple[Visit, ...]]:
    check_id("id", ask.request.id)
    priority = PRIORITIES.decode(ask.request.priority, "priority")
    request, visits = request_for_path(context.airspace, ask.request.id, steps)
    ask.request.CopyFrom(type(ask.request)(id=request.id, priority=ask.request.priority))
    return replace(request, priority=priority), visits


def _require_booker(caller: Operator, *, dry_run: bool) -> None:
    if is_authority(caller) and not dry_run:
        raise ServiceError(StatusCode.PERMISSION_DENIED, "an authority books no flights; use an operator's token")


def _require_priority(caller: Operator, priority: Priority) -> None:
    if priority > caller.max_priority:
        raise ServiceError(
            StatusCode.PERMISSION_DENIED,
            f"priority: {caller.name} has not been granted {priority.name.lower()} priority",
        )
