"""Crashes, failing commits and lost answers."""

import queue
import random
import resource
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path

import grpc
import pytest

from benchmarks.service_postgres import free_port
from core.wire.generated import uss_pb2 as pb
from operator_client import Client
from tests.support import uss_calls
from tests.support.postgres import cluster
from tests.support.relay import Relay
from tests.support.uss import START_S, Stub, Uss, add_operators
from tests.support.uss_calls import all_flights, assert_separated, city, fails, history, kinds, trip, verified
from tests.support.uss_load import Load, map_file
from tests.support.uss_process import UssProcess, is_healthy, wait_for
from uss_server import server
from uss_server.live.traffic import Traffic
from uss_server.store.operators import Operator, Role

booking = partial(uss_calls.booking, start_s=START_S + 100)
AUTHORITY = Operator("authority", Role.AUTHORITY)


def test_twenty_kills_under_load_lose_and_repeat_nothing(tmp_path):
    url, listen, city_file = tmp_path / "uss.db", f"127.0.0.1:{free_port()}", map_file(tmp_path)
    acme, rival, authority = add_operators(url, "acme", "rival", AUTHORITY)
    moments = random.Random(5)
    process = UssProcess(city_file, url, listen=listen)
    try:
        with Load((listen, acme), (listen, rival)) as load:
            for _ in range(20):
                load.progress(moments.randint(1, 15))
                time.sleep(moments.uniform(0, 0.03))
                process.kill()
                process = UssProcess(city_file, url, listen=listen)
        load.assert_kept(listen, authority, url)
    finally:
        process.kill()


def test_sigterm_answers_every_call_that_it_took(tmp_path):
    url = tmp_path / "uss.db"
    (token,) = add_operators(url, "acme")
    with UssProcess(map_file(tmp_path), url) as process, grpc.insecure_channel(process.address) as channel:
        stub = Stub(channel, token)
        next(watch := stub.Watch(pb.WatchRequest()))
        silent = queue.SimpleQueue()
        silent.put(pb.StreamTelemetryRequest())
        next(telemetry := stub.StreamTelemetry(iter(silent.get, None)))
        asks = [booking(f"f{number}", start_s=time.time() + 3600 * (1 + number)) for number in range(300)]
        calls = [stub.ComputePath(ask, future=True, timeout=5) for ask in asks]
        calls[0].result()
        process.signal(signal.SIGTERM)
        assert process.wait() == 0
        with fails("UNAVAILABLE", "stopping"):
            list(watch)
        assert telemetry.code().name in ("UNAVAILABLE", "CANCELLED")
        silent.put(None)
        answered = [call for call in calls if call.code().name == "OK"]
        assert "Traceback" not in process.log
    assert verified(url).sequence == len(answered)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_full_disk_is_unavailable_and_unhealthy_until_there_is_room(tmp_path):
    url = tmp_path / "uss.db"
    token, authority = add_operators(url, "acme", AUTHORITY)
    with UssProcess(map_file(tmp_path), url) as process, grpc.insecure_channel(process.address) as channel:
        with Load((process.address, token)) as load:
            load.progress()
            no_limit = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (Path(f"{url}-wal").stat().st_size, no_limit[1]))
            wait_for(lambda: not is_healthy(process.address), "ill health")
            with fails("UNAVAILABLE", "the database is unavailable"):
                Stub(channel, token).ComputePath(booking("refused", start_s=None))
            time.sleep(0.6)
            assert not is_healthy(process.address)
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, no_limit)
            wait_for(lambda: is_healthy(process.address), "recovery")
            load.progress()
        load.assert_kept(process.address, authority, url)


def test_server_outlasts_a_crash_of_postgres(tmp_path):
    url = cluster().new_database()
    token, authority = add_operators(url, "acme", AUTHORITY)
    with UssProcess(map_file(tmp_path), url) as process, grpc.insecure_channel(process.address) as channel:
        with Load((process.address, token)) as load:
            load.progress()
            cluster().crash()
            try:
                wait_for(lambda: not is_healthy(process.address), "ill health")
                with fails("UNAVAILABLE"):
                    Stub(channel, token).ComputePath(booking("refused", start_s=None))
                with fails("UNAVAILABLE"):
                    Stub(channel, token).ListZones(pb.ListZonesRequest())
            finally:
                cluster().start()
            wait_for(lambda: is_healthy(process.address), "recovery")
            load.progress()
        load.assert_kept(process.address, authority, url)


def test_nothing_is_acknowledged_into_a_file_that_is_gone(tmp_path):
    (tmp_path / "data").mkdir()
    with Uss(city(), tmp_path / "data") as uss:
        acme = uss.stub(uss.token("acme"))
        first = acme.ComputePath(booking("a")).flight
        free = acme.ComputePath(booking("b", dry_run=True)).plan
        (tmp_path / "data").rename(tmp_path / "elsewhere")
        with fails("UNAVAILABLE"):
            acme.ComputePath(booking("b"))
        wait_for(lambda: not is_healthy(uss.address), "ill health")
        (tmp_path / "elsewhere").rename(tmp_path / "data")
        wait_for(lambda: is_healthy(uss.address), "recovery")
        second = acme.ComputePath(booking("c")).flight
        assert (second.plan, all_flights(acme)) == (free, [first, second])


def test_failed_commit_gives_its_airspace_back(tmp_path):
    url = cluster().new_database()
    with Relay(cluster().port) as relay, Uss(city(), url.replace(f":{cluster().port}", f":{relay.port}")) as uss:
        acme = uss.stub(uss.token("acme"))
        free = acme.ComputePath(booking("a", dry_run=True)).plan
        relay.deaf_after, relay.hang_up = b"INSERT INTO events", True
        with fails("UNAVAILABLE"):
            acme.ComputePath(booking("a"))
        wait_for(lambda: uss.server.healthy, "recovery")
        assert acme.ComputePath(booking("b")).flight.plan == free
        assert [event.flight_id for event in history(acme)] == ["b"]


def test_commit_whose_outcome_was_unknown_is_found_and_respected(tmp_path):
    url = cluster().new_database()
    with Relay(cluster().port) as relay, Uss(city(), url.replace(f":{cluster().port}", f":{relay.port}")) as uss:
        acme = uss.stub(uss.token("acme"))
        relay.deaf_after, relay.hang_up = b"COMMIT\0", True
        with fails("UNAVAILABLE"):
            acme.ComputePath(booking("a"))
        wait_for(lambda: uss.server.healthy, "recovery")
        other, again = acme.ComputePath(booking("b")), acme.ComputePath(booking("a"))
        assert again.repeated
        assert all_flights(acme) == [again.flight, other.flight]
        assert_separated(all_flights(acme))


def test_database_that_hangs_is_unavailable_too(monkeypatch):
    monkeypatch.setattr(server, "CHECK_TIMEOUT_S", 1.0)
    url = cluster().new_database()
    with Relay(cluster().port) as relay, Uss(city(), url.replace(f":{cluster().port}", f":{relay.port}")) as uss:
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("a"))
        relay.frozen = True
        with fails("UNAVAILABLE"):
            acme.ComputePath(booking("b"))
        wait_for(lambda: not is_healthy(uss.address), "ill health")
        relay.reset()
        with Client(uss.address, uss.token("acme")) as client:
            assert client.book(trip("b")).version == 1


def test_call_that_times_out_after_its_commit_is_retried_without_a_second_flight(tmp_path):
    url = tmp_path / "uss.db"
    (token,) = add_operators(url, "acme")
    with (
        UssProcess(map_file(tmp_path), url, "--log-level", "debug") as process,
        Relay(int(process.address.rpartition(":")[2])) as relay,
        Client([f"127.0.0.1:{relay.port}", process.address], token, timeout_s=1.5) as client,
    ):
        client.zones()
        relay.deaf_after = b"answer-is-lost"
        flight = client.book(trip("answer-is-lost", start_s=time.time() + 1000))
        assert list(client.flights()) == [flight]
        wait_for(lambda: process.log.count("answer-is-lost") == 2, "both calls in the log")
    assert verified(url).sequence == 1


def test_bug_in_one_decision_harms_no_other(tmp_path, monkeypatch):
    book = Traffic.book

    def faulty(traffic, operator, request, *args, **options):
        flight = book(traffic, operator, request, *args, **options)
        return 1 / 0 if request.id == "f5" else flight

    monkeypatch.setattr(Traffic, "book", faulty)
    with Uss(city(), tmp_path) as uss:
        acme = uss.stub(uss.token("acme"))
        calls = [acme.ComputePath(booking(f"f{number}"), future=True) for number in range(12)]
        assert [call.code().name for call in calls] == ["OK"] * 5 + ["INTERNAL"] + ["OK"] * 6
        assert "division" not in calls[5].details()
        assert kinds(history(acme)).count("approved") == 11
        assert_separated(all_flights(acme))


def test_slow_search_stalls_neither_health_nor_reads_and_a_flood_only_its_sender(tmp_path, monkeypatch):
    started, finish, plan = threading.Event(), threading.Event(), Traffic.plan

    def slow(*arguments):
        started.set()
        finish.wait(30)
        return plan(*arguments)

    monkeypatch.setattr(Traffic, "plan", slow)
    with Uss(city(), tmp_path, queue_size=100) as uss:
        flood, modest = uss.stub(uss.token("flood")), uss.stub(uss.token("modest"))
        flight = modest.ComputePath(booking("a")).flight
        search = flood.ComputePath(booking("slow", dry_run=True), future=True)
        started.wait(30)
        assert is_healthy(uss.address)
        assert all_flights(modest) == [flight]
        flooding = [flood.ComputePath(booking(f"f{number}"), future=True) for number in range(120)]
        wait_for(lambda: sum(call.done() for call in flooding) == 20, "the queue to fill")
        mine = modest.ComputePath(booking("b"), future=True)
        wait_for(lambda: sum(call.done() for call in flooding) == 21, "room to be made")
        assert not search.done()
        finish.set()
        assert mine.result().HasField("flight")
        assert [call.code().name for call in flooding].count("RESOURCE_EXHAUSTED") == 21
        approvals = [event for event in history(uss.stub(uss.authority())) if kinds([event]) == ["approved"]]
        assert "b" in [event.flight_id for event in approvals[:3]]
