"""Which of many plans are in the way of one."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

from core.flights import Plan
from core.planning.planner import Planner
from core.planning.validation import comes_near

Key = TypeVar("Key", bound=Hashable)


def plans_in_the_way(empty: Planner, plan: Plan, others: Mapping[Key, Plan]) -> list[Key]:
    """`empty` is a planner with no reservations, and is left so."""
    airspace, settings = empty.airspace, empty.airspace.city.settings
    reach_m = settings.separation_m + 2 * (plan.envelope.horizontal_m + airspace.drift_m + settings.edge_m)
    steps, margin_ticks = empty.reserved(plan)
    reach_ticks, points, near = margin_ticks + 2 * airspace.settle_ticks + 2, airspace.vertex_rows, []
    first_tick, last_tick = steps.item(0) - reach_ticks - 1, steps.item(-3) + reach_ticks + 1
    for key, other in others.items():
        margin = other.envelope.time_s / airspace.tick_s
        if (
            not len(other.steps)
            or other.steps.item(0) - margin > last_tick
            or other.steps.item(-3) + margin < first_tick
        ):
            continue
        other_steps, other_ticks = empty.reserved(other)
        if comes_near(points, steps, other_steps, float(settings.edge_m), reach_m, reach_ticks + other_ticks):
            near.append(key)
    empty.reservations.reserve(steps, margin_ticks)
    try:
        return [key for key in near if empty.meets_traffic(others[key])]
    finally:
        empty.reservations.release(steps, margin_ticks)
