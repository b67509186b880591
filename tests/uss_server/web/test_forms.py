"""A dispatcher and an authority at work in the browser, in New York, where 14:00 UTC is 09:00."""

import json
from pathlib import Path

import pytest

from core.geo import Position
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import decode_zone
from core.zones import Window, ZoneKind
from tests.support.browser import DESKTOP, MARKUP, Tab, both_sizes
from tests.support.uss import ANY_PORT, START_S, Uss
from tests.support.uss_calls import all_flights, booking, circle, city, history, kinds, place


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path, web=ANY_PORT) as uss:
        yield uss


def signed_in(browser, uss, token, size=DESKTOP):
    tab = Tab(browser, uss.server.web_url, timezone_id="America/New_York", **size)
    tab.sign_in(token)
    return tab


def zones(uss):
    return [decode_zone(zone) for zone in uss.stub(uss.authority()).ListZones(pb.ListZonesRequest()).zones]


@both_sizes
def test_a_dispatcher_books_once_downloads_the_mission_and_cancels(browser, uss, size):
    acme, ends = uss.stub(uss.token("acme")), (place(0, 300), place(200, 200))
    uss.stub(uss.authority()).AddZone(circle("fire", (50, 50), 20))
    with signed_in(browser, uss, uss.token("acme"), size) as tab:
        page = tab.page
        assert (page.is_visible("#find-id"), page.is_visible("#draw-zone")) == (True, False)
        tab.until("airlane.traffic.zones.size")
        tab.find("fire")
        tab.shows("#details", "No-fly zone")
        assert not page.locator("#reopen").count()
        page.click("#close")

        page.click("#plan")
        for end in ends:
            tab.click(end)
        offered = page.input_value("#route-start")
        page.select_option("#timezone", "UTC")
        assert page.input_value("#route-start") == offered.replace("T09:", "T14:") != offered
        page.select_option("#timezone", "America/New_York")
        page.fill("#route-start", "2027-01-05T09:30")
        page.fill("#route-id", MARKUP)
        tab.shows("#details", "Take-off2027-01-05 09:30:00 EST")
        assert all(map(tab.is_clear, ends))

        def lose_the_answer(route):
            route.fetch()
            route.abort()

        page.route("**/api/book", lose_the_answer, times=1)
        page.click("#book")
        tab.shows("#details", "It is safe to try again")
        page.click("#book")
        tab.shows("#details-title", MARKUP)
        (flight,) = all_flights(acme)
        assert (flight.request.id, flight.plan.sorties[0].points[0]) == (MARKUP, START_S + 1800)

        page.click("#mission")
        with page.expect_download() as download:
            page.click("#download")
        home = json.loads(Path(download.value.path()).read_text("utf-8"))["mission"]["plannedHomePosition"]
        assert home[:2] == pytest.approx([ends[0].lat, ends[0].lon])
        tab.shows("#mission-files", "start the mission at 2027-01-05 09:30:00 EST")
        page.select_option("#timezone", "UTC")
        tab.shows("#mission-files", "start the mission at 2027-01-05 14:30:00 UTC")

        page.click("#cancel")
        page.click("#cancel-no")
        assert kinds(history(acme)) == ["zone_added", "approved"]
        page.click("#cancel")
        page.click("#cancel-yes")
        tab.shows("#details", "Statecancelled")
        assert page.get_by_text("Do not fly the files").is_visible()
        assert kinds(history(acme)) == ["zone_added", "approved", "cancelled"]


@both_sizes
def test_an_authority_draws_a_circle_sees_the_dry_run_confirms_and_reopens(browser, uss, size):
    uss.stub(uss.token("acme")).ComputePath(booking(MARKUP, (0, 200), (300, 200), start_s=START_S + 900))
    with signed_in(browser, uss, uss.authority(), size) as tab:
        page = tab.page
        page.click("#draw-zone")
        tab.click(place(150, 300))
        tab.click(place(190, 300))
        tab.drag(place(150, 300), place(150, 200))
        assert float(page.input_value("#zone-radius")) == pytest.approx(40, abs=2)
        page.fill("#zone-name", MARKUP)
        page.fill("#zone-start", "2027-01-05T09:10")
        page.fill("#zone-end", "2027-01-05T10:00")
        page.click("#zone-check")
        tab.shows("#outcome-flights", f"{MARKUP}acmererouted")
        page.fill("#zone-upper", "110")
        page.fill("#zone-radius", "35")
        assert not page.is_visible("#zone-confirm")
        page.click("#zone-check")
        page.locator("#zone-confirm").wait_for()
        assert zones(uss) == []

        page.click("#zone-confirm")
        tab.shows("#details", "Closedrerouted1")
        (zone,) = zones(uss)
        (volume,) = zone.volumes
        assert (zone.name, zone.windows) == (MARKUP, (Window(START_S + 600, START_S + 3600),))
        assert (volume.lower_m, volume.upper_m, volume.area.radius_m) == (0, 110, 35)
        assert volume.area.centre.distance_m(place(150, 200)) < 3

        page.click("#close")
        tab.click_zone(place(150, 200))
        tab.shows("#details", "From2027-01-05 09:10:00 EST")
        page.click("#reopen")
        page.click("#reopen-yes")
        tab.shows("#details", "Reopened")
        assert zones(uss) == []


@both_sizes
def test_a_polygon_holds_flights_and_crossed_edges_and_unclear_times_are_refused(browser, uss, size):
    uss.stub(uss.token("acme")).ComputePath(booking("a", (0, 200), (300, 200)))
    uss.advance(15)
    corners = [place(40, 280), place(190, 280), place(190, 130), place(40, 130)]
    with signed_in(browser, uss, uss.authority(), size) as tab:
        page = tab.page
        page.click("#draw-zone")
        page.click("#zone-polygon")
        for corner in (*corners[:3], place(100, 305)):
            tab.click(corner)
        if tab.has_touch:
            page.click("#zone-done")
        page.click("#zone-check")
        tab.shows("#details .problem", "crosses itself")
        tab.drag(place(100, 305), corners[3])
        page.select_option("#zone-kind", "hold")
        for end, words in (("03-14T02:30", "is skipped"), ("11-07T01:30", "comes twice"), ("01-05T08:59", "passed")):
            page.fill("#zone-end", f"2027-{end}")
            page.click("#zone-check")
            tab.shows("#details .problem", words)
        page.fill("#zone-end", "2027-07-01T12:00")
        page.click("#zone-check")
        tab.shows("#outcome-flights", "inside")
        page.click("#zone-confirm")
        tab.shows("#details", "Closed")
        tab.shows("#alerts", "1")
        tab.until("airlane.ground.map.queryRenderedFeatures({layers: ['zone-areas']}).length")
        (zone,) = zones(uss)
        assert (zone.kind, zone.windows[0].end_s) == (ZoneKind.HOLD, 1_814_457_600), "16:00 UTC, in summer time"
        assert max(map(Position.distance_m, corners, zone.volumes[0].area.outline)) < 3
