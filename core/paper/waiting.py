"""Our reading of the planner that the paper compares itself with (section V-C), which it describes in a sentence.

That planner finds the shortest route in space, and then meets contention only by waiting.
"""

from dataclasses import replace

from core.paper.search import Arrival, WaypointGroups, compute_path, latest_tick
from core.paper.spacetime import SpaceTimeGraph


def route_then_wait(space: SpaceTimeGraph, groups: WaypointGroups) -> tuple[Arrival, ...]:
    """Take the route of the empty airspace, and hover before each edge until it is free. Returns as `compute_path`."""
    route = compute_path(SpaceTimeGraph(space.graph), groups)
    arrival = route[0]
    for planned in route[1:]:
        last_tick = latest_tick(groups, arrival)
        vertex, tick = arrival.vertex, arrival.ready_tick
        leg = [(vertex, tick)]
        for following, _ in planned.leg[1:]:
            edge = space.graph.edges[vertex, following]
            while edge in space.pruned_at(tick):
                tick += 1
                leg.append((vertex, tick))
            vertex, tick = following, tick + 1
            leg.append((vertex, tick))
        if tick > last_tick:
            break
        ready_tick = tick + planned.ready_tick - planned.tick
        arrival = replace(planned, tick=tick, ready_tick=ready_tick, leg=leg, earlier=arrival.chain)
    return arrival.chain
