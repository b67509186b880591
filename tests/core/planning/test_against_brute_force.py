import math
import os
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.flights import Flight, Plan, Reason
from core.planning.planner import Planner
from core.planning.progress import progress_on_plan
from core.planning.replanning import Replanner
from core.planning.search.query import snap_waypoints
from core.zones import Circle, Volume, Window, Zone
from tests.support.airspaces import NOW_S, at, random_city, random_real_city, random_request
from tests.support.brute_force import BruteForce, RealBruteForce
from tests.support.hills import random_hills

SEEDS = range(int(os.environ.get("AIRLANE_TEST_SEEDS", "14")))
CASES = [*((seed, False) for seed in SEEDS), *((seed, True) for seed in SEEDS[::3])]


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


def planner_and_brute_force(random, *, is_real):
    planner = Planner(Airspace(random_real_city(random) if is_real else random_city(random)))
    if is_real:
        return planner, RealBruteForce(planner.airspace)
    return planner, BruteForce(planner.airspace.city, close_random_zones(random, planner))


def agrees(plan, expected):
    """Whether there is a plan. There must be one exactly when brute force lands, and then at the same time."""
    if isinstance(plan, Plan):
        assert plan.visits[-1].arrive_s == expected
    else:
        assert plan.reason != Reason.WORK_BUDGET
        assert expected is None, plan
    return isinstance(plan, Plan)


def book(planner, brute, plan):
    planner.reserve(plan)
    brute.book(plan.steps, math.ceil(plan.envelope.time_s))


@pytest.mark.parametrize(("seed", "is_real"), CASES)
def test_search_lands_when_brute_force_does_and_stays_separated(seed, is_real):
    random = Random(seed)
    planner, brute = planner_and_brute_force(random, is_real=is_real)
    for _ in range(6 if is_real else 14):
        request, vertices = random_request(random, brute.city, most_groups=3 if is_real else 4)
        plan = planner.plan(request, NOW_S)
        if agrees(plan, brute.earliest_arrival(request, vertices, max_delay=3600)):
            assert all(brute.is_free(*move) for move in brute.flown(plan.steps))
            assert planner.validate(request, plan.steps, plan.visits, NOW_S) == plan
            book(planner, brute, plan)


@pytest.mark.parametrize(("seed", "is_real"), CASES)
def test_search_over_terrain_and_around_closed_moves_lands_when_brute_force_does(seed, is_real):
    random = Random(seed)
    planner = Planner(Airspace(random_hills(random, random_real_city(random) if is_real else random_city(random))))
    brute = RealBruteForce(planner.airspace) if is_real else BruteForce(planner.airspace.city)
    brute.leg_ticks *= 2
    for _ in range(4 if is_real else 12):
        request = random_request(random, brute.city, most_groups=2 if is_real else 4)[0]
        snapped = iter(snap_waypoints(planner.airspace, request, 50).tolist())
        vertices = [[next(snapped) for _ in group.waypoints] for group in request.groups]
        plan = planner.plan(request, NOW_S)
        if agrees(plan, brute.earliest_arrival(request, vertices, max_delay=3600)):
            assert all(brute.is_free(*move) for move in brute.flown(plan.steps))
            assert planner.validate(request, plan.steps, plan.visits, NOW_S) == plan
            book(planner, brute, plan)


@pytest.mark.parametrize(("seed", "is_real"), CASES)
def test_replanning_from_the_air_lands_when_brute_force_does(seed, is_real):
    """A flight is planned, another is booked as if it were not there, and it goes on from some point of its plan."""
    random, compared = Random(seed), 0
    planner, brute = planner_and_brute_force(random, is_real=is_real)
    airspace, replanner = planner.airspace, Replanner(planner, airborne_delay_s=3600, hold_hover_s=0)
    for _ in range(200):
        request, vertices = random_request(random, brute.city, most_groups=3 if is_real else 4)
        if compared == (3 if is_real else 6) or not isinstance(plan := planner.plan(request, NOW_S), Plan):
            continue
        flight, now_s = Flight("acme", request, plan), random.uniform(plan.visits[0].depart_s, plan.visits[-1].arrive_s)
        progress = progress_on_plan(airspace, flight, now_s, 1.0)
        if not progress.is_airborne:
            continue
        if planner.closures.containing(progress.vertex * airspace.graph.layers + progress.layer):
            continue  # It may then leave through the zone, which brute force does not know of.
        rival = replace(random_request(random, brute.city, most_groups=3)[0], start_s=now_s)
        if isinstance(other := planner.plan(rival, now_s), Plan):
            book(planner, brute, other)
        onward, compared = replanner.go_on(flight, progress), compared + 1
        if agrees(onward, brute.earliest_arrival(request, vertices, 3600, progress)):
            assert all(brute.is_free(*move) for move in brute.flown(onward.steps[len(progress.steps) - 1 :]))
    assert compared or planner.closures


@pytest.mark.parametrize("seed", range(21))
def test_releasing_flights_leaves_the_table_that_the_others_make(seed):
    random = Random(seed)
    city = random_city(random) if seed % 3 and seed < 17 else random_real_city(random)
    airspace = Airspace(random_hills(random, city) if seed >= 15 else city)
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
