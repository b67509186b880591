"""A request in the search's own terms: vertices and ticks."""

from typing import NamedTuple

from core.airspace.airspace import Airspace
from core.arrays import Ints
from core.errors import InvalidInput
from core.flights import GROUND, Visit
from core.limits import MAX_HOVER_TICKS
from core.planning.search.workspace import HOVER, LAND, NEVER, PASS
from core.requests import GroupRequest, Limit, Stop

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
    margin_ticks: int = 0
    """Every move must be free this much earlier and later too."""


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
    if not airspace.city.closed:
        return airspace.snap_all(places, field=field, within_m=snap_m)
    stops = [request.stop_at(number) for number, group in enumerate(request.groups) for _ in group.waypoints]
    return airspace.snap_all(places, field=field, within_m=snap_m, stops=stops)


def settle_ticks(airspace: Airspace, request: GroupRequest, group: int) -> int:
    """How long after the lattice path the aircraft arrives at a group, and how long before it the aircraft leaves.

    A real aircraft takes that to come to rest for a hover. It is on the ground on time, and flies by a mere pass.
    """
    if not airspace.settle_ticks or (stop := request.stop_at(group)) is Stop.LAND:
        return 0
    return airspace.settle_ticks if stop is Stop.HOVER or request.groups[group].dwell_s else 0


def visit_of(airspace: Airspace, request: GroupRequest, group: int, waypoint: int, arrive: int, depart: int) -> Visit:
    """From the ticks of the lattice path."""
    settle, tick_s = airspace.settle_ticks and settle_ticks(airspace, request, group), airspace.tick_s
    return Visit(group, waypoint, (arrive + settle) * tick_s, (depart - settle) * tick_s, request.groups[group].label)


def limit_bound(airspace: Airspace, request: GroupRequest, limit: Limit) -> TimeBound:
    settling = settle_ticks(airspace, request, limit.from_group) + settle_ticks(airspace, request, limit.to_group)
    return TimeBound(limit.from_group, limit.to_group, airspace.tick_at(limit.seconds) - settling, False)


def deadline_bound(airspace: Airspace, request: GroupRequest, group: int, due_s: float, start_tick: int) -> TimeBound:
    return TimeBound(0, group, airspace.tick_at(due_s) - start_tick - settle_ticks(airspace, request, group), True)


def query_groups(airspace: Airspace, request: GroupRequest) -> list[QueryGroup]:
    asked = request.groups
    groups, dwells = [QueryGroup(len(asked[0].waypoints), LAND, 0)], False
    for group in asked[1:-1]:
        dwell_ticks = airspace.tick_from(group.dwell_s) + 2 * settle_ticks(airspace, request, len(groups))
        groups.append(QueryGroup(len(group.waypoints), STOP_CODES[group.stop], dwell_ticks))
        dwells |= group.dwell_s > 0
    groups.append(QueryGroup(len(asked[-1].waypoints), LAND, 0))
    if dwells:
        hovering = sum(group.dwell_ticks for group in groups if group.stop != LAND)
        _check_dwells(airspace, hovering, MAX_HOVER_TICKS, "dwells in the air")
        _check_dwells(airspace, sum(group.dwell_ticks for group in groups), NEVER // 4, "dwells")
    return groups


def _check_dwells(airspace: Airspace, ticks: int, most_ticks: int, what: str) -> None:
    if ticks > most_ticks:
        total_s, most_s = ticks * airspace.tick_s, most_ticks * airspace.tick_s
        raise InvalidInput("groups", f"the {what} add up to {total_s:,.0f} s, the limit on this map is {most_s:,.0f} s")


def build_query(airspace: Airspace, request: GroupRequest, vertices: Ints, now_s: float, max_delay_s: float) -> Query:
    """`vertices` are those of `snap_waypoints`."""
    start_s = request.effective_start_s(now_s)
    start_tick, delay_ticks = airspace.tick_from(start_s), airspace.tick_at(max_delay_s)
    bounds, take_off_ticks = [], NEVER if request.deadlines else airspace.tick_at(start_s + max_delay_s) - start_tick
    for deadline in request.deadlines:
        bounds.append(deadline_bound(airspace, request, deadline.group, request.due_s(deadline, now_s), start_tick))
        take_off_ticks = min(take_off_ticks, bounds[-1].ticks)
    for limit in request.limits:
        bounds.append(limit_bound(airspace, request, limit))
    groups, margin_ticks = query_groups(airspace, request), airspace.tick_from(request.time_margin_s)
    return Query(groups, vertices, bounds, start_tick, max(take_off_ticks, 0), delay_ticks, GROUND, margin_ticks)
