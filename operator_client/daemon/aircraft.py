"""A simulated ideal aircraft, exactly on its plan unless it drifts, whose link may drop. No clock and no network."""

import math

import numpy as np

from core.flights import Flight, Telemetry
from core.geo import LocalFrame, Position
from operator_client.daemon.weather import RandomIntervals, Weather
from operator_client.ground import FLAT, Ground

DRIFT_MPS = 4.0
DESCENT_MPS = 2.0
"""Of an aircraft that is in the air with nothing left to fly."""
AIRBORNE_M = 0.01
"""The least height that an aircraft in the air reports, even beside higher ground."""


class Aircraft:
    """One flight's aircraft from its take-off on. `last` says where it is if its plan does not."""

    def __init__(
        self, flight: Flight, weather: Weather, take_off_s: float, last: Telemetry | None = None, ground: Ground = FLAT
    ) -> None:
        seed = f"{weather.seed}/{flight.request.id}"
        self._weather, self._ground = weather, ground
        self._drifts = RandomIntervals(
            f"{seed}/gust", take_off_s, 2 * weather.drift_m / DRIFT_MPS, weather.drift_every_s
        )
        self._outages = RandomIntervals(f"{seed}/link", take_off_s, weather.link_loss_s, weather.link_loss_every_s)
        self._last = last
        self._follow(flight)

    def is_silent(self, now_s: float) -> bool:
        return self._outages.age_s(now_s) is not None

    def receive(self, flight: Flight, now_s: float) -> None:
        """Fly a newer version, unless the link is down."""
        if flight.version > self.flight.version and not self.is_silent(now_s):
            if not np.array_equal(flight.plan.join, self.flight.plan.join):
                self._drifts.cut_short(now_s)  # The new plan starts where the drift has left the aircraft.
            self._follow(flight)

    def fly(self, now_s: float) -> Telemetry | None:
        """Move on to a time and say where the aircraft is, if that is known."""
        track, last = self._track, self._last
        if len(track) and (now_s <= track[-1, 0] or track[-1, 3] <= 0 or last is None):
            lat, lon, height_m, ground_m = (float(np.interp(now_s, track[:, 0], axis)) for axis in track.T[1:])
            place = Position(lat, (lon + 180) % 360 - 180)
            place = self._drifted(place, now_s) if height_m > 0 else place
            self._last = Telemetry(now_s, place, self._above_ground_m(place, height_m, ground_m))
        elif last is not None:
            drop_m = 0.0 if self._is_waiting else DESCENT_MPS * (now_s - last.time_s)
            self._last = Telemetry(now_s, last.position, max(0.0, last.height_m - drop_m))
        return self._last

    @property
    def is_done(self) -> bool:
        """Whether it is on the ground with nothing left to fly, and is not waiting for a hold to end."""
        last = self._last
        if last is None or last.height_m > 0 or self.flight.hold_id:
            return False
        return not len(self._track) or last.time_s >= self._track[-1, 0]

    @property
    def _is_waiting(self) -> bool:
        """Whether it hovers, and does not land, when it has nothing left to fly."""
        return bool(self.flight.hold_id or self.flight.link_lost)

    def _follow(self, flight: Flight) -> None:
        self.flight = flight
        track = np.concatenate([np.empty((0, 4)), *flight.plan.sorties])
        self._track = np.column_stack([track, self._ground.below(track)])
        """Rows of (time, lat, lon, height above ground, the ground's elevation)."""
        self._track[:, 2] = np.unwrap(self._track[:, 2], period=360)

    def _above_ground_m(self, place: Position, height_m: float, ground_m: float) -> float:
        """Of an aircraft at a place that is `height_m` above the elevation `ground_m`."""
        if height_m <= 0:
            return 0.0
        return max(height_m + (ground_m - self._ground.at(place)), min(height_m, AIRBORNE_M))

    def _drifted(self, place: Position, now_s: float) -> Position:
        if (age_s := self._drifts.age_s(now_s)) is None:
            return place
        off_m = self._weather.drift_m - abs(self._weather.drift_m - DRIFT_MPS * age_s)
        heading = self._drifts.heading
        return Position(*LocalFrame(place).to_degrees([off_m * math.sin(heading), off_m * math.cos(heading)]).tolist())
