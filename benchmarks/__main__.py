"""Run the benchmarks, and print each figure.

python -m benchmarks [--map SOURCE] [--large-map SOURCE] [--terrain FILE]... [--only PART] [--json]
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import admission, aircraft, growth, live, rival, service, terrain
from benchmarks.common import Figures, Maps
from benchmarks.soak.run import ideal_hours, multicopter_hours
from core.maps.mapfile import save_map
from core.planning.planner import warm_up


def _service(maps: Maps) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        save_map(maps.city(), path := Path(folder) / "city.airlane")
        return dict(service.measure(path))


PARTS: dict[str, Callable[[Maps], Figures]] = {
    "aircraft": aircraft.by_demand,
    "paper": admission.against_the_paper,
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
    "soak": ideal_hours,
    "aircraft-soak": multicopter_hours,
    "service": _service,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--map", type=Path, metavar="SOURCE", help="a street map; by default the generated city")
    parser.add_argument("--large-map", type=Path, metavar="SOURCE", help="a much larger one, for the growth figures")
    parser.add_argument("--terrain", type=Path, action="append", metavar="FILE", help="elevations under --map")
    parser.add_argument("--only", action="append", choices=[*PARTS, "terrain"], help="one part; repeat it for more")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    warm_up(lambda: print("Compiling the planner; this happens once.", file=sys.stderr))
    maps, results = Maps(options.map, options.large_map, options.seed), {}
    parts = PARTS | {"terrain": partial(terrain.against_flat, files=options.terrain or ())}
    for part in options.only or parts:
        print(f"\n{part}", file=sys.stderr if options.json else sys.stdout, flush=True)
        results[part] = parts[part](maps)
        for name, value in () if options.json else results[part].items():
            print(f"  {name:<52}{value:>12,.{0 if isinstance(value, int) else 3}f}", flush=True)
    if options.json:
        print(json.dumps(results))
    return int(any(value for figures in results.values() for name, value in figures.items() if name.endswith("losses")))


if __name__ == "__main__":
    sys.exit(main())
