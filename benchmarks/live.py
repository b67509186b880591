"""With 500 aircraft in the air: a central zone, a gap in all telemetry, and a file of many polygons."""

import time
from dataclasses import asdict, replace

import numpy as np

from airlane.verify import measure_separation
from airlane.workloads import place_chargers
from benchmarks.common import START_S, Figures, Maps, ready_planner
from core.airspace.city import CityMap
from core.flights import EventKind, Flight, FlightKey, Telemetry
from core.geo import Position
from core.planning.envelopes import position_at
from core.planning.move_index import move_index
from core.requests import Limit
from core.zones import Circle, Polygon, Volume, Window, Zone
from uss_server.live.traffic import Traffic

AIRBORNE, RADIUS_M, BATTERY_S, DEPOTS = 500, 250.0, 300.0, 5
MULTICOPTER_BATTERY_S = 450.0
GAP_S = 12
POLYGONS, POLYGON_M, OFF_MAP_M = 5_000, 20.0, 50_000.0


def central_zone(maps: Maps) -> Figures:
    """With depots to divert to, and with none, so that a flight with no way on lands on a free spot."""
    return {
        f"{name}_{'with' if depots else 'no'}_depots_{figure}": value
        for name, city in _cities(maps)
        for depots in (DEPOTS, 0)
        for figure, value in _close_centre(*_busy(maps, city, depots)).items()
    }


def telemetry_gap(maps: Maps) -> Figures:
    """Every flight reports once a second, exactly on its plan, except for a gap that all have together."""
    return {
        f"{name}_{figure}": value
        for name, city in _cities(maps)
        for figure, value in _gap(*_busy(maps, city, 0)).items()
    }


def many_polygons(maps: Maps) -> Figures:
    """Each a zone of its own. Those on the map close tomorrow, so that no replanning is counted."""
    figures = {}
    for name, city in _cities(maps):
        traffic, now_s = _busy(maps, city, 0)
        random, square = np.random.default_rng(maps.seed), POLYGON_M * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        for where, shift_m in (("off", OFF_MAP_M), ("on", 0.0)):
            corners = city.frame.to_degrees(random.choice(city.points[:, :2], POLYGONS)[:, None] + square + shift_m)
            areas = [Polygon(tuple(Position(*corner) for corner in ring)) for ring in corners.tolist()]
            zones = [Zone(f"{where}-{x}", (Volume(area),), (Window(now_s + 86_400),)) for x, area in enumerate(areas)]
            began_s = time.perf_counter()
            traffic.add_zones(zones, "authority", now_s)
            figures[f"{name}_{where}_the_map_seconds"] = time.perf_counter() - began_s
    return figures


def _cities(maps: Maps) -> list[tuple[str, CityMap]]:
    return [("ideal", maps.city(floor_m=30.0)), ("multicopter", maps.multicopter_city())]


def _busy(maps: Maps, city: CityMap, depot_count: int) -> tuple[Traffic, float]:
    traffic, depots, now_s = Traffic(ready_planner(city).airspace), place_chargers(city, depot_count), START_S
    move_index(traffic.planner.airspace)
    battery_s = MULTICOPTER_BATTERY_S if city.settings.aircraft else BATTERY_S
    for request in maps.requests(city, 5_000):
        if request.start_s != now_s and len(_airborne(traffic, now_s)) >= AIRBORNE:
            break
        now_s = request.start_s or now_s
        traffic.advance(now_s)
        traffic.book("fleet", replace(request, deadlines=(), limits=(Limit(0, 1, battery_s),), depots=depots), now_s)
        traffic.commit()
    return traffic, now_s


def _close_centre(traffic: Traffic, now_s: float) -> Figures:
    city, airborne = traffic.planner.airspace.city, len(_airborne(traffic, now_s))
    centre = city.position(
        int(np.linalg.norm(city.points[:, :2] - np.median(city.points[:, :2], axis=0), axis=1).argmin())
    )
    began_s = time.perf_counter()
    outcome = traffic.add_zone(Zone("centre", (Volume(Circle(centre, RADIUS_M)),)), "authority", now_s)
    seconds = time.perf_counter() - began_s
    losses = measure_separation(flight.plan.sorties for flight in traffic.flights.values()).losses
    counts = {name: value for name, value in asdict(outcome).items() if name != "flights"}
    return {"airborne": airborne, "seconds": seconds, **counts, "losses": losses}


def _gap(traffic: Traffic, start_s: float) -> Figures:
    plans, seconds, lost = {key: flight.plan for key, flight in traffic.flights.items()}, [], 0
    for second in range(GAP_S + 10):
        now_s = start_s + second
        reports = [] if 0 < second < GAP_S else [_on_plan(flight, now_s) for flight in traffic.flights.values()]
        began_s = time.perf_counter()
        traffic.advance(now_s)
        traffic.take_reports(reports, now_s)
        seconds.append(time.perf_counter() - began_s)
        lost += sum(event.kind is EventKind.LINK_LOST for event in traffic.pending_events)
        traffic.commit()
    return {
        "reporting": len(plans),
        "links_lost": lost,
        "gap_and_return_seconds": sum(seconds[1 : GAP_S + 1]),
        "longest_second_seconds": max(seconds),
        "ordinary_second_seconds": seconds[-1],
        "plans_changed": sum(flight.plan != plans[key] for key, flight in traffic.flights.items()),
    }


def _on_plan(flight: Flight, now_s: float) -> tuple[FlightKey, Telemetry]:
    lat, lon, height_m = position_at(np.concatenate(flight.plan.sorties), now_s).tolist()
    return flight.key, Telemetry(now_s, Position(lat, lon), height_m)


def _airborne(traffic: Traffic, now_s: float) -> list[Flight]:
    return [x for x in traffic.flights.values() if any(one[0, 0] < now_s < one[-1, 0] for one in x.plan.sorties)]
