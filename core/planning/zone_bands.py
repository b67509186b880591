"""Whether aircraft are within the heights of zones: limits above ground follow the ground, and the others are level."""

import math
from collections.abc import Sequence

import numpy as np

from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.arrays import Flags, Floats
from core.flights import Track
from core.geo import DEGREE_M
from core.zones import Volume

_MOST_CELLS = 25
"""Over more cells than this, the exact range of the ground takes long and differs little from that of the grid."""
_PIECE_M = 10.0


def bands_of(city: CityMap, volumes: Sequence[Volume]) -> Floats:
    """Rows of the lower and the upper limit above ground, then of those in true height.

    A flat map that states no elevation cannot place a limit above sea level, so that limit narrows nothing.
    """
    bands = np.array([(x.lower_m, x.upper_m, x.lower_amsl_m, x.upper_amsl_m) for x in volumes], float).reshape(-1, 4)
    if city.terrain is None:
        ground_m = city.settings.ground_amsl_m
        bands[:, 2:] = (-math.inf, math.inf) if ground_m is None else bands[:, 2:] - ground_m
    return bands


def follow_the_ground(bands: Floats) -> bool:
    """Whether any of the bands has a limit above ground."""
    return bool(((bands[:, 0] > 0) | (bands[:, 1] < math.inf)).any())


def within_limits(low_m: Floats, high_m: Floats, limits_m: Floats) -> Flags:
    """Whether spans of heights reach between rows of a lower and an upper limit. Either may have one row for all."""
    return (high_m >= limits_m[:, 0]) & (low_m <= limits_m[:, 1])


def track_in_bands(city: CityMap, track: Track, bands: Floats, across_m: float, up_m: float) -> Flags:
    """For each band, whether the span of heights of a track and the room around it reaches into it."""
    true_m = track[:, 3] + city.ground_m(track[:, 1], track[:, 2])
    low_m, high_m = true_m.min() - up_m, true_m.max() + up_m
    found = within_limits(low_m, high_m, bands[:, 2:])
    if not follow_the_ground(bands):
        return found
    if city.terrain:
        path = _in_pieces(np.column_stack([city.frame.to_metres(track[:, 1], track[:, 2]), true_m]))
        degrees, heights_m = city.frame.to_degrees(path[:, :2]), path[:, 2]
        lowest_m, highest_m = ground_range_m(city.terrain, degrees[:-1], degrees[1:], across_m)
        low_m = (np.minimum(heights_m[:-1], heights_m[1:]) - highest_m).min() - up_m
        high_m = (np.maximum(heights_m[:-1], heights_m[1:]) - lowest_m).max() + up_m
    return found & within_limits(low_m, high_m, bands[:, :2])


def ground_range_m(terrain: Terrain, start: Floats, end: Floats, margin_m: float) -> tuple[Floats, Floats]:
    """No ground within a margin of each line between rows of (lat, lon) is lower or higher than these."""
    half = ((end - start + 180) % 360 - 180) / 2
    middle, lat_margin = start + half, 1.01 * margin_m / DEGREE_M
    half = np.abs(half) + lat_margin / np.column_stack([np.ones(len(start)), np.cos(np.radians(middle[:, 0]))])
    steps = np.array([terrain.lat_step, terrain.lon_step])
    if (2 * half.max(axis=0) / steps + 1).prod() <= _MOST_CELLS:
        return terrain.range_m(np.stack([middle - half, middle + half], axis=1))
    offsets = (middle - (terrain.south, terrain.west) + 180) % 360 - 180
    spans = np.stack([np.floor((offsets - half) / steps), np.ceil((offsets + half) / steps)], axis=1)
    spans = spans.clip(0, np.array(terrain.amsl_m.shape) - 1).astype(np.int64)
    patches = [terrain.amsl_m[south : north + 1, west : east + 1] for (south, west), (north, east) in spans.tolist()]
    return np.array([x.min() for x in patches], np.float64), np.array([x.max() for x in patches], np.float64)


def _in_pieces(path: Floats) -> Floats:
    """The same line with more points, so that the ground below each piece varies little."""
    counts = np.maximum(np.ceil(np.hypot(*np.diff(path[:, :2], axis=0).T) / _PIECE_M), 1)
    marks = np.append(0, np.cumsum(counts))
    return np.column_stack([np.interp(np.arange(marks[-1] + 1), marks, column) for column in path.T])
