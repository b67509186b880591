"""A replay's list, operators, envelopes and time zone."""

from dataclasses import replace

import pytest

from core.aircraft import Envelope
from core.errors import InvalidInput
from core.flights import NO_TRACK, Event, EventKind, Flight, Plan, Reason, Rejection
from core.formats.flights import FlightRecord, Status, invalid, rejected
from core.geo import Position
from core.maps.generated import grid_city
from core.planning.progress import NO_STEPS
from tests.support.browser import PHONE, Tab
from tests.support.files import FRAME, START_S, delivery_record
from tests.support.uss_calls import trip
from uss_server.web.replay import with_operators, write_replay

CITY = grid_city(8, 8)
NO_ROUTE = Rejection(Reason.NO_ROUTE, "the airspace is full")


def at(east_m, north_m):
    return Position(*FRAME.to_degrees([east_m, north_m]).tolist())


@pytest.mark.parametrize(
    ("booked", "owners"),
    [
        (["acme"], ["acme", "acme"]),
        ([""], ["flights", "flights"]),
        ([], ["flights", "flights"]),
        (["acme", "bolt"], ["", "bolt"]),
    ],
)
def test_a_refusal_that_names_no_operator_invents_none(booked, owners):
    flights = [FlightRecord(f"of-{name}", Status.APPROVED, operator=name) for name in booked]
    records = with_operators([rejected("x", NO_ROUTE), invalid("of-bolt", "line 2"), *flights], "flights")
    assert [record.operator for record in records] == [*owners, *(name or "flights" for name in booked)]


def test_an_unknown_time_zone_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="timezone: 'Mars' is not a time zone"):
        write_replay(tmp_path / "x.html", CITY, [], timezone="Mars")


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "replay.html"
    records = [
        replace(delivery_record("real"), envelope=Envelope(8, 2.5, 4)),
        delivery_record("o-5", "bolt", START_S + 300),
    ]
    records += [rejected(f"o-{number}", NO_ROUTE, operator="bolt") for number in range(5, 5001)]
    flight = Flight("bolt", trip("o-5"), Plan(NO_STEPS, (), (), NO_TRACK))
    changes = ((EventKind.CONFLICT, 310), (EventKind.LINK_LOST, 350), (EventKind.ACTIVATED, 360))
    events = [Event(kind, START_S + seconds, "", flight) for kind, seconds in changes]
    write_replay(path, CITY, records, events=events, timezone="utc-3:30")
    return path


@pytest.fixture(scope="module")
def tab(browser, replay):
    with Tab(browser, replay.as_uri(), timezone_id="Asia/Tokyo") as tab:
        tab.ready()
        yield tab


def test_the_replays_zone_comes_before_the_browsers_and_another_can_be_chosen(tab):
    tab.seek(START_S)
    tab.shows("#clock", "2027-01-05 10:30:00 UTC-03:30")
    assert tab.page.locator("#timezone option").all_text_contents()[:3] == ["Asia/Tokyo", "UTC", "-03:30"]
    tab.page.select_option("#timezone", "Pacific/Auckland")
    tab.shows("#clock", "2027-01-06 03:00:00 UTC+13")


def test_thousands_of_rows_scroll_and_filter_with_few_in_the_document(tab):
    tab.page.click("#open-list")
    tab.shows("#list-count", "4,997")
    tab.page.click("#list-head .id button")
    assert tab.column("id")[:7] == [f"o-{number}" for number in range(5, 12)]
    tab.page.evaluate("() => byId('list-scroll').scrollTo(0, 1e6)")
    tab.shows("#list-rows", "o-5000")
    assert len(tab.column("id")) < 20
    tab.page.fill("#list-text", "full o-499")
    tab.shows("#list-count", "11 of 4,997")
    tab.page.focus("#list-rows > div")
    for key in (*["ArrowDown"] * 10, "Enter"):
        tab.page.keyboard.press(key)
    tab.shows("#details-title", "o-4999")
    tab.shows("#details", "no_route: the airspace is full")
    tab.page.click("#close")
    tab.page.click("#close-list")


def test_the_list_follows_the_slider(tab):
    tab.page.evaluate("() => airlane.list.search('o-5 bolt approved')")
    states = {0: "scheduled", 315: "proximity", 345: "in the air", 355: "link lost", 390: "at a stop"}
    for seconds, state in states.items():
        tab.seek(START_S + seconds)
        tab.page.evaluate("() => airlane.list.update()")
        assert tab.column("state") == [state]
    tab.page.click("#close-list")


def test_an_envelope_is_to_scale_and_as_long_as_its_time_margin(tab):
    """At 21 s the aircraft is 150 m east and flies at 10 m/s, so the envelope reaches 48 m ahead and behind."""
    tab.page.evaluate(
        "(at) => { airlane.ground.map.jumpTo({center: at, zoom: 17}); }", [at(100, 0).lon, at(100, 0).lat]
    )
    tab.seek(START_S + 21)
    tab.until("airlane.sky.pixelsPerMetre > 1.5")
    alpha = "([x, y]) => airlane.sky.pen.getImageData(x, y, 1, 1).data[3]"
    inside, outside = (
        [(196.5, 0), (103.5, 0), (170, 6.5), (130, -6.5)],
        [(199.5, 0), (100.5, 0), (170, 9.5), (130, -9.5)],
    )
    painted = [bool(tab.page.evaluate(alpha, tab.pixel(at(*point)))) for point in inside + outside]
    assert painted == [True] * 4 + [False] * 4

    tab.find("real")
    tab.shows("#details", "±8 m across, ±2.5 m high, ±4 s")
    size = tab.page.evaluate("""() => {
        const { profile } = airlane.selection, box = profile.margin.getBBox();
        return [box.width / (profile.x(1) - profile.x(0)), box.height / (profile.y(0) - profile.y(1))];
    }""")
    assert size == pytest.approx([96, 5], abs=0.2)


def test_on_a_phone_the_search_is_in_view_and_the_route_beside_its_details(browser, replay):
    with Tab(browser, replay.as_uri(), **PHONE) as tab:
        tab.ready()
        on_top = "(box) => document.elementFromPoint(box.x + 9, box.y + box.height - 2).id"
        assert tab.page.evaluate(on_top, tab.page.locator("#find-id").bounding_box()) == "find-id"
        tab.find("o-5")
        tab.shows("#details", "Stops")
        assert all(tab.is_clear(at(east_m, north_m)) for east_m in (0, 300) for north_m in (0, 200))
        assert not tab.page.locator("#mission, #cancel, #plan:visible").count()
