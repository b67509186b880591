import os
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.aircraft import MULTICOPTER, Envelope
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings
from core.flights import Plan, Reason
from core.maps.generated import grid_city
from core.maps.sources import build_map
from core.planning.planner import Planner
from core.requests import Deadline, Group, Limit, Stop
from core.zones import Circle, Volume, Window, Zone
from tests.support.airspaces import (
    NOW_S,
    at,
    book,
    random_aircraft,
    random_real_city,
    random_request,
    street_planner,
    trip,
)
from tests.support.flyable import assert_flyable, by_second, envelope_gap_m, sideways_m
from tests.support.shared import shared

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", "12")))


@pytest.fixture
def street():
    return street_planner(340, aircraft=MULTICOPTER)


def seconds(plan):
    return plan.visits[-1].arrive_s - plan.visits[0].depart_s


@pytest.mark.parametrize("seed", SEEDS)
def test_random_flights_are_flyable_near_their_lanes_and_their_envelopes_stay_apart(seed):
    random = Random(seed)
    city = random_real_city(random, size_m=150, aircraft=random_aircraft(random) if seed % 2 else MULTICOPTER)
    planner = Planner(Airspace(city))
    centre, radius_m = np.array([random.uniform(0, 150), random.uniform(0, 150)]), random.uniform(1, 15)
    closed = Window(NOW_S + 60, NOW_S + 400)
    planner.close(Zone("zone", (Volume(Circle(at(planner, *centre), radius_m), 20, 40),), (closed,)))
    found = (planner.plan(random_request(random, city)[0], NOW_S) for _ in range(40))
    plans = [plan for plan in found if isinstance(plan, Plan) and planner.reserve(plan) is None]
    assert len(plans) > 3
    assert envelope_gap_m(plans) >= 10 - 0.01
    for plan in plans:
        assert sideways_m(city, plan) <= 5
        for sortie in plan.sorties:
            assert_flyable(city, sortie)
            places, (across_m, up_m, late_s) = by_second(city, sortie), vars_of(plan.envelope)
            times_s = sortie[0, 0] + np.arange(len(places))
            at_risk = (times_s + late_s > closed.start_s) & (times_s - late_s < closed.end_s)
            at_risk &= (places[:, 2] + up_m > 20) & (places[:, 2] - up_m < 40)
            assert (np.linalg.norm(places[at_risk, :2] - centre, axis=1) > radius_m + across_m).all()


def vars_of(envelope):
    return envelope.horizontal_m, envelope.vertical_m, envelope.time_s


@pytest.mark.parametrize("name", ["monaco.osm.gz", "west_oakland.osm.bz2"])
def test_flights_over_real_streets_stay_within_5_m_of_the_lane(name):
    city, random = build_map(shared(f"maps/{name}"), MapSettings.for_aircraft(MULTICOPTER)).city, Random(1)
    planner = Planner(Airspace(city))
    stops = ([Group((city.position(x),)) for x in random.sample(range(len(city.points)), 3)] for _ in range(60))
    plans = [book(planner, trip(planner, *groups)) for groups in stops]
    assert max(sideways_m(city, plan) for plan in plans) <= 5
    assert envelope_gap_m(plans) >= 10 - 0.01


def test_aircraft_slows_for_a_corner_and_not_for_a_junction_that_it_crosses():
    city = grid_city(3, 3, block_m=170, settings=MapSettings.for_aircraft(MULTICOPTER))
    planner = Planner(Airspace(city))

    def slowest_mps(to):
        places = by_second(city, planner.plan(trip(planner, (0, 170), Group((at(planner, *to),))), NOW_S).sorties[0])
        at_junction = np.linalg.norm(places[1:, :2] - (170, 170), axis=1) < 30
        return np.linalg.norm(np.diff(places[:, :2], axis=0), axis=1)[at_junction].min()

    assert slowest_mps((340, 170)) == pytest.approx(8.5, abs=0.01)
    planner.close(Zone("other way", (Volume(Circle(at(planner, 0, 255), 10)),)))
    assert 2 < slowest_mps((170, 340)) < 5


def test_take_off_and_touchdown_are_slow_and_vertical(street):
    places = by_second(street.airspace.city, street.plan(trip(street, 0, 340), NOW_S).sorties[0])
    rates, lower_m = np.diff(places[:, 2]), np.minimum(places[1:, 2], places[:-1, 2])
    assert rates[lower_m < 2].max() <= 1
    assert -rates[lower_m < 10].min() <= 0.5
    assert set(places[places[:, 2] < 15, 0].round(3)) == {0, 340}


@pytest.mark.parametrize("stop", [Stop.HOVER, Stop.PASS])
def test_aircraft_is_at_rest_on_its_waypoint_from_arrival_to_departure(street, stop):
    plan = street.plan(trip(street, 0, Group((at(street, 170),), stop, 8), 340), NOW_S)
    visit, east_m = plan.visits[1], by_second(street.airspace.city, plan.sorties[0])[:, 0]
    there_s = NOW_S + np.flatnonzero(np.abs(east_m - 170) < 1e-3)
    assert (visit.arrive_s, visit.depart_s) == (there_s[0], there_s[-1]) == (there_s[0], there_s[0] + 8)


def test_limits_and_deadlines_count_the_true_times(street):
    request = trip(street, 0, Group((at(street, 170),), Stop.HOVER), 340)
    _, hover, landing = street.plan(request, NOW_S).visits
    first_s, second_s = hover.arrive_s - NOW_S, landing.arrive_s - hover.depart_s
    exact = replace(request, limits=(Limit(1, 2, second_s),), deadlines=(Deadline(1, first_s),))
    assert street.plan(exact, NOW_S).visits[1:] == (hover, landing)
    late = street.plan(replace(request, deadlines=(Deadline(1, first_s - 1),)), NOW_S)
    long = street.plan(replace(request, limits=(Limit(1, 2, second_s - 1),)), NOW_S)
    assert (late.reason, long.reason) == (Reason.DEADLINE, Reason.LIMIT)
    assert f"takes {first_s:g} s" in late.message
    assert f"takes {second_s:g} s" in long.message


def test_nobody_lands_on_an_aircraft_that_stands_at_a_stop(street):
    def charge(*pads):
        return trip(street, 0, Group(tuple(at(street, east_m) for east_m in pads), Stop.LAND, 300), 340)

    first = book(street, charge(170))
    assert street.plan(charge(170), NOW_S).visits[1].arrive_s > first.visits[1].depart_s
    beside = street.plan(charge(170, 195.5), NOW_S).visits[1]
    assert beside.waypoint == 1
    assert beside.arrive_s < first.visits[1].depart_s
    overhead = street.plan(trip(street, 0, 340, start_s=NOW_S + 120), NOW_S)
    assert overhead.visits[0].depart_s == NOW_S + 120


def test_proposed_path_may_not_stand_where_another_will_land(street):
    request = trip(street, 0, Group((at(street, 170),), Stop.LAND, 300), 340)
    plan = street.plan(request, NOW_S)
    book(street, trip(street, 0, 170, start_s=NOW_S + 150))
    assert street.validate(request, plan.steps, plan.visits, NOW_S).reason is Reason.CONFLICT


@pytest.mark.parametrize("aircraft", [None, MULTICOPTER])
@pytest.mark.parametrize("margin_s", [10, 100])
def test_time_margin_keeps_a_gap_before_and_after_the_flight_that_asks(aircraft, margin_s):
    def take_offs_s(*margins_s):
        planner = street_planner(340, aircraft=aircraft)
        plans = [book(planner, trip(planner, 0, 340, time_margin_s=margin_s)) for margin_s in margins_s]
        assert [plan.envelope.time_s for plan in plans] == list(margins_s)
        return np.diff([plan.visits[0].depart_s for plan in plans]).tolist()

    gap_s, _, _ = take_offs_s(0, 0, 0, 0)
    assert take_offs_s(0, margin_s)[0] == take_offs_s(margin_s, 0)[0] == gap_s + margin_s
    assert take_offs_s(margin_s, margin_s)[0] == gap_s + 2 * margin_s


def test_time_margin_keeps_a_flight_out_of_a_zone_that_is_about_to_end(street):
    street.close(Zone("pad", (Volume(Circle(at(street, 0), 5)),), (Window(NOW_S, NOW_S + 50),)))
    assert street.plan(trip(street, 0, 340), NOW_S).visits[0].depart_s == NOW_S + 50
    plan = street.plan(trip(street, 0, 340, time_margin_s=20), NOW_S)
    assert (plan.visits[0].depart_s, plan.envelope) == (NOW_S + 70, Envelope(5, 2.5, 20))
