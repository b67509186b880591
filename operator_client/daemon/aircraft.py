"""Simulated aircraft that fly their plans, are blown off them and lose their links. No clock and no network."""

import math
import random
from dataclasses import dataclass

import numpy as np

from core.errors import InvalidInput
from core.flights import Flight, Telemetry
from core.geo import LocalFrame, Position

GUST_MPS = 4.0
DESCENT_MPS = 2.0
"""Of an aircraft that is in the air with nothing left to fly."""


@dataclass(frozen=True, slots=True)
class Weather:
    """What troubles simulated aircraft. The seed and a flight's id fix when, counted from its take-off."""

    seed: int = 0
    drift_m: float = 0.0
    """How far a gust pushes an aircraft before it flies back."""
    drift_every_s: float = 120.0
    """The mean time between an aircraft's gusts."""
    link_loss_s: float = 0.0
    """How long an aircraft stays silent."""
    link_loss_every_s: float = 300.0

    def check(self) -> None:
        for name, least, most in (
            ("drift_m", 0, 1_000),
            ("drift_every_s", 1, 10**6),
            ("link_loss_s", 0, 3_600),
            ("link_loss_every_s", 1, 10**6),
        ):
            if not least <= getattr(self, name) <= most:
                raise InvalidInput(f"fly.{name}", f"must be from {least} to {most:,}, not {getattr(self, name)}")


class _RandomIntervals:
    """Intervals of one length that come at random times."""

    def __init__(self, seed: str, from_s: float, length_s: float, every_s: float) -> None:
        self._random = random.Random(seed)
        self._length_s, self._every_s = length_s, every_s
        self._start_s = from_s - length_s
        self.heading = 0.0
        self._draw()

    def age_s(self, now_s: float) -> float | None:
        """How long the present interval has lasted, if there is one."""
        if not self._length_s:
            return None
        while now_s >= self._start_s + self._length_s:
            self._draw()
        return now_s - self._start_s if now_s >= self._start_s else None

    def cut_short(self, now_s: float) -> None:
        if self.age_s(now_s) is not None:
            self._draw()

    def _draw(self) -> None:
        self._start_s += self._length_s + self._random.expovariate(1 / self._every_s)
        self.heading = self._random.uniform(0, math.tau)


class Aircraft:
    """One flight's aircraft from its take-off on. `last` says where it is if its plan does not."""

    def __init__(self, flight: Flight, weather: Weather, take_off_s: float, last: Telemetry | None = None) -> None:
        seed = f"{weather.seed}/{flight.request.id}"
        self._weather = weather
        self._gusts = _RandomIntervals(
            f"{seed}/gust", take_off_s, 2 * weather.drift_m / GUST_MPS, weather.drift_every_s
        )
        self._outages = _RandomIntervals(f"{seed}/link", take_off_s, weather.link_loss_s, weather.link_loss_every_s)
        self._last = last
        self._follow(flight)

    def is_silent(self, now_s: float) -> bool:
        return self._outages.age_s(now_s) is not None

    def receive(self, flight: Flight, now_s: float) -> None:
        """Fly a newer version, unless the link is down."""
        if flight.version > self.flight.version and not self.is_silent(now_s):
            if not np.array_equal(flight.plan.join, self.flight.plan.join):
                self._gusts.cut_short(now_s)  # The new plan starts where the gust has left the aircraft.
            self._follow(flight)

    def fly(self, now_s: float) -> Telemetry | None:
        """Move on to a time and say where the aircraft is, if that is known."""
        track, last = self._track, self._last
        if len(track) and (now_s <= track[-1, 0] or track[-1, 3] <= 0 or last is None):
            lat, lon, height_m = (float(np.interp(now_s, track[:, 0], track[:, axis])) for axis in (1, 2, 3))
            place = Position(lat, (lon + 180) % 360 - 180)
            self._last = Telemetry(now_s, self._blown(place, now_s) if height_m > 0 else place, height_m)
        elif last is not None:
            waits = self.flight.hold_id or self.flight.link_lost
            drop_m = 0.0 if waits else DESCENT_MPS * (now_s - last.time_s)
            self._last = Telemetry(now_s, last.position, max(0.0, last.height_m - drop_m))
        return self._last

    @property
    def is_done(self) -> bool:
        """Whether it is on the ground with nothing left to fly, and is not waiting for a hold to end."""
        last = self._last
        if last is None or last.height_m > 0 or self.flight.hold_id:
            return False
        return not len(self._track) or last.time_s >= self._track[-1, 0]

    def _follow(self, flight: Flight) -> None:
        self.flight = flight
        self._track = np.concatenate([np.empty((0, 4)), *flight.plan.sorties])
        self._track[:, 2] = np.unwrap(self._track[:, 2], period=360)

    def _blown(self, place: Position, now_s: float) -> Position:
        if (age_s := self._gusts.age_s(now_s)) is None:
            return place
        off_m = self._weather.drift_m - abs(self._weather.drift_m - GUST_MPS * age_s)
        heading = self._gusts.heading
        return Position(*LocalFrame(place).to_degrees([off_m * math.sin(heading), off_m * math.cos(heading)]).tolist())
