"""The space-time graph of one stage, built as far as the search touches it.

A cell is one state over a window of 64 finishes. An edge is one thing that the aircraft can do next (fly on, arrive
at a waypoint, stay there or leave), with the ticks by which it delays the finish and the child's finishes for which
it is free. The table is read once for each edge, however often the search comes by. Hovering on a leg, within the
window, needs no edge: the cell's own `hover` says when that is free.
"""

from core.airspace.moves import LANE, NO_MOVE, hop, landing_at, landing_ticks, take_off_at, take_off_ticks, waiting_at
from core.compiled import inlined, inner, prefetch
from core.planning.search.bits import shifted, up_to, widened
from core.planning.search.bounds import spare_ticks
from core.planning.search.distances import measure_vertex
from core.planning.search.overlay import barred_ticks
from core.planning.search.table import directory_of, prefetch_word, read_across
from core.planning.search.workspace import BUCKETS, LAND, NEVER, NONE, OUT_OF_ROOM, SearchSpace, Workspace

IDLE = -2
"""The `next` of a cell that is in no queue."""
LOOK_AHEAD_VERTICES = 3
MOVES_PER_NODE = 4
"""On a street. Only prefetching relies on it."""


@inlined
def leg_states(space: SearchSpace, work: Workspace, leg: int) -> int:
    """The state of node 0 on a leg. Each stage uses the same states, tagged with the leg they were measured for."""
    return int(work.stays + (leg - work.stage.first_group) * len(space.graph.nodes))


@inlined
def latest_cell(work: Workspace, state: int) -> int:
    """A state's cell in the latest window that has one, or NONE. One from an earlier pass fails the test."""
    index = work.states[state].cell
    return (
        int(index) if work.stage.first_cell <= index < work.forward.cells and work.cells[index].state == state else NONE
    )


@inlined
def cell_for(work: Workspace, state: int, group: int) -> int:
    """A state's cell in the current window, made if need be; NONE if there is no room."""
    previous = latest_cell(work, state)
    if previous >= work.forward.window_cells:
        return previous
    index = work.forward.cells
    if index == len(work.cells):
        work.search.status = OUT_OF_ROOM
        return NONE
    work.forward.cells, work.states[state].cell = index + 1, index
    order = (
        work.states[state].to_go - work.groups[group].later_dwell - work.stage.order_base
    ) >> work.stage.order_shift
    cell = work.cells[index]
    cell.reached = cell.pending = cell.hover = cell.most_delay = cell.is_linked = 0
    cell.state, cell.group, cell.base, cell.previous = state, group, work.forward.base, previous
    cell.to_go = work.states[state].to_go
    cell.out_edge = cell.in_edge = cell.mark = NONE
    cell.order, cell.next = min(max(order, 0), BUCKETS - 1), IDLE
    return int(index)


@inlined
def _in_window(work: Workspace, parent: int, delay: int) -> int:
    """The current window's finishes that lie `delay` after one of the parent's, and can meet the deadlines."""
    cell, base = work.cells[parent], work.forward.base
    cell.most_delay = max(cell.most_delay, delay)
    return shifted(-1, cell.base + delay - base) & up_to(work.groups[cell.group].last_finish - base)


@inlined
def _connect(work: Workspace, parent: int, state: int, group: int, delay: int, free: int) -> None:
    child = cell_for(work, state, group)
    if child == NONE or work.forward.edges == len(work.edges):
        work.search.status = OUT_OF_ROOM
        return
    edge = work.edges[work.forward.edges]
    edge.free, edge.parent, edge.child, edge.delay, edge.next = free, parent, child, delay, work.cells[child].in_edge
    edge.sibling = work.cells[parent].out_edge
    work.cells[child].in_edge = work.cells[parent].out_edge = work.forward.edges
    work.forward.edges += 1
    if child == parent:
        work.cells[parent].hover = free


@inlined
def _to_go(space: SearchSpace, work: Workspace, leg: int, first_state: int, node: int) -> int:
    tag = work.search.tag + leg
    if work.states[first_state + node].tag != tag:
        layers = space.graph.layers
        vertex = node // layers
        waypoint = measure_vertex(space, work, leg, vertex)
        for layer in range(layers):
            state = work.states[first_state + vertex * layers + layer]
            state.tag, state.waypoint = tag, waypoint
            state.to_go = min(work.layer_ticks[layer], work.groups[leg].radius)
    return int(work.states[first_state + node].to_go)


@inlined
def _fly_from(space: SearchSpace, work: Workspace, parent: int, node: int) -> None:
    """Every move out of a node. The parent is the aircraft at that node, or on the ground at the same height."""
    cell, table = work.cells[parent], space.table
    leg, to_go = cell.group, cell.to_go
    first_state, tick = leg_states(space, work, leg), work.search.start_tick + cell.base - to_go
    directory, next_directory = directory_of(table, tick >> 6), directory_of(table, (tick >> 6) + 1)
    most_delay = min(spare_ticks(work, work.stage.first_group, leg), NEVER >> 1)
    for move in range(space.graph.nodes[node].first, space.graph.nodes[node].end):
        target, ticks = hop(space.graph, move)
        if abs(target - node) == space.graph.layers:  # Along a lane, whose vertices lie in a row in memory.
            prefetch(space.graph.hops, move + (target - node) * LOOK_AHEAD_VERTICES * MOVES_PER_NODE)
            prefetch(space.graph.nodes, node + (target - node) * LOOK_AHEAD_VERTICES)
            prefetch(work.states, first_state + target + (target - node) * LOOK_AHEAD_VERTICES)
        prefetch_word(table, directory, space.graph.nodes[target].first + 1)
        prefetch_word(table, next_directory, space.graph.nodes[target].first + 1)
        delay = ticks + _to_go(space, work, leg, first_state, target) - to_go
        # Only a move that is shut for the whole search can seem to gain time.
        if delay < 0 or delay > most_delay:
            continue
        if work.search.margin or (len(space.overlay.closures) and space.overlay.heads[move]):
            barred = _barred(space, work, move, tick)
        else:
            barred = read_across(table, table.blocked, directory, next_directory, move, tick & 63)
        free = _in_window(work, parent, delay) & ~shifted(barred, cell.base + delay - work.forward.base)
        if target == node and cell.state >= work.stays and cell.base == work.forward.base:
            cell.hover = free
        elif free:
            _connect(work, parent, first_state + target, leg, delay, free)


@inner
def _barred(space: SearchSpace, work: Workspace, move: int, tick: int) -> int:
    if move == NO_MOVE or space.graph.moves[move].ticks == 0:
        return 0
    return barred_ticks(space.graph, space.table, space.overlay, move, tick, work.search.margin)


@inner
def free_arrivals(space: SearchSpace, work: Workspace, number: int, stay: int, base: int) -> int:
    """The 64 finishes from `base` with which a stop can be made: in time, and with its landing or its dwell free."""
    group, layers = work.groups[number], space.graph.layers
    vertex, arrival = work.waypoints[stay // layers].vertex, base - work.states[stay].to_go - group.dwell
    free, tick = up_to(group.deadline - arrival), work.search.start_tick + arrival
    dwelling = int(space.graph.nodes[vertex * layers + stay % layers].first)
    if group.stop == LAND:
        free &= ~_barred(space, work, landing_at(space.graph, vertex), tick - landing_ticks(space.graph, vertex))
        dwelling = waiting_at(space.graph, vertex)
    for offset in range(0, group.dwell + 63 if group.dwell and dwelling != NO_MOVE else 0, 64):
        free &= ~widened(_barred(space, work, dwelling, tick + offset), offset - group.dwell + 1, offset)
        work.search.visits += 1
    return free


@inner
def _step(space: SearchSpace, work: Workspace, parent: int, state: int, group: int, ticks: int, move: int) -> None:
    """Connect a cell to a state that is `ticks` away, by a move or by NO_MOVE. A change of group is an arrival."""
    cell = work.cells[parent]
    to_go = cell.to_go
    delay = ticks + work.states[state].to_go - to_go
    if delay < 0 or work.states[state].to_go >= NEVER:
        return
    free = _in_window(work, parent, delay) & ~_barred(
        space, work, move, work.search.start_tick + work.forward.base - delay - to_go
    )
    if free and group != cell.group:
        free &= free_arrivals(space, work, group, state, work.forward.base)
    if free:
        _connect(work, parent, state, group, delay, free)


@inlined
def _stay(space: SearchSpace, work: Workspace, parent: int, node: int) -> None:
    cell, graph = work.cells[parent], space.graph
    if work.groups[cell.group].stop == LAND:
        _step(space, work, parent, cell.state, cell.group, 1, waiting_at(graph, node // graph.layers))
        return
    for move in range(graph.nodes[node].first, graph.nodes[node].end):
        if graph.moves[move].kind != LANE:  # other layers are stays only at a pass
            other = cell.state + graph.moves[move].target - node
            _step(space, work, parent, other, cell.group, graph.moves[move].ticks, move)


@inlined
def link(space: SearchSpace, work: Workspace, parent: int) -> None:
    """Add the edges from a cell into the current window.

    A stage's first group is only left, since its departures include every wait, and its last is only stayed at.
    """
    cell, graph = work.cells[parent], space.graph
    number, first_state = cell.group, leg_states(space, work, cell.group)
    if cell.state >= work.stays:
        node = cell.state - first_state
        _to_go(space, work, number, first_state, node)
        waypoint = work.states[cell.state].waypoint
        if waypoint != NONE:
            end, stay = work.groups[number + 1], waypoint * graph.layers + node % graph.layers
            descent = landing_ticks(graph, node // graph.layers) if end.stop == LAND else 0
            _step(space, work, parent, stay, number + 1, descent + end.dwell, NO_MOVE)
    else:
        vertex = work.waypoints[cell.state // graph.layers].vertex
        node, on_ground = vertex * graph.layers + cell.state % graph.layers, work.groups[number].stop == LAND
        if work.stage.first_group < number < work.search.groups - 1:
            _stay(space, work, parent, node)
        if number == work.stage.last_group:
            return
        climb = take_off_ticks(graph, vertex) if on_ground else 0
        if climb or not on_ground:  # a take-off that takes no time is made with the first move, so no sortie is empty
            _to_go(space, work, number, first_state, node)
            _step(
                space, work, parent, first_state + node, number, climb, take_off_at(graph, vertex) if climb else NO_MOVE
            )
            return
    _fly_from(space, work, parent, node)
