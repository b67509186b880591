from dataclasses import replace

import numpy as np
import pytest

from core.errors import InvalidInput
from core.flights import Plan, Reason
from core.planning.validation import request_for_path
from core.requests import Group, Limit, Stop
from core.zones import Circle, Volume, Zone
from tests.support.airspaces import NOW_S, at, book, street_planner, trip


@pytest.fixture
def planner():
    return street_planner(100)


@pytest.fixture
def proposal(planner):
    request = trip(planner, 0, Group((at(planner, 50),), Stop.HOVER, 3), 100)
    return request, planner.plan(request, NOW_S)


def edited(steps, row, column, by):
    steps = steps.copy()
    steps[row, column] += by
    return steps


def test_conflict_says_where_and_when_but_not_who(planner, proposal):
    request, plan = proposal
    book(planner, trip(planner, 80, Group((at(planner, 80),), Stop.HOVER, 60), 80, id="secret"))
    rejection = planner.validate(request, plan.steps, plan.visits, NOW_S)
    assert (rejection.reason, rejection.conflict.time_s, rejection.conflict.height_m) == (
        Reason.CONFLICT,
        NOW_S + 16,
        30,
    )
    assert rejection.conflict.position.distance_m(at(planner, 70)) < 0.01
    assert "secret" not in repr(rejection)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda steps: np.delete(steps, 3, axis=0), "gap or a jump"),
        (lambda steps: np.delete(steps, 7, axis=0), "a gap:"),
        (lambda steps: edited(steps, 3, 1, 3), "jump"),
        (lambda steps: edited(steps, 3, 0, -2), "back in time"),
        (lambda steps: edited(steps, 0, 0, 3), "gap or a jump"),
        (lambda steps: steps[1:], "take-off"),
        (lambda steps: steps[:-1], "landing"),
        (lambda steps: np.column_stack([steps[:, 0], steps[::-1, 1], steps[:, 2]]), "gap or a jump"),
    ],
)
def test_broken_path_is_rejected_with_the_cause(planner, proposal, damage, words):
    request, plan = proposal
    rejection = planner.validate(request, damage(plan.steps), plan.visits, NOW_S)
    assert rejection.reason is Reason.BAD_PATH
    assert words in rejection.message


def test_path_in_the_past_is_rejected(planner, proposal):
    request, plan = proposal
    assert planner.validate(request, plan.steps, plan.visits, NOW_S + 0.5).reason is Reason.PAST


def test_path_must_make_the_stops_and_keep_the_limits(planner, proposal):
    request, plan = proposal

    def reason(middle=request.groups[1], **fields):
        other = replace(request, groups=(request.groups[0], middle, request.groups[2]), **fields)
        return planner.validate(other, plan.steps, plan.visits, NOW_S).reason

    assert reason(replace(request.groups[1], dwell_s=4)) is Reason.BAD_PATH
    assert reason(replace(request.groups[1], stop=Stop.LAND)) is Reason.BAD_PATH
    assert reason(replace(request.groups[1], waypoints=(at(planner, 60),))) is Reason.BAD_PATH
    assert reason(limits=(Limit(0, 2, 24),)) is Reason.LIMIT


def test_path_may_not_land_where_no_stop_asks(planner):
    plan = planner.plan(trip(planner, 0, Group((at(planner, 50),), Stop.LAND), 100), NOW_S)
    visits = (plan.visits[0], replace(plan.visits[2], group=1))
    assert "no stop asks" in planner.validate(trip(planner, 0, 100), plan.steps, visits, NOW_S).message


def test_path_through_a_zone_is_rejected(planner, proposal):
    request, plan = proposal
    planner.close(Zone("between-vertices", (Volume(Circle(at(planner, 25), 1)),)))
    assert planner.validate(request, plan.steps, plan.visits, NOW_S).reason is Reason.ZONE


@pytest.mark.parametrize(("column", "name"), [(1, "vertex"), (2, "layer")])
def test_unknown_place_is_invalid_input(planner, proposal, column, name):
    request, plan = proposal
    with pytest.raises(InvalidInput, match=rf"path\[2\].{name}: unknown {name}"):
        planner.validate(request, edited(plan.steps, 2, column, 99), plan.visits, NOW_S)


@pytest.mark.parametrize("floor_m", [0, 30])
def test_bare_path_gets_a_landing_stop_wherever_it_touches_the_ground(floor_m):
    planner = street_planner(100, floor_m=floor_m)
    plan = planner.plan(trip(planner, 0, 30, Group((at(planner, 50),), Stop.LAND, 20), 100), NOW_S)
    request, visits = request_for_path(planner.airspace, "bare", plan.steps)
    assert len(request.groups) == 3
    assert isinstance(planner.validate(request, plan.steps, visits, NOW_S), Plan)
