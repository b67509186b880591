"""The lanes with their inner vertices left out: a graph about ten times smaller, for distances to go."""

from typing import NamedTuple

import numpy as np

from core.airspace.city import CityMap
from core.airspace.moves import lane_layers
from core.arrays import Indices, Rows

PLACE = np.dtype([("junction", "i4"), ("lane", "i4"), ("slot", "i4")])
LANE = np.dtype([(name, "i4") for name in ("first_slot", "last_slot", "start", "end", "forward", "backward")])
APPROACH = np.dtype([(name, "i4") for name in ("junction", "ticks", "layers", "from_slot", "to_slot")])


class Junctions(NamedTuple):
    """A slot is an index into the map's `lane_vertices`, so two slots of a lane differ by the ticks between them."""

    places: Rows
    """For each vertex, its junction, or else its lane and slot. What does not apply is -1."""
    lanes: Rows
    """`start` and `end` are junctions; `forward` and `backward` are bit sets of layers."""
    first_approach: Indices
    approaches: Rows
    """The ways to fly into each junction from a neighbouring one."""


def build_junctions(city: CityMap) -> Junctions:
    first, last = city.lane_offsets[:-1], city.lane_offsets[1:] - 1
    vertices = np.unique(city.lane_vertices[np.concatenate([first, last])])
    places = np.full(len(city.points), -1, PLACE)
    places["lane"][city.lane_vertices] = np.repeat(np.arange(len(first)), last - first + 1)
    places["slot"][city.lane_vertices] = np.arange(len(city.lane_vertices))
    places[vertices] = -1
    places["junction"][vertices] = np.arange(len(vertices))

    lanes = np.empty(len(first), LANE)
    lanes["first_slot"], lanes["last_slot"] = first, last
    lanes["start"], lanes["end"] = (places["junction"][city.lane_vertices[slots]] for slots in (first, last))
    lanes["forward"], lanes["backward"] = lane_layers(city).T

    approaches = np.empty(2 * len(lanes), APPROACH)
    approaches["junction"] = np.concatenate([lanes["start"], lanes["end"]])
    approaches["ticks"] = np.tile(last - first, 2)
    approaches["layers"] = np.concatenate([lanes["forward"], lanes["backward"]])
    approaches["from_slot"], approaches["to_slot"] = np.concatenate([first, last]), np.concatenate([last, first])
    into = np.concatenate([lanes["end"], lanes["start"]])
    order = np.argsort(into, kind="stable")
    first_approach = np.searchsorted(into[order], np.arange(len(vertices) + 1)).astype(np.int32)
    return Junctions(places, lanes, first_approach, approaches[order])
