"""What a new user meets: a server that is not there yet, --version, completion and -o."""

import os
import shutil
import socket
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

import pytest
import typer

from airlane.cli.main import app
from operator_client import Client, Unavailable, waiting
from tests.support.operator import STREET, dead_address, run_airlane, trip, write_orders
from tests.support.uss import Uss

ROOT = Path(__file__).resolve().parents[3]


def commands(command, *names):
    yield names, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, *names, name)


def test_every_out_option_has_its_short_form():
    options = {
        names: option.opts
        for names, command in commands(typer.main.get_command(app))
        for option in command.params
        if "--out" in option.opts
    }
    assert {("submit",), ("plan",), ("demo",), ("map", "build")} <= options.keys()
    assert [names for names, spellings in options.items() if "-o" not in spellings] == []


def test_version_is_the_projects(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    result = run_airlane(capsys, "--version")
    assert (result.status, result.out) == (0, f"airlane {version}\n")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_completes_commands_and_options_without_loading_the_planner_or_writing_files(tmp_path):
    (home := tmp_path / "home").mkdir()
    (launcher := tmp_path / "airlane").write_text(f'#!/bin/bash\nexec "{sys.executable}" -m airlane "$@"\n')
    launcher.chmod(0o755)
    script = """
        eval "$(airlane --show-completion)"
        complete_words() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _airlane_completion airlane; echo $COMPREPLY; }
        complete_words airlane flight his
        PYTHONPROFILEIMPORTTIME=1 complete_words airlane submit --timezone Nowhere --conc
    """
    environment = os.environ | {"HOME": str(home), "PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    ran = subprocess.run(["bash", "-c", script], env=environment, cwd=home, capture_output=True, text=True, timeout=60)
    assert ran.stdout.split() == ["history", "--concurrency"], ran.stderr
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert ("typer" in imported, imported & {"grpc", "numba", "numpy", "sqlalchemy"}) == (True, set())
    assert list(home.iterdir()) == []


def test_submit_says_once_what_it_waits_for_and_nothing_when_the_server_is_there(tmp_path, capsys):
    words = ("submit", write_orders(tmp_path / "orders.jsonl", [trip("a")]), "-o", tmp_path / "flights.jsonl")
    with Uss(STREET, tmp_path) as uss, dead_address() as dead:
        words += ("--token", uss.token("acme"))
        notice, failure = run_airlane(capsys, *words, "--server", dead, "--wait", 0.5).err.splitlines()
        assert notice.startswith(f"airlane: waiting up to 0.5 s for the USS at {dead}: ")
        assert (notice.endswith("Connection refused"), "no answer from" in failure) == (True, True)
        served = run_airlane(capsys, *words, "--server", f"{dead},{uss.address}")
        assert (served.status, served.err) == (0, "")


def test_each_outage_is_told_once_while_the_calls_still_wait(tmp_path):
    causes = SimpleQueue()
    with Uss(STREET, tmp_path) as uss, Client(uss.address, uss.token("acme"), on_wait=causes.put) as client:
        for _ in range(2):
            uss.stop()
            with ThreadPoolExecutor() as pool:
                calls = [pool.submit(client.zones) for _ in range(4)]
                causes.get(timeout=30)
                uss.start()
                assert [call.result() for call in calls] == [[]] * 4
            assert causes.empty()


def test_an_address_that_neither_answers_nor_refuses_is_told_of_too(monkeypatch):
    monkeypatch.setattr(waiting, "FIRST_ANSWER_S", 0.01)
    causes = []
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        client = Client(address, "token", timeout_s=0.5, retry_s=0, on_wait=causes.append)
        with client, pytest.raises(Unavailable):
            client.terms()
    assert causes == ["no answer yet"]


def test_the_daemon_says_what_it_waits_for(tmp_path):
    with dead_address() as dead:
        (tmp_path / "agent.toml").write_text(f'server = "{dead}"\ntoken = "token"')
        command = [sys.executable, "-m", "airlane", "agent", tmp_path / "agent.toml"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
            try:
                line = daemon.stderr.readline()
            finally:
                daemon.kill()
    assert f"waiting for the USS at {dead}, for as long as it takes: " in line
    assert "no answer from" not in line, "it was said only when a call had run out of patience"
