"""Where a real aircraft can be over the ground while its lattice path makes a move.

That depends on the moves before and after, so each move gets the convex hull over all paths through it, as its reach
in 16 directions. On a straight lane the hull is a stretch of the lane. Moves that differ only in height share one
*footprint*: a vertex has one for its spot on the ground, one for hovering, climbing and descending, and one for each
lane that leaves it on an even or an odd layer.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from core.airspace.city import CityMap
from core.airspace.dynamics import Dynamics
from core.airspace.moves import HOVER, LANE, ON_GROUND, MoveGraph
from core.arrays import Floats, Indices, Ints

DIRECTIONS = 16
SPOT, ABOVE_VERTEX, FIRST_LANE = range(3)
"""The order of a vertex's footprints."""
Reaches = NDArray[np.float32]


class Footprints(NamedTuple):
    first: Indices
    """Vertex v has the footprints `first[v]` to `first[v + 1]`."""
    of_move: Indices
    samples: Ints
    """For even and for odd layers, a hover at each vertex and a move along each edge."""
    directions: Floats
    """Unit vectors. Those of the second half are opposite to those of the first."""
    reach_m: Reaches
    """[footprint, start or end of a tick, direction]: how far from the vertex the aircraft can then be."""
    drift_m: float
    """The farthest that any aircraft is from where its lattice path is."""


def build_footprints(city: CityMap, graph: MoveGraph, dynamics: Dynamics) -> Footprints:
    half = np.exp(2j * np.pi * np.arange(DIRECTIONS // 2) / DIRECTIONS).view(np.float64).reshape(-1, 2)
    directions, kinds = np.concatenate([half, -half]), graph.moves["kind"]
    vertices, layers = np.divmod(graph.moves["source"].astype(np.int64), graph.layers)
    lanes, count = np.flatnonzero(kinds == LANE), len(city.points)
    keys = (2 * vertices[lanes] + layers[lanes] % 2) * count + graph.moves["target"][lanes] // graph.layers
    _, lowest, of_lane = np.unique(keys, return_index=True, return_inverse=True)
    first = np.append(0, np.cumsum(FIRST_LANE + np.bincount(vertices[lanes[lowest]], minlength=count)))
    of_move = first[vertices] + np.where(kinds == ON_GROUND, SPOT, ABOVE_VERTEX)
    of_move[lanes] = of_lane + FIRST_LANE * (vertices[lanes] + 1)
    samples = np.concatenate([np.flatnonzero((kinds == HOVER) & (layers < 2)), lanes[lowest]])
    reach_m, ahead_m = reaches(city.points[:, :2] @ directions.T, graph, dynamics, of_move, samples)
    drift_m = ahead_m / math.cos(math.pi / DIRECTIONS)
    return Footprints(first.astype(np.int32), of_move.astype(np.int32), samples, directions, reach_m, drift_m)


def reaches(
    along_m: Floats, graph: MoveGraph, dynamics: Dynamics, of_move: Indices | Ints, samples: Ints
) -> tuple[Reaches, float]:
    """The footprints' `reach_m` and the greatest drift, given how far along each direction the vertices lie."""
    reach_m, drift_m = np.zeros((of_move.max() + 1, 2, along_m.shape[1]), np.float32), 0.0
    for layer in range(min(graph.layers, 2)):
        moves = samples[graph.moves["source"][samples] % graph.layers % 2 == layer]
        sources, targets = (graph.moves[end][moves].astype(np.int64) // graph.layers for end in ("source", "target"))
        steps_m = (along_m[targets] - along_m[sources]).astype(np.float32)
        ahead_m, ahead_later_m = _pull(steps_m, sources, targets, dynamics)
        behind_m, behind_earlier_m = _pull(-steps_m, targets, sources, dynamics)
        own_m = dynamics.edge_weights[0] * steps_m
        at_start_m = behind_m[sources] + own_m + ahead_later_m[targets]
        at_end_m = behind_earlier_m[sources] + steps_m - own_m + ahead_m[targets]
        is_lane = graph.moves["kind"][moves] == LANE
        reach_m[of_move[moves[is_lane]]] = np.stack([at_start_m[is_lane], at_end_m[is_lane]], axis=1)
        above = of_move[moves[~is_lane]]
        reach_m[above] = np.maximum(reach_m[above], np.maximum(at_start_m, at_end_m)[~is_lane, None])
        drift_m = max(drift_m, float((ahead_m + behind_m).max()))
    return reach_m, drift_m


def _pull(steps_m: Reaches, sources: Ints, targets: Ints, dynamics: Dynamics) -> tuple[Reaches, Reaches]:
    """How far any path on from each vertex can pull the average in each direction: from this tick, and from the next.

    Every vertex is the source of a step, its hover.
    """
    order = np.argsort(sources, kind="stable")
    steps_m, targets, starts = steps_m[order], targets[order], np.flatnonzero(np.diff(sources[order], prepend=-1))
    now_m = later_m = np.zeros((len(starts), steps_m.shape[1]), steps_m.dtype)
    for weight in dynamics.edge_weights[::-1].tolist():
        now_m, later_m = np.maximum.reduceat(weight * steps_m + now_m[targets], starts), now_m
    return now_m, later_m
