"""All that the agent needs from a USS. `Client` provides it over gRPC, and a simulation provides it in process."""

import hashlib
import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Protocol

from core.airspace.city import CityMap
from core.flights import Flight, Plan, Rejection
from core.requests import GroupRequest, Order
from core.zones import Zone
from operator_client.values import Terms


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
    return hashlib.sha256(json.dumps(_canonical(order), sort_keys=True).encode()).hexdigest()


def _canonical(value: object) -> object:
    if isinstance(value, int | float):
        return value + 0.0
    if isinstance(value, tuple | list):
        return [_canonical(item) for item in value]
    if is_dataclass(value):
        return {f.name: _canonical(item) for f in fields(value) if (item := getattr(value, f.name)) != f.default}
    return value
