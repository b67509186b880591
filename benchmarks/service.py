"""What the USS gets through: real processes, gRPC over loopback and durable commits."""

import asyncio
import os
import shutil
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from statistics import mean, median

from benchmarks.common import Figures
from benchmarks.service_load import book_all, drive, paced
from benchmarks.service_postgres import Postgres, find_binaries
from benchmarks.testbed import DAY_S, Testbed, losses_in, repeated, run_airlane
from core.flights import Flight
from core.requests import Deadline, Priority
from core.wire.generated import uss_pb2 as pb
from operator_client import AsyncClient

REQUESTS, ROUNDS = 5_000, 3
REPLICA_REQUESTS, MULTICOPTER_REPLICA_REQUESTS = 3_000, 600
PRIORITY_PROBES = 100


async def submit_against_simulate(bed: Testbed) -> Figures:
    """The two commands take turns on one file. The round with the median ratio is reported.

    Each times itself from the first request to the last answer. The `command` figures add its start-up.
    """
    orders, rounds = bed.order_file(bed.workload(bed.maps.scaled(REQUESTS))), []
    for _ in range(ROUNDS):
        simulated, (url, tokens, _) = bed.simulate(orders), bed.database()
        with bed.serve(url) as server:
            submitted = run_airlane(*bed.submit_arguments(orders, server.address, tokens[0]))
        rounds.append(
            {
                "simulate_seconds": simulated["seconds"],
                "submit_seconds": submitted["seconds"],
                "times_simulate": submitted["seconds"] / simulated["seconds"],
                "simulate_command_seconds": simulated["command_seconds"],
                "submit_command_seconds": submitted["command_seconds"],
                "command_times_simulate": submitted["command_seconds"] / simulated["command_seconds"],
                "submit_command_cpu_seconds": submitted["command_cpu_seconds"],
                "decisions_per_s": submitted["requests"] / submitted["seconds"],
                "submit_p99_ms": 1000 * submitted["latency_p99_s"],
                "simulate_approved": simulated["approved"],
                "submit_approved": submitted["approved"],
            }
        )
    return sorted(rounds, key=lambda figures: figures["times_simulate"])[ROUNDS // 2]


async def two_replicas(bed: Testbed) -> Figures:
    """Six groups on PostgreSQL, with one replica, two, two and one. The database and the callers are not pinned."""
    binaries, cores = find_binaries(), sorted(os.sched_getaffinity(0)) if shutil.which("taskset") else []
    if not binaries or len(cores) < 2:
        print("  skipped: it needs PostgreSQL, taskset and two cores", file=sys.stderr)
        return {}
    count = bed.maps.scaled(MULTICOPTER_REPLICA_REQUESTS if bed.city.settings.aircraft else REPLICA_REQUESTS)
    requests, seconds, approved = bed.workload(count, groups=6), {1: 0.0, 2: 0.0}, {1: 0, 2: 0}
    exported = bed.new_file(".jsonl")
    with Postgres(binaries) as postgres:
        for replicas in (1, 2, 2, 1):
            url, tokens, _ = bed.database(postgres.new_database())
            with ExitStack() as exits:
                addresses = [exits.enter_context(bed.serve(url, core=core)).address for core in cores[:replicas]]
                await book_all(addresses, tokens[0], islice(repeated(requests, every_s=DAY_S, first=1), 16))
                run = await book_all(addresses, tokens[0], requests)
                if replicas == 2 and not exported.exists():
                    bed.export(addresses[0], tokens[0], exported)
            seconds[replicas] += run.seconds
            approved[replicas] += len(run.approved)
    return {
        "one_decisions_per_s": 2 * count / seconds[1],
        "two_decisions_per_s": 2 * count / seconds[2],
        "two_times_one": seconds[1] / seconds[2],
        "one_admitted_percent": 50 * approved[1] / count,
        "two_admitted_percent": 50 * approved[2] / count,
        "two_losses": losses_in(exported),
    }


async def priority_booking(bed: Testbed) -> Figures:
    """Normal and medical bookings in turn, one at a time, among open flights and spread over their time."""
    count, (url, tokens, _) = bed.maps.scaled(REQUESTS), bed.database()
    requests = bed.workload(3 * count)
    probes = requests[: count : max(1, count // (2 * PRIORITY_PROBES))]
    latencies_s: dict[Priority, list[float]] = {Priority.NORMAL: [], Priority.MEDICAL: []}
    approved = dict.fromkeys(latencies_s, 0)
    with bed.serve(url) as server:
        probe_ids = {probe.id for probe in probes}
        others = (request for request in requests if request.id not in probe_ids)
        booked = await book_all([server.address], tokens[0], others, until_approved=count)
        async with AsyncClient(server.address, tokens[1], timeout_s=120) as client:
            await client.terms()
            for number, request in enumerate(probes):
                priority = Priority.MEDICAL if number % 2 else Priority.NORMAL
                began_s = time.perf_counter()
                approved[priority] += isinstance(await client.book(replace(request, priority=priority)), Flight)
                latencies_s[priority].append(time.perf_counter() - began_s)
    normal_s, (first_s, *later_s) = latencies_s.values()
    return {
        "open_flights": len(booked.approved),
        "normal_p50_ms": 1000 * median(normal_s),
        "normal_mean_ms": 1000 * mean(normal_s),
        "first_medical_ms": 1000 * first_s,
        "later_medical_p50_ms": 1000 * median(later_s),
        "later_medical_mean_ms": 1000 * mean(later_s),
        "later_medical_longest_ms": 1000 * max(later_s),
        "first_times_normal": first_s / median(normal_s),
        "later_times_normal": median(later_s) / median(normal_s),
        "mean_times_normal": mean([first_s, *later_s]) / mean(normal_s),
        "normal_approved": approved[Priority.NORMAL],
        "medical_approved": approved[Priority.MEDICAL],
    }


async def time_to_ready(bed: Testbed) -> Figures:
    """From starting the process to serving, with a warm compile cache."""

    def seconds(url: str) -> float:
        with bed.serve(url) as server:
            return server.ready_s

    url, tokens, _ = bed.database()
    figures = {"ready_s": median(seconds(url) for _ in range(ROUNDS))}
    figures["ready_new_database_s"] = seconds(str(bed.new_file(".db")))
    with bed.serve(url) as server:
        run = await book_all([server.address], tokens[0], bed.workload(bed.maps.scaled(REQUESTS)))
    return figures | {"booked_flights": len(run.approved), "ready_booked_s": seconds(url)}


async def archiving(bed: Testbed) -> Figures:
    """Flights are booked and cancelled, and then archived while another operator is refused 20 times a second."""
    url, tokens, _ = bed.database()
    requests = bed.workload(bed.maps.scaled(REQUESTS))
    with bed.serve(url) as server:
        ids = (await book_all([server.address], tokens[0], requests)).approved
        cancellations = (pb.CancelFlightRequest(id=id).SerializeToString() for id in ids)
        await drive([server.address], tokens[0], cancellations, callers=64, method="CancelFlight")
        async with AsyncClient(server.address, tokens[1]) as client:
            hopeless = replace(requests[0], deadlines=(Deadline(1, 1.0),))
            calls = (partial(client.book, request) for request in repeated([hopeless], every_s=1))
            alone_s = await paced(islice(calls, 60), 20)
            began_s = time.perf_counter()
            command = partial(run_airlane, "db", "archive", "--db", url, "--older-than", "0")
            task = asyncio.create_task(asyncio.to_thread(command))
            during_s = await paced(takewhile(lambda _: not task.done(), calls), 20)
            moved, seconds = await task, time.perf_counter() - began_s
    run_airlane("audit", "verify", "--db", url)
    return {
        "flights": moved["flights"],
        "seconds": seconds,
        "database_bytes_per_flight_before": moved["database_bytes_before"] // len(ids),
        "database_bytes_per_flight_after": moved["database_bytes_after"] // len(ids),
        "archive_bytes_per_flight": Path(moved["files"][0]).stat().st_size // len(ids),
        "longest_commit_alone_ms": 1000 * max(alone_s),
        "longest_commit_meanwhile_ms": 1000 * max(during_s),
    }
