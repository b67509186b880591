"""Callers that keep a server busy. They send prepared bytes, to cost as little as they can."""

import asyncio
import multiprocessing
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Any

import grpc
import numpy as np
import uvloop

from benchmarks.common import Figures
from core.requests import GroupRequest
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request

USS = "/airlane.v1.UssService/"
TIMEOUT_S = 300.0


@dataclass(slots=True)
class LoadResult:
    seconds: float = 0.0
    approved: list[str] = field(default_factory=list)
    """The ids of the flights booked."""


def booking(request: GroupRequest) -> bytes:
    return pb.ComputePathRequest(request=encode_request(request)).SerializeToString()


async def drive(
    addresses: Sequence[str],
    token: str,
    requests: Iterable[bytes],
    *,
    callers: int,
    method: str = "ComputePath",
    on_answer: Callable[[bytes], None] | None = None,
) -> None:
    """Unary calls. Each caller takes the next request when it has its answer. Callers are spread over the addresses."""
    pending, metadata = iter(requests), (("authorization", f"Bearer {token}"),)

    async def call_all(channel: grpc.aio.Channel) -> None:
        send: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(USS + method)
        for request in pending:
            answer = await send(request, metadata=metadata, timeout=TIMEOUT_S)
            if on_answer:
                on_answer(answer)

    async with AsyncExitStack() as exits:
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        options.append(("grpc.max_receive_message_length", -1))
        channels = [await exits.enter_async_context(grpc.aio.insecure_channel(one, options)) for one in addresses]
        await asyncio.gather(*(call_all(channels[number % len(channels)]) for number in range(callers)))


async def book_all(
    addresses: Sequence[str], token: str, requests: Iterable[GroupRequest], *, until_approved: int | None = None
) -> LoadResult:
    """With 64 callers. Those under way at `until_approved` may add a few flights to it."""
    run = LoadResult()

    def note(answer: bytes) -> None:
        if (response := pb.ComputePathResponse.FromString(answer)).HasField("flight"):
            run.approved.append(response.flight.request.id)

    asks = map(booking, requests)
    prepared = list(asks) if until_approved is None else takewhile(lambda _: len(run.approved) < until_approved, asks)
    began_s = time.perf_counter()
    await drive(addresses, token, prepared, callers=64, on_answer=note)
    run.seconds = time.perf_counter() - began_s
    return run


async def paced(calls: Iterable[Callable[[], Awaitable[object]]], rate_per_s: float) -> list[float]:
    """The latency of calls made at a steady rate, each without waiting for the last.

    A caller that waited would count a long stall as one slow call, and so hide it from the 99th percentile.
    """

    async def timed(call: Callable[[], Awaitable[object]]) -> float:
        sent_s = time.perf_counter()
        await call()
        return time.perf_counter() - sent_s

    began_s, tasks = time.perf_counter(), []
    for number, call in enumerate(calls, 1):
        tasks.append(asyncio.create_task(timed(call)))
        await asyncio.sleep(max(0.0, began_s + number / rate_per_s - time.perf_counter()))
    return await asyncio.gather(*tasks)


def latency_figures(latencies_s: Mapping[str, Sequence[float]]) -> Figures:
    """Each load is held against the lower p99 of the runs named `alone...`, since noise there would flatter it."""
    figures = Figures()
    alone_s = min(float(np.percentile(own, 99)) for name, own in latencies_s.items() if name.startswith("alone"))
    for name, own in latencies_s.items():
        p50_s, p99_s = np.percentile(own, (50, 99)).tolist()
        figures |= {f"{name}_samples": len(own), f"{name}_p50_ms": 1000 * p50_s, f"{name}_p99_ms": 1000 * p99_s}
        if not name.startswith("alone"):
            figures[f"{name}_p99_times_alone"] = p99_s / alone_s
    return figures


class UnaryFlood:
    """A process that books its requests again and again, each time under new ids and `every_s` later."""

    def __init__(self, address: str, token: str, requests: Sequence[GroupRequest], callers: int, every_s: float):
        context = multiprocessing.get_context("spawn")
        self._counts = context.Array("q", 3, lock=False)
        arguments = (address, token, list(map(booking, requests)), callers, every_s, self._counts)
        self._process = context.Process(target=_flood, args=arguments, daemon=True)

    @property
    def answered(self) -> int:
        return int(self._counts[1])

    @property
    def out_of_work(self) -> int:
        return int(self._counts[2])

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._process.start()
        try:
            while self._process.is_alive() and not self._counts[0]:
                await asyncio.sleep(0.05)
            await asyncio.sleep(0.5)
            yield
            if not self._process.is_alive():
                raise RuntimeError("the flood stopped before the measurement did")
        finally:
            self._process.kill()
            self._process.join()


def _flood(address: str, token: str, bookings: Sequence[bytes], callers: int, every_s: float, counts: Any) -> None:
    """`counts` are of the requests sent, of the answers, and of those that ran out of work."""

    def requests() -> Iterator[bytes]:
        for turn in count():
            for ask in map(pb.ComputePathRequest.FromString, bookings):
                ask.request.start_s += turn * every_s
                ask.request.id += f"-flood-{turn}"
                counts[0] += 1
                yield ask.SerializeToString()

    def note(answer: bytes) -> None:
        counts[1] += 1
        counts[2] += pb.ComputePathResponse.FromString(answer).rejection.reason == flights_pb2.REASON_WORK_BUDGET

    uvloop.run(drive([address], token, requests(), callers=callers, on_answer=note))
