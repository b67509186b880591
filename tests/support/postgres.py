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
