import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings, Way
from core.errors import InvalidInput
from core.flights import Reason
from core.maps.generated import grid_city
from core.maps.lane_heights import follow_ground
from core.planning.feasibility import EmptyAirspace
from core.planning.planner import Planner
from core.planning.search.query import Query, QueryGroup
from core.planning.search.workspace import LAND
from core.requests import Group, Stop
from tests.support.airspaces import NOW_S, at, city_of, street_planner, trip
from tests.support.hills import terrain_of, with_closed

EVERY_LAYER = 0b1111


def closed_street(first_m, last_m, *, aircraft=None, **fields):
    """A street of 600 m, with moves closed at the vertices in a span."""
    city = street_planner(600, aircraft=aircraft).airspace.city
    inside = (city.points[:, 0] >= first_m) & (city.points[:, 0] <= last_m)
    more = {name: (inside[city.lane_vertices] if name == "edges" else inside) * x for name, x in fields.items()}
    return Planner(Airspace(with_closed(city, **more)))


def east_m(planner, plan, visit):
    times_s = plan.steps[:, 0]
    return np.interp(plan.visits[visit].arrive_s, times_s, planner.airspace.city.points[plan.steps[:, 1], 0])


@pytest.mark.parametrize("aircraft", [None, MULTICOPTER])
def test_flight_climbs_over_closed_layers(aircraft):
    planner = closed_street(280, 320, aircraft=aircraft, nodes=0b11)
    steps = planner.plan(trip(planner, 0, 600), NOW_S).steps
    assert set(steps[np.abs(planner.airspace.city.points[steps[:, 1], 0] - 300) <= 20, 2]) == {2}


@pytest.mark.parametrize("layers", [EVERY_LAYER, 0b11])
def test_closed_stretch_costs_the_search_no_more_than_the_detour(layers):
    city, works = grid_city(12, 12), []
    wall = (np.abs(city.points[:, 0] - 550) < 15) & (city.points[:, 1] < 1050)
    for planner in (Planner(Airspace(city)), Planner(Airspace(with_closed(city, nodes=wall * layers)))):
        plan = planner.plan(trip(planner, (0, 100), (1100, 100)), NOW_S)
        works.append(planner.searcher.last_work / len(plan.steps))
    assert works[1] < 30 * works[0]
    assert not (wall[plan.steps[:, 1]] & (layers >> plan.steps[:, 2].clip(0) & 1 == 1)).any()


@pytest.mark.parametrize("closed", [{"nodes": EVERY_LAYER}, {"edges": 0b0101}])
def test_part_that_is_cut_off_is_unreachable_without_a_search_and_has_flights_of_its_own(closed):
    planner = closed_street(400, 410, **closed)
    rejection = planner.plan(trip(planner, 0, 600), NOW_S)
    assert (rejection.reason, planner.searcher.last_work) == (Reason.UNREACHABLE, 0)
    assert "terrain or obstacles" in rejection.message
    assert EmptyAirspace(planner.airspace.city, snap_m=50).shortest_s(trip(planner, 0, 600)) == rejection
    assert east_m(planner, planner.plan(trip(planner, 500, 600), NOW_S), 1) == 600


def test_landing_moves_out_from_under_a_bridge_and_a_hover_stays():
    planner = closed_street(290, 330, columns=True)
    for stop, expected_m in ((Stop.LAND, 280), (Stop.HOVER, 300), (Stop.PASS, 300)):
        plan = planner.plan(trip(planner, 0, Group((at(planner, 300),), stop), 600), NOW_S)
        assert east_m(planner, plan, 1) == expected_m
    assert east_m(planner, planner.plan(trip(planner, 320, 0), NOW_S), 0) == 340


def test_hover_needs_the_lowest_layer_and_a_pass_any():
    planner = closed_street(290, 330, nodes=0b1)
    for stop, expected_m in ((Stop.HOVER, 280), (Stop.PASS, 300)):
        plan = planner.plan(trip(planner, 0, Group((at(planner, 300),), stop), 600), NOW_S)
        assert east_m(planner, plan, 1) == expected_m


def test_waypoint_in_a_part_that_is_cut_off_snaps_to_the_rest():
    planner = closed_street(570, 570, nodes=EVERY_LAYER)
    assert east_m(planner, planner.plan(trip(planner, 0, 600), NOW_S), 1) == 560


def test_real_aircraft_flies_by_within_the_snap_distance():
    planner = closed_street(560, 600, aircraft=MULTICOPTER, nodes=EVERY_LAYER)
    assert east_m(planner, planner.plan(trip(planner, 0, 600), NOW_S), 1) < 560
    with pytest.raises(InvalidInput, match="no open lane within 50 m"):
        planner.plan(trip(planner, 0, 600, 0), NOW_S)


def beside_a_gorge():
    city = city_of([(0, 0, 30), (600, 0, 30)], [(0, 1, Way.BY_LAYER)], MapSettings())
    terrain = terrain_of(city, lambda east, _: 12 * np.clip(east, 200, 400), step_m=10)
    return Planner(Airspace(follow_ground(city, terrain)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: closed_street(200, 400, columns=True), "under a bridge or a wire, or too near an obstacle"),
        (lambda: closed_street(200, 400, nodes=EVERY_LAYER), "lane is too near an obstacle"),
        (beside_a_gorge, "the terrain leaves no room"),
    ],
)
def test_landing_with_no_spot_near_is_refused_with_the_cause(make, cause):
    planner = make()
    request, plain = trip(planner, 0, 300), EmptyAirspace(planner.airspace.city, snap_m=50)
    for ask in (lambda: planner.plan(request, NOW_S), lambda: plain.shortest_s(request)):
        with pytest.raises(InvalidInput, match=rf"groups\[1\].waypoints\[0\]: no spot to take off or land .*{cause}"):
            ask()


def test_search_never_lands_in_a_closed_column():
    planner = closed_street(600, 600, columns=True)
    query = Query([QueryGroup(1, LAND, 0)] * 2, np.array([0, 1]), [], 0, 100, 100)
    assert planner.searcher.find(query).reason is Reason.UNREACHABLE


@pytest.mark.parametrize("closed", [{"nodes": 0b10}, {"edges": 0b10}, {"climbs": 0b1}, {"columns": True}])
def test_proposed_path_through_a_closed_move_is_rejected(closed):
    free, planner = street_planner(600), closed_street(580, 600, **closed)
    request = trip(free, 600, 0)
    plan = free.plan(request, NOW_S)
    rejection = planner.validate(request, plan.steps, plan.visits, NOW_S)
    assert rejection.reason is Reason.BAD_PATH
    assert "the map closes for terrain or an obstacle" in rejection.message
