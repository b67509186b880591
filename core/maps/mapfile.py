"""The map file: a fixed preamble, then zlib-compressed content. Reading one runs no code from it.

The content is a JSON header, then the arrays as little-endian numbers. docs/maps.md gives the layout.
"""

import hashlib
import json
import os
import struct
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from core.aircraft import AircraftProfile
from core.airspace.city import CityMap, MapSettings, Model
from core.errors import InvalidInput
from core.geo import Position
from core.maps.invariants import MAX_VERTICES, check_map

FORMAT_VERSION = 2
"""Version 2 adds the aircraft. A map for ideal aircraft is written as version 1, which earlier releases read."""
MAGIC = b"AIRLANE-MAP\n"
PREAMBLE = struct.Struct("<12sIIQQ32s")
"""Magic, format version, bytes of header, bytes of content, bytes of compressed content, SHA-256 of the content."""
MAX_HEADER_BYTES = 2**16
MAX_CONTENT_BYTES = MAX_HEADER_BYTES + 40 * MAX_VERTICES
"""A vertex takes 24 bytes, and a unit edge at most 16."""
MAX_FILE_BYTES = PREAMBLE.size + MAX_CONTENT_BYTES


def fingerprint(city: CityMap) -> str:
    """The SHA-256 of the map's content in hex. It does not depend on how the file was compressed."""
    return hashlib.sha256(b"".join(_content(city))).hexdigest()


def to_bytes(city: CityMap) -> bytes:
    header, arrays = _content(city)
    content = header + arrays
    packed = zlib.compress(content, level=3)
    digest = hashlib.sha256(content).digest()
    version = FORMAT_VERSION if city.settings.aircraft else 1
    return PREAMBLE.pack(MAGIC, version, len(header), len(content), len(packed), digest) + packed


def from_bytes(data: bytes, *, source: str = "map") -> CityMap:
    """The map in `data`, with every invariant checked. `source` names it in an `InvalidInput`."""
    header, arrays = _unpack(data, source)
    try:
        city = _parse(header, arrays)
        check_map(city)
    except InvalidInput as error:
        raise InvalidInput(source, f"is not a valid map: {error}") from error
    return city


def save_map(city: CityMap, path: str | Path) -> None:
    """Write the file whole or not at all: a map already at `path` survives a failure."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    try:
        with partial.open("wb") as file:
            file.write(to_bytes(city))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if partial.exists():
            partial.unlink()


def load_map(path: str | Path) -> CityMap:
    """Read a map file. One that is missing or unsound raises `InvalidInput` with the cause."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(min(os.fstat(file.fileno()).st_size or MAX_FILE_BYTES, MAX_FILE_BYTES) + 1)
    except OSError as error:
        raise InvalidInput(str(path), f"cannot be read: {error.strerror}") from error
    return from_bytes(data, source=str(path))


def _content(city: CityMap) -> tuple[bytes, bytes]:
    # 30 and 30.0 are one setting, and must give one fingerprint.
    settings = {
        name: value if name in ("model", "layers") or value is None else float(value)
        for name, value in asdict(city.settings).items()
        if name != "aircraft"
    }
    if aircraft := city.settings.aircraft:
        settings["aircraft"] = {name: x if name == "name" else float(x) for name, x in asdict(aircraft).items()}
    header = {
        "settings": settings,
        "origin": {"lat": float(city.origin.lat), "lon": float(city.origin.lon)},
        "attribution": city.attribution,
        "counts": {"vertices": len(city.points), "lanes": len(city.lane_ways), "entries": len(city.lane_vertices)},
    }
    lanes = np.concatenate([city.lane_offsets, city.lane_vertices, city.lane_ways])
    arrays = city.points.T.astype("<f8").tobytes() + lanes.astype("<i4").tobytes()
    return json.dumps(header, sort_keys=True, separators=(",", ":")).encode(), arrays


def _unpack(data: bytes, source: str) -> tuple[bytes, bytes]:
    if not data:
        raise InvalidInput(source, "is empty")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise InvalidInput(source, "is not an Airlane map file; make one with `airlane map build SOURCE -o CITY`")
    if len(data) < PREAMBLE.size:
        raise InvalidInput(source, f"is truncated: it ends after {len(data)} bytes")
    _, version, header_bytes, content_bytes, packed_bytes, digest = PREAMBLE.unpack_from(data)
    if version > FORMAT_VERSION:
        raise InvalidInput(
            source, f"has the newer format version {version}, and this Airlane reads {FORMAT_VERSION}; upgrade Airlane"
        )
    if max(content_bytes, packed_bytes) > MAX_CONTENT_BYTES or len(data) > MAX_FILE_BYTES:
        raise InvalidInput(source, f"is too large: a map holds at most {MAX_CONTENT_BYTES:,} bytes")
    if version < 1 or not 0 < header_bytes <= min(content_bytes, MAX_HEADER_BYTES):
        raise InvalidInput(source, "is corrupt: its preamble is damaged")
    if len(data) < (size := PREAMBLE.size + packed_bytes):
        raise InvalidInput(source, f"is truncated: it has {len(data):,} of its {size:,} bytes")
    if len(data) > size:
        raise InvalidInput(source, f"is corrupt: it goes on past its stated {size:,} bytes")
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(data[PREAMBLE.size :], content_bytes + 1)
    except zlib.error as error:
        raise InvalidInput(source, "is corrupt: its content cannot be decompressed") from error
    if len(content) != content_bytes or not inflater.eof or hashlib.sha256(content).digest() != digest:
        raise InvalidInput(source, "is corrupt: its content does not match its fingerprint")
    return content[:header_bytes], content[header_bytes:]


def _parse(header_json: bytes, arrays: bytes) -> CityMap:
    try:
        header = json.loads(header_json)
    except (ValueError, RecursionError) as error:
        raise InvalidInput("header", "is not JSON") from error
    counts = _member(header, "counts", dict)
    vertices, lanes, entries = (_member(counts, name, int) for name in ("vertices", "lanes", "entries"))
    if min(vertices, lanes, entries) < 1 or len(arrays) != 24 * vertices + 4 * (2 * lanes + 1 + entries):
        raise InvalidInput("counts", "do not match the size of the arrays")
    points = np.frombuffer(arrays, "<f8", 3 * vertices).reshape(3, vertices).T.astype(np.float64, order="C")
    numbers = np.frombuffer(arrays, "<i4", offset=24 * vertices).astype(np.int32)
    offsets, lane_vertices, ways = np.split(numbers, [lanes + 1, lanes + 1 + entries])
    origin = _member(header, "origin", dict)
    return CityMap(
        _parse_settings(_member(header, "settings", dict)),
        Position(_member(origin, "lat", float), _member(origin, "lon", float)),
        points,
        offsets,
        lane_vertices,
        ways,
        _member(header, "attribution", str),
    )


def _parse_settings(stored: dict[str, Any]) -> MapSettings:
    if (model := _member(stored, "model", str)) not in tuple(Model):
        raise InvalidInput("model", f"must be one of {', '.join(Model)}")
    measures = {
        setting.name: _member(stored, setting.name, float)
        for setting in fields(MapSettings)
        if setting.name not in ("model", "layers", "aircraft")
        and (setting.default, stored.get(setting.name)) != (None, None)
    }
    if "aircraft" in stored:
        limits = [_member(stored["aircraft"], x.name, type(x.default)) for x in fields(AircraftProfile)]
        measures["aircraft"] = AircraftProfile(*limits)
    return MapSettings(Model(model), _member(stored, "layers", int), **measures)


def _member(parent: object, name: str, kind: type) -> Any:
    value = parent.get(name) if isinstance(parent, dict) else None
    if type(value) is not kind:
        raise InvalidInput(name, f"is missing from the header, or is not of type {kind.__name__}")
    return value
