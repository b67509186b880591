"""The files here are written by GDAL."""

import math
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Transformer

from core.errors import InvalidInput
from core.formats.zones import read_zones
from tests.support.files import SQUARE, START_S
from tests.support.zone_files import MIAMI, band, box, closed, read_file, zipped

pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided", "ignore:Normalized/laundered field name")
AREA = shapely.Polygon(SQUARE)
UTM = Transformer.from_crs(32617, 4326, always_xy=True)


def written(path, shapes, crs="EPSG:4326", layer=None, encoding=None, **fields):
    blobs = np.array([x if x is None or isinstance(x, bytes) else x.wkb for x in shapes], object)
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    options = {"layer": layer, "crs": crs, "encoding": encoding, "geometry_type": "Unknown"}
    pyogrio.raw.write(path, blobs, columns, list(fields), **options)
    return path


def parts(path, folder=""):
    return {folder + part.name: part.read_bytes() for part in path.parent.glob(f"{path.stem}.*")}


def read(path, **options):
    result = read_zones(path, now_s=START_S, **options)
    return result.zones, "\n".join(result.notices)


def test_every_layer_of_a_geopackage_is_read(tmp_path):
    path = written(
        tmp_path / "a.gpkg", [AREA, None, AREA], layer="areas", id=["a", "b", "c"], upper_m=[45, 9, math.nan]
    )
    written(path, [shapely.Point(581_000, 2_851_000)], "EPSG:32617", "masts", radius=[2], unit=["NM"])
    written(path, [AREA], layer="grid", CEILING=[100], UNIT=["Feet"], APT1_FAAID=["MIA"])
    (low, high, mast, cell), notices = read(path)
    assert (low.id, band(low), band(high), band(cell)) == ("a", (0, 45), (0, math.inf), (30.48, math.inf))
    circle = mast.volumes[0].area
    assert (circle.centre.lon, circle.centre.lat, circle.radius_m) == (*UTM.transform(581_000, 2_851_000), 3704)
    assert "zone b: it has no geometry" in notices


def test_a_zip_may_hold_several_shapefiles_in_folders(tmp_path):
    grid = written(tmp_path / "grid.shp", [AREA], "EPSG:4269", CEILING=[50], APT1_Enabled=["107-AA"])
    names = written(
        tmp_path / "names.shp", [AREA], encoding="cp1250", NAME=["Łódź"], upper_limit_altitude=[9], upper_m=[9]
    )
    members = parts(grid, "faa/") | {name.upper(): data for name, data in parts(names, "a/b/").items()}
    members |= {"__MACOSX/faa/._grid.shp": b"\0\5\26\7", "faa/grid.shp.xml": "<metadata/>", "more.gml": "<x/>"}
    (cell, named), notices = read_file(tmp_path, zipped(members))
    assert (band(cell), named.name) == ((15.24, math.inf), "Łódź")
    assert "NOT closed: more.gml\n" in notices


@pytest.mark.parametrize("suffix", [".shp", ".dbf", ".prj"])
def test_a_shapefile_is_read_from_any_of_its_parts(tmp_path, suffix):
    holed = shapely.Polygon(SQUARE, [box(-80.186, 25.774, -80.184, 25.776)])
    zones, notices = read(written(tmp_path / "a.b.shp", [holed, None], id=["x", "y"]).with_suffix(suffix))
    assert (closed(zones, [[-80.189, 25.771], [-80.185, 25.775]]).tolist(), len(zones)) == ([True, False], 1)
    assert notices.endswith("zone y: it has no geometry, so NOTHING is closed for it")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a.dbf": None, "a.shx": None}, "its .shx and .dbf must be beside it"),
        ({"a.shp": lambda data: data[:-20]}, "its .shp is damaged or cut short"),
        ({"a.shp": lambda data: data[:144] + b"\x7f" * 8 + data[152:]}, "some of its shapes cannot be read"),
        ({"a.dbf": lambda data: data[:-20]}, "its .dbf is cut short"),
        ({"a.shp": b"<OGRVRTDataSource/>" * 9}, "its .shp is damaged"),
        ({"a.prj": b'LOCAL_CS["Site grid",UNIT["metre",1]]'}, "cannot be converted"),
    ],
)
def test_a_shapefile_that_is_not_whole_is_refused(tmp_path, change, message):
    members = parts(written(tmp_path / "a.shp", [AREA, AREA], id=["x", "y"]))
    members |= {name: x(members[name]) if callable(x) else x for name, x in change.items()}
    with pytest.raises(InvalidInput, match=message):
        read_file(tmp_path, zipped({name: data for name, data in members.items() if data}))


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_with_no_stated_system_only_degrees_at_the_map_are_trusted(tmp_path, suffix):
    zones, notices = read(written(tmp_path / f"a.{suffix}", [AREA], None, id=["x"]), near=MIAMI)
    assert (len(zones), "states no coordinate system" in notices) == (1, True)
    for name, corners in (("utm", (580e3, 2850e3, 581e3, 2851e3)), ("site", (0, 0, 60, 60))):
        with pytest.raises(InvalidInput, match="states no coordinate system"):
            read(written(tmp_path / f"{name}.{suffix}", [shapely.box(*corners)], None, id=["x"]), near=MIAMI)


def test_a_long_edge_stays_straight_in_its_own_system(tmp_path):
    zones, _ = read(written(tmp_path / "a.shp", [shapely.box(400e3, 2800e3, 600e3, 2900e3)], "EPSG:32617", id=["x"]))
    east = np.linspace(400e3, 600e3, 333)
    edge, beyond = (np.column_stack(UTM.transform(east, np.full(333, north))) for north in (2900e3, 2900e3 + 1))
    assert closed(zones, edge, margin_m=0.02).all()
    assert not closed(zones, beyond).any()


@pytest.mark.filterwarnings("ignore:.*[Nn]on-standard", "ignore:Registering")
def test_a_curved_outline_is_followed_within_the_planners_margin(tmp_path):
    ring = struct.pack("<BII6d", 1, 8, 3, 570e3, 2850e3, 590e3, 2850e3, 570e3, 2850e3)
    zones, _ = read(written(tmp_path / "a.gpkg", [struct.pack("<BII", 1, 10, 1) + ring], "EPSG:32617", id=["x"]))
    angles = np.linspace(0, math.tau, 777)
    rim, beyond = (
        np.column_stack(UTM.transform(580e3 + x * np.cos(angles), 2850e3 + x * np.sin(angles))) for x in (1e4, 1e4 + 1)
    )
    assert closed(zones, rim, margin_m=0.02).all()
    assert not closed(zones, beyond).any()
    assert pyogrio.get_gdal_config_option("OGR_ARC_STEPSIZE") is None


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (
            "PRAGMA writable_schema = ON; INSERT INTO sqlite_master VALUES"
            " ('table', 'v', 'v', 0, 'CREATE VIRTUAL TABLE v USING VirtualOGR(''other.shp'')')",
            "has a virtual table",
        ),
        ("UPDATE a SET geom = substr(geom, 1, 60)", "damaged"),
    ],
)
def test_a_geopackage_that_points_elsewhere_or_has_a_damaged_shape_is_refused(tmp_path, statements, message):
    path = written(tmp_path / "a.gpkg", [AREA], id=["x"])
    with closing(sqlite3.connect(path)) as database:
        for (trigger,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
            database.execute(f'DROP TRIGGER "{trigger}"')
        database.executescript(statements)
    with pytest.raises(InvalidInput, match=message):
        read(path)


def test_a_geopackage_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="is cut short"):
        read_file(tmp_path, written(tmp_path / "a.gpkg", [AREA], id=["x"]).read_bytes()[:-5000])


def test_gdal_is_loaded_only_for_its_own_formats():
    check = "import sys, core.formats.zones; sys.exit(bool({'pyogrio', 'pyproj', 'astral'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
