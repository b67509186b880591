import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from airlane.cli.maps import ModelName
from core.aircraft import MULTICOPTER, AircraftProfile
from core.airspace.city import MapSettings, Model
from core.errors import InvalidInput
from core.maps.mapfile import fingerprint, load_map
from tests.support.elevation_files import geotiff
from tests.support.streets import ROAD, osm_xml

XML = osm_xml(([(0, 0), (995, 0)], ROAD), ([(0, 0), (0, 50)], {"highway": "steps"}), ([(0, 90), (40, 90)], ROAD))


@pytest.fixture(autouse=True)
def streets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("streets.osm").write_text(XML)


def airlane_map(words):
    return CliRunner().invoke(app, ["map", *words.split()], catch_exceptions=False)


def test_build_reports_the_size_and_what_was_dropped():
    report = airlane_map("build streets.osm -o city").stdout
    assert load_map("city").settings == MapSettings()
    for fact in (
        "1.0 km in 1 lane\n",
        "101 vertices, 100 edges",
        "4 layers, 30 to 60 m",
        "1 x not a road for cars",
        "1 x disconnected part, 0.04 km",
        fingerprint(load_map("city")),
        "© OpenStreetMap contributors",
    ):
        assert fact in report


def test_every_setting_reaches_the_file():
    flags = (
        "--layers 2 --floor 125 --separation 20 --speed 8 --climb 3 --ceiling 150 --ground-amsl 4 --ground-wgs84 -22"
    )
    built = json.loads(airlane_map(f"build streets.osm -o city --json {flags}").stdout)
    assert load_map("city").settings == MapSettings(Model.LAYERED, 2, 125, 20, 8, 3, 150, 4, -22)
    assert json.loads(airlane_map("info city --json").stdout).items() < built.items()
    assert "-22 m above the WGS84 ellipsoid" in airlane_map("info city").stdout


def test_a_flag_that_the_model_overrides_is_named():
    result = airlane_map("build generated -o city --model paper --layers 4")
    assert result.stderr == "airlane: --layers was not used: the paper's model is flat\n"
    assert load_map("city").settings.model is Model.PAPER
    assert list(ModelName) == list(Model)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-o city", "give exactly one of"),
        ("absent.osm -o city", "absent.osm: cannot be read"),
        ("streets.osm -o ./streets.osm", "is the source"),
        ("streets.osm -o .", "is not a regular file"),
        ("streets.osm -o absent/city", "the folder absent does not exist"),
        ("streets.osm -o city --speed nan", "speed: must be from"),
        ("streets.osm -o city --layers 12", "above the ceiling"),
        ("streets.osm -o city --terrain absent.tif", "absent.tif: cannot be read"),
        ("streets.osm -o a.tif --terrain a.tif", "is the source"),
        ("streets.osm -o city --terrain a.tif --ground-amsl 4", "ground-amsl: is for flat ground"),
        ("streets.osm -o city --terrain a.tif --geoid 49,5", "geoid: must be metres"),
        ("streets.osm -o city --terrain a.tif --geoid nan", "geoid: must be from"),
        ("streets.osm -o city --geoid 49", "geoid: needs --terrain"),
        ("streets.osm -o city --terrain-unit ft", "terrain-unit: needs --terrain"),
        ("streets.osm -o city --clearance -1", "clearance: must be from 0"),
        ("streets.osm -o city --building-height 0", "building-height: must be above 0"),
        ("streets.osm -o city --obstacles --model paper", "obstacles: the paper's model has none"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(words, cause):
    with pytest.raises(InvalidInput, match=cause):
        airlane_map(f"build {words}")
    assert [path.read_text() for path in Path().iterdir()] == [XML]


def test_ideal_map_says_that_it_separates_plans_only():
    assert "separates plans only" in airlane_map("build streets.osm -o city").stdout
    assert "separates plans only" in airlane_map("build streets.osm -o city --json").stderr
    assert Path("city").read_bytes()[12] == 1


def test_multicopter_map_fills_the_room_under_the_ceiling():
    report = airlane_map("build streets.osm -o city --aircraft multicopter").stdout
    assert "6 layers, 30 to 105 m" in report
    assert "multicopter, within 5 m across and 2.5 m in height" in report
    assert "plans only" not in report
    assert load_map("city").settings == MapSettings(layers=6, aircraft=MULTICOPTER)
    assert Path("city").read_bytes()[12] == 2
    assert "3 layers, 30 to 60 m" in airlane_map("build streets.osm -o city --aircraft multicopter --ceiling 77").stdout


def test_terrain_reaches_the_file_and_the_report():
    geotiff("hill.tif")
    words = "build streets.osm -o city --terrain hill.tif --geoid -25.5"
    report, data = airlane_map(words).stdout, Path("city").read_bytes()
    assert "hill.tif states no unit" in report and "by the ceiling: 0 moves" in report
    for text in (report, airlane_map("info city").stdout):
        assert "100 to 150 m above sea level, a point every 55.6 m" in text and "-25.5 m above the WGS84" in text
    airlane_map(words)
    assert (data[12], Path("city").read_bytes()) == (3, data)


def test_obstacles_are_for_real_aircraft_unless_a_flag_says_otherwise():
    house = [(500, 3), (520, 3), (520, 20), (500, 3)], {"building": "yes"}
    Path("town.osm").write_text(osm_xml(([(0, 0), (995, 0)], ROAD), house))
    for flags, version in (("", 1), ("--obstacles", 3), ("--aircraft multicopter --no-obstacles", 2)):
        airlane_map(f"build town.osm -o city {flags}")
        assert Path("city").read_bytes()[12] == version
    report = airlane_map("build town.osm -o city --aircraft multicopter --clearance 8 --building-height 200").stdout
    for fact in ("1 building; clearance 8 m", "no height    1 building", "by buildings: ", "cut off      1 part, 0.4"):
        assert fact in report
    assert "buildings; clearance 8 m" in airlane_map("info city").stdout
    assert "--clearance was not used" in airlane_map("build town.osm -o city --clearance 8").stderr
    assert "the source holds no obstacles" in airlane_map("build streets.osm -o city --obstacles").stdout


def test_profile_file_takes_what_it_leaves_out_from_the_multicopter():
    Path("heavy.toml").write_text("speed_mps = 6\nenvelope_vertical_m = 5\n", encoding="utf-16")
    facts = json.loads(airlane_map("build streets.osm -o city --aircraft heavy.toml --json").stdout)
    assert (facts["layers"], facts["speed_mps"], facts["top_m"]) == (5, 6, 110)
    assert load_map("city").settings.aircraft == AircraftProfile("heavy", speed_mps=6, envelope_vertical_m=5)


@pytest.mark.parametrize(
    ("flags", "profile", "message"),
    [
        ("--aircraft multicoptr", "", "aircraft: must be ideal, multicopter or a TOML file.*multicopter"),
        ("--aircraft none.toml", "", "none.toml"),
        ("--aircraft own.toml", "", "own.toml, limits: none is stated"),
        ("--aircraft own.toml", "speed_mps = 8,5", "own.toml: is not valid TOML"),
        ("--aircraft own.toml", "speed = 8", "own.toml, speed.*speed_mps"),
        ("--aircraft own.toml", "jerk_mps3 = nan", "own.toml, jerk_mps3"),
        ("--aircraft own.toml", "envelope_vertical_m = 0", "envelope_vertical_m: must be from 0.5 to 50"),
        ("--aircraft multicopter --floor 0", "", "floor: must be at least 5 m"),
        ("--aircraft multicopter --layers 7", "", "layers: the top layer's envelope reaches 122.5 m"),
        ("--aircraft multicopter --model paper", "", "aircraft: the paper's model has ideal aircraft alone"),
    ],
)
def test_aircraft_that_cannot_be_used_is_refused_with_the_cause(flags, profile, message):
    Path("own.toml").write_text(profile)
    with pytest.raises(InvalidInput, match=message):
        airlane_map(f"build streets.osm -o city {flags}")
    assert not Path("city").exists()
