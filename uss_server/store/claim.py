"""Keeps a database to one server while that server has a DSS. The claim ends with its process, however that ends."""

import sqlite3
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from core.errors import AirlaneError
from uss_server.store.database import Database
from uss_server.store.errors import DatabaseError
from uss_server.store.postgres import LOCK_KEY

CLAIM_KEY = f"{LOCK_KEY}, 'head'::regclass::oid::int"
"""Each schema of a PostgreSQL database can be another USS's."""
SQLITE_WAIT_S = 0.25
_IN_USE = "a server with --dss is using the database {}, and cannot share it; give each USS a database of its own"


class DssClaim:
    """On SQLite it is a lock on a file beside the database. On PostgreSQL it is an open transaction's advisory lock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._held = ExitStack()
        self._session: Connection | None = None
        self._lock = threading.Lock()
        if not self._take():
            self.close()
            raise AirlaneError(_IN_USE.format(database.name))

    def renew(self) -> bool:
        """Whether it is still held, or could be taken again: PostgreSQL frees it when the session is lost."""
        with self._lock:
            if self._database.path:
                return True
            with suppress(SQLAlchemyError):
                if self._session:
                    self._session.exec_driver_sql("SELECT 1")
                    return True
            self._release()
            return self._take()

    def close(self) -> None:
        with self._lock:
            self._release()

    def _release(self) -> None:
        self._session = None
        with suppress(DatabaseError):
            self._held.close()

    def _take(self) -> bool:
        if path := self._database.path:
            return _locks_file(path, "BEGIN EXCLUSIVE", self._held)
        with ExitStack() as stack:
            session = stack.enter_context(self._database.connect())
            session.exec_driver_sql("BEGIN ISOLATION LEVEL READ COMMITTED")
            session.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            if session.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({CLAIM_KEY})").scalar():
                self._session, self._held = session, stack.pop_all()
        return self._session is not None


def require_unclaimed(database: Database) -> None:
    """For a server with no DSS, which would acknowledge flights that are not published."""
    if path := database.path:
        with ExitStack() as stack:
            is_free = not _claim_file(path).exists() or _locks_file(path, "PRAGMA schema_version", stack)
    else:
        with database.connect() as connection:
            is_free = bool(connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock_shared({CLAIM_KEY})").scalar())
    if not is_free:
        raise AirlaneError(_IN_USE.format(database.name))


def _claim_file(database: Path) -> Path:
    return Path(f"{database.resolve()}-dss")


def _locks_file(database: Path, statement: str, stack: ExitStack) -> bool:
    try:
        file = sqlite3.connect(_claim_file(database), SQLITE_WAIT_S, check_same_thread=False)
        stack.enter_context(closing(file)).execute(statement)
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            return False
        raise DatabaseError(f"cannot lock {_claim_file(database)}: {error}") from error
    return True
