"""Reports that cannot be used change nothing, and say why."""

from dataclasses import replace

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.airspace.terrain import Terrain
from core.flights import FlightState, HeightReference, Telemetry
from core.geo import Position
from core.maps.lane_heights import follow_ground
from core.requests import Group, Stop
from tests.support.airspaces import at
from tests.support.live import Scene, grid_airspace, place
from uss_server.live.traffic import Traffic


def hovering(scene):
    flight = scene.book(-200, Group((at(scene.traffic.planner, -100),), Stop.HOVER, 600), 200)
    scene.fly(flight.plan.visits[1].arrive_s + 5 - scene.now_s, flight)
    return scene[flight]


@pytest.mark.parametrize(
    ("wrong", "cause", "count"),
    [
        (lambda scene: Telemetry(scene.now_s, Position(0, 0), 0), "km from the map; has the aircraft no fix", 8),
        (lambda scene: scene.at(400, 0, 30), "is 499 m from the last report", 4),
        (lambda scene: scene.at(-100, 0, 0), "is 30 m below the last report", 4),
    ],
)
def test_impossible_report_changes_nothing_and_says_why(scene, wrong, cause, count):
    flight, faults = hovering(scene), []
    last = scene.traffic.reports[flight.key]
    for _ in range(count):
        scene.wait(1)
        faults.append(scene.send(flight, wrong(scene)))
    assert all(faults)
    assert cause in str(faults[0])
    assert (scene[flight], scene.traffic.reports[flight.key]) == (flight, last)
    assert scene.closest_m(scene.book(-100, (0, 200), operator="rival"), (-100, 0, 30), for_s=500) >= 10
    scene.fly(1, flight)
    assert scene[flight] == flight


def test_no_fix_is_never_believed_and_counts_as_silence(scene):
    flight = hovering(scene)
    for _ in range(30):
        scene.wait(1)
        assert scene.send(flight, Telemetry(scene.now_s, Position(0, 0), 0))
    assert scene[flight].link_lost
    assert scene[flight].plan == flight.plan


def test_reports_that_agree_with_each_other_are_believed_in_the_end(scene):
    flight = hovering(scene)
    assert [bool(fault) for fault in scene.stay(6, flight, 100, 200, 30)] == [True] * 5 + [False]
    assert place(scene.traffic, scene[flight], scene.now_s) == pytest.approx((100, 200, 30), abs=0.01)


def test_jumps_that_disagree_with_each_other_are_not(scene):
    flight = hovering(scene)
    assert all(fault for north_m in (900, -900) * 4 for fault in scene.stay(1, flight, 0, north_m, 30))


@pytest.mark.parametrize(
    ("skew_s", "cause"),
    [(-12, "12.0 s behind the USS's clock"), (8, "8.0 s ahead of"), (-1, "1.0 s behind the USS's clock and no later")],
)
def test_dropped_report_says_so_with_the_skew(scene, skew_s, cause):
    flight = hovering(scene)
    fault = str(scene.send(flight, replace(scene.on_plan(flight), time_s=scene.now_s + skew_s)))
    assert cause in fault
    assert "dropped" in fault


def test_one_report_from_the_air_does_not_touch_tomorrows_flight(scene):
    flight = scene.book(after_s=86_400)
    assert "long before" in str(scene.send(flight, scene.at(-200, 0, 30)))
    assert scene[flight] == flight


def test_aircraft_that_is_up_long_before_its_flight_is_protected_and_keeps_its_booking(scene):
    flight = scene.book(after_s=86_400)
    scene.stay(6, flight, -200, 0, 12)
    assert (scene[flight].state, scene[flight].plan) == (FlightState.NONCONFORMING, flight.plan)
    assert scene.closest_m(scene.book(-200, (0, 200), operator="rival"), (-200, 0, 12)) >= 10
    scene.stay(1, flight, -200, 0, 0)
    assert (scene[flight].state, scene[flight].plan, scene[flight].protected) == (flight.state, flight.plan, None)


def on_a_slope(aircraft):
    """The ground is 500 m above sea level at the origin, and rises by 1 in 20 to the east."""
    city = grid_airspace(2, 30.0, aircraft).city
    (south, west), (north, east) = city.frame.to_degrees([(-1000, -1000), (1000, 1000)])
    terrain = Terrain(south, west, north - south, east - west, np.array([[450, 550]] * 2, np.float32))
    return Scene(traffic=Traffic(Airspace(follow_ground(city, terrain))))


@pytest.mark.parametrize("reference", list(HeightReference))
def test_height_keeps_its_meaning_over_terrain_from_take_off_to_landing(aircraft, reference):
    scene = on_a_slope(aircraft)
    flight = scene.book(-200, Group((at(scene.traffic.planner, 0),), Stop.LAND, 10), 200)
    city = scene.traffic.planner.airspace.city
    while flight.key in scene.traffic.flights:
        scene.wait(1)
        report = scene.on_plan(flight)
        sea_level_m = report.height_m + float(city.ground_m(report.position.lat, report.position.lon))
        home_m = 490 if scene.now_s < flight.plan.visits[1].depart_s - 5 else 500  # It is armed again there.
        height_m = {"ground": report.height_m, "sea_level": sea_level_m, "home": sea_level_m - home_m}[reference]
        assert scene.send(flight, replace(report, height_m=height_m, reference=reference)) is None
        assert scene.traffic.reports.get(flight.key, report).height_m == pytest.approx(report.height_m, abs=0.2)
    assert scene.kinds(flight) == ["approved", "activated", "ended"]


def test_way_back_over_terrain_starts_at_the_report_and_stays_up(aircraft):
    scene = on_a_slope(aircraft)
    flight = scene.book()
    scene.fly(35, flight)
    east_m, _, height_m = place(scene.traffic, flight, scene.now_s + 1)
    scene.stay(1, flight, east_m, 25, height_m)
    assert place(scene.traffic, scene[flight], scene.now_s) == pytest.approx((east_m, 25, height_m), abs=0.01)
    assert scene[flight].plan.join[:, 3].min() > 25
    scene.fly(200, flight)
    assert scene.kinds(flight)[2:] == ["nonconforming", "rerouted", "activated", "ended"]


def test_height_above_sea_level_is_refused_where_the_ground_is_not_known(scene):
    flight = scene.book()
    fault = scene.send(flight, replace(scene.at(-200, 0, 3), reference=HeightReference.SEA_LEVEL))
    assert "telemetry.reference: the map has no terrain" in str(fault)
