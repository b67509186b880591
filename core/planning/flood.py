"""Finds every state of a stage that can be reached, and when, from all its possible departures at once.

A finish never falls along a trajectory, so the flood can be completed up to a cap without looking beyond it. The cap
rises in bands. Within a band, cells go farthest from the goal first, which lets the finishes that come by different
ways meet and travel on together; later finishes ride along for free.

The flood does not know when each aircraft left, so it cannot enforce limits. What it reaches includes all that can
be reached within them, and `trace` decides.
"""

from core.compiled import inlined, inner
from core.planning.approach import approachable
from core.planning.bits import earliest, latest, shifted, up_to
from core.planning.bounds import spare_ticks
from core.planning.cells import IDLE, cell_for, latest_cell, link
from core.planning.departures import keep_departures, lowest_start, possible_departures
from core.planning.trace import clear_marks
from core.planning.workspace import NEVER, NONE, OUT_OF_WORK, SEARCHING, Sky, Work


@inner
def begin_flood(work: Work, lowest: int) -> None:
    """Start again, from the departures with a finish of `lowest` or later. If that is all, the flood is whole."""
    meter = work.meter[0]
    meter.lowest, meter.base, meter.done, meter.is_dry = lowest, lowest - 64, lowest - 1, False
    meter.is_whole = lowest <= lowest_start(work)
    start = work.groups[meter.first_group]
    clear_marks(work)
    meter.cells, meter.edges, meter.carried = start.first_cell, start.first_edge, start.first_carried
    for number in range(meter.first_group, meter.last_group + 1):
        work.groups[number].last_stay = NONE


@inner
def put_flood_aside(work: Work) -> None:
    """Keep the flood for when the search comes back. The pools are stacks: the next stage's flood goes on top."""
    meter, end = work.meter[0], work.groups[work.meter[0].last_group]
    clear_marks(work)
    work.floods[meter.first_group] = meter
    end.first_cell, end.first_edge, end.first_carried = meter.cells, meter.edges, meter.carried


@inner
def take_up_flood(work: Work) -> None:
    meter, kept = work.meter[0], work.floods[work.meter[0].first_group]
    clear_marks(work)
    meter.lowest, meter.base, meter.done, meter.is_dry = kept.lowest, kept.base, kept.done, kept.is_dry
    meter.cells, meter.window_cells, meter.edges, meter.carried = (
        kept.cells,
        kept.window_cells,
        kept.edges,
        kept.carried,
    )
    meter.is_whole = True
    for index in range(meter.first_cell, meter.cells):
        work.states[work.cells[index].state].cell = index


@inner
def _open_window(sky: Sky, work: Work) -> None:
    meter, start = work.meter[0], work.groups[work.meter[0].first_group]
    meter.base, meter.window_cells = meter.base + 64, meter.cells
    for stay in range(start.first * sky.graph.layers, start.end * sky.graph.layers):
        bits = possible_departures(work, meter.first_group, stay, meter.base)
        bits = approachable(sky, work, meter.first_group, stay, meter.base, bits, False) if bits else 0
        index = cell_for(work, stay, meter.first_group) if bits else NONE
        if index != NONE:
            work.cells[index].reached = work.cells[index].pending = bits
    meter.work += start.end - start.first


@inlined
def _goal_finishes(work: Work, index: int) -> int:
    """What a cell at the stage's last group has reached that is not yet settled or struck out."""
    meter, cell = work.meter[0], work.cells[index]
    unsettled = cell.reached & ~up_to(meter.done - meter.base)
    return int(unsettled & possible_departures(work, meter.last_group, cell.state, meter.base))


@inlined
def _enqueue(work: Work, index: int) -> int:
    cell = work.cells[index]
    cell.next, work.buckets[cell.order] = work.buckets[cell.order], index
    return int(cell.order)


@inlined
def _queue_pending(work: Work, cap: int, stops_at_goal: bool) -> tuple[int, int, int]:
    """Returns the cap, which a goal that is in sight lowers, how many cells are queued, and their highest order."""
    meter, count, order = work.meter[0], 0, 0
    for index in range(meter.window_cells, meter.cells if stops_at_goal else 0):
        if work.cells[index].group == meter.last_group and _goal_finishes(work, index):
            cap = min(cap, meter.base + earliest(_goal_finishes(work, index)))
    for index in range(meter.window_cells, meter.cells):
        if work.cells[index].pending & up_to(cap - meter.base):
            count, order = count + 1, max(order, _enqueue(work, index))
    return cap, count, order


@inlined
def _with_hovering(bits: int, free: int) -> int:
    """A carry runs through each stretch of free hovers that one of the finishes leads into."""
    entered = bits << 1 & free
    return bits | ((free + entered) ^ free | entered) & free


@inlined
def _spread(sky: Sky, work: Work, cap: int, stops_at_goal: bool, is_new: bool) -> None:
    """Pass pending finishes on until none is left up to `cap`. A new window starts with the carried cells."""
    meter, cells = work.meter[0], work.cells
    cap, queued, order = _queue_pending(work, cap, stops_at_goal)
    due = up_to(cap - meter.base)
    carried = work.groups[meter.first_group].first_carried if is_new else meter.carried
    while carried < meter.carried or queued:
        if carried < meter.carried:
            index, carried = work.carried[carried], carried + 1
        else:
            while work.buckets[order] == NONE:
                order -= 1
            index, queued = work.buckets[order], queued - 1
            work.buckets[order], cells[index].next = cells[index].next, IDLE
            if not cells[index].pending & due or meter.status != SEARCHING:
                continue
        cell = cells[index]
        is_carried = cell.base != meter.base
        old_edge = cell.out_edge if is_carried else NONE
        if is_carried or not cell.is_linked:
            link(sky, work, index)
            cell.is_linked = True
        bits = cell.reached if is_carried else _with_hovering(cell.pending, cell.hover) & (cell.pending | ~cell.reached)
        cell.reached, cell.pending = cell.reached | bits, 0
        at = cell.out_edge
        while at != old_edge:
            edge = work.edges[at]
            child, at = cells[edge.child], edge.sibling
            moved = shifted(bits, cell.base + edge.delay - meter.base) if is_carried else bits << edge.delay
            new = moved & edge.free & ~child.reached
            child.reached, child.pending = child.reached | new, child.pending | new
            if new & due and child.next == IDLE:
                queued, order = queued + 1, max(order, _enqueue(work, edge.child))
        if stops_at_goal and cell.group == meter.last_group and not is_carried and _goal_finishes(work, index) & due:
            due = up_to(earliest(_goal_finishes(work, index)))
        meter.work += 1
        if meter.work > meter.budget:
            meter.status = OUT_OF_WORK


@inlined
def _reaches_on(work: Work, index: int) -> bool:
    """Whether a cell leads beyond this window, for an aircraft that could still be within its limits there."""
    meter, cell = work.meter[0], work.cells[index]
    next_base = meter.base + 64
    if not cell.reached or cell.base + latest(cell.reached) + cell.most_delay < next_base:
        return False
    for first in range(meter.first_group, cell.group + (cell.state >= work.stays)):
        if work.groups[first].last_stay + spare_ticks(work, first, cell.group) < next_base:
            return False
    return bool(work.groups[cell.group].last_finish >= next_base)


@inner
def _close_window(work: Work) -> None:
    meter, start = work.meter[0], work.groups[work.meter[0].first_group]
    kept = start.first_carried
    for index in range(meter.window_cells, meter.cells):
        cell = work.cells[index]
        if cell.state < work.stays and cell.reached:
            group = work.groups[cell.group]
            group.last_stay = max(group.last_stay, cell.base + latest(cell.reached))
    for at in range(kept, meter.carried + meter.cells - meter.window_cells):
        index = work.carried[at] if at < meter.carried else meter.window_cells + at - meter.carried
        if _reaches_on(work, index):
            work.carried[kept] = index
            kept += 1
    meter.carried, meter.is_dry = (
        kept,
        kept == start.first_carried and meter.done >= min(start.latest, start.last_finish),
    )


@inner
def _note_progress(sky: Sky, work: Work) -> None:
    """Everything before the earliest pending finish is settled. A whole flood narrows the departures it leads to."""
    meter, end, pending = work.meter[0], work.groups[work.meter[0].last_group], 0
    for index in range(meter.window_cells, meter.cells):
        pending |= work.cells[index].pending
    meter.done = meter.base + (earliest(pending) - 1 if pending else 63)
    if not pending:
        _close_window(work)
    if meter.is_whole:
        for stay in range(end.first * sky.graph.layers, end.end * sky.graph.layers):
            index = latest_cell(work, stay)
            reached = work.cells[index].reached if index >= meter.window_cells else 0
            keep_departures(work, meter.last_group, stay, meter.base, meter.done, reached)
        end.earliest, end.known_to = max(end.earliest, meter.lowest), max(end.known_to, meter.done)
        end.latest = min(end.latest, meter.done if meter.is_dry else NEVER)


@inner
def advance_flood(sky: Sky, work: Work, cap: int, stops_at_goal: bool) -> None:
    """Raise `meter.done` to `cap` or the end of the window, or with `stops_at_goal` to the next finish at the goal."""
    meter = work.meter[0]
    is_new = meter.done == meter.base + 63
    if is_new:
        _open_window(sky, work)
    _spread(sky, work, cap, stops_at_goal, is_new)
    if meter.status == SEARCHING:
        _note_progress(sky, work)
