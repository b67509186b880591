"""Proves one departure from a stage's last group, by going back from it through what the forward pass reached.

A mark holds the finishes from which a cell leads to that departure within all limits, provided that its label is met.
A finish that a cell already has under a label that asks no more goes no further. Cells go nearest to the goal first.
Once a departure from the stage's first group is found, only later ones are looked for.

What a failed pass has marked leads back to no departure, so the marks stay while the forward pass does.
"""

from core.compiled import inlined, inner, prefetch
from core.planning.search.bits import earliest, latest, shifted, up_to
from core.planning.search.cells import IDLE, latest_cell
from core.planning.search.departures import possible_departures
from core.planning.search.labels import NO_ARRIVAL, asks_no_more, clear_labels, label_before, leave_from, lowest_finish
from core.planning.search.workspace import (
    BUCKETS,
    NEVER,
    NONE,
    OUT_OF_ROOM,
    OUT_OF_WORK,
    PASS,
    SEARCHING,
    SearchSpace,
    Workspace,
)


@inner
def clear_marks(work: Workspace) -> None:
    for at in range(work.backward.marks):
        work.cells[work.marks[at].cell].mark = NONE
    work.backward.marks = 0


@inlined
def _reached_cell(work: Workspace, state: int, finish: int) -> int:
    index = latest_cell(work, state)
    while index != NONE and work.cells[index].base > finish:
        index = work.cells[index].previous
    if index == NONE or finish - work.cells[index].base > 63:
        return NONE
    return index if work.cells[index].reached >> (finish - work.cells[index].base) & 1 else NONE


@inner
def _add_marks(work: Workspace, index: int, bits: int, label: int) -> None:
    backward = work.backward
    cell, own = work.cells[index], NONE
    at = cell.mark
    while at != NONE:
        mark = work.marks[at]
        if asks_no_more(work, mark.label, label):
            bits &= ~mark.bits
        elif asks_no_more(work, label, mark.label):
            mark.pending &= ~bits
        own, at = at if mark.label == label else own, mark.next
        work.search.comparisons += 1
    if label:
        bits &= ~up_to(lowest_finish(work, label) - 1 - cell.base)
    if not bits:
        return
    if own == NONE:
        if backward.marks == len(work.marks):
            work.search.status = OUT_OF_ROOM
            return
        own, backward.marks = backward.marks, backward.marks + 1
        mark = work.marks[own]
        mark.bits, mark.pending, mark.cell, mark.label, mark.next, cell.mark = 0, 0, index, label, cell.mark, own
    mark = work.marks[own]
    mark.bits, mark.pending = mark.bits | bits, mark.pending | bits
    if cell.next == IDLE:
        prefetch(work.edges, cell.in_edge)
        cell.next, work.buckets[cell.order] = work.buckets[cell.order], index
        backward.queued, backward.order = backward.queued + 1, min(backward.order, cell.order)


@inner
def _cross_stop(work: Workspace, edge_index: int, bits: int, label: int) -> None:
    """Go back over an arrival or a departure. `bits` are the parent's finishes."""
    edge = work.edges[edge_index]
    parent, child = work.cells[edge.parent], work.cells[edge.child]
    is_arrival = parent.group != child.group
    if not is_arrival:
        bits &= ~up_to(leave_from(work, label, parent.group) + parent.to_go - 1 - parent.base)
    elif child.group == work.stage.last_group and work.backward.arrival_cap < NEVER:
        first_arrival = parent.base + edge.delay - child.to_go - work.groups[child.group].dwell
        bits &= up_to(work.backward.arrival_cap - first_arrival)
        if bits:
            work.backward.last_arrival = max(work.backward.last_arrival, first_arrival + latest(bits))
            _add_marks(work, edge.parent, bits, label)
        return
    while bits:
        arrival = parent.base + earliest(bits) + edge.delay - child.to_go - work.groups[child.group].dwell
        part = bits & -bits if is_arrival else bits
        _add_marks(
            work, edge.parent, part, label_before(work, label, child.group, arrival if is_arrival else NO_ARRIVAL)
        )
        bits &= ~part


@inlined
def _pass_back(work: Workspace, mark_index: int, bits: int) -> None:
    mark = work.marks[mark_index]
    cell, label = work.cells[mark.cell], mark.label
    run, step = cell.hover & cell.reached << 1, 1
    while bits & run and step < 64:  # the hovers that lead here, in doubling strides
        bits, run, step = bits | shifted(bits & run, -step), run & run << step, 2 * step
    if cell.group == work.stage.last_group:  # a stay that is struck out was not arrived at within the limits
        bits &= possible_departures(work, cell.group, cell.state, cell.base)
    mark.bits |= bits
    at = cell.in_edge
    while at != NONE:
        edge = work.edges[at]
        parent = work.cells[edge.parent]
        before = shifted(bits & edge.free, cell.base - edge.delay - parent.base) & parent.reached
        before &= ~up_to(work.backward.floor - parent.base)
        if before and (parent.state >= work.stays) == (cell.state >= work.stays):
            _add_marks(work, edge.parent, before, label)
        elif before:
            _cross_stop(work, at, before, label)
        at = edge.next


@inlined
def _is_better_source(work: Workspace, index: int, tick: int) -> bool:
    """The later departure, or of two at once the higher stay, which leaves the lowest layer to take-offs."""
    backward = work.backward
    if tick != backward.source_tick:
        return bool(tick > backward.source_tick)
    return bool(work.cells[index].state > work.cells[backward.source].state)


@inner
def _spread_back(work: Workspace, first_arrival: int) -> bool:
    backward, search = work.backward, work.search
    start = work.groups[work.stage.first_group]
    if backward.source != NONE or backward.marks == 0:
        clear_marks(work)
        clear_labels(work)
    backward.source, backward.source_tick, backward.floor, backward.last_arrival = (
        NONE,
        -NEVER,
        work.forward.lowest - 1,
        -NEVER,
    )
    backward.queued, backward.order, ties = 0, BUCKETS, int(start.stop == PASS)
    label = label_before(work, 0, work.stage.last_group, first_arrival)
    _add_marks(work, backward.goal, 1 << backward.goal_finish - work.cells[backward.goal].base, label)
    while backward.queued:
        while work.buckets[backward.order] == NONE:
            backward.order += 1
        index = work.buckets[backward.order]
        cell = work.cells[index]
        work.buckets[backward.order], cell.next, backward.queued = cell.next, IDLE, backward.queued - 1
        at = cell.mark if search.status == SEARCHING else NONE
        while at != NONE:
            mark = work.marks[at]
            bits, mark.pending = mark.pending & ~up_to(backward.floor - cell.base), 0
            if bits and (cell.group != work.stage.first_group or cell.state >= work.stays):
                _pass_back(work, at, bits)
            elif bits and _is_better_source(work, index, cell.base + latest(bits) - cell.to_go):
                backward.source, backward.source_tick = index, cell.base + latest(bits) - cell.to_go
                backward.floor = max(backward.floor, backward.source_tick + start.least_to_go - start.dwell - ties)
            at, search.visits = mark.next, search.visits + 1
        if search.visits + (search.comparisons >> 4) > search.budget:
            search.status = OUT_OF_WORK
    return bool(backward.source != NONE and search.status == SEARCHING)


@inlined
def _first_arrival(space: SearchSpace, work: Workspace, stay: int, finish: int) -> int:
    """No arrival that leads to this stay and finish is earlier."""
    first = stay - stay % space.graph.layers
    arrival = finish - work.states[stay].to_go
    for other in range(first, first + space.graph.layers):
        for base in range(max(work.groups[work.stage.last_group].earliest, work.forward.lowest), finish + 1, 64):
            bits = possible_departures(work, work.stage.last_group, other, base)
            if bits:
                arrival = min(arrival, base + earliest(bits) - work.states[other].to_go)
                break
    return int(arrival - work.groups[work.stage.last_group].dwell)


@inner
def prove_departure(space: SearchSpace, work: Workspace, stay: int, finish: int) -> bool:
    """Whether the aircraft can be at a stay with this finish. If so, its `source` is the latest departure for it.

    Each arrival that could lead to the stay would need a label of its own. Where only the stage's own limit ends
    there, they share the loosest instead. The latest departure for any of them then rules out the arrivals that are
    too long after it, and so on, until all that are left keep the limit.
    """
    backward, stage = work.backward, work.stage
    backward.goal, backward.goal_finish, backward.arrival_cap = _reached_cell(work, stay, finish), finish, NEVER
    if backward.goal == NONE or work.search.status != SEARCHING:
        return False
    for origin in range(stage.first_group + 1, stage.last_group):
        if work.allowed[origin, stage.last_group] < NEVER:
            return _spread_back(work, NO_ARRIVAL)
    first_arrival, backward.arrival_cap = _first_arrival(space, work, stay, finish), NEVER - 1
    while _spread_back(work, first_arrival):
        backward.arrival_cap = min(backward.source_tick + work.allowed[stage.first_group, stage.last_group], NEVER - 1)
        if backward.last_arrival <= backward.arrival_cap:
            return True
    return False
