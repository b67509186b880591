from dataclasses import replace

import pytest

from airlane.verify import measure_separation
from airlane.workloads import group_requests
from core.airspace.city import MapSettings, Model
from core.errors import InvalidInput
from core.flights import Plan, Reason
from core.maps.generated import grid_city
from core.paper.planner import PaperPlanner, WaitingPlanner
from core.requests import Deadline, Group, GroupRequest, Limit, Stop
from tests.support.streets import at

STREET = grid_city(2, 1, block_m=200, settings=MapSettings(Model.PAPER))
GRID = grid_city(3, 3, block_m=50, settings=MapSettings(Model.PAPER))


def along(*groups, **options):
    """A request on STREET from time 0. A group is its metres east, or a tuple of them."""
    easts = [group if isinstance(group, tuple) else (group,) for group in groups]
    return GroupRequest("r", tuple(Group(tuple(at(east_m, 0) for east_m in group)) for group in easts), 0.0, **options)


def book(planner, request):
    plan = planner.plan(request, 0.0)
    planner.reserve(plan)
    return plan


def times(plan):
    return [(visit.arrive_s, visit.depart_s) for visit in plan.visits]


def block(planner, edge, ticks):
    for tick in ticks:
        planner.space.prune([(edge[0], tick), (edge[1], tick + 1)])


def test_line_19_to_the_letter_gives_a_later_source_less_time():
    request = along(0, (10, 100), 200, limits=(Limit(1, 2, 12),))
    assert times(PaperPlanner(STREET).plan(request, 0.0))[-1] == (20, 20)
    assert PaperPlanner(STREET, from_first_source=True).plan(request, 0.0).reason is Reason.NO_ROUTE


def test_the_nearest_pair_of_waypoints_is_flown_at_height_0():
    plan = PaperPlanner(STREET).plan(along((0, 100), (200, 130)), 0.0)
    assert [visit.waypoint for visit in plan.visits] == [1, 1]
    (track,) = plan.sorties
    assert track[:, [0, 3]].tolist() == [[0, 0], [1, 0], [2, 0], [3, 0]]
    assert track[-1, 1:3].tolist() == pytest.approx([at(130, 0).lat, at(130, 0).lon], abs=1e-9)


def test_every_waypoint_of_a_middle_group_is_carried_forward():
    plan = PaperPlanner(STREET).plan(along(100, (90, 150), 200), 0.0)
    assert (plan.visits[1].waypoint, plan.visits[2].arrive_s) == (1, 10)


def test_a_waypoint_in_consecutive_groups_is_reached_at_once():
    assert times(PaperPlanner(STREET).plan(along(0, 50, 50, 70, 70), 0.0)) == [(0, 0), (5, 5), (5, 5), (7, 7), (7, 7)]


def test_planning_reserves_nothing_and_a_follower_leaves_a_tick_later():
    planner = PaperPlanner(STREET)
    unbooked = planner.plan(along(0, 100), 0.0)
    assert planner.is_free(unbooked)
    assert book(planner, along(0, 100)) == unbooked
    assert not planner.is_free(unbooked)
    assert times(book(planner, along(0, 100))) == [(1, 1), (11, 11)]


def test_opposing_flights_pass_through_each_other():
    planner = PaperPlanner(STREET)
    east, west = book(planner, along(0, 110)), book(planner, along(110, 0))
    assert west.visits[-1].arrive_s == 11
    assert measure_separation([east.sorties, west.sorties]).closest.distance_m < 0.01


def test_a_hover_is_not_reserved():
    planner, request = PaperPlanner(STREET), along(0, 50, 60)
    hover = replace(request.groups[1], stop=Stop.HOVER, dwell_s=30)
    hovering = book(planner, replace(request, groups=(request.groups[0], hover, request.groups[2])))
    passing = book(planner, replace(along(0, 100), start_s=10.0))
    assert (times(hovering), times(passing)) == ([(0, 0), (5, 35), (36, 36)], [(10, 10), (20, 20)])
    assert measure_separation([hovering.sorties, passing.sorties]).losses == 1


def test_a_landing_splits_the_flight_and_its_dwell_is_outside_the_limits():
    request = along(0, 50, 100, limits=(Limit(0, 1, 5), Limit(1, 2, 5)))
    charge = replace(request.groups[1], stop=Stop.LAND, dwell_s=2.5, label="chargers")
    plan = PaperPlanner(STREET).plan(replace(request, groups=(request.groups[0], charge, request.groups[2])), 0.0)
    assert [(track[0, 0], track[-1, 0]) for track in plan.sorties] == [(0, 5), (8, 13)]
    assert plan.visits[1].label == "chargers"


@pytest.mark.parametrize("bound", [lambda s: {"limits": (Limit(0, 2, s),)}, lambda s: {"deadlines": (Deadline(2, s),)}])
def test_a_bound_is_met_to_the_tick(bound):
    planner = PaperPlanner(STREET)
    assert isinstance(planner.plan(along(0, 50, 100, **bound(10)), 0.0), Plan)
    assert planner.plan(along(0, 50, 100, **bound(9.9)), 0.0).reason is Reason.NO_ROUTE


def test_a_deadline_on_the_first_group_bounds_the_take_off():
    planner = PaperPlanner(STREET)
    block(planner, (0, 1), range(3))
    assert "take off" in planner.plan(along(0, 50, deadlines=(Deadline(0, 2),)), 0.0).message
    assert planner.plan(along(0, 50, deadlines=(Deadline(0, 3),)), 0.0).visits[0].depart_s == 3


def test_legs_are_greedy_so_a_later_take_off_is_never_tried():
    planner, request = PaperPlanner(STREET), along(0, 50, 100, limits=(Limit(1, 2, 6),))
    block(planner, (7, 8), range(12))
    assert planner.plan(request, 0.0).reason is Reason.NO_ROUTE
    assert isinstance(planner.plan(request, 5.0), Plan)


def test_a_waypoint_off_the_map_is_named():
    with pytest.raises(InvalidInput, match=r"groups\[1\].waypoints\[1\]: 100 m from the nearest lane"):
        PaperPlanner(STREET).plan(along(0, (50, 300)), 0.0)


def test_the_comparison_planner_waits_where_algorithm_2_goes_round():
    request = GroupRequest("r", (Group((at(0, 0),)), Group((at(50, 0),))), 0.0)
    arrivals_s = []
    for planner in (PaperPlanner(GRID), WaitingPlanner(GRID)):
        block(planner, planner.plan(request, 0.0).steps[2:4, 1].tolist(), range(40))
        plan = planner.plan(request, 0.0)
        assert planner.is_free(plan)
        arrivals_s.append(plan.visits[-1].arrive_s)
    assert arrivals_s == [15, 43]
    assert planner.plan(replace(request, deadlines=(Deadline(1, 42),)), 0.0).reason is Reason.NO_ROUTE


def earliest_arrival(space, start, end, tick):
    """Every place where the aircraft can be, tick by tick."""
    here = {start}
    while end not in here:
        here |= {v for (u, v), edge in space.graph.edges.items() if u in here and edge not in space.pruned_at(tick)}
        tick += 1
    return tick


def test_a_leg_arrives_as_early_as_the_pruned_graph_allows():
    planner, waits = PaperPlanner(GRID), 0
    for request in group_requests(GRID, count=120, groups=2, start_s=0, seed=5):
        start, end = (planner.airspace.snap(group.waypoints[0]) for group in request.groups)
        plan = planner.plan(request, 0.0)
        assert plan.visits[1].arrive_s == earliest_arrival(planner.space, start, end, int(request.start_s))
        assert planner.is_free(plan)
        planner.reserve(plan)
        waits += len(set(plan.steps[:, 1])) < len(plan.steps)
    assert waits > 20


@pytest.mark.parametrize("kind", [PaperPlanner, WaitingPlanner])
def test_in_traffic_every_plan_is_free_and_keeps_its_bounds(kind):
    planner, admitted = kind(GRID), 0
    for request in group_requests(GRID, count=150, groups=4, group_size=2, leg_s=12, start_s=0, seed=6):
        if isinstance(plan := planner.plan(request, 0.0), Plan):
            assert planner.is_free(plan)
            planner.reserve(plan)
            admitted += 1
            left_s = [request.start_s, *(visit.depart_s for visit in plan.visits[1:])]
            assert all(visit.arrive_s - since_s <= 12 for visit, since_s in zip(plan.visits[1:], left_s, strict=False))
    assert 20 < admitted < 150
