"""What handlers work with."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from core.airspace.airspace import Airspace
from core.errors import InvalidInput, NotFound
from core.flights import FlightKey
from core.requests import check_id, check_text
from core.wire.generated import uss_pb2 as pb
from uss_server.reader import Reader
from uss_server.store.operators import Operator
from uss_server.tokens import TokenCache
from uss_server.writer import Writer

LATENCY_SAMPLES = 1_000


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


def visible_operator(caller: Operator, named: str) -> str:
    """Whose data a call that names `named` is about. Empty means everyone's.

    An operator that names another learns nothing, not even whether that one exists.
    """
    check_text("operator", named)
    if caller.is_authority:
        return named
    if named not in ("", caller.name):
        raise NotFound("an operator sees only its own flights")
    return caller.name


def flight_key(caller: Operator, operator: str, flight_id: str) -> FlightKey:
    check_id("id", flight_id)
    owner = visible_operator(caller, operator)
    if not owner:
        raise InvalidInput("operator", "an authority must say whose flight it means")
    return FlightKey(owner, flight_id)
