"""InterUSS's flight-planning test interface, by which a qualifier plays a user. Each flight plan is an area booking."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

import orjson
from aiohttp import web
from grpc import StatusCode
from sqlalchemy import Connection
from uas_standards.interuss.automated_testing.flight_planning.v1.api import API_VERSION, ExecutionStyle
from uas_standards.interuss.automated_testing.flight_planning.v1.api import PlanningActivityResult as Result
from uas_standards.interuss.automated_testing.flight_planning.v1.constants import Scope

from core.area_bookings import AreaBooking, AreaKey
from core.errors import AirlaneError, InvalidInput, NotFound
from core.flights import FlightState, Rejection
from core.formats.fields import Members, as_object
from core.formats.times import TimeRules, parse_time
from core.formats.volumes import volumes_from_json
from core.requests import check_id
from core.volumes import intersect
from core.wire.generated import flights_pb2 as pb
from uss_server.errors import ServiceError, to_service_error
from uss_server.f3548.auth import Caller, TokenChecker
from uss_server.f3548.flight_planning_messages import FlightPlanUpsert, planning_answer, read_upsert, user_notification
from uss_server.logs import log
from uss_server.rpc.areas import AreaDecision, AreaEnding, decide_area, decide_ending
from uss_server.rpc.context import HandlerContext
from uss_server.store.history import WITHOUT_PLANS, to_message
from uss_server.store.schema import events

BASE_PATH = "/flight_planning/v1"
OPERATOR = "flight-planning"
"""Whose areas the plans are. An operator who is given this name keeps its own areas all the same."""
MAX_REMEMBERED_REQUESTS = 100
MAX_NOTIFICATIONS = 1_000
"""In one answer: the latest."""

Json = dict[str, Any]
_HTTP_STATUSES = {
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.NOT_FOUND: 404,
    StatusCode.ALREADY_EXISTS: 409,
    StatusCode.INTERNAL: 500,
}


class FlightPlanning:
    def __init__(self, context: HandlerContext, ground_wgs84_m: float) -> None:
        self._context = context
        self._ground_wgs84_m = ground_wgs84_m
        self._requests: dict[str, tuple[tuple[AreaKey, FlightPlanUpsert], asyncio.Task[Json]]] = {}

    def routes(self, checker: TokenChecker) -> list[web.RouteDef]:
        director, user = [Scope.DirectAutomatedTest.value], [Scope.Plan.value]
        return [
            web.route(method, BASE_PATH + path, checker.guard(scopes, partial(_answer, handler)))
            for method, path, scopes, handler in (
                ("GET", "/status", director, self.status),
                ("POST", "/clear_area_requests", director, self.clear_area),
                ("PUT", "/flight_plans/{id}", user, self.upsert),
                ("DELETE", "/flight_plans/{id}", user + director, self.delete),
                ("GET", "/user_notifications", user, self.notifications),
            )
        ]

    async def status(self, _: web.Request) -> Json:
        return {
            "status": "Ready" if self._context.writer.healthy else "Starting",
            "api_name": "Flight Planning Automated Testing Interface",
            "api_version": f"v{API_VERSION}",
        }

    async def clear_area(self, request: web.Request) -> Json:
        extent = volumes_from_json(
            [(await _body(request)).get("extent")], "extent", ground_wgs84_m=self._ground_wgs84_m
        )
        try:
            for area in (await self._open_areas()).values():
                if _is_plan(area) and intersect(area.intent.all_volumes, extent):
                    await decide_ending(self._context, AreaEnding(area.key, OPERATOR))
        except AirlaneError as error:
            return {"outcome": {"success": False, "message": to_service_error(error).message}}
        return {"outcome": {"success": True}}

    async def upsert(self, request: web.Request) -> Json:
        """A repeat of a recent request gets the first one's answer."""
        asked = _key(request), read_upsert(await _body(request), ground_wgs84_m=self._ground_wgs84_m)
        request_id = asked[1].request_id
        if request_id not in self._requests:
            if len(self._requests) >= MAX_REMEMBERED_REQUESTS:
                del self._requests[next(iter(self._requests))]
            self._requests[request_id] = asked, asyncio.create_task(self._upsert(*asked))
        first, answer = self._requests[request_id]
        if first != asked:
            raise ServiceError(StatusCode.ALREADY_EXISTS, "request_id: was used for another request")
        return await asyncio.shield(answer)

    async def delete(self, request: web.Request) -> Json:
        await self._plan(key := _key(request))
        return planning_answer(Result.Completed, await decide_ending(self._context, AreaEnding(key, OPERATOR)))

    async def notifications(self, request: web.Request) -> Json:
        if "after" not in request.query:
            raise InvalidInput("after", "is missing")
        after_s, before_s = (
            parse_time(request.query[name], name, TimeRules()) if name in request.query else math.inf
            for name in ("after", "before")
        )
        if before_s < after_s:
            raise InvalidInput("before", "must not come before `after`")
        found = await self._context.reader.read(OPERATOR, partial(_events, after_s=after_s, before_s=before_s))
        return {"user_notifications": [user_notification(event) for event in found]}

    async def _upsert(self, key: AreaKey, upsert: FlightPlanUpsert) -> Json:
        current = await self._plan(key)
        is_hypothetical = upsert.style is ExecutionStyle.Hypothetical
        try:
            if upsert.state is FlightState.ENDED and is_hypothetical and current:
                return planning_answer(Result.Completed, replace(current, intent=upsert.intent(current), conflicts=()))
            if upsert.state is FlightState.ENDED:
                return planning_answer(Result.Completed, await decide_ending(self._context, AreaEnding(key, OPERATOR)))
            # Where an aircraft has strayed to is a fact, which no quota can refuse.
            quota = self._context.area_quota if upsert.is_nominal else None
            decision = AreaDecision(key, upsert.intent(current), quota, is_change=None, dry_run=is_hypothetical)
            outcome = (await decide_area(self._context, decision)).outcome
        except AirlaneError as error:
            failure = to_service_error(error)
            if failure.code in (StatusCode.UNAVAILABLE, StatusCode.INTERNAL) or failure.reason == "QUEUE_FULL":
                return planning_answer(Result.Failed, current, failure.message)
            return _refusal(upsert, current, failure.message)
        if isinstance(outcome, Rejection):
            return _refusal(upsert, current, outcome.message)
        return planning_answer(Result.Completed, outcome)

    async def _open_areas(self) -> dict[AreaKey, AreaBooking]:
        return await self._context.writer.decide(OPERATOR, lambda batch: dict(batch.traffic.areas))

    async def _plan(self, key: AreaKey) -> AreaBooking | None:
        area = (await self._open_areas()).get(key)
        if area and not _is_plan(area):
            raise NotFound(f"{key.id} was not booked through this interface")
        return area


def _is_plan(area: AreaBooking) -> bool:
    """Every area that is booked over gRPC has its request."""
    return area.operator == OPERATOR and area.request is None


def _refusal(upsert: FlightPlanUpsert, current: AreaBooking | None, cause: str) -> Json:
    """What happens in reality cannot be rejected, but Airlane takes it only as an off-nominal state."""
    result = Result.NotSupported if upsert.style is ExecutionStyle.InReality else Result.Rejected
    return planning_answer(result, current, cause)


def _events(connection: Connection, *, after_s: float, before_s: float) -> list[pb.Event]:
    query = WITHOUT_PLANS.where(events.c.operator == OPERATOR, events.c.time_s.between(after_s, before_s))
    rows = connection.execute(query.order_by(events.c.sequence.desc()).limit(MAX_NOTIFICATIONS)).all()
    found = map(to_message, reversed(rows))
    return [event for event in found if event.HasField("area") and not event.area.HasField("request")]


def _key(request: web.Request) -> AreaKey:
    check_id("flight_plan_id", request.match_info["id"])
    return AreaKey(OPERATOR, request.match_info["id"])


async def _body(request: web.Request) -> Members:
    try:
        return as_object(orjson.loads(await request.read()), "body")
    except orjson.JSONDecodeError:
        raise InvalidInput("body", "is not JSON") from None


async def _answer(handler: Callable[[web.Request], Awaitable[Json]], request: web.Request, _: Caller) -> web.Response:
    try:
        return web.json_response(await handler(request))
    except AirlaneError as error:
        failure = to_service_error(error)
        if failure.code is StatusCode.INTERNAL:
            log.exception("a flight-planning call failed")
        return web.json_response({"message": failure.message}, status=_HTTP_STATUSES.get(failure.code, 503))
