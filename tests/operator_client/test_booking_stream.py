"""`AsyncClient` with `stream_bookings`."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from core import limits
from core.errors import AirlaneError, InvalidInput
from core.flights import Flight, Reason, Rejection
from core.requests import Priority
from operator_client import AsyncClient, IdInUse, LimitExceeded, PermissionDenied, Unauthenticated, Unavailable
from tests.support.operator import START_S, STREET, Relay, dead_address, trip
from tests.support.uss import Uss, busy_writer
from tests.support.uss_process import wait_for
from uss_server import booking_stream, service

TRIPS = [trip(f"trip-{n}", n % 3, 6 + n % 5, start_s=START_S + 60) for n in range(40)]


@pytest.fixture
def uss(tmp_path):
    with Uss(STREET, tmp_path) as server:
        yield server


@pytest.fixture
def unary_calls(monkeypatch):
    """The methods that were called off the stream. It must be asked for before `uss`."""
    methods, handle = [], service._handle_call

    async def noting(service, method, request, context):
        methods.append(method)
        return await handle(service, method, request, context)

    monkeypatch.setattr(service, "_handle_call", noting)
    return methods


def streaming(uss, server=None, token=None, **options):
    return AsyncClient(server or uss.address, token or uss.token("acme"), stream_bookings=True, **options)


async def booked(client):
    return [flight async for flight in client.flights()]


async def calls_under_way(uss, calls):
    await asyncio.to_thread(wait_for, lambda: uss.server.service.calls_under_way == calls, f"{calls} calls under way")


async def test_bookings_share_the_stream_and_keep_their_order(unary_calls, uss, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ITEMS_UNDER_WAY", 12)
    async with streaming(uss) as client:
        flights = await asyncio.gather(*map(client.book, TRIPS))
        late = trip("late", start_s=START_S + 9000)
        flights.append(await client.book_path(late, await client.plan(late)))
        assert await client.report_refusal(trip("hopeless"), Rejection(Reason.LIMIT, "too far"))
        assert unary_calls == []
        assert await booked(client) == flights


async def test_failures_are_those_of_unary_calls(uss):
    async def failures(token, **options):
        async with AsyncClient(uss.address, token, retry_s=1, **options) as client:
            orders = (
                trip("a", 1),
                trip("bad", time_margin_s=-1.0),
                trip("urgent", priority=Priority.EMERGENCY),
                trip("more"),
            )
            found = await asyncio.gather(*map(client.book, orders), return_exceptions=True)
            return [(type(error), str(error), getattr(error, "field", None)) for error in found]

    small = uss.token("small", max_open_flights=1)
    async with streaming(uss, token=small) as client:
        plan = (await client.book(trip("a"))).plan
        huge = replace(plan, steps=np.zeros((200_000, 3), np.int64))
        too_large, spared = await asyncio.gather(
            client.book_path(trip("huge"), huge), client.book(trip("a")), return_exceptions=True
        )
        assert (type(too_large), spared.plan) == (LimitExceeded, plan)
    for token, kinds in (
        (small, [IdInUse, InvalidInput, PermissionDenied, LimitExceeded]),
        ("x", [Unauthenticated] * 4),
    ):
        streamed = await failures(token, stream_bookings=True)
        assert [kind for kind, _, _ in streamed] == kinds
        assert streamed == await failures(token)


async def test_a_rate_limit_is_waited_out(uss):
    async with streaming(uss, token=uss.token("slow", rate_per_s=18)) as client:
        assert {type(flight) for flight in await asyncio.gather(*map(client.book, TRIPS))} == {Flight}


async def test_lost_answers_are_fetched_from_the_next_address_and_book_once(uss):
    with Relay(uss.address) as relay:
        async with streaming(uss, [relay.address, uss.address], timeout_s=0.5) as client:
            first = await client.book(TRIPS[0])
            relay.mute = True
            flights = await asyncio.gather(*map(client.book, TRIPS[1:9]))
            assert await booked(client) == [first, *flights]


async def test_a_server_that_is_away_is_waited_for_and_then_given_up(uss):
    notices = []
    with dead_address() as dead:
        async with streaming(uss, dead, retry_s=0.2, on_wait=notices.append) as client:
            with pytest.raises(Unavailable, match=dead):
                await client.book(TRIPS[0])
        async with streaming(uss, [dead, uss.address], retry_s=0) as client:
            assert isinstance(await client.book(TRIPS[0]), Flight)
    assert notices


async def test_a_server_without_the_stream_gets_unary_calls_until_it_is_upgraded(unary_calls, uss, monkeypatch):
    with monkeypatch.context() as old:
        old.setattr(booking_stream, "METHOD", "NotYet")
        uss.restart()
    async with streaming(uss, retry_s=30) as client:
        await asyncio.gather(*map(client.book, TRIPS[:8]))
        assert unary_calls == ["ComputePath"] * 8
        uss.stop()
        waiting = asyncio.create_task(client.book(TRIPS[8]))
        await asyncio.sleep(0.1)
        await asyncio.to_thread(uss.start)
        await waiting
        unary_calls.clear()
        await client.book(TRIPS[9])
        assert unary_calls == []


async def test_cancelling_a_call_gives_up_its_item_alone(uss):
    async with streaming(uss) as client:
        with busy_writer(uss):
            dropped, kept = (asyncio.create_task(client.book(request)) for request in TRIPS[:2])
            await calls_under_way(uss, 2)
            dropped.cancel()
            await calls_under_way(uss, 1)
        assert [await kept] == await booked(client)


async def test_closing_ends_the_calls_under_way_and_leaves_no_task(uss):
    before = asyncio.all_tasks()
    with busy_writer(uss):
        async with streaming(uss) as client:
            waiting = asyncio.create_task(client.book(TRIPS[0]))
            await calls_under_way(uss, 1)
        with pytest.raises(AirlaneError, match="the client is closed"):
            await waiting
        await calls_under_way(uss, 0)
    assert asyncio.all_tasks() == before
