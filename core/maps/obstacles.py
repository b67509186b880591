"""Whether a track keeps clear of a map's obstacles."""

from typing import TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray

from core.airspace.city import CityMap
from core.arrays import Floats, ranges
from core.flights import Track

Shapes: TypeAlias = NDArray[np.object_]
"""Shapely geometries."""

STEP_M = 2.0
"""A track is checked in pieces that climb or descend by no more than this."""


def column_margin_m(city: CityMap, clearance_m: float) -> float:
    """The room around a take-off or landing spot. The envelope may use the clearance there, or few streets had one."""
    return max(clearance_m, city.settings.envelope().horizontal_m)


def touches_obstacle(city: CityMap, track: Track) -> bool:
    """Whether the envelope around a track comes within the clearance of an obstacle.

    Vertical legs from or to the ground need what a take-off column needs: `column_margin_m`, and open sky above.
    """
    if (obstacles := city.obstacles) is None or not len(track):
        return False
    track = track if len(track) > 1 else track[[0, 0]]
    envelope, places = city.settings.envelope(), city.frame.to_metres(track[:, 1], track[:, 2])
    across_m, up_m = envelope.horizontal_m + obstacles.clearance_m, envelope.vertical_m + obstacles.clearance_m
    (west, south), (east, north) = places.min(axis=0) - across_m, places.max(axis=0) + across_m
    near = obstacles.tree.query(shapely.box(west, south, east, north))
    if not len(near):
        return False
    path = np.column_stack([places, track[:, 3] + city.ground_m(track[:, 1], track[:, 2])])
    if obstacles.top_m[near].max() + up_m <= path[:, 2].min():
        return False
    is_upright = np.hypot(*np.diff(places, axis=0).T) < 1e-3
    spot = np.append(0, np.cumsum(~is_upright))
    is_column = is_upright & (np.bincount(spot, track[:, 3] <= 0)[spot[1:]] > 0)
    if is_column.any():
        spots = shapely.points(places[:-1][is_column])
        if obstacles.tree.query(spots, "dwithin", column_margin_m(city, obstacles.clearance_m)).size:
            return True
    ends = _pieces(path[:-1][~is_column], path[1:][~is_column])
    low_m, high_m = ends[:, :, 2].min(axis=1) - up_m, ends[:, :, 2].max(axis=1) + up_m
    piece, prism = obstacles.tree.query(_boxes(ends[:, :, :2], across_m))
    level = (low_m[piece] < obstacles.top_m[prism]) & (high_m[piece] > obstacles.bottom_m[prism])
    lines = shapely.convex_hull(shapely.linestrings(ends[piece[level], :, :2]))
    return bool((shapely.distance(lines, obstacles.tree.geometries[prism[level]]) < across_m).any())


def _pieces(starts: Floats, ends: Floats) -> Floats:
    """[piece, its start or its end, east or north or true height]."""
    counts = 1 + (np.abs(ends[:, 2] - starts[:, 2]) / STEP_M).astype(np.int64)
    leg = np.repeat(np.arange(len(counts)), counts)
    shares = (ranges(np.zeros_like(counts), counts)[:, None] + (0, 1)) / counts[leg, None]
    return np.asarray(starts[leg, None] + shares[:, :, None] * (ends - starts)[leg, None])


def _boxes(places: Floats, margin_m: float) -> Shapes:
    return np.asarray(shapely.box(*(places.min(axis=1) - margin_m).T, *(places.max(axis=1) + margin_m).T))
