from random import Random

import numpy as np
import pytest

from airlane.verify import measure_separation
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings, Way
from core.errors import InvalidInput
from core.flights import Plan, Reason
from core.geo import Position
from core.maps.generated import grid_city
from core.planning.planner import Planner, PlannerSettings
from core.requests import Deadline, Group, Limit, Stop
from core.zones import Circle, Volume, Window, Zone
from tests.support.airspaces import NOW_S, at, book, city_of, street_planner, trip


def stop(planner, east_m, kind, dwell_s=0):
    return Group((at(planner, east_m),), kind, dwell_s)


def times(plan):
    return [(visit.arrive_s - NOW_S, visit.depart_s - NOW_S) for visit in plan.visits]


def close(planner, east_m, until_s, from_s=0):
    window = Window(NOW_S + from_s, NOW_S + until_s)
    planner.close(Zone(f"at-{east_m}", (Volume(Circle(at(planner, east_m), 4)),), (window,)))


def test_flight_climbs_cruises_and_lands():
    planner = street_planner(100)
    [sortie] = planner.plan(trip(planner, 0, 100), NOW_S).sorties
    assert (sortie[:, [0, 3]] - (NOW_S, 0)).tolist() == [[0, 0], [6, 30], [16, 30], [22, 0]]


def test_opposite_direction_flies_one_layer_up():
    planner = street_planner(100)
    [sortie] = planner.plan(trip(planner, 100, 0), NOW_S).sorties
    assert (sortie[:, 3].max(), sortie[-1, 0] - NOW_S) == (40, 26)


def test_follower_waits_on_the_ground_for_a_hovering_aircraft():
    planner = street_planner(100, layers=1)
    leader = book(planner, trip(planner, 0, stop(planner, 50, Stop.HOVER, 100), 100))
    follower = book(planner, trip(planner, 0, 80))
    assert follower.visits[-1].arrive_s - follower.visits[0].depart_s == 20
    assert follower.visits[0].depart_s > NOW_S + 100
    assert measure_separation([leader.sorties, follower.sorties]).losses == 0


def test_later_take_off_meets_a_limit_that_the_greedy_first_leg_would_break():
    planner = street_planner(200)
    close(planner, 150, 300)
    plan = planner.plan(trip(planner, 0, 100, 200, limits=(Limit(0, 2, 32),)), NOW_S)
    assert times(plan) == [(280, 280), (296, 296), (312, 312)]


def test_waiting_moves_to_a_landing_stop_when_a_deadline_forbids_a_later_take_off():
    planner = street_planner(200)
    close(planner, 150, 300)
    request = trip(planner, 0, stop(planner, 100, Stop.LAND, 10), 200, deadlines=(Deadline(1, 22),))
    plan = planner.plan(request, NOW_S)
    assert times(plan) == [(0, 0), (22, 290), (312, 312)]
    assert len(plan.sorties) == 2


def test_one_waypoint_can_serve_two_groups_in_a_row():
    planner = street_planner(100)
    assert times(planner.plan(trip(planner, 0, 50, 50, 100), NOW_S))[1:3] == [(11, 11), (11, 11)]


def test_take_off_waits_at_most_an_hour_unless_a_deadline_allows_more():
    planner = street_planner(100)
    close(planner, 0, 4_000)
    assert planner.plan(trip(planner, 0, 100), NOW_S).reason is Reason.NO_ROUTE
    assert times(planner.plan(trip(planner, 0, 100, deadlines=(Deadline(1, 5_000),)), NOW_S))[0] == (4_000, 4_000)


def test_hopeless_request_says_what_the_shortest_trip_takes():
    planner = street_planner(100)
    rejection = planner.plan(trip(planner, 0, 100, limits=(Limit(0, 1, 21),)), NOW_S)
    assert str(rejection) == "limit: the shortest trip from group 0 to group 1 takes 22 s, the limit is 21 s"
    assert planner.plan(trip(planner, 0, 100, deadlines=(Deadline(1, 21),)), NOW_S).reason is Reason.DEADLINE


def test_one_way_lane_cannot_be_flown_back():
    planner = Planner(Airspace(city_of([(0, 0, 20), (60, 0, 50)], [(0, 1, Way.FORWARD)], MapSettings(layers=1))))
    assert planner.plan(trip(planner, 0, 60), NOW_S).sorties[0][:, 3].max() == 50
    assert planner.plan(trip(planner, 60, 0), NOW_S).reason is Reason.UNREACHABLE


def test_running_out_of_work_is_not_reported_as_no_route():
    planner = street_planner(200, planner=PlannerSettings(work_budget=10))
    assert planner.plan(trip(planner, 0, 200), NOW_S).reason is Reason.WORK_BUDGET


def test_dry_run_gives_the_best_route_to_each_destination():
    planner = street_planner(200)
    ends = Group((at(planner, 200), at(planner, 50), at(planner, 120)))
    far, near, middle = planner.plan_each(trip(planner, 0, ends, deadlines=(Deadline(1, 30),)), NOW_S)
    assert far.reason is Reason.DEADLINE
    assert [(plan.visits[-1].waypoint, times(plan)[-1][0]) for plan in (near, middle)] == [(1, 17), (2, 24)]


def test_request_with_two_hundred_groups_is_planned():
    planner = street_planner(200)
    plan = planner.plan(trip(planner, *[0, 200] * 100, limits=(Limit(0, 199, 9_000), Limit(50, 120, 2_000))), NOW_S)
    assert times(plan)[-1][0] == 12 + 199 * 20 + 198 * 2


@pytest.mark.parametrize("settings", [{"separation_m": 10, "speed_mps": 15}, {"separation_m": 10, "speed_mps": 7}])
def test_ticks_that_are_not_whole_seconds_keep_times_and_separation(settings):
    planner = street_planner(100, **settings)
    request = trip(planner, 0, stop(planner, 50, Stop.HOVER, 3), 100, start_s=NOW_S + 0.25)
    plans = [book(planner, request) for _ in range(5)]
    assert plans[0].visits[0].depart_s >= NOW_S + 0.25
    assert all(plan.visits[1].depart_s - plan.visits[1].arrive_s > 3 - 1e-3 for plan in plans)
    assert measure_separation(plan.sorties for plan in plans).losses == 0
    assert street_planner(100, **settings).validate(request, plans[-1].steps, plans[-1].visits, NOW_S) == plans[-1]


def test_far_waypoint_is_named_with_its_distance():
    planner = street_planner(100)
    with pytest.raises(InvalidInput, match=r"groups\[1\].waypoints\[0\]: 80 m from the nearest lane"):
        planner.plan(trip(planner, 0, (50, 80)), NOW_S)
    with pytest.raises(InvalidInput, match=r"client: [\d,]+ km from the map; are lat and lon swapped\?"):
        planner.plan(trip(planner, 0, Group((Position(-80.19, 25.77),), label="client")), NOW_S)
    with pytest.raises(InvalidInput, match="km from the map"):
        planner.plan(trip(planner, 0, Group((Position(-25.77, 99.81),))), NOW_S)


def test_memory_follows_the_traffic_and_is_freed_as_time_passes():
    planner = street_planner(200)
    book(planner, trip(planner, 0, 200))
    for_one = planner.reservations.bytes_in_use
    later = book(planner, trip(planner, 0, 200, start_s=NOW_S + 30 * 86_400))
    assert planner.reservations.bytes_in_use == 2 * for_one
    planner.forget(NOW_S + 1_000)
    assert planner.reservations.bytes_in_use == for_one
    again = planner.plan(trip(planner, 0, 200, start_s=NOW_S + 30 * 86_400), NOW_S + 1_000)
    assert isinstance(again, Plan)
    assert not np.array_equal(again.steps, later.steps)


def test_queue_at_one_destination_is_served_without_flooding_the_map():
    planner = Planner(Airspace(grid_city(15, 15, block_m=95)), PlannerSettings(work_budget=150_000))
    city, random = planner.airspace.city, Random(1)
    hub = Group((city.position(len(city.points) // 2),))
    origins = [Group((city.position(random.randrange(len(city.points))),)) for _ in range(150)]
    plans = [book(planner, trip(planner, origin, hub)) for origin in origins]
    assert max(plan.visits[-1].arrive_s for plan in plans) > NOW_S + 250
    assert measure_separation(plan.sorties for plan in plans).losses == 0


def test_waypoints_that_fit_each_limit_but_not_all_together_are_hopeless():
    planner = street_planner(400)
    chargers = Group((at(planner, 50), at(planner, 350)), Stop.LAND)
    limits = (Limit(0, 1, 20), Limit(1, 2, 20))
    assert planner.plan(trip(planner, 0, chargers, 400, limits=limits), NOW_S).reason is Reason.LIMIT
    assert planner.searcher.last_work == 0
