"""Which of many plans are in the way of one."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

from core.flights import Plan, Steps
from core.planning.planner import Planner
from core.planning.validation import comes_near

Key = TypeVar("Key", bound=Hashable)


class TimedPlan(NamedTuple):
    """A plan with what it reserves, and from when to when, margin included. Most are ruled out by those ticks alone."""

    first_tick: int
    last_tick: int
    steps: Steps
    margin_ticks: int
    plan: Plan


def timed(planner: Planner, plan: Plan) -> TimedPlan:
    steps, margin_ticks = planner.reserved(plan)
    first_tick, last_tick = (steps.item(0), steps.item(-3)) if len(steps) else (0, 0)
    return TimedPlan(first_tick - margin_ticks, last_tick + margin_ticks, steps, margin_ticks, plan)


def plans_in_the_way(empty: Planner, plan: Plan, others: Mapping[Key, TimedPlan]) -> list[Key]:
    """`empty` is a planner with no reservations, and is left so."""
    airspace, settings, own = empty.airspace, empty.airspace.city.settings, timed(empty, plan)
    reach_m = settings.separation_m + 2 * (plan.envelope.horizontal_m + airspace.drift_m + settings.edge_m)
    slack_ticks, points, edge_m = 2 * airspace.settle_ticks + 2, airspace.vertex_rows, float(settings.edge_m)
    since, until = own.first_tick - slack_ticks, own.last_tick + slack_ticks
    reach_ticks = own.margin_ticks + slack_ticks
    near = [
        key
        for key, (first_tick, last_tick, steps, margin_ticks, _) in others.items()
        if first_tick <= until
        and last_tick >= since
        and comes_near(points, own.steps, steps, edge_m, reach_m, reach_ticks + margin_ticks)
    ]
    empty.reservations.reserve(own.steps, own.margin_ticks)
    try:
        return [key for key in near if empty.meets_traffic(others[key].plan)]
    finally:
        empty.reservations.clear()
