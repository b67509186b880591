"""A stand-in for an aircraft: a point that chases its plan at a bounded speed, and the faults that it can have."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from random import Random

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import Flight, FlightState, Telemetry, Velocity
from core.geo import Position
from core.planning.envelopes import in_metres, position_at
from uss_server.live.tracking import AIRBORNE_M

SPEED_RESERVE = 1.2
LATE_LANDING_M = 14.0
CONTINGENT_HOVER_S = 20.0


class Fault(StrEnum):
    NO_FIX = "no_fix"
    JUMP = "jump"
    WRONG_ID = "wrong_id"
    SKEWED_CLOCK = "skewed_clock"
    GAP = "gap"
    GAP_AND_HOVER = "gap_and_hover"
    GUST = "gust"
    LATE_TAKE_OFF = "late_take_off"
    MISSED_TAKE_OFF = "missed_take_off"
    LATE_LANDING = "late_landing"
    SILENT_LATE_LANDING = "silent_late_landing"


IN_FLIGHT_S = {
    Fault.NO_FIX: (1, 15),
    Fault.JUMP: (1, 3),
    Fault.WRONG_ID: (1, 3),
    Fault.SKEWED_CLOCK: (5, 40),
    Fault.GAP: (3, 40),
    Fault.GAP_AND_HOVER: (12, 90),
    Fault.GUST: (4, 8),
}
"""The faults that can begin at any time in the air, and how long each lasts."""
OF_THE_FLIGHT = (Fault.LATE_TAKE_OFF, Fault.MISSED_TAKE_OFF, Fault.LATE_LANDING, Fault.SILENT_LATE_LANDING)
SILENT = (Fault.GAP, Fault.GAP_AND_HOVER, Fault.SILENT_LATE_LANDING)


@dataclass
class Episode:
    fault: Fault
    start_s: float
    end_s: float
    stop_s: float = math.inf
    """From when the aircraft hovers."""
    offset: Floats = field(default_factory=lambda: np.zeros(3))


class Aircraft:
    def __init__(self, airspace: Airspace, flight: Flight, random: Random, flaw: Fault | None) -> None:
        self.airspace, self.random, self.flaw = airspace, random, flaw
        self.flight = flight
        """The latest version that it has received."""
        self.answered_plan = flight.plan
        """The plan in the latest reply to a report."""
        self.path = in_metres(airspace, np.concatenate(flight.plan.sorties))
        self.point, self.velocity = self.path[0, 1:].copy(), np.zeros(3)
        self.height_m = 0.0
        self.lag_s = random.uniform(2, 8) if flaw is Fault.LATE_TAKE_OFF else 0.0
        self.episode: Episode | None = None
        self.has_reported = self.has_flown = False
        self.still_from_s = math.inf
        """Since when it has hovered against its plan."""
        self.course_from_s = -math.inf
        """Since when its course has been set: its latest plan, or the start or end of its latest fault."""
        self._contingent_s = math.inf

    @property
    def is_silent(self) -> bool:
        return self.episode is not None and self.episode.fault in SILENT

    @property
    def is_airborne(self) -> bool:
        return self.height_m > 0.01

    def begin(self, fault: Fault, now_s: float, seconds: float, silence_s: float) -> None:
        turn, size_m = self.random.uniform(0, 2 * math.pi), 0.0
        if fault in (Fault.JUMP, Fault.GUST):
            size_m = self.random.uniform(200, 2000) if fault is Fault.JUMP else self.random.uniform(16, 30)
        self.episode = Episode(
            fault, now_s, now_s + seconds, offset=size_m * np.array([math.cos(turn), math.sin(turn), 0])
        )
        if fault is Fault.GAP_AND_HOVER:
            self.episode.stop_s = now_s + self.random.uniform(0, silence_s - 1)
        elif fault in (Fault.LATE_LANDING, Fault.SILENT_LATE_LANDING):
            self.episode.stop_s = now_s
        if fault is Fault.GUST or self.episode.stop_s < math.inf:
            self.course_from_s = now_s

    def receive(self, flight: Flight, now_s: float) -> None:
        if flight.plan is not self.flight.plan and flight.plan != self.flight.plan:
            self.path = in_metres(self.airspace, np.concatenate([np.empty((0, 4)), *flight.plan.sorties]))
            self.course_from_s = now_s
            if len(flight.plan.join) and self.is_airborne:
                self.lag_s = 0.0
            if len(self.path) and not (self.has_flown or self.is_airborne):
                self.point = self.path[0, 1:].copy()  # Its crew carries it to the new take-off.
        is_stranded = flight.state is FlightState.CONTINGENT and not flight.link_lost
        self._contingent_s = min(self._contingent_s, now_s) if is_stranded else math.inf
        self.flight = flight

    def fly(self, now_s: float, step_s: float, silence_s: float) -> None:
        if self.episode and now_s >= self.episode.end_s:
            if self.episode.fault is Fault.GUST or self.episode.stop_s < math.inf:
                self.course_from_s = now_s
            self.episode = None
        is_landing = self.velocity[2] < -0.1 and 5 < self.height_m <= LATE_LANDING_M
        if self.flaw in (Fault.LATE_LANDING, Fault.SILENT_LATE_LANDING) and is_landing and not self.episode:
            self.begin(self.flaw, now_s, self.random.uniform(5, 60), silence_s)
            self.flaw = None
        limits, wanted = self.airspace.city.settings, self._target(now_s) - self.point
        across_m, most_m = math.hypot(wanted[0], wanted[1]), SPEED_RESERVE * limits.speed_mps * step_s
        wanted[:2] *= min(1.0, most_m / max(across_m, 1e-9))
        wanted[2] = min(
            max(wanted[2], -SPEED_RESERVE * limits.climb_mps * step_s), SPEED_RESERVE * limits.climb_mps * step_s
        )
        self.point, self.velocity = self.point + wanted, wanted / step_s
        self.height_m = max(float(self.point[2]) - self._ground_m(), 0.0)
        self.has_flown |= self.is_airborne
        is_held_up = self.is_airborne and self.episode is not None and now_s >= self.episode.stop_s
        self.still_from_s = min(self.still_from_s, now_s) if is_held_up else math.inf

    def report(self, now_s: float, neighbour: "Aircraft") -> Telemetry:
        """`neighbour` is the aircraft whose position goes out under this flight's id, if that is its fault."""
        fault, point, source = self.episode and self.episode.fault, self.point, self
        if fault is Fault.NO_FIX:
            return Telemetry(now_s, Position(0, 0), 0)
        if self.episode and fault is Fault.JUMP:
            point = point + self.episode.offset
        elif fault is Fault.WRONG_ID:
            point, source = neighbour.point, neighbour
        elif self.episode and fault is Fault.SKEWED_CLOCK:
            now_s += -12 if self.episode.start_s % 2 < 1 else 20
        position = Position(*self.airspace.city.frame.to_degrees(point[:2]).tolist())
        return Telemetry(now_s, position, source.height_m, Velocity(*source.velocity.tolist()))

    def _target(self, now_s: float) -> Floats:
        episode = self.episode
        if self.flaw is Fault.MISSED_TAKE_OFF or (episode and now_s >= episode.stop_s):
            return self.point.copy()
        if len(self.path) and (now_s - self.lag_s <= self.path[-1, 0] or self._contingent_s == math.inf):
            if self.flight.state is FlightState.CANCELLED:
                return self.point.copy()
            gust = episode.offset if episode and episode.fault is Fault.GUST and self.height_m > 20 else 0.0
            return np.asarray(position_at(self.path, now_s - self.lag_s) + gust)
        if self.height_m < AIRBORNE_M:  # Its plan was withdrawn as it lifted off.
            return np.append(self.point[:2], self._ground_m())
        if now_s > self._contingent_s + CONTINGENT_HOVER_S:
            self.course_from_s = max(self.course_from_s, self._contingent_s)
            return np.append(self.point[:2], self._ground_m())
        return self.point.copy()

    def _ground_m(self) -> float:
        city = self.airspace.city
        return float(city.ground_m(*city.frame.to_degrees(self.point[:2]))) if city.terrain else 0.0
