"""Holds what the USS does against the aircraft's true positions. It uses coordinates, and none of the USS's tables."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from benchmarks.soak.aircraft import Aircraft
from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import Event, EventKind, Flight, FlightKey, FlightState, Plan
from core.planning.envelopes import in_metres, position_at
from core.zones import Circle
from uss_server.live.settings import LiveSettings

VIOLATIONS = ("approved_through_an_aircraft", "conforming_pairs_too_close", "moved_outside_a_protection", "launched")
TOLERANCE_M = 0.05
FIXED_S = 8.0
"""A new plan keeps about this much of the old one, which the aircraft flies before it can react."""


class Judge:
    def __init__(self, airspace: Airspace, settings: LiveSettings, aircraft: Mapping[FlightKey, Aircraft]) -> None:
        self.counts: Counter[str] = Counter(dict.fromkeys(VIOLATIONS, 0))
        self.notes: list[str] = []
        self.flights: dict[FlightKey, Flight] = {}
        """The open flights, as the events have it."""
        self.deaf_until_s = -math.inf
        """When the USS last started."""
        self._airspace, self._settings, self._aircraft = airspace, settings, aircraft
        self._separation_m = airspace.city.settings.separation_m - TOLERANCE_M
        self._paths: dict[FlightKey, Floats] = {}
        self._planned_s: dict[FlightKey, float] = {}
        self._seen: set[tuple[str, FlightKey, FlightKey]] = set()

    def take(self, event: Event) -> None:
        if (flight := event.flight) is None:
            return
        key, old = flight.key, self.flights.pop(flight.key, None)
        self.counts[f"events_{event.kind}"] += 1
        if flight.state.is_open:
            self.flights[key] = flight
        if old and old.plan == flight.plan:
            return
        if old and "protected for another aircraft" in flight.note and not self._meets_protection(old, event.time_s):
            self._fault("moved_outside_a_protection", key, key, event.time_s)
        self._paths[key], self._planned_s[key] = self._path(flight.plan), event.time_s
        if flight.state.is_open and flight.plan.sorties:
            self._judge_plan(flight, old, event)

    def look(self, now_s: float) -> None:
        """Judge the present instant."""
        flying = [(key, one) for key, one in self._aircraft.items() if one.is_airborne]
        if len(flying) < 2:
            return
        for first, second in KDTree([one.point for _, one in flying]).query_pairs(self._separation_m):
            pair = flying[first][0], flying[second][0]
            self._count_once("true_losses_with_a_fault", *pair)
            conforms = [self._conforms(key, now_s) for key in pair]
            if all(conforms):
                self._fault("conforming_pairs_too_close", *pair, now_s)
            for (own, other), is_on_plan in zip((pair, pair[::-1]), conforms, strict=True):
                # The plan was made after the USS had had time to learn the course that the other was on.
                knew = self._known_from_s(other) < self._planned_s[own] < now_s - FIXED_S
                if is_on_plan and knew and not self._began_near(own, self._aircraft[other].point):
                    self._fault("approved_through_an_aircraft", own, other, now_s)

    def _judge_plan(self, flight: Flight, old: Flight | None, event: Event) -> None:
        key, now_s = flight.key, event.time_s
        own = self._aircraft.get(key)
        if own and old and not own.has_flown and event.kind is not EventKind.CHANGED:
            was_s = old.plan.sorties[0][0, 0] if old.plan.sorties else -math.inf
            is_sooner = flight.plan.sorties[0][0, 0] < min(was_s, now_s + 30)
            if is_sooner or len(flight.plan.join) or old.hold_id == "(operator)":
                self._fault("launched", key, key, now_s)
        for other, hovering in self._aircraft.items():
            if other != key and hovering.still_from_s < math.inf and self._known_from_s(other) < now_s:
                points = self._in_air(flight.plan, now_s + FIXED_S, now_s + self._settings.contingency_s / 2)[:, 1:]
                is_through = (np.linalg.norm(points - hovering.point, axis=1) < self._separation_m).any()
                if is_through and not self._began_near(key, hovering.point):
                    self._fault("approved_through_an_aircraft", key, other, now_s)

    def _known_from_s(self, key: FlightKey) -> float:
        """From when the USS can know an aircraft's present course. A silence takes its threshold to notice."""
        one = self._aircraft[key]
        if not one.has_reported:
            return math.inf
        began_s = max(one.course_from_s, one.episode.start_s if one.episode else -math.inf)
        return max(began_s, self.deaf_until_s) + self._settings.silence_s + 1

    def _began_near(self, key: FlightKey, point: Floats) -> bool:
        """A plan that leads an aircraft away from another cannot help where it starts."""
        path, planned_s = self._paths[key], self._planned_s[key]
        is_airborne = key in self._aircraft and self._aircraft[key].has_flown and path[0, 0] <= planned_s
        return is_airborne and bool(np.linalg.norm(position_at(path, planned_s) - point) < self._reach_m())

    def _reach_m(self) -> float:
        return self._separation_m + self._settings.deviation_m + 2 * self._airspace.drift_m

    def _conforms(self, key: FlightKey, now_s: float) -> bool:
        """An ideal aircraft is separated only while it is exactly on its plan, a real one inside its envelope."""
        flight, path = self.flights.get(key), self._paths[key]
        if flight is None or not len(path) or not path[0, 0] <= now_s <= path[-1, 0]:
            return False
        east_m, north_m, up_m = self._aircraft[key].point - position_at(path, now_s)
        envelope = flight.plan.envelope
        return bool(
            math.hypot(east_m, north_m) <= envelope.horizontal_m + TOLERANCE_M / 5
            and abs(up_m) <= envelope.vertical_m + TOLERANCE_M / 5
        )

    def _meets_protection(self, old: Flight, now_s: float) -> bool:
        """Whether a plan comes near what is kept for any other aircraft, while that is kept."""
        city, envelope = self._airspace.city, old.plan.envelope
        margin_m = 2 * (envelope.horizontal_m + self._airspace.drift_m) + 2 * city.settings.edge_m
        slack_s = (self._airspace.longest_move_ticks + 1) * self._airspace.tick_s
        own = self._in_air(old.plan, now_s - slack_s, math.inf)
        for other in self.flights.values():
            if other.key == old.key:
                continue
            if other.protected and other.protected_during and isinstance(circle := other.protected.area, Circle):
                during = own[own[:, 0] <= other.protected_during.end_s + slack_s]
                centre = city.frame.to_metres(circle.centre.lat, circle.centre.lon)
                if (np.hypot(*(during[:, 1:3] - centre).T) <= circle.radius_m + margin_m).any():
                    return True
            if other.hold_id and len(other.plan.steps):  # It stands, or will, on a spot.
                spot = city.points[other.plan.steps[-1, 1], :2]
                if (np.hypot(*(own[:, 1:3] - spot).T) <= self._separation_m + margin_m).any():
                    return True
            silent = self._aircraft.get(other.key) if other.link_lost else None
            if silent and silent.answered_plan != other.plan:  # It may be flying the plan that it had.
                track = self._in_air(silent.answered_plan, now_s - 2 * slack_s, math.inf)[:, 1:3]
                if len(track) and np.min(KDTree(track).query(own[:, 1:3])[0]) <= self._separation_m + margin_m:
                    return True
        return False

    def _in_air(self, plan: Plan, first_s: float, last_s: float) -> Floats:
        """Four rows of (time, east, north, height) for each second."""
        rows = [np.empty((0, 4))]
        for sortie in plan.sorties:
            times_s = np.arange(max(sortie[0, 0], first_s), min(sortie[-1, 0], last_s), 0.25)
            rows.append(np.column_stack([times_s, position_at(in_metres(self._airspace, sortie), times_s)]))
        return np.concatenate(rows)

    def _path(self, plan: Plan) -> Floats:
        return in_metres(self._airspace, np.concatenate([np.empty((0, 4)), *plan.sorties]))

    def _count_once(self, name: str, one: FlightKey, other: FlightKey) -> bool:
        is_new = (case := (name, min(one, other), max(one, other))) not in self._seen
        self._seen.add(case)
        self.counts[name] += is_new
        return is_new

    def _fault(self, name: str, one: FlightKey, other: FlightKey, now_s: float) -> None:
        if self._count_once(name, one, other):
            self.notes.append(f"{name} at {now_s:.1f}: " + "; ".join(map(self._describe, dict.fromkeys((one, other)))))

    def _describe(self, key: FlightKey) -> str:
        flight, one = self.flights.get(key), self._aircraft.get(key)
        fault = one and ((one.episode and one.episode.fault) or one.flaw)
        state = f"{flight.state}, {flight.note}" if flight else FlightState.ENDED
        return f"{key.id} ({state}, fault {fault}, planned at {self._planned_s.get(key)})"
