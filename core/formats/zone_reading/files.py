"""The features of a zone file of any kind that is read."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from core.errors import InvalidInput
from core.formats.archives import MAX_UNPACKED_BYTES, parse_xml, unzip
from core.formats.kinds import FileKind, file_kind, require_kind
from core.formats.text import decode, printable, read_bytes
from core.formats.zone_kml import kml_features
from core.formats.zone_reading.json_files import json_features
from core.formats.zone_reading.layers import SHAPEFILE_SUFFIXES, geopackage_features, shapefile_features
from core.formats.zone_reading.openair import is_openair, openair_features
from core.formats.zone_reading.properties import listed
from core.formats.zone_reading.regions import Region

EXPECTED = "zones are read from GeoJSON, ED-269, ED-318, Esri JSON, KML, KMZ, OpenAir, GeoPackage and shapefiles"
_ZIPS = (FileKind.ZIP, FileKind.KMZ, FileKind.ZIPPED_SHAPEFILE)
_READABLE = (*_ZIPS, FileKind.KML, FileKind.XML, FileKind.GEOPACKAGE, FileKind.SHAPEFILE)
_ZONE_SUFFIXES = (".kml", ".kmz", ".zip", ".gpkg", ".geojson", ".geojsonl", ".openair", ".air")
_COMPANIONS = re.compile(r"\.(sb[nx]|qix|qmd|qpj|qml|sld|lyr|fix|shp\.xml|xsl|png|jpe?g|gif|svg)$", re.IGNORECASE)
"""Indexes, styles and pictures, which hold no zones."""
_MAX_ZIP_DEPTH = 2


def file_features(path: Path, name: str, on_map: Region | None, notices: list[str]) -> Iterator[object]:
    data = read_bytes(path)
    kind = file_kind(data)
    if kind is FileKind.SHAPEFILE or path.suffix.lower() in SHAPEFILE_SUFFIXES[3:]:
        return iter(shapefile_features(_beside(path), name, on_map, notices))
    log = path.with_name(f"{path.name}-wal")
    if kind is FileKind.GEOPACKAGE and log.is_file() and log.stat().st_size:
        raise InvalidInput(name, "has changes that are still in its -wal file; close the program that has it open")
    return _Reader(on_map, notices).features(data, name)


def _beside(path: Path) -> dict[str, bytes]:
    """The parts of the shapefile that this file is one of."""
    found = ((suffix, path.with_suffix(x)) for suffix in SHAPEFILE_SUFFIXES for x in (suffix.upper(), suffix))
    return {suffix: read_bytes(part) for suffix, part in found if part.is_file()}


class _Reader:
    def __init__(self, on_map: Region | None, notices: list[str]) -> None:
        self._on_map, self._notices = on_map, notices
        self._unpacked_bytes = 0

    def features(self, data: bytes, name: str, depth: int = 0, documents: tuple[str, ...] = ()) -> Iterator[object]:
        """`documents` are the KML files of the same zip, to which a network link may lead."""
        kind = require_kind(data, name, _READABLE, EXPECTED)
        if kind in _ZIPS:
            yield from self._zipped(data, name, depth + 1)
        elif kind is FileKind.GEOPACKAGE:
            yield from geopackage_features(data, name, self._on_map, self._notices)
        elif kind is FileKind.SHAPEFILE:
            raise InvalidInput(name, f"is {kind}; {EXPECTED}")
        elif kind is not None:
            root = parse_xml(data, name, self._notices)
            yield from kml_features(root, name, self._notices, documents=documents, expected=EXPECTED)
        else:
            text = decode(data, name, self._notices)
            if is_openair(text):
                yield from openair_features(text, name, self._notices)
            elif re.match(r"\s*([\x1e{\[]|$)", text):
                yield from json_features(text, name, EXPECTED)
            else:
                is_table = re.match(r"[^\n]*[,;\t]", text[:1000])
                raise InvalidInput(
                    name, f"is {'a table, such as CSV' if is_table else 'text of an unknown kind'}; {EXPECTED}"
                )

    def _zipped(self, data: bytes, name: str, depth: int) -> Iterator[object]:
        if depth > _MAX_ZIP_DEPTH:
            raise InvalidInput(name, "is a zip file in a zip file in a zip file; unpack it")
        members = {
            path: member
            for key, member in unzip(data, name).items()
            if not key.endswith(("/", "\\"))
            and not (path := PurePosixPath(key.replace("\\", "/"))).name.startswith(".")
            and "__MACOSX" not in path.parts
        }
        self._unpacked_bytes += sum(map(len, members.values()))
        if self._unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InvalidInput(name, f"unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB; split it")
        shapefiles: dict[str, dict[str, bytes]] = {}
        others, unread = [], []
        for path, member in members.items():
            if path.suffix.lower() in SHAPEFILE_SUFFIXES:
                parts = shapefiles.setdefault(str(path.with_suffix("")).lower(), {})
                if parts.setdefault(path.suffix.lower(), member) != member:
                    raise InvalidInput(name, f"holds two files named {listed([str(path)])}, but for their case")
            elif path.suffix.lower() in _ZONE_SUFFIXES or _holds_zones(member):
                others.append(path)
            elif not _COMPANIONS.search(path.name):
                unread.append(path.name)
        for stem in [stem for stem, parts in shapefiles.items() if not parts.keys() & {".shp", ".shx"}]:
            unread += [stem + suffix for suffix in shapefiles.pop(stem)]
        if not shapefiles and not others:
            raise InvalidInput(
                name, f"is a zip file with no zones in it ({listed(unread) or 'it is empty'}); {EXPECTED}"
            )
        if unread:
            self._notices.append(
                f"{name}: these files are not read, and any zones in them are NOT closed: {listed(unread)}"
            )
        for stem, parts in shapefiles.items():
            yield from shapefile_features(parts, f"{name}, {printable(stem[-100:])}.shp", self._on_map, self._notices)
        documents = tuple(path.name for path in others)
        for path in others:
            label = name if len(others) + len(shapefiles) == 1 else f"{name}, {printable(path.name[:100])}"
            yield from self.features(members[path], label, depth, documents)


def _holds_zones(data: bytes) -> bool:
    """For a member whose name does not tell, as .json and .txt do not."""
    if kind := file_kind(data):
        return kind in (FileKind.KML, FileKind.GEOPACKAGE)
    text = data.replace(b"\0", b"").decode("latin-1")
    return is_openair(text) or re.search(r'"(coordinates|horizontalProjection|rings|features)"\s*:', text) is not None
