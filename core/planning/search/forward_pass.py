"""Finds every state of a stage that can be reached, and when, from all its possible departures at once.

A finish never falls along a trajectory, so the pass can be completed up to a cap without looking beyond it. The cap
rises in bands. Within a band, cells go farthest from the goal first, which lets the finishes that come by different
ways meet and travel on together; later finishes ride along for free.

The pass does not know when each aircraft left, so it cannot enforce limits. What it reaches includes all that can
be reached within them, and `backward_pass` decides.

The pass starts from the finish `lowest`, has settled all up to `done`, and is in the window of 64 from `base`. It is
*complete* if it leaves out no earlier departure, and *exhausted* once it can reach nothing more.
"""

from core.compiled import inlined, inner
from core.planning.search.approach import approachable
from core.planning.search.backward_pass import clear_marks
from core.planning.search.bits import earliest, latest, shifted, up_to
from core.planning.search.bounds import spare_ticks
from core.planning.search.cells import IDLE, cell_for, latest_cell, link
from core.planning.search.departures import keep_departures, lowest_start, possible_departures
from core.planning.search.workspace import NEVER, NONE, OUT_OF_WORK, SEARCHING, SearchSpace, Workspace


@inner
def begin_forward_pass(work: Workspace, lowest: int) -> None:
    """Start again, from the departures with a finish of `lowest` or later. If that is all, the pass is complete."""
    forward = work.forward
    forward.lowest, forward.base, forward.done, forward.is_exhausted = lowest, lowest - 64, lowest - 1, False
    forward.is_complete = lowest <= lowest_start(work)
    start = work.groups[work.stage.first_group]
    clear_marks(work)
    forward.cells, forward.edges, forward.carried = start.first_cell, start.first_edge, start.first_carried
    for number in range(work.stage.first_group, work.stage.last_group + 1):
        work.groups[number].last_stay = NONE


@inner
def suspend_forward_pass(work: Workspace) -> None:
    """Keep the pass for when the search comes back. The pools are stacks: the next stage's pass goes on top."""
    end = work.groups[work.stage.last_group]
    clear_marks(work)
    work.suspended[work.stage.first_group] = work.forward
    end.first_cell, end.first_edge, end.first_carried = work.forward.cells, work.forward.edges, work.forward.carried


@inner
def resume_forward_pass(work: Workspace) -> None:
    forward, kept = work.forward, work.suspended[work.stage.first_group]
    clear_marks(work)
    forward.lowest, forward.base, forward.done = kept.lowest, kept.base, kept.done
    forward.is_complete, forward.is_exhausted = True, kept.is_exhausted
    forward.cells, forward.window_cells = kept.cells, kept.window_cells
    forward.edges, forward.carried = kept.edges, kept.carried
    for index in range(work.stage.first_cell, forward.cells):
        work.states[work.cells[index].state].cell = index


@inner
def _open_window(space: SearchSpace, work: Workspace) -> None:
    forward = work.forward
    start = work.groups[work.stage.first_group]
    forward.base, forward.window_cells = forward.base + 64, forward.cells
    for stay in range(start.first * space.graph.layers, start.end * space.graph.layers):
        bits = possible_departures(work, work.stage.first_group, stay, forward.base)
        bits = approachable(space, work, work.stage.first_group, stay, forward.base, bits, False) if bits else 0
        index = cell_for(work, stay, work.stage.first_group) if bits else NONE
        if index != NONE:
            work.cells[index].reached = work.cells[index].pending = bits
    work.search.visits += start.end - start.first


@inlined
def _goal_finishes(work: Workspace, index: int) -> int:
    """What a cell at the stage's last group has reached that is not yet settled or struck out."""
    cell = work.cells[index]
    unsettled = cell.reached & ~up_to(work.forward.done - work.forward.base)
    return int(unsettled & possible_departures(work, work.stage.last_group, cell.state, work.forward.base))


@inlined
def _enqueue(work: Workspace, index: int) -> int:
    cell = work.cells[index]
    cell.next, work.buckets[cell.order] = work.buckets[cell.order], index
    return int(cell.order)


@inlined
def _queue_pending(work: Workspace, cap: int, stops_at_goal: bool) -> tuple[int, int, int]:
    """Returns the cap, which a goal that is in sight lowers, how many cells are queued, and their highest order."""
    forward = work.forward
    count, order = 0, 0
    for index in range(forward.window_cells, forward.cells if stops_at_goal else 0):
        if work.cells[index].group == work.stage.last_group and _goal_finishes(work, index):
            cap = min(cap, forward.base + earliest(_goal_finishes(work, index)))
    for index in range(forward.window_cells, forward.cells):
        if work.cells[index].pending & up_to(cap - forward.base):
            count, order = count + 1, max(order, _enqueue(work, index))
    return cap, count, order


@inlined
def _with_hovering(bits: int, free: int) -> int:
    """A carry runs through each stretch of free hovers that one of the finishes leads into."""
    entered = bits << 1 & free
    return bits | ((free + entered) ^ free | entered) & free


@inlined
def _spread(space: SearchSpace, work: Workspace, cap: int, stops_at_goal: bool, is_new: bool) -> None:
    """Pass pending finishes on until none is left up to `cap`. A new window starts with the carried cells."""
    forward, search = work.forward, work.search
    cells = work.cells
    cap, queued, order = _queue_pending(work, cap, stops_at_goal)
    due = up_to(cap - forward.base)
    carried = work.groups[work.stage.first_group].first_carried if is_new else forward.carried
    while carried < forward.carried or queued:
        if carried < forward.carried:
            index, carried = work.carried[carried], carried + 1
        else:
            while work.buckets[order] == NONE:
                order -= 1
            index, queued = work.buckets[order], queued - 1
            work.buckets[order], cells[index].next = cells[index].next, IDLE
            if not cells[index].pending & due or search.status != SEARCHING:
                continue
        cell = cells[index]
        is_carried = cell.base != forward.base
        old_edge = cell.out_edge if is_carried else NONE
        if is_carried or not cell.is_linked:
            link(space, work, index)
            cell.is_linked = True
        bits = cell.reached if is_carried else _with_hovering(cell.pending, cell.hover) & (cell.pending | ~cell.reached)
        cell.reached, cell.pending = cell.reached | bits, 0
        at = cell.out_edge
        while at != old_edge:
            edge = work.edges[at]
            child, at = cells[edge.child], edge.sibling
            moved = shifted(bits, cell.base + edge.delay - forward.base) if is_carried else bits << edge.delay
            new = moved & edge.free & ~child.reached
            child.reached, child.pending = child.reached | new, child.pending | new
            if new & due and child.next == IDLE:
                queued, order = queued + 1, max(order, _enqueue(work, edge.child))
        if (
            stops_at_goal
            and cell.group == work.stage.last_group
            and not is_carried
            and _goal_finishes(work, index) & due
        ):
            due = up_to(earliest(_goal_finishes(work, index)))
        search.visits += 1
        if search.visits > search.budget:
            search.status = OUT_OF_WORK


@inlined
def _reaches_on(work: Workspace, index: int) -> bool:
    """Whether a cell leads beyond this window, for an aircraft that could still be within its limits there."""
    cell = work.cells[index]
    next_base = work.forward.base + 64
    if not cell.reached or cell.base + latest(cell.reached) + cell.most_delay < next_base:
        return False
    for first in range(work.stage.first_group, cell.group + (cell.state >= work.stays)):
        if work.groups[first].last_stay + spare_ticks(work, first, cell.group) < next_base:
            return False
    return bool(work.groups[cell.group].last_finish >= next_base)


@inner
def _close_window(work: Workspace) -> None:
    forward = work.forward
    start = work.groups[work.stage.first_group]
    kept = start.first_carried
    for index in range(forward.window_cells, forward.cells):
        cell = work.cells[index]
        if cell.state < work.stays and cell.reached:
            group = work.groups[cell.group]
            group.last_stay = max(group.last_stay, cell.base + latest(cell.reached))
    for at in range(kept, forward.carried + forward.cells - forward.window_cells):
        index = work.carried[at] if at < forward.carried else forward.window_cells + at - forward.carried
        if _reaches_on(work, index):
            work.carried[kept] = index
            kept += 1
    forward.carried, forward.is_exhausted = (
        kept,
        kept == start.first_carried and forward.done >= min(start.latest, start.last_finish),
    )


@inner
def _note_progress(space: SearchSpace, work: Workspace) -> None:
    """Everything before the earliest pending finish is settled. A complete pass narrows the next departures."""
    forward = work.forward
    end, pending = work.groups[work.stage.last_group], 0
    for index in range(forward.window_cells, forward.cells):
        pending |= work.cells[index].pending
    forward.done = forward.base + (earliest(pending) - 1 if pending else 63)
    if not pending:
        _close_window(work)
    if forward.is_complete:
        for stay in range(end.first * space.graph.layers, end.end * space.graph.layers):
            index = latest_cell(work, stay)
            reached = work.cells[index].reached if index >= forward.window_cells else 0
            keep_departures(work, work.stage.last_group, stay, forward.base, forward.done, reached)
        end.earliest, end.known_to = max(end.earliest, forward.lowest), max(end.known_to, forward.done)
        end.latest = min(end.latest, forward.done if forward.is_exhausted else NEVER)


@inner
def advance_forward_pass(space: SearchSpace, work: Workspace, cap: int, stops_at_goal: bool) -> None:
    """Raise `done` to `cap` or the end of the window, or with `stops_at_goal` to the next finish at the goal."""
    is_new = work.forward.done == work.forward.base + 63
    if is_new:
        _open_window(space, work)
    _spread(space, work, cap, stops_at_goal, is_new)
    if work.search.status == SEARCHING:
        _note_progress(space, work)
