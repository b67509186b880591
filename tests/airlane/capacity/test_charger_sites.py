from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from airlane import workloads
from airlane.capacity.charger_sites import RangeModel, propose_sites
from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings, Way
from core.flights import Plan
from core.maps.generated import grid_city
from core.planning.planner import Planner
from core.requests import Delivery, Stop
from core.zones import Circle, Volume, Zone
from operator_client.cases import delivery_cases
from tests.support.airspaces import city_of
from tests.support.streets import at

CITY = grid_city(6, 6)


def orders_on(city, count=60, **fields):
    asked = {"warehouses": 2, "chargers": 3, "battery_s": 70, "client_deadline_s": 110, "return_deadline_s": 260}
    return workloads.deliveries(city, count=count, rate_per_s=1, start_s=0, seed=2, charge_s=10, **asked | fields)


def flyable(airspace, orders, sites, zones=()):
    planner = Planner(airspace)
    planner.close_all(dict(enumerate(zones)))
    cases = (delivery_cases(replace(order, chargers=sites, start_s=None)) for order in orders)
    return np.array([any(isinstance(planner.plan(case, 0), Plan) for case in own) for own in cases])


@pytest.mark.parametrize(
    ("settings", "fields", "zoned"),
    [
        (MapSettings(), {}, False),
        (MapSettings(), {}, True),
        (MapSettings(), {"drop": Stop.HOVER, "drop_s": 15, "client_deadline_s": None}, False),
        (
            MapSettings(),
            {"max_charges": 3, "battery_s": 52, "client_deadline_s": None, "return_deadline_s": None},
            False,
        ),
        (MapSettings(), {"max_charges": 0}, False),
        (
            MapSettings.for_aircraft(MULTICOPTER),
            {"battery_s": 200, "client_deadline_s": 300, "return_deadline_s": 700},
            False,
        ),
    ],
)
def test_range_model_agrees_with_the_planner(settings, fields, zoned):
    city = grid_city(6, 6, settings=settings)
    airspace, orders = Airspace(city), orders_on(city, **fields)
    zones = [Zone("z", (Volume(Circle(orders[0].client, 70)),))] * zoned
    chargers = tuple(at(east_m, north_m) for east_m, north_m in ((100, 200), (300, 100), (300, 400)))
    sites = airspace.snap_all(chargers, field=str, within_m=1)
    estimate = RangeModel(airspace, zones, orders, sites).slack_s(np.array([[0, 1, 2]]))[0] >= 0
    truth = flyable(airspace, orders, chargers, zones)
    assert not (estimate & ~truth).any() and (truth & ~estimate).sum() <= 2
    assert 0.1 < truth.mean() < 0.97


def test_proposed_sites_bring_more_in_range_than_k_means_also_of_other_orders():
    airspace, orders = Airspace(CITY), orders_on(CITY, 400)
    sites = propose_sites(airspace, (), orders[:200], orders[0].chargers)
    assert len(set(sites)) == 3
    assert flyable(airspace, orders[200:], sites).mean() > flyable(airspace, orders[200:], orders[0].chargers).mean()


def test_two_sites_on_a_street_serve_as_many_as_the_best_pair_that_brute_force_finds():
    city = city_of([(0, 0, 30), (1500, 0, 30)], [(0, 1, Way.BY_LAYER)], MapSettings())
    airspace, spots = Airspace(city), np.arange(len(city.points))
    orders = [Delivery("d", city.position(x), (city.position(40),), 80) for x in range(2, 150, 4)]
    most = (RangeModel(airspace, (), orders, spots).slack_s(np.array(list(combinations(spots, 2)))) >= 0).sum(1).max()
    assert (
        flyable(airspace, orders, propose_sites(airspace, (), orders, workloads.place_chargers(city, 2))).sum() == most
    )
