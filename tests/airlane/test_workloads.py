from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import pytest

from airlane.demo_orders import businesses
from airlane.workloads import Draw, Timing, deliveries, group_requests, place_chargers
from core.airspace.city import MapSettings, Model
from core.errors import InvalidInput
from core.maps.clearance import nothing_closed
from core.maps.generated import grid_city
from core.requests import Deadline, Delivery, Limit
from tests.support.streets import at, city_of, flat_graph

CITY = grid_city(5, 5)


def test_requests_arrive_at_the_rate_and_bound_every_leg():
    requests = group_requests(CITY, count=7, groups=4, group_size=3, rate_per_s=2.5, start_s=100, seed=1)
    assert [request.start_s for request in requests] == [100, 100, 100, 101, 101, 102, 102]
    assert len({request.id for request in requests}) == 7
    for request in requests:
        request.check()
        assert [len(set(group.waypoints)) for group in request.groups] == [3] * 4
        assert (request.deadlines, request.limits) == ((Deadline(1, 200),), (Limit(1, 2, 200), Limit(2, 3, 200)))


def test_every_pair_within_a_leg_by_street_is_drawn_and_no_other():
    loop, parallel = [(0, 0), (-20, 0), (-20, 20), (0, 0)], [(0, 0), (10, 30), (25, 0)]
    city = city_of(loop, parallel, [(0, 0), (25, 0), (70, 0)])
    vertex = {city.position(number): number for number in range(len(city.points))}
    requests = group_requests(city, count=300, groups=12, leg_s=4, start_s=0, seed=2)
    legs = {leg for request in requests for leg in pairwise(vertex[group.waypoints[0]] for group in request.groups)}
    near = nx.all_pairs_shortest_path_length(flat_graph(city), cutoff=4)
    assert legs == {(start, end) for start, ends in near for end in ends}


def test_a_total_draw_allows_a_long_leg_in_a_route_that_is_short_enough():
    vertex, edges = (
        {CITY.position(x): x for x in range(len(CITY.points))},
        dict(nx.all_pairs_shortest_path_length(flat_graph(CITY))),
    )
    requests = group_requests(
        CITY, count=200, groups=4, leg_s=25, start_s=0, seed=2, draw=Draw.TOTAL, timing=Timing.TOTAL
    )
    legs = [[edges[a][b] for a, b in pairwise(vertex[x.waypoints[0]] for x in request.groups)] for request in requests]
    assert max(map(sum, legs)) == 75 and max(map(max, legs)) > 25
    assert (requests[0].deadlines, requests[0].limits) == ((Deadline(3, 75),), ())


def test_waypoints_may_be_junctions_alone_with_a_deadline_for_each_group():
    requests = group_requests(CITY, count=99, groups=3, start_s=0, seed=2, draw=Draw.JUNCTIONS, timing=Timing.RUNNING)
    junctions = {CITY.position(x) for x, degree in flat_graph(CITY).degree if degree > 2}
    assert len({x.waypoints[0] for request in requests for x in request.groups} - junctions) == 4  # The corners.
    assert (requests[0].deadlines, requests[0].limits) == ((Deadline(1, 200), Deadline(2, 400)), ())


def test_a_seed_gives_the_same_workload_on_every_model_of_one_source():
    paper = grid_city(5, 5, settings=MapSettings(Model.PAPER))
    shape = {"count": 20, "groups": 3, "group_size": 2, "leg_s": 30, "start_s": 0, "near_m": 300}
    assert group_requests(CITY, seed=1, **shape) == group_requests(paper, seed=1, **shape)
    assert group_requests(CITY, seed=1, **shape) != group_requests(CITY, seed=2, **shape)
    shape = {"count": 20, "warehouses": 2, "chargers": 3, "rate_per_s": 1, "start_s": 0, "seed": 1}
    assert deliveries(CITY, **shape) == deliveries(paper, **shape)


def test_near_keeps_each_request_local_and_spreads_them_over_the_map():
    requests = group_requests(CITY, count=60, groups=4, start_s=0, seed=3, near_m=60)
    routes = [[group.waypoints[0] for group in request.groups] for request in requests]
    assert max(one.distance_m(other) for route in routes for one in route for other in route) <= 120.01
    assert max(routes[0][0].distance_m(route[0]) for route in routes) > 250


def test_deliveries_have_the_papers_limits_and_the_same_clients_for_any_sites():
    few = deliveries(CITY, count=9, warehouses=1, chargers=0, rate_per_s=5, start_s=0, seed=4)
    many = deliveries(CITY, count=9, warehouses=4, chargers=2, rate_per_s=5, start_s=0, seed=4)
    assert [order.client for order in few] == [order.client for order in many]
    order = many[0]
    order.check()
    assert (len(set(order.warehouses)), len(order.chargers), order.warehouses[:1]) == (4, 2, few[0].warehouses)
    assert (order.battery_s, order.client_deadline_s, order.return_deadline_s) == (250, 250, 1000)


def test_four_chargers_take_the_four_quarters_of_a_square_city():
    quarters = [at(east_m, north_m) for east_m in (90, 310) for north_m in (90, 310)]
    near = Counter(q for charger in place_chargers(CITY, 4) for q in quarters if charger.distance_m(q) < 40)
    assert near == dict.fromkeys(quarters, 1)


@pytest.mark.parametrize("bad", [{"groups": 1}, {"rate_per_s": 0}, {"leg_s": -1}, {"near_m": 0}])
def test_an_impossible_workload_is_refused(bad):
    with pytest.raises(InvalidInput, match=next(iter(bad))):
        group_requests(CITY, **{"count": 1, "groups": 2, "start_s": 0, "seed": 0} | bad)


@pytest.mark.parametrize("open_every", [3, 100])
def test_orders_name_only_spots_where_aircraft_can_land(open_every):
    closed = nothing_closed(CITY)
    closed.columns[:] = True
    closed.columns[::open_every] = False
    named = set()
    for business in businesses(replace(CITY, closed=closed), count=10, span_s=10):
        for order in business.orders:
            named.update(order.depots)
            if isinstance(order, Delivery):
                named.update((order.client, *order.warehouses, *order.chargers))
            else:
                named.update(waypoint for group in order.groups for waypoint in group.waypoints)
    assert len(named) > 1
    assert named <= set(map(CITY.position, range(0, len(CITY.points), open_every)))
