"""Proves one departure from a stage's last group, by flooding back from it through what the flood has reached.

A mark holds the finishes from which a cell leads to that departure within all limits, provided that its label is met.
A finish that a cell already has under a label that asks no more goes no further. Cells go nearest to the goal first.
Once a departure from the stage's first group is found, only later ones are looked for.

What a failed trace has marked leads back to no departure, so the marks stay for the next trace in the same flood.
"""

from core.compiled import inlined, inner
from core.planning.bits import earliest, latest, shifted, up_to
from core.planning.cells import IDLE, latest_cell
from core.planning.departures import possible_departures
from core.planning.labels import NO_ARRIVAL, asks_no_more, clear_labels, label_before, leave_from, lowest_finish
from core.planning.workspace import BUCKETS, NEVER, NONE, OUT_OF_ROOM, OUT_OF_WORK, SEARCHING, Sky, Work


@inner
def clear_marks(work: Work) -> None:
    for at in range(work.meter[0].marks):
        work.cells[work.marks[at].cell].mark = NONE
    work.meter[0].marks = 0


@inlined
def _reached_cell(work: Work, state: int, finish: int) -> int:
    index = latest_cell(work, state)
    while index != NONE and work.cells[index].base > finish:
        index = work.cells[index].previous
    if index == NONE or finish - work.cells[index].base > 63:
        return NONE
    return index if work.cells[index].reached >> (finish - work.cells[index].base) & 1 else NONE


@inlined
def _add_marks(work: Work, index: int, bits: int, label: int) -> None:
    meter, cell, own = work.meter[0], work.cells[index], NONE
    at = cell.mark
    while at != NONE:
        mark = work.marks[at]
        if asks_no_more(work, mark.label, label):
            bits &= ~mark.bits
        elif asks_no_more(work, label, mark.label):
            mark.pending &= ~bits
        own, at = at if mark.label == label else own, mark.next
        meter.comparisons += 1
    if label:
        bits &= ~up_to(lowest_finish(work, label) - 1 - cell.base)
    if not bits:
        return
    if own == NONE:
        if meter.marks == len(work.marks):
            meter.status = OUT_OF_ROOM
            return
        own, meter.marks = meter.marks, meter.marks + 1
        mark = work.marks[own]
        mark.bits, mark.pending, mark.cell, mark.label, mark.next, cell.mark = 0, 0, index, label, cell.mark, own
    mark = work.marks[own]
    mark.bits, mark.pending = mark.bits | bits, mark.pending | bits
    if cell.next == IDLE:
        cell.next, work.buckets[cell.order] = work.buckets[cell.order], index
        meter.queued, meter.order = meter.queued + 1, min(meter.order, cell.order)


@inner
def _cross_stop(work: Work, edge_index: int, bits: int, label: int) -> None:
    """Go back over an arrival or a departure. `bits` are the parent's finishes."""
    meter, edge = work.meter[0], work.edges[edge_index]
    parent, child = work.cells[edge.parent], work.cells[edge.child]
    is_arrival = parent.group != child.group
    if not is_arrival:
        bits &= ~up_to(leave_from(work, label, parent.group) + parent.to_go - 1 - parent.base)
    elif child.group == meter.last_group and meter.arrival_cap < NEVER:
        first_arrival = parent.base + edge.delay - child.to_go - work.groups[child.group].dwell
        bits &= up_to(meter.arrival_cap - first_arrival)
        if bits:
            meter.last_arrival = max(meter.last_arrival, first_arrival + latest(bits))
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
def _pass_back(work: Work, mark_index: int, bits: int) -> None:
    mark = work.marks[mark_index]
    cell, label = work.cells[mark.cell], mark.label
    run, step = cell.hover & cell.reached << 1, 1
    while bits & run and step < 64:  # the hovers that lead here, in doubling strides
        bits, run, step = bits | shifted(bits & run, -step), run & run << step, 2 * step
    if cell.group == work.meter[0].last_group:  # a stay that is struck out was not arrived at within the limits
        bits &= possible_departures(work, cell.group, cell.state, cell.base)
    mark.bits |= bits
    at = cell.in_edge
    while at != NONE:
        edge = work.edges[at]
        parent = work.cells[edge.parent]
        before = shifted(bits & edge.free, cell.base - edge.delay - parent.base) & parent.reached
        before &= ~up_to(work.meter[0].floor - parent.base)
        if before and (parent.state >= work.stays) == (cell.state >= work.stays):
            _add_marks(work, edge.parent, before, label)
        elif before:
            _cross_stop(work, at, before, label)
        at = edge.next


@inner
def _flood_back(work: Work, first_arrival: int) -> bool:
    meter, start = work.meter[0], work.groups[work.meter[0].first_group]
    if meter.source != NONE or meter.marks == 0:
        clear_marks(work)
        clear_labels(work)
    meter.source, meter.source_tick, meter.floor, meter.last_arrival = NONE, -NEVER, meter.lowest - 1, -NEVER
    meter.queued, meter.order = 0, BUCKETS
    label = label_before(work, 0, meter.last_group, first_arrival)
    _add_marks(work, meter.goal, 1 << meter.goal_finish - work.cells[meter.goal].base, label)
    while meter.queued:
        while work.buckets[meter.order] == NONE:
            meter.order += 1
        index = work.buckets[meter.order]
        cell = work.cells[index]
        work.buckets[meter.order], cell.next, meter.queued = cell.next, IDLE, meter.queued - 1
        at = cell.mark if meter.status == SEARCHING else NONE
        while at != NONE:
            mark = work.marks[at]
            bits, mark.pending = mark.pending & ~up_to(meter.floor - cell.base), 0
            if bits and (cell.group != meter.first_group or cell.state >= work.stays):
                _pass_back(work, at, bits)
            elif bits and cell.base + latest(bits) - cell.to_go > meter.source_tick:
                meter.source, meter.source_tick = index, cell.base + latest(bits) - cell.to_go
                meter.floor = max(meter.floor, meter.source_tick + start.least_to_go - start.dwell)
            at, meter.work = mark.next, meter.work + 1
        if meter.work + (meter.comparisons >> 4) > meter.budget:
            meter.status = OUT_OF_WORK
    return bool(meter.source != NONE and meter.status == SEARCHING)


@inlined
def _first_arrival(sky: Sky, work: Work, stay: int, finish: int) -> int:
    """No arrival that leads to this stay and finish is earlier."""
    meter, first = work.meter[0], stay - stay % sky.graph.layers
    arrival = finish - work.states[stay].to_go
    for other in range(first, first + sky.graph.layers):
        for base in range(max(work.groups[meter.last_group].earliest, meter.lowest), finish + 1, 64):
            bits = possible_departures(work, meter.last_group, other, base)
            if bits:
                arrival = min(arrival, base + earliest(bits) - work.states[other].to_go)
                break
    return int(arrival - work.groups[meter.last_group].dwell)


@inner
def trace(sky: Sky, work: Work, stay: int, finish: int) -> bool:
    """Whether the aircraft can be at a stay with this finish. If so, the meter holds the latest departure for it.

    Each arrival that could lead to the stay would need a label of its own. Where only the stage's own limit ends
    there, they share the loosest instead. The latest departure for any of them then rules out the arrivals that are
    too long after it, and so on, until all that are left keep the limit.
    """
    meter = work.meter[0]
    meter.goal, meter.goal_finish, meter.arrival_cap = _reached_cell(work, stay, finish), finish, NEVER
    if meter.goal == NONE or meter.status != SEARCHING:
        return False
    for origin in range(meter.first_group + 1, meter.last_group):
        if work.allowed[origin, meter.last_group] < NEVER:
            return _flood_back(work, NO_ARRIVAL)
    first_arrival, meter.arrival_cap = _first_arrival(sky, work, stay, finish), NEVER - 1
    while _flood_back(work, first_arrival):
        meter.arrival_cap = min(meter.source_tick + work.allowed[meter.first_group, meter.last_group], NEVER - 1)
        if meter.last_arrival <= meter.arrival_cap:
            return True
    return False
