"""Other USSs' intents and constraints, as closed airspace."""

import math
import os
from dataclasses import replace
from random import Random

import pytest

from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import FlightState, Reason
from core.geo import Position
from core.intents import UNKNOWN_PRIORITY, Intent, Volume4D
from core.planning import flight_volumes, intent_closures
from core.planning.flight_volumes import intent_of
from core.planning.searches import SearchPending
from core.requests import Deadline, Group, Priority, Stop
from core.zones import Circle, Polygon
from tests.support.airspaces import NOW_S, at, random_request, trip
from tests.support.live import Scene, assert_separated, place
from tests.support.volumes import box, gap_m, overlap, random_intent, random_map
from uss_server.live.traffic import Traffic

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", 12)))
MIDDLE = (-10, -10, 10, 10)
WALL = (-10, -300, 10, 300)


def city_of(scene):
    return scene.traffic.planner.airspace.city


def hold(scene, corners, name="theirs", *, lower_m=0, end_s=NOW_S + 9000, **fields):
    intent = Intent((box(city_of(scene), *corners, lower_m, end_s=end_s),), **fields)
    scene.traffic.set_foreign_intents({name: intent}, scene.now_s)
    return intent


def assert_clear(traffic, flight, intent, after_s=-math.inf):
    airspace = traffic.planner.airspace
    assert gap_m(airspace.city, flight.plan, intent.all_volumes, after_s) >= airspace.city.settings.separation_m - 1e-3
    assert not overlap(airspace.city, intent_of(airspace, flight).all_volumes, intent.all_volumes, after_s)


@pytest.mark.parametrize("seed", SEEDS)
def test_plans_keep_the_separation_from_random_volumes_and_their_own_never_intersect_them(seed):
    random = Random(seed)
    city = random_map(random, seed)
    traffic, span_s = Traffic(Airspace(city)), 300 if seed % 2 else 60
    held = {str(number): random_intent(random, city, span_s=span_s) for number in range(4)}
    traffic.set_foreign_intents(held, NOW_S - 30)
    for number in range(8):
        try:
            traffic.book("acme", replace(random_request(random, city)[0], id=str(number)), NOW_S - 30)
        except InvalidInput:  # A waypoint where the map allows no stop.
            continue
    held["late"] = random_intent(random, city, span_s=span_s, is_constraint=True)
    traffic.set_foreign_intents({"late": held["late"]}, NOW_S - 30)
    for flight in traffic.flights.values():
        for intent in held.values():
            assert_clear(traffic, flight, intent)


@pytest.mark.parametrize("priority", [-1, 0, 100, UNKNOWN_PRIORITY])
def test_a_new_flight_goes_round_an_intent_of_any_priority(scene, priority):
    direct = scene.traffic.plan(trip(scene.traffic.planner, -200, 200), NOW_S)
    intent = hold(scene, MIDDLE, priority=priority)
    flight = scene.book(priority=Priority.EMERGENCY)
    assert_clear(scene.traffic, flight, intent)
    assert flight.plan.visits[-1].arrive_s > direct.visits[-1].arrive_s
    refused = scene.traffic.validate(trip(scene.traffic.planner, -200, 200), direct.steps, direct.visits, NOW_S)
    assert refused.reason is Reason.CONFLICT


def test_a_volume_closes_only_its_own_heights_and_times(scene):
    request = trip(scene.traffic.planner, -200, 200)
    direct = scene.traffic.plan(request, NOW_S)
    hold(scene, WALL, "above", lower_m=70)
    hold(scene, WALL, "early", end_s=NOW_S + 10)
    assert scene.traffic.plan(request, NOW_S) == direct
    intent = hold(scene, WALL, end_s=NOW_S + 200)
    flight = scene.book()
    assert_clear(scene.traffic, flight, intent)
    assert NOW_S + 200 < flight.plan.visits[-1].arrive_s < 200 + direct.visits[-1].arrive_s


@pytest.mark.parametrize("flown_s", [0, 8])
@pytest.mark.parametrize("fields", [{"is_constraint": True}, {"priority": 1}, {"priority": 0}, {"priority": -1}])
def test_a_flight_that_is_met_is_rerouted_on_the_ground_and_in_the_air(scene, fields, flown_s):
    flight, other = scene.book(), scene.book((-200, 200), (200, 200), id="far")
    scene.wait(flown_s)
    intent = hold(scene, MIDDLE, **fields)
    assert (scene.kinds(flight)[-1], scene[other].plan) == ("rerouted", other.plan)
    assert_clear(scene.traffic, scene[flight], intent)
    assert_separated(scene.traffic, scene.now_s)


@pytest.mark.parametrize("fields", [{"is_constraint": True}, {}, {"priority": -1, "state": FlightState.ACTIVATED}])
def test_a_flight_with_no_way_round_waits_until_the_intent_has_gone(scene, fields):
    flight = scene.book(after_s=30)
    hold(scene, WALL, **fields)
    hold(scene, (150, 150, 160, 160), "other")
    assert scene[flight].hold_id == "(intents)"
    scene.traffic.set_foreign_intents({"other": None}, NOW_S)
    assert scene[flight].hold_id == "(intents)"
    scene.traffic.set_foreign_intents({"theirs": None}, NOW_S)
    assert (scene.kinds(flight), scene[flight].plan) == (["approved", "held", "resumed"], flight.plan)


def test_an_intent_is_dropped_when_it_is_over(scene):
    flight = scene.book(after_s=30, deadlines=(Deadline(1, 200),))
    hold(scene, WALL, end_s=NOW_S + 400)
    assert scene[flight].hold_id
    assert not scene.traffic.due(NOW_S + 399)
    assert scene.traffic.due(NOW_S + 400)
    scene.wait(400)
    assert (scene.traffic.foreign_intents, scene.kinds(flight)[2]) == ({}, "resumed")


def test_a_lower_priority_stops_no_flight_until_its_aircraft_is_off_its_plan(scene):
    flight = scene.book(after_s=30, priority=Priority.MEDICAL)
    intent = hold(scene, WALL)
    assert (scene.kinds(flight), scene[flight].plan) == (["approved", "conflict"], flight.plan)
    stray = Intent((), intent.volumes, state=FlightState.CONTINGENT)
    scene.traffic.set_foreign_intents({"theirs": stray}, NOW_S)
    assert scene[flight].hold_id == "(intents)"


def test_airspace_of_which_nothing_is_known_moves_no_flight(scene):
    flight = scene.book()
    unknown = Volume4D(Circle(city_of(scene).origin, 900_000), -math.inf, math.inf, -math.inf, math.inf)
    scene.traffic.set_foreign_intents({"silent": Intent((unknown,), priority=UNKNOWN_PRIORITY)}, NOW_S)
    assert scene.kinds(flight) == ["approved"]
    assert scene.book(id="next").reason is Reason.ZONE


def test_an_aircraft_inside_a_constraint_is_led_out_or_down(scene):
    flight = scene.book()
    scene.wait(40 if scene.is_real else 15)
    east_m = place(scene.traffic, flight, scene.now_s)[0]
    intent = hold(scene, (east_m - 30, -20, east_m + 70, 20), is_constraint=True)
    assert scene.kinds(flight)[-1] == "rerouted"
    assert_clear(scene.traffic, scene[flight], intent, scene.now_s + 35)
    hold(scene, (-900, -900, 900, 900), is_constraint=True)
    assert scene[flight].plan.visits[-1].label == "landing"


def test_a_silent_aircraft_is_moved_when_it_is_heard_again(scene):
    flight = scene.book()
    scene.fly(4, flight)
    scene.wait(11)
    intent = hold(scene, (90, -10, 110, 10), priority=1)
    assert (scene[flight].state, scene[flight].plan) == (FlightState.CONTINGENT, flight.plan)
    scene.fly(1, flight)
    assert scene.kinds(flight)[-2:] == ["resumed", "rerouted"]
    assert_clear(scene.traffic, scene[flight], intent)


def test_the_way_back_from_a_deviation_enters_no_intent():
    def way_back(*, is_held):
        scene = Scene()
        flight = scene.book()
        intent = Intent((box(city_of(scene), -132, 18, -108, 21, 42, 80),))
        scene.traffic.set_foreign_intents({"theirs": intent if is_held else None}, NOW_S)
        scene.fly(12, flight)
        scene.stay(3, flight, -125, 42, 45)
        return gap_m(city_of(scene), scene[flight].plan, intent.volumes, scene.now_s)

    assert way_back(is_held=False) < 10 <= way_back(is_held=True)


def test_a_real_aircraft_does_not_stand_in_an_intent_between_its_sorties(scene):
    planner = scene.traffic.planner
    stops = (-200, Group((at(planner, -100),), Stop.LAND, 300), 0)
    flight = scene.book(*stops)
    landed_s = flight.plan.visits[1].arrive_s
    intent = Intent((box(city_of(scene), -105, -5, -95, 5, 0, 3, landed_s + 100, landed_s + 110),))
    scene.traffic.set_foreign_intents({"theirs": intent}, NOW_S)
    assert (scene[flight].plan != flight.plan) == scene.is_real
    assert_clear(scene.traffic, scene[flight], intent)


def test_a_rollback_undoes_an_intent_and_all_that_it_did(scene):
    traffic, flight = scene.traffic, scene.book()
    first = hold(scene, (190, 190, 210, 210))
    scene.commit()
    request = trip(traffic.planner, (-200, 200), (200, 200), id="next")
    before = traffic.plan(request, NOW_S)
    hold(scene, MIDDLE)
    hold(scene, WALL, "more")
    traffic.rollback()
    assert (traffic.foreign_intents, traffic.flights[flight.key]) == ({"theirs": first}, flight)
    assert traffic.plan(request, NOW_S) == before
    assert before.reason is Reason.ZONE


@pytest.mark.parametrize("priority", list(Priority)[:2])
def test_a_search_on_a_snapshot_is_made_again_if_an_intent_came_meanwhile(scene, priority):
    planner, started, log = scene.traffic.planner, [], None
    hold(scene, (-110, 90, -90, 110), "early")
    for _ in range(3):
        log = planner.resume(log, started.append)
        try:
            flight = scene.book(-200, -100, 100, 200, priority=priority)
        except SearchPending:
            planner.suspend()
            intent = hold(scene, MIDDLE)
            started[-1].run([])
    assert len(started) == 2
    assert_clear(scene.traffic, flight, intent)


def test_a_long_edge_closes_the_lanes_below_its_shortest_path(scene):
    """Between two points at the map's latitude, 400 km apart, it passes 1.5 km to the north."""
    lat, lon = city_of(scene).origin.lat, city_of(scene).origin.lon
    corners = (Position(lat - 0.005, lon - 2), Position(lat - 0.005, lon + 2), Position(lat - 1, lon))
    scene.traffic.set_foreign_intents({"theirs": Intent((Volume4D(Polygon(corners), 0, 99, 0, 2e9),))}, NOW_S)
    assert scene.book().reason is Reason.ZONE


def test_too_many_large_volumes_are_merged_and_stay_closed(scene, monkeypatch):
    monkeypatch.setattr(intent_closures, "MOST_VERTICES_COVERED", 1500)
    volumes = tuple(box(city_of(scene), *WALL, start_s=NOW_S + 2 * x, end_s=NOW_S + 2 * x + 1) for x in range(100))
    scene.traffic.set_foreign_intents({"theirs": Intent(volumes)}, NOW_S)
    assert max(len(closure.windows) for closure in scene.traffic.planner.closures.values()) < 10
    assert_clear(scene.traffic, scene.book(), Intent(volumes))


@pytest.mark.parametrize("is_booked_first", [False, True])
def test_the_coarser_boxes_of_a_very_long_flight_are_clear_too(monkeypatch, is_booked_first):
    monkeypatch.setattr(flight_volumes, "MAX_BOXES", 20)
    monkeypatch.setattr(flight_volumes.intent_around, "__defaults__", (20,))
    for ends_s in range(30, 34):
        scene = Scene()
        flight = is_booked_first and scene.book()
        intent = hold(scene, WALL, end_s=NOW_S + ends_s)
        flight = scene[flight or scene.book()]
        assert len(intent_of(scene.traffic.planner.airspace, flight).volumes) <= 20
        assert_clear(scene.traffic, flight, intent)
