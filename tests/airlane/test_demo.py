import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from tests.support.uss_process import wait_for

# A test run that was started in the background would pass on that Ctrl-C is ignored.
AS_AT_A_TERMINAL = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); from airlane.cli.main import main; main()"
)


@contextmanager
def demo(folder):
    """In a process group of its own, which is empty once the demo has cleaned up."""
    save_map(grid_city(6, 6), folder / "grid")
    command = [sys.executable, "-c", AS_AT_A_TERMINAL, "demo", "--map", "grid", "--orders", "8", "--airborne", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            yield process
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_the_demo_cleans_up_when_interrupted_and_runs_again(tmp_path):
    with demo(tmp_path) as process:
        wait_for((tmp_path / "demo-output" / "uss.log").exists, "the server to start", timeout_s=300)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[0]
        assert process.returncode == 130
    with demo(tmp_path) as process:
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output
    for operator in ("parcels", "surveys", "couriers"):
        assert re.search(rf"{operator} .* 8 +[1-8] \(\d+%\) +[\d.]+ s +\d+ ms", output)
    assert re.search(r"\d+ rerouted, \d+ diverted, \d+ contingent", output)
    assert float(re.search(r"Smallest separation: ([\d.]+) m", output)[1]) >= 9.99
    assert output.splitlines()[-1] == f"Replay: {tmp_path / 'demo-output' / 'replay.html'}"
    assert (tmp_path / "demo-output" / "replay.html").stat().st_size > 10_000
