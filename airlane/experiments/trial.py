"""Runs one planner on one workload, and measures the flights that it admits."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from airlane import workloads
from airlane.experiments.results import Outcome
from airlane.experiments.studies import LEG_S, PlannerName, Reading, Trial
from airlane.verify import measure_separation
from airlane.workloads import Draw, Timing
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, MapSettings, Model, Way
from core.flights import Plan, Reason, Rejection, Track
from core.maps.mapfile import from_bytes
from core.paper.planner import PaperPlanner, WaitingPlanner
from core.planning.planner import Planner, warm_up
from core.requests import GroupRequest
from operator_client.cases import delivery_cases

START_S = 1_800_000_000.0
FORGET_EVERY_S = 30.0
HOPELESS = frozenset({Reason.UNREACHABLE, Reason.LIMIT, Reason.DEADLINE})
"""The layered planner's reasons that hold even with no traffic."""
_DRAWS: dict[str, Draw] = {Reading.TOTAL: Draw.TOTAL, Reading.TOTAL_DRAW: Draw.TOTAL, Reading.JUNCTIONS: Draw.JUNCTIONS}
_TIMINGS: dict[str, Timing] = {
    Reading.TOTAL: Timing.TOTAL,
    Reading.TOTAL_LIMIT: Timing.TOTAL,
    Reading.RUNNING_LIMIT: Timing.RUNNING,
}


def layered_map(city: CityMap) -> CityMap:
    """The map itself, or for a map of the paper's model, the default layers over its lanes from the ground up."""
    if city.settings.model is Model.LAYERED:
        return city
    layers = MapSettings().layers
    ceiling_m = max(city.settings.ceiling_m, (layers - 1) * city.settings.separation_m)
    settings = replace(city.settings, model=Model.LAYERED, layers=layers, ceiling_m=ceiling_m)
    return replace(city, settings=settings, lane_ways=np.full_like(city.lane_ways, Way.BY_LAYER))


def run_trial(map_bytes: bytes, trial: Trial) -> tuple[Trial, Outcome]:
    """Takes the map as a file's bytes, so that a worker on another machine needs no shared disk."""
    airspace = _airspace(map_bytes)
    orders = _orders(airspace.city, trial)
    planner = _planner(airspace, trial)
    # The first call loads compiled code, which is no part of the run time.
    planner.plan(orders[0][0], START_S)
    tally = _Tally()
    separation = measure_separation(_fly(planner, orders, tally), separation_m=airspace.city.settings.separation_m)
    return trial, Outcome(
        requests=len(orders),
        admitted=separation.flights,
        hopeless=tally.hopeless,
        out_of_work=tally.out_of_work,
        total_delay_s=tally.delay_s,
        cpu_s=tally.cpu_s,
        losses=separation.losses,
        flights_with_loss=separation.flights_with_loss,
    )


@dataclass(slots=True)
class _Tally:
    hopeless: int = 0
    out_of_work: int = 0
    delay_s: float = 0.0
    cpu_s: float = 0.0


@lru_cache(maxsize=1)
def _airspace(map_bytes: bytes) -> Airspace:
    return Airspace(from_bytes(map_bytes))


def _planner(airspace: Airspace, trial: Trial) -> Planner | PaperPlanner:
    if trial.planner is PlannerName.LAYERED:
        warm_up()
        _ = airspace.conflicts  # found on first use, which would otherwise count as run time
        return Planner(airspace)
    kind = PaperPlanner if trial.planner is PlannerName.PAPER else WaitingPlanner
    return kind(airspace.city, from_first_source=trial.scenario.reading == Reading.FIRST_SOURCE)


def _orders(city: CityMap, trial: Trial) -> list[list[GroupRequest]]:
    """For each order, the requests to try in turn."""
    scenario = trial.scenario
    if scenario.is_delivery:
        orders = workloads.deliveries(
            city,
            count=scenario.requests,
            warehouses=scenario.warehouses,
            chargers=scenario.chargers,
            rate_per_s=scenario.rate_per_s,
            start_s=START_S,
            seed=trial.seed,
        )
        return [delivery_cases(order) for order in orders]
    requests = workloads.group_requests(
        city,
        count=scenario.requests,
        groups=scenario.groups,
        group_size=scenario.group_size,
        rate_per_s=scenario.rate_per_s,
        leg_s=LEG_S,
        start_s=START_S,
        seed=trial.seed,
        draw=_DRAWS.get(scenario.reading, Draw.LEGS),
        timing=_TIMINGS.get(scenario.reading, Timing.LEGS),
    )
    return [[request] for request in requests]


def _fly(
    planner: Planner | PaperPlanner, orders: list[list[GroupRequest]], tally: _Tally
) -> Iterator[tuple[Track, ...]]:
    """Decide the orders in turn, each at its start, and yield the sorties of those admitted."""
    forgotten_s = START_S
    for cases in orders:
        now_s = cases[0].effective_start_s(START_S)
        began_s = time.thread_time()
        if now_s - forgotten_s >= FORGET_EVERY_S:
            planner.forget(forgotten_s := now_s)
        answer = _book(planner, cases, now_s)
        tally.cpu_s += time.thread_time() - began_s
        if isinstance(answer, Plan):
            goal = next((visit for visit in answer.visits if visit.label == "client"), answer.visits[-1])
            tally.delay_s += goal.arrive_s - now_s
            yield answer.sorties
        else:
            tally.hopeless += answer <= HOPELESS
            tally.out_of_work += Reason.WORK_BUDGET in answer


def _book(planner: Planner | PaperPlanner, cases: list[GroupRequest], now_s: float) -> Plan | set[Reason]:
    """Reserve the first case that has a plan, or give the reasons why none has."""
    reasons = set()
    for request in cases:
        answer = planner.plan(request, now_s)
        if not isinstance(answer, Rejection):
            planner.reserve(answer)
            return answer
        reasons.add(answer.reason)
    return reasons
