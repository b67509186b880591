"""Boxes of longitude and latitude, for telling whether a zone is anywhere near the map."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from core.arrays import Floats
from core.geo import Position
from core.zones import Circle, Polygon

SHORTEST_DEGREE_M = 110_574.0
"""No degree of latitude is shorter, nor any of longitude divided by the cosine of its latitude."""
NEAR_M = 10_000.0
"""Anything this close to the box around a map's lanes counts as near the map."""
TURNS = (0.0, -360.0, 360.0)


class Region(NamedTuple):
    """In degrees. Longitudes run on past the antimeridian."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def around(cls, lon_lat: Floats) -> "Region":
        return cls(*lon_lat.min(axis=0).tolist(), *lon_lat.max(axis=0).tolist())

    @classmethod
    def at(cls, place: Position) -> "Region":
        return cls(place.lon, place.lat, place.lon, place.lat)

    def widened(self, margin_m: float) -> "Region":
        margin = margin_m / SHORTEST_DEGREE_M
        south, north = max(self.south - margin, -90), min(self.north + margin, 90)
        across = min(margin / math.cos(math.radians(max(-south, north))), 180)
        return Region(self.west - across, south, self.east + across, north)

    def within(self, other: "Region") -> "Region | None":
        """The box around what the two share, in the other's longitudes."""
        south, north = max(self.south, other.south), min(self.north, other.north)
        spans = [(max(self.west + turn, other.west), min(self.east + turn, other.east)) for turn in TURNS]
        spans = [(west, east) for west, east in spans if west <= east]
        if south > north or not spans:
            return None
        return Region(min(west for west, _ in spans), south, max(east for _, east in spans), north)


def region_of(areas: Iterable[Polygon | Circle], on_map: Region | None) -> Region:
    """The box around the areas' parts on the map, or around all of them if none is on it."""
    regions = [_region(area) for area in areas]
    regions = [part for region in regions if on_map and (part := region.within(on_map))] or regions
    corners = np.array(regions).reshape(-1, 2, 2)
    corners[:, :, 0] += 360 * np.round((corners[0, 0, 0] - corners[:, :1, 0]) / 360)
    return Region.around(corners.reshape(-1, 2))


def _region(area: Polygon | Circle) -> Region:
    if isinstance(area, Circle):
        return Region.at(area.centre).widened(area.radius_m)
    lons = np.unwrap([corner.lon for corner in area.outline], period=360)
    return Region.around(np.column_stack([lons, [corner.lat for corner in area.outline]]))
