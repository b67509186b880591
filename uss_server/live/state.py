"""The open flights and the zones, the reservations that follow from them, and a journal that can undo any change."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from core.flights import GROUND, Event, EventKind, Flight, FlightKey, Plan, Telemetry
from core.planning.planner import Planner
from core.planning.replanning import Replanner
from core.zones import Zone
from uss_server.live.settings import LiveSettings


class Savepoint(NamedTuple):
    changes: int
    events: int


class Spot(NamedTuple):
    """Names the place on the ground where a held aircraft stands."""

    flight: FlightKey


class LiveState:
    """A zone closes airspace under its id, a flight's protected volume under its key, and its spot as a `Spot`."""

    def __init__(self, planner: Planner, settings: LiveSettings) -> None:
        self.planner, self.airspace, self.settings = planner, planner.airspace, settings
        self.replanner = Replanner(
            planner, airborne_delay_s=settings.airborne_delay_s, hold_hover_s=settings.hold_hover_s
        )
        envelope = self.airspace.city.settings.envelope()
        self.deviation_m = envelope.horizontal_m or settings.deviation_m
        """How far over the ground an aircraft may be from its plan."""
        self.flights: dict[FlightKey, Flight] = {}
        self.zones: dict[str, Zone] = {}
        self.protections: dict[FlightKey, Zone] = {}
        self.spots: dict[Spot, Plan] = {}
        self.reports: dict[FlightKey, Telemetry] = {}
        self.events: list[Event] = []
        self.new_reports: dict[FlightKey, Telemetry] = {}
        self.now_s = -math.inf
        """The latest time seen. Nothing is planned before it, so what lies behind it need not be released."""
        self.changed: set[FlightKey] = set()
        """Flights whose version or report has changed, or changed back, since the timetable last looked."""
        self._reserved: dict[FlightKey, Plan] = {}
        self._undo: list[Callable[[], None]] = []

    def closed_areas(self) -> Iterator[tuple[Hashable, Zone]]:
        yield from self.zones.items()
        yield from self.protections.items()

    def kept_for_aircraft(self) -> dict[Hashable, object]:
        """Protected volumes and spots. A value changes when its place does."""
        return {**self.protections, **self.spots}  # type: ignore[dict-item]

    def announce(self, flight: Flight, kind: EventKind, *, actor: str = "") -> Flight:
        """Make this the flight's current version."""
        self.set_flight(flight)
        self.events.append(Event(kind, self.now_s, actor, flight, detail=flight.note))
        return flight

    def revise(self, key: FlightKey, kind: EventKind, note: str, *, actor: str = "", **changes: Any) -> Flight:
        """Make the flight's next version."""
        old = self.flights[key]
        return self.announce(replace(old, version=old.version + 1, note=note, **changes), kind, actor=actor)

    def set_flight(self, flight: Flight) -> None:
        key, is_open = flight.key, flight.state.is_open
        self.set_protection(key, Zone("protected", (flight.protected,)) if is_open and flight.protected else None)
        self._change(self._put_flight, self.flights, key, flight if is_open else None)
        self.set_reserved(key, flight.plan if is_open else None)
        if not is_open:
            self.set_report(key, None)

    def set_reserved(self, key: FlightKey, plan: Plan | None) -> None:
        """Change what a flight reserves ahead of its next version. The new plan must be free."""
        self._change(self._put_reserved, self._reserved, key, plan)
        if self.airspace.graph.reserves_ground:
            stands = plan and self.flights[key].hold_id and len(plan.steps) and plan.steps[-1, 2] == GROUND
            self._change(self._put_spot, self.spots, Spot(key), plan if stands else None)

    def set_protection(self, key: FlightKey, zone: Zone | None) -> None:
        if zone != self.protections.get(key):
            self._change(partial(self._put_area, self.protections), self.protections, key, zone)

    def set_zone(self, zone_id: str, zone: Zone | None) -> None:
        self._change(partial(self._put_area, self.zones), self.zones, zone_id, zone)

    def set_report(self, key: FlightKey, report: Telemetry | None) -> None:
        self._change(self._put_report, self.reports, key, report)
        self._change(partial(_put, self.new_reports), self.new_reports, key, report)

    def savepoint(self) -> Savepoint:
        return Savepoint(len(self._undo), len(self.events))

    def roll_back(self, to: Savepoint) -> None:
        while len(self._undo) > to.changes:
            self._undo.pop()()
        del self.events[to.events :]

    @contextmanager
    def atomic(self) -> Iterator[Savepoint]:
        """Undo the block's changes if it raises."""
        savepoint = self.savepoint()
        try:
            yield savepoint
        except BaseException:
            self.roll_back(savepoint)
            raise

    def commit(self) -> None:
        self._undo, self.events, self.new_reports = [], [], {}

    def _change(self, put: Callable[[Any, Any], None], current: dict[Any, Any], key: Hashable, value: object) -> None:
        if (old := current.get(key)) is not value:
            put(key, value)
            self._undo.append(partial(put, key, old))

    def _put_flight(self, key: FlightKey, flight: Flight | None) -> None:
        _put(self.flights, key, flight)
        self.changed.add(key)

    def _put_report(self, key: FlightKey, report: Telemetry | None) -> None:
        _put(self.reports, key, report)
        self.changed.add(key)

    def _put_reserved(self, key: FlightKey, plan: Plan | None) -> None:
        if (old := self._reserved.get(key)) is not None:
            self.planner.release(self._unflown(old))
        if plan is not None:
            self.planner.reserve(self._unflown(plan))
        _put(self._reserved, key, plan)

    def _put_spot(self, spot: Spot, plan: Plan | None) -> None:
        if plan is None:
            self.planner.reopen(spot)
        else:
            self.planner.hold_spot(plan, key=spot)
        _put(self.spots, spot, plan)

    def _unflown(self, plan: Plan) -> Plan:
        tick_s = self.airspace.tick_s
        if not len(plan.steps) or plan.steps[0, 0] * tick_s >= self.now_s:
            return plan
        if plan.steps[-1, 0] * tick_s + plan.envelope.time_s <= self.now_s:
            return replace(plan, steps=plan.steps[-1:])
        # Past steps would still block the flight's own next plan: within its time margin, or when it is retimed.
        back_ticks = 2 * self.airspace.tick_from(plan.envelope.time_s)
        back_ticks += 2 * self.airspace.longest_move_ticks if plan.envelope.horizontal_m else 0
        under_way = np.searchsorted(plan.steps[:, 0], self.airspace.tick_at(self.now_s) - back_ticks, side="right") - 1
        return replace(plan, steps=plan.steps[max(under_way, 0) :])

    def _put_area(self, areas: dict[Any, Zone], key: Hashable, zone: Zone | None) -> None:
        if zone is None:
            self.planner.reopen(key)
        else:
            self.planner.close(zone, key=key)
        _put(areas, key, zone)


def _put(values: dict[Any, Any], key: Hashable, value: object) -> None:
    if value is None:
        del values[key]
    else:
        values[key] = value
