import gzip
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from core.errors import AirlaneError, InvalidInput
from core.geo import Position
from core.maps import elevation
from core.maps.elevation import TerrainFiles, read_geoid, read_terrain
from core.maps.generated import grid_city
from tests.support.elevation_files import geotiff, ground_at, hgt_bytes, slope_m
from tests.support.streets import HOME, at

CITY = grid_city(3, 3)
TRUE_M = ground_at(*CITY.degrees.T)
UTM = {"crs": "EPSG:32617", "step": 30}
FEET = {"crs": "EPSG:2236", "step": 100}
TILE = hgt_bytes(25, -81, lambda lat, lon: 1200 * (lat - 25) + 2400 * (lon + 81))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*paths, city=CITY, **options):
    """The ground below each vertex, and the notices."""
    terrain, notices = read_terrain(TerrainFiles([Path(path) for path in paths], **options), city)
    return terrain.elevation_m(*city.degrees.T), "\n".join(notices)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def written(path, data):
    path.write_bytes(data)
    return path


def in_feet(east_m, north_m):
    return slope_m(east_m, north_m) / 0.3048


def test_an_srtm_tile_is_read_exactly_however_it_is_packed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    lat, lon = CITY.degrees.T
    for path in (
        written(tmp_path / "n25w081.SRTMGL3.hgt", TILE),
        written(tmp_path / "N25W081.hgt.gz", gzip.compress(TILE, 1)),
        zipped("tiles.zip", {"G17/N25W081.hgt": TILE, "__MACOSX/._N25W081.hgt": b"x", "README": b"x"}),
    ):
        ground_m, notices = read(path)
        assert ground_m == pytest.approx(1200 * (lat - 25) + 2400 * (lon + 81), abs=1e-3)
        assert not notices


def test_a_geographic_file_keeps_its_grid_cropped_to_the_map():
    def rough(east_m, north_m):
        return 50 + 30 * np.sin(east_m) * np.cos(north_m)

    terrain, _ = read_terrain(TerrainFiles([Path(geotiff("a.tif", rough))]), CITY)
    rows, columns = np.indices(terrain.amsl_m.shape)
    assert (terrain.lat_step, terrain.lon_step, terrain.amsl_m.shape) == (0.0005, 0.0005, (24, 26))
    true_m = ground_at(terrain.south + rows * 0.0005, terrain.west + columns * 0.0005, rough)
    assert terrain.amsl_m == pytest.approx(true_m, abs=1e-3)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (UTM, {}),
        (UTM | {"degrees": 30}, {}),
        ({"degrees": 180}, {}),
        ({"crs": "EPSG:3857", "step": 40}, {}),
        ({"tags": {"AREA_OR_POINT": "Point"}}, {}),
        ({"ground": in_feet, "band": {"units": "ft"}}, {}),
        ({"ground": in_feet}, {"unit": "ft"}),
        (FEET | {"ground": in_feet}, {"unit": "us-ft"}),
        (UTM | {"ground": in_feet, "crs": "EPSG:26917+6360"}, {}),
        (
            {
                "ground": lambda *xy: slope_m(*xy) * 100 - 9000,
                "dtype": "int16",
                "band": {"scales": 0.01, "offsets": 90},
            },
            {},
        ),
        ({"ground": lambda *xy: slope_m(*xy) - 25, "crs": "EPSG:4979"}, {"geoid": -25}),
        ({"ground": lambda *xy: slope_m(*xy) - 25}, {"geoid": -25, "ellipsoidal": True}),
        ({"crs": "EPSG:4326+3855"}, {"geoid": -25, "ellipsoidal": True}),
    ],
)
def test_any_grid_unit_and_datum_give_metres_above_sea_level(file, options):
    assert read(geotiff("a.tif", **file), **options)[0] == pytest.approx(TRUE_M, abs=0.02)


def test_pixel_is_point_puts_the_tie_point_at_a_pixels_centre(tmp_path):
    data = geotiff(tmp_path / "a.tif").read_bytes()
    is_area, is_point = (struct.pack("<4H", 1025, 0, 1, value) for value in (1, 2))
    assert data.count(is_area) == 1
    lat, lon = CITY.degrees.T
    ground_m, _ = read(written(tmp_path / "b.tif", data.replace(is_area, is_point)))
    assert ground_m == pytest.approx(ground_at(lat - 0.00025, lon + 0.00025), abs=0.01)


def test_a_zipped_geotiff_is_read_and_an_unstated_unit_is_named(tmp_path):
    ground_m, notices = read(zipped("a.zip", {"dem/a.TIF": geotiff(tmp_path / "a.tif", **UTM).read_bytes()}))
    assert ground_m == pytest.approx(TRUE_M, abs=0.01)
    assert "a.zip, a.TIF states no unit and was read as metres" in notices
    assert "resampled; below the lanes it is within 0.00 m" in notices


def test_tiles_join_without_a_seam_and_a_missing_one_is_named():
    west, east = geotiff("west.tif", shift=-28), geotiff("east.tif", shift=32)
    assert read(east, west)[0] == pytest.approx(TRUE_M, abs=0.01)
    with pytest.raises(InvalidInput, match=r"terrain: no file covers \d+ of the map's 117 vertices.*SRTM: N25W081"):
        read(west)


def test_a_map_across_the_antimeridian_joins_the_tiles_on_both_sides(tmp_path):
    city = grid_city(3, 1, origin=Position(-16.5, 179.999))
    west = written(tmp_path / "S17E179.hgt", hgt_bytes(-17, 179, lambda _, lon: 1200 * (lon - 179)))
    east = written(tmp_path / "S17W180.hgt", hgt_bytes(-17, -180, lambda _, lon: 1200 * (lon + 181)))
    for paths in ((west, east), (east, west)):
        assert read(*paths, city=city)[0] == pytest.approx(1200 * (city.degrees[:, 1] % 360 - 179), abs=1e-3)


def test_the_finest_file_wins_and_a_coarser_one_fills_its_voids():
    coarse = geotiff("coarse.tif", lambda *_: 20, step=0.001)
    fine = geotiff("fine.tif", lambda east_m, _: np.where(east_m < 100, 50, 0), step=0.0001, nodata=0)
    ground_m, notices = read(coarse, fine)
    assert set(ground_m[CITY.points[:, 0] < 80].round(3)) == {50}
    assert set(ground_m[CITY.points[:, 0] > 120].round(3)) == {20}
    assert "coarse.tif differs by up to 30 m" in notices


@pytest.mark.parametrize(("value", "nodata"), [(0, 0), (np.nan, None), (-9999, None), (-3e38, None), (32767, None)])
def test_a_small_void_is_bridged_and_named(value, nodata):
    def holed(east_m, north_m):
        return np.where(np.hypot(east_m - 100, north_m - 100) < 150, value, slope_m(east_m, north_m))

    ground_m, notices = read(geotiff("a.tif", holed, nodata=nodata))
    assert ground_m == pytest.approx(TRUE_M, abs=0.01)
    assert "had no elevation and were interpolated; 117 vertices lie over them" in notices


def test_a_datum_that_cannot_be_shifted_to_wgs84_is_named():
    assert "no known shift to WGS84" in read(geotiff("a.tif", crs="+proj=longlat +ellps=bessel"))[1]
    assert "no known shift" not in read(geotiff("b.tif", crs="EPSG:26917", step=30))[1]


def test_ground_at_exactly_zero_is_named():
    assert "exactly 0 m below every lane" in read(geotiff("a.tif", lambda *_: 0))[1]


def test_a_grid_that_is_too_fine_is_thinned(monkeypatch):
    monkeypatch.setattr(elevation, "MAX_TERRAIN_POINTS", 200)
    terrain, notices = read_terrain(TerrainFiles([Path(geotiff("a.tif"))]), CITY)
    assert terrain.amsl_m.size <= 200 and notices[-1].startswith("resampled")
    assert terrain.elevation_m(*CITY.degrees.T) == pytest.approx(TRUE_M, abs=0.01)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (FEET, "'US survey foot' and states none for its heights; give --terrain-unit"),
        ({"band": {"units": "fathom"}}, "the unit 'fathom' is not one of"),
        ({"crs": "EPSG:4979"}, "above the ellipsoid; give --geoid"),
        ({"dtype": "uint8"}, "a picture such as a hillshade"),
        ({"ground": lambda *_: -32768}, "only voids"),
        ({"ground": lambda east_m, _: np.where(east_m < -400, 5, np.nan)}, r"a void leaves a lane 6\d\d m from"),
        ({"origin": at(9000, 0)}, "no file covers 117 of"),
        ({"PROFILE": "BASELINE"}, "does not say where it lies"),
    ],
)
def test_a_geotiff_that_cannot_be_trusted_is_refused_with_the_cause(tmp_path, file, cause):
    geotiff("a.tif", **file)
    (tmp_path / "a.tif.aux.xml").unlink(missing_ok=True)
    with pytest.raises(InvalidInput, match=cause):
        read("a.tif")


def test_a_file_that_holds_no_elevations_is_refused_with_the_cause(tmp_path):
    tiff, archive = geotiff(tmp_path / "a.tif").read_bytes(), zipped(tmp_path / "a.zip", {"N25W081.hgt": TILE})
    for name, data, cause in (
        ("empty.tif", b"", "is empty"),
        ("a.vrt", b"<VRTDataset/>", "is not a GeoTIFF or an SRTM .hgt"),
        ("N25W081.hgt", TILE[:-2], "is truncated or no SRTM tile"),
        ("miami.hgt", TILE, "name it like N43E007.hgt"),
        ("head.tif", tiff[:20], "is damaged or truncated"),
        ("half.tif", tiff[: len(tiff) // 2], "is damaged or truncated"),
        ("half.zip", archive.read_bytes()[:-99], "is damaged, truncated or encrypted"),
        ("text.zip", zipped(tmp_path / "b.zip", {"a.txt": b"x"}).read_bytes(), "holds no .hgt"),
    ):
        with pytest.raises(InvalidInput, match=f"{name}: .*{cause}"):
            read(written(tmp_path / name, data))
    with pytest.raises(InvalidInput, match=r"absent\.tif: cannot be read"):
        read("absent.tif")


def test_a_geotiff_without_rasterio_names_the_extra(monkeypatch):
    geotiff("a.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(AirlaneError, match=r"a\.tif needs rasterio.*airlane\[terrain\]"):
        read("a.tif")


def test_the_geoid_height_is_read_from_a_grid_and_never_guessed(tmp_path):
    header = struct.pack(">4d2i", 25, 279, 1, 1, 2, 2)
    gtx = written(tmp_path / "geoid.gtx", header + np.array([-20, -20, -30, -30], ">f4").tobytes())
    assert read_geoid(gtx, HOME) == pytest.approx(-27.7)
    assert read_geoid(geotiff(tmp_path / "geoid.tif", lambda *_: -25.5), HOME) == -25.5
    with pytest.raises(InvalidInput, match=r"has no geoid height at 43\.7"):
        read_geoid(gtx, Position(43.7, 7.4))
    with pytest.raises(InvalidInput, match="gives 900 m, so it is no grid of geoid heights"):
        read_geoid(geotiff(tmp_path / "dem.tif", lambda *_: 900), HOME)
