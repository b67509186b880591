"""What the passing of time does to flights. The plan decides only while no report says otherwise."""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial

from core.flights import EventKind, Flight, FlightKey, FlightState, Telemetry
from core.planning.progress import has_taken_off
from uss_server.live.ground import TOUCHDOWN_M
from uss_server.live.protection import UNPROTECTED, around_silence
from uss_server.live.replanning import stop_on_ground
from uss_server.live.state import LiveState
from uss_server.live.tracking import (
    AIRBORNE_M,
    LATE_TAKE_OFF_S,
    RECENT_S,
    is_at_last_stop,
    is_on_ground,
    known_report,
    progress_of,
    silent_from_s,
)

REPORT_DUE_S = 1.0
"""How long after a landing time the USS waits to hear of it, before it keeps new plans away."""

Action = tuple[float, Callable[[], object]]


class FlightTimers:
    """Each flight's next timed action. The heap may be early or stale; the action is worked out afresh in its turn."""

    def __init__(self, live: LiveState) -> None:
        self._live = live
        self._heap: list[tuple[float, FlightKey]] = []
        self._listed_s: dict[FlightKey, float] = {}

    def next_due(self, now_s: float) -> Callable[[], object] | None:
        """The earliest action that is due, if any. It stays due until it is done."""
        while self._live.changed:
            key = self._live.changed.pop()
            if (action := self._next(key)) and action[0] < self._listed_s.get(key, math.inf):
                self._list(key, action[0])
        while self._heap and self._heap[0][0] <= now_s:
            listed_s, key = self._heap[0]
            is_current = self._listed_s.get(key) == listed_s
            action = self._next(key) if is_current else None
            if action and action[0] <= listed_s:
                return action[1]
            heapq.heappop(self._heap)
            if action:
                self._list(key, action[0])
            elif is_current:
                del self._listed_s[key]
        return None

    def _list(self, key: FlightKey, time_s: float) -> None:
        self._listed_s[key] = time_s
        heapq.heappush(self._heap, (time_s, key))

    def _next(self, key: FlightKey) -> Action | None:
        flight = self._live.flights.get(key)
        return min(_actions(self._live, flight), key=lambda action: action[0], default=None) if flight else None


def _actions(live: LiveState, flight: Flight) -> Iterator[Action]:
    """Of two that are due together, the first counts."""
    key, sorties, margin_s = flight.key, flight.plan.sorties, flight.plan.envelope.time_s
    report, silent_s = known_report(live, key), silent_from_s(live, key)
    if report and not flight.link_lost and flight.state is not FlightState.CONTINGENT:
        yield from _after_report(live, flight, report, silent_s)
    if protection := live.protections.get(key):
        yield max(protection.windows[0].end_s, silent_s), partial(_end_protection, live, flight)
    elif flight.hold_id:
        yield live.wait_ends_s(flight), partial(_stop_waiting, live, flight)
    elif sorties and flight.state is FlightState.ACCEPTED:
        activate = partial(live.revise, key, EventKind.ACTIVATED, "take-off time", state=FlightState.ACTIVATED)
        yield max(float(sorties[0][0, 0]) - margin_s, silent_s), activate
    elif sorties:
        is_down = report and report.height_m < TOUCHDOWN_M and is_at_last_stop(live, flight, report)
        end = partial(live.revise, key, EventKind.ENDED, "landed", state=FlightState.ENDED, link_lost=False)
        yield max(float(sorties[-1][-1, 0]) + margin_s, -math.inf if is_down else silent_s), end


def _after_report(live: LiveState, flight: Flight, report: Telemetry, silent_s: float) -> Iterator[Action]:
    margin_s = flight.plan.envelope.time_s
    sortie = next((x for x in flight.plan.sorties if x[-1, 0] + margin_s > report.time_s), None)
    if not is_on_ground(live, flight, report):
        yield silent_s, partial(_lose_link, live, flight, report, None)
        if sortie is not None and not flight.protected:
            awaited_s = _landing_report_due_s(live, flight, report, float(sortie[-1, 0]) + margin_s)
            yield awaited_s, partial(_await_landing, live, flight, report)
    elif sortie is not None and (landing_s := float(sortie[-1, 0]) + margin_s) > max(live.now_s, silent_s):
        # It may have lifted off just as its link went. Never heard in the air, it keeps no more than its planned time.
        since_take_off_s = report.time_s - sortie[0, 0]
        if -margin_s - live.settings.silence_s < since_take_off_s <= margin_s + LATE_TAKE_OFF_S:
            yield silent_s, partial(_lose_link, live, flight, report, landing_s)


def _landing_report_due_s(live: LiveState, flight: Flight, report: Telemetry, landing_s: float) -> float:
    """An aircraft that can have landed on time is given a moment to say so."""
    if report.height_m > AIRBORNE_M + live.airspace.city.settings.climb_mps * (landing_s - report.time_s):
        return landing_s
    heard_s = live.contact(flight.key).heard_s
    return max(live.listening.after(landing_s, REPORT_DUE_S), live.listening.after(heard_s, RECENT_S))


def _lose_link(live: LiveState, flight: Flight, report: Telemetry, until_s: float | None) -> None:
    state = FlightState.ACTIVATED if flight.state is FlightState.ACCEPTED else flight.state
    note = f"no telemetry for {live.settings.silence_s:g} s"
    changes = around_silence(live, flight, report, until_s=until_s)
    live.revise(flight.key, EventKind.LINK_LOST, note, state=state, link_lost=True, **changes)


def _await_landing(live: LiveState, flight: Flight, report: Telemetry) -> None:
    note = "its landing time has passed, and it was last heard in the air"
    kind = EventKind.NONCONFORMING if flight.state is FlightState.NONCONFORMING else EventKind.ACTIVATED
    live.revise(flight.key, kind, note, **around_silence(live, flight, report))


def _end_protection(live: LiveState, flight: Flight) -> None:
    """A plan that is yet to be flown stays reserved, as if the aircraft had never reported."""
    sorties, note = flight.plan.sorties, "its protection has run out, and nothing more was heard"
    if flight.state is FlightState.CONTINGENT and not flight.link_lost:
        state = FlightState.ENDED
    elif not has_taken_off(live.airspace, flight, live.now_s):
        state = FlightState.ACCEPTED
    else:
        is_flying = sorties and sorties[-1][-1, 0] + flight.plan.envelope.time_s > live.now_s
        state = FlightState.ACTIVATED if is_flying else FlightState.ENDED
    if state.is_open:
        live.revise(flight.key, EventKind.RESUMED, note, state=state, **UNPROTECTED)
    else:
        live.revise(flight.key, EventKind.ENDED, note, state=state, hold_id="", **UNPROTECTED)


def _stop_waiting(live: LiveState, flight: Flight) -> None:
    stop_on_ground(live, flight, progress_of(live, flight), "it has waited on the ground for too long")
