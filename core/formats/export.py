"""Writing flights in the formats that other tools read."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from pathlib import Path

import orjson

from core.airspace.city import MapSettings
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.formats.flights import FlightRecord, flight_line
from core.formats.intents import operational_intent, why_no_intent
from core.formats.mission_out import encode_plan_file, encode_wpl_file
from core.formats.missions.building import ExportedMission, flight_missions, why_no_mission
from core.formats.missions.notices import landing_notices, margin_notice, path_notices, start_notices
from core.formats.text import printable, shown
from core.formats.track_files import csv_chunks, geojson_chunks, kml_chunks
from core.planning.flight_volumes import clearance_m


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
    """The records that the format can hold."""
    return [record for record in records if not why_left_out(record, format)]


def why_left_out(record: FlightRecord, format: Format) -> str:
    """Why the format has no place for a record, if so, in words that follow its name. JSON Lines and CSV hold all."""
    if format in (Format.JSONL, Format.CSV):
        return ""
    if format is Format.F3548 and not why_no_intent(record):
        return ""
    if not record.has_trajectory:
        return f"has no trajectory ({': '.join(filter(None, (record.status, record.reason)))})"
    if format is Format.F3548:
        return why_no_intent(record)
    return why_no_mission(record) if format.is_mission else ""


def encode_flights(
    records: Sequence[FlightRecord],
    format: Format,
    settings: MapSettings,
    *,
    terrain: Terrain | None = None,
    geoid_m: float | None = None,
) -> Iterable[bytes]:
    """One file's content, in pieces. `settings` gives the separation and flat ground's stated elevations.

    `geoid_m` is the height of sea level above the ellipsoid, by default that of the map's `terrain`.
    """
    geoid_m = terrain.geoid_m if terrain and geoid_m is None else geoid_m
    records = exportable(records, format)
    match format:
        case Format.JSONL:
            return map(flight_line, records)
        case Format.CSV:
            return csv_chunks(records)
        case Format.KML:
            return kml_chunks(records)
        case Format.GEOJSON:
            return geojson_chunks(records, ground_wgs84_m=settings.ground_wgs84_m, geoid_m=geoid_m)
        case Format.F3548:
            return _intent_chunks([_intent(record, settings, terrain, geoid_m) for record in records])
        case Format.PLAN | Format.WPL:
            return [encode_mission(flight_missions(only_flight(records))[0], format, settings)]


def only_flight(records: Sequence[FlightRecord]) -> FlightRecord:
    """The flight for a mission file that is named by the user."""
    if len(records) != 1:
        advice = "choose one with --id, or give a folder as --out"
        raise InvalidInput("--out", f"a mission file holds one flight, not {len(records):,}; {advice}")
    return records[0]


def encode_mission(mission: ExportedMission, format: Format, settings: MapSettings) -> bytes:
    encode = encode_plan_file if format is Format.PLAN else encode_wpl_file
    return encode(mission, ground_amsl_m=settings.ground_amsl_m)


def mission_notices(
    record: FlightRecord, *, missions: Sequence[ExportedMission] | None = None, starts: bool = True
) -> list[str]:
    """What a pilot must know of a flight's `missions`: when to start each, the margin that they need, and hazards."""
    missions = missions or flight_missions(record)
    notices = start_notices(record, missions) if starts else []
    notices += [margin_notice(record, missions), *path_notices(record), *landing_notices(missions)]
    return [f"{shown(record.id)}: {notice}" for notice in notices]


def format_notices(records: Sequence[FlightRecord], format: Format, settings: MapSettings) -> list[str]:
    """What a pilot must know of the mission files' format."""
    if format is Format.WPL:
        return ["QGroundControl misreads the line after a take-off in this format; give it --format plan"]
    if settings.ground_amsl_m is None and not all(record.ground_amsl_m for record in records):
        return ["no --ground-amsl is stated, so the planned home's elevation is a placeholder of 0; it is not flown"]
    return []


def write_missions(
    records: Sequence[FlightRecord],
    format: Format,
    settings: MapSettings,
    folder: Path,
    *,
    missions: Sequence[Sequence[ExportedMission]] | None = None,
) -> list[Path]:
    """A file for each mission, named for its flight's id, and for its operator if there are several.

    `missions` holds the result of `flight_missions` for each record. By default they are for no particular autopilot.
    Returns the files.
    """
    folder.mkdir(parents=True, exist_ok=True)
    several_operators = len({record.operator for record in records}) > 1
    taken: dict[str, Path] = {}
    for record, own in zip(records, missions or map(flight_missions, records), strict=True):
        text = f"{record.operator}-{record.id}" if several_operators else record.id
        for ending, mission in zip(sortie_endings(own), own, strict=True):
            name = mission_file_name(text, ending, taken.__contains__)
            path = taken[name.lower()] = folder / f"{name}{format.suffix}"
            write_file(path, [encode_mission(mission, format, settings)])
    return list(taken.values())


def sortie_endings(missions: Sequence[ExportedMission]) -> list[str]:
    """What tells the names of one flight's mission files apart. They sort in the order of flight."""
    count = len(missions)
    return [f"-sortie-{number:0{len(str(count))}}" for number in range(1, count + 1)] if count > 1 else [""]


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


def mission_file_name(text: str, ending: str, is_taken: Callable[[str], bool] = lambda _: False) -> str:
    """A name that is safe on any system. If the text had to change, a digest keeps it apart from others."""
    name = re.sub(r"[^\w.-]", "_", printable(text))[:50].strip(".-")
    is_device = re.match(r"(con|prn|aux|nul|com\d|lpt\d)($|\.)", name, re.IGNORECASE)
    if name != text or is_device or not name:
        name = f"{name.replace('.', '_')}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    copy, stem = 1, name
    while is_taken(f"{name}{ending}".lower()):
        copy += 1
        name = f"{stem}_{copy}"
    return name + ending


def _intent(record: FlightRecord, settings: MapSettings, terrain: Terrain | None, geoid_m: float | None) -> bytes:
    is_over_terrain = bool(record.ground_amsl_m) if record.sorties else terrain is not None or geoid_m is not None
    if (zero_wgs84_m := geoid_m if is_over_terrain else settings.ground_wgs84_m) is None:
        option, what = ("geoid", "sea level's") if is_over_terrain else ("ground-wgs84", "the ground's")
        raise InvalidInput(
            option,
            f"F3548 altitudes are above the WGS84 ellipsoid, and {what} height above it is not stated; "
            f"build the map with --{option}, or give that option here",
        )
    if is_over_terrain and record.protected and terrain is None:
        raise InvalidInput("--map", f"is needed for the ground below the protected airspace of {shown(record.id)}")
    intent = operational_intent(
        record,
        ground_wgs84_m=zero_wgs84_m,
        margin_m=clearance_m(settings),
        tick_s=settings.tick_s,
        ceiling_m=settings.ceiling_m,
        terrain=terrain if is_over_terrain else None,
    )
    return orjson.dumps(intent)


def _intent_chunks(intents: Sequence[bytes]) -> Iterator[bytes]:
    yield b'{"operational_intents":['
    for index, intent in enumerate(intents):
        yield b",\n" if index else b"\n"
        yield intent
    yield b"\n]}\n"
