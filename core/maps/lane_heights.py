"""Raises lanes over terrain, and closes the layers that do not fit between the floor and the ceiling.

Each vertex has a least true height, from the highest ground that an aircraft near it can be above, and a greatest, from
the lowest. The lowest layer lies as low as the least heights and the steepest slope allow, so it rises early for a
hill. Where that would lift it too near the ceiling, the lane is closed there, and the hill lifts nothing beyond.
"""

import heapq
from dataclasses import replace

import numpy as np

from core.airspace.city import CityMap, ClosedMoves, Model
from core.airspace.drift import build_footprints
from core.airspace.moves import build_moves, unit_edges
from core.airspace.terrain import Terrain
from core.arrays import Floats, Ints
from core.errors import InvalidInput

SPARE_M = 1.0
"""Left above the floor, under the ceiling and to the sides, for missions that fly straight between fewer points."""


def follow_ground(city: CityMap, terrain: Terrain) -> CityMap:
    """A flat map laid over terrain. Its layers lie further apart, and those that fit nowhere are left out.

    A vertex with no room for a layer in each direction is closed, and gets the height of the ceiling.
    """
    if city.settings.model is Model.PAPER:
        raise InvalidInput("terrain", "the paper's model is flat")
    drift_m = build_footprints(city, build_moves(city), city.dynamics).drift_m if city.dynamics else 0.0
    city = replace(city, terrain=terrain)
    settings, envelope = city.settings, city.settings.envelope()
    slots = unit_edges(city).slots
    edges = np.column_stack([city.lane_vertices[slots], city.lane_vertices[slots + 1]]).astype(np.int64)
    lowest_m, highest_m = _ground_near(city, terrain, edges, drift_m + envelope.horizontal_m + SPARE_M)
    margin_m = city.rise_drift_m + envelope.vertical_m + SPARE_M

    # Heights from here on are those of the surface that the flat map's own heights stand on.
    own_m, least_layers = city.points[:, 2], min(settings.layers, 2)
    most_m = lowest_m + settings.ceiling_m - margin_m - own_m
    along_m = city.points[edges[:, 1]] - city.points[edges[:, 0]]
    climb_left_m = np.maximum(settings.climb_mps * settings.tick_s - np.abs(along_m[:, 2]), 0)
    rises_m = np.minimum(settings.slope * np.hypot(along_m[:, 0], along_m[:, 1]), climb_left_m)
    surface_m = _lowest_surface(highest_m + margin_m, most_m - (least_layers - 1) * settings.spacing_m, edges, rises_m)
    is_open = np.isfinite(surface_m)
    if not is_open[edges].all(axis=1).any():
        needed_m = own_m.min() + 2 * margin_m + (least_layers - 1) * settings.spacing_m
        cause = f"over level ground they need {needed_m:.0f} m, and more on slopes"
        raise InvalidInput("ceiling", f"no lanes fit over the terrain under {settings.ceiling_m:g} m; {cause}")

    counts = np.floor((most_m - surface_m) / settings.spacing_m + 1).clip(least_layers, settings.layers)
    counts = np.where(is_open, counts, 0).astype(np.int32)
    nodes = ((1 << counts.max()) - (1 << counts)).astype(np.int32)
    closed_edges = np.zeros(len(city.lane_vertices), np.int32)
    closed_edges[slots] = nodes[edges[:, 0]] | nodes[edges[:, 1]]
    heights_m = np.where(is_open, surface_m + own_m - city.vertex_ground_m, settings.ceiling_m)
    return replace(
        city,
        settings=replace(settings, layers=int(counts.max())),
        points=np.column_stack([city.points[:, :2], heights_m]),
        closed=ClosedMoves(nodes, nodes >> 1, closed_edges, ~is_open),
    )


def _ground_near(city: CityMap, terrain: Terrain, edges: Ints, reach_m: float) -> tuple[Floats, Floats]:
    """For each vertex, the lowest and the highest ground in a box that reaches so far beyond any of its edges."""
    ends = city.points[edges, :2]
    (west, south), (east, north) = (ends.min(axis=1) - reach_m).T, (ends.max(axis=1) + reach_m).T
    corners = np.stack([np.column_stack([x, y]) for x in (west, east) for y in (south, north)], axis=1)
    low_m, high_m = terrain.range_m(city.frame.to_degrees(corners))
    lowest_m, highest_m = np.full(len(city.points), np.inf), np.full(len(city.points), -np.inf)
    np.minimum.at(lowest_m, edges, low_m[:, None])
    np.maximum.at(highest_m, edges, high_m[:, None])
    return lowest_m, highest_m


def _lowest_surface(least_m: Floats, most_m: Floats, edges: Ints, rises_m: Floats) -> Floats:
    """Heights within their bounds that differ along each edge by at most its rise. Infinite where there is none.

    It is Dijkstra's search from the highest vertex down: each that is settled holds up its neighbours.
    """
    order = np.argsort(edges.ravel(), kind="stable")
    first = np.searchsorted(edges.ravel()[order], np.arange(len(least_m) + 1)).tolist()
    neighbours, rises = edges.ravel()[order ^ 1].tolist(), rises_m[order >> 1].tolist()
    heights, most = least_m.tolist(), most_m.tolist()
    queue = [(-height, vertex) for vertex, height in enumerate(heights)]
    heapq.heapify(queue)
    while queue:
        key, vertex = heapq.heappop(queue)
        if -key == heights[vertex] <= most[vertex]:
            for at in range(first[vertex], first[vertex + 1]):
                if (height := -key - rises[at]) > heights[neighbours[at]]:
                    heights[neighbours[at]] = height
                    heapq.heappush(queue, (-height, neighbours[at]))
    return np.where(np.array(heights) <= most_m, heights, np.inf)
