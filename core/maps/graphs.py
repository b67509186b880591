"""Reads streets or drawn lanes from a graph: a GraphML file, or what osmnx has downloaded."""

import math
import re
from collections.abc import Mapping
from functools import partial
from typing import IO, Any, TypeAlias
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np
import shapely
from pyproj import Transformer
from pyproj.exceptions import ProjError

from core.errors import InvalidInput
from core.geo import Position
from core.maps.network import OSM_CREDIT, Sketch
from core.maps.roads import cause_to_drop

Graph: TypeAlias = "nx.Graph[Any]"
Attributes: TypeAlias = Mapping[str, Any]

LAT_NAMES = ("lat", "latitude")
LON_NAMES = ("lon", "lng", "longitude")
HEIGHT_NAMES = ("height_m", "height", "altitude", "alt", "z")
"""osmnx's `elevation` is the terrain's, so it does not make a network a drawn one."""


def read_graphml(file: IO[bytes], source: str) -> Sketch:
    try:
        graph = nx.read_graphml(file, force_multigraph=True)
    except (ParseError, nx.NetworkXError, ValueError, KeyError, TypeError) as error:
        raise InvalidInput(source, f"is damaged or truncated GraphML ({error})") from error
    return read_graph(graph, source)


def read_graph(graph: Graph, source: str) -> Sketch:
    """Drawn lanes if the nodes have heights, otherwise streets."""
    nodes = {name: _tidy(graph.graph.get("node_default", {}), own) for name, own in graph.nodes(data=True)}
    drawn = any(name in node for node in nodes.values() for name in HEIGHT_NAMES)
    reader = _GraphReader(Sketch(source, drawn, str(graph.graph.get("attribution", ""))), graph.graph.get("crs"))
    for name, node in nodes.items():
        reader.add_node(name, node)
    for start, end, own in graph.edges(data=True):
        reader.add_edge(start, end, _tidy(graph.graph.get("edge_default", {}), own), graph.is_directed())
    return reader.sketch


class _GraphReader:
    def __init__(self, sketch: Sketch, crs: object) -> None:
        self.sketch = sketch
        self._nodes: dict[object, tuple[int, Position, float]] = {}
        self._dropped: set[tuple[object, object]] = set()
        try:
            self._to_degrees = Transformer.from_crs(str(crs), "EPSG:4326", always_xy=True) if crs else None
        except ProjError as error:
            raise InvalidInput(f"{sketch.source}, crs", f"{crs!r} is not a known coordinate system") from error

    def add_node(self, name: object, node: Attributes) -> None:
        field = f"{self.sketch.source}, node {name!r}"
        if any(key in node for key in LAT_NAMES):
            position = Position(_number(node, LAT_NAMES, field), _number(node, LON_NAMES, field))
            position.check(field)
        elif "x" in node or "y" in node:
            position = self._position(_number(node, ("x",), field), _number(node, ("y",), field), field)
        else:
            raise InvalidInput(field, "has no position: give lat and lon, or x and y")
        height_m = _number(node, HEIGHT_NAMES, field) if self.sketch.drawn else 0.0
        _check_height(height_m, field)
        self._nodes[name] = self.sketch.node(name, position, height_m), position, height_m

    def add_edge(self, start: object, end: object, edge: Attributes, directed: bool) -> None:
        if "osmid" in edge or "highway" in edge:
            self.sketch.attribution = self.sketch.attribution or OSM_CREDIT
        if not self.sketch.drawn and (cause := cause_to_drop(partial(_tag_values, edge))):
            # osmnx lists a two-way street once in each direction.
            self.sketch.dropped[cause] += (end, start) not in self._dropped
            self._dropped.add((start, end))
            return
        line = [self._nodes[start][0], *self._bends(start, end, edge.get("geometry")), self._nodes[end][0]]
        self.sketch.line(line)
        if not directed or str(edge.get("oneway")).lower() in ("false", "no", "0"):
            self.sketch.line(line[::-1])

    def _bends(self, start: object, end: object, geometry: object) -> list[int]:
        """The nodes inside an edge's WKT line, in order from `start`."""
        if geometry is None:
            return []
        field = f"{self.sketch.source}, edge {start!r} to {end!r}"
        with np.errstate(invalid="ignore"):
            line = shapely.from_wkt(str(geometry), on_invalid="ignore")
        if not isinstance(line, shapely.LineString) or line.is_empty:
            raise InvalidInput(field, "its geometry is not a WKT LINESTRING")
        shape = [(self._position(point[0], point[1], field), point[2:]) for point in line.coords]
        (_, first, first_height_m), (_, last, last_height_m) = self._nodes[start], self._nodes[end]
        if shape[-1][0].distance_m(first) + shape[0][0].distance_m(last) < (
            shape[0][0].distance_m(first) + shape[-1][0].distance_m(last)
        ):
            shape.reverse()
        bends = []
        for position, own_height in shape[1:-1]:
            height_m = 0.0
            if self.sketch.drawn and own_height:
                _check_height(height_m := own_height[0], field)
            elif self.sketch.drawn:
                height_m = _height_along(position, [place for place, _ in shape], first_height_m, last_height_m)
            # Both directions of a street share their bends. Streets that merely cross there do not.
            key = (frozenset((start, end)), position, round(height_m, 3))
            bends.append(self.sketch.node(key, position, height_m))
        return bends

    def _position(self, x: float, y: float, field: str) -> Position:
        lon, lat = self._to_degrees.transform(x, y) if self._to_degrees else (x, y)
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise InvalidInput(field, f"x {x} and y {y} are not a longitude and a latitude, nor in the graph's crs")
        return Position(lat, lon)


def _height_along(bend: Position, shape: list[Position], first_m: float, last_m: float) -> float:
    """The height at a bend of a lane that climbs evenly from end to end."""
    arc_m = np.cumsum([0.0, *map(Position.distance_m, shape, shape[1:])])
    return float(np.interp(arc_m[shape.index(bend)], [0.0, arc_m[-1]], [first_m, last_m]))


def _tidy(defaults: Attributes, own: Attributes) -> Attributes:
    """Attributes under lower-case names, without those left blank."""
    merged = (*defaults.items(), *own.items())
    return {str(name).strip().lower(): value for name, value in merged if str(value).strip()}


def _number(node: Attributes, names: tuple[str, ...], field: str) -> float:
    name = next((name for name in names if name in node), None)
    if name is None:
        raise InvalidInput(field, f"has no {' or '.join(names[:2])}")
    try:
        number = float(node[name])
    except (ValueError, TypeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InvalidInput(field, f"{name} must be a finite number, not {node[name]!r}")
    return number


def _check_height(height_m: float, field: str) -> None:
    if not 0 <= height_m < math.inf:
        raise InvalidInput(field, f"a height is in metres above ground, from 0 up, not {height_m:g}")


def _tag_values(edge: Attributes, tag: str) -> list[str]:
    """The words of a tag, which osmnx saves as text like "['yes', 'building_passage']" for merged ways."""
    return [word for word in re.findall(r"-?\w+", str(edge.get(tag, ""))) if word != "nan"]
