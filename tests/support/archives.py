"""A history to archive, and checks on databases that have archives."""

import math
import sqlite3
from contextlib import closing

from core.requests import Limit
from core.wire.generated import uss_pb2 as pb
from tests.support.uss import START_S
from tests.support.uss_calls import booking, circle
from uss_server.store import audit
from uss_server.store.archive import moving
from uss_server.store.archive.checks import find_files, verify_archive
from uss_server.store.archive.records import list_archives
from uss_server.store.migrate import open_database

HOPELESS = {"limits": (Limit(0, 1, 1.0),)}


def fill(uss):
    """A zone and a flight that stay open, before one flight that ends, one that is cancelled and one rejection."""
    acme = uss.stub(uss.token("acme"))
    uss.stub(uss.authority()).AddZone(circle("park", (300, 300), 20))
    acme.ComputePath(booking("open", start_s=START_S + 86_400))
    acme.ComputePath(booking("flown"))
    acme.ComputePath(booking("later", start_s=START_S + 90_000))
    acme.ComputePath(booking("dropped", start_s=START_S + 500))
    acme.CancelFlight(pb.CancelFlightRequest(id="dropped"))
    assert acme.ComputePath(booking("hopeless", **HOPELESS)).HasField("rejection")
    uss.advance(1000)
    return acme


def archive(url, target=None, *, before_s=math.inf):
    with open_database(str(url)) as database:
        return moving.archive(database, before_s, target)


def fully_verified(url, *, anchor=None):
    with open_database(str(url)) as database, database.reading() as connection:
        end, archives = audit.verify(connection, anchor=anchor), list_archives(connection)
        files = find_files(archives)
        for one in archives:
            verify_archive(connection, one, files[one.number], anchor=anchor)
        return end


def tamper(path, script):
    with closing(sqlite3.connect(path)) as connection:
        for (trigger,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
            connection.execute(f"DROP TRIGGER {trigger}")
        connection.executescript(script)
