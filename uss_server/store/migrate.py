"""Opens a database and brings its tables up to date."""

import time
from collections.abc import Callable
from pathlib import Path

from sqlalchemy import Connection, inspect, select, text, update
from sqlalchemy.exc import OperationalError

from core.errors import AirlaneError
from uss_server.store import schema
from uss_server.store.database import Database

PACKAGE = Path(__file__).resolve().parents[1]
WAL_TRIES = 50


def open_database(
    url: str, *, create: bool = False, read_only: bool = False, on_new: Callable[[str], None] | None = None
) -> Database:
    """Without `create`, a database that does not exist yet is an error: its name is probably mistyped.

    `on_new` gets a notice if this call creates it. A caller that is `read_only` may be given a standby, or a
    database in an encoding that cannot hold every name.
    """
    database = Database(url, create=create, read_only=read_only)
    try:
        with database.connect() as connection:
            revision = _revision(connection, database)
            if revision is None and not create:
                raise AirlaneError(f"{database.name} holds no Airlane database")
            if not read_only and database.path:
                if revision is None:
                    # Only an empty file takes this. It lets the file shrink in small steps after archiving.
                    connection.exec_driver_sql("PRAGMA auto_vacuum=INCREMENTAL")
                _use_wal(connection)
            elif not read_only:
                _require_utf8(connection, database, revision)
            if revision != schema.REVISION and _upgrade(connection, database) is None and on_new:
                on_new(f"created a new database at {database.path or database.name}")
    except BaseException:
        database.close()
        raise
    return database


def bind_map(database: Database, fingerprint: str) -> None:
    """Tie the database to one map: its reservations name that map's vertices."""
    with database.writing() as connection:
        stored, sequence = connection.execute(select(schema.head.c.map_fingerprint, schema.head.c.sequence)).one()
        if stored and stored != fingerprint:
            raise AirlaneError(
                f"the database {database.name} belongs to a different map (fingerprint {stored[:12]}, "
                f"{sequence:,} events; this map's is {fingerprint[:12]}): serve that map, or use a new database"
            )
        if not stored:
            connection.execute(update(schema.head).values(map_fingerprint=fingerprint))


def migrations_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    inside = PACKAGE / "migrations"
    return inside if inside.is_dir() else PACKAGE.parent / "migrations"


def _revision(connection: Connection, database: Database) -> str | None:
    tables = set(inspect(connection).get_table_names())
    if {"alembic_version", "head"} <= tables:
        return str(connection.execute(text("SELECT version_num FROM alembic_version")).scalar())
    if tables:
        raise AirlaneError(f"{database.name} holds another program's tables ({min(tables)}); use an empty database")
    return None


def _require_utf8(connection: Connection, database: Database, revision: str | None) -> None:
    if (encoding := connection.exec_driver_sql("SHOW server_encoding").scalar()) == "UTF8":
        return
    remedy = "make one with CREATE DATABASE NAME ENCODING 'UTF8' TEMPLATE template0"
    if revision is not None:
        remedy += ", and move everything with `airlane db backup FILE --db OLD` and `airlane db restore FILE --db NEW`"
    raise AirlaneError(f"the database {database.name} has the encoding {encoding}, and Airlane needs UTF8: {remedy}")


def _use_wal(connection: Connection) -> None:
    # When two processes change the mode at once, SQLite refuses one of them without waiting.
    for tries_left in reversed(range(WAL_TRIES)):
        try:
            connection.exec_driver_sql("PRAGMA journal_mode=WAL")
            return
        except OperationalError as error:
            if "locked" not in str(error.orig) or not tries_left:
                raise
            time.sleep(0.05)


def _upgrade(connection: Connection, database: Database) -> str | None:
    """Returns the revision that it had under the lock."""
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
    known = {None, *(script.revision for script in ScriptDirectory.from_config(config).walk_revisions())}
    with database.locked(connection), database.kept_alive(connection):
        if (revision := _revision(connection, database)) not in known:
            raise AirlaneError(f"{database.name} has the newer format {revision}; upgrade Airlane to use it")
        command.upgrade(config, "head")
    return revision
