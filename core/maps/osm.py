"""Reads streets from OpenStreetMap XML and PBF files."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import osmium

from core.errors import InvalidInput
from core.geo import Position
from core.maps.network import OSM_CREDIT, Sketch
from core.maps.roads import TAGS, cause_to_drop

CLIPPED = "cut short where the file lacks its nodes"


def read_osm(path: Path, file_format: str) -> Sketch:
    """The drivable public streets of a file. `file_format` is osmium's name for it, such as "osm.gz"."""
    sketch = Sketch(str(path), attribution=OSM_CREDIT)
    # An absolute path is never taken for a URL or for standard input.
    file = osmium.io.File(str(path.absolute()), file_format)
    try:
        streets = list(_streets(file, sketch))
        positions = _positions(file, {node for street in streets for node in street})
    except (RuntimeError, ValueError, IndexError, osmium.InvalidLocationError) as error:
        if "unknown encoding" in str(error):
            raise InvalidInput(str(path), "declares a legacy code page; OpenStreetMap XML must be UTF-8") from error
        raise InvalidInput(str(path), f"is damaged or truncated OpenStreetMap data ({error})") from error
    for street in streets:
        for known, run in groupby(street, positions.__contains__):
            if known:
                sketch.line([sketch.node(node, positions[node]) for node in run])
        if not all(node in positions for node in street):
            sketch.dropped[CLIPPED] += 1
    return sketch


def _streets(file: osmium.io.File, sketch: Sketch) -> Iterator[list[int]]:
    ways: Any = osmium.FileProcessor(file, osmium.osm.WAY).with_filter(osmium.filter.KeyFilter("highway"))
    for way in ways:
        if way.deleted:
            continue
        tags: dict[str, list[str]] = {tag: way.tags[tag].split(";") if tag in way.tags else [] for tag in TAGS}
        if cause := cause_to_drop(tags.__getitem__):
            sketch.dropped[cause] += 1
        else:
            yield [node.ref for node in way.nodes]


def _positions(file: osmium.io.File, wanted: set[int]) -> dict[int, Position]:
    """A second pass, so that nodes may follow their ways and have the negative ids that editors give new ones."""
    nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE)
    return {node.id: Position(node.lat, node.lon) for node in nodes if node.id in wanted and node.location.valid()}
