"""Whatever fails between the draft and the answer, what is acknowledged is published, and in the end nothing else."""

import signal
import threading
import time
from functools import partial

import grpc
import pytest

from benchmarks.service_postgres import free_port
from core.errors import AirlaneError
from core.wire.generated import uss_pb2 as pb
from tests.support import uss_calls
from tests.support.f3548 import (
    ALL_SCOPES,
    GROUND_M,
    INTENT,
    SharingUss,
    assert_published,
    box,
    call,
    current,
    points_inside,
)
from tests.support.postgres import KINDS, execute, new_database
from tests.support.uss import START_S, Stub, Uss, add_operators
from tests.support.uss_calls import all_flights, city, fails, history, kinds, position_report, send_reports, verified
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess, wait_for
from uss_server.f3548 import endpoints
from uss_server.store.batch import Batch
from uss_server.store.errors import DatabaseError

booking = partial(uss_calls.booking, start_s=START_S + 100)
CHANGE = pb.ChangeFlightRequest(request=booking("a", end=(0, 300)).request, version=1)


def after_write(dss, action):
    """Do this once, when the DSS has applied the USS's next write of an intent and has not answered it yet."""

    def hook(subject, method, path, status):
        if subject == "airlane" and method in ("PUT", "DELETE") and "intent" in path and status < 300:
            dss.before_answer = None
            action()

    dss.before_answer = hook


def when_ready(uss):
    wait_for(lambda: uss.server.healthy and uss.metric("dss_ready"), "the USS to be ready")


@pytest.mark.parametrize("fault", ["away", "oauth_away"])
def test_a_server_starts_without_the_dss_and_books_once_it_is_there(empty_dss, tmp_path, fault):
    setattr(empty_dss, fault, True)
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now) as uss:
        acme = uss.stub(uss.token("acme"))
        for ask in (booking("a"), booking("a", dry_run=True)):
            with fails("UNAVAILABLE", "DSS"):
                acme.ComputePath(ask)
        assert uss.metric("dss_ready") == 0 and history(acme) == []
        setattr(empty_dss, fault, False)
        uss.poll()
        assert_published(uss, acme.ComputePath(booking("a")).flight)


def test_flights_carry_on_while_the_dss_is_away_and_it_catches_up(uss, acme, empty_dss):
    flying, _ = (acme.ComputePath(booking(id)).flight for id in ("a", "b"))
    empty_dss.away = True
    for refused in (partial(acme.ComputePath, booking("c")), partial(acme.ChangeFlight, CHANGE)):
        with fails("UNAVAILABLE", "DSS"):
            refused()
    assert acme.ComputePath(booking("a")).flight == flying
    acme.CancelFlight(pb.CancelFlightRequest(id="b"))
    uss.advance(115)
    (reply,) = send_reports(acme, position_report(flying, uss.clock()))
    assert not reply.error and kinds(history(acme)) == ["approved", "approved", "cancelled", "activated"]
    assert len(uss.published()) == 2
    empty_dss.away = False
    wait_for(lambda: [one["state"] for one in uss.references()] == ["Activated"], "the DSS to catch up")


def test_a_uss_that_is_marked_down_books_nothing(uss, acme, empty_dss):
    empty_dss.availability["airlane"] = "Down", "1"
    with fails("UNAVAILABLE", "status 412"):
        acme.ComputePath(booking("a"))
    uss.reconcile()
    assert uss.references() == all_flights(acme) == []


@pytest.mark.parametrize("lost", [1, 2])
def test_lost_answers_leave_one_intent_for_each_flight(uss, acme, empty_dss, lost):
    def with_lost_answers(step, ask):
        empty_dss.lose_answers = lost
        for _ in range(lost + 1):
            try:
                return step(ask).flight
            except grpc.RpcError as error:
                assert error.code().name == "UNAVAILABLE"
                uss.reconcile()
        raise AssertionError("no answer")

    for step, ask in ((acme.ComputePath, booking("a")), (acme.ChangeFlight, CHANGE)):
        flight = with_lost_answers(step, ask)
        uss.reconcile()
        assert_published(uss, flight)
    with_lost_answers(acme.CancelFlight, pb.CancelFlightRequest(id="a"))
    uss.reconcile()
    assert uss.references() == []


def test_a_write_that_lands_after_its_timeout_is_deleted(empty_dss, tmp_path):
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now) as uss:
        acme, calls = uss.stub(uss.token("acme")), uss.participant.dss._calls
        empty_dss.delay_s, calls._timeout_s = 0.5, 0.1
        with fails("UNAVAILABLE", "no answer"):
            acme.ComputePath(booking("a"))
        empty_dss.delay_s, calls._timeout_s = 0.0, 10.0
        wait_for(lambda: any(status == 201 for *_, status in empty_dss.calls), "the late write")
        uss.reconcile()
        assert uss.references() == all_flights(acme) == []


def test_the_writer_serves_others_while_a_booking_waits_for_the_dss(uss, acme, empty_dss):
    flying, arrived, go_on = (
        acme.ComputePath(booking("a", start_s=START_S)).flight,
        threading.Event(),
        threading.Event(),
    )
    after_write(empty_dss, lambda: (arrived.set(), go_on.wait(30)))
    waiting = acme.ComputePath(booking("b"), future=True)
    assert arrived.wait(30)
    uss.advance(10)
    assert not send_reports(acme, position_report(flying, uss.clock()))[0].error
    assert [flight.request.id for flight in all_flights(acme)] == ["a"] and not waiting.done()
    go_on.set()
    assert waiting.result().HasField("flight")


@pytest.mark.parametrize("has_landed", [False, True])
@pytest.mark.parametrize("step", ["book", "change"])
def test_a_failed_commit_leaves_the_dss_with_what_the_database_has(uss, acme, peer, monkeypatch, step, has_landed):
    if step == "change":
        acme.ComputePath(booking("a"))
    peer.subscribe()
    method = "committed" if has_landed else "write"
    usual = getattr(Batch, method)

    def fail(batch):
        if not batch.messages:
            return usual(batch)
        monkeypatch.undo()
        raise DatabaseError("the connection was lost")

    monkeypatch.setattr(Batch, method, fail)
    with fails("UNAVAILABLE"):
        acme.ComputePath(booking("a")) if step == "book" else acme.ChangeFlight(CHANGE)
    when_ready(uss)
    uss.reconcile()
    flights = all_flights(acme)
    assert [flight.version for flight in flights] == {"book": [[], [1]], "change": [[1], [2]]}[step][has_landed]
    assert_published(uss, *flights)
    wait_for(lambda: peer.notifications, "a notification")
    assert all(
        points_inside(x[INTENT]["details"]["volumes"], *flights).all() for x in peer.notifications if INTENT in x
    )


def test_a_caller_that_gives_up_leaves_no_orphan(uss, acme, empty_dss):
    arrived, go_on = threading.Event(), threading.Event()
    after_write(empty_dss, lambda: (arrived.set(), go_on.wait(30)))
    waiting = acme.ComputePath(booking("a"), future=True)
    assert arrived.wait(30) and waiting.cancel()
    wait_for(lambda: not uss.server.service.calls_under_way, "the call to end")
    go_on.set()
    uss.reconcile()
    assert uss.references() == all_flights(acme) == []


def test_a_draft_whose_take_off_passes_is_withdrawn_and_made_again(uss, acme, empty_dss, peer):
    peer.subscribe()
    after_write(empty_dss, lambda: setattr(uss.clock, "now_s", START_S + 5))
    flight = acme.ComputePath(booking("a", start_s=None)).flight
    assert flight.plan.visits[0].depart_s > START_S + 5
    assert_published(uss, flight)
    wait_for(lambda: len(peer.notifications) == 2, "the notifications")
    assert [one[INTENT] for one in peer.notifications if INTENT in one] == uss.published()


def test_a_proposed_path_whose_take_off_passes_is_rejected_and_withdrawn(uss, acme, empty_dss):
    ask = booking("a", dry_run=True)
    path = uss_calls.proposal(ask.request, acme.ComputePath(ask).plan)
    after_write(empty_dss, lambda: setattr(uss.clock, "now_s", START_S + 105))
    assert acme.ValidatePath(path).HasField("rejection") and uss.references() == []


def test_a_dss_that_lost_its_data_gets_it_again(uss, acme, empty_dss):
    acme.ComputePath(booking("a"))
    active = acme.ActivateFlight(pb.ActivateFlightRequest(id="a")).flight
    empty_dss.intents.clear()
    empty_dss.subscriptions.clear()
    uss.reconcile()
    assert_published(uss, active)
    assert uss.references()[0]["state"] == "Activated" and len(empty_dss.subscriptions) == 1


def test_a_restart_keeps_the_ids_and_knows_others_before_it_books(uss, acme, peer):
    flight = acme.ComputePath(booking("a", (0, 300), (300, 300))).flight
    (before,) = uss.references()
    uss.stop()
    peer.share(volume := box(130, -20, 170, 20), notify=False)
    uss.start()
    dry_run = flight.__class__(plan=acme.ComputePath(booking("b", dry_run=True)).plan)
    assert dry_run.plan.sorties and not points_inside([volume], dry_run).any()
    uss.reconcile()
    assert_published(uss, flight)
    assert uss.references()[0]["id"] == before["id"]


def test_a_restart_gives_out_details_even_if_it_cannot_write(uss, acme, peer):
    flight = acme.ComputePath(booking("a")).flight
    uss.stop()
    peer.share(box(130, 280, 170, 320), notify=False)
    peer.respond = lambda *_: (503, None)
    uss.start()
    assert_published(uss, flight)


@pytest.mark.parametrize("step", ["book", "change"])
def test_a_process_that_is_killed_between_the_dss_and_the_commit(empty_dss, tmp_path, step):
    dss, url, start_s = empty_dss, tmp_path / "uss.db", int(time.time()) + 600
    dss.now, (token,) = time.time, add_operators(url, "acme")
    (secret := tmp_path / "secret").write_text(dss.client_secret)
    options = {"dss": dss.url, "oauth-url": dss.token_url, "oauth-client-id": "airlane", "oauth-secret-file": secret}
    options |= {"token-key": dss.jwks_url, "ground-wgs84": GROUND_M, "uss-listen": f"127.0.0.1:{free_port()}"}
    serve = partial(UssProcess, map_file(tmp_path), url, *(f"--{name}={value}" for name, value in options.items()))
    with serve() as process, grpc.insecure_channel(process.address) as channel:
        acme = Stub(channel, token)
        flight = acme.ComputePath(booking("a", start_s=start_s)).flight
        after_write(dss, partial(process.signal, signal.SIGKILL))
        ask = booking("b" if step == "book" else "a", end=(0, 300), start_s=start_s + 500)
        with fails("UNAVAILABLE"):
            acme.ComputePath(ask) if step == "book" else acme.ChangeFlight(
                pb.ChangeFlightRequest(request=ask.request, version=1)
            )
    assert any(points_inside(one.extents, flight).all() for one in dss.intents.values())
    with serve() as process, grpc.insecure_channel(process.address) as channel:
        assert all_flights(Stub(channel, token)) == [flight]
        wait_for(lambda: len(dss.intents) == 1, "the orphan to go")
        (id,) = dss.intents
        address = f"http://{options['uss-listen']}/uss/v1/operational_intents/{id}"
        details = call("GET", address, dss.headers("peer", ALL_SCOPES))[1][INTENT]["details"]
        assert points_inside(details["volumes"], flight).all()
    verified(url)


@pytest.mark.parametrize("kind", KINDS)
def test_a_server_with_a_dss_shares_its_database_with_no_other(empty_dss, tmp_path, kind):
    url = new_database(kind, tmp_path)
    with SharingUss(empty_dss, url, clock=empty_dss.now) as uss:
        if kind == "postgres":
            held = "FROM pg_locks JOIN pg_database d ON d.oid = database WHERE datname = current_database()"
            assert execute(url, f"SELECT pg_terminate_backend(pid, 5000) {held} AND locktype = 'advisory'") == [(True,)]
            uss.poll()
        for second in (SharingUss(empty_dss, url), Uss(city(), url)):
            with pytest.raises(AirlaneError, match="a server with --dss is using the database"):
                second.start()
        flight = uss.stub(token := uss.token("acme")).ComputePath(booking("a")).flight
    with Uss(city(), url) as plain:
        assert current(plain.stub(token), "a") == flight


def test_what_an_earlier_replica_books_is_published_afterwards(empty_dss, tmp_path):
    with Uss(city(), tmp_path, clock=empty_dss.now) as plain, SharingUss(empty_dss, tmp_path, clock=plain.clock) as uss:
        flight = plain.stub(plain.token("acme")).ComputePath(booking("a")).flight
        uss.settle()
        uss.reconcile()
        assert_published(uss, flight)


def test_no_ovn_is_given_out_before_its_commit(uss, acme, empty_dss, monkeypatch):
    monkeypatch.setattr(endpoints, "PENDING_WAIT_S", 0.01)
    acme.ComputePath(booking("a"))
    before, arrived, go_on, write = uss.published(), threading.Event(), threading.Event(), Batch.write
    monkeypatch.setattr(Batch, "write", lambda batch: (arrived.set(), go_on.wait(30)) and write(batch))
    waiting = acme.ChangeFlight(CHANGE, future=True)
    assert arrived.wait(30) and uss.references()[0]["version"] == 2
    assert [uss.ask("GET", f"operational_intents/{uss.references()[0]['id']}")[1][INTENT]] == before
    go_on.set()
    assert_published(uss, waiting.result().flight)
