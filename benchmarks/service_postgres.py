"""A throwaway PostgreSQL on loopback, for benchmarks and tests."""

import os
import shutil
import socket
import subprocess
import tempfile
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Self


def find_binaries() -> Path | None:
    """The folder of initdb and pg_ctl, or None if they or psycopg are missing."""
    on_path = shutil.which("initdb")
    found = [Path(on_path).resolve()] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return found[-1].parent if found and find_spec("psycopg") else None


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Postgres:
    """PostgreSQL refuses to run as root, so root runs it as `nobody`."""

    def __init__(self, binaries: Path) -> None:
        self.port = free_port()
        self._binaries = binaries
        self._folder = Path(tempfile.mkdtemp(prefix="airlane-postgres-"))
        self._numbers = count()
        self._as_user: list[str] = []
        if os.geteuid() == 0:
            shutil.chown(self._folder, "nobody")
            # With `user=`, subprocess would fork in full, and gRPC can abort the child while other threads make calls.
            self._as_user = ["setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups"]

    def __enter__(self) -> Self:
        self._run("initdb", "--username=airlane", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync")
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.crash()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def start(self) -> None:
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "start", "--wait", f"--log={self._folder / 'log'}", f"--options={options}")

    def crash(self) -> None:
        """Stop at once, with no checkpoint."""
        if (self._folder / "data" / "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--mode=immediate", "--wait")

    def new_database(self) -> str:
        """The URL of an empty database."""
        import psycopg

        server, name = f"postgresql://airlane@127.0.0.1:{self.port}", f"uss{next(self._numbers)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def _run(self, program: str, *arguments: str) -> None:
        command = [*self._as_user, str(self._binaries / program), f"--pgdata={self._folder / 'data'}", *arguments]
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stderr or done.stdout}")
