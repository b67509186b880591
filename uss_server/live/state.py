"""The open flights and the zones, the reservations that follow from them, and a journal that can undo any change."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from core.airspace.airspace import moves_near_spot
from core.arrays import Floats, Ints
from core.flights import GROUND, Event, EventKind, Flight, FlightKey, FlightState, Plan, Telemetry, Track
from core.intents import Intent, Volume4D
from core.planning.boxes import MARGIN_S
from core.planning.closures import Closure, TimedClosure, tick_windows
from core.planning.envelopes import in_metres, pieces_left_out
from core.planning.flight_volumes import may_be_coarse, protected_volume, route_volumes, standing_volume, top_m
from core.planning.footprint import moves_in
from core.planning.intent_closures import box_reach, closure_of, moves_closed_by
from core.planning.planner import Planner
from core.planning.replanning import Replanner
from core.volumes import VolumeArrays
from core.zones import Window, Zone, ZoneKind
from uss_server.live.contact import NO_CONTACT, Contact, Listening
from uss_server.live.settings import LiveSettings

CONTINGENCY_HOLD = "(contingency)"
"""The `hold_id` of a flight that waits for protected airspace to open. It does not say whose that is."""
ZONE_HOLD = "(zones)"
"""Of a flight that is still closed in after the zone that it waited for has gone."""
OPERATOR_HOLD = "(operator)"
"""Of an aircraft that is on the ground against its plan. Only its operator sends it up again."""
INTENT_HOLD = "(intents)"
"""Of a flight that waits for airspace which an area booking, a constraint or another USS's operation holds."""
RESERVED_IDS = (CONTINGENCY_HOLD, ZONE_HOLD, OPERATOR_HOLD, INTENT_HOLD)


class NotRoutine(Exception):
    """A report would change a flight, or concerns one with changes that are not committed."""


class Savepoint(NamedTuple):
    changes: int
    events: int


class Spot(NamedTuple):
    """Names the place on the ground where a held aircraft stands."""

    flight: FlightKey


class ReplacedPlan(NamedTuple):
    """Names a piece of a plan that was replaced after its aircraft was last heard."""

    flight: FlightKey
    piece: int
    margin_s: float


@dataclass(frozen=True, slots=True)
class Held:
    """Names what an intent closes: another USS's by its text, and an area booking's by its key."""

    name: Hashable


class HeldIntent(NamedTuple):
    intent: Intent
    volumes: VolumeArrays
    closure: TimedClosure


@dataclass(frozen=True, slots=True)
class OwnVolumes:
    """Names what a flight's published volumes close, where they may not overlap."""

    flight: FlightKey


class Timer(Enum):
    REVIEW = auto()
    """When to look for flights in airspace that is kept for an aircraft."""
    RETRY = auto()
    """When to try the waiting flights again."""
    RETRIED = auto()
    INTENT_ENDS = auto()
    """No foreign intent is over before this."""


class LiveState:
    """A zone closes airspace under its id, a flight under its key, and all else under one of the names above."""

    def __init__(self, planner: Planner, settings: LiveSettings) -> None:
        self.planner, self.airspace, self.settings = planner, planner.airspace, settings
        self.replanner = Replanner(
            planner, airborne_delay_s=settings.airborne_delay_s, hold_hover_s=settings.hold_hover_s
        )
        envelope = self.airspace.city.settings.envelope()
        self.deviation_m = envelope.horizontal_m or settings.deviation_m
        """How far over the ground an aircraft may be from its plan."""
        self.has_floor = float(self.airspace.city.points[:, 2].min()) > 1
        """Where the lowest layer is at ground level, height cannot tell whether an aircraft has landed."""
        self.map_radius_m = self.airspace.radius_m
        self.flights: dict[FlightKey, Flight] = {}
        self.reserved: dict[FlightKey, Plan] = {}
        self.zones: dict[str, Zone] = {}
        self.protections: dict[FlightKey, Zone] = {}
        self.spots: dict[Spot, tuple[int, Window]] = {}
        self.replaced_plans: dict[ReplacedPlan, Track] = {}
        self.reports: dict[FlightKey, Telemetry] = {}
        """The latest believed report of each flight."""
        self.contacts: dict[FlightKey, Contact] = {}
        self.listening = Listening()
        self.kept_since: dict[Hashable, int] = {}
        """The airspace that other flights must leave for an aircraft, each with a serial number."""
        self.reviewed_to: dict[FlightKey, int] = {}
        """Each flight's plan has been held against the kept airspace up to this serial number."""
        self.unaware_of_zones: dict[FlightKey, bool] = {}
        """Flights that are back from a silence in which a zone closed on their plans."""
        self.held: dict[Hashable, HeldIntent] = {}
        self.foreign_intents: dict[str, Intent] = {}
        self.own_volumes: dict[FlightKey, TimedClosure] = {}
        self.unaware_of_intents: dict[FlightKey, bool] = {}
        """Flights that were silent when an intent came over their plans."""
        self.replanned: dict[FlightKey, bool] = {}
        """Flights whose new volumes are yet to be held against others'."""
        self.timers: dict[Timer, float] = {}
        self.events: list[Event] = []
        self.new_reports: dict[FlightKey, Telemetry] = {}
        self.uncommitted: set[FlightKey] = set()
        """At least the flights of which anything has changed since the last commit."""
        self.is_interrupted = False
        self.now_s = -math.inf
        """The latest time seen. Nothing is planned before it, so what lies behind it need not be released."""
        self.changed: set[FlightKey] = set()
        """Flights whose version or report has changed, or changed back, since the timers last looked."""
        self.moved: set[FlightKey] = set()
        """The same, since the proximity check last looked."""
        self.changed_for: dict[Hashable, set[FlightKey]] = {}
        """Whoever adds a set here finds in it each flight whose version or reservation changes, or changes back."""
        self.first_zone_end_s = math.inf
        self._paths: dict[int, tuple[Plan, Floats]] = {}
        self._serials = count(1)
        self._to_close: set[FlightKey] | None = None
        self._undo: list[Callable[[], None]] = []

    def contact(self, key: FlightKey) -> Contact:
        return self.contacts.get(key, NO_CONTACT)

    def path_of(self, plan: Plan) -> Floats:
        """All of a plan's sorties in metres. Every report needs it, so it is kept while the plan is current."""
        if id(plan) not in self._paths:
            if len(self._paths) > 2 * len(self.reports):
                current = (id(self.flights[key].plan) for key in self.reports)
                self._paths = {known: self._paths[known] for known in current if known in self._paths}
            self._paths[id(plan)] = plan, np.asfortranarray(in_metres(self.airspace, np.concatenate(plan.sorties)))
        return self._paths[id(plan)][1]

    def is_weather_hold(self, area: Hashable) -> bool:
        return isinstance(area, str) and area in self.zones and self.zones[area].kind is ZoneKind.HOLD

    def wait_ends_s(self, flight: Flight) -> float:
        """When a flight that waits on the ground is given up. It waits out a weather hold however long that takes."""
        if self.is_weather_hold(flight.hold_id):
            return math.inf
        landed_s = float(flight.plan.steps[-1:, 0].sum()) * self.airspace.tick_s
        due_s = (flight.request.start_s or 0.0) + max([0.0, *(one.seconds for one in flight.request.deadlines)])
        return max(landed_s, due_s) + self.planner.settings.max_delay_s + self.settings.contingency_s

    def announce(self, flight: Flight, kind: EventKind, *, actor: str = "") -> Flight:
        """Make this the flight's current version."""
        if self.is_interrupted:
            raise NotRoutine
        self.set_flight(flight)
        self.events.append(Event(kind, self.now_s, actor, flight, detail=flight.note))
        return flight

    def revise(self, key: FlightKey, kind: EventKind, note: str, *, actor: str = "", **changes: Any) -> Flight:
        """Make the flight's next version."""
        old = self.flights[key]
        if "plan" in changes and (self.held or self.own_volumes) and self._may_overlap(changes["plan"]):
            self.set_value(self.replanned, key, True)
        return self.announce(replace(old, version=old.version + 1, note=note, **changes), kind, actor=actor)

    def set_flight(self, flight: Flight) -> None:
        key, current = flight.key, flight if flight.state.is_open else None
        old = self.flights.get(key)
        self.uncommitted.add(key)
        self._change(self._put_flight, self.flights, key, current)
        self._change(self._put_reserved, self.reserved, key, current and current.plan)
        if not self.settings.equal_priority_overlaps:
            self._keep_own_volumes(key, old, current)
        if old or flight.protected or flight.hold_id:
            self._keep_airspace(key, old, current)
        if current is None:
            self.set_report(key, None)
            self.set_value(self.contacts, key, None)
            self.set_value(self.reviewed_to, key, None)
        elif not old or old.plan is not flight.plan:
            if self.kept_since:
                self.mark_reviewed(key)
            if old and key in self.contacts and self.contacts[key].last_plan is None:
                self.set_contact(key, last_plan=old.plan)

    def load_flights(self, flights: Sequence[Flight]) -> None:
        """Their order is not known, so none counts as planned after the airspace that another of them keeps."""
        serial = next(self._serials)
        for flight in flights:
            self.set_flight(flight)
        for flight in flights:
            if self.reviewed_to.get(flight.key, 0) > serial:
                self.set_value(self.reviewed_to, flight.key, serial)

    def release(self, key: FlightKey) -> None:
        """Free all that a flight reserves and closes, until its next version or a roll-back."""
        self.uncommitted.add(key)
        self._change(self._put_reserved, self.reserved, key, None)
        self._change(self._put_own_volumes, self.own_volumes, key, None)
        self._change(self._put_protection, self.protections, key, None)
        self._change(self._put_spot, self.spots, Spot(key), None)

    def set_zones(self, zones: Mapping[str, Zone | None]) -> None:
        self._undo.append(partial(self._put_zones, {zone_id: self.zones.get(zone_id) for zone_id in zones}))
        self._put_zones(zones)

    def set_held(self, held: Mapping[Hashable, HeldIntent | None]) -> None:
        self._undo.append(partial(self._put_held, {name: self.held.get(name) for name in held}))
        self._put_held(held)

    def own_volumes_touched(self, plan: Plan) -> list[FlightKey]:
        touched = self.planner.closures_touched(plan, self.now_s) if self.own_volumes else ()
        return sorted(area.flight for area in touched if isinstance(area, OwnVolumes))

    def set_report(self, key: FlightKey, report: Telemetry | None) -> None:
        self._change(self._put_report, self.reports, key, report)
        self.set_value(self.new_reports, key, report)

    def set_contact(self, key: FlightKey, **changes: Any) -> None:
        if not self.is_interrupted:
            self.uncommitted.add(key)
        self.set_value(self.contacts, key, self.contact(key)._replace(**changes))

    def set_value(self, values: dict[Any, Any], key: Hashable, value: object) -> None:
        """Change one of the plain dictionaries through the journal. None deletes."""
        self._change(partial(_put, values), values, key, value)

    def mark_reviewed(self, key: FlightKey) -> None:
        self.set_value(self.reviewed_to, key, next(self._serials))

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

    @contextmanager
    def closing_together(self) -> Iterator[None]:
        """For a block that plans nothing: its protections close airspace when it ends, all in one go."""
        self._to_close = keys = set[FlightKey]()
        try:
            yield
        finally:
            self._to_close = None
            if zones := {key: self.protections[key] for key in sorted(keys) if key in self.protections}:
                self.planner.close_all(zones)

    @contextmanager
    def interrupted(self) -> Iterator[None]:
        """The block has a journal of its own, and can make no version. What it does not commit is undone."""
        journal, self.is_interrupted = (self._undo, self.events, self.new_reports), True
        self.commit()
        try:
            yield
        finally:
            self.roll_back(Savepoint(0, 0))
            (self._undo, self.events, self.new_reports), self.is_interrupted = journal, False

    def commit(self) -> None:
        self._undo, self.events, self.new_reports = [], [], {}
        if not self.is_interrupted:
            self.uncommitted.clear()

    def _may_overlap(self, plan: Plan) -> bool:
        """Closures keep the boxes of single ticks apart. An aircraft in the air may have had to cross them."""
        is_under_way = bool(plan.sorties and plan.sorties[0][0, 0] - plan.envelope.time_s <= self.now_s)
        return (is_under_way and bool(self.own_volumes)) or may_be_coarse(plan, self.airspace.tick_s)

    def _keep_own_volumes(self, key: FlightKey, old: Flight | None, new: Flight | None) -> None:
        if not (old and new and old.plan is new.plan and key in self.own_volumes):
            airspace = self.airspace
            closure = new and closure_of(airspace, VolumeArrays(route_volumes(airspace, new.plan)), box_reach(airspace))
            self._change(self._put_own_volumes, self.own_volumes, key, closure)

    def _keep_airspace(self, key: FlightKey, old: Flight | None, new: Flight | None) -> None:
        """Close what the new version keeps for its aircraft, and set the timers for those whom that concerns."""
        protection, spot, had_spot = self._protection(new), self._spot(new), Spot(key) in self.kept_since
        if protection != self.protections.get(key):
            self._change(self._put_protection, self.protections, key, protection)
        if spot != self.spots.get(Spot(key)):
            self._change(self._put_spot, self.spots, Spot(key), spot)
        if _displacing(new) != _displacing(old):
            self._note_kept(key, _displacing(new) is not None)
        if spot != self._spot(old) or had_spot != (spot is not None):
            self._note_kept(Spot(key), spot is not None)
        if bool(new and new.link_lost) != bool(old and old.link_lost):
            self._keep_replaced_plan(key, new)
        if (old and old.protected and not protection) or (had_spot and not spot):
            self.set_value(self.timers, Timer.RETRY, -math.inf)

    def _keep_replaced_plan(self, key: FlightKey, flight: Flight | None) -> None:
        """A silent aircraft may be flying the plan that it had when it was last heard."""
        pieces: dict[ReplacedPlan, Track | None] = {x: None for x in self.replaced_plans if x.flight == key}
        if flight and flight.link_lost and (last_plan := self.contact(key).last_plan):
            left = pieces_left_out(last_plan, flight.plan, self.now_s)
            pieces |= {ReplacedPlan(key, number, last_plan.envelope.time_s): x for number, x in enumerate(left)}
        for name, piece in pieces.items():
            self._change(self._put_replaced_plan, self.replaced_plans, name, piece)
            self._note_kept(name, piece is not None)

    def _note_kept(self, area: Hashable, is_kept: bool) -> None:
        self.set_value(self.kept_since, area, next(self._serials) if is_kept else None)
        if is_kept:
            self.set_value(self.timers, Timer.REVIEW, -math.inf)

    def _protection(self, flight: Flight | None) -> Zone | None:
        if flight is None or flight.protected is None:
            return None
        # Release 1 stored no window.
        planned_s = max([flight.request.start_s or 0.0, *(sortie[-1, 0] for sortie in flight.plan.sorties)])
        during = flight.protected_during or Window(end_s=planned_s + self.settings.contingency_s)
        return Zone("protected", (flight.protected,), (during,))

    def _spot(self, flight: Flight | None) -> tuple[int, Window] | None:
        if not (flight and flight.hold_id and len(flight.plan.steps) and self.airspace.graph.reserves_ground):
            return None
        tick, vertex, layer = flight.plan.steps[-1].tolist()
        return (vertex, Window(tick * self.airspace.tick_s, self.wait_ends_s(flight))) if layer == GROUND else None

    def _change(self, put: Callable[[Any, Any], None], current: dict[Any, Any], key: Hashable, value: object) -> None:
        if (old := current.get(key)) is not value:
            put(key, value)
            self._undo.append(partial(put, key, old))

    def _put_flight(self, key: FlightKey, flight: Flight | None) -> None:
        _put(self.flights, key, flight)
        self.changed.add(key)
        for changed in self.changed_for.values():
            changed.add(key)
        if key in self.reports:
            self.moved.add(key)

    def _put_report(self, key: FlightKey, report: Telemetry | None) -> None:
        _put(self.reports, key, report)
        self.changed.add(key)
        self.moved.add(key)

    def _put_reserved(self, key: FlightKey, plan: Plan | None) -> None:
        if (old := self.reserved.get(key)) is not None:
            self.planner.release(self.unflown(old))
        if plan is not None:
            self.planner.reserve(self.unflown(plan))
        _put(self.reserved, key, plan)
        for changed in self.changed_for.values():
            changed.add(key)

    def unflown(self, plan: Plan) -> Plan:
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

    def _put_own_volumes(self, key: FlightKey, closure: TimedClosure | None) -> None:
        if closure is None:
            self.planner.reopen(OwnVolumes(key))
        else:
            self.planner.closures.add({OwnVolumes(key): closure})
        _put(self.own_volumes, key, closure)

    def _put_held(self, held: Mapping[Hashable, HeldIntent | None]) -> None:
        added: dict[Hashable, TimedClosure] = {}
        for name, new in held.items():
            old = self.held.pop(name, None)
            if new is None:
                self.planner.reopen(Held(name))
                continue
            self.held[name] = new
            if not old or old.closure is not new.closure:
                added[Held(name)] = new.closure
        self.planner.closures.add(added)

    def _close_volume(self, key: Hashable, volume: Volume4D, also: Ints) -> None:
        """Keep other flights' volumes out of one that is published for an aircraft."""
        airspace, during = self.airspace, Window(volume.start_s - 2 * MARGIN_S, volume.end_s + 2 * MARGIN_S)
        moves = np.union1d(moves_closed_by(airspace, volume, box_reach(airspace)), also)
        self.planner.closures.add({key: Closure(airspace, moves, tick_windows(airspace, [during]))})

    def _put_spot(self, key: Spot, spot: tuple[int, Window] | None) -> None:
        if spot is None:
            self.planner.reopen(key)
        elif not self.settings.equal_priority_overlaps:
            self._close_volume(key, standing_volume(self.airspace, *spot), moves_near_spot(self.airspace, spot[0]))
        else:
            self.planner.hold_spot(*spot, key=key)
        _put(self.spots, key, spot)

    def _put_protection(self, key: FlightKey, zone: Zone | None) -> None:
        if zone is None:
            self.planner.reopen(key)
        elif not self.settings.equal_priority_overlaps:
            city = self.airspace.city
            volume = protected_volume(zone.volumes[0], zone.windows[0], (), top_m(city.settings), city.terrain)
            self._close_volume(key, volume, moves_in(self.airspace, zone.volumes))
        elif self._to_close is None:
            self.planner.close(zone, key=key)
        else:
            self._to_close.add(key)
        _put(self.protections, key, zone)

    def _put_replaced_plan(self, key: ReplacedPlan, piece: Track | None) -> None:
        if piece is None:
            self.planner.reopen(key)
        else:
            self.planner.close_track(piece, key.margin_s, key=key)
        _put(self.replaced_plans, key, piece)

    def _put_zones(self, zones: Mapping[str, Zone | None]) -> None:
        for zone_id, zone in zones.items():
            if self.zones.pop(zone_id, None):
                self.planner.reopen(zone_id)
            if zone is not None:
                self.zones[zone_id] = zone
        if added := {zone_id: zone for zone_id, zone in zones.items() if zone is not None}:
            self.planner.close_all(added)
            self.first_zone_end_s = min(self.first_zone_end_s, *map(zone_end_s, added.values()))


def zone_end_s(zone: Zone) -> float:
    return max(window.end_s for window in zone.windows)


def _displacing(flight: Flight | None) -> object:
    """A flight's protection, if other plans must leave it. While it may only be a report behind, it bars new ones."""
    if flight and flight.protected and (flight.link_lost or flight.state is not FlightState.ACTIVATED):
        return flight.protected, flight.protected_during
    return None


def _put(values: dict[Any, Any], key: Hashable, value: object) -> None:
    if value is None:
        del values[key]
    else:
        values[key] = value
