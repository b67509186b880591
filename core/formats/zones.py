"""Reading a file of zones. When in doubt it closes more, and says so."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from core import limits
from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.formats.fields import as_object
from core.formats.text import FilePath, printable
from core.formats.zone_features import Context, is_far_from, zone_id, zone_of
from core.formats.zone_heights import Ground, Say
from core.formats.zone_parts import split_zone
from core.formats.zone_reading.files import file_features
from core.formats.zone_reading.regions import Region
from core.geo import MAX_MAP_RADIUS_M, Position
from core.zones import Circle, Volume, Zone

_BEYOND_LANES_M = 500.0
"""How far from the box around its lanes a map may have aircraft."""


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
    on_map: Region | None = None,
) -> ZoneFile:
    """Every zone in the file, checked. One that cannot be read raises `InvalidInput`, unless it is far from the map.

    Schedules are spelt out from `now_s`. Heights above sea level or the ellipsoid need the terrain, or the flat
    ground's elevation.
    With the map's origin as `near`, a zone that would be there only with lat and lon exchanged is refused.
    `on_map` is the ground that the map covers. Without it, that is all that a map around `near` could cover.
    """
    name = printable(Path(path).name)
    result, stem = ZoneFile(), Path(name).stem[:150]
    on_map = on_map or (Region.at(near).widened(MAX_MAP_RADIUS_M) if near else None)
    context = Context(now_s, Ground(ground_amsl_m, ground_wgs84_m, terrain), on_map)
    remarks: dict[str, list[str]] = defaultdict(list)
    copies: dict[str, int] = {}
    for number, data in enumerate(file_features(Path(path), name, on_map, result.notices), 1):
        feature = as_object(data, f"{name}, zone {number}")
        label = f"zone {zone_id(feature) or number}"
        said: list[str] = []
        try:
            zone = zone_of(feature, f"{stem}-{number}", context, said.append)
            if zone and near:
                _refuse_swapped(zone, near)
        except InvalidInput as error:
            where = error.field.removeprefix("zone.")
            if not on_map or not is_far_from(on_map, feature):
                raise InvalidInput(f"{name}, {label}, {where}", error.cause) from None
            zone = None
            said = [f"it cannot be read, and is left out since it is far from the map ({where}: {error.cause})"]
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
    lons = city.origin.lon + (city.degrees[:, 1] - city.origin.lon + 180) % 360 - 180
    on_map = Region.around(np.column_stack([lons, city.degrees[:, 0]])).widened(_BEYOND_LANES_M)
    return read_zones(
        path,
        now_s=now_s,
        ground_amsl_m=amsl_m,
        ground_wgs84_m=wgs84_m,
        near=city.origin,
        terrain=city.terrain,
        on_map=on_map,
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


def _refuse_swapped(zone: Zone, near: Position) -> None:
    area = zone.volumes[0].area
    place = area.centre if isinstance(area, Circle) else area.outline[0]
    swapped = Position(place.lon, place.lat)
    is_near = abs(swapped.lat) <= 90 and abs(swapped.lat - near.lat) < 1 and swapped.distance_m(near) < 30_000
    if is_near and place.distance_m(near) > MAX_MAP_RADIUS_M:
        raise InvalidInput("geometry", "is far from the map; are lat and lon swapped? A position is [lon, lat]")
