"""A flight's published volumes hold every place where its aircraft may be, and little more."""

import os
from dataclasses import replace
from random import Random

import numpy as np
import pytest
import shapely

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import Flight, FlightState, Plan
from core.intents import MAX_INTENT_VERTICES
from core.planning.flight_volumes import intent_of
from core.planning.planner import Planner
from core.requests import Group, Stop
from core.zones import ZoneKind
from tests.support.airspaces import NOW_S, at, random_request, trip
from tests.support.live import Scene, circle, grid_airspace
from tests.support.volumes import random_map, samples, shape_of

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", 12)))
KINDS = pytest.mark.parametrize("aircraft", [None, MULTICOPTER], ids=["ideal", "multicopter"])


def are_inside(city, points, volumes):
    """For each row of time, east, north and true height."""
    found, (times_s, east, north, heights_m) = np.zeros(len(points), bool), points.T
    for volume in volumes:
        near = (volume.start_s - 1e-3 <= times_s) & (times_s <= volume.end_s + 1e-3)
        near &= (volume.lower_m <= heights_m) & (heights_m <= volume.upper_m)
        found[near] |= shapely.intersects_xy(shape_of(city, volume), east[near], north[near])
    return found


def strayed(city, plan, seed=0):
    """Points on the very edge of the envelope, with nearly half the separation around it."""
    rows, envelope, numbers = samples(city, plan, 0.13).repeat(4, axis=0), plan.envelope, np.random.default_rng(seed)
    margin_m = city.settings.separation_m / 2 - 0.03
    away = (envelope.horizontal_m + margin_m) * np.exp(2j * np.pi * numbers.random(len(rows)))
    late, up = numbers.choice([-1, 1], (2, len(rows)))
    return rows + np.column_stack([late * envelope.time_s, away.real, away.imag, up * (envelope.vertical_m + margin_m)])


@pytest.mark.parametrize("seed", SEEDS)
def test_volumes_contain_the_envelope_and_each_is_near_the_aircraft(seed):
    random = Random(seed)
    city = random_map(random, seed)
    planner, settings = Planner(Airspace(city)), city.settings
    for _ in range(6):
        request = replace(random_request(random, city)[0], limits=(), deadlines=())
        try:
            plan = planner.plan(request, NOW_S)
        except InvalidInput:  # A waypoint where the map allows no stop.
            continue
        if not (isinstance(plan, Plan) and plan.sorties):
            continue
        planner.reserve(plan)
        volumes, rows = intent_of(planner.airspace, Flight("acme", request, plan)).volumes, samples(city, plan, 0.05)
        assert are_inside(city, strayed(city, plan, seed), volumes).all()
        side_m = settings.separation_m + 2 * plan.envelope.horizontal_m
        tall_m = settings.separation_m + 2 * plan.envelope.vertical_m + 2 * settings.climb_mps * settings.tick_s
        for volume in volumes:
            shape = shape_of(city, volume)
            assert shape.area <= side_m * (side_m + settings.edge_m) + 0.5
            assert volume.upper_m - volume.lower_m <= tall_m
            places = [np.interp((volume.start_s + volume.end_s) / 2, rows[:, 0], x) for x in rows.T[1:3]]
            assert shape.centroid.distance(shapely.Point(places)) < 0.5


@KINDS
def test_a_hover_is_one_volume_and_a_real_aircraft_has_one_for_its_stay_on_the_ground(aircraft):
    planner = Planner(grid_airspace(4, 30.0, aircraft))
    stops = Group((at(planner, -100),), Stop.HOVER, 500), Group((at(planner, 0),), Stop.LAND, 900)
    plan = planner.plan(request := trip(planner, -200, *stops, 100), NOW_S)
    lengths_s = [x.end_s - x.start_s for x in intent_of(planner.airspace, Flight("acme", request, plan)).volumes]
    assert [round(x, -2) for x in lengths_s if x > 20] == ([500, 900] if aircraft else [500])


@KINDS
def test_a_very_long_flight_keeps_to_the_limit_on_vertices(aircraft):
    planner = Planner(grid_airspace(4, 30.0, aircraft))
    request = trip(planner, *[(-200, -200), (200, 200)] * 18)
    plan = planner.plan(request, NOW_S)
    volumes = intent_of(planner.airspace, Flight("acme", request, plan)).volumes
    assert 4 * (plan.visits[-1].arrive_s - NOW_S) > MAX_INTENT_VERTICES >= 4 * len(volumes)
    assert are_inside(planner.airspace.city, strayed(planner.airspace.city, plan)[::7], volumes).all()


@KINDS
def test_a_held_flight_has_volumes_for_its_hover_its_landing_and_its_wait(aircraft):
    scene = Scene(aircraft)
    airspace, flight, waiting = scene.traffic.planner.airspace, scene.book(), scene.book(id="later", after_s=200)
    scene.wait(35 if aircraft else 15)
    scene.traffic.add_zone(circle(scene.traffic, "storm", 0, 0, 900, kind=ZoneKind.HOLD), "faa", scene.now_s)
    plan, volumes = scene[flight].plan, intent_of(airspace, scene[flight]).volumes
    assert scene[flight].hold_id == scene[waiting].hold_id == "storm"
    assert are_inside(airspace.city, strayed(airspace.city, plan), volumes).all()
    an_hour_later = samples(airspace.city, plan)[-1:] + np.array([3600, 0, 0, 0])
    assert are_inside(airspace.city, an_hour_later, volumes).all() == bool(aircraft)
    assert not intent_of(airspace, scene[waiting]).all_volumes


@KINDS
def test_an_aircraft_that_is_off_its_plan_is_in_its_off_nominal_volumes(aircraft):
    scene = Scene(aircraft, rejoin_m=45)
    airspace, flight = scene.traffic.planner.airspace, scene.book()
    scene.fly(32 if aircraft else 10, flight)
    east_m, north_m = airspace.city.frame.east_north(scene.on_plan(flight).position)
    states = set()
    for _ in range(40):
        north_m = min(north_m + 8, 330)
        east_m = max(east_m - 4, -330)
        if scene.stay(1, flight, east_m, north_m, 30) == [None]:
            intent, plan = intent_of(airspace, scene[flight]), scene[flight].plan
            states.add(intent.state)
            assert are_inside(airspace.city, strayed(airspace.city, plan), intent.all_volumes).all()
            if scene[flight].state is FlightState.CONTINGENT or plan.join[:1, 0].sum() == scene.now_s:
                here = np.array([[scene.now_s, east_m, north_m, 30]])
                assert are_inside(airspace.city, here, intent.off_nominal_volumes).all()
    assert states >= {FlightState.NONCONFORMING, FlightState.CONTINGENT}
    assert (intent.state, intent.volumes) == (FlightState.CONTINGENT, ())
