"""Reading a file of zones: GeoJSON, KML, KMZ, ED-269 or ED-318. When in doubt it closes more, and says so."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from core import limits
from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.formats.archives import ZIP_MARK, parse_xml, unzip
from core.formats.fields import as_list, as_object
from core.formats.text import FilePath, decode, load_json, printable, read_bytes, split_lines
from core.formats.zone_features import Context, zone_id, zone_of
from core.formats.zone_heights import Ground, Say
from core.formats.zone_kml import kml_features
from core.formats.zone_parts import split_zone
from core.geo import MAX_MAP_RADIUS_M, Position
from core.zones import Circle, Volume, Zone

_LIST_KEYS = ("features", "uaszonelist", "uaszones", "zones")


@dataclass(frozen=True, slots=True)
class ZoneFile:
    zones: list[Zone] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What was assumed or left out. Show these to the user."""


def read_zones(
    path: FilePath,
    *,
    now_s: float,
    ground_amsl_m: float | None = None,
    ground_wgs84_m: float | None = None,
    near: Position | None = None,
    terrain: Terrain | None = None,
) -> ZoneFile:
    """Every zone in the file, checked. A zone whose place cannot be read raises `InvalidInput`: none is lost quietly.

    Schedules are spelt out from `now_s`. Heights above sea level or the ellipsoid need the terrain, or the flat
    ground's elevation.
    With the map's origin as `near`, a zone that would be there only with lat and lon exchanged is refused.
    """
    name = printable(Path(path).name)
    result, stem = ZoneFile(), Path(name).stem[:150]
    context = Context(now_s, Ground(ground_amsl_m, ground_wgs84_m, terrain))
    remarks: dict[str, list[str]] = defaultdict(list)
    copies: dict[str, int] = {}
    for number, data in enumerate(_features(read_bytes(path), name, result.notices), 1):
        feature = as_object(data, f"{name}, zone {number}")
        label = f"zone {zone_id(feature) or number}"
        said: list[str] = []
        try:
            zone = zone_of(feature, f"{stem}-{number}", context, said.append)
            if zone and near:
                _refuse_swapped(zone, near)
        except InvalidInput as error:
            raise InvalidInput(f"{name}, {label}, {error.field.removeprefix('zone.')}", error.cause) from None
        if zone and terrain and any(_is_underground(volume, terrain) for volume in zone.volumes):
            said.append("its upper limit is below the ground at its centre or all its corners: NOTHING is closed there")
        parts = split_zone(replace(zone, id=_unique_id(zone.id, copies, said.append))) if zone else []
        if len(parts) > 1:
            said.append(f"it has more than {limits.MAX_ZONE_VERTICES:,} vertices: closed as {len(parts):,} zones")
        result.zones.extend(parts[:1])
        result.zones.extend(replace(part, id=_unique_id(part.id, copies, said.append)) for part in parts[1:])
        for remark in dict.fromkeys(said):
            remarks[remark].append(label)
    for remark, labels in remarks.items():
        more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
        result.notices.append(f"{name}, {', '.join(labels[:5])}{more}: {remark}")
    if not result.zones:
        result.notices.append(f"{name} holds no zones")
    return result


def read_zones_for(city: CityMap, path: FilePath, *, now_s: float) -> ZoneFile:
    """`read_zones` with all that a map knows of its place and its ground."""
    amsl_m, wgs84_m = city.settings.ground_amsl_m, city.settings.ground_wgs84_m
    return read_zones(
        path, now_s=now_s, ground_amsl_m=amsl_m, ground_wgs84_m=wgs84_m, near=city.origin, terrain=city.terrain
    )


def _unique_id(wanted: str, copies: dict[str, int], say: Say) -> str:
    unique_id = wanted
    while unique_id in copies:
        copies[wanted] += 1
        unique_id = f"{wanted}-{copies[wanted]}"
        say("its id is used twice: a number is added")
    copies[unique_id] = 1
    return unique_id


def _is_underground(volume: Volume, terrain: Terrain) -> bool:
    """Beyond the terrain's grid the ground is not known."""
    if volume.upper_amsl_m == math.inf:
        return False
    places = (volume.area.centre,) if isinstance(volume.area, Circle) else volume.area.outline
    rows, columns = terrain.amsl_m.shape
    height, width = (rows - 1) * terrain.lat_step, (columns - 1) * terrain.lon_step
    if not all(0 <= x.lat - terrain.south <= height and (x.lon - terrain.west) % 360 <= width for x in places):
        return False
    return bool(terrain.elevation_m([x.lat for x in places], [x.lon for x in places]).min() > volume.upper_amsl_m)


def _features(data: bytes, name: str, notices: list[str]) -> Iterator[object]:
    if data.startswith(ZIP_MARK):
        documents = [member for key, member in unzip(data, name).items() if key.lower().endswith(".kml")]
        if not documents:
            raise InvalidInput(name, "is a zip file with no KML in it")
        for document in documents:
            yield from kml_features(parse_xml(document, name, notices), name, notices)
    elif data[:1000].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
        yield from kml_features(parse_xml(data, name, notices), name, notices)
    else:
        for value in _json_values(decode(data, name, notices), name):
            yield from _json_features(value, name)


def _json_values(text: str, name: str) -> list[object]:
    """The document, or each line's value if there is a feature on each line."""
    try:
        document = load_json(text, name)
    except InvalidInput:
        lines = [line.strip("\x1e \t") for line in split_lines(text) if line.strip()]
        if len(lines) < 2 or not all(line.startswith("{") and line.endswith("}") for line in lines):
            raise
        return [load_json(line, f"{name}, zone {number}") for number, line in enumerate(lines, 1)]
    return document if isinstance(document, list) else [document]


def _json_features(value: object, name: str) -> list[object]:
    members = as_object(value, name)
    if members.get("crs") and not re.search(r"CRS:?84|4326|4979|4258|4269", str(members["crs"])):
        raise InvalidInput(f"{name}, crs", "the coordinates must be WGS84 lon and lat (EPSG:4326); export them again")
    if lists := [key for key in members if key.lower() in _LIST_KEYS]:
        return [feature for key in lists for feature in as_list(members[key], f"{name}, {key}")]
    if not members.keys() & {"geometry", "coordinates", "geometries"}:
        raise InvalidInput(name, "is not GeoJSON, ED-269 or ED-318: it has no features, UASZoneList or geometry")
    return [members]


def _refuse_swapped(zone: Zone, near: Position) -> None:
    area = zone.volumes[0].area
    place = area.centre if isinstance(area, Circle) else area.outline[0]
    swapped = Position(place.lon, place.lat)
    is_near = abs(swapped.lat) <= 90 and abs(swapped.lat - near.lat) < 1 and swapped.distance_m(near) < 30_000
    if is_near and place.distance_m(near) > MAX_MAP_RADIUS_M:
        raise InvalidInput("geometry", "is far from the map; are lat and lon swapped? A position is [lon, lat]")
