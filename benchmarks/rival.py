"""The same trips through w9-pathfinding's C++ SpaceTimeAStar and ReservationTable.

That planner has no start times and no ground, so both are emulated. Every vertex of the flat unit graph gets a
self-loop to wait on. Every request gets a private ground vertex, whose edge to the origin is closed until the start.
Setting that up is not timed. It reserves vertices and edges, not distance, so its flights are not kept 10 m apart.
"""

import sys
import time

from benchmarks.common import START_S, TURN_REQUESTS, Figures, Maps, Run, ready_planner
from core.airspace.moves import unit_edges

REQUESTS, TICKS, DEADLINE_TICKS = 2_000, 3_600, 200


def against_w9(maps: Maps) -> Figures:
    try:
        from w9_pathfinding.envs import Graph
        from w9_pathfinding.mapf import ReservationTable, SpaceTimeAStar
    except ImportError:
        print("  skipped: install the bench extra", file=sys.stderr)
        return {}
    city = maps.city()
    requests, planner = maps.requests(city, REQUESTS, rate_per_s=REQUESTS / TICKS), ready_planner(city)
    trips = [
        (
            planner.airspace.tick_from((r.start_s or START_S) - START_S),
            *(planner.airspace.snap(g.waypoints[0]) for g in r.groups),
        )
        for r in requests
    ]
    vertices, slots = len(city.points), unit_edges(city).slots
    streets = list(zip(city.lane_vertices[slots].tolist(), city.lane_vertices[slots + 1].tolist(), strict=True))
    edges = [*streets, *((b, a) for a, b in streets), *((v, v) for v in range(vertices + REQUESTS))]
    edges += [(vertices + number, origin) for number, (_, origin, _) in enumerate(trips)]
    graph = Graph(vertices + REQUESTS, edges=edges, edge_collision=True)
    table, finder = ReservationTable(graph), SpaceTimeAStar(graph)
    ours, seconds, admitted = Run(planner, requests), 0.0, 0
    for number, (start, origin, destination) in enumerate(trips):
        if number % TURN_REQUESTS == 0:
            ours.serve(TURN_REQUESTS)
        ground = vertices + number
        for tick in range(start):
            table.add_edge_constraint(tick, ground, origin)
        began_s = time.perf_counter()
        path = finder.find_path_with_length_limit(
            ground, destination, max_length=start + 1 + DEADLINE_TICKS, stay_at_goal=False, reservation_table=table
        )
        if path:
            waited = path.count(ground)
            table.add_path(path[waited:], start_time=waited)
            admitted += 1
        seconds += time.perf_counter() - began_s
    return {
        "ms_per_request": ours.ms_per_request,
        "w9_ms_per_request": 1000 * seconds / REQUESTS,
        "times_faster": seconds / ours.seconds,
        "admitted_percent": ours.admitted_percent,
        "w9_admitted_percent": 100 * admitted / REQUESTS,
    }
