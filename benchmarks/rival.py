"""The same trips through w9-pathfinding's C++ SpaceTimeAStar and ReservationTable.

That planner begins every search at time 0. So each request gets a table of the flights still to land, shifted to its
start, and making that table is not timed. Every vertex of the flat unit graph has a self-loop to wait on, and every
request a ground vertex beside its origin. It reserves vertices and edges, not distance, so its flights are not kept
10 m apart.

Its length limit prunes nothing, so a trip that cannot meet it costs hundreds of times an ordinary one. It is therefore
asked for the shortest path under a far limit, and a path that takes too long is dropped, which admits the same trips.
"""

import sys
import time

import numpy as np

from benchmarks.common import LEG_S, START_S, TURN_REQUESTS, Figures, Maps, Run, ready_planner
from core.airspace.airspace import Airspace
from core.airspace.moves import unit_edges

REQUESTS, DURATION_S = 2_000, 3_600


def against_w9(maps: Maps) -> Figures:
    """Its flights are those of ideal aircraft, whichever Airlane plans beside it."""
    try:
        from w9_pathfinding.envs import Graph
        from w9_pathfinding.mapf import ReservationTable, SpaceTimeAStar
    except ImportError:
        print("  skipped: install the bench extra", file=sys.stderr)
        return {}
    city, count, rate_per_s = maps.city(), maps.scaled(REQUESTS), REQUESTS / DURATION_S
    airspace = Airspace(city)
    trips = [
        (airspace.tick_from((r.start_s or START_S) - START_S), *(airspace.snap(g.waypoints[0]) for g in r.groups))
        for r in maps.requests(city, count, rate_per_s=rate_per_s)
    ]
    vertices, slots, origins = len(city.points), unit_edges(city).slots, [origin for _, origin, _ in trips]
    streets = np.column_stack([city.lane_vertices[slots], city.lane_vertices[slots + 1]])
    edges = [*streets.tolist(), *streets[:, ::-1].tolist(), *([v, v] for v in range(vertices + count))]
    edges += [[vertices + number, origin] for number, origin in enumerate(origins)]
    # In units of the longest edge, so that its straight-line estimate never exceeds the ticks to go.
    points = city.points[:, :2] / np.linalg.norm(np.diff(city.points[streets, :2], axis=1), axis=2).max()
    coordinates = np.concatenate([points, points[origins]]).tolist()
    graph = Graph(vertices + count, edges=[(a, b, 1) for a, b in edges], coordinates=coordinates, edge_collision=True)
    finder, most_steps = SpaceTimeAStar(graph), 1 + airspace.tick_at(LEG_S)
    ours = {
        name: Run(ready_planner(own), maps.requests_for(own, count, rate_per_s=rate_per_s))
        for name, own in maps.cities().items()
    }
    flying: list[tuple[int, list[int]]] = []
    seconds, admitted = 0.0, 0
    for number, (start, _, destination) in enumerate(trips):
        if number % TURN_REQUESTS == 0:
            for run in ours.values():
                run.serve(TURN_REQUESTS)
        flying, table = [(first, path) for first, path in flying if first + len(path) > start], ReservationTable(graph)
        for first, path in flying:
            table.add_path(path[max(0, start - first) :], start_time=max(0, first - start))
        began_s = time.perf_counter()
        path = finder.find_path_with_length_limit(
            vertices + number, destination, max_length=DURATION_S, stay_at_goal=False, reservation_table=table
        )
        if 0 < len(path) - 1 <= most_steps:
            waited = path.count(vertices + number)
            table.add_path(path[waited:], start_time=waited)
            flying.append((start + waited, path[waited:]))
            admitted += 1
        seconds += time.perf_counter() - began_s
    figures = {"w9_ms_per_request": 1000 * seconds / count, "w9_admitted_percent": 100 * admitted / count}
    for name, run in ours.items():
        figures[f"{name}_ms_per_request"] = run.ms_per_request
        figures[f"{name}_times_faster"] = seconds / run.seconds
        figures[f"{name}_admitted_percent"] = run.admitted_percent
    return figures
