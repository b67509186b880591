"""A zone's lower and upper limits as metres above ground. Whatever is in doubt widens the band."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from core.formats.text import shown

Say = Callable[[str], None]
"""Tells the user something about the zone being read."""

FOOT_M = 0.3048
NO_CEILING = 99_999
_UNITS_M = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "foot", "feet"), FOOT_M),
}
_GROUND_WORDS = ("agl", "sfc", "gnd", "ground", "surface", "asfc")
_HEIGHT = re.compile(r"(-?\d+(?:\.\d+)?)\s*(m(?!sl)[a-z]*|f[a-z]*)?\s*([a-z][a-z0-9]*)?")


@dataclass(frozen=True, slots=True)
class Ground:
    """The flat ground's stated elevations."""

    amsl_m: float | None = None
    wgs84_m: float | None = None


@dataclass(frozen=True, slots=True)
class Height:
    """A limit as a file gives it. Text such as "400 ft AMSL" overrides the unit and the reference."""

    value: object = None
    unit: object = None
    reference: object = None


def height_band(lower: Height, upper: Height, ground: Ground, say: Say) -> tuple[float, float]:
    lower_m = _above_ground(lower, ground, say, is_upper=False)
    upper_m = _above_ground(upper, ground, say, is_upper=True)
    if lower_m is not None and upper_m is not None and lower_m >= upper_m:
        say("the lower limit is not below the upper one: closed at all heights")
        return 0.0, math.inf
    if upper_m is not None and upper_m <= 0:
        say("the upper limit is not above the ground: closed at all heights")
        return 0.0, math.inf
    return max(lower_m or 0.0, 0.0), math.inf if upper_m is None else upper_m


def _above_ground(height: Height, ground: Ground, say: Say, *, is_upper: bool) -> float | None:
    """None where there is no limit, or none that can be trusted."""
    which, outcome = ("upper", "closed with no ceiling") if is_upper else ("lower", "closed from the ground")
    text = "" if height.value is None else str(height.value).strip().lower()
    if text in ("", "unl", "unlimited") or (text in _GROUND_WORDS and not is_upper):
        return None
    match = _HEIGHT.fullmatch(text) if len(text) < 60 else None
    if not match or (not is_upper and float(match[1]) >= NO_CEILING):
        say(f"the {which} limit {shown(height.value)} is not understood: {outcome}")
        return None
    value = float(match[1])
    if value >= NO_CEILING:
        return None
    reference = match[3] or str(height.reference or "").strip().lower()
    if value == 0 and not is_upper and reference in ("", *_GROUND_WORDS):
        return None
    unit_m = _UNITS_M.get(match[2] or str(height.unit).strip().lower())
    if unit_m is None:
        unit_m = 1.0 if is_upper == (value > 0) else FOOT_M
        say(f"the {which} limit has no known unit: read as {'metres' if unit_m == 1 else 'feet'}, which closes more")
    if reference in _GROUND_WORDS:
        return value * unit_m
    if reference in ("amsl", "msl", "asl"):
        ground_m, datum = ground.amsl_m, "sea level"
    elif reference in ("wgs84", "w84"):
        ground_m, datum = ground.wgs84_m, "the WGS84 ellipsoid"
    else:
        say(f"the {which} limit does not say what it is measured from: {outcome}")
        return None
    if ground_m is None:
        say(f"the {which} limit is above {datum} and the map states no such ground elevation: {outcome}")
        return None
    return value * unit_m - ground_m
