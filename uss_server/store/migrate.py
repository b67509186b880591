"""Opens a database and brings its tables up to date."""

import time
from pathlib import Path

from sqlalchemy import Connection, inspect, select, text, update
from sqlalchemy.exc import OperationalError

from core.errors import AirlaneError
from uss_server.store import schema
from uss_server.store.database import Database

PACKAGE = Path(__file__).resolve().parents[1]
WAL_TRIES = 50


def open_database(url: str, *, create: bool = False) -> Database:
    """Without `create`, a database that does not exist yet is an error: its name is probably mistyped."""
    database = Database(url, create=create)
    try:
        with database.connect() as connection:
            revision = _revision(connection, database)
            if revision is None and not create:
                raise AirlaneError(f"{database.name} holds no Airlane database")
            if database.path:
                _use_wal(connection)
            if revision != schema.REVISION:
                _upgrade(connection, database)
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


def _upgrade(connection: Connection, database: Database) -> None:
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
