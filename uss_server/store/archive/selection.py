"""Which events are old enough to be archived."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, func, select

from core.flights import EventKind, FlightState
from uss_server.store.archive.files import ArchivedEvent
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import REJECTION_KINDS, EventRow, hash_at, is_sound
from uss_server.store.schema import events, flights, plans

CHUNK_ROWS = 500
_CLOSED_STATES = [state.value for state in FlightState if not state.is_open]


class DueEvents(NamedTuple):
    events: int
    flights: int
    rejections: int


def count_due(connection: Connection, before_s: float) -> DueEvents:
    query = _due(before_s).with_only_columns(
        func.count(),
        func.count().filter(events.c.kind == EventKind.APPROVED.value),
        func.count().filter(events.c.kind.in_(REJECTION_KINDS)),
    )
    return DueEvents(*(int(value or 0) for value in connection.execute(query).one()))


def due_events(connection: Connection, before_s: float) -> Iterator[ArchivedEvent]:
    """In the order of their sequence, and checked against the chain. Call it in a snapshot."""
    first, last = connection.execute(select(func.min(events.c.sequence), func.max(events.c.sequence))).one()
    query = _due(before_s).order_by(events.c.sequence)
    previous: EventRow | None = None
    while first is not None and first <= last:
        for stored in connection.execute(query.where(events.c.sequence.between(first, first + CHUNK_ROWS - 1))).all():
            row, plan = EventRow._make(stored[:-1]), stored.plan or b""
            follows = previous and previous.sequence == row.sequence - 1
            previous_hash = previous.hash if previous and follows else hash_at(connection, row.sequence - 1)
            if previous_hash is None or not is_sound(previous_hash, row, plan):
                raise BrokenHistory(f"the history is broken at event {row.sequence}; run `airlane audit verify`")
            previous = row
            yield ArchivedEvent(row, plan, previous_hash)
        first = connection.scalar(select(func.min(events.c.sequence)).where(events.c.sequence >= first + CHUNK_ROWS))


def _due(before_s: float) -> Select[Any]:
    """Every version of the flights that closed before then, and the rejections before then.

    A rejection under the id of a flight goes with that flight, or later.
    """
    last = events.alias("last")
    closed_s = select(last.c.time_s).where(last.c.sequence == flights.c.sequence).scalar_subquery()
    has_closed = flights.c.state.in_(_CLOSED_STATES) & (closed_s < before_s)
    is_old_rejection = events.c.kind.in_(REJECTION_KINDS) & (events.c.time_s < before_s)
    of_flight = (flights.c.operator == events.c.operator) & (flights.c.id == events.c.flight_id)
    return (
        select(events, plans.c.plan)
        .select_from(events.outerjoin(flights, of_flight).outerjoin(plans, plans.c.sequence == events.c.sequence))
        .where(((events.c.version > 0) & has_closed) | (is_old_rejection & (flights.c.id.is_(None) | has_closed)))
    )
