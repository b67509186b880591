import json
import re
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.airspace.city import MapSettings
from core.errors import InvalidInput
from core.formats.export import Format
from core.formats.flights import flight_line, invalid, read_flights
from core.geo import Position
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from core.requests import Group, GroupRequest
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support.files import SQUARE, START_S, delivery_record, saved
from tests.support.surveys import grid_survey
from tests.support.uss import Uss

CITY = grid_city(4, 4, settings=MapSettings(ground_amsl_m=2.0, ground_wgs84_m=-25.0))


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False, env={"AIRLANE_SERVER": None})


@pytest.fixture
def flights(tmp_path):
    save_map(CITY, tmp_path / "city")
    records = [delivery_record("a", ""), delivery_record("b", ""), invalid("c", "line 3, client: is missing")]
    return saved(tmp_path, b"".join(map(flight_line, records)), "acme.jsonl")


@pytest.mark.parametrize("format", Format)
def test_one_flight_is_exported_in_every_format(flights, tmp_path, format):
    out = tmp_path / "out"
    result = run("export", flights, "--map", tmp_path / "city", "--id", "b", "--format", format, "--out", out)
    assert "wrote 1 flight to" in result.stderr
    assert "25.77" in out.read_text("utf-8")


@pytest.mark.parametrize(("origin", "warns"), [(CITY.origin, False), (Position(43.7, 7.4), True)])
def test_export_warns_of_a_map_of_another_place(flights, tmp_path, origin, warns):
    save_map(replace(CITY, origin=origin), tmp_path / "city")
    result = run("export", flights, "--map", tmp_path / "city", "--format", "f3548")
    assert (result.exit_code, "is it the right map?" in result.stderr) == (0, warns)


def test_all_missions_go_into_a_folder_with_their_take_off_times(flights, tmp_path):
    result = run("export", flights, "--format", "plan", "--out", tmp_path / "missions")
    assert sorted(path.name for path in (tmp_path / "missions").iterdir()) == ["a.plan", "b.plan"]
    assert "'b': start the mission at 2027-01-05T14:00:00Z" in result.stderr
    assert "left out 1 with no trajectory" in result.stderr
    assert "from before" not in result.stderr
    again = run("export", flights, "--id", "a", "--format", "plan", "--out", tmp_path / "missions")
    assert "missions from before, which may be cancelled or replaced: b.plan\n" in again.stderr


@pytest.mark.parametrize(
    ("out", "names"),
    [
        ("missions", ["survey-sortie-1.plan", "survey-sortie-2.plan"]),
        ("missions/x.plan", ["x-sortie-1.plan", "x-sortie-2.plan"]),
    ],
)
@pytest.mark.parametrize(("autopilot", "firmware"), [("ardupilot", 3), ("PX4", 12)])
def test_an_autopilot_gets_a_file_for_each_sortie(tmp_path, out, names, autopilot, firmware):
    said = run(
        "export", saved(tmp_path, flight_line(grid_survey())), "--autopilot", autopilot, "-o", tmp_path / out
    ).stderr
    files = sorted((tmp_path / "missions").iterdir())
    assert [path.name for path in files] == names
    assert [json.loads(path.read_text())["mission"]["firmwareType"] for path in files] == [firmware] * 2
    assert "start sortie 1 at 2027-01-05T14:00:00Z" in said
    assert "start sortie 2 at 2027-01-05T14:0" in said


@pytest.mark.parametrize("options", [["--format", "wpl"], ["--autopilot", "ardupilot"]])
def test_export_states_the_margin_and_warns_until_the_booking_has_it(tmp_path, options):
    def said(time_margin_s):
        flights = saved(tmp_path, flight_line(grid_survey(time_margin_s=time_margin_s)))
        return run("export", flights, *options, "--out", f"{tmp_path}/missions/").stderr

    needed = re.search(
        r"warning: needs a time margin of (\d+) s on stock ArduCopter, but the booking has 0 s", said(0)
    )[1]
    enough = said(int(needed))
    assert f"needs a time margin of {needed} s on stock ArduCopter; the booking has {needed} s" in enough
    assert "warning" not in enough


def test_a_mission_for_an_ideal_aircraft_and_no_autopilot_says_what_it_lacks(flights, tmp_path):
    said = run("export", flights, "--id", "a", "--out", tmp_path / "a.waypoints").stderr
    assert all(words in said for words in ("--aircraft multicopter", "MIS_OPTIONS is 4", "QGroundControl misreads"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "both.plan"], "holds one flight, not 2"),
        (["--autopilot", "inav"], "--autopilot: must be one of ardupilot, px4"),
        (["--autopilot", "px4", "--out", "x.kml"], "is for plan and wpl, not kml"),
        (["--autopilot", "px4", "--id", "a"], "each of the 2 sorties needs a file"),
        (["--format", "plan", "--wait-for-start", "--out", "x"], "needs --autopilot ardupilot"),
        (["--id", "z"], "'z' is unknown"),
        (["--id", "c", "--format", "kml"], "has no trajectory"),
        (["--format", "gpx"], "must be one of jsonl"),
        (["--format", "f3548", "--out", "x.json"], "ground-wgs84"),
        (["--out", "acme.jsonl"], "is also an input"),
    ],
)
def test_an_export_that_cannot_be_made_says_why_and_writes_nothing(flights, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InvalidInput, match=message):
        run("export", flights, *words)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["acme.jsonl", "city"]


def test_a_server_gives_an_operator_its_own_flights_and_an_authority_all(tmp_path):
    trip = GroupRequest("", (Group((CITY.position(0),)), Group((CITY.position(9),))), START_S + 60)
    out = tmp_path / "out.jsonl"
    with Uss(CITY, tmp_path) as uss:
        for operator, id in (("acme", "kept"), ("acme", "cancelled"), ("bolt", "other")):
            uss.stub(uss.token(operator)).ComputePath(
                pb.ComputePathRequest(request=encode_request(replace(trip, id=id)))
            )
        uss.stub(uss.token("acme")).CancelFlight(pb.CancelFlightRequest(id="cancelled"))
        for token, expected in ((uss.token("acme"), ["kept"]), (uss.authority(), ["kept", "other"])):
            run("export", "--server", uss.address, "--token", token, "--format", "jsonl", "--out", out)
            assert [record.id for record in read_flights(out)] == expected
        printed = run("export", "--server", uss.address, "--token", uss.token("bolt"), "--format", "f3548").stdout
    (intent,) = json.loads(printed)["operational_intents"]
    assert intent["volumes"][0]["volume"]["altitude_lower"]["value"] == -29.99


def test_view_puts_refusals_under_their_files_operator_and_sets_the_zone(flights, tmp_path):
    mixed = saved(tmp_path, flight_line(delivery_record()) + flight_line(invalid("c", "line 3")), "flights.jsonl")
    run("view", mixed, "--map", tmp_path / "city", "--timezone", "Europe/Paris", "-o", tmp_path / "x.html")
    page = (tmp_path / "x.html").read_text("utf-8")
    assert set(re.findall(r'"operator":"(\w*)"', page)) == {"acme"}
    assert '"timezone":"Europe/Paris"' in page


def test_view_writes_a_replay_with_zones_and_warehouses(flights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zones = saved(tmp_path, {"type": "Polygon", "coordinates": [SQUARE]}, "stadium.geojson")
    orders = saved(tmp_path, "id,client,warehouse,battery\na,25.77 -80.19,25.771 -80.191,250", "orders.csv")
    assert run("view", flights, "--map", "city", "--zones", zones, "--requests", orders).stdout == "acme.html\n"
    page = (tmp_path / "acme.html").read_text("utf-8")
    assert all(text in page for text in ('"operator":"acme"', '"id":"stadium-1"', '"warehouse","lat":25.771'))
