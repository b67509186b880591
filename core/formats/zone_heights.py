"""A zone's lower and upper limits in metres. Whatever is in doubt widens the band."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from core.airspace.terrain import Terrain
from core.formats.text import shown
from core.formats.zone_reading.units import DATUMS, FLIGHT_LEVEL_WORDS, HEIGHT_UNITS_M, Datum, parse_height, squeezed
from core.formats.zone_reading.units import FOOT_M as FOOT_M

Say = Callable[[str], None]
"""Tells the user something about the zone being read."""

NO_CEILING = 99_999
_NO_VALUE = -999
"""From here down a number stands for no limit, as the FAA's -9998 does."""
_UNLIMITED_WORDS = ("unl", "unlim", "unltd", "unlimited")
_COLD_AIR_SHARE, _LOW_PRESSURE_M = 0.8, 600.0
"""A flight level is taken to lie no lower than this share of its nominal altitude, less these metres."""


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
    source: str = ""
    """The properties that it comes from, for notices."""


class Limits(NamedTuple):
    """As in a `Volume`."""

    lower_m: float = 0.0
    upper_m: float = math.inf
    lower_amsl_m: float = -math.inf
    upper_amsl_m: float = math.inf


class _Limit(NamedTuple):
    metres: float
    is_amsl: bool = False


def widest_limits(lower: Sequence[Height], upper: Sequence[Height], ground: Ground, say: Say) -> Limits:
    """The band that holds every reading of the two limits.

    Over terrain a limit above sea level stays one. Over flat ground it becomes a height above ground.
    """
    low = _widest(lower, ground, say, is_upper=False)
    high = _widest(upper, ground, say, is_upper=True)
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
    return widest_limits([lower], [upper], ground, say)[:2]


def _widest(readings: Sequence[Height], ground: Ground, say: Say, *, is_upper: bool) -> _Limit | None:
    found = [_limit(height, ground, say, is_upper=is_upper) for height in readings]
    if len(set(found)) < 2:
        return found[0] if found else None
    known = sorted(limit for limit in found if limit)
    is_comparable = len(known) == len(found) and len({limit.is_amsl for limit in known}) == 1
    if not is_comparable or known[-1].metres - known[0].metres > 1:
        sources = ", ".join(dict.fromkeys(name for height in readings for name in height.source.split(", ")))
        say(f"the {'upper' if is_upper else 'lower'} limit has several readings: all are closed ({sources})")
    return known[-1 if is_upper else 0] if is_comparable else None


def _limit(height: Height, ground: Ground, say: Say, *, is_upper: bool) -> _Limit | None:
    """None where there is no limit, or none that can be trusted."""
    which, outcome = ("upper", "closed with no ceiling") if is_upper else ("lower", "closed from the ground")

    def remark(doubt: str, closed: str = outcome) -> None:
        say(f"the {which} limit {doubt}: {closed}{f' ({height.source})' if height.source else ''}")

    text = parse_height(height.value)
    if not text or (not is_upper and text.numbers[0] >= NO_CEILING):
        word = squeezed(height.value)
        if word not in ("", *_UNLIMITED_WORDS) and (is_upper or DATUMS.get(word) is not Datum.GROUND):
            remark(f"{shown(height.value)} is not understood")
        return None
    value = max(text.numbers) if is_upper else min(text.numbers)
    unit, reference = text.unit or squeezed(height.unit), text.reference or squeezed(height.reference)
    datum = Datum.PRESSURE if unit in FLIGHT_LEVEL_WORDS else DATUMS.get(reference)
    if not _NO_VALUE < value < NO_CEILING or (is_upper and reference in _UNLIMITED_WORDS):
        return None
    if value == 0 and not is_upper and (not reference or datum is Datum.GROUND):
        return None
    if datum is None:
        remark("does not say what it is measured from")
        return None
    if datum is Datum.PRESSURE and is_upper:
        remark("is a flight level, which moves with the weather")
        return None
    unit_m = 100 * FOOT_M if unit in FLIGHT_LEVEL_WORDS else HEIGHT_UNITS_M.get(unit)
    if unit_m is None and unit:
        remark("has no known unit")
        return None
    if unit_m is None:
        unit_m = 1.0 if is_upper == (value > 0) else FOOT_M
        remark("has no known unit", f"read as {'metres' if unit_m == 1 else 'feet'}, which closes more")
    metres = value * unit_m
    if datum is Datum.GROUND:
        return _Limit(metres)
    if datum is Datum.ELLIPSOID:
        base_m = ground.terrain.geoid_m if ground.terrain else ground.wgs84_m
    else:
        base_m = 0.0 if ground.terrain else ground.amsl_m
    if base_m is None:
        missing = "geoid height" if ground.terrain else "such ground elevation"
        remark(f"is above {(datum if datum is Datum.ELLIPSOID else Datum.SEA).value} and the map states no {missing}")
        return None
    if datum is Datum.PRESSURE:
        remark("is a flight level, which moves with the weather", "closed from the lowest that it can be")
        metres = _COLD_AIR_SHARE * metres - _LOW_PRESSURE_M
    return _Limit(metres - base_m, is_amsl=ground.terrain is not None)
