import logging
import socket

import pytest

from core.errors import AirlaneError
from core.maps.generated import grid_city
from core.requests import Group, GroupRequest
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from core.wire.zones import encode_zone
from core.zones import Circle, Volume, Zone
from tests.support.browser import MARKUP, Tab, chromium
from tests.support.uss import ANY_PORT, Uss
from tests.support.web import post
from uss_server.web import views
from uss_server.web.app import start_web

CITY = grid_city(6, 6)
CORNERS = CITY.points[:, 0] + CITY.points[:, 1]
SOUTH_WEST, NORTH_EAST = CITY.position(int(CORNERS.argmin())), CITY.position(int(CORNERS.argmax()))
TRIP = {"id": "x", "groups": [{"waypoints": [{"lat": x.lat, "lon": x.lon}]} for x in (SOUTH_WEST, NORTH_EAST)]}
ASKS = {
    "history": {"operator": "acme", "id": "secret"},
    "find": {"id": "secret"},
    "plan": TRIP,
    "past": {"since_s": 0, "until_s": 2e9},
}


@pytest.fixture
def uss(tmp_path):
    with Uss(CITY, tmp_path, web=ANY_PORT) as uss:
        yield uss


def book(uss, operator, id):
    request = GroupRequest(id, (Group((SOUTH_WEST,), label="warehouses"), Group((NORTH_EAST,))))
    answer = uss.stub(uss.token(operator)).ComputePath(pb.ComputePathRequest(request=encode_request(request)))
    assert answer.HasField("flight")


def ask(uss, view, token, body=None):
    return post(uss, view, token, body if isinstance(body, bytes) else ASKS.get(view, {}) | (body or {}))[:2]


def ids(answer):
    return [flight["id"] for flight in answer[1]["flights"]]


def test_every_view_needs_a_token_that_is_in_force(uss):
    book(uss, "acme", "secret")
    revoked = uss.token("gone")
    uss.revoke("gone")
    for view in views.Views.NAMES:
        statuses = [ask(uss, view, token)[0] for token in (uss.token("acme"), None, "made-up", revoked)]
        assert statuses == [200, 401, 401, 401], view


def test_no_view_shows_a_rival_anything_and_an_authority_sees_all(uss):
    book(uss, "acme", "secret")
    uss.advance(600)
    book(uss, "acme", "secret-2")
    for view in views.Views.NAMES:
        status, answer = ask(uss, view, uss.token("rival"))
        assert status in (403, 404) if view == "history" else "acme" not in str(answer) and "secret" not in str(answer)
    assert ids(ask(uss, "flights", uss.authority())) == ["secret-2"]
    assert ids(ask(uss, "past", uss.authority())) == ["secret"]
    history = ask(uss, "history", uss.authority())[1]["history"]
    assert [event["kind"] for event in history] == ["approved", "activated", "ended"]


def test_after_the_pages_of_flights_only_changes_are_sent(uss, monkeypatch):
    monkeypatch.setattr(views, "PAGE_SIZE", 2)
    token = uss.token("acme")
    for name in "abc":
        book(uss, "acme", name)
    uss.settle()
    first = ask(uss, "flights", token)
    assert ids(first) + ids(ask(uss, "flights", token, {"page": first[1]["page"]})) == ["a", "b", "c"]
    assert ids(ask(uss, "changes", token, {"cursor": first[1]["cursor"]})) == []
    book(uss, "acme", "d")
    assert ids(ask(uss, "changes", token, {"cursor": first[1]["cursor"]})) == ["d"]


def test_a_dry_run_books_nothing(uss):
    status, plan = ask(uss, "plan", uss.token("acme"))
    assert (status, len(plan["stops"])) == (200, 2)
    assert ids(ask(uss, "changes", uss.authority())) == []


@pytest.mark.parametrize(
    ("view", "body", "status", "words"),
    [
        ("changes", b"{", 400, "not valid JSON"),
        ("changes", {"cursor": "x"}, 400, "cursor: must be a number"),
        ("flights", {"page": "x"}, 400, "page_token"),
        ("plan", {"groups": []}, 400, "groups: a request has 2"),
        ("plan", b" " * 300_000, 413, ""),
        ("_events", {}, 404, ""),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_question_gets_a_clear_answer(uss, view, body, status, words):
    answer = ask(uss, view, uss.token("acme"), body)
    assert answer[0] == status
    assert words in str(answer[1])


def test_a_token_stays_out_of_the_log_even_in_a_malformed_request(uss, caplog):
    caplog.set_level(logging.DEBUG)
    token = uss.token("acme")
    ask(uss, "figures", token)
    with socket.create_connection(("127.0.0.1", int(uss.server.web_url.rstrip("/").rpartition(":")[2]))) as link:
        link.sendall(f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\0\r\n\r\n".encode())
        assert b" 400 " in link.recv(100)
    assert "web request failed" in caplog.text
    assert token not in caplog.text


def test_an_occupied_port_is_an_error(uss):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(AirlaneError, match="cannot serve the map"):
        uss.run(start_web("127.0.0.1", taken.getsockname()[1], uss.server.service))


def test_an_operator_signs_in_follows_a_flight_and_tries_a_route(uss):
    book(uss, "rival", "hidden")
    uss.advance(20)
    token = uss.token("acme")
    with chromium() as browser:
        tab = Tab(browser, uss.server.web_url)
        for attempt in ("wrong", token):
            tab.page.fill("#token", attempt)
            tab.page.press("#token", "Enter")
            tab.shows("#refusal", "token")
        tab.ready()
        book(uss, "acme", MARKUP)
        uss.advance(30)
        tab.shows("#airborne", "1")
        tab.shows(".figures", "100%of 1 admitted")
        assert tab.page.evaluate("() => [airlane.traffic.flights.size, airlane.traffic.places.size]") == [1, 1]

        tab.page.click("#play")
        tab.page.mouse.click(*tab.page.evaluate("() => [airlane.sky.marks[0].px, airlane.sky.marks[0].py]"))
        tab.shows("#details-title", MARKUP)
        tab.shows("#details", "activated")
        tab.shows("#details", "History")
        tab.page.click("#close")

        zone = Zone("fire", (Volume(Circle(SOUTH_WEST, 40)),))
        uss.stub(uss.authority()).AddZone(pb.AddZoneRequest(zone=encode_zone(zone)))
        tab.page.click("#now")
        tab.until("airlane.ground.map.queryRenderedFeatures({layers: ['zone-areas']}).length")

        tab.page.click("#plan")
        tab.click(CITY.position(int((CITY.points[:, 0] - CITY.points[:, 1]).argmin())))
        tab.click(CITY.position(int(abs(CITY.points[:, :2] - CITY.points[:, :2].mean(0)).sum(1).argmin())))
        tab.shows("#details", "Earliest free route")
        tab.click(SOUTH_WEST)
        tab.until("document.querySelector('#details .warning')")

        assert not tab.page.evaluate("() => window.hacked || document.querySelector('img')")
        assert [error for error in tab.errors if "401" not in error] == []
        assert all(url.removeprefix("blob:").startswith(uss.server.web_url.rstrip("/")) for url in tab.urls)
        assert not any(token in url for url in tab.urls)

        with tab.page.expect_navigation():
            uss.revoke("acme")
        tab.page.locator("#sign-in").wait_for()
