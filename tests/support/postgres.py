"""One throwaway PostgreSQL for the whole test process. AIRLANE_REQUIRE_POSTGRES=1 turns the skip into a failure."""

import atexit
import os
from functools import cache

import pytest

from benchmarks.service_postgres import Postgres, find_binaries

KINDS = ("sqlite", "postgres")


@cache
def cluster():
    binaries = find_binaries()
    if binaries is None:
        stop = pytest.fail if os.environ.get("AIRLANE_REQUIRE_POSTGRES") == "1" else pytest.skip
        stop("PostgreSQL or psycopg is not installed")
    postgres = Postgres(binaries)
    atexit.register(postgres.__exit__)
    return postgres.__enter__()


def new_database(kind, folder, name="uss.db"):
    return cluster().new_database() if kind == "postgres" else str(folder / name)


def execute(url, *statements):
    """Run statements with psycopg alone, as an administrator would. Returns the rows of the last, if it has any."""
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        cursor = [connection.execute(statement) for statement in statements][-1]
        return cursor.fetchall() if cursor.description else None


class Standby(Postgres):
    """A streaming replica of a running cluster."""

    def __init__(self, primary):
        super().__init__(find_binaries())
        self._primary = primary

    def __enter__(self):
        source = f"--dbname=postgresql://airlane@127.0.0.1:{self._primary.port}"
        self._run("pg_basebackup", source, "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest")
        self.start()
        return self

    def promote(self):
        self._run("pg_ctl", "promote", "--wait")
