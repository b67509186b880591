"""Building a map over terrain, and admission and cost on it beside the flat map of the same streets."""

import multiprocessing
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from airlane.verify import MeasuredFlight, measure_with_envelopes
from benchmarks.common import TURN_REQUESTS, Figures, Maps, Run, ready_planner
from benchmarks.growth import _peak_mb
from core.aircraft import MULTICOPTER
from core.airspace.city import CityMap, MapSettings
from core.maps.elevation import TerrainFiles
from core.maps.sources import build_map
from core.maps.surroundings import Surroundings
from core.requests import Deadline

TAKE_OFF_WITHIN_S = 120.0
WORKLOADS = {"ideal": (MapSettings(), 3_000, 3.0), "multicopter": (MapSettings.for_aircraft(MULTICOPTER), 600, 0.5)}
"""The settings, the number of requests, and how many come in a second."""


def against_flat(maps: Maps, files: Sequence[Path]) -> Figures:
    """Neither map has obstacles, so that both take the same requests. Times are CPU time."""
    if maps.source is None or not files:
        print("  skipped: give --map and --terrain", file=sys.stderr)
        return {}
    figures = Figures()
    for name, (settings, count, rate_per_s) in WORKLOADS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(_build, maps.source, settings, files).result()
        flat = build_map(maps.source, settings).city
        hilly = build_map(maps.source, settings, Surroundings(TerrainFiles(files), obstacles=False)).city
        found |= _compare(maps, flat, hilly, count, rate_per_s)
        figures |= {f"{name}_{figure}": value for figure, value in found.items()}
    return figures


def _build(source: Path, settings: MapSettings, files: Sequence[Path]) -> Figures:
    """As `airlane map build` does, in a process of its own so that the peak memory is the build's."""
    began_s = time.process_time()
    city = build_map(source, settings, Surroundings(TerrainFiles(files))).city
    return {"vertices": len(city.points), "build_s": time.process_time() - began_s, "build_peak_mb": _peak_mb()}


def _compare(maps: Maps, flat: CityMap, hilly: CityMap, count: int, rate_per_s: float) -> Figures:
    asked = maps.requests(flat, count, rate_per_s=rate_per_s)
    requests = [replace(request, deadlines=(Deadline(0, TAKE_OFF_WITHIN_S),)) for request in asked]
    began_s = time.process_time()
    over = Run(ready_planner(hilly), requests)
    start_up_s, beside, seconds = time.process_time() - began_s, Run(ready_planner(flat), requests), [0.0, 0.0]
    while over.served < count:
        for index, run in enumerate((over, beside)):
            began_s = time.process_time()
            run.serve(TURN_REQUESTS)
            seconds[index] += time.process_time() - began_s
    found = measure_with_envelopes(MeasuredFlight(x.sorties, x.envelope, x.ground_amsl_m) for x in over.plans)
    return {
        "start_up_s": start_up_s,
        "admitted_percent": over.admitted_percent,
        "flat_admitted_percent": beside.admitted_percent,
        "ms_per_request": 1000 * seconds[0] / count,
        "flat_ms_per_request": 1000 * seconds[1] / count,
        "times_flat": seconds[0] / seconds[1],
        "losses": (found.envelopes or found).losses,
    }
