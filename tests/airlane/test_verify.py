from itertools import combinations

import numpy as np
import pytest

from airlane.verify import measure_separation
from core.errors import InvalidInput
from core.geo import Position
from tests.support.sorties import MIAMI, START_S, sortie


@pytest.mark.parametrize("origin", [MIAMI, Position(-16.8, 180.0), Position(78.2, 15.6)])
def test_finds_a_crossing_between_the_listed_points(origin):
    east = sortie((0.25, -500, 0, 30), (100.25, 500, 0, 30), origin=origin)
    north = sortie((0.25, 0, -500, 34), (100.25, 0, 500, 34), origin=origin)
    found = measure_separation([[east], [north]])
    assert (found.flights, found.losses, found.flights_with_loss) == (2, 1, 2)
    assert found.closest.distance_m == pytest.approx(4, abs=0.01)
    assert found.closest.time_s == pytest.approx(START_S + 50.25, abs=0.02)


def test_flying_exactly_one_separation_apart_is_no_loss():
    found = measure_separation([[sortie((0, 0, 0, h), (60, 600, 0, h))] for h in (30, 40)])
    assert found.losses == 0
    assert found.closest.distance_m == pytest.approx(10, abs=1e-3)


def test_taking_off_at_the_instant_another_lands_is_no_loss():
    landing = sortie((0, 0, 0, 30), (6.5, 0, 0, 0))
    found = measure_separation([[landing], [sortie((6.5, 0, 0, 0), (12, 0, 0, 30))]])
    assert (found.losses, found.closest) == (0, None)
    assert measure_separation([[landing], [sortie((6.4, 0, 0, 0), (12, 0, 0, 30))]]).losses == 1


def test_an_aircraft_on_the_ground_between_sorties_is_not_in_the_way():
    parked = [sortie((0, 0, 0, 5), (1, 0, 0, 0)), sortie((20, 0, 0, 0), (21, 0, 0, 5))]
    assert measure_separation([parked, [sortie((5, 0, 0, 5), (6, 0, 0, 0))]]).closest is None


def test_reports_the_smallest_separation_however_large():
    flights = [[sortie((0, east, 0, 0), (100, east, 0, 0))] for east in (0, 9000, 5000)]
    closest = measure_separation(flights).closest
    assert (closest.first, closest.second, closest.distance_m) == (1, 2, pytest.approx(4000, abs=0.1))


def test_a_jump_through_a_crowd_is_caught():
    crowd = [[sortie((0, 0, 100 * k, 30), (29, 0, 100 * k, 30))] for k in range(20)]
    found = measure_separation([*crowd, [sortie((3, -100, 0, 30), (4, 1900, 0, 30))]])
    assert [(loss.first, loss.second) for loss in found.worst] == [(0, 20)]


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_dense_sampling(seed):
    random = np.random.default_rng(seed)
    paths = [
        np.column_stack([random.uniform(0, 40) + np.cumsum(random.uniform(3, 12, 6)), random.uniform(0, 60, (6, 3))])
        for _ in range(12)
    ]
    sampled = []
    for a, b in combinations(paths, 2):
        if (begin := max(a[0, 0], b[0, 0])) < (end := min(a[-1, 0], b[-1, 0])):
            times = np.linspace(begin, end, 20_000)
            gap = [np.interp(times, a[:, 0], a[:, k]) - np.interp(times, b[:, 0], b[:, k]) for k in (1, 2, 3)]
            sampled.append(np.linalg.norm(gap, axis=0).min())
    found = measure_separation([sortie(*path)] for path in paths)
    expected = sorted(distance for distance in sampled if distance < 9.95)
    assert found.losses == len(expected) > 0
    assert [loss.distance_m for loss in found.worst] == pytest.approx(expected[:20], abs=0.03)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 25, -80, 0], [1, 25, -80, 5]], "times must increase"),
        ([[0, np.nan, -80, 0], [1, 25, -80, 5]], "not a place on Earth"),
        ([[0, 25, -80, 0], [1e12, 25, -80, 5]], "30 days"),
    ],
)
def test_a_track_that_cannot_be_measured_is_refused(rows, cause):
    with pytest.raises(InvalidInput, match=cause):
        measure_separation([[np.array(rows)]])
