"""Serves a file of orders in one process, in file order, on a virtual clock."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import cast

from airlane.local_uss import LocalUss
from core.airspace.city import CityMap, Model
from core.flights import Plan, Rejection
from core.formats.flights import FlightRecord, approved, invalid, rejected
from core.formats.orders import Entry
from core.planning import in_order
from core.planning.planner import warm_up
from core.requests import Delivery, GroupRequest
from core.zones import Zone
from operator_client import Agent
from operator_client.records import answer_entry

LEAST_IN_ORDER = 64
"""Fewer group requests in a row are not worth starting threads for."""


def clock_readings_s(entries: Sequence[Entry], now_s: float) -> list[float]:
    """The virtual clock at each order: the earliest start still to come, or where it last stood if none is.

    A file with no start at all runs at the next whole second after `now_s`.
    """
    starts_s = [entry.order.start_s if entry.order else None for entry in entries]
    earliest_s = next((start_s for start_s in reversed(starts_s) if start_s is not None), float(math.ceil(now_s)))
    readings_s = []
    for start_s in reversed(starts_s):
        earliest_s = earliest_s if start_s is None else min(earliest_s, start_s)
        readings_s.append(max(earliest_s, 0.0))
    return readings_s[::-1]


class Simulation:
    """Building it does all the start-up, so that `run` can be timed."""

    def __init__(
        self,
        city: CityMap,
        entries: Sequence[Entry],
        readings_s: Sequence[float],
        *,
        zones: Iterable[Zone] = (),
        on_compile: Callable[[], None] | None = None,
    ) -> None:
        self._entries, self._readings_s = entries, readings_s
        self._now_s = readings_s[0] if readings_s else 0.0
        is_layered = city.settings.model is Model.LAYERED
        if is_layered:
            warm_up(on_compile)
        if is_layered and len(entries) >= LEAST_IN_ORDER:
            in_order.warm_up(on_compile)
        repeated = {id for id, count in Counter(entry.id for entry in entries).items() if count > 1}
        self._uss = uss = LocalUss(city, lambda: self._now_s, zones=zones, remember=repeated)
        # In process a planning call costs no more than a local check, so a group request goes straight to the USS.
        # The paper's greedy search would prove nothing about a delivery either.
        self._for_groups = Agent(uss, check_locally=False)
        self._for_deliveries = Agent(uss, check_locally=is_layered)
        if any(isinstance(entry.order, Delivery) for entry in entries):
            self._for_deliveries.prepare(on_compile=on_compile)

    def run(self) -> Iterator[FlightRecord]:
        for is_plain, run in groupby(zip(self._entries, self._readings_s, strict=True), self._is_plain):
            timed = list(run)
            if is_plain and len(timed) >= LEAST_IN_ORDER:
                yield from self._book_in_order(timed)
                continue
            for entry, self._now_s in timed:
                agent = self._for_deliveries if isinstance(entry.order, Delivery) else self._for_groups
                yield answer_entry(agent, entry)

    def _is_plain(self, timed: tuple[Entry, float]) -> bool:
        """Whether the agent would only pass the order on."""
        return isinstance(order := timed[0].order, GroupRequest) and self._uss.can_book_in_order(order)

    def _book_in_order(self, timed: list[tuple[Entry, float]]) -> Iterator[FlightRecord]:
        requests = [(cast(GroupRequest, entry.order), now_s) for entry, now_s in timed]
        for (entry, _), (request, _), outcome in zip(timed, requests, self._uss.book_in_order(requests), strict=True):
            if isinstance(outcome, Plan):
                yield approved(request.id, outcome, case=request.case)
            elif isinstance(outcome, Rejection):
                yield rejected(entry.id, outcome)
            else:
                yield invalid(entry.id, f"{entry.where}, {outcome}")
