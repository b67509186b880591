"""Closes the moves during which an aircraft could come within the clearance of an obstacle."""

from dataclasses import replace

import numpy as np
import shapely

from core.airspace.city import CityMap, ClosedMoves
from core.airspace.drift import ABOVE_VERTEX, build_footprints
from core.airspace.dynamics import Dynamics
from core.airspace.moves import LANE, build_moves, unit_edges
from core.airspace.obstacles import ObstacleKind, Obstacles
from core.arrays import Floats, Indices, Ints
from core.maps.obstacles import Shapes, column_margin_m

ROUNDING_M = 0.05
"""Corners are single-precision numbers, and missions hold whole ten-millionths of a degree."""
MISSION_SHARE = 0.5
"""An exported mission strays from its trajectory by at most this share of the envelope."""


def closed_by_kind(city: CityMap, obstacles: Obstacles) -> dict[ObstacleKind, ClosedMoves]:
    """What each kind of obstacle on the map closes, whether or not something else closes it too."""
    settings, envelope, clearance_m = city.settings, city.settings.envelope(), obstacles.clearance_m
    across_m = clearance_m + envelope.horizontal_m + ROUNDING_M
    up_m = clearance_m + envelope.vertical_m + city.rise_drift_m + ROUNDING_M
    slots = unit_edges(city).slots
    edges = city.lane_vertices[slots[:, None] + (0, 1)].astype(np.int64)
    above_vertices, along_edges = _swept(city, edges)
    floor_m = city.true_points[:, 2]
    closed = {ObstacleKind(kind): nothing_closed(city) for kind in np.unique(obstacles.kinds).tolist()}

    def near(shapes: Shapes, within_m: float) -> tuple[Ints, Ints]:
        shape, prism = obstacles.tree.query(shapes, "dwithin", within_m)
        return shape, prism

    def layers_hit(low_m: Floats, high_m: Floats, prism: Ints, layers: int) -> Indices:
        """As bit sets, for heights that are those of the lowest layer."""
        lifts_m = settings.spacing_m * np.arange(layers)
        is_hit = (low_m - up_m - obstacles.top_m[prism])[:, None] < -lifts_m
        is_hit &= (high_m + up_m - obstacles.bottom_m[prism])[:, None] > -lifts_m
        return (is_hit @ (1 << np.arange(layers))).astype(np.int32)

    def close(part: str, places: Ints, prism: Ints, bits: Indices | bool) -> None:
        for kind, moves in closed.items():
            own = obstacles.kinds[prism] == kind
            np.bitwise_or.at(getattr(moves, part), places[own], np.broadcast_to(bits, own.shape)[own])

    vertex, prism = near(above_vertices, across_m)
    close("nodes", vertex, prism, layers_hit(floor_m[vertex], floor_m[vertex], prism, settings.layers))
    next_m = floor_m[vertex] + settings.spacing_m
    close("climbs", vertex, prism, layers_hit(floor_m[vertex], next_m, prism, settings.layers - 1))
    edge, prism = near(along_edges, across_m)
    ends_m = floor_m[edges[edge]]
    close("edges", slots[edge], prism, layers_hit(ends_m.min(axis=1), ends_m.max(axis=1), prism, settings.layers))
    spots = np.asarray(shapely.points(city.points[:, :2]))
    close("columns", *near(spots, column_margin_m(city, clearance_m) + ROUNDING_M), True)
    if dynamics := city.dynamics:
        close("columns", *_near_column_tops(city, dynamics, obstacles, above_vertices), True)
    return {kind: _with_ends(city, moves) for kind, moves in closed.items()}


def nothing_closed(city: CityMap) -> ClosedMoves:
    nodes, climbs = np.zeros((2, len(city.points)), np.int32)
    return ClosedMoves(nodes, climbs, np.zeros(len(city.lane_vertices), np.int32), np.zeros(len(nodes), np.bool_))


def joined(first: ClosedMoves, *others: ClosedMoves) -> ClosedMoves:
    return ClosedMoves(*(np.bitwise_or.reduce(parts) for parts in zip(first, *others, strict=True)))


def _near_column_tops(city: CityMap, dynamics: Dynamics, obstacles: Obstacles, swept: Shapes) -> tuple[Ints, Ints]:
    """Vertices, and the prisms that they are too near. At the top of its column an aircraft moves along its lane."""
    envelope = city.settings.envelope()
    side_m, below_m = (
        max(obstacles.clearance_m + MISSION_SHARE * room_m, room_m) + ROUNDING_M
        for room_m in (envelope.horizontal_m, envelope.vertical_m)
    )
    vertex, prism = obstacles.tree.query(swept, "dwithin", side_m)
    room_m = shapely.distance(shapely.points(city.points[vertex, :2]), obstacles.tree.geometries[prism]) - side_m
    drifts_m, lows_m = _column_tops(city, dynamics)
    tick = np.interp(room_m, drifts_m, np.arange(len(drifts_m)))
    before, after = (lows_m[vertex, at.astype(np.int64)] for at in (np.floor(tick), np.ceil(tick)))
    low_m = before + (after - before) * (tick % 1)
    is_hit = (obstacles.top_m[prism] + below_m > low_m) & (obstacles.bottom_m[prism] < city.true_points[vertex, 2])
    if not city.terrain:
        # Over flat ground a mission may lean from low in the column to a waypoint beside its top.
        lean_m = MISSION_SHARE * envelope.horizontal_m * np.minimum(obstacles.top_m[prism] / city.settings.floor_m, 1)
        is_hit |= room_m + side_m < obstacles.clearance_m + lean_m + ROUNDING_M
    return vertex[is_hit], prism[is_hit]


def _column_tops(city: CityMap, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """For each of the last ticks of a take-off, or the first of a landing backwards: how far from its spot the
    aircraft can be, and for each vertex the least true height that it has from then on.
    """
    settings, settle, columns = city.settings, dynamics.settle_ticks, city.columns
    drifts_m = settings.edge_m * np.append(0, np.cumsum(dynamics.edge_weights[::-1]))
    if columns:
        pairs = zip(columns.take_offs, columns.landings, strict=True)
        shares = np.array([np.minimum(up[-1 - settle :], down[settle::-1]) for up, down in pairs])[columns.kinds]
        heights_m = shares * city.points[:, 2:] - settings.slope * drifts_m
    else:
        heights_m = np.minimum(dynamics.take_off[-1 - settle :], dynamics.landing[settle::-1])
    lows_m = city.vertex_ground_m[:, None] + heights_m
    return drifts_m, np.minimum.accumulate(lows_m[:, ::-1], axis=1)[:, ::-1]


def _with_ends(city: CityMap, closed: ClosedMoves) -> ClosedMoves:
    """A closed node closes every move that begins or ends there."""
    nodes, edges, slots = closed.nodes, closed.edges.copy(), unit_edges(city).slots
    edges[slots] |= nodes[city.lane_vertices[slots]] | nodes[city.lane_vertices[slots + 1]]
    climbs = (closed.climbs | nodes | nodes >> 1) & (1 << city.settings.layers - 1) - 1
    return ClosedMoves(nodes, climbs, edges, closed.columns | (nodes & 1 == 1))


def _swept(city: CityMap, edges: Ints) -> tuple[Shapes, Shapes]:
    """Where a trajectory can be over the ground while its lattice path is at each vertex, and on each edge."""
    places = city.points[:, :2]
    if not city.dynamics:
        return np.asarray(shapely.points(places)), np.asarray(shapely.convex_hull(shapely.linestrings(places[edges])))
    graph = build_moves(replace(city, closed=None))
    footprints = build_footprints(city, graph, city.dynamics)
    reach_m, directions = footprints.reach_m.max(axis=1), footprints.directions
    own_m = places @ directions.T
    moves = np.flatnonzero((graph.moves["kind"] == LANE) & (graph.moves["source"] % graph.layers < 2))
    ends = np.column_stack([graph.moves[end][moves] // graph.layers for end in ("source", "target")]).astype(np.int64)
    keys = np.sort(np.concatenate([edges, ends]), axis=1) @ (len(places), 1)
    pairs, pair = np.unique(keys, return_inverse=True)
    lanes_m = np.full((len(pairs), len(directions)), -np.inf)
    np.maximum.at(lanes_m, pair[len(edges) :], own_m[ends[:, 0]] + reach_m[footprints.of_move[moves]])
    above_m = own_m + reach_m[footprints.first[:-1] + ABOVE_VERTEX]
    return _polygons(above_m, directions), _polygons(lanes_m[pair[: len(edges)]], directions)


def _polygons(reach_m: Floats, directions: Floats) -> Shapes:
    """The convex shapes that reach so far from the origin in each direction. Neighbouring sides meet at the corners."""
    sides = np.linalg.inv(np.stack([directions, np.roll(directions, -1, axis=0)], axis=1))
    corners = np.einsum("dij,ndj->ndi", sides, np.stack([reach_m, np.roll(reach_m, -1, axis=1)], axis=2))
    return np.asarray(shapely.convex_hull(shapely.linestrings(corners)))
