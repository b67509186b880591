"""An archive file: JSON Lines in gzip. A header comes first, and then the events in the order of their sequence."""

import gzip
import hashlib
import os
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import orjson
from google.protobuf.message import DecodeError

from core.errors import InvalidInput
from core.wire.generated import flights_pb2 as pb
from uss_server.store.errors import BrokenHistory
from uss_server.store.history import EventRow, is_sound

FORMAT = "airlane-archive"
VERSION = 1
MAX_HEADER_BYTES = 4096
MAX_LINE_BYTES = 256 * 2**20
COMPRESSION = 3
_DAMAGE = (gzip.BadGzipFile, zlib.error, EOFError, ValueError, TypeError, KeyError, DecodeError)


class ArchiveHeader(NamedTuple):
    number: int
    previous_sha256: str
    """Of the archive before this one, or empty."""
    map_fingerprint: str


class ArchivedEvent(NamedTuple):
    row: EventRow
    plan: bytes
    """The plan that the event brought, if any."""
    previous_hash: bytes
    """Of the event before it, wherever that is. So a file can be checked by itself."""


def write_archive(file: BinaryIO, header: ArchiveHeader, events: Iterable[ArchivedEvent]) -> None:
    """Returns once all of it is on disk."""
    with gzip.GzipFile("", "wb", COMPRESSION, file, mtime=0) as packed:
        packed.write(_line({"format": FORMAT, "version": VERSION, **header._asdict()}))
        for row, plan, previous_hash in events:
            hashes = {"hash": row.hash.hex(), "previous_hash": previous_hash.hex()}
            encoded = {"body": b64encode(row.body).decode(), "plan": b64encode(plan).decode()}
            packed.write(_line(row._asdict() | hashes | encoded))
    file.flush()
    os.fsync(file.fileno())


def read_header(path: Path) -> ArchiveHeader | None:
    """None if the file is no archive."""
    if not path.is_file():
        return None
    try:
        with gzip.open(path) as file:
            data = orjson.loads(file.readline(MAX_HEADER_BYTES))
        format, version = data["format"], data["version"]
        header = ArchiveHeader(*(data[name] for name in ArchiveHeader._fields)) if version == VERSION else None
    except _DAMAGE:
        return None
    if format == FORMAT and header is None:
        raise InvalidInput(str(path), f"is an archive of the newer format {version}; upgrade Airlane to read it")
    return header if format == FORMAT else None


def read_events(path: Path) -> Iterator[ArchivedEvent]:
    """Each event once it is found to match its hash. Raises `BrokenHistory` at the first fault."""
    if read_header(path) is None:
        raise InvalidInput(str(path), "is not an archive from `airlane db archive`" if path.exists() else "is missing")
    last = None
    with _damage_named(path), gzip.open(path) as file:
        file.readline(MAX_HEADER_BYTES)
        while line := file.readline(MAX_LINE_BYTES):
            row, plan, previous_hash = event = _event(orjson.loads(line))
            if not is_sound(previous_hash, row, plan):
                raise BrokenHistory(f"{path}: event {row.sequence} or its plan was edited: it does not match its hash")
            if last and row.sequence <= last.sequence:
                raise BrokenHistory(f"{path}: event {row.sequence} is out of order")
            if last and row.sequence == last.sequence + 1 and previous_hash != last.hash:
                raise BrokenHistory(f"{path}: event {row.sequence} does not follow from event {last.sequence}")
            last = row
            yield event


def read_messages(path: Path) -> Iterator[pb.Event]:
    """The events as ListAuditEvents gave them, with their plans."""
    plans: dict[tuple[str, str], bytes] = {}
    with _damage_named(path):
        for row, plan, _ in read_events(path):
            message = pb.Event.FromString(row.body)
            message.sequence, message.hash = row.sequence, row.hash
            if message.HasField("flight"):
                key = row.operator, row.flight_id
                if row.plan_sequence == row.sequence:
                    plans[key] = plan
                message.flight.plan.MergeFromString(plans.pop(key) if is_closed(message.flight) else plans[key])
            yield message


def is_closed(flight: pb.Flight) -> bool:
    return flight.state in (pb.FLIGHT_STATE_ENDED, pb.FLIGHT_STATE_CANCELLED)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _line(data: dict[str, Any]) -> bytes:
    return orjson.dumps(data, option=orjson.OPT_APPEND_NEWLINE)


def _event(data: dict[str, Any]) -> ArchivedEvent:
    data["hash"], data["body"] = bytes.fromhex(data["hash"]), b64decode(data["body"], validate=True)
    row = EventRow(*(data[name] for name in EventRow._fields))
    return ArchivedEvent(row, b64decode(data["plan"], validate=True), bytes.fromhex(data["previous_hash"]))


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except _DAMAGE as error:
        fault = "cut short" if isinstance(error, EOFError) else "damaged"
        raise BrokenHistory(f"{path}: the archive is {fault}") from error
