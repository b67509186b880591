"""Turns a sortie's points into setpoints whose position, velocity and acceleration are continuous."""

import math
from dataclasses import dataclass

import numpy as np

from core.aircraft import AircraftProfile
from core.arrays import Floats
from core.flights import Telemetry, Track, Velocity
from core.geo import LocalFrame, Position
from operator_client.ground import FLAT, Ground

SMOOTHING_S = 1.0
"""The spacing of a sortie's points where it accelerates."""
LAST_METRE_M = 1.0


@dataclass(frozen=True, slots=True)
class Setpoint:
    position: Position
    height_m: float
    """Above the ground at `position`."""
    velocity: Velocity
    acceleration_mps2: tuple[float, float, float]
    """East, north and up."""


class SmoothTrack:
    """A track averaged over a triangular window that reaches `SMOOTHING_S` either way.

    On points that far apart this is their cubic B-spline. Unlike a spline through the points it never overshoots,
    however uneven they are, and it strays from the track by a sixth of the acceleration: 0.4 m at 2.5 m/s².
    The track is at rest after its end, and before its start unless that is in the air. It is averaged in true heights.
    """

    def __init__(self, track: Track, ground: Ground = FLAT) -> None:
        self.start_s, self.end_s = float(track[0, 0]), float(track[-1, 0])
        self.start = Position(*track[0, 1:3].tolist())
        self._frame, self._ground = LocalFrame(self.start), ground
        track = track[np.append(np.diff(track[:, 0]) > 0, True)]
        self._times_s = track[:, 0]
        true_m = track[:, 3] + ground.below(track)
        self._points = np.column_stack([self._frame.to_metres(track[:, 1], track[:, 2]), true_m])
        slopes = np.diff(self._points, axis=0) / np.diff(self._times_s)[:, None]
        rest = np.zeros((1, 3))
        self._velocities = np.concatenate([slopes[:1] if track[0, 3] > 0 and len(slopes) else rest, slopes, rest])
        """Row i is the velocity on the way to point i."""
        self._velocity_changes = np.diff(self._velocities, axis=0)
        self.last_metre_s = self._find_last_metre_s(track[:, 3])
        """When it begins the last metre of its landing. Never, if it ends in the air."""

    def at(self, time_s: float) -> Setpoint:
        times_s = self._times_s
        after = int(np.searchsorted(times_s, time_s, side="right"))
        before, velocity = max(after - 1, 0), self._velocities[after]
        point = self._points[before] + velocity * (time_s - times_s[before])
        # Averaging changes a straight line only near a change of velocity, and each adds a term of its own.
        near = slice(*np.searchsorted(times_s, (time_s - SMOOTHING_S, time_s + SMOOTHING_S)))
        since_s = time_s - times_s[near]
        weight, changes = 1 - np.abs(since_s) / SMOOTHING_S, self._velocity_changes[near]
        point = point + weight**3 @ changes * SMOOTHING_S / 6
        velocity = velocity + np.where(since_s < 0, 0.5, -0.5) * weight**2 @ changes
        east, north, up = (weight @ changes / SMOOTHING_S).tolist()
        position = Position(*self._frame.to_degrees(point[:2]).tolist())
        height_m = float(point[2]) - self._ground.at(position)
        return Setpoint(position, height_m, Velocity(*velocity.tolist()), (east, north, up))

    def touching_down(self, time_s: float, speed_mps: float) -> Setpoint:
        """The last metre, carried on below the map's ground for as long as it takes to meet the real one."""
        height_m = LAST_METRE_M - speed_mps * (time_s - self.last_metre_s)
        return Setpoint(self.at(time_s).position, height_m, Velocity(0.0, 0.0, -speed_mps), (0.0, 0.0, 0.0))

    def _find_last_metre_s(self, heights_m: Floats) -> float:
        if heights_m[-1] > 0:
            return math.inf
        if not len(higher := np.flatnonzero(heights_m > LAST_METRE_M)):
            return self.start_s
        pair = [higher[-1] + 1, higher[-1]]
        return float(np.interp(LAST_METRE_M, heights_m[pair], self._times_s[pair]))


def stop_and_land(
    aircraft: Telemetry, profile: AircraftProfile, *, hover_s: float, ground: Ground = FLAT
) -> SmoothTrack:
    """For an aircraft with no plan to fly: brake in a straight line, hover, and descend to the ground below."""
    velocity = np.array(aircraft.velocity or (0.0, 0.0, 0.0))
    braking_s = max(
        math.hypot(*velocity[:2]) / profile.acceleration_mps2,
        abs(velocity[2]) / profile.vertical_acceleration_mps2,
        SMOOTHING_S,
    )
    times_s = np.linspace(0, braking_s, math.ceil(braking_s / SMOOTHING_S) + 1)
    moved_m = np.outer(times_s - times_s**2 / (2 * braking_s), velocity)
    places = LocalFrame(aircraft.position).to_degrees(moved_m[:, :2])
    rise_m = ground.below(np.column_stack([times_s, places])) - ground.at(aircraft.position)
    heights_m = np.maximum(aircraft.height_m + moved_m[:, 2] - rise_m, LAST_METRE_M)
    top_m = float(heights_m[-1])
    slow_m = min(top_m, profile.touchdown_height_m)
    spans_s = [hover_s, (top_m - slow_m) / profile.descent_mps, slow_m / profile.touchdown_mps]
    descent = np.column_stack([braking_s + np.cumsum(spans_s), places[[-1] * 3], [top_m, slow_m, 0.0]])
    track = np.concatenate([np.column_stack([times_s, places, heights_m]), descent])
    track[:, 0] += aircraft.time_s
    return SmoothTrack(track, ground)
