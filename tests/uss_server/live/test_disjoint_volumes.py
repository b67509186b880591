"""Where the regulator permits no overlaps, the published volumes of our own flights are disjoint."""

import os
from dataclasses import replace
from itertools import combinations
from random import Random

import pytest

from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import Flight, Reason
from core.intents import Intent
from core.planning.flight_volumes import intent_of
from core.requests import Group, Priority, Stop
from core.zones import Circle, Volume, Window, Zone
from tests.support.airspaces import NOW_S, at, random_request, street_planner, trip
from tests.support.live import Scene, assert_separated, circle, new_traffic
from tests.support.volumes import box, overlap, random_map
from uss_server.live.traffic import LiveSettings, Traffic

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", 8)))
STREETS = range(-200, 201, 100)


@pytest.fixture
def scene(aircraft):
    return Scene(aircraft, equal_priority_overlaps=False)


def overlapping(traffic, after_s=NOW_S):
    airspace = traffic.planner.airspace
    volumes = {key.id: intent_of(airspace, flight).all_volumes for key, flight in traffic.flights.items()}
    return [(a, b) for a, b in combinations(volumes, 2) if overlap(airspace.city, volumes[a], volumes[b], after_s)]


def crossing(scene, count=8, **fields):
    ends = [((-200, 0), (200, 0)), ((0, -200), (0, 200)), ((-190, 0), (0, 200)), ((200, 0), (-200, 0))]
    return [scene.book(*ends[number % 4], id=f"{len(scene.traffic.flights)}", **fields) for number in range(count)]


def test_flights_that_would_overlap_are_all_given_disjoint_plans(scene, aircraft):
    permitted = Scene(aircraft)
    crossing(permitted)
    assert overlapping(permitted.traffic)
    assert all(isinstance(flight, Flight) for flight in crossing(scene))
    assert not overlapping(scene.traffic)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_requests_of_any_priority_get_disjoint_volumes(seed):
    random = Random(seed)
    city = random_map(random, seed)
    traffic = Traffic(Airspace(city), live=LiveSettings(equal_priority_overlaps=False))
    for number in range(10):
        request = replace(random_request(random, city)[0], id=str(number), priority=random.choice(list(Priority)))
        try:
            traffic.book("acme", request, NOW_S - 30)
        except InvalidInput:  # A waypoint where the map allows no stop.
            continue
    assert not overlapping(traffic)


def test_a_proposed_path_that_is_separated_but_overlaps_is_refused(scene, aircraft):
    permitted = Scene(aircraft)
    for flight in crossing(permitted):
        found = scene.traffic.book_path("acme", flight.request, flight.plan.steps, flight.plan.visits, NOW_S)
        assert isinstance(found, Flight) or found.reason is Reason.CONFLICT
    assert 0 < len(scene.traffic.flights) < len(permitted.traffic.flights)
    assert not overlapping(scene.traffic)


def test_a_higher_priority_displaces_the_flights_whose_volumes_are_in_its_way(scene):
    alone = scene.traffic.plan(trip(scene.traffic.planner, -200, 200, start_s=NOW_S + 33), NOW_S)
    others = crossing(scene, after_s=30)
    assert scene.book(id="urgent", after_s=33, priority=Priority.EMERGENCY).plan == alone
    assert {scene.kinds(flight)[-1] for flight in others} == {"approved", "displaced"}
    assert not overlapping(scene.traffic)


def test_a_cancellation_frees_the_volumes_and_a_rollback_closes_them_again(scene):
    first, request = scene.book(after_s=30), trip(scene.traffic.planner, -200, 200, id="next", start_s=NOW_S + 30)
    scene.commit()
    behind = scene.traffic.plan(request, NOW_S)
    scene.traffic.cancel(first.key, NOW_S)
    assert scene.traffic.plan(request, NOW_S) == first.plan != behind
    scene.traffic.rollback()
    assert scene.traffic.plan(request, NOW_S) == behind


def test_a_server_that_loads_the_flights_plans_as_the_one_that_booked_them(scene, aircraft):
    flights, other = crossing(scene, after_s=30), new_traffic(aircraft=aircraft, equal_priority_overlaps=False)
    other.load(flights=flights)
    changed = scene.traffic.change(flights[0].key, 1, trip(other.planner, (0, 200), 200, start_s=NOW_S + 30), NOW_S)
    other.load(flights=[changed, scene.traffic.cancel(flights[1].key, NOW_S)])
    for flight in crossing(Scene(aircraft), 4, after_s=30):
        assert other.plan(flight.request, NOW_S) == scene.traffic.plan(flight.request, NOW_S)


@pytest.mark.parametrize("seed", SEEDS[: max(len(SEEDS) // 4, 1)])
def test_volumes_stay_disjoint_through_changes_zones_and_constraints_in_the_air(scene, seed):
    random, traffic = Random(seed), scene.traffic
    planner = traffic.planner

    def corner():
        return random.choice(STREETS), random.choice(STREETS)

    for number in range(10):
        scene.book(corner(), corner(), id=str(number))
    for number in range(4):
        scene.wait(14 if scene.is_real else 7)
        east_m, north_m = corner()
        if number % 2:
            traffic.add_zone(circle(traffic, str(number), east_m + 50, north_m, 15), "faa", scene.now_s)
        else:
            volume = box(planner.airspace.city, east_m - 5, north_m + 45, east_m + 5, north_m + 55)
            traffic.set_foreign_intents({str(number): Intent((volume,), is_constraint=True)}, scene.now_s)
        for flight in [x for x in traffic.flights.values() if x.plan.visits[-1].arrive_s > scene.now_s + 60][:1]:
            groups = (flight.request.groups[0], trip(planner, corner()).groups[0])
            traffic.change(flight.key, flight.version, replace(flight.request, groups=groups), scene.now_s)
        assert not any(flight.protected for flight in traffic.flights.values())
        assert not overlapping(traffic, scene.now_s + 1)
        assert_separated(traffic, scene.now_s)


def test_new_flights_keep_out_of_the_volume_that_is_published_for_a_silent_aircraft(scene):
    silent = scene.book(-100, 100)
    scene.fly(25 if scene.is_real else 12, silent)
    scene.wait(11)
    assert scene[silent].protected
    crossing(scene, 4)
    assert not overlapping(scene.traffic, scene.now_s)


def test_an_aircraft_that_deviates_towards_another_gets_a_plan_and_the_other_steps_aside():
    scene = Scene(equal_priority_overlaps=False)
    straying, oncoming = scene.book(id="straying"), scene.book(-20, -200, id="oncoming")
    scene.fly(15, straying)
    scene.stay(1, straying, -125, 16, 41)
    assert scene.kinds(straying)[-1] == scene.kinds(oncoming)[-1] == "rerouted"
    assert not overlapping(scene.traffic, scene.now_s)
    assert_separated(scene.traffic, scene.now_s)


def test_an_aircraft_with_no_disjoint_plan_gets_a_separated_one():
    planner = street_planner(layers=1)
    before, flights = Traffic(planner.airspace), []
    for east_m, hover_s in ((100, 30), (90, 2000), (110, 2000)):
        request = trip(planner, east_m, Group((at(planner, east_m),), Stop.HOVER, hover_s), east_m, id=str(east_m))
        flights.append(before.book("acme", request, NOW_S))
    traffic = Traffic(planner.airspace, live=LiveSettings(equal_priority_overlaps=False))
    traffic.load(flights=flights)
    zone = Zone("crane", (Volume(Circle(at(planner, 100), 1), 25),), (Window(NOW_S + 25),))
    outcome = traffic.add_zone(zone, "faa", NOW_S + 15)
    assert (outcome.affected, outcome.diverted, outcome.late) == (1, 1, 0)
    assert_separated(traffic, NOW_S + 15)
