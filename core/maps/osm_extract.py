"""OpenStreetMap elements in memory, for the sources that one streaming pass cannot read.

Those are Overpass's answers, whose ways may carry their own coordinates, and files with deleted or older versions.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from core.formats.text import shown
from core.geo import Position
from core.maps.osm_structures import Elements, NodeKey
from core.maps.structures import Tags

DECIMALS = 7
"""OpenStreetMap's own precision, to which osmium rounds too."""


class _Line(NamedTuple):
    nodes: list[NodeKey]
    places: dict[NodeKey, Position]


class _Version(NamedTuple):
    number: int
    deleted: bool
    tags: Tags
    shape: Any
    """A node's `Position`, a way's `_Line`, or the id and the `_Line` of each way of a relation. None if not given."""


class Extract:
    """The newest version of each element. Malformed elements raise TypeError, ValueError, KeyError or the like."""

    def __init__(self, elements: Iterable[Mapping[str, Any]]) -> None:
        """`elements` are shaped as in Overpass's JSON."""
        self._versions: dict[str, dict[int, _Version]] = {"node": {}, "way": {}, "relation": {}}
        self._spare_id = -(2**63)
        for element in elements:
            if element["type"] in self._versions:
                self._add(element)
            elif element.keys() & {"lat", "nodes", "geometry", "members"}:
                raise ValueError(f"the type {shown(element['type'])} is not node, way or relation")
        self.places: dict[NodeKey, Position] = {}
        for _, way in self._current("way"):
            self.places |= way.shape.places if way.shape else {}
        for number, node in self._versions["node"].items():
            if node.deleted:
                self.places.pop(number, None)
            elif node.shape:
                self.places[number] = node.shape

    def highways(self) -> Iterator[tuple[Tags, list[NodeKey] | None]]:
        """The tags and the nodes of each way that has a `highway` tag. A deleted one has None for its nodes."""
        for way in self._versions["way"].values():
            if "highway" in way.tags:
                yield way.tags, None if way.deleted else way.shape.nodes if way.shape else []

    def obstacles(self) -> Elements:
        found = Elements({key: (place.lon, place.lat) for key, place in self.places.items()})
        for number, node in self._current("node"):
            if node.tags:
                found.add_node(number, node.tags)
        for number, way in self._current("way"):
            found.way_nodes[number] = way.shape.nodes if way.shape else []
            found.add_way(number, way.tags)
        for number, relation in self._current("relation"):
            found.add_relation(number, relation.tags, [self._member(found, *member) for member in relation.shape or ()])
        return found

    def _member(self, found: Elements, way: int, line: _Line | None) -> int:
        """The way that stands for a member: the source's own if that is whole, or else the member's coordinates."""
        if line is None or found.is_whole(way):
            return way
        found.way_nodes[spare := self._new_id()] = line.nodes
        found.places |= {key: (place.lon, place.lat) for key, place in line.places.items()}
        return spare

    def _add(self, element: Mapping[str, Any]) -> None:
        versions = self._versions[element["type"]]
        number = int(element["id"]) if "id" in element else self._new_id()
        new = _Version(
            int(element.get("version", 0)),
            element.get("action") == "delete" or element.get("visible") in (False, "false"),
            {key: str(value) for key, value in element.get("tags", {}).items()},
            _shape(element),
        )
        old = versions.get(number)
        if old is None or 0 < old.number < new.number:
            versions[number] = new
        elif not 0 < new.number < old.number:
            # A query with several `out` statements prints an element again, with more or less of it.
            shape = max(old.shape, new.shape, key=_detail)
            versions[number] = _Version(
                old.number or new.number, old.deleted or new.deleted, new.tags or old.tags, shape
            )

    def _current(self, kind: str) -> Iterator[tuple[int, _Version]]:
        return ((number, version) for number, version in self._versions[kind].items() if not version.deleted)

    def _new_id(self) -> int:
        self._spare_id += 1
        return self._spare_id


def _shape(element: Mapping[str, Any]) -> Any:
    if element["type"] == "node":
        return _position(element)
    if element["type"] == "way":
        return _line(element)
    return [(int(way.get("ref", 0)), _line(way)) for way in element.get("members", ()) if way["type"] == "way"]


def _detail(shape: Any) -> int:
    if isinstance(shape, _Line):
        return len(shape.nodes) + len(shape.places)
    return sum(1 + _detail(line) for _, line in shape) if isinstance(shape, list) else shape is not None


def _line(way: Mapping[str, Any]) -> _Line | None:
    """A node with no id is known by its place, so ways join where they have one in common. Clipped ones have none."""
    places = [_position(point or {}) for point in way.get("geometry", ())]
    ids = way.get("nodes") or [None] * len(places)
    line = _Line([], {})
    for number, place in zip(ids, places or [None] * len(ids), strict=True):
        line.nodes.append(key := place if number is None else int(number))
        if place:
            line.places[key] = place
    return line if line.nodes else None


def _position(point: Mapping[str, Any]) -> Position | None:
    if point.get("lat") is None or point.get("lon") is None:
        return None
    lat, lon = round(float(point["lat"]), DECIMALS), round(float(point["lon"]), DECIMALS)
    return Position(lat, lon) if abs(lat) <= 90 and abs(lon) <= 180 else None
