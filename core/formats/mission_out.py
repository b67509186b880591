"""A flight as a mission for a multicopter: QGroundControl .plan or QGC WPL 110.

Altitudes are relative to home, the spot of the file's first take-off. `ground_amsl_m` is the elevation of flat ground.
"""

import math

import orjson

from core.formats.flights import FlightRecord
from core.formats.mavlink import FRAME_ABOVE_HOME, FRAME_SEA_LEVEL, WPL_HEADER, Command, Item, SpeedType
from core.formats.missions.building import ExportedMission, flight_missions
from core.formats.missions.literal import TOLERANCE_M
from core.formats.missions.route import STILL_M

__all__ = ["STILL_M", "TOLERANCE_M", "encode_plan_file", "encode_wpl_file", "mission_items", "plan_json", "wpl_text"]

_GENERIC_AUTOPILOT, _QUADROTOR, _RELATIVE_ALTITUDE_MODE = 0, 2, 1


def mission_items(record: FlightRecord) -> list[Item]:
    """Each sortie's take-off, speeds, waypoints, holds and landing, with the waits on the ground between them."""
    return flight_missions(record)[0].items


def wpl_text(record: FlightRecord, *, ground_amsl_m: float | None = None) -> bytes:
    """The whole flight in one file, for no particular autopilot."""
    return encode_wpl_file(flight_missions(record)[0], ground_amsl_m=ground_amsl_m)


def plan_json(record: FlightRecord, *, ground_amsl_m: float | None = None) -> bytes:
    """The whole flight in one file, for no particular autopilot."""
    return encode_plan_file(flight_missions(record)[0], ground_amsl_m=ground_amsl_m)


def encode_wpl_file(mission: ExportedMission, *, ground_amsl_m: float | None = None) -> bytes:
    """Item 0 is home. It is above sea level if the ground's elevation is stated, and otherwise 0 above itself."""
    home_amsl_m = _home_amsl_m(mission, ground_amsl_m)
    frame = FRAME_ABOVE_HOME if home_amsl_m is None else FRAME_SEA_LEVEL
    home = Item(Command.NAV_WAYPOINT, frame, (0, 0, 0, 0, mission.home.lat, mission.home.lon, home_amsl_m or 0))
    lines = [WPL_HEADER]
    for index, item in enumerate([home, *mission.items]):
        # Not every ground station reads NaN from this format.
        params = (f"{0 if math.isnan(value) else value:.8f}" for value in item.params)
        lines.append("\t".join([str(index), str(int(index == 0)), str(item.frame), f"{item.command:d}", *params, "1"]))
    return "\n".join([*lines, ""]).encode()


def encode_plan_file(mission: ExportedMission, *, ground_amsl_m: float | None = None) -> bytes:
    items, home = mission.items, mission.home
    speeds = (x.params[1] for x in items if x.command == Command.DO_CHANGE_SPEED and x.params[0] == SpeedType.GROUND)
    speed_mps = max(speeds, default=5.0)
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "Airlane",
        "mission": {
            "version": 2,
            "firmwareType": mission.autopilot.stock.firmware_type if mission.autopilot else _GENERIC_AUTOPILOT,
            "vehicleType": _QUADROTOR,
            "globalPlanAltitudeMode": _RELATIVE_ALTITUDE_MODE,
            "cruiseSpeed": speed_mps,
            "hoverSpeed": speed_mps,
            "plannedHomePosition": [round(home.lat, 8), round(home.lon, 8), _home_amsl_m(mission, ground_amsl_m) or 0],
            "items": [_plan_item(item, number) for number, item in enumerate(items, 1)],
        },
        "geoFence": {"version": 2, "circles": [], "polygons": []},
        "rallyPoints": {"version": 2, "points": []},
    }
    return orjson.dumps(plan, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def _home_amsl_m(mission: ExportedMission, ground_amsl_m: float | None) -> float | None:
    return ground_amsl_m if mission.home_amsl_m is None else round(mission.home_amsl_m, 3)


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
