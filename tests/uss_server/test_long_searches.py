"""While a search runs on another thread, the USS goes on. Here the test says when each search may run."""

import gc
import queue
import threading
from dataclasses import replace

import pytest

from core.planning.searches import SnapshotSearch
from core.requests import Group, Priority
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import (
    all_flights,
    assert_separated,
    booking,
    circle,
    city,
    place,
    position_report,
    send_reports,
    trip,
)
from uss_server import jobs


class Gate:
    """Holds every search that leaves the writer's thread, until it is opened or the search is stopped."""

    def __init__(self, monkeypatch):
        self.waiting, self.opened, self.stopped = queue.SimpleQueue(), threading.Event(), threading.Event()
        run, stop = SnapshotSearch.run, SnapshotSearch.stop

        def held(search, spare):
            self.waiting.put(search)
            self.opened.wait(30)
            run(search, spare)

        monkeypatch.setattr(SnapshotSearch, "run", held)
        monkeypatch.setattr(SnapshotSearch, "stop", lambda search: (stop(search), self.stopped.set()))

    def start(self, stub, ask):
        call = stub.ComputePath(ask, future=True)
        self.waiting.get(timeout=30)
        return call


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(monkeypatch)
    yield gate
    gate.opened.set()


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path) as uss:
        yield uss


def tour(id, **fields):
    """Along the southern street, with too many groups for the writer's thread."""
    groups = tuple(Group((place(east_m, 0),)) for east_m in (0, 100, 200, 300))
    return pb.ComputePathRequest(request=encode_request(replace(trip(id, **fields), groups=groups)))


def take_off_s(answer):
    return answer.flight.plan.visits[0].depart_s


@pytest.mark.parametrize("priority", [Priority.NORMAL, Priority.MEDICAL])
def test_telemetry_and_other_bookings_are_answered_meanwhile(uss, gate, priority):
    acme, bolt = uss.stub(uss.token("acme", priority=priority)), uss.stub(uss.token("bolt"))
    flying = bolt.ComputePath(booking("flying", (0, 200), (300, 200))).flight
    uss.advance(10)
    slow = gate.start(acme, tour("slow", priority=priority))
    (reply,) = send_reports(bolt, position_report(flying, uss.clock()))
    assert not reply.error
    assert bolt.ComputePath(booking("elsewhere", (0, 300), (300, 300))).HasField("flight")
    assert not slow.done()
    gate.opened.set()
    assert slow.result().HasField("flight")


def test_a_later_request_for_the_same_pad_waits_its_turn(uss, gate):
    acme, bolt, cato = (uss.stub(uss.token(name)) for name in ("acme", "bolt", "cato"))
    first = gate.start(acme, tour("first"))
    second = bolt.ComputePath(booking("second"), future=True)
    while not uss.server.writer.queue.depth:
        assert not second.done()
    assert cato.ComputePath(booking("elsewhere", (0, 300), (300, 300))).HasField("flight")
    gate.opened.set()
    assert START_S == take_off_s(first.result()) < take_off_s(second.result())


def test_a_search_that_was_overtaken_is_made_again(uss, gate, monkeypatch):
    monkeypatch.setattr(jobs, "SAME_PAD_M", 0.0)
    acme, bolt = uss.stub(uss.token("acme")), uss.stub(uss.token("bolt"))
    slow = gate.start(acme, tour("slow"))
    for number in range(3):
        bolt.ComputePath(booking(f"across-{number}", (10, 0), (290, 0)))
    gate.opened.set()
    assert take_off_s(slow.result()) > START_S
    assert_separated(all_flights(uss.stub(uss.authority())))


def test_a_zone_that_is_added_meanwhile_is_kept(uss, gate):
    slow = gate.start(uss.stub(uss.token("acme")), tour("slow"))
    uss.stub(uss.authority()).AddZone(circle("fair", (100, 0), 30))
    gate.opened.set()
    assert slow.result().HasField("rejection")


def test_a_search_stops_when_its_caller_has_gone(uss, gate):
    acme = uss.stub(uss.token("acme"))
    gate.start(acme, tour("abandoned")).cancel()
    assert gate.stopped.wait(30)
    gate.opened.set()
    assert take_off_s(acme.ComputePath(tour("next"))) == START_S
    assert [flight.request.id for flight in all_flights(acme)] == ["next"]


def test_a_repeat_during_the_search_books_nothing_twice(uss, gate):
    acme = uss.stub(uss.token("acme"))
    calls = [gate.start(acme, tour("once")), acme.ComputePath(tour("once"), future=True)]
    gate.opened.set()
    answers = [call.result() for call in calls]
    assert answers[0].flight == answers[1].flight
    assert [answer.repeated for answer in answers] == [False, True]


def test_a_fault_in_a_search_fails_that_request_alone(uss, monkeypatch):
    acme = uss.stub(uss.token("acme"))
    monkeypatch.setattr(SnapshotSearch, "run", lambda *_: 1 / 0)
    assert acme.ComputePath(tour("faulty"), future=True).exception().code().name == "INTERNAL"
    assert acme.ComputePath(booking("fine")).HasField("flight")


def test_an_answered_booking_is_freed_without_a_collection(uss):
    """Garbage that only the collector can free makes it stop the whole server for longer."""
    acme = uss.stub(uss.token("acme"))
    gc.collect()
    gc.disable()
    try:
        for number in range(20):
            acme.ComputePath(tour(f"tour-{number}") if number % 2 else booking(f"trip-{number}"))
        assert sum(type(one) is jobs.Job for one in gc.get_objects()) < 10
    finally:
        gc.enable()
