"""The map file: a fixed preamble, then zlib-compressed content. Reading one runs no code from it.

The content is a JSON header, then the arrays as little-endian numbers. docs/maps.md gives the layout.
"""

import hashlib
import json
import math
import os
import struct
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from core.aircraft import AircraftProfile
from core.airspace.city import CityMap, ClosedMoves, MapSettings, Model
from core.airspace.obstacles import Obstacles
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.formats.kinds import file_kind
from core.geo import Position
from core.maps.invariants import MAX_CORNERS, MAX_TERRAIN_POINTS, MAX_VERTICES, check_map

FORMAT_VERSION = 3
"""Version 2 adds the aircraft, and 3 terrain, closed moves and obstacles. A map gets the lowest that holds it."""
MAGIC = b"AIRLANE-MAP\n"
PREAMBLE = struct.Struct("<12sIIQQ32s")
"""Magic, format version, bytes of header, bytes of content, bytes of compressed content, SHA-256 of the content."""
MAX_HEADER_BYTES = 2**16
MAX_CONTENT_BYTES = MAX_HEADER_BYTES + 57 * MAX_VERTICES + 4 * MAX_TERRAIN_POINTS + 13 * MAX_CORNERS
"""A vertex takes 33 bytes and a unit edge at most 24. A corner takes 8, and at most 5 for its ring and its prism."""
MAX_FILE_BYTES = PREAMBLE.size + MAX_CONTENT_BYTES
_GRID = ("south", "west", "lat_step", "lon_step")


def fingerprint(city: CityMap) -> str:
    """The SHA-256 of the map's content in hex. It does not depend on how the file was compressed."""
    return hashlib.sha256(b"".join(_content(city))).hexdigest()


def to_bytes(city: CityMap) -> bytes:
    header, arrays = _content(city)
    content = header + arrays
    packed = zlib.compress(content, level=3)
    digest = hashlib.sha256(content).digest()
    version = 3 if city.terrain or city.closed or city.obstacles else 2 if city.settings.aircraft else 1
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
    header: dict[str, Any] = {
        "settings": settings,
        "origin": {"lat": float(city.origin.lat), "lon": float(city.origin.lon)},
        "attribution": city.attribution,
        "counts": {"vertices": len(city.points), "lanes": len(city.lane_ways), "entries": len(city.lane_vertices)},
    }
    arrays = [_packed("<f8", city.points.T), _packed("<i4", city.lane_offsets, city.lane_vertices, city.lane_ways)]
    if terrain := city.terrain:
        rows, columns = terrain.amsl_m.shape
        header["terrain"] = {name: float(getattr(terrain, name)) for name in _GRID} | {"rows": rows, "columns": columns}
        if terrain.geoid_m is not None:
            header["terrain"]["geoid_m"] = float(terrain.geoid_m)
        arrays.append(_packed("<f4", terrain.amsl_m))
    if closed := city.closed:
        header["closed"] = True
        arrays += [_packed("<i4", closed.nodes, closed.climbs, closed.edges), _packed("u1", closed.columns)]
    if obstacles := city.obstacles:
        header["obstacles"] = {
            "clearance_m": float(obstacles.clearance_m),
            "corners": len(obstacles.corners),
            "rings": len(obstacles.ring_offsets) - 1,
            "prisms": len(obstacles.kinds),
        }
        arrays.append(_packed("<f4", obstacles.corners.T, obstacles.bottom_m, obstacles.top_m))
        arrays.append(_packed("<i4", obstacles.ring_offsets, obstacles.prism_offsets, obstacles.kinds))
    return json.dumps(header, sort_keys=True, separators=(",", ":")).encode(), b"".join(arrays)


def _packed(dtype: str, *arrays: NDArray[Any]) -> bytes:
    return b"".join(array.astype(dtype).tobytes() for array in arrays)


def _unpack(data: bytes, source: str) -> tuple[bytes, bytes]:
    if not data:
        raise InvalidInput(source, "is empty")
    if not MAGIC.startswith(data[: len(MAGIC)]):
        cause = "is not an Airlane map file; make one with `airlane map build SOURCE -o CITY`"
        raise InvalidInput(source, f"is {kind}, which {cause}" if (kind := file_kind(data)) else cause)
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


class _Arrays:
    """Hands out the content's arrays in order."""

    def __init__(self, data: bytes) -> None:
        self._data, self._used = data, 0

    def take(self, dtype: str, *shape: int) -> NDArray[Any]:
        start = self._used
        self._used += np.dtype(dtype).itemsize * math.prod(shape)
        if min(shape) < 1 or self._used > len(self._data):
            raise InvalidInput("counts", "do not match the size of the arrays")
        return np.frombuffer(self._data, f"<{dtype}", math.prod(shape), start).astype(dtype).reshape(shape)

    def check_all_taken(self) -> None:
        if self._used != len(self._data):
            raise InvalidInput("counts", "do not match the size of the arrays")


def _parse(header_json: bytes, content: bytes) -> CityMap:
    try:
        header = json.loads(header_json)
    except (ValueError, RecursionError) as error:
        raise InvalidInput("header", "is not JSON") from error
    counts = _member(header, "counts", dict)
    vertices, lanes, entries = (_member(counts, name, int) for name in ("vertices", "lanes", "entries"))
    arrays, origin = _Arrays(content), _member(header, "origin", dict)
    city = CityMap(
        _parse_settings(_member(header, "settings", dict)),
        Position(_member(origin, "lat", float), _member(origin, "lon", float)),
        np.ascontiguousarray(arrays.take("f8", 3, vertices).T),
        arrays.take("i4", lanes + 1),
        arrays.take("i4", entries),
        arrays.take("i4", lanes),
        _member(header, "attribution", str),
        _parse_terrain(header["terrain"], arrays) if "terrain" in header else None,
        _parse_closed(vertices, entries, arrays) if "closed" in header else None,
        _parse_obstacles(header["obstacles"], arrays) if "obstacles" in header else None,
    )
    arrays.check_all_taken()
    return city


def _parse_terrain(stored: Any, arrays: _Arrays) -> Terrain:
    south, west, lat_step, lon_step = (_member(stored, name, float) for name in _GRID)
    amsl_m = arrays.take("f4", _member(stored, "rows", int), _member(stored, "columns", int))
    geoid_m = _member(stored, "geoid_m", float) if "geoid_m" in stored else None
    return Terrain(south, west, lat_step, lon_step, amsl_m, geoid_m)


def _parse_closed(vertices: int, entries: int, arrays: _Arrays) -> ClosedMoves:
    nodes, climbs, edges = (arrays.take("i4", count) for count in (vertices, vertices, entries))
    return ClosedMoves(nodes, climbs, edges, arrays.take("u1", vertices) != 0)


def _parse_obstacles(stored: Any, arrays: _Arrays) -> Obstacles:
    corners, rings, prisms = (_member(stored, name, int) for name in ("corners", "rings", "prisms"))
    places = np.ascontiguousarray(arrays.take("f4", 2, corners).T)
    bottom_m, top_m = arrays.take("f4", 2, prisms)
    ring_offsets, prism_offsets, kinds = (arrays.take("i4", count) for count in (rings + 1, prisms + 1, prisms))
    return Obstacles(_member(stored, "clearance_m", float), places, ring_offsets, prism_offsets, bottom_m, top_m, kinds)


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
