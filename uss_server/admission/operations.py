"""Decisions on flights that are booked already, and on zones."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from grpc import StatusCode

from core.errors import AirlaneError, WrongState
from core.flights import FlightKey, FlightState, Telemetry
from core.wire.enums import STATES
from core.wire.flights import encode_flight
from core.wire.generated import flights_pb2, uss_pb2, zones_pb2
from core.zones import Zone
from uss_server.admission.batch import Batch
from uss_server.errors import ServiceError, to_service_error
from uss_server.store.queries import PAGE_BYTES, no_flight


class Report(NamedTuple):
    id: str
    known_version: int
    telemetry: Telemetry | AirlaneError
    """Or why it could not be read."""


def require_open(batch: Batch, key: FlightKey, *, unless: FlightState | None = None) -> flights_pb2.Flight | None:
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


def cancel(batch: Batch, *, key: FlightKey, version: int | None, actor: str) -> uss_pb2.CancelFlightResponse:
    message = require_open(batch, key, unless=FlightState.CANCELLED)
    if message is None:
        flight = batch.traffic.cancel(key, batch.now_s, version=version, actor=actor)
        batch.record()
        message = batch.message(flight)
    return uss_pb2.CancelFlightResponse(flight=message)


def activate(batch: Batch, *, key: FlightKey, version: int | None) -> uss_pb2.ActivateFlightResponse:
    require_open(batch, key)
    flight = batch.traffic.flights[key]
    # A repeat names the version before the activation that it caused.
    if flight.state is not FlightState.ACTIVATED or version not in (None, flight.version, flight.version - 1):
        flight = batch.traffic.activate(key, batch.now_s, version=version)
    return uss_pb2.ActivateFlightResponse(flight=encode_flight(flight))


def end(batch: Batch, *, key: FlightKey, version: int | None, actor: str) -> uss_pb2.EndFlightResponse:
    message = require_open(batch, key, unless=FlightState.ENDED)
    if message is None:
        flight = batch.traffic.end(key, batch.now_s, version=version, actor=actor)
        batch.record()
        message = batch.message(flight)
    return uss_pb2.EndFlightResponse(flight=message)


def add_zone(batch: Batch, *, zone: Zone, actor: str) -> uss_pb2.AddZoneResponse:
    current = batch.traffic.zones.get(zone.id)
    if current == zone:
        return uss_pb2.AddZoneResponse(outcome=zones_pb2.ZoneOutcome())
    if current is not None:
        raise ServiceError(StatusCode.ALREADY_EXISTS, f"id: another zone has the id {zone.id}; remove it first")
    outcome = batch.traffic.add_zone(zone, actor, batch.now_s)
    return uss_pb2.AddZoneResponse(outcome=zones_pb2.ZoneOutcome(**asdict(outcome)))


def remove_zone(batch: Batch, *, zone_id: str, actor: str) -> uss_pb2.RemoveZoneResponse:
    outcome = batch.traffic.remove_zone(zone_id, actor, batch.now_s)
    return uss_pb2.RemoveZoneResponse(outcome=zones_pb2.ZoneOutcome(**asdict(outcome)))


def report(batch: Batch, *, operator: str, reports: Sequence[Report]) -> uss_pb2.StreamTelemetryResponse:
    """Every report is taken before any is answered, since one aircraft's deviation can replan another."""
    flights = batch.traffic.flights
    errors: dict[int, AirlaneError] = {}
    for index, (flight_id, _, telemetry) in enumerate(reports):
        if isinstance(telemetry, AirlaneError):
            errors[index] = telemetry
        elif (key := FlightKey(operator, flight_id)) in flights:
            try:
                batch.traffic.report(key, telemetry, batch.now_s)
            except AirlaneError as error:
                errors[index] = error
    batch.record()
    readable = {one.id for one in reports if isinstance(one.telemetry, Telemetry)}
    closed = batch.latest(operator, [name for name in readable if FlightKey(operator, name) not in flights])
    response, room = uss_pb2.StreamTelemetryResponse(), PAGE_BYTES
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
