"""Builds a map again with other settings, from what its file holds."""

from dataclasses import replace

import numpy as np

from core.airspace.city import CityMap, MapSettings, Way
from core.airspace.moves import unit_edges
from core.errors import InvalidInput
from core.maps.clearance import closed_by_kind, joined, nothing_closed
from core.maps.cutting import cut_streets
from core.maps.lane_heights import follow_ground
from core.maps.network import Network
from core.maps.surroundings import Surroundings, surround


def rebuild_map(city: CityMap, settings: MapSettings) -> CityMap:
    """The same streets, ground and obstacles.

    The streets are known only at the map's vertices, so bends come out a little rounder than from the source.
    """
    if (city.lane_ways == Way.FORWARD).any() or (city.terrain is None and np.ptp(city.points[:, 2])):
        raise InvalidInput("map", "its lanes have heights or directions of their own; build it again from its source")
    slots = unit_edges(city).slots
    segments = np.column_stack([city.lane_vertices[slots], city.lane_vertices[slots + 1]]).astype(np.int64)
    points = np.column_stack([city.points[:, :2], np.zeros(len(city.points))])
    made = cut_streets(Network(city.origin, points, segments, city.attribution), settings)
    if city.terrain:
        made = follow_ground(made, city.terrain)
    if city.obstacles:
        closed = joined(made.closed or nothing_closed(made), *closed_by_kind(made, city.obstacles).values())
        made = replace(made, obstacles=city.obstacles, closed=closed)
    return surround(made, Surroundings(obstacles=False), None)[0]
