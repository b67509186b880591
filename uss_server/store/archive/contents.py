"""What an archive's events come to in the database: ranges that they leave, and answers that stay."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from core.flights import EventKind
from core.wire.generated import flights_pb2 as pb
from uss_server.store.archive.files import ArchivedEvent, is_closed, read_events
from uss_server.store.archive.records import ArchivedAnswer, ArchivedRange
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import REJECTION_KINDS, EventRow

CHUNK_EVENTS = 300


class ArchiveChunk(NamedTuple):
    """Whole flights and rejections, few enough to leave the database in one short transaction."""

    rows: list[EventRow]
    approvals: list[int]
    """The sequence of each flight's first event."""
    answers: list[ArchivedAnswer]


def ranges_of(events: Iterable[ArchivedEvent], number: int) -> Iterator[ArchivedRange]:
    current = None
    for row, _, previous_hash in events:
        if current and row.sequence == current.last_sequence + 1:
            current = current._replace(last_sequence=row.sequence, hash=row.hash)
            continue
        if current:
            yield current
        current = ArchivedRange(row.sequence, row.sequence, number, previous_hash, row.hash)
    if current:
        yield current


def chunks_of(path: Path, number: int) -> Iterator[ArchiveChunk]:
    """Raises `BrokenHistory` unless the file has each of its flights from approval to end."""
    chunk = ArchiveChunk([], [], [])
    begun: dict[tuple[str, str], list[EventRow]] = {}
    for row, _, _ in read_events(path):
        key, event = (row.operator, row.flight_id), pb.Event.FromString(row.body)
        if row.kind in REJECTION_KINDS:
            chunk.rows.append(row)
            if row.digest or row.attempt:
                # An agent's refusal, which has no digest, is never given back.
                chunk.answers.append(_answer(row, number, pb.Event(rejection=event.rejection if row.digest else None)))
        elif not row.version or (row.kind == EventKind.APPROVED) == (key in begun):
            raise BrokenHistory(f"{path}: event {row.sequence} belongs to no flight in the archive")
        else:
            begun.setdefault(key, []).append(row)
            if is_closed(flight := event.flight):
                rows, kept = begun.pop(key), pb.Flight(version=flight.version, state=flight.state)
                kept.request.case = flight.request.case
                chunk.rows.extend(rows)
                chunk.approvals.append(rows[0].sequence)
                chunk.answers.append(_answer(rows[0], number, pb.Event(flight=kept)))
        if len(chunk.rows) >= CHUNK_EVENTS:
            yield chunk
            chunk = ArchiveChunk([], [], [])
    if begun:
        operator, flight_id = min(begun)
        raise BrokenHistory(f"{path}: the flight {flight_id} of {operator} has neither ended nor been cancelled")
    if chunk.rows:
        yield chunk


def _answer(row: EventRow, number: int, kept: pb.Event) -> ArchivedAnswer:
    names = row.kind, row.operator, row.flight_id, row.digest, row.attempt
    return ArchivedAnswer(row.sequence, number, *names, kept.SerializeToString())
