"""Moves events from the database to an archive, beside running servers.

1. The file is written from one snapshot, synced, read back and compared, and only then given its name.
2. The database records the archive, and the ranges of events in it. Triggers let only those be deleted.
3. Flights leave a few at a time, each in the transaction that stores its answer.
4. The archive is marked as finished.

Each step can be repeated, so a run that stopped anywhere is finished by the next.
"""

import errno
import glob
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from sqlalchemy import Connection, delete, func, insert, select, update

from core.errors import AirlaneError, InvalidInput
from uss_server.store import schema
from uss_server.store.archive.checks import find_files, stored_rows
from uss_server.store.archive.contents import CHUNK_EVENTS, chunks_of, ranges_of
from uss_server.store.archive.files import ArchiveHeader, read_events, read_header, sha256_of, write_archive
from uss_server.store.archive.records import Archive, list_archives
from uss_server.store.archive.selection import count_due, due_events
from uss_server.store.backup import sync_folder
from uss_server.store.database import Database
from uss_server.store.errors import BrokenHistory, DatabaseError
from uss_server.store.history import REJECTION_KINDS

FREED_PAGES = 256
"""How many of SQLite's free pages one transaction gives back to the file system."""
_SHRINKING = ("events", "plans", "flights")


def archive(database: Database, before_s: float, target: Path | None = None) -> list[Archive]:
    """Archive the flights that closed, and the rejections given, before a time. Returns the archives finished.

    `target` is the file to write, or its folder. The default is beside a SQLite file, or else the working folder.
    """
    done = []
    with database.connect() as connection:
        archives = list_archives(connection)
    if archives and not archives[-1].finished:
        done.append(_finish(database, archives[-1], _file_of(archives[-1], database, target)))
        if target and target.is_file() and sha256_of(target) == archives[-1].sha256:
            return done
    if made := _make(database, before_s, target):
        done.append(_finish(database, made, Path(made.path)))
    return done


def path_for(database: Database, number: int, target: Path | None) -> Path:
    if target and not target.is_dir():
        if not target.parent.is_dir():
            raise InvalidInput(str(target), "its folder does not exist")
        return target.absolute()
    name = database.path.stem if database.path else "airlane"
    return (target or home_of(database)).absolute() / f"{name}-{number:04}.archive"


def require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise _exists(path)


def home_of(database: Database) -> Path:
    return database.path.parent if database.path else Path.cwd()


def release_space(database: Database, *, compact: bool = False) -> None:
    """Let the room of deleted rows be used again. `compact` rewrites the tables, and stops all writers meanwhile."""
    with database.connect() as connection:
        run = connection.exec_driver_sql
        if not database.path:
            run(f"VACUUM ({'FULL, ' if compact else ''}ANALYZE) {', '.join(_SHRINKING)}")
            return
        if compact:
            run("PRAGMA auto_vacuum=INCREMENTAL")
            run("VACUUM")
        free_pages = run("PRAGMA freelist_count").scalar_one() if run("PRAGMA auto_vacuum").scalar() else 0
        for first in range(0, free_pages, FREED_PAGES):
            with _briefly_locked(database, connection):
                for _ in range(min(FREED_PAGES, free_pages - first)):
                    # Python's driver takes one step of this statement, and each step frees one page.
                    run("PRAGMA incremental_vacuum(1)").close()
        run("PRAGMA wal_checkpoint(PASSIVE)").close()


def size_bytes(database: Database) -> int:
    """What the database takes on disk, without its write-ahead log."""
    with database.connect() as connection:
        if database.path:
            pages = connection.exec_driver_sql("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
            return int(pages.scalar_one())
        return sum(connection.scalar(select(func.pg_total_relation_size(name))) for name in schema.metadata.tables)


def _file_of(unfinished: Archive, database: Database, target: Path | None) -> Path:
    named = [target] if target and (target.is_dir() or read_header(target)) else []
    if path := find_files([unfinished], named, home_of(database)).get(unfinished.number):
        return path
    raise AirlaneError(f"archive {unfinished.number} is unfinished, and {unfinished.path} is gone; name its file")


def _make(database: Database, before_s: float, target: Path | None) -> Archive | None:
    """Steps 1 and 2, but for the ranges. None if nothing is due."""
    with database.reading() as connection:
        archives = list_archives(connection)
        if archives and not archives[-1].finished:
            raise AirlaneError("another `airlane db archive` is at work on this database")
        fingerprint = connection.execute(select(schema.head.c.map_fingerprint)).scalar_one()
        header = ArchiveHeader(len(archives) + 1, archives[-1].sha256 if archives else "", fingerprint)
        path = path_for(database, header.number, target)
        # A run that stopped between naming its file and recording it has left one that can be taken up.
        made = _described(connection, path, header) if read_header(path) == header else None
        if made is None:
            if not count_due(connection, before_s).events:
                return None
            require_new(path)
            with _new_file(path) as partial:
                with partial.open("wb") as file:
                    write_archive(file, header, due_events(connection, before_s))
                if (made := _described(connection, partial, header)) is None:
                    raise BrokenHistory(f"{path} did not read back as it was written")
    with path.open("rb") as written:
        os.fsync(written.fileno())
    sync_folder(path.parent)
    made = made._replace(path=str(path))
    with database.writing() as connection:
        rival = connection.scalar(select(schema.archives.c.sha256).filter_by(number=made.number))
        if rival is None:
            connection.execute(insert(schema.archives), made._asdict())
    if rival not in (None, made.sha256):
        raise AirlaneError(f"another `airlane db archive` came first; {path} is not in use, and can be deleted")
    return made


def _described(connection: Connection, path: Path, header: ArchiveHeader) -> Archive | None:
    """The file's record, or None unless the database has every one of its events."""
    events = flights = rejections = last_sequence = 0
    until_s = 0.0
    for chunk in chunks_of(path, header.number):
        if stored_rows(connection, chunk) != set(chunk.rows):
            return None
        events += len(chunk.rows)
        flights += len(chunk.approvals)
        rejections += sum(row.kind in REJECTION_KINDS for row in chunk.rows)
        last_sequence = max(last_sequence, *(row.sequence for row in chunk.rows))
        until_s = max(until_s, *(row.time_s for row in chunk.rows))
    counts = events, flights, rejections, last_sequence, until_s
    return Archive(header.number, str(path), sha256_of(path), path.stat().st_size, *counts, False) if events else None


@contextmanager
def _new_file(path: Path) -> Iterator[Path]:
    """A hidden file that takes the name `path` once the block is left, unless another file has."""
    prefix = f".{path.name[:200]}."
    try:
        for left_over in path.parent.glob(f"{glob.escape(prefix)}*.partial"):
            left_over.unlink(missing_ok=True)
        descriptor, name = tempfile.mkstemp(".partial", prefix, path.parent)
        os.close(descriptor)
        try:
            yield Path(name)
            _rename_without_replacing(Path(name), path)
        finally:
            Path(name).unlink(missing_ok=True)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise AirlaneError(f"cannot write {path}: {error.strerror or error}; nothing has left the database") from error


def _rename_without_replacing(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        # This file system has no links. Creating the name claims it.
        target.touch(mode=0o600, exist_ok=False)
        source.replace(target)


def _exists(path: Path) -> InvalidInput:
    return InvalidInput(str(path), "exists already, and an archive replaces no file; name another")


def _finish(database: Database, unfinished: Archive, path: Path) -> Archive:
    """The ranges of step 2, and steps 3 and 4."""
    try:
        with database.connect() as connection:
            _record_ranges(database, connection, unfinished.number, path)
            _remove(database, connection, unfinished.number, path)
            with database.locked(connection):
                connection.execute(update(schema.archives).filter_by(number=unfinished.number).values(finished=True))
    except DatabaseError as error:
        raise DatabaseError(f"{error}; nothing is lost: keep {path}, and run this again to finish") from error
    return unfinished._replace(path=str(path), finished=True)


def _record_ranges(database: Database, connection: Connection, number: int, path: Path) -> None:
    table, ranges = schema.archived_ranges, ranges_of(read_events(path), number)
    while some := {one.first_sequence: one for one in islice(ranges, CHUNK_EVENTS)}:
        with _briefly_locked(database, connection):
            known = set(connection.scalars(select(table.c.first_sequence).where(table.c.first_sequence.in_(some))))
            if new := [one._asdict() for first, one in some.items() if first not in known]:
                connection.execute(insert(table), new)


def _remove(database: Database, connection: Connection, number: int, path: Path) -> None:
    events, plans, flights = schema.events, schema.plans, schema.flights
    for rows, approvals, answers in chunks_of(path, number):
        sequences, kept = [row.sequence for row in rows], [answer._asdict() for answer in answers]
        with _briefly_locked(database, connection):
            if connection.execute(delete(events).where(events.c.sequence.in_(sequences))).rowcount:
                connection.execute(delete(plans).where(plans.c.sequence.in_(sequences)))
                connection.execute(delete(flights).where(flights.c.first_sequence.in_(approvals)))
                if kept:
                    connection.execute(insert(schema.archived_answers), kept)


@contextmanager
def _briefly_locked(database: Database, connection: Connection) -> Iterator[None]:
    """Afterwards servers get twice as long. On SQLite they poll for the lock, and would otherwise keep missing it."""
    with database.locked(connection):
        began_s = time.monotonic()
        yield
    time.sleep(2 * (time.monotonic() - began_s))
