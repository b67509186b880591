"""One map in a scratch folder, with the real commands and servers that run on it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import uvloop

from airlane.verify_files import measure_files
from airlane.workloads import group_requests
from benchmarks.common import Figures, Maps
from core.airspace.city import CityMap
from core.formats.order_json import order_to_json
from core.limits import MAX_GROUPS, MAX_WAYPOINTS
from core.maps.mapfile import save_map
from core.requests import GroupRequest, Priority
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, Role, add_operator

ROOT = Path(__file__).resolve().parents[1]
AIRLANE = (sys.executable, "-m", "airlane")
DAY_S = 86_400
HARD_MARGIN_S = 60.0


class ServerProcess(NamedTuple):
    address: str
    ready_s: float
    process: "subprocess.Popen[str]"


class BenchDatabase(NamedTuple):
    url: str
    tokens: list[str]
    """Of operators with every priority and no quota to speak of."""
    authority: str


class Testbed:
    """Databases go in the temporary folder's file system."""

    def __init__(self, maps: Maps, city: CityMap, folder: Path) -> None:
        self.maps, self.city, self.folder = maps, city, folder
        self.map_file = folder / "city.airlane"
        self.tomorrow_s = float(int(time.time()) + DAY_S)
        self._numbers = count()
        save_map(city, self.map_file)

    def workload(self, requests: int, *, groups: int = 2) -> list[GroupRequest]:
        """Five requests a second of flight time, from tomorrow."""
        return self.maps.requests_for(self.city, requests, groups=groups, start_s=self.tomorrow_s)

    def hardest(self, priority: Priority = Priority.NORMAL) -> list[GroupRequest]:
        """Tours through the workload's traffic, with all the groups and waypoints allowed and a wide time margin."""
        tours = group_requests(
            self.city,
            count=4,
            groups=MAX_GROUPS,
            group_size=MAX_WAYPOINTS // MAX_GROUPS,
            leg_s=self.maps.leg_s(self.city),
            start_s=self.tomorrow_s + 100,
            seed=self.maps.seed,
            prefix=f"hard-{priority.name.lower()}",
        )
        return [replace(tour, time_margin_s=HARD_MARGIN_S, priority=priority) for tour in tours]

    def new_file(self, suffix: str) -> Path:
        return self.folder / f"{next(self._numbers)}{suffix}"

    def order_file(self, requests: Iterable[GroupRequest]) -> Path:
        path = self.new_file(".jsonl")
        path.write_text("".join(f"{json.dumps(order_to_json(request))}\n" for request in requests))
        return path

    def simulate(self, orders: Path, out: Path | None = None) -> dict[str, Any]:
        return run_airlane("simulate", orders, "--map", self.map_file, "--out", out or self.new_file(".jsonl"))

    def export(self, address: str, token: str, out: Path) -> None:
        run_airlane("export", "--server", address, "--token", token, "--out", out, as_json=False)

    def submit_arguments(self, orders: Path, address: str, token: str, out: Path | None = None) -> list[str]:
        target = ("--server", address, "--token", token, "--out", str(out or self.new_file(".jsonl")))
        return ["submit", str(orders), *target, "--concurrency", "64"]

    def database(self, url: str = "") -> BenchDatabase:
        url = url or str(self.new_file(".db"))
        operators = [Operator(name, max_priority=Priority.EMERGENCY, max_open_flights=10**6) for name in "abcd"]
        with open_database(url, create=True) as database, database.writing() as connection:
            tokens = [add_operator(connection, operator) for operator in operators]
            return BenchDatabase(url, tokens, add_operator(connection, Operator("authority", Role.AUTHORITY)))

    @contextmanager
    def serve(self, url: str, *more: str, core: int | None = None) -> Iterator[ServerProcess]:
        """`airlane serve`, from the moment that it says where it serves. `core` pins all its threads."""
        options = ("--map", str(self.map_file), "--db", url, "--listen", "127.0.0.1:0", "--log-level", "error")
        pinned = () if core is None else ("taskset", "--cpu-list", str(core))
        started_s = time.perf_counter()
        with started([*pinned, *AIRLANE, "serve", *options, *more]) as process:
            if not (line := process.stdout.readline() if process.stdout else ""):
                raise RuntimeError("the server did not start")
            yield ServerProcess(line.split()[-1], time.perf_counter() - started_s, process)


def on_each_map(measure: Callable[[Testbed], Coroutine[Any, Any, Figures]]) -> Callable[[Maps], Figures]:
    """A part that takes its figures for each kind of aircraft, and begins their names with it."""

    def part(maps: Maps) -> Figures:
        figures = Figures()
        for name, city in maps.cities().items():
            with tempfile.TemporaryDirectory(prefix="airlane-bench-") as folder:
                found = uvloop.run(measure(Testbed(maps, city, Path(folder))))
            figures |= {f"{name}_{figure}": value for figure, value in found.items()}
        return figures

    return part


@contextmanager
def started(command: Sequence[str]) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, cwd=ROOT, env=_environment(), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def run_airlane(*arguments: str | Path, as_json: bool = True) -> dict[str, Any]:
    """Run a command to its end, and return what its --json printed, with its time from start to exit."""
    command = [*AIRLANE, *map(str, arguments), *(["--json"] if as_json else [])]
    began_s, cpu_s = time.perf_counter(), _children_cpu_s()
    done = subprocess.run(command, cwd=ROOT, env=_environment(), capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"airlane {arguments[0]} failed: {done.stderr}")
    times = {"command_seconds": time.perf_counter() - began_s, "command_cpu_seconds": _children_cpu_s() - cpu_s}
    return times | (json.loads(done.stdout) if as_json else {})


def losses_in(flights_file: Path) -> int:
    """Of separation, between envelopes if the flights have them."""
    separation, _ = measure_files([flights_file])
    return (separation.envelopes or separation).losses


def repeated(requests: Sequence[GroupRequest], *, every_s: float, first: int = 0) -> Iterator[GroupRequest]:
    """The same requests without end, each time under new ids and `every_s` later."""
    for turn in count(first):
        for request in requests:
            yield replace(request, id=f"{request.id}-{turn}", start_s=(request.start_s or 0.0) + turn * every_s)


def _children_cpu_s() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _environment() -> dict[str, str]:
    """Without the user's own server, token and database."""
    own = ("AIRLANE_SERVER", "AIRLANE_TOKEN", "AIRLANE_DB")
    return {name: value for name, value in os.environ.items() if name not in own and "AIRLANE_TLS" not in name}
