"""What a USS tells its callers, beyond the flights and zones of `core`."""

from dataclasses import dataclass

from core.flights import Event, Flight, FlightState, Rejection, Telemetry
from core.requests import GroupRequest, Priority


@dataclass(frozen=True, slots=True)
class Terms:
    """The USS's clock and settings, and the caller's rights."""

    server_time_s: float
    snap_m: float
    operator: str = ""
    is_authority: bool = False
    max_priority: Priority = Priority.NORMAL
    fingerprint: str = ""
    """Of the map."""
    tick_s: float = 0.0
    max_delay_s: float = 0.0
    deviation_m: float = 0.0
    silence_s: float = 0.0


@dataclass(frozen=True, slots=True)
class AuditEvent:
    """An event with its place in the history. A rejection carries what was asked and the answer."""

    sequence: int
    event: Event
    operator: str = ""
    flight_id: str = ""
    request: GroupRequest | None = None
    rejection: Rejection | None = None
    hash: bytes = b""


@dataclass(frozen=True, slots=True)
class Changes:
    """One message of a watch. It has no events when it only shows that the USS is alive."""

    events: tuple[AuditEvent, ...]
    cursor: int
    """Watch from here to miss nothing and repeat nothing."""
    server_time_s: float
    archived_until_s: float = 0.0
    """Set if changes since the last cursor are archived, and so missed. They are of flights that closed by then."""


@dataclass(frozen=True, slots=True)
class Report:
    """Where one flight's aircraft is."""

    id: str
    telemetry: Telemetry
    known_version: int = 0
    """The version that the aircraft is flying."""


@dataclass(frozen=True, slots=True)
class ReportReply:
    id: str
    version: int
    state: FlightState | None
    """None if the flight is unknown."""
    flight: Flight | None = None
    """The version to fly, if it is not the report's `known_version`."""
    error: str = ""
    """Why the report could not be used."""


@dataclass(frozen=True, slots=True)
class OperatorStatistics:
    operator: str
    approved: int
    rejected: int
    open_flights: int
    latency_p50_s: float
    latency_p99_s: float


@dataclass(frozen=True, slots=True)
class Statistics:
    operators: tuple[OperatorStatistics, ...]
    total: OperatorStatistics
    server_time_s: float
    archived_until_s: float = 0.0
    """Flights that closed up to this time, and rejections, may be archived: counted, but no longer listed."""
