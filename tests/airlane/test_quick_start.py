"""The README's quick start, run by bash as it stands, but for its ports."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from core.planning.planner import warm_up
from tests.support.operator import dead_address, read_lines

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_the_quick_start_books_verifies_and_shows_flights(tmp_path):
    script = re.search(r"## Book a flight\s+```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    with dead_address() as grpc_address, dead_address() as web_address:
        free = {"127.0.0.1:50051": grpc_address, "127.0.0.1:8080": web_address}
        script = re.sub(r"127\.0\.0\.1:\d+", lambda address: free[address[0]], script)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # A stand-in for the environment that `make` sets up.
    (commands := tmp_path / ".venv" / "bin").mkdir(parents=True)
    (commands / "activate").write_text(f'PATH="{commands}:$PATH"\n')
    (commands / "airlane").write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m airlane "$@"\n')
    (commands / "airlane").chmod(0o755)
    warm_up()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AIRLANE_")}
    command, output = ["bash", "-e", "-c", f"{script}\nkill %1; wait %1"], tmp_path / "output"
    with (
        output.open("wb") as file,
        subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=file, stderr=file, process_group=0) as shell,
    ):
        try:
            status = shell.wait(300)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    said = output.read_text()
    assert status == 0, said
    assert [line["id"] for line in read_lines(tmp_path / "flights.jsonl") if line["status"] != "approved"] == [
        "parcel-2"
    ]
    assert "3 approved, 1 rejected" in said
    assert len(re.findall(r"^acme .*-0[45]:00", said, re.MULTILINE)) == 4
    assert "hop-1" in (tmp_path / "replay.html").read_text("utf-8")
    assert [path.name for path in tmp_path.glob("*.db")] == ["airlane.db"]
