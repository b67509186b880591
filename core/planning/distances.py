"""Ticks to go through the remaining groups in the empty airspace: the search's lower bound.

One backward Dijkstra search for each leg runs on the junction graph, and stops a little beyond the leg's own
start, so its cost follows the trip and not the map. Capping a consistent bound at a radius keeps it consistent.
A vertex inside a lane takes its value from the lane's ends and from the waypoints on it. That is exact, because a
change of layer takes equally long anywhere.
"""

from core.airspace.moves import column_ticks
from core.arrays import Indices
from core.compiled import inlined, inner
from core.planning.workspace import BUCKETS, LAND, NEVER, NONE, PASS, Sky, Work

RADIUS_MARGIN_TICKS = 16


@inlined
def _is_clear(sky: Sky, from_slot: int, to_slot: int) -> bool:
    way = 0 if from_slot < to_slot else 1
    return bool(sky.shut_counts[from_slot, way] == sky.shut_counts[to_slot, way])


@inlined
def _spread_over_layers(sky: Sky, ticks: Indices, first: int) -> None:
    change = sky.graph.layer_change_ticks
    for at in range(first + 1, first + sky.graph.layers):
        ticks[at] = min(ticks[at], ticks[at - 1] + change)
    for at in range(first + sky.graph.layers - 2, first - 1, -1):
        ticks[at] = min(ticks[at], ticks[at + 1] + change)


@inlined
def _fly_along(sky: Sky, work: Work, lane: int, slot: int, to_slot: int, beyond: Indices, first: int) -> None:
    """Improve `work.layer_ticks` by flying to `to_slot`, where `beyond[first + layer]` is left to go."""
    if _is_clear(sky, slot, to_slot):
        ways = sky.junctions.lanes[lane]
        layers = ways.forward if slot < to_slot else ways.backward if slot > to_slot else -1
        for layer in range(sky.graph.layers):
            if layers >> layer & 1:
                work.layer_ticks[layer] = min(work.layer_ticks[layer], beyond[first + layer] + abs(to_slot - slot))


@inlined
def measure_vertex(sky: Sky, work: Work, leg: int, vertex: int) -> int:
    """Put a vertex's ticks to go in `work.layer_ticks`, uncapped. Returns the leg's end waypoint there, or NONE."""
    layers, place, field = sky.graph.layers, sky.junctions.places[vertex], work.fields[leg]
    if place.junction >= 0:
        for layer in range(layers):
            work.layer_ticks[layer] = field[place.junction * layers + layer]
    else:
        for layer in range(layers):
            work.layer_ticks[layer] = NEVER
        lane = sky.junctions.lanes[place.lane]
        _fly_along(sky, work, place.lane, place.slot, lane.last_slot, field, lane.end * layers)
        _fly_along(sky, work, place.lane, place.slot, lane.first_slot, field, lane.start * layers)
    here = NONE
    for index in range(work.groups[leg + 1].end - 1, work.groups[leg + 1].first - 1, -1):
        waypoint = work.waypoints[index]
        if waypoint.lane == place.lane and waypoint.usable:
            if place.junction < 0:
                _fly_along(sky, work, place.lane, place.slot, waypoint.slot, work.anchors, index * layers)
            if waypoint.vertex == vertex:
                here = index
    _spread_over_layers(sky, work.layer_ticks, 0)
    return here


@inlined
def _offer(work: Work, field: Indices, node: int, ticks: int, used: int) -> int:
    if ticks >= field[node]:
        return used
    field[node] = ticks
    entry, bucket = work.queued[used], ticks & (BUCKETS - 1)
    entry.node, entry.ticks, entry.next = node, ticks, work.by_key[bucket]
    work.by_key[bucket] = used
    return used + 1


@inlined
def _offer_waypoints(sky: Sky, work: Work, leg: int) -> int:
    """Start the search at the junctions next to the leg's end waypoints. Returns the number queued."""
    layers, field, used = sky.graph.layers, work.fields[leg], 0
    for index in range(work.groups[leg + 1].first, work.groups[leg + 1].end):
        waypoint = work.waypoints[index]
        for layer in range(layers if waypoint.usable else 0):
            ticks = work.anchors[index * layers + layer]
            if waypoint.lane < 0:
                junction = sky.junctions.places[waypoint.vertex].junction
                used = _offer(work, field, junction * layers + layer, ticks, used)
                continue
            lane = sky.junctions.lanes[waypoint.lane]
            if lane.forward >> layer & 1 and _is_clear(sky, lane.first_slot, waypoint.slot):
                used = _offer(work, field, lane.start * layers + layer, ticks + waypoint.slot - lane.first_slot, used)
            if lane.backward >> layer & 1 and _is_clear(sky, lane.last_slot, waypoint.slot):
                used = _offer(work, field, lane.end * layers + layer, ticks + lane.last_slot - waypoint.slot, used)
    return used


@inlined
def _first_unsettled(sky: Sky, work: Work, leg: int, index: int, settled_ticks: int) -> int:
    while index < work.groups[leg].end:
        if work.waypoints[index].usable:
            measure_vertex(sky, work, leg, work.waypoints[index].vertex)
            for layer in range(sky.graph.layers):
                if work.layer_ticks[layer] > settled_ticks:
                    return index
        index += 1
    return index


@inner
def _measure_leg(sky: Sky, work: Work, leg: int) -> None:
    layers, change, junctions, field = sky.graph.layers, sky.graph.layer_change_ticks, sky.junctions, work.fields[leg]
    field[:] = NEVER
    work.by_key[:] = NONE
    used = _offer_waypoints(sky, work, leg)
    taken, ticks, radius, unsettled = 0, NEVER, NEVER, work.groups[leg].first
    for index in range(used):
        ticks = min(ticks, work.queued[index].ticks)
    while taken < used and ticks < radius:
        bucket = ticks & (BUCKETS - 1)
        at, work.by_key[bucket] = work.by_key[bucket], NONE
        while at != NONE:
            entry = work.queued[at]
            this, at, node = at, entry.next, entry.node
            if entry.ticks != ticks:  # due on a later turn of the ring
                entry.next, work.by_key[bucket] = work.by_key[bucket], this
                continue
            taken += 1
            if field[node] != ticks:
                continue
            junction, layer = divmod(node, layers)
            if layer > 0:
                used = _offer(work, field, node - 1, ticks + change, used)
            if layer < layers - 1:
                used = _offer(work, field, node + 1, ticks + change, used)
            for index in range(junctions.first_approach[junction], junctions.first_approach[junction + 1]):
                way = junctions.approaches[index]
                if way.layers >> layer & 1 and _is_clear(sky, way.from_slot, way.to_slot):
                    used = _offer(work, field, way.junction * layers + layer, ticks + way.ticks, used)
        if radius == NEVER and ticks & 7 == 0:
            unsettled = _first_unsettled(sky, work, leg, unsettled, ticks)
            if unsettled == work.groups[leg].end:
                radius = ticks + RADIUS_MARGIN_TICKS
        ticks += 1
    work.groups[leg].radius = radius if taken < used else NEVER


@inner
def _measure_stops(sky: Sky, work: Work, number: int, is_goal: bool) -> None:
    """Work out the ticks to go when staying at a group's waypoints, and when flying in to them."""
    layers, group = sky.graph.layers, work.groups[number]
    group.least_to_go, group.most_to_go = NEVER, 0
    for index in range(group.first, group.end):
        waypoint = work.waypoints[index]
        column = column_ticks(sky.graph, waypoint.vertex) if group.stop == LAND else 0
        if not is_goal:
            measure_vertex(sky, work, number, waypoint.vertex)
        for layer in range(layers):
            stay = index * layers + layer
            to_go = 0 if is_goal else column + work.layer_ticks[layer]
            if not waypoint.usable or (layer > 0 and group.stop != PASS) or to_go >= NEVER:
                work.states[stay].to_go = work.anchors[stay] = NEVER
                continue
            work.states[stay].to_go, work.states[stay].waypoint = to_go, index
            on_arrival = 0 if is_goal else group.dwell + to_go
            work.anchors[stay] = column + on_arrival
            group.least_to_go, group.most_to_go = min(group.least_to_go, on_arrival), max(group.most_to_go, on_arrival)
        _spread_over_layers(sky, work.anchors, index * layers)


@inner
def measure_legs(sky: Sky, work: Work, first: int, last: int) -> None:
    """Measure the ticks to go until the arrival at group `last`, back to the departure from group `first`."""
    _measure_stops(sky, work, last, True)
    for leg in range(last - 1, first - 1, -1):
        _measure_leg(sky, work, leg)
        _measure_stops(sky, work, leg, False)
