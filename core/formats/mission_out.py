"""A flight as a mission for a multicopter: QGroundControl .plan or QGC WPL 110.

Altitudes are relative to home, which on flat ground is the height above ground.
"""

import math
from collections.abc import Iterator

import numpy as np
import orjson

from core.flights import Track
from core.formats.flights import FlightRecord
from core.formats.mavlink import FRAME_ABOVE_HOME, FRAME_NO_POSITION, FRAME_SEA_LEVEL, WPL_HEADER, Command, Item
from core.formats.tracks import ground_distances_m, turning_points

TOLERANCE_M = 0.25
"""How far the mission may be from the reserved trajectory at any instant, before speeds are rounded."""
STILL_M = 0.02
_GROUND_SPEED, _CLIMB_SPEED, _DESCENT_SPEED = 1, 2, 3
_GENERIC_AUTOPILOT, _QUADROTOR, _RELATIVE_ALTITUDE_MODE = 0, 2, 1


def mission_items(record: FlightRecord) -> list[Item]:
    """Each sortie's take-off, speeds, waypoints, holds and landing, with the waits on the ground between them."""
    items: list[Item] = []
    for index, sortie in enumerate(record.sorties):
        if index and (wait_s := float(sortie[0, 0] - record.sorties[index - 1][-1, 0])) > 0:
            items.append(Item(Command.NAV_DELAY, FRAME_NO_POSITION, (round(wait_s, 3), -1, -1, -1, 0, 0, 0)))
        items += _sortie_items(sortie[turning_points(sortie, TOLERANCE_M)])
    return items


def wpl_text(record: FlightRecord, *, ground_amsl_m: float | None = None) -> bytes:
    """Item 0 is home. It is above sea level if the ground's elevation is stated, and otherwise 0 above itself."""
    _, lat, lon, _ = record.sorties[0][0].tolist()
    frame = FRAME_ABOVE_HOME if ground_amsl_m is None else FRAME_SEA_LEVEL
    home = Item(Command.NAV_WAYPOINT, frame, (0, 0, 0, 0, lat, lon, ground_amsl_m or 0))
    lines = [WPL_HEADER]
    for index, item in enumerate([home, *mission_items(record)]):
        # Not every ground station reads NaN from this format.
        params = (f"{0 if math.isnan(value) else value:.8f}" for value in item.params)
        lines.append("\t".join([str(index), str(int(index == 0)), str(item.frame), f"{item.command:d}", *params, "1"]))
    return "\n".join([*lines, ""]).encode()


def plan_json(record: FlightRecord, *, ground_amsl_m: float | None = None) -> bytes:
    _, lat, lon, _ = record.sorties[0][0].tolist()
    items = mission_items(record)
    speeds = (x.params[1] for x in items if x.command == Command.DO_CHANGE_SPEED and x.params[0] == _GROUND_SPEED)
    speed_mps = max(speeds, default=5.0)
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "Airlane",
        "mission": {
            "version": 2,
            "firmwareType": _GENERIC_AUTOPILOT,
            "vehicleType": _QUADROTOR,
            "globalPlanAltitudeMode": _RELATIVE_ALTITUDE_MODE,
            "cruiseSpeed": speed_mps,
            "hoverSpeed": speed_mps,
            "plannedHomePosition": [round(lat, 8), round(lon, 8), ground_amsl_m or 0],
            "items": [_plan_item(item, number) for number, item in enumerate(items, 1)],
        },
        "geoFence": {"version": 2, "circles": [], "polygons": []},
        "rallyPoints": {"version": 2, "points": []},
    }
    return orjson.dumps(plan, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def _plan_item(item: Item, number: int) -> dict[str, object]:
    data: dict[str, object] = {
        "type": "SimpleItem",
        "doJumpId": number,
        "command": item.command,
        "frame": item.frame,
        "params": item.params,
        "autoContinue": True,
    }
    if item.frame == FRAME_ABOVE_HOME:
        data |= {"Altitude": item.params[6], "AltitudeMode": _RELATIVE_ALTITUDE_MODE, "AMSLAltAboveTerrain": None}
    return data


def _sortie_items(track: Track) -> Iterator[Item]:
    rows = track.tolist()
    across_m, up_m, spans_s = ground_distances_m(track), np.diff(track[:, 3]), np.diff(track[:, 0])
    upright = across_m < STILL_M
    holding = upright & (np.abs(up_m) < STILL_M)
    takes_off, lands = rows[0][3] < STILL_M, rows[-1][3] < STILL_M
    climbs_first = takes_off and len(rows) > 1 and upright[0] and not holding[0]
    if not climbs_first:
        yield _at(Command.NAV_TAKEOFF if takes_off else Command.NAV_WAYPOINT, rows[0])
    speeds: dict[int, float] = {}
    for leg, row in enumerate(rows[1:]):
        if leg == 0 and climbs_first:
            yield _at(Command.NAV_TAKEOFF, row)
        elif holding[leg]:
            yield _at(Command.NAV_LOITER_TIME, row, hold_s=float(spans_s[leg]))
        else:
            vertical_kind = _CLIMB_SPEED if up_m[leg] > 0 else _DESCENT_SPEED
            for kind, metres in ((_GROUND_SPEED, across_m[leg]), (vertical_kind, abs(up_m[leg]))):
                speed_mps = max(round(float(metres / (spans_s[leg] or 1.0)), 3), 0.001)
                if metres >= STILL_M and speeds.get(kind) != speed_mps:
                    speeds[kind] = speed_mps
                    yield Item(Command.DO_CHANGE_SPEED, FRAME_NO_POSITION, (kind, speed_mps, -1, 0, 0, 0, 0))
            if not (lands and leg == len(rows) - 2 and upright[leg]):
                yield _at(Command.NAV_WAYPOINT, row)
    if lands:
        yield _at(Command.NAV_LAND, rows[-1])


def _at(command: Command, row: list[float], *, hold_s: float = 0.0) -> Item:
    place = (round(row[1], 8), round(row[2], 8), round(row[3], 3))
    return Item(command, FRAME_ABOVE_HOME, (round(hold_s, 3), 0, 0, math.nan, *place))
