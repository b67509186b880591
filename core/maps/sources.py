"""Builds a map from any source, and says what went into it."""

import bz2
import gzip
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from core.airspace.city import CityMap, MapSettings
from core.errors import InvalidInput
from core.formats.kinds import HEAD_BYTES, FileKind, file_kind
from core.maps.cutting import cut_drawn, cut_streets
from core.maps.file_kinds import CHANGES_ONLY, SOURCES, kind_of_file
from core.maps.generated import DEFAULT_SETTINGS
from core.maps.mapfile import MAGIC
from core.maps.network import Sketch
from core.maps.overpass import failure_in_page
from core.maps.surroundings import Findings, Surroundings, surround

_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": (".gz", gzip.open),
    b"BZ": (".bz2", bz2.open),
}
_NOT_A_SOURCE = "is not OpenStreetMap XML, OpenStreetMap PBF or GraphML"
_JSON = re.compile(rb"[\xef\xbb\xbf\xff\xfe\0\s]*[{\[]")


@dataclass(frozen=True, slots=True)
class BuiltMap:
    city: CityMap
    drawn: bool = False
    """Whether the source was a lane network with its own heights, which sets the layers and the floor."""
    dropped: dict[str, int] = field(default_factory=dict)
    """How many of the source's ways or edges were left out, by cause."""
    islands_m: tuple[float, ...] = ()
    """The length of each part that was left out because no street joins it to the rest."""
    findings: Findings = field(default_factory=Findings)


def build_map(
    path: str | Path, settings: MapSettings = DEFAULT_SETTINGS, surroundings: Surroundings | None = None
) -> BuiltMap:
    """The map of a source file, whose kind is told from its content. Without `surroundings`, the lanes alone."""
    return cut_sketch(read_source(Path(path)), settings, surroundings)


def cut_sketch(sketch: Sketch, settings: MapSettings, surroundings: Surroundings | None = None) -> BuiltMap:
    network, islands_m = sketch.network()
    city = (cut_drawn if sketch.drawn else cut_streets)(network, settings)
    city, findings = surround(city, surroundings or Surroundings(obstacles=False), sketch.structures)
    findings.notices += sketch.notices
    return BuiltMap(city, sketch.drawn, dict(sketch.dropped.most_common()), tuple(islands_m), findings)


def read_source(path: Path) -> Sketch:
    try:
        with path.open("rb") as file:
            head = file.read(32)
    except OSError as error:
        raise InvalidInput(str(path), f"cannot be read: {error.strerror}") from error
    if not head:
        raise InvalidInput(str(path), "is empty")
    if head.startswith(MAGIC):
        raise InvalidInput(str(path), "is already a map file; build from the streets that it was made of")
    if b"\tOSMHeader" in head:
        return _read_osm(path, "pbf")
    suffix, opener = _COMPRESSIONS.get(head[:2], ("", open))
    try:
        with opener(path, "rb") as file:
            head = file.read(HEAD_BYTES)
            if _JSON.match(head):
                return _read_osm(path, f"json{suffix}")
            _check_kind(path, head, is_compressed=bool(suffix))
            file.seek(0)
            root = _root_element(file, path)
            if root == "graphml":
                from core.maps.graphs import read_graphml

                file.seek(0)
                return read_graphml(file, str(path))
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInput(str(path), f"is damaged or truncated ({error})") from error
    if root == "osmChange":
        raise InvalidInput(str(path), CHANGES_ONLY)
    if root != "osm":
        raise InvalidInput(str(path), f"{_NOT_A_SOURCE}: its root element is <{root}>")
    return _read_osm(path, f"osm{suffix}")


def _check_kind(path: Path, head: bytes, *, is_compressed: bool) -> None:
    """XML of an unknown kind passes, since its root element may lie beyond `head`."""
    kind = file_kind(head) if is_compressed else kind_of_file(path)
    if b"\tOSMHeader" in head[:32] or kind in (FileKind.ZIP, FileKind.COMPRESSED):
        raise InvalidInput(str(path), f"is {FileKind.COMPRESSED if is_compressed else kind}; unpack it first")
    if kind is FileKind.HTML and (failure := failure_in_page(head)):
        raise InvalidInput(str(path), f"is a server's error page, so download it again; it says: {failure}")
    if kind not in (None, FileKind.OSM, FileKind.GRAPHML, FileKind.XML):
        raise InvalidInput(str(path), f"is {kind}; {SOURCES}")


def _read_osm(path: Path, file_format: str) -> Sketch:
    # Each reader's libraries take a while to load, so only the one in use is imported.
    from core.maps.osm import read_osm

    return read_osm(path, file_format)


def _root_element(file: IO[bytes], path: Path) -> str:
    try:
        _, root = next(iterparse(file, events=("start",)))
    except DefusedXmlException as error:
        raise InvalidInput(str(path), "declares XML entities, which no map needs") from error
    except (ParseError, LookupError, ValueError) as error:
        raise InvalidInput(str(path), f"{_NOT_A_SOURCE}, nor Overpass JSON ({error})") from error
    return str(root.tag).rpartition("}")[2]
