"""All that the agent needs from a USS. `Client` provides it over gRPC, and a simulation provides it in process."""

import hashlib
import json
import math
from dataclasses import dataclass, fields
from functools import cache
from json.encoder import encode_basestring_ascii
from typing import Any, Protocol

from core.airspace.city import CityMap
from core.flights import Flight, Plan, Rejection
from core.requests import GroupRequest, Order
from core.zones import Zone
from operator_client.values import Terms

_NUMBERS, _LISTS = (float, int), (tuple, list)


@dataclass(frozen=True, slots=True)
class Attempt:
    """One of several calls that serve an order. The USS books at most one of them, and repeats its answer to each."""

    order: Order
    name: str


class Uss(Protocol):
    """One that also has `report_refusal`, as `Client` does, is told of the orders that the agent refuses."""

    def airspace(self) -> CityMap: ...
    def terms(self) -> Terms: ...
    def zones(self) -> list[Zone]: ...
    def flight(self, id: str) -> Flight: ...
    def book(self, request: GroupRequest, *, attempt: Attempt | None = None) -> Flight | Rejection: ...
    def book_path(self, request: GroupRequest, plan: Plan, *, attempt: Attempt | None = None) -> Flight | Rejection: ...


class AsyncUss(Protocol):
    async def airspace(self) -> CityMap: ...
    async def terms(self) -> Terms: ...
    async def zones(self) -> list[Zone]: ...
    async def flight(self, id: str) -> Flight: ...
    async def book(self, request: GroupRequest, *, attempt: Attempt | None = None) -> Flight | Rejection: ...
    async def book_path(
        self, request: GroupRequest, plan: Plan, *, attempt: Attempt | None = None
    ) -> Flight | Rejection: ...


def order_digest(order: Order) -> str:
    """Equal for equal orders, in every process. Fields at their default do not count, so new ones change nothing."""
    return hashlib.sha256(_json(order).encode()).hexdigest()


def _json(value: Any) -> str:
    """As `json.dumps` writes it with sorted keys, every number a float. The USS keeps digests, so it must stay."""
    if isinstance(value, _LISTS):
        return f"[{', '.join(map(_json, value))}]"
    if isinstance(value, _NUMBERS):
        number = float(value) + 0.0
        return repr(number) if math.isfinite(number) else json.dumps(number)
    if isinstance(value, str):
        return encode_basestring_ascii(value)
    if value is None:
        return "null"
    parts = []
    for name, key, default in _members(value.__class__):
        if (item := getattr(value, name)) is not default and item != default:
            parts.append(key + _json(item))
    return f"{{{', '.join(parts)}}}"


@cache
def _members(kind: Any) -> list[tuple[str, str, object]]:
    """Each field's name, its text in JSON and its default."""
    return [(f.name, f'"{f.name}": ', f.default) for f in sorted(fields(kind), key=lambda f: f.name)]
