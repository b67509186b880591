"""Sweeps one stage: from every possible departure at its first group to the departures at its last.

Finishes are swept in windows of up to 64, all departures of a window at once. A finish never falls along a
trajectory, so a window is complete when its queue is empty, and whatever lies beyond its cap can be left out.
"""

from core.compiled import inlined, inner
from core.planning.bits import earliest, shifted, up_to
from core.planning.departures import note_departures, possible_departures
from core.planning.frontier import OUT_OF_WORK, SEARCHING, gather_next, open_next_key, push
from core.planning.successors import expand
from core.planning.workspace import BUCKETS, NEVER, NONE, Sky, Work

FIRST_WINDOW_TICKS = 64
MARGIN_TICKS = 0
"""How far past the earliest departure from the last group a sweep goes on."""
SHORT_LOOK_TICKS = 32
"""Most wanted departures are reached with less delay than this, and one narrow window finds them."""
EXTRA_TICKS = 8
"""How far past an unreachable departure to sweep, so that its neighbours need no sweep of their own."""
COMPARISONS_PER_WORK = 8


@inlined
def _begin(work: Work, first: int, last: int) -> None:
    meter, start, end = work.meter[0], work.groups[first], work.groups[last]
    meter.first_group, meter.last_group = first, last
    meter.items = meter.records = meter.carried = 0
    meter.found, meter.found_finish = NONE, NEVER
    meter.order_base, meter.order_shift = end.least_to_go - end.dwell - end.later_dwell, 0
    while (start.least_to_go - start.dwell - start.later_dwell - meter.order_base) >> meter.order_shift >= BUCKETS - 64:
        meter.order_shift += 1
    meter.order_base >>= meter.order_shift


@inlined
def _note_goal(work: Work, index: int, wanted_state: int, wanted_finish: int, least_cap: int) -> bool:
    """Take in a record at the stage's last group. Returns whether it is the wanted one."""
    meter, record = work.meter[0], work.records[index]
    if record.state == wanted_state and shifted(record.bits, record.base - wanted_finish) & 1:
        meter.found = index
        return True
    finish = record.base + earliest(record.bits)
    if finish < meter.found_finish:
        meter.found_finish = finish
        is_final = meter.last_group == meter.groups - 1
        meter.found = index if is_final else NONE
        meter.cap = min(meter.cap, max(least_cap, finish - 1 if is_final else finish + MARGIN_TICKS))
    return False


@inner
def _sweep_window(sky: Sky, work: Work, base: int, cap: int, wanted_state: int, wanted_finish: int, least_cap: int) -> bool:
    """Sweep the finishes from `base` to `cap`. Returns True as soon as it reaches the wanted state and finish.

    The first arrival at the last group lowers the cap, though not below `least_cap`.
    """
    meter, layers = work.meter[0], sky.graph.layers
    meter.window += 1
    meter.base, meter.cap, meter.key, meter.next_key, meter.waiting, meter.ready = base, cap, NONE, NEVER, 0, 0
    work.by_key[:] = NONE
    work.by_order[:] = NONE
    start = work.groups[meter.first_group]
    for stay in range(start.first * layers, start.end * layers):
        bits = possible_departures(work, meter.first_group, stay, base) & up_to(cap - base)
        if bits:
            push(work, stay, meter.first_group, bits, work.states[stay].to_go, NONE, NONE)
    # One loop expands the records carried over from earlier windows and then the new ones, so `expand` is inlined once.
    carried, taken, index, meter.carried = meter.carried, 0, meter.records, 0
    while meter.status == SEARCHING:
        if taken < carried:
            parent = work.carried[taken]
            taken += 1
        elif index < meter.records:
            parent = index
            index += 1
            if work.records[parent].group == meter.last_group and _note_goal(
                work, parent, wanted_state, wanted_finish, least_cap
            ):
                return True
        elif meter.cap < base or not (meter.ready or meter.waiting):
            break
        elif meter.ready:
            gather_next(work, up_to(meter.cap - base))
            continue
        else:
            open_next_key(work, up_to(meter.cap - base))
            continue
        expand(sky, work, parent)
        if work.records[parent].reach > meter.cap:
            work.carried[meter.carried] = parent
            meter.carried += 1
        meter.work += 1
        if meter.work + meter.comparisons // COMPARISONS_PER_WORK > meter.budget:
            meter.status = OUT_OF_WORK
    return False


@inlined
def _note_window(sky: Sky, work: Work) -> None:
    meter, end = work.meter[0], work.groups[work.meter[0].last_group]
    for stay in range(end.first * sky.graph.layers, end.end * sky.graph.layers):
        state = work.states[stay]
        note_departures(work, stay, meter.base, meter.cap, state.seen if state.window == meter.window else 0)
    end.known_to = max(end.known_to, meter.cap)


@inner
def sweep(sky: Sky, work: Work, first: int, last: int, wanted_state: int, wanted_finish: int) -> bool:
    """Sweep a stage as far as the wanted departure from its last group, or the earliest one if that is later.

    Returns True if it reaches the wanted one, whose record is then `meter.found`. Otherwise the last group's
    departures are narrowed to what was found. With nothing wanted (NONE), the final stage leaves its earliest
    landing in `meter.found`.
    """
    meter, start, end = work.meter[0], work.groups[first], work.groups[last]
    if wanted_state != NONE and wanted_finish - SHORT_LOOK_TICKS >= start.earliest:
        _begin(work, first, last)
        base = wanted_finish - SHORT_LOOK_TICKS + 1
        if _sweep_window(sky, work, base, wanted_finish, wanted_state, wanted_finish, wanted_finish):
            return True
    _begin(work, first, last)
    least_cap = NONE if wanted_state == NONE else min(wanted_finish + EXTRA_TICKS, meter.horizon)
    base, width = start.earliest, FIRST_WINDOW_TICKS
    last_departure = min(start.latest, start.last_finish)
    while meter.status == SEARCHING:
        if base > meter.horizon or (meter.carried == 0 and base > last_departure):
            end.latest = min(end.latest, base - 1)
            break
        if meter.found_finish < NEVER and base > least_cap:
            break
        cap = min(base + width - 1, meter.horizon, least_cap if base <= least_cap else NEVER)
        if _sweep_window(sky, work, base, cap, wanted_state, wanted_finish, least_cap):
            return True
        _note_window(sky, work)
        if meter.cap < cap:
            break
        base, width = cap + 1, 64
    end.earliest = max(end.earliest, meter.found_finish)
    return False
