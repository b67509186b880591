"""PostgreSQL's part: sessions, the lock that orders replicas, and taking it from one that has stopped."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import Connection, Engine, create_engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import DBAPIError

from core.errors import AirlaneError
from uss_server.store.postgres_url import PostgresUrl

LOCK_KEY = 0x4149524C
PAUSE_S = 2.0
"""A replica that holds the lock and says nothing for this long loses its session, and with it the lock."""
LOCK_WAIT_S = 0.5
LOCK_TRIES = 20
LOCK_NOT_AVAILABLE = "55P03"
READ_ONLY_TRANSACTION = "25006"

_SESSION = {
    # Below 1, times lose digits on their way out, and no longer match their hashes.
    "extra_float_digits": "3",
    "standard_conforming_strings": "on",
    "bytea_output": "hex",
    "default_transaction_isolation": "'read committed'",
    # A statement that is prepared while a table is small would go on reading all of it for every batch.
    "enable_seqscan": "off",
    "jit": "off",  # It would take a scan that cannot be avoided for a very long one, and compile it.
}
_TIMEOUTS = {
    "statement_timeout": 0,
    "lock_timeout": 0,
    "idle_in_transaction_session_timeout": 0,
    "idle_session_timeout": 140_000,
    "transaction_timeout": 170_000,
}
"""The first server version with each. A host's would end backups and migrations; the server times its own calls."""
# Transactions repeat what the data depends on, since a pooler may give each one another session.
_EXACT = "SET LOCAL extra_float_digits = 3"
BEGIN_SNAPSHOT = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;{_EXACT}"
_BEGIN = (
    f"BEGIN ISOLATION LEVEL READ COMMITTED;{_EXACT};"
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';"
    f"SET LOCAL lock_timeout = {LOCK_WAIT_S * 1000:.0f};"
    f"SET LOCAL idle_in_transaction_session_timeout = {PAUSE_S * 1000:.0f};"
    f"SELECT pg_advisory_xact_lock({LOCK_KEY});"
    "SET LOCAL lock_timeout = '10s'"
)
# The idle timeout misses a client that stopped in the middle of a statement or a pipeline.
_EVICT = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND objid = {LOCK_KEY} AND granted AND datname = current_database()
      AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '{PAUSE_S} seconds'
"""
_CONNECTION_DEFAULTS = {
    "application_name": "airlane",
    "connect_timeout": "3",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "tcp_user_timeout": "8000",
}


def engine(url: PostgresUrl, options: dict[str, Any], *, read_only: bool = False) -> Engine:
    """Each connection goes to the first host that takes writes. With `read_only` any other will do if none does."""
    try:
        made = create_engine("postgresql+psycopg://", **options)
    except ImportError as error:
        raise AirlaneError("PostgreSQL needs psycopg: install Airlane with its `postgres` extra") from error
    parameters = _CONNECTION_DEFAULTS | url.parameters | {"client_encoding": "UTF8"}
    asked = parameters.pop("target_session_attrs", None) or os.environ.get("PGTARGETSESSIONATTRS")

    @event.listens_for(made, "do_connect")
    def connect(dialect: Any, _record: object, _arguments: object, keywords: dict[str, Any]) -> Any:
        def to(target: str) -> Any:
            return _prepared(dialect.connect(**(keywords | parameters), target_session_attrs=target, autocommit=True))

        try:
            return to(asked or "read-write")
        except dialect.dbapi.OperationalError:
            if asked or not read_only:
                raise
        return to("any")

    @event.listens_for(made, "handle_error")
    def leave_a_demoted_host(context: ExceptionContext) -> None:
        if getattr(context.original_exception, "sqlstate", None) == READ_ONLY_TRANSACTION:
            context.is_disconnect = True

    return made


def _prepared(connection: Any) -> Any:
    """By statements and not at start-up, where PgBouncer would refuse them. Timeouts in the user's `options` stay."""
    own, version = connection.info.options.lower().replace("-", "_"), connection.info.server_version
    timeouts = {name: "0" for name, since in _TIMEOUTS.items() if version >= since and f"{name}=" not in own}
    try:
        connection.execute(";".join(f"SET {name} = {value}" for name, value in (timeouts | _SESSION).items()))
    except BaseException:
        connection.close()
        raise
    return connection


def describe_failure(error: BaseException) -> str:
    """One line. Where several hosts were tried, it has each one's failure, and not only the last."""
    first, *others = str(error).strip().splitlines() or [type(error).__name__]
    causes = [line.removeprefix("- ") for line in others if line.startswith("- host")] or [first]
    text = "; ".join(re.sub(r"^host: .*: connection failed: ", "", cause) for cause in causes)
    return text.replace("session is read-only", "it is a standby, or has default_transaction_read_only on")


def begin_locked(connection: Connection) -> None:
    """Ending a holder's session is safe: its transaction has either committed or will never."""
    for tries_left in reversed(range(LOCK_TRIES)):
        try:
            connection.exec_driver_sql(_BEGIN)
            return
        except DBAPIError as error:
            if getattr(error.orig, "sqlstate", None) != LOCK_NOT_AVAILABLE or not tries_left:
                raise
        connection.exec_driver_sql("ROLLBACK")
        connection.exec_driver_sql(_EVICT)


@contextmanager
def kept_alive(connection: Connection) -> Iterator[None]:
    """Speak from a second thread, which stops only when the whole process does."""
    driver: Any = connection.connection.driver_connection
    done = threading.Event()

    def speak() -> None:
        # A failure here breaks the transaction, so its owner's next statement reports it.
        with suppress(driver.Error):
            while not done.wait(PAUSE_S / 5):
                driver.execute("SELECT 1")

    thread = threading.Thread(target=speak, name="airlane-keep-alive", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
