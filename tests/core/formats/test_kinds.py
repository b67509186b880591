import gzip
import io
import sqlite3
import zipfile

import pytest

from core.errors import InvalidInput
from core.formats.kinds import FileKind, file_kind, require_kind
from core.maps.mapfile import MAGIC
from tests.support.cases import CASES


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "x")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (b"\0\0\x27\x0a" + bytes(96), FileKind.SHAPEFILE),
        (b"%PDF-1.7\n", FileKind.PDF),
        (MAGIC + bytes(20), FileKind.MAP),
        (gzip.compress(b"{}"), FileKind.COMPRESSED),
        (zipped("zones/a.dbf", "zones/A.SHP"), FileKind.ZIPPED_SHAPEFILE),
        (zipped("wpmz/template.kml", "wpmz/waylines.wpml"), FileKind.WPML),
        (zipped("doc.kml"), FileKind.KMZ),
        (zipped("content.xml", "mimetype"), FileKind.OTHER_WORKBOOK),
        (zipped("notes.txt"), FileKind.ZIP),
        (zipped("doc.kml")[:40], FileKind.ZIP),
        ((CASES / "merged_cells.xlsx").read_bytes(), FileKind.XLSX),
        ((CASES / "kml_month.kml").read_bytes(), FileKind.KML),
        ((CASES / "josm_deleted.osm").read_bytes(), FileKind.OSM),
        ('<?xml version="1.0"?><!-- <kml> --><gpx/>'.encode("utf-16"), FileKind.GPX),
        (b"\n<!DOCTYPE html>\n<title>Sign in</title>", FileKind.HTML),
        (b"<wfs:FeatureCollection/>", FileKind.GML),
        (b"<invoice/>", FileKind.XML),
        (bytes(range(256)), FileKind.BINARY),
    ],
)
def test_a_kind_is_told_from_the_content(data, kind):
    assert file_kind(data) is kind


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251"])
@pytest.mark.parametrize("text", ["", '{"id": "склад"}', "id;lat\r\n цех 25,7\r\n", "\x1e{}\n" * 9, "<5 kg,id"])
def test_plain_text_has_no_kind(text, encoding):
    assert file_kind(text.encode(encoding)) is None


def test_a_geopackage_is_told_from_another_database():
    with sqlite3.connect(":memory:") as database:
        database.execute("CREATE TABLE t (x)")
        assert file_kind(database.serialize()) is FileKind.SQLITE
        database.execute(f"PRAGMA application_id = {int.from_bytes(b'GPKG')}")
        assert file_kind(database.serialize()) is FileKind.GEOPACKAGE


def test_a_kind_that_is_not_read_is_named_with_those_that_are():
    assert require_kind(zipped("doc.kml"), "a.kmz", {FileKind.KMZ}, "zones are KMZ") is FileKind.KMZ
    with pytest.raises(InvalidInput, match=r"^a\.kmz: is a PDF document; zones are KMZ$"):
        require_kind(b"%PDF-1.4", "a.kmz", {FileKind.KMZ}, "zones are KMZ")
