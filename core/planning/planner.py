"""Finds, validates, reserves and releases trajectories in one airspace."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace, moves_near_spot
from core.airspace.city import CityMap, MapSettings, Way
from core.compiled.cache import loading_kernels
from core.errors import InvalidInput
from core.flights import GROUND, NO_TRACK, Plan, Reason, Rejection, Steps, Track, Visit
from core.geo import Position
from core.limits import MAX_DURATION_S
from core.planning import validation
from core.planning.closures import Closure, Closures, TimedClosure, tick_windows
from core.planning.footprint import moves_in, moves_in_each, moves_near
from core.planning.preemption import Preemption
from core.planning.rejections import rejection_of, too_slow
from core.planning.search.overlay import Overlay
from core.planning.search.query import Query, build_query, snap_waypoints, visit_of
from core.planning.search.reservations import Reservations
from core.planning.search.searcher import Failure, Route, Searcher
from core.planning.searches import SearchLog, SnapshotSearch, WorkBudget
from core.planning.sorties import ground_below, sorties_of
from core.requests import Group, GroupRequest
from core.zones import Window, Zone

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, slots=True)
class PlannerSettings:
    snap_m: float = 50.0
    """How far a waypoint may be from the nearest vertex."""
    work_budget: int = 5_000_000
    """How many states the searches for one request may expand."""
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
        self.preemption = Preemption()
        self.reservations = Reservations(airspace, self.preemption)
        self.closures = Closures(airspace)
        self.searcher = Searcher(airspace, self.reservations, self.closures, self.settings.work_budget)
        self.budget = WorkBudget(self.settings.work_budget, self.preemption)
        self._releases = 0
        self.joins: dict[bytes, Plan] = {}
        """The reserved plans that begin off the lanes, by the key under which their joins close airspace."""

    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection:
        """UTM_COMPUTE_PATH: the trajectory that lands first. It reserves nothing."""
        return self.answer(request, self.budget.find(self.searcher, self.query(request, now_s)))

    def plan_each(self, request: GroupRequest, now_s: float) -> list[Plan | Rejection]:
        """The best trajectory to each waypoint of the last group. The searches share one work budget."""
        query = self.query(request, now_s)
        ends = query.groups[-1].size
        groups = [*query.groups[:-1], query.groups[-1]._replace(size=1)]
        answers: list[Plan | Rejection] = []
        with self.budget:
            for waypoint, vertex in enumerate(query.vertices[-ends:]):
                one = query._replace(groups=groups, vertices=np.append(query.vertices[:-ends], vertex))
                if isinstance(found := self.budget.find(self.searcher, one), Route):
                    found.visits[-1][0] = waypoint
                answers.append(self.answer(request, found))
        return answers

    def validate(self, request: GroupRequest, steps: Steps, visits: Sequence[Visit], now_s: float) -> Plan | Rejection:
        """VALIDATE_PATH: the plan that these steps make, or the first thing wrong with them. It reserves nothing."""
        airspace = self.airspace
        steps = validation.checked_steps(airspace, steps)
        query, ticks = self.query(request, now_s), validation.visit_ticks(airspace, request, visits)
        index, obstacle, _ = self._first_obstacle(steps, query.margin_ticks, self.closures.overlay)
        if obstacle == validation.BROKEN:
            return validation.break_fault(airspace, steps, index)
        if fault := validation.shape_fault(airspace, steps) or validation.stop_fault(request, query, steps, ticks):
            return fault
        if steps[0, 0] < query.start_tick:
            what = "is in the past" if steps[0, 0] < airspace.tick_from(now_s) else "is before the request's start"
            return validation.fault_at(airspace, steps, 0, Reason.PAST, what)
        if broken := validation.broken_bound(query, ticks):
            return too_slow(airspace, request, broken[0], "the path", broken[1])
        if obstacle == validation.CLOSED:
            touched = self.closures.touched_by(steps[index : index + 2], query.margin_ticks, query.start_tick - 1)
            if all(isinstance(self.closures[key], TimedClosure) for key in touched):
                what = "leads too close to airspace that is held for another operation"
                return validation.fault_at(airspace, steps, index, Reason.CONFLICT, what)
            return validation.fault_at(airspace, steps, index, Reason.ZONE, "leads into closed airspace")
        if obstacle == validation.TRAFFIC:
            return validation.fault_at(airspace, steps, index, Reason.CONFLICT, "leads too close to another flight")
        return self.answer(request, Route(steps, ticks))

    def reserve(self, plan: Plan) -> None:
        """Keep later flights away from a plan that `plan` or `validate` has just returned, or that was stored."""
        self.reservations.reserve(*self.reserved(plan))
        if len(plan.join):
            self.close_track(plan.join, plan.envelope.time_s, key=(key := plan.join.tobytes()))
            self.joins[key] = plan

    def release(self, plan: Plan) -> None:
        self.reservations.release(*self.reserved(plan))
        self._releases += len(plan.steps) > 1
        if len(plan.join):
            self._discard_join(plan.join.tobytes())

    def close(self, zone: Zone, *, key: Hashable | None = None) -> Closure:
        """Keep every move that touches the zone out of later plans. It replaces a zone of the same id or `key`."""
        return self._close(zone.id if key is None else key, moves_in(self.airspace, zone.volumes), zone.windows)

    def close_all(self, zones: Mapping[Key, Zone]) -> None:
        """As `close`, for many zones by their ids or keys."""
        airspace = self.airspace
        ticks = {windows: tick_windows(airspace, windows) for windows in {zone.windows for zone in zones.values()}}
        found = zip(zones.items(), moves_in_each(airspace, [zone.volumes for zone in zones.values()]), strict=True)
        self.closures.add({key: Closure(airspace, moves, ticks[zone.windows]) for (key, zone), moves in found})

    def close_track(self, track: Track, margin_s: float, *, key: Hashable) -> None:
        """Keep later plans away from all of a track, for all the time in which it is flown."""
        self._close(key, moves_near(self.airspace, track), [Window(track[0, 0] - margin_s, track[-1, 0] + margin_s)])

    def hold_spot(self, vertex: int, during: Window, *, key: Hashable) -> None:
        """Keep later plans off the spot where a real aircraft stands. `reopen(key)` frees it."""
        self._close(key, moves_near_spot(self.airspace, vertex), [during])

    def reopen(self, zone_id: Hashable) -> None:
        self.closures.discard(zone_id)

    def forget(self, now_s: float) -> None:
        """Drop the ticks that have passed."""
        tick = self.airspace.tick_at(now_s)
        self.reservations.forget(tick)
        for key, plan in list(self.joins.items()):
            if self.airspace.tick_from(plan.join[-1, 0] + plan.envelope.time_s) <= tick:
                self._discard_join(key)

    def resume(self, log: SearchLog | None, start: Callable[[SnapshotSearch], bool]) -> SearchLog:
        """Until `suspend`, the searches within `budget` go through a log: this one, or a new one with `start`."""
        if log:
            log.rewind(has_opened=log.openings != self._releases + self.closures.discarded)
        self.budget.log = log = log or SearchLog(start)
        return log

    def suspend(self) -> None:
        if self.budget.log:
            self.budget.log.openings, self.budget.log = self._releases + self.closures.discarded, None

    def among(self, plans: Iterable[Plan]) -> "Planner":
        """A planner for what-if questions, with the same closed airspace and budget, and only these plans' lanes."""
        other = copy(self)
        other.reservations = Reservations(self.airspace, self.preemption)
        other.searcher = Searcher(self.airspace, other.reservations, self.closures, self.settings.work_budget)
        for plan in plans:
            other.reservations.reserve(*self.reserved(plan))
        return other

    def look_at(self, closures: Closures) -> None:
        """For a planner made by `among`: plan round these from now on."""
        self.closures = closures
        self.searcher.look_at(self.reservations, closures)

    def meets_traffic(self, plan: Plan) -> bool:
        """Whether a plan that is not reserved here comes too close to one that is."""
        self.preemption.point()
        return self._first_obstacle(*self.reserved(plan), self.closures.nothing)[1] != validation.FREE

    def ground_free_until(self, vertex: int, tick: int, last_tick: int, margin_ticks: int) -> int:
        """The last tick, up to `last_tick`, until which an aircraft can stand on a spot from `tick`."""
        if last_tick <= tick:
            return last_tick
        steps = np.array([[tick, vertex, GROUND], [last_tick, vertex, GROUND]])
        _, obstacle, barred_tick = self._first_obstacle(steps, margin_ticks, self.closures.overlay)
        return last_tick if obstacle == validation.FREE else barred_tick

    def closures_touched(self, plan: Plan, now_s: float) -> set[Hashable]:
        """The ids or keys of the closed airspace that a plan's lanes have still to pass through."""
        return self.closures.touched_by(*self.reserved(plan), self.airspace.tick_at(now_s))

    def check_waypoints(self, request: GroupRequest) -> None:
        """Raise `InvalidInput` for a waypoint that is too far from the lanes."""
        snap_waypoints(self.airspace, request, self.settings.snap_m)

    def reserved(self, plan: Plan) -> tuple[Steps, int]:
        """Its steps, in the one layout that the kernels are compiled for, and its margin in ticks."""
        steps = plan.steps
        if not (steps.flags.carray and steps.dtype == np.int64):
            steps = np.array(steps, np.int64, order="C")
        return steps, self.airspace.tick_from(plan.envelope.time_s)

    def _first_obstacle(self, steps: Steps, margin_ticks: int, overlay: Overlay) -> tuple[int, int, int]:
        return validation.first_obstacle(self.airspace.graph, self.reservations.table, overlay, steps, margin_ticks)

    def _discard_join(self, key: bytes) -> None:
        self.closures.discard(key)
        self.joins.pop(key, None)

    def _close(self, key: Hashable, moves: Steps, windows: Sequence[Window]) -> Closure:
        closure = Closure(self.airspace, moves, tick_windows(self.airspace, windows))
        self.closures.add({key: closure})
        return closure

    def query(self, request: GroupRequest, now_s: float) -> Query:
        log = self.budget.log
        if log and log.snapped and log.snapped[0] is request.groups:
            vertices = log.snapped[1]
        else:
            vertices = snap_waypoints(self.airspace, request, self.settings.snap_m)
            if log:
                log.snapped = request.groups, vertices
        return build_query(self.airspace, request, vertices, now_s, self.settings.max_delay_s)

    def answer(self, request: GroupRequest, found: Route | Failure) -> Plan | Rejection:
        airspace = self.airspace
        if isinstance(found, Failure):
            return rejection_of(airspace, request, found)
        visits = tuple([visit_of(airspace, request, number, *visit) for number, visit in enumerate(found.visits)])
        envelope = airspace.city.settings.envelope(request.time_margin_s)
        sorties = sorties_of(airspace, found.steps)
        return Plan(found.steps, sorties, visits, NO_TRACK, envelope, ground_below(airspace, sorties))


def smallest_case() -> tuple[CityMap, GroupRequest]:
    """One street, and a flight along it."""
    points, ends = np.array([[0.0, 0.0, 30.0], [10.0, 0.0, 30.0]]), np.array([0, 1], np.int32)
    city = CityMap(MapSettings(), Position(0, 0), points, 2 * ends, ends, np.array([Way.BY_LAYER], np.int32))
    return city, GroupRequest("warm-up", (Group((city.position(0),)), Group((city.position(1),))))


def warm_up(on_compile: Callable[[], None] | None = None) -> None:
    """Load every kernel, so that no request waits for one. If they must be compiled, `on_compile` is called first."""
    city, request = smallest_case()
    with loading_kernels(on_compile):
        planner = Planner(Airspace(city))
        if isinstance(plan := planner.plan(request, 0.0), Plan):
            planner.validate(request, plan.steps, plan.visits, 0.0)
            planner.closures_touched(plan, 0.0)
            validation.comes_near(planner.airspace.vertex_rows, plan.steps, plan.steps, 1.0, 1.0, 0)
            planner.reserve(plan)
            planner.release(plan)
            planner.forget(1000.0)
        planner = Planner(Airspace(replace(city, settings=MapSettings(aircraft=MULTICOPTER))))
        if isinstance(plan := planner.plan(request, 0.0), Plan):
            planner.reserve(plan)
