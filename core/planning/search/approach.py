"""Rules out the times at which traffic leaves no way in to a waypoint, looking only at the last few moves.

At a busy waypoint many stops look free though nothing can get there. Proving that with a forward pass would mean
covering the map for as long as the queue lasts.
"""

from core.airspace.moves import hop, landing_ticks
from core.compiled import inlined, inner
from core.planning.search.overlay import barred_ticks
from core.planning.search.workspace import APPROACH_ROWS, LAND, SearchSpace, Workspace

MOVES_BACK = 6
MOST_VISITS = 200


@inlined
def _may_start_at(work: Workspace, number: int, vertex: int) -> bool:
    """Whether the aircraft can appear above a vertex without flying in, before it reaches a group."""
    for earlier in range(number):
        group = work.groups[earlier]
        for index in range(group.first, group.end if earlier == 0 or group.stop == LAND else 0):
            if work.waypoints[index].vertex == vertex:
                return True
    return False


@inner
def approachable(
    space: SearchSpace, work: Workspace, number: int, stay: int, base: int, bits: int, is_arrival: bool
) -> int:
    """Those of the finishes `bits`, counted from `base`, at which one could be at a stay. It errs towards yes.

    With `is_arrival` the aircraft has just made its stop; otherwise it may have been staying for a while.
    """
    graph, group, rows = space.graph, work.groups[number], work.approach
    vertex, tick = (
        work.waypoints[stay // graph.layers].vertex,
        work.search.start_tick + base - work.states[stay].to_go,
    )
    if number == 0 or (group.stop == LAND and not is_arrival):
        return bits
    if is_arrival:
        tick -= group.dwell + (landing_ticks(graph, vertex) if group.stop == LAND else 0)
    rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3] = vertex * graph.layers + stay % graph.layers, tick, bits, 0
    count, reached = 1, 0
    for _ in range(MOST_VISITS):
        count -= 1
        node, tick, open_bits, depth = rows[count, 0], rows[count, 1], rows[count, 2] & ~reached, rows[count, 3]
        if open_bits and (depth == MOVES_BACK or _may_start_at(work, number, node // graph.layers)):
            reached |= open_bits
        elif open_bits:
            for at in range(graph.first_into[node], graph.first_into[node + 1]):
                move = graph.into[at]
                begun = tick - hop(graph, move)[1]
                free = open_bits & ~barred_ticks(graph, space.table, space.overlay, move, begun, work.search.margin)
                if free and count == APPROACH_ROWS:
                    return bits
                if free:
                    rows[count, 0], rows[count, 1] = graph.moves[move].source, begun
                    rows[count, 2], rows[count, 3], count = free, depth + 1, count + 1
        if count == 0 or reached == bits:
            return reached
    for at in range(count):
        reached |= rows[at, 2]
    return reached
