"""The page on a map with terrain, and flights that wait, divert or are protected for a time."""

from dataclasses import replace

import numpy as np
import orjson
import pytest

from core.flights import NO_TRACK, Flight, FlightState, Plan, Visit
from core.maps.generated import grid_city
from core.maps.lane_heights import follow_ground
from core.planning.progress import NO_STEPS
from core.requests import Group, GroupRequest
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from core.wire.zones import encode_zone
from core.zones import Circle, Volume, Window, Zone
from tests.support.browser import MARKUP, Tab
from tests.support.hills import terrain_of
from tests.support.uss import ANY_PORT, Uss
from uss_server.web import scene
from uss_server.web.page import to_json

FLAT = grid_city(4, 4)
CORNERS = FLAT.points[:, 0] + FLAT.points[:, 1]
SOUTH_WEST, NORTH_EAST = FLAT.position(int(CORNERS.argmin())), FLAT.position(int(CORNERS.argmax()))
REQUEST = GroupRequest("uphill", (Group((SOUTH_WEST,)), Group((NORTH_EAST,))))


def hillside():
    """The first lane is closed on all layers for two edges, then on the lowest for one, then has no landing spot."""
    city = follow_ground(FLAT, terrain_of(FLAT, lambda east, north: 500 + 0.1 * (east - FLAT.points[:, 0].min())))
    closed = city.closed._make(map(np.zeros_like, city.closed))
    closed.edges[2:4], closed.edges[5] = 2**city.settings.layers - 1, 1
    closed.columns[city.lane_vertices[8]] = True
    return replace(city, closed=closed)


CITY = hillside()


def slot(index):
    return CITY.position(int(CITY.lane_vertices[index]))


def test_closed_edges_are_joined_into_stretches():
    city = scene.city_json(CITY)
    lane = city["lanes"][0]
    every = 2**CITY.settings.layers - 1
    assert city["closed"] == [{"layers": every, "lines": [lane[2:5]]}, {"layers": 1, "lines": [lane[5:7]]}]
    assert city["no_landing"] == [lane[8]]
    assert scene.city_json(FLAT)["closed"] == []


def test_the_ground_under_a_long_straight_line_is_that_of_the_map():
    terrain = terrain_of(FLAT, lambda east, _: 500 + 0.4 * abs(east - 50), step_m=5)
    track = np.array([(time_s, *FLAT.frame.to_degrees([east_m, 0]), 30) for time_s, east_m in ((0, -10), (12, 110))])
    plan = scene.plan_json([track], [], [terrain.elevation_m(track[:, 1], track[:, 2])], terrain)
    (heights_m,), (ground_m,) = (sortie[3::4] for sortie in plan["sorties"]), plan["ground_amsl_m"]
    assert heights_m + ground_m == pytest.approx(554, abs=0.2)
    assert ground_m.min() == pytest.approx(500, abs=3)


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(CITY, tmp_path_factory.mktemp("uss"), web=ANY_PORT) as uss:
        answer = uss.stub(uss.token("acme")).ComputePath(pb.ComputePathRequest(request=encode_request(REQUEST)))
        assert answer.HasField("flight")
        uss.advance(30)
        yield uss


@pytest.fixture(scope="module")
def opened(browser, uss):
    tab = Tab(browser, uss.server.web_url)
    tab.sign_in(uss.authority())
    tab.shows("#airborne", "1")
    return tab


@pytest.fixture
def tab(opened):
    yield opened
    opened.page.keyboard.press("Escape")
    # The server has no history of a flight that a test has put into the page.
    assert [error for error in opened.errors if "404" not in error] == []
    assert not opened.page.evaluate("() => window.hacked || document.querySelector('img')")


def heights_drawn(tab, name):
    """On the screen, where up is less."""
    points = tab.page.get_attribute(f"#profile polyline.{name}", "points")
    return np.array([float(point.split(",")[1]) for point in points.split()])


def merge(tab, flight):
    data = orjson.loads(to_json(scene.flight_json(flight)))
    tab.page.evaluate("(flight) => airlane.traffic.merge({flights: [flight]})", data)


def test_a_selected_flight_is_drawn_between_the_floor_and_the_ceiling(tab):
    tab.find("uphill")
    tab.shows("#profile", "Metres above sea level")
    tab.shows("#height-now", " m above sea level")
    flown, (floor, ceiling) = heights_drawn(tab, "flown"), (heights_drawn(tab, x)[1:-1] for x in ("floor", "ceiling"))
    assert floor[-1] < floor[0]
    assert (flown > ceiling).all()
    assert (flown[1:-1] <= floor[1:-1]).all()
    assert tab.page.get_attribute("#profile .aircraft", "visibility") == "visible"


def test_closed_stretches_are_drawn_and_tell_what_is_closed(tab):
    tab.shows("#overview", "Closed lane Some layers closed No landing")
    tab.until("airlane.ground.map.queryRenderedFeatures({layers: ['closed-all']}).length")
    tab.until("airlane.ground.map.areTilesLoaded()")
    for index, words in ((3, "Closed layersall"), (6, "Closed layers1 of "), (8, "not at the marked spots")):
        tab.click(slot(index))
        tab.shows("#details", words)
        tab.page.keyboard.press("Escape")


def test_a_zone_says_what_its_heights_are_measured_from(uss, tab):
    zone = Zone("level", (Volume(Circle(slot(0), 8), lower_m=20, upper_amsl_m=510),))
    uss.stub(uss.authority()).AddZone(pb.AddZoneRequest(zone=encode_zone(zone)))
    tab.click_zone(slot(0))
    tab.shows("#details", "from 20 m above ground and up to 510 m above sea level")


def test_a_flight_that_waits_has_no_route(tab):
    plan = Plan(NO_STEPS, (), (), NO_TRACK)
    merge(tab, Flight("acme", replace(REQUEST, id="waits"), plan, hold_id=MARKUP))
    tab.find("waits")
    tab.shows("#details", f"accepted, waiting for a planHeld by{MARKUP}")
    assert not tab.page.locator("#profile").count()


def test_a_diverted_flight_lands_on_a_spot_and_is_protected_for_a_time(tab):
    now_s, spot = int(tab.page.evaluate("() => airlane.timeline.timeS")), NORTH_EAST
    sortie = np.array([(now_s, spot.lat, spot.lon, 30), (now_s + 6, spot.lat, spot.lon, 0)])
    plan = Plan(NO_STEPS, (sortie,), (Visit(2, 0, now_s + 6, now_s + 6, label="landing"),), NO_TRACK)
    protection = {"protected": Volume(Circle(spot, 30)), "protected_during": Window(now_s + 10, now_s + 20)}
    request = replace(REQUEST, id="down")
    merge(tab, Flight("acme", request, plan, state=FlightState.ACTIVATED, diverted=True, **protection))
    tab.find("down")
    for words in ("activated, diverted", "1 Landing", "Protected airspaceFrom", "Metres above ground"):
        tab.shows("#details", words)
    drawn = "airlane.ground.map.queryRenderedFeatures({layers: ['zone-areas']}).find((x) => x.properties.flight)"
    for seconds, state in ((5, "'coming'"), (15, "'active'"), (25, "undefined")):
        tab.seek(now_s + seconds)
        tab.until(f"{drawn}?.properties.state === {state}")
