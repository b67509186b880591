"""What the passing of time does to flights: take-off, landing, silence and the end of a contingency."""

import heapq
import math
from collections.abc import Callable
from functools import partial

from core.flights import EventKind, Flight, FlightKey, FlightState
from uss_server.live import conformance
from uss_server.live.disruption import CONTINGENCY_HOLD, resume
from uss_server.live.state import LiveState

Duty = tuple[float, Callable[[], object]]


class Timetable:
    """Each flight's next duty. The heap may be early or stale; the duty is worked out afresh when its turn comes."""

    def __init__(self, live: LiveState) -> None:
        self._state = live
        self._heap: list[tuple[float, FlightKey]] = []
        self._listed_s: dict[FlightKey, float] = {}
        self._listening_from_s = math.inf

    def next_due(self, now_s: float) -> Callable[[], object] | None:
        """The earliest duty that is due, if any. It stays due until it is done."""
        # While no USS was listening, silence was not the aircraft's.
        self._listening_from_s = min(self._listening_from_s, now_s)
        while self._state.changed:
            key = self._state.changed.pop()
            if (duty := self._duty(key)) and duty[0] < self._listed_s.get(key, math.inf):
                self._list(key, duty[0])
        while self._heap and self._heap[0][0] <= now_s:
            listed_s, key = self._heap[0]
            is_current = self._listed_s.get(key) == listed_s
            duty = self._duty(key) if is_current else None
            if duty and duty[0] <= listed_s:
                return duty[1]
            heapq.heappop(self._heap)
            if duty:
                self._list(key, duty[0])
            elif is_current:
                del self._listed_s[key]
        return None

    def _list(self, key: FlightKey, time_s: float) -> None:
        self._listed_s[key] = time_s
        heapq.heappush(self._heap, (time_s, key))

    def _duty(self, key: FlightKey) -> Duty | None:
        live = self._state
        if (flight := live.flights.get(key)) is None:
            return None
        sorties, report = flight.plan.sorties, live.reports.get(key)
        if flight.protected:
            known_s = max(report.time_s if report else -math.inf, sorties[-1][-1, 0] if sorties else -math.inf)
            return max(known_s, flight.request.start_s or 0.0) + live.settings.contingency_s, partial(
                self._give_up, flight
            )
        if not sorties:
            return None
        if flight.state is FlightState.ACCEPTED:
            activate = partial(live.revise, key, EventKind.ACTIVATED, "take-off time", state=FlightState.ACTIVATED)
            return float(sorties[0][0, 0]) - flight.plan.envelope.time_s, activate
        if report and (silence := conformance.silent_from(live, flight, max(report.time_s, self._listening_from_s))):
            return silence[0], partial(conformance.lose_link, live, flight, silence[1])
        if flight.hold_id:
            return None
        return float(sorties[-1][-1, 0]) + flight.plan.envelope.time_s, partial(
            live.revise, key, EventKind.ENDED, "landed", state=FlightState.ENDED
        )

    def _give_up(self, flight: Flight) -> None:
        note = f"nothing was heard for {self._state.settings.contingency_s:g} s"
        self._state.revise(flight.key, EventKind.ENDED, note, state=FlightState.ENDED, protected=None)
        resume(self._state, CONTINGENCY_HOLD)
