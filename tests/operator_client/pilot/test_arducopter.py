"""ArduCopter's own simulator at real speed, `airlane serve` on Miami and `airlane pilot`, each in its own process.

These take minutes each, and skip unless AIRLANE_ARDUCOPTER names the simulator. With `-s` they print their figures.
"""

import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from core.aircraft import MULTICOPTER
from core.geo import LocalFrame, Position
from core.maps.mapfile import load_map, save_map
from core.requests import Group, GroupRequest, Stop
from operator_client import Client
from tests.support.ardupilot import ArduCopter, in_private_network
from tests.support.pilot import circle, errors_m, hillside, junction, versions_of
from tests.support.shared import shared
from tests.support.uss import add_operators
from tests.support.uss_process import ROOT, UssProcess, wait_for
from uss_server.store.operators import Operator, Role

AIRLANE = [sys.executable, "-m", "airlane"]
# The take-off, a hover, a stop on the ground and the landing.
ROUTES = {
    "brickell": [(25.76803, -80.19057), (25.77129, -80.19033), (25.77256, -80.1892), (25.77341, -80.19016)],
    "north": [(25.78486, -80.19007), (25.78199, -80.18929), (25.78015, -80.18918), (25.78024, -80.18747)],
    "west": [(25.76926, -80.20254), (25.77186, -80.2049), (25.77384, -80.20438), (25.77478, -80.20575)],
}


class SimulatedFlight:
    def __init__(self, stack, folder, route, aircraft="multicopter", **simulator):
        city, database = folder / "miami.airlane", folder / "uss.db"
        build = ["map", "build", shared("maps/miami.osm"), "--aircraft", aircraft, "--no-obstacles", "-o", city]
        subprocess.run([*AIRLANE, *build], cwd=ROOT, check=True, capture_output=True)
        tokens = add_operators(database, "acme", Operator("city", Role.AUTHORITY))
        self.uss = stack.enter_context(UssProcess(city, database))
        self.operator, self.authority = (stack.enter_context(Client(self.uss.address, token)) for token in tokens)
        start, hover, stop, end = ((Position(*place),) for place in ROUTES[route])
        groups = Group(start), Group(hover, Stop.HOVER, 8), Group(stop, Stop.LAND, 15), Group(end)
        home = Position(*self.operator.plan(GroupRequest("a", groups)).sorties[0][0, 1:3])
        self.copter = stack.enter_context(ArduCopter(folder, home, **simulator))
        self.plan = self.operator.book(GroupRequest("a", groups, start_s=time.time() + 30)).plan
        self.take_off_s = self.plan.sorties[0][0, 0]
        self.floor_m = load_map(city).settings.floor_m
        options = ["--server", self.uss.address, "--token", tokens[0], "--connect", self.copter.address]
        self.pilot = stack.enter_context(subprocess.Popen([*AIRLANE, "pilot", "a", *options], cwd=ROOT))
        stack.callback(self.pilot.kill)

    def wait_until(self, after_take_off_s):
        time.sleep(max(self.take_off_s + after_take_off_s - time.time(), 0))

    def wait_for_full_speed(self):
        sortie = self.plan.sorties[0]
        times_s = np.arange(sortie[0, 0], sortie[-1, 0])
        lat, lon = (np.interp(times_s, sortie[:, 0], sortie[:, axis]) for axis in (1, 2))
        places = LocalFrame(Position(lat[0], lon[0])).to_metres(lat, lon)
        is_fast = np.linalg.norm(places[4:] - places[:-4], axis=1) > 4 * 0.95 * MULTICOPTER.speed_mps
        self.wait_until(np.flatnonzero(is_fast)[0] + 3)

    def close_the_way_ahead(self):
        self.wait_until(25)
        sortie = self.plan.sorties[0]
        ahead = Position(*(np.interp(self.take_off_s + 50, sortie[:, 0], sortie[:, axis]) for axis in (1, 2)))
        assert self.authority.add_zone(circle("works", ahead, 10)).rerouted == 1
        return ahead

    def events(self):
        return Counter(str(audited.event.kind) for audited in self.operator.history("a"))

    def metres_from(self, place, track):
        return np.linalg.norm(LocalFrame(place).to_metres(track[:, 1], track[:, 2]), axis=1)

    def measure(self, versions):
        """The error of every true position from the trajectory that was in force at its time."""
        track, simulated = self.copter.true_track(), self.copter.true_track(simulated_time=True)
        flown = track[:, 0] >= self.take_off_s - 10
        across_m, up_m = errors_m(track[flown], versions)
        inside = (across_m <= MULTICOPTER.envelope_horizontal_m) & (up_m <= MULTICOPTER.envelope_vertical_m)
        # A machine that freezes stops the simulator and not the clock, which shows as an error.
        stall_s = np.diff((track[:, 0] - simulated[: len(track), 0])[flown]).max()
        print(
            f"\nflown {track[-1, 0] - self.take_off_s:.0f} s, at most {across_m.max():.2f} m across and "
            f"{up_m.max():.2f} m in height, {inside.mean():.1%} inside; the longest stall was {stall_s:.2f} s"
        )
        return inside


@contextmanager
def simulated_flight(folder, route="north", **simulator):
    with ExitStack() as stack:
        yield SimulatedFlight(stack, folder, route, **simulator)


@pytest.mark.parametrize("route", ROUTES)
@in_private_network
def test_a_stock_arducopter_stays_inside_its_envelope_in_calm_air(tmp_path, route):
    with simulated_flight(tmp_path, route) as flight:
        flight.close_the_way_ahead()
        status = flight.pilot.wait(900)
        inside = flight.measure(versions_of(flight.operator, "a"))
        assert status == 0
        assert inside.all()
        assert flight.events() == {"approved": 1, "activated": 1, "rerouted": 1, "ended": 1}
        assert flight.copter.true_track()[:, 3].max() > flight.floor_m + 10, "it changes layer"
        assert flight.copter.texts.count("Arming motors") == 2


@in_private_network
def test_over_a_hillside_it_keeps_the_plans_height_above_sea_level(tmp_path):
    """The simulator's ground is level, so the aircraft finds it 30 m below the map's landing spot."""
    city, database = tmp_path / "hill.airlane", tmp_path / "uss.db"
    save_map(hillside(0.15), city)
    (token,) = add_operators(database, "acme")
    with UssProcess(city, database) as uss, Client(uss.address, token) as client:
        with ArduCopter(tmp_path, junction(0)) as copter:
            groups = Group((junction(0),)), Group((junction(2, 1),))
            plan = client.book(GroupRequest("a", groups, start_s=time.time() + 30)).plan
            options = ["--server", uss.address, "--token", token, "--connect", copter.address]
            status = subprocess.run([*AIRLANE, "pilot", "a", *options], cwd=ROOT, timeout=600).returncode
            track = copter.true_track()
        events = [audited.event.kind for audited in client.history("a")]
    take_off_s, landing_s = plan.sorties[0][[0, -1], 0]
    flown = track[(track[:, 0] > take_off_s) & (track[:, 0] < landing_s)] + [0, 0, 0, plan.ground_amsl_m[0][0]]
    across_m, up_m = errors_m(flown, [(-np.inf, plan)])
    below = track[track[:, 0] > landing_s]
    descent_mps = -np.polyfit(*below[(below[:, 3] > 12) & (below[:, 3] < 25)][:, [0, 3]].T, 1)[0]
    print(
        f"\nat most {across_m.max():.2f} m across and {up_m.max():.2f} m in height; then down at {descent_mps:.2f} m/s"
    )
    assert (status, events) == (0, ["approved", "activated", "ended"])
    assert across_m.max() < MULTICOPTER.envelope_horizontal_m and up_m.max() < MULTICOPTER.envelope_vertical_m
    assert descent_mps < 0.6


@pytest.mark.parametrize("from_deg", [0, 90, 180])
@in_private_network
def test_in_a_wind_it_arrives_if_late(tmp_path, from_deg):
    with simulated_flight(tmp_path, wind_mps=5, wind_from_deg=from_deg) as flight:
        zone = flight.close_the_way_ahead()
        status = flight.pilot.wait(1800)
        flight.measure(versions_of(flight.operator, "a"))
        print(dict(flight.events()))
        track = flight.copter.true_track()
        assert status == 0
        assert flight.metres_from(zone, track).min() > 10
        assert flight.metres_from(Position(*flight.plan.sorties[-1][-1, 1:3]), track)[-1] < 2


@in_private_network
def test_a_slower_profile_keeps_it_inside_its_envelope_in_a_headwind(tmp_path):
    (profile := tmp_path / "slow.toml").write_text("speed_mps = 4\n")
    with simulated_flight(tmp_path, aircraft=profile, wind_mps=5, wind_from_deg=180) as flight:
        assert flight.pilot.wait(900) == 0
        assert flight.measure(versions_of(flight.operator, "a")).all()


@in_private_network
def test_the_plan_is_flown_to_the_next_landing_when_the_uss_dies(tmp_path):
    with simulated_flight(tmp_path) as flight:
        flight.wait_until(25)
        flight.uss.kill()
        assert flight.pilot.wait(600) == 1
        landing = flight.plan.sorties[0][-1]
        track = flight.copter.true_track()
        across_m, up_m = errors_m(track[track[:, 0] < landing[0]], [(-np.inf, flight.plan)])
        assert across_m.max() < MULTICOPTER.envelope_horizontal_m
        assert up_m.max() < MULTICOPTER.envelope_vertical_m
        assert track[track[:, 0] > landing[0] + 2, 3].max() < 0.1


@pytest.mark.parametrize("failsafe", [0, 5])
@in_private_network
def test_when_the_pilot_dies_it_hovers_or_does_as_its_failsafe_says(tmp_path, failsafe):
    with simulated_flight(tmp_path, parameters={"FS_GCS_ENABLE": failsafe}) as flight:
        flight.wait_for_full_speed()
        flight.pilot.kill()
        killed_s, lat, lon, height_m = flight.copter.true_track()[-1]
        time.sleep(70)
        track = flight.copter.true_track()
        away_m = flight.metres_from(Position(lat, lon), track[track[:, 0] > killed_s])
        print(f"\nit went {away_m.max():.0f} m on, and stopped {away_m[-1]:.0f} m on, {track[-1, 3]:.1f} m up")
        assert np.ptp(away_m[-100:]) < 0.5
        assert track[-1, 3] == pytest.approx(0 if failsafe else height_m, abs=MULTICOPTER.envelope_vertical_m)
        assert away_m.max() < flight.operator.flight("a").protected.area.radius_m


@in_private_network
def test_a_person_who_changes_mode_is_not_fought(tmp_path):
    with simulated_flight(tmp_path) as flight:
        flight.wait_until(30)
        flight.copter.command(mavlink.MAV_CMD_DO_SET_MODE, 1, mavlink.COPTER_MODE_BRAKE)
        flight.wait_until(50)
        assert flight.copter.latest["HEARTBEAT"].custom_mode == mavlink.COPTER_MODE_BRAKE
        assert flight.operator.last_report("a").time_s > time.time() - 2
        flight.copter.command(mavlink.MAV_CMD_DO_SET_MODE, 1, mavlink.COPTER_MODE_LAND)
        assert flight.pilot.wait(120) == 1
        wait_for(lambda: not flight.operator.flight("a").state.is_open, "the flight to end")
        print(dict(flight.events()))
