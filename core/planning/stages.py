"""Settles one stage: proves the departure that the next stage wants, or else finds out which ones there are."""

from core.compiled import inlined, inner
from core.planning.approach import approachable
from core.planning.bits import earliest, up_to
from core.planning.bounds import spare_ticks
from core.planning.cells import free_arrivals
from core.planning.departures import keep_departures, lowest_start, possible_departures
from core.planning.flood import advance_flood, begin_flood, take_up_flood
from core.planning.trace import trace
from core.planning.workspace import BUCKETS, NEVER, NO_ROUTE, NONE, SEARCHING, Sky, Work

SHORT_LOOK_TICKS = (8, 40)
"""Most departures are reached with less delay than this, so floods of only the latest starts are tried first."""
RESUME_TICKS = 24
"""A flood that was put aside is taken up again if it needs to go at most this much further."""
WIDEST_BAND_TICKS = 8
LOOK_BACK_TICKS, LOOK_AHEAD_TICKS = 8, 2
"""How far around a departure that failed to look, so that its neighbours need no round of their own."""
RESTART_TICKS = 24
"""A flood starts afresh once this many of its departures are too early for the stage's limit."""


@inlined
def _begin_stage(work: Work, first: int, last: int) -> None:
    meter, start, end = work.meter[0], work.groups[first], work.groups[last]
    meter.first_group, meter.last_group, meter.first_cell = first, last, start.first_cell
    meter.order_base, meter.order_shift = end.least_to_go - end.dwell - end.later_dwell, 0
    while (start.least_to_go - start.dwell - start.later_dwell - meter.order_base) >> meter.order_shift >= BUCKETS - 64:
        meter.order_shift += 1


@inner
def _flood_to(sky: Sky, work: Work, finish: int) -> None:
    meter = work.meter[0]
    while meter.done < finish and not meter.is_dry and meter.status == SEARCHING:
        advance_flood(sky, work, finish, False)


@inner
def _first_departure(sky: Sky, work: Work, first_finish: int, last_finish: int) -> tuple[int, int]:
    """The stay and finish of the earliest possible departure from the last group in a range; the stay may be NONE."""
    number, best, best_finish = work.meter[0].last_group, NONE, NEVER
    for base in range(first_finish, last_finish + 1, 64):
        for stay in range(work.groups[number].first * sky.graph.layers, work.groups[number].end * sky.graph.layers):
            bits = possible_departures(work, number, stay, base) & up_to(last_finish - base)
            if bits and base + earliest(bits) < best_finish:
                best, best_finish = stay, base + earliest(bits)
        if best != NONE:
            break
    return best, best_finish


@inner
def _holds(sky: Sky, work: Work, stay: int, finish: int) -> bool:
    """Trace a departure that a whole flood has settled, and strike it out if it fails."""
    if trace(sky, work, stay, finish):
        return True
    keep_departures(work, work.meter[0].last_group, stay, finish, finish, 0)
    return False


@inlined
def _first_free_stop(sky: Sky, work: Work) -> tuple[int, int]:
    """The stay and the earliest finish with which the last group's stop can be made, however one gets there."""
    meter, end = work.meter[0], work.groups[work.meter[0].last_group]
    best, best_finish, base = NONE, NEVER, max(end.earliest, lowest_start(work))
    while best == NONE and base <= work.groups[meter.last_group - 1].last_finish:
        for stay in range(end.first * sky.graph.layers, end.end * sky.graph.layers):
            bits = possible_departures(work, meter.last_group, stay, base)
            bits &= free_arrivals(sky, work, meter.last_group, stay, base) if bits else 0
            if bits and (bits != -1 or base > lowest_start(work)):  # with nothing in the way, a flood is as cheap
                bits = approachable(sky, work, meter.last_group, stay, base, bits, True)
            if bits and base + earliest(bits) < best_finish:
                best, best_finish = stay, base + earliest(bits)
        base += 64
    return best, best_finish


@inner
def _short_look(sky: Sky, work: Work, stay: int, finish: int) -> bool:
    for ticks in SHORT_LOOK_TICKS:
        if finish - ticks < lowest_start(work) + ticks // 4:
            break
        begin_flood(work, finish - ticks + 1)
        _flood_to(sky, work, finish)
        if trace(sky, work, stay, finish):
            return True
    return False


@inner
def _prove(sky: Sky, work: Work, stay: int, finish: int) -> bool:
    """On failure the flood is whole, and the departure is struck out."""
    meter, number = work.meter[0], work.meter[0].last_group
    kept = work.floods[meter.first_group]
    if kept.is_whole and finish <= kept.done + RESUME_TICKS:
        take_up_flood(work)
    elif _short_look(sky, work, stay, finish):
        return True
    else:
        begin_flood(work, lowest_start(work))
    _flood_to(sky, work, max(finish, meter.lowest))
    is_reached = possible_departures(work, number, stay, finish) & 1
    if is_reached and _holds(sky, work, stay, finish):
        return True
    _flood_to(sky, work, min(finish + LOOK_AHEAD_TICKS, meter.horizon))
    if is_reached:  # It broke a limit, and its neighbours probably do too.
        for other in range(max(finish - LOOK_BACK_TICKS, meter.lowest), min(finish + LOOK_AHEAD_TICKS, meter.done) + 1):
            for near in range(work.groups[number].first * sky.graph.layers, work.groups[number].end * sky.graph.layers):
                if possible_departures(work, number, near, other) & 1:
                    _holds(sky, work, near, other)
    return False


@inlined
def _needs_trace(work: Work, finish: int) -> bool:
    """Not on a single leg whose limit even the flood's earliest departure meets, unless the way itself is wanted."""
    meter = work.meter[0]
    first, last = meter.first_group, meter.last_group
    longest = (
        finish - meter.lowest + work.groups[first].most_to_go - work.groups[first].dwell - work.groups[last].least_to_go
    )
    return bool(last == meter.groups - 1 or last > first + 1 or longest > work.allowed[first, last])


@inner
def _find_earliest(sky: Sky, work: Work) -> bool:
    """Go on with a whole flood until the last group's earliest departure holds. False if there is none."""
    meter = work.meter[0]
    start, end = work.groups[meter.first_group], work.groups[meter.last_group]
    spare = spare_ticks(work, meter.first_group, meter.last_group - 1)
    while meter.status == SEARCHING:
        stay, finish = _first_departure(sky, work, max(end.earliest, meter.lowest), meter.done)
        if stay != NONE:
            end.earliest = finish
            if not _needs_trace(work, finish) or _holds(sky, work, stay, finish):
                return True
            continue
        end.earliest = max(end.earliest, meter.done + 1)
        if meter.is_dry or end.earliest > end.latest:
            break
        if end.earliest - spare > meter.lowest + max(spare, RESTART_TICKS):
            start.useful_from = end.earliest - spare
            begin_flood(work, lowest_start(work))
        depth = meter.done - meter.lowest + 1
        band = min(depth // 2 + 2, WIDEST_BAND_TICKS) if depth else 0
        advance_flood(sky, work, max(end.earliest, meter.done + 1 + band), True)
    return False


@inner
def settle_stage(sky: Sky, work: Work, first: int, last: int) -> bool:
    """Returns True with a trace: to the departure that `last` is wanted for, or in the final stage to the landing.

    Otherwise the last group's departures now begin with one that the stage can make, or the status says why not.
    """
    meter, start, end = work.meter[0], work.groups[first], work.groups[last]
    is_final = last == meter.groups - 1
    _begin_stage(work, first, last)
    if end.wanted_state != NONE:
        if _prove(sky, work, end.wanted_state, end.wanted_finish):
            return True
    else:
        stay, finish = _first_free_stop(sky, work)
        if stay == NONE:
            meter.status = NO_ROUTE
            return False
        end.earliest = finish
        start.useful_from = max(start.useful_from, finish - spare_ticks(work, first, last - 1))
        if _short_look(sky, work, stay, finish):
            return bool(is_final)
        begin_flood(work, lowest_start(work))
    found = _find_earliest(sky, work)
    if not found and meter.status == SEARCHING:
        meter.status = NO_ROUTE
    return bool(found and is_final)
