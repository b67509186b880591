"""Tells what kind of file some bytes are, so that a reader can name one that it does not read."""

import io
import re
import zipfile
import zlib
from collections.abc import Container
from enum import StrEnum

from core.errors import InvalidInput

HEAD_BYTES = 4096
"""Enough to tell every kind but the zip files, which list their members at the end."""


class FileKind(StrEnum):
    """Each value completes "this file is ...". JSON, CSV and other plain text have no mark, and so no kind."""

    SHAPEFILE = "one part of a shapefile"
    ZIPPED_SHAPEFILE = "a zipped shapefile"
    GEOPACKAGE = "a GeoPackage"
    GEODATABASE = "a zipped Esri file geodatabase"
    FLATGEOBUF = "a FlatGeobuf file"
    PARQUET = "a Parquet file"
    SQLITE = "an SQLite database"
    KML = "KML"
    KMZ = "a KMZ file"
    WPML = "a DJI WPML mission"
    GPX = "GPX"
    GML = "GML or AIXM"
    OSM = "OpenStreetMap data"
    GRAPHML = "GraphML"
    HTML = "a web page"
    XML = "XML of an unknown kind"
    XLSX = "an Excel workbook"
    OLD_OFFICE = "an old Office file, such as .xls, or one with a password"
    OTHER_WORKBOOK = "an OpenDocument, Numbers or binary Excel file"
    DOCUMENT = "a Word, PowerPoint or RTF document"
    PDF = "a PDF document"
    IMAGE = "an image"
    TIFF = "a TIFF image or elevation file"
    MAP = "an Airlane map file"
    ZIP = "a zip file"
    COMPRESSED = "a compressed file"
    BINARY = "binary data of an unknown kind"


_MARKS = {
    rb"\x00\x00\x27\x0a": FileKind.SHAPEFILE,
    rb"[\x03\x83].[\x01-\x0c][\x01-\x1f]...\x00.{4}\x00\x00": FileKind.SHAPEFILE,
    rb"SQLite format 3\x00.{52}GP(KG|1[01])": FileKind.GEOPACKAGE,
    rb"SQLite format 3\x00": FileKind.SQLITE,
    rb"fgb\x03": FileKind.FLATGEOBUF,
    rb"PAR1\x15": FileKind.PARQUET,
    rb".{4}\n\tOSMHeader": FileKind.OSM,
    rb"\xd0\xcf\x11\xe0": FileKind.OLD_OFFICE,
    rb"\{\\rtf": FileKind.DOCUMENT,
    rb"%PDF-": FileKind.PDF,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF.{4}WEBP": FileKind.IMAGE,
    rb"II[*+]\x00|MM\x00[*+]": FileKind.TIFF,
    rb"AIRLANE-MAP\n": FileKind.MAP,
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": FileKind.COMPRESSED,
}
_ZIP_MEMBERS = {
    r"\.wpml$|wpmz/template\.kml$": FileKind.WPML,
    r"^xl/workbook\.xml$": FileKind.XLSX,
    r"^xl/workbook\.bin$|^content\.xml$|\.iwa$": FileKind.OTHER_WORKBOOK,
    r"^(word|ppt)/.*\.xml$": FileKind.DOCUMENT,
    r"\.shp$": FileKind.ZIPPED_SHAPEFILE,
    r"\.gdbtable$": FileKind.GEODATABASE,
    r"\.kml$": FileKind.KMZ,
}
_XML_ROOTS = {
    "kml|document|folder|placemark": FileKind.KML,
    "gpx": FileKind.GPX,
    "featurecollection|aixmbasicmessage|aixm-snapshot": FileKind.GML,
    "osm|osmchange": FileKind.OSM,
    "graphml": FileKind.GRAPHML,
    "html|head|body": FileKind.HTML,
}


def file_kind(data: bytes) -> FileKind | None:
    """The kind by the content alone, or None for plain text."""
    head = data[:HEAD_BYTES]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_kind(data)
    if kind := next((kind for mark, kind in _MARKS.items() if re.match(mark, head, re.DOTALL)), None):
        return kind
    # Without its zero bytes, the markup of UTF-16 and UTF-32 reads as ASCII.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").decode("latin-1")
    if re.match(r"<[?!A-Za-z]", text):
        return _xml_kind(text)
    is_wide = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or head.count(0) > len(head) // 4
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
    return FileKind.BINARY if not is_wide and controls > max(2, len(head) // 50) else None


def require_kind(data: bytes, name: str, readable: Container[FileKind], expected: str) -> FileKind | None:
    """The file's kind, if it is plain text or one of `readable`. `expected` tells the user what is read."""
    kind = file_kind(data)
    if kind is not None and kind not in readable:
        raise InvalidInput(name, f"is {kind}; {expected}")
    return kind


def _zip_kind(data: bytes) -> FileKind:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name.lower() for name in archive.namelist()]
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OSError, OverflowError):
        return FileKind.ZIP
    found = (kind for member, kind in _ZIP_MEMBERS.items() if any(re.search(member, name) for name in names))
    return next(found, FileKind.ZIP)


def _xml_kind(text: str) -> FileKind:
    if re.search(r"(dji|uav)\.com/wpmz", text):
        return FileKind.WPML
    if re.match(r"<!doctype\s+html", text, re.IGNORECASE):
        return FileKind.HTML
    root = re.search(r"<(?:[\w.-]+:)?([A-Za-z][\w.-]*)", re.sub(r"<!--.*?(-->|$)", "", text, flags=re.DOTALL))
    found = (kind for names, kind in _XML_ROOTS.items() if root and re.fullmatch(names, root[1], re.IGNORECASE))
    return next(found, FileKind.XML)
