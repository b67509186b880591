import json
import math

import numpy as np
import pytest
from pymavlink import mavwp

from core.formats.mavlink import Command
from core.formats.mission_out import mission_items, plan_json, wpl_text
from core.formats.orders import read_orders
from core.geo import Position
from core.requests import Group, Stop
from tests.support.files import FRAME, START_S, delivery_record, saved
from tests.support.shared import shared

HOME, AWAY = Position(25.77, -80.19), Position(25.78, -80.2)


def wpl(*items):
    """Items are (frame, command, first parameter, position or None), after a home row."""
    lines = ["QGC WPL 110"]
    for index, (frame, command, first, place) in enumerate([(0, 16, 0, HOME), *items]):
        lat, lon = (place.lat, place.lon) if place else (0, 0)
        lines.append("\t".join(map(str, [index, 0, frame, command, first, 0, 0, 0, lat, lon, 30, 1])))
    return "\r\n".join(lines)


@pytest.mark.parametrize(
    ("name", "count", "first", "skipped"),
    [
        ("qgroundcontrol_sample.plan", 5, Position(47.3977507, 8.5456075), "item 3: IMAGE_START_CAPTURE skipped"),
        ("qgroundcontrol_sample_with_survey.plan", 9, Position(47.39801775617688, 8.545149580000002), "CAM_TRIGG"),
        ("mission_planner_sample.txt", 4, Position(47.3978101, 8.545538), "heights and speeds"),
    ],
)
def test_real_missions_become_requests(name, count, first, skipped):
    result = read_orders(shared(f"formats/{name}"))
    groups = result.entries[0].order.groups
    assert (len(groups), groups[0].waypoints) == (count, (first,))
    assert (groups[-1].waypoints == (first,)) == ("survey" not in name)
    assert any(skipped in notice for notice in result.notices)


def test_holds_landings_and_the_return_become_stops(tmp_path):
    items = [(3, 22, 0, None), (2, 178, 1, None), (3, 16, 5, AWAY), (3, 19, 7, None), (3, 21, 0, None)]
    items += [(2, 93, 30, None), (3, 22, 0, None), (2, 183, 0, None), (2, 20, 0, None)]
    result = read_orders(saved(tmp_path, wpl(*items), "roof.waypoints"))
    order = result.entries[0].order
    assert order.id == "roof"
    assert order.groups == (
        Group((HOME,)),
        Group((AWAY,), Stop.HOVER, 12),
        Group((AWAY,), Stop.LAND, 30),
        Group((HOME,)),
    )
    assert "line 4: DO_CHANGE_SPEED cannot be honoured" in result.notices[0]
    assert "line 10: DO_SET_SERVO skipped" in result.notices[1]


@pytest.mark.parametrize(
    ("item", "named"),
    [((2, 179, 1, None), "DO_SET_HOME"), ((3, 17, 0, AWAY), "NAV_LOITER_UNLIM"), ((1, 16, 0, AWAY), "NAV_WAYPOINT")],
)
def test_an_item_that_would_change_the_route_is_named_and_nothing_is_booked(tmp_path, item, named):
    (entry,) = read_orders(saved(tmp_path, wpl((3, 16, 0, AWAY), item))).entries
    assert f"cannot honour {named} (line 4)" in entry.problem


def test_a_structure_scan_is_named(tmp_path):
    plan = {"fileType": "Plan", "mission": {"items": [{"type": "ComplexItem", "complexItemType": "StructureScan"}]}}
    assert "item 1: cannot honour a 'StructureScan'" in read_orders(saved(tmp_path, plan)).entries[0].problem


def test_pymavlink_loads_the_mission_with_heights_relative_to_home(tmp_path):
    loader = mavwp.MAVWPLoader()
    loader.load(str(saved(tmp_path, wpl_text(delivery_record(), ground_amsl_m=488.0))))
    home, *items = (loader.wp(index) for index in range(loader.count()))
    assert (home.frame, home.z, home.x, home.y) == (0, 488, 25.77, -80.19)
    placed = [(item.command, item.z) for item in items if item.frame == 3]
    assert placed == [(22, 30), (16, 30), (19, 30), (16, 40), (16, 40), (21, 0), (22, 30), (16, 30), (21, 0)]
    assert [item.param2 for item in items if item.command == 178 and item.param1 == 1] == [10, 8, 10]
    assert [(item.command, item.param1) for item in items if item.command in (19, 93)] == [(19, 10), (93, 30)]


def test_home_is_not_put_at_sea_level_when_the_elevation_is_unknown():
    frames = {line.split("\t")[2] for line in wpl_text(delivery_record()).decode().splitlines()[1:]}
    assert frames == {"2", "3"}


def test_flying_the_mission_as_written_keeps_to_the_reserved_times():
    record = delivery_record()
    reserved = np.concatenate(record.sorties)
    time_s, at, speeds = START_S, np.zeros(3), {2: 5.0}
    for item in mission_items(record):
        if item.command == Command.DO_CHANGE_SPEED:
            speeds[item.params[0]] = item.params[1]
            continue
        if item.command != Command.NAV_DELAY:
            target = np.array([*FRAME.to_metres(*item.params[4:6]), item.params[6]])
            across_m, up_m = math.dist(target[:2], at[:2]), target[2] - at[2]
            time_s += across_m / speeds[1] if across_m > 0.01 else abs(up_m) / speeds[2 if up_m >= 0 else 3]
            at = target
        time_s += item.params[0]
        lat, lon, height_m = (np.interp(time_s, reserved[:, 0], axis) for axis in reserved[:, 1:].T)
        assert math.dist([*FRAME.to_metres(lat, lon), height_m], at) < 0.3
    assert time_s == pytest.approx(reserved[-1, 0], abs=0.05)


@pytest.mark.parametrize("write", [plan_json, wpl_text])
def test_an_exported_mission_reads_back_with_its_stops(tmp_path, write):
    groups = read_orders(saved(tmp_path, write(delivery_record()))).entries[0].order.groups
    assert [(group.stop, group.dwell_s) for group in groups[1:-1]] == [(Stop.HOVER, 10), (Stop.LAND, 30)]
    assert FRAME.to_metres(groups[-1].waypoints[0].lat, groups[-1].waypoints[0].lon) == pytest.approx(
        [0, 200], abs=0.01
    )


def test_a_plan_has_every_key_of_one_that_qgroundcontrol_saved():
    real, ours = (
        json.loads(shared("formats/qgroundcontrol_sample.plan").read_text()),
        json.loads(plan_json(delivery_record())),
    )
    assert ours.keys() == real.keys()
    assert ours["mission"].keys() == real["mission"].keys()
    assert ours["mission"]["items"][0].keys() == real["mission"]["items"][0].keys()
