"""Which OpenStreetMap tags make an obstacle, and how high and wide it is taken to be where they do not say."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import shapely

from core.airspace.obstacles import ObstacleKind as Kind

Tags: TypeAlias = Mapping[str, str]

LEVEL_M = 3.5
BRIDGE_LAYER_M = 8.0
CONTACT_LINE_M = 8.0
TALLEST_M = 1000.0
LOWEST_OTHER_M = 3.0
"""Anything that only its `height` makes an obstacle is at least this high."""
SPANS = (Kind.POWER_LINE, Kind.CABLEWAY, Kind.BRIDGE)


class Size(NamedTuple):
    kind: Kind
    height_m: float | None
    """Of the top above the ground. For a wire or a bridge, above the ground at its supports. None is not known."""
    radius_m: float
    """Around a point, and to each side of a line."""
    min_height_m: float = 0.0


@dataclass(frozen=True, slots=True)
class Structure:
    """An obstacle as its source gives it, before it is put on the ground."""

    shape: shapely.Geometry
    """In longitude and latitude."""
    size: Size


StructureReader: TypeAlias = Callable[[], Iterable[Structure]]

_CONTACT_LINE = Size(Kind.POWER_LINE, CONTACT_LINE_M, 0.5)
DEFAULTS: dict[str, dict[str, Size]] = {
    "generator:source": {"wind": Size(Kind.WIND_TURBINE, 200, 70)},
    "man_made": {
        "crane": Size(Kind.CRANE, 70, 40),
        "communications_tower": Size(Kind.TOWER, 200, 15),
        "cooling_tower": Size(Kind.TOWER, 150, 40),
        "chimney": Size(Kind.TOWER, 60, 5),
        **dict.fromkeys(("mast", "tower", "water_tower", "lighthouse"), Size(Kind.TOWER, 50, 5)),
        **dict.fromkeys(("silo", "storage_tank", "gasometer", "windmill"), Size(Kind.TOWER, 30, 10)),
        "antenna": Size(Kind.TOWER, 30, 1),
        **dict.fromkeys(("flagpole", "utility_pole"), Size(Kind.TOWER, 12, 0.5)),
        "wire": Size(Kind.POWER_LINE, 10, 0.5),
    },
    "power": {
        **dict.fromkeys(("line", "tower", "portal"), Size(Kind.POWER_LINE, 50, 10)),
        **dict.fromkeys(("minor_line", "pole"), Size(Kind.POWER_LINE, 15, 1.5)),
    },
    "aerialway": {
        "cable_car": Size(Kind.CABLEWAY, 60, 8),
        **dict.fromkeys(
            ("gondola", "mixed_lift", "chair_lift", "goods", "zip_line", "pylon", "yes"), Size(Kind.CABLEWAY, 30, 5)
        ),
        **dict.fromkeys(("drag_lift", "t-bar", "j-bar", "platter", "rope_tow"), Size(Kind.CABLEWAY, 15, 3)),
    },
    "electrified": {"contact_line": _CONTACT_LINE},
    "trolley_wire": {"yes": _CONTACT_LINE},
}
SOUGHT: dict[str, list[str]] = {
    **{key: [] for key in ("building", "building:part", "bridge", "height")},
    **{key: list(sizes) for key, sizes in DEFAULTS.items()},
    "man_made": [*DEFAULTS["man_made"], "bridge"],
}
"""Every obstacle has one of these tags, with one of its values if any are listed."""
_OTHER_KEYS = ("man_made", "historic", "attraction", "tourism", "leisure", "barrier", "advertising", "bridge:support")
_NARROW_WAYS = ("footway", "path", "cycleway", "steps", "bridleway")
_NUMBER = r"(\d+(?:[.,]\d+)?|\.\d+)"
_LENGTH = re.compile(rf"{_NUMBER} ?(m|met(?:er|re)s?|ft|feet|foot|')?\.?(?: ?{_NUMBER} ?(?:\"|''|in|inch|inches))?")


def size_of(tags: Tags) -> Size | None:
    """None for what is no obstacle."""
    if tags.get("location") in ("underground", "underwater", "indoor"):
        return None
    height_m = length_m(tags.get("height", "")) or length_m(tags.get("building:height", ""))
    is_building = any(tags.get(key, "no") != "no" for key in ("building", "building:part"))
    if tags.get("tunnel", "no") != "no" and not is_building:
        return None
    default = next((sizes[tags[key]] for key, sizes in DEFAULTS.items() if tags.get(key) in sizes), None)
    is_bridge = tags.get("bridge", "no") != "no" or tags.get("man_made") == "bridge"
    if is_bridge and not is_building and default in (None, _CONTACT_LINE):
        return _bridge(tags, height_m, CONTACT_LINE_M if default else 0)
    if default and default.kind is Kind.WIND_TURBINE:
        return None if tags.get("power") == "plant" else _turbine(tags, height_m, default)
    if default:
        return default._replace(height_m=height_m or max(default.height_m or 0, _levels_m(tags) or 0))
    if is_building:
        base_m = length_m(tags.get("min_height", "")) or LEVEL_M * (length_m(tags.get("building:min_level", "")) or 0)
        return Size(Kind.BUILDING, height_m or _levels_m(tags), 5, base_m)
    is_other = tags.get("natural") == "tree" or any(key in tags for key in _OTHER_KEYS)
    if is_other and height_m and height_m >= LOWEST_OTHER_M and tags.get("man_made") != "survey_point":
        return Size(Kind.OTHER, height_m, 1)
    return None


def length_m(text: str) -> float | None:
    """Metres from text such as 12, "12,5 m", "40 ft" or 12'6". Of a list or a range, the largest. Else None."""
    text = " ".join(text.lower().translate({0x2032: "'", 0x2019: "'", 0x2033: '"', 0x201D: '"'}).split())
    parts = [part.strip(" ~<>") for part in re.split(r";|(?<=[\dm]) ?- ?", text[:100])]
    lengths_m = []
    for part in parts:
        if not (match := _LENGTH.fullmatch(part)):
            return None
        number, unit, inches = match.groups("")
        if (unit or parts[-1]).endswith(("ft", "feet", "foot", "'")):
            feet = float(re.sub(r",(?=\d{3}$)", "", number).replace(",", "."))
            lengths_m.append(0.3048 * feet + 0.0254 * float(inches.replace(",", ".") or 0))
        else:
            lengths_m.append(math.inf if inches else float(number.replace(",", ".")))
    return max(lengths_m) if max(lengths_m) <= TALLEST_M else None


def _levels_m(tags: Tags) -> float | None:
    if not (levels := length_m(tags.get("building:levels", ""))):
        return None
    roof_m = length_m(tags.get("roof:height", "")) or LEVEL_M * (length_m(tags.get("roof:levels", "")) or 0)
    return min(LEVEL_M * levels + roof_m, TALLEST_M)


def _turbine(tags: Tags, height_m: float | None, default: Size) -> Size:
    hub_m, rotor_m = length_m(tags.get("height:hub", "")), length_m(tags.get("rotor:diameter", ""))
    radius_m = rotor_m / 2 if rotor_m else min(default.radius_m, (height_m or math.inf) / 2)
    return Size(default.kind, max(height_m or 0, hub_m + radius_m if hub_m else 0) or default.height_m, radius_m)


def _bridge(tags: Tags, height_m: float | None, wires_m: float) -> Size:
    layer = min(max(length_m(tags.get("layer", "")) or 1, 1), 5)
    lanes = min(length_m(tags.get("lanes", "")) or 2, 12)
    usual_m = 4 if tags.get("highway") in _NARROW_WAYS else 3.5 * lanes + 3
    width_m = min(length_m(tags.get("width", "")) or usual_m, 100)
    return Size(Kind.BRIDGE, max(height_m or 0, BRIDGE_LAYER_M * layer + wires_m), max(width_m, 1) / 2)
