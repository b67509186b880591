"""Walks the way that a backward pass has proved, and turns the path of all stages into steps and visits.

Stages are proved from the last to the first, so the path runs backwards in time.
"""

from core.airspace.city import MAX_LAYERS
from core.airspace.moves import take_off_ticks
from core.compiled import inlined, inner
from core.flights import GROUND
from core.planning.search.cells import leg_states
from core.planning.search.labels import leave_from
from core.planning.search.workspace import LAND, NEVER, NONE, TOO_LONG, SearchSpace, Workspace


@inlined
def _node_of(space: SearchSpace, work: Workspace, index: int) -> int:
    cell, layers = work.cells[index], space.graph.layers
    if cell.state < work.stays:
        return int(work.waypoints[cell.state // layers].vertex * layers + cell.state % layers)
    return int(cell.state - leg_states(space, work, cell.group))


@inlined
def _leads_to_goal(work: Workspace, parent: int, index: int, finish: int, free: int) -> bool:
    """Whether the aircraft, having left the groups so far when it did, can go on to a cell and keep all limits."""
    child, first_group = work.cells[index], work.stage.first_group
    if not 0 <= finish - child.base < 64 or not free >> finish - child.base & 1:
        return False
    if child.group != work.cells[parent].group:
        arrival = finish - child.to_go - work.groups[child.group].dwell
        for origin in range(first_group, child.group):
            if arrival - work.groups[origin].left > work.allowed[origin, child.group]:
                return False
    at = child.mark
    while at != NONE:
        mark = work.marks[at]
        is_met = mark.bits >> finish - child.base & 1
        for origin in range(first_group, min(child.group + 1, work.stage.last_group)):
            is_met &= work.groups[origin].left >= leave_from(work, mark.label, origin)
        if is_met:
            return True
        at = mark.next
    return False


@inlined
def _rank(space: SearchSpace, work: Workspace, index: int, delay: int) -> int:
    """Every way that leads to the goal is equally quick. Lose no time before it must be lost, and fly high.

    That keeps through traffic off the lowest layer, which every take-off and landing needs.
    """
    return int(_node_of(space, work, index) % space.graph.layers - MAX_LAYERS * delay)


@inlined
def _next_on_way(space: SearchSpace, work: Workspace, index: int, finish: int) -> tuple[int, int]:
    """The next cell, and the finish there."""
    best, best_delay, best_rank, at = index, 1, -NEVER, work.cells[index].out_edge
    while at != NONE:
        edge = work.edges[at]
        if _leads_to_goal(work, index, edge.child, finish + edge.delay, edge.free):
            rank = _rank(space, work, edge.child, edge.delay)
            if rank > best_rank:
                best, best_delay, best_rank = edge.child, edge.delay, rank
        at = edge.sibling
    hover = work.cells[index].hover
    if _rank(space, work, index, 1) > best_rank and _leads_to_goal(work, index, index, finish + 1, hover):
        return index, finish + 1
    return int(best), int(finish + best_delay)


@inner
def extract_path(space: SearchSpace, work: Workspace) -> None:
    """Add the way that was just proved to the path, and want the departure that it begins with."""
    result = work.result
    path, layers = work.path, space.graph.layers
    index, start, first = work.backward.source, work.groups[work.stage.first_group], result.path_length
    finish = work.backward.source_tick + work.cells[index].to_go
    start.wanted_state, start.wanted_finish = work.cells[index].state, finish
    while True:
        if result.path_length == len(path) - 1:
            work.search.status = TOO_LONG
            return
        cell, entry = work.cells[index], path[result.path_length]
        result.path_length += 1
        entry.tick, entry.group, entry.waypoint = finish - cell.to_go, cell.group, NONE
        entry.vertex, entry.layer = divmod(_node_of(space, work, index), layers)
        if cell.state < work.stays:
            entry.waypoint, work.groups[cell.group].left = cell.state // layers, entry.tick
        if index == work.backward.goal and finish == work.backward.goal_finish:
            break
        index, finish = _next_on_way(space, work, index, finish)
    for offset in range((result.path_length - first) // 2):
        path[result.path_length] = path[first + offset]
        path[first + offset] = path[result.path_length - 1 - offset]
        path[result.path_length - 1 - offset] = path[result.path_length]


@inner
def _add_step(work: Workspace, tick: int, vertex: int, layer: int) -> None:
    """Leaves out a repeated step, and the middle of a wait on the ground."""
    steps = work.steps
    count, tick = work.result.steps, work.search.start_tick + tick
    if count and steps[count - 1, 0] == tick and steps[count - 1, 2] == layer:
        return
    if count > 1 and layer == steps[count - 1, 2] == steps[count - 2, 2] == GROUND:
        count -= 1
    if count == len(steps):
        work.search.status = TOO_LONG
        return
    steps[count, 0], steps[count, 1], steps[count, 2] = tick, vertex, layer
    work.result.steps = count + 1


@inner
def write_steps(space: SearchSpace, work: Workspace) -> None:
    visited = NONE
    work.result.steps = 0
    for index in range(work.result.path_length - 1, -1, -1):
        entry = work.path[index]
        if entry.waypoint == NONE:
            if index + 1 < work.result.path_length and work.steps[work.result.steps - 1, 2] == GROUND:
                before = work.path[index + 1]
                _add_step(work, before.tick + take_off_ticks(space.graph, before.vertex), before.vertex, 0)
            _add_step(work, entry.tick, entry.vertex, entry.layer)
            continue
        group, visit = work.groups[entry.group], work.visits[entry.group]
        layer = GROUND if group.stop == LAND else entry.layer
        if entry.group != visited:
            visited, arrival = entry.group, entry.tick - group.dwell
            visit[0], visit[1] = entry.waypoint - group.first, work.search.start_tick + arrival
            for tick in range(arrival, entry.tick if layer != GROUND else arrival + 1):
                _add_step(work, tick, entry.vertex, layer)
        visit[2] = work.search.start_tick + entry.tick
        _add_step(work, entry.tick, entry.vertex, layer)
