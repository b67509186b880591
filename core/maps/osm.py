"""Reads streets and obstacles from OpenStreetMap XML and PBF files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import osmium

from core.errors import InvalidInput
from core.geo import Position
from core.maps.network import OSM_CREDIT, Sketch
from core.maps.osm_structures import Elements
from core.maps.roads import TAGS, cause_to_drop
from core.maps.structures import SOUGHT, Structure

CLIPPED = "cut short where the file lacks its nodes"


def read_osm(path: Path, file_format: str) -> Sketch:
    """The drivable public streets of a file. `file_format` is osmium's name for it, such as "osm.gz"."""
    sketch = Sketch(str(path), attribution=OSM_CREDIT)
    # An absolute path is never taken for a URL or for standard input.
    file = osmium.io.File(str(path.absolute()), file_format)
    sketch.structures = partial(_structures, file, path)
    with _damage_named(path):
        streets = list(_streets(file, sketch))
        positions = _positions(file, {node for street in streets for node in street})
    for street in streets:
        for known, run in groupby(street, positions.__contains__):
            if known:
                sketch.line([sketch.node(node, positions[node]) for node in run])
        if not all(node in positions for node in street):
            sketch.dropped[CLIPPED] += 1
    return sketch


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError, osmium.InvalidLocationError) as error:
        if "unknown encoding" in str(error):
            raise InvalidInput(str(path), "declares a legacy code page; OpenStreetMap XML must be UTF-8") from error
        raise InvalidInput(str(path), f"is damaged or truncated OpenStreetMap data ({error})") from error


def _structures(file: osmium.io.File, path: Path) -> Iterator[Structure]:
    elements = Elements()
    with _damage_named(path):
        tagged: Any = osmium.FileProcessor(file).with_filter(osmium.filter.KeyFilter(*SOUGHT))
        for element in tagged:
            if element.deleted:
                continue
            if element.is_node():
                elements.add_node(element.id, dict(element.tags))
            elif element.is_way():
                elements.add_way(element.id, dict(element.tags))
            elif element.is_relation():
                members = [member.ref for member in element.members if member.type == "w"]
                elements.add_relation(element.id, dict(element.tags), members)
        wanted = elements.ways.keys() | {way for _, members in elements.relations.values() for way in members}
        ways: Any = osmium.FileProcessor(file, osmium.osm.WAY)
        elements.way_nodes = {way.id: [node.ref for node in way.nodes] for way in ways if way.id in wanted}
        nodes = elements.nodes.keys() | {node for way in elements.way_nodes.values() for node in way}
        elements.places = {node: (place.lon, place.lat) for node, place in _positions(file, nodes).items()}
    return elements.structures()


def _streets(file: osmium.io.File, sketch: Sketch) -> Iterator[list[int]]:
    ways: Any = osmium.FileProcessor(file, osmium.osm.WAY).with_filter(osmium.filter.KeyFilter("highway"))
    for way in ways:
        if way.deleted:
            continue
        tags: dict[str, list[str]] = {tag: way.tags.get(tag, "").replace(";", " ").split() for tag in TAGS}
        if cause := cause_to_drop(tags.__getitem__):
            sketch.dropped[cause] += 1
        else:
            yield [node.ref for node in way.nodes]


def _positions(file: osmium.io.File, wanted: set[int]) -> dict[int, Position]:
    """A second pass, so that nodes may follow their ways and have the negative ids that editors give new ones."""
    nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE)
    return {node.id: Position(node.lat, node.lon) for node in nodes if node.id in wanted and node.location.valid()}
