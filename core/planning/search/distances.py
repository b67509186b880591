"""Ticks to go through the remaining groups in the empty airspace: the search's lower bound.

One backward Dijkstra search for each leg runs on the junction graph, and stops a little beyond the leg's own
start, so its cost follows the trip and not the map. Capping a consistent bound at a radius keeps it consistent.
A vertex inside a lane takes its value from the lane's ends and from the waypoints on it. That is exact, because a
change of layer takes equally long anywhere on the lane.
"""

from core.airspace.junctions import ALL_CLIMBS
from core.airspace.moves import landing_ticks, take_off_ticks
from core.arrays import Indices
from core.compiled import inlined, inner
from core.planning.search.workspace import BUCKETS, LAND, NEVER, NONE, PASS, SearchSpace, Workspace

RADIUS_MARGIN_TICKS = 8
BUCKET_TICKS = 4


@inlined
def _is_clear(space: SearchSpace, from_slot: int, to_slot: int) -> bool:
    way = 0 if from_slot < to_slot else 1
    return len(space.overlay.closures) == 0 or bool(
        space.shut_counts[from_slot, way] == space.shut_counts[to_slot, way]
    )


@inner
def _spread_where_open(space: SearchSpace, ticks: Indices, first: int, climbs: int) -> None:
    for at in range(first + 1, first + space.graph.layers):
        if climbs >> at - first - 1 & 1:
            ticks[at] = min(ticks[at], ticks[at - 1] + space.graph.descent_ticks)
    for at in range(first + space.graph.layers - 2, first - 1, -1):
        if climbs >> at - first & 1:
            ticks[at] = min(ticks[at], ticks[at + 1] + space.graph.climb_ticks)


@inlined
def _spread_over_layers(space: SearchSpace, ticks: Indices, first: int, climbs: int) -> None:
    if climbs != ALL_CLIMBS:  # Testing each layer everywhere would slow every request.
        _spread_where_open(space, ticks, first, climbs)
        return
    for at in range(first + 1, first + space.graph.layers):
        ticks[at] = min(ticks[at], ticks[at - 1] + space.graph.descent_ticks)
    for at in range(first + space.graph.layers - 2, first - 1, -1):
        ticks[at] = min(ticks[at], ticks[at + 1] + space.graph.climb_ticks)


@inlined
def _fly_along(
    space: SearchSpace, work: Workspace, lane: int, slot: int, to_slot: int, beyond: Indices, first: int
) -> None:
    """Improve `work.layer_ticks` by flying to `to_slot`, where `beyond[first + layer]` is left to go."""
    if _is_clear(space, slot, to_slot):
        ways = space.junctions.lanes[lane]
        layers = ways.forward if slot < to_slot else ways.backward if slot > to_slot else -1
        for layer in range(space.graph.layers):
            if layers >> layer & 1:
                work.layer_ticks[layer] = min(work.layer_ticks[layer], beyond[first + layer] + abs(to_slot - slot))


@inner
def measure_vertex(space: SearchSpace, work: Workspace, leg: int, vertex: int) -> int:
    """Put a vertex's ticks to go in `work.layer_ticks`, uncapped. Returns the leg's end waypoint there, or NONE."""
    layers, place, field = space.graph.layers, space.junctions.places[vertex], work.fields[leg]
    if place.junction >= 0:
        for layer in range(layers):
            work.layer_ticks[layer] = field[place.junction * layers + layer]
    else:
        for layer in range(layers):
            work.layer_ticks[layer] = NEVER
        lane = space.junctions.lanes[place.lane]
        _fly_along(space, work, place.lane, place.slot, lane.last_slot, field, lane.end * layers)
        _fly_along(space, work, place.lane, place.slot, lane.first_slot, field, lane.start * layers)
    here = NONE
    for index in range(work.groups[leg + 1].end - 1, work.groups[leg + 1].first - 1, -1):
        waypoint = work.waypoints[index]
        if waypoint.lane == place.lane and waypoint.usable:
            if place.junction < 0:
                _fly_along(space, work, place.lane, place.slot, waypoint.slot, work.inbound_to_go, index * layers)
            if waypoint.vertex == vertex:
                here = index
    _spread_over_layers(space, work.layer_ticks, 0, place.climbs)
    return here


@inlined
def _offer(
    space: SearchSpace, work: Workspace, leg: int, junction: int, layers: int, ticks: int, beyond: Indices, first: int
) -> int:
    """Improve a junction by a way of `ticks` on some layers, with `beyond[first + layer]` left to go after it.

    Returns 1 if that adds the junction to the queue, where it waits with the least of its improved values.
    """
    field, at, least = work.fields[leg], junction * space.graph.layers, NEVER
    for layer in range(space.graph.layers):
        offered = beyond[first + layer] + ticks if layers >> layer & 1 else NEVER
        least = min(least, offered if offered < field[at + layer] else NEVER)
        field[at + layer] = min(field[at + layer], offered)
    if least == NEVER:
        return 0
    _spread_over_layers(space, field, at, space.junctions.climbs[junction])
    entry = work.queue[junction]
    if entry.ticks <= least:
        return 0
    is_new = entry.ticks == NEVER
    if not is_new:
        _take_out(work, junction)
    bucket = least // BUCKET_TICKS & (BUCKETS - 1)
    entry.ticks, entry.next, work.buckets[bucket] = least, work.buckets[bucket], junction
    return int(is_new)


@inlined
def _take_out(work: Workspace, junction: int) -> None:
    entry = work.queue[junction]
    bucket = entry.ticks // BUCKET_TICKS & (BUCKETS - 1)
    at, entry.ticks = work.buckets[bucket], NEVER
    if at == junction:
        work.buckets[bucket] = entry.next
        return
    while work.queue[at].next != junction:
        at = work.queue[at].next
    work.queue[at].next = entry.next


@inner
def _offer_waypoints(space: SearchSpace, work: Workspace, leg: int) -> int:
    """Start the search at the junctions next to the leg's end waypoints. Returns the number queued."""
    queued = 0
    for index in range(work.groups[leg + 1].first, work.groups[leg + 1].end):
        waypoint = work.waypoints[index]
        lane = space.junctions.lanes[max(waypoint.lane, 0)]
        for junction, layers, slot in (
            (lane.start, lane.forward, lane.first_slot),
            (lane.end, lane.backward, lane.last_slot),
        ):
            if waypoint.lane < 0:
                junction, layers, slot = space.junctions.places[waypoint.vertex].junction, -1, waypoint.slot
            if waypoint.usable and (slot == waypoint.slot or _is_clear(space, slot, waypoint.slot)):
                ticks = abs(waypoint.slot - slot)
                queued += _offer(
                    space, work, leg, junction, layers, ticks, work.inbound_to_go, index * space.graph.layers
                )
    return queued


@inner
def _first_unsettled(space: SearchSpace, work: Workspace, leg: int, index: int, settled_ticks: int) -> int:
    while index < work.groups[leg].end:
        if work.waypoints[index].usable:
            measure_vertex(space, work, leg, work.waypoints[index].vertex)
            layers = space.junctions.places[work.waypoints[index].vertex].layers
            for layer in range(space.graph.layers):
                if work.layer_ticks[layer] > settled_ticks and layers >> layer & 1:
                    return index
        index += 1
    return index


@inner
def _measure_leg(space: SearchSpace, work: Workspace, leg: int) -> None:
    """All layers of a junction are passed on together, and again if one of them improves later."""
    junctions, field, start = space.junctions, work.fields[leg], work.groups[leg]
    for at in range(len(field)):
        field[at] = NEVER
    for at in range(len(work.queue)):
        work.queue[at].ticks = NEVER
    work.buckets[:] = NONE
    queued, radius, unsettled = _offer_waypoints(space, work, leg), NEVER, start.first
    turn = work.groups[leg + 1].least_to_go // BUCKET_TICKS
    while queued and turn * BUCKET_TICKS < radius:
        junction = work.buckets[turn & (BUCKETS - 1)]
        while junction != NONE and work.queue[junction].ticks // BUCKET_TICKS != turn:  # due on a later lap
            junction = work.queue[junction].next
        if junction == NONE:
            turn += 1
            if radius == NEVER and turn & 1 == 0:
                unsettled = _first_unsettled(space, work, leg, unsettled, turn * BUCKET_TICKS)
                radius = turn * BUCKET_TICKS + RADIUS_MARGIN_TICKS if unsettled == start.end else NEVER
            continue
        _take_out(work, junction)
        queued -= 1
        for index in range(junctions.first_approach[junction], junctions.first_approach[junction + 1]):
            way = junctions.approaches[index]
            if _is_clear(space, way.from_slot, way.to_slot):
                queued += _offer(
                    space, work, leg, way.junction, way.layers, way.ticks, field, junction * space.graph.layers
                )
    start.radius = radius if queued else NEVER


@inner
def _measure_stops(space: SearchSpace, work: Workspace, number: int, is_goal: bool) -> None:
    """Workspace out the ticks to go when staying at a group's waypoints, and when flying in to them."""
    layers, group = space.graph.layers, work.groups[number]
    group.least_to_go, group.most_to_go = NEVER, 0
    for index in range(group.first, group.end):
        waypoint = work.waypoints[index]
        place = space.junctions.places[waypoint.vertex]
        waypoint.usable &= place.can_land if group.stop == LAND else 1
        allowed = place.layers & (-1 if group.stop == PASS else 1) if waypoint.usable else 0
        take_off = take_off_ticks(space.graph, waypoint.vertex) if group.stop == LAND else 0
        landing = landing_ticks(space.graph, waypoint.vertex) if group.stop == LAND else 0
        if not is_goal:
            measure_vertex(space, work, number, waypoint.vertex)
        for layer in range(layers):
            stay = index * layers + layer
            to_go = 0 if is_goal else take_off + work.layer_ticks[layer]
            work.states[stay].waypoint = index
            if not allowed >> layer & 1 or to_go >= NEVER:
                work.states[stay].to_go = work.inbound_to_go[stay] = NEVER
                continue
            work.states[stay].to_go = to_go
            on_arrival = 0 if is_goal else group.dwell + to_go
            work.inbound_to_go[stay] = landing + on_arrival
            group.least_to_go, group.most_to_go = min(group.least_to_go, on_arrival), max(group.most_to_go, on_arrival)
        _spread_over_layers(space, work.inbound_to_go, index * layers, place.climbs)


@inner
def measure_legs(space: SearchSpace, work: Workspace, first: int, last: int) -> None:
    """Measure the ticks to go until the arrival at group `last`, back to the departure from group `first`."""
    _measure_stops(space, work, last, True)
    for leg in range(last - 1, first - 1, -1):
        _measure_leg(space, work, leg)
        _measure_stops(space, work, leg, False)


@inner
def least_to_go_from(space: SearchSpace, work: Workspace, waypoint: int, only_layer: int) -> int:
    """On leaving a waypoint, from any layer if `only_layer` is negative."""
    least = NEVER
    for layer in range(space.graph.layers):
        if only_layer < 0 or layer == only_layer:
            least = min(least, work.states[waypoint * space.graph.layers + layer].to_go)
    return least
