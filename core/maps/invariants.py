"""Everything that the planner assumes about a map. Its kernels index these arrays without bounds checks."""

import numpy as np

from core.airspace.city import CityMap, Model, Way
from core.arrays import Flags, Indices
from core.errors import InvalidInput
from core.geo import MAX_MAP_RADIUS_M
from core.requests import check_text

MAX_VERTICES = 4_000_000
"""The most vertices in a map, and the most unit edges: 40,000 km of lanes at the default separation."""
TOLERANCE_M = 1e-6


def check_map(city: CityMap) -> None:
    """Raise `InvalidInput` for the first promise of `CityMap` that this one breaks."""
    city.settings.check()
    city.origin.check("origin")
    check_text("attribution", city.attribution)
    _check_points(city)
    _check_lanes(city)
    _check_edges(city)


def unit_edges(city: CityMap) -> tuple[Indices, Indices, Indices]:
    """For each unit edge: its first vertex, its second in the lane's forward direction, and its lane's `Way`."""
    starts = np.delete(city.lane_vertices, city.lane_offsets[1:] - 1)
    ends = np.delete(city.lane_vertices, city.lane_offsets[:-1])
    return starts, ends, np.repeat(city.lane_ways, np.diff(city.lane_offsets) - 1)


def _refuse(faults: Flags, what: str, cause: str) -> None:
    if faults.any():
        raise InvalidInput(f"{what} {int(faults.argmax())}", cause)


def _check_points(city: CityMap) -> None:
    settings, points = city.settings, city.points
    if not 2 <= len(points) <= MAX_VERTICES:
        raise InvalidInput("vertices", f"a map has 2 to {MAX_VERTICES:,}, not {len(points):,}")
    _refuse(np.any(~np.isfinite(points), axis=1), "vertex", "has a coordinate that is not a finite number")
    far = np.hypot(*points[:, :2].clip(-1e9, 1e9).T) > MAX_MAP_RADIUS_M + 1
    _refuse(far, "vertex", f"is more than {MAX_MAP_RADIUS_M / 1000:.0f} km from the map's origin")
    heights_m = points[:, 2]
    _refuse(heights_m < max(settings.floor_m - TOLERANCE_M, 0), "vertex", "is below the floor")
    top_m = heights_m + (settings.layers - 1) * settings.spacing_m
    _refuse(top_m > settings.ceiling_m + TOLERANCE_M, "vertex", "has a layer above the ceiling")
    if settings.layers > 1 or settings.aircraft:
        _refuse(heights_m > settings.floor_m + TOLERANCE_M, "vertex", "is above the floor of a map with layers")
    if settings.model is Model.PAPER and (settings.layers > 1 or heights_m.any()):
        raise InvalidInput("model", "the paper's model has one layer, at height 0")


def _check_lanes(city: CityMap) -> None:
    offsets, vertices, count = city.lane_offsets.astype(np.int64), city.lane_vertices, len(city.points)
    if len(offsets) != len(city.lane_ways) + 1 or offsets[0] != 0 or offsets[-1] != len(vertices):
        raise InvalidInput("lanes", "their offsets do not span the list of their vertices")
    _refuse(np.diff(offsets) < 2, "lane", "has fewer than two vertices")
    _refuse(~np.isin(city.lane_ways, list(Way)), "lane", "has an unknown direction")
    if city.settings.layers == 1:
        _refuse(city.lane_ways == Way.BY_LAYER, "lane", "takes its direction from the layer, and there is only one")
    _refuse((vertices < 0) | (vertices >= count), "lane entry", "names a vertex that does not exist")
    uses = np.bincount(vertices, minlength=count)
    _refuse(uses == 0, "vertex", "is on no lane")
    inside = np.zeros(count, dtype=np.bool_)
    inside[np.delete(vertices, np.concatenate([offsets[:-1], offsets[1:] - 1]))] = True
    _refuse(inside & (uses > 1), "vertex", "is inside one lane and on another")


def _check_edges(city: CityMap) -> None:
    settings = city.settings
    starts, ends, ways = unit_edges(city)
    if len(starts) > MAX_VERTICES:
        raise InvalidInput("edges", f"a map has at most {MAX_VERTICES:,}, not {len(starts):,}")
    _refuse(starts == ends, "edge", "joins a vertex to itself")
    moves_m = city.points[ends] - city.points[starts]
    too_long = np.linalg.norm(moves_m, axis=1) > settings.edge_m + TOLERANCE_M
    _refuse(
        too_long,
        "edge",
        f"is longer than the {'flight of a tick' if settings.aircraft else 'separation'} of {settings.edge_m:g} m",
    )
    too_steep = np.abs(moves_m[:, 2]) > settings.climb_mps * settings.tick_s + TOLERANCE_M
    _refuse(too_steep, "edge", f"needs more than the climb rate of {settings.climb_mps:g} m/s")
    forward = starts.astype(np.int64) * len(city.points) + ends
    backward = ends.astype(np.int64) * len(city.points) + starts
    even = np.concatenate([forward, backward[ways == Way.BOTH]])
    odd = np.concatenate([forward[ways != Way.BY_LAYER], backward[ways != Way.FORWARD]])
    for moves in (np.sort(even), np.sort(odd)):
        if len(repeated := moves[1:][moves[1:] == moves[:-1]]):
            start, end = divmod(int(repeated[0]), len(city.points))
            raise InvalidInput("edges", f"two lead from vertex {start} to vertex {end} on one layer")
