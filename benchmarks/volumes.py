"""How tight the published volumes are, what it costs to keep them disjoint, and to plan round another USS's."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from statistics import mean

from airlane.verify import measure_with_envelopes
from benchmarks.common import START_S, Figures, Maps
from core.airspace.airspace import Airspace
from core.flights import Flight, Plan
from core.intents import Intent
from core.planning.flight_volumes import intent_of
from core.planning.planner import Planner
from core.requests import GroupRequest
from core.volumes import VolumeArrays
from uss_server.live.traffic import LiveSettings, Traffic

DEMANDS = ((1, 200), (3, 900))
"""Requests a second, and how many. Overlaps are counted for the first."""
FOREIGN_REQUESTS = 300


@dataclass
class Bookings:
    """Books requests as a server would, on a clock that stands at each one's start."""

    traffic: Traffic
    flights: list[Flight] = field(default_factory=list)
    cpu_s: float = 0.0

    def book(self, request: GroupRequest, now_s: float | None = None) -> None:
        now_s, began_s = now_s or request.start_s or START_S, time.process_time()
        self.traffic.advance(now_s)
        if isinstance(flight := self.traffic.book("acme", request, now_s), Flight):
            self.flights.append(flight)
        self.traffic.commit()
        self.cpu_s += time.process_time() - began_s

    def figures(self, requests: Sequence[GroupRequest]) -> Figures:
        """A flight's delay is how much later it lands than it would in the empty airspace."""
        empty = Planner(self.traffic.planner.airspace)
        alone = ((flight.plan, empty.plan(flight.request, START_S)) for flight in self.flights)
        delays_s = [a.visits[-1].arrive_s - b.visits[-1].arrive_s for a, b in alone if isinstance(b, Plan)]
        found = measure_with_envelopes((flight.plan.sorties, flight.plan.envelope) for flight in self.flights)
        return {
            "admitted_percent": 100 * len(self.flights) / len(requests),
            "mean_delay_s": mean(delays_s),
            "ms_per_request": 1000 * self.cpu_s / len(requests),
            "losses": (found.envelopes or found).losses,
        }

    def intents(self) -> list[Intent]:
        return [intent_of(self.traffic.planner.airspace, flight) for flight in self.flights]


def overlaps_and_their_cost(maps: Maps) -> Figures:
    """Both maps have the settings that `airlane map build` gives them."""
    figures = Figures()
    for aircraft in maps.aircraft:
        airspace = Airspace(maps.city(floor_m=30.0) if aircraft == "ideal" else maps.multicopter_city())
        _ = airspace.conflicts
        for rate, count in DEMANDS:
            requests = maps.requests_for(airspace.city, maps.scaled(count), rate_per_s=rate)
            for name, may_overlap in (("permitted", True), ("disjoint", False)):
                run = Bookings(Traffic(airspace, live=LiveSettings(equal_priority_overlaps=may_overlap)))
                for request in requests:
                    run.book(request)
                found = run.figures(requests) | (_tightness(run, may_overlap) if rate == DEMANDS[0][0] else {})
                figures |= _named(f"{aircraft}_{rate}_per_s_{name}", found)
        figures |= _named(f"{aircraft}_foreign", _beside_another_uss(maps, airspace))
    return figures


def _tightness(run: Bookings, may_overlap: bool) -> Figures:
    arrays = [VolumeArrays(intent.volumes) for intent in run.intents()]
    overlapping = len({id(one) for pair in combinations(arrays, 2) if pair[0].meets(pair[1]) for one in pair})
    return {
        "overlapping" if may_overlap else "overlap_faults": overlapping,
        "mean_volumes": mean(float(len(one.volumes)) for one in arrays),
        "most_volumes": max(len(one.volumes) for one in arrays),
    }


def _beside_another_uss(maps: Maps, airspace: Airspace) -> Figures:
    """Each USS has a request a second on the same lanes. All of the other's are known before the first of ours."""
    count, theirs, ours = maps.scaled(FOREIGN_REQUESTS), Bookings(Traffic(airspace)), Bookings(Traffic(airspace))
    for request in replace(maps, seed=maps.seed + 1).requests_for(airspace.city, count, rate_per_s=1):
        theirs.book(request)
    intents = {str(number): intent for number, intent in enumerate(theirs.intents())}
    ours.traffic.set_foreign_intents(intents, START_S)
    for request in (requests := maps.requests_for(airspace.city, count, rate_per_s=1)):
        ours.book(request, START_S)
    updates_s = []
    for name, intent in intents.items():
        began_s = time.process_time()
        ours.traffic.set_foreign_intents({name: None}, START_S)
        ours.traffic.set_foreign_intents({name: intent}, START_S)
        updates_s.append(time.process_time() - began_s)
    moved, foreign = len(ours.traffic.pending_events), [VolumeArrays(x.volumes) for x in intents.values()]
    own = [VolumeArrays(intent.volumes) for intent in ours.intents()]
    return ours.figures(requests) | {
        "intents": len(intents),
        "ms_per_update": 1000 * mean(updates_s),
        "longest_update_ms": 1000 * max(updates_s),
        "overlap_faults": sum(any(map(one.meets, foreign)) for one in own),
        "needless_replan_faults": moved,
    }


def _named(prefix: str, figures: Figures) -> Figures:
    return {f"{prefix}_{name}": value for name, value in figures.items()}
