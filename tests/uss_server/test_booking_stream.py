"""StreamBookings, through the generated stub."""

import asyncio
import logging
import threading
from contextlib import contextmanager
from itertools import count
from queue import SimpleQueue

import pytest
from grpc import StatusCode

from core import limits
from core.requests import Group, GroupRequest, Stop
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support.uss import START_S, Uss, busy_writer
from tests.support.uss_calls import all_flights, assert_separated, booking, city, fails, history, place, proposal
from tests.support.uss_process import wait_for
from uss_server import booking_stream, service

LATER = {"start_s": START_S + 100}


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path) as uss:
        yield uss


@pytest.fixture
def acme(uss):
    return uss.stub(uss.token("acme"))


def message(*numbers, **fields):
    items = [{"number": number, "compute_path": booking(f"t{number}", **LATER)} for number in numbers]
    return pb.StreamBookingsRequest(items=items, **fields)


def results(responses):
    return {result.number: result for response in responses for result in response.results}


def code(result):
    return next(code.name for code in StatusCode if code.value[0] == result.failure.code)


@contextmanager
def opened(stub):
    """A function that sends a message, and the responses."""
    requests = SimpleQueue()
    responses = stub.StreamBookings(iter(requests.get, None))
    try:
        yield requests.put, responses
    finally:
        requests.put(None)
        responses.cancel()


def wait_for_calls(uss, calls):
    wait_for(lambda: uss.server.service.calls_under_way == calls, f"{calls} calls under way")


def test_half_closed_stream_answers_every_item_in_stream_order(uss, acme, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ITEMS_UNDER_WAY", 16)
    monkeypatch.setattr(service, "TOKEN_CACHE_S", 0.001)  # Waiting for the tokens must not let an item overtake.
    numbers = list(range(100, 0, -1))
    responses = list(acme.StreamBookings(message(*numbers[first : first + 25]) for first in range(0, 100, 25)))
    assert sum(len(response.results) for response in responses) == 100 > len(responses)
    assert [results(responses)[number].compute_path.flight for number in numbers] == all_flights(acme)
    assert_separated(all_flights(acme))


def test_each_kind_of_item_is_answered_and_a_failure_spares_the_rest(uss, acme):
    asked = booking("path", (0, 300), (300, 300), dry_run=True, **LATER)
    items = [
        {"compute_path": booking("first", **LATER)},
        {"compute_path": booking("far", end=(9000, 0))},
        {"compute_path": booking("first", end=(100, 0))},
        {},
        {"validate_path": proposal(asked.request, acme.ComputePath(asked).plan)},
        {"report_refusal": {"id": "hopeless", "rejection": {"reason": 1}}},
    ]
    request = pb.StreamBookingsRequest(items=[{"number": number, **item} for number, item in enumerate(items)])
    found = results(acme.StreamBookings(iter([request]), metadata=(("x-request-id", "mine"),)))
    assert [code(found[n]) for n in range(6)] == [
        "OK",
        "INVALID_ARGUMENT",
        "ALREADY_EXISTS",
        "UNIMPLEMENTED",
        "OK",
        "OK",
    ]
    with fails("INVALID_ARGUMENT") as alone:
        acme.ComputePath(items[1]["compute_path"])
    far = found[1].failure
    assert (far.message, far.field, far.request_id) == (alone.value.details(), "groups[1].waypoints[0]", "mine/1")
    assert found[4].validate_path.flight == all_flights(acme)[1]
    assert found[5].HasField("report_refusal")
    assert [event.flight_id for event in history(acme)] == ["first", "path", "hopeless"]


def test_each_item_counts_for_the_role_the_rate_the_metrics_and_the_log(uss, caplog):
    refusal = pb.StreamBookingsRequest(items=[{"number": 2, "report_refusal": {"id": "a"}}])
    found = results(uss.stub(uss.authority()).StreamBookings(iter([message(1), refusal])))
    assert [code(result) for result in found.values()] == ["PERMISSION_DENIED"] * 2
    with caplog.at_level(logging.DEBUG, service.log.name):
        found = results(uss.stub(uss.token("slow", rate_per_s=0.01)).StreamBookings(iter([message(1, 2)])))
    assert (code(found[1]), code(found[2]), found[2].failure.reason) == ("OK", "RESOURCE_EXHAUSTED", "RATE_LIMIT")
    assert 50 < found[2].failure.retry_after_s <= 100
    logged = [record.fields for record in caplog.records if record.msg == "call"]
    for name in ("OK", "RESOURCE_EXHAUSTED"):
        labels = {"method": "ComputePath", "code": name}
        assert uss.server.metrics.registry.get_sample_value("airlane_call_seconds_count", labels) == 1
        assert [fields["operator"] for fields in logged if fields["code"] == name] == ["slow"]


def test_large_flights_are_spread_over_messages_that_a_default_client_takes(acme):
    hover = Group((place(100, 0),), Stop.HOVER, 30_000)
    request = encode_request(GroupRequest("long", (Group((place(0, 0),)), hover, Group((place(200, 0),)))))
    flight = acme.ComputePath(pb.ComputePathRequest(request=request)).flight
    assert 8 * flight.ByteSize() > limits.MAX_MESSAGE_BYTES
    again = pb.StreamBookingsRequest(items=[{"number": n, "compute_path": {"request": request}} for n in range(8)])
    assert [result.compute_path.flight for result in results(acme.StreamBookings(iter([again]))).values()] == [
        flight
    ] * 8


def test_item_that_is_given_up_is_not_decided(uss, acme):
    with opened(acme) as (send, responses):
        with busy_writer(uss):
            send(message(1, 2))
            send(message(cancelled=[1, 77]))
            assert code(results([next(responses)])[1]) == "CANCELLED"
        send(None)
        assert list(results(responses)) == [2]
    assert [event.flight_id for event in history(acme)] == ["t2"]


def test_items_of_a_stream_that_has_gone_are_not_decided(uss, acme):
    with busy_writer(uss), opened(acme) as (send, responses):
        send(message(1, 2, 3))
        wait_for_calls(uss, 3)
        responses.cancel()
        wait_for_calls(uss, 0)
    uss.settle()
    assert history(acme) == []


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [(limits, "MAX_ITEMS_UNDER_WAY", 4), (booking_stream, "MAX_HELD_BYTES", 4 * booking("t1", **LATER).ByteSize())],
)
def test_items_beyond_the_limit_wait(uss, acme, monkeypatch, module, limit, value):
    monkeypatch.setattr(module, limit, value)
    with busy_writer(uss):
        responses = acme.StreamBookings(iter([message(*range(9))]))
        wait_for_calls(uss, 4)
    assert [code(result) for result in results(responses).values()] == ["OK"] * 9


def test_caller_that_never_reads_is_no_longer_read_from(uss):
    token, numbers = uss.token("deaf"), count()

    class Deaf:
        """Stands in for a gRPC call whose window for responses is full."""

        def invocation_metadata(self):
            return [("authorization", f"Bearer {token}")]

        async def read(self):
            return pb.StreamBookingsRequest(items=[{"number": next(numbers)}]).SerializeToString()

        async def write(self, _):
            await asyncio.Event().wait()

    async def serve():
        task = asyncio.create_task(booking_stream.handle_bookings(uss.server.service, None, Deaf()))
        await uss.server.service.open_stream("StreamBookings", token)
        for _ in range(2000):
            await asyncio.sleep(0)
        task.cancel()

    uss.run(serve())
    assert next(numbers) == limits.MAX_ITEMS_UNDER_WAY + 1


@pytest.mark.parametrize(
    ("messages", "text"),
    [
        ([message(1, 1)], "items.number: 1 belongs"),
        ([message(1), pb.StreamBookingsRequest(items=[{}] * 1001)], "items: has 1,001"),
    ],
)
def test_wrong_message_ends_the_stream_after_the_items_under_way(uss, acme, messages, text):
    responses = acme.StreamBookings(iter(messages))
    assert code(results([next(responses)])[1]) == "OK"
    with fails("INVALID_ARGUMENT", text):
        next(responses)


@pytest.mark.parametrize("is_idle", [True, False])
def test_revoking_ends_the_stream(uss, acme, monkeypatch, is_idle):
    monkeypatch.setattr(booking_stream, "TOKEN_CACHE_S", 0.01 if is_idle else 100)
    with opened(acme) as (send, responses):
        send(message(1))
        next(responses)
        uss.revoke("acme")
        if not is_idle:
            send(message(2))
        with fails("UNAUTHENTICATED"):
            next(responses)
    assert len(all_flights(uss.stub(uss.authority()))) == 1


def test_stopping_server_ends_idle_streams_at_once_and_answers_items_under_way(uss, acme):
    with opened(acme) as (send_idle, idle), opened(acme) as (send, busy):
        send_idle(message(1))
        next(idle)
        stopping = threading.Thread(target=uss.stop)
        with busy_writer(uss):
            send(message(2))
            wait_for_calls(uss, 1)
            stopping.start()
            with fails("UNAVAILABLE", "the server is stopping"):
                next(idle)
        assert results([next(busy)])[2].compute_path.HasField("flight")
        with fails("UNAVAILABLE", "the server is stopping"):
            next(busy)
        stopping.join()
