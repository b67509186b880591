"""Marking and releasing in pieces leaves the table as doing it at once does."""

import random

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.flights import Plan
from core.planning.planner import Planner
from core.planning.search import reservations
from tests.support.airspaces import NOW_S, random_city, random_real_city, random_request


@pytest.mark.parametrize("city_of", [random_city, random_real_city])
@pytest.mark.parametrize("seed", range(4))
def test_pieces_add_up_to_the_whole(monkeypatch, city_of, seed):
    for name, size in (("LONG_STEPS", 2), ("PIECE_STEPS", 1 + seed), ("PIECE_PAGES", 100)):
        monkeypatch.setattr(reservations, name, size)
    chance, points, plans = random.Random(seed), [], []
    city = city_of(chance)
    whole, pieced = Planner(airspace := Airspace(city)), Planner(airspace)
    pieced.preemption.handler = lambda: points.append(None)
    for _ in range(40):
        if plans and chance.random() < 0.3:
            plan, change = plans.pop(chance.randrange(len(plans))), Planner.release
            pieced.reservations.snapshot()  # The table is then copied first.
        elif isinstance(plan := whole.plan(random_request(chance, city)[0], NOW_S), Plan):
            plans, change = [*plans, plan], Planner.reserve
        else:
            continue
        change(whole, plan)
        with pieced.preemption:
            change(pieced, plan)
        assert np.array_equal(pieced.reservations.blocked_from(0), whole.reservations.blocked_from(0))
    assert len(points) > 40
