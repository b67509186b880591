"""The space-time graph of one stage, built as far as the search touches it.

A cell is one state over a window of 64 finishes. An edge is one thing that the aircraft can do next (fly on, arrive
at a waypoint, stay there or leave), with the ticks by which it delays the finish and the child's finishes for which
it is free. The table is read once for each edge, however often the search comes by.
"""

from core.airspace.moves import LANE, column_ticks, hop, landing_at, take_off_at
from core.compiled import inlined, inner, prefetch
from core.planning.bits import between, earliest, shifted, up_to
from core.planning.bounds import spare_ticks
from core.planning.distances import measure_vertex
from core.planning.overlay import barred_ticks, closed_ticks
from core.planning.table import directory_of, prefetch_word, read_across
from core.planning.workspace import BUCKETS, LAND, NEVER, NONE, OUT_OF_ROOM, Sky, Work

IDLE = -2
"""The `next` of a cell that is in no queue."""
LOOK_AHEAD_VERTICES = 3
MOVES_PER_NODE = 4
"""On a street. Only prefetching relies on it."""


@inlined
def leg_states(sky: Sky, work: Work, leg: int) -> int:
    """The state of node 0 on a leg. Each stage uses the same states, tagged with the leg they were measured for."""
    return int(work.stays + (leg - work.meter[0].first_group) * len(sky.graph.nodes))


@inlined
def latest_cell(work: Work, state: int) -> int:
    """A state's cell in the latest window that has one, or NONE. One left from an earlier flood fails the check."""
    index, meter = work.states[state].cell, work.meter[0]
    return int(index) if meter.first_cell <= index < meter.cells and work.cells[index].state == state else NONE


@inlined
def cell_for(work: Work, state: int, group: int) -> int:
    """A state's cell in the current window, made if need be; NONE if there is no room."""
    meter, previous = work.meter[0], latest_cell(work, state)
    if previous >= meter.window_cells:
        return previous
    index = meter.cells
    if index == len(work.cells):
        meter.status = OUT_OF_ROOM
        return NONE
    meter.cells, work.states[state].cell = index + 1, index
    order = (work.states[state].to_go - work.groups[group].later_dwell - meter.order_base) >> meter.order_shift
    cell = work.cells[index]
    cell.reached = cell.pending = cell.hover = cell.most_delay = cell.is_linked = 0
    cell.state, cell.group, cell.base, cell.previous = state, group, meter.base, previous
    cell.to_go = work.states[state].to_go
    cell.out_edge = cell.in_edge = cell.mark = NONE
    cell.order, cell.next = min(max(order, 0), BUCKETS - 1), IDLE
    return int(index)


@inlined
def _in_window(work: Work, parent: int, delay: int) -> int:
    """The current window's finishes that lie `delay` after one of the parent's, and can meet the deadlines."""
    cell, base = work.cells[parent], work.meter[0].base
    cell.most_delay = max(cell.most_delay, delay)
    return shifted(-1, cell.base + delay - base) & up_to(work.groups[cell.group].last_finish - base)


@inlined
def _connect(work: Work, parent: int, state: int, group: int, delay: int, free: int) -> None:
    meter, child = work.meter[0], cell_for(work, state, group)
    if child == NONE or meter.edges == len(work.edges):
        meter.status = OUT_OF_ROOM
        return
    edge = work.edges[meter.edges]
    edge.free, edge.parent, edge.child, edge.delay, edge.next = free, parent, child, delay, work.cells[child].in_edge
    edge.sibling = work.cells[parent].out_edge
    work.cells[child].in_edge = work.cells[parent].out_edge = meter.edges
    meter.edges += 1
    if child == parent:
        work.cells[parent].hover = free


@inlined
def _to_go(sky: Sky, work: Work, leg: int, first_state: int, node: int) -> int:
    tag = work.meter[0].tag + leg
    if work.states[first_state + node].tag != tag:
        layers = sky.graph.layers
        vertex = node // layers
        waypoint = measure_vertex(sky, work, leg, vertex)
        for layer in range(layers):
            state = work.states[first_state + vertex * layers + layer]
            state.tag, state.waypoint = tag, waypoint
            state.to_go = min(work.layer_ticks[layer], work.groups[leg].radius)
    return int(work.states[first_state + node].to_go)


@inlined
def _fly_from(sky: Sky, work: Work, parent: int, node: int) -> None:
    """Every move out of a node. The parent is the aircraft at that node, or on the ground at the same height."""
    meter, cell, table = work.meter[0], work.cells[parent], sky.table
    leg, to_go = cell.group, cell.to_go
    first_state, tick = leg_states(sky, work, leg), meter.start_tick + cell.base - to_go
    directory, next_directory = directory_of(table, tick >> 6), directory_of(table, (tick >> 6) + 1)
    most_delay = min(spare_ticks(work, meter.first_group, leg), NEVER >> 1)
    for move in range(sky.graph.nodes[node].first, sky.graph.nodes[node].end):
        target, ticks = hop(sky.graph, move)
        if abs(target - node) == sky.graph.layers:  # Along a lane, whose vertices lie in a row in memory.
            ahead = move + (target - node) * LOOK_AHEAD_VERTICES * MOVES_PER_NODE
            prefetch(sky.graph.hops, ahead)
            prefetch(sky.graph.nodes, node + (target - node) * LOOK_AHEAD_VERTICES)
            prefetch(work.states, first_state + target + (target - node) * LOOK_AHEAD_VERTICES)
            prefetch_word(table, directory, ahead)
            prefetch_word(table, next_directory, ahead)
        delay = ticks + _to_go(sky, work, leg, first_state, target) - to_go
        # Only a move that is shut for the whole search can seem to gain time.
        if delay < 0 or delay > most_delay:
            continue
        barred = read_across(table, table.blocked, directory, next_directory, move, tick & 63)
        if len(sky.overlay.closures) and sky.overlay.heads[move]:
            barred |= closed_ticks(sky.overlay, move, ticks, tick)
        free = _in_window(work, parent, delay) & ~shifted(barred, cell.base + delay - meter.base)
        if free:
            _connect(work, parent, first_state + target, leg, delay, free)


@inner
def _barred(sky: Sky, move: int, tick: int) -> int:
    if move == NONE or sky.graph.moves[move].ticks == 0:
        return 0
    return barred_ticks(sky.graph, sky.table, sky.overlay, move, tick)


@inner
def free_arrivals(sky: Sky, work: Work, number: int, stay: int, base: int) -> int:
    """The 64 finishes from `base` with which a stop can be made: in time, and with its landing or its dwell free."""
    meter, group, layers = work.meter[0], work.groups[number], sky.graph.layers
    vertex, arrival = work.waypoints[stay // layers].vertex, base - work.states[stay].to_go - group.dwell
    free = up_to(group.deadline - arrival)
    if group.stop == LAND:
        descent = meter.start_tick + arrival - column_ticks(sky.graph, vertex)
        return free & ~_barred(sky, landing_at(sky.graph, vertex), descent)
    for offset in range(0, group.dwell + 63 if group.dwell else 0, 64):
        barred = _barred(
            sky, sky.graph.nodes[vertex * layers + stay % layers].first, meter.start_tick + arrival + offset
        )
        while barred and free:
            tick = offset + earliest(barred)
            free &= ~between(tick - group.dwell + 1, tick)
            barred &= barred - 1
        meter.work += 1
    return free


@inner
def _step(sky: Sky, work: Work, parent: int, state: int, group: int, ticks: int, move: int) -> None:
    """Connect a cell to a state that is `ticks` away, by a move or by NONE. A change of group is an arrival."""
    meter, cell = work.meter[0], work.cells[parent]
    to_go = cell.to_go
    delay = ticks + work.states[state].to_go - to_go
    if delay < 0 or work.states[state].to_go >= NEVER:
        return
    free = _in_window(work, parent, delay) & ~_barred(sky, move, meter.start_tick + meter.base - delay - to_go)
    if free and group != cell.group:
        free &= free_arrivals(sky, work, group, state, meter.base)
    if free:
        _connect(work, parent, state, group, delay, free)


@inlined
def _stay(sky: Sky, work: Work, parent: int, node: int) -> None:
    cell, graph = work.cells[parent], sky.graph
    if work.groups[cell.group].stop == LAND:
        _step(sky, work, parent, cell.state, cell.group, 1, NONE)
        return
    for move in range(graph.nodes[node].first, graph.nodes[node].end):
        if graph.moves[move].kind != LANE:  # other layers are stays only at a pass
            other = cell.state + graph.moves[move].target - node
            _step(sky, work, parent, other, cell.group, graph.moves[move].ticks, move)


@inlined
def link(sky: Sky, work: Work, parent: int) -> None:
    """Add the edges from a cell into the current window.

    A stage's first group is only left, since its departures include every wait, and its last is only stayed at.
    """
    meter, cell, graph = work.meter[0], work.cells[parent], sky.graph
    number, first_state = cell.group, leg_states(sky, work, cell.group)
    if cell.state >= work.stays:
        node = cell.state - first_state
        _to_go(sky, work, number, first_state, node)
        waypoint = work.states[cell.state].waypoint
        if waypoint != NONE:
            end, stay = work.groups[number + 1], waypoint * graph.layers + node % graph.layers
            descent = column_ticks(graph, node // graph.layers) if end.stop == LAND else 0
            _step(sky, work, parent, stay, number + 1, descent + end.dwell, NONE)
    else:
        vertex = work.waypoints[cell.state // graph.layers].vertex
        node, on_ground = vertex * graph.layers + cell.state % graph.layers, work.groups[number].stop == LAND
        if meter.first_group < number < meter.groups - 1:
            _stay(sky, work, parent, node)
        if number == meter.last_group:
            return
        climb = column_ticks(graph, vertex) if on_ground else 0
        if climb or not on_ground:  # a take-off that takes no time is made with the first move, so no sortie is empty
            _to_go(sky, work, number, first_state, node)
            _step(sky, work, parent, first_state + node, number, climb, take_off_at(graph, vertex) if climb else NONE)
            return
    _fly_from(sky, work, parent, node)
