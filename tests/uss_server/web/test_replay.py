import json
import re
from dataclasses import replace

import pytest

from core.errors import InvalidInput
from core.flights import Event, EventKind, Reason, Rejection
from core.formats.flights import FlightRecord, Status, invalid, rejected
from core.geo import LocalFrame, Position
from core.maps.generated import grid_city
from core.requests import Delivery
from core.zones import Circle, Volume, Zone
from tests.support.browser import MARKUP, Tab
from tests.support.files import FRAME, START_S, delivery_record, track
from uss_server.web.replay import write_replay

CITY = replace(grid_city(8, 8), attribution="© OpenStreetMap contributors")


def at(east_m, north_m):
    return Position(*FRAME.to_degrees([east_m, north_m]).tolist())


def inlined(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "replay.html"
    stranded = track([(140, 0, 300, 0), (146, 0, 300, 30)])
    records = [
        delivery_record(MARKUP, MARKUP),
        delivery_record("later", "bolt", START_S + 60),
        rejected("hopeless", Rejection(Reason.BATTERY, MARKUP), operator="bolt"),
        FlightRecord("stranded", Status.APPROVED, (stranded,), operator="bolt", state="contingent"),
        invalid("later", "sent again with other content", operator="bolt"),
    ]
    zone = Zone("fire", (Volume(Circle(at(100, 100), 60), 0, 45),), name=MARKUP)
    write_replay(
        path,
        CITY,
        records,
        orders=[Delivery(name, at(300, 200), (at(0, 0),), 250, chargers=(at(0, 100),)) for name in "ab"],
        events=[Event(EventKind.ZONE_ADDED, START_S + 50, "city", zone=zone)],
        latencies_s={"bolt": [0.004]},
    )
    return path


@pytest.fixture(scope="module")
def opened(browser, replay):
    tab = Tab(browser, replay.as_uri())
    tab.ready()
    return tab


@pytest.fixture
def tab(opened):
    yield opened
    opened.page.keyboard.press("Escape")
    assert not opened.errors
    assert not opened.page.evaluate("() => window.hacked || document.querySelector('img')")


def test_the_replay_holds_users_text_as_data_and_each_place_once(replay):
    data = inlined(replay)
    assert [(flight["id"], flight["state"]) for flight in data["flights"][:2]] == [
        (MARKUP, "approved"),
        ("later", "approved"),
    ]
    assert [place["kind"] for place in data["places"]] == ["warehouse", "charger"]
    assert "<img" not in replay.read_text("utf-8").partition('type="application/json">')[2].partition("</script>")[0]


@pytest.mark.parametrize("order", [1, -1])
def test_a_cancelled_flight_stays_cancelled_beside_its_first_answer(tmp_path, order):
    records = [delivery_record("a", "acme"), FlightRecord("a", Status.CANCELLED, operator="acme", version=2)]
    write_replay(path := tmp_path / "x.html", CITY, records[::order])
    data = inlined(path)
    assert [(flight["state"], flight["sorties"]) for flight in data["flights"]] == [("cancelled", [])]
    assert data["figures"]["total"]["approved"] == 0


def test_contingent_ended_and_waiting_flights_count_as_approved(tmp_path):
    write_replay(path := tmp_path / "x.html", CITY, [FlightRecord(status.value, status) for status in Status])
    data = inlined(path)
    assert "replaced" not in [flight["id"] for flight in data["flights"]]
    assert (data["figures"]["total"]["approved"], data["figures"]["total"]["rejected"]) == (4, 1)


def test_flights_from_another_city_are_refused(tmp_path):
    with pytest.raises(InvalidInput, match="is it the right map"):
        write_replay(tmp_path / "x.html", CITY, [delivery_record(frame=LocalFrame(Position(43.7, 7.4)))])


def test_it_opens_offline_with_lanes_figures_and_the_credit(tab, replay):
    tab.shows("#credit", "© OpenStreetMap contributors")
    tab.shows(".figures", "75%of 4 admitted")
    tab.shows("#latency", "4.0 ms")
    tab.shows("#operators", MARKUP)
    tab.until("airlane.ground.map.queryRenderedFeatures({layers: ['lanes']}).length")
    assert [url for url in tab.urls if not url.startswith(("blob:", "data:"))] == [replay.as_uri()]


def test_an_aircraft_is_painted_where_the_map_puts_its_position(tab):
    tab.seek(START_S + 21)
    colour = tab.page.evaluate("([x, y]) => [...airlane.sky.pen.getImageData(x, y, 1, 1).data]", tab.pixel(at(150, 0)))
    assert colour == [0x56, 0xB4, 0xF5, 255]


def test_the_slider_moves_aircraft_and_play_moves_the_clock(tab):
    for seconds, airborne in ((70, "2"), (100, "1")):
        tab.seek(START_S + seconds)
        tab.shows("#airborne", airborne)
    tab.page.click("#play")
    tab.until(f"airlane.timeline.timeS > {START_S + 101}")


def test_clicking_an_aircraft_shows_its_stops(tab):
    tab.seek(START_S + 21)
    tab.click(at(150, 0))
    tab.shows("#details-title", MARKUP)
    tab.shows("#details", "2 Client30 s from 14:01:21")
    tab.shows("#details", "30 m above ground")
    tab.shows("#details", "800 m")
    tab.shows("#profile", "Metres above ground")
    tab.shows("#profile", "Floor 30 mCeiling 120 m")


def test_a_zone_appears_when_it_was_added(tab):
    drawn = "airlane.ground.map.queryRenderedFeatures({layers: ['zone-areas']}).length"
    tab.seek(START_S + 55)
    tab.click_zone(at(100, 100))
    tab.shows("#details", f"{MARKUP}✕")
    tab.shows("#details", "0 to 45 m")
    tab.seek(START_S + 45)
    tab.until(f"!{drawn}")


def test_a_rejected_request_is_found_with_its_reason(tab):
    tab.find("hopeless")
    tab.shows("#details", f"battery: {MARKUP}")


def test_a_contingent_aircraft_stays_on_the_map_after_its_plan_stops(tab):
    tab.seek(START_S + 200)
    tab.click(at(0, 300))
    tab.shows("#details", "Statecontingent")
    tab.shows("#details", "30 m above ground")
