"""Puts obstacles together from OpenStreetMap's nodes, ways and multipolygons, read from a file or downloaded."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import TypeAlias

import shapely

from core.airspace.obstacles import ObstacleKind
from core.geo import Position
from core.maps.structures import SPANS, Size, Structure, Tags, size_of

NodeKey: TypeAlias = int | Position | None
"""A node's id; its place, if the source gives only that; or None, if it gives neither."""


@dataclass(slots=True)
class Elements:
    """The elements that are obstacles, and those that they are made of, by id."""

    places: dict[NodeKey, tuple[float, float]] = field(default_factory=dict)
    """The longitude and latitude of each node."""
    way_nodes: dict[int, list[NodeKey]] = field(default_factory=dict)
    nodes: dict[int, Size] = field(default_factory=dict)
    ways: dict[int, Size] = field(default_factory=dict)
    areas: set[int] = field(default_factory=set)
    """The ways that stand for what they enclose, if they are closed."""
    relations: dict[int, tuple[Size, list[int]]] = field(default_factory=dict)

    def add_node(self, number: int, tags: Tags) -> None:
        if size := size_of(tags):
            self.nodes[number] = size

    def add_way(self, number: int, tags: Tags) -> None:
        if size := size_of(tags):
            self.ways[number] = size
            is_line = size.kind in SPANS or (size.kind is ObstacleKind.OTHER and "barrier" in tags)
            if not is_line or tags.get("man_made") == "bridge" or tags.get("area") == "yes":
                self.areas.add(number)

    def add_relation(self, number: int, tags: Tags, ways: list[int]) -> None:
        if tags.get("type") == "multipolygon" and (size := size_of(tags)):
            self.relations[number] = size, ways

    def is_whole(self, way: int) -> bool:
        nodes = self.way_nodes.get(way)
        return bool(nodes and all(node in self.places for node in nodes))

    def structures(self, notices: list[str]) -> Iterator[Structure]:
        """In the order of their ids. An area whose outline is incomplete is the convex hull of what is there."""
        incomplete = [f"node {number}" for number in self.nodes if number not in self.places]
        incomplete += [f"way {number}" for number in self.ways if not self.is_whole(number)]
        for number, (_, ways) in self.relations.items():
            if not ways or not all(map(self.is_whole, ways)):
                incomplete.append(f"relation {number}")
        if incomplete:
            notices.append(
                f"the source lacks nodes of {len(incomplete):,} of its obstacles, such as {incomplete[0]}; "
                "only the parts that it holds are avoided"
            )
        for number in sorted(node for node in self.nodes if node in self.places):
            yield Structure(shapely.Point(self.places[number]), self.nodes[number])
        for number, size in sorted(self.ways.items()):
            nodes = self.way_nodes[number]
            is_area = number in self.areas and (nodes[:1] == nodes[-1:] or size.kind is ObstacleKind.BUILDING)
            yield from (Structure(shape, size) for shape in (self._area([number]) if is_area else self._runs(number)))
        for _, (size, ways) in sorted(self.relations.items()):
            yield from (Structure(shape, size) for shape in self._area(ways))

    def _runs(self, way: int) -> Iterator[shapely.Geometry]:
        for known, run in groupby(self.way_nodes.get(way, ()), self.places.__contains__):
            if known:
                places = [self.places[node] for node in run]
                yield shapely.LineString(places) if len(set(places)) > 1 else shapely.Point(places[0])

    def _area(self, ways: list[int]) -> Iterator[shapely.Geometry]:
        runs = [run for way in ways for run in self._runs(way)]
        if not runs:
            return
        if len(runs) == 1 and shapely.is_ring(runs[0]):
            yield shapely.Polygon(shapely.get_coordinates(runs[0]))
            return
        lines = shapely.union_all(runs)
        area = shapely.build_area(lines)
        yield area if area.covers(lines) else lines.convex_hull
