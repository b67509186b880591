"""A simulated aircraft on a map for real aircraft: it has a position of its own, and steers for its plan."""

import math
import random
from collections.abc import Iterator

import numpy as np

from core.aircraft import AircraftProfile
from core.arrays import Floats
from core.flights import Flight, Telemetry, Velocity
from core.geo import LocalFrame, Position
from operator_client.daemon.aircraft import DRIFT_MPS, Aircraft
from operator_client.daemon.dynamics import STEP_S, Motion, Multicopter, Performance, targets
from operator_client.daemon.weather import RandomIntervals, Weather, towards
from operator_client.ground import FLAT, Ground

GUST_S = 8.0
SHORTEST_DRIFT_S = 10.0
NOISE_MEMORY_S = 30.0
"""The time constant with which the navigation error wanders."""
_STEPS_PER_S = round(1 / STEP_S)


class ModelledAircraft(Aircraft):
    """It appears at `now_s` on its trajectory or, if that has nothing left to fly, at the `last` report.

    From then on only its dynamics move it, so a new version changes where it steers and never where it is.
    """

    def __init__(
        self,
        flight: Flight,
        weather: Weather,
        profile: AircraftProfile,
        now_s: float,
        last: Telemetry | None = None,
        ground: Ground = FLAT,
    ) -> None:
        sorties = flight.plan.sorties
        take_off_s = float(sorties[0][0, 0]) if sorties else now_s
        super().__init__(flight, weather, take_off_s, last, ground)
        seed = f"{weather.seed}/{flight.request.id}"
        drift_s = weather.drift_m and max(math.pi * weather.drift_m / DRIFT_MPS, SHORTEST_DRIFT_S)
        self._drifts = RandomIntervals(f"{seed}/gust", take_off_s, drift_s, weather.drift_every_s)
        self._gusts = RandomIntervals(f"{seed}/wind", take_off_s, weather.gust_mps and GUST_S, weather.gust_every_s)
        self._wind = -weather.wind_mps * towards(math.radians(weather.wind_from_deg))
        self._random = random.Random(f"{seed}/noise")
        self._noise = self._next_noise = self._draw_noise()
        self._profile = profile
        self._step = _step_at(now_s)
        if last is not None and (not sorties or now_s > sorties[-1][-1, 0]):
            self._frame = LocalFrame(last.position)
            east_mps, north_mps, up_mps = last.velocity or (0.0, 0.0, 0.0)
            motion = Motion(0j, max(last.height_m, 0.0), complex(east_mps, north_mps), up_mps, ground.at(last.position))
        else:
            self._frame = LocalFrame(Position(*sorties[0][0, 1:3].tolist()))
            motion = next(targets(self._path(), self._step))
        self._body = Multicopter(Performance.for_profile(profile), motion, self._wind)
        self._targets = self._steer()

    def receive(self, flight: Flight, now_s: float) -> None:
        if (before := self.flight).version < flight.version:
            self._advance(now_s)
            super().receive(flight, now_s)
            if self.flight is not before:
                self._targets = self._steer()

    def fly(self, now_s: float) -> Telemetry:
        """Move on to the last step before a time, and say where the aircraft believes itself to be."""
        self._advance(now_s)
        place, height_m, velocity, climb_mps, ground_m = self._body.motion
        position, speeds = self._position(place), Velocity(velocity.real, velocity.imag, climb_mps)
        height_m = self._above_ground_m(position, height_m, ground_m)
        self._last = Telemetry(self._step / _STEPS_PER_S, position, height_m, speeds)
        return self._last

    def truth(self) -> Telemetry:
        """Where the aircraft really is, at the time that it has flown to."""
        east_m, north_m, up_m = self._navigation_error()
        height_m = self._body.true_height_m
        height_m += up_m * min(height_m / (10 * self._weather.noise_m + 1), 1.0)  # The ground is where it is.
        position = self._position(self._body.motion.place + complex(east_m, north_m))
        height_m = self._above_ground_m(position, height_m, self._body.motion.ground_m)
        return Telemetry(self._step / _STEPS_PER_S, position, height_m)

    def _advance(self, now_s: float) -> None:
        weather, body = self._weather, self._body
        for step in range(self._step, _step_at(now_s)):
            time_s, target = step / _STEPS_PER_S, next(self._targets)
            if weather.drift_m and target.height_m > 0:
                target = target._replace(place=target.place + weather.drift_m * self._drifts.pulse(time_s))
            body.step(target, self._wind + weather.gust_mps * self._gusts.pulse(time_s))
            self._step = step + 1
            if not self._step % _STEPS_PER_S:
                self._wander()

    def _steer(self) -> Iterator[Motion]:
        """The plan for as long as it lasts. Left in the air, the aircraft stops, and then waits or lands."""
        path = self._path()
        if len(path) and (path[-1, 3] <= 0 or self._step < _step_at(path[-1, 0])):
            return targets(self._with_descent(path), self._step)
        place, height_m, velocity, _, ground_m = self._body.motion
        braking_s = abs(velocity) / self._profile.acceleration_mps2
        since_s = np.linspace(0, braking_s, math.ceil(braking_s) + 1)
        places = place + velocity * (since_s - since_s**2 / (2 * braking_s or 1))
        grounds_m = np.array([self._ground.at(self._position(spot)) for spot in places])
        heights_m = np.maximum(height_m + (ground_m - grounds_m), 0) if height_m > 0 else np.zeros(len(places))
        braking = [self._step / _STEPS_PER_S + since_s, places.real, places.imag, heights_m, grounds_m]
        return targets(self._with_descent(np.column_stack(braking)), self._step)

    def _with_descent(self, path: Floats) -> Floats:
        end_s, east_m, north_m, height_m, ground_m = path[-1]
        if height_m <= 0 or self._is_waiting:
            return path
        slow_m = min(height_m, self._profile.touchdown_height_m)
        slow_s = end_s + (height_m - slow_m) / self._profile.descent_mps
        landing_s = slow_s + slow_m / self._profile.touchdown_mps
        return np.vstack(
            [path, (slow_s, east_m, north_m, slow_m, ground_m), (landing_s, east_m, north_m, 0.0, ground_m)]
        )

    def _path(self) -> Floats:
        track = self._track
        return np.column_stack([track[:, 0], self._frame.to_metres(track[:, 1], track[:, 2]), track[:, 3:]])

    def _position(self, place: complex) -> Position:
        return Position(*self._frame.to_degrees([place.real, place.imag]).tolist())

    def _draw_noise(self) -> list[float]:
        return [self._random.gauss(0, self._weather.noise_m * share) for share in (1, 1, 1 / 3)]

    def _wander(self) -> None:
        """The next second of a Gauss-Markov process. It stands still while the aircraft is on the ground."""
        self._noise, kept = self._next_noise, math.exp(-1 / NOISE_MEMORY_S)
        if self._body.motion.height_m > 0:
            fresh = zip(self._noise, self._draw_noise(), strict=True)
            self._next_noise = [kept * old + math.sqrt(1 - kept**2) * new for old, new in fresh]

    def _navigation_error(self) -> list[float]:
        share = self._step % _STEPS_PER_S / _STEPS_PER_S
        return [old + share * (new - old) for old, new in zip(self._noise, self._next_noise, strict=True)]


def _step_at(time_s: float) -> int:
    return math.floor(time_s * _STEPS_PER_S + 1e-3)
