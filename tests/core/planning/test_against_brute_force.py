import math
import os
from random import Random

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.flights import Plan, Reason
from core.planning.planner import Planner
from core.zones import Circle, Volume, Window, Zone
from tests.support.airspaces import NOW_S, at, random_city, random_request
from tests.support.brute_force import BruteForce

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", "14")))


def close_random_zones(random, planner):
    closed = []
    for number in range(random.choice([0, 0, 1, 2])):
        east, north, radius = random.uniform(0, 45), random.uniform(0, 45), random.uniform(1, 9)
        lower, upper = random.choice([(0, math.inf), (0, math.inf), (0, 3), (8, 17)])
        start = NOW_S + random.uniform(0, 30)
        window = random.choice([Window(), Window(start, start + random.uniform(1, 120))])
        planner.close(Zone(f"z{number}", (Volume(Circle(at(planner, east, north), radius), lower, upper),), (window,)))
        closed.append((east, north, radius, lower, upper, window.start_s, window.end_s))
    return closed


@pytest.mark.parametrize("seed", SEEDS)
def test_search_lands_when_brute_force_does_and_stays_separated(seed):
    random = Random(seed)
    city = random_city(random)
    planner = Planner(Airspace(city))
    brute = BruteForce(city, close_random_zones(random, planner))
    for _ in range(14):
        request, vertices = random_request(random, city)
        plan = planner.plan(request, NOW_S)
        expected = brute.earliest_arrival(request, vertices, max_delay=3600)
        if not isinstance(plan, Plan):
            assert plan.reason != Reason.WORK_BUDGET
            assert expected is None, plan
            continue
        assert plan.visits[-1].arrive_s == expected
        assert all(brute.is_free(*move) for move in brute.flown(plan.steps))
        assert planner.validate(request, plan.steps, plan.visits, NOW_S) == plan
        planner.reserve(plan)
        brute.book(plan.steps)


@pytest.mark.parametrize("seed", range(15))
def test_releasing_flights_leaves_the_table_that_the_others_make(seed):
    random = Random(seed)
    airspace = Airspace(random_city(random))
    planner, booked = Planner(airspace), []
    for _ in range(25):
        if isinstance(plan := planner.plan(random_request(random, airspace.city)[0], NOW_S), Plan):
            planner.reserve(plan)
            booked.append(plan)
    assert booked
    random.shuffle(booked)
    while booked:
        planner.release(booked.pop())
        rebuilt = Planner(airspace)
        for plan in booked:
            rebuilt.reserve(plan)
        assert np.array_equal(planner.reservations.blocked_from(0), rebuilt.reservations.blocked_from(0))
        assert planner.reservations.bytes_in_use == rebuilt.reservations.bytes_in_use
    assert planner.reservations.bytes_in_use == 0
