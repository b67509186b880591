"""The booked route is the one that the autopilot would fly."""

import re
from pathlib import Path

import pymavlink
import pytest

from core.formats.mavlink import Command
from core.formats.mission_sequence import PASSIVE
from core.formats.orders import read_orders
from core.geo import Position
from core.requests import Group, Stop
from tests.support.cases import CASES
from tests.support.files import FRAME, saved

HOME, A, B, C = (Position(25.77 + step / 1000, -80.19) for step in range(4))
NOWHERE = Position(0, 0)
CASE_HOME = Position(25.7675, -80.1947)


def item(command, place=NOWHERE, first=0, second=0, frame=3):
    return int(command), frame, [first, second, 0, 0, place.lat, place.lon, 30]


def fly(place, hold_s=0):
    return item(Command.NAV_WAYPOINT, place, hold_s)


def jump(target, repeats, command=Command.DO_JUMP):
    return item(command, first=target, second=repeats, frame=2)


TAKEOFF, LAND, RETURN = (item(x) for x in (Command.NAV_TAKEOFF, Command.NAV_LAND, Command.NAV_RETURN_TO_LAUNCH))


def wpl(*items, home=HOME):
    rows = enumerate([item(Command.NAV_WAYPOINT, home, frame=0), *items])
    lines = ("\t".join(map(str, [n, 0, frame, command, *params, 1])) for n, (command, frame, params) in rows)
    return "\n".join(["QGC WPL 110", *lines])


def plan(*items, home=HOME, firmware=3, rally=()):
    def as_json(number, x):
        return x if isinstance(x, dict) else {"command": x[0], "frame": x[1], "params": x[2], "doJumpId": number}

    mission = {"firmwareType": firmware, "plannedHomePosition": [home.lat, home.lon, 0]}
    mission["items"] = [as_json(number, x) for number, x in enumerate(items, 1)]
    return {"fileType": "Plan", "mission": mission, "rallyPoints": {"points": [[x.lat, x.lon, 0] for x in rally]}}


def read(path):
    """The places, or the problem; the groups; and the notices."""
    result = read_orders(path)
    (entry,) = result.entries
    groups = entry.order.groups if entry.order else ()
    return entry.problem or [group.waypoints[0] for group in groups], groups, "\n".join(result.notices)


def test_nothing_is_flown_after_a_return_to_launch():
    places, _, notices = read(CASES / "after_rtl.waypoints")
    assert places == [CASE_HOME, Position(25.7724, -80.1928), CASE_HOME]
    assert "line 6, line 7, line 8: not flown: the mission ends at the return to launch (line 5)" in notices


def test_the_aircraft_lifts_off_at_home():
    places, _, notices = read(CASES / "takeoff_away.waypoints")
    assert places == [CASE_HOME, Position(25.7739, -80.1848), CASE_HOME]
    assert "668 m away, is not flown to" in notices


def test_a_condition_does_not_hold_the_aircraft():
    _, groups, notices = read(CASES / "condition_delay.waypoints")
    assert groups[1:-1] == (Group((Position(25.7739, -80.1848),)),)
    assert "CONDITION_DELAY skipped: a condition delays the next action" in notices


@pytest.mark.parametrize("write", [wpl, plan])
@pytest.mark.parametrize(
    ("items", "places", "notice"),
    [
        ([TAKEOFF, fly(A), LAND], [A], "heights"),
        ([TAKEOFF, fly(A), item(22, C), fly(B), LAND], [A, B], "is not flown to"),
        ([item(84, C), fly(A), item(85, B)], [A, B], "is not flown to"),
        ([TAKEOFF, item(21, A), fly(B), TAKEOFF, fly(C)], [A], "not flown: the mission ends at the landing"),
        ([TAKEOFF, item(21, A), item(93, first=9), item(189), fly(B), item(17)], [A], "ends at the landing"),
        ([TAKEOFF, item(21, A), item(22, C), fly(B), LAND], [A, B], "stock ArduCopter and PX4 do not fly it"),
        ([TAKEOFF, fly(A), RETURN, TAKEOFF, item(17), jump(1, -1)], [A, HOME], "ends at the return to launch"),
        ([TAKEOFF, fly(A), item(189, C), fly(B), LAND], [A, B], "DO_LAND_START skipped"),
        ([TAKEOFF, item(82, A), item(18, B, 2), item(94, C), RETURN], [A, B, C, HOME], "not a curve"),
        ([TAKEOFF, fly(A), fly(B), jump(2, 2), RETURN], [A, B, A, B, A, B, HOME], "each repeat is booked"),
        ([TAKEOFF, fly(A), jump(2, 0), fly(B)], [A, B], "does not end with a landing"),
        ([TAKEOFF, jump(4, -1), fly(A), fly(B), LAND], [B], "not flown: the mission jumps over it"),
        ([TAKEOFF, item(600, first=7), fly(A), fly(B), jump(7, 1, 601), LAND], [A, B, A, B], "DO_JUMP_TAG"),
        ([TAKEOFF, fly(A), fly(B), jump(2, 1), fly(C), jump(2, 1)], [A, B, A, B, C, A, B, C], "DO_JUMP"),
        ([TAKEOFF, item(16, A, frame=10), item(16, B, frame=0), item(21, frame=2)], [A, B], "heights"),
    ],
)
def test_the_route_is_the_one_that_arducopter_flies(tmp_path, write, items, places, notice):
    booked, _, notices = read(saved(tmp_path, write(*items)))
    assert booked == [HOME, *places]
    assert notice in notices


@pytest.mark.parametrize("write", [wpl, plan])
def test_with_no_home_the_first_position_stands_in(tmp_path, write):
    places, groups, notices = read(
        saved(tmp_path, write(TAKEOFF, item(93, first=5), fly(A), fly(B), RETURN, home=NOWHERE))
    )
    assert (places, groups[1].dwell_s) == ([A, A, B, A], 5)
    assert "states no home" in notices


def test_px4_climbs_at_home_and_then_flies_to_the_take_off_position(tmp_path):
    assert read(saved(tmp_path, plan(item(22, A), fly(B), RETURN, firmware=12)))[0] == [HOME, A, B, HOME]


def test_a_rally_point_nearer_than_home_is_named(tmp_path):
    places, _, notices = read(saved(tmp_path, plan(TAKEOFF, fly(B), RETURN, rally=[C])))
    assert places == [HOME, B, HOME]
    assert "nearer rally point" in notices


def test_delays_and_loiters_hold_the_aircraft_where_it_is(tmp_path):
    delay = item(Command.NAV_DELAY, first=10)
    items = [delay, TAKEOFF, delay, fly(A, 1), item(19, first=2), item(115, first=90), item(114, first=50), delay]
    items += [item(21, B), delay, TAKEOFF, delay, item(82, C, 4), RETURN]
    assert read(saved(tmp_path, wpl(*items)))[1][1:-1] == (
        Group((HOME,), Stop.HOVER, 10),
        Group((A,), Stop.HOVER, 13),
        Group((B,), Stop.LAND, 10),
        Group((B,), Stop.HOVER, 10),
        Group((C,), Stop.HOVER, 4),
    )


@pytest.mark.parametrize(
    ("last", "problem"),
    [
        (jump(2, -1), "DO_JUMP (line 6): it repeats for ever"),
        (jump(2, 30_000), "it repeats too often"),
        (jump(2, 150), "flies to 303 places, the limit is 200"),
        (jump(0, 1), "there is no item 0 to jump to"),
        (jump(9, 1, 601), "there is no tag 9 to jump to"),
        (item(16, frame=1), "cannot honour NAV_WAYPOINT (line 6)"),
        (item(21, Position(5, 5), frame=12), "cannot honour NAV_LAND (line 6)"),
        (item(208, first=2), "cannot honour DO_PARACHUTE"),
        (item(42702), "cannot honour NAV_SCRIPT_TIME"),
        (item(12345), "cannot honour command 12345"),
        (item(-1), "cannot honour command -1"),
    ],
)
def test_what_has_no_fixed_route_is_refused(tmp_path, last, problem):
    assert problem in read(saved(tmp_path, wpl(TAKEOFF, fly(A), fly(B), last)))[0]


def test_no_command_of_any_dialect_that_moves_the_aircraft_is_passed_over(tmp_path):
    sources = (path.read_text(encoding="utf-8") for path in Path(pymavlink.__file__).parent.glob("dialects/v20/*.py"))
    names = {int(number): name for text in sources for name, number in re.findall(r"\nMAV_CMD_(\w+) = (\d+)\n", text)}
    assert len(names) > 150
    assert all(names.get(command, command.name) == command.name for command in Command)
    passive = re.compile(
        r"CONDITION_(?!LAST)|ROI|CAM|IMAGE|VIDEO|GIMBAL|MOUNT|PANORAMA|OBLIQUE|TRIGGER|STORAGE_(FORMAT|USAGE)|REQUEST_|"
        r"GET_|INTERVAL|LOGGING|LATENCY|ADSB|RELAY|SERVO|SET_ACTUATOR|GRIPPER|SPRAYER|WINCH|ILLUMINATOR|FENCE|"
        r"RALLY_POINT|LIMITS|CHANGE_(SPEED|ALTITUDE)|(LAND|PATH)_START|^JUMP_TAG|RESUME|ENGINE|AIRFRAME|TRANSITION|EKF"
    )
    booked = {16, 18, 19, 20, 21, 22, 31, 82, 84, 85, 93, 94, 177, 208, 601}
    for number in {*names, *range(300), 65_535} - booked:
        places, _, notices = read(saved(tmp_path, wpl(TAKEOFF, fly(A), item(number, C, 1), fly(B), LAND)))
        if number in PASSIVE:
            assert number not in names or passive.search(names[number]), names[number]
            assert places == [HOME, A, B]
            assert "line 5" in notices or number == Command.JUMP_TAG
        else:
            assert "cannot honour" in places, number


@pytest.mark.parametrize(
    ("pattern", "circles"),
    [
        ({"complexItemType": "fwLandingPattern", "loiterCoordinate": [B.lat, B.lon, 40]}, True),
        ({"complexItemType": "fwLandingPattern", "landingApproachCoordinate": [B.lat, B.lon, 40]}, True),
        (
            {"complexItemType": "vtolLandingPattern", "landingApproachCoordinate": [B.lat, B.lon, 40]}
            | {"useLoiterToAlt": False},
            False,
        ),
    ],
)
def test_a_landing_pattern_is_flown_by_way_of_its_approach(tmp_path, pattern, circles):
    pattern = {"type": "ComplexItem", "landCoordinate": [C.lat, C.lon, 0], **pattern}
    places, _, notices = read(saved(tmp_path, plan(TAKEOFF, fly(A), pattern, pattern)))
    assert places == [HOME, A, B, C]
    assert ("circles cannot be honoured" in notices) == circles


def test_a_jump_in_a_plan_names_an_item_whatever_a_scan_holds(tmp_path):
    transects = {"Items": plan(fly(A), item(206), fly(B))["mission"]["items"]}
    scan = {"type": "ComplexItem", "complexItemType": "CorridorScan", "TransectStyleComplexItem": transects}
    assert read(saved(tmp_path, plan(TAKEOFF, scan, fly(C), fly(A), jump(3, 1))))[0] == [HOME, A, B, C, A, C, A]


@pytest.mark.parametrize("side", [1, -1], ids=["clockwise", "anticlockwise"])
def test_a_structure_scan_is_a_lap_for_each_layer_outside_the_structure(tmp_path, side):
    corners = [(0, 0), (0, 40), (side * 40, 40), (side * 40, 0)]
    scan = {"type": "ComplexItem", "complexItemType": "StructureScan", "polygon": FRAME.to_degrees(corners).tolist()}
    places = read(saved(tmp_path, plan(TAKEOFF, scan | {"Layers": 2, "CameraCalc": {"DistanceToSurface": 10}})))[0]
    lap = [(side * -10, -10), (side * -10, 50), (side * 50, 50), (side * 50, -10)]
    assert [FRAME.east_north(x) for x in places[1:]] == [pytest.approx(x, abs=0.01) for x in [*lap, *lap, lap[0]]]
