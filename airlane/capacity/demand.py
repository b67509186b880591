"""The orders of a capacity study: random trips, or the user's own, drawn as often as a demand needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from airlane.workloads import landing_spots
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap
from core.errors import InvalidInput
from core.formats.orders import Entry
from core.geo import LocalFrame, Position
from core.planning.planner import Planner
from core.requests import Delivery, Group, GroupRequest, Order
from operator_client.cases import delivery_cases


@dataclass(frozen=True, slots=True)
class RandomTrips:
    """From a random spot to another within `reach_m` of it. Every variant gets the spots of the first."""

    spots: tuple[Position, ...]
    reach_m: float

    @classmethod
    def on(cls, city: CityMap, reach_m: float) -> "RandomTrips":
        spots = landing_spots(city)
        places = city.points[spots, :2]
        spots = spots[np.asarray(KDTree(places).query(places, 2)[0])[:, 1] <= reach_m]
        if not len(spots):
            raise InvalidInput("--reach", f"no two landing spots are within {reach_m:g} m of each other")
        return cls(tuple(map(city.position, spots.tolist())), reach_m)

    def orders(self, random: np.random.Generator) -> Iterator[Order]:
        lat, lon = np.array([(spot.lat, spot.lon) for spot in self.spots]).T
        places = np.asarray(LocalFrame(self.spots[0]).to_metres(lat, lon))
        while True:
            # Both ends are drawn together, so short trips are as rare as the map makes them.
            pairs = random.integers(len(places), size=(4096, 2))
            apart_m = np.hypot(*(places[pairs[:, 0]] - places[pairs[:, 1]]).T)
            for start, end in pairs[(pairs[:, 0] != pairs[:, 1]) & (apart_m <= 1.001 * self.reach_m)].tolist():
                yield GroupRequest("trip", (Group((self.spots[start],)), Group((self.spots[end],))))

    def __str__(self) -> str:
        return f"random trips of up to {self.reach_m:,g} m"


@dataclass(frozen=True, slots=True)
class OwnOrders:
    """Shuffled, again and again. They keep their places, limits and deadlines, and lose their starts."""

    pool: tuple[Order, ...]
    per_h: float | None
    """The demand that their own starts make, if they differ."""

    @classmethod
    def of(cls, orders: Sequence[Order]) -> "OwnOrders":
        starts_s = [order.start_s for order in orders if order.start_s is not None]
        span_s = max(starts_s) - min(starts_s) if len(starts_s) == len(orders) else 0
        pool = tuple(replace(order, start_s=None) for order in orders)
        return cls(pool, 3600 * (len(orders) - 1) / span_s if span_s else None)

    def orders(self, random: np.random.Generator) -> Iterator[Order]:
        while True:
            yield from (self.pool[index] for index in random.permutation(len(self.pool)).tolist())

    def __str__(self) -> str:
        return f"drawn from your {len(self.pool):,} order{'s' * (len(self.pool) != 1)}"


Demand: TypeAlias = RandomTrips | OwnOrders


def usable_orders(city: CityMap, entries: Sequence[Entry]) -> tuple[list[Order], list[str]]:
    """The orders that are valid on a map, and what is wrong with each of the others."""
    planner, orders, problems = Planner(Airspace(city)), [], []
    for entry in entries:
        if (order := entry.order) is None:
            problems.append(entry.problem)
            continue
        try:
            planner.check_waypoints(delivery_cases(order)[-1] if isinstance(order, Delivery) else order)
        except InvalidInput as error:
            problems.append(f"{entry.where}, {error}")
        else:
            orders.append(order)
    return orders, problems
