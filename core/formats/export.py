"""Writing flights in the formats that other tools read."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from pathlib import Path

import orjson

from core.airspace.city import MapSettings
from core.errors import InvalidInput
from core.formats.flights import FlightRecord, flight_line
from core.formats.intents import operational_intent
from core.formats.mission_out import STILL_M, plan_json, wpl_text
from core.formats.text import printable, shown
from core.formats.times import iso_time
from core.formats.track_files import csv_chunks, geojson_chunks, kml_chunks
from core.formats.tracks import ground_distances_m


class Format(StrEnum):
    JSONL = "jsonl"
    PLAN = "plan"
    WPL = "wpl"
    GEOJSON = "geojson"
    KML = "kml"
    CSV = "csv"
    F3548 = "f3548"

    @property
    def is_mission(self) -> bool:
        """Whether a file holds just one flight."""
        return self in (Format.PLAN, Format.WPL)

    @property
    def suffix(self) -> str:
        return {Format.WPL: ".waypoints", Format.F3548: ".json"}.get(self, f".{self}")


def exportable(records: Sequence[FlightRecord], format: Format) -> list[FlightRecord]:
    """The records that the format can hold: only JSON Lines and CSV have a place for one with no trajectory."""
    return [record for record in records if record.sorties or format in (Format.JSONL, Format.CSV)]


def encode_flights(records: Sequence[FlightRecord], format: Format, settings: MapSettings) -> Iterable[bytes]:
    """One file's content, in pieces. `settings` gives the separation and the ground's stated elevations."""
    records = exportable(records, format)
    match format:
        case Format.JSONL:
            return map(flight_line, records)
        case Format.CSV:
            return csv_chunks(records)
        case Format.KML:
            return kml_chunks(records)
        case Format.GEOJSON:
            return geojson_chunks(records, ground_wgs84_m=settings.ground_wgs84_m)
        case Format.F3548:
            if settings.ground_wgs84_m is None:
                raise InvalidInput(
                    "ground-wgs84",
                    "F3548 altitudes are above the WGS84 ellipsoid, and the ground's height above it is not stated; "
                    "build the map with --ground-wgs84, or give that option here",
                )
            return _intent_chunks(records, settings.ground_wgs84_m, settings.separation_m / 2)
        case Format.PLAN | Format.WPL:
            if len(records) != 1:
                advice = "choose one with --id, or give a folder as --out"
                raise InvalidInput("--out", f"a mission file holds one flight, not {len(records):,}; {advice}")
            write = plan_json if format is Format.PLAN else wpl_text
            return [write(records[0], ground_amsl_m=settings.ground_amsl_m)]


def mission_notices(record: FlightRecord) -> list[str]:
    """What a pilot must know that the mission file cannot say."""
    first, last = record.sorties[0][0], record.sorties[-1][-1]
    notices = [f"start the mission at {iso_time(first[0])}; the file cannot enforce its timing"]
    if first[3] >= STILL_M:
        notices.append("it starts in the air, at the first waypoint")
    if last[3] >= STILL_M:
        notices.append("it ends in the air, with no landing")
    if any(((x[1:, 3] + x[:-1, 3] < STILL_M) & (ground_distances_m(x) > STILL_M)).any() for x in record.sorties):
        notices.append("it travels at a height of 0 m, since the map's floor is 0: do not fly it")
    return [f"{shown(record.id)}: {notice}" for notice in notices]


def write_missions(records: Sequence[FlightRecord], format: Format, settings: MapSettings, folder: Path) -> None:
    """A file for each flight, named for its id, and for its operator if there are several."""
    folder.mkdir(parents=True, exist_ok=True)
    several_operators = len({record.operator for record in records}) > 1
    taken: set[str] = set()
    for record in records:
        name = _file_name(f"{record.operator}-{record.id}" if several_operators else record.id, taken.__contains__)
        taken.add(name.lower())
        write_file(folder / f"{name}{format.suffix}", encode_flights([record], format, settings))


def write_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Replace the file only once all of it is written, so that a failure leaves the old one."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        with path.open("wb") as file:
            file.writelines(chunks)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:200]}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(chunks)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _file_name(text: str, is_taken: Callable[[str], bool]) -> str:
    """A name that is safe on any system. If the text had to change, a digest keeps it apart from others."""
    name = re.sub(r"[^\w.-]", "_", printable(text))[:50].strip(".-")
    is_device = re.match(r"(con|prn|aux|nul|com\d|lpt\d)($|\.)", name, re.IGNORECASE)
    if name != text or is_device or not name:
        name = f"{name.replace('.', '_')}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    copy, stem = 1, name
    while is_taken(name.lower()):
        copy += 1
        name = f"{stem}_{copy}"
    return name


def _intent_chunks(records: Sequence[FlightRecord], ground_wgs84_m: float, margin_m: float) -> Iterator[bytes]:
    yield b'{"operational_intents":['
    for index, record in enumerate(records):
        yield b",\n" if index else b"\n"
        yield orjson.dumps(operational_intent(record, ground_wgs84_m=ground_wgs84_m, margin_m=margin_m))
    yield b"\n]}\n"
