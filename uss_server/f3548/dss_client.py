"""The calls that a USS makes to its DSS, and whether the DSS is there."""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

import jwt
from grpc import StatusCode
from uas_standards.astm.f3548.v21.api import OperationID
from uas_standards.astm.f3548.v21.constants import Scope

from core.errors import InvalidInput
from core.flights import FlightState
from core.formats.fields import Members
from core.formats.volumes import volume_to_json
from core.intents import Volume4D
from uss_server.errors import ServiceError
from uss_server.f3548 import messages
from uss_server.f3548.calls import ApiCalls, NoAnswer
from uss_server.f3548.messages import NOMINAL, STATE_NAMES, EntityKind, Json, Reference, Subscriber
from uss_server.logs import log

Result = TypeVar("Result")

MAX_ANSWER_BYTES = 64 * 2**20
RETRY_S = 1.0
_PLANNING = (Scope.StrategicCoordination, Scope.ConstraintProcessing)
_QUERIES = {
    EntityKind.INTENT: OperationID.QueryOperationalIntentReferences,
    EntityKind.CONSTRAINT: OperationID.QueryConstraintReferences,
}
_GETS = {
    EntityKind.INTENT: OperationID.GetOperationalIntentReference,
    EntityKind.CONSTRAINT: OperationID.GetConstraintReference,
}


class DssUnavailable(ServiceError):
    """What was asked cannot be published now."""

    def __init__(self, cause: str, reason: str = "DSS_UNAVAILABLE") -> None:
        super().__init__(StatusCode.UNAVAILABLE, f"{cause}; repeat the call", reason=reason, retry_after_s=RETRY_S)
        self.cause = cause


class DssConflict(Exception):
    """The DSS changed nothing. If nothing is `missing` from the `key`, it holds another version of the intent."""

    def __init__(self, missing: Sequence[Reference] = (), key: Collection[str] = (), asked_at_s: float = 0.0) -> None:
        self.missing, self.key, self.asked_at_s = missing, key, asked_at_s


class DssChange(NamedTuple):
    reference: Reference
    subscribers: list[Subscriber]


class DssClient:
    """Every call may raise `DssUnavailable`."""

    def __init__(self, calls: ApiCalls, url: str, base_url: str, ground_wgs84_m: float) -> None:
        self.base_url = base_url
        """This USS's."""
        self.manager = ""
        """This USS's name in the DSS, which is the subject of its tokens."""
        self.is_reachable = False
        """A call without an answer clears it. The poll sets it again."""
        self.failed = asyncio.Event()
        self._calls, self._url, self._ground_wgs84_m = calls, url, ground_wgs84_m

    def require_reachable(self) -> None:
        if not self.is_reachable:
            raise DssUnavailable("the DSS is unavailable")

    async def query(self, kind: EntityKind, area: Volume4D) -> list[Reference]:
        def read(_: int, body: Members) -> list[Reference]:
            return messages.read_references(kind, body, f"{kind}_references")

        return await self._call(_QUERIES[kind], read, {"area_of_interest": self._volume(area)})

    async def get(self, kind: EntityKind, entity_id: str) -> Reference | None:
        def read(status: int, body: Members) -> Reference | None:
            return None if status == 404 else _reference(kind, body)

        return await self._call(_GETS[kind], read, expected=(404,), entityid=entity_id)

    async def put_intent(
        self,
        entity_id: str,
        old: Reference | None,
        state: FlightState,
        extents: Sequence[Volume4D],
        key: Collection[str],
        subscription_id: str | None,
    ) -> DssChange:
        """With no `subscription_id` the DSS makes a subscription for this intent. It may raise `DssConflict`."""
        asked_at_s = time.monotonic()
        body: Json = {
            "extents": [self._volume(extent) for extent in extents],
            "key": list(key),
            "state": STATE_NAMES[state],
            "uss_base_url": self.base_url,
        }
        if subscription_id:
            body["subscription_id"] = subscription_id
        else:
            body["new_subscription"] = {"uss_base_url": self.base_url, "notify_for_constraints": True}

        def read(status: int, answer: Members) -> DssChange:
            if status not in (404, 409):
                return _change(answer)
            missing = [x for kind in EntityKind for x in messages.read_references(kind, answer, f"missing_{kind}s")]
            raise DssConflict(missing, key, asked_at_s)

        scopes = _PLANNING if state in NOMINAL else (*_PLANNING, Scope.ConformanceMonitoringForSituationalAwareness)
        operation = (
            OperationID.UpdateOperationalIntentReference if old else OperationID.CreateOperationalIntentReference
        )
        ovn = old.ovn if old else ""
        return await self._call(operation, read, body, scopes=scopes, expected=(404, 409), entityid=entity_id, ovn=ovn)

    async def delete_intent(self, old: Reference) -> list[Subscriber]:
        """It may raise `DssConflict`."""

        def read(status: int, body: Members) -> list[Subscriber]:
            if status == 409:
                raise DssConflict
            return messages.read_subscribers(body)

        operation = OperationID.DeleteOperationalIntentReference
        return await self._call(operation, read, expected=(404, 409), entityid=old.id, ovn=old.ovn)

    async def subscription_times(self, subscription_id: str) -> tuple[float, float] | None:
        return await self._call(OperationID.GetSubscription, _times, expected=(404,), subscriptionid=subscription_id)

    async def subscribe(self, subscription_id: str, area: Volume4D) -> tuple[float, float] | None:
        body = {
            "extents": self._volume(area),
            "uss_base_url": self.base_url,
            "notify_for_operational_intents": True,
            "notify_for_constraints": True,
        }
        return await self._call(OperationID.CreateSubscription, _times, body, subscriptionid=subscription_id)

    async def _call(
        self,
        operation: OperationID,
        read: Callable[[int, Members], Result],
        body: Json | None = None,
        *,
        scopes: Sequence[Scope] = _PLANNING,
        expected: Collection[int] = (),
        **path: str,
    ) -> Result:
        """A refusal of one call does not count as the DSS being away, or one bad request would stop all."""
        try:
            answer = await self._calls.call(self._url, operation, scopes, body, max_bytes=MAX_ANSWER_BYTES, **path)
            if answer.status in (200, 201, *expected):
                self.manager = self.manager or _subject(answer.authorization)
                return read(answer.status, {} if answer.status == 404 else messages.read_body(answer.body))
        except (NoAnswer, InvalidInput) as error:
            raise self._away(str(error)) from None
        if answer.status >= 500:
            raise self._away(f"status {answer.status}")
        fields = {"operation": operation.value, "status": answer.status, "answer": answer.body[:500].decode("latin-1")}
        log.warning("the DSS refused a call", extra={"fields": fields})
        if answer.status == 413:
            raise ServiceError(StatusCode.FAILED_PRECONDITION, "the DSS takes no area this large", reason="DSS_LIMIT")
        raise DssUnavailable(f"the DSS refused this USS's call with status {answer.status}")

    def _away(self, cause: str) -> DssUnavailable:
        if self.is_reachable:
            self.is_reachable = False
            self.failed.set()
        return DssUnavailable(f"the DSS is unavailable: {cause}")

    def _volume(self, volume: Volume4D) -> Json:
        return volume_to_json(volume, ground_wgs84_m=self._ground_wgs84_m)


def _reference(kind: EntityKind, body: Members) -> Reference:
    return messages.read_reference(kind, body.get(f"{kind}_reference"), f"{kind}_reference")


def _change(body: Members) -> DssChange:
    return DssChange(_reference(EntityKind.INTENT, body), messages.read_subscribers(body))


def _times(status: int, body: Members) -> tuple[float, float] | None:
    return None if status == 404 else messages.read_times(body.get("subscription"), "subscription")


def _subject(authorization: str) -> str:
    try:
        return str(jwt.decode(authorization.partition(" ")[2], options={"verify_signature": False})["sub"])
    except (jwt.PyJWTError, KeyError):
        raise InvalidInput("access_token", "must be a JWT with a subject") from None
