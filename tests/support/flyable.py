"""Checks on real aircraft's trajectories that use coordinates alone."""

import numpy as np
import shapely

from airlane.verify import MeasuredFlight, measure_with_envelopes


def by_second(city, sortie):
    """East, north and true height, a second apart."""
    times_s = np.arange(sortie[0, 0], sortie[-1, 0] + 1e-6)
    _, lat, lon, heights_m = sortie.T
    places = np.column_stack([city.frame.to_metres(lat, lon), heights_m + city.ground_m(lat, lon)])
    return np.column_stack([np.interp(times_s, sortie[:, 0], axis) for axis in places.T])


def assert_flyable(city, sortie, *, velocity=(0, 0, 0)):
    """It starts at `velocity`, ends at rest, and keeps every limit of the map's aircraft."""
    aircraft, places = city.settings.aircraft, by_second(city, sortie)
    speeds = np.vstack([velocity, velocity, np.diff(places, axis=0), np.zeros((2, 3))])
    accelerations, jerks = np.diff(speeds, axis=0), np.diff(speeds, 2, axis=0)
    for found, most in (
        (np.hypot(*speeds.T[:2]), aircraft.speed_mps),
        (speeds[:, 2], aircraft.climb_mps),
        (-speeds[:, 2], aircraft.descent_mps),
        (np.hypot(*accelerations.T[:2]), aircraft.acceleration_mps2),
        (np.abs(accelerations[:, 2]), aircraft.vertical_acceleration_mps2),
        (np.hypot(*jerks.T[:2]), aircraft.jerk_mps3),
        (np.abs(jerks[:, 2]), aircraft.jerk_mps3),
    ):
        assert found.max() <= most + 2e-3


def sideways_m(city, plan):
    """The farthest that a plan is from the lanes that it flies."""
    lanes = shapely.LineString(city.points[plan.steps[:, 1], :2])
    lanes = lanes if lanes.length else shapely.Point(lanes.coords[0])
    places = np.concatenate([by_second(city, sortie)[:, :2] for sortie in plan.sorties])
    return shapely.distance(lanes, shapely.points(np.concatenate([places, (places[1:] + places[:-1]) / 2]))).max()


def envelope_gap_m(plans):
    """The smallest gap between the plans' envelopes, stops on the ground included."""
    found = measure_with_envelopes(MeasuredFlight(plan.sorties, plan.envelope, plan.ground_amsl_m) for plan in plans)
    closest = (found.envelopes or found).closest
    return closest.distance_m if closest else np.inf
