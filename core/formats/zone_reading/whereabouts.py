"""What can be told from a geometry's coordinates without trusting its structure."""

from collections.abc import Iterator

import numpy as np

from core.errors import InvalidInput
from core.formats.fields import as_loose_number
from core.formats.zone_reading.regions import SHORTEST_DEGREE_M, Region

UNKNOWN_RADIUS_M = 100_000.0
"""How far a zone is taken to reach whose radius cannot be read."""
_MAX_DEPTH = 32


def regions_drawn(geometry: object) -> list[Region]:
    """Where a faulty geometry may be: as it is written, and with lat and lon swapped. Empty if that cannot be told."""
    positions = [_lon_lat(position) for position in _positions(geometry, 0)]
    points = np.array([position for position in positions if position])
    if 2 * len(points) <= len(positions) or not len(points):
        return []
    size = np.ptp(points, axis=0).max()
    if size > 180:
        return []
    # A lost corner may lie anywhere about as far away as the others, and a long edge may be meant to bend.
    margin_m = SHORTEST_DEGREE_M * size * (1 if len(points) < len(positions) else min(size / 100, 1))
    if len(points) == 1:
        margin_m = UNKNOWN_RADIUS_M
    readings = [points, points[:, ::-1]] if np.abs(points).max() <= 90 else [points]
    return [Region.around(reading).widened(margin_m) for reading in readings]


def top_z_m(coordinates: object) -> float:
    """The highest third coordinate, or zero."""
    top_m, lists = 0.0, [coordinates]
    while lists:
        if isinstance(found := lists.pop(), list) and found:
            if isinstance(found[0], list):
                lists += found
            elif len(found) > 2 and isinstance(z := found[2], int | float) and top_m < z < 1e9:
                top_m = float(z)
    return top_m


def _positions(data: object, depth: int) -> Iterator[object]:
    """Whatever stands where a position should."""
    if depth > _MAX_DEPTH:
        yield None
    elif isinstance(data, dict):
        keys = data.keys() & {"coordinates", "center", "geometries", "horizontalProjection"}
        for key in keys or [""]:
            yield from _positions(data.get(key), depth + 1)
    elif isinstance(data, list) and any(isinstance(x, list | dict) for x in data):
        for part in data:
            yield from _positions(part, depth + 1)
    else:
        yield data


def _lon_lat(position: object) -> tuple[float, float] | None:
    if not isinstance(position, list) or not 2 <= len(position) <= 4:
        return None
    try:
        lon, lat = as_loose_number(position[0], "lon"), as_loose_number(position[1], "lat")
    except InvalidInput:
        return None
    return (lon, lat) if abs(lon) <= 180 and abs(lat) <= 90 and (lon or lat) else None
