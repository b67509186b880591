"""What a DSS costs a booking. It is the tests' stand-in, as a process on loopback: a real one adds its own time."""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.common import Figures
from benchmarks.service_load import book_all, booking, drive
from benchmarks.testbed import ROOT, ServerProcess, Testbed, losses_in
from core.requests import GroupRequest

WARM_UP, ONE_AT_A_TIME, AT_ONCE = 10, 100, 300


async def with_and_without_dss(bed: Testbed) -> Figures:
    """The same requests to a server with no DSS, to one with a DSS, and shared between two with one DSS."""
    singly, together = bed.maps.scaled(ONE_AT_A_TIME), bed.maps.scaled(AT_ONCE)
    requests, figures = bed.workload(WARM_UP + singly + together), Figures()
    for name, count in (("no_dss", 1), ("dss", 1), ("two_with_dss", 2)):
        with ExitStack() as exits:
            options = exits.enter_context(_stand_in(bed)) if name != "no_dss" else []
            servers = []
            for number in range(count):
                url, tokens, _ = bed.database()
                own = [*options, f"--oauth-client-id=uss{number}"] if options else []
                servers.append((exits.enter_context(bed.serve(url, *own)), tokens[0]))
            found = await _measure(bed, servers, requests[: WARM_UP + singly], requests[WARM_UP + singly :])
        figures |= {f"{name}_{figure}": value for figure, value in found.items()}
    return figures


async def _measure(
    bed: Testbed,
    servers: Sequence[tuple[ServerProcess, str]],
    singly: Sequence[GroupRequest],
    together: Sequence[GroupRequest],
) -> Figures:
    (first, token), answered_s = servers[0], list[float]()
    await drive(
        [first.address],
        token,
        map(booking, singly),
        callers=1,
        on_answer=lambda _: answered_s.append(time.perf_counter()),
    )
    latencies_s = [later - earlier for earlier, later in pairwise(answered_s[WARM_UP - 1 :])]
    shares = [(one.address, token, together[number :: len(servers)]) for number, (one, token) in enumerate(servers)]
    cpu_s = sum(_cpu_s(one) for one, _ in servers)
    runs = await asyncio.gather(*(book_all([address], token, share) for address, token, share in shares))
    cpu_s = sum(_cpu_s(one) for one, _ in servers) - cpu_s
    union = bed.new_file(".jsonl")
    for address, token, _ in shares:
        bed.export(address, token, exported := bed.new_file(".jsonl"))
        with union.open("ab") as file:
            file.write(exported.read_bytes())
    return {
        "p50_ms": 1000 * median(latencies_s),
        "decisions_per_s": len(together) / max(run.seconds for run in runs),
        "server_cpu_ms": 1000 * cpu_s / len(together),
        "admitted_percent": 100 * sum(len(run.approved) for run in runs) / len(together),
        "losses": losses_in(union),
    }


@contextmanager
def _stand_in(bed: Testbed) -> Iterator[list[str]]:
    """Yields the options that a server needs for it. It ends when its input is closed."""
    command = [sys.executable, "-m", "tests.support.dss"]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        dss = json.loads(process.stdout.readline() if process.stdout else b"")
        (secret := bed.new_file(".secret")).write_text(dss["client_secret"])
        options = {"dss": dss["url"], "oauth-url": dss["token_url"], "oauth-secret-file": secret}
        options |= {"token-key": dss["jwks_url"], "uss-listen": "127.0.0.1:0", "peer": "http://127.0.0.1:*"}
        yield [f"--{name}={value}" for name, value in (options | {"ground-wgs84": 0}).items()]


def _cpu_s(server: ServerProcess) -> float:
    """It is 0 where there is no /proc."""
    stat = Path(f"/proc/{server.process.pid}/stat")
    ticks = stat.read_text().rpartition(")")[2].split()[11:13] if stat.exists() else []
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
