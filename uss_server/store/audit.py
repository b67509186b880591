"""Checks the audit history against its hash chain."""

from collections.abc import Iterator
from typing import NamedTuple

from google.protobuf.message import DecodeError
from sqlalchemy import Connection, select

from core.errors import InvalidInput
from core.flights import EventKind
from core.wire.enums import STATES
from core.wire.generated import flights_pb2 as pb
from uss_server.store.archive.records import ArchivedRange, list_archives
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import GENESIS, EventRow, is_sound, read_head
from uss_server.store.schema import archived_answers, archived_ranges, areas, events, flights, plans, zones

CHUNK_ROWS = 500


class Anchor(NamedTuple):
    """One event's place and hash. Kept outside the database, it vouches for the history up to that event."""

    sequence: int
    hash: bytes

    def __str__(self) -> str:
        return f"{self.sequence}:{self.hash.hex()}"

    def check(self, sequence: int, hash: bytes) -> None:
        """Raise if this is the anchor's event, with another hash."""
        if sequence == self.sequence and hash != self.hash:
            raise BrokenHistory(f"the history up to event {sequence} was rewritten: it does not match the anchor")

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
    """Returns the end of a sound history, or raises `BrokenHistory` at the first fault. Call it in a snapshot.

    Archived events are passed over by the hashes recorded for them. `archive.checks` compares those with the files.
    """
    walk = _ChainWalk(connection, anchor)
    latest: dict[tuple[str, str], tuple[int, str]] = {}
    latest_areas: dict[tuple[str, str], tuple[int, str]] = {}
    current_zones: dict[str, int] = {}
    for row, plan in _rows(connection):
        walk.take(row, plan)
        try:
            event = pb.Event.FromString(row.body)
        except (DecodeError, TypeError):
            raise _edited(row) from None
        if row.version:
            latest[row.operator, row.flight_id] = row.sequence, STATES.decode(event.flight.state, "state").value
        elif event.HasField("area"):
            latest_areas[row.operator, row.flight_id] = row.sequence, STATES.decode(event.area.state, "state").value
        elif row.kind == EventKind.ZONE_ADDED:
            current_zones[event.zone.id] = row.sequence
        elif row.kind == EventKind.ZONE_REMOVED:
            current_zones.pop(event.zone.id, None)
    end, head = walk.finish(), read_head(connection)
    if (expected := max(head.sequence, anchor.sequence if anchor else 0)) > end.sequence:
        raise BrokenHistory(_missing(end.sequence + 1, expected))
    if (head.sequence, head.hash) != end:
        raise BrokenHistory(f"event {end.sequence} is not the end of the history that the database recorded")
    for noun, table, told in (("flight", flights, latest), ("area", areas, latest_areas)):
        stored = {(row.operator, row.id): (row.sequence, row.state) for row in connection.execute(select(table))}
        if differing := stored.items() ^ told.items():
            operator, name = min(differing)[0]
            raise BrokenHistory(f"the stored {noun} {name} of {operator} is not what the history says")
    if odd := {row.id: row.sequence for row in connection.execute(select(zones))}.items() ^ current_zones.items():
        raise BrokenHistory(f"the stored zone {min(odd)[0]} is not what the history says")
    return end


class _ChainWalk:
    """Follows the chain through the stored events and the archived ranges between them."""

    def __init__(self, connection: Connection, anchor: Anchor | None) -> None:
        self._anchor = anchor
        self._end = Anchor(0, GENESIS)
        self._is_finished = {archive.number: archive.finished for archive in list_archives(connection)}
        backwards = select(archived_ranges).order_by(archived_ranges.c.first_sequence.desc())
        self._ranges = [ArchivedRange(*row) for row in connection.execute(backwards)]
        self._last_range: ArchivedRange | None = None
        used = {one.archive for one in self._ranges}
        used |= set(connection.scalars(select(archived_answers.c.archive).distinct()))
        if unknown := (used | set(range(1, len(self._is_finished) + 1))) - self._is_finished.keys():
            raise BrokenHistory(f"the record of archive {min(unknown, key=str)} was removed")

    def take(self, row: EventRow, plan: bytes) -> None:
        while self._ranges and self._ranges[-1].first_sequence <= row.sequence:
            self._pass_range()
        if self._last_range and row.sequence <= self._last_range.last_sequence:
            # An unfinished archive has yet to delete it. It is checked against the file.
            if self._is_finished[self._last_range.archive]:
                raise BrokenHistory(f"event {row.sequence} was put back after archive {self._last_range.archive}")
            return
        self._require_next(row.sequence)
        if not is_sound(self._end.hash, row, plan):
            raise _edited(row)
        self._move_to(row.sequence, row.hash)

    def finish(self) -> Anchor:
        while self._ranges:
            self._pass_range()
        return self._end

    def _pass_range(self) -> None:
        first, last, archive, previous_hash, hash = self._last_range = self._ranges.pop()
        is_range = isinstance(last, int) and self._end.sequence < first <= last
        if is_range:
            self._require_next(first)
        if not is_range or previous_hash != self._end.hash:
            raise BrokenHistory(f"archive {archive} does not continue the history at event {first}")
        self._move_to(last, hash)

    def _require_next(self, sequence: int) -> None:
        if sequence != self._end.sequence + 1:
            raise BrokenHistory(_missing(self._end.sequence + 1, sequence - 1))

    def _move_to(self, sequence: int, hash: bytes) -> None:
        self._end = Anchor(sequence, hash)
        if self._anchor:
            self._anchor.check(sequence, hash)


def _rows(connection: Connection) -> Iterator[tuple[EventRow, bytes]]:
    """Each row with the plan that it brought, if any."""
    query = select(events, plans.c.plan).outerjoin(plans, plans.c.sequence == events.c.sequence)
    query = query.order_by(events.c.sequence).limit(CHUNK_ROWS)
    rows = connection.execute(query).all()
    while rows:
        for *columns, plan in rows:
            yield EventRow(*columns), plan or b""
        rows = connection.execute(query.where(events.c.sequence > rows[-1].sequence)).all()


def _edited(row: EventRow) -> BrokenHistory:
    return BrokenHistory(f"event {row.sequence} or its plan was edited: it does not match its hash")


def _missing(first: int, last: int) -> str:
    return f"event {first} was removed" if first >= last else f"events {first} to {last} were removed"
