"""A file of a kind that a reader does not read is named, with the kinds that it does."""

import gzip
import io
import lzma
import random
import zipfile
from contextlib import ExitStack

import pytest

from core.errors import InvalidInput
from core.maps.file_kinds import TAIL_BYTES
from core.maps.mapfile import load_map
from core.maps.obstacle_files import read_obstacle_file
from core.maps.rasters import open_rasters
from core.maps.sources import read_source

SHAPEFILE = b"\x00\x00\x27\x0a" + bytes(96)
GEOJSON = b'{"type": "FeatureCollection", "features": []}'
OSM = b'<osm version="0.6"/>'
BUSY_PAGE = b'<?xml version="1.0"?><!DOCTYPE html><html><p><strong>Error</strong>: runtime error</p></html>'


def zipped(name, size=10):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, random.Random(1).randbytes(size))
    return data.getvalue()


def read_elevations(path):
    with ExitStack() as stack:
        open_rasters(path, stack)


CASES = [
    (read_source, SHAPEFILE, "is one part of a shapefile; a map is built from OpenStreetMap XML, PBF or Overpass"),
    (read_source, zipped("roads.shp", 2 * TAIL_BYTES), "is a zipped shapefile; a map is built from"),
    (read_source, GEOJSON, "is GeoJSON; a map is built from"),
    (read_source, gzip.compress(GEOJSON), "is GeoJSON; a map is built from"),
    (read_source, b"[1, 2]", "is JSON of an unknown kind; a map is built from"),
    (read_source, b"<kml/>", "is KML; a map is built from"),
    (read_source, gzip.compress(b"<gpx/>"), "is GPX; a map is built from"),
    (read_source, b"<html>Not found</html>", "is a web page; a map is built from"),
    (read_source, BUSY_PAGE, "is a server's error page.* it says: runtime error$"),
    (read_source, zipped("city.osm"), "is a zip file; unpack it first"),
    (read_source, lzma.compress(OSM), "is a compressed file; unpack it first"),
    (read_source, gzip.compress(b"\0\0\0\x0d\n\tOSMHeader"), "is a compressed file; unpack it first"),
    (read_source, b'<osmChange version="0.6"><delete/></osmChange>', "holds changes to OpenStreetMap"),
    (read_source, b'<osm version="0.6"><action type="delete"><old/></action></osm>', "holds changes to OpenStreetMap"),
    (load_map, OSM, "is OpenStreetMap data, which is not an Airlane map file; make one with `airlane map build"),
    (load_map, b"SQLite format 3\0" + bytes(99), "is an SQLite database, which is not an Airlane map file"),
    (read_elevations, SHAPEFILE, "is not a GeoTIFF or an SRTM .hgt file.* but one part of a shapefile"),
    (read_elevations, b"NCOLS 4\nNROWS 4\n", "is not a GeoTIFF .* but an Esri ASCII grid"),
    (read_elevations, b"\x89HDF\r\n", "is not a GeoTIFF .* but a NetCDF or HDF file"),
    (read_elevations, zipped("contours.shp"), "is a zipped shapefile, and holds no .hgt, .tif or .tiff file"),
    (read_obstacle_file, SHAPEFILE, "is one part of a shapefile; an obstacle file is GeoJSON"),
    (read_obstacle_file, OSM, "is OpenStreetMap data; an obstacle file is GeoJSON"),
    (read_obstacle_file, b"lat,lon,height\n", "is CSV or other text.*; an obstacle file is GeoJSON"),
    (read_obstacle_file, b'{"elements": []}', "is Overpass JSON; an obstacle file is GeoJSON"),
    (read_obstacle_file, b'{"geometryType": "esriGeometryPoint", "features": []}', "is Esri JSON"),
    (read_obstacle_file, b'{"features": [], "properties": {"exceededTransferLimit": true}}', "is incomplete"),
    (read_obstacle_file, b'{"features": [], "numberMatched": 12}', "is incomplete.*numberMatched is 12"),
    (read_obstacle_file, b'{"features": [], "remark": "runtime error: timed out"}', "is incomplete.*timed out"),
]


@pytest.mark.parametrize(("read", "content", "cause"), CASES, ids=range(len(CASES)))
def test_a_file_that_cannot_be_used_is_named_for_what_it_is(tmp_path, read, content, cause):
    (path := tmp_path / "download").write_bytes(content)
    with pytest.raises(InvalidInput, match=f"download: {cause}"):
        read(path)


def test_a_login_page_saved_as_a_tile_is_not_called_truncated(tmp_path):
    (path := tmp_path / "N43E007.hgt").write_bytes(b"<!DOCTYPE html><html>Log in</html>")
    with pytest.raises(InvalidInput, match="but a web page"):
        read_elevations(path)
