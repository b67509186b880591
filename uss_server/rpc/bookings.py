"""ComputePath and ValidatePath: each checks its message, and hands the writer a `Booking` or a `DryRun`."""

import hashlib
import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from google.protobuf.message import Message
from grpc import StatusCode

from core import limits
from core.errors import InvalidInput
from core.flights import FlightKey, Plan, Rejection, Steps, Visit
from core.planning.validation import request_for_path
from core.repeats import answer_to_repeat
from core.requests import GroupRequest, Priority, check_id, check_text, check_time_margin
from core.wire.enums import PRIORITIES
from core.wire.flights import decode_steps, decode_visits, encode_plan, encode_rejection
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import decode_request
from core.wire.zones import check_size
from uss_server.errors import ServiceError
from uss_server.live.priority import ProposedPath
from uss_server.rpc.context import HandlerContext
from uss_server.store.batch import Batch
from uss_server.store.operators import Operator

MAX_ATTEMPTS = 256
MAX_DESTINATIONS = 100
Decision = pb.ComputePathResponse | pb.ValidatePathResponse


async def compute_path(context: HandlerContext, caller: Operator, ask: pb.ComputePathRequest) -> Any:
    _require_booker(caller, dry_run=ask.dry_run)
    request = decode_request(ask.request)
    if ask.each_destination:
        if not ask.dry_run:
            raise InvalidInput("each_destination", "needs dry_run, since only one route can be booked")
        last = len(request.groups) - 1
        check_size(f"groups[{last}]", request.groups[last].waypoints, MAX_DESTINATIONS, "destinations")
    if ask.dry_run:
        return await _dry_run(context, caller, ask, DryRun(request, None, ask.each_destination))
    return await _book(context, caller, ask, request, None)


async def validate_path(context: HandlerContext, caller: Operator, ask: pb.ValidatePathRequest) -> Any:
    _require_booker(caller, dry_run=ask.dry_run)
    check_size("steps", len(ask.steps) // 3, limits.MAX_PATH_STEPS, "steps")
    check_size("visits", ask.visits, limits.MAX_GROUPS, "visits")
    steps = decode_steps(ask.steps)
    if not len(steps):
        raise InvalidInput("steps", "is empty; give a tick, a vertex and a layer for each step")
    if ask.request.groups:
        request, visits = decode_request(ask.request), _checked_visits(ask)
    else:
        request, visits = _implied_request(context, ask, steps)
    if ask.dry_run:
        return await _dry_run(context, caller, ask, DryRun(request, (steps, visits)))
    return await _book(context, caller, ask, request, (steps, visits))


async def _book(
    context: HandlerContext,
    caller: Operator,
    ask: pb.ComputePathRequest | pb.ValidatePathRequest,
    request: GroupRequest,
    path: ProposedPath | None,
) -> Decision:
    started_s = time.perf_counter()
    require_priority(caller, request.priority)
    order_digest, attempt, size_bytes = ask.order_digest, ask.attempt, ask.ByteSize()
    check_text("order_digest", order_digest)
    check_text("attempt", attempt)
    # What was asked goes into the history, which must not become a store for fields that nobody checked.
    ask.DiscardUnknownFields()
    if order_digest:
        digest = f"order:{order_digest}"
    else:
        ask.ClearField("attempt")
        digest = digest_of(ask)
    quota = context.default_quota if caller.max_open_flights is None else caller.max_open_flights
    key = FlightKey(caller.name, request.id)
    booking = Booking(key, request, ask.request, path, digest, attempt, quota)
    decide = partial(context.publisher.decide, key) if context.publisher else context.writer.decide
    event, repeated, current = await decide(
        caller.name, booking, size_bytes=size_bytes, key=key, searches=path is None, books=request
    )
    if not repeated:
        context.latencies_s[caller.name].append(time.perf_counter() - started_s)
    response = pb.ValidatePathResponse if path else pb.ComputePathResponse
    if event.HasField("flight"):
        return response(flight=event.flight, repeated=repeated, current=current)
    return response(rejection=event.rejection, repeated=repeated)


class BookingAnswer(NamedTuple):
    event: flights_pb2.Event
    """To be read once it is committed."""
    repeated: bool = False
    """Whether the event is an earlier call's."""
    current: flights_pb2.Flight | None = None
    """The flight as it stands now, if it has changed since the event."""


@dataclass(slots=True)
class Booking:
    """Books a request, on the given `path` if there is one."""

    key: FlightKey
    request: GroupRequest
    asked: flights_pb2.GroupRequest
    path: ProposedPath | None
    digest: str
    attempt: str
    quota: int

    def __call__(self, batch: Batch) -> BookingAnswer:
        if earlier := self._earlier_answer(batch):
            return BookingAnswer(earlier, True, self._changed_since(earlier, batch))
        if batch.open_flights(self.key.operator) >= self.quota:
            raise ServiceError(
                StatusCode.RESOURCE_EXHAUSTED,
                f"the quota of {self.quota:,} open flights is used up; cancel some or wait for them to end",
                reason="FLIGHT_QUOTA",
            )
        if self.path:
            outcome = batch.traffic.book_path(self.key.operator, self.request, *self.path, batch.now_s)
        else:
            outcome = batch.traffic.book(self.key.operator, self.request, batch.now_s)
        if isinstance(outcome, Rejection):
            batch.record_rejection(self.key.operator, self.asked, outcome, digest=self.digest, attempt=self.attempt)
        else:
            batch.record(digest=self.digest, attempt=self.attempt)
        return BookingAnswer(batch.answer_to_come(self.key))

    def _changed_since(self, earlier: flights_pb2.Event, batch: Batch) -> flights_pb2.Flight | None:
        flight = batch.traffic.flights.get(self.key)
        if not earlier.HasField("flight") or (flight and flight.version == earlier.flight.version):
            return None
        return batch.event(batch.latest(self.key.operator, [self.key.id])[self.key.id]).flight

    def _earlier_answer(self, batch: Batch) -> flights_pb2.Event | None:
        past = batch.history(self.key).bookings
        if not past:
            return None
        if (sequence := answer_to_repeat(self.key.id, past, self.digest, self.attempt)) is not None:
            return batch.event(sequence)
        if len(past) >= MAX_ATTEMPTS:
            cause = f"attempt: an id has at most {MAX_ATTEMPTS} attempts"
            raise ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause, reason="ATTEMPT_LIMIT")
        return None


@dataclass(slots=True)
class DryRun:
    """Answers from the traffic as it stands, and stores nothing."""

    request: GroupRequest
    path: ProposedPath | None
    each_destination: bool = False
    response: Decision | None = None

    def __call__(self, batch: Batch) -> Decision:
        if self.response is None:
            self.response = self._answer(batch)
        return self.response

    def _answer(self, batch: Batch) -> Decision:
        if self.path:
            checked = pb.ValidatePathResponse()
            _fill(batch.traffic.validate(self.request, *self.path, batch.now_s), checked)
            return checked
        response = pb.ComputePathResponse()
        if self.each_destination:
            for outcome in batch.traffic.plan_each(self.request, batch.now_s):
                _fill(outcome, response.routes.add())
        else:
            _fill(batch.traffic.plan(self.request, batch.now_s), response)
        return response


async def _dry_run(
    context: HandlerContext, caller: Operator, ask: pb.ComputePathRequest | pb.ValidatePathRequest, decide: DryRun
) -> Decision:
    require_priority(caller, decide.request.priority)
    if context.publisher:
        context.publisher.require_informed()
    return await context.writer.decide(caller.name, decide, size_bytes=ask.ByteSize(), searches=decide.path is None)


def _fill(outcome: Plan | Rejection, into: Any) -> None:
    if isinstance(outcome, Plan):
        encode_plan(outcome, into.plan)
    else:
        encode_rejection(outcome, into.rejection)


def digest_of(ask: Message) -> str:
    return hashlib.sha256(ask.SerializeToString(deterministic=True)).hexdigest()[:32]


def _checked_visits(ask: pb.ValidatePathRequest) -> tuple[Visit, ...]:
    visits = decode_visits(ask.visits)
    for index, visit in enumerate(visits):
        check_text(f"visits[{index}].label", visit.label)
        for name, time_s in (("arrive_s", visit.arrive_s), ("depart_s", visit.depart_s)):
            if not math.fabs(time_s) <= limits.LATEST_TIME_S:
                raise InvalidInput(f"visits[{index}].{name}", f"must be a time before the year 10000, not {time_s}")
    return visits


def _implied_request(
    context: HandlerContext, ask: pb.ValidatePathRequest, steps: Steps
) -> tuple[GroupRequest, tuple[Visit, ...]]:
    check_id("id", ask.request.id)
    priority = PRIORITIES.decode(ask.request.priority, "priority")
    request, visits = request_for_path(context.airspace, ask.request.id, steps)
    request = replace(request, priority=priority, time_margin_s=ask.request.time_margin_s)
    check_time_margin(request.time_margin_s)
    kept = flights_pb2.GroupRequest(id=request.id, priority=ask.request.priority, time_margin_s=request.time_margin_s)
    ask.request.CopyFrom(kept)
    return request, visits


def _require_booker(caller: Operator, *, dry_run: bool) -> None:
    if caller.is_authority and not dry_run:
        raise ServiceError(StatusCode.PERMISSION_DENIED, "an authority books no flights; use an operator's token")


def require_priority(caller: Operator, priority: Priority) -> None:
    if priority > caller.max_priority:
        raise ServiceError(
            StatusCode.PERMISSION_DENIED,
            f"priority: {caller.name} has not been granted {priority.name.lower()} priority",
        )
