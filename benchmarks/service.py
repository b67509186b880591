"""The USS as its callers see it: real processes, gRPC over loopback and durable commits.

python -m benchmarks.service --map CITY [--only PART] [--requests N] [--json]
"""

import argparse
import asyncio
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import count, product, repeat, takewhile
from pathlib import Path
from typing import Any

import uvloop

from airlane.workloads import group_requests
from benchmarks import service_echo
from benchmarks.service_load import USS, LoadResult, Started, drive, flood, running
from benchmarks.service_postgres import Postgres, find_binaries
from core.maps.mapfile import load_map
from core.planning.planner import warm_up
from core.requests import GroupRequest
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, add_operator

CALLERS = 32
FLOOD_CALLERS = 512
MODEST_REQUESTS = 300
ROUNDS = 3
DAY_S = 86_400
COMPUTE = f"{USS}ComputePath"
Figures = dict[str, float]


class Bench:
    """The workload is two groups of one waypoint, at 5 requests a second of flight time, starting tomorrow."""

    def __init__(self, map_file: Path, folder: Path, requests: int) -> None:
        self._map_file, self._folder, self._count = map_file.resolve(), folder, requests
        self._city = load_map(map_file)
        self._numbers = count()
        self._bookings = self._workload(requests, day=1)

    async def throughput(self) -> Figures:
        """Echo and USS take turns, after a few calls to warm each. The round with the median ratio is reported."""
        rounds = []
        for _ in range(ROUNDS):
            with running("benchmarks.service_echo") as server:
                method, empty = f"/{service_echo.SERVICE}/Echo", repeat(b"", 2 * self._count)
                await drive([server.address], method, "", repeat(b"", CALLERS), callers=CALLERS)
                echo = await drive([server.address], method, "0" * 72, empty, callers=CALLERS)
            url, (token, _) = self._database()
            with self._serve(url) as server:
                await drive([server.address], COMPUTE, token, self._workload(CALLERS, day=2), callers=CALLERS)
                uss = await drive([server.address], COMPUTE, token, self._bookings, callers=CALLERS)
            figures = {"echo_calls_per_s": echo.calls_per_s, **_latency("echo", echo), **_rates("sqlite", uss)}
            rounds.append(figures | {"approvals_percent_of_echo": 100 * uss.approvals_per_s / echo.calls_per_s})
        return sorted(rounds, key=lambda figures: figures["approvals_percent_of_echo"])[ROUNDS // 2]

    async def slow_search(self) -> Figures:
        """Health checks and reads while the writer does nothing but long searches."""
        url, (token, searcher) = self._database()
        (tour,) = group_requests(self._city, count=1, groups=60, group_size=4, start_s=self._day_s(1) + 100, seed=3)
        with self._serve(url) as server:
            address = [server.address]
            await drive(address, COMPUTE, token, self._bookings, callers=CALLERS)
            listed = pb.ListFlightsRequest(page_size=1).SerializeToString()
            until_s = time.monotonic() + 5

            def meanwhile(request: bytes) -> Iterator[bytes]:
                return takewhile(lambda _: time.monotonic() < until_s, repeat(request))

            search, health, read = await asyncio.gather(
                drive(address, COMPUTE, searcher, meanwhile(_booking(tour, dry_run=True)), callers=1),
                drive(address, "/grpc.health.v1.Health/Check", "", meanwhile(b""), callers=1, pause_s=0.01),
                drive(address, f"{USS}ListFlights", token, meanwhile(listed), callers=1, pause_s=0.01),
            )
        figures = {"slow_search_ms": search.percentile_ms(50)}
        return figures | _latency("health_during_search", health) | _latency("read_during_search", read)

    async def ready(self) -> Figures:
        """From starting the process to serving, with a warm compile cache."""

        def seconds(url: str) -> float:
            with self._serve(url) as server:
                return server.ready_s

        url, (token, _) = self._database()
        figures = {"ready_s": statistics.median(seconds(url) for _ in range(ROUNDS))}
        figures["ready_new_database_s"] = seconds(str(self._folder / "new.db"))
        with self._serve(url) as server:
            run = await drive([server.address], COMPUTE, token, self._bookings, callers=CALLERS)
        return figures | {"booked_flights": round(run.approvals_per_s * run.seconds), "ready_booked_s": seconds(url)}

    async def replicas(self) -> Figures:
        """One and two replicas on PostgreSQL, with quick and with long searches. Without PostgreSQL, nothing."""
        figures: Figures = {}
        workloads = {2: self._bookings, 6: self._workload(self._count // 3, day=1, groups=6)}
        if binaries := find_binaries():
            with Postgres(binaries) as postgres:
                for groups, replicas in product(workloads, (1, 2)):
                    url, (token, _) = self._database(postgres.new_database())
                    with ExitStack() as exits:
                        addresses = [exits.enter_context(self._serve(url)).address for _ in range(replicas)]
                        run = await drive(addresses, COMPUTE, token, workloads[groups], callers=CALLERS)
                    figures |= _rates(f"postgres_{groups}_groups_{replicas}_replicas", run)
        return figures

    async def fairness(self) -> Figures:
        """One caller's latency alone, then beside an operator that keeps `FLOOD_CALLERS` bookings waiting."""
        url, (modest, flooder) = self._database()
        alone, beside = (self._workload(MODEST_REQUESTS, day=day) for day in (2, 3))
        floods = [request for day in range(4, 29) for request in _moved(self._bookings, day)]
        with self._serve(url) as server:
            figures = _latency("modest_alone", await drive([server.address], COMPUTE, modest, alone, callers=1))
            arguments = (server.address, flooder, floods, FLOOD_CALLERS)
            process = multiprocessing.get_context("spawn").Process(target=flood, args=arguments, daemon=True)
            process.start()
            try:
                while process.is_alive() and (await _statistics(server, flooder)).approved < FLOOD_CALLERS:
                    await asyncio.sleep(0.2)
                during = takewhile(lambda _: process.is_alive(), beside)
                run = await drive([server.address], COMPUTE, modest, during, callers=1)
                flooder_p99_s = (await _statistics(server, flooder)).latency_p99_s
            finally:
                process.kill()
                process.join()
        return figures | _latency("modest_beside_flood", run) | {"flooder_p99_ms": 1000 * flooder_p99_s}

    def _workload(self, requests: int, *, day: int, groups: int = 2) -> list[bytes]:
        start_s = self._day_s(day)
        made = group_requests(self._city, count=requests, groups=groups, start_s=start_s, seed=day, prefix=f"day{day}")
        return [_booking(request) for request in made]

    def _day_s(self, day: int) -> float:
        return float(int(time.time()) + day * DAY_S)

    def _database(self, url: str = "") -> tuple[str, list[str]]:
        """A new database, and the tokens of two operators in it."""
        url = url or str(self._folder / f"uss{next(self._numbers)}.db")
        with open_database(url, create=True) as database, database.writing() as connection:
            return url, [add_operator(connection, Operator(name, max_open_flights=10**6)) for name in "ab"]

    def _serve(self, url: str) -> AbstractContextManager[Started]:
        options = ("--map", str(self._map_file), "--db", url, "--listen", "127.0.0.1:0", "--log-level", "warning")
        return running("airlane", "serve", *options)


PARTS: dict[str, Callable[[Bench], Coroutine[Any, Any, Figures]]] = {
    part.__name__: part for part in (Bench.throughput, Bench.slow_search, Bench.ready, Bench.replicas, Bench.fairness)
}


def measure(map_file: Path, *, requests: int = 5_000, parts: Sequence[str] = tuple(PARTS)) -> Figures:
    """The figures of the named parts, with units in their names. Databases go in the temporary folder's file system."""

    async def run(bench: Bench) -> Figures:
        return {name: value for part in parts for name, value in (await PARTS[part](bench)).items()}

    warm_up()
    with tempfile.TemporaryDirectory(prefix="airlane-bench-") as folder:
        return uvloop.run(run(Bench(map_file, Path(folder), requests)))


def _booking(request: GroupRequest, *, dry_run: bool = False) -> bytes:
    return pb.ComputePathRequest(request=encode_request(request), dry_run=dry_run).SerializeToString()


def _moved(bookings: Sequence[bytes], day: int) -> Iterator[bytes]:
    for booking in map(pb.ComputePathRequest.FromString, bookings):
        booking.request.start_s += day * DAY_S
        booking.request.id += f"-{day}"
        yield booking.SerializeToString()


async def _statistics(server: Started, token: str) -> pb.OperatorStatistics:
    run = await drive([server.address], f"{USS}GetStatistics", token, [b""], callers=1)
    return pb.GetStatisticsResponse.FromString(run.responses[0]).total


def _latency(name: str, run: LoadResult) -> Figures:
    return {f"{name}_p50_ms": run.percentile_ms(50), f"{name}_p99_ms": run.percentile_ms(99)}


def _rates(name: str, run: LoadResult) -> Figures:
    rates = {f"{name}_approvals_per_s": run.approvals_per_s, f"{name}_decisions_per_s": run.calls_per_s}
    return rates | _latency(name, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--map", type=Path, required=True, metavar="CITY")
    parser.add_argument("--only", action="append", choices=PARTS, help="one part; repeat it for more")
    parser.add_argument("--requests", type=int, default=5_000, metavar="N")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = measure(options.map, requests=options.requests, parts=options.only or tuple(PARTS))
    if options.json:
        print(json.dumps(figures))
    else:
        print("\n".join(f"{name:<48}{value:>10,.2f}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
