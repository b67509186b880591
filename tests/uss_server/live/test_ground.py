"""The USS never launches an aircraft, and one on the ground can always be cancelled or moved."""

from dataclasses import replace

import pytest

from core.flights import FlightState, Reason, Rejection
from core.requests import Group, Priority, Stop
from core.zones import Window
from tests.support.airspaces import at
from tests.support.live import Scene, circle, place


@pytest.mark.parametrize("height_m", [0, -4, 2])
def test_report_from_the_pad_leaves_tomorrows_flight_alone(scene, height_m):
    flight = scene.book(after_s=86_400)
    assert not any(scene.stay(5, flight, -221, 0, height_m))
    scene.wait(5000)
    assert scene[flight] == flight


def test_aircraft_that_never_leaves_its_pad_loses_its_plan_and_gets_no_other(scene):
    flight = scene.book(after_s=3)
    assert not any(scene.stay(40, flight, -221, 0, 0))
    assert scene.kinds(flight) == ["approved", "held"]
    assert (scene[flight].state, scene[flight].plan.sorties) == (FlightState.ACCEPTED, ())
    scene.traffic.add_zone(circle(scene.traffic, "parade", 0, 100, 20), "city", scene.now_s)
    scene.traffic.remove_zone("parade", "city", scene.now_s)
    assert not scene[flight].plan.sorties
    scene.wait(7300)
    assert scene[flight].state is FlightState.CANCELLED


@pytest.mark.parametrize("late_s", [1, 5, 30])
@pytest.mark.parametrize("moves", [False, True])
def test_aircraft_that_is_late_on_its_pad_can_be_cancelled_or_moved(scene, late_s, moves):
    flight = scene.book(after_s=3)
    scene.stay(3 + late_s, flight, -221, 0, 0)
    if moves:
        later = replace(flight.request, start_s=scene.now_s + 600)
        moved = scene.traffic.change(flight.key, scene[flight].version, later, scene.now_s)
        assert (moved.plan.sorties[0][0, 0], moved.hold_id) == (scene.now_s + 600, "")
    else:
        assert scene.traffic.cancel(flight.key, scene.now_s).state is FlightState.CANCELLED


def test_aircraft_that_lifts_off_after_it_lost_its_plan_gets_one_from_the_air(scene):
    flight = scene.book(after_s=1)
    scene.stay(20, flight, -200, 0, 0)
    scene.stay(1, flight, -200, 0, 4)
    assert place(scene.traffic, scene[flight], scene.now_s) == pytest.approx((-200, 0, 4), abs=0.01)
    scene.fly(200, flight)
    assert (scene[flight].state, scene[flight].plan.visits[-1].group) == (FlightState.ENDED, 1)


def test_aircraft_that_stays_at_a_stop_waits_there_for_its_operator(scene):
    flight = scene.book(-200, Group((at(scene.traffic.planner, 0),), Stop.LAND, 10), 200)
    scene.fly(flight.plan.visits[1].arrive_s + 2 - scene.now_s, flight)
    scene.stay(60, flight, 0, 0, 0)
    assert scene.kinds(flight) == ["approved", "activated", "held"]
    assert len(scene[flight].plan.sorties) == 1
    scene.traffic.change(flight.key, scene[flight].version, flight.request, scene.now_s)
    scene.fly(200, flight)
    assert [visit.group for visit in scene[flight].plan.visits] == [0, 1, 2]
    assert scene.kinds(flight)[3:] == ["changed", "ended"]


def test_aircraft_that_lands_on_the_way_is_not_sent_up_again(scene):
    flight = scene.book()
    scene.fly(25, flight)
    east_m = place(scene.traffic, flight, scene.now_s)[0]
    scene.wait(8)
    scene.stay(30, flight, east_m, 0, 0)
    assert (scene[flight].hold_id, scene[flight].plan.sorties) == ("(operator)", ())
    assert scene.traffic.cancel(flight.key, scene.now_s).state is FlightState.CANCELLED
    assert not scene.traffic.planner.closures


def test_replanning_never_brings_a_take_off_forward_without_notice(scene):
    scene.traffic.add_zone(
        circle(scene.traffic, "fair", -200, 0, 20, window=Window(0, scene.now_s + 900)), "city", scene.now_s
    )
    flight = scene.book()
    scene.traffic.remove_zone("fair", "city", scene.now_s)
    scene.traffic.add_zone(circle(scene.traffic, "fire", 0, 0, 20), "city", scene.now_s)
    assert flight.plan.sorties[0][0, 0] > scene[flight].plan.sorties[0][0, 0] >= scene.now_s + 60


@pytest.mark.parametrize(("after_s", "yields"), [(600, True), (5, False)])
def test_early_activation_is_no_escape_from_priority(scene, after_s, yields):
    flight = scene.book(after_s=after_s)
    scene.traffic.activate(flight.key, scene.now_s)
    urgent = scene.book(operator="clinic", after_s=after_s, priority=Priority.MEDICAL)
    assert (urgent.plan == flight.plan, scene[flight].plan != flight.plan) == (yields, yields)


def test_time_in_the_air_can_be_limited(aircraft):
    scene = Scene(aircraft, max_airborne_s=1800)

    def stop(kind, dwell_s):
        return Group((at(scene.traffic.planner, 0),), kind, dwell_s)

    refused = scene.book(-200, stop(Stop.HOVER, 13 * 3600), 200)
    assert (refused.reason, refused.message.endswith("limits every sortie to 1,800 s")) == (Reason.LIMIT, True)
    assert scene.book(-200, stop(Stop.LAND, 13 * 3600), 200, id="parked").request.limits == ()
    flight = scene.book(-200, (-200, 100), stop(Stop.HOVER, 10), 200, id="short")
    longer = replace(
        flight.request, groups=(*flight.request.groups[:2], stop(Stop.PASS, 2000), flight.request.groups[3])
    )
    path = Scene(aircraft).traffic.plan(longer := replace(longer, start_s=scene.now_s + 9000), scene.now_s)
    assert scene.traffic.book_path("rival", longer, path.steps, path.visits, scene.now_s).reason is Reason.LIMIT
    scene.wait(flight.plan.sorties[0][0, 0] + 3 - scene.now_s)
    assert isinstance(scene.traffic.change(flight.key, scene[flight].version, longer, scene.now_s), Rejection)
