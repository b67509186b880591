import runpy
from itertools import combinations

import numpy as np
import pytest

from airlane.verify import measure_with_envelopes
from core.aircraft import NO_ENVELOPE, Envelope
from core.errors import InvalidInput
from core.formats.flights import FlightRecord, Status, flight_line
from tests.support.operator import run_airlane
from tests.support.shared import shared
from tests.support.sorties import START_S, sortie

REAL = Envelope(5, 2.5, 0)


def gaps(*flights):
    return measure_with_envelopes(flights).envelopes


def eastwards(start_s=0, north=0, height=30):
    return [sortie((start_s, 0, north, height), (start_s + 100, 800, north, height))]


def random_flights(seed, count, size_m):
    """Rows of (seconds, east, north, height), which turn on whole seconds, and an envelope for each."""
    random = np.random.default_rng(seed)
    paths, envelopes = [], []
    for _ in range(count):
        legs_s = random.integers(1, 9, 7)
        moves = random.uniform(-1, 1, (7, 3)) * (6, 6, 2) * legs_s[:, None]
        start = [random.integers(0, 50), *random.uniform(0, size_m, 2), random.uniform(40, 70)]
        paths.append(start + np.cumsum(np.column_stack([legs_s, moves]), axis=0))
        envelopes.append(Envelope(random.choice([5, 7]), random.choice([2.5, 4]), random.choice([0, 0, 1.5, 10])))
    return paths, envelopes


@pytest.mark.parametrize(
    ("north", "height", "gap_m", "losses"),
    [(0, 45, 10, 0), (20, 30, 10, 0), (16, 43, 10, 0), (19.9, 30, 9.9, 1), (0, 44.9, 9.9, 1), (13, 39, 5, 1)],
)
def test_envelopes_are_cylinders_that_may_be_exactly_one_separation_apart(north, height, gap_m, losses):
    found = gaps((eastwards(), REAL), (eastwards(0, north, height), REAL))
    assert (found.closest.distance_m, found.losses) == (pytest.approx(gap_m, abs=0.002), losses)


@pytest.mark.parametrize(("margins_s", "gap_m"), [((0, 0), 790), ((40, 0), 470), ((40.5, 57.25), 8), ((0, 300), 0)])
def test_time_margins_bring_a_follower_closer(margins_s, gap_m):
    leader = [sortie((0, 0, 0, 30), (400, 3200, 0, 30))]
    found = gaps((leader, Envelope(5, 2.5, margins_s[0])), (eastwards(100), Envelope(5, 2.5, margins_s[1])))
    assert found.closest.distance_m == pytest.approx(gap_m, abs=0.002)


def test_a_margin_meets_a_flight_that_is_never_planned_to_fly_at_the_same_time():
    late, back = (eastwards(), Envelope(time_s=70)), [sortie((165, 800, 0, 30), (265, 0, 0, 30))]
    found = measure_with_envelopes([late, (back, NO_ENVELOPE)])
    assert (found.closest, found.envelopes.losses) == (None, 1)
    assert START_S + 165 <= found.envelopes.closest.time_s <= START_S + 170


@pytest.mark.parametrize(
    ("envelope", "landing_s", "losses"),
    [(REAL, 150, 1), (Envelope(time_s=5), 150, 0), (REAL, 330, 0), (Envelope(5, 2.5, 25), 330, 1)],
)
def test_a_real_aircraft_occupies_its_spot_between_sorties(envelope, landing_s, losses):
    stopping = [sortie((0, 0, 0, 30), (20, 0, 0, 0)), sortie((300, 0, 0, 0), (301, 0, 0, 90))]
    landing = [sortie((landing_s - 10, 12, 0, 1), (landing_s, 12, 0, 0))]
    found = measure_with_envelopes([(stopping, envelope), (landing, Envelope(1, 1, 0))])
    assert (found.closest, found.envelopes.losses) == (None, losses)


@pytest.mark.parametrize(("envelope", "losses"), [(REAL, 1), (Envelope(time_s=0.5), 0)])
def test_only_ideal_aircraft_may_take_off_at_the_instant_another_lands(envelope, losses):
    landing, take_off_s = [sortie((0, 0, 0, 30), (30, 0, 0, 0))], 30 + 2 * envelope.time_s
    assert gaps((landing, envelope), ([sortie((take_off_s, 0, 0, 0), (50, 0, 0, 30))], envelope)).losses == losses


def test_two_aircraft_that_only_stand_together_are_compared():
    def stop(begin_s, end_s):
        return [sortie((begin_s - 1, 0, 0, 1), (begin_s, 0, 0, 0)), sortie((end_s, 0, 0, 0), (end_s + 1, 0, 0, 1))]

    assert gaps((stop(0, 400), REAL), (stop(100, 300), REAL)).closest.distance_m == 0


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_sampling_both_times_densely(seed):
    paths, envelopes = random_flights(seed, 7, 60)
    samples = []
    for path in paths:
        times_s = np.arange(path[0, 0] * 20, path[-1, 0] * 20 + 1) / 20
        samples.append([np.interp(times_s, path[:, 0], column) for column in path.T])
    expected = {}
    for a, b in combinations(range(len(paths)), 2):
        lag_s, east, north, up = map(np.subtract.outer, samples[a], samples[b])
        across = np.hypot(east, north) - envelopes[a].horizontal_m - envelopes[b].horizontal_m
        gap = np.hypot(across.clip(0), (abs(up) - envelopes[a].vertical_m - envelopes[b].vertical_m).clip(0))
        expected[a, b] = gap[abs(lag_s) <= envelopes[a].time_s + envelopes[b].time_s + 1e-9].min(initial=np.inf)
    for a, b in [pair for pair, gap_m in expected.items() if gap_m < np.inf]:
        found = gaps(*(([sortie(*paths[k])], envelopes[k]) for k in (a, b))).closest
        assert expected[a, b] - 0.1 < found.distance_m < expected[a, b] + 0.002
    together = gaps(*(([sortie(*path)], envelope) for path, envelope in zip(paths, envelopes, strict=True)))
    losses = {(loss.first, loss.second): loss.distance_m for loss in together.worst}
    assert losses == pytest.approx({pair: gap_m for pair, gap_m in expected.items() if gap_m < 9.95}, abs=0.1)
    assert losses


@pytest.mark.parametrize("seed", range(6))
def test_finds_the_losses_that_the_acceptance_check_finds(seed, monkeypatch):
    script = shared("check_envelopes.py")
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr("airlane.verify.WORST_KEPT", 10_000)
    paths, envelopes = random_flights(seed, 60, 300)
    flights = [[sortie(*path)] for path in paths]
    margins = np.array([(one.horizontal_m, one.vertical_m, one.time_s) for one in envelopes])
    theirs = runpy.run_path(str(script))["close_pairs"](flights, margins, 10)
    ours = {(loss.first, loss.second): loss.distance_m for loss in gaps(*zip(flights, envelopes, strict=True)).worst}
    assert len(theirs) > 20
    assert all(ours[pair] < gap_m + 0.002 for pair, gap_m in theirs.items())
    # It samples four times a second, so it sees a gap a little too wide, and misses a few narrow losses.
    assert all(theirs.get(pair, 10) - gap_m < 1 for pair, gap_m in ours.items())


def test_the_command_reports_both_distances_and_fails_on_envelopes_alone(tmp_path, capsys):
    def verify(north, envelope, *options):
        records = [FlightRecord(f"at-{n}", Status.APPROVED, eastwards(0, n), envelope=envelope) for n in (0, north)]
        (tmp_path / "flights").write_bytes(b"".join(map(flight_line, records)))
        return run_airlane(capsys, "verify", tmp_path / "flights", *options)

    run = verify(15, REAL)
    assert run.status == 1
    assert "Smallest separation: 15.00 m" in run.out
    assert "Smallest gap between envelopes: 5.00 m, at-0 and at-15" in run.out
    run = verify(20, REAL, "--json")
    assert (run.status, run.json["losses"], run.json["envelopes"]["losses"]) == (0, 0, 0)
    assert run.json["envelopes"]["smallest_gap_m"] == pytest.approx(10, abs=0.002)
    run = verify(15, NO_ENVELOPE, "--json")
    assert (run.status, "envelopes" in run.json) == (0, False)


@pytest.mark.parametrize(
    ("flight", "cause"),
    [((eastwards(), Envelope(-1)), "sizes must be numbers"), ((eastwards() + eastwards(1e8), REAL), "a stop lasts")],
)
def test_what_cannot_be_measured_is_refused(flight, cause):
    with pytest.raises(InvalidInput, match=cause):
        gaps(flight)
