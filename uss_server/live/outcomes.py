"""Tells an authority what its zones have done to whom."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from core.flights import Event, EventKind, Flight, FlightKey, FlightState
from core.planning.replanning import is_landing_on_a_free_spot
from core.zones import FlightOutcome, ZoneOutcome
from uss_server.live.state import LiveState

UNCHANGED = "unchanged"


def outcome_of(
    live: LiveState, events: Sequence[Event], zone_ids: Collection[str] = (), touched: Iterable[FlightKey] = ()
) -> ZoneOutcome:
    """Each flight counts once, by the last thing that happened to it. A diverted flight stays diverted.

    `touched` are the flights that were in the new zones. Those that land before they can react are listed too.
    """
    results: dict[FlightKey, str] = {}
    for event in events:
        if event.flight and event.kind is not EventKind.CONFLICT:
            result = "cancelled" if event.kind is EventKind.ENDED else event.kind.value
            if result != "rerouted" or results.get(event.flight.key) not in ("diverted", "resumed"):
                results[event.flight.key] = result
    counts, flights = Counter(results.values()), []
    for key, result in sorted((dict.fromkeys(touched, UNCHANGED) | results).items()):
        flight = live.flights.get(key)
        is_landing = result == "diverted" and flight and is_landing_on_a_free_spot(flight)
        inside_until_s = _inside_until_s(live, flight, zone_ids) if flight else None
        flights.append(FlightOutcome(*key, "landing" if is_landing else result, inside_until_s))
    late = sum(flight.inside_until_s is not None for flight in flights)
    areas = {event.area.key for event in events if event.area and event.kind is EventKind.AREA_CONFLICT}
    return ZoneOutcome(len(results), **counts, late=late, flights=tuple(flights), areas_in_conflict=len(areas))


def _inside_until_s(live: LiveState, flight: Flight, zone_ids: Collection[str]) -> float | None:
    airspace, planner, plan = live.airspace, live.planner, flight.plan
    if flight.state is FlightState.CONTINGENT and not flight.link_lost and len(plan.steps):
        _, vertex, layer = plan.steps[-1].tolist()
        if any(key in zone_ids for key in planner.closures.containing(vertex * airspace.graph.layers + max(layer, 0))):
            return math.inf

    def is_inside_after(tick: int) -> bool:
        return any(key in zone_ids for key in planner.closures_touched(plan, tick * airspace.tick_s))

    inside, outside = (
        airspace.tick_at(live.now_s),
        int(plan.steps[-1:, 0].sum()) + math.ceil(plan.envelope.time_s / airspace.tick_s),
    )
    if not is_inside_after(inside):
        return None
    while outside - inside > 1:
        middle = (inside + outside) // 2
        inside, outside = (middle, outside) if is_inside_after(middle) else (inside, middle)
    return outside * airspace.tick_s
