import math
from dataclasses import replace

import numpy as np
import pytest

from core.aircraft import MULTICOPTER, Envelope
from core.errors import InvalidInput
from core.flights import Visit
from core.formats.flights import FlightRecord, Status
from core.formats.mavlink import Command, SpeedType
from core.formats.mission_in import parse_wpl
from core.formats.mission_out import encode_plan_file, encode_wpl_file
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import TURNAROUND_S, flight_missions
from core.formats.missions.prediction import predicted_path
from core.formats.orders import read_orders
from core.geo import LocalFrame, Position
from core.requests import Stop
from tests.support.files import START_S, delivery_record, saved, track
from tests.support.shared import shared
from tests.support.surveys import HOVER_S, grid_planner, grid_survey, lateness_s

SLOW = replace(MULTICOPTER, speed_mps=4.0, climb_mps=1.2, descent_mps=0.8)


def modelled_track(mission):
    frame = LocalFrame(mission.home)
    path = predicted_path(mission.items, mission.autopilot or Autopilot.ARDUPILOT, frame, mission.start_s)
    return np.column_stack([path[:, 0], frame.to_degrees(path[:, 1:3]), path[:, 3]])


def speeds(mission):
    return [item.params[:2] for item in mission.items if item.command == Command.DO_CHANGE_SPEED]


def drawn(*corners):
    return FlightRecord("a", Status.APPROVED, (track(corners),), envelope=Envelope(5, 2.5))


def test_the_model_follows_a_recorded_flight_of_arducopter():
    mission = parse_wpl(shared("autopilot/auto_stock.waypoints").read_text())
    time_s, *_, north_m, east_m, up_m = np.loadtxt(shared("autopilot/auto_stock.csv"), delimiter=",", skiprows=1).T
    frame = LocalFrame(mission.home)
    path = predicted_path(mission.items, Autopilot.ARDUPILOT, frame, 0.0)
    # The recording's metres north are on a sphere, and its barometer reads 5% high.
    flown = np.column_stack([time_s, frame.to_degrees(np.column_stack([east_m, north_m * 0.9952])), up_m * 1.05])
    modelled = np.column_stack([path[:, 0], frame.to_degrees(path[:, 1:3]), path[:, 3]])
    assert np.abs(lateness_s(flown[up_m > 0.5], modelled, 1.5, 0.5)).max() < 3


@pytest.mark.parametrize("autopilot", Autopilot)
@pytest.mark.parametrize("seed", range(4))
def test_each_sortie_gets_few_waypoints_that_keep_well_inside_the_envelope(autopilot, seed):
    record = grid_survey(seed=seed)
    for mission, sortie in zip(flight_missions(record, autopilot), record.sorties, strict=True):
        first, *middle, last = (item.command for item in mission.items)
        assert (first, last) == (Command.NAV_TAKEOFF, Command.NAV_LAND)
        assert set(middle) <= {Command.NAV_WAYPOINT, Command.NAV_LOITER_TIME, Command.DO_CHANGE_SPEED}
        assert middle.count(Command.NAV_WAYPOINT) < len(sortie) / 6
        assert mission.start_s == sortie[0, 0]
        assert mission.items[-1].params[4:6] == pytest.approx(sortie[-1, 1:3], abs=1e-7)
        assert np.isfinite(lateness_s(modelled_track(mission), sortie, 3, 1.5)).all()
        worst_s = np.abs(lateness_s(modelled_track(mission), sortie, 5, 2.5)).max()
        assert worst_s + 2 <= mission.margin_s <= (10 if autopilot is Autopilot.ARDUPILOT else 30)


@pytest.mark.parametrize("autopilot", Autopilot)
def test_a_late_aircraft_skips_a_wait_for_traffic_but_not_a_visit(autopilot):
    def holds(record):
        items = flight_missions(record, autopilot)[0].items
        return [(item.command, item.params[0]) for item in items if item.frame == 3 and item.params[0]]

    waiting = replace(delivery_record(), visits=())
    assert holds(waiting) == []
    visiting = replace(waiting, visits=(Visit(1, 0, START_S + 36, START_S + 45.5),))
    assert holds(visiting) == [(Command.NAV_LOITER_TIME, 10)]


@pytest.mark.parametrize("autopilot", [*Autopilot, None])
@pytest.mark.parametrize("make", [delivery_record, grid_survey])
def test_only_a_heading_is_left_as_nan(make, autopilot):
    for item in (item for mission in flight_missions(make(), autopilot) for item in mission.items):
        has_heading = item.command in (Command.NAV_WAYPOINT, Command.NAV_TAKEOFF, Command.NAV_LAND)
        assert [math.isnan(value) for value in item.params] == [index == 3 and has_heading for index in range(7)]


def test_a_slow_aircraft_gets_vertical_speeds_on_ardupilot_alone():
    record = grid_survey(SLOW)
    on_ardupilot, on_px4 = (speeds(flight_missions(record, autopilot)[0]) for autopilot in Autopilot)
    limits = {
        SpeedType.GROUND: 1.2 * SLOW.speed_mps,
        SpeedType.CLIMB: SLOW.climb_mps,
        SpeedType.DESCENT: SLOW.descent_mps,
    }
    assert {kind for kind, _ in on_ardupilot} == set(SpeedType)
    assert {kind for kind, _ in on_px4} == {SpeedType.GROUND}
    assert all(speed_mps <= limits[kind] for kind, speed_mps in on_ardupilot + on_px4)


def test_px4_gets_tight_corners_and_no_leg_longer_than_it_accepts():
    record = drawn((0, 0, 0, 0), (20, 0, 0, 30), (270, 2000, 0, 30), (310, 2000, 0, 0))
    items = flight_missions(record, Autopilot.PX4)[0].items
    places = [Position(*item.params[4:6]) for item in items if item.command != Command.DO_CHANGE_SPEED]
    assert max(map(Position.distance_m, places, places[1:])) < 900
    assert {item.params[1] for item in items if item.command == Command.NAV_WAYPOINT} == {2}


def test_a_column_that_leans_a_little_is_flown_as_a_take_off_and_a_landing():
    record = drawn((0, 0, 0, 0), (20, 3, 0, 30), (50, 200, 0, 30), (90, 203, 0, 0))
    items = [item for item in flight_missions(record, Autopilot.ARDUPILOT)[0].items if item.frame == 3]
    assert [item.params[6] for item in items] == [30] * (len(items) - 1) + [0]


def test_turning_back_along_a_street_keeps_its_waypoints():
    record = drawn(
        (0, 0, 0, 0), (20, 0, 0, 30), (60, 300, 0, 30), (90, 100, 0, 30), (140, 500, 0, 30), (180, 500, 0, 0)
    )
    (mission,) = flight_missions(record, Autopilot.ARDUPILOT)
    east_m = [LocalFrame(mission.home).to_metres(*x.params[4:6])[0] for x in mission.items if x.frame == 3]
    assert list(dict.fromkeys(np.round(east_m))) == [0, 300, 100, 500]


def test_a_short_stop_on_the_ground_delays_the_next_mission_and_widens_its_margin():
    first, second = flight_missions(grid_survey(ground_s=0), Autopilot.ARDUPILOT)
    assert second.start_s >= modelled_track(first)[-1, 0] + TURNAROUND_S
    assert second.margin_s > second.start_s - grid_survey(ground_s=0).sorties[1][0, 0] > 5


def test_one_file_for_a_whole_flight_waits_on_the_ground():
    record = grid_survey()
    (mission,) = flight_missions(record)
    (delay,) = (item for item in mission.items if item.command == Command.NAV_DELAY)
    assert delay.params[0] == pytest.approx(record.sorties[1][0, 0] - record.sorties[0][-1, 0], abs=6)
    assert np.abs(lateness_s(modelled_track(mission), np.concatenate(record.sorties), 5, 2.5)).max() < mission.margin_s


def test_no_margin_is_promised_for_an_envelope_tighter_than_the_autopilots_corners():
    record = drawn((0, 0, 0, 0), (20, 0, 0, 30), (45, 200, 0, 30), (70, 200, 200, 30), (110, 200, 200, 0))
    assert flight_missions(replace(record, envelope=Envelope(1, 1)), Autopilot.ARDUPILOT)[0].margin_s == math.inf


@pytest.mark.parametrize("autopilot", [*Autopilot, None])
def test_a_flight_in_the_air_gets_no_take_off_and_no_landing(autopilot):
    (mission,) = flight_missions(drawn((0, 0, 0, 45), (25, 200, 0, 45), (60, 200, 0, 45)), autopilot)
    assert [item.command for item in mission.items if item.frame == 3] == [Command.NAV_WAYPOINT] * 2


def test_ardupilot_alone_can_wait_for_the_time_of_take_off():
    wait, take_off = flight_missions(grid_survey(), Autopilot.ARDUPILOT, wait_for_start=True)[0].items[:2]
    assert (wait.command, wait.params[:4], take_off.command) == (Command.NAV_DELAY, (-1, 14, 0, 0), Command.NAV_TAKEOFF)
    with pytest.raises(InvalidInput, match="needs --autopilot ardupilot"):
        flight_missions(grid_survey(), Autopilot.PX4, wait_for_start=True)


@pytest.mark.parametrize("encode", [encode_plan_file, encode_wpl_file])
@pytest.mark.parametrize("autopilot", Autopilot)
def test_a_mission_reads_back_as_a_request_for_the_same_sortie(tmp_path, autopilot, encode):
    record = grid_survey()
    request = read_orders(saved(tmp_path, encode(flight_missions(record, autopilot)[0]))).entries[0].order
    (again,) = grid_planner().plan(request, START_S).sorties
    assert again[[0, -1], 1:] == pytest.approx(record.sorties[0][[0, -1], 1:], abs=1e-7)
    assert any(group.stop is Stop.HOVER and group.dwell_s >= HOVER_S for group in request.groups)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("autopilot", [*Autopilot, None])
def test_any_track_of_a_flights_file_makes_a_mission(autopilot):
    chance = np.random.default_rng(0)
    for _ in range(20):
        count = chance.integers(1, 8)
        times_s = START_S + np.cumsum(chance.choice([0, 0.01, 1, 5, 30, 300], count))
        places = 25 + chance.choice([0, 0, 1e-7, 1e-5, 1e-3], (count, 2))
        sortie = np.column_stack([times_s, places, chance.choice([0, 0, 0.01, 5, 30, 30, -5], count)])
        record = FlightRecord("a", Status.APPROVED, (sortie,), envelope=Envelope(*chance.choice([0, 5], 2)))
        (mission,) = flight_missions(record, autopilot)
        assert mission.margin_s > 0
        assert all(math.isfinite(item.params[index]) for item in mission.items for index in (0, 1, 4, 5, 6))
