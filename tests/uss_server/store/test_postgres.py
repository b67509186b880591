"""PostgreSQL as hosts set it up: their settings, their encodings, and standbys."""

import gzip
import re
from contextlib import suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from benchmarks.service_postgres import Postgres, find_binaries, free_port
from core.errors import AirlaneError
from tests.support.postgres import Standby, cluster, execute
from tests.support.uss import START_S, Clock, Uss, add_operators, busy_writer
from tests.support.uss_calls import all_flights, booking, city, verified
from tests.support.uss_process import wait_for
from uss_server.store import backup, migrate
from uss_server.store.errors import DatabaseError
from uss_server.store.migrate import open_database

RELEASE_1 = Path(__file__).parents[2] / "fixtures" / "uss-format-1.db.gz"
HOST_SETTINGS = {
    "extra_float_digits": "0",
    "client_encoding": "LATIN1",
    "DateStyle": "German",
    "TimeZone": "Pacific/Chatham",
    "IntervalStyle": "sql_standard",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "default_transaction_isolation": "serializable",
    "synchronous_commit": "off",
    "statement_timeout": "300",
    "lock_timeout": "1",
    "idle_in_transaction_session_timeout": "1",
    "idle_session_timeout": "300",
}


def airlane(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def database_with(**settings):
    url = cluster().new_database()
    execute(url, *(f"ALTER DATABASE {url.rpartition('/')[2]} SET {name} = '{x}'" for name, x in settings.items()))
    return url


def shown(connection, *names):
    return [connection.exec_driver_sql(f"SHOW {name}").scalar() for name in names]


def test_a_hosts_settings_change_nothing_that_is_stored_or_read(tmp_path, monkeypatch):
    url = database_with(**HOST_SETTINGS)
    monkeypatch.setenv("PGCLIENTENCODING", "WIN1252")
    with Uss(city(), url, clock=Clock(START_S + 1 / 3)) as uss:
        flight = uss.stub(uss.token("acme")).ComputePath(booking("Łódź\\1", start_s=START_S + 100)).flight
        uss.restart()
        assert all_flights(uss.stub(uss.token("acme"))) == [flight]
    anchor = airlane("audit", "verify", "--db", url).split()[-1]
    assert anchor.startswith("1:")
    assert airlane("db", "backup", tmp_path / "copy.db", "--db", url).split()[-1] == anchor
    with open_database(url) as database, database.connect() as connection:
        assert shown(connection, *(name for name in HOST_SETTINGS if "timeout" in name)) == ["0"] * 4
        assert shown(connection, "transaction_isolation") == ["read committed"]


@pytest.mark.parametrize(("theirs", "ours"), [("off", "on"), ("local", "local"), ("remote_apply", "remote_apply")])
def test_every_commit_waits_for_the_disk_and_no_less_than_the_host_asks(theirs, ours):
    with open_database(cluster().new_database(), create=True) as database, database.connect() as connection:
        # As when the host reloads its configuration, or a pooler hands over another session.
        connection.exec_driver_sql(f"SET synchronous_commit = {theirs}; SET extra_float_digits = 0")
        with database.locked(connection):
            assert shown(connection, "synchronous_commit", "extra_float_digits") == [ours, "3"]
        with database.snapshot(connection):
            assert shown(connection, "extra_float_digits") == ["3"]


def test_a_new_databases_history_is_not_scanned_for_every_booking():
    url = cluster().new_database()
    with Uss(city(), url) as one, Uss(city(), url) as other:
        acme = one.stub(one.token("acme"))
        for hour in range(8):
            with busy_writer(other), busy_writer(one):  # So that both look up many events at once.
                asks = [booking(f"trip-{hour}-{x}", start_s=START_S + 3600 * hour + 60 * x + 60) for x in range(40)]
                calls = [acme.ComputePath(ask, future=True) for ask in asks]
                wait_for(lambda: one.server.writer.queue.depth == 40, "the bookings to be queued")
            assert all(call.result().HasField("flight") for call in calls)
    others = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'airlane'"
    wait_for(lambda: not execute(url, others), "the sessions to end, and so hand in their counts")
    counts = "SELECT seq_tup_read, n_tup_ins FROM pg_stat_user_tables WHERE relname IN ('events', 'plans')"
    assert execute(url, counts) == [(0, 320)] * 2


def test_options_in_the_url_choose_a_schema_and_timeouts():
    url = cluster().new_database()
    execute(url, "CREATE SCHEMA uss", "CREATE TABLE invoices (id int)")
    own = f"{url}?options=-csearch_path%3Duss%20--statement-timeout=9s%20-c%20extra_float_digits=0"
    add_operators(own, "acme")
    assert execute(url, "SELECT name FROM uss.operators") == [("acme",)]
    with open_database(own) as database, database.connect() as connection:
        assert shown(connection, "statement_timeout", "extra_float_digits") == ["9s", "3"]


@pytest.mark.parametrize("encoding", ["WIN1252", "SQL_ASCII"])
def test_another_encoding_is_refused_and_what_it_holds_can_be_moved(encoding, tmp_path, monkeypatch):
    good = cluster().new_database()
    execute(good, f"CREATE DATABASE in_{encoding} ENCODING '{encoding}' TEMPLATE template0")
    url = f"{good.rpartition('/')[0]}/in_{encoding.lower()}"
    with pytest.raises(AirlaneError, match=f"encoding {encoding}.* needs UTF8.*CREATE DATABASE") as refused:
        add_operators(url, "acme")
    assert "backup" not in str(refused.value)

    (tmp_path / "release-1.db").write_bytes(gzip.decompress(RELEASE_1.read_bytes()))
    with monkeypatch.context() as as_release_1:
        as_release_1.setattr(migrate, "_require_utf8", lambda *_: None)
        anchor = backup.restore(tmp_path / "release-1.db", url)
        add_operators(url, "Zürich")
    with pytest.raises(AirlaneError, match=r"needs UTF8.*`airlane db backup.*`airlane db restore"):
        Uss(city(), url).start()
    assert airlane("audit", "verify", "--db", url).split()[-1] == str(anchor)
    airlane("db", "backup", tmp_path / "rescued.db", "--db", url)
    airlane("db", "restore", tmp_path / "rescued.db", "--db", good)
    assert verified(good) == anchor
    assert "Zürich" in airlane("operator", "list", "--db", good)


def test_a_database_that_was_made_read_only_is_read_and_never_written():
    add_operators(url := cluster().new_database(), "acme")
    with open_database(url) as database:
        with database.connect() as connection:
            connection.exec_driver_sql("SET default_transaction_read_only = on")
            session = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()
        with pytest.raises(DatabaseError, match="read-only"), database.connect() as connection:
            database.probe(connection)
        with database.connect() as connection:
            assert connection.exec_driver_sql("SELECT pg_backend_pid()").scalar() != session
    execute(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_read_only = on")
    with pytest.raises(DatabaseError, match="is a standby, or has default_transaction_read_only on"):
        add_operators(url, "rival")
    assert "acme" in airlane("operator", "list", "--db", url)


def test_the_writable_host_is_chosen_before_and_after_a_failover():
    cluster()
    with Postgres(find_binaries()) as primary:
        name = primary.new_database().rpartition("/")[2]
        with Standby(primary) as standby:
            ports = (free_port(), standby.port, primary.port)
            url = f"postgres://airlane@{','.join(f'127.0.0.1:{port}' for port in ports)}/{name}"
            standby_url = f"postgresql://airlane@127.0.0.1:{standby.port}/{name}"

            def has_caught_up():
                with suppress(AirlaneError):
                    return "1 events" in airlane("audit", "verify", "--db", standby_url)

            with Uss(city(), url) as uss:
                acme = uss.stub(uss.token("acme"))
                first = acme.ComputePath(booking("a", start_s=START_S + 100)).flight
                wait_for(has_caught_up, "the standby")
                primary.crash()
                wait_for(lambda: not uss.server.healthy, "ill health")
                with pytest.raises(DatabaseError) as refused:
                    open_database(url)
                assert re.search(f"{standby.port}[^;]*standby.*{primary.port}[^;]*refused", str(refused.value))
                assert "1 events" in airlane("audit", "verify", "--db", url)
                standby.promote()
                wait_for(lambda: uss.server.healthy, "the failover")
                second = acme.ComputePath(booking("b", start_s=START_S + 100)).flight
                assert all_flights(acme) == [first, second]
            assert verified(standby_url).sequence == 2
