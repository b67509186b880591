"""The file that lets an interrupted study resume."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from core.errors import InvalidInput

JOURNAL_NAME = "journal.jsonl"


class TrialJournal:
    """A JSON line for each finished trial, on disk before the next is counted."""

    def __init__(self, folder: Path, load: Callable[[Any, str], None], name: str = JOURNAL_NAME) -> None:
        """`load` gets each entry with its place in the file, and may fail in any way on one that is damaged."""
        self._path = folder / name
        folder.mkdir(parents=True, exist_ok=True)
        self._path.touch()
        # What follows the last newline is a write that was interrupted.
        *lines, torn = self._path.read_bytes().split(b"\n")
        for number, line in enumerate(lines, 1):
            where = f"{self._path}, line {number}"
            try:
                if line.strip():
                    load(json.loads(line), where)
            except InvalidInput:
                raise
            except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
                raise InvalidInput(where, "is damaged; delete the line to run its trial again") from error
        if torn:
            os.truncate(self._path, self._path.stat().st_size - len(torn))

    def add(self, entry: object) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")
            file.flush()
            os.fsync(file.fileno())
