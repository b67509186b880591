"""Codecs for area bookings."""

from collections.abc import Iterable

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from core import limits
from core.area_bookings import AreaBooking, AreaRequest
from core.errors import InvalidInput
from core.intents import Intent, Volume4D
from core.wire.enums import PRIORITIES, STATES
from core.wire.generated import flights_pb2 as pb
from core.wire.zones import check_size, decode_volume, encode_volume
from core.zones import Volume


def encode_area_request(request: AreaRequest, into: pb.AreaRequest | None = None) -> pb.AreaRequest:
    message = pb.AreaRequest() if into is None else into
    message.id, message.end_s, message.priority = request.id, request.end_s, PRIORITIES.encode(request.priority)
    if request.start_s is not None:
        message.start_s = request.start_s
    for volume in request.volumes:
        encode_volume(volume, message.volumes.add())
    return message


def decode_area_request(message: pb.AreaRequest) -> AreaRequest:
    check_size("volumes", message.volumes, limits.MAX_AREA_VOLUMES, "volumes")
    polygons = [volume.polygon for volume in message.volumes[:]]
    check_size("volumes", sum(len(polygon.holes) for polygon in polygons), limits.MAX_AREA_VERTICES, "holes")
    corners = sum(len(ring.positions) for polygon in polygons for ring in (polygon.outline, *polygon.holes[:]))
    check_size("volumes", corners, limits.MAX_AREA_VERTICES, "vertices")
    if not message.end_s:
        raise InvalidInput("end", "is missing")
    request = AreaRequest(
        message.id,
        tuple([decode_volume(volume, f"volumes[{index}]") for index, volume in enumerate(message.volumes[:])]),
        message.start_s if message.HasField("start_s") else None,
        message.end_s,
        PRIORITIES.decode(message.priority, "priority"),
    )
    request.check()
    return request


def encode_area(area: AreaBooking, into: pb.AreaBooking | None = None) -> pb.AreaBooking:
    message = pb.AreaBooking() if into is None else into
    message.operator, message.id, message.version = area.operator, area.id, area.version
    message.state, message.priority = STATES.encode(area.state), area.intent.priority
    message.note, message.digest = area.note, area.digest
    message.conflicts.extend(area.conflicts)
    _encode_volumes(area.intent.volumes, message.volumes)
    _encode_volumes(area.intent.off_nominal_volumes, message.off_nominal_volumes)
    if area.request is not None:
        encode_area_request(area.request, message.request)
    return message


def decode_area(message: pb.AreaBooking) -> AreaBooking:
    """An area comes from a USS, which checked it when it was booked."""
    volumes, off_nominal = _decode_volumes(message.volumes), _decode_volumes(message.off_nominal_volumes)
    return AreaBooking(
        message.operator,
        message.id,
        Intent(volumes, off_nominal, message.priority, STATES.decode(message.state, "area.state")),
        message.version,
        decode_area_request(message.request) if message.HasField("request") else None,
        tuple(message.conflicts),
        message.note,
        message.digest,
    )


def _encode_volumes(volumes: Iterable[Volume4D], into: "RepeatedCompositeFieldContainer[pb.Volume4D]") -> None:
    for volume in volumes:
        message = into.add(start_s=volume.start_s, end_s=volume.end_s)
        encode_volume(Volume(volume.area, volume.lower_m, volume.upper_m), message.volume)


def _decode_volumes(messages: "RepeatedCompositeFieldContainer[pb.Volume4D]") -> tuple[Volume4D, ...]:
    pairs = ((decode_volume(message.volume, "area.volumes"), message) for message in messages[:])
    return tuple(Volume4D(x.area, x.lower_m, x.upper_m, message.start_s, message.end_s) for x, message in pairs)
