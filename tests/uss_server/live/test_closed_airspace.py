"""What zones do to flights, and what the authority is told."""

from dataclasses import replace

import numpy as np
import pytest

from core.errors import WrongState
from core.flights import FlightState
from core.zones import Window, ZoneKind
from tests.support.live import assert_separated, circle, place, times_inside

WEEK_S = 7 * 86_400


def in_the_air(scene):
    flights = [scene.book((-200, y), (0, -y), (200, y), (-200, y), id=f"{y}") for y in range(-200, 201, 100)]
    scene.wait(30)
    return flights


def city_wide(scene, notice_s, **fields):
    return circle(scene.traffic, "city", 0, 0, 5000, window=Window(scene.now_s + notice_s), **fields)


def test_flights_are_down_before_a_city_wide_zone_starts(scene):
    flights, zone = in_the_air(scene), city_wide(scene, 90 if scene.is_real else 60)
    outcome = scene.traffic.add_zone(zone, "city", scene.now_s)
    assert (outcome.affected, outcome.diverted, outcome.late) == (5, 5, 0)
    assert {(one.result, one.inside_until_s) for one in outcome.flights} == {("landing", None)}
    assert not any(len(times_inside(scene.traffic, scene[flight], zone, scene.now_s)) for flight in flights)
    assert_separated(scene.traffic, scene.now_s)
    scene.wait(90)
    assert not scene.traffic.flights


@pytest.mark.parametrize("notice_s", [0, 4])
def test_flights_that_cannot_be_down_in_time_land_at_once_and_the_authority_is_told(scene, notice_s):
    flights, zone = in_the_air(scene), city_wide(scene, notice_s)
    outcome = scene.traffic.add_zone(zone, "city", scene.now_s)
    assert (outcome.diverted, outcome.late) == (5, 5)
    told_s = {one.id: one.inside_until_s for one in outcome.flights}
    for flight in flights:
        inside_s = times_inside(scene.traffic, scene[flight], zone, scene.now_s).max()
        assert inside_s <= told_s[flight.request.id] < inside_s + 1 < scene.now_s + (90 if scene.is_real else 16)


def test_flight_leaves_a_zone_before_it_starts_rather_than_land(scene):
    flight = scene.book(-200, (0, 0), (0, 0), 200)
    scene.wait(flight.plan.visits[1].arrive_s - scene.now_s)
    zone = circle(
        scene.traffic,
        "parade",
        100,
        0,
        130,
        window=Window(scene.now_s + (35 if scene.is_real else 15), scene.now_s + 200),
    )
    outcome = scene.traffic.add_zone(zone, "city", scene.now_s)
    assert (outcome.late, len(times_inside(scene.traffic, scene[flight], zone, scene.now_s))) == (0, 0)
    assert outcome.rerouted == 1


@pytest.mark.parametrize("kind", list(ZoneKind))
def test_booking_waits_for_a_zone_with_no_end_and_is_replanned_when_it_goes(scene, kind):
    flight = scene.book(after_s=3 * WEEK_S)
    for zone_id, east_m in (("one", 200), ("other", -200)):
        scene.traffic.add_zone(circle(scene.traffic, zone_id, east_m, 0, 30, kind=kind), "city", scene.now_s)
    scene.wait(WEEK_S)
    assert (scene[flight].state, scene[flight].hold_id, scene[flight].plan.sorties) == (FlightState.ACCEPTED, "one", ())
    scene.traffic.remove_zone("one", "city", scene.now_s)
    assert (scene[flight].state, scene[flight].plan.sorties) == (FlightState.ACCEPTED, ())
    assert scene.traffic.remove_zone("other", "city", scene.now_s).resumed == 1
    assert (scene[flight].plan, scene[flight].hold_id) == (flight.plan, "")


def test_booking_whose_time_has_long_passed_stops_waiting(scene):
    flight = scene.book(after_s=60)
    scene.traffic.add_zone(circle(scene.traffic, "fire", 200, 0, 30), "city", scene.now_s)
    scene.wait(7200)
    assert scene[flight].state is FlightState.ACCEPTED
    scene.wait(100)
    assert scene[flight].state is FlightState.CANCELLED


@pytest.mark.parametrize("reports", [False, True])
def test_contingent_flight_is_tried_again_when_airspace_reopens(scene, reports):
    """A zone below the lanes leaves no spot to land on."""
    flight, zone = scene.book(), circle(scene.traffic, "crowd", 0, 0, 5000)
    zone = replace(zone, volumes=(replace(zone.volumes[0], upper_m=5),))
    scene.fly(30, *[flight] * reports)
    assert scene.traffic.add_zone(zone, "city", scene.now_s).contingent == 1
    scene.fly(30, *[flight] * reports)
    with pytest.raises(WrongState, match="contingent"):
        scene.traffic.change(flight.key, scene[flight].version, flight.request, scene.now_s)
    stopped_at = place(scene.traffic, scene[flight], scene.now_s)
    assert scene.traffic.remove_zone("crowd", "city", scene.now_s).resumed == 1
    assert place(scene.traffic, scene[flight], scene.now_s) == pytest.approx(stopped_at, abs=0.01)
    scene.fly(150, *[flight] * reports)
    assert (scene[flight].state, scene[flight].plan.visits[-1].group) == (FlightState.ENDED, 1)


def test_silent_aircraft_is_led_round_a_new_zone_once_it_is_heard_again(scene):
    flight, zone = scene.book(), circle(scene.traffic, "fire", 130, 0, 20)
    scene.fly(20 if scene.is_real else 7, flight)
    scene.wait(11)
    assert scene.traffic.add_zone(zone, "city", scene.now_s).contingent == 1
    scene.fly(1, flight)
    assert scene[flight].state is FlightState.ACTIVATED
    assert not len(times_inside(scene.traffic, scene[flight], zone, scene.now_s))


@pytest.mark.parametrize("kind", list(ZoneKind))
def test_dry_run_tells_what_would_happen_and_changes_nothing(scene, kind):
    traffic = scene.traffic
    in_the_air(scene)
    scene.commit()
    zones = [circle(traffic, f"{x}", x, 0, 120, kind=kind) for x in (-200, 100)]
    before = dict(traffic.flights), traffic.planner.reservations.blocked_from(int(scene.now_s))
    told = traffic.add_zones(zones, "city", scene.now_s, dry_run=True)
    assert dict(traffic.flights) == before[0]
    assert np.array_equal(traffic.planner.reservations.blocked_from(int(scene.now_s)), before[1])
    assert not (traffic.zones or traffic.pending_events or traffic.planner.closures or traffic.due(scene.now_s))
    assert len(told.flights) == 5
    assert traffic.add_zones(zones, "city", scene.now_s).flights == told.flights


def test_zones_off_the_map_close_nothing_and_still_expire(scene):
    zones = [circle(scene.traffic, f"{x}", 9000 + x, 0, 50, window=Window(0, scene.now_s + x)) for x in (10, 20)]
    scene.traffic.add_zones(zones, "city", scene.now_s)
    assert not scene.traffic.planner.closures
    scene.wait(10)
    assert list(scene.traffic.zones) == ["20"]
