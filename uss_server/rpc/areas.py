"""The calls on area bookings. Each checks its message, and hands the writer an `AreaDecision` or an `AreaEnding`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from grpc import StatusCode

from core.area_bookings import AreaBooking, AreaKey, AreaRequest
from core.errors import InvalidInput, WrongState
from core.flights import FlightState, Rejection
from core.intents import Intent
from core.planning.area_geometry import AreaGeometry
from core.requests import check_id
from core.wire.areas import decode_area_request, encode_area, encode_area_request
from core.wire.flights import encode_rejection
from core.wire.generated import uss_pb2 as pb
from uss_server.errors import ServiceError
from uss_server.live.area_checks import check_intent
from uss_server.rpc.area_quota import require_within
from uss_server.rpc.bookings import digest_of, require_priority
from uss_server.rpc.context import HandlerContext, visible_operator
from uss_server.rpc.reads import listing_options
from uss_server.settings import AreaQuota
from uss_server.store import areas as stored
from uss_server.store.batch import Batch
from uss_server.store.operators import Operator


class AreaAnswer(NamedTuple):
    outcome: AreaBooking | Rejection
    repeated: bool = False
    """An earlier call did this, so nothing was stored."""


@dataclass(frozen=True, slots=True)
class AreaDecision:
    """Books or changes an area. It keeps nothing between runs."""

    key: AreaKey
    intent: Intent | None
    """None activates the area as it stands."""
    quota: AreaQuota | None = None
    is_change: bool | None = False
    """None changes the area if it is open, and otherwise books it, even under the id of one that is over."""
    version: int | None = None
    request: AreaRequest | None = None
    digest: str = ""
    dry_run: bool = False

    def __call__(self, batch: Batch) -> AreaAnswer:
        traffic, key = batch.traffic, self.key
        current = _open_area(batch, key) if self.is_change or self.intent is None else traffic.areas.get(key)
        if earlier := self._repeated(batch, current):
            return AreaAnswer(earlier, True)
        intent = self._wanted(batch)
        if current:
            request = self.request if self.intent else current.request
            change = partial(traffic.change_area, version=self.version, request=request)
        else:
            change = partial(traffic.book_area, request=self.request, digest=self.digest)
        outcome = change(key, intent, batch.now_s, dry_run=self.dry_run)
        batch.record()
        if isinstance(outcome, Rejection) and not self.dry_run:
            batch.record_area_rejection(key, outcome)
        return AreaAnswer(outcome)

    def _repeated(self, batch: Batch, current: AreaBooking | None) -> AreaBooking | None:
        if self.is_change is False:
            earlier = current or batch.areas.latest(self.key)
            if earlier and earlier.digest != self.digest:
                raise ServiceError(StatusCode.ALREADY_EXISTS, f"id: {self.key.id} was used for another area")
            return earlier
        # A repeat names the version before the one that it made.
        if current and self.intent is None and current.state is FlightState.ACTIVATED:
            return current if self.version in (None, current.version, current.version - 1) else None
        is_made = current and self.request and (current.request, current.version - 1) == (self.request, self.version)
        return current if is_made else None

    def _wanted(self, batch: Batch) -> Intent:
        areas = batch.traffic.areas
        if self.intent is None:
            return replace(areas[self.key].intent, state=FlightState.ACTIVATED)
        if self.quota:
            check_intent(self.intent, batch.now_s)
            others = [area for key, area in areas.items() if key.operator == self.key.operator and key != self.key]
            require_within(self.quota, batch.traffic.area_geometry, self.intent, others)
        # A request says nothing of the state, which stays.
        return replace(self.intent, state=areas[self.key].state) if self.request and self.key in areas else self.intent


@dataclass(frozen=True, slots=True)
class AreaEnding:
    """Frees an area. A repeat finds it closed already, and gets it as it is."""

    key: AreaKey
    actor: str
    version: int | None = None

    def __call__(self, batch: Batch) -> AreaBooking:
        if self.key not in batch.traffic.areas:
            return _closed_area(batch, self.key)
        area = batch.traffic.end_area(self.key, batch.now_s, version=self.version, actor=self.actor)
        batch.record()
        return area


async def decide_area(context: HandlerContext, decision: AreaDecision, *, size_bytes: int = 0) -> AreaAnswer:
    """With a DSS, a new version is published before it is committed."""
    key = decision.key
    if not decision.dry_run:
        return await context.decide_published(key, key.operator, decision, size_bytes=size_bytes)
    if context.publisher:
        context.publisher.require_informed()
    return await context.writer.decide(key.operator, decision, size_bytes=size_bytes)


async def decide_ending(context: HandlerContext, ending: AreaEnding) -> AreaBooking:
    area = await context.writer.decide(ending.actor, ending)
    await context.catch_up(ending.key)
    return area


async def book_area(context: HandlerContext, caller: Operator, ask: pb.BookAreaRequest) -> pb.BookAreaResponse:
    decision = _decision(context, caller, ask)
    outcome, repeated = await decide_area(context, decision, size_bytes=ask.ByteSize())
    return pb.BookAreaResponse(repeated=repeated, **_encoded(outcome))


async def change_area(context: HandlerContext, caller: Operator, ask: pb.ChangeAreaRequest) -> pb.ChangeAreaResponse:
    decision = replace(_decision(context, caller, ask), is_change=True, version=ask.version)
    if not ask.version:
        raise InvalidInput("version", "is missing; give the version that you are changing")
    return pb.ChangeAreaResponse(**_encoded((await decide_area(context, decision, size_bytes=ask.ByteSize())).outcome))


async def activate_area(
    context: HandlerContext, caller: Operator, ask: pb.ActivateAreaRequest
) -> pb.ActivateAreaResponse:
    decision = AreaDecision(_area_key(caller, "", ask.id), None, is_change=True, version=ask.version or None)
    return pb.ActivateAreaResponse(**_encoded((await decide_area(context, decision)).outcome))


async def end_area(context: HandlerContext, caller: Operator, ask: pb.EndAreaRequest) -> pb.EndAreaResponse:
    ending = AreaEnding(_area_key(caller, ask.operator, ask.id), caller.name, ask.version or None)
    return pb.EndAreaResponse(area=encode_area(await decide_ending(context, ending)))


async def get_area(context: HandlerContext, caller: Operator, ask: pb.GetAreaRequest) -> pb.GetAreaResponse:
    return await context.reader.read(caller.name, partial(stored.get_area, key=_area_key(caller, ask.operator, ask.id)))


async def list_areas(context: HandlerContext, caller: Operator, ask: pb.ListAreasRequest) -> pb.ListAreasResponse:
    return await context.reader.read(caller.name, partial(stored.list_areas, **listing_options(caller, ask)))


def _decision(
    context: HandlerContext, caller: Operator, ask: pb.BookAreaRequest | pb.ChangeAreaRequest
) -> AreaDecision:
    request = decode_area_request(ask.request)
    require_priority(caller, request.priority)
    volumes = AreaGeometry(context.airspace.city).volumes_for(request, context.clock())
    return AreaDecision(
        AreaKey(caller.name, request.id),
        Intent(volumes, priority=int(request.priority)),
        context.area_quota,
        request=request,
        digest=digest_of(encode_area_request(request)),
        dry_run=ask.dry_run,
    )


def _area_key(caller: Operator, operator: str, area_id: str) -> AreaKey:
    check_id("id", area_id)
    if not (owner := visible_operator(caller, operator)):
        raise InvalidInput("operator", "an authority must say whose area it means")
    return AreaKey(owner, area_id)


def _encoded(outcome: AreaBooking | Rejection) -> dict[str, Any]:
    return (
        {"rejection": encode_rejection(outcome)} if isinstance(outcome, Rejection) else {"area": encode_area(outcome)}
    )


def _open_area(batch: Batch, key: AreaKey) -> AreaBooking:
    if key not in batch.traffic.areas:
        raise WrongState(f"area {key.id} is {_closed_area(batch, key).state}")
    return batch.traffic.areas[key]


def _closed_area(batch: Batch, key: AreaKey) -> AreaBooking:
    if (area := batch.areas.latest(key)) is None:
        raise stored.no_area(key)
    return area
