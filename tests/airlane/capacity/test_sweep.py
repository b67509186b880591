import pytest

from airlane.capacity.sweep import CLOSE_ENOUGH, LEAST_PER_H, MOST_PER_H, Point, capacity_of, next_demand_per_h
from airlane.capacity.trial import Measures


def point(demand_per_h, *admitted, possible=1000):
    return Point(demand_per_h, tuple(Measures(900, 1000, possible, x, 0, 0, 0, [], [], []) for x in admitted))


def tried(percent_at, level=95):
    admitted = {}
    while demand := next_demand_per_h(admitted, level):
        assert demand not in admitted
        admitted[demand] = percent_at(demand)
    return admitted


@pytest.mark.parametrize("served_per_h", [7, 240, 3000, 41_000, 400_000])
def test_demand_closes_in_on_where_admission_falls(served_per_h):
    admitted = tried(lambda demand: 100 * min(1, served_per_h / demand))
    holding = max(demand for demand, percent in admitted.items() if percent >= 95)
    failing = min(demand for demand, percent in admitted.items() if percent < 95)
    assert holding <= served_per_h / 0.95 < failing <= CLOSE_ENOUGH * holding
    assert len(admitted) <= 15


def test_search_ends_when_admission_never_falls_or_never_holds():
    assert max(tried(lambda _: 100)) == MOST_PER_H
    assert min(tried(lambda _: 0)) == LEAST_PER_H


def test_capacity_is_interpolated_for_the_mean_and_for_each_seed():
    capacity = capacity_of([point(500, 1000, 1000), point(1000, 970, 990), point(2000, 930, 910)], 95)
    assert capacity.demand_per_h == pytest.approx(1500)
    assert capacity.flights_per_h == pytest.approx((1425, 1425, 1425))
    capacity = capacity_of([point(1000, 960, 1000), point(2000, 920, 900)], 95)
    assert capacity.flights_per_h == pytest.approx((0.95 * (1000 + 3000 / 7), 0.95 * 1250, 0.95 * 1500))


def test_impossible_orders_count_against_the_flights_and_not_against_admission():
    capacity = capacity_of([point(1000, 500, possible=500), point(2000, 450, possible=500)], 95)
    assert (capacity.demand_per_h, capacity.flights_per_h.mean) == pytest.approx((1500, 712.5))


def test_capacity_outside_the_demands_tried_is_not_made_up():
    assert capacity_of([point(4, 900)], 95).flights_per_h.mean == 0
    assert capacity_of([point(4, 1000), point(8, 1000)], 95) == (8, (8, 8, 8), True)
