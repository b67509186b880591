"""Telemetry that changes no flight is answered in the middle of a long decision. Here the test says when that ends."""

import threading
from contextlib import contextmanager

import pytest
from sqlalchemy.exc import OperationalError

from core.flights import FlightKey
from core.planning.search import reservations
from core.planning.search.reservations import Reservations
from core.requests import Priority
from core.wire.generated import uss_pb2 as pb
from tests.support.uss import Uss, busy_writer
from tests.support.uss_calls import (
    all_flights,
    assert_separated,
    booking,
    city,
    history,
    kinds,
    position_report,
    send_reports,
    verified,
)
from uss_server import fair_queue, routine_reports
from uss_server.live.traffic import Traffic
from uss_server.store.batch import Batch


@pytest.fixture
def uss(tmp_path, monkeypatch):
    monkeypatch.setattr(routine_reports, "TURN_S", 0.0)
    monkeypatch.setattr(reservations, "LONG_STEPS", 2)
    monkeypatch.setattr(reservations, "PIECE_STEPS", 8)
    with Uss(city(), tmp_path) as uss:
        yield uss


@pytest.fixture
def bolt(uss):
    return uss.stub(uss.token("bolt"))


@pytest.fixture
def fleet(uss, bolt):
    """Two aircraft in the air, on streets of their own."""
    for north_m in (200, 300):
        bolt.ComputePath(booking(f"north-{north_m}", (0, north_m), (300, north_m)))
    uss.advance(10)
    return all_flights(bolt)


@contextmanager
def half_way(method, ask):
    """The call stays at its preemption points, with one piece of its path marked or released, until the block ends."""
    began, ended, pieces = threading.Event(), threading.Event(), Reservations._pieces

    def slow_pieces(self, steps):
        first, *others = pieces(self, steps)
        yield first
        began.set()
        while not ended.wait(0.001):
            self._preemption.point()
        yield from others

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reservations, "_pieces", slow_pieces)
        call = method(ask, future=True)
        try:
            assert began.wait(30)
            yield call
        finally:
            ended.set()


def deferred(uss, stub, report):
    """Send a report, and return its stream once the writer has put it off."""
    waiting = uss.server.writer._routine.deferred
    count, stream = len(waiting), stub.StreamTelemetry(iter([pb.StreamTelemetryRequest(reports=[report])]))
    while len(waiting) == count:
        assert not stream.done()
    return stream


def last_report_s(stub, flight):
    return stub.GetFlight(pb.GetFlightRequest(id=flight.request.id)).telemetry.time_s


def test_a_report_on_plan_is_stored_and_answered_before_the_booking(uss, bolt, fleet):
    acme = uss.stub(uss.token("acme"))
    with half_way(acme.ComputePath, booking("slow")) as slow:
        (reply,) = send_reports(bolt, position_report(fleet[0], uss.clock()))
        assert (reply.error, reply.version) == ("", fleet[0].version)
        assert last_report_s(bolt, fleet[0]) == uss.clock()
        assert not all_flights(acme)
    assert slow.result().HasField("flight")
    assert verified(uss.url).sequence == len(history(uss.stub(uss.authority())))
    assert uss.server.metrics.registry.get_sample_value("airlane_redecided_batches_total") == 0
    uss.restart()
    assert uss.server.replica.traffic.reports[FlightKey("bolt", "north-200")].time_s == uss.clock()


@pytest.mark.parametrize(("priority", "shares_the_commit"), [(Priority.NORMAL, True), (Priority.MEDICAL, False)])
def test_a_report_commits_before_a_booking_that_may_take_long(
    uss, bolt, fleet, monkeypatch, priority, shares_the_commit
):
    aid, queue = uss.stub(uss.token("aid", priority=priority)), uss.server.writer.queue
    uncommitted, book = [], Traffic.book
    monkeypatch.setattr(fair_queue, "BATCH_S", 60.0)
    monkeypatch.setattr(
        Traffic, "book", lambda self, *a: uncommitted.append(bool(self.pending_reports)) or book(self, *a)
    )
    with busy_writer(uss):
        ask = pb.StreamTelemetryRequest(reports=[position_report(fleet[0], uss.clock())])
        stream = bolt.StreamTelemetry(iter([ask]))
        while queue.depth < 1:
            assert not stream.done()
        call = aid.ComputePath(booking("next", priority=priority), future=True)
        while queue.depth < 2:
            assert not call.done()
    assert not next(stream).replies[0].error
    assert call.result().HasField("flight")
    assert uncommitted == [shares_the_commit]


def test_a_deviation_waits_with_the_reports_behind_it_and_holds_up_no_other_aircraft(uss, bolt, fleet):
    with half_way(uss.stub(uss.token("acme")).ComputePath, booking("slow")) as slow:
        astray = deferred(uss, bolt, position_report(fleet[0], uss.clock() - 1, north_m=-30))
        later = deferred(uss, bolt, position_report(fleet[0], uss.clock()))
        assert not send_reports(bolt, position_report(fleet[1], uss.clock()))[0].error
        assert last_report_s(bolt, fleet[0]) == 0
    assert slow.result().HasField("flight")
    assert [next(stream).replies[0].error for stream in (astray, later)] == ["", ""]
    assert "nonconforming" in kinds(history(bolt, flight_id="north-200"))
    assert last_report_s(bolt, fleet[0]) == uss.clock()


def test_a_report_never_learns_of_a_change_that_is_not_committed(uss, bolt, fleet):
    with half_way(bolt.EndFlight, pb.EndFlightRequest(id="north-200")) as ending:
        own = deferred(uss, bolt, position_report(fleet[0], uss.clock()))
        assert not send_reports(bolt, position_report(fleet[1], uss.clock()))[0].error
    assert next(own).replies[0].version == ending.result().flight.version == fleet[0].version + 1


def test_a_decision_that_stores_nothing_keeps_the_reports_commit(uss, bolt, fleet):
    elsewhere = booking("north-200", (0, 100), (300, 200)).request
    with half_way(bolt.ChangeFlight, pb.ChangeFlightRequest(request=elsewhere, version=fleet[0].version)) as change:
        assert not send_reports(bolt, position_report(fleet[1], uss.clock()))[0].error
        head = uss.server.replica.head
    assert change.exception().code().name == "INVALID_ARGUMENT"
    assert uss.server.replica.head is head
    assert uss.server.replica.traffic.reports[FlightKey("bolt", "north-300")].time_s == uss.clock()
    assert all_flights(bolt) == fleet


def test_another_replicas_commit_makes_the_report_wait(uss, bolt, fleet, tmp_path):
    acme, cato = uss.stub(uss.token("acme")), uss.token("cato")
    with Uss(city(), tmp_path, clock=uss.clock) as other:
        other.server.replica.traffic.planner.reservations._pieces = lambda steps: (steps,)
        with half_way(acme.ComputePath, booking("slow")) as slow:
            assert other.stub(cato).ComputePath(booking("first")).HasField("flight")
            report = deferred(uss, bolt, position_report(fleet[0], uss.clock()))
        assert slow.result().HasField("flight")
        assert not next(report).replies[0].error
    assert last_report_s(bolt, fleet[0]) == uss.clock()
    assert_separated(all_flights(uss.stub(uss.authority())))


def test_a_failed_commit_of_reports_fails_the_round_and_leaves_nothing_reserved(uss, bolt, fleet, monkeypatch):
    acme, table = uss.stub(uss.token("acme")), uss.server.replica.traffic.planner.reservations
    before = table.blocked_from(0)

    def fail(_):
        raise OperationalError("", (), Exception("the disk is full"))

    with half_way(acme.ComputePath, booking("slow")) as slow, monkeypatch.context() as patch:
        patch.setattr(Batch, "write", fail)
        report = deferred(uss, bolt, position_report(fleet[0], uss.clock()))
    assert slow.exception().code().name == report.exception().code().name == "UNAVAILABLE"
    assert not uss.server.replica.traffic.reports
    assert (table.blocked_from(0) == before).all()
    assert not all_flights(acme)
