"""The stand-in DSS, InterUSS's programs and Airlane, each as a process on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, TypeVar

from core.errors import AirlaneError
from qualifier.configuration import SCENARIOS, Participant
from qualifier.install import VERSION
from uss_server.f3548.auth_client import SECRET_VARIABLE

HOST = "127.0.0.1"
ROOT = Path(__file__).resolve().parents[1]
START_TIMEOUT_S = 600
"""Airlane's first start compiles its kernels."""
RUN_TIMEOUT_S = 900
_LIST_STEPS = """
import json, sys
from monitoring.uss_qualifier.scenarios.documentation.parsing import get_documentation_by_name as document
import monitoring.uss_qualifier.scenarios.astm.utm.data_exchange_validation
steps = {one: [[case.name, step.name] for case in document(one).cases for step in case.steps] for one in sys.argv[1:]}
print(json.dumps(steps))
"""

T = TypeVar("T")


class QualifierProcesses(ExitStack):
    """Leaving the `with` block stops them all. Each writes NAME.log in `out`."""

    def __init__(self, python: Path, code: Path, out: Path) -> None:
        super().__init__()
        self._python = str(python)
        self._code = code
        self._out = out
        self.dss: dict[str, str] = {}

    def start_dss(self) -> None:
        process = self._start("dss", [sys.executable, "-m", "tests.support.dss"], ROOT, os.environ)
        self.dss = json.loads(self._await_line("dss", process, r"(\{.*\})\n"))

    def start_mock_uss(self, name: str, locality: str) -> Participant:
        interactions = self._code / f"{name}-interactions"
        interactions.mkdir()
        with socket.create_server((HOST, 0)) as listener:
            port, descriptor = listener.getsockname()[1], listener.fileno()
            settings = {
                "SERVICES": "scdsc,flight_planning,versioning,interaction_logging",
                "BASE_URL": f"http://{HOST}:{port}",
                "DSS_URL": self.dss["url"],
                "PUBLIC_KEY": self.dss["jwks_url"],
                "TOKEN_AUDIENCE": HOST,
                "AUTH_SPEC": self._auth_spec(name),
                "BEHAVIOR_LOCALITY": locality,
                "INTERACTIONS_LOG_DIR": str(interactions),
            }
            environment = self._environment() | {f"MOCK_USS_{key}": value for key, value in settings.items()}
            # Its own script would bind every interface, and gunicorn would open a control socket in the home folder.
            command = [self._python, "-m", "gunicorn", "--bind", f"fd://{descriptor}", "--no-control-socket"]
            command += ["--preload", "--worker-class", "gevent", "--workers", "2", "monitoring.mock_uss.app:webapp"]
            process = self._start(name, command, self._code, environment, pass_fds=[descriptor])
        self._await(name, process, lambda: _answers(port))
        return Participant(name, settings["BASE_URL"])

    def start_airlane(self, map_file: Path, ground_wgs84_m: float) -> Participant:
        options = {
            "map": map_file,
            "db": self._out / "airlane.db",
            "listen": f"{HOST}:0",
            "dss": self.dss["url"],
            "uss-listen": f"{HOST}:0",
            "oauth-url": self.dss["token_url"],
            "oauth-client-id": "airlane",
            "token-key": self.dss["jwks_url"],
            "ground-wgs84": ground_wgs84_m,
            "peer": f"http://{HOST}:*",
            "area-hectares": 100,  # The largest test flight is more than a kilometre across.
        }
        command = [sys.executable, "-m", "airlane", "serve", "--flight-planning", "--no-equal-priority-overlaps"]
        command += [f"--{name}={value}" for name, value in options.items()]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("AIRLANE_")}
        process = self._start("airlane", command, ROOT, environment | {SECRET_VARIABLE: self.dss["client_secret"]})
        return Participant("airlane", self._await_line("airlane", process, r"USS endpoints at (\S+)\s"))

    def run_qualifier(self, configuration: Mapping[str, Any]) -> dict[str, Any]:
        """The raw report."""
        (path := self._out / "configuration.json").write_text(json.dumps(configuration, indent=1))
        command = [self._python, "-m", "monitoring.uss_qualifier.main", "--config", f"file://{path}"]
        command += ["--skip-validation", "--output-path", str(self._out)]
        self._run("qualifier", command, AUTH_SPEC=self._auth_spec("qualifier"))
        report: dict[str, Any] = json.loads((self._out / "report.json").read_text())
        return report

    def documented_steps(self) -> dict[str, list[list[str]]]:
        self._run("steps", [self._python, "-c", _LIST_STEPS, *SCENARIOS])
        steps: dict[str, list[list[str]]] = json.loads(self._log("steps").read_text().splitlines()[-1])
        return steps

    def _auth_spec(self, name: str) -> str:
        return f"ClientIdClientSecret({self.dss['token_url']},{name},{self.dss['client_secret']},true)"

    def _environment(self) -> dict[str, str]:
        """None of the user's variables, so no proxy and no credentials."""
        return {"HOME": str(self._code), "GIT_COMMIT_HASH": "unknown", "MONITORING_VERSION": VERSION, "no_proxy": "*"}

    def _log(self, name: str) -> Path:
        return self._out / f"{name}.log"

    def _start(
        self, name: str, command: Sequence[str], folder: Path, environment: Mapping[str, str], **options: Any
    ) -> subprocess.Popen[bytes]:
        with self._log(name).open("wb") as log:
            options |= {"stdin": subprocess.PIPE, "stdout": log, "stderr": log, "start_new_session": True}
            process = subprocess.Popen(command, cwd=folder, env=environment, **options)
        self.callback(_stop, process)
        return process

    def _run(self, name: str, command: Sequence[str], **variables: str) -> None:
        process = self._start(name, command, self._code, self._environment() | variables)
        with suppress(subprocess.TimeoutExpired):
            process.wait(RUN_TIMEOUT_S)
        if process.returncode != 0:
            raise AirlaneError(f"{name} failed or did not end; see {self._log(name)}")

    def _await_line(self, name: str, process: subprocess.Popen[bytes], pattern: str) -> str:
        return str(self._await(name, process, lambda: re.search(pattern, self._log(name).read_text()))[1])

    def _await(self, name: str, process: subprocess.Popen[bytes], look: Callable[[], T | None]) -> T:
        until_s = time.monotonic() + START_TIMEOUT_S
        while not (found := look()):
            if process.poll() is not None or time.monotonic() > until_s:
                raise AirlaneError(f"{name} did not start; see {self._log(name)}")
            time.sleep(0.2)
        return found


def _answers(port: int) -> bool:
    connection = HTTPConnection(HOST, port, timeout=5)
    try:
        connection.request("GET", "/status")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            # It leads a group of its own, which holds only its workers.
            os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
