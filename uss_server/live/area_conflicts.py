"""What stands in the way of an area. Nothing here changes the traffic, and no text says whose anything is."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from core.area_bookings import AreaBooking, AreaKey
from core.flights import Flight, FlightKey, FlightState, Reason, Track
from core.intents import UNKNOWN_PRIORITY, Volume4D
from core.planning.area_geometry import AreaGeometry
from core.volumes import VolumeArrays, intersect
from uss_server.live import intents
from uss_server.live.priority import must_yield
from uss_server.live.state import LiveState

AIRCRAFT = "airspace that is kept for an aircraft"
AREA = "another area"
CONSTRAINT = "a constraint"
FLIGHTS = "booked flights"
OPERATION = "an operation of another USS"
UNKNOWN = "the airspace of a USS that does not answer"
ZONE, HOLD = "zone ", "hold "
"""Each is followed by the id."""
GIVES_WAY = "another USS's operation must give way"
"""In the note of an area that outranks it."""


class Obstacle(NamedTuple):
    text: str
    source: Hashable
    """Tells it from others with the same text."""
    until_s: float

    @property
    def reason(self) -> Reason:
        return Reason.ZONE if self.text.startswith((ZONE, HOLD, CONSTRAINT)) else Reason.CONFLICT


class InTheWay(NamedTuple):
    """All that an area meets: what it must respect, and what would give way to it."""

    obstacles: list[Obstacle]
    flights: list[Flight]
    areas: list[AreaBooking]


class AreaConflicts:
    def __init__(self, live: LiveState, areas: Mapping[AreaKey, AreaBooking], geometry: AreaGeometry) -> None:
        self._live, self._areas, self._geometry = live, areas, geometry

    def meeting(self, area: AreaBooking, *, flights: bool = True) -> InTheWay:
        live, priority = self._live, area.intent.priority
        found = InTheWay([*self.zones(area), *self.foreign(area), *self.aircraft(area, all_protections=True)], [], [])
        found.obstacles.extend(self._unknown(area))
        for other in self._areas_near(area):
            if other.intent.priority < priority and not has_begun(other, live.now_s):
                found.areas.append(other)
            else:
                found.obstacles.append(Obstacle(AREA, other.key, other.end_s))
        return self._with_flights(found, self._flights_near(area), priority) if flights else found

    def with_published(self, area: AreaBooking, found: InTheWay) -> InTheWay:
        """Add the flights that keep the separation, but whose published volumes it meets. It is the slowest check."""
        keys = intents.flights_meeting(self._live, area.intent, {flight.key for flight in found.flights})
        return self._with_flights(found, dict.fromkeys(keys, area.start_s), area.intent.priority)

    def flights_to_move(self, area: AreaBooking) -> list[FlightKey]:
        near = self._flights_near(area)
        return [*near, *intents.flights_meeting(self._live, area.intent, near)]

    def zones(self, area: AreaBooking) -> Iterator[Obstacle]:
        zones = list(self._live.zones.values())
        for number, until_s in self._geometry.zones_met(self._ahead(area), zones, area.request):
            zone_id = zones[number].id
            yield Obstacle((HOLD if self._live.is_weather_hold(zone_id) else ZONE) + zone_id, zone_id, until_s)

    def foreign(self, area: AreaBooking) -> Iterator[Obstacle]:
        """By the standard's rule, which is intersection. Nothing would separate aircraft in an overlap, so one of
        equal priority is in the way whatever the regulator permits, as is any aircraft that is off its plan.
        """
        ahead = self._ahead(area)
        for name, intent in self._live.foreign_intents.items():
            is_firm = intent.is_constraint or intent.priority >= area.intent.priority
            if intersect(ahead, volumes := intent.all_volumes if is_firm else intent.off_nominal_volumes):
                yield Obstacle(CONSTRAINT if intent.is_constraint else OPERATION, name, max(x.end_s for x in volumes))

    def other_areas(self, area: AreaBooking) -> Iterator[Obstacle]:
        return (Obstacle(AREA, other.key, other.end_s) for other in self._areas_near(area))

    def aircraft(self, area: AreaBooking, *, all_protections: bool = False) -> Iterator[Obstacle]:
        """Aircraft that are off their plans, or may be. The protection of one that is only late bars new areas."""
        live, ahead = self._live, self._ahead(area)
        keys = [key for key in live.protections if all_protections or key in live.kept_since]
        for number, until_s in self._geometry.zones_met(ahead, [live.protections[key] for key in keys], None):
            yield Obstacle(AIRCRAFT, keys[number], until_s)
        tracks: list[tuple[Hashable, Track, float]]
        tracks = [(name.flight, piece, name.margin_s) for name, piece in live.replaced_plans.items()]
        tracks += [(name, plan.join, plan.envelope.time_s) for name, plan in live.planner.joins.items()]
        for number, until_s in self._geometry.tracks_near(ahead, [x[1:] for x in tracks]).items():
            yield Obstacle(AIRCRAFT, tracks[number][0], until_s)

    def _with_flights(self, found: InTheWay, until_s: Mapping[FlightKey, float], priority: int) -> InTheWay:
        live, obstacles, flights = self._live, list(found.obstacles), list(found.flights)
        for key in until_s:
            if must_yield(live, live.flights[key], priority):
                flights.append(live.flights[key])
            else:
                obstacles.append(Obstacle(FLIGHTS, key, until_s[key]))
        return InTheWay(obstacles, flights, found.areas)

    def _flights_near(self, area: AreaBooking) -> dict[FlightKey, float]:
        """The lane flights within the separation, and until when."""
        live, start_s, end_s = self._live, max(area.start_s, self._live.now_s), area.end_s
        tracks = [
            (key, track, flight.plan.envelope.time_s)
            for key, flight in live.flights.items()
            for track in self._tracks(flight)
            if track[0, 0] - flight.plan.envelope.time_s < end_s
            and start_s < track[-1, 0] + flight.plan.envelope.time_s
        ]
        for spot, (vertex, during) in live.spots.items():
            place = (*live.airspace.city.degrees[vertex], 0.0)
            tracks.append((spot.flight, np.array([(during.start_s, *place), (during.end_s, *place)]), 0.0))
        near = self._geometry.tracks_near(self._ahead(area), [x[1:] for x in tracks])
        return {tracks[number][0]: until_s for number, until_s in sorted(near.items())}

    def _unknown(self, area: AreaBooking) -> Iterator[Obstacle]:
        """It bars a decision, and is no conflict for an area that is booked."""
        for name, intent in self._live.foreign_intents.items():
            if intent.priority == UNKNOWN_PRIORITY and intersect(self._ahead(area), intent.all_volumes):
                yield Obstacle(UNKNOWN, name, math.inf)

    def _tracks(self, flight: Flight) -> tuple[Track, ...]:
        """A real aircraft also holds its spot on the ground between sorties."""
        sorties = flight.plan.sorties
        return (np.concatenate(sorties),) if len(sorties) > 1 and self._live.airspace.graph.reserves_ground else sorties

    def _areas_near(self, area: AreaBooking) -> list[AreaBooking]:
        ahead, gap_m = self._ahead(area), self._live.airspace.city.settings.separation_m
        arrays, held = VolumeArrays(area.intent.all_volumes), self._live.held
        others = (
            x for key, x in self._areas.items() if key != area.key and _may_be_near(arrays, held[key].volumes, gap_m)
        )
        return [other for other in others if self._geometry.are_near(ahead, other.intent.all_volumes, gap_m)]

    def _ahead(self, area: AreaBooking) -> list[Volume4D]:
        """What has passed is in nobody's way."""
        now_s = self._live.now_s
        return [replace(x, start_s=max(x.start_s, now_s)) for x in area.intent.all_volumes if x.end_s > now_s]


def _may_be_near(some: VolumeArrays, others: VolumeArrays, gap_m: float) -> bool:
    """Judged by their times and the balls around them, which is quick."""
    if max(some.first_s, others.first_s) >= min(some.last_s, others.last_s):
        return False
    apart_m = np.linalg.norm(some.centres[:, None] - others.centres, axis=2) - some.radii_m[:, None] - others.radii_m
    return bool(apart_m.min() < 2 * gap_m)


def has_begun(area: AreaBooking, now_s: float) -> bool:
    """Whether an aircraft may be in it. Its operator need not have activated it."""
    return area.state is not FlightState.ACCEPTED or area.start_s <= now_s
