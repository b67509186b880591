"""VALIDATE_PATH: whether a path can be flown, makes its request's stops and is free. Linear in the path's length."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from core.airspace.airspace import EAST, NORTH, Airspace
from core.airspace.moves import NO_MOVE, MoveGraph, move_after, open_layers, reserved_after, unit_edges
from core.arrays import Floats
from core.compiled import borrow, brief_kernel, inner
from core.errors import InvalidInput
from core.flights import GROUND, Conflict, Reason, Rejection, Steps, Visit
from core.limits import LATEST_TIME_S, MAX_GROUPS, MAX_PATH_STEPS
from core.planning.search.bits import earliest, up_to
from core.planning.search.overlay import Overlay, barred_ticks, closed_ticks
from core.planning.search.query import Query, TimeBound, group_name, settle_ticks
from core.planning.search.table import Table
from core.planning.search.workspace import HOVER, LAND
from core.requests import Group, GroupRequest, Stop

FREE, TRAFFIC, CLOSED, BROKEN = range(4)
RUN_STEPS = 4
CLOSED_FOR_GOOD = "the map closes for terrain or an obstacle"


def checked_steps(airspace: Airspace, steps: Steps) -> Steps:
    """The steps in the layout that kernels need. Raises `InvalidInput` if any is not in the airspace."""
    steps = np.array(steps, np.int64, order="C")
    if steps.ndim != 2 or steps.shape[1] != 3 or not 2 <= len(steps) <= MAX_PATH_STEPS:
        raise InvalidInput("path", f"a path has 2 to {MAX_PATH_STEPS:,} steps of tick, vertex and layer")
    last_tick = airspace.tick_at(LATEST_TIME_S)
    least, most = (-last_tick, 0, GROUND), (last_tick, len(airspace.degrees) - 1, airspace.graph.layers - 1)
    if (unknown := (steps < least) | (steps > most)).any():
        index, column = np.argwhere(unknown)[0]
        name = ("tick", "vertex", "layer")[column]
        raise InvalidInput(
            f"path[{index}].{name}",
            f"unknown {name} {steps[index, column]}; they run from {least[column]} to {most[column]}",
        )
    return steps


def request_for_path(airspace: Airspace, id: str, steps: Steps) -> tuple[GroupRequest, tuple[Visit, ...]]:
    """The request that a bare path answers: a landing stop wherever it touches the ground."""
    steps = checked_steps(airspace, steps)
    grounded = steps[:, 2] == GROUND
    grounded[[0, -1]] = True
    arrivals = np.flatnonzero(grounded & ~np.append(False, grounded[:-1]))
    departures = np.flatnonzero(grounded & ~np.append(grounded[1:], False))
    if len(arrivals) < 2:
        arrivals = departures = np.array([0, len(steps) - 1])
    if len(arrivals) > MAX_GROUPS:
        raise InvalidInput("path", f"touches the ground {len(arrivals):,} times, the limit is {MAX_GROUPS}")
    arrivals[0], departures[-1] = departures[0], arrivals[-1]
    groups = tuple(Group((airspace.city.position(vertex),), Stop.LAND) for vertex in steps[arrivals, 1])
    times_s = (np.column_stack([steps[arrivals, 0], steps[departures, 0]]) * airspace.tick_s).tolist()
    visits = tuple(Visit(number, 0, arrive_s, depart_s) for number, (arrive_s, depart_s) in enumerate(times_s))
    return GroupRequest(id, groups, start_s=visits[0].depart_s), visits


@brief_kernel
def first_obstacle(
    whole_graph: MoveGraph, whole_table: Table, whole_overlay: Overlay, steps: Steps, margin: int
) -> tuple[int, int, int]:
    """The first step that no move follows, or else whose move is not free: its index, the cause and the tick."""
    graph, table, overlay = borrow(whole_graph), borrow(whole_table), borrow(whole_overlay)
    for index in range(len(steps) - 1):
        if move_after(graph, steps, index) == NO_MOVE:
            return index, BROKEN, steps[index, 0]
    return first_barred(graph, table, overlay, steps, margin)


@inner
def first_barred(graph: MoveGraph, table: Table, overlay: Overlay, steps: Steps, margin: int) -> tuple[int, int, int]:
    for index in range(len(steps) - 1):
        move, last = reserved_after(graph, steps, index)
        for tick in range(steps[index, 0], last + 1 if move >= 0 else steps[index, 0], 64):
            barred = barred_ticks(graph, table, overlay, move, tick, margin) & up_to(last - tick)
            if barred:
                is_closed = closed_ticks(overlay, move, graph.moves[move].ticks + 2 * margin, tick - margin) & 1
                return index, CLOSED if is_closed else TRAFFIC, tick + earliest(barred)
    return 0, FREE, 0


@brief_kernel
def comes_near(points: Floats, steps: Steps, others: Steps, edge_m: float, reach_m: float, reach_ticks: int) -> bool:
    """False only if two paths are never within `reach_m` of each other over the ground, give or take `reach_ticks`.

    It compares runs of `RUN_STEPS` steps, each of which stays within half as many edges of its middle step.
    """
    if not (len(steps) and len(others)) or others[0, 0] > steps[len(steps) - 1, 0] + reach_ticks:
        return False
    last, other_last, since, most_m = len(steps) - 1, len(others) - 1, 0, reach_m + RUN_STEPS * edge_m
    for first in range(0, last, RUN_STEPS):
        while since < other_last and others[min(since + RUN_STEPS, other_last), 0] < steps[first, 0] - reach_ticks:
            since += RUN_STEPS
        here, at = steps[min(first + (RUN_STEPS >> 1), last), 1], since
        while at < other_last and others[at, 0] <= steps[min(first + RUN_STEPS, last), 0] + reach_ticks:
            there, at = others[min(at + (RUN_STEPS >> 1), other_last), 1], at + RUN_STEPS
            east_m, north_m = points[here, EAST] - points[there, EAST], points[here, NORTH] - points[there, NORTH]
            if east_m * east_m + north_m * north_m <= most_m * most_m:
                return True
    return False


def fault_at(airspace: Airspace, steps: Steps, index: int, reason: Reason, what: str) -> Rejection:
    tick, vertex, layer = steps[index].tolist()
    where = Conflict(index, tick * airspace.tick_s, airspace.city.position(vertex), airspace.height_m(vertex, layer))
    place = f"{where.position.lat:.6f}, {where.position.lon:.6f}, {where.height_m:g} m up, at {where.time_s:.1f}"
    return Rejection(reason, f"step {index} ({place}) {what}", where)


def _is_closed(airspace: Airspace, vertex: int, layer: int, next_vertex: int, next_layer: int) -> bool:
    """Whether the map closes the way between two nodes. False if it never had one."""
    city = airspace.city
    if not city.closed or min(layer, next_layer) == GROUND:
        return False
    opened = open_layers(city)
    if vertex == next_vertex:
        return abs(layer - next_layer) == 1 and not opened.climbs[vertex] >> min(layer, next_layer) & 1
    slots = unit_edges(city).slots
    start, end = city.lane_vertices[slots], city.lane_vertices[slots + 1]
    joining = slots[((start == vertex) & (end == next_vertex)) | ((start == next_vertex) & (end == vertex))]
    return layer == next_layer and bool((~opened.edges[joining] >> layer & 1).any())


def break_fault(airspace: Airspace, steps: Steps, index: int) -> Rejection:
    if _is_closed(airspace, *steps[index : index + 2, 1:].ravel().tolist()):
        return fault_at(airspace, steps, index, Reason.BAD_PATH, f"begins a move that {CLOSED_FOR_GOOD}")
    ticks = int(steps[index + 1, 0] - steps[index, 0])
    stays = (steps[index, 1:] == steps[index + 1, 1:]).all()
    what = "a gap" if ticks > 1 and stays else "a step back in time" if ticks < 0 else "a gap or a jump"
    return fault_at(airspace, steps, index, Reason.BAD_PATH, f"is followed by {what}: no move leads to the next step")


def shape_fault(airspace: Airspace, steps: Steps) -> Rejection | None:
    """Why unbroken steps are not a flight from the ground to the ground, if they are not."""
    grounded = steps[:, 2] == GROUND
    if not grounded[0] or grounded[1]:
        return fault_at(airspace, steps, 0, Reason.BAD_PATH, "must be the take-off from the ground")
    if not grounded[-1] or grounded[-2]:
        return fault_at(airspace, steps, len(steps) - 1, Reason.BAD_PATH, "must be the landing on the ground")
    if len(empty := np.flatnonzero(grounded[:-2] & grounded[2:] & (steps[:-2, 0] == steps[2:, 0]))):
        return fault_at(airspace, steps, int(empty[0]), Reason.BAD_PATH, "begins a sortie that takes no time")
    if airspace.city.closed and len(closed := np.flatnonzero(grounded & ~airspace.can_land[steps[:, 1]])):
        return fault_at(airspace, steps, int(closed[0]), Reason.BAD_PATH, f"is on a spot that {CLOSED_FOR_GOOD}")
    return None


def visit_ticks(airspace: Airspace, request: GroupRequest, visits: Sequence[Visit]) -> list[list[int]]:
    """Rows of waypoint and the path's arrival and departure ticks. Raises `InvalidInput` unless each group has one."""
    if [visit.group for visit in visits] != list(range(len(request.groups))):
        raise InvalidInput("visits", f"must name the groups 0 to {len(request.groups) - 1} once each, in order")
    for visit, group in zip(visits, request.groups, strict=True):
        if not 0 <= visit.waypoint < len(group.waypoints):
            raise InvalidInput(f"visits[{visit.group}].waypoint", f"the group has no waypoint {visit.waypoint}")
        if not (abs(visit.arrive_s) <= LATEST_TIME_S and abs(visit.depart_s) <= LATEST_TIME_S):
            raise InvalidInput(f"visits[{visit.group}]", "arrival and departure must be finite times")
    rows = []
    for visit in visits:
        arrive, depart = round(visit.arrive_s / airspace.tick_s), round(visit.depart_s / airspace.tick_s)
        settle = settle_ticks(airspace, request, visit.group)
        rows.append([visit.waypoint, arrive - settle, depart + settle])
    return rows


def stop_fault(request: GroupRequest, query: Query, steps: Steps, visits: list[list[int]]) -> Rejection | None:
    """Why a well-formed path does not make the request's stops when its visits say, if it does not."""
    times = [tick for _, arrive, depart in visits for tick in (arrive, depart)]
    if times != sorted(times) or times[0] != times[1] or times[-2] != times[-1]:
        return Rejection(Reason.BAD_PATH, "the visits are out of order, or the first or last one takes time")
    if (times[0], times[-1]) != (steps[0, 0], steps[-1, 0]):
        return Rejection(Reason.BAD_PATH, "the first and last visits must be the take-off and the landing")
    ticks, vertices, layers = steps.T.tolist()
    unasked_ground, first_waypoint = set(np.flatnonzero(steps[:, 2] == GROUND).tolist()), 0
    for number, (group, (waypoint, arrive, depart)) in enumerate(zip(query.groups, visits, strict=True)):
        vertex, lands = query.vertices[first_waypoint + waypoint], group.stop == LAND
        first_waypoint += group.size
        stay = range(bisect_left(ticks, arrive), bisect_right(ticks, depart))
        # With the lowest layer at ground level, the ends of a stay have a step on the ground and one in the air.
        kept = [at for at in stay if (layers[at] == GROUND) == lands]
        if not (
            kept
            and (ticks[kept[0]], ticks[kept[-1]]) == (arrive, depart)
            and all((layers[at] == GROUND) == lands for at in stay if arrive < ticks[at] < depart)
            and (not lands or kept[-1] - kept[0] == len(kept) - 1)
            and all(vertices[at] == vertex and (group.stop != HOVER or layers[at] == 0) for at in kept)
        ):
            what = f"{request.stop_at(number)} at waypoint {waypoint} of {group_name(request, number)}"
            return Rejection(Reason.BAD_PATH, f"the path does not {what} when its visit says")
        if depart - arrive < group.dwell_ticks:
            return Rejection(Reason.BAD_PATH, f"the path leaves {group_name(request, number)} before its dwell is over")
        unasked_ground.difference_update(kept)
    if unasked_ground:
        return Rejection(Reason.BAD_PATH, f"step {min(unasked_ground)} is on the ground where no stop asks for it")
    return None


def broken_bound(query: Query, visits: list[list[int]]) -> tuple[TimeBound, int] | None:
    """The first limit or deadline that the visits break, and the ticks that they take for it."""
    for bound in query.bounds:
        taken = visits[bound.to_group][1] - (query.start_tick if bound.is_deadline else visits[bound.from_group][2])
        if taken > bound.ticks:
            return bound, taken
    return None
