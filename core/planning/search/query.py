"""A request in the search's own terms: vertices and ticks."""

from typing import NamedTuple

from core.airspace.airspace import Airspace
from core.arrays import Ints
from core.errors import InvalidInput
from core.flights import GROUND
from core.limits import MAX_PATH_STEPS
from core.planning.search.workspace import HOVER, LAND, NEVER, PASS
from core.requests import GroupRequest, Stop

STOP_CODES = {Stop.PASS: PASS, Stop.HOVER: HOVER, Stop.LAND: LAND}


class QueryGroup(NamedTuple):
    """A waypoint group: how many of the query's vertices it has, its stop's code and its dwell."""

    size: int
    stop: int
    dwell_ticks: int


class TimeBound(NamedTuple):
    """A limit, or a deadline counted from the query's start."""

    from_group: int
    to_group: int
    ticks: int
    is_deadline: bool


class Query(NamedTuple):
    groups: list[QueryGroup]
    vertices: Ints
    """Every group's waypoints, one group after another."""
    bounds: list[TimeBound]
    start_tick: int
    take_off_ticks: int
    """How long after the start the aircraft may leave."""
    delay_ticks: int
    """How much delay the flight may gather beyond that."""
    start_layer: int = GROUND
    """For an aircraft in the air, its layer above the first group's only vertex."""


def group_name(request: GroupRequest, group: int) -> str:
    label = request.groups[group].label
    return f"the {label}" if label else f"group {group}"


def snap_waypoints(airspace: Airspace, request: GroupRequest, snap_m: float) -> Ints:
    def field(index: int) -> str:
        number = 0
        while index >= len(request.groups[number].waypoints):
            index -= len(request.groups[number].waypoints)
            number += 1
        label = request.groups[number].label
        return label if label == "client" else f"{label or f'groups[{number}].waypoints'}[{index}]"

    places = [place for group in request.groups for place in group.waypoints]
    return airspace.snap_all(places, field=field, within_m=snap_m)


def query_groups(airspace: Airspace, request: GroupRequest) -> list[QueryGroup]:
    asked = request.groups
    groups, dwells = [QueryGroup(len(asked[0].waypoints), LAND, 0)], False
    for group in asked[1:-1]:
        groups.append(QueryGroup(len(group.waypoints), STOP_CODES[group.stop], airspace.tick_from(group.dwell_s)))
        dwells |= group.dwell_s > 0
    groups.append(QueryGroup(len(asked[-1].waypoints), LAND, 0))
    if dwells:
        hovering = sum(group.dwell_ticks for group in groups if group.stop != LAND)
        if hovering >= MAX_PATH_STEPS or sum(group.dwell_ticks for group in groups) > NEVER // 4:
            raise InvalidInput("groups", f"the dwells are too long: a path has at most {MAX_PATH_STEPS:,} steps")
    return groups


def build_query(airspace: Airspace, request: GroupRequest, now_s: float, *, snap_m: float, max_delay_s: float) -> Query:
    start_s = request.effective_start_s(now_s)
    start_tick, delay_ticks = airspace.tick_from(start_s), airspace.tick_at(max_delay_s)
    bounds, take_off_ticks = [], NEVER if request.deadlines else airspace.tick_at(start_s + max_delay_s) - start_tick
    for deadline in request.deadlines:
        ticks = airspace.tick_at(start_s + deadline.seconds) - start_tick
        bounds.append(TimeBound(0, deadline.group, ticks, True))
        take_off_ticks = min(take_off_ticks, ticks)
    for limit in request.limits:
        bounds.append(TimeBound(limit.from_group, limit.to_group, airspace.tick_at(limit.seconds), False))
    vertices = snap_waypoints(airspace, request, snap_m)
    return Query(query_groups(airspace, request), vertices, bounds, start_tick, max(take_off_ticks, 0), delay_ticks)
