"""The flights file: one JSON line for each answer."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from enum import StrEnum
from operator import eq
from typing import Any

import numpy as np
import orjson

from core import limits
from core.aircraft import NO_ENVELOPE, Envelope
from core.arrays import Floats
from core.errors import InvalidInput
from core.flights import NO_TRACK, Flight, FlightState, Plan, Rejection, Track, Visit
from core.formats.fields import as_choice, as_integer, as_list, as_number, as_object, as_text, known_members
from core.formats.flight_lines import flight_file_lines
from core.formats.protection import parse_protection, protection_json
from core.formats.text import FilePath
from core.formats.tracks import true_tracks
from core.geo import MAX_MAP_RADIUS_M, Position
from core.zones import Volume, Window


class Status(StrEnum):
    APPROVED = "approved"
    REJECTED = "rejected"
    INVALID = "invalid"
    CANCELLED = "cancelled"
    WAITING = "waiting"
    """It is booked, but has no plan at present."""
    CONTINGENT = "contingent"
    ENDED = "ended"
    """An order was repeated after its flight, or the flight ended with nothing flown."""
    REPLACED = "replaced"
    """The flight has a newer version."""


@dataclass(frozen=True, slots=True, eq=False)
class FlightRecord:
    """One line of a flights file. Any but an approved one has a reason, and no sorties that are to be flown."""

    id: str
    status: Status
    sorties: tuple[Track, ...] = ()
    visits: tuple[Visit, ...] = ()
    """Read from a file, a visit with a label has its place in this tuple as its `group`."""
    reason: str = ""
    operator: str = ""
    case: str = ""
    state: str = ""
    """The flight's state on the USS when the line was written, if known."""
    version: int = 0
    note: str = ""
    """Why this version exists."""
    envelope: Envelope = NO_ENVELOPE
    """How far from `sorties` the aircraft may be."""
    ground_amsl_m: tuple[Floats, ...] = ()
    """On a map with terrain: for each sortie, the ground's elevation below each point."""
    hold_id: str = ""
    """What the flight is waiting for."""
    protected: Volume | None = None
    protected_during: Window | None = None
    rejoin_s: float = 0.0
    """For a nonconforming flight, when its way back to the lanes ends."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FlightRecord) and all(
            (_same_arrays if f.name in _ARRAY_KEYS else eq)(getattr(self, f.name), getattr(other, f.name))
            for f in fields(self)
        )

    @property
    def true_sorties(self) -> tuple[Floats, ...]:
        """`sorties` in the heights in which they are straight: above sea level over terrain, else above ground."""
        return true_tracks(self.sorties, self.ground_amsl_m)

    @property
    def has_trajectory(self) -> bool:
        """Whether its sorties are reserved or were flown."""
        return bool(self.sorties) and self.status in (Status.APPROVED, Status.CONTINGENT, Status.ENDED)


_ARRAY_KEYS = ("sorties", "ground_amsl_m")
_TEXT_KEYS = ("reason", "operator", "case", "state", "note", "hold_id")
_ENVELOPE_KEYS = tuple(size.name for size in fields(Envelope))
_LARGEST_ENVELOPE = 10_000
"""In metres or seconds."""
_LARGEST_ELEVATION_M = 20_000
_STATUSES = {status.value: status for status in Status}


def approved(id: str, plan: Plan, *, case: str = "", operator: str = "") -> FlightRecord:
    return FlightRecord(
        id,
        Status.APPROVED,
        plan.sorties,
        plan.visits,
        case=case,
        operator=operator,
        envelope=plan.envelope,
        ground_amsl_m=plan.ground_amsl_m,
    )


def rejected(id: str, rejection: Rejection, *, operator: str = "") -> FlightRecord:
    return FlightRecord(id, Status.REJECTED, reason=str(rejection), operator=operator)


def invalid(id: str, reason: str, *, operator: str = "") -> FlightRecord:
    return FlightRecord(id, Status.INVALID, reason=reason, operator=operator)


def from_flight(flight: Flight) -> FlightRecord:
    """The current version of a flight on a USS. One that has ended is approved, with the sorties that it flew."""
    join = flight.plan.join if flight.state is FlightState.NONCONFORMING else NO_TRACK
    record = replace(
        approved(flight.request.id, flight.plan, case=flight.request.case, operator=flight.operator),
        state=flight.state.value,
        version=flight.version,
        note=flight.note,
        hold_id=flight.hold_id,
        protected=flight.protected,
        protected_during=flight.protected_during,
        rejoin_s=float(join[-1, 0]) if len(join) else 0.0,
    )
    return _following_state(record)


def answer(flight: Flight) -> FlightRecord:
    """What an order is told. A repeated one learns what has become of its flight."""
    if flight.version == 1:
        return approved(flight.request.id, flight.plan, case=flight.request.case, operator=flight.operator)
    record = from_flight(flight)
    return _with_status(record, Status.ENDED) if flight.state is FlightState.ENDED else record


def replaced(record: FlightRecord, newest_version: int) -> FlightRecord:
    """An earlier version of a flight."""
    return replace(record, status=Status.REPLACED, reason=f"the flight is now at version {newest_version}")


def mark_replaced(records: Sequence[FlightRecord]) -> list[FlightRecord]:
    """The same records, with each that another one outdates marked as such. A first answer is version 1."""
    newest: dict[tuple[str, str], int] = {}
    for record in records:
        if record.operator:
            newest[record.operator, record.id] = max(record.version, newest.get((record.operator, record.id), 1))

    def marked(record: FlightRecord) -> FlightRecord:
        version = newest.get((record.operator, record.id), 0)
        is_booked = record.status not in (Status.REJECTED, Status.INVALID)
        return replaced(record, version) if is_booked and (record.version or 1) < version else record

    return list(map(marked, records))


def why_not_on_map(records: Sequence[FlightRecord], origin: Position) -> str:
    """Empty unless the first take-off is too far from a map's origin to be on that map."""
    if first := next((record for record in records if record.sorties), None):
        distance_m = origin.distance_m(Position(*first.sorties[0][0, 1:3].tolist()))
        if distance_m > MAX_MAP_RADIUS_M:
            return f"the flights are {distance_m / 1000:,.0f} km from it; is it the right map?"
    return ""


def _following_state(record: FlightRecord) -> FlightRecord:
    """An approved record, with the status that its state calls for."""
    if record.state == FlightState.CANCELLED:
        return _with_status(replace(record, sorties=(), ground_amsl_m=()), Status.CANCELLED)
    if record.state == FlightState.CONTINGENT:
        return _with_status(record, Status.CONTINGENT)
    if record.state and not record.sorties:
        return _with_status(record, Status.ENDED if record.state == FlightState.ENDED else Status.WAITING)
    return record


def _with_status(record: FlightRecord, status: Status) -> FlightRecord:
    visits = record.visits if record.sorties else ()
    return replace(record, status=status, visits=visits, reason=record.note or f"the flight is {status}")


def flight_line(record: FlightRecord) -> bytes:
    """The record as JSON, with its line end. Numbers keep every digit."""
    data: dict[str, Any] = {"id": record.id, "status": record.status}
    data |= {key: value for key in (*_TEXT_KEYS, "version", "rejoin_s") if (value := getattr(record, key))}
    if record.status == Status.APPROVED or record.sorties:
        data["sorties"] = [np.ascontiguousarray(sortie, dtype=np.float64) for sortie in record.sorties]
        if record.ground_amsl_m:
            data["ground_amsl_m"] = [np.ascontiguousarray(ground, dtype=np.float64) for ground in record.ground_amsl_m]
        data["visits"] = [visit_json(visit) for visit in record.visits]
    if record.envelope:
        data["envelope"] = asdict(record.envelope)
    if record.protected:
        data["protected"] = protection_json(record.protected, record.protected_during)
    return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)


def visit_json(visit: Visit) -> dict[str, Any]:
    group = visit.label or visit.group
    return {"group": group, "waypoint": visit.waypoint, "arrive": visit.arrive_s, "depart": visit.depart_s}


def read_flights(path: FilePath) -> list[FlightRecord]:
    """Every line of a flights file. Raises `InvalidInput` naming the first line and field that is wrong."""
    records = []
    for number, line in enumerate(flight_file_lines(path), 1):
        if line.strip():
            try:
                records.append(_record(orjson.loads(line)))
            except orjson.JSONDecodeError as error:
                raise InvalidInput(f"{path}, line {number}", f"is not valid JSON: {error.msg}") from None
            except InvalidInput as error:
                raise InvalidInput(f"{path}, line {number}, {error.field}", error.cause) from None
    return records


def _record(data: object) -> FlightRecord:
    members = as_object(data, "flight")
    if "status" not in members and ("groups" in members or "client" in members):
        raise InvalidInput("status", "is missing; this looks like a file of requests, not of flights")
    status = as_choice(members.get("status"), "status", _STATUSES)
    is_refused = status in (Status.REJECTED, Status.INVALID)
    sorties = (
        [] if is_refused else as_list(members.get("sorties", None if status is Status.APPROVED else []), "sorties")
    )
    tracks = tuple(_track(sortie, f"sorties[{index}]") for index, sortie in enumerate(sorties))
    protected, during = (None, None) if members.get("protected") is None else parse_protection(members["protected"])
    record = FlightRecord(
        as_text(members.get("id"), "id"),
        status,
        tracks,
        tuple(_visit(visit, index) for index, visit in enumerate(as_list(members.get("visits", []), "visits"))),
        version=as_integer(members.get("version", 0), "version"),
        envelope=NO_ENVELOPE if members.get("envelope") is None else _envelope(members["envelope"]),
        ground_amsl_m=_ground(members.get("ground_amsl_m"), tracks),
        protected=protected,
        protected_during=during,
        rejoin_s=as_number(members.get("rejoin_s", 0), "rejoin_s"),
        **{key: as_text(members.get(key) or "", key) for key in _TEXT_KEYS},
    )
    return _following_state(record) if status is Status.APPROVED else record


def _envelope(data: object) -> Envelope:
    members = known_members(data, "envelope", _ENVELOPE_KEYS)
    sizes = {key: as_number(value, f"envelope.{key}") for key, value in members.items()}
    for key, size in sizes.items():
        if not 0 <= size <= _LARGEST_ENVELOPE:
            raise InvalidInput(f"envelope.{key}", f"must be from 0 to {_LARGEST_ENVELOPE:,}, not {size:g}")
    return Envelope(**sizes)


def _same_arrays(one: tuple[Floats, ...], other: tuple[Floats, ...]) -> bool:
    return len(one) == len(other) and all(map(np.array_equal, one, other))


def _numbers(data: object) -> Floats:
    """Empty unless the data is a regular array of numbers."""
    try:
        array = np.array(data)
    except ValueError:
        return np.empty(0)
    return array.astype(np.float64) if array.dtype.kind in "fiu" else np.empty(0)


def _ground(data: object, sorties: tuple[Track, ...]) -> tuple[Floats, ...]:
    if data is None or not sorties:
        return ()
    grounds = tuple(map(_numbers, as_list(data, "ground_amsl_m")))
    if len(grounds) != len(sorties):
        raise InvalidInput("ground_amsl_m", f"must have a list for each of {len(sorties)} sorties, not {len(grounds)}")
    for index, (ground, sortie) in enumerate(zip(grounds, sorties, strict=True)):
        if ground.shape != (len(sortie),) or np.abs(ground).max() > _LARGEST_ELEVATION_M:
            cause = f"must have an elevation in metres for each of the sortie's {len(sortie):,} points"
            raise InvalidInput(f"ground_amsl_m[{index}]", cause)
    return grounds


def _track(data: object, field: str) -> Track:
    track = _numbers(data)
    if track.ndim != 2 or track.shape[1] != 4:
        raise InvalidInput(field, "must be a list of [Unix seconds, lat, lon, metres above ground]")
    if not ((track >= (0, -90, -180, -1e5)) & (track <= (limits.LATEST_TIME_S - 86_400, 90, 180, 1e5))).all():
        raise InvalidInput(field, "has a time, lat, lon or height that is out of range")
    if (np.diff(track[:, 0]) < 0).any():
        raise InvalidInput(field, "its times go backwards")
    return track


def _visit(data: object, index: int) -> Visit:
    field = f"visits[{index}]"
    members = as_object(data, field)
    group = members.get("group")
    return Visit(
        index if isinstance(group, str) else as_integer(group, f"{field}.group"),
        as_integer(members.get("waypoint"), f"{field}.waypoint"),
        as_number(members.get("arrive"), f"{field}.arrive"),
        as_number(members.get("depart"), f"{field}.depart"),
        group if isinstance(group, str) else "",
    )
