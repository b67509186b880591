"""Settles one stage: proves the departure that the next stage wants, or else finds out which ones there are."""

from core.compiled import inlined, inner
from core.planning.search.approach import approachable
from core.planning.search.backward_pass import prove_departure
from core.planning.search.bits import earliest, up_to
from core.planning.search.bounds import spare_ticks
from core.planning.search.cells import free_arrivals
from core.planning.search.departures import keep_departures, lowest_start, possible_departures
from core.planning.search.forward_pass import advance_forward_pass, begin_forward_pass, resume_forward_pass
from core.planning.search.slots import depends_on_slots, has_slots
from core.planning.search.workspace import BUCKETS, NEVER, NO_ROUTE, NONE, SEARCHING, SearchSpace, Workspace

LATE_START_TICKS = (8, 40)
"""Most departures are reached with less delay than this, so passes from only the latest starts are tried first."""
RESUME_TICKS = 24
"""A suspended forward pass is resumed if it needs to go at most this much further."""
WIDEST_BAND_TICKS = 8
LOOK_BACK_TICKS, LOOK_AHEAD_TICKS = 8, 2
"""How far around a departure that failed to look, so that its neighbours need no round of their own."""
RESTART_TICKS = 24
"""A forward pass starts afresh once this many of its departures are too early for the stage's limit."""


@inlined
def _begin_stage(work: Workspace, first: int, last: int) -> None:
    stage = work.stage
    start, end = work.groups[first], work.groups[last]
    stage.first_group, stage.last_group, stage.first_cell = first, last, start.first_cell
    stage.order_base, stage.order_shift = end.least_to_go - end.dwell - end.later_dwell, 0
    while (start.least_to_go - start.dwell - start.later_dwell - stage.order_base) >> stage.order_shift >= BUCKETS - 64:
        stage.order_shift += 1


@inner
def _advance_to(space: SearchSpace, work: Workspace, finish: int) -> None:
    while work.forward.done < finish and not work.forward.is_exhausted and work.search.status == SEARCHING:
        advance_forward_pass(space, work, finish, False)


@inner
def _first_departure(space: SearchSpace, work: Workspace, first_finish: int, last_finish: int) -> tuple[int, int]:
    """The stay and finish of the earliest possible departure from the last group in a range; the stay may be NONE."""
    number, best, best_finish = work.stage.last_group, NONE, NEVER
    for base in range(first_finish, last_finish + 1, 64):
        for stay in range(work.groups[number].first * space.graph.layers, work.groups[number].end * space.graph.layers):
            bits = possible_departures(work, number, stay, base) & up_to(last_finish - base)
            if bits and base + earliest(bits) < best_finish:
                best, best_finish = stay, base + earliest(bits)
        if best != NONE:
            break
    return best, best_finish


@inner
def _holds(space: SearchSpace, work: Workspace, stay: int, finish: int) -> bool:
    """Prove a departure that a complete forward pass has settled, and strike it out if it fails."""
    if prove_departure(space, work, stay, finish):
        return True
    keep_departures(work, work.stage.last_group, stay, finish, finish, 0)
    return False


@inner
def _first_free_stop(space: SearchSpace, work: Workspace) -> tuple[int, int]:
    """The stay and the earliest finish with which the last group's stop can be made, as far as the stops tell."""
    stage = work.stage
    end = work.groups[stage.last_group]
    best, best_finish, base = NONE, NEVER, max(end.earliest, lowest_start(work))
    while best == NONE and base <= work.groups[stage.last_group - 1].last_finish:
        for stay in range(end.first * space.graph.layers, end.end * space.graph.layers):
            bits = possible_departures(work, stage.last_group, stay, base)
            bits &= free_arrivals(space, work, stage.last_group, stay, base) if bits else 0
            if bits and (bits != -1 or base > lowest_start(work)):  # with nothing in the way, it saves nothing
                bits = approachable(space, work, stage.last_group, stay, base, bits, True)
            bits &= up_to(best_finish - base)
            while bits and depends_on_slots(work) and not has_slots(space, work, stay, base + earliest(bits)):
                bits &= bits - 1
            if bits and base + earliest(bits) < best_finish:
                best, best_finish = stay, base + earliest(bits)
        base += 64
    return best, best_finish


@inner
def _prove_from_late_starts(space: SearchSpace, work: Workspace, stay: int, finish: int) -> bool:
    for ticks in LATE_START_TICKS:
        if finish - ticks < lowest_start(work) + ticks // 4:
            break
        begin_forward_pass(work, finish - ticks + 1)
        _advance_to(space, work, finish)
        if prove_departure(space, work, stay, finish):
            return True
    return False


@inner
def _prove(space: SearchSpace, work: Workspace, stay: int, finish: int) -> bool:
    """On failure the forward pass is complete, and the departure is struck out."""
    number = work.stage.last_group
    kept = work.suspended[work.stage.first_group]
    if kept.is_complete and finish <= kept.done + RESUME_TICKS:
        resume_forward_pass(work)
    elif _prove_from_late_starts(space, work, stay, finish):
        return True
    else:
        begin_forward_pass(work, lowest_start(work))
    _advance_to(space, work, max(finish, work.forward.lowest))
    is_reached = possible_departures(work, number, stay, finish) & 1
    if is_reached and _holds(space, work, stay, finish):
        return True
    _advance_to(space, work, min(finish + LOOK_AHEAD_TICKS, work.search.horizon))
    if is_reached:  # It broke a limit, and its neighbours probably do too.
        for other in range(
            max(finish - LOOK_BACK_TICKS, work.forward.lowest), min(finish + LOOK_AHEAD_TICKS, work.forward.done) + 1
        ):
            for near in range(
                work.groups[number].first * space.graph.layers, work.groups[number].end * space.graph.layers
            ):
                if possible_departures(work, number, near, other) & 1:
                    _holds(space, work, near, other)
    return False


@inlined
def _needs_proof(work: Workspace, finish: int) -> bool:
    """Not on a single leg whose limit even the earliest departure meets, unless the way itself is wanted."""
    first, last = work.stage.first_group, work.stage.last_group
    longest = (
        finish
        - work.forward.lowest
        + work.groups[first].most_to_go
        - work.groups[first].dwell
        - work.groups[last].least_to_go
    )
    return bool(last == work.search.groups - 1 or last > first + 1 or longest > work.allowed[first, last])


@inner
def _find_earliest(space: SearchSpace, work: Workspace) -> bool:
    """Go on with a complete forward pass until the last group's earliest departure holds. False if there is none."""
    forward = work.forward
    start, end = work.groups[work.stage.first_group], work.groups[work.stage.last_group]
    spare = spare_ticks(work, work.stage.first_group, work.stage.last_group - 1)
    while work.search.status == SEARCHING:
        if depends_on_slots(work):  # The earliest departure is an arrival, or an earlier one would lead to it.
            stay, finish = _first_free_stop(space, work)
            if stay == NONE:
                break
            end.earliest = finish
        stay, finish = _first_departure(space, work, max(end.earliest, forward.lowest), forward.done)
        if stay != NONE:
            end.earliest = finish
            if not _needs_proof(work, finish) or _holds(space, work, stay, finish):
                return True
            continue
        end.earliest = max(end.earliest, forward.done + 1)
        if forward.is_exhausted or end.earliest > end.latest:
            break
        if end.earliest - spare > forward.lowest + max(spare, RESTART_TICKS):
            start.useful_from = end.earliest - spare
            begin_forward_pass(work, lowest_start(work))
        depth = forward.done - forward.lowest + 1
        band = min(depth // 2 + 2, WIDEST_BAND_TICKS) if depth else 0
        advance_forward_pass(space, work, max(end.earliest, forward.done + 1 + band), True)
    return False


@inner
def settle_stage(space: SearchSpace, work: Workspace, first: int, last: int) -> bool:
    """Returns True with a proof: of the departure that `last` is wanted for, or in the final stage of the landing.

    Otherwise the last group's departures now begin with one that the stage can make, or the status says why not.
    """
    start, end = work.groups[first], work.groups[last]
    is_final = last == work.search.groups - 1
    _begin_stage(work, first, last)
    if end.wanted_state != NONE:
        if _prove(space, work, end.wanted_state, end.wanted_finish):
            return True
    else:
        stay, finish = _first_free_stop(space, work)
        if stay == NONE:
            work.search.status = NO_ROUTE
            return False
        end.earliest = finish
        start.useful_from = max(start.useful_from, finish - spare_ticks(work, first, last - 1))
        if _prove_from_late_starts(space, work, stay, finish):
            return bool(is_final)
        begin_forward_pass(work, lowest_start(work))
    found = _find_earliest(space, work)
    if not found and work.search.status == SEARCHING:
        work.search.status = NO_ROUTE
    return bool(found and is_final)
