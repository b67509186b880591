"""The notice for orders whose start is long past, which mostly means a wrong date or time zone."""

from collections.abc import Iterable

from core.requests import Order

LONG_PAST_S = 300.0
_UNITS = (("days", 86_400), ("hours", 3_600), ("minutes", 60))


def past_start_notices(orders: Iterable[Order], now_s: float) -> list[str]:
    """One notice for all the orders, or none. `now_s` is the USS's time."""
    late = [(now_s - x.start_s, x.id) for x in orders if x.start_s is not None and now_s - x.start_s > LONG_PAST_S]
    if not late:
        return []
    age_s, id = max(late, key=lambda pair: pair[0])
    age = next(f"{age_s / unit_s:,.0f} {unit}" for unit, unit_s in _UNITS if age_s >= 2 * unit_s)
    which = f"the start of {id!r} is {age} in the past by the USS's clock"
    if len(late) > 1:
        which = f"{len(late):,} orders have a start in the past by the USS's clock, up to {age} ({id!r})"
    return [f"{which}; a new flight leaves now, and its deadlines still count from its start"]
