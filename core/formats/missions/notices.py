"""What a pilot must know that a mission file cannot say."""

import math
from collections.abc import Sequence

from core import limits
from core.formats.flights import FlightRecord
from core.formats.mavlink import Command
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import TURNAROUND_S, ExportedMission
from core.formats.missions.route import STILL_M
from core.formats.times import iso_time
from core.formats.tracks import ground_distances_m

_BRAKING_M = 2.0
"""The height that an autopilot takes to slow from its descent to its touchdown."""


def start_notices(record: FlightRecord, missions: Sequence[ExportedMission]) -> list[str]:
    notices = []
    for number, (mission, sortie) in enumerate(zip(missions, record.sorties, strict=False), 1):
        name, time = "the mission" if len(missions) == 1 else f"sortie {number}", iso_time(mission.start_s)
        if mission.items[0].command == Command.NAV_DELAY:
            notice = (
                f"arm and start {name} in the 8 s before {time}; it waits for that time, and stays down if it is past"
            )
        else:
            notice = f"start {name} at {time}; the file cannot enforce its timing"
        if (late_s := mission.start_s - sortie[0, 0]) >= 1:
            notice += (
                f"; that is {late_s:.0f} s later than booked, to leave {TURNAROUND_S:.0f} s on the ground"
                " for loading it (a longer stop needs less margin)"
            )
        notices.append(notice)
    return notices


def margin_notice(record: FlightRecord, missions: Sequence[ExportedMission]) -> str:
    needed_s, booked_s = max(mission.margin_s for mission in missions), record.envelope.time_s
    autopilot = f"stock {(missions[0].autopilot or Autopilot.ARDUPILOT).stock.title}"
    if math.isinf(needed_s):
        return f"warning: no time margin keeps {autopilot} inside the envelope: do not fly it as a mission"
    needs = f"needs a time margin of {needed_s:.0f} s on {autopilot}"
    if needed_s <= booked_s:
        return f"{needs}; the booking has {booked_s:g} s"
    if needed_s > limits.MAX_TIME_MARGIN_S:
        return f"warning: {needs}, and no booking has more than {limits.MAX_TIME_MARGIN_S:g} s: do not fly it"
    return (
        f"warning: {needs}, but the booking has {booked_s:g} s; book it with a time_margin_s of {needed_s:.0f} or more"
    )


def path_notices(record: FlightRecord) -> list[str]:
    notices = []
    if record.sorties[0][0, 3] >= STILL_M:
        notices.append("it starts in the air, at the first waypoint")
    if record.sorties[-1][-1, 3] >= STILL_M:
        notices.append("it ends in the air, with no landing")
    if any(((x[1:, 3] + x[:-1, 3] < STILL_M) & (ground_distances_m(x) > STILL_M)).any() for x in record.sorties):
        notices.append("it travels at a height of 0 m, since the map's floor is 0: do not fly it")
    return notices


def landing_notices(missions: Sequence[ExportedMission]) -> list[str]:
    stock = (missions[0].autopilot or Autopilot.ARDUPILOT).stock
    rises_m = [item.params[6] for mission in missions for item in mission.items if item.command == Command.NAV_LAND]
    if (rise_m := max(rises_m, default=0.0)) < stock.touchdown_height_m - _BRAKING_M:
        return []
    return [
        f"it lands {rise_m:.0f} m above home, and an autopilot that has no rangefinder slows down by its height above "
        f"home: expect a touchdown at {stock.descent_mps:g} m/s"
    ]


def general_notices(records: Sequence[FlightRecord], autopilot: Autopilot | None) -> list[str]:
    """What holds for a whole export, and is said once."""
    notices = ["a margin is for calm air: a headwind makes a mission later"]
    if any(not record.envelope.horizontal_m for record in records):
        notices.append(
            "warning: a map for ideal aircraft reserves no room to stray, so no time margin keeps a real one apart; "
            "build the map with --aircraft multicopter"
        )
    if any(record.ground_amsl_m for record in records):
        notices.append(
            "heights count from each file's first take-off: arm on the ground at that very spot, and only there"
        )
    if autopilot is None and any(len(record.sorties) > 1 for record in records):
        notices.append(
            "PX4 refuses a mission with a second take-off, and ArduCopter ends it at the first landing unless "
            "MIS_OPTIONS is 4, AUTO_OPTIONS 3 and DISARM_DELAY 0; --autopilot writes a file for each sortie"
        )
    elif autopilot is None:
        notices.append("give --autopilot ardupilot or px4 for a mission that is timed for your autopilot")
    elif autopilot is Autopilot.PX4:
        notices.append("the margin for PX4 is estimated from its default parameters, and has not been tested in flight")
    if autopilot is not Autopilot.PX4:
        notices.append(
            "set ArduCopter's BARO_GND_TEMP to the air's temperature after each boot; "
            "otherwise it can fly 5% too low, which leaves the envelope on the upper layers"
        )
    return notices
