"""Rules out the arrivals for which no free take-off, and no free stops on the way, fit within the stage's limit.

Real aircraft hold a hub for long, so the forward pass reaches many landings only from take-offs that are too early,
and each would take a backward pass to strike out. This looks at the stops alone, and assumes that the aircraft can fly
between them as in the empty airspace and wait anywhere. Going back, the latest free slot at each stop is then the best.
"""

from core.airspace.moves import take_off_at
from core.compiled import inlined, inner
from core.planning.search.approach import approachable
from core.planning.search.bits import latest, up_to
from core.planning.search.cells import free_arrivals
from core.planning.search.departures import possible_departures
from core.planning.search.overlay import barred_ticks
from core.planning.search.workspace import LAND, NEVER, SearchSpace, Workspace


@inlined
def depends_on_slots(work: Workspace) -> bool:
    """Whether the times between waypoints were measured for this, a limit spans the stage, and there is work left."""
    is_limited = work.allowed[work.stage.first_group, work.stage.last_group] < NEVER
    return bool(work.search.checks_slots and is_limited and work.search.visits <= work.search.budget)


@inner
def has_slots(space: SearchSpace, work: Workspace, goal: int, finish: int) -> bool:
    """Whether an arrival at a stay of the stage's last group, with this finish, may be possible.

    Each waypoint's `ticks` becomes the latest arrival there that could lead to it.
    """
    first, last, layers, waypoints = work.stage.first_group, work.stage.last_group, space.graph.layers, work.waypoints
    arrival = finish - work.states[goal].to_go - work.groups[last].dwell
    lowest = max(arrival - work.allowed[first, last], 0)
    for index in range(work.groups[last].first, work.groups[last].end):
        waypoints[index].ticks = arrival if index == goal // layers else -NEVER
    for number in range(last - 1, first - 1, -1):
        group, end = work.groups[number], work.groups[number + 1]
        work.search.visits += (group.end - group.first) * (end.end - end.first) >> 4
        for index in range(group.first, group.end):
            leaves = arrives = -NEVER
            for target in range(end.first, end.end):
                leaves = max(leaves, waypoints[target].ticks - work.pair_ticks[index, target])
            for stay in range(index * layers, (index + 1) * layers):
                left = _latest_slot(space, work, number, stay, lowest, leaves, False)
                if number == first and left >= lowest:
                    return True
                arrives = max(arrives, _latest_slot(space, work, number, stay, lowest, left, True) - group.dwell)
            waypoints[index].ticks = max(arrives, -NEVER)
    return False


@inner
def _latest_slot(
    space: SearchSpace, work: Workspace, number: int, stay: int, lowest: int, last: int, is_arrival: bool
) -> int:
    """The latest tick from `lowest` to `last` at which a stop's dwell can end, or it can be left. Else -NEVER."""
    graph, to_go = space.graph, work.states[stay].to_go
    lowest = max(lowest, work.search.shortest - to_go)
    while last >= lowest and to_go < NEVER:
        tick = max(last - 63, lowest)
        bits = up_to(last - tick)
        if is_arrival:
            bits &= free_arrivals(space, work, number, stay, tick + to_go)
            bits = approachable(space, work, number, stay, tick + to_go, bits, True) if bits else 0
        elif work.groups[number].stop == LAND:
            move, search = take_off_at(graph, work.waypoints[stay // graph.layers].vertex), work.search
            bits &= ~barred_ticks(graph, space.table, space.overlay, move, search.start_tick + tick, search.margin)
        if number == work.stage.first_group:
            bits &= possible_departures(work, number, stay, tick + to_go)
        work.search.visits += 1
        if bits:
            return tick + latest(bits)
        last = tick - 1
    return -NEVER
