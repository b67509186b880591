"""Reads streets and obstacles from OpenStreetMap files: XML, PBF and Overpass's JSON.

osmium streams the plain ones. Any other is held in memory, as an `Extract`.
"""

import bz2
import gzip
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any
from xml.parsers.expat import ExpatError

import osmium

from core.errors import InvalidInput
from core.formats.text import MAX_FILE_BYTES, decode, load_json
from core.geo import Position
from core.maps.file_kinds import CHANGES_ONLY, SOURCES
from core.maps.network import OSM_CREDIT, Sketch
from core.maps.osm_extract import Extract
from core.maps.osm_structures import Elements, NodeKey
from core.maps.osm_xml import has_additions, xml_elements
from core.maps.overpass import failure_in_remark
from core.maps.roads import TAGS, cause_to_drop
from core.maps.structures import SOUGHT, Structure, Tags

CLIPPED = "cut short where the file lacks its nodes"
DELETED = "marked as deleted"
_OPENERS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open}
_PBF_FEATURES = [f"pbf_optional_feature_{number}" for number in range(4)]
_DAMAGE = (RuntimeError, ValueError, LookupError, TypeError, AttributeError, OverflowError, EOFError, OSError)


def read_osm(path: Path, file_format: str) -> Sketch:
    """The drivable public streets of a file. `file_format` is osmium's name for it, such as "osm.gz", or "json"."""
    with _damage_named(path):
        if file_format.startswith("json"):
            with _open(path, file_format) as stream:
                return _from_elements(_json_elements(stream, str(path)), path)
        if re.fullmatch(r"(osm|osh|xml)(\.gz|\.bz2)?", file_format):
            with _open(path, file_format) as stream:
                if has_additions(stream):
                    stream.seek(0)
                    return _from_elements(xml_elements(stream, str(path)), path)
        # An absolute path is never taken for a URL or for standard input.
        file = osmium.io.File(str(path.absolute()), file_format)
        return _streamed(file, path) or _from_elements(_osmium_elements(file), path)


def _open(path: Path, file_format: str) -> IO[bytes]:
    stream: IO[bytes] = _OPENERS.get(file_format.rpartition(".")[2], open)(path, "rb")
    return stream


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except (*_DAMAGE, zlib.error, ExpatError, osmium.InvalidLocationError) as error:
        if "unknown encoding" in str(error):
            raise InvalidInput(str(path), "declares a legacy code page; OpenStreetMap XML must be UTF-8") from error
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InvalidInput(str(path), f"is damaged or truncated OpenStreetMap data ({cause})") from error


def _streamed(file: osmium.io.File, path: Path) -> Sketch | None:
    """None for a history, where a later version may replace a way, and for ways that carry their own coordinates."""
    ways: Any = osmium.FileProcessor(file, osmium.osm.WAY).with_filter(osmium.filter.KeyFilter("highway"))
    header = ways.header
    if header.has_multiple_object_versions or "LocationsOnWays" in map(header.get, _PBF_FEATURES):
        return None
    sketch = Sketch(str(path), attribution=OSM_CREDIT)
    streets: list[list[int]] = []
    versions: dict[int, int] = {}
    for way in ways:
        if way.deleted or versions.setdefault(way.id, way.version) != way.version:
            return None
        if _is_street(way.tags, sketch):
            streets.append([node.ref for node in way.nodes])
    _draw(sketch, streets, _positions(file, {node for street in streets for node in street}))
    sketch.structures = partial(_structures, file, path, sketch.notices)
    return sketch


def _from_elements(elements: Iterable[Mapping[str, Any]], path: Path) -> Sketch:
    extract = Extract(_checked(elements, str(path)))
    sketch = Sketch(str(path), attribution=OSM_CREDIT)
    streets = []
    for tags, nodes in extract.highways():
        if nodes is None:
            sketch.dropped[DELETED] += 1
        elif _is_street(tags, sketch):
            streets.append(nodes)
    _draw(sketch, streets, extract.places)
    sketch.structures = lambda: extract.obstacles().structures(sketch.notices)
    return sketch


def _checked(elements: Iterable[Mapping[str, Any]], source: str) -> Iterator[Mapping[str, Any]]:
    for element in elements:
        if element["type"] == "action":
            raise InvalidInput(source, CHANGES_ONLY)
        if element["type"] in ("remark", "error") and (failure := failure_in_remark(element.get("text"))):
            raise InvalidInput(source, f"is incomplete, so download it again; the server remarked: {failure}")
        yield element


def _is_street(tags: Tags, sketch: Sketch) -> bool:
    values = {tag: tags.get(tag, "").replace(";", " ").split() for tag in TAGS}
    if cause := cause_to_drop(values.__getitem__):
        sketch.dropped[cause] += 1
    return not cause


def _draw(sketch: Sketch, streets: Iterable[Sequence[NodeKey]], positions: Mapping[Any, Position]) -> None:
    for street in streets:
        for known, run in groupby(street, positions.__contains__):
            if known:
                sketch.line([sketch.node(node, positions[node]) for node in run])
        if not street or not all(node in positions for node in street):
            sketch.dropped[CLIPPED] += 1


def _json_elements(stream: IO[bytes], source: str) -> list[Mapping[str, Any]]:
    if len(data := stream.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
        raise InvalidInput(source, f"is over {MAX_FILE_BYTES // 2**20} MB of JSON; give OpenStreetMap XML or PBF")
    root = load_json(decode(data, source, []), source)
    if not isinstance(root, dict) or not root.keys() & {"elements", "remark"}:
        is_geojson = isinstance(root, dict) and root.keys() & {"features", "geometry", "coordinates"}
        raise InvalidInput(source, f"is {'GeoJSON' if is_geojson else 'JSON of an unknown kind'}; {SOURCES}")
    return [{"type": "remark", "text": root.get("remark") or root.get("error")}, *root.get("elements", ())]


def _osmium_elements(file: osmium.io.File) -> Iterator[dict[str, Any]]:
    def place(node: Any) -> dict[str, float]:
        return {"lat": node.lat, "lon": node.lon} if node.location.valid() else {}

    everything: Any = osmium.FileProcessor(file, osmium.osm.NODE | osmium.osm.WAY | osmium.osm.RELATION)
    for one in everything:
        element = {"id": one.id, "version": one.version, "visible": one.visible, "tags": dict(one.tags)}
        if one.is_node():
            yield element | {"type": "node"} | place(one)
        elif one.is_way():
            yield element | {"type": "way", "nodes": [n.ref for n in one.nodes], "geometry": [*map(place, one.nodes)]}
        else:
            members = [{"type": "way", "ref": member.ref} for member in one.members if member.type == "w"]
            yield element | {"type": "relation", "members": members}


def _structures(file: osmium.io.File, path: Path, notices: list[str]) -> Iterator[Structure]:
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
    return elements.structures(notices)


def _positions(file: osmium.io.File, wanted: set[NodeKey]) -> dict[int, Position]:
    """A second pass, so that nodes may follow their ways and have the negative ids that editors give new ones."""
    nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE)
    return {node.id: Position(node.lat, node.lon) for node in nodes if node.id in wanted and node.location.valid()}
