"""Close a zone in the middle of the city with 500 aircraft in the air."""

import time
from dataclasses import asdict, replace

import numpy as np

from airlane.verify import measure_separation
from airlane.workloads import place_chargers
from benchmarks.common import START_S, Figures, Maps, ready_planner
from core.airspace.city import CityMap
from core.flights import Flight
from core.requests import Limit
from core.zones import Circle, Volume, Zone
from uss_server.live.traffic import Traffic

AIRBORNE, RADIUS_M, BATTERY_S, DEPOTS = 500, 250.0, 300.0, 5
MULTICOPTER_BATTERY_S = 450.0


def central_zone(maps: Maps) -> Figures:
    """With depots to divert to, and with none, so that a flight with no way on can only be contingent."""
    ideal, real = maps.city(floor_m=30.0), maps.multicopter_city()
    cases = ("with_depots", ideal, DEPOTS), ("no_depots", ideal, 0), ("multicopter_with_depots", real, DEPOTS)
    return {
        f"{name}_{figure}": value
        for name, city, depots in cases
        for figure, value in _close(maps, city, depots).items()
    }


def _close(maps: Maps, city: CityMap, depot_count: int) -> Figures:
    traffic, depots, now_s = Traffic(ready_planner(city).airspace), place_chargers(city, depot_count), START_S
    battery_s = MULTICOPTER_BATTERY_S if city.settings.aircraft else BATTERY_S
    for request in maps.requests(city, 5_000):
        if (
            request.start_s != now_s
            and sum(_is_airborne(flight, now_s) for flight in traffic.flights.values()) >= AIRBORNE
        ):
            break
        now_s = request.start_s or now_s
        traffic.advance(now_s)
        traffic.book("fleet", replace(request, deadlines=(), limits=(Limit(0, 1, battery_s),), depots=depots), now_s)
        traffic.commit()
    airborne = sum(_is_airborne(flight, now_s) for flight in traffic.flights.values())
    centre = city.position(
        int(np.linalg.norm(city.points[:, :2] - np.median(city.points[:, :2], axis=0), axis=1).argmin())
    )
    began_s = time.perf_counter()
    outcome = traffic.add_zone(Zone("centre", (Volume(Circle(centre, RADIUS_M)),)), "authority", now_s)
    seconds = time.perf_counter() - began_s
    losses = measure_separation(flight.plan.sorties for flight in traffic.flights.values()).losses
    return {"airborne": airborne, "seconds": seconds, **asdict(outcome), "losses": losses}


def _is_airborne(flight: Flight, now_s: float) -> bool:
    return any(sortie[0, 0] < now_s < sortie[-1, 0] for sortie in flight.plan.sorties)
