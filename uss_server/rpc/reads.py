"""The calls that only read. They never wait for the writer."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from core.errors import InvalidInput
from core.requests import check_text
from core.wire.enums import EVENT_KINDS, PRIORITIES, STATES
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import check_size
from uss_server.rpc.context import HandlerContext, flight_key, visible_operator
from uss_server.store import queries
from uss_server.store.archive.records import archived_until_s
from uss_server.store.history import read_head
from uss_server.store.operators import Operator

DEFAULT_PAGE = 100
MAX_PAGE = 1_000
HEARTBEAT_S = 5.0
WATCH_GAP_S = 0.05
"""A watch reads the database at most this often, however often the history grows."""


async def get_airspace(context: HandlerContext, caller: Operator, ask: pb.GetAirspaceRequest) -> pb.GetAirspaceResponse:
    response = pb.GetAirspaceResponse(
        operator=caller.name,
        role=pb.ROLE_AUTHORITY if caller.is_authority else pb.ROLE_OPERATOR,
        max_priority=PRIORITIES.encode(caller.max_priority),
    )
    response.MergeFrom(context.terms)
    if not ask.omit_map and ask.known_fingerprint != response.fingerprint:
        response.map_file = await asyncio.to_thread(context.map_file)
    response.server_time_s = context.clock()
    return response


async def get_flight(context: HandlerContext, caller: Operator, ask: pb.GetFlightRequest) -> pb.GetFlightResponse:
    key = flight_key(caller, ask.operator, ask.id)
    return await context.reader.read(caller.name, partial(queries.get_flight, key=key, version=ask.version))


def listing_options(caller: Operator, ask: pb.ListFlightsRequest | pb.ListAreasRequest) -> dict[str, Any]:
    token = ask.page_token or "0"
    if not (token.isascii() and token.isdigit() and len(token) <= 18):
        raise InvalidInput("page_token", "must be the next_page_token of an earlier page")
    check_size("states", ask.states, MAX_PAGE, "states")
    return {
        "operator": visible_operator(caller, ask.operator),
        "states": sorted({STATES.decode(state, "states") for state in ask.states}),
        "after": int(token),
        "count": _page_size(ask.page_size),
    }


async def list_flights(context: HandlerContext, caller: Operator, ask: pb.ListFlightsRequest) -> pb.ListFlightsResponse:
    response = await context.reader.read(caller.name, partial(queries.list_flights, **listing_options(caller, ask)))
    if ask.omit_steps:
        for flight in response.flights:
            flight.plan.ClearField("steps")
    return response


async def list_audit_events(
    context: HandlerContext, caller: Operator, ask: pb.ListAuditEventsRequest
) -> pb.ListAuditEventsResponse:
    check_text("flight_id", ask.flight_id)
    for field, time_s in (("since_s", ask.since_s), ("until_s", ask.until_s)):
        if math.isnan(time_s):
            raise InvalidInput(field, "must be a time, not nan")
    check_size("kinds", ask.kinds, MAX_PAGE, "kinds")
    operator = visible_operator(caller, ask.operator)
    wanted = queries.EventFilter(
        operators=(operator,) if ask.operator else _audience(caller),
        flight_id=ask.flight_id,
        since_s=ask.since_s if ask.HasField("since_s") else None,
        until_s=ask.until_s if ask.HasField("until_s") else None,
        plans=ask.include_plans,
        kinds=frozenset(EVENT_KINDS.decode(kind, "kinds") for kind in ask.kinds),
        areas=ask.include_areas or bool(ask.kinds),
    )
    count = _page_size(ask.page_size)
    query = partial(queries.list_events, wanted=wanted, cursor=ask.cursor, count=count, newest_first=ask.newest_first)
    response = await context.reader.read(caller.name, query)
    _hide_rivals(context, caller, response.events)
    return response


async def list_reports(context: HandlerContext, caller: Operator, ask: pb.ListReportsRequest) -> pb.ListReportsResponse:
    query = partial(queries.list_reports, operator=visible_operator(caller, ask.operator))
    response = await context.reader.read(caller.name, query)
    response.server_time_s = context.clock()
    return response


async def list_zones(context: HandlerContext, caller: Operator, _: pb.ListZonesRequest) -> pb.ListZonesResponse:
    return await context.reader.read(caller.name, queries.list_zones)


async def get_statistics(
    context: HandlerContext, caller: Operator, _: pb.GetStatisticsRequest
) -> pb.GetStatisticsResponse:
    counts = partial(queries.count_flights, operator=visible_operator(caller, ""))
    response = pb.GetStatisticsResponse(operators=await context.reader.read(caller.name, counts))
    response.archived_until_s = await context.reader.read(caller.name, archived_until_s)
    total, everyone = response.total, []
    for figures in response.operators:
        total.approved += figures.approved
        total.rejected += figures.rejected
        total.open_flights += figures.open_flights
        everyone += (latencies_s := sorted(context.latencies_s.get(figures.operator, ())))
        figures.latency_p50_s, figures.latency_p99_s = _percentiles(latencies_s)
    total.latency_p50_s, total.latency_p99_s = _percentiles(sorted(everyone))
    response.server_time_s = context.clock()
    return response


async def watch(
    context: HandlerContext, caller: Operator, ask: pb.WatchRequest
) -> AsyncIterator[pb.WatchResponse | None]:
    """Yields None whenever it wakes with nothing to say, so that its caller can check the token again."""
    wanted = queries.EventFilter(_audience(caller), rejections=False, plans=True, areas=ask.include_areas)
    cursor = ask.cursor if ask.HasField("cursor") else (await context.reader.read(caller.name, read_head)).sequence
    spoke_s, more = -math.inf, False
    while True:
        news, response = context.news, None
        silent = time.monotonic() - spoke_s >= HEARTBEAT_S
        if more or silent or _has_news(context, wanted, cursor):
            query = partial(queries.list_events, wanted=wanted, cursor=cursor, count=MAX_PAGE)
            page = await context.reader.read(caller.name, query)
            cursor, more = page.cursor, page.more
            if page.events or page.archived_until_s or silent:
                _hide_rivals(context, caller, page.events)
                response = pb.WatchResponse(events=page.events, cursor=cursor, server_time_s=context.clock())
                response.archived_until_s, spoke_s = page.archived_until_s, time.monotonic()
        yield response
        if not more:
            await asyncio.sleep(WATCH_GAP_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(spoke_s + HEARTBEAT_S - time.monotonic()):
                    await news.wait()


def _has_news(context: HandlerContext, wanted: queries.EventFilter, cursor: int) -> bool:
    return not wanted.operators or any(context.last_news.get(name, 0) > cursor for name in wanted.operators)


def _audience(caller: Operator) -> tuple[str, ...]:
    return () if caller.is_authority else (caller.name, "")


def _hide_rivals(context: HandlerContext, caller: Operator, events: Iterable[flights_pb2.Event]) -> None:
    """A flight that was displaced or rerouted must not learn by whom."""
    if not caller.is_authority:
        for event in events:
            if event.operator and event.actor != caller.name and event.actor not in context.tokens.authorities:
                event.actor = ""


def _page_size(asked: int) -> int:
    return min(asked or DEFAULT_PAGE, MAX_PAGE)


def _percentiles(ordered: list[float]) -> tuple[float, float]:
    """The median and the 99th, by nearest rank."""
    if not ordered:
        return 0.0, 0.0
    return ordered[math.ceil(0.5 * len(ordered)) - 1], ordered[math.ceil(0.99 * len(ordered)) - 1]
