"""Codecs for positions and zones."""

import math
from collections.abc import Iterable, Sized
from dataclasses import asdict, fields

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from core import limits
from core.errors import InvalidInput
from core.geo import Position
from core.wire.enums import ZONE_KINDS
from core.wire.generated import zones_pb2 as pb
from core.zones import Circle, FlightOutcome, Polygon, Volume, Window, Zone, ZoneOutcome


def check_size(field: str, items: Sized | int, most: int, what: str) -> None:
    """Refuse a repeated field that is too long before any Python object is built from it."""
    count = items if isinstance(items, int) else len(items)
    if count > most:
        raise InvalidInput(field, f"has {count:,} {what}, the limit is {most:,}")


def encode_position(position: Position, into: pb.Position) -> None:
    into.lat, into.lon = position.lat, position.lon


def decode_position(message: pb.Position) -> Position:
    return Position(message.lat, message.lon)


def encode_positions(positions: Iterable[Position], into: "RepeatedCompositeFieldContainer[pb.Position]") -> None:
    add = into.add
    for position in positions:
        added = add()
        added.lat, added.lon = position.lat, position.lon


def decode_positions(messages: "RepeatedCompositeFieldContainer[pb.Position]") -> tuple[Position, ...]:
    # Slicing a repeated field is several times quicker than iterating over it.
    return tuple([Position(message.lat, message.lon) for message in messages[:]])


def encode_volume(volume: Volume, into: pb.Volume) -> None:
    if isinstance(volume.area, Circle):
        encode_position(volume.area.centre, into.circle.centre)
        into.circle.radius_m = volume.area.radius_m
    else:
        into.polygon.SetInParent()
        encode_positions(volume.area.outline, into.polygon.outline.positions)
        for hole in volume.area.holes:
            encode_positions(hole, into.polygon.holes.add().positions)
    into.lower_m = volume.lower_m
    if volume.upper_m != math.inf:
        into.upper_m = volume.upper_m
    if volume.lower_amsl_m != -math.inf:
        into.lower_amsl_m = volume.lower_amsl_m
    if volume.upper_amsl_m != math.inf:
        into.upper_amsl_m = volume.upper_amsl_m


def decode_volume(message: pb.Volume, field: str) -> Volume:
    area: Circle | Polygon
    if message.HasField("circle"):
        if not message.circle.HasField("centre"):
            raise InvalidInput(f"{field}.centre", "is missing")
        area = Circle(decode_position(message.circle.centre), message.circle.radius_m)
    elif message.HasField("polygon"):
        polygon = message.polygon
        holes = tuple([decode_positions(hole.positions) for hole in polygon.holes[:]])
        area = Polygon(decode_positions(polygon.outline.positions), holes)
    else:
        raise InvalidInput(field, "needs a polygon or a circle")
    return Volume(
        area,
        message.lower_m,
        message.upper_m if message.HasField("upper_m") else math.inf,
        message.lower_amsl_m if message.HasField("lower_amsl_m") else -math.inf,
        message.upper_amsl_m if message.HasField("upper_amsl_m") else math.inf,
    )


def encode_zone(zone: Zone, into: pb.Zone | None = None) -> pb.Zone:
    message = pb.Zone() if into is None else into
    message.id, message.name, message.kind = zone.id, zone.name, ZONE_KINDS.encode(zone.kind)
    for volume in zone.volumes:
        encode_volume(volume, message.volumes.add())
    for window in zone.windows:
        encode_window(window, message.windows.add())
    return message


def decode_zone(message: pb.Zone) -> Zone:
    windows, volumes = message.windows, message.volumes
    check_size("zone.windows", windows, limits.MAX_ZONE_WINDOWS, "windows")
    check_size("zone.volumes", volumes, limits.MAX_ZONE_VERTICES, "volumes")
    if message.ByteSize() > limits.MAX_ZONE_VERTICES:  # A shorter message cannot hold too many of anything.
        polygons = [volume.polygon for volume in volumes[:]]
        check_size("zone.volumes", sum(len(polygon.holes) for polygon in polygons), limits.MAX_ZONE_VERTICES, "holes")
        corners = sum(len(ring.positions) for polygon in polygons for ring in (polygon.outline, *polygon.holes[:]))
        check_size("zone.volumes", corners, limits.MAX_ZONE_VERTICES, "vertices")
    zone = Zone(
        message.id,
        tuple([decode_volume(volume, f"zone.volumes[{index}]") for index, volume in enumerate(volumes[:])]),
        tuple(map(decode_window, windows[:])) or (Window(),),
        ZONE_KINDS.decode(message.kind, "zone.kind"),
        message.name,
    )
    zone.check()
    return zone


def encode_outcome(outcome: ZoneOutcome) -> pb.ZoneOutcome:
    return pb.ZoneOutcome(**asdict(outcome))


def decode_outcome(message: pb.ZoneOutcome) -> ZoneOutcome:
    counts = {field.name: getattr(message, field.name) for field in fields(ZoneOutcome) if field.name != "flights"}
    flights = (
        FlightOutcome(one.operator, one.id, one.result, one.inside_until_s if one.HasField("inside_until_s") else None)
        for one in message.flights
    )
    return ZoneOutcome(**counts, flights=tuple(flights))


def encode_window(window: Window, into: pb.Window) -> None:
    if window.start_s != -math.inf:
        into.start_s = window.start_s
    if window.end_s != math.inf:
        into.end_s = window.end_s


def decode_window(message: pb.Window) -> Window:
    return Window(
        message.start_s if message.HasField("start_s") else -math.inf,
        message.end_s if message.HasField("end_s") else math.inf,
    )
