"""Reading a file of zones."""

from dataclasses import dataclass, field
from typing import Any

from core.formats.text import FilePath, decode, load_json, read_bytes
from core.geo import Position
from core.zones import Polygon, Volume, Zone


@dataclass(frozen=True, slots=True)
class ZoneFile:
    zones: list[Zone] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def read_zones(
    path: FilePath, *, now_s: float, ground_amsl_m: float | None = None, ground_wgs84_m: float | None = None
) -> ZoneFile:
    result = ZoneFile()
    data: Any = load_json(decode(read_bytes(path), str(path), result.notices), str(path))
    for number, feature in enumerate(data.get("features", [data]), 1):
        geometry = feature.get("geometry", feature)
        volumes = []
        for polygon in [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]:
            rings = [tuple(Position(point[1], point[0]) for point in ring) for ring in polygon]
            volumes.append(Volume(Polygon(rings[0], tuple(rings[1:]))))
        result.zones.append(Zone(f"zone-{number}", tuple(volumes)))
        result.zones[-1].check()
    return result
