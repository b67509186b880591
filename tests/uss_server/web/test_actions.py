"""The routes that write, and the download of missions."""

from dataclasses import asdict, replace

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.formats.order_json import order_to_json
from core.maps.generated import grid_city
from core.requests import Deadline, Group, GroupRequest, Priority, Stop
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import encode_zone
from core.zones import Polygon, Volume, Window, Zone, ZoneKind
from tests.support.uss import ANY_PORT, START_S, Uss
from tests.support.uss_calls import booking, circle, city, history, kinds, place, trip
from tests.support.web import post
from uss_server.web.actions import Actions

LATER_S = START_S + 600
ORDER = order_to_json(trip("a", start_s=LATER_S))
CIRCLE = {"id": "fire", "centre": asdict(place(150, 0)), "radius_m": 30}
ASKS = {
    "book": ORDER,
    "cancel": {"operator": "acme", "id": "a"},
    "mission": {"operator": "acme", "id": "a"},
    "add_zone": CIRCLE,
    "remove_zone": {"id": "fire"},
}


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path, web=ANY_PORT) as uss:
        yield uss


def audit(uss):
    return history(uss.stub(uss.authority()), include_plans=True)


def test_nobody_does_more_than_their_role_allows(uss):
    acme, rival, authority, revoked = uss.token("acme"), uss.token("rival"), uss.authority(), uss.token("gone")
    uss.revoke("gone")
    post(uss, "book", acme, ORDER)
    post(uss, "add_zone", authority, CIRCLE)
    before = audit(uss)
    refused = [(name, token, ASKS[name], 401) for name in Actions.NAMES for token in (None, "made-up", revoked)]
    refused += [
        ("add_zone", acme, CIRCLE | {"id": "other"}, 403),
        ("add_zone", acme, CIRCLE | {"id": "other", "dry_run": True}, 403),
        ("remove_zone", acme, ASKS["remove_zone"], 403),
        ("book", authority, ORDER, 403),
        ("book", acme, order_to_json(trip("urgent", priority=Priority.EMERGENCY)), 403),
        *((name, rival, ask, 404) for name in ("cancel", "mission") for ask in (ASKS[name], {"id": "a"})),
    ]
    assert [post(uss, *ask).status for *ask, _ in refused] == [status for *_, status in refused]
    assert audit(uss) == before


def test_the_history_is_the_one_that_grpc_writes(uss, tmp_path_factory):
    hopeless = {"deadlines": (Deadline(1, 5),)}
    outline = (place(120, -20), place(180, -20), place(150, 40))
    storm = Zone("storm", (Volume(Polygon(outline), 10, 90),), (Window(START_S + 5, LATER_S),), ZoneKind.HOLD, "Storm")
    terms = {"kind": "hold", "name": "Storm", "lower_m": 10, "upper_m": 90, "start_s": START_S + 5, "end_s": LATER_S}
    acme, authority = uss.token("acme"), uss.authority()
    for route, token, ask in (
        ("book", acme, ORDER),
        ("book", acme, order_to_json(trip("hopeless", **hopeless))),
        ("add_zone", authority, CIRCLE | {"dry_run": True}),
        ("add_zone", authority, CIRCLE),
        ("add_zone", authority, {"id": "storm", "outline": list(map(asdict, outline)), **terms}),
        ("remove_zone", authority, {"id": "fire"}),
        ("cancel", acme, {"id": "a"}),
    ):
        assert post(uss, route, token, ask).status == 200
    with Uss(city(), tmp_path_factory.mktemp("grpc")) as other:
        operator, city_hall = other.stub(other.token("acme")), other.stub(other.authority())
        operator.ComputePath(booking("a", start_s=LATER_S))
        operator.ComputePath(booking("hopeless", **hopeless))
        city_hall.AddZone(circle("fire", (150, 0), 30))
        city_hall.AddZone(pb.AddZoneRequest(zone=encode_zone(storm)))
        city_hall.RemoveZone(pb.RemoveZoneRequest(id="fire"))
        operator.CancelFlight(pb.CancelFlightRequest(id="a"))
        assert audit(uss) == audit(other)
    assert set(kinds(audit(uss))) == {"approved", "rejected", "zone_added", "rerouted", "zone_removed", "cancelled"}


def test_a_repeated_booking_books_once_and_tells_how_the_flight_stands(uss):
    acme = uss.token("acme")
    first, second = (post(uss, "book", acme, ORDER).body for _ in range(2))
    assert (first["repeated"], second["repeated"], second["flight"]) == (False, True, first["flight"])
    post(uss, "cancel", acme, {"id": "a"})
    assert post(uss, "book", acme, ORDER).body["flight"]["state"] == "cancelled"
    assert kinds(audit(uss)) == ["approved", "cancelled"]


def test_a_dry_run_foretells_what_the_zone_does(uss):
    post(uss, "book", uss.token("acme"), order_to_json(trip("a")))
    uss.advance(21)
    foretold = post(uss, "add_zone", uss.authority(), CIRCLE | {"dry_run": True}).body
    assert [(flight["id"], flight["late"]) for flight in foretold["flights"]] == [("a", True)]
    assert foretold == post(uss, "add_zone", uss.authority(), CIRCLE).body | {"on_map": True}
    far = CIRCLE | {"id": "far", "centre": asdict(place(9000, 0)), "dry_run": True}
    assert post(uss, "add_zone", uss.authority(), far).body["on_map"] is False


def test_conflicts_and_limits_have_their_statuses(uss):
    acme, slow = uss.token("acme", max_open_flights=1), uss.token("slow", rate_per_s=0.01)
    post(uss, "book", acme, order_to_json(trip("a")))
    uss.advance(10)
    post(uss, "book", slow, ORDER)
    answers = [
        post(uss, "book", acme, ORDER),
        post(uss, "cancel", acme, {"id": "a", "version": 1}),
        post(uss, "cancel", acme, {"id": "a"}),
        post(uss, "book", acme, ORDER | {"id": "b"}),
        post(uss, "cancel", slow, {"id": "a"}),
    ]
    assert [(answer.status, answer.body["code"]) for answer in answers] == [
        (409, "ALREADY_EXISTS"),
        (409, "ABORTED"),
        (409, "FAILED_PRECONDITION"),
        (429, "RESOURCE_EXHAUSTED"),
        (429, "RESOURCE_EXHAUSTED"),
    ]
    assert "quota" in answers[3].body["error"]
    assert int(answers[4].headers["Retry-After"]) > 0


def test_bad_input_names_its_field_and_changes_nothing(uss):
    for route, ask, words in (
        ("add_zone", CIRCLE | {"dryrun": True}, "dryrun: is not a known field; did you mean dry_run?"),
        ("add_zone", CIRCLE | {"dry_run": "yes"}, "dry_run: must be true or false"),
        ("add_zone", CIRCLE | {"radius_m": -1}, "radius_m: must be above 0"),
        ("add_zone", CIRCLE | {"centre": [1, 2]}, "centre: must be an object"),
        ("add_zone", CIRCLE | {"outline": []}, "outline: give either"),
        ("add_zone", {"id": "x", "outline": [CIRCLE["centre"]]}, "at least 3 different positions"),
        ("add_zone", CIRCLE | {"start_s": 9, "end_s": 8}, "must come before the end"),
        ("remove_zone", {}, "id: is missing"),
        ("cancel", {"id": "a", "version": -1}, "version: must be"),
        ("cancel", {"id": "a"}, "operator: an authority must say whose"),
        ("mission", {"id": "a", "format": "kml"}, "format: must be one of plan, wpl"),
        ("book", {"id": "a"}, "groups: is missing"),
    ):
        status, body, _ = post(uss, route, uss.authority(), ask)
        assert (status, words in body["error"]) == (400, True), body
    assert audit(uss) == []


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """A USS for multicopters, with a flight of two sorties."""
    streets = grid_city(4, 4, settings=MapSettings.for_aircraft(MULTICOPTER))
    groups = (Group((place(0, 0),)), Group((place(200, 100),), Stop.LAND, 60), Group((place(0, 100),)))
    request = GroupRequest("survey", groups, LATER_S)
    with Uss(streets, tmp_path_factory.mktemp("real"), web=ANY_PORT) as uss:
        for order in (request, replace(request, id="../gone", start_s=LATER_S + 900)):
            assert "flight" in post(uss, "book", uss.token("acme"), order_to_json(order)).body
        yield uss


@pytest.mark.parametrize(
    ("ask", "options", "count"),
    [
        ({"format": "plan"}, [], 1),
        ({"format": "plan", "autopilot": "px4"}, ["--autopilot", "px4"], 2),
        (
            {"format": "wpl", "autopilot": "ardupilot", "wait_for_start": True},
            ["--autopilot=ardupilot", "--wait-for-start"],
            2,
        ),
    ],
)
def test_a_download_has_the_files_and_notices_of_export(real, tmp_path, ask, options, count):
    words = ["export", "--server", real.address, "--token", real.token("acme"), "--id", "survey", *options]
    said = CliRunner().invoke(app, [*words, "--format", ask["format"], "--out", f"{tmp_path}/"]).stderr.splitlines()
    answer = post(real, "mission", real.token("acme"), {"id": "survey", **ask}).body
    assert {x["name"]: x["text"].encode() for x in answer["files"]} == {
        x.name: x.read_bytes() for x in tmp_path.iterdir()
    }
    assert len(answer["files"]) == count
    assert answer["notices"] == said[:-1]


def test_a_flight_that_is_not_to_be_flown_has_no_mission(real):
    acme, name = real.token("acme"), {"id": "../gone"}
    assert [file["name"] for file in post(real, "mission", acme, name).body["files"]] == ["_gone_29af1726.plan"]
    waiting = post(real, "mission", acme, name | {"autopilot": "px4", "wait_for_start": True})
    assert (waiting.status, "PX4 cannot wait" in waiting.body["error"]) == (400, True)
    post(real, "cancel", acme, name)
    status, body, _ = post(real, "mission", acme, name)
    assert (status, "has no trajectory (cancelled" in body["error"]) == (409, True)
