"""Airspace that is held as volumes in space and time: the operational intents and constraints of ASTM F3548."""

from dataclasses import dataclass

from core.flights import FlightState
from core.zones import Circle, Polygon

MAX_INTENT_VERTICES = 10_000
"""F3548's OiMaxVertices."""
UNKNOWN_PRIORITY = -(2**31)
"""Of airspace that is closed because nothing is known of it. It keeps new plans out, and moves no flight."""


@dataclass(frozen=True, slots=True)
class Volume4D:
    """Heights are true ones: above sea level on a map with terrain, and above the ground on a flat one.

    A polygon's edges are the shortest paths between its corners.
    """

    area: Polygon | Circle
    lower_m: float
    upper_m: float
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class Intent:
    """All the airspace that one operation or constraint holds."""

    volumes: tuple[Volume4D, ...]
    off_nominal_volumes: tuple[Volume4D, ...] = ()
    """Where a nonconforming or contingent aircraft may be."""
    priority: int = 0
    state: FlightState = FlightState.ACCEPTED
    is_constraint: bool = False
    """A constraint outranks every priority."""

    @property
    def all_volumes(self) -> tuple[Volume4D, ...]:
        return self.volumes + self.off_nominal_volumes
