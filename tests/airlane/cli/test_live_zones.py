import json
import math
from functools import partial

import pytest

from airlane.cli.zone_outcomes import show_added
from core import limits
from core.errors import InvalidInput
from core.zones import FlightOutcome, ZoneOutcome
from operator_client import Client
from tests.airlane.cli.test_live import at, command
from tests.support.operator import START_S, STREET, block
from tests.support.uss import Uss


@pytest.fixture
def uss(tmp_path):
    with Uss(STREET, tmp_path) as server:
        yield server


@pytest.fixture
def authority(uss, capsys):
    """Runs commands as an authority, while acme has the flight "a", which takes off in a minute."""
    trip = ("--from", at(0), "--to", at(8), "--id", "a", "--start", int(START_S) + 60)
    assert command(capsys, uss.address, uss.token("acme"), "plan", *trip).status == 0
    return partial(command, capsys, uss.address, uss.authority())


@pytest.fixture
def calls(monkeypatch):
    """How many zones each call of `add_zones` had."""
    sizes, add_zones = [], Client.add_zones

    def counted(client, zones, **options):
        sizes.append(len(zones))
        return add_zones(client, zones, **options)

    monkeypatch.setattr(Client, "add_zones", counted)
    return sizes


def square(east, north=0):
    corners = [block(east + x, north + y) for x, y in ((0.2, -0.2), (0.8, -0.2), (0.8, 0.2), (0.2, 0.2), (0.2, -0.2))]
    return [[[corner.lon, corner.lat] for corner in corners]]


def zone_file(folder, **features):
    """A feature is the polygons of a multipolygon."""
    path = folder / "zones.geojson"
    shapes = [{"id": id, "geometry": {"type": "MultiPolygon", "coordinates": x}} for id, x in features.items()]
    path.write_text(json.dumps({"features": shapes}))
    return path


def lines(result):
    return [json.loads(line) for line in result.out.splitlines()]


def listed(authority):
    return {zone["id"]: zone for zone in authority("zone", "list", "--json").json}


@pytest.mark.parametrize("verb", [("zone", "add"), ("hold", "start")])
def test_a_dry_run_tells_what_the_real_run_does_and_changes_nothing(uss, authority, verb):
    uss.advance(70)
    add = (*verb, "--centre", at(4.5), "--radius", 30, "--id", "z")
    flights = authority("flight", "list", "--json").json
    tried, text = authority(*add, "--dry-run", "--json").json, authority(*add, "--dry-run").out
    assert text.startswith("z would be added; flights: 1 affected")
    assert text.endswith("dry run: nothing was changed\n")
    assert (listed(authority), authority("flight", "list", "--json").json) == ({}, flights)
    assert authority(*add, "--json").json == tried | {"dry_run": False}
    assert (tried["affected"], list(listed(authority))) == (1, ["z"])


def test_the_authority_is_told_who_stays_inside_and_until_when(capsys):
    flights = (
        FlightOutcome("acme", "slow", "landing", START_S + 90),
        FlightOutcome("bolt", "stuck\x1b[2J", "contingent", math.inf),
        FlightOutcome("bolt", "quick", "rerouted"),
    )
    outcome = ZoneOutcome(affected=3, rerouted=1, diverted=1, contingent=1, late=2, flights=flights)
    show_added({"z": True}, outcome, dry_run=False, as_json=False)
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()] == [
        "z added; flights: 3 affected, 1 rerouted, 1 diverted, 1 contingent, 2 inside after it starts",
        "OPERATOR ID RESULT ZONE",
        "bolt quick rerouted out or down before it starts",
        "acme slow lands on a free spot inside until 2027-01-05T14:01:30Z",
        "bolt stuck [2J contingent inside, with no end known",
    ]
    show_added({"z": True}, outcome, dry_run=False, as_json=True)
    told = [(x["inside"], x["inside_until_s"]) for x in json.loads(capsys.readouterr().out)["flights"]]
    assert told == [(True, START_S + 90), (True, None), (False, None)]


def test_a_flight_that_lands_before_it_can_react_is_listed_though_none_is_affected(capsys):
    outcome = ZoneOutcome(late=1, flights=(FlightOutcome("acme", "low", "unchanged", START_S + 2),))
    show_added({"z": True}, outcome, dry_run=False, as_json=False)
    heading, _, row = (" ".join(line.split()) for line in capsys.readouterr().out.splitlines())
    assert heading == "z added; flights: 1 inside after it starts"
    assert row == "acme low lands before it can react inside until 2027-01-05T14:00:02Z"
    show_added({"z": True}, outcome, dry_run=False, as_json=True)
    told = json.loads(capsys.readouterr().out)
    assert (told["affected"], told["flights"][0]["result"]) == (0, "unchanged")


def test_a_circle_that_cannot_be_meant_is_refused(authority):
    swapped = authority("zone", "add", f"--centre={block(4).lon},{block(4).lat}", "--radius", 100)
    assert (swapped.status, "--centre: " in swapped.err, "are lat and lon swapped?" in swapped.err) == (2, True, True)
    assert "closes nothing" in authority("hold", "start", "--centre", at(4, 50), "--radius", 100, "--dry-run").err
    no_datum = authority("zone", "add", "--centre", at(4), "--radius", 100, "--upper-amsl", 90)
    assert (no_datum.status, "--upper-amsl: the map has no terrain" in no_datum.err) == (2, True)
    assert listed(authority) == {}


def test_a_file_is_added_in_one_call_and_the_list_says_where_each_zone_is(authority, tmp_path, calls):
    added = authority("zone", "add", zone_file(tmp_path, works=[square(4)], far=[square(400), square(402)]), "--json")
    assert [(x["id"], x["on_map"], x["rerouted"], x.get("counted_with")) for x in lines(added)] == [
        ("works", True, 1, None),
        ("far", False, 0, "works"),
    ]
    assert (calls, "off the map, and close nothing on it: 1 of 2" in added.err) == ([2], True)
    authority("zone", "add", "--centre", at(9), "--radius", 20, "--upper", 45, "--id", "crane")
    works, middle = listed(authority)["works"], block(4.5)
    assert works["centre"] == pytest.approx({"lat": middle.lat, "lon": middle.lon}, abs=2e-6)
    assert (works["east_west_m"], works["north_south_m"], works["radius_m"]) == (60, 40, None)
    rows = {line.split()[0]: " ".join(line.split()) for line in authority("zone", "list").out.splitlines()}
    assert rows["crane"].endswith(f"0.0 45.0 - - {block(9).lat:.5f},{block(9).lon:.5f} radius 20 m on")
    assert rows["far"].endswith(" m, 2 areas off")


def test_refused_zones_do_not_keep_the_others_open(authority, tmp_path, monkeypatch):
    authority("zone", "add", "--centre", at(9), "--radius", 20, "--id", "taken")
    file = zone_file(tmp_path, a=[square(4)], taken=[square(5)], odd=[square(6)], b=[square(7)])
    add_zones = Client.add_zones

    def choosy(client, zones, **options):
        if any(zone.id == "odd" for zone in zones):
            raise InvalidInput("zone.id", "odd is reserved")
        return add_zones(client, zones, **options)

    monkeypatch.setattr(Client, "add_zones", choosy)
    result = authority("zone", "add", file)
    assert (result.status, sorted(listed(authority))) == (2, ["a", "b", "taken"])
    assert "taken was not added: id: another zone" in result.err
    assert "odd was not added: zone.id: odd is reserved" in result.err
    assert result.out.splitlines()[:2] == ["a added", "b added"]


def test_a_file_too_large_for_one_message_takes_several(authority, tmp_path, calls, monkeypatch):
    file = zone_file(tmp_path, **{f"far{n}": [square(400 + n)] for n in range(9)}, works=[square(4)])
    monkeypatch.setattr(limits, "MAX_MESSAGE_BYTES", 500)
    assert "10 zones added, 9 off the map; flights: 1 affected" in authority("zone", "add", file).out
    assert (calls, len(listed(authority))) == ([3, 3, 3, 1], 10)


def test_a_feature_with_too_many_vertices_comes_and_goes_in_parts(authority, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ZONE_VERTICES", 10)
    file = zone_file(tmp_path, many=[square(east) for east in (400, 401, 402, 403, 4)])
    assert "1 rerouted" in authority("zone", "add", file, "--id", "city").out
    assert {id: x["areas"] for id, x in listed(authority).items()} == {"city": 2, "city.part2": 2, "city.part3": 1}
    assert authority("zone", "remove", "city").status == 0
    assert listed(authority) == {}
