"""The paper's algorithms behind the calls of the layered planner, so that either can serve a simulation."""

from itertools import pairwise, takewhile

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.city import CityMap
from core.flights import GROUND, Plan, Reason, Rejection, Visit
from core.paper.graph import UnitGraph
from core.paper.search import Arrival, Bound, WaypointGroups, compute_path
from core.paper.spacetime import SpaceTimeGraph
from core.paper.waiting import route_then_wait
from core.requests import GroupRequest, Stop


class PaperPlanner:
    """Algorithm 2 on the flat unit graph of a map's lanes. Flights are at height 0, with no take-off phase.

    As in the paper, a limit's clock starts when the aircraft is free to leave, however long it then waits.
    """

    def __init__(self, city: CityMap, *, snap_m: float = 50.0, from_first_source: bool = False) -> None:
        self.airspace = Airspace(city)
        self.space = SpaceTimeGraph(UnitGraph(city))
        self._snap_m, self._from_first_source = snap_m, from_first_source

    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection:
        """UTM_COMPUTE_PATH. Reserves nothing."""
        arrivals = self._search(self._in_ticks(request, now_s))
        if len(arrivals) < len(request.groups):
            name = request.groups[len(arrivals)].label or f"group {len(arrivals)}"
            return Rejection(Reason.NO_ROUTE, f"the paper's search does not reach {name} in time")
        plan = self._as_plan(request, arrivals)
        if any(due.group == 0 and plan.visits[0].depart_s > request.due_s(due, now_s) for due in request.deadlines):
            return Rejection(Reason.NO_ROUTE, "the paper's search does not take off in time")
        return plan

    def reserve(self, plan: Plan) -> None:
        self.space.prune(plan.steps[:, 1::-1].tolist())

    def is_free(self, plan: Plan) -> bool:
        """VALIDATE_PATH: whether every edge of the plan is still available."""
        return self.space.validate_path(plan.steps[:, 1::-1].tolist())

    def forget(self, now_s: float) -> None:
        """Drop past ticks."""
        self.space.forget(self.airspace.tick_at(now_s))

    def _search(self, groups: WaypointGroups) -> tuple[Arrival, ...]:
        return compute_path(self.space, groups)

    def _in_ticks(self, request: GroupRequest, now_s: float) -> WaypointGroups:
        airspace, start_tick = self.airspace, self.airspace.tick_from(request.effective_start_s(now_s))
        limits = [Bound(limit.from_group, limit.to_group, airspace.tick_at(limit.seconds)) for limit in request.limits]
        deadlines = [
            Bound(0, due.group, airspace.tick_at(request.due_s(due, now_s)) - start_tick) for due in request.deadlines
        ]
        return WaypointGroups(
            vertices=[self._snap(request, group) for group in range(len(request.groups))],
            dwell_ticks=[airspace.tick_from(group.dwell_s) for group in request.groups],
            start_tick=start_tick,
            bounds=limits + deadlines,
            from_first_source=self._from_first_source,
        )

    def _snap(self, request: GroupRequest, index: int) -> list[int]:
        group = request.groups[index]

        def field(waypoint: int) -> str:
            name = group.label or f"groups[{index}].waypoints"
            return name if group.label and len(group.waypoints) == 1 else f"{name}[{waypoint}]"

        vertices: list[int] = self.airspace.snap_all(group.waypoints, field=field, within_m=self._snap_m).tolist()
        return vertices

    def _as_plan(self, request: GroupRequest, arrivals: tuple[Arrival, ...]) -> Plan:
        """A step for every tick. Waiting to leave a stop on the ground is done on the ground."""
        tick_s, first_tick = self.airspace.tick_s, arrivals[0].tick
        vertices = [arrivals[0].vertex]
        visits, landed = [], []
        for group, arrival in enumerate(arrivals):
            onward = [vertex for vertex, _ in arrivals[group + 1].leg[1:]] if group + 1 < len(arrivals) else []
            vertices += [arrival.vertex] * (arrival.ready_tick - arrival.tick) + onward
            depart_tick = arrival.ready_tick
            if request.stop_at(group) is Stop.LAND:
                depart_tick += len(list(takewhile(arrival.vertex.__eq__, onward)))
                landed.append((arrival.tick - first_tick, depart_tick - first_tick))
            arrive_tick = arrival.tick if group else depart_tick
            label = request.groups[group].label
            visits.append(Visit(group, arrival.waypoint, arrive_tick * tick_s, depart_tick * tick_s, label))

        steps = np.zeros((len(vertices), 3), dtype=np.int64)
        steps[:, 0], steps[:, 1] = np.arange(first_tick, first_tick + len(vertices)), vertices
        for down, up in landed:
            steps[down : up + 1, 2] = GROUND
        track = np.column_stack([steps[:, 0] * tick_s, self.space.graph.degrees[steps[:, 1]], np.zeros(len(steps))])
        sorties = tuple(track[up : down + 1] for (_, up), (down, _) in pairwise(landed))
        return Plan(steps[landed[0][1] :], sorties, tuple(visits))


class WaitingPlanner(PaperPlanner):
    """Our reading of the paper's comparison planner: the shortest route in space, then wait (section V-C)."""

    def _search(self, groups: WaypointGroups) -> tuple[Arrival, ...]:
        return route_then_wait(self.space, groups)
