"""Finds, validates, reserves and releases trajectories in one airspace."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, MapSettings, Way
from core.compiled.cache import announcing
from core.errors import InvalidInput
from core.flights import Plan, Reason, Rejection, Steps, Visit
from core.geo import Position
from core.limits import MAX_DURATION_S
from core.planning import validation
from core.planning.closures import Closure, Closures, tick_windows
from core.planning.footprint import moves_in, moves_near
from core.planning.search.query import Query, TimeBound, build_query, group_name, snap_waypoints
from core.planning.search.reservations import Reservations
from core.planning.search.searcher import Failure, Route, Searcher
from core.planning.sorties import sorties_of
from core.requests import Group, GroupRequest
from core.zones import Window, Zone


@dataclass(frozen=True, slots=True)
class PlannerSettings:
    snap_m: float = 50.0
    """How far a waypoint may be from the nearest vertex."""
    work_budget: int = 5_000_000
    """How many states one search may expand."""
    max_delay_s: float = 3600.0
    """How long a take-off may wait when there is no deadline, and how much more delay a flight may gather."""

    def check(self) -> None:
        for name, value, least, most in (
            ("snap", self.snap_m, 0, 10_000),
            ("work-budget", self.work_budget, 1, 10**9),
            ("max-delay", self.max_delay_s, 0, MAX_DURATION_S),
        ):
            if not least <= value <= most:
                raise InvalidInput(name, f"must be from {least} to {most:,.0f}, not {value}")


class Planner:
    """The reservations and zones of one airspace, and the search among them. For one thread at a time."""

    def __init__(self, airspace: Airspace, settings: PlannerSettings | None = None) -> None:
        self.airspace, self.settings = airspace, settings or PlannerSettings()
        self.settings.check()
        self.reservations = Reservations(airspace)
        self.closures = Closures(airspace)
        self.searcher = Searcher(airspace, self.reservations, self.closures, self.settings.work_budget)
        self._join_ends: dict[bytes, int] = {}

    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection:
        """UTM_COMPUTE_PATH: the trajectory that lands first. It reserves nothing."""
        return self._answer(request, self.searcher.find(self._query(request, now_s)))

    def plan_each(self, request: GroupRequest, now_s: float) -> list[Plan | Rejection]:
        """The best trajectory to each waypoint of the last group. The searches share one work budget."""
        query = self._query(request, now_s)
        ends = query.groups[-1].size
        groups = [*query.groups[:-1], query.groups[-1]._replace(size=1)]
        answers: list[Plan | Rejection] = []
        work = 0
        for waypoint, vertex in enumerate(query.vertices[-ends:]):
            found: Route | Failure = Failure(Reason.WORK_BUDGET)
            if work < self.settings.work_budget:
                found = self.searcher.find(
                    query._replace(groups=groups, vertices=np.append(query.vertices[:-ends], vertex))
                )
                work += self.searcher.last_work
            if isinstance(found, Route):
                found.visits[-1][0] = waypoint
            answers.append(self._answer(request, found))
        return answers

    def validate(self, request: GroupRequest, steps: Steps, visits: Sequence[Visit], now_s: float) -> Plan | Rejection:
        """VALIDATE_PATH: the plan that these steps make, or the first thing wrong with them. It reserves nothing."""
        airspace = self.airspace
        steps = validation.checked_steps(airspace, steps)
        query, ticks = self._query(request, now_s), validation.visit_ticks(airspace, request, visits)
        moves = validation.moves_of(airspace, steps)
        if fault := validation.shape_fault(airspace, steps, moves) or validation.stop_fault(
            request, query, steps, ticks
        ):
            return fault
        if steps[0, 0] < query.start_tick:
            what = "is in the past" if steps[0, 0] < airspace.tick_from(now_s) else "is before the request's start"
            return validation.fault_at(airspace, steps, 0, Reason.PAST, what)
        for bound in query.bounds:
            taken = ticks[bound.to_group][1] - (query.start_tick if bound.is_deadline else ticks[bound.from_group][2])
            if taken > bound.ticks:
                return self._too_slow(request, bound, "the path", taken)
        table, overlay = self.reservations.table, self.closures.overlay
        index, obstacle = validation.first_obstacle(airspace.graph, table, overlay, steps, moves)
        if obstacle == validation.CLOSED:
            return validation.fault_at(airspace, steps, index, Reason.ZONE, "leads into closed airspace")
        if obstacle == validation.TRAFFIC:
            return validation.fault_at(airspace, steps, index, Reason.CONFLICT, "leads too close to another flight")
        return self._answer(request, Route(steps, ticks))

    def reserve(self, plan: Plan) -> None:
        """Keep later flights away from a plan that `plan` or `validate` has just returned, or that was stored."""
        self.reservations.reserve(_steps_of(plan))
        if len(plan.join):
            window = Window(plan.join[0, 0], plan.join[-1, 0])
            key = plan.join.tobytes()
            self._join_ends[key] = self._close(key, moves_near(self.airspace, plan.join), [window]).end_tick

    def release(self, plan: Plan) -> None:
        self.reservations.release(_steps_of(plan))
        if len(plan.join):
            self.closures.discard(plan.join.tobytes())

    def close(self, zone: Zone, *, key: Hashable | None = None) -> Closure:
        """Keep every move that touches the zone out of later plans. It replaces a zone of the same id or `key`."""
        return self._close(zone.id if key is None else key, moves_in(self.airspace, zone.volumes), zone.windows)

    def reopen(self, zone_id: Hashable) -> None:
        self.closures.discard(zone_id)

    def zone_keys(self) -> list[Hashable]:
        """The ids or keys of all that `close` has closed."""
        return [key for key in self.closures if key not in self._join_ends]

    def forget(self, now_s: float) -> None:
        """Drop the ticks that have passed."""
        tick = self.airspace.tick_at(now_s)
        self.reservations.forget(tick)
        for key in [key for key, end_tick in self._join_ends.items() if end_tick <= tick] if self._join_ends else ():
            self.closures.discard(key)
            del self._join_ends[key]

    def among(self, plans: Iterable[Plan]) -> "Planner":
        """A planner for what-if questions, with the same closed airspace and only these plans' lanes reserved."""
        other = copy(self)
        other.reservations = Reservations(self.airspace)
        other.searcher = Searcher(self.airspace, other.reservations, self.closures, self.settings.work_budget)
        for plan in plans:
            other.reservations.reserve(_steps_of(plan))
        return other

    def meets_traffic(self, plan: Plan) -> bool:
        """Whether a plan that is not reserved here comes too close to one that is."""
        steps = _steps_of(plan)
        moves, table = validation.moves_of(self.airspace, steps), self.reservations.table
        return (
            validation.first_obstacle(self.airspace.graph, table, self.closures.nothing, steps, moves)[1]
            != validation.FREE
        )

    def closures_touched(self, plan: Plan, now_s: float) -> set[Hashable]:
        """The ids or keys of the closed airspace that a plan's lanes have still to pass through."""
        return self.closures.touched_by(_steps_of(plan), self.airspace.tick_at(now_s))

    def check_waypoints(self, request: GroupRequest) -> None:
        """Raise `InvalidInput` for a waypoint that is too far from the lanes."""
        snap_waypoints(self.airspace, request, self.settings.snap_m)

    def _close(self, key: Hashable, moves: Steps, windows: Sequence[Window]) -> Closure:
        closure = Closure(self.airspace, moves, tick_windows(self.airspace, windows))
        self.closures.add(key, closure)
        return closure

    def _query(self, request: GroupRequest, now_s: float) -> Query:
        settings = self.settings
        return build_query(self.airspace, request, now_s, snap_m=settings.snap_m, max_delay_s=settings.max_delay_s)

    def _answer(self, request: GroupRequest, found: Route | Failure) -> Plan | Rejection:
        if isinstance(found, Failure):
            if found.bound:
                return self._too_slow(request, found.bound, "the shortest trip", found.shortest_ticks)
            return Rejection(found.reason, _MESSAGES[found.reason])
        tick_s, visits = self.airspace.tick_s, []
        for number, (waypoint, arrive, depart) in enumerate(found.visits):
            visits.append(Visit(number, waypoint, arrive * tick_s, depart * tick_s, request.groups[number].label))
        return Plan(found.steps, sorties_of(self.airspace, found.steps), tuple(visits))

    def _too_slow(self, request: GroupRequest, bound: TimeBound, what: str, ticks: int) -> Rejection:
        takes = (
            f"takes {ticks * self.airspace.tick_s:g} s" if ticks else "does not fit with the other limits and deadlines"
        )
        to = group_name(request, bound.to_group)
        if bound.is_deadline:
            seconds = min(deadline.seconds for deadline in request.deadlines if deadline.group == bound.to_group)
            late = " and the next tick starts too late" if 0 < ticks * self.airspace.tick_s <= seconds else ""
            return Rejection(Reason.DEADLINE, f"{what} to {to} {takes}{late}, the deadline is {seconds:g} s")
        seconds = min(limit.seconds for limit in request.limits if (limit.from_group, limit.to_group) == bound[:2])
        origin = group_name(request, bound.from_group)
        return Rejection(Reason.LIMIT, f"{what} from {origin} to {to} {takes}, the limit is {seconds:g} s")


def _steps_of(plan: Plan) -> Steps:
    """In the one layout that the kernels are compiled for."""
    steps = plan.steps
    return steps if steps.flags.carray and steps.dtype == np.int64 else np.array(steps, np.int64, order="C")


_MESSAGES = {
    Reason.UNREACHABLE: "no lanes lead through the groups in order",
    Reason.NO_ROUTE: "traffic and zones leave no trajectory within the limits and deadlines",
    Reason.ZONE: "closed airspace leaves no trajectory within the limits and deadlines",
    Reason.WORK_BUDGET: "the search ran out of its work budget; a trajectory may exist, so try a simpler request",
}


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """Load every kernel, so that no request waits for one. If they must be compiled, `on_compile` is called first."""
    points, ends = np.array([[0.0, 0.0, 30.0], [10.0, 0.0, 30.0]]), np.array([0, 1], np.int32)
    city = CityMap(MapSettings(), Position(0, 0), points, 2 * ends, ends, np.array([Way.BY_LAYER], np.int32))
    request = GroupRequest("warm-up", (Group((city.position(0),)), Group((city.position(1),))))
    with announcing(on_compile):
        planner = Planner(Airspace(city))
        if isinstance(plan := planner.plan(request, 0.0), Plan):
            planner.validate(request, plan.steps, plan.visits, 0.0)
            planner.closures_touched(plan, 0.0)
            planner.reserve(plan)
            planner.release(plan)
            planner.forget(1000.0)
