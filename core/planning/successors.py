"""What an aircraft can do next: fly on, arrive at a waypoint, stay there, or leave."""

from core.airspace.moves import LANE, column_ticks, landing_at, take_off_at
from core.compiled import inlined, inner
from core.planning.bits import between, earliest, latest, shifted, up_to
from core.planning.distances import measure_vertex
from core.planning.frontier import covered, push, ticks_into_stage
from core.planning.overlay import barred_ticks, closed_ticks
from core.planning.table import directory_of, read_across
from core.planning.workspace import LAND, NEVER, NONE, Sky, Work


@inlined
def leg_states(sky: Sky, work: Work, leg: int) -> int:
    """The state of node 0 on a leg. Each stage uses the same states, tagged with the leg they were measured for."""
    return int(work.stays + (leg - work.meter[0].first_group) * len(sky.graph.nodes))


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
def _most_key(work: Work, group: int, clock: int) -> int:
    """Beyond this key an open limit is sure to be broken."""
    most = work.room[work.meter[0].first_group, group]
    while clock != NONE:
        most = min(most, ticks_into_stage(work, clock) + work.room[work.records[clock].group, group])
        clock = work.records[clock].clock
    return int(most)


@inlined
def _new_finishes(work: Work, parent: int, state: int, group: int, delay: int) -> int:
    """The parent's finishes, made `delay` later, that fall in this window and are still of use at `state`.

    Notes on the parent how late they run, so that later windows can take up what this one leaves.
    """
    meter, record, last_finish = work.meter[0], work.records[parent], work.groups[group].last_finish
    record.reach = max(record.reach, min(record.base + latest(record.bits) + delay, last_finish))
    bits = shifted(record.bits, record.base + delay - meter.base) & up_to(min(meter.cap, last_finish) - meter.base)
    return bits & ~covered(work, state, group)


@inlined
def _fly_from(sky: Sky, work: Work, parent: int, node: int, clock: int) -> None:
    """Make every move out of a node. The parent is the aircraft at that node, or on the ground at the same height."""
    meter, record, table = work.meter[0], work.records[parent], sky.table
    leg, to_go = record.group, work.states[record.state].to_go
    first_state, most_delay = leg_states(sky, work, leg), min(_most_key(work, leg, clock) - record.key, NEVER >> 1)
    tick = meter.start_tick + record.base - to_go
    directory, next_directory = directory_of(table, tick >> 6), directory_of(table, (tick >> 6) + 1)
    for move in range(sky.graph.nodes[node].first, sky.graph.nodes[node].end):
        target, ticks = sky.graph.moves[move].target, sky.graph.moves[move].ticks
        delay = ticks + _to_go(sky, work, leg, first_state, target) - to_go
        # Only a move that is shut for the whole search can seem to gain time.
        if delay < 0 or delay > most_delay:
            continue
        bits = _new_finishes(work, parent, first_state + target, leg, delay)
        if bits == 0:
            continue
        barred = read_across(table, table.blocked, directory, next_directory, move, tick & 63)
        if sky.overlay.heads[move]:
            barred |= closed_ticks(sky.overlay, move, ticks, tick)
        free = bits & ~shifted(barred, record.base + delay - meter.base)
        if free:
            push(work, first_state + target, leg, free, record.key + delay, clock, parent)


@inner
def _barred(sky: Sky, move: int, tick: int) -> int:
    return barred_ticks(sky.graph, sky.table, sky.overlay, move, tick) if sky.graph.moves[move].ticks else 0


@inner
def _step(sky: Sky, work: Work, parent: int, state: int, ticks: int, move: int, clock: int) -> None:
    """Go from a stay to `state` in `ticks`, flying `move` unless it is NONE."""
    meter, record = work.meter[0], work.records[parent]
    to_go = work.states[record.state].to_go
    delay = ticks + work.states[state].to_go - to_go
    if delay < 0 or work.states[state].to_go >= NEVER or record.key + delay > _most_key(work, record.group, clock):
        return
    bits = _new_finishes(work, parent, state, record.group, delay)
    if bits and move != NONE:
        bits &= ~_barred(sky, move, meter.start_tick + meter.base - delay - to_go)
    if bits:
        push(work, state, record.group, bits, record.key + delay, clock, parent)


@inner
def _can_hover(sky: Sky, node: int, tick: int, ticks: int, bits: int) -> int:
    """Those of `bits`, counted from `tick`, from which a node is free to hover at for `ticks`."""
    for offset in range(0, ticks + 63, 64):
        barred = _barred(sky, sky.graph.nodes[node].first, tick + offset)
        while barred and bits:
            at = offset + earliest(barred)
            bits &= ~between(at - ticks + 1, at)
            barred &= barred - 1
        if bits == 0:
            break
    return bits


@inner
def _arrive(sky: Sky, work: Work, parent: int, node: int) -> None:
    """Make the stop at the waypoint below, and dwell for as long as the group asks."""
    meter, record = work.meter[0], work.records[parent]
    flying, number = work.states[record.state], record.group + 1
    group, (vertex, layer) = work.groups[number], divmod(node, sky.graph.layers)
    stay = flying.waypoint * sky.graph.layers + layer
    to_go = work.states[stay].to_go
    if to_go >= NEVER:
        return
    column = column_ticks(sky.graph, vertex) if group.stop == LAND else 0
    arrival, clock = ticks_into_stage(work, parent) + column, record.clock
    if arrival > work.allowed[meter.first_group, number]:
        return
    while clock != NONE:
        if arrival - ticks_into_stage(work, clock) > work.allowed[work.records[clock].group, number]:
            return
        clock = work.records[clock].clock
    delay = column + group.dwell + to_go - flying.to_go
    overhead = meter.base - delay - flying.to_go
    bits = _new_finishes(work, parent, stay, number, delay) & up_to(group.deadline - column - overhead)
    if bits and group.stop == LAND:
        bits &= ~_barred(sky, landing_at(sky.graph, vertex), meter.start_tick + overhead)
    elif bits and group.dwell:
        bits = _can_hover(sky, node, meter.start_tick + overhead, group.dwell, bits)
        meter.work += group.dwell >> 6
    if bits:
        push(work, stay, number, bits, record.key + delay, record.clock, parent)


@inner
def _stay_or_leave(sky: Sky, work: Work, parent: int) -> int:
    """Expand a stay. Returns the node to fly from at once, when leaving the ground takes no time; else NONE.

    A stage's first group only leaves, since its departures include every wait, and its last only stays.
    """
    meter, record, graph = work.meter[0], work.records[parent], sky.graph
    number, stay = record.group, record.state
    group, vertex = work.groups[number], work.waypoints[stay // graph.layers].vertex
    node = vertex * graph.layers + stay % graph.layers
    if meter.first_group < number < meter.groups - 1:
        if group.stop == LAND:
            _step(sky, work, parent, stay, 1, NONE, record.clock)
        else:
            for move in range(graph.nodes[node].first, graph.nodes[node].end):
                if graph.moves[move].kind != LANE:  # other layers are stays only at a pass
                    other = stay + graph.moves[move].target - node
                    _step(sky, work, parent, other, graph.moves[move].ticks, move, record.clock)
    if number == meter.last_group:
        return NONE
    column = column_ticks(graph, vertex)
    if group.stop == LAND and column == 0:
        return int(node)
    first_state, clock = leg_states(sky, work, number), _clock_on_leaving(work, parent)
    _to_go(sky, work, number, first_state, node)
    ticks, move = (column, take_off_at(graph, vertex)) if group.stop == LAND else (0, NONE)
    _step(sky, work, parent, first_state + node, ticks, move, clock)
    return NONE


@inlined
def _clock_on_leaving(work: Work, stay_record: int) -> int:
    record = work.records[stay_record]
    starts_here = work.groups[record.group].starts_limit and record.group > work.meter[0].first_group
    return stay_record if starts_here else int(record.clock)


@inlined
def expand(sky: Sky, work: Work, parent: int) -> None:
    """Queue the successors of a record that fall in the current window."""
    record = work.records[parent]
    record.reach, clock = NONE, record.clock
    if record.state < work.stays:
        node, clock = _stay_or_leave(sky, work, parent), _clock_on_leaving(work, parent)
        if node == NONE:
            return
    else:
        node = record.state - leg_states(sky, work, record.group)
        if work.states[record.state].waypoint != NONE:
            _arrive(sky, work, parent, node)
    _fly_from(sky, work, parent, node, clock)
