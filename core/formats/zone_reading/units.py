"""Units, vertical references and numbers, as publishers spell them."""

import re
from enum import Enum
from typing import NamedTuple

FOOT_M = 0.3048
NAUTICAL_MILE_M = 1852.0
HEIGHT_UNITS_M = {
    **dict.fromkeys(("m", "mtr", "metre", "metres", "meter", "meters", "metros"), 1.0),
    **dict.fromkeys(("ft", "f", "foot", "feet"), FOOT_M),
}
DISTANCE_UNITS_M = {
    **HEIGHT_UNITS_M,
    **dict.fromkeys(("yd", "yard", "yards"), 0.9144),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("mi", "statutemile", "statutemiles"), 1609.344),
    # In aviation a plain mile may be a nautical one, and "sm" is one in German. Both get the longer reading.
    **dict.fromkeys(("nm", "nmi", "nauticalmile", "nauticalmiles", "mile", "miles", "sm"), NAUTICAL_MILE_M),
}
FLIGHT_LEVEL_WORDS = ("fl", "flightlevel")


class Datum(Enum):
    GROUND = "the ground"
    SEA = "sea level"
    ELLIPSOID = "the WGS84 ellipsoid"
    PRESSURE = "the standard pressure"


DATUMS = {
    **dict.fromkeys(("agl", "sfc", "gnd", "ground", "surface", "asfc", "hei", "heis", "heig", "heisg"), Datum.GROUND),
    **dict.fromkeys(("aboveground", "abovegroundlevel", "relativetoground"), Datum.GROUND),
    **dict.fromkeys(("amsl", "msl", "asl", "alt", "qnh", "egm96", "egm2008", "navd88", "absolute"), Datum.SEA),
    **dict.fromkeys(("sealevel", "meansealevel", "abovesealevel", "abovemeansealevel"), Datum.SEA),
    **dict.fromkeys(("wgs84", "w84", "hae", "ellipsoid"), Datum.ELLIPSOID),
    **dict.fromkeys(("std", *FLIGHT_LEVEL_WORDS), Datum.PRESSURE),
}
NUMBER = r"(?:\d{1,3}(?:[ ,]\d{3})+(?!\d)(?:\.\d+)?|\d+(?:[.,]\d+)?|\.\d+)"
_NOT_ALPHANUMERIC = re.compile(r"[\W_]")
_HEIGHT = re.compile(rf"(fl|flight level)? ?(-?{NUMBER})(.*)")
_HEIGHT_WORDS = re.compile(f"({'|'.join([*HEIGHT_UNITS_M, *FLIGHT_LEVEL_WORDS])})??({'|'.join(DATUMS)})?")
_LENGTH = re.compile(rf"({NUMBER})[ -]?((?:nautical |statute )?[^\W\d_]+|'|)")


class HeightText(NamedTuple):
    """The unit and the reference are empty if the text gives none."""

    numbers: list[float]
    unit: str
    reference: str


def squeezed(value: object) -> str:
    """In lower case, without spaces or punctuation."""
    return "" if value is None else _NOT_ALPHANUMERIC.sub("", str(value).lower())


def parse_height(value: object) -> HeightText | None:
    """A number, or text such as "1,500 ft MSL", "400' AGL" or "FL95"."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return HeightText([float(value)], "", "") if abs(value) < 1e12 else None
    match = _HEIGHT.fullmatch(value.strip().lower()) if isinstance(value, str) and len(value) < 60 else None
    if not match or re.search(r"[-+/<>]", match[3]):
        return None
    words = _HEIGHT_WORDS.fullmatch(squeezed(re.sub("^ ?['\u2019\u2032]", "ft", match[3])))
    if not words:
        return None
    is_level = match[1] or (words[2] in FLIGHT_LEVEL_WORDS and not words[1])
    return HeightText(_readings(match[2], 1.0), "fl" if is_level else words[1] or "", words[2] or "")


def lengths_in(value: object) -> list[tuple[float, str]]:
    """Each number in a value, in every reading, with the word after it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return [(float(value), "")] if abs(value) < 1e12 else []
    text = value.strip().lower()[:2000] if isinstance(value, str) else ""
    if re.fullmatch(r"-?\d+(\.\d+)?(e[+-]?\d\d?)?", text) and not re.fullmatch(r"\d\d?\.\d00", text):
        return lengths_in(float(text))
    found = [(digits, "ft" if word == "'" else squeezed(word)) for digits, word in _LENGTH.findall(text)]
    return [(x, word) for digits, word in found for x in _readings(digits, DISTANCE_UNITS_M.get(word, 1.0)) if x < 1e12]


def _readings(digits: str, unit_m: float) -> list[float]:
    """1.500 m and 1,500 km each have two."""
    if re.fullmatch(r"-?[1-9]\d{0,2}([ ,]\d{3})+(\.\d+)?", digits):
        whole = float(re.sub("[ ,]", "", digits))
        return [whole, whole / 1000] if unit_m > 1 else [whole]
    number = float(re.sub(r",(?=.*[.,])| ", "", digits).replace(",", "."))
    return [number, number * 1000] if unit_m <= 1 and re.fullmatch(r"[1-9]\d?\.\d00", digits) else [number]
