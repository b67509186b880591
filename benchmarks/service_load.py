"""Server processes, and callers that keep them busy. Callers send prepared bytes, to cost as little as they can."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import grpc
import numpy as np
import uvloop

from core.wire.generated import uss_pb2 as pb

ROOT = Path(__file__).resolve().parents[1]
USS = "/airlane.v1.UssService/"
TIMEOUT_S = 120.0


class Started(NamedTuple):
    address: str
    ready_s: float


@contextmanager
def running(module: str, *arguments: str) -> Iterator[Started]:
    """A server process, from the moment that it says where it serves."""
    started_s = time.perf_counter()
    command = [sys.executable, "-m", module, *arguments]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline() if process.stdout else ""
            if not line:
                raise RuntimeError(f"{module} did not start")
            yield Started(line.split()[-1], time.perf_counter() - started_s)
        finally:
            process.terminate()


@dataclass(slots=True)
class LoadResult:
    seconds: float = 0.0
    latencies_s: list[float] = field(default_factory=list)
    responses: list[bytes] = field(default_factory=list)

    @property
    def calls_per_s(self) -> float:
        return len(self.latencies_s) / self.seconds

    @property
    def approvals_per_s(self) -> float:
        return sum(pb.ComputePathResponse.FromString(one).HasField("flight") for one in self.responses) / self.seconds

    def percentile_ms(self, percent: float) -> float:
        return float(np.percentile(self.latencies_s, percent)) * 1000


async def drive(
    addresses: Sequence[str], method: str, token: str, requests: Iterable[bytes], *, callers: int, pause_s: float = 0.0
) -> LoadResult:
    """Each caller takes the next request when it has its answer. Callers are spread over the addresses."""
    run, pending, metadata = LoadResult(), iter(requests), (("authorization", f"Bearer {token}"),)

    async def call_all(channel: grpc.aio.Channel) -> None:
        send: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(method)
        for request in pending:
            sent_s = time.perf_counter()
            run.responses.append(await send(request, metadata=metadata, timeout=TIMEOUT_S))
            run.latencies_s.append(time.perf_counter() - sent_s)
            if pause_s:
                await asyncio.sleep(pause_s)

    async with AsyncExitStack() as exits:
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        channels = [await exits.enter_async_context(grpc.aio.insecure_channel(one, options)) for one in addresses]
        await asyncio.gather(*(channel.channel_ready() for channel in channels))
        started_s = time.perf_counter()
        await asyncio.gather(*(call_all(channels[number % len(channels)]) for number in range(callers)))
        run.seconds = time.perf_counter() - started_s
    return run


def flood(address: str, token: str, requests: Sequence[bytes], callers: int) -> None:
    """The body of a process that books as fast as it can."""
    uvloop.run(drive([address], f"{USS}ComputePath", token, requests, callers=callers))
