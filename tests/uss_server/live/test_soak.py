"""A short closed loop with every fault, far more often than the benchmark has them."""

import os
from dataclasses import replace

import pytest

from benchmarks.common import Maps
from benchmarks.soak.aircraft import Fault
from benchmarks.soak.run import Soak, SoakSettings
from tests.support.live import grid_airspace
from uss_server.live import closed_airspace, timers


def soak(aircraft, seed, hours=2):
    airspace = grid_airspace(4, 30.0, aircraft)
    requests = Maps(None, None, seed).requests(airspace.city, 400, rate_per_s=0.1 if aircraft else 0.3)
    settings = SoakSettings(
        hours, seed, fault_every_s=80, flawed_share=0.4, zone_every_s=60, zone_radius_m=80, fleet_gap_every_s=150
    )
    run = Soak(airspace, [replace(one, deadlines=()) for one in requests], replace(settings, restart_every_s=150))
    run.run()
    return run.judge


@pytest.mark.parametrize("seed", range(int(os.environ.get("AIRLANE_TEST_SEEDS", "1"))))
def test_no_fault_breaks_a_guarantee(aircraft, seed):
    judge = soak(aircraft, seed)
    assert judge.notes == []
    if not seed:
        assert all(judge.counts[name] for name in ("zones", "restarts", "fleet_gaps", *(f"faults_{x}" for x in Fault)))


def test_judge_notices_a_uss_that_ignores_silence(monkeypatch):
    monkeypatch.setattr(timers, "_after_report", lambda *_: ())
    assert soak(None, 0).counts["approved_through_an_aircraft"] > 0


def test_judge_notices_a_uss_that_moves_flights_needlessly(monkeypatch):
    monkeypatch.setattr(closed_airspace, "_must_move", lambda *_: True)
    assert soak(None, 0, 0.3).counts["moved_outside_a_protection"] > 0
