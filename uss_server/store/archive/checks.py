"""Finds the archive files, and checks them against the database. `audit.verify` checks the database's own part."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from sqlalchemy import Connection, func, select

from core.errors import InvalidInput
from uss_server.store.archive.contents import ArchiveChunk, chunks_of, ranges_of
from uss_server.store.archive.files import ArchivedEvent, read_events, read_header, sha256_of
from uss_server.store.archive.records import Archive, ArchivedAnswer, ArchivedRange
from uss_server.store.audit import Anchor
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import EventRow
from uss_server.store.schema import archived_answers, archived_ranges, events


def find_files(archives: Sequence[Archive], named: Iterable[Path] = (), home: Path | None = None) -> dict[int, Path]:
    """The file of each archive that is at hand: among those `named`, where it was written, or else in `home`.

    A named folder may hold other files too. Any other file that is not what the database recorded is a fault.
    """
    found: dict[int, Path] = {}
    folders = []
    for path in named:
        if path.is_dir():
            folders.append(path)
        elif path.is_file():
            found[_identify(path, archives).number] = path
        else:
            raise InvalidInput(str(path), "there is no such file or folder")
    by_size: dict[int, list[Path]] = {}
    for path in (path for folder in folders for path in sorted(folder.iterdir()) if path.is_file()):
        by_size.setdefault(path.stat().st_size, []).append(path)
    for archive in archives:
        if archive.number in found:
            continue
        written = Path(archive.path)
        usual = [*(folder / written.name for folder in folders), written, *([home / written.name] if home else [])]
        # A later archive may have been given the name of one that was moved away.
        usual = [path for path in usual if path.is_file()]
        for path in dict.fromkeys([*by_size.get(archive.size_bytes, ()), *usual]):
            if sha256_of(path) == archive.sha256:
                found[archive.number] = path
                break
        else:
            for path in usual:
                if Path((other := _identify(path, archives)).path).name != written.name:
                    raise BrokenHistory(f"{path} should be archive {archive.number}, but is archive {other.number}")
    return found


def verify_archive(connection: Connection, archive: Archive, path: Path, *, anchor: Anchor | None = None) -> None:
    """Raise `BrokenHistory` unless the file fills its gaps in the chain, and the answers kept are its own."""
    query = select(archived_ranges).filter_by(archive=archive.number).order_by(archived_ranges.c.first_sequence)
    stored = [ArchivedRange(*row) for row in connection.execute(query)]
    ranges = list(ranges_of(_matching(read_events(path), anchor), archive.number))
    if stored != (ranges if archive.finished else ranges[: len(stored)]):
        raise BrokenHistory(f"{path} does not hold the events that the database lacks for archive {archive.number}")
    answers = 0
    for chunk in chunks_of(path, archive.number):
        query = select(archived_answers).where(archived_answers.c.sequence.in_([row.sequence for row in chunk.rows]))
        kept = {ArchivedAnswer(*row) for row in connection.execute(query)}
        rows = set() if archive.finished else stored_rows(connection, chunk)
        if odd_rows := rows and rows ^ set(chunk.rows):
            raise BrokenHistory(f"event {min(row.sequence for row in odd_rows)} is not the same as in {path}")
        if odd := kept ^ set(() if rows else chunk.answers):
            first = min(odd, key=lambda answer: answer.sequence)
            raise BrokenHistory(f"the archived id {first.flight_id} of {first.operator} is not what {path} says")
        answers += len(kept)
    counted = select(func.count()).select_from(archived_answers).filter_by(archive=archive.number)
    if connection.scalar(counted) != answers:
        raise BrokenHistory(f"the database has archived ids that are not in {path}")


def stored_rows(connection: Connection, chunk: ArchiveChunk) -> set[EventRow]:
    query = select(events).where(events.c.sequence.in_([row.sequence for row in chunk.rows]))
    return {EventRow(*row) for row in connection.execute(query)}


def _identify(path: Path, archives: Sequence[Archive]) -> Archive:
    sha256 = sha256_of(path)
    for archive in archives:
        if archive.sha256 == sha256:
            return archive
    if (header := read_header(path)) is None:
        raise BrokenHistory(f"{path} is not an archive, or is damaged")
    for _ in read_events(path):
        pass
    if header.number not in [archive.number for archive in archives]:
        raise BrokenHistory(f"{path} is an archive {header.number}, but this database has made no such archive")
    raise BrokenHistory(f"{path} is not this database's archive {header.number}: it was altered, or is another's")


def _matching(archived: Iterable[ArchivedEvent], anchor: Anchor | None) -> Iterator[ArchivedEvent]:
    for event in archived:
        if anchor:
            anchor.check(event.row.sequence, event.row.hash)
        yield event
