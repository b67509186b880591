"""`airlane serve` in real processes that a test can kill or pause.

Importing the server and loading its kernels takes seconds. So one launcher does that once and forks each
server, which then runs the command line as a new process would.
"""

import atexit
import importlib
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

ROOT = Path(__file__).resolve().parents[2]
_NUMBERS = count()


def wait_for(condition, what, timeout_s=30.0):
    until_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < until_s, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def is_healthy(address):
    with grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=10)
    return answer.status == health_pb2.HealthCheckResponse.SERVING


class UssProcess:
    """Ready once constructed. Leaving a `with` block kills it if it still runs."""

    def __init__(self, map_file, url, *options, listen="127.0.0.1:0"):
        self._base = Path(map_file).with_name(f"serve-{next(_NUMBERS)}")
        arguments = ["serve", "--map", str(map_file), "--db", str(url), "--listen", listen, *options]
        print(json.dumps([str(self._base), arguments]), file=_launcher().stdin, flush=True)
        # The first start may have to compile the kernels.
        self.pid = int(wait_for(lambda: self._read("pid"), "the launcher", timeout_s=600))
        wait_for(lambda: self._read("out").endswith("\n") or self._read("status"), "the server to be ready")
        assert not self._read("status"), self.log
        self.address = self._read("out").split()[2]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return self._read("out")

    @property
    def log(self):
        return self._read("err")

    def signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        if not self._read("status"):
            with suppress(ProcessLookupError):
                self.signal(signal.SIGKILL)
            self.wait()

    def wait(self):
        return int(wait_for(lambda: self._read("status"), "the server to exit"))

    def _read(self, kind):
        path = self._base.with_suffix(f".{kind}")
        return path.read_text() if path.exists() else ""


@cache
def _launcher():
    process = subprocess.Popen(
        [sys.executable, "-P", __file__],
        cwd=ROOT,
        env=os.environ | {"GRPC_VERBOSITY": "NONE", "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    atexit.register(process.communicate)
    return process


def _launch_on_request():
    from airlane.cli.main import app, main
    from core.errors import InvalidInput
    from core.planning.planner import warm_up

    for module in ("uss_server.server", "sqlalchemy.dialects.sqlite", "sqlalchemy.dialects.postgresql", "uvloop"):
        importlib.import_module(module)
    with suppress(InvalidInput):
        app(["serve", "--map", os.devnull], standalone_mode=False)
    warm_up()
    for line in sys.stdin:
        base, arguments = json.loads(line)
        if os.fork():
            continue
        # This child only reports on the server, which is its own child.
        if server := os.fork():
            Path(f"{base}.pid").write_text(str(server))
            Path(f"{base}.status").write_text(str(os.waitstatus_to_exitcode(os.waitpid(server, 0)[1])))
            os._exit(0)
        for descriptor, kind in ((1, "out"), (2, "err")):
            os.dup2(os.open(f"{base}.{kind}", os.O_WRONLY | os.O_CREAT), descriptor)
        sys.argv[1:] = arguments
        main()
    # The tests are over, however they ended. This group holds only the launcher and what it forked.
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    _launch_on_request()
