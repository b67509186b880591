"""VALIDATE_PATH: whether a path can be flown, makes its request's stops and is free. Linear in the path's length."""

from collections.abc import Sequence

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.moves import GROUND_WAIT, NO_MOVE, MoveGraph, move_after
from core.arrays import Ints
from core.compiled import brief_kernel
from core.errors import InvalidInput
from core.flights import GROUND, Conflict, Reason, Rejection, Steps, Visit
from core.limits import LATEST_TIME_S, MAX_GROUPS, MAX_PATH_STEPS
from core.planning.search.overlay import Overlay, closed_ticks
from core.planning.search.query import Query, group_name
from core.planning.search.table import Table, read
from core.planning.search.workspace import HOVER, LAND
from core.requests import Group, GroupRequest, Stop

FREE, TRAFFIC, CLOSED = range(3)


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


def moves_of(airspace: Airspace, steps: Steps) -> Ints:
    """The move after each step but the last, else GROUND_WAIT or NO_MOVE."""
    moves = np.empty(max(len(steps) - 1, 0), np.int64)
    _write_moves(airspace.graph, steps, moves)
    return moves


@brief_kernel
def _write_moves(graph: MoveGraph, steps: Steps, moves: Ints) -> None:
    for index in range(len(moves)):
        moves[index] = move_after(graph, steps, index)


@brief_kernel
def first_obstacle(graph: MoveGraph, table: Table, overlay: Overlay, steps: Steps, moves: Ints) -> tuple[int, int]:
    """The first step whose move is not free, and whether for TRAFFIC or because it is CLOSED."""
    for index in range(len(moves)):
        move, tick = moves[index], steps[index, 0]
        if move == GROUND_WAIT or graph.moves[move].ticks == 0:
            continue
        if closed_ticks(overlay, move, graph.moves[move].ticks, tick) & 1:
            return index, CLOSED
        if read(table, table.blocked, move, tick) & 1:
            return index, TRAFFIC
    return 0, FREE


def fault_at(airspace: Airspace, steps: Steps, index: int, reason: Reason, what: str) -> Rejection:
    tick, vertex, layer = steps[index].tolist()
    where = Conflict(index, tick * airspace.tick_s, airspace.city.position(vertex), airspace.height_m(vertex, layer))
    place = f"{where.position.lat:.6f}, {where.position.lon:.6f}, {where.height_m:g} m up, at {where.time_s:.1f}"
    return Rejection(reason, f"step {index} ({place}) {what}", where)


def shape_fault(airspace: Airspace, steps: Steps, moves: Ints) -> Rejection | None:
    """Why the steps are not one unbroken flight from the ground to the ground, if they are not."""
    if len(broken := np.flatnonzero(moves == NO_MOVE)):
        index = int(broken[0])
        ticks = int(steps[index + 1, 0] - steps[index, 0])
        stays = (steps[index, 1:] == steps[index + 1, 1:]).all()
        what = "a gap" if ticks > 1 and stays else "a step back in time" if ticks < 0 else "a gap or a jump"
        return fault_at(
            airspace, steps, index, Reason.BAD_PATH, f"is followed by {what}: no move leads to the next step"
        )
    grounded = steps[:, 2] == GROUND
    if not grounded[0] or grounded[1]:
        return fault_at(airspace, steps, 0, Reason.BAD_PATH, "must be the take-off from the ground")
    if not grounded[-1] or grounded[-2]:
        return fault_at(airspace, steps, len(steps) - 1, Reason.BAD_PATH, "must be the landing on the ground")
    if len(empty := np.flatnonzero(grounded[:-2] & grounded[2:] & (steps[:-2, 0] == steps[2:, 0]))):
        return fault_at(airspace, steps, int(empty[0]), Reason.BAD_PATH, "begins a sortie that takes no time")
    return None


def visit_ticks(airspace: Airspace, request: GroupRequest, visits: Sequence[Visit]) -> list[list[int]]:
    """Rows of waypoint, arrival tick and departure tick. Raises `InvalidInput` unless there is one for each group."""
    if [visit.group for visit in visits] != list(range(len(request.groups))):
        raise InvalidInput("visits", f"must name the groups 0 to {len(request.groups) - 1} once each, in order")
    for visit, group in zip(visits, request.groups, strict=True):
        if not 0 <= visit.waypoint < len(group.waypoints):
            raise InvalidInput(f"visits[{visit.group}].waypoint", f"the group has no waypoint {visit.waypoint}")
        if not (abs(visit.arrive_s) <= LATEST_TIME_S and abs(visit.depart_s) <= LATEST_TIME_S):
            raise InvalidInput(f"visits[{visit.group}]", "arrival and departure must be finite times")
    tick_s = airspace.tick_s
    return [[visit.waypoint, round(visit.arrive_s / tick_s), round(visit.depart_s / tick_s)] for visit in visits]


def stop_fault(request: GroupRequest, query: Query, steps: Steps, visits: list[list[int]]) -> Rejection | None:
    """Why a well-formed path does not make the request's stops when its visits say, if it does not."""
    times = [tick for _, arrive, depart in visits for tick in (arrive, depart)]
    if times != sorted(times) or times[0] != times[1] or times[-2] != times[-1]:
        return Rejection(Reason.BAD_PATH, "the visits are out of order, or the first or last one takes time")
    if (times[0], times[-1]) != (steps[0, 0], steps[-1, 0]):
        return Rejection(Reason.BAD_PATH, "the first and last visits must be the take-off and the landing")
    ticks, grounded = steps[:, 0], steps[:, 2] == GROUND
    asked_ground, first_waypoint = np.zeros(len(steps), np.bool_), 0
    for number, (group, (waypoint, arrive, depart)) in enumerate(zip(query.groups, visits, strict=True)):
        vertex = query.vertices[first_waypoint + waypoint]
        first_waypoint += group.size
        stay = np.arange(np.searchsorted(ticks, arrive), np.searchsorted(ticks, depart, side="right"))
        # With the lowest layer at ground level, the ends of a stay have a step on the ground and one in the air.
        inner = stay[(ticks[stay] > arrive) & (ticks[stay] < depart)]
        kept = stay[grounded[stay] == (group.stop == LAND)]
        if not (
            len(kept)
            and (ticks[kept[0]], ticks[kept[-1]]) == (arrive, depart)
            and (grounded[inner] == (group.stop == LAND)).all()
            and (group.stop != LAND or kept[-1] - kept[0] == len(kept) - 1)
            and (steps[kept, 1] == vertex).all()
            and (group.stop != HOVER or not steps[kept, 2].any())
        ):
            what = f"{request.stop_at(number)} at waypoint {waypoint} of {group_name(request, number)}"
            return Rejection(Reason.BAD_PATH, f"the path does not {what} when its visit says")
        if depart - arrive < group.dwell_ticks:
            return Rejection(Reason.BAD_PATH, f"the path leaves {group_name(request, number)} before its dwell is over")
        asked_ground[kept] = True
    if len(stray := np.flatnonzero(grounded & ~asked_ground)):
        return Rejection(Reason.BAD_PATH, f"step {stray[0]} is on the ground where no stop asks for it")
    return None
