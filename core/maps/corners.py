"""Makes turns take ticks, so that a real aircraft slows for them and rounds them close to the lane.

A pause is a run of vertices at one place. At a bend it lies in the lane. A junction is split into a vertex for each
street that runs straight through and for each other lane, joined by such runs, so only those who turn there slow down.

The trajectory is an average of the lattice path. Its distance from the lane is at most the sum, over the corners
nearby, of each one's change of direction times the weighted length of path beyond it. Pauses grow until that bound
holds for every path. Hovering only takes corners further away in time, so it holds for paths that hover too.
"""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from core.airspace.city import CityMap, Way
from core.airspace.dynamics import Dynamics
from core.airspace.moves import unit_edges
from core.arrays import Floats, Ints, ranges

SIDEWAYS_M = 5.0
"""The farthest that a trajectory is from its lane."""
STRAIGHT_DEGREES = 25.0
"""Two lanes of a junction are one street if it bends less than this."""


class _Arms(NamedTuple):
    """Every unit edge as seen from each of its ends. Arms 2k and 2k + 1 are one edge, from its first vertex first."""

    slots: Ints
    """Where in `lane_vertices` the arm's own vertex is."""
    vertices: Ints
    headings: Floats


class _Turns(NamedTuple):
    """Every way through a vertex, in by one arm and out by another."""

    inward: Ints
    outward: Ints
    sharpness: Floats
    """The length of the change of the unit direction: 1.41 at a right angle."""
    pause: Ints
    """Which pause it takes: that of a slot, or after all of those, that for changing streets at a vertex."""


def slow_for_corners(city: CityMap, dynamics: Dynamics) -> CityMap:
    arms = _arms(city)
    by_vertex = np.argsort(arms.vertices, kind="stable")
    first_arm = np.searchsorted(arms.vertices[by_vertex], np.arange(len(city.points) + 1))
    junctions = np.unique(city.lane_vertices[np.append(city.lane_offsets[:-1], city.lane_offsets[1:] - 1)]).tolist()
    streets = arms.slots.copy()
    for junction in junctions:
        _pair_straight_arms(arms, by_vertex[first_arm[junction] : first_arm[junction + 1]].tolist(), streets)
    inward = np.repeat(np.arange(len(streets)), np.diff(first_arm)[arms.vertices])
    outward = by_vertex[ranges(first_arm[arms.vertices], first_arm[arms.vertices + 1])]
    inward, outward = inward[inward != outward], outward[inward != outward]
    slots = len(city.lane_vertices)
    turns = _Turns(
        inward,
        outward,
        np.linalg.norm(arms.headings[inward] + arms.headings[outward], axis=1),
        np.where(streets[inward] == streets[outward], streets[inward], slots + arms.vertices[inward]),
    )
    pauses = _shortest_pauses(turns, len(streets), slots + len(city.points), dynamics, city.settings.edge_m)
    street_of_slot = np.empty(slots, np.int64)
    street_of_slot[arms.slots] = streets
    return _with_pauses(city, street_of_slot, pauses[:slots], pauses[slots:])


def _arms(city: CityMap) -> _Arms:
    slots = (unit_edges(city).slots[:, None] + (0, 1)).ravel()
    vertices = city.lane_vertices[slots].astype(np.int64)
    along_m = city.points[vertices[np.arange(len(slots)) ^ 1], :2] - city.points[vertices, :2]
    return _Arms(slots, vertices, along_m / np.maximum(np.linalg.norm(along_m, axis=1, keepdims=True), 1e-9))


def _pair_straight_arms(arms: _Arms, around: list[int], streets: Ints) -> None:
    """A street is named for the slot of one of its arms."""
    free = set(around)
    for cosine, one, other in sorted((arms.headings[a] @ arms.headings[b], a, b) for a, b in combinations(around, 2)):
        if cosine < -math.cos(math.radians(STRAIGHT_DEGREES)) and {one, other} <= free:
            free -= {one, other}
            streets[other] = streets[one]


def _shortest_pauses(turns: _Turns, arms: int, count: int, dynamics: Dynamics, edge_m: float) -> Ints:
    """Lengthen the pauses of turns at which the bound fails, first of those that add the most to it themselves."""
    beyond_m = edge_m * np.append(np.cumsum(dynamics.edge_weights[::-1])[::-1], 0.0)
    # For a corner so many half ticks away, the weighted length of the path beyond it.
    beyond_m = np.interp(np.arange(2 * len(beyond_m) - 1) / 2, np.arange(len(beyond_m)), beyond_m)
    pauses, least_m = np.zeros(count, np.int64), SIDEWAYS_M
    while True:
        paused = pauses[turns.pause]
        if not (fails := _sideways_m(turns, paused, arms, beyond_m) > SIDEWAYS_M).any():
            return pauses
        own_m = turns.sharpness * beyond_m.take(paused, mode="clip")
        while not (chosen := fails & (own_m >= least_m)).any():
            least_m = least_m * 0.7 if least_m > 0.1 else 0.0
        pauses[np.unique(turns.pause[chosen])] += 1


def _sideways_m(turns: _Turns, paused: Ints, arms: int, beyond_m: Floats) -> Floats:
    """The bound for each turn, at its worst while the lattice path is there. Between turns it is no worse."""
    far = len(beyond_m) - 1
    # [t, arm]: the most that corners add when the arm's far end is t half ticks away. It serves backwards as well.
    onward_m = np.zeros((far + 1, arms))
    for half_ticks in range(far - 1, -1, -1):
        left = np.minimum(half_ticks + 2 * paused, far)
        through_m = turns.sharpness * beyond_m[left] + onward_m[np.minimum(left + 2, far), turns.outward]
        np.maximum.at(onward_m[half_ticks], turns.inward ^ 1, through_m)
    worst_m = np.zeros(len(paused))
    for half_ticks in range(2 * int(paused.max(initial=0)) + 1):
        since, until = np.minimum(half_ticks, 2 * paused), np.maximum(2 * paused - half_ticks, 0)
        bound_m = turns.sharpness * beyond_m.take(np.maximum(since, until), mode="clip")
        bound_m += onward_m[np.minimum(since + 2, far), turns.inward]
        worst_m = np.maximum(worst_m, bound_m + onward_m[np.minimum(until + 2, far), turns.outward])
    return worst_m


def _with_pauses(city: CityMap, streets: Ints, in_lane: Ints, at_junction: Ints) -> CityMap:
    """A new vertex is named by the old one whose place it has, and by what tells it from the others there."""
    vertices, offsets = city.lane_vertices.tolist(), city.lane_offsets.tolist()
    streets_at: dict[int, dict[int, None]] = {}
    for slot in np.flatnonzero(at_junction[city.lane_vertices]).tolist():
        streets_at.setdefault(vertices[slot], {})[int(streets[slot])] = None
    lanes: list[tuple[list[tuple[int, object]], int]] = []
    for first, end, way in zip(offsets, offsets[1:], city.lane_ways.tolist(), strict=False):
        names: list[tuple[int, object]] = []
        for slot in range(first, end):
            vertex = vertices[slot]
            run: list[tuple[int, object]] = [(vertex, int(streets[slot]) if at_junction[vertex] else None)]
            run += [(vertex, ("in lane", slot, tick)) for tick in range(in_lane[slot])]
            names += run[::-1] if slot == end - 1 else run
        lanes.append((names, way))
        for vertex in (vertices[first], vertices[end - 1]):
            joined = list(streets_at.pop(vertex, ()))
            lanes += [(link, Way.BOTH) for link in _links(vertex, joined, int(at_junction[vertex]))]
    numbers: dict[tuple[int, object], int] = {}
    lane_vertices = [numbers.setdefault(name, len(numbers)) for names, _ in lanes for name in names]
    return replace(
        city,
        points=city.points[[vertex for vertex, _ in numbers]],
        lane_offsets=np.cumsum([0, *(len(names) for names, _ in lanes)], dtype=np.int32),
        lane_vertices=np.array(lane_vertices, np.int32),
        lane_ways=np.array([way for _, way in lanes], np.int32),
    )


def _links(vertex: int, streets: list[int], ticks: int) -> list[list[tuple[int, object]]]:
    """Lanes of no length that join a junction's streets, each at least `ticks` from every other."""
    hub: object = streets[0] if len(streets) == 2 else "hub"
    ticks = ticks if len(streets) == 2 else math.ceil(ticks / 2)
    return [
        [(vertex, street), *((vertex, ("link", street, tick)) for tick in range(ticks - 1)), (vertex, hub)]
        for street in streets
        if street != hub
    ]
