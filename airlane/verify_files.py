"""Feeds flights files to `airlane.verify`."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from airlane.archived_flights import read_flights_or_archive
from airlane.verify import MeasuredFlight, Separation, check_sorties, measure_with_envelopes
from core.aircraft import Envelope
from core.formats.flights import mark_replaced


def measure_files(paths: Sequence[Path], *, separation_m: float = 10.0) -> tuple[Separation, list[str]]:
    """The flights of all files together, each in its newest version, and the name of each.

    A repeated order repeats its answer, so lines with one operator, id, trajectory and envelope are one flight.
    A line that names no operator counts as its file's own.
    """
    names: list[str] = []
    seen: set[tuple[str | Path, str, bytes, Envelope]] = set()

    def flights() -> Iterator[MeasuredFlight]:
        lines = [(path, record) for path in paths for record in read_flights_or_archive(path)]
        sources = {path: path.resolve() for path in paths}
        for (path, _), record in zip(lines, mark_replaced([record for _, record in lines]), strict=True):
            digest = hashlib.sha256(b"".join(sortie.tobytes() for sortie in record.true_sorties)).digest()
            key = (record.operator or sources[path], record.id, digest, record.envelope)
            if not record.has_trajectory or key in seen:
                continue
            seen.add(key)
            check_sorties(f"{path}, flight {record.id!r}", record.sorties)
            owner = record.operator or (path.name if len(paths) > 1 else "")
            names.append(f"{owner}/{record.id}" if owner else record.id)
            yield MeasuredFlight(record.sorties, record.envelope, record.ground_amsl_m)

    return measure_with_envelopes(flights(), separation_m=separation_m), names
