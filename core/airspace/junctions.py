"""The lanes with their inner vertices left out: a graph about ten times smaller, for distances to go.

A lane is cut wherever its open layers change, so that all along each piece the same moves are open. Over terrain the
top layers come and go every few edges, and a shortest route has no use for them. So where nothing else is closed they
count as open, which can only shorten a distance and joins nothing that was apart.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.city import CityMap
from core.airspace.moves import OpenLayers, lane_layers, open_layers, unit_edges
from core.arrays import Indices, Rows

ALL_CLIMBS = -1
PLACE = np.dtype([(name, "i4") for name in ("junction", "lane", "slot", "layers", "climbs", "can_land")])
LANE = np.dtype([(name, "i4") for name in ("first_slot", "last_slot", "start", "end", "forward", "backward")])
APPROACH = np.dtype([(name, "i4") for name in ("junction", "ticks", "layers", "from_slot", "to_slot")])


class Junctions(NamedTuple):
    """A slot is an index into the map's `lane_vertices`, so two slots of a lane differ by the ticks between them."""

    places: Rows
    """For each vertex, its junction, or else its lane and slot, with -1 for what does not apply. Then what is open."""
    lanes: Rows
    """`start` and `end` are junctions; `forward` and `backward` are bit sets of layers."""
    first_approach: Indices
    approaches: Rows
    """The ways to fly into each junction from a neighbouring one."""
    climbs: Indices
    """For each junction, the layers from which one can climb, or ALL_CLIMBS."""


def build_junctions(city: CityMap) -> Junctions:
    opened, (slots, lane_of_edge) = _with_top_layers(city), unit_edges(city)
    changes = opened.climbs[city.lane_vertices[slots]] != opened.climbs[city.lane_vertices[slots + 1]]
    is_cut = (np.diff(slots) != 1) | (np.diff(opened.edges[slots]) != 0) | changes[:-1] | changes[1:]
    first_edges = np.flatnonzero(np.append(True, is_cut))
    first, last = slots[first_edges], slots[np.append(is_cut, True)] + 1

    vertices = np.unique(city.lane_vertices[np.concatenate([first, last])])
    places = np.full(len(city.points), -1, PLACE)
    places["lane"][city.lane_vertices[slots]] = np.repeat(np.arange(len(first)), last - first)
    places["slot"][city.lane_vertices[slots]] = slots
    places[vertices] = -1
    places["junction"][vertices] = np.arange(len(vertices))
    places["layers"], places["climbs"], places["can_land"] = opened.nodes, opened.climbs, opened.columns

    lanes = np.empty(len(first), LANE)
    lanes["first_slot"], lanes["last_slot"] = first, last
    lanes["start"], lanes["end"] = (places["junction"][city.lane_vertices[ends]] for ends in (first, last))
    lanes["forward"], lanes["backward"] = lane_layers(city)[lane_of_edge[first_edges]].T & opened.edges[first]

    approaches = np.empty(2 * len(lanes), APPROACH)
    approaches["junction"] = np.concatenate([lanes["start"], lanes["end"]])
    approaches["ticks"] = np.tile(last - first, 2)
    approaches["layers"] = np.concatenate([lanes["forward"], lanes["backward"]])
    approaches["from_slot"], approaches["to_slot"] = np.concatenate([first, last]), np.concatenate([last, first])
    into = np.concatenate([lanes["end"], lanes["start"]])
    order = np.argsort(into, kind="stable")
    first_approach = np.searchsorted(into[order], np.arange(len(vertices) + 1)).astype(np.int32)
    return Junctions(places, lanes, first_approach, approaches[order], opened.climbs[vertices])


def _with_top_layers(city: CityMap) -> OpenLayers:
    """All counts as open at a vertex that lacks only top layers, and between two such if both directions are."""
    (nodes, climbs, edges, columns), slots = open_layers(city), unit_edges(city).slots
    every = (1 << city.settings.layers) - 1
    both_ways = every & 3
    is_plain = (nodes & both_ways == both_ways) & (nodes & nodes + 1 == 0) & (climbs == nodes >> 1)
    start, end = city.lane_vertices[slots], city.lane_vertices[slots + 1]
    edges[slots[is_plain[start] & is_plain[end] & (edges[slots] & both_ways == both_ways)]] = every
    nodes[is_plain], climbs[is_plain] = every, ALL_CLIMBS
    return OpenLayers(nodes, climbs, edges, columns)
