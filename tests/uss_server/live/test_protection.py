"""An aircraft keeps the airspace in which it can be, for a stated time, and no more."""

import numpy as np
import pytest

from core.flights import FlightState
from core.zones import Window
from tests.support.live import Scene, assert_separated, circle, place
from uss_server.live.traffic import Traffic

DAY_S = 86_400


def descend_to(scene, flight, height_m):
    scene.fly(flight.plan.sorties[0][-1, 0] - 45 - scene.now_s, flight)
    while (point := place(scene.traffic, flight, scene.now_s))[0] < 199 or point[2] > height_m:
        scene.fly(1, flight)


@pytest.mark.parametrize("reports", [True, False])
def test_aircraft_last_heard_in_the_air_keeps_its_airspace_until_it_is_down(scene, reports):
    flight = scene.book()
    booked = scene.book((200, 200), 200, operator="rival", id="booked", after_s=150)
    descend_to(scene, flight, 15)
    late_s = round(flight.plan.sorties[0][-1, 0] - scene.now_s) + 1
    for seconds in (late_s, 5, 40):
        scene.stay(seconds, flight, 200, 0, 14) if reports else scene.wait(seconds)
        assert scene[flight].state.is_open
        assert scene.closest_m(scene.book(200, (0, 200), operator="rival", id=f"{seconds}"), (200, 0, 14)) >= 10
    scene.stay(60, flight, 200, 0, 14) if reports else scene.wait(60)
    assert scene.closest_m(booked, (200, 0, 14)) >= 10
    for height_m in (7, 0):
        scene.stay(1, flight, 200, 0, height_m)
    assert scene[flight].state is FlightState.ENDED
    assert place(scene.traffic, scene[booked], scene.now_s + 999) == pytest.approx((200, 0, 0), abs=0.01)


def test_protection_has_a_start_and_an_end_and_touches_nothing_outside(aircraft):
    scene = Scene(aircraft, contingency_s=600)
    flight = scene.book()
    inside = scene.book(200, (0, 200), operator="rival", id="inside", after_s=400)
    others = [scene.book(200, (0, 200), operator="rival", id=f"{x}", after_s=x) for x in (1000, DAY_S, 7 * DAY_S)]
    others.append(scene.book((0, 200), (-200, 200), operator="rival", id="elsewhere", after_s=400))
    descend_to(scene, flight, 15)
    heard_s = scene.now_s
    scene.wait(40)
    volume, during = scene[flight].protected, scene[flight].protected_during
    assert during == Window(heard_s + 10, heard_s + 600)
    assert (volume.area.radius_m < 35, volume.upper_m < 45) == (True, True)
    assert scene[inside].hold_id == "(contingency)"
    assert [scene[other] for other in others] == others
    assert scene.book(200, (0, 200), operator="rival", id="next", after_s=8 * DAY_S).plan.sorties
    scene.wait(560)
    assert scene[inside].plan.sorties
    assert scene[flight].state is FlightState.ENDED
    assert not scene.traffic.planner.closures


@pytest.mark.parametrize("after_s", [3, 30, DAY_S])
def test_one_report_before_take_off_and_then_silence_does_not_close_the_hub(scene, after_s):
    flight = scene.book(after_s=after_s)
    rivals = [scene.book(-200, (0, 200), operator="rival", id=f"{x}", after_s=x) for x in (300, 1000, 3 * DAY_S)]
    scene.send(flight, scene.at(-200, 0, 0))
    scene.wait(250)
    assert [scene[rival] for rival in rivals] == rivals
    assert not scene.traffic.planner.closures
    assert scene[flight].state is (FlightState.ACCEPTED if after_s == DAY_S else FlightState.ENDED)


def test_restart_does_not_forget_the_flights_that_a_protection_has_yet_to_move(scene):
    flight, later = scene.book(), scene.book(200, (0, 200), operator="rival", after_s=400)
    descend_to(scene, flight, 15)
    scene.wait(11)
    assert scene[later] == later
    old, scene.traffic = scene.traffic, Traffic(scene.traffic.planner.airspace)
    scene.traffic.load(flights=old.flights.values(), reports=old.reports)
    scene.wait(30)
    assert scene[later].hold_id == "(contingency)"


def busy(scene):
    """Flights along and across every street, several behind each other, all in the air."""
    trips = [((-200, y), (200, y)) for y in range(-200, 201, 100)] + [((x, -200), (x, 200)) for x in (-100, 0, 100)]
    flights = [scene.book(*trip, id=f"{number}") for number, trip in enumerate(trips * 3)]
    scene.fly(40 if scene.is_real else 15, *flights)
    return [scene[flight] for flight in flights]


@pytest.mark.parametrize("gap_s", [12, 25])
def test_gap_followed_by_reports_on_plan_changes_no_plan(scene, gap_s):
    """The link goes, and comes back, a second apart for each third of the fleet."""
    flights = busy(scene)
    for last in (2, 1):
        scene.fly(1, *(flight for number, flight in enumerate(flights) if number % 3 < last))
    scene.wait(gap_s - 3)
    for first in (2, 1, 0):
        scene.fly(1, *(flight for number, flight in enumerate(flights) if number % 3 >= first))
    scene.fly(8, *flights)
    assert sum("link_lost" in scene.kinds(flight) for flight in flights) >= 8
    assert [scene[flight].plan for flight in flights] == [flight.plan for flight in flights]
    assert not {"contingent", "conflict"} & {event.kind.value for event in scene.events}
    assert not scene.traffic.planner.closures


def test_aircraft_that_stays_silent_after_a_common_gap_is_given_room(scene):
    leader, follower = scene.book(id="leader"), scene.book(id="follower", after_s=25)
    scene.fly(45 if scene.is_real else 27, leader, follower)
    last_seen = place(scene.traffic, leader, scene.now_s)
    scene.wait(11)
    scene.fly(6, follower)
    assert scene.closest_m(follower, last_seen) >= 10


def test_pause_of_the_uss_is_not_the_aircrafts_silence(scene):
    flight = scene.book()
    scene.fly(15, flight)
    scene.wait(4)
    scene.traffic.listen(paused=Window(scene.now_s, scene.now_s + 20))
    scene.now_s += 20
    scene.wait(5)
    assert not scene[flight].link_lost
    scene.wait(1)
    assert scene[flight].link_lost


def test_silent_aircraft_keeps_the_plan_that_it_may_never_have_heard_was_replaced(scene):
    flight = scene.book()
    scene.fly(20 if scene.is_real else 8, flight)
    scene.traffic.add_zone(circle(scene.traffic, "fire", 0, 0, 20), "city", scene.now_s)
    scene.traffic.remove_zone("fire", "city", scene.now_s)
    scene.wait(11)
    assert scene[flight].plan != flight.plan
    for number in range(8):
        rival = scene.book(100, 200, operator="rival", id=f"{number}", after_s=2 * number)
        times_s = np.arange(rival.plan.sorties[0][0, 0], flight.plan.sorties[0][-1, 0], 0.5)
        gaps_m = [np.linalg.norm(place(scene.traffic, rival, t) - place(scene.traffic, flight, t)) for t in times_s]
        assert min(gaps_m, default=99) >= 10


def test_aircraft_that_follows_no_plan_is_protected_where_it_is(scene):
    flight = scene.book()
    scene.fly(30, flight)
    point = place(scene.traffic, flight, scene.now_s)
    scene.stay(25, flight, *point)
    assert scene.closest_m(scene.book(operator="rival"), point) >= 10
    scene.fly(15, flight)
    assert (scene[flight].state, scene[flight].protected) == (FlightState.ACTIVATED, None)
    assert_separated(scene.traffic, scene.now_s)
