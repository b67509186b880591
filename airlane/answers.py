"""Writes a flights file as its answers arrive, and counts them."""

import sys
import time
from collections import Counter
from collections.abc import Iterable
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


def write_answers(records: Iterable[FlightRecord], total: int, path: Path, *, flush: bool) -> Tally:
    """`flush` hands each line to the system at once, for a reader who follows the file."""
    counts: Counter[Status] = Counter()
    problems: list[str] = []
    on_terminal = sys.stderr.isatty()
    with path.open("wb", buffering=2**18) as file:
        began_s = answered_s = shown_s = time.perf_counter()
        for record in records:
            answered_s = time.perf_counter()
            file.write(flight_line(record))
            if flush:
                file.flush()
            counts[record.status] += 1
            if record.status is Status.INVALID and len(problems) < PROBLEMS_KEPT:
                problems.append(record.reason)
            if on_terminal and answered_s - shown_s > _PROGRESS_EVERY_S:
                shown_s = answered_s
                print(f"{counts.total():,} of {total:,} answered", end="\r", file=sys.stderr, flush=True)
    if shown_s != began_s:
        print("\x1b[K", end="", file=sys.stderr, flush=True)
    requests = counts.total()
    approved, rejected, invalid = (
        counts.pop(status, 0) for status in (Status.APPROVED, Status.REJECTED, Status.INVALID)
    )
    changed = {status.value: counts[status] for status in sorted(counts)}
    return Tally(requests, approved, rejected, invalid, answered_s - began_s, tuple(problems), changed)
