from dataclasses import replace

import pytest

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.flights import EventKind, FlightState
from core.maps.generated import grid_city
from core.maps.lane_heights import follow_ground
from core.zones import Circle, Volume, Zone, ZoneKind
from operator_client import AsyncAgent, AsyncClient, Client
from operator_client.daemon.aircraft import Aircraft
from operator_client.daemon.fleet import Fleet
from operator_client.daemon.weather import Weather
from tests.support.hills import terrain_of
from tests.support.operator import START_S, STREET, block, delivery_for, trip
from tests.support.uss import Uss

REAL_STREET = grid_city(13, 2, settings=MapSettings.for_aircraft(MULTICOPTER))


async def fly(folder, order, weather, on_second=lambda uss, second: None, city=STREET):
    """Fly one order on the server's injected clock. Returns its last version, its events and its last report."""
    with Uss(city, folder) as uss:
        async with AsyncClient(uss.address, uss.token("acme")) as client:
            flight = (await AsyncAgent(client).submit(order)).outcome
            fleet, last = Fleet(client, weather, lambda flight: None, city.settings.aircraft), None
            step_s = 1 if city.settings.aircraft else 2
            for second in range(0, 600, step_s):
                await fleet.step({order.id: flight}, uss.clock())
                last = await client.last_report(order.id) or last
                on_second(uss, second)
                uss.advance(step_s)
                if not (flight := await client.flight(order.id)).state.is_open:
                    break
            return flight, [entry.event.kind async for entry in client.history(order.id)], last


async def test_in_calm_weather_a_delivery_keeps_to_its_plan(tmp_path):
    flight, kinds, last = await fly(tmp_path, delivery_for(1, drop_s=15), Weather())
    assert (flight.state, kinds) == (FlightState.ENDED, ["approved", "activated", "ended"])
    assert last.position.distance_m(block(0)) < 1


@pytest.mark.parametrize(
    ("weather", "trouble", "cure"),
    [
        (Weather(seed=1, drift_m=30, drift_every_s=25), EventKind.NONCONFORMING, EventKind.REROUTED),
        (Weather(seed=1, link_loss_s=16, link_loss_every_s=25), EventKind.LINK_LOST, EventKind.RESUMED),
    ],
)
async def test_a_troubled_aircraft_recovers_and_arrives(tmp_path, weather, trouble, cure):
    flight, kinds, last = await fly(tmp_path, trip("a", 0, 6), weather)
    assert trouble in kinds
    assert cure in kinds[kinds.index(trouble) :]
    assert (flight.state, flight.diverted) == (FlightState.ENDED, False)
    assert last.position.distance_m(block(6)) < 30


async def test_an_aircraft_waits_out_a_hold(tmp_path):
    def storm(uss, second):
        if second in (20, 40):
            with Client(uss.address, uss.authority()) as authority:
                hold = Zone("storm", (Volume(Circle(block(1.5), 80)),), kind=ZoneKind.HOLD)
                authority.add_zone(hold) if second == 20 else authority.remove_zone("storm")

    _, kinds, last = await fly(tmp_path, trip("a", 0, 3), Weather(), storm)
    assert kinds == ["approved", "activated", "held", "resumed", "ended"]
    assert last.position.distance_m(block(3)) < 1


async def test_an_aircraft_with_no_way_on_comes_down_and_frees_the_airspace(tmp_path):
    def close(uss, second):
        if second == 20:
            with Client(uss.address, uss.authority()) as authority:
                authority.add_zone(Zone("all", (Volume(Circle(block(6), 5000)),)))

    flight, _, last = await fly(tmp_path, trip("a", 0, 6), Weather(), close)
    assert last.position.distance_m(block(6)) > 300
    assert flight.state is FlightState.ENDED


async def test_a_modelled_aircraft_conforms_through_a_stop_and_a_new_zone(tmp_path):
    def close(uss, second):
        if second == 22:
            with Client(uss.address, uss.authority()) as authority:
                authority.add_zone(Zone("works", (Volume(Circle(block(2.5), 20)),)))

    order = replace(delivery_for(1, battery_s=500), client=block(3), returns=(block(4),), drop_s=10)
    _, kinds, last = await fly(tmp_path, order, Weather(), close, REAL_STREET)
    assert kinds == ["approved", "activated", "rerouted", "ended"]
    assert last.position.distance_m(block(4)) < 1
    assert last.velocity.up_mps <= 0


async def test_a_modelled_aircraft_that_a_gust_sets_back_is_replanned_and_arrives(tmp_path):
    weather = Weather(seed=1, gust_mps=10, gust_every_s=10)
    flight, kinds, last = await fly(tmp_path, trip("a", 0, 4), weather, city=REAL_STREET)
    assert kinds[2:4] == ["nonconforming", "rerouted"]
    assert (flight.state, EventKind.CONTINGENT in kinds) == (FlightState.ENDED, False)
    assert last.position.distance_m(block(4)) < 5


@pytest.mark.parametrize("flat", [STREET, REAL_STREET])
async def test_an_aircraft_conforms_uphill_and_down_and_reports_its_landings(tmp_path, flat):
    city = follow_ground(flat, terrain_of(flat, lambda east_m, _: 900 + 0.12 * east_m))
    order = replace(delivery_for(1, battery_s=900), client=block(2), returns=(block(1),), drop_s=10)
    _, kinds, last = await fly(tmp_path, order, Weather(), city=city)
    assert kinds == ["approved", "activated", "ended"]
    assert last.position.distance_m(block(1)) < 1


def test_the_seed_fixes_the_weather(tmp_path):
    with Uss(STREET, tmp_path) as uss, Client(uss.address, uss.token("acme")) as client:
        flight = client.book(trip("a", 0, 12))

    def flown(seed):
        aircraft = Aircraft(flight, Weather(seed, 20, 20, 5, 20), START_S)
        return [(aircraft.fly(START_S + second), aircraft.is_silent(START_S + second)) for second in range(120)]

    assert flown(1) == flown(1) != flown(2)
