"""The live state of one airspace, and every call that changes it. For one thread at a time.

Each call either completes or changes nothing. Changes stay pending until the caller has stored their events and
calls `commit`, or gives up and calls `rollback`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import cast

from core.airspace.airspace import Airspace
from core.area_bookings import AreaBooking, AreaKey, AreaRequest
from core.errors import AirlaneError, InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import (
    Event,
    EventKind,
    Flight,
    FlightKey,
    FlightState,
    Plan,
    Reason,
    Rejection,
    Steps,
    Telemetry,
    Visit,
)
from core.intents import Intent
from core.limits import HORIZON_S, MAX_DURATION_S
from core.planning.flight_volumes import may_be_coarse
from core.planning.planner import Planner, PlannerSettings
from core.planning.progress import Progress, flown_by, has_taken_off
from core.requests import GroupRequest, Limit, Stop
from core.zones import Window, Zone, ZoneOutcome
from uss_server.live import closed_airspace, intents, priority, tracking
from uss_server.live import reports as reporting
from uss_server.live.areas import Areas
from uss_server.live.lead_time import LeadTime
from uss_server.live.outcomes import outcome_of
from uss_server.live.plausibility import MAX_CLOCK_LEAD_S
from uss_server.live.priority import Option, ProposedPath
from uss_server.live.protection import UNPROTECTED, report_conflicts
from uss_server.live.proximity import Proximity
from uss_server.live.settings import LiveSettings
from uss_server.live.state import LiveState, Savepoint
from uss_server.live.timers import FlightTimers
from uss_server.live.zones import Zones

__all__ = ["LiveSettings", "Traffic", "ZoneOutcome"]


class Traffic:
    def __init__(
        self, airspace: Airspace, *, planner: PlannerSettings | None = None, live: LiveSettings | None = None
    ) -> None:
        live = live or LiveSettings()
        live.check()
        self.planner = Planner(airspace, planner)
        self._state = LiveState(self.planner, live)
        self._timers = FlightTimers(self._state)
        self._proximity = Proximity(self._state)
        self._priorities = priority.Priorities(self._state)
        self._areas = Areas(self._state)
        self._zones = Zones(self._state, self._areas)
        self._lead = LeadTime()
        self.flights: Mapping[FlightKey, Flight] = self._state.flights
        """The open flights."""
        self.areas: Mapping[AreaKey, AreaBooking] = self._areas.open
        """The open area bookings."""
        self.area_geometry = self._areas.geometry
        self.zones: Mapping[str, Zone] = self._state.zones
        self.reports: Mapping[FlightKey, Telemetry] = self._state.reports
        self.foreign_intents: Mapping[str, Intent] = self._state.foreign_intents
        """Other USSs' intents and constraints, until they are over. They are not stored."""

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
        areas: Iterable[AreaBooking] = (),
    ) -> None:
        """Take in stored state, with nothing pending. It makes no events."""
        live, arrived = self._state, []
        # Everything is released before anything is reserved: one flight may have taken another's old place.
        for flight in flights:
            if (old := self.flights.get(flight.key)) and old.plan == flight.plan and flight.state.is_open:
                flight = replace(flight, plan=old.plan)
            else:
                live.release(flight.key)
            arrived.append(flight)
        live.set_zones({**dict.fromkeys(removed_zones), **{zone.id: zone for zone in zones}})
        self._areas.load(areas)
        live.load_flights(arrived)
        for key, report in (reports or {}).items():
            if key in self.flights:
                tracking.believe(live, self.flights[key], report, max(report.time_s, live.now_s))
        live.commit()

    @contextmanager
    def planning_from(self, from_s: float, plan: Plan | None = None) -> Iterator[None]:
        """Book and change with a `LeadTime`. If the block raises, all that it did is undone."""
        self._lead = LeadTime(from_s, plan)
        try:
            with self._state.atomic():
                yield
        finally:
            self._lead = LeadTime()

    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection:
        """The plan that `book` would give."""
        request = self._admissible(request, now_s)
        with self.planner.budget:
            return self._options(request, None)[0].found

    def plan_each(self, request: GroupRequest, now_s: float) -> list[Plan | Rejection]:
        """The best plan to each waypoint of the last group, displacing nobody."""
        return self.planner.plan_each(self._limited(self._admissible(request, now_s)), self._state.now_s)

    def validate(self, request: GroupRequest, steps: Steps, visits: Sequence[Visit], now_s: float) -> Plan | Rejection:
        """The plan that `book_path` would give."""
        request = self._admissible(request, now_s)
        return self._options(request, self._proposed(steps, visits))[0].found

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
        if flight.state is FlightState.CONTINGENT:
            raise WrongState(f"flight {key.id} is contingent, and cannot be changed")
        progress = tracking.progress_of(live, flight, may_lift_off=(request.start_s or 0.0) <= live.now_s)
        is_standing = not progress.is_airborne and tracking.is_known_down(live, flight)
        if (flight.protected or flight.diverted or flight.hold_id) and not is_standing:
            raise WrongState(f"flight {key.id} is held, diverted or out of contact, and cannot be changed in the air")
        request = self._admissible(replace(request, id=key.id), now_s)
        if progress.vertex is not None:
            request = replace(request, start_s=flight.request.start_s)
            progress = self._lead.progress(live, flight, progress)
        changed = replace(flight, request=request, hold_id="", diverted=False, **UNPROTECTED)
        changed = replace(changed, version=flight.version + 1, note="changed by its operator")
        with self._settling() as savepoint:
            with self.planner.budget:
                live.release(key)
                if progress.vertex is None:
                    options = self._options(request, None)
                else:
                    options = [Option(self._change_under_way(flight, request, progress))]
                outcome = self._admit(options, lambda plan: replace(changed, plan=plan), EventKind.CHANGED)
            if isinstance(outcome, Rejection):
                live.roll_back(savepoint)
            else:
                report_conflicts(live, [key])
            return outcome

    def cancel(self, key: FlightKey, now_s: float, *, version: int | None = None, actor: str | None = None) -> Flight:
        """Free a flight whose aircraft is on the ground."""
        live, flight = self._state, self._current(key, version, now_s)
        if not tracking.is_known_down(live, flight):
            raise WrongState(f"flight {key.id} has taken off; end it once it has landed")
        return self._close(flight, FlightState.CANCELLED, flight.plan, actor)

    def activate(self, key: FlightKey, now_s: float, *, version: int | None = None) -> Flight:
        """Say that the aircraft is about to fly. Just before its take-off, no other flight can displace it then."""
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
        return self._close(flight, FlightState.ENDED, flown_by(live.airspace, flight, live.now_s), actor)

    def report(self, key: FlightKey, telemetry: Telemetry, now_s: float) -> Flight:
        """Take in a position, and return the flight as it then stands. `take_reports` also tells if it was dropped."""
        live, flight = self._state, self._current(key, None, now_s)
        first = len(live.events)
        if (fault := self.take_reports([(key, telemetry)], now_s)[0]) and (
            telemetry.time_s > live.now_s + MAX_CLOCK_LEAD_S
        ):
            raise fault
        versions = [event.flight for event in live.events[first:] if event.flight]
        return next((version for version in reversed(versions) if version.key == key), flight)

    def take_reports(self, reports: Sequence[tuple[FlightKey, Telemetry]], now_s: float) -> list[AirlaneError | None]:
        """Take in positions, passing over flights that are not open. Returns, for each, why it was dropped."""
        live = self._at(now_s)
        with live.atomic():
            take = reporting.take_routine_report if live.is_interrupted else reporting.take_report
            faults = [take(live, key, report) for key, report in reports]
            if not live.is_interrupted:
                self._settle()
            reporting.note_answered(live, (key for key, _ in reports))
            self._proximity.alert({key for (key, _), fault in zip(reports, faults, strict=True) if not fault})
        return faults

    def routine_reports_only(self) -> AbstractContextManager[None]:
        """For a handler of the planner's preemption, which is on only where no other aircraft in the air is moved.

        Inside, `take_reports` raises `NotRoutine` for all but a report that changes no flight, and `commit` covers
        those reports alone. No other call may be made.
        """
        return self._state.interrupted()

    def add_zone(self, zone: Zone, actor: str, now_s: float) -> ZoneOutcome:
        return self.add_zones([zone], actor, now_s)

    def add_zones(self, zones: Sequence[Zone], actor: str, now_s: float, *, dry_run: bool = False) -> ZoneOutcome:
        live, added = self._at(now_s), self._zones.checked_as_new(zones)
        with self._settling() as savepoint:
            touched = self._zones.add(added, actor)
        outcome = outcome_of(live, live.events[savepoint.events :], added, touched)
        if dry_run:
            live.roll_back(savepoint)
        return outcome

    def remove_zone(self, zone_id: str, actor: str, now_s: float) -> ZoneOutcome:
        live = self._at(now_s)
        if zone_id not in self.zones:
            raise NotFound(f"there is no zone {zone_id}")
        with self._settling() as savepoint:
            self._zones.remove([zone_id], actor)
        return outcome_of(live, live.events[savepoint.events :])

    def book_area(
        self,
        key: AreaKey,
        intent: Intent,
        now_s: float,
        *,
        dry_run: bool = False,
        request: AreaRequest | None = None,
        digest: str = "",
    ) -> AreaBooking | Rejection:
        """Hold volumes off the lanes. `request` is what `area_geometry` made them from, if anything."""
        self._at(now_s)
        with self._settling():
            return self._areas.book(key, intent, dry_run=dry_run, request=request, digest=digest)

    def change_area(
        self,
        key: AreaKey,
        intent: Intent,
        now_s: float,
        *,
        version: int | None = None,
        dry_run: bool = False,
        request: AreaRequest | None = None,
    ) -> AreaBooking | Rejection:
        """Give an area other volumes, another priority or another state. After a rejection it stays as it was."""
        self._at(now_s)
        with self._settling():
            return self._areas.change(key, intent, version=version, dry_run=dry_run, request=request)

    def end_area(self, key: AreaKey, now_s: float, *, version: int | None = None, actor: str = "") -> AreaBooking:
        """Free an area in which nothing flies."""
        self._at(now_s)
        with self._settling():
            return self._areas.end(key, version, actor or key.operator)

    def set_foreign_intents(self, changes: Mapping[str, Intent | None], now_s: float) -> None:
        """Take in other USSs' intents and constraints by name, or None for one that has gone."""
        live = self._at(now_s)
        with self._settling():
            intents.hold(live, changes)
            self._areas.review_foreign(changes)

    def listen(self, *, paused: Window | None = None, clock_errors_s: tuple[float, ...] = ()) -> None:
        """Say when the USS could not hear, and how far its clock has been stepped. Neither is an aircraft's silence."""
        if paused:
            self._state.listening.paused(paused)
        self._state.listening.clock_errors_s = clock_errors_s

    def due(self, now_s: float) -> bool:
        """Whether `advance` has anything to do."""
        live = self._state
        live.listening.begin(now_s)
        is_timer_due = bool(self._zones.expired(now_s) or self._timers.next_due(now_s)) or self._areas.due(now_s)
        return is_timer_due or intents.is_due(live, now_s) or closed_airspace.is_unsettled(live, now_s)

    def advance(self, now_s: float) -> None:
        """Do all that has fallen due."""
        live = self._at(now_s)
        live.listening.begin(live.now_s)
        with self._settling():
            with live.closing_together():
                while action := self._timers.next_due(live.now_s):
                    action()
            if expired := self._zones.expired(live.now_s):
                self._zones.remove(expired, "")
            self._areas.expire()
            if over := intents.expire(live):
                self._areas.review_foreign(dict.fromkeys(over))
        self.planner.forget(live.now_s)
        self._priorities.keep_up()
        self._proximity.forget_closed()

    @contextmanager
    def _settling(self) -> Iterator[Savepoint]:
        """A change that may close or open airspace for other flights, with all that follows from it."""
        with self._state.atomic() as savepoint:
            yield savepoint
            self._settle()

    def _settle(self) -> None:
        closed_airspace.settle(self._state)
        intents.review(self._state)
        self._areas.review_aircraft()

    def _at(self, now_s: float) -> LiveState:
        self._state.now_s = max(self._state.now_s, now_s)
        return self._state

    def _close(self, flight: Flight, state: FlightState, plan: Plan, actor: str | None) -> Flight:
        key = flight.key
        note = f"{state} by {'its operator' if actor in (None, key.operator) else 'an authority'}"
        with self._settling(), self.planner.preemption:
            changes = {"state": state, "plan": plan, "hold_id": "", **UNPROTECTED}
            return self._state.revise(key, EventKind(state), note, actor=actor or key.operator, **changes)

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
        return request.as_booked(now_s)

    def _limited(self, request: GroupRequest) -> GroupRequest:
        """The request with the USS's own limit on each of its sorties."""
        if (most_s := self._state.settings.max_airborne_s) is None:
            return request
        stops = [number for number in range(len(request.groups)) if request.stop_at(number) is Stop.LAND]
        return replace(request, limits=(*request.limits, *(Limit(*ends, most_s) for ends in pairwise(stops))))

    def _proposed(self, steps: Steps, visits: Sequence[Visit]) -> ProposedPath:
        if visits and visits[0].depart_s > self._state.now_s + HORIZON_S + MAX_DURATION_S:
            raise InvalidInput("path", f"takes off beyond the {HORIZON_S / 86_400:g} days for which bookings are open")
        return steps, visits

    def _options(self, request: GroupRequest, path: ProposedPath | None) -> list[Option]:
        """The ways to answer a request, the best first. Call it within the planner's budget."""
        if not path and (plan := self._lead.plan):
            options = self._options(request, (plan.steps, plan.visits))
            if isinstance(options[0].found, Plan) and options[0].found.visits[0].depart_s >= self._lead.from_s:
                return options
        now_s, most_s, request = self._state.now_s, self._state.settings.max_airborne_s, self._limited(request)
        now_s = now_s if path else max(now_s, self._lead.from_s)
        if request.priority:
            options = self._priorities.options(request, path, now_s)
        else:
            options = [
                Option(self.planner.validate(request, *path, now_s) if path else self.planner.plan(request, now_s))
            ]
        if (live := self._state).held or live.own_volumes:
            options = self._with_clear_volumes(options, request, path, now_s)
        if most_s and isinstance(found := options[0].found, Rejection) and found.reason is Reason.LIMIT:
            return [Option(replace(found, message=f"{found.message}; this USS limits every sortie to {most_s:,g} s"))]
        return options

    def _with_clear_volumes(
        self, options: list[Option], request: GroupRequest, path: ProposedPath | None, now_s: float
    ) -> list[Option]:
        """The closures vouch for every plan but a very long one."""
        live, find = self._state, partial(priority.find, self.planner, path=path, now_s=now_s)

        def overlaps(found: Plan | Rejection, displaced: Sequence[Flight]) -> bool:
            is_coarse = isinstance(found, Plan) and may_be_coarse(found, live.airspace.tick_s)
            return is_coarse and intents.overlaps(live, cast(Plan, found), {flight.key for flight in displaced})

        last = Option(intents.with_clear_volumes(live, request, find)) if overlaps(*options[-1]) else options[-1]
        return [*(option for option in options[:-1] if not overlaps(*option)), last]

    def _book(self, operator: str, request: GroupRequest, path: ProposedPath | None) -> Flight | Rejection:
        if FlightKey(operator, request.id) in self.flights:
            raise WrongState(f"flight {request.id} is booked already")
        with self.planner.budget:
            return self._admit(self._options(request, path), partial(Flight, operator, request), EventKind.APPROVED)

    def _admit(self, options: list[Option], flying: Callable[[Plan], Flight], kind: EventKind) -> Flight | Rejection:
        """Take the first option that works out. The last always does."""
        live = self._state
        for found, displaced in options[:-1]:
            with live.atomic() as savepoint:
                if isinstance(found, Plan) and priority.take_airspace(live, flight := flying(found), kind, displaced):
                    return flight
                live.roll_back(savepoint)
        if isinstance(found := options[-1].found, Rejection):
            return found
        with live.atomic():
            return live.announce(flight := flying(found), kind, actor=flight.operator)

    def _change_under_way(self, flight: Flight, request: GroupRequest, progress: Progress) -> Plan | Rejection:
        reached = len(progress.visits)
        if reached >= len(flight.request.groups):
            raise WrongState(f"flight {flight.request.id} is landing")
        if request.groups[:reached] != flight.request.groups[:reached] or len(request.groups) <= reached:
            raise InvalidInput("groups", f"the flight has reached its first {reached}; keep them and add at least one")
        if request.time_margin_s != flight.request.time_margin_s:
            raise InvalidInput("time_margin_s", f"must stay {flight.request.time_margin_s:g} once the flight has left")
        self.planner.check_waypoints(request)
        live, request = self._state, self._limited(request)

        def go_on(asked: GroupRequest) -> Plan | Rejection:
            return live.replanner.go_on(replace(flight, request=asked, diverted=False), progress)

        if live.held or live.own_volumes:
            bent_s = (progress.tick - live.airspace.settle_ticks) * live.airspace.tick_s
            found = intents.with_clear_volumes(live, request, go_on, after_s=bent_s)
        else:
            found = go_on(request)
        if isinstance(found, Plan):
            return found
        return Rejection(found.reason, "no trajectory from the aircraft's position fits the new request")
