"""What the database keeps of its archives, and the look-ups that the server makes in it."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from core.flights import EventKind
from core.wire.enums import STATES
from core.wire.generated import flights_pb2 as pb
from uss_server.store.schema import archived_answers, archives


class Archive(NamedTuple):
    number: int
    """Counted from 1."""
    path: str
    """Where the file was written."""
    sha256: str
    size_bytes: int
    events: int
    flights: int
    rejections: int
    last_sequence: int
    until_s: float
    """The time of its newest event."""
    finished: bool
    """Whether all of its events have left the database."""


class ArchivedRange(NamedTuple):
    """Consecutive events in one archive. Its two hashes carry the chain across the gap that they leave."""

    first_sequence: int
    last_sequence: int
    archive: int
    previous_hash: bytes
    hash: bytes


class ArchivedAnswer(NamedTuple):
    """Enough of the answer to a booking to know its id and content again. The columns are its event's."""

    sequence: int
    archive: int
    kind: str
    operator: str
    flight_id: str
    digest: str
    attempt: str
    body: bytes
    """An airlane.v1.Event with only the rejection, or the flight's last version, state and delivery case."""


def list_archives(connection: Connection) -> list[Archive]:
    return [Archive(*row) for row in connection.execute(select(archives).order_by(archives.c.number))]


def archived_until_s(connection: Connection, *, after: int = 0) -> float:
    """The time of the newest archived event, or 0 if no event after the sequence `after` is archived."""
    return connection.scalar(select(func.max(archives.c.until_s)).where(archives.c.last_sequence > after)) or 0.0


def archived_flights(connection: Connection, operator: str, ids: Collection[str]) -> dict[str, int]:
    """The sequence of each of these flights' approvals, if the flight is archived."""
    query = select(archived_answers.c.flight_id, archived_answers.c.sequence).where(
        archived_answers.c.flight_id.in_(ids),
        archived_answers.c.operator == operator,
        archived_answers.c.kind == EventKind.APPROVED.value,
    )
    return {row.flight_id: row.sequence for row in connection.execute(query)}


def archived_answer(connection: Connection, sequence: int) -> pb.Event | None:
    """A rejection as it was given, or a flight in its last state with neither plan nor waypoints."""
    row = connection.execute(select(archived_answers).where(archived_answers.c.sequence == sequence)).first()
    if row is None:
        return None
    event = pb.Event.FromString(row.body)
    if event.HasField("flight"):
        flight = event.flight
        flight.operator, flight.request.id = row.operator, row.flight_id
        flight.note = f"{STATES.decode(flight.state, 'state')}, and moved to the USS's archive {row.archive}"
    return event
