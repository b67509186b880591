"""A list of requests booked on several threads gets the answers that each would get in its turn."""

import random
from dataclasses import replace

import pytest

from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import Plan, Reason, Rejection
from core.geo import Position
from core.planning import in_order
from core.planning.planner import Planner, PlannerSettings
from core.requests import Deadline, Group, Stop
from tests.support.airspaces import NOW_S, at, random_city, random_real_city, random_request, street_planner, trip


@pytest.fixture(params=["shared", "alone"])
def rounds(request, monkeypatch):
    """Small rounds, which all threads search for or only one."""
    monkeypatch.setattr(in_order, "ROUND_REQUESTS", 8)
    monkeypatch.setattr(in_order, "SHARED_ROUND_REQUESTS", 8)
    monkeypatch.setattr(in_order, "LONG_SEARCH_WORK", -1 if request.param == "shared" else 10**9)


def crowded(seed, city_of):
    chance = random.Random(seed)
    city = city_of(chance)
    requests = [random_request(chance, city)[0] for _ in range(60)]
    timed = [(replace(one, start_s=one.start_s + 4 * at), NOW_S + 4 * at) for at, one in enumerate(requests)]
    return Airspace(city), timed


def in_full(outcome):
    return (outcome.steps.tolist(), outcome.visits) if isinstance(outcome, Plan) else str(outcome)


@pytest.mark.parametrize("city_of", [random_city, random_real_city])
@pytest.mark.parametrize("seed", range(3))
def test_each_lands_as_early_as_it_can_among_those_before_it(rounds, city_of, seed):
    airspace, timed = crowded(seed, city_of)
    outcomes, judge = list(in_order.book_in_order(Planner(airspace), timed, threads=2)), Planner(airspace)
    for (request, now_s), outcome in zip(timed, outcomes, strict=True):
        best = judge.plan(request, now_s)
        if isinstance(best, Rejection):
            assert outcome == best
            continue
        assert isinstance(judge.validate(request, outcome.steps, outcome.visits, now_s), Plan)
        assert outcome.visits[-1].arrive_s == best.visits[-1].arrive_s
        judge.reserve(outcome)
    assert sum(isinstance(outcome, Plan) for outcome in outcomes) > 10


def test_the_number_of_threads_changes_nothing(rounds):
    airspace, timed = crowded(7, random_city)
    runs = [list(map(in_full, in_order.book_in_order(Planner(airspace), timed, threads=n))) for n in (1, 2, 4, 4)]
    assert all(run == runs[0] for run in runs)


def test_unusual_requests_keep_their_place(rounds):
    planner, alone = (street_planner(planner=PlannerSettings(max_delay_s=20_000)) for _ in range(2))
    long_hover = Group((at(planner, 100),), Stop.HOVER, dwell_s=in_order.ANSWER_ROWS + 10)
    many_places = Group(tuple(at(planner, 200 - index / 100) for index in range(in_order.LARGEST.waypoints + 1)))
    unusual = [
        trip(planner, 0, many_places),
        trip(planner, 0, Group((Position(0, 0),))),
        trip(planner, 0, 200, start_s=NOW_S - 100, deadlines=(Deadline(1, 50),)),
        trip(planner, 0, long_hover, 200),
    ]
    requests = [*[trip(planner, 0, 200)] * 20, *unusual, *[trip(planner, 0, 200)] * 20]
    outcomes = list(in_order.book_in_order(planner, [(request, NOW_S) for request in requests], threads=2))
    assert [type(outcome) for outcome in outcomes[20:24]] == [Plan, InvalidInput, Rejection, Plan]
    assert outcomes[22].reason is Reason.DEADLINE
    for request, outcome in zip(requests, outcomes, strict=True):
        if isinstance(outcome, Plan):
            assert alone.plan(request, NOW_S).visits[-1].arrive_s == outcome.visits[-1].arrive_s
            assert not alone.meets_traffic(outcome)
            alone.reserve(outcome)
    assert (planner.reservations.blocked_from(0) == alone.reservations.blocked_from(0)).all()
