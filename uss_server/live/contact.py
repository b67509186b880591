"""When each aircraft was heard, and when the USS was listening. None of it is stored: a restart begins afresh."""

import math
from collections import deque
from typing import NamedTuple

from core.flights import Plan, Telemetry, Velocity
from core.zones import Window

AT_REST = Velocity(0.0, 0.0, 0.0)
KEPT_PAUSES = 256


class Contact(NamedTuple):
    """Times are on the USS's clock."""

    heard_s: float = -math.inf
    gap: Window = Window(-math.inf, -math.inf)
    """The latest long pause between two reports."""
    airborne_s: float = -math.inf
    """When it was last heard in the air."""
    velocity: Velocity = AT_REST
    """At the latest report, as reported or estimated."""
    doubted: tuple[Telemetry, ...] = ()
    """The first and the latest few of a run of impossible reports that agree with each other."""
    deviations: int = 0
    """How many plans in a row it has left, each soon after the one before."""
    deviated_s: float = -math.inf
    alerted_s: float = -math.inf
    last_plan: Plan | None = None
    """Its plan when it was last heard, if that has been replaced since."""


NO_CONTACT = Contact()


class Listening:
    """The spans in which the USS could not have heard an aircraft. They are never the aircraft's silence."""

    def __init__(self) -> None:
        self._pauses: deque[Window] = deque(maxlen=KEPT_PAUSES)
        self.clock_errors_s: tuple[float, ...] = ()
        """How far the USS's clock is ahead of the time that it would show without each of its recent steps."""

    def begin(self, now_s: float) -> None:
        if not self._pauses:
            self._pauses.append(Window(end_s=now_s))

    def paused(self, during: Window) -> None:
        self.begin(during.start_s)
        self._pauses.append(during)

    def after(self, since_s: float, seconds: float) -> float:
        """The time by which the USS has listened for so many seconds."""
        if self._pauses and since_s < self._pauses[-1].end_s:
            for pause in self._pauses:
                if since_s < pause.end_s and pause.start_s < since_s + seconds:
                    seconds -= max(pause.start_s - since_s, 0.0)
                    since_s = pause.end_s
        return since_s + seconds
