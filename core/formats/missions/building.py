"""A flight's missions: what goes into each file, when to start it, and the time margin that it needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from core.aircraft import MULTICOPTER, Envelope
from core.arrays import Floats
from core.errors import InvalidInput
from core.flights import FlightState
from core.formats.flights import FlightRecord, Status
from core.formats.mavlink import FRAME_ABOVE_HOME, Command, Item, delay_item, wait_until_item
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.fitting import Speeds, fitted_items
from core.formats.missions.heights import MissionSortie, mission_sorties
from core.formats.missions.literal import literal_items
from core.formats.missions.margins import needed_margin_s
from core.formats.missions.prediction import predicted_path
from core.formats.missions.route import STILL_M, RoutePoint, route_points, without_low_points
from core.formats.text import shown
from core.geo import LocalFrame, Position

TURNAROUND_S = 15.0
"""The least time on the ground in which to load the next sortie's mission, arm and start it."""
_MODELLED_SHARE = 0.8
"""The share of the envelope that the model may use. The rest is for the aircraft's own errors."""
_LATENESS_SHARE = 0.1
"""The model may be wrong by this share of the lateness that it predicts."""
_CATCH_UP = 1.2
"""How much faster than its trajectory an aircraft may be asked to fly."""
_SLOWEST_CRUISE_MPS = 1.0
_STOCK_RATE_SHARE = 0.75
"""A vertical speed from this share of the autopilot's own up to all of it needs no item."""
_TERRAIN_ROOM_M = 1.0
"""Over terrain, waypoints are chosen as for this envelope in height, which keeps legs within half a metre."""
_LEAST_ALTITUDE_M = 0.02
"""ArduCopter reads an altitude of 0 cm as "stay at the present height"."""


@dataclass(frozen=True, slots=True)
class ExportedMission:
    """The content of one mission file."""

    items: list[Item]
    home: Position
    start_s: float
    autopilot: Autopilot | None
    margin_s: float
    """How early or late a stock autopilot may fly it, rounded up. Infinite if no margin keeps it in the envelope."""
    home_amsl_m: float | None = None
    """Home's elevation, on a map with terrain."""


def why_no_mission(record: FlightRecord) -> str:
    """Why a flight must not be flown as a mission, if so, in words that follow its name."""
    if record.status is not Status.APPROVED:
        return f"is {record.status} ({record.reason})"
    if record.state in (FlightState.CANCELLED, FlightState.CONTINGENT, FlightState.ENDED):
        return f"is {record.state}"
    if record.hold_id:
        return f"is waiting for {shown(record.hold_id)}, and will get another plan"
    if not record.sorties:
        return "has no trajectory"
    if record.ground_amsl_m and record.sorties[0][0, 3] >= STILL_M:
        return "begins in the air over terrain, so the elevation of its home is not known"
    return ""


def flight_missions(
    record: FlightRecord, autopilot: Autopilot | None = None, *, wait_for_start: bool = False
) -> list[ExportedMission]:
    """A mission for each sortie, since no stock autopilot flies on after a landing. With no autopilot, one for all.

    With `wait_for_start`, each waits on the ground for its start by the autopilot's own clock.
    """
    if wait_for_start and autopilot is not Autopilot.ARDUPILOT:
        raise InvalidInput("--wait-for-start", "needs --autopilot ardupilot; PX4 cannot wait for a time of day")
    if why := why_no_mission(record):
        raise InvalidInput("flights", f"no mission is written for {shown(record.id)}, which {why}")
    if autopilot is None:
        return [_whole_flight(record)]
    missions, ready_s = [], 0.0
    for sortie in mission_sorties(record, one_home=False):
        frame, start_s = _frame(sortie), math.ceil(max(sortie.track[0, 0], ready_s))
        items = _fitted(record, sortie, autopilot, start_s, sets_vertical=autopilot is Autopilot.ARDUPILOT)
        path = predicted_path(items, autopilot, frame, start_s)
        if wait_for_start and items[0].command == Command.NAV_TAKEOFF:
            items.insert(0, wait_until_item(start_s))
        margin_s = _margin_s(path, _in_metres([sortie], frame), record, autopilot)
        missions.append(
            ExportedMission(_off_zero(items, sortie), frame.origin, start_s, autopilot, margin_s, sortie.home_amsl_m)
        )
        ready_s = path[-1, 0] + TURNAROUND_S
    return missions


def _whole_flight(record: FlightRecord) -> ExportedMission:
    """Timed for ArduCopter, which can be set to fly on after a landing."""
    autopilot, sorties = Autopilot.ARDUPILOT, mission_sorties(record, one_home=True)
    frame, start_s, is_real = _frame(sorties[0]), float(sorties[0].track[0, 0]), record.envelope.horizontal_m
    items = list(_fitted_sorties(record, sorties, autopilot) if is_real else _literal_sorties(sorties))
    path = predicted_path(items, autopilot, frame, start_s)
    margin_s = _margin_s(path, _in_metres(sorties, frame), record, autopilot)
    return ExportedMission(_off_zero(items, sorties[0]), frame.origin, start_s, None, margin_s, sorties[0].home_amsl_m)


def _off_zero(items: list[Item], sortie: MissionSortie) -> list[Item]:
    """On the way downhill a waypoint can be level with home."""

    def is_level(item: Item) -> bool:
        is_flown = item.frame == FRAME_ABOVE_HOME and item.command != Command.NAV_LAND
        return sortie.is_over_terrain and is_flown and abs(item.params[6]) < _LEAST_ALTITUDE_M

    return [replace(x, params=(*x.params[:6], _LEAST_ALTITUDE_M)) if is_level(x) else x for x in items]


def _literal_sorties(sorties: Sequence[MissionSortie]) -> Iterator[Item]:
    for index, sortie in enumerate(sorties):
        if index and (wait_s := float(sortie.track[0, 0] - sorties[index - 1].track[-1, 0])) > 0:
            yield delay_item(wait_s)
        yield from literal_items(sortie)


def _fitted_sorties(record: FlightRecord, sorties: Sequence[MissionSortie], autopilot: Autopilot) -> Iterator[Item]:
    ready_s = float(sorties[0].track[0, 0])
    for sortie in sorties:
        if wait_s := max(round(float(sortie.track[0, 0]) - ready_s), 0):
            yield delay_item(wait_s)
        items = _fitted(record, sortie, autopilot, ready_s + wait_s, sets_vertical=False)
        yield from items
        path = predicted_path(items, autopilot, _frame(sortie), ready_s + wait_s, ground_m=float(sortie.track[0, 3]))
        ready_s = path[-1, 0] + autopilot.stock.landed_s


def _fitted(
    record: FlightRecord, sortie: MissionSortie, autopilot: Autopilot, start_s: float, *, sets_vertical: bool
) -> list[Item]:
    frame, stock = _frame(sortie), autopilot.stock
    path = _in_metres([sortie], frame)
    steps = np.diff(path, axis=0)
    east, north, up = steps[:, 1:].T / np.maximum(steps[:, 0], 0.1)
    cruise_mps = max(round(float(np.hypot(east, north).max(initial=0)), 2), _SLOWEST_CRUISE_MPS)
    top_mps, climb_mps, descent_mps = stock.top_speed_mps, stock.climb_mps, stock.descent_mps
    if record.envelope.horizontal_m:  # The map's aircraft can fly this trajectory, whether or not a stock one can.
        top_mps = max(min(top_mps, cruise_mps * _CATCH_UP), cruise_mps)
        if sets_vertical:
            climb_mps, descent_mps = _vertical_mps(up, climb_mps), _vertical_mps(-up, descent_mps)
    speeds = Speeds(min(cruise_mps, top_mps), top_mps, climb_mps, descent_mps)
    route = _route(record, sortie, path)
    return fitted_items(path, route, speeds, autopilot, frame, start_s, takes_off=sortie.takes_off, lands=sortie.lands)


def _route(record: FlightRecord, sortie: MissionSortie, path: Floats) -> list[RoutePoint]:
    room = _room(record)
    if not sortie.is_over_terrain:
        return route_points(path, record.visits, room)
    route = route_points(path, record.visits, replace(room, vertical_m=min(room.vertical_m, _TERRAIN_ROOM_M)))
    if sortie.takes_off:
        route = without_low_points(route, room.horizontal_m)
    return without_low_points(route[::-1], room.horizontal_m)[::-1] if sortie.lands else route


def _vertical_mps(rates_mps: Floats, stock_mps: float) -> float:
    planned_mps = round(float(rates_mps.max(initial=0)), 2)
    return stock_mps if not planned_mps or _STOCK_RATE_SHARE * stock_mps <= planned_mps <= stock_mps else planned_mps


def _margin_s(path: Floats, planned: Floats, record: FlightRecord, autopilot: Autopilot) -> float:
    room, stock = _room(record), autopilot.stock
    modelled = Envelope(room.horizontal_m * _MODELLED_SHARE, room.vertical_m * _MODELLED_SHARE)
    allowance_s = stock.allowance_s + stock.allowance_share * (path[-1, 0] - path[0, 0])
    return float(np.ceil(needed_margin_s(path, planned, modelled) * (1 + _LATENESS_SHARE) + allowance_s))


def _room(record: FlightRecord) -> Envelope:
    """An ideal aircraft has no room to stray, so its missions are held to a multicopter's."""
    return Envelope(
        record.envelope.horizontal_m or MULTICOPTER.envelope_horizontal_m,
        record.envelope.vertical_m or MULTICOPTER.envelope_vertical_m,
    )


def _frame(sortie: MissionSortie) -> LocalFrame:
    return LocalFrame(Position(*sortie.track[0, 1:3].tolist()))


def _in_metres(sorties: Sequence[MissionSortie], frame: LocalFrame) -> Floats:
    track = np.concatenate([sortie.track for sortie in sorties])
    return np.column_stack([track[:, 0], frame.to_metres(track[:, 1], track[:, 2]), track[:, 3]])
