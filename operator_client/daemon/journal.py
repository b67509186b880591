"""The daemon's memory across restarts: orders taken, files read and the watch cursor, in one SQLite file."""

import json
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from core.errors import AirlaneError
from core.formats.orders import order_to_json, parse_order
from core.requests import Order
from operator_client.uss import order_digest

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS orders (number INTEGER PRIMARY KEY, digest TEXT UNIQUE NOT NULL, source TEXT, body TEXT);
CREATE INDEX IF NOT EXISTS unanswered ON orders (number) WHERE body IS NOT NULL;
CREATE TABLE IF NOT EXISTS files (name BLOB PRIMARY KEY, stamp TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
COMMIT;
"""


@dataclass(frozen=True, slots=True)
class Pending:
    number: int
    source: str
    order: Order


class Journal:
    """An order is written here, complete, before it is sent. After a crash the very same order is sent again, and
    the USS books nothing twice. The file stays locked, so two daemons cannot share it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._explained():
            self._db = sqlite3.connect(path, timeout=0.5)
            try:
                self._db.executescript(_SCHEMA)
            except sqlite3.Error:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def add(self, orders: Iterable[tuple[str, Order]], *, file: tuple[bytes, str] | None = None) -> int:
        """Take orders with their sources, and note their file's name and stamp as read. Returns how many are new."""
        rows = [(order_digest(order), source, json.dumps(order_to_json(order))) for source, order in orders]
        with self._explained(), self._db:
            added = self._db.executemany("INSERT OR IGNORE INTO orders (digest, source, body) VALUES (?, ?, ?)", rows)
            if file is not None:
                self._db.execute("INSERT OR REPLACE INTO files VALUES (?, ?)", file)
            return max(added.rowcount, 0)

    def pending(self, after: int = 0) -> Pending | None:
        """The oldest order with no answer, among those with a higher number."""
        return next(iter(self.all_pending(after, most=1)), None)

    def all_pending(self, after: int, *, most: int = -1) -> list[Pending]:
        query = "SELECT number, source, body FROM orders WHERE body IS NOT NULL AND number > ? ORDER BY number LIMIT ?"
        rows = self._db.execute(query, (after, most))
        return [Pending(number, source, parse_order(json.loads(body))) for number, source, body in rows]

    def settle(self, pending: Pending) -> None:
        self._write("UPDATE orders SET body = NULL, source = NULL WHERE number = ?", pending.number)

    def discard(self, pending: Pending) -> None:
        """Forget an invalid order, so that it is tried anew if it is handed in again."""
        self._write("DELETE FROM orders WHERE number = ?", pending.number)

    def files(self) -> dict[bytes, str]:
        return dict(self._db.execute("SELECT name, stamp FROM files"))

    def forget_files(self, names: Collection[bytes]) -> None:
        with self._explained(), self._db:
            self._db.executemany("DELETE FROM files WHERE name = ?", [(name,) for name in names])

    def fact(self, name: str) -> str | None:
        row = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return str(row[0]) if row else None

    def note(self, name: str, value: str) -> None:
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)

    def _write(self, statement: str, *values: object) -> None:
        with self._explained(), self._db:
            self._db.execute(statement, values)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise AirlaneError(f"another agent is using {self._path.parent}") from None
            raise AirlaneError(f"{self._path}: {error}") from None
