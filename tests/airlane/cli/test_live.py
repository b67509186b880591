import io
import json
from functools import partial

import pytest

from tests.support.operator import START_S, STREET, block, delivery_for, run_airlane, trip, write_orders
from tests.support.uss import Uss


def at(east, north=0):
    return f"{block(east, north).lat},{block(east, north).lon}"


@pytest.fixture
def uss(tmp_path):
    with Uss(STREET, tmp_path) as server:
        yield server


@pytest.fixture
def acme(uss, capsys):
    """Runs commands as an operator that has the flight "a", which takes off in a minute."""
    run = partial(command, capsys, uss.address, uss.token("acme"))
    run("plan", "--from", at(0), "--to", at(8), "--id", "a", "--start", int(START_S) + 60)
    return run


@pytest.fixture
def authority(uss, capsys):
    return partial(command, capsys, uss.address, uss.authority())


def command(capsys, server, token, *arguments):
    return run_airlane(capsys, *arguments, "--server", server, "--token", token)


def test_a_flight_is_changed_flown_and_ended(uss, acme, tmp_path):
    assert acme("flight", "change", "a", "--start", "2027-01-05T14:02:00Z").status == 0
    assert "2027-01-05T14:02:00Z" in acme("flight", "show", "a").out
    order = write_orders(tmp_path / "new.jsonl", [delivery_for(3, start_s=START_S + 60)])
    assert acme("flight", "change", "a", order, "--version", 1).status == 1
    assert acme("flight", "change", "a", order, "--json").json["case"] == "case-3"
    refused = acme("flight", "change", "a", write_orders(order, [delivery_for(4, chargers=())]))
    assert (refused.status, "the old plan stands" in refused.err) == (1, True)
    uss.advance(62)
    assert acme("flight", "activate", "a", "--json").json["state"] == "activated"
    assert acme("flight", "cancel", "a").status == 1
    assert acme("flight", "end", "a").out.startswith("a: ended")
    kinds = [event["kind"] for event in acme("flight", "history", "a", "--json").json if event["kind"] != "rejected"]
    assert kinds == ["approved", "changed", "changed", "activated", "ended"]


def test_an_earlier_version_is_shown_as_replaced(acme):
    acme("flight", "change", "a", "--start", "2027-01-05T14:02:00Z")
    old, new = (acme("flight", "show", "a", "--version", version, "--json").json for version in (1, 2))
    assert (old["status"], old["reason"]) == ("replaced", "the flight is now at version 2")
    assert new["status"] == "approved"
    assert acme("flight", "show", "a", "--version", 1).out.startswith("a: replaced, version 1; ")


def test_a_cancelled_flight_is_shown_with_no_stops_and_no_times(acme):
    acme("flight", "cancel", "a")
    (line,) = acme("flight", "show", "a").out.splitlines()
    assert line.startswith("a: cancelled")
    assert acme("flight", "show", "a", "--json").json.keys().isdisjoint({"sorties", "visits"})
    assert acme("flight", "show", "a", "--version", 1, "--json").json["status"] == "replaced"
    (listed,) = acme("flight", "list", "--json").json
    assert (listed["state"], listed["take_off"], listed["landing"]) == ("cancelled", None, None)


def test_an_authority_lists_and_cancels_an_operators_flight(acme, authority, tmp_path):
    acme("submit", write_orders(tmp_path / "o.jsonl", [trip("[bold]b")]), "--out", tmp_path / "out")
    assert authority("flight", "cancel", "a", "--operator", "acme").out.startswith("a: cancelled")
    assert [flight["id"] for flight in authority("flight", "list", "--state", "open", "--json").json] == ["[bold]b"]
    assert [line.split()[1] for line in acme("flight", "list").out.splitlines()] == ["ID", "a", "[bold]b"]
    assert acme("flight", "list", "--state", "flying").status == 2


def test_a_zone_file_reroutes_and_a_watch_resumes_from_its_cursor(acme, authority, tmp_path):
    corners = [block(4.2, -0.2), block(4.8, -0.2), block(4.8, 0.2), block(4.2, 0.2), block(4.2, -0.2)]
    zones = tmp_path / "works.geojson"
    zones.write_text(json.dumps({"type": "Polygon", "coordinates": [[[c.lon, c.lat] for c in corners]]}))
    assert acme("zone", "add", zones).status == 1
    assert authority("zone", "add", zones, "--id", "works", "--json").json["rerouted"] == 1
    assert [(zone["id"], zone["active"]) for zone in acme("zone", "list", "--json").json] == [("works", True)]
    assert authority("zone", "add", "--centre", at(9), "--radius", 20, "--id", "works").status == 2
    assert authority("hold", "release", "works").status == 2
    assert authority("zone", "remove", "works").status == 0
    events = [json.loads(line) for line in acme("watch", "--cursor", 0, "--count", 4, "--json").out.splitlines()]
    assert sorted(event["kind"] for event in events) == ["approved", "rerouted", "zone_added", "zone_removed"]
    resumed = acme("watch", "--cursor", events[2]["cursor"], "--count", 1)
    assert resumed.out.split()[::2][:2] == [str(events[3]["cursor"]), "zone_removed"]


def test_a_hold_stops_an_aircraft_until_it_is_released(uss, acme, authority):
    uss.advance(90)
    assert authority("hold", "start", "--centre", at(3), "--radius", 150, "--id", "storm", "--json").json["held"] == 1
    assert "held by storm" in acme("flight", "show", "a").out
    uss.advance(5)
    assert "1 resumed" in authority("hold", "release", "storm").out


def test_telemetry_off_the_plan_brings_a_new_one(uss, acme, monkeypatch):
    uss.advance(62)
    assert acme("telemetry", "a", "--at", at(0), "--height", 10).out.startswith("a: activated")
    uss.advance(8)
    blown = block(0.4, 0.3)
    lines = [json.dumps({"id": "a", "lat": blown.lat, "lon": blown.lon, "height_m": 30}), '{"id": "a", "lat": 1}']
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("\n".join(lines).encode())))
    result = acme("telemetry", "--json")
    assert (result.status, "line 2, lon: " in result.err) == (2, True)
    assert [blown.lat, blown.lon] in [
        pytest.approx(point[1:3], abs=1e-6) for s in result.json["sorties"] for point in s
    ]
