"""Mission files are read back here without Airlane's readers, and held against the plan above sea level."""

import json
from dataclasses import replace

import numpy as np
import pytest

from core.aircraft import Envelope
from core.formats.export import mission_notices
from core.formats.flights import FlightRecord, Status
from core.formats.mavlink import Command
from core.formats.mission_out import encode_plan_file, encode_wpl_file
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import flight_missions
from core.formats.missions.prediction import predicted_path
from core.formats.orders import read_orders
from core.geo import LocalFrame
from tests.support.files import FRAME, saved, track
from tests.support.sorties import over_hills
from tests.support.surveys import grid_survey

REAL = Envelope(5, 2.5)


def eastwards(envelope, slope, height_m=30):
    """600 m, a minute on the ground, and 400 m more."""
    first = track([(0, 0, 0, 0), (height_m, 0, 0, height_m), (160, 600, 0, height_m), (160 + height_m, 600, 0, 0)])
    second = track([(310, 600, 0, 0), (330, 600, 0, 30), (400, 1000, 0, 30), (435, 1000, 0, 0)])
    return over_hills(FlightRecord("a", Status.APPROVED, (first, second), envelope=envelope), slope)


def from_plan(mission):
    """Rows of (command, lat, lon, metres above sea level)."""
    content = json.loads(encode_plan_file(mission, ground_amsl_m=2))["mission"]
    rows = np.array([[item["command"], *item["params"][4:]] for item in content["items"] if item["frame"] == 3])
    return rows + np.array([0, 0, 0, content["plannedHomePosition"][2]])


def from_wpl(mission):
    home, *rows = np.loadtxt(encode_wpl_file(mission).decode().splitlines()[1:])
    assert home[2] == 0
    return np.array([[row[3], row[8], row[9], row[10] + home[10]] for row in rows if row[2] == 3])


@pytest.mark.parametrize(("read", "slope"), [(from_plan, 0.1), (from_wpl, -0.1)])
@pytest.mark.parametrize("envelope", [REAL, Envelope()])
@pytest.mark.parametrize("autopilot", [*Autopilot, None])
def test_legs_keep_the_plans_height_above_sea_level_and_land_on_its_ground(autopilot, envelope, read, slope):
    record = eastwards(envelope, slope)
    missions = flight_missions(record, autopilot)
    rows = np.concatenate([read(mission) for mission in missions])
    assert rows[rows[:, 0] == Command.NAV_LAND, 3] == pytest.approx([x[-1] for x in record.ground_amsl_m], abs=0.01)
    assert (rows[:, 0] == Command.NAV_TAKEOFF).sum() == 2
    east_m = FRAME.to_metres(rows[:, 1], rows[:, 2])[:, 0]
    for leg in np.flatnonzero(np.diff(east_m) > 1):
        x, heights_m = (np.linspace(*values[leg : leg + 2], 20) for values in (east_m, rows[:, 3]))
        assert heights_m == pytest.approx(530 + slope * x + 2 * np.sin(x / 40), abs=0.5)
    assert not envelope or all(mission.margin_s < 60 for mission in missions)


@pytest.mark.parametrize("autopilot", Autopilot)
@pytest.mark.parametrize(("slope", "speed"), [(0.1, "descent_mps"), (-0.1, "touchdown_mps")])
def test_the_model_slows_for_a_landing_by_its_height_above_home(autopilot, slope, speed):
    record = eastwards(REAL, slope)
    mission = flight_missions(record, autopilot)[0]
    path = predicted_path(mission.items, autopilot, LocalFrame(mission.home), 0.0)
    assert path[-1, 3] == pytest.approx(record.ground_amsl_m[0][-1] - 500, abs=0.05)
    last = path[path[:, 0] > path[-1, 0] - 15]
    assert -np.polyfit(last[:, 0], last[:, 3], 1)[0] == pytest.approx(getattr(autopilot.stock, speed), abs=0.02)
    assert ("expect a touchdown at 1.5 m/s" in "".join(mission_notices(record))) == (slope > 0)


def test_a_landing_far_below_home_begins_with_a_descent_to_a_waypoint_that_is_well_above_the_ground():
    *_, approach, landing = from_plan(flight_missions(eastwards(REAL, -0.2, 90), Autopilot.ARDUPILOT)[0])
    assert approach[0] == Command.NAV_WAYPOINT
    assert approach[1:] - landing[1:] == pytest.approx([0, 0, 35], abs=0.01)


def test_no_waypoint_relies_on_the_ground_being_just_where_the_map_has_it():
    for mission in flight_missions(over_hills(grid_survey()), Autopilot.ARDUPILOT):
        rows = from_plan(mission)
        assert rows[0, 3] - mission.home_amsl_m > 29.9
        assert rows[-2, 3] - rows[-1, 3] > 29.9


@pytest.mark.parametrize("envelope", [REAL, Envelope()])
def test_no_waypoint_has_the_altitude_that_arducopter_ignores(envelope):
    sortie = track([(0, 0, 0, 0), (20, 0, 0, 30), (70, 300, 0, 30), (110, 300, 0, 0)])
    ground_m = np.interp(np.arange(len(sortie)), [20, 70], [500, 470])
    record = FlightRecord("a", Status.APPROVED, (sortie,), envelope=envelope, ground_amsl_m=(ground_m,))
    assert from_plan(flight_missions(record)[0])[-2, 3] == pytest.approx(500.02)


@pytest.mark.parametrize("frame", [0, 3, 10])
def test_a_mission_read_in_has_the_same_stops_whatever_its_heights_count_from(tmp_path, frame):
    mission = flight_missions(eastwards(REAL, -0.1), Autopilot.ARDUPILOT)[0]
    items = [replace(item, frame=frame) if item.frame == 3 else item for item in mission.items]
    orders = read_orders(saved(tmp_path, encode_wpl_file(replace(mission, items=items))))
    places = [group.waypoints[0] for group in orders.entries[0].order.groups]
    assert [FRAME.to_metres(x.lat, x.lon)[0] for x in (places[0], places[-1])] == pytest.approx([0, 600], abs=0.01)
    assert any("heights and speeds are set by the airspace" in notice for notice in orders.notices)
