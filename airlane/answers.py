"""Writes a flights file as its answers arrive, and counts them."""

import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from core.formats.flights import FlightRecord, Status, flight_line

PROBLEMS_KEPT = 10
_PROGRESS_EVERY_S = 0.25


@dataclass(frozen=True, slots=True)
class Tally:
    requests: int
    approved: int
    rejected: int
    invalid: int
    seconds: float
    """From the first request to the last answer."""
    problems: tuple[str, ...]
    """Why the first few invalid orders are."""
    changed: dict[str, int]
    """Repeated orders whose flights are no longer to be flown, counted by status."""


class AnswerWriter:
    """`flush` hands each line to the system at once, for a reader who follows the file."""

    def __init__(self, path: Path, total: int, *, flush: bool) -> None:
        self._total, self._flush = total, flush
        self._counts: Counter[Status] = Counter()
        self._problems: list[str] = []
        self._on_terminal = sys.stderr.isatty()
        self._file = path.open("wb", buffering=2**18)
        self._began_s = self._answered_s = self._shown_s = time.perf_counter()

    def write(self, record: FlightRecord) -> None:
        self._answered_s = time.perf_counter()
        self._file.write(flight_line(record))
        if self._flush:
            self._file.flush()
        self._counts[record.status] += 1
        if record.status is Status.INVALID and len(self._problems) < PROBLEMS_KEPT:
            self._problems.append(record.reason)
        if self._on_terminal and self._answered_s - self._shown_s > _PROGRESS_EVERY_S:
            self._shown_s = self._answered_s
            print(f"{self._counts.total():,} of {self._total:,} answered", end="\r", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._file.close()
        if self._shown_s != self._began_s:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def tally(self) -> Tally:
        counts = self._counts.copy()
        approved, rejected, invalid = (
            counts.pop(status, 0) for status in (Status.APPROVED, Status.REJECTED, Status.INVALID)
        )
        changed = {status.value: counts[status] for status in sorted(counts)}
        seconds = self._answered_s - self._began_s
        return Tally(self._counts.total(), approved, rejected, invalid, seconds, tuple(self._problems), changed)


def write_answers(records: Iterable[FlightRecord], total: int, path: Path, *, flush: bool) -> Tally:
    with closing(AnswerWriter(path, total, flush=flush)) as writer:
        for record in records:
            writer.write(record)
    return writer.tally()
