"""Several servers on one database, racing for one corridor."""

import signal
import time

import pytest

from core.requests import Deadline
from core.wire.generated import uss_pb2 as pb
from tests.support.postgres import KINDS, cluster, new_database
from tests.support.uss import START_S, Uss, add_operators
from tests.support.uss_calls import all_flights, assert_separated, booking, circle, city, verified
from tests.support.uss_load import Load, map_file
from tests.support.uss_process import UssProcess, wait_for
from uss_server.live.traffic import Traffic
from uss_server.store import postgres
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, Role

HOLDERS = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND granted = %(granted)s"


@pytest.mark.parametrize("kind", KINDS)
def test_replicas_race_for_a_corridor_while_one_is_killed(kind, tmp_path):
    url, city_file = new_database(kind, tmp_path), map_file(tmp_path)
    acme, rival, authority = add_operators(url, "acme", "rival", Operator("authority", Role.AUTHORITY))
    with UssProcess(city_file, url) as one, UssProcess(city_file, url) as two:
        with Load(([one.address, two.address], acme), ([two.address, one.address], rival)) as load:
            load.progress(150)
            one.kill()
            load.progress(30)
        load.assert_kept(two.address, authority, url)


def test_replica_paused_with_the_lock_loses_it_and_rejoins(tmp_path):
    url, city_file = cluster().new_database(), map_file(tmp_path)
    acme, rival, authority = add_operators(url, "acme", "rival", Operator("authority", Role.AUTHORITY))
    with UssProcess(city_file, url) as one, UssProcess(city_file, url) as two, open_database(url) as database:

        def pause_with_the_lock():
            with database.connect() as connection:
                with database.locked(connection), database.kept_alive(connection):
                    wait_for(lambda: connection.exec_driver_sql(HOLDERS, {"granted": False}).scalar(), "a waiter")
                    one.signal(signal.SIGSTOP)
                time.sleep(0.1)
                if connection.exec_driver_sql(HOLDERS, {"granted": True}).scalar():
                    return True
            one.signal(signal.SIGCONT)
            return False

        with Load((one.address, acme), timeout_s=30) as load:
            load.progress()
            wait_for(pause_with_the_lock, "the replica to be paused with the lock")
            load.add((two.address, rival))
            load.progress(30)
            one.signal(signal.SIGCONT)
            wait_for(lambda: "the database is back" in one.log, "the replica to rejoin")
            load.progress(60)
        load.assert_kept(one.address, authority, url)


def test_holder_that_stops_inside_a_pipeline_is_evicted_but_a_busy_one_is_not():
    import psycopg

    url = cluster().new_database()
    with open_database(url, create=True) as database:
        with database.writing() as connection, database.kept_alive(connection):
            time.sleep(postgres.PAUSE_S + 0.3)
        stuck = psycopg.connect(url, autocommit=True).pgconn
        stuck.enter_pipeline_mode()
        stuck.send_query_params(f"SELECT pg_advisory_xact_lock({postgres.LOCK_KEY})".encode(), None)
        stuck.send_flush_request()
        stuck.flush()
        with database.connect() as connection:
            wait_for(lambda: connection.exec_driver_sql(HOLDERS, {"granted": True}).scalar(), "the lock to be taken")
        assert add_operators(url, "acme")


@pytest.fixture
def race(tmp_path, monkeypatch):
    """Books on one replica, with `meanwhile` run on another between that search and its commit."""
    with Uss(city(), tmp_path) as one, Uss(city(), tmp_path, clock=one.clock) as two:
        acme, book, tries = one.stub(one.token("acme")), Traffic.book, []

        def run(ask, meanwhile):
            def overtaken(traffic, *arguments):
                outcome = book(traffic, *arguments)
                if traffic is one.server.replica.traffic:
                    tries.append(outcome)
                    if len(tries) == 1:
                        meanwhile(two.stub(one.token("acme")), two.stub(one.authority()))
                return outcome

            monkeypatch.setattr(Traffic, "book", overtaken)
            return acme.ComputePath(ask), tries

        yield acme, run
        assert_separated(all_flights(acme))
        verified(one.url)


LATER = {"start_s": START_S + 100}


def test_plan_that_another_replica_took_meanwhile_is_found_anew(race):
    acme, run = race
    answer, tries = run(booking("mine", **LATER), lambda other, _: other.ComputePath(booking("theirs", **LATER)))
    assert len(tries) == 2
    assert answer.flight.plan.visits[0].depart_s > all_flights(acme)[0].plan.visits[0].depart_s


def test_zone_that_another_replica_added_meanwhile_is_respected(race):
    acme, run = race
    direct = acme.ComputePath(booking("a", dry_run=True, **LATER)).plan
    answer, _ = run(booking("a", **LATER), lambda _, authority: authority.AddZone(circle("z", (150, 0), 30)))
    assert answer.flight.plan.visits[-1].arrive_s > direct.visits[-1].arrive_s


def test_id_that_another_replica_booked_meanwhile_is_not_booked_twice(race):
    acme, run = race
    answer, _ = run(booking("a", **LATER), lambda other, _: other.ComputePath(booking("a", **LATER)))
    assert (answer.repeated, all_flights(acme)) == (True, [answer.flight])


def test_rejection_is_reconsidered_when_another_replica_frees_the_slot_meanwhile(race):
    acme, run = race
    slot = {"deadlines": (Deadline(0, 0.0),), **LATER}
    acme.ComputePath(booking("first", **slot))
    answer, _ = run(booking("second", **slot), lambda other, _: other.CancelFlight(pb.CancelFlightRequest(id="first")))
    assert answer.HasField("flight")
