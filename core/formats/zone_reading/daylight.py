"""When the sun rises and sets, and when civil twilight begins and ends, anywhere in a region."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from core.arrays import Floats
from core.formats.zone_reading.regions import Region

DAY_S = 86_400
EVENTS = ("BMCT", "SR", "SS", "EECT")
"""As ED-318 calls them, in the order of a day."""
_ELEVATIONS_DEGREES = (-6.0, -50 / 60, -50 / 60, -6.0)
"""Of the sun's centre at each event, as almanacs define them."""
_ELEVATION_ERROR_DEGREES = 0.03
_ROUNDING_S = 30
"""Almanacs round to the minute, and a rule may mean their figure."""
_DAYS_AT_ONCE = 256
_J2000_DAY = 10_957.5


class EventTimes(NamedTuple):
    """The first and the last instant of an event in a region, in whole minutes.

    Under the midnight sun, sunrise and sunset are at the solar midnights. In the polar night both are at noon.
    """

    earliest_s: float
    latest_s: float
    always_up: bool
    always_down: bool


def event_times(event: str, day: int, region: Region) -> EventTimes:
    """`day` counts the region's own days from 1970."""
    block, index = divmod(day, _DAYS_AT_ONCE)
    return _block(event, block, region)[index]


@lru_cache(maxsize=256)
def _block(event: str, block: int, region: Region) -> list[EventTimes]:
    sun_days, declinations, equations_min = _sun(block)
    elevation = _ELEVATIONS_DEGREES[EVENTS.index(event)]
    sign = -1 if EVENTS.index(event) < 2 else 1
    days, lons, lats, elevations = np.meshgrid(
        block * _DAYS_AT_ONCE + np.arange(_DAYS_AT_ONCE),
        [region.west, region.east],
        np.radians(np.linspace(region.south, region.north, 3 + int(region.north - region.south))),
        np.radians([elevation - _ELEVATION_ERROR_DEGREES, elevation + _ELEVATION_ERROR_DEGREES]),
        indexing="ij",
        sparse=True,
    )
    when = mean_noon = days + 0.5 - lons / 360
    for _ in range(4):
        declination = np.radians(np.interp(when, sun_days, declinations))
        cosine = (np.sin(elevations) - np.sin(lats) * np.sin(declination)) / (np.cos(lats) * np.cos(declination))
        noon = mean_noon - np.interp(when, sun_days, equations_min) / 1440
        when = noon + sign * np.arccos(cosine.clip(-1, 1)) / math.tau
    times_s, cosine = when.reshape(_DAYS_AT_ONCE, -1) * DAY_S, cosine.reshape(_DAYS_AT_ONCE, -1)
    columns = (
        np.floor((times_s.min(axis=1) - _ROUNDING_S) / 60) * 60,
        np.ceil((times_s.max(axis=1) + _ROUNDING_S) / 60) * 60,
        (cosine < -1).all(axis=1),
        (cosine > 1).all(axis=1),
    )
    return [EventTimes(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


@lru_cache(maxsize=64)
def _sun(block: int) -> tuple[Floats, Floats, Floats]:
    """Days since 1970, with the sun's declination and the equation of time at each."""
    from astral.sun import eq_of_time, sun_declination

    days = block * _DAYS_AT_ONCE + np.arange(-2.0, _DAYS_AT_ONCE + 3)
    centuries = ((days - _J2000_DAY) / 36_525).tolist()
    return days, np.array([sun_declination(x) for x in centuries]), np.array([eq_of_time(x) for x in centuries])
