"""The list of flights and refused orders, the search, and reported positions, on a USS."""

from dataclasses import asdict

import pytest

from core.requests import Deadline
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support.browser import DESKTOP, MARKUP, Tab, both_sizes
from tests.support.uss import ANY_PORT, START_S, Uss
from tests.support.uss_calls import booking, city, place, position_report, send_reports, trip
from tests.support.web import book_at_third_attempt, post, refuse
from uss_server.web import views

NOW_S = START_S + 3600


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    """An hour in: old flights, refusals, a silent aircraft, one that strays, and one that reports from its plan."""
    with Uss(city(), tmp_path_factory.mktemp("uss"), web=ANY_PORT) as uss:
        acme, bolt = uss.stub(uss.token("acme")), uss.stub(uss.token("bolt"))
        book_at_third_attempt(acme, "o-5")
        acme.ComputePath(booking("twin", (0, 100), (300, 100)))
        bolt.ComputePath(booking("twin", (0, 200), (300, 200)))
        refuse(acme, MARKUP, "first")
        refuse(acme, MARKUP, MARKUP)
        bolt.ComputePath(booking("hopeless", deadlines=(Deadline(1, 5),)))
        uss.advance(NOW_S - 20 - START_S)
        book_at_third_attempt(acme, "o-50", (0, 0), (0, 300), start_s=NOW_S + 600)
        change = encode_request(trip("o-50", deadlines=(Deadline(1, 5),)))
        assert acme.ChangeFlight(pb.ChangeFlightRequest(request=change, version=1)).HasField("rejection")
        silent = bolt.ComputePath(booking("silent", (300, 300), (0, 300))).flight
        steady = acme.ComputePath(booking("steady", (0, 0), (300, 0))).flight
        uss.advance(7)
        send_reports(bolt, position_report(silent, uss.clock()))
        for _ in range(13):
            uss.advance(1)
            send_reports(acme, position_report(steady, uss.clock(), north_m=3))
        yield uss


def signed_in(browser, uss, token, size=DESKTOP):
    tab = Tab(browser, uss.server.web_url, **size)
    tab.sign_in(token)
    return tab


@pytest.fixture(scope="module")
def opened(browser, uss):
    with signed_in(browser, uss, uss.authority()) as tab:
        yield tab


@pytest.fixture
def tab(opened):
    """It is paused between tests, since a page that draws takes a core."""
    middle = asdict(place(150, 150))
    opened.page.evaluate("(center) => { airlane.ground.map.jumpTo({center}); airlane.timeline.goLive(); }", middle)
    yield opened
    opened.page.evaluate(
        "() => [airlane.closeDetails(), airlane.list.setOpen(false), airlane.timeline.seek(airlane.timeline.timeS)]"
    )


def test_orders_that_are_over_come_newest_first_and_a_flight_outranks_its_refusals(uss, monkeypatch):
    monkeypatch.setattr(views, "PAGE_SIZE", 2)
    page, rows = {"cursor": 0, "more": True}, {}
    while page["more"]:
        page = post(uss, "closed", uss.token("acme"), {"cursor": page["cursor"]}).body
        rows = {row["id"]: row for row in page["summaries"]} | rows
    assert set(rows) == {"o-50", "o-5", "twin", MARKUP}
    assert (rows["o-5"]["state"], rows["o-5"]["take_off_s"]) == ("ended", pytest.approx(START_S, abs=2))
    assert rows[MARKUP]["note"].endswith(MARKUP)


def test_each_sees_the_reports_of_the_flights_that_it_may_see(uss):
    def reported(token):
        return [row[:3] for row in post(uss, "reports", token).body["reports"]]

    assert reported(uss.token("acme")) == [["acme", "steady", NOW_S]]
    assert reported(uss.authority()) == [["acme", "steady", NOW_S], ["bolt", "silent", NOW_S - 13]]


@both_sizes
def test_the_list_has_each_order_once_with_alerts_first_and_a_row_selects(browser, uss, size):
    with signed_in(browser, uss, uss.authority(), size) as tab:
        tab.shows("#alerts", "1")
        tab.page.click("#open-list")
        tab.until("byId('list-count').textContent === '8'")
        assert tab.column("state") == ["link lost", "in the air", "scheduled", *["refused"] * 2, *["ended"] * 3]
        for _ in range(2):
            tab.page.click("#list-head .id button")
        assert tab.column("id") == ["silent", "twin", "twin", "steady", "o-50", "o-5", "hopeless", MARKUP]

        tab.page.select_option("#list-state", "refused")
        assert tab.column("id") == ["hopeless", MARKUP]
        tab.page.select_option("#list-operator", "acme")
        assert tab.column("note") == [f"refused by the operator's agent: battery: {MARKUP}"]
        tab.page.click("#list-rows > div")
        tab.shows("#details", "battery: first")
        tab.page.click("#close")

        tab.page.select_option("#list-state", "All states")
        tab.page.fill("#list-text", "STEADY")
        tab.page.click("#list-rows > div")
        tab.shows("#report-now", "s ago, at 30 m, 3 m beside the plan")
        assert all(tab.is_clear(end) for end in (place(0, 0), place(300, 0)))
        assert not tab.page.is_visible("#cancel")


def test_a_search_opens_only_the_id_that_was_typed_and_older_rows_load_on_request(tab, monkeypatch):
    monkeypatch.setattr(views, "PAGE_SIZE", 2)
    tab.page.evaluate("() => (airlane.uss.closed.wanted = 1)")
    tab.shows("#airborne", "2")
    tab.find("o-5")
    tab.shows("#details", "Duration")
    assert tab.page.text_content("#details-title") == "o-5"
    for text, ids in (("twin", ["twin", "twin"]), ("o-", ["o-50", "o-5"])):
        tab.find(text)
        tab.until(f"byId('list-text').value === '{text}'")
        assert (tab.column("id"), tab.page.is_visible("#details")) == (ids, False)
    tab.find("o-500")
    tab.page.locator("#list-empty").wait_for()
    tab.page.fill("#list-text", "hopeless")
    assert tab.column("id") == []
    tab.page.click("#list-older")
    tab.shows("#list-rows", "hopeless")


def test_reports_are_drawn_where_they_were_made_and_only_at_their_time(tab, uss):
    tab.until("airlane.sky.reports.marks.length === 2")
    steady, silent = tab.page.evaluate("() => airlane.sky.reports.marks.map((x) => [x.px, x.py, x.ageS])")
    told = uss.stub(uss.token("acme")).GetFlight(pb.GetFlightRequest(id="steady")).telemetry
    assert steady[:2] == pytest.approx(tab.pixel(told.position), abs=0.2)
    assert silent[2] - steady[2] == pytest.approx(13, abs=0.6)
    tab.page.mouse.click(*silent[:2])
    tab.shows("#details", "link lost")
    tab.seek(NOW_S - 60)
    assert tab.page.evaluate("() => airlane.sky.reports.marks.length") == 0


def test_an_authority_tries_a_route_and_is_offered_no_booking(tab):
    tab.page.click("#plan")
    tab.page.evaluate(
        "(ends) => ends.forEach((end) => airlane.tool.click(maplibregl.LngLat.convert(end)))",
        [asdict(place(0, 0)), asdict(place(0, 100))],
    )
    tab.shows("#details", "Earliest free route")
    assert not tab.page.locator("#book").count()


def test_new_refusals_and_alerts_reach_an_open_list(browser, tmp_path):
    with Uss(city(), tmp_path, web=ANY_PORT) as uss, signed_in(browser, uss, uss.token("acme")) as tab:
        acme = uss.stub(uss.token("acme"))
        tab.page.click("#open-list")
        refuse(acme, "b", "too far")
        tab.shows("#list-rows", "refused")
        tab.shows(".figures", "0%of 1 admitted")

        flights = [acme.ComputePath(booking(id)).flight for id in "ab"]
        uss.advance(15)
        ahead, behind = (position_report(flight, uss.clock()) for flight in flights)
        between = (ahead.telemetry.position.lon + behind.telemetry.position.lon) / 2
        ahead.telemetry.position.lon = behind.telemetry.position.lon = between
        send_reports(acme, ahead, behind)
        tab.shows("#alerts", "2")
        assert (sorted(tab.column("id")), tab.column("state")) == (["a", "b"], ["nonconforming", "proximity"])
        assert len(post(uss, "conflicts", uss.token("acme"), {"since_s": START_S}).body["conflicts"]) == 2
        assert post(uss, "conflicts", uss.token("rival"), {"since_s": START_S}).body["conflicts"] == []
