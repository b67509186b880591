import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from airlane.cli.maps import ModelName
from core.airspace.city import MapSettings, Model
from core.errors import InvalidInput
from core.maps.mapfile import fingerprint, load_map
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
    ],
)
def test_bad_input_is_named_and_writes_nothing(words, cause):
    with pytest.raises(InvalidInput, match=cause):
        airlane_map(f"build {words}")
    assert [path.read_text() for path in Path().iterdir()] == [XML]
