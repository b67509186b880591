"""The live state of one airspace, and every call that changes it. For one thread at a time.

Each call either completes or changes nothing. Changes stay pending until the caller has stored their events and
calls `commit`, or gives up and calls `rollback`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from core.airspace.airspace import Airspace
from core.errors import InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import Event, EventKind, Flight, FlightKey, FlightState, Plan, Rejection, Steps, Telemetry, Visit
from core.limits import HORIZON_S, MAX_DURATION_S
from core.planning.planner import Planner, PlannerSettings
from core.planning.progress import flown_by, has_taken_off, progress_on_plan
from core.requests import GroupRequest
from core.zones import Zone, ZoneKind, ZoneOutcome
from uss_server.live import conformance, priority
from uss_server.live.disruption import CONTINGENCY_HOLD, clear_areas, outcome_of, report_conflicts, resume
from uss_server.live.duties import Timetable
from uss_server.live.priority import ProposedPath
from uss_server.live.settings import LiveSettings
from uss_server.live.state import LiveState, Savepoint

__all__ = ["LiveSettings", "Traffic", "ZoneOutcome"]


class Traffic:
    def __init__(
        self, airspace: Airspace, *, planner: PlannerSettings | None = None, live: LiveSettings | None = None
    ) -> None:
        live = live or LiveSettings()
        live.check()
        self.planner = Planner(airspace, planner)
        self._state = LiveState(self.planner, live)
        self._timetable = Timetable(self._state)
        self.flights: Mapping[FlightKey, Flight] = self._state.flights
        """The open flights."""
        self.zones: Mapping[str, Zone] = self._state.zones
        self.reports: Mapping[FlightKey, Telemetry] = self._state.reports

    @property
    def pending_events(self) -> Sequence[Event]:
        return self._state.events

    @property
    def pending_reports(self) -> Mapping[FlightKey, Telemetry]:
        return self._state.new_reports

    def commit(self) -> None:
        self._state.commit()

    def rollback(self) -> None:
        self._state.roll_back(Savepoint(0, 0))

    def load(
        self,
        *,
        flights: Iterable[Flight] = (),
        zones: Iterable[Zone] = (),
        removed_zones: Iterable[str] = (),
        reports: Mapping[FlightKey, Telemetry] | None = None,
    ) -> None:
        """Take in stored state, with nothing pending. It makes no events."""
        live, arrived = self._state, []
        # Everything is released before anything is reserved: one flight may have taken another's old place.
        for flight in flights:
            if (old := self.flights.get(flight.key)) and old.plan == flight.plan and flight.state.is_open:
                flight = replace(flight, plan=old.plan)
            else:
                live.set_reserved(flight.key, None)
            arrived.append(flight)
        for flight in arrived:
            live.set_flight(flight)
        for zone_id in removed_zones:
            live.set_zone(zone_id, None)
        for zone in zones:
            live.set_zone(zone.id, zone)
        for key, report in (reports or {}).items():
            if key in self.flights:
                live.set_report(key, report)
        live.commit()

    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection:
        """The plan that `book` would give."""
        request = self._admissible(request, now_s)
        return self._find(FlightKey("", ""), request, None)[0]

    def plan_each(self, request: GroupRequest, now_s: float) -> list[Plan | Rejection]:
        """The best plan to each waypoint of the last group, displacing nobody."""
        return self.planner.plan_each(self._admissible(request, now_s), self._state.now_s)

    def validate(self, request: GroupRequest, steps: Steps, visits: Sequence[Visit], now_s: float) -> Plan | Rejection:
        """The plan that `book_path` would give."""
        request = self._admissible(request, now_s)
        return self._find(FlightKey("", ""), request, self._proposed(steps, visits))[0]

    def book(
        self, operator: str, request: GroupRequest, now_s: float, *, hint: Plan | None = None
    ) -> Flight | Rejection:
        """A `hint` is a plan found earlier for this request. It is taken if it still holds."""
        request = self._admissible(request, now_s)
        if hint:
            booked = self._book(operator, request, self._proposed(hint.steps, hint.visits))
            if isinstance(booked, Flight):
                return booked
        return self._book(operator, request, None)

    def book_path(
        self, operator: str, request: GroupRequest, steps: Steps, visits: Sequence[Visit], now_s: float
    ) -> Flight | Rejection:
        request = self._admissible(request, now_s)
        return self._book(operator, request, self._proposed(steps, visits))

    def change(self, key: FlightKey, version: int, request: GroupRequest, now_s: float) -> Flight | Rejection:
        """Replace a flight's request. After take-off, the groups that it has reached must stay as they are."""
        live, flight = self._state, self._current(key, version, now_s)
        if flight.protected or flight.diverted or flight.hold_id:
            raise WrongState(f"flight {key.id} is held, diverted or out of contact, and cannot be changed now")
        request = self._admissible(replace(request, id=key.id), now_s)
        with live.atomic() as savepoint:
            live.set_reserved(key, None)
            if has_taken_off(live.airspace, flight, live.now_s):
                request = replace(request, start_s=flight.request.start_s)
                found, displaced = self._change_under_way(flight, request), list[Flight]()
            else:
                found, displaced = self._find(key, request, None)
            if isinstance(found, Rejection):
                live.roll_back(savepoint)
                return found
            changed = replace(
                flight, request=request, plan=found, version=flight.version + 1, note="changed by its operator"
            )
            self._admit(changed, EventKind.CHANGED, displaced)
            report_conflicts(live, [key])
            return changed

    def cancel(self, key: FlightKey, now_s: float, *, version: int | None = None, actor: str | None = None) -> Flight:
        flight = self._current(key, version, now_s)
        if has_taken_off(self._state.airspace, flight, self._state.now_s):
            raise WrongState(f"flight {key.id} has taken off; end it once it has landed")
        note = f"cancelled by {_who(key, actor)}"
        return self._state.revise(
            key, EventKind.CANCELLED, note, actor=actor or key.operator, state=FlightState.CANCELLED
        )

    def activate(self, key: FlightKey, now_s: float, *, version: int | None = None) -> Flight:
        """Say that the aircraft is about to fly. From now on no other flight can displace it."""
        flight = self._current(key, version, now_s)
        if flight.state is not FlightState.ACCEPTED or flight.hold_id:
            raise WrongState(
                f"flight {key.id} is {'held' if flight.hold_id else flight.state}, so it cannot be activated"
            )
        note = "activated by its operator"
        return self._state.revise(key, EventKind.ACTIVATED, note, actor=key.operator, state=FlightState.ACTIVATED)

    def end(self, key: FlightKey, now_s: float, *, version: int | None = None, actor: str | None = None) -> Flight:
        """Say that the aircraft has landed. What it has not flown is freed and cut from its plan."""
        live, flight = self._state, self._current(key, version, now_s)
        if flight.state is FlightState.ACCEPTED and not has_taken_off(live.airspace, flight, live.now_s):
            raise WrongState(f"flight {key.id} has not taken off; cancel it instead")
        with live.atomic():
            changes = {"state": FlightState.ENDED, "protected": None, "hold_id": "", "link_lost": False}
            plan = flown_by(live.airspace, flight, live.now_s)
            ended = live.revise(
                key, EventKind.ENDED, f"ended by {_who(key, actor)}", actor=actor or key.operator, plan=plan, **changes
            )
            if flight.protected or (flight.hold_id and flight.plan.envelope.horizontal_m):
                resume(live, CONTINGENCY_HOLD)
            return ended

    def report(self, key: FlightKey, telemetry: Telemetry, now_s: float) -> Flight:
        """Take in a position. Returns the flight as it then stands."""
        flight = self._current(key, None, now_s)
        with self._state.atomic() as savepoint:
            conformance.take_report(self._state, flight, telemetry)
        versions = [event.flight for event in self._state.events[savepoint.events :] if event.flight]
        return next((version for version in reversed(versions) if version.key == key), flight)

    def add_zone(self, zone: Zone, actor: str, now_s: float) -> ZoneOutcome:
        return self.add_zones([zone], actor, now_s)

    def add_zones(self, zones: Sequence[Zone], actor: str, now_s: float, *, dry_run: bool = False) -> ZoneOutcome:
        live = self._at(now_s)
        with live.atomic() as savepoint:
            for zone in zones:
                if zone.id in self.zones:
                    raise WrongState(f"there is already a zone {zone.id}")
                if zone.id == CONTINGENCY_HOLD:
                    raise InvalidInput("zone.id", f"{zone.id} is reserved")
                live.set_zone(zone.id, zone)
                live.events.append(Event(EventKind.ZONE_ADDED, live.now_s, actor, zone=zone))
            clear_areas(live, [zone.id for zone in zones])
            outcome = outcome_of(live.events[savepoint.events :])
            if dry_run:
                live.roll_back(savepoint)
        return outcome

    def remove_zone(self, zone_id: str, actor: str, now_s: float) -> ZoneOutcome:
        live = self._at(now_s)
        if (zone := self.zones.get(zone_id)) is None:
            raise NotFound(f"there is no zone {zone_id}")
        with live.atomic() as savepoint:
            live.set_zone(zone_id, None)
            live.events.append(
                Event(EventKind.ZONE_REMOVED, live.now_s, actor, zone=zone, detail="" if actor else "expired")
            )
            if zone.kind is ZoneKind.HOLD:
                resume(live, zone_id)
        return outcome_of(live.events[savepoint.events :])

    def due(self, now_s: float) -> bool:
        """Whether `advance` has anything to do."""
        return bool(self._expired_zones(now_s)) or self._timetable.next_due(now_s) is not None

    def advance(self, now_s: float) -> None:
        """Do the timed duties."""
        live = self._at(now_s)
        with live.atomic():
            while duty := self._timetable.next_due(live.now_s):
                duty()
            for zone_id in self._expired_zones(live.now_s):
                self.remove_zone(zone_id, "", now_s)
        self.planner.forget(live.now_s)

    def _at(self, now_s: float) -> LiveState:
        self._state.now_s = max(self._state.now_s, now_s)
        return self._state

    def _expired_zones(self, now_s: float) -> list[str]:
        tick, closures = self.planner.airspace.tick_at(now_s), self.planner.closures
        return [zone_id for zone_id in self.zones if closures[zone_id].end_tick <= tick]

    def _current(self, key: FlightKey, version: int | None, now_s: float) -> Flight:
        if (flight := self._at(now_s).flights.get(key)) is None:
            raise NotFound(f"there is no open flight {key.id}")
        if version is not None and version != flight.version:
            raise StaleVersion(f"flight {key.id} is at version {flight.version}, not {version}")
        return flight

    def _admissible(self, request: GroupRequest, now_s: float) -> GroupRequest:
        """The request with its start settled. Depots are checked now, while the operator can still mend them."""
        now_s = self._at(now_s).now_s
        start_s = request.effective_start_s(now_s)
        if start_s > now_s + HORIZON_S:
            days = (start_s - now_s) / 86_400
            raise InvalidInput("start", f"is {days:,.1f} days ahead; bookings open {HORIZON_S / 86_400:g} days ahead")
        if request.depots:
            snap_m = self.planner.settings.snap_m
            self.planner.airspace.snap_all(request.depots, field=lambda index: f"depots[{index}]", within_m=snap_m)
        return request if start_s == request.start_s else replace(request, start_s=start_s)

    def _proposed(self, steps: Steps, visits: Sequence[Visit]) -> ProposedPath:
        if visits and visits[0].depart_s > self._state.now_s + HORIZON_S + MAX_DURATION_S:
            raise InvalidInput("path", f"takes off beyond the {HORIZON_S / 86_400:g} days for which bookings are open")
        return steps, visits

    def _find(
        self, key: FlightKey, request: GroupRequest, path: ProposedPath | None
    ) -> tuple[Plan | Rejection, list[Flight]]:
        """The best plan, or that of the proposed path, and the flights that it would displace."""
        now_s = self._state.now_s
        found = self.planner.validate(request, *path, now_s) if path else self.planner.plan(request, now_s)
        return priority.displace(self._state, key, request, path, found) if request.priority else (found, [])

    def _book(self, operator: str, request: GroupRequest, path: ProposedPath | None) -> Flight | Rejection:
        key = FlightKey(operator, request.id)
        if key in self.flights:
            raise WrongState(f"flight {request.id} is booked already")
        found, displaced = self._find(key, request, path)
        if isinstance(found, Rejection):
            return found
        with self._state.atomic():
            return self._admit(Flight(operator, request, found), EventKind.APPROVED, displaced)

    def _admit(self, flight: Flight, kind: EventKind, displaced: list[Flight]) -> Flight:
        for other in displaced:
            self._state.set_reserved(other.key, None)
        self._state.announce(flight, kind, actor=flight.operator)
        if displaced:
            priority.replan_displaced(self._state, displaced)
        return flight

    def _change_under_way(self, flight: Flight, request: GroupRequest) -> Plan | Rejection:
        live = self._state
        progress = progress_on_plan(live.airspace, flight, live.now_s, live.settings.reaction_s)
        reached = len(progress.visits)
        if reached == len(flight.request.groups):
            raise WrongState(f"flight {flight.request.id} is landing")
        if request.groups[:reached] != flight.request.groups[:reached] or len(request.groups) <= reached:
            raise InvalidInput("groups", f"the flight has reached its first {reached}; keep them and add at least one")
        if request.time_margin_s != flight.request.time_margin_s:
            raise InvalidInput("time_margin_s", f"must stay {flight.request.time_margin_s:g} once the flight has left")
        self.planner.check_waypoints(request)
        found = live.replanner.go_on(replace(flight, request=request), progress)
        if isinstance(found, Plan):
            return found
        return Rejection(found.reason, "no trajectory from the aircraft's position fits the new request")


def _who(key: FlightKey, actor: str | None) -> str:
    return "its operator" if actor in (None, key.operator) else "an authority"
