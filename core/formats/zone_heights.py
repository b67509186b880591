"""A zone's lower and upper limits in metres. Whatever is in doubt widens the band."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from core.airspace.terrain import Terrain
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
_SEA_WORDS = ("amsl", "msl", "asl")
_HEIGHT = re.compile(r"(-?\d+(?:\.\d+)?)\s*(m(?!sl)[a-z]*|f[a-z]*)?\s*([a-z][a-z0-9]*)?")


@dataclass(frozen=True, slots=True)
class Ground:
    """The flat ground's stated elevations, or the terrain."""

    amsl_m: float | None = None
    wgs84_m: float | None = None
    terrain: Terrain | None = None


@dataclass(frozen=True, slots=True)
class Height:
    """A limit as a file gives it. Text such as "400 ft AMSL" overrides the unit and the reference."""

    value: object = None
    unit: object = None
    reference: object = None


class Limits(NamedTuple):
    """As in a `Volume`."""

    lower_m: float = 0.0
    upper_m: float = math.inf
    lower_amsl_m: float = -math.inf
    upper_amsl_m: float = math.inf


class _Limit(NamedTuple):
    metres: float
    is_amsl: bool = False


def height_limits(lower: Height, upper: Height, ground: Ground, say: Say) -> Limits:
    """Over terrain a limit above sea level stays one. Over flat ground it becomes a height above ground."""
    low = _limit(lower, ground, say, is_upper=False)
    high = _limit(upper, ground, say, is_upper=True)
    if low and high and low.is_amsl == high.is_amsl and low.metres >= high.metres:
        say("the lower limit is not below the upper one: closed at all heights")
        return Limits()
    if high and high.metres <= 0:
        say(f"the upper limit is not above {'sea level' if high.is_amsl else 'the ground'}: closed at all heights")
        return Limits()
    limits = Limits()
    if low:
        limits = Limits(lower_amsl_m=low.metres) if low.is_amsl else Limits(max(low.metres, 0.0))
    if high:
        limits = limits._replace(upper_amsl_m=high.metres) if high.is_amsl else limits._replace(upper_m=high.metres)
    return limits


def height_band(lower: Height, upper: Height, ground: Ground, say: Say) -> tuple[float, float]:
    """The limits above ground alone."""
    return height_limits(lower, upper, ground, say)[:2]


def _limit(height: Height, ground: Ground, say: Say, *, is_upper: bool) -> _Limit | None:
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
    metres = value * unit_m
    if reference in _GROUND_WORDS:
        return _Limit(metres)
    if reference not in (*_SEA_WORDS, "wgs84", "w84"):
        say(f"the {which} limit does not say what it is measured from: {outcome}")
        return None
    if reference in _SEA_WORDS:
        base_m, datum = 0.0 if ground.terrain else ground.amsl_m, "sea level"
    else:
        base_m, datum = ground.terrain.geoid_m if ground.terrain else ground.wgs84_m, "the WGS84 ellipsoid"
    if base_m is None:
        missing = "geoid height" if ground.terrain else "such ground elevation"
        say(f"the {which} limit is above {datum} and the map states no {missing}: {outcome}")
        return None
    return _Limit(metres - base_m, is_amsl=ground.terrain is not None)
