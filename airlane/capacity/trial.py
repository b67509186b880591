"""Serves one demand on one variant with one seed, and notes where flights go and where they lose time."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from airlane.capacity.demand import Demand, OwnOrders
from airlane.experiments.trial import FORGET_EVERY_S, START_S
from core.airspace.airspace import Airspace
from core.compiled.cache import loading_kernels
from core.errors import InvalidInput
from core.flights import GROUND, Plan, Reason, Rejection, Steps
from core.maps.generated import grid_city
from core.maps.mapfile import from_bytes
from core.planning.obstruction import blocked_delays
from core.planning.planner import Planner, warm_up
from core.requests import Deadline, Delivery, GroupRequest, Order
from core.zones import Zone
from operator_client.cases import delivery_cases

LONGEST_FILL_S = 3600.0
SAMPLED_ORDERS = 100


class Inputs(NamedTuple):
    """All that a variant's trials share. It travels pickled, so a worker needs no shared disk."""

    map_bytes: bytes
    zones: tuple[Zone, ...]
    demand: Demand


@dataclass(frozen=True, slots=True)
class Load:
    demand_per_h: float
    seed: int
    window_s: float
    """For how long orders are counted, once the sky has filled."""
    max_delay_s: float
    """How much later than with no traffic an order may land."""
    least_orders: int
    """At a low demand the window is stretched until it holds this many."""


@dataclass(frozen=True, slots=True)
class Measures:
    """Of the orders in the window. The lists have an entry for each vertex."""

    window_s: float
    orders: int
    possible: int
    """Those that could fly with no traffic."""
    admitted: int
    out_of_work: int
    delay_s: float
    flight_s: float
    """Both are summed over the admitted."""
    passes: list[int]
    lost_at_pads_s: list[float]
    """On take-offs, landings and the ground. An order that is refused counts as the longest delay."""
    lost_on_lanes_s: list[float]


class Quickest(NamedTuple):
    """An order's flight with no traffic, from tick 0."""

    cases: list[GroupRequest]
    """The requests to try in turn."""
    steps: Steps
    ticks: int


class OrderOutcome(NamedTuple):
    start_tick: int
    quickest: Quickest | None
    """None if the order is impossible."""
    found: Plan | Rejection | None


def load_kernels(on_compile: Callable[[], None] | None = None) -> None:
    """Compile before the workers start. The study's own kernel takes too short a time to announce."""
    warm_up(on_compile)
    with loading_kernels(lambda: None):
        blocked_delays(Planner(Airspace(grid_city(2, 1))), np.zeros((1, 3), np.int64), 1)


def run_load(pickled_inputs: bytes, load: Load) -> Measures:
    inputs, airspace = _unpickled(pickled_inputs)
    simulation = LoadSimulation(airspace, inputs, load)
    tick_s, most_ticks = airspace.tick_s, airspace.tick_at(load.max_delay_s)
    passes, lost_s = np.zeros(len(airspace.degrees), np.int64), np.zeros((2, len(airspace.degrees)))
    orders = possible = admitted = out_of_work = delay_ticks = 0
    flight_s = 0.0
    for start_tick, quickest, found in simulation.answers():
        if start_tick < simulation.first_counted_tick:
            continue
        orders += 1
        if quickest is None:
            continue
        possible += 1
        late_ticks = most_ticks + 1
        if isinstance(found, Plan):
            admitted += 1
            late_ticks = max(int(found.steps[-1, 0]) - start_tick - quickest.ticks, 0)
            delay_ticks += late_ticks
            flight_s += found.visits[-1].arrive_s - found.visits[0].depart_s
            vertices = found.steps[:, 1]
            np.add.at(passes, vertices[np.diff(vertices, prepend=-1) != 0], 1)
        elif found is not None:
            out_of_work += found.reason is Reason.WORK_BUDGET
        if late_ticks:
            steps = quickest.steps + np.array([start_tick, 0, 0])
            margin_ticks = airspace.tick_from(quickest.cases[0].time_margin_s)
            counts = blocked_delays(simulation.planner, steps, late_ticks, margin_ticks)
            if len(worst := np.flatnonzero(counts == max(counts.max(), 1))):
                on_lanes = (steps[worst, 2] != GROUND) & (steps[worst + 1, 2] != GROUND)
                np.add.at(lost_s, (on_lanes * 1, steps[worst, 1]), min(late_ticks, most_ticks) * tick_s / len(worst))
    totals = orders, possible, admitted, out_of_work, delay_ticks * tick_s, flight_s
    return Measures(simulation.window_s, *totals, passes.tolist(), *lost_s.round(2).tolist())


class LoadSimulation:
    """Orders arrive at random times (a Poisson process) and are served first come, first served."""

    def __init__(self, airspace: Airspace, inputs: Inputs, load: Load) -> None:
        self._airspace, self._demand, self._load = airspace, inputs.demand, load
        self.planner, self._empty = Planner(airspace), Planner(airspace)
        for planner in (self.planner, self._empty):
            planner.close_all(dict(enumerate(inputs.zones)))
        self._known: dict[int, Quickest | None] = {}
        sample = map(self._quickest, islice(self._demand.orders(np.random.default_rng(0)), SAMPLED_ORDERS))
        long_ticks = float(np.quantile([quickest.ticks for quickest in sample if quickest] or [0], 0.9))
        fill_s = min(long_ticks * airspace.tick_s + 2 * load.max_delay_s, LONGEST_FILL_S)
        self.first_counted_tick = airspace.tick_from(START_S + fill_s)
        self.window_s = max(load.window_s, 3600 * load.least_orders / load.demand_per_h)

    def answers(self) -> Iterator[OrderOutcome]:
        """Each is yielded before its flight is reserved, so that the caller sees the traffic that it met."""
        airspace, load = self._airspace, self._load
        for_times, for_orders = np.random.default_rng(load.seed).spawn(2)
        end_s = self.first_counted_tick * airspace.tick_s + self.window_s
        now_s = forgotten_s = START_S
        for order in self._demand.orders(for_orders):
            now_s += for_times.exponential(3600 / load.demand_per_h)
            if now_s >= end_s:
                return
            if now_s - forgotten_s >= FORGET_EVERY_S:
                self.planner.forget(forgotten_s := now_s)
            start_tick, quickest = airspace.tick_from(now_s), self._quickest(order)
            found = self._plan(quickest, start_tick * airspace.tick_s) if quickest else None
            yield OrderOutcome(start_tick, quickest, found)
            if isinstance(found, Plan):
                self.planner.reserve(found)

    def _plan(self, quickest: Quickest, start_s: float) -> Plan | Rejection:
        refusals = []
        for case in quickest.cases:
            if isinstance(found := self.planner.plan(case, start_s), Plan):
                return found
            refusals.append(found)
        return max(refusals, key=lambda refusal: refusal.reason is Reason.WORK_BUDGET)

    def _quickest(self, order: Order) -> Quickest | None:
        if not isinstance(self._demand, OwnOrders):
            return self._find_quickest(order)
        if id(order) not in self._known:
            self._known[id(order)] = self._find_quickest(order)
        return self._known[id(order)]

    def _find_quickest(self, order: Order) -> Quickest | None:
        """As the agent would book it: the first case that has a plan. The later ones are left to try in traffic."""
        cases = delivery_cases(order) if isinstance(order, Delivery) else [order]
        for number, case in enumerate(cases):
            try:
                plan = self._empty.plan(case, 0.0)
            except InvalidInput:
                return None
            if isinstance(plan, Plan):
                due_s = plan.visits[-1].arrive_s + self._load.max_delay_s
                timed = [_landing_by(later, due_s) for later in cases[number:]]
                return Quickest(timed, plan.steps, int(plan.steps[-1, 0]))
        return None


def _landing_by(request: GroupRequest, seconds: float) -> GroupRequest:
    return replace(request, deadlines=(*request.deadlines, Deadline(len(request.groups) - 1, seconds)))


@lru_cache(maxsize=4)
def _unpickled(pickled_inputs: bytes) -> tuple[Inputs, Airspace]:
    inputs: Inputs = pickle.loads(pickled_inputs)
    return inputs, Airspace(from_bytes(inputs.map_bytes))
