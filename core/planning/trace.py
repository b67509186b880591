"""Proves one departure from a stage's last group, by flooding back from it through what the flood has reached.

A mark holds the finishes from which a cell leads to that departure within all limits, provided that its label is met.
A finish that a cell already has under a label that asks no more goes no further. Cells go nearest to the goal first.
Once a departure from the stage's first group is found, only later ones are looked for.

What a failed trace has marked leads back to no departure, so the marks stay for the next trace in the same flood.
"""

from core.compiled import inlined, inner
from core.planning.bits import earliest, latest, shifted, up_to
from core.planning.cells import IDLE, latest_cell
from core.planning.labels import NO_ARRIVAL, asks_no_more, clear_labels, label_before, leave_from, lowest_finish
from core.planning.workspace import BUCKETS, NONE, OUT_OF_ROOM, OUT_OF_WORK, SEARCHING, Work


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
    edge = work.edges[edge_index]
    parent, child = work.cells[edge.parent], work.cells[edge.child]
    is_arrival = parent.group != child.group
    if not is_arrival:
        bits &= ~up_to(leave_from(work, label, parent.group) + parent.to_go - 1 - parent.base)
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
    mark.bits |= bits
    at = cell.in_edge
    while at != NONE:
        edge = work.edges[at]
        parent = work.cells[edge.parent]
        before = shifted(bits & edge.free, cell.base - edge.delay - parent.base) & parent.reached
        before &= ~up_to(work.meter[0].source_finish - parent.base)
        if before and (parent.state >= work.stays) == (cell.state >= work.stays):
            _add_marks(work, edge.parent, before, label)
        elif before:
            _cross_stop(work, at, before, label)
        at = edge.next


@inner
def trace(work: Work, stay: int, finish: int) -> bool:
    """Whether the aircraft can be at a stay with this finish. If so, the meter holds the latest departure for it."""
    meter, goal = work.meter[0], _reached_cell(work, stay, finish)
    if goal == NONE or meter.status != SEARCHING:
        return False
    if meter.source != NONE or meter.marks == 0:
        clear_marks(work)
        clear_labels(work)
    meter.goal, meter.goal_finish, meter.source, meter.source_finish = goal, finish, NONE, meter.lowest - 1
    meter.queued, meter.order = 0, BUCKETS
    _add_marks(work, goal, 1 << finish - work.cells[goal].base, 0)
    while meter.queued:
        while work.buckets[meter.order] == NONE:
            meter.order += 1
        index = work.buckets[meter.order]
        cell = work.cells[index]
        work.buckets[meter.order], cell.next, meter.queued = cell.next, IDLE, meter.queued - 1
        at = cell.mark if meter.status == SEARCHING else NONE
        while at != NONE:
            mark = work.marks[at]
            bits, mark.pending = mark.pending & ~up_to(meter.source_finish - cell.base), 0
            if bits and cell.group == meter.first_group and cell.state < work.stays:
                meter.source, meter.source_finish = index, cell.base + latest(bits)
            elif bits:
                _pass_back(work, at, bits)
            at, meter.work = mark.next, meter.work + 1
        if meter.work + (meter.comparisons >> 4) > meter.budget:
            meter.status = OUT_OF_WORK
    return bool(meter.source != NONE and meter.status == SEARCHING)
