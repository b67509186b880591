"""The calls on flights that are booked already, and on zones. After each handler comes what the writer runs for it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from grpc import StatusCode

from core import limits
from core.errors import AirlaneError, InvalidInput, WrongState
from core.flights import Flight, FlightKey, FlightState, Rejection, Telemetry
from core.planning.footprint import check_on_map
from core.requests import GroupRequest, check_id
from core.wire.enums import STATES
from core.wire.flights import decode_telemetry, encode_flight
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import decode_request
from core.wire.zones import check_size, decode_zone, encode_outcome
from core.zones import Zone
from uss_server.errors import ServiceError, to_service_error
from uss_server.rpc.bookings import digest_of, require_priority
from uss_server.rpc.context import HandlerContext, flight_key
from uss_server.store.batch import Batch
from uss_server.store.operators import Operator
from uss_server.store.queries import PAGE_BYTES, no_flight

MAX_REPORTS = 2_000


class _CheckedReport(NamedTuple):
    id: str
    known_version: int
    telemetry: Telemetry | AirlaneError
    """Or why it could not be read."""


async def change_flight(
    context: HandlerContext, caller: Operator, ask: pb.ChangeFlightRequest
) -> pb.ChangeFlightResponse:
    request = decode_request(ask.request)
    if not ask.version:
        raise InvalidInput("version", "is missing; give the version that you are changing")
    require_priority(caller, request.priority)
    ask.DiscardUnknownFields()
    key, digest = FlightKey(caller.name, request.id), digest_of(ask)
    decide = partial(_change, key=key, version=ask.version, request=request, asked=ask.request, digest=digest)
    return await context.decide_published(key, caller.name, decide, size_bytes=ask.ByteSize(), key=key, searches=True)


def _change(
    batch: Batch, *, key: FlightKey, version: int, request: GroupRequest, asked: flights_pb2.GroupRequest, digest: str
) -> pb.ChangeFlightResponse:
    """`digest` covers the request and the version, so a change that was made is recognised when it comes again."""
    if sequence := batch.history(key).changes.get(digest):
        return pb.ChangeFlightResponse(flight=batch.event(sequence).flight)
    _require_open(batch, key)
    outcome = batch.traffic.change(key, version, request, batch.now_s)
    if isinstance(outcome, Rejection):
        return pb.ChangeFlightResponse(rejection=batch.record_rejection(key.operator, asked, outcome))
    batch.record(digest=digest)
    return pb.ChangeFlightResponse(flight=batch.message(outcome))


async def cancel_flight(
    context: HandlerContext, caller: Operator, ask: pb.CancelFlightRequest
) -> pb.CancelFlightResponse:
    key = flight_key(caller, ask.operator, ask.id)
    decide = partial(_cancel, key=key, version=ask.version or None, actor=caller.name)
    response = await context.writer.decide(caller.name, decide)
    await context.catch_up(key)
    return response


def _cancel(batch: Batch, *, key: FlightKey, version: int | None, actor: str) -> pb.CancelFlightResponse:
    cancel = partial(batch.traffic.cancel, key, batch.now_s, version=version, actor=actor)
    return pb.CancelFlightResponse(flight=_close_once(batch, key, FlightState.CANCELLED, cancel))


async def activate_flight(
    context: HandlerContext, caller: Operator, ask: pb.ActivateFlightRequest
) -> pb.ActivateFlightResponse:
    key = flight_key(caller, "", ask.id)
    return await context.decide_published(key, caller.name, partial(_activate, key=key, version=ask.version or None))


def _activate(batch: Batch, *, key: FlightKey, version: int | None) -> pb.ActivateFlightResponse:
    _require_open(batch, key)
    flight = batch.traffic.flights[key]
    # A repeat names the version before the activation that it caused.
    if flight.state is not FlightState.ACTIVATED or version not in (None, flight.version, flight.version - 1):
        flight = batch.traffic.activate(key, batch.now_s, version=version)
    return pb.ActivateFlightResponse(flight=encode_flight(flight))


async def end_flight(context: HandlerContext, caller: Operator, ask: pb.EndFlightRequest) -> pb.EndFlightResponse:
    key = flight_key(caller, ask.operator, ask.id)
    decide = partial(_end, key=key, version=ask.version or None, actor=caller.name)
    response = await context.writer.decide(caller.name, decide)
    await context.catch_up(key)
    return response


def _end(batch: Batch, *, key: FlightKey, version: int | None, actor: str) -> pb.EndFlightResponse:
    end = partial(batch.traffic.end, key, batch.now_s, version=version, actor=actor)
    return pb.EndFlightResponse(flight=_close_once(batch, key, FlightState.ENDED, end))


def _close_once(batch: Batch, key: FlightKey, state: FlightState, close: Callable[[], Flight]) -> flights_pb2.Flight:
    """A repeat finds the flight in that state already, and gets it as it is."""
    message = _require_open(batch, key, unless=state)
    if message is None:
        flight = close()
        batch.record()
        message = batch.message(flight)
    return message


async def add_zone(context: HandlerContext, caller: Operator, ask: pb.AddZoneRequest) -> pb.AddZoneResponse:
    check_on_map(context.airspace, decode_zone(ask.zone))
    added = await add_zones(context, caller, pb.AddZonesRequest(zones=[ask.zone]))
    return pb.AddZoneResponse(outcome=added.outcome)


async def add_zones(context: HandlerContext, caller: Operator, ask: pb.AddZonesRequest) -> pb.AddZonesResponse:
    check_size("zones", ask.zones, limits.MAX_ZONES_IN_CALL, "zones")
    decide = partial(_add_zones, zones=list(map(decode_zone, ask.zones)), actor=caller.name, dry_run=ask.dry_run)
    return await context.writer.decide(caller.name, decide, size_bytes=ask.ByteSize())


def _add_zones(batch: Batch, *, zones: Sequence[Zone], actor: str, dry_run: bool) -> pb.AddZonesResponse:
    new: dict[str, Zone] = {}
    for zone in zones:
        current = batch.traffic.zones.get(zone.id) or new.setdefault(zone.id, zone)
        if current != zone:
            raise ServiceError(StatusCode.ALREADY_EXISTS, f"id: another zone has the id {zone.id}; remove it first")
    outcome = batch.traffic.add_zones(list(new.values()), actor, batch.now_s, dry_run=dry_run)
    return pb.AddZonesResponse(outcome=encode_outcome(outcome))


async def remove_zone(context: HandlerContext, caller: Operator, ask: pb.RemoveZoneRequest) -> pb.RemoveZoneResponse:
    check_id("id", ask.id)
    return await context.writer.decide(caller.name, partial(_remove_zone, zone_id=ask.id, actor=caller.name))


def _remove_zone(batch: Batch, *, zone_id: str, actor: str) -> pb.RemoveZoneResponse:
    outcome = batch.traffic.remove_zone(zone_id, actor, batch.now_s)
    return pb.RemoveZoneResponse(outcome=encode_outcome(outcome))


async def report(
    context: HandlerContext, caller: Operator, ask: pb.StreamTelemetryRequest
) -> pb.StreamTelemetryResponse:
    check_size("reports", ask.reports, MAX_REPORTS, "reports")
    reports = [_read_report(one) for one in ask.reports[:]]
    decide = partial(_report, operator=caller.name, reports=reports)
    keys = [FlightKey(caller.name, one.id) for one in reports]
    # Telemetry has a turn of its own: behind its operator's bookings it could pass for a lost link.
    return await context.writer.decide((caller.name, "telemetry"), decide, size_bytes=ask.ByteSize(), reports=keys)


def _read_report(message: pb.Report) -> _CheckedReport:
    try:
        check_id("id", message.id)
        return _CheckedReport(message.id, message.known_version, decode_telemetry(message.telemetry))
    except AirlaneError as error:
        return _CheckedReport(message.id[: limits.MAX_ID_CHARS], message.known_version, error)


def _report(batch: Batch, *, operator: str, reports: Sequence[_CheckedReport]) -> pb.StreamTelemetryResponse:
    """Every report is taken before any is answered, since one aircraft's deviation can replan another."""
    flights = batch.traffic.flights
    errors = {index: one.telemetry for index, one in enumerate(reports) if isinstance(one.telemetry, AirlaneError)}
    usable = {
        index: (FlightKey(operator, one.id), one.telemetry)
        for index, one in enumerate(reports)
        if isinstance(one.telemetry, Telemetry)
    }
    faults = batch.traffic.take_reports(list(usable.values()), batch.now_s)
    errors |= {index: fault for index, fault in zip(usable, faults, strict=True) if fault}
    batch.record()
    readable = {one.id for one in reports if isinstance(one.telemetry, Telemetry)}
    closed = batch.latest(operator, [name for name in readable if FlightKey(operator, name) not in flights])
    response, room = pb.StreamTelemetryResponse(), PAGE_BYTES
    for index, (flight_id, known_version, _) in enumerate(reports):
        reply, key, message = response.replies.add(id=flight_id), FlightKey(operator, flight_id), None
        if (flight := flights.get(key)) is not None:
            reply.version, reply.state = flight.version, STATES.encode(flight.state)
            if room > 0 and flight.version != known_version:
                message = encode_flight(flight)
        elif flight_id in closed:
            message = batch.event(closed[flight_id]).flight
            reply.version, reply.state = message.version, message.state
        else:
            errors.setdefault(index, no_flight(key))
        if message is not None and room > 0 and reply.version != known_version:
            reply.flight.CopyFrom(message)
            room -= message.ByteSize()
        if index in errors:
            failure = to_service_error(errors[index])
            reply.error_code, reply.error = failure.code.value[0], failure.message
    return response


def _require_open(batch: Batch, key: FlightKey, *, unless: FlightState | None = None) -> flights_pb2.Flight | None:
    """Raise unless the flight is open. One that has already reached the state `unless` is returned instead."""
    if key in batch.traffic.flights:
        return None
    sequence = batch.latest(key.operator, [key.id]).get(key.id)
    if sequence is None:
        raise no_flight(key)
    flight = batch.event(sequence).flight
    if (state := STATES.decode(flight.state, "state")) is not unless:
        raise WrongState(f"flight {key.id} is {state}")
    return flight
