"""PostgreSQL's part: the lock that orders replicas, and taking it from one that has stopped."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event
from sqlalchemy.exc import DBAPIError

from core.errors import AirlaneError

LOCK_KEY = 0x4149524C
PAUSE_S = 2.0
"""A replica that holds the lock and says nothing for this long loses its session, and with it the lock."""
LOCK_WAIT_S = 0.5
LOCK_TRIES = 20
LOCK_NOT_AVAILABLE = "55P03"

_BEGIN = (
    "BEGIN ISOLATION LEVEL READ COMMITTED;"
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


def engine(url: URL, options: dict[str, Any]) -> Engine:
    try:
        made = create_engine(url.set(query={**_CONNECTION_DEFAULTS, **url.query}), **options)
    except ImportError as error:
        raise AirlaneError("PostgreSQL needs psycopg: install Airlane with its `postgres` extra") from error

    @event.listens_for(made, "connect")
    def insist_on_durability(connection: Any, _: object) -> None:
        connection.execute(
            "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.commit()

    return made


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
