"""Run the benchmarks, and print each figure.

python -m benchmarks [--map SOURCE] [--large-map SOURCE] [--terrain FILE]... [--only PART] [--json]

The part `kills` is long, and runs only when it is named. The exit status is 1 after any loss of separation or fault.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import (
    admission,
    aircraft,
    growth,
    live,
    rival,
    service,
    service_dss,
    service_kills,
    service_latency,
    terrain,
)
from benchmarks.common import AIRCRAFT, Figures, Maps
from benchmarks.soak.run import ideal_hours, multicopter_hours
from benchmarks.testbed import on_each_map
from benchmarks.volumes import overlaps_and_their_cost
from core.planning.planner import warm_up

PARTS: dict[str, Callable[[Maps], Figures]] = {
    "aircraft": aircraft.by_demand,
    "layers": admission.by_layers,
    "deliveries": admission.deliveries_per_second,
    "w9": rival.against_w9,
    "validation": growth.validation_by_traffic,
    "large-map": growth.larger_map,
    "large-aircraft-map": growth.larger_aircraft_map,
    "duration": growth.longer_run,
    "ahead": growth.booking_ahead,
    "zone": live.central_zone,
    "gap": live.telemetry_gap,
    "polygons": live.many_polygons,
    "volumes": overlaps_and_their_cost,
    "soak": ideal_hours,
    "aircraft-soak": multicopter_hours,
    "submit": on_each_map(service.submit_against_simulate),
    "fairness": on_each_map(service_latency.fairness),
    "telemetry": on_each_map(service_latency.telemetry),
    "replicas": on_each_map(service.two_replicas),
    "priority": on_each_map(service.priority_booking),
    "dss": on_each_map(service_dss.with_and_without_dss),
    "ready": on_each_map(service.time_to_ready),
    "archive": on_each_map(service.archiving),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--map", type=Path, metavar="SOURCE", help="a street map; by default the generated city")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep the built maps here, for later runs")
    parser.add_argument("--large-map", type=Path, metavar="SOURCE", help="a much larger one, for the growth figures")
    parser.add_argument("--terrain", type=Path, action="append", metavar="FILE", help="elevations under --map")
    parser.add_argument(
        "--only", action="append", choices=["paper", *PARTS, "terrain", "kills"], help="one part, or several"
    )
    parser.add_argument(
        "--aircraft", choices=AIRCRAFT, help="only this map, in paper, w9, volumes and the service's parts"
    )
    parser.add_argument("--groups", type=int, choices=admission.WORKLOADS, help="only this workload, in paper")
    parser.add_argument("--scale", type=float, default=1.0, help="of those parts' workloads; 0.1 is a quick trial")
    parser.add_argument("--kills", type=int, default=200, metavar="N", help="how many, for the part kills")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where the part kills leaves its flights file")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    warm_up(lambda: print("Compiling the planner; this happens once.", file=sys.stderr))
    kinds = (options.aircraft,) if options.aircraft else AIRCRAFT
    maps, results = Maps(options.map, options.large_map, options.seed, kinds, options.scale, options.cache), {}
    group_counts = [options.groups] if options.groups else list(admission.WORKLOADS)
    parts = {"paper": on_each_map(partial(admission.against_the_paper, group_counts=group_counts))} | PARTS
    parts["terrain"] = partial(terrain.against_flat, files=options.terrain or ())
    chosen = options.only or list(parts)
    parts["kills"] = on_each_map(partial(service_kills.repeated_kills, kills=options.kills, keep=options.keep))
    for part in chosen:
        print(f"\n{part}", file=sys.stderr if options.json else sys.stdout, flush=True)
        began_s = time.perf_counter()
        results[part] = parts[part](maps) | {"part_seconds": time.perf_counter() - began_s}
        for name, value in () if options.json else results[part].items():
            print(f"  {name:<52}{value:>12,.{0 if isinstance(value, int) else 3}f}", flush=True)
    if options.json:
        print(json.dumps(results))
    failures = ("losses", "faults")
    return int(any(value for figures in results.values() for name, value in figures.items() if name.endswith(failures)))


if __name__ == "__main__":
    sys.exit(main())
