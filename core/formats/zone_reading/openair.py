"""Airspaces in the OpenAir format, restated as GeoJSON features."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from core.errors import InvalidInput
from core.formats.text import shown, split_lines
from core.formats.zone_reading.units import NAUTICAL_MILE_M, parse_height
from core.formats.zone_shapes import Drawing

Json = dict[str, Any]
LonLat = list[float]

_START = re.compile(r"^[ \t]*AC[ \t]+\w", re.IGNORECASE | re.MULTILINE)
_SHAPE = re.compile(r"^[ \t]*(D[PCABY]|A[NLH])[ \t]", re.IGNORECASE | re.MULTILINE)
_RECORD = re.compile(r"([A-Za-z]{2}(?![A-Za-z])|[Vv](?=\s*[A-Za-z]\s*=))[\s:]*(.*)")
_ANGLE = r"(\d{1,7}(?:\.\d*)?)(?:[:°\s]\s*(\d\d?(?:\.\d*)?))?(?:[:'\s]\s*(\d\d?(?:\.\d*)?))?[°'\"\s]*"
_PLACES = (
    re.compile(rf"{_ANGLE}([NS])[\s,]*{_ANGLE}([EW])"),
    re.compile(rf"([NS])\s*{_ANGLE}[\s,]*([EW])\s*{_ANGLE}"),
)
_INFORMATION_REGIONS = {"FIR", "UIR", "FIS", "ACCSEC"}
_UNCONTROLLED = {"E", "F", "G", "UNC", "UNCLASSIFIED", "OTHER", "W", "WAVE", "GSEC", "NONE", ""}
_CHORD_ERROR_M = 0.5
_MAX_RADIUS_M = 1e7


@dataclass
class _Airspace:
    """What the records of one airspace have said so far."""

    records: dict[str, list[str]] = field(default_factory=dict)
    outline: list[LonLat] = field(default_factory=list)
    airway: list[LonLat] = field(default_factory=list)
    circles: list[Json] = field(default_factory=list)
    centre: LonLat | None = None
    is_clockwise: bool = True
    width_m: float = 0.0
    error_m: float = 0.0
    fault: InvalidInput | None = None
    lost_records: int = 0

    def has_shape(self) -> bool:
        return bool(self.outline or self.airway or self.circles)

    def ends_before(self, key: str) -> bool:
        """A name may come before the class, and some files give the class only when it changes."""
        if key == "AC":
            return "AC" in self.records or self.has_shape() or self.fault is not None
        return key == "AN" and "AN" in self.records and self.has_shape()


def is_openair(text: str) -> bool:
    text = text.replace("\r", "\n")
    return bool(_START.search(text) and _SHAPE.search(text))


def openair_features(text: str, name: str, notices: list[str]) -> Iterator[Json]:
    regions, uncontrolled = [], []
    for airspace in _airspaces(text):
        title = airspace.records.get("AN", [""])[0]
        kinds = {kind.upper() for key in ("AC", "AY") for kind in airspace.records.get(key, ())}
        if kinds & _INFORMATION_REGIONS and kinds <= _INFORMATION_REGIONS | _UNCONTROLLED:
            regions.append(title)
        # A class with nothing but its pen and brush is no airspace.
        elif airspace.has_shape() or airspace.fault or airspace.records.keys() & {"AN", "AL", "AH"}:
            uncontrolled += [title] if kinds <= _UNCONTROLLED else []
            yield _feature(airspace)
    for titles, remark in (
        (regions, "a flight information region restricts nothing: left open"),
        (uncontrolled, "its class may not restrict flights: closed all the same; delete it from the file to fly there"),
    ):
        if titles:
            more = f" and {len(titles) - 5:,} more" if len(titles) > 5 else ""
            notices.append(f"{name}, {', '.join(map(shown, titles[:5]))}{more}: {remark}")


def _airspaces(text: str) -> Iterator[_Airspace]:
    airspace = _Airspace()
    for number, line in enumerate(split_lines(text), 1):
        line = " ".join(line.partition("*")[0].split()).lstrip("\ufeff")
        if not line or line.startswith(("#", ";", "//")):
            continue
        record = _RECORD.fullmatch(line)
        key, value = (record[1].upper(), record[2]) if record else ("", line)
        if airspace.ends_before(key):
            yield airspace
            airspace = _Airspace()
        try:
            if key.startswith(("D", "V")) and (airspace.records or key in ("DP", "DC", "DA", "DB", "DY", "V")):
                _draw(airspace, key, value.partition(";")[0].strip().upper())
            elif key.startswith("A"):
                airspace.records.setdefault(key, []).append(value if key == "AN" else value.partition(";")[0].strip())
            elif airspace.records and key not in ("SP", "SB", "TO", "TC"):
                raise ValueError("is not an OpenAir record")
        except ValueError as error:
            airspace.fault = airspace.fault or InvalidInput(f"line {number}", f"{shown(line)} {error}")
            airspace.lost_records += 1
    yield airspace


def _draw(airspace: _Airspace, key: str, value: str) -> None:
    match key, value.replace(" ", "")[:2]:
        case "DP", _:
            airspace.outline += _places(value, 1)
        case "DY", _:
            airspace.airway += _places(value, 1)
        case "V", "X=":
            airspace.centre = None
            (airspace.centre,) = _places(value.partition("=")[2], 1)
        case "V", "D=" if value.partition("=")[2].strip()[:1] in ("+", "-"):
            airspace.is_clockwise = "-" not in value
        case "V", "W=":
            airspace.width_m = max(airspace.width_m, _numbers(value.partition("=")[2], 1)[0] * NAUTICAL_MILE_M)
        case "V", "Z=":
            pass  # The zoom at which it is drawn.
        case "DC" | "DA" | "DB", _ if airspace.centre is None:
            raise ValueError("has no centre; give V X= before it")
        case "DC", _:
            radius_m = _numbers(value, 1)[0] * NAUTICAL_MILE_M
            airspace.circles.append({"type": "Point", "coordinates": airspace.centre, "radius": radius_m})
        case "DA", _:
            radius_nm, start, end = _numbers(value, 3)
            _arc(airspace, (start, end), (radius_nm * NAUTICAL_MILE_M,) * 2)
        case "DB", _:
            ends = _places(value, 2)
            (start, _, start_m), (end, _, end_m) = (_earth().inv(*airspace.centre or (), *place) for place in ends)
            _arc(airspace, (start, end), (start_m, end_m), ends)
        case _:
            raise ValueError("is not an OpenAir record")


def _arc(
    airspace: _Airspace, bearings: tuple[float, float], radii_m: tuple[float, float], ends: list[LonLat] | None = None
) -> None:
    """Points on the arc. The outline is later widened by as much as a chord, or a radius that changes, can miss."""
    if not 0 < max(radii_m) < _MAX_RADIUS_M:
        raise ValueError("has no usable radius")
    sign = 1 if airspace.is_clockwise else -1
    sweep = sign * (sign * (bearings[1] - bearings[0]) % 360 or 360)
    step = math.degrees(2 * math.acos(max(1 - _CHORD_ERROR_M / max(radii_m), 0.99)))
    count = math.ceil(abs(sweep) / step) + 1
    centre = np.tile(airspace.centre or (), (count, 1)).T
    lons, lats, _ = _earth().fwd(*centre, bearings[0] + np.linspace(0, sweep, count), np.linspace(*radii_m, count))
    points = np.column_stack([lons, lats]).tolist()
    airspace.outline += [ends[0], *points[1:-1], ends[1]] if ends else points
    airspace.error_m = max(airspace.error_m, 1.2 * _CHORD_ERROR_M + abs(radii_m[1] - radii_m[0]))


def _earth() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


def _numbers(text: str, count: int) -> list[float]:
    words = re.split(r"\s*,\s*|\s+", re.sub(r"\s*NM\b", "", text).strip())
    if count == 1 and len(words) == 2 and "," in text:  # A decimal comma.
        words = [".".join(words)]
    if len(words) != count or not all(re.fullmatch(r"-?(\d{1,9}\.?\d*|\.\d+)", word) for word in words):
        raise ValueError(f"must hold {'a number' if count == 1 else 'a radius and two bearings'}")
    return [float(word) for word in words]


def _places(text: str, count: int) -> list[LonLat]:
    """The hemisphere may come after each angle or before it. A label may follow the last."""
    rest, places = text.strip()[:200], []
    for _ in range(count):
        if match := _PLACES[0].match(rest):
            lat, north, lon, east = match.groups()[:3], match[4], match.groups()[4:7], match[8]
        elif match := _PLACES[1].match(rest):
            north, lat, east, lon = match[1], match.groups()[1:4], match[5], match.groups()[5:]
        else:
            raise ValueError("must hold positions such as 25:46:12 N 080:11:24 W")
        places.append(
            [_degrees(lon, 180) * (1 if east == "E" else -1), _degrees(lat, 90) * (1 if north == "N" else -1)]
        )
        rest = rest[match.end() :].lstrip(" ,")
    if re.match(r"[NSEW]?\s*[\d:.]", rest):
        raise ValueError("has too many numbers")
    return places


def _degrees(parts: tuple[str | None, ...], most: int) -> float:
    """From degrees, minutes and seconds, which may be run together as in 0801124."""
    if packed := not parts[1] and re.fullmatch(rf"(\d{{{len(str(most))}}})(\d\d)(\d\d(?:\.\d*)?)", parts[0] or ""):
        parts = packed.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    angle = degrees + minutes / 60 + seconds / 3600
    if max(minutes, seconds) > 60 or angle > most:
        raise ValueError("has an angle that is out of range")
    return angle


def _feature(airspace: _Airspace) -> Json:
    records, shapes = airspace.records, list(airspace.circles)
    if len(set(map(tuple, airspace.outline))) > 2:
        shapes.append({"type": "Polygon", "coordinates": [airspace.outline]})
    elif airspace.outline:  # Cables are published so.
        shapes.append({"type": "LineString", "coordinates": airspace.outline})
    if airspace.airway:
        width = {"buffer_m": airspace.width_m / 2} if airspace.width_m > 0 else {}
        shapes.append({"type": "LineString", "coordinates": airspace.airway, **width})
    fault = airspace.fault or (
        None if shapes else InvalidInput("geometry", "is missing: it has no DP, DC, DA, DB or DY")
    )
    if airspace.fault:
        # What is left of it says where it is, and each lost record counts as a lost corner.
        places = [*airspace.outline, *airspace.airway, *([airspace.centre] if airspace.centre else [])]
        is_lone_circle = len(places) == airspace.lost_records == 1
        lost = [] if is_lone_circle else [None] * airspace.lost_records
        shapes = [*airspace.circles, {"type": "MultiPoint", "coordinates": [*places, *lost]}]
    properties: Json = {"name": records.get("AN", [""])[0]}
    for side, key in (("lower", "AL"), ("upper", "AH")):
        properties |= {side + " " * index: _limit(text) for index, text in enumerate(records.get(key, ()))}
    if "AA" in records:
        properties["applicability"] = [_activation(text) for text in records["AA"]]
    return {
        "type": "Feature",
        "id": properties["name"],
        "properties": properties,
        "geometry": {"type": "GeometryCollection", "geometries": shapes},
        "drawing": Drawing(airspace.error_m, may_be_geodesic=True),
        "fault": fault,
    }


def _limit(text: str) -> str:
    """Unless it says otherwise, a limit is in feet above sea level."""
    height = parse_height(text)
    if not height or height.unit == "fl" or len(height.numbers) > 1:
        return text if not height or height.unit == "fl" or height.reference else f"{text} AMSL"
    return f"{height.numbers[0]:f} {height.unit or 'ft'} {height.reference or ('AMSL' if height.numbers[0] else 'AGL')}"


def _activation(text: str) -> object:
    """NONE alone stands for times that a NOTAM gives. It is passed on as text, so the zone is closed throughout."""
    start, slash, end = (None if part.strip().upper() == "NONE" else part for part in text.partition("/"))
    return {"startDateTime": start, "endDateTime": end} if slash else text
