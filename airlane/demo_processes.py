"""The demo's child processes."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from core.errors import AirlaneError

_GRACE_S = 5.0


class Processes:
    """Runs `airlane` commands in a folder, and ends those that are left on leaving the `with` block."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        self._on_term = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        return self

    def __exit__(self, *_: object) -> None:
        with _uninterrupted():
            for child in self._children.values():
                child.terminate()
            for child in self._children.values():
                try:
                    child.wait(_GRACE_S)
                except subprocess.TimeoutExpired:
                    child.kill()
                    child.wait()
        signal.signal(signal.SIGTERM, self._on_term)

    def start(self, name: str, *arguments: str, token: str = "") -> None:
        """It writes to NAME.out and NAME.log. The user's own AIRLANE_ settings are kept from it."""
        environment = {key: value for key, value in os.environ.items() if not key.startswith("AIRLANE_")}
        with _uninterrupted(), self._file(name, "out").open("wb") as out, self._file(name, "log").open("wb") as log:
            self._children[name] = subprocess.Popen(
                [sys.executable, "-m", "airlane", *arguments],
                cwd=self._folder,
                env=environment | ({"AIRLANE_TOKEN": token} if token else {}),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
            )

    def is_running(self, name: str) -> bool:
        """Raises if it has failed."""
        status = self._children[name].poll()
        if status:
            log = self._file(name, "log")
            cause = log.read_text("utf-8", errors="replace").strip().rpartition("\n")[2]
            raise AirlaneError(f"{name} stopped with status {status}: {cause} (see {log})")
        return status is None

    def output(self, name: str) -> str:
        return self._file(name, "out").read_text("utf-8", errors="replace")

    def _file(self, name: str, kind: str) -> Path:
        return self._folder / f"{name}.{kind}"


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM, which would orphan a child that is being started or stopped."""
    caught: list[int] = []
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
