"""Everything that the planner assumes about a map. Its kernels index these arrays without bounds checks."""

import numpy as np

from core.airspace.city import CityMap, ClosedMoves, Model, Way
from core.airspace.obstacles import HIGHEST_M, LOWEST_M, ObstacleKind, Obstacles
from core.airspace.terrain import Terrain
from core.arrays import Flags, Indices
from core.errors import InvalidInput
from core.geo import MAX_MAP_RADIUS_M
from core.requests import check_text

MAX_VERTICES = 4_000_000
"""The most vertices in a map, and the most unit edges: 40,000 km of lanes at the default separation."""
MAX_TERRAIN_POINTS = 4_000_000
MAX_CORNERS = 10_000_000
"""Of all obstacles together."""
ELEVATIONS_M = (-500.0, 9000.0)
"""All land lies between these."""
MAX_GEOID_M = 120.0
"""Nowhere is sea level further from the ellipsoid."""
MAX_CLEARANCE_M = 100.0
TOLERANCE_M = 1e-6


def check_map(city: CityMap) -> None:
    """Raise `InvalidInput` for the first promise of `CityMap` that this one breaks."""
    city.settings.check()
    city.origin.check("origin")
    check_text("attribution", city.attribution)
    if city.settings.model is Model.PAPER and (city.terrain or city.closed or city.obstacles):
        raise InvalidInput("model", "the paper's model has flat ground and no obstacles")
    if city.closed:
        _check_closed(city, city.closed)
    if city.obstacles:
        _check_obstacles(city.obstacles)
    _check_points(city)
    if city.terrain:
        _check_terrain(city, city.terrain)
    _check_lanes(city)
    _check_edges(city)


def check_geoid(geoid_m: float) -> None:
    if not abs(geoid_m) <= MAX_GEOID_M:
        raise InvalidInput("geoid", f"must be from {-MAX_GEOID_M:g} to {MAX_GEOID_M:g} m, not {geoid_m}")


def check_clearance(clearance_m: float) -> None:
    if not 0 <= clearance_m <= MAX_CLEARANCE_M:
        raise InvalidInput("clearance", f"must be from 0 to {MAX_CLEARANCE_M:g} m, not {clearance_m}")


def unit_edges(city: CityMap) -> tuple[Indices, Indices, Indices]:
    """For each unit edge: its first vertex, its second in the lane's forward direction, and its lane's `Way`."""
    starts = np.delete(city.lane_vertices, city.lane_offsets[1:] - 1)
    ends = np.delete(city.lane_vertices, city.lane_offsets[:-1])
    return starts, ends, np.repeat(city.lane_ways, np.diff(city.lane_offsets) - 1)


def _refuse(faults: Flags, what: str, cause: str) -> None:
    if faults.any():
        raise InvalidInput(f"{what} {int(faults.argmax())}", cause)


def _check_closed(city: CityMap, closed: ClosedMoves) -> None:
    vertices = len(city.points)
    if [len(array) for array in closed] != [vertices, vertices, len(city.lane_vertices), vertices]:
        raise InvalidInput("closed moves", "do not match the vertices and the lanes")
    for what, layers in (("vertex", closed.nodes | closed.climbs), ("lane entry", closed.edges)):
        _refuse(layers >> city.settings.layers != 0, what, "closes a layer that does not exist")


def _check_terrain(city: CityMap, terrain: Terrain) -> None:
    if min(terrain.amsl_m.shape) < 2 or terrain.amsl_m.size > MAX_TERRAIN_POINTS:
        raise InvalidInput("terrain", f"has at least 2 rows and 2 columns, and at most {MAX_TERRAIN_POINTS:,} points")
    steps = (terrain.lat_step, terrain.lon_step)
    if not (abs(terrain.south) <= 180 and abs(terrain.west) <= 360 and all(1e-9 < step <= 90 for step in steps)):
        raise InvalidInput("terrain", "its corner and its steps are not degrees")
    is_ground = (terrain.amsl_m >= ELEVATIONS_M[0]) & (terrain.amsl_m <= ELEVATIONS_M[1])
    _refuse(~is_ground, "terrain point", "is not from {:g} to {:g} m above sea level".format(*ELEVATIONS_M))
    if terrain.geoid_m is not None:
        check_geoid(terrain.geoid_m)
    if (city.settings.ground_amsl_m, city.settings.ground_wgs84_m) != (None, None):
        raise InvalidInput("terrain", "cannot go with the elevation of a flat ground")


def _check_obstacles(obstacles: Obstacles) -> None:
    check_clearance(obstacles.clearance_m)
    corners, rings = obstacles.corners, obstacles.ring_offsets
    if len(corners) > MAX_CORNERS:
        raise InvalidInput("obstacles", f"have {len(corners):,} corners, the limit is {MAX_CORNERS:,}; use less area")
    _refuse(~np.all(np.abs(corners) < 2 * MAX_MAP_RADIUS_M, axis=1), "obstacle corner", "is not near the map")
    for what, offsets, count, least, parts in (
        ("obstacle ring", rings, len(corners), 4, "corners"),
        ("obstacle", obstacles.prism_offsets, len(rings) - 1, 1, "rings"),
    ):
        if offsets[0] != 0 or offsets[-1] != count:
            raise InvalidInput(f"{what}s", f"their offsets do not span the list of their {parts}")
        _refuse(np.diff(offsets.astype(np.int64)) < least, what, f"has too few {parts}")
    _refuse(np.any(corners[rings[:-1]] != corners[rings[1:] - 1], axis=1), "obstacle ring", "is not closed")
    bottom_m, top_m = obstacles.bottom_m, obstacles.top_m
    is_sound = (bottom_m >= LOWEST_M) & (bottom_m <= top_m) & (top_m <= HIGHEST_M)
    _refuse(~is_sound, "obstacle", "has no usable bottom and top")
    _refuse(~np.isin(obstacles.kinds, list(ObstacleKind)), "obstacle", "is of an unknown kind")


def _check_points(city: CityMap) -> None:
    settings, points = city.settings, city.points
    if not 2 <= len(points) <= MAX_VERTICES:
        raise InvalidInput("vertices", f"a map has 2 to {MAX_VERTICES:,}, not {len(points):,}")
    _refuse(np.any(~np.isfinite(points), axis=1), "vertex", "has a coordinate that is not a finite number")
    far = np.hypot(*points[:, :2].clip(-1e9, 1e9).T) > MAX_MAP_RADIUS_M + 1
    _refuse(far, "vertex", f"is more than {MAX_MAP_RADIUS_M / 1000:.0f} km from the map's origin")
    heights_m = points[:, 2]
    _refuse(heights_m < max(settings.floor_m - TOLERANCE_M, 0), "vertex", "is below the floor")
    _refuse(heights_m > HIGHEST_M, "vertex", "has a layer above the ceiling")
    for layer in range(settings.layers):
        too_high = heights_m + layer * settings.spacing_m > settings.ceiling_m + TOLERANCE_M
        if city.terrain and city.closed:
            too_high &= city.closed.nodes >> layer & 1 == 0
        _refuse(too_high, "vertex", "has a layer above the ceiling")
    if (settings.layers > 1 or settings.aircraft) and not city.terrain:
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
    too_long = np.linalg.norm(moves_m[:, :2] if city.terrain else moves_m, axis=1) > settings.edge_m + TOLERANCE_M
    _refuse(
        too_long,
        "edge",
        f"is longer than the {'flight of a tick' if settings.aircraft else 'separation'} of {settings.edge_m:g} m",
    )
    rises_m = moves_m[:, 2] + city.vertex_ground_m[ends] - city.vertex_ground_m[starts]
    too_steep = np.abs(rises_m) > settings.climb_mps * settings.tick_s + (1e-3 if city.terrain else TOLERANCE_M)
    if closed := city.closed:
        shut = np.delete(closed.edges, city.lane_offsets[1:] - 1) | closed.nodes[starts] | closed.nodes[ends]
        too_steep &= shut != (1 << settings.layers) - 1
    _refuse(too_steep, "edge", f"needs more than the climb rate of {settings.climb_mps:g} m/s")
    forward = starts.astype(np.int64) * len(city.points) + ends
    backward = ends.astype(np.int64) * len(city.points) + starts
    even = np.concatenate([forward, backward[ways == Way.BOTH]])
    odd = np.concatenate([forward[ways != Way.BY_LAYER], backward[ways != Way.FORWARD]])
    for moves in (np.sort(even), np.sort(odd)):
        if len(repeated := moves[1:][moves[1:] == moves[:-1]]):
            start, end = divmod(int(repeated[0]), len(city.points))
            raise InvalidInput("edges", f"two lead from vertex {start} to vertex {end} on one layer")
