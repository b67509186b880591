"""Backup and restore. A backup is a SQLite database, whichever kind it was taken from."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, delete, insert, select, tuple_

from core.errors import AirlaneError, InvalidInput
from uss_server.store import audit, schema
from uss_server.store.database import Database
from uss_server.store.migrate import open_database

CHUNK_ROWS = 200


def backup(database: Database, path: Path, *, overwrite: bool = False) -> audit.Anchor:
    """Copy one moment of the database, which may be serving. The file appears whole and verified, or not at all."""
    if path.is_dir():
        raise InvalidInput(str(path), "is a folder; name the file to write")
    if not path.parent.is_dir():
        raise InvalidInput(str(path), "its folder does not exist")
    if path.exists() and database.path and path.samefile(database.path):
        raise InvalidInput(str(path), "is the database itself")
    if path.exists() and not overwrite:
        raise InvalidInput(str(path), "exists already; pass --overwrite to replace it")
    if path.with_name(f"{path.name}-wal").exists():
        raise InvalidInput(str(path), "is a database in use")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        partial = Path(folder) / "backup.db"
        with open_database(str(partial), create=True) as target:
            end = _copy(database, target)
            with target.connect() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode=DELETE")
        partial.replace(path)
    sync_folder(path.parent)
    return end


def restore(path: Path, url: str, *, on_new: Callable[[str], None] | None = None) -> audit.Anchor:
    """Fill a new or empty database from a backup. The backup is left as it is, even if its format is older."""
    if not path.is_file():
        raise InvalidInput(str(path), "there is no such backup")
    if path.with_name(f"{path.name}-wal").exists():
        raise InvalidInput(str(path), "is a database in use, not a backup; make one with `airlane db backup`")
    with tempfile.TemporaryDirectory() as folder:
        copy = str(shutil.copyfile(path, Path(folder) / path.name))
        try:
            source = open_database(copy)
        except AirlaneError as error:
            raise InvalidInput(str(path), f"is not a usable backup: {str(error).replace(copy, path.name)}") from error
        with source, open_database(url, create=True, on_new=on_new) as target:
            return _copy(source, target)


def _copy(source: Database, target: Database) -> audit.Anchor:
    with source.reading() as reader, target.writing() as writer, target.kept_alive(writer):
        if _in_use(writer):
            raise AirlaneError(f"{target.name} is in use already; restore into a new database")
        writer.execute(delete(schema.head))
        for table in schema.metadata.sorted_tables:
            if table is not schema.probes:
                for chunk in _chunks(reader, table):
                    writer.execute(insert(table), chunk)
        return audit.verify(writer)


def _chunks(connection: Connection, table: Table) -> Iterator[list[dict[str, Any]]]:
    """A table's rows in the order of its key, a few at a time: a history need not fit in memory."""
    key = list(table.primary_key)
    first = query = select(table).order_by(*key).limit(CHUNK_ROWS)
    while rows := [dict(row) for row in connection.execute(query).mappings()]:
        yield rows
        query = first.where(tuple_(*key) > tuple(rows[-1][column.name] for column in key))


def _in_use(connection: Connection) -> bool:
    return bool(
        connection.scalar(select(schema.head.c.map_fingerprint))
        or connection.execute(select(schema.operators).limit(1)).first()
    )


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
