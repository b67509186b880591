"""What handlers work with."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from core.airspace.airspace import Airspace
from core.area_bookings import AreaKey
from core.errors import InvalidInput, NotFound
from core.flights import FlightKey
from core.requests import check_id, check_text
from core.wire.generated import uss_pb2 as pb
from uss_server.reader import Reader
from uss_server.settings import AreaQuota
from uss_server.store.batch import Batch
from uss_server.store.operators import Operator
from uss_server.tokens import TokenCache
from uss_server.writer import Writer

Response = TypeVar("Response")

LATENCY_SAMPLES = 1_000


class Publisher(Protocol):
    """Tells other USSs of flights and areas. A server has one only with a DSS."""

    async def decide(
        self, subject: FlightKey | AreaKey, owner: Hashable, decide: Callable[[Batch], Response], **options: Any
    ) -> Response:
        """As `Writer.decide`, but a new version of `subject` is published before it is committed."""

    async def catch_up(self, subject: FlightKey | AreaKey) -> None:
        """Wait, briefly and without failing, until what has been committed is published."""

    def require_informed(self) -> None:
        """Raise unless others' operations are known."""


@dataclass(slots=True)
class HandlerContext:
    airspace: Airspace
    terms: pb.GetAirspaceResponse
    """The part of the answer to GetAirspace that is the same for everyone, without the map."""
    map_file: Callable[[], bytes]
    clock: Callable[[], float]
    writer: Writer
    reader: Reader
    tokens: TokenCache
    default_quota: int
    last_news: Mapping[str, int]
    """See `Replica.last_news`."""
    latencies_s: defaultdict[str, deque[float]] = field(
        default_factory=lambda: defaultdict(lambda: deque(maxlen=LATENCY_SAMPLES))
    )
    news: asyncio.Event = field(default_factory=asyncio.Event)
    """Set, and replaced by a new one, when the history grows or the server stops."""
    publisher: Publisher | None = None
    area_quota: AreaQuota = field(default_factory=AreaQuota)

    async def decide_published(
        self, subject: FlightKey | AreaKey, owner: Hashable, decide: Callable[[Batch], Response], **options: Any
    ) -> Response:
        """For a decision that books or changes `subject`. `options` are those of `Writer.decide`."""
        if self.publisher:
            return await self.publisher.decide(subject, owner, decide, **options)
        return await self.writer.decide(owner, decide, **options)

    async def catch_up(self, subject: FlightKey | AreaKey) -> None:
        if self.publisher:
            await self.publisher.catch_up(subject)


def visible_operator(caller: Operator, named: str) -> str:
    """Whose data a call that names `named` is about. Empty means everyone's.

    An operator that names another learns nothing, not even whether that one exists.
    """
    check_text("operator", named)
    if caller.is_authority:
        return named
    if named not in ("", caller.name):
        raise NotFound("an operator sees only its own flights and areas")
    return caller.name


def flight_key(caller: Operator, operator: str, flight_id: str) -> FlightKey:
    check_id("id", flight_id)
    owner = visible_operator(caller, operator)
    if not owner:
        raise InvalidInput("operator", "an authority must say whose flight it means")
    return FlightKey(owner, flight_id)
