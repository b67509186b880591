import math

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.flights import Telemetry, Velocity
from core.geo import LocalFrame, Position
from operator_client.pilot.setpoints import SmoothTrack, stop_and_land

HOME = Position(-16.5, 179.9999)
FRAME = LocalFrame(HOME)
STEP_S = 0.02
# Up, a hover, east over the antimeridian, down. The points are close only where it accelerates.
POINTS = np.array(
    [
        *[(0, 0, 0), (1, 0, 0.5), (2, 0, 1.5), (20, 0, 19.5), (21, 0, 20), (40, 0, 20), (41, 1, 20), (42, 4, 20)],
        *[(58, 52, 20), (59, 53, 20), (60, 53, 20), (100, 53, 0)],
    ]
)


def track_of(points):
    return np.column_stack([points[:, 0], FRAME.to_degrees(points[:, [1, 1]] * [1, 0]), points[:, 2]])


def sample(track, from_s, to_s):
    """Times, and the positions, velocities and accelerations in metres."""
    times_s = np.arange(from_s, to_s, STEP_S)
    setpoints = [track.at(time_s) for time_s in times_s]
    lat, lon, height_m = np.array([(one.position.lat, one.position.lon, one.height_m) for one in setpoints]).T
    motion = np.array([(one.velocity, one.acceleration_mps2) for one in setpoints])
    return times_s, np.column_stack([FRAME.to_metres(lat, lon), height_m]), motion[:, 0], motion[:, 1]


def test_setpoints_are_continuous_consistent_and_near_the_points():
    times_s, places, velocities, accelerations = sample(SmoothTrack(track_of(POINTS)), -2, 62)
    assert np.gradient(places, STEP_S, axis=0)[1:-1] == pytest.approx(velocities[1:-1], abs=1e-3)
    assert np.gradient(velocities, STEP_S, axis=0)[1:-1] == pytest.approx(accelerations[1:-1], abs=0.04)
    assert np.abs(np.diff(accelerations, axis=0)).max() <= 2.01 * STEP_S
    assert places[:, 0] == pytest.approx(np.interp(times_s, POINTS[:, 0], POINTS[:, 1]), abs=2.01 / 6)
    assert places[:, 2] == pytest.approx(np.interp(times_s, POINTS[:, 0], POINTS[:, 2]), abs=0.1)
    assert places.min() > -1e-6
    assert (places.max(axis=0) < [53.001, 0.001, 20.001]).all()


def test_the_last_metre_is_found_only_in_a_track_that_lands():
    assert SmoothTrack(track_of(POINTS)).last_metre_s == pytest.approx(98)
    assert SmoothTrack(track_of(POINTS[:-1])).last_metre_s == math.inf


def test_a_track_that_begins_in_the_air_begins_at_speed():
    assert SmoothTrack(track_of(POINTS[7:])).at(42).velocity == pytest.approx((3, 0, 0), abs=1e-3)


def test_an_aircraft_with_no_plan_brakes_hovers_and_lands_within_its_limits():
    track = stop_and_land(Telemetry(0.0, HOME, 20.0, Velocity(0.0, 8.0, 0.0)), MULTICOPTER, hover_s=5)
    times_s, places, velocities, accelerations = sample(track, 0, track.end_s + 2)
    assert np.abs(accelerations[:, 1]).max() < 1.3 * MULTICOPTER.acceleration_mps2
    assert places[round(7 / STEP_S)] == pytest.approx([0, 12.8, 20], abs=0.01)
    assert places[-1] == pytest.approx([0, 12.8, 0], abs=0.01)
    assert velocities[times_s > track.last_metre_s, 2].min() == pytest.approx(-MULTICOPTER.touchdown_mps)
