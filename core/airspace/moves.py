"""Every move an aircraft can make, as flat arrays.

A node is a vertex on a layer, numbered `vertex * layers + layer`. A hover and a unit edge take one tick. A change
of layer, a take-off and a landing take as many whole ticks as the climb rate needs, and are flown in one go.
For real aircraft, a tick on the ground at a stop is a move too.

Closed moves along lanes and between layers are left out. Every node keeps its hover, and every vertex its take-off and
landing, so that they are found by position: no move leads to a closed node, and no stop is made in a closed column.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.city import CityMap, Way
from core.arrays import Flags, Floats, Indices, Ints, Rows
from core.compiled import inlined
from core.flights import GROUND

ON_GROUND, TAKE_OFF, LANDING, HOVER, VERTICAL, LANE = range(6)
NO_MOVE, GROUND_WAIT = -1, -2

MOVE = np.dtype([("source", "i4"), ("target", "i4"), ("ticks", "i4"), ("kind", "i4")])
NODE = np.dtype([("first", "i4"), ("end", "i4")])


class MoveGraph(NamedTuple):
    """A vertex's moves are in a row: on the ground, take-off, landing, then each layer's hover, verticals and lanes."""

    layers: int
    climb_ticks: int
    descent_ticks: int
    """By one layer."""
    reserves_ground: bool
    moves: Rows
    hops: Indices
    """Each move's target, or see `hop` if it changes layer: all that the search needs, in a quarter of the memory."""
    nodes: Rows
    """The moves out of a node, take-off and landing aside, are `first` (its hover) to `end`."""
    first_into: Indices
    into: Indices
    """The open moves in the air that lead to node n are `into[first_into[n]:first_into[n + 1]]`."""
    ends: Floats
    """For each move, east, north and true height where it starts and where it ends."""


class UnitEdges(NamedTuple):
    slots: Ints
    """Where in `lane_vertices` each edge starts; it ends at the next slot."""
    lanes: Ints


class OpenLayers(NamedTuple):
    """The opposite of `ClosedMoves`. A move is open only if its nodes are."""

    nodes: Indices
    climbs: Indices
    edges: Indices
    columns: Flags


def open_layers(city: CityMap) -> OpenLayers:
    every, closed = (1 << city.settings.layers) - 1, city.closed
    nodes = np.full(len(city.points), every, np.int32) & ~(closed.nodes if closed else 0)
    climbs, edges = nodes & nodes >> 1, nodes[city.lane_vertices] & nodes[np.roll(city.lane_vertices, -1)]
    if closed:
        return OpenLayers(nodes, climbs & ~closed.climbs, edges & ~closed.edges, (nodes & 1 == 1) & ~closed.columns)
    return OpenLayers(nodes, climbs, edges, np.ones(len(nodes), np.bool_))


def unit_edges(city: CityMap) -> UnitEdges:
    lane_of_slot = np.repeat(np.arange(len(city.lane_ways)), np.diff(city.lane_offsets))
    slots = np.flatnonzero(lane_of_slot[:-1] == lane_of_slot[1:])
    return UnitEdges(slots, lane_of_slot[slots])


def lane_layers(city: CityMap) -> Indices:
    """For each lane, the layers on which it is flown forward and backward, as two bit sets."""
    every = (1 << city.settings.layers) - 1
    by_way = np.zeros((len(Way), 2), np.int32)
    by_way[Way.BY_LAYER] = every & 0x5555, every & 0xAAAA
    by_way[Way.FORWARD] = every, 0
    by_way[Way.BOTH] = every, every
    return by_way[city.lane_ways]


def build_moves(city: CityMap) -> MoveGraph:
    settings, layers = city.settings, city.settings.layers
    up: Ints | int
    down: Ints | int
    if dynamics := city.dynamics:
        climb, descent = len(dynamics.climb) - 1, len(dynamics.descent) - 1
        up, down = city.columns.ticks() if city.columns else (len(dynamics.take_off) - 1, len(dynamics.landing) - 1)
    else:
        rise_m = settings.climb_mps * settings.tick_s
        climb = descent = int(np.ceil(settings.spacing_m / rise_m - 1e-9))
        up = down = np.ceil(city.points[:, 2] / rise_m - 1e-9).astype(np.int64)
    spots = np.arange(len(city.points) if dynamics else 0) * layers
    nodes = np.arange(len(city.points) * layers)
    opened = open_layers(city)
    lowest, below_top = nodes[::layers], np.flatnonzero(opened.climbs[:, None] >> np.arange(layers) & 1)
    parts: list[tuple[Ints, Ints, Ints | int, int]] = [
        (spots, spots, 1, ON_GROUND),
        (lowest, lowest, up, TAKE_OFF),
        (lowest, lowest, down, LANDING),
        (nodes, nodes, 1, HOVER),
        (below_top, below_top + 1, climb, VERTICAL),
        (below_top + 1, below_top, descent, VERTICAL),
    ]
    edges = unit_edges(city)
    flown_on = lane_layers(city)[edges.lanes] & opened.edges[edges.slots, None]
    for layer in range(layers):
        for backward in (0, 1):
            slots = edges.slots[(flown_on[:, backward] >> layer) & 1 == 1]
            source, target = (city.lane_vertices[slots + step].astype(np.int64) for step in (backward, 1 - backward))
            parts.append((source * layers + layer, target * layers + layer, 1, LANE))
    columns = [np.concatenate([np.broadcast_to(part[i], len(part[0])) for part in parts]) for i in range(4)]
    order = np.argsort(columns[0], kind="stable")
    moves = np.empty(len(order), MOVE)
    for name, column in zip(("source", "target", "ticks", "kind"), columns, strict=True):
        moves[name] = column[order]
    spans = np.empty(len(nodes), NODE)
    spans["first"] = np.flatnonzero(moves["kind"] == HOVER)
    spans["end"] = np.cumsum(np.bincount(moves["source"]))
    hops = np.where(
        moves["kind"] == VERTICAL, ~(2 * moves["target"] + (moves["target"] < moves["source"])), moves["target"]
    )
    is_open = (opened.nodes[:, None] >> np.arange(layers) & 1 == 1).ravel()
    in_air = np.flatnonzero((moves["kind"] >= HOVER) & is_open[moves["target"]])
    into = in_air[np.argsort(moves["target"][in_air], kind="stable")].astype(np.int32)
    first_into = np.append(0, np.cumsum(np.bincount(moves["target"][in_air], minlength=len(nodes)))).astype(np.int32)
    ends = _move_ends(city, moves)
    return MoveGraph(layers, climb, descent, dynamics is not None, moves, hops, spans, first_into, into, ends)


def _move_ends(city: CityMap, moves: Rows) -> Floats:
    layers = city.settings.layers
    points = np.repeat(city.true_points, layers, axis=0)
    points[:, 2] += np.tile(np.arange(layers) * city.settings.spacing_m, len(city.points))
    ends = np.hstack([points.take(moves["source"], axis=0), points.take(moves["target"], axis=0)])
    for column, kind in ((2, TAKE_OFF), (5, LANDING)):
        grounded = np.isin(moves["kind"], (ON_GROUND, kind))
        ends[grounded, column] = city.vertex_ground_m[moves["source"][grounded] // layers]
    return ends


def take_offs(graph: MoveGraph, vertices: Ints) -> Ints:
    """`take_off_at` for Python, for many vertices."""
    return graph.nodes["first"][vertices * graph.layers].astype(np.int64) - 2


def landings(graph: MoveGraph, vertices: Ints) -> Ints:
    return take_offs(graph, vertices) + 1


@inlined
def hop(graph: MoveGraph, move: int) -> tuple[int, int]:
    """The node that a move in the air leads to, and the ticks it takes."""
    code = int(graph.hops[move])
    if code >= 0:
        return code, 1
    return ~code >> 1, graph.descent_ticks if ~code & 1 else graph.climb_ticks


@inlined
def take_off_at(graph: MoveGraph, vertex: int) -> int:
    return int(graph.nodes[vertex * graph.layers].first - 2)


@inlined
def landing_at(graph: MoveGraph, vertex: int) -> int:
    return take_off_at(graph, vertex) + 1


@inlined
def waiting_at(graph: MoveGraph, vertex: int) -> int:
    """The move of a tick on the ground, or NO_MOVE where the ground is not reserved."""
    return take_off_at(graph, vertex) - 1 if graph.reserves_ground else NO_MOVE


@inlined
def take_off_ticks(graph: MoveGraph, vertex: int) -> int:
    """Like a landing, it takes no time at all when the lowest layer is at ground level."""
    return int(graph.moves[take_off_at(graph, vertex)].ticks)


@inlined
def landing_ticks(graph: MoveGraph, vertex: int) -> int:
    return int(graph.moves[landing_at(graph, vertex)].ticks)


@inlined
def move_after(graph: MoveGraph, steps: Ints, index: int) -> int:
    """The move from step `index` to the next one, else GROUND_WAIT or NO_MOVE."""
    ticks = steps[index + 1, 0] - steps[index, 0]
    vertex, layer = steps[index, 1], steps[index, 2]
    next_vertex, next_layer = steps[index + 1, 1], steps[index + 1, 2]
    if layer == GROUND or next_layer == GROUND:
        if vertex != next_vertex or max(layer, next_layer) > 0:
            return NO_MOVE
        if layer == next_layer:
            return GROUND_WAIT if ticks > 0 else NO_MOVE
        column = take_off_at(graph, vertex) if layer == GROUND else landing_at(graph, vertex)
        return column if ticks == graph.moves[column].ticks else NO_MOVE
    node = graph.nodes[vertex * graph.layers + layer]
    for move in range(node.first, node.end):
        target, duration = hop(graph, move)
        if target == next_vertex * graph.layers + next_layer and duration == ticks:
            return move
    return NO_MOVE


@inlined
def reserved_after(graph: MoveGraph, steps: Ints, index: int) -> tuple[int, int]:
    """The move that takes up airspace after a step, or a negative number, and the last tick at which it is begun."""
    tick, next_tick = steps[index, 0], steps[index + 1, 0]
    move = move_after(graph, steps, index) if next_tick > tick else NO_MOVE
    return (waiting_at(graph, steps[index, 1]), next_tick - 1) if move == GROUND_WAIT else (move, tick)
