from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from core.aircraft import MULTICOPTER, Envelope
from core.airspace.terrain import Terrain
from core.flights import Flight, FlightState, Plan, Telemetry, Velocity
from core.geo import LocalFrame
from operator_client.daemon.aircraft import Aircraft
from operator_client.daemon.modelled_aircraft import ModelledAircraft
from operator_client.daemon.weather import Weather
from operator_client.ground import Ground
from tests.support.operator import trip
from tests.support.sorties import MIAMI, START_S, sortie

FRAME = LocalFrame(MIAMI)


def flight_of(*sorties, **changes):
    plan = Plan(np.empty((0, 3), int), sorties, (), envelope=Envelope(5, 2.5))
    return replace(Flight("acme", trip("a"), plan), **changes)


def hop():
    """Up to 30 m, 680 m east, 340 m north and down, with the corners averaged over 8 s."""
    corners = np.array([(4, 0, 0, 0), (24, 0, 0, 30), (104, 680, 0, 30), (144, 680, 340, 30), (184, 680, 340, 0)])
    times_s = np.arange(189.0)
    around_s = times_s[:, None] + np.linspace(-4, 4, 33)
    axes = (np.interp(around_s, corners[:, 0], corners[:, axis]).mean(axis=1) for axis in (1, 2, 3))
    return sortie(*np.column_stack([times_s, *axes]))


HOP = flight_of(hop())


def launch(flight=HOP, **weather):
    return ModelledAircraft(flight, Weather(**weather), MULTICOPTER, START_S)


def metres(at):
    return np.array([*FRAME.to_metres(at.position.lat, at.position.lon), at.height_m])


def true_track(aircraft, first_s, last_s):
    """Twice a second."""
    points = []
    for second in np.arange(first_s, last_s + 0.1, 0.5):
        aircraft.fly(START_S + second)
        points.append(metres(aircraft.truth()))
    return np.array(points)


def farthest_m(**weather):
    """From the trajectory, across and in height."""
    (track,) = HOP.plan.sorties
    off = true_track(launch(**weather), 0, 188)[::2] - np.column_stack([FRAME.to_metres(*track.T[1:3]), track[:, 3]])
    return np.linalg.norm(off[:, :2], axis=1).max(), np.abs(off[:, 2]).max()


@pytest.mark.parametrize("gust_mps", [0, 3])
def test_in_calm_air_and_light_gusts_it_is_off_its_trajectory_but_inside_the_envelope(gust_mps):
    for seed in range(5):
        across_m, up_m = farthest_m(seed=seed, gust_mps=gust_mps)
        assert 0.5 < across_m < 5
        assert 1 < up_m < 2.5


@pytest.mark.parametrize(
    "weather", [{"gust_mps": 12, "gust_every_s": 10}, {"wind_mps": 4, "wind_from_deg": 90}, {"drift_m": 8}]
)
def test_strong_gusts_a_headwind_or_a_drift_take_it_out_of_the_envelope(weather):
    assert farthest_m(drift_every_s=20, **weather)[0] > 5


def test_a_drift_pushes_it_as_far_as_it_says():
    aircraft = launch(flight_of(sortie((0, 0, 0, 30), (300, 0, 0, 30))), drift_m=25, drift_every_s=30, noise_m=0)
    assert np.linalg.norm(true_track(aircraft, 0, 300)[:, :2], axis=1).max() == pytest.approx(25, abs=2.5)


def test_it_reports_its_own_estimate_with_its_velocity():
    aircraft, errors = launch(noise_m=2), []
    for second in range(30, 140):
        report = aircraft.fly(START_S + second)
        errors.append(metres(aircraft.truth()) - metres(report))
    assert report.velocity == pytest.approx((0, 8.5, 0), abs=0.2)
    assert 1 < np.sqrt(np.mean(np.array(errors)[:, :2] ** 2)) < 4


def test_the_seed_fixes_the_flight_however_often_it_is_asked():
    def flown(seed, every_s):
        aircraft = launch(seed=seed, gust_mps=8, drift_m=10, drift_every_s=20)
        for second in np.arange(0, 90.1, every_s):
            aircraft.fly(START_S + second)
        return aircraft.truth()

    assert flown(1, 0.5) == flown(1, 45) != flown(2, 45)


def test_a_new_version_elsewhere_is_flown_to_and_not_jumped_to():
    aircraft = launch(noise_m=0)
    before = true_track(aircraft, 0, 60)
    aircraft.receive(flight_of(sortie((60, 300, 100, 45), (200, 300, 100, 45)), version=2), START_S + 60)
    track = np.concatenate([before, true_track(aircraft, 60.5, 120)])
    assert np.linalg.norm(np.diff(track, axis=0), axis=1).max() / 0.5 < 10.5
    assert np.linalg.norm(np.diff(track[:, :2], 2, axis=0), axis=1).max() / 0.25 < 3.5
    assert track[-1] == pytest.approx((300, 100, 45), abs=1.5)


@pytest.mark.parametrize(("hold_id", "height_m"), [("", 0), ("storm", 30)])
def test_with_no_plan_it_brakes_and_then_lands_or_waits_for_the_hold(hold_id, height_m):
    aircraft = launch()
    last = aircraft.fly(START_S + 60)
    aircraft.receive(flight_of(version=2, state=FlightState.CONTINGENT, hold_id=hold_id), START_S + 60)
    reports = [aircraft.fly(START_S + second) for second in range(61, 120)]
    assert metres(reports[-1]) == pytest.approx((metres(last)[0] + 8.5**2 / 5, 0, height_m), abs=1)
    assert max(before.height_m - after.height_m for before, after in pairwise(reports)) < 2
    assert aircraft.is_done == (not hold_id)


def test_after_a_restart_it_goes_on_from_its_trajectory_or_its_last_report():
    report = ModelledAircraft(HOP, Weather(), MULTICOPTER, START_S + 64).fly(START_S + 65)
    assert metres(report) == pytest.approx((41 * 8.5, 0, 30), abs=0.1)
    hovering = Telemetry(START_S, MIAMI, 40.0, Velocity(0, 0, 0))
    aircraft = ModelledAircraft(flight_of(hold_id="storm"), Weather(), MULTICOPTER, START_S + 5, hovering)
    assert metres(aircraft.fly(START_S + 30)) == pytest.approx((0, 0, 40), abs=0.1)


@pytest.mark.parametrize("is_modelled", [False, True])
@pytest.mark.parametrize("is_stranded", [False, True])
def test_it_flies_straight_over_a_valley_and_lands_on_the_ground_that_is_there(is_modelled, is_stranded):
    elevations_m = np.array([[500, 500, 460, 480, 520, 520, 520]] * 2, np.float32)
    ground = Ground(Terrain(MIAMI.lat - 0.01, MIAMI.lon - 0.001, 0.02, 0.001, elevations_m))
    flight = flight_of(sortie((0, 0, 0, 0), (20, 0, 0, 30), (100, 400, 0, 30), (140, 400, 0, 0)))
    if is_modelled:
        aircraft = ModelledAircraft(flight, Weather(), MULTICOPTER, START_S, ground=ground)
    else:
        aircraft = Aircraft(flight, Weather(), START_S, ground=ground)
    for second in range(25, 45):
        at = aircraft.fly(START_S + second)
        assert at.height_m + ground.at(at.position) == pytest.approx(525 + second / 4, abs=0.3)
    assert at.height_m > 65
    if is_stranded:
        aircraft.receive(flight_of(version=2, state=FlightState.CONTINGENT), START_S + 44)
    heights_m = [aircraft.fly(START_S + second).height_m for second in range(45, 145)]
    assert np.abs(np.diff(heights_m)).max() < 2.5
    assert (heights_m[-1], aircraft.is_done) == (0, True)
