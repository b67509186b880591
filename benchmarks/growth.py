"""How cost and memory answer to more traffic, a larger map, a longer run and a later booking."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import mean

from airlane.workloads import group_requests
from benchmarks.aircraft import with_deadline
from benchmarks.common import START_S, Figures, Maps, Run, ready_planner, side_by_side
from core.airspace.city import CityMap
from core.flights import Plan
from core.limits import HORIZON_S
from core.maps.sources import build_map
from core.planning.planner import warm_up

SAME_TRIPS_M = 1_800.0


def validation_by_traffic(maps: Maps) -> Figures:
    """Paths that are free in both tables, so that every step is checked, spread over the traffic's time."""
    city = maps.city()
    requests = maps.requests(city, 22_500)
    probes, others = requests[::75], [request for number, request in enumerate(requests) if number % 75]
    busy = Run(full := ready_planner(city), others, now_s=START_S)
    while len(busy.plans) < 20_000 and busy.served < len(others):
        busy.serve(1)
    quiet = ready_planner(city)
    for booked in busy.plans[:: len(busy.plans) // 100][:100]:
        quiet.reserve(booked)
    paths = [(request, plan) for request in probes if isinstance(plan := full.plan(request, START_S), Plan)]
    seconds = [0.0, 0.0]
    for turn in range(20):
        began_s = time.perf_counter()
        for request, plan in paths:
            (quiet, full)[turn % 2].validate(request, plan.steps, plan.visits, START_S)
        seconds[turn % 2] += time.perf_counter() - began_s
    return {
        "flights_booked": len(busy.plans),
        "ms_with_100_flights": 100 * seconds[0] / len(paths),
        "ms_with_all_flights": 100 * seconds[1] / len(paths),
        "ratio": seconds[1] / seconds[0],
    }


def larger_map(maps: Maps) -> Figures:
    return _beside_larger(maps, maps.city())


def larger_aircraft_map(maps: Maps) -> Figures:
    return _beside_larger(maps, maps.multicopter_city())


def _beside_larger(maps: Maps, city: CityMap) -> Figures:
    if maps.large_source is None:
        print("  skipped: give --large-map", file=sys.stderr)
        return {}
    cities = city, build_map(maps.large_source, city.settings).city
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_compare_maps, *cities, maps.seed).result()


def _compare_maps(small: CityMap, large: CityMap, seed: int) -> Figures:
    """In a process of its own, so that the peak memory is the planner's."""
    warm_up()
    runs = []
    for city, near_m in ((small, None), (large, SAME_TRIPS_M)):
        requests = group_requests(city, count=5_000, groups=2, start_s=START_S, seed=seed, near_m=near_m)
        runs.append(Run(ready_planner(city), with_deadline(requests) if city.settings.aircraft else requests))
    side_by_side(*runs)
    trip_s = [mean(plan.visits[-1].arrive_s - plan.visits[0].depart_s for plan in run.plans) for run in runs]
    return {
        "times_the_vertices": len(large.points) / len(small.points),
        "mean_trip_s": trip_s[0],
        "large_mean_trip_s": trip_s[1],
        "ms_per_request": runs[0].ms_per_request,
        "large_ms_per_request": runs[1].ms_per_request,
        "ratio": runs[1].seconds / runs[0].seconds,
        "peak_process_mb": _peak_mb(),
    }


def _peak_mb() -> float:
    """Linux carries a parent's peak over to its child in `ru_maxrss`, but not in VmHWM."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def longer_run(maps: Maps) -> Figures:
    city, figures = maps.city(), Figures()
    run = Run(planner := ready_planner(city), maps.requests(city, 50_000))
    for duration_s in (1_000, 10_000):
        run.serve(5 * duration_s - run.served)
        figures[f"reservation_mb_after_{duration_s}_s"] = planner.reservations.bytes_allocated / 2**20
    return figures


def booking_ahead(maps: Maps) -> Figures:
    city = maps.city()
    planners = ready_planner(city), ready_planner(city)
    now, ahead = (
        Run(planner, maps.requests(city, 3_000, start_s=START_S + lead_s), now_s=START_S)
        for planner, lead_s in zip(planners, (0, HORIZON_S - 600), strict=True)
    )
    side_by_side(now, ahead)
    return {
        "ms_per_request_now": now.ms_per_request,
        "ms_per_request_30_days_ahead": ahead.ms_per_request,
        "reservation_mb_now": planners[0].reservations.bytes_in_use / 2**20,
        "reservation_mb_30_days_ahead": planners[1].reservations.bytes_in_use / 2**20,
    }
