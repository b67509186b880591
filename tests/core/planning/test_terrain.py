import os
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace, moves_near_spot
from core.airspace.city import MapSettings, Way
from core.airspace.moves import ON_GROUND
from core.flights import GROUND, Flight, Plan, Telemetry, Velocity
from core.geo import Position
from core.maps.lane_heights import follow_ground
from core.maps.sources import build_map
from core.planning.joins import flyable_join, stopping_point
from core.planning.planner import Planner
from core.planning.retiming import retimed
from core.requests import Group, Stop
from tests.support.airspaces import NOW_S, at, book, city_of, random_aircraft, random_request, trip
from tests.support.flyable import assert_flyable, by_second, envelope_gap_m
from tests.support.hills import random_hills, srtm_tile, terrain_of, with_closed
from tests.support.shared import shared

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", "12")))
IDEAL, REAL = MapSettings(), MapSettings.for_aircraft(MULTICOPTER)


def over(junctions, pairs, settings, elevation_m):
    city = city_of([(*place, 30) for place in junctions], [(*pair, Way.BY_LAYER) for pair in pairs], settings)
    return Planner(Airspace(follow_ground(city, terrain_of(city, elevation_m, step_m=10))))


def slope(settings, gradient):
    return over([(0, 0), (680, 0)], [(0, 1)], settings, lambda east, _: 700 + gradient * east)


def hairpins(random, settings):
    """A street that doubles back three times, and one that crosses its legs."""
    gap_m = random.uniform(8, 35)
    junctions = [(random.uniform(60, 130) * (turn % 2), gap_m * turn / 2, settings.floor_m) for turn in range(5)]
    junctions.append((random.uniform(20, 60), -20, settings.floor_m))
    return city_of(junctions, [(turn, turn + 1, Way.BY_LAYER) for turn in range(5)], settings)


def assert_between_floor_and_ceiling(city, plan):
    """Sampled between the points and around the envelope. Only a column lies under the floor."""
    settings, envelope = city.settings, plan.envelope
    around = envelope.horizontal_m * np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (0.7, 0.7), (-0.7, -0.7)])
    is_column = (plan.steps[:-1, 2] == GROUND) | (plan.steps[1:, 2] == GROUND)
    for sortie in plan.sorties:
        assert sortie[0, 3] == sortie[-1, 3] == 0
        places = by_second(city, sortie)
        places = np.concatenate([places[:-1], (places[:-1] + places[1:]) / 2])
        ticks = np.tile(sortie[0, 0] + np.arange(len(places) // 2), 2)
        lat, lon = np.moveaxis(city.frame.to_degrees(places[:, None, :2] + around), -1, 0)
        heights_m = places[:, 2:] - city.ground_m(lat, lon)
        on_lanes = ~is_column[np.searchsorted(plan.steps[:, 0], ticks, side="right") - 1]
        assert heights_m[on_lanes].min(initial=np.inf) - envelope.vertical_m >= settings.floor_m
        assert heights_m.max() + envelope.vertical_m <= settings.ceiling_m


def assert_sound(city, plans):
    assert envelope_gap_m(plans) >= 10 - 0.01
    for plan in plans:
        assert_between_floor_and_ceiling(city, plan)
        for sortie in plan.sorties:
            if city.settings.aircraft:
                assert_flyable(city, sortie)
            else:
                assert np.abs(np.diff(by_second(city, sortie)[:, 2])).max() <= city.settings.climb_mps + 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_flights_on_hairpins_keep_their_limits_the_floor_and_the_ceiling_and_stay_apart(seed):
    random = Random(seed)
    aircraft = [None, MULTICOPTER, random_aircraft(random)][seed % 3]
    city = hairpins(random, MapSettings(layers=3, floor_m=random.choice([8, 30]), aircraft=aircraft))
    planner = Planner(Airspace(city := random_hills(random, city, flat_share=0)))
    spots = [city.position(vertex) for vertex in np.flatnonzero(planner.airspace.can_land)]
    plans = []
    for _ in range(40):
        request = random_request(random, city)[0]
        groups = tuple(replace(group, waypoints=(random.choice(spots),)) for group in request.groups)
        margin_s = request.time_margin_s if aircraft else 0  # Ideal plans are kept apart at whole ticks of lateness.
        request = replace(request, groups=groups, limits=(), deadlines=(), time_margin_s=margin_s)
        if isinstance(plan := planner.plan(request, NOW_S), Plan):
            planner.reserve(plan)
            plans.append(plan)
    assert len(plans) > 3
    assert_sound(city, plans)


@pytest.mark.parametrize("settings", [IDEAL, REAL])
def test_flights_over_monaco_keep_their_limits_the_floor_and_the_ceiling_and_stay_apart(settings):
    city, random = build_map(shared("terrain/monaco.osm.pbf"), settings).city, Random(1)
    city = follow_ground(replace(city, closed=None), srtm_tile(shared("terrain/N43E007.hgt.zip")))
    planner = Planner(Airspace(city))
    stops = ([Group((city.position(x),)) for x in random.sample(range(len(city.points)), 2)] for _ in range(60))
    assert_sound(city, [book(planner, trip(planner, *groups)) for groups in stops])


@pytest.mark.parametrize("settings", [IDEAL, REAL])
@pytest.mark.parametrize("share", [0, 0.25, 0.5, 0.75, 1])
def test_aircraft_pass_on_neighbouring_layers_of_a_slope(settings, share):
    planner = slope(replace(settings, layers=2), share * settings.slope)
    alone = planner.plan(trip(planner, 680, 0), NOW_S)
    uphill = book(planner, trip(planner, 0, 680))
    assert planner.plan(trip(planner, 680, 0), NOW_S) == alone
    assert_sound(planner.airspace.city, [uphill, alone])


@pytest.mark.parametrize("settings", [IDEAL, REAL])
@pytest.mark.parametrize(("hill_m", "is_delayed"), [(0, True), (45, False)])
def test_crossing_streets_share_airspace_only_if_their_true_heights_do(settings, hill_m, is_delayed):
    """A hill beside the crossing holds the one street up."""
    junctions, settings = [(0, 0), (680, 0), (336, -340), (336, 340)], replace(settings, layers=2)
    planner = over(junctions, [(0, 1), (2, 3)], settings, lambda _, north: hill_m * (np.abs(north - 45) < 20))
    planner = Planner(Airspace(with_closed(planner.airspace.city, nodes=0b10)))
    request = trip(planner, (336, -340), (336, 340))
    alone = planner.plan(request, NOW_S)
    hovering = book(planner, trip(planner, 0, Group((at(planner, 331),), Stop.HOVER, 200), 680))
    crossing = planner.plan(request, NOW_S)
    assert (crossing != alone) == is_delayed
    assert_sound(planner.airspace.city, [hovering, crossing])


@pytest.mark.parametrize("gradient", [-0.17, 0.17])
def test_take_off_and_touchdown_beside_a_slope_are_slow_and_vertical(gradient):
    planner = over([(0, 0), (680, 0)], [(0, 1)], REAL, lambda east, _: gradient * east + np.clip(east - 600, 0, 40))
    city, plan = planner.airspace.city, planner.plan(trip(planner, 0, 580), NOW_S)
    places = by_second(city, plan.sorties[0])
    heights_m = places[:, 2] - city.ground_m(*city.frame.to_degrees(places[:, :2]).T)
    rates, lower_m = np.diff(places[:, 2]), np.minimum(heights_m[1:], heights_m[:-1])
    assert rates[lower_m < 2].max() <= 1 + 1e-6
    assert -rates[lower_m < 10].min() <= 0.5 + 1e-6
    assert len(set(places[heights_m < 25, 0].round(3))) == 2
    assert_sound(city, [plan])


def test_standing_aircraft_keeps_away_what_its_reservation_does_and_leaves_the_next_pad_free():
    planner = slope(REAL, 0.15)
    airspace, vertex = planner.airspace, planner.airspace.snap(at(planner, 340))
    planner.reservations.reserve(np.array([(0, vertex, GROUND), (1, vertex, GROUND)]), 0)
    blocked = np.unique(planner.reservations.blocked_from(-1000)[:, 1])
    blocked = blocked[airspace.graph.moves["kind"][blocked] != ON_GROUND]
    assert np.array_equal(moves_near_spot(airspace, vertex), blocked)
    assert np.abs(airspace.graph.ends[blocked, 0] - 340).max() == pytest.approx(17)


def report_beside(planner, plan, after_s, off_m):
    city = planner.airspace.city
    places = by_second(city, plan.sorties[0])
    place, velocity = places[after_s] + off_m, Velocity(*(places[after_s + 1] - places[after_s - 1]) / 2)
    position = Position(*city.frame.to_degrees(place[:2]))
    return Telemetry(NOW_S + after_s, position, place[2] - city.ground_m(position.lat, position.lon)), velocity


def test_ways_back_keep_the_limits_in_true_heights_over_rough_ground():
    planner = over([(0, 0), (680, 0)], [(0, 1)], REAL, lambda east, north: 0.08 * east + 0.6 * north + np.sin(east / 4))
    airspace, city, request = planner.airspace, planner.airspace.city, trip(planner, 0, 680)
    plan = planner.plan(request, NOW_S)
    report, velocity = report_beside(planner, plan, 50, (-9, 7, 1))
    stop = stopping_point(airspace, city.dynamics, report, velocity)
    assert stop[2] == pytest.approx(report.height_m, abs=2.5)
    vertex = airspace.snap(at(planner, stop[0]))
    goal = np.append(city.points[vertex, :2], airspace.height_m(vertex, 0))
    straight = flyable_join(airspace, city.dynamics, report, velocity, goal, 0)
    assert straight[[0, -1], 3] == pytest.approx([report.height_m, goal[2]])
    assert_flyable(city, straight, velocity=velocity)

    gentle = next(retimed(airspace, MULTICOPTER, Flight("acme", request, plan), report, velocity)).join
    assert gentle[0, 3] == pytest.approx(report.height_m)
    assert np.abs(np.diff(by_second(city, gentle)[:, 2], 2)).max() < 0.5
