"""How much of a map is closed, and which parts that cuts off from the rest."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from core.airspace.city import CityMap, ClosedMoves
from core.airspace.moves import lane_layers, unit_edges
from core.arrays import Flags, Floats, Ints

SMALLEST_PART_M = 500.0
"""Nobody takes off or lands in a part with less lane than this that is cut off, so that waypoints snap past it."""


class Tally(NamedTuple):
    moves: int
    """Unit edges, counted once for each layer on which they are closed."""
    lane_m: int
    """The length that is closed on every layer."""
    spots: int
    """Vertices without take-off and landing."""


class CutOff(NamedTuple):
    """The parts from which no aircraft can fly to the largest part and back."""

    parts: int
    lane_m: int
    spots: int


def tally(city: CityMap, closed: ClosedMoves) -> Tally:
    layers = closed.edges[unit_edges(city).slots]
    lane_m = _lengths_m(city)[layers == (1 << city.settings.layers) - 1].sum()
    return Tally(int(np.bitwise_count(layers).sum()), round(lane_m), int(closed.columns.sum()))


def cut_off(city: CityMap, closed: ClosedMoves) -> tuple[CutOff, Flags]:
    """Also the spots that are open, in parts too small to be of use."""
    layers, slots = city.settings.layers, unit_edges(city).slots
    part = _parts(city, closed).reshape(-1, layers)
    starts, ends = part[city.lane_vertices[slots]], part[city.lane_vertices[slots + 1]]
    is_open = (closed.edges[slots, None] >> np.arange(layers) & 1 == 0) & (starts == ends)
    # An edge counts once, for the part of its lowest open layer.
    owner = starts[np.arange(len(slots)), is_open.argmax(axis=1)]
    lengths_m = np.bincount(owner, _lengths_m(city) * is_open.any(axis=1), part.max() + 1)
    with_spots = np.unique(part[~closed.columns, 0])
    if not len(with_spots):
        return CutOff(0, 0, 0), ~closed.columns
    largest = with_spots[lengths_m[with_spots].argmax()]
    others, is_apart = with_spots[with_spots != largest], ~closed.columns & (part[:, 0] != largest)
    counts = CutOff(len(others), round(lengths_m[others].sum()), int(is_apart.sum()))
    return counts, is_apart & (lengths_m[part[:, 0]] < SMALLEST_PART_M)


def _lengths_m(city: CityMap) -> Floats:
    slots = unit_edges(city).slots
    return np.asarray(
        np.hypot(*(city.points[city.lane_vertices[slots + 1]] - city.points[city.lane_vertices[slots]]).T[:2])
    )


def _parts(city: CityMap, closed: ClosedMoves) -> Ints:
    """For each node, a number that it shares with those that it can reach and be reached from.

    On a single layer, where lanes may be drawn one-way, either is enough.
    """
    layers, edges = city.settings.layers, unit_edges(city)
    ends = city.lane_vertices[edges.slots[:, None] + (0, 1)].astype(np.int64) * layers
    flown_on = lane_layers(city)[edges.lanes] & ~closed.edges[edges.slots, None]
    moves = []
    for layer in range(layers):
        forward, backward = (flown_on >> layer & 1 == 1).T
        lower = np.flatnonzero((closed.climbs >> layer & 1 == 0) & (layer + 1 < layers))[:, None] * layers + layer
        moves += [
            ends[forward] + layer,
            ends[backward, ::-1] + layer,
            lower + np.array([0, 1]),
            lower + np.array([1, 0]),
        ]
    sources, targets = np.concatenate(moves).T
    links = coo_array((np.ones(len(sources)), (sources, targets)), shape=(len(city.points) * layers,) * 2)
    return connected_components(links, connection="strong" if layers > 1 else "weak")[1].astype(np.int64)
