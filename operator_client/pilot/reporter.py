"""The pilot's calls to the USS, on a thread of their own, so that a slow USS never stalls the setpoints."""

import logging
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from core.errors import AirlaneError, NotFound, StaleVersion, WrongState
from core.flights import Flight, FlightState, Telemetry
from operator_client.client import Client
from operator_client.pilot.clock import PilotClock
from operator_client.values import Report

log = logging.getLogger("airlane.pilot")

REPORT_EVERY_S = 0.5
"""Half the time for which a USS keeps the old trajectory while a new one is on its way."""
CONFIRMATION_LASTS_S = 3.0
_OLDEST_POSITION_S = 1.0
_REPEAT_REFUSAL_S = 10.0


class Reporter:
    """Keeps `flight` at its newest version. Once `is_active` is set, it also activates it and sends telemetry."""

    def __init__(
        self, client: Client, flight: Flight, telemetry: Callable[[], Telemetry | None], clock: PilotClock
    ) -> None:
        self.flight = flight
        self.is_active = False
        self.fault = ""
        """Why the last exchange failed or its report was refused, if so."""
        self._client, self._telemetry, self._clock, self._id = client, telemetry, clock, flight.request.id
        self._asked_s = self._refusal_shown_s = -math.inf
        self._is_out_of_touch = False
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="airlane-reporter", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped = True

    def confirms(self, flight: Flight) -> bool:
        """Whether the USS has just said that this is the version to fly, and no other flight can displace it."""
        is_recent = self._clock.now_s() <= self._asked_s + CONFIRMATION_LASTS_S
        return is_recent and flight is self.flight and flight.state is not FlightState.ACCEPTED

    def end_flight(self) -> None:
        """Blocks. The USS may have been first."""
        try:
            with suppress(NotFound, WrongState):
                self._client.end(self._id)
        except AirlaneError as error:
            log.warning("the flight could not be ended, so end it with `airlane flight end`: %s", error)

    def _run(self) -> None:
        while not self._stopped:
            asked_s, fault, refusal = self._clock.now_s(), "", ""
            try:
                if not (refusal := self._exchange()):
                    self._asked_s = asked_s
            except Exception as error:  # Whatever it was, the next report must still be tried.
                fault = str(error) or type(error).__name__
            if bool(fault) != self._is_out_of_touch and not self._stopped:
                log.warning("%s", f"out of touch with the USS: {fault}" if fault else "the USS answers again")
            if refusal and asked_s >= self._refusal_shown_s + _REPEAT_REFUSAL_S:
                self._refusal_shown_s = asked_s
                log.warning("%s", refusal)
            self._is_out_of_touch, self.fault = bool(fault), fault or refusal
            self._clock.sleep(max(asked_s + REPORT_EVERY_S - self._clock.now_s(), 0.0))

    def _exchange(self) -> str:
        """Returns why the USS refused the report, if it did."""
        flight = self.flight
        if self.is_active and flight.state is FlightState.ACCEPTED and not flight.hold_id:
            with suppress(NotFound, StaleVersion, WrongState):  # The next call says what has become of it.
                self._take(self._client.activate(self._id, version=flight.version))
        telemetry = self._telemetry()
        if not self.is_active or not telemetry or telemetry.time_s < self._clock.now_s() - _OLDEST_POSITION_S:
            self._take(self._client.flight(self._id))
            return ""
        (reply,) = self._client.report([Report(self._id, telemetry, self.flight.version)])
        if reply.flight is not None:
            self._take(reply.flight)
        return reply.error and f"telemetry was refused: {reply.error}"

    def _take(self, flight: Flight) -> None:
        if flight.version > self.flight.version:
            self.flight = flight
            log.info("version %d, %s: %s", flight.version, flight.state, flight.note)
