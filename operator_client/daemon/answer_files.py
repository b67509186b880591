"""Each order's current answer, as a one-line flights file that other programs may read at any moment."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import NamedTuple

from core.flights import Flight, FlightState
from core.formats.flights import FlightRecord, Status, flight_line, from_flight

OPEN_STATES = [state for state in FlightState if state.is_open]


class _StoredAnswer(NamedTuple):
    id: str | None
    version: int
    state: str


class AnswerFiles:
    """`flights/ID.json` holds the newest version of a flight, and `refused/ID.json` a rejected or invalid order."""

    def __init__(self, state: Path) -> None:
        self._flights, self._refused, self._draft = state / "flights", state / "refused", state / "draft"
        for folder in (self._flights, self._refused):
            folder.mkdir(parents=True, exist_ok=True)

    def write_flight(self, flight: Flight) -> bool:
        """Store a flight unless this version or a later one is there. Answers and changes arrive in any order."""
        path, version = _find(self._flights, flight.request.id)
        if version >= flight.version:
            return False
        if not version:
            _find(self._refused, flight.request.id)[0].unlink(missing_ok=True)
        self._write(path, from_flight(flight))
        return True

    def write_archived(self, id: str, operator: str, reason: str) -> None:
        """The flight has closed, and the USS no longer has its last version."""
        path, version = _find(self._flights, id)
        self._write(path, FlightRecord(id, Status.ENDED, reason=reason, operator=operator, version=version + 1))

    def open_ids(self) -> set[str]:
        lines = map(_peek, self._flights.glob("*.json"))
        return {line.id for line in lines if line.id is not None and line.state in OPEN_STATES}

    def write_refusal(self, record: FlightRecord) -> None:
        self._write(_find(self._refused, record.id)[0], record)

    def _write(self, path: Path, record: FlightRecord) -> None:
        with self._draft.open("wb") as file:
            file.write(flight_line(record))
            file.flush()
            os.fsync(file.fileno())
        self._draft.replace(path)
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _find(folder: Path, id: str) -> tuple[Path, int]:
    """An id's file and the version in it. An id that is no safe file name, or differs only in case, gets a hash."""
    safe = re.sub(r"[^A-Za-z0-9_.-]|^\.", "_", id)[:100]
    if safe == id:
        owner, version, _ = _peek(path := folder / f"{id}.json")
        if owner in (None, id):
            return path, version
    path = folder / f"{safe}~{hashlib.sha256(id.encode(errors='replace')).hexdigest()[:16]}.json"
    return path, _peek(path).version


def _peek(path: Path) -> _StoredAnswer:
    try:
        line = json.loads(path.read_bytes())
        return _StoredAnswer(line["id"], int(line.get("version", 0)), line.get("state", ""))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return _StoredAnswer(None, 0, "")
