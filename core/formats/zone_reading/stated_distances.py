"""How far around its geometry a feature's properties say that a zone reaches. Of several readings, the longest."""

import re
from typing import NamedTuple

from core.errors import InvalidInput
from core.formats.text import printable, shown
from core.formats.zone_heights import Say
from core.formats.zone_reading.names import DEFINITE_DISTANCE, PropertyRole
from core.formats.zone_reading.properties import Property, is_no, listed, with_role
from core.formats.zone_reading.units import (
    DISTANCE_UNITS_M,
    FLIGHT_LEVEL_WORDS,
    NAUTICAL_MILE_M,
    NUMBER,
    lengths_in,
    squeezed,
)

MOST_BARE_MILES = 30
"""A distance with no unit is in nautical miles up to this, the radius of the widest flight restrictions."""
STADIUM_RADIUS_M = 3 * NAUTICAL_MILE_M
_STADIUM_FIELDS = {"globalid", "statuscode", "openingon"}
_STANDARD_RADII = ("geometry.radius", "geometry.extent.radius")
"""ED-269 and ED-318 give these in metres."""
_DISTANCES = (PropertyRole.RADIUS, PropertyRole.DIAMETER, PropertyRole.BUFFER)
_DOUBTFUL_DISTANCES = (PropertyRole.DOUBTFUL_DISTANCE, PropertyRole.DOUBTFUL_BOTH)
_LENGTH = rf"{NUMBER}[ -]?(?:{'|'.join(DISTANCE_UNITS_M)}|(?:nautical|statute) miles?)\b"
_RADIUS_IN_TEXT = re.compile(rf"(?:radius|buffer|within)\W+(?:of )?({_LENGTH})|({_LENGTH})\W+(?:radius|buffer)")


class Reach(NamedTuple):
    radius_m: float | None = None
    buffer_m: float = 0.0
    doubtful_m: float = 0.0
    """What may be a radius or a buffer."""
    source: str = ""

    def total_m(self) -> float:
        return abs(self.radius_m or 0.0) + self.buffer_m + self.doubtful_m


def stated_reach(properties: list[Property], names: frozenset[str], say: Say, *, is_area: bool) -> Reach:
    """Raises `InvalidInput` if a radius or a buffer is stated but cannot be read."""
    stated = with_role(properties, *_DISTANCES)
    radii_m, buffers_m = [], [0.0]
    for found in stated:
        metres = _metres(found, properties, say)
        if metres is None and not is_no(found.value):
            raise InvalidInput(_field(found), f"must be a distance such as 500 m or 3 NM, not {shown(found.value)}")
        if metres is not None and found.meaning.role is PropertyRole.BUFFER:
            buffers_m.append(metres)
        elif metres is not None:
            radii_m.append(metres / 2 if found.meaning.role is PropertyRole.DIAMETER else metres)
    doubtful = with_role(properties, *_DOUBTFUL_DISTANCES)
    if not is_area and not radii_m and not max(buffers_m):
        doubtful += [*with_role(properties, PropertyRole.DOUBTFUL_LENGTH), *_in_prose(properties)]
        if names >= _STADIUM_FIELDS:
            say("it is in the FAA's list of stadiums: closed for 3 NM around it, on every day")
            radii_m = [STADIUM_RADIUS_M]
    doubtful_m: dict[str, float] = {}
    for found in doubtful:
        if (metres := _metres(found, properties, say)) is not None:
            doubtful_m[found.name] = max(metres, doubtful_m.get(found.name, 0.0))
        elif DEFINITE_DISTANCE.search(found.name) and not is_no(found.value):
            if not stated:
                raise InvalidInput(_field(found), f"may be a distance, but is {shown(found.value)}; give radius_m")
            say(f"{listed([found.name])} holds no distance: {listed(x.name for x in stated)} is used")
    if any(doubtful_m.values()):
        say(f"{listed(doubtful_m)} may be a radius or a buffer: closed that much farther around it")
    if radii_m and max(radii_m) > 1.01 * min(radii_m) > 0:
        say(f"{listed(x.name for x in stated)} differ: the largest is closed")
    most_m = max(doubtful_m.values(), default=0.0)
    return Reach(max(radii_m, default=None), max(buffers_m), most_m, listed(x.name for x in stated))


def longest_reach_m(properties: list[Property], unknown_m: float) -> float:
    """A bound for a zone that cannot be read. A distance that is no number counts as `unknown_m`."""
    try:
        return stated_reach(properties, frozenset(), lambda _: None, is_area=False).total_m()
    except InvalidInput:
        distances = with_role(properties, *_DISTANCES, *_DOUBTFUL_DISTANCES)
        return max([unknown_m, *(number * NAUTICAL_MILE_M for x in distances for number, _ in lengths_in(x.value))])


def _metres(found: Property, properties: list[Property], say: Say) -> float | None:
    lengths = lengths_in(found.value)
    if any(word in DISTANCE_UNITS_M for _, word in lengths):
        lengths = [(number, word) for number, word in lengths if word in DISTANCE_UNITS_M or not word or number < 100]
    elif found.meaning.role in _DISTANCES or not DEFINITE_DISTANCE.search(found.name):
        is_number = not any(word for _, word in lengths) and not re.search(r"[^\W\de]", str(found.value))
        lengths = lengths if is_number else []
    if len({number for number, _ in lengths}) > 1:
        say(f"{listed([found.name])} has several readings: the largest is closed")
    return max((x * _unit_m(found, x, word, properties, say) for x, word in lengths), default=None)


def _unit_m(found: Property, number: float, word: str, properties: list[Property], say: Say) -> float:
    if word in DISTANCE_UNITS_M or number <= 0:
        return DISTANCE_UNITS_M.get(word, 1.0)
    specific = with_role(properties, PropertyRole.DISTANCE_UNIT)
    if found.meaning.unit:
        is_spare = all(x.meaning.unit for x in with_role(properties, *_DISTANCES))
        own_m = DISTANCE_UNITS_M[found.meaning.unit]
        unit_m = max([own_m, *(_stated_unit_m(x) for x in specific if is_spare)])
        if unit_m > own_m:
            say(f"{listed(x.name for x in (found, *specific))} differ in their unit: the longer is closed")
        return unit_m
    general = [x for x in with_role(properties, PropertyRole.UNIT) if not x.meaning.side]
    units_m = [_stated_unit_m(x) for x in specific or general if squeezed(x.value) not in FLIGHT_LEVEL_WORDS]
    if not specific and (with_role(properties, PropertyRole.HEIGHT) or found.name in _STANDARD_RADII):
        units_m = [unit_m for unit_m in units_m if unit_m >= 1]  # Feet may be meant for the heights alone.
    doubtful = [
        DISTANCE_UNITS_M.get(squeezed(x.value), 0.0) for x in with_role(properties, PropertyRole.DOUBTFUL_HEIGHT)
    ]
    units_m += [unit_m for unit_m in doubtful if unit_m > 1]
    if units_m or found.name in _STANDARD_RADII:
        return max(units_m, default=1.0)
    is_miles = number <= MOST_BARE_MILES
    unit = f"nautical miles, since it is not above {MOST_BARE_MILES}" if is_miles else "metres"
    say(f"{listed([found.name])} has no unit of its own: read as {unit}; radius_m and buffer_m leave no doubt")
    return NAUTICAL_MILE_M if is_miles else 1.0


def _stated_unit_m(unit: Property) -> float:
    if (unit_m := DISTANCE_UNITS_M.get(squeezed(unit.value))) is None:
        raise InvalidInput(_field(unit), f"{shown(unit.value)} is not a unit of distance; use m, ft, km, mi or NM")
    return unit_m


def _in_prose(properties: list[Property]) -> list[Property]:
    """Radii in names and descriptions, such as "a circle, 2 NM radius"."""
    return [
        found._replace(value=before or after)
        for found in with_role(properties, PropertyRole.OTHER)
        for before, after in _RADIUS_IN_TEXT.findall(str(found.value)[:10_000].lower())
    ]


def _field(found: Property) -> str:
    name = printable(found.name[:60])
    return name if name.startswith("geometry.") else f"properties.{name}"
