"""Connections and transactions, on SQLite or PostgreSQL.

Connections autocommit, so a single read costs one round trip. Transactions are opened by name.
"""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

from sqlalchemy import Connection, Engine, QueuePool, create_engine, delete, event, insert, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

from core.errors import InvalidInput
from uss_server.store import postgres, schema
from uss_server.store.errors import DatabaseError
from uss_server.store.postgres_url import SCHEME, PostgresUrl, parse_url

POOL_SIZE = 8
SQLITE_BUSY_S = 5.0
PROBE_BYTES = 256 * 1024
_MEANT_FOR_POSTGRES = re.compile(r"\s*(postgres(ql)?:|(host|hostaddr|port|dbname|user|password|service)\s*=)")


class Database:
    """A pool of connections. `migrate.open_database` makes one whose tables are up to date."""

    def __init__(self, url: str, *, create: bool = False, read_only: bool = False) -> None:
        parsed = _parse(url)
        self.path: Path | None = None
        """The SQLite file, or None on PostgreSQL."""
        self.name = str(parsed)
        """Fit for messages and logs: it has no password."""
        options = {"isolation_level": "AUTOCOMMIT", "pool_size": POOL_SIZE, "hide_parameters": True}
        if isinstance(parsed, PostgresUrl):
            self._engine = postgres.engine(parsed, options, read_only=read_only)
            return
        self.path = Path(parsed).absolute()
        if create and not self.path.exists():
            try:
                self.path.touch(mode=0o600)
            except OSError as error:
                raise DatabaseError(f"cannot create the database {self.name}: {error.strerror}") from error
        if not self.path.is_file():
            raise InvalidInput("--db", f"there is no database at {self.name}")
        self._engine = _sqlite_engine(self.path, options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """A connection whose failures are `DatabaseError`. A transaction still open at the end is rolled back."""
        try:
            with self._engine.connect() as connection:
                self._check_file(connection)
                yield connection
        except SQLAlchemyError as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            raise DatabaseError(f"database {self.name}: {postgres.describe_failure(cause or error)}") from error

    @contextmanager
    def snapshot(self, connection: Connection) -> Iterator[None]:
        """A transaction whose reads all see one moment. It blocks no writer."""
        connection.exec_driver_sql("BEGIN" if self.path else postgres.BEGIN_SNAPSHOT)
        yield
        connection.exec_driver_sql("COMMIT")

    @contextmanager
    def locked(self, connection: Connection) -> Iterator[None]:
        """A transaction that excludes every other writer, in any process. It is durable once the block is left."""
        if self.path:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            postgres.begin_locked(connection)
        yield
        connection.exec_driver_sql("COMMIT")
        self._check_file(connection)

    def kept_alive(self, connection: Connection) -> AbstractContextManager[None]:
        """For long work inside `locked`, which other replicas would otherwise take for a pause."""
        return nullcontext() if self.path else postgres.kept_alive(connection)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self.connect() as connection, self.snapshot(connection):
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self.connect() as connection, self.locked(connection):
            yield connection

    def probe(self, connection: Connection) -> None:
        """Raise unless it takes writes. A full disk still answers reads."""
        for statement in (insert(schema.probes).values(filler=os.urandom(PROBE_BYTES)), delete(schema.probes)):
            with self.locked(connection):
                connection.execute(statement)

    def _check_file(self, connection: Connection) -> None:
        """SQLite would go on committing to a file that was deleted, and those flights would be lost."""
        if self.path and connection.info["inode"] != _inode(self.path):
            connection.invalidate()
            self._engine.dispose()
            raise DatabaseError(f"database {self.name}: the file was removed or replaced")


def _parse(url: str) -> PostgresUrl | str:
    """A PostgreSQL server, or a SQLite file's path. No error quotes `url`, which may hold a password."""
    if SCHEME.match(url.strip()):
        return parse_url(url)
    if _MEANT_FOR_POSTGRES.match(url) and not os.path.isfile(url):  # noqa: PTH113
        raise InvalidInput("--db", "PostgreSQL must be given as a URL: postgresql://USER@HOST:PORT/NAME")
    if "://" in url:
        try:
            parsed = make_url(url)
        except (ArgumentError, ValueError):
            raise InvalidInput("--db", "is neither a database URL nor a file's path") from None
        if (backend := parsed.get_backend_name()) != "sqlite":
            raise InvalidInput("--db", f"must be a sqlite:// or postgresql:// URL, not {backend}://")
        url = parsed.database or ""
    if url in ("", ":memory:"):
        raise InvalidInput("--db", "must name a file: a database in memory would lose approved flights")
    return url


def _inode(path: Path) -> int | None:
    try:
        return os.stat(path).st_ino  # noqa: PTH116
    except OSError:
        return None


def _sqlite_engine(path: Path, options: dict[str, Any]) -> Engine:
    def open_file() -> sqlite3.Connection:
        uri = f"{path.as_uri()}?mode=rw"
        return sqlite3.connect(uri, timeout=SQLITE_BUSY_S, uri=True, check_same_thread=False, cached_statements=512)

    engine = create_engine("sqlite://", creator=open_file, poolclass=QueuePool, **options)

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, record: Any) -> None:
        record.info["inode"] = _inode(path)
        for pragma in ("synchronous=FULL", "fullfsync=ON", "journal_size_limit=67108864"):
            connection.execute(f"PRAGMA {pragma}")

    return engine
