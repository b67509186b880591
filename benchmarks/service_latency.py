"""How long others wait while one operator floods the USS. Each load comes from a process of its own."""

import asyncio
import gc
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import cycle, islice, takewhile

import numpy as np

from benchmarks.common import Figures
from benchmarks.service_load import UnaryFlood, book_all, latency_figures, paced
from benchmarks.testbed import AIRLANE, DAY_S, Testbed, repeated, started
from core.flights import Flight, Telemetry
from core.geo import Position
from core.planning.envelopes import position_at
from core.requests import GroupRequest, Priority
from operator_client import AsyncClient, Report

SAMPLES, MODEST_PER_S, WARM_UP_CALLS = 1_000, 75.0, 30
AIRCRAFT = 100
"""Each reports once a second, in a call of its own."""
TRAFFIC_REQUESTS, SUBMITTED_REQUESTS = 1_500, 60_000
FLOOD_CALLERS, HARD_CALLERS = 512, 4
HOUR_S = 3_600


async def fairness(bed: Testbed) -> Figures:
    """A modest operator's bookings alone and beside each flood, every time on a new server with the same traffic.

    Its flights are on another day than the floods', so that its own searches stay the same.
    """
    traffic, samples = bed.workload(bed.maps.scaled(TRAFFIC_REQUESTS)), bed.maps.scaled(SAMPLES)
    sparse = bed.maps.requests_for(
        bed.city, WARM_UP_CALLS + samples, rate_per_s=0.5, start_s=bed.tomorrow_s - DAY_S / 2
    )
    orders = islice(repeated(traffic, every_s=HOUR_S, first=1), bed.maps.scaled(SUBMITTED_REQUESTS))
    order_file, later = bed.order_file(orders), list(islice(repeated(traffic, every_s=HOUR_S, first=1), len(traffic)))
    figures, hardest = Figures(), bed.hardest()

    @asynccontextmanager
    async def submitting(address: str, token: str) -> AsyncIterator[Callable[[], bool]]:
        out = bed.new_file(".jsonl")
        with started([*AIRLANE, *bed.submit_arguments(order_file, address, token, out)]) as process:
            while process.poll() is None and not (out.exists() and out.stat().st_size):
                await asyncio.sleep(0.05)
            yield lambda: process.poll() is None
        with out.open("rb") as answers:
            figures["submit_flood_answered"] = sum(1 for _ in answers)

    @asynccontextmanager
    async def calling(
        name: str, requests: Sequence[GroupRequest], callers: int, every_s: float, address: str, token: str
    ) -> AsyncIterator[Callable[[], bool]]:
        flood = UnaryFlood(address, token, requests, callers, every_s)
        async with flood.running():
            yield lambda: True
        figures[f"{name}_answered"] = flood.answered

    loads: dict[str, Callable[[str, str], AbstractAsyncContextManager[Callable[[], bool]]]] = {
        "alone": lambda *_: nullcontext(lambda: True),
        "unary_flood": partial(calling, "unary_flood", later, FLOOD_CALLERS, HOUR_S),
        "submit_flood": submitting,
        "hard_flood": partial(calling, "hard_flood", hardest, HARD_CALLERS, 0.0),
        "alone_again": lambda *_: nullcontext(lambda: True),
    }
    latencies_s: dict[str, list[float]] = {}
    gc.freeze()
    for name, load in loads.items():
        url, tokens, _ = bed.database()
        with bed.serve(url) as server:
            await book_all([server.address], tokens[0], traffic)
            async with AsyncClient(server.address, tokens[1], timeout_s=120) as client:
                calls = (partial(client.book, request) for request in sparse)
                await paced(islice(calls, WARM_UP_CALLS), MODEST_PER_S)
                async with load(server.address, tokens[0]) as is_running:
                    latencies_s[name] = await paced(takewhile(lambda _: is_running(), calls), MODEST_PER_S)
    return latency_figures(latencies_s) | figures


async def telemetry(bed: Testbed) -> Figures:
    """Aircraft report on their plans: alone, and while the hardest requests are booked into tomorrow's traffic."""
    figures, samples = Figures(), bed.maps.scaled(SAMPLES)
    traffic = bed.workload(bed.maps.scaled(TRAFFIC_REQUESTS))
    trips = [replace(request, start_s=None, deadlines=()) for request in bed.workload(AIRCRAFT)]
    latencies_s: dict[str, list[float]] = {}
    gc.freeze()
    loads = {"alone": None, "hard": Priority.NORMAL, "hard_priority": Priority.EMERGENCY, "alone_again": None}
    for name, priority in loads.items():
        url, tokens, _ = bed.database()
        with bed.serve(url) as server:
            await book_all([server.address], tokens[0], traffic)
            flood = None
            if priority is not None:
                flood = UnaryFlood(server.address, tokens[2], bed.hardest(priority), HARD_CALLERS, 0.0)
            async with AsyncClient(server.address, tokens[1], timeout_s=120) as client:
                fleet = [flight for trip in trips if isinstance(flight := await client.book(trip), Flight)]
                calls = (partial(_report, client, flight) for flight in cycle(fleet))
                await paced(islice(calls, WARM_UP_CALLS), AIRCRAFT)
                async with flood.running() if flood else nullcontext():
                    latencies_s[name] = await paced(islice(calls, samples), AIRCRAFT)
        if flood:
            figures |= {f"{name}_answered": flood.answered, f"{name}_out_of_work": flood.out_of_work}
    return latency_figures(latencies_s) | figures


async def _report(client: AsyncClient, flight: Flight) -> None:
    now_s = time.time()
    lat, lon, height_m = position_at(np.concatenate(flight.plan.sorties), now_s).tolist()
    # The activation makes version 2. A report that knew only the first would get the whole plan back every time.
    version = flight.version + bool(now_s >= flight.plan.sorties[0][0, 0])
    (reply,) = await client.report([Report(flight.request.id, Telemetry(now_s, Position(lat, lon), height_m), version)])
    if reply.error:
        raise RuntimeError(f"a report was dropped: {reply.error}")
