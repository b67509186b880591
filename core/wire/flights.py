"""Codecs for plans, rejections, flights, telemetry and events."""

import math
from collections.abc import Iterable
from itertools import zip_longest

import numpy as np
from google.protobuf.internal.containers import RepeatedCompositeFieldContainer, RepeatedScalarFieldContainer

from core import limits
from core.aircraft import NO_ENVELOPE, Envelope
from core.arrays import Floats
from core.errors import InvalidInput
from core.flights import (
    Conflict,
    Event,
    Flight,
    HeightReference,
    Plan,
    Rejection,
    Steps,
    Telemetry,
    Track,
    Velocity,
    Visit,
)
from core.wire.areas import decode_area, encode_area
from core.wire.enums import EVENT_KINDS, HEIGHT_REFERENCES, REASONS, STATES
from core.wire.generated import flights_pb2 as pb
from core.wire.requests import decode_request, encode_request
from core.wire.zones import (
    decode_position,
    decode_volume,
    decode_window,
    decode_zone,
    encode_position,
    encode_volume,
    encode_window,
    encode_zone,
)

MAX_HEIGHT_M = 20_000.0
MAX_SPEED_MPS = 300.0
"""Along each axis of a reported velocity."""
MAX_REFUSAL_CHARS = 1_000


def encode_steps(steps: Steps, into: "RepeatedScalarFieldContainer[int]") -> None:
    into.extend(steps.ravel().tolist())


def decode_steps(numbers: "RepeatedScalarFieldContainer[int]") -> Steps:
    if len(numbers) % 3:
        raise InvalidInput("steps", f"has {len(numbers):,} numbers; a step is three: tick, vertex and layer")
    return np.array(numbers, dtype=np.int64).reshape(-1, 3)


def encode_visits(visits: Iterable[Visit], into: "RepeatedCompositeFieldContainer[pb.Visit]") -> None:
    for visit in visits:
        into.add(
            group=visit.group,
            waypoint=visit.waypoint,
            arrive_s=visit.arrive_s,
            depart_s=visit.depart_s,
            label=visit.label,
        )


def decode_visits(messages: "RepeatedCompositeFieldContainer[pb.Visit]") -> tuple[Visit, ...]:
    return tuple([Visit(m.group, m.waypoint, m.arrive_s, m.depart_s, m.label) for m in messages[:]])


def encode_plan(plan: Plan, into: pb.Plan | None = None) -> pb.Plan:
    message = pb.Plan() if into is None else into
    message.SetInParent()
    message.MergeFromString(pack_plan(plan))
    return message


def pack_plan(plan: Plan) -> bytes:
    """A serialised `pb.Plan`. Its arrays are copied whole, where filling a message would convert each number."""
    visits = pb.Plan()
    encode_visits(plan.visits, visits.visits)
    parts = [_field(pb.Plan.STEPS_FIELD_NUMBER, plan.steps.astype("<i8", copy=False).tobytes())]
    parts += [_track_field(pb.Plan.SORTIES_FIELD_NUMBER, *one) for one in zip_longest(plan.sorties, plan.ground_amsl_m)]
    parts.append(visits.SerializeToString())
    if len(plan.join):
        parts.append(_track_field(pb.Plan.JOIN_FIELD_NUMBER, plan.join))
    if envelope := plan.envelope:
        sizes = pb.Envelope(horizontal_m=envelope.horizontal_m, vertical_m=envelope.vertical_m, time_s=envelope.time_s)
        parts.append(_field(pb.Plan.ENVELOPE_FIELD_NUMBER, sizes.SerializeToString()))
    return b"".join(parts)


def _track_field(number: int, track: Track, ground_amsl_m: Floats | None = None) -> bytes:
    content = _field(pb.Track.POINTS_FIELD_NUMBER, track.astype("<f8", copy=False).tobytes())
    if ground_amsl_m is not None:
        content += _field(pb.Track.GROUND_AMSL_M_FIELD_NUMBER, ground_amsl_m.astype("<f8", copy=False).tobytes())
    return _field(number, content)


def _field(number: int, content: bytes) -> bytes:
    """Protobuf's form of a nested message or packed array in a field numbered below 16: tag, length and content."""
    head, size = [number << 3 | 2], len(content)
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes((*head, size)) + content


def decode_plan(message: pb.Plan) -> Plan:
    return Plan(
        decode_steps(message.steps),
        tuple([_decode_track(sortie, "plan.sorties") for sortie in message.sorties[:]]),
        decode_visits(message.visits),
        _decode_track(message.join, "plan.join"),
        _decode_envelope(message.envelope) if message.HasField("envelope") else NO_ENVELOPE,
        tuple([np.array(sortie.ground_amsl_m) for sortie in message.sorties[:] if sortie.ground_amsl_m]),
    )


def _decode_envelope(message: pb.Envelope) -> Envelope:
    return Envelope(message.horizontal_m, message.vertical_m, message.time_s)


def _decode_track(message: pb.Track, field: str) -> Track:
    points = message.points
    if not points:
        return np.empty((0, 4))
    if len(points) % 4:
        raise InvalidInput(field, f"has {len(points):,} numbers; a point is four: time, lat, lon and height")
    return np.array(points, dtype=np.float64).reshape(-1, 4)


def encode_rejection(rejection: Rejection, into: pb.Rejection | None = None) -> pb.Rejection:
    message = pb.Rejection() if into is None else into
    message.reason, message.message = REASONS.encode(rejection.reason), rejection.message
    if (conflict := rejection.conflict) is not None:
        where = message.conflict
        where.step, where.time_s, where.height_m = conflict.step, conflict.time_s, conflict.height_m
        encode_position(conflict.position, where.position)
    return message


def decode_rejection(message: pb.Rejection) -> Rejection:
    conflict = None
    if message.HasField("conflict"):
        where = message.conflict
        conflict = Conflict(where.step, where.time_s, decode_position(where.position), where.height_m)
    return Rejection(REASONS.decode(message.reason, "rejection.reason"), message.message, conflict)


def encode_refusal(rejection: Rejection) -> pb.Rejection:
    """An agent's own rejection, cut down to what `decode_refusal` takes."""
    message = "".join(c if c.isprintable() else " " for c in rejection.message[:MAX_REFUSAL_CHARS])
    return encode_rejection(Rejection(rejection.reason, message))


def decode_refusal(message: pb.Rejection) -> Rejection:
    """A rejection that a caller reports, and so is not trusted."""
    text = message.message
    if len(text) > MAX_REFUSAL_CHARS:
        raise InvalidInput("rejection.message", f"has {len(text):,} characters, the limit is {MAX_REFUSAL_CHARS:,}")
    if not text.isprintable():
        raise InvalidInput("rejection.message", "must be one line of printable characters")
    return Rejection(REASONS.decode(message.reason, "rejection.reason"), text)


def encode_flight(flight: Flight, into: pb.Flight | None = None, *, plan: bool = True) -> pb.Flight:
    message = pb.Flight() if into is None else into
    message.operator, message.version, message.state = flight.operator, flight.version, STATES.encode(flight.state)
    message.hold_id, message.note = flight.hold_id, flight.note
    message.link_lost, message.diverted = flight.link_lost, flight.diverted
    encode_request(flight.request, message.request)
    if plan:
        encode_plan(flight.plan, message.plan)
    if flight.protected is not None:
        encode_volume(flight.protected, message.protected)
    if flight.protected_during is not None:
        encode_window(flight.protected_during, message.protected_during)
    return message


def decode_flight(message: pb.Flight) -> Flight:
    """A flight comes from a USS, which checked its request when it was made."""
    return Flight(
        message.operator,
        decode_request(message.request, check=False),
        decode_plan(message.plan),
        message.version,
        STATES.decode(message.state, "flight.state"),
        decode_volume(message.protected, "flight.protected") if message.HasField("protected") else None,
        message.hold_id,
        message.link_lost,
        message.diverted,
        message.note,
        decode_window(message.protected_during) if message.HasField("protected_during") else None,
    )


def encode_telemetry(telemetry: Telemetry, into: pb.Telemetry | None = None) -> pb.Telemetry:
    message = pb.Telemetry() if into is None else into
    message.time_s, message.height_m = telemetry.time_s, telemetry.height_m
    encode_position(telemetry.position, message.position)
    if telemetry.velocity is not None:
        velocity = message.velocity
        velocity.east_mps, velocity.north_mps, velocity.up_mps = telemetry.velocity
    if telemetry.reference is not HeightReference.GROUND:
        message.reference = HEIGHT_REFERENCES.encode(telemetry.reference)
    return message


def decode_telemetry(message: pb.Telemetry) -> Telemetry:
    if not message.HasField("position"):
        raise InvalidInput("telemetry.position", "is missing")
    velocity = _decode_velocity(message.velocity) if message.HasField("velocity") else None
    reference = HEIGHT_REFERENCES.decode(message.reference, "telemetry.reference")
    telemetry = Telemetry(message.time_s, decode_position(message.position), message.height_m, velocity, reference)
    telemetry.position.check("telemetry.position")
    if not 0 <= telemetry.time_s <= limits.LATEST_TIME_S:
        raise InvalidInput("telemetry.time_s", f"must be Unix seconds before the year 10000, not {telemetry.time_s}")
    if not math.fabs(telemetry.height_m) <= MAX_HEIGHT_M:
        raise InvalidInput(
            "telemetry.height_m", f"must be within {MAX_HEIGHT_M:,.0f} m of the ground, not {telemetry.height_m}"
        )
    return telemetry


def _decode_velocity(message: pb.Velocity) -> Velocity:
    velocity = Velocity(message.east_mps, message.north_mps, message.up_mps)
    for name, speed_mps in zip(Velocity._fields, velocity, strict=True):
        if not math.fabs(speed_mps) <= MAX_SPEED_MPS:
            raise InvalidInput(
                f"telemetry.velocity.{name}", f"must be from {-MAX_SPEED_MPS:g} to {MAX_SPEED_MPS:g}, not {speed_mps}"
            )
    return velocity


def encode_event(event: Event, into: pb.Event | None = None, *, plan: bool = True) -> pb.Event:
    message = pb.Event() if into is None else into
    message.kind, message.time_s = EVENT_KINDS.encode(event.kind), event.time_s
    message.actor, message.detail = event.actor, event.detail
    if event.flight is not None:
        message.operator, message.flight_id = event.flight.key
        encode_flight(event.flight, message.flight, plan=plan)
    if event.zone is not None:
        encode_zone(event.zone, message.zone)
    if event.area is not None:
        message.operator, message.flight_id = event.area.operator, event.area.id
        encode_area(event.area, message.area)
    return message


def decode_event(message: pb.Event) -> Event:
    """The change itself. Its place in the history, and a rejection's fields, stay in the message."""
    return Event(
        EVENT_KINDS.decode(message.kind, "event.kind"),
        message.time_s,
        message.actor,
        decode_flight(message.flight) if message.HasField("flight") else None,
        decode_zone(message.zone) if message.HasField("zone") else None,
        message.detail,
        decode_area(message.area) if message.HasField("area") else None,
    )
