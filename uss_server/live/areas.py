"""The open area bookings, and every change to them. Lane traffic goes round them as round any held intent."""

import math
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from core.area_bookings import AreaBooking, AreaKey, AreaRequest
from core.errors import NotFound, StaleVersion, WrongState
from core.flights import Event, EventKind, FlightState, Reason, Rejection
from core.formats.times import iso_time
from core.intents import UNKNOWN_PRIORITY, Intent
from core.limits import HORIZON_S
from core.planning.area_geometry import AreaGeometry
from core.volumes import intersect
from uss_server.live import area_conflicts as texts
from uss_server.live import intents
from uss_server.live.area_checks import NOMINAL, check_intent, check_step
from uss_server.live.area_conflicts import AreaConflicts, InTheWay, Obstacle, has_begun
from uss_server.live.priority import replan_displaced
from uss_server.live.state import LiveState

LATER_TRIES = 8
"""How many later starts are tried, to tell a rejected operator when its volumes are free."""
MOST_CONFLICTS = 20
"""Of one kind, named in an area's `conflicts`."""


class Areas:
    """All that it keeps goes through the journal of `live`."""

    def __init__(self, live: LiveState) -> None:
        self.open: dict[AreaKey, AreaBooking] = {}
        self.geometry = AreaGeometry(live.airspace.city)
        self._live = live
        self._conflicts = AreaConflicts(live, self.open, self.geometry)
        self._upkeep: dict[str, Any] = {"first_end_s": math.inf, "aircraft": ()}

    def load(self, areas: Iterable[AreaBooking]) -> None:
        if versions := {area.key: area for area in areas}:
            self._keep(versions.values())
            intents.put(self._live, {key: x.intent if x.state.is_open else None for key, x in versions.items()})

    def book(
        self, key: AreaKey, intent: Intent, *, dry_run: bool, request: AreaRequest | None, digest: str
    ) -> AreaBooking | Rejection:
        if key in self.open:
            raise WrongState(f"area {key.id} is booked already")
        return self._decide(AreaBooking(key.operator, key.id, intent, request=request, digest=digest), None, dry_run)

    def change(
        self, key: AreaKey, intent: Intent, *, version: int | None, dry_run: bool, request: AreaRequest | None
    ) -> AreaBooking | Rejection:
        old = self._current(key, version)
        note = f"{'changed' if intent.state is old.state else intent.state} by its operator"
        changed = replace(old, intent=intent, version=old.version + 1, request=request, note=note)
        return self._decide(changed, old, dry_run)

    def end(self, key: AreaKey, version: int | None, actor: str) -> AreaBooking:
        area = self._current(key, version)
        state = FlightState.ENDED if has_begun(area, self._live.now_s) else FlightState.CANCELLED
        return self._close(
            area, state, f"{state} by {'its operator' if actor == key.operator else 'an authority'}", actor
        )

    def due(self, now_s: float) -> bool:
        return bool(self.open) and (
            self._upkeep["first_end_s"] <= now_s or self._aircraft() != self._upkeep["aircraft"]
        )

    def expire(self) -> None:
        if self._upkeep["first_end_s"] <= (now_s := self._live.now_s):
            for area in [area for area in self.open.values() if area.end_s <= now_s]:
                self._close(area, FlightState.ENDED, "its time has passed", "")

    def review_zones(self) -> None:
        self._review((texts.ZONE, texts.HOLD), self._conflicts.zones)

    def review_foreign(self, changes: Mapping[str, Intent | None]) -> None:
        kinds = (texts.CONSTRAINT, texts.OPERATION)
        arrived = [volume for intent in changes.values() if intent for volume in intent.all_volumes]
        concerned = [x for x in self.open.values() if x.conflicts or intersect(x.intent.all_volumes, arrived)]
        self._review(kinds, self._conflicts.foreign, concerned, changed=changes)

    def review_aircraft(self) -> None:
        if self.open and (aircraft := self._aircraft()) != self._upkeep["aircraft"]:
            self._live.set_value(self._upkeep, "aircraft", aircraft)
            self._review((texts.AIRCRAFT,), self._conflicts.aircraft)

    def _aircraft(self) -> tuple[object, ...]:
        """It changes whenever the airspace that is kept for aircraft does."""
        return *self._live.kept_since.items(), *self._live.planner.joins

    def _decide(self, area: AreaBooking, old: AreaBooking | None, dry_run: bool) -> AreaBooking | Rejection:
        """A nonconforming or contingent area is a fact, so it is never rejected, and others must get out of it."""
        live, now_s = self._live, self._live.now_s
        check_intent(area.intent, now_s)
        check_step(area.id, old.state if old else None, area.intent, now_s)
        if area.end_s <= now_s:
            return Rejection(Reason.PAST, f"the area ends at {iso_time(area.end_s)}, which has passed")
        is_nominal = area.state in NOMINAL
        was_held = partial(self.geometry.covers, old.intent.all_volumes if old else (), area.intent.all_volumes, now_s)
        # Flights have gone round what was held. With any tolerance, many small changes could grow it into them.
        minds_flights, only_shrinks = is_nominal and not was_held(exactly=True), was_held(exactly=False)
        met = self._conflicts.meeting(area, flights=minds_flights)
        barring = self._barring(met.obstacles, old, only_shrinks) if is_nominal else []
        if minds_flights and not barring:
            met = self._conflicts.with_published(area, met)
            barring = [x for x in met.obstacles if x.text == texts.FLIGHTS]
        if barring:
            return self._rejection(area, barring, with_advice=not only_shrinks)
        area = replace(area, conflicts=_named(x for x in met.obstacles if x.text != texts.UNKNOWN))
        if any(intersect(area.intent.volumes, x.volumes) for x in self._outranked_foreign(area)):
            area = replace(area, note="; ".join(filter(None, (area.note, texts.GIVES_WAY))))
        if not dry_run:
            self._take(area, met, EventKind.AREA_CHANGED if old else EventKind.AREA_BOOKED)
            if not is_nominal:
                intents.replan(live, self._conflicts.flights_to_move(area))
        return area

    def _outranked_foreign(self, area: AreaBooking) -> list[Intent]:
        foreign = self._live.foreign_intents.values()
        return [x for x in foreign if UNKNOWN_PRIORITY < x.priority < area.intent.priority and not x.is_constraint]

    def _barring(self, obstacles: list[Obstacle], old: AreaBooking | None, only_shrinks: bool) -> list[Obstacle]:
        """An area in use may be changed within a conflict that it is in already, so that its aircraft can get out.

        The standard allows any such change against an operation. Against all else the area may only shrink.
        """
        if not obstacles or old is None or old.state is FlightState.ACCEPTED:
            return obstacles
        before = {(x.text, x.source) for x in self._conflicts.meeting(old, flights=False).obstacles}
        return [
            x for x in obstacles if (x.text, x.source) not in before or not (only_shrinks or x.text == texts.OPERATION)
        ]

    def _rejection(self, area: AreaBooking, obstacles: list[Obstacle], *, with_advice: bool) -> Rejection:
        message = f"the area meets {', '.join(_named(obstacles))}"
        if with_advice and (free_s := self._free_from_s(area, obstacles)):
            message += f"; it is free for as long from {iso_time(free_s)}"
        return Rejection(obstacles[0].reason, message)

    def _free_from_s(self, area: AreaBooking, obstacles: list[Obstacle]) -> float | None:
        """A start, on a whole minute, at which the same volumes could be booked."""
        start_s = area.start_s
        for _ in range(LATER_TRIES):
            if (until_s := max(start_s, *(x.until_s for x in obstacles))) > self._live.now_s + HORIZON_S - 60:
                break
            start_s = 60 * max(math.ceil(until_s / 60), start_s // 60 + 1)
            delay_s = start_s - area.start_s
            later = (replace(x, start_s=x.start_s + delay_s, end_s=x.end_s + delay_s) for x in area.intent.volumes)
            moved = replace(area, intent=replace(area.intent, volumes=tuple(later)))
            met = self._conflicts.meeting(moved)
            if not (obstacles := met.obstacles or self._conflicts.with_published(moved, met).obstacles):
                return start_s
        return None

    def _take(self, area: AreaBooking, met: InTheWay, kind: EventKind) -> None:
        live = self._live
        self._announce(area, kind, area.operator)
        for flight in met.flights:
            live.release(flight.key)
        intents.put(live, {area.key: area.intent})
        replan_displaced(live, met.flights, "an area")
        for other in met.areas:
            self._close(other, FlightState.CANCELLED, "displaced by an area of higher priority", "")
        if kind is EventKind.AREA_CHANGED:
            intents.retry_waiting(live)
            self._review_areas()

    def _close(self, area: AreaBooking, state: FlightState, note: str, actor: str) -> AreaBooking:
        closed = replace(
            area, intent=replace(area.intent, state=state), version=area.version + 1, note=note, conflicts=()
        )
        self._announce(closed, EventKind(f"area_{state}"), actor)
        intents.hold(self._live, {area.key: None})
        self._review_areas()
        return closed

    def _review_areas(self) -> None:
        """Areas come near each other only when one leaves its volumes."""
        is_any_off = any(area.state not in NOMINAL for area in self.open.values())
        concerned = [area for area in self.open.values() if is_any_off or texts.AREA in area.conflicts]
        self._review((texts.AREA,), self._conflicts.other_areas, concerned)

    def _review(
        self,
        kinds: tuple[str, ...],
        find: Callable[[AreaBooking], Iterable[Obstacle]],
        among: Iterable[AreaBooking] | None = None,
        changed: Container[Hashable] = (),
    ) -> None:
        """Bring the conflicts whose texts begin with `kinds` up to date. The airspace stays held, in case of use.

        The standard has an operator told of each new or `changed` intent in its way, even if it knows of a conflict.
        """
        for area in list(self.open.values() if among is None else among):
            found = _named(obstacles := list(find(area)))
            renewed = _named(x for x in obstacles if x.source in changed)
            conflicts = tuple(sorted({text for text in area.conflicts if not text.startswith(kinds)}.union(found)))
            if (conflicts == area.conflicts and not renewed) or area.end_s <= self._live.now_s:
                continue
            if new := [text for text in found if text not in area.conflicts]:
                kind, note = EventKind.AREA_CONFLICT, f"it now meets {', '.join(new)}; do not fly there"
            elif renewed:
                kind, note = EventKind.AREA_CONFLICT, f"it meets {', '.join(renewed)}, new or changed; do not fly there"
            else:
                gone = (text for text in area.conflicts if text not in conflicts)
                kind, note = EventKind.AREA_CHANGED, f"it no longer meets {', '.join(gone)}"
            self._announce(replace(area, version=area.version + 1, conflicts=conflicts, note=note), kind, "")

    def _announce(self, area: AreaBooking, kind: EventKind, actor: str) -> None:
        self._keep([area])
        self._live.events.append(Event(kind, self._live.now_s, actor, detail=area.note, area=area))

    def _keep(self, areas: Iterable[AreaBooking]) -> None:
        for area in areas:
            self._live.set_value(self.open, area.key, area if area.state.is_open else None)
        self._live.set_value(self._upkeep, "first_end_s", min((x.end_s for x in self.open.values()), default=math.inf))

    def _current(self, key: AreaKey, version: int | None) -> AreaBooking:
        if (area := self.open.get(key)) is None:
            raise NotFound(f"there is no open area {key.id}")
        if version is not None and version != area.version:
            raise StaleVersion(f"area {key.id} is at version {area.version}, not {version}")
        return area


def _named(obstacles: Iterable[Obstacle]) -> tuple[str, ...]:
    return tuple(sorted({obstacle.text for obstacle in obstacles})[:MOST_CONFLICTS])
