"""Walks back through a sweep's records, and turns the trail of all stages into steps and visits."""

from core.airspace.moves import column_ticks
from core.compiled import inlined, inner
from core.flights import GROUND
from core.planning.bits import shifted
from core.planning.frontier import TOO_LONG
from core.planning.successors import leg_states
from core.planning.workspace import LAND, NEVER, NONE, Sky, Work


@inlined
def _node_of(sky: Sky, work: Work, index: int) -> int:
    record, layers = work.records[index], sky.graph.layers
    if record.state < work.stays:
        return int(work.waypoints[record.state // layers].vertex * layers + record.state % layers)
    return int(record.state - leg_states(sky, work, record.group))


@inlined
def _best_parent(sky: Sky, work: Work, index: int, finish: int) -> int:
    """Among equally good ways to be here, the one that comes from the highest layer.

    That keeps through traffic off the lowest layer, which every take-off and landing needs.
    """
    record = work.records[index]
    best, best_rank, at = NONE, -NEVER, record.item
    while at != NONE:
        item = work.items[at]
        if shifted(item.bits, record.base - finish) & 1:
            if item.parent == NONE:
                return NONE
            rank = _node_of(sky, work, item.parent) % sky.graph.layers
            if rank > best_rank:
                best, best_rank = item.parent, rank
        at = item.next
    return int(best)


@inner
def walk_back(sky: Sky, work: Work, finish: int) -> None:
    """Add the way to `meter.found` to the trail, latest first, and want the departure that it began with."""
    meter, index = work.meter[0], work.meter[0].found
    while True:
        if meter.trail == len(work.trail):
            meter.status = TOO_LONG
            return
        record, entry = work.records[index], work.trail[meter.trail]
        meter.trail += 1
        entry.tick, entry.group = finish - work.states[record.state].to_go, record.group
        entry.vertex, entry.layer = divmod(_node_of(sky, work, index), sky.graph.layers)
        entry.waypoint = record.state // sky.graph.layers if record.state < work.stays else NONE
        index = _best_parent(sky, work, index, finish)
        if index == NONE:
            start = work.groups[meter.first_group]
            start.wanted_state, start.wanted_finish = record.state, finish
            return
        finish -= record.key - work.records[index].key


@inner
def _add_step(work: Work, tick: int, vertex: int, layer: int) -> None:
    """Leaves out a repeated step, and the middle of a wait on the ground."""
    meter, steps = work.meter[0], work.steps
    count, tick = meter.steps, meter.start_tick + tick
    if count and steps[count - 1, 0] == tick and steps[count - 1, 2] == layer:
        return
    if count > 1 and layer == steps[count - 1, 2] == steps[count - 2, 2] == GROUND:
        count -= 1
    if count == len(steps):
        meter.status = TOO_LONG
        return
    steps[count, 0], steps[count, 1], steps[count, 2] = tick, vertex, layer
    meter.steps = count + 1


@inner
def write_steps(sky: Sky, work: Work) -> None:
    meter, visited = work.meter[0], NONE
    meter.steps = 0
    for index in range(meter.trail - 1, -1, -1):
        entry = work.trail[index]
        if entry.waypoint == NONE:
            if index + 1 < meter.trail and work.steps[meter.steps - 1, 2] == GROUND:
                before = work.trail[index + 1]
                _add_step(work, before.tick + column_ticks(sky.graph, before.vertex), before.vertex, 0)
            _add_step(work, entry.tick, entry.vertex, entry.layer)
            continue
        group, visit = work.groups[entry.group], work.visits[entry.group]
        layer = GROUND if group.stop == LAND else entry.layer
        if entry.group != visited:
            visited, arrival = entry.group, entry.tick - group.dwell
            visit[0], visit[1] = entry.waypoint - group.first, meter.start_tick + arrival
            for tick in range(arrival, entry.tick if layer != GROUND else arrival + 1):
                _add_step(work, tick, entry.vertex, layer)
        visit[2] = meter.start_tick + entry.tick
        _add_step(work, entry.tick, entry.vertex, layer)
