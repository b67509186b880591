import math

import numpy as np
import pytest

from operator_client.daemon.dynamics import STEP_S, Motion, Multicopter, Performance, targets
from operator_client.daemon.weather import towards
from tests.support.shared import shared

STOCK = Performance()
TUNED = Performance(speed_mps=15, acceleration_mps2=5, vertical_acceleration_mps2=5, thrust_mps2=9.81)
NORTH_EASTERLY = -5 * towards(math.radians(45))


def replay(name, performance, wind):
    """Where the aircraft was asked to be, where ArduCopter was, and where the model is: (east, north, height)."""
    rows = np.loadtxt(shared(f"autopilot/guided_{name}.csv"), delimiter=",", skiprows=1)
    steps = np.arange(round(rows[0, 0] / STEP_S), round(rows[-1, 0] / STEP_S))
    asked, flown = (
        np.column_stack([np.interp(steps * STEP_S, rows[:, 0], rows[:, column]) for column in columns])
        for columns in ((2, 1, 3), (5, 4, 6))
    )
    body, modelled = Multicopter(performance, Motion(0j, 0.0), wind), []
    path = np.vstack([[rows[0, 0] - STEP_S, 0, 0, 0], rows[:, [0, 2, 1, 3]]])
    for _, target in zip(steps, targets(path, steps[0]), strict=False):
        modelled.append((body.motion.place.real, body.motion.place.imag, body.true_height_m))
        body.step(target, wind)
    return asked, flown, np.array(modelled)


def errors_m(track, asked):
    """The largest and the root mean square across, and the largest in height."""
    across_m = np.linalg.norm((track - asked)[:, :2], axis=1)
    return across_m.max(), np.sqrt(np.mean(across_m**2)), np.abs(track - asked)[:, 2].max()


@pytest.mark.parametrize(("name", "performance"), [("stock_smooth8", STOCK), ("tuned_smooth4", TUNED)])
def test_in_calm_air_it_strays_when_and_as_far_as_arducopter(name, performance):
    asked, flown, modelled = replay(name, performance, 0j)
    assert errors_m(modelled, asked) == pytest.approx(errors_m(flown, asked), rel=0.3)
    assert errors_m(modelled, flown)[1] < errors_m(flown, asked)[1] / 2


def test_a_headwind_sets_it_back_about_as_far_as_arducopter():
    asked, flown, modelled = replay("tuned_smooth4_wind", TUNED, NORTH_EASTERLY)
    assert errors_m(modelled, asked) == pytest.approx(errors_m(flown, asked), rel=0.4)


def test_like_arducopter_it_cannot_fly_a_plan_for_ideal_aircraft():
    asked, flown, modelled = replay("stock_raw", STOCK, 0j)
    assert 30 < errors_m(modelled, asked)[0] < errors_m(flown, asked)[0]


def test_it_reaches_a_distant_target_within_its_limits_and_does_not_overshoot():
    body, motions = Multicopter(STOCK, Motion(0j, 30.0)), []
    for _ in range(600):
        body.step(Motion(300 + 0j, 45.0), 0j)
        motions.append(body.motion)
    place, height_m, velocity, *_ = np.array(motions).real.T
    assert velocity.max() == pytest.approx(10, abs=0.1)
    assert np.abs(np.diff(velocity)).max() / STEP_S < 3
    assert (place.max(), place[-1], height_m[-1]) == pytest.approx((300, 300, 45), abs=0.1)
