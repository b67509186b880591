import pickle
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from airlane.capacity.bottlenecks import Usage, lane_usage, worst_bottlenecks
from airlane.capacity.demand import OwnOrders, RandomTrips
from airlane.capacity.sweep import Point
from airlane.capacity.trial import Inputs, Load, LoadSimulation, run_load
from airlane.verify import measure_separation
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings, Way
from core.flights import Plan
from core.maps.generated import grid_city
from core.maps.mapfile import to_bytes
from core.planning.obstruction import blocked_delays
from core.planning.planner import Planner
from core.requests import Deadline, Group, GroupRequest
from core.zones import Circle, Volume, Zone
from tests.support.airspaces import NOW_S, book, city_of

CITY = grid_city(4, 4)


def trip(city, start, end, **fields):
    return GroupRequest("trip", (Group((city.position(start),)), Group((city.position(end),))), **fields)


def measured(city, demand, per_h, *, zones=(), seed=0, window_s=60, max_delay_s=30):
    return run_load(pickle.dumps(Inputs(to_bytes(city), zones, demand)), Load(per_h, seed, window_s, max_delay_s, 400))


def bottlenecks(city, run):
    return worst_bottlenecks(city, Usage.at(Point(0, (run,))))


@pytest.mark.parametrize("margin_s", [0, 3])
def test_blocked_delays_are_those_at_which_the_planner_finds_each_move_taken(margin_s):
    planner, random = Planner(Airspace(CITY)), Random(1)
    path = planner.plan(trip(CITY, 0, 200, time_margin_s=margin_s), NOW_S)
    for _ in range(40):
        book(planner, trip(CITY, *random.sample(range(len(CITY.points)), 2), start_s=NOW_S + random.randrange(90)))
    expected = [
        sum(planner.meets_traffic(replace(path, steps=np.add(path.steps[at : at + 2], (x, 0, 0)))) for x in range(70))
        for at in range(len(path.steps) - 1)
    ]
    assert blocked_delays(planner, path.steps, 70, margin_s).tolist() == [*expected, 0]
    assert len(set(expected)) > 3


def test_admitted_flights_are_separated_and_no_later_than_the_longest_delay():
    inputs = Inputs(b"", (), RandomTrips.on(CITY, 3000))
    answers = list(LoadSimulation(Airspace(CITY), inputs, Load(12_000, 0, 1, 20, 400)).answers())
    flown = [answer for answer in answers if isinstance(answer.found, Plan)]
    delays = [answer.found.steps[-1, 0] - answer.start_tick - answer.quickest.ticks for answer in flown]
    assert (min(delays), max(delays)) == (0, 20) and 0.3 < len(flown) / len(answers) < 0.95
    assert measure_separation([answer.found.sorties for answer in flown]).losses == 0


def test_one_pad_admits_what_its_column_holds_and_is_the_bottleneck():
    city = city_of([(0, 0, 30), (400, 0, 30)], [(0, 1, Way.BY_LAYER)], MapSettings())
    planner = Planner(Airspace(city))
    first, second = (book(planner, trip(city, 0, end)).visits[0].depart_s for end in (1, 30))
    run = measured(city, OwnOrders.of([trip(city, 0, end) for end in range(10, 40, 3)]), 5000, window_s=600)
    assert run.admitted / run.window_s == pytest.approx(1 / (second - first), rel=0.05)
    worst = bottlenecks(city, run)[0]
    assert (worst.vertex, worst.kind) == (0, "take-offs and landings") and worst.lost_percent > 50
    assert worst.flights_per_h == pytest.approx(3600 * run.admitted / run.window_s)


def test_time_spent_waiting_on_the_ground_is_charged_to_the_only_bridge():
    west, east = ([(x, y, 30) for y in range(-400, 401, 100)] for x in (-300, 300))
    spokes = [(2 + at, at // 9, Way.BY_LAYER) for at in range(18)]
    city = city_of([(-30, 0, 30), (30, 0, 30), *west, *east], [(0, 1, Way.BY_LAYER), *spokes], MapSettings(layers=2))
    orders = [trip(city, start, end) for start in range(2, 11) for end in range(11, 20)]
    run = measured(city, OwnOrders.of(orders), 3000, window_s=300)
    usage, worst = Usage.at(Point(0, (run,))), bottlenecks(city, run)[0]
    assert np.hypot(*city.points[worst.vertex, :2]) < 80 and worst.kind == "junction" and worst.lost_percent > 40
    assert usage.lost_s.sum() * run.window_s / 3600 == pytest.approx(
        run.delay_s + 30 * (run.possible - run.admitted), rel=0.01
    )
    lanes = lane_usage(city, usage)
    assert lanes[0].flights_per_h == pytest.approx(3600 * run.admitted / run.window_s)
    assert sum(lane.lost_s_per_h for lane in lanes) == pytest.approx(usage.lost_s.sum())


def test_order_that_cannot_fly_with_no_traffic_is_not_possible():
    orders = [trip(CITY, 0, 100), trip(CITY, 0, 200, deadlines=(Deadline(1, 5),)), trip(CITY, 150, 50)]
    zone = Zone("pad", (Volume(Circle(CITY.position(150), 5)),))
    run = measured(CITY, OwnOrders.of(orders), 100, zones=(zone,))
    assert run.possible == pytest.approx(run.orders / 3, abs=2) and run.admitted > 0.98 * run.possible
    assert run.orders == pytest.approx(400, rel=0.15) and not run.passes[150]


def test_seed_fixes_the_result_and_random_trips_keep_within_reach():
    trips = RandomTrips.on(CITY, 120)
    assert measured(CITY, trips, 9000) == measured(CITY, trips, 9000) != measured(CITY, trips, 9000, seed=1)
    orders = trips.orders(np.random.default_rng(0))
    ends = [[group.waypoints[0] for group in next(orders).groups] for _ in range(500)]
    assert all(0 < start.distance_m(end) < 121 for start, end in ends)
