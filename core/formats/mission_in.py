"""A mission, from any ground station, as a group request for the route that its autopilot would fly."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from core import limits
from core.errors import InvalidInput
from core.formats.entries import Entry
from core.formats.mavlink import Command, Item, Mission
from core.formats.mission_qgc import parse_plan, parse_wpl
from core.formats.mission_sequence import CONDITIONS, HOLDS, LANDINGS, POSITIONED, TAKEOFFS, flown_items
from core.formats.text import listed
from core.geo import Position
from core.requests import Group, GroupRequest, Stop

__all__ = ["Mission", "mission_entry", "mission_request", "parse_plan", "parse_wpl"]

_APPROXIMATED: dict[int, str] = {
    Command.NAV_SPLINE_WAYPOINT: "booked as a plain waypoint: the route follows lanes, not a curve",
    Command.NAV_LOITER_TURNS: "booked as a plain waypoint: circles cannot be honoured",
    Command.NAV_LOITER_TO_ALT: "booked as a plain waypoint: circles cannot be honoured",
    Command.NAV_PAYLOAD_PLACE: "booked as a landing",
}
_WITHOUT_A_PLACE: dict[int, str] = {
    **dict.fromkeys(CONDITIONS, "skipped: a condition delays the next action, never the aircraft"),
    **dict.fromkeys((Command.DO_JUMP, Command.DO_JUMP_TAG), "is followed, and each repeat is booked"),
    Command.DO_CHANGE_SPEED: "cannot be honoured: the airspace sets the speed",
    Command.DO_LAND_START: "skipped: it only marks where a landing sequence begins",
    Command.JUMP_TAG: "",
}
_SAME_SPOT_M = 5.0


def mission_entry(parse: Callable[[], Mission], name: str, notices: list[str]) -> Entry:
    """A mission's id is its file's name without the extension."""
    request_id = Path(name).stem[: limits.MAX_ID_CHARS]
    try:
        return Entry(name, request_id, mission_request(parse(), request_id, name, notices))
    except InvalidInput as error:
        return Entry(name, request_id, error=error)


def mission_request(mission: Mission, request_id: str, name: str, notices: list[str]) -> GroupRequest:
    """One group for each place that the mission flies to. An item that changes where it flies is never dropped."""
    left_out: list[str] = []
    items = flown_items(mission.items, name, left_out)
    home = mission.home or next((item.position for item in items if item.command in POSITIONED and item.position), None)
    if home is None:
        raise InvalidInput("mission", "has fewer than two positions to fly between")
    route = _Route(mission, home)
    remarks: dict[str, list[str]] = defaultdict(list)
    for item in items:
        if remark := route.add(item):
            remarks[f"{item.name} {remark}"].append(item.where)
    notices += [f"{name}, {listed(places)}: {remark}" for remark, places in remarks.items()]
    notices += dict.fromkeys(left_out)
    groups = route.groups
    if len(groups) == 2 and groups[1].waypoints == groups[0].waypoints and not groups[1].dwell_s:
        groups.pop()
    if len(groups) < 2:
        raise InvalidInput("mission", "has fewer than two positions to fly between")
    if mission.home is None:
        notices.append(f"{name}: the mission states no home, so its first position is taken as the place of lift-off")
    if route.is_in_air:
        notices.append(f"{name}: the mission does not end with a landing; the flight lands at its last waypoint")
        route.stop(route.place, Stop.LAND)
    if len(groups) > limits.MAX_GROUPS:
        raise InvalidInput("mission", f"flies to {len(groups):,} places, the limit is {limits.MAX_GROUPS}; split it")
    notices.append(f"{name}: heights and speeds are set by the airspace; fly the exported mission, not this one")
    groups[-1] = Group(groups[-1].waypoints)
    request = GroupRequest(request_id, tuple(groups), depots=mission.rally_points)
    request.check()
    return request


class _Route:
    """The groups so far. The aircraft begins on the ground at home."""

    def __init__(self, mission: Mission, home: Position) -> None:
        self._mission, self._home = mission, home
        self.groups = [Group((home,))]
        self.is_in_air = False

    @property
    def place(self) -> Position:
        return self.groups[-1].waypoints[0]

    def add(self, item: Item) -> str:
        """Extend the route by one item. Returns what the user should know about it, if anything."""
        command, hold_s = item.command, item.params[0] if item.params[0] > 0 else 0.0
        if command == Command.NAV_DELAY:
            if not hold_s or (len(self.groups) == 1 and not self.is_in_air):
                return "cannot be honoured: only a delay in seconds, after take-off, is booked"
            self.stop(self.place, Stop.HOVER if self.is_in_air else Stop.LAND, hold_s)
            return ""
        if command == Command.NAV_RETURN_TO_LAUNCH:
            return self._return_home()
        if command not in POSITIONED:
            return _WITHOUT_A_PLACE.get(command, "skipped: it has no position to fly to")
        self.is_in_air = command not in LANDINGS
        place = item.position or self.place
        if command in TAKEOFFS:
            return self._take_off(place)
        if command in (*LANDINGS, Command.NAV_PAYLOAD_PLACE):
            self.stop(place, Stop.LAND)
        elif command in HOLDS and hold_s:
            self.stop(place, Stop.HOVER, hold_s)
        else:
            self.stop(place, Stop.PASS)
        return _APPROXIMATED.get(command, "")

    def stop(self, place: Position, stop: Stop, dwell_s: float = 0.0) -> None:
        """Items at one place, such as a climb or the approach to a landing, share a group where they can."""
        last = self.groups[-1]
        if place != self.place:
            self.groups.append(Group((place,), stop, dwell_s))
        elif stop is not Stop.PASS:
            if len(self.groups) > 1 and last.stop in (Stop.PASS, stop):
                self.groups[-1] = Group((place,), stop, last.dwell_s + dwell_s)
            else:
                self.groups.append(Group((place,), stop, dwell_s))

    def _take_off(self, stated: Position) -> str:
        if (distance_m := stated.distance_m(self.place)) <= _SAME_SPOT_M:
            return ""
        if not self._mission.flies_to_takeoff:
            return f"climbs where the aircraft stands; its own position, {distance_m:,.0f} m away, is not flown to"
        self.stop(stated, Stop.PASS)
        return f"climbs where the aircraft stands; PX4 then flies to its position, {distance_m:,.0f} m away"

    def _return_home(self) -> str:
        home_m = self.place.distance_m(self._home)
        has_nearer = any(self.place.distance_m(point) < home_m for point in self._mission.rally_points)
        self.stop(self._home, Stop.LAND)
        self.is_in_air = False
        return "is booked to home, though an autopilot may choose the nearer rally point" if has_nearer else ""
