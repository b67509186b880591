"""The rows of the audit history, and the hash that chains them."""

import hashlib
import struct
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, null, select

from core.flights import EventKind
from core.wire.generated import flights_pb2 as pb
from uss_server.store.schema import archived_ranges, events, head, plans

GENESIS = bytes(32)
REJECTION_KINDS = (EventKind.REJECTED.value, EventKind.AREA_REJECTED.value)
_PIECE_BYTES = 2047
"""For anything longer hashlib hands over the GIL, and getting it back takes far longer than the hashing."""
_NUMBERS = struct.Struct(">qdqqq")


class Head(NamedTuple):
    """The end of the history. `revision` also counts commits that held only telemetry."""

    revision: int
    sequence: int
    hash: bytes
    time_s: float


class EventRow(NamedTuple):
    sequence: int
    time_s: float
    kind: str
    operator: str
    """Empty for a zone's event, as is `flight_id`. An area's event has the area's id there."""
    flight_id: str
    version: int
    """The flight's version, or 0 if the event carries no flight."""
    digest: str
    """For the answer to a booking or a change, what identifies the content that was asked."""
    attempt: str
    """Tells the answers for one order apart. With no `digest`, it identifies an order that an agent refused."""
    plan_sequence: int
    """The flight's row in `plans`, or 0."""
    body: bytes
    """An airlane.v1.Event without its sequence, hash and plan."""
    hash: bytes


def chain(previous: bytes, row: EventRow, new_plan: bytes) -> bytes:
    """The hash of a row: it covers every other column, the plan if the row brought one, and all earlier rows."""
    numbers = _NUMBERS.pack(row.sequence, row.time_s, row.version, row.plan_sequence, len(row.body))
    names = "\0".join((row.kind, row.operator, row.flight_id, row.digest, row.attempt, "")).encode()
    content, digest = b"".join((previous, numbers, names, row.body, new_plan)), hashlib.sha256()
    for start in range(0, len(content), _PIECE_BYTES):
        digest.update(content[start : start + _PIECE_BYTES])
    return digest.digest()


def is_sound(previous: bytes, row: EventRow, new_plan: bytes) -> bool:
    try:
        return chain(previous, row, new_plan) == row.hash
    except (TypeError, struct.error):
        # SQLite lets an edit put a value of any type in any column.
        return False


_RANGE_AT = (
    select(archived_ranges)
    .where(archived_ranges.c.first_sequence <= bindparam("at"))
    .order_by(archived_ranges.c.first_sequence.desc())
    .limit(1)
)
_HASH_AT = select(events.c.hash).where(events.c.sequence == bindparam("at"))


def hash_at(connection: Connection, sequence: int) -> bytes | None:
    """Known for an event in the database, and for the last of each range that was archived."""
    if not sequence:
        return GENESIS
    found: bytes | None = connection.scalar(_HASH_AT, {"at": sequence})
    if found is None and (archived := connection.execute(_RANGE_AT, {"at": sequence}).first()):
        found = archived.hash if archived.last_sequence == sequence else None
    return found


_HEAD = select(head.c.revision, head.c.sequence, head.c.hash, head.c.time_s)


def read_head(connection: Connection) -> Head:
    return Head(*connection.execute(_HEAD).one())


_COLUMNS = (events.c.sequence, events.c.hash, events.c.body, events.c.plan_sequence)
WITH_PLANS = select(*_COLUMNS, plans.c.plan).outerjoin_from(events, plans, plans.c.sequence == events.c.plan_sequence)
WITHOUT_PLANS = select(*_COLUMNS, null().label("plan"))


def to_message(row: Any) -> pb.Event:
    """The event in a row of `WITH_PLANS` or `WITHOUT_PLANS`."""
    message = pb.Event.FromString(row.body)
    message.sequence, message.hash = row.sequence, row.hash
    if row.plan is not None:
        message.flight.plan.MergeFromString(row.plan)
    return message


class StoredEvent(NamedTuple):
    event: pb.Event
    plan_sequence: int


_BETWEEN = WITH_PLANS.where(events.c.sequence.between(bindparam("first"), bindparam("last"))).order_by(
    events.c.sequence
)


def events_between(connection: Connection, first: int, last: int) -> list[StoredEvent]:
    rows = connection.execute(_BETWEEN, {"first": first, "last": last})
    return [StoredEvent(to_message(row), row.plan_sequence) for row in rows]
