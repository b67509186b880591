"""Checks the audit history against its hash chain."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, select

from core.errors import InvalidInput
from core.flights import EventKind
from core.wire.enums import STATES
from core.wire.generated import flights_pb2 as pb
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import GENESIS, EventRow, chain, read_head
from uss_server.store.schema import events, flights, plans, zones

CHUNK_ROWS = 500


class Anchor(NamedTuple):
    """One event's place and hash. Kept outside the database, it vouches for the history up to that event."""

    sequence: int
    hash: bytes

    def __str__(self) -> str:
        return f"{self.sequence}:{self.hash.hex()}"

    @classmethod
    def parse(cls, text: str) -> "Anchor":
        try:
            sequence, digits = text.split(":")
            anchor = cls(int(sequence), bytes.fromhex(digits))
        except ValueError:
            anchor = cls(-1, b"")
        if anchor.sequence < 0 or len(anchor.hash) != len(GENESIS):
            raise InvalidInput("--anchor", "must be SEQUENCE:HASH, as an earlier `airlane audit verify` printed it")
        return anchor


def verify(connection: Connection, *, anchor: Anchor | None = None) -> Anchor:
    """Returns the end of a sound history, or raises `BrokenHistory` at the first fault. Call it in a snapshot."""
    end = Anchor(0, GENESIS)
    latest: dict[tuple[str, str], tuple[int, str]] = {}
    current_zones: dict[str, int] = {}
    for row, plan in _rows(connection):
        if row.sequence != end.sequence + 1:
            raise BrokenHistory(_missing(end.sequence + 1, row.sequence - 1))
        if not _is_sound(end.hash, row, plan):
            raise BrokenHistory(f"event {row.sequence} or its plan was edited: it does not match its hash")
        end = Anchor(row.sequence, row.hash)
        if anchor and anchor.sequence == end.sequence and anchor != end:
            raise BrokenHistory(f"the history up to event {end.sequence} was rewritten: it does not match the anchor")
        event = pb.Event.FromString(row.body)
        if row.version:
            latest[row.operator, row.flight_id] = row.sequence, STATES.decode(event.flight.state, "state").value
        elif row.kind == EventKind.ZONE_ADDED:
            current_zones[event.zone.id] = row.sequence
        elif row.kind == EventKind.ZONE_REMOVED:
            current_zones.pop(event.zone.id, None)
    head = read_head(connection)
    if (expected := max(head.sequence, anchor.sequence if anchor else 0)) > end.sequence:
        raise BrokenHistory(_missing(end.sequence + 1, expected))
    if (head.sequence, head.hash) != end:
        raise BrokenHistory(f"event {end.sequence} is not the end of the history that the database recorded")
    stored = {(row.operator, row.id): (row.sequence, row.state) for row in connection.execute(select(flights))}
    if differing := stored.items() ^ latest.items():
        operator, flight_id = min(differing)[0]
        raise BrokenHistory(f"the stored flight {flight_id} of {operator} is not what the history says")
    if odd := {row.id: row.sequence for row in connection.execute(select(zones))}.items() ^ current_zones.items():
        raise BrokenHistory(f"the stored zone {min(odd)[0]} is not what the history says")
    return end


def _rows(connection: Connection) -> Iterator[tuple[EventRow, bytes]]:
    """Each row with the plan that it brought, if any."""
    query = select(events, plans.c.plan).outerjoin(plans, plans.c.sequence == events.c.sequence)
    query = query.order_by(events.c.sequence).limit(CHUNK_ROWS)
    rows = connection.execute(query).all()
    while rows:
        for *columns, plan in rows:
            yield EventRow(*columns), plan or b""
        rows = connection.execute(query.where(events.c.sequence > rows[-1].sequence)).all()


def _is_sound(previous: bytes, row: EventRow, plan: bytes) -> bool:
    try:
        return chain(previous, row, plan) == row.hash
    except (TypeError, struct.error):
        # SQLite lets an edit put a value of any type in any column.
        return False


def _missing(first: int, last: int) -> str:
    return f"event {first} was removed" if first >= last else f"events {first} to {last} were removed"
