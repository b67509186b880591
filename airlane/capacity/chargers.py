"""Compares placements of chargers by serving the user's orders with each, as `airlane simulate` would."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from airlane.capacity.charger_sites import propose_sites
from airlane.capacity.variants import Variant
from airlane.experiments.trial import START_S
from airlane.simulation import Simulation, clock_readings_s
from airlane.workloads import place_chargers
from core.airspace.airspace import Airspace
from core.flights import Reason
from core.formats.flights import Status
from core.formats.orders import Entry
from core.geo import Position
from core.maps.mapfile import from_bytes
from core.requests import Delivery, Order

OWN, K_MEANS, PROPOSED = "as ordered", "k-means", "proposed"
DEFAULT_SITES = 4
FITTED_AT_MOST = 1000
HALVED_FROM = 400
"""Of this many deliveries or more, at least half have no part in the choice of sites, and so can test it."""
_TRAFFIC = (Reason.NO_ROUTE, Reason.WORK_BUDGET)


@dataclass(frozen=True, slots=True)
class Replay:
    """Each list has the indexes of some of the orders."""

    served: list[int]
    crowded_out: list[int]
    """They could fly with no traffic."""


class Placement(NamedTuple):
    name: str
    sites: tuple[Position, ...]
    in_range_percent: float
    served_percent: float
    unseen_served_percent: float | None
    """Among the deliveries that the choice of sites did not see."""


class SiteChoice(NamedTuple):
    sites: dict[str, tuple[Position, ...]]
    deliveries: frozenset[int]
    unseen: frozenset[int]

    def placement(self, name: str, replay: Replay) -> Placement:
        def percent(among: frozenset[int], *lists: list[int]) -> float:
            return 100 * sum(len(among.intersection(indexes)) for indexes in lists) / len(among)

        in_range = percent(self.deliveries, replay.served, replay.crowded_out)
        unseen = percent(self.unseen, replay.served) if self.unseen else None
        return Placement(name, self.sites[name], in_range, percent(self.deliveries, replay.served), unseen)


def own_sites(orders: Sequence[Order]) -> tuple[Position, ...]:
    return tuple(dict.fromkeys(site for order in orders if isinstance(order, Delivery) for site in order.chargers))


def choose_sites(variant: Variant, orders: Sequence[Order], count: int) -> SiteChoice:
    deliveries = {index: order for index, order in enumerate(orders) if isinstance(order, Delivery)}
    shuffled = np.random.default_rng(0).permutation(list(deliveries)).tolist()
    fitted = min(len(shuffled) // 2, FITTED_AT_MOST) if len(shuffled) >= HALVED_FROM else len(shuffled)
    k_means = place_chargers(variant.city, count)
    proposed = propose_sites(Airspace(variant.city), variant.zones, [deliveries[x] for x in shuffled[:fitted]], k_means)
    sites = {OWN: own_sites(orders), K_MEANS: k_means, PROPOSED: proposed}
    return SiteChoice(sites, frozenset(deliveries), frozenset(shuffled[fitted:]))


def with_chargers(orders: Sequence[Order], sites: tuple[Position, ...]) -> list[Order]:
    return [replace(order, chargers=sites) if isinstance(order, Delivery) else order for order in orders]


def run_replay(pickled_inputs: bytes, sites: tuple[Position, ...] | None) -> Replay:
    """With no `sites`, the orders keep their own chargers. Each gets an id of its own, so that none is a repeat."""
    map_bytes, zones, orders = pickle.loads(pickled_inputs)
    orders = orders if sites is None else with_chargers(orders, sites)
    entries = [Entry("", str(index), replace(order, id=str(index))) for index, order in enumerate(orders)]
    simulation = Simulation(from_bytes(map_bytes), entries, clock_readings_s(entries, START_S), zones=zones)
    replay = Replay([], [])
    for index, record in enumerate(simulation.run()):
        if record.status is Status.APPROVED:
            replay.served.append(index)
        elif record.status is Status.REJECTED and record.reason.startswith(_TRAFFIC):
            replay.crowded_out.append(index)
    return replay
