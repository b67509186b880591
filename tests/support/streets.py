"""Small street and lane files, drawn in metres."""

from xml.sax.saxutils import quoteattr

import networkx as nx
import numpy as np

from core.airspace.city import MapSettings
from core.geo import LocalFrame, Position
from core.maps.cutting import cut_streets
from core.maps.invariants import unit_edges
from core.maps.network import Sketch

HOME = Position(25.77, -80.19)
ROAD = {"highway": "residential"}


def at(east_m, north_m, origin=HOME):
    return Position(*LocalFrame(origin).to_degrees([east_m, north_m]).tolist())


def city_of(*streets, **settings):
    """A map of streets given as lists of (east, north). They join where they share a point."""
    sketch = Sketch("test")
    for street in streets:
        sketch.line([sketch.node(point, at(*point)) for point in street])
    return cut_streets(sketch.network()[0], MapSettings(**settings))


def osm_xml(*ways, origin=HOME):
    """OpenStreetMap XML for ways given as (points, tags)."""
    ids = {point: number for number, point in enumerate(dict.fromkeys(p for points, _ in ways for p in points), 1)}
    places = {number: at(*point, origin) for point, number in ids.items()}
    lines = [f'<node id="{number}" lat="{p.lat:.7f}" lon="{p.lon:.7f}"/>' for number, p in places.items()]
    for number, (points, tags) in enumerate(ways, 1):
        members = [f'<nd ref="{ids[point]}"/>' for point in points]
        members += [f"<tag k={quoteattr(key)} v={quoteattr(value)}/>" for key, value in tags.items()]
        lines.append(f'<way id="{number}">{"".join(members)}</way>')
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">', *lines, "</osm>"])


def drawn_lanes(nodes, edges, kind=nx.Graph):
    """A lane network with nodes given as name: (east, north, height)."""
    graph = kind()
    for name, (east_m, north_m, height_m) in nodes.items():
        place = at(east_m, north_m)
        graph.add_node(name, lat=place.lat, lon=place.lon, height=float(height_m))
    graph.add_edges_from(edges)
    return graph


def edge_vectors_m(city):
    starts, ends, _ = unit_edges(city)
    return city.points[ends] - city.points[starts]


def length_m(city):
    return np.linalg.norm(edge_vectors_m(city), axis=1).sum()


def flat_graph(city):
    starts, ends, _ = unit_edges(city)
    return nx.Graph(zip(starts.tolist(), ends.tolist(), strict=True))
