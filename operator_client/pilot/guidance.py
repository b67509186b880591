"""Chooses the track to fly: a sortie of the flight's newest version or, failing that, a stop and a landing."""

import logging
import math

from core.aircraft import AircraftProfile
from core.flights import Flight, FlightState, Telemetry
from operator_client.ground import Ground
from operator_client.pilot.setpoints import SmoothTrack, stop_and_land

log = logging.getLogger("airlane.pilot")

SPOOL_UP_S = 1.5
"""How long before its take-off time a sortie is begun."""
SHORT_STOP_S = 10.0
"""A stop shorter than this leaves no time to disarm and arm again."""
HOVER_S = 60.0
"""How long an aircraft with no plan waits for one before it lands."""
FARTHEST_ENVELOPES = 4.0
"""From farther off than this, flying straight at the setpoint would cut across the streets."""


class Guidance:
    def __init__(self, flight: Flight, profile: AircraftProfile, ground: Ground) -> None:
        self._profile, self._ground = profile, ground
        self._unplanned: SmoothTrack | None = None
        self._given_up = False
        self._adopt(flight)

    @property
    def is_unplanned(self) -> bool:
        """Whether the last track chosen was not the USS's."""
        return self._unplanned is not None

    def follow(self, flight: Flight) -> None:
        if flight is not self.flight:
            self._adopt(flight)

    def next_sortie(self, now_s: float) -> SmoothTrack | None:
        """For an aircraft on the ground: the first sortie that is not all but over."""
        return next((sortie for sortie in self._sorties if now_s < min(sortie.last_metre_s, sortie.end_s)), None)

    def planned(self, now_s: float) -> SmoothTrack | None:
        """The latest sortie to have begun, unless it has come to an end in the air."""
        begun = [sortie for sortie in self._sorties if sortie.start_s - SPOOL_UP_S <= now_s]
        # At a stop of no length, one sortie must be flown to its end before the next.
        sortie = next((sortie for sortie in begun if now_s < sortie.end_s), begun[-1] if begun else None)
        if sortie is None or (sortie.last_metre_s == math.inf and now_s >= sortie.end_s):
            return None
        return sortie

    def track(self, aircraft: Telemetry, now_s: float) -> SmoothTrack:
        """For an aircraft in the air. Once it has given up a version, only a newer one is taken up."""
        sortie = None if self._given_up else self.planned(now_s)
        if sortie and self._is_near(sortie, aircraft):
            self._unplanned = None
            return sortie
        self._given_up = True
        if self._unplanned is None or not self._is_near(self._unplanned, aircraft):
            waits = self.flight.state.is_open and aircraft.height_m > self._profile.envelope_vertical_m
            self._unplanned = stop_and_land(
                aircraft, self._profile, hover_s=HOVER_S if waits else 0.0, ground=self._ground
            )
            cause = "too far from the plan to rejoin it" if sortie else "in the air with no plan to fly"
            log.warning("%s: %s", cause, f"hovering for {HOVER_S:g} s, then landing" if waits else "landing here")
        return self._unplanned

    def is_short_stop(self, track: SmoothTrack) -> bool:
        """Whether another sortie follows this one so soon that the motors must keep turning."""
        gaps_s = [sortie.start_s - track.end_s for sortie in self._sorties if sortie is not track]
        return not self.is_unplanned and any(0 <= gap_s < SHORT_STOP_S for gap_s in gaps_s)

    def is_final(self, track: SmoothTrack) -> bool:
        """Whether this is the sortie that lands in the last group, or where the flight is diverted to."""
        visits, groups = self.flight.plan.visits, self.flight.request.groups
        return track in self._sorties[-1:] and bool(visits) and visits[-1].group >= len(groups) - 1

    def _adopt(self, flight: Flight) -> None:
        self.flight, self._given_up = flight, False
        sorties = () if flight.state is FlightState.CANCELLED else flight.plan.sorties
        self._sorties = [SmoothTrack(sortie, self._ground) for sortie in sorties]

    def _is_near(self, track: SmoothTrack, aircraft: Telemetry) -> bool:
        setpoint, profile = track.at(aircraft.time_s), self._profile
        return (
            aircraft.position.distance_m(setpoint.position) <= FARTHEST_ENVELOPES * profile.envelope_horizontal_m
            and abs(aircraft.height_m - setpoint.height_m) <= FARTHEST_ENVELOPES * profile.envelope_vertical_m
        )
