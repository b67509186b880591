"""Run InterUSS's qualifier against Airlane and a stand-in DSS, on loopback. Fails if any check does."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from core.errors import AirlaneError
from core.maps.mapfile import load_map
from qualifier.configuration import configuration
from qualifier.install import check_archive, copy_with_data, installed_package
from qualifier.processes import QualifierProcesses
from qualifier.report import ScenarioResult, describe, read_results

GROUND_WGS84_M = -25.0
"""Not zero, so that a height that is not converted fails a check."""


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m qualifier", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the archive of the qualifier's documents and data")
    parser.add_argument("--environment", type=Path, default=".venv/qualifier", help="holds InterUSS's package")
    parser.add_argument("--python", default="python3.13", help="makes that environment if it does not exist")
    parser.add_argument(
        "--out", type=Path, default="results/qualifier", help="gets a new folder of logs and the report"
    )
    parser.add_argument("--map", type=Path, help="a map file (default: a generated one)")
    parser.add_argument("--tested", choices=("airlane", "mock_uss"), default="airlane", help="mock_uss checks the DSS")
    parser.add_argument("--swap-roles", action="store_true", help="the tested USS plays the peer in the two conflicts")
    parser.add_argument(
        "--locality",
        choices=("CHE", "US.IndustryCollaboration"),
        default="CHE",
        help="the rules of mock_uss; only under CHE does it declare a flight nonconforming",
    )
    return parser.parse_args()


def _qualify(arguments: argparse.Namespace) -> list[ScenarioResult]:
    check_archive(arguments.data)
    package = installed_package(arguments.environment, arguments.python)
    python = arguments.environment.resolve() / "bin" / "python"
    with tempfile.TemporaryDirectory() as name:
        code = Path(name)
        copy_with_data(package, arguments.data, code)
        map_file = arguments.map.resolve() if arguments.map else _generate_map(code / "city.airlane")
        city = load_map(map_file)
        place = city.frame.origin
        arguments.out.mkdir(parents=True, exist_ok=True)
        out = Path(tempfile.mkdtemp(prefix="run-", dir=arguments.out.resolve()))
        print(f"The logs and the raw report go to {out}.", flush=True)
        with QualifierProcesses(python, code, out) as processes:
            processes.start_dss()
            peer = processes.start_mock_uss("mock_uss", arguments.locality)
            if arguments.tested == "airlane":
                tested = processes.start_airlane(map_file, GROUND_WGS84_M)
            else:
                tested = processes.start_mock_uss("second_mock_uss", arguments.locality)
            raised_m = GROUND_WGS84_M + float(city.ground_m(place.lat, place.lon))
            settings = configuration(
                processes.dss["url"], tested, peer, place, raised_m=raised_m, swap_roles=arguments.swap_roles
            )
            return read_results(processes.run_qualifier(settings), processes.documented_steps())


def _generate_map(path: Path) -> Path:
    command = [sys.executable, "-m", "airlane", "map", "build", "generated", "--out", str(path)]
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        raise AirlaneError("the map could not be built")
    return path


def main() -> int:
    arguments = _arguments()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        results = _qualify(arguments)
    except (AirlaneError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(describe(results))
    return 0 if all(result.is_clean for result in results) else 1


if __name__ == "__main__":
    sys.exit(main())
