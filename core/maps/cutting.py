"""Cuts a network into lanes of unit edges."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from core.airspace.city import CityMap, MapSettings, Model, Way
from core.arrays import Floats, Ints
from core.errors import InvalidInput
from core.maps.corners import slow_for_corners
from core.maps.invariants import MAX_VERTICES, check_map
from core.maps.network import Network, segment_lengths_m

ROUNDING = 1e-9
"""A lane this much longer than a whole number of unit edges gets no further edge."""


class _Line(NamedTuple):
    """A lane before it is cut: network nodes in the forward direction."""

    nodes: list[int]
    way: Way


def street_settings(settings: MapSettings) -> MapSettings:
    """The settings, checked, as a map of streets uses them: the paper's model has one layer, on the ground."""
    if settings.model is Model.PAPER:
        settings = replace(settings, layers=1, floor_m=0.0)
    settings.check()
    return settings


def cut_streets(network: Network, settings: MapSettings, *, keep_nodes: bool = False) -> CityMap:
    """Lanes from junction to junction above the streets. `keep_nodes` makes a junction of every node.

    The vertices and their numbers depend only on the network, the separation and the aircraft, so maps of one
    source agree on them whatever their model, layers and floor.
    """
    settings = street_settings(settings)
    way = Way.BY_LAYER if settings.layers > 1 else Way.BOTH
    forward = _forward_heading(network)
    lines = []
    for nodes in network.segments.tolist() if keep_nodes else _trace(network):
        heading = network.points[nodes[-1], :2] - network.points[nodes[0], :2]
        lines.append(_Line(nodes if heading @ forward >= 0 else nodes[::-1], way))
    raised = replace(network, points=network.points + np.array([0.0, 0.0, settings.floor_m]))
    city = _cut(raised, lines, settings)
    if city.dynamics:
        check_map(city := slow_for_corners(city, city.dynamics))
    return city


def cut_drawn(network: Network, settings: MapSettings) -> CityMap:
    """One layer of lanes exactly as drawn: every node is a vertex, at its own height."""
    if settings.model is Model.PAPER:
        raise InvalidInput("model", "the paper's model is flat, and this source is a lane network with heights")
    if settings.aircraft:
        raise InvalidInput("aircraft", "lanes with heights of their own are for ideal aircraft alone")
    settings = replace(settings, layers=1, floor_m=float(network.points[:, 2].min()))
    if (top_m := float(network.points[:, 2].max())) > settings.ceiling_m:
        raise InvalidInput("ceiling", f"a lane is drawn at {top_m:g} m, above the ceiling of {settings.ceiling_m:g} m")
    settings.check()
    drawn = set(map(tuple, network.segments.tolist()))
    lines = [
        _Line([start, end], Way.BOTH if (end, start) in drawn else Way.FORWARD)
        for start, end in sorted(drawn)
        if start < end or (end, start) not in drawn
    ]
    return _cut(network, lines, settings)


def _trace(network: Network) -> Iterator[list[int]]:
    """Chains of nodes that run on through every node with exactly two neighbours."""
    neighbours: list[list[int]] = [[] for _ in network.points]
    for start, end in network.segments.tolist():
        neighbours[start].append(end)
        neighbours[end].append(start)
    is_junction = [len(around) != 2 for around in neighbours]
    # Junctions come first, so a chain starts elsewhere only on a ring that has none.
    for start in sorted(range(len(neighbours)), key=lambda node: not is_junction[node]):
        while neighbours[start]:
            chain = [start]
            while len(chain) == 1 or not (is_junction[chain[-1]] or chain[-1] == start):
                following = neighbours[chain[-1]].pop()
                neighbours[following].remove(chain[-1])
                chain.append(following)
            yield chain


def _forward_heading(network: Network) -> Floats:
    """A unit vector at 45 degrees to the dominant street bearing.

    Lanes that head its way are flown on even layers. In a grid those are the northbound and the eastbound ones,
    so a route that never doubles back changes layer only between headings of opposite sense.
    """
    east, north = (network.points[network.segments[:, 1], :2] - network.points[network.segments[:, 0], :2]).T
    # Quadrupling the angles makes the four directions of a grid agree.
    grid = np.sum(segment_lengths_m(network.points, network.segments) * np.exp(4j * np.arctan2(north, east)))
    angle = np.angle(grid) / 4 + np.pi / 4
    return np.array([np.cos(angle), np.sin(angle)])


def _cut(network: Network, lines: list[_Line], settings: MapSettings) -> CityMap:
    """Cut each line into equal edges. Vertices are numbered as they appear along the lanes."""
    ends = np.array([(line.nodes[0], line.nodes[-1]) for line in lines])
    order = np.argsort(_hilbert_index(network.points[ends, :2].mean(axis=1)), kind="stable")
    lines, ends = [lines[index] for index in order], ends[order]
    shapes = [network.points[line.nodes] for line in lines]
    arcs_m = [np.append(0.0, np.linalg.norm(np.diff(shape, axis=0), axis=1).cumsum()) for shape in shapes]
    edge_counts = _edge_counts(network.points, ends, np.array([arc_m[-1] for arc_m in arcs_m]), settings)

    stations = []
    for shape, arc_m, count in zip(shapes, arcs_m, edge_counts.tolist(), strict=True):
        marks_m = np.linspace(0.0, arc_m[-1], count + 1)
        stations.append(np.column_stack([np.interp(marks_m, arc_m, axis) for axis in shape.T]))
    offsets = np.append(0, np.cumsum(edge_counts + 1))
    # Every station gets a name of its own, except that lanes share the nodes at their ends.
    names = len(network.points) + np.arange(offsets[-1])
    names[offsets[:-1]], names[offsets[1:] - 1] = ends.T
    _, first_seen, name_index = np.unique(names, return_index=True, return_inverse=True)
    city = CityMap(
        settings,
        network.origin,
        points=np.concatenate(stations)[np.sort(first_seen)],
        lane_offsets=offsets.astype(np.int32),
        lane_vertices=first_seen.argsort().argsort()[name_index].astype(np.int32),
        lane_ways=np.array([line.way for line in lines], dtype=np.int32),
        attribution=network.attribution,
    )
    check_map(city)
    return city


def _edge_counts(points: Floats, ends: Ints, lengths_m: Floats, settings: MapSettings) -> Ints:
    """The fewest edges for each lane such that each takes one tick and no two join the same vertices."""
    rises_m = np.abs(points[ends[:, 1], 2] - points[ends[:, 0], 2])
    ticks = np.maximum(lengths_m / settings.edge_m, rises_m / (settings.climb_mps * settings.tick_s))
    counts: Ints = np.maximum(np.ceil(ticks - ROUNDING), 1).astype(np.int64)
    if (total := int(counts.sum())) > MAX_VERTICES:
        raise InvalidInput(
            "speed_mps" if settings.aircraft else "separation",
            f"{settings.edge_m:g} m cuts this map into {total:,} edges, the limit is {MAX_VERTICES:,}; "
            f"use a smaller area or a larger {'speed' if settings.aircraft else 'separation'}",
        )
    loops = ends[:, 0] == ends[:, 1]
    counts[loops] = np.maximum(counts[loops], 3)
    single = np.flatnonzero(counts == 1)
    first = np.unique(np.sort(ends[single], axis=1), axis=0, return_index=True)[1]
    counts[np.delete(single, first)] = 2
    return counts


def _hilbert_index(places: Floats, bits: int = 16) -> Ints:
    """How far along a Hilbert curve each place lies. Sorting by it keeps neighbours close in memory."""
    last = 2**bits - 1
    span_m = max(float(np.ptp(places, axis=0).max()), 1.0)
    x, y = ((places - places.min(axis=0)) / span_m * last).astype(np.int64).T
    index = np.zeros(len(places), dtype=np.int64)
    for level in reversed(range(bits)):
        right, upper = (x >> level) & 1, (y >> level) & 1
        index = 4 * index + ((3 * right) ^ upper)
        mirror = last * (right & (1 - upper))
        x, y = np.where(upper, x, y ^ mirror), np.where(upper, y, x ^ mirror)
    return index
