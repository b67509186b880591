"""Where orders come from: a watched folder or standard input."""

import asyncio
import logging
import os
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from core.errors import InvalidInput
from core.formats.flights import invalid
from core.formats.orders import Entry
from core.formats.text import decode, printable
from operator_client.daemon.answer_files import AnswerFiles
from operator_client.daemon.config import Config
from operator_client.daemon.defaults import read_file, read_line
from operator_client.daemon.journal import Journal

POLL_S = 0.5
"""A file is read once it has stayed the same for this long."""
_UNFINISHED = re.compile(r"^[.~#]|(~|\.(tmp|part|partial|crdownload|swp))$", re.IGNORECASE)
log = logging.getLogger("airlane.agent")


class Inbox:
    """Moves orders into the journal. `on_orders` is called when there are new ones."""

    def __init__(self, config: Config, journal: Journal, answers: AnswerFiles, on_orders: Callable[[], None]) -> None:
        self._config, self._journal, self._answers, self._on_orders = config, journal, answers, on_orders

    async def run(self, *, once: bool) -> None:
        """Returns at the end of standard input or, with `once`, when the folder has nothing unread."""
        if self._config.orders is None:
            await self._read_input()
        else:
            await self._watch(self._config.orders, once)

    async def _watch(self, folder: Path, once: bool) -> None:
        """Files are never moved or changed. One that changes is read again, and the journal drops what it has seen."""
        folder.mkdir(parents=True, exist_ok=True)
        read, before = self._journal.files(), dict[bytes, str]()
        while True:
            now = _stamps(folder)
            if gone := read.keys() - now.keys():
                self._journal.forget_files(gone)
                read = {name: stamp for name, stamp in read.items() if name in now}
            for name, stamp in now.items():
                if read.get(name) != stamp == before.get(name):
                    await self._read_file(folder / os.fsdecode(name), (name, stamp))
                    read[name] = stamp
            if once and read == now:
                return
            before = now
            await asyncio.sleep(POLL_S)

    async def _read_file(self, path: Path, file: tuple[bytes, str]) -> None:
        name = printable(path.name)
        try:
            found = await asyncio.to_thread(read_file, path, self._config)
        except InvalidInput as error:
            log.warning("%s was not read: %s", name, error)
            self._answers.write_refusal(invalid(name, str(error)))
            self._journal.add((), file=file)
            return
        for notice in found.notices:
            log.warning("%s", notice)
        self._take(name, found.entries, file)

    async def _read_input(self) -> None:
        loop, chunks = asyncio.get_running_loop(), asyncio.Queue[bytes]()

        def pump() -> None:
            with suppress(RuntimeError):  # The loop has closed.
                with suppress(OSError):
                    while chunk := os.read(0, 2**16):
                        loop.call_soon_threadsafe(chunks.put_nowait, chunk)
                loop.call_soon_threadsafe(chunks.put_nowait, b"")

        threading.Thread(target=pump, daemon=True).start()
        rest, number = b"", 1
        while True:
            chunk = await chunks.get()
            *lines, rest = (rest + (chunk or b"\n")).split(b"\n")
            entries = [self._entry(line, f"line {n}") for n, line in enumerate(lines, number) if line.strip()]
            number += len(lines)
            if entries:
                self._take("standard input", entries, None)
            if not chunk:
                return

    def _entry(self, line: bytes, where: str) -> Entry:
        guesses: list[str] = []
        try:
            text = decode(line, "order", guesses, encoding=self._config.encoding)
        except InvalidInput as error:
            return Entry(where, where, error=error)
        for guess in guesses:
            log.warning("standard input, %s: %s", where, guess)
        return read_line(text, where, self._config)

    def _take(self, source: str, entries: Sequence[Entry], file: tuple[bytes, str] | None) -> None:
        for entry in entries:
            if entry.order is None:
                log.warning("invalid: %s, %s", source, entry.problem)
                name = f"{source}, {entry.id}" if entry.id == entry.where else entry.id
                self._answers.write_refusal(invalid(name, f"{source}, {entry.problem}"))
        orders = [(f"{source}, {entry.where}", entry.order) for entry in entries if entry.order is not None]
        added = self._journal.add(orders, file=file)
        log.info("%s: took %d new orders, %d seen before", source, added, len(orders) - added)
        self._on_orders()


def _stamps(folder: Path) -> dict[bytes, str]:
    """The finished files, oldest first, each with a stamp that changes when it is written or its rights change."""
    found = []
    with suppress(FileNotFoundError), os.scandir(folder) as listing:
        for item in listing:
            with suppress(FileNotFoundError):
                if not _UNFINISHED.search(item.name) and item.is_file() and (about := item.stat()).st_size:
                    stamp = f"{about.st_size} {about.st_mtime_ns} {about.st_ctime_ns}"
                    found.append((about.st_mtime_ns, os.fsencode(item.name), stamp))
    return {name: stamp for _, name, stamp in sorted(found)}
