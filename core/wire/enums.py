"""Enumerations on the wire, matched to core's by name."""

from enum import Enum
from typing import Any, Generic, TypeVar

from core.errors import InvalidInput
from core.flights import EventKind, FlightState, HeightReference, Reason
from core.requests import Priority, Stop
from core.wire.generated import flights_pb2, zones_pb2
from core.zones import ZoneKind

Member = TypeVar("Member", bound=Enum)


class EnumCodec(Generic[Member]):
    """Converts one enumeration. `default` is what the wire's UNSPECIFIED means, if it is allowed."""

    def __init__(self, members: type[Member], wire: Any, prefix: str, *, default: Member | None = None) -> None:
        self._numbers = {member: wire.Value(prefix + member.name) for member in members}
        self._members = {number: member for member, number in self._numbers.items()}
        if default is not None:
            self._members[0] = default

    def encode(self, member: Member) -> Any:
        return self._numbers[member]

    def decode(self, number: int, field: str) -> Member:
        member = self._members.get(number)
        if member is None:
            raise InvalidInput(field, f"{number} is not a known value")
        return member


STOPS = EnumCodec(Stop, flights_pb2.Stop, "STOP_", default=Stop.PASS)
PRIORITIES = EnumCodec(Priority, flights_pb2.Priority, "PRIORITY_", default=Priority.NORMAL)
REASONS = EnumCodec(Reason, flights_pb2.Reason, "REASON_")
STATES = EnumCodec(FlightState, flights_pb2.FlightState, "FLIGHT_STATE_")
EVENT_KINDS = EnumCodec(EventKind, flights_pb2.EventKind, "EVENT_KIND_")
HEIGHT_REFERENCES = EnumCodec(
    HeightReference, flights_pb2.HeightReference, "HEIGHT_REFERENCE_", default=HeightReference.GROUND
)
ZONE_KINDS = EnumCodec(ZoneKind, zones_pb2.ZoneKind, "ZONE_KIND_", default=ZoneKind.NO_FLY)
