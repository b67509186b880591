import re
import sys
from functools import partial

import pytest

from operator_client import Client
from tests.support.operator import START_S, STREET, dead_address, run_airlane, trip
from tests.support.pilot import PilotBench, junction
from tests.support.uss import Uss


def pilot(capsys, uss, connect, *options):
    server = ["--server", uss.address, "--token", uss.token("acme")]
    return run_airlane(capsys, "pilot", "a", *server, "--connect", connect, *options)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    with PilotBench(tmp_path) as bench:
        monkeypatch.setattr("operator_client.pilot.clock.MonotonicClock", lambda: bench.clock)
        yield bench


def test_a_flight_is_flown_on_a_stand_in_once_its_parameters_may_be_set(bench, capsys):
    bench.book(to=(0.5, 0), in_s=15)
    bench.aircraft.parameters["WPNAV_SPEED"] = 500
    run = partial(pilot, capsys, bench.uss, bench.aircraft.address)
    refused = run()
    assert (refused.status, "WPNAV_SPEED is 500" in refused.err) == (1, True)
    flown = run("--set-parameters", "--timezone", "+01:00")
    assert (flown.status, flown.out) == (0, "a: landed at its last stop\n")
    assert "set WPNAV_SPEED from 500 to" in flown.err
    assert re.search(r"\+01:00 checks passed; take-off at \S+\+01:00\n", flown.err)
    assert bench.is_parked_at(junction(0.5))


def test_a_missing_flight_a_bad_address_and_a_missing_library_are_explained(bench, capsys, monkeypatch):
    run = partial(pilot, capsys, bench.uss)
    assert run(bench.aircraft.address).status == 1
    bad = run("127.0.0.1")
    assert (bad.status, "connect: '127.0.0.1' is not tcp:HOST:PORT" in bad.err) == (2, True)
    monkeypatch.setitem(sys.modules, "pymavlink", None)
    missing = run(bench.aircraft.address)
    assert (missing.status, "airlane[pilot]" in missing.err) == (1, True)


def test_a_flight_on_an_ideal_map_or_a_cancelled_one_is_refused(tmp_path, capsys):
    with Uss(STREET, tmp_path) as uss, Client(uss.address, uss.token("acme")) as client, dead_address() as address:
        client.book(trip("a", start_s=START_S + 60))
        ideal = pilot(capsys, uss, f"tcp:{address}")
        client.cancel("a")
        cancelled = pilot(capsys, uss, f"tcp:{address}")
    assert (ideal.status, "not flyable" in ideal.err) == (1, True)
    assert (cancelled.status, "flight a is cancelled" in cancelled.err) == (1, True)
