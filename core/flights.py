"""What a USS answers with: plans, rejections, flights and the events that change them."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from core.aircraft import NO_ENVELOPE, Envelope
from core.arrays import Floats, Ints
from core.geo import Position
from core.requests import GroupRequest
from core.zones import Volume, Window, Zone

if TYPE_CHECKING:
    from core.area_bookings import AreaBooking

GROUND = -1
"""The layer of a step on the ground."""

Track: TypeAlias = Floats
"""Rows of (Unix seconds, lat, lon, metres above ground), flown at constant velocity and straight in true height."""

Steps: TypeAlias = Ints
"""Rows of (tick, vertex, layer). Neighbouring rows are one move apart, or a wait on the ground.

Tick n begins n tick lengths after the Unix epoch.
"""

NO_TRACK: Track = np.empty((0, 4))


@dataclass(frozen=True, slots=True)
class Visit:
    """A stop at one waypoint of one group.

    A diverted flight's last visit indexes the request's depots, unless its label is "landing": that is a free spot.
    """

    group: int
    waypoint: int
    arrive_s: float
    depart_s: float
    label: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """A 4D trajectory: `steps` and `join` are what is reserved, `sorties` is the same in coordinates.

    A flight that is held on the ground or contingent has a plan with nothing left to fly, possibly an empty one.
    """

    steps: Steps
    sorties: tuple[Track, ...]
    visits: tuple[Visit, ...]
    join: Track = field(default_factory=lambda: NO_TRACK)
    """After a deviation, the way from the reported position back to the steps. The first sortie begins with it."""
    envelope: Envelope = NO_ENVELOPE
    """How far from `sorties` the aircraft may be. All of that is reserved."""
    ground_amsl_m: tuple[Floats, ...] = ()
    """On a map with terrain: for each sortie, the ground's elevation below each point."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Plan)
            and self.visits == other.visits
            and self.envelope == other.envelope
            and np.array_equal(self.steps, other.steps)
            and np.array_equal(self.join, other.join)
            and len(self.sorties) == len(other.sorties)
            and all(map(np.array_equal, self.sorties, other.sorties))
        )


class Reason(StrEnum):
    """Why a request was rejected."""

    UNREACHABLE = "unreachable"
    """No lanes lead there."""
    LIMIT = "limit"
    """A limit cannot be met even with no traffic, or a proposed path breaks one."""
    DEADLINE = "deadline"
    """A deadline cannot be met even with no traffic, or a proposed path misses one."""
    BATTERY = "battery"
    """No delivery case is within the battery's range."""
    NO_ROUTE = "no_route"
    """The search was complete: traffic or zones leave no trajectory."""
    WORK_BUDGET = "work_budget"
    """The search ran out of work. A trajectory may exist."""
    ZONE = "zone"
    CONFLICT = "conflict"
    """A proposed path comes too close to another flight."""
    BAD_PATH = "bad_path"
    """A proposed path has a gap or a jump, or does not make the request's stops."""
    PAST = "past"
    """A proposed path takes off before now, or before the request's start."""


@dataclass(frozen=True, slots=True)
class Conflict:
    """Where and when a proposed path first fails. It never says whose flight is in the way."""

    step: int
    time_s: float
    position: Position
    height_m: float


@dataclass(frozen=True, slots=True)
class Rejection:
    reason: Reason
    message: str
    conflict: Conflict | None = None

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class FlightState(StrEnum):
    """The life cycle of ASTM F3548, plus cancelled."""

    ACCEPTED = "accepted"
    ACTIVATED = "activated"
    NONCONFORMING = "nonconforming"
    CONTINGENT = "contingent"
    ENDED = "ended"
    CANCELLED = "cancelled"

    @property
    def is_open(self) -> bool:
        """Whether the flight can still hold airspace."""
        return self not in (FlightState.ENDED, FlightState.CANCELLED)


class FlightKey(NamedTuple):
    operator: str
    id: str


@dataclass(frozen=True, slots=True)
class Flight:
    """One version of an approved flight. Every change, of plan or of state, makes the next version."""

    operator: str
    request: GroupRequest
    """As asked, with `start_s` set to the start that deadlines count from."""
    plan: Plan
    version: int = 1
    state: FlightState = FlightState.ACCEPTED
    protected: Volume | None = None
    """Airspace closed to others because the plan does not say where the aircraft is."""
    hold_id: str = ""
    """What it waits for: the id of a zone or weather hold, "(zones)", "(intents)", "(contingency)" or "(operator)"."""
    link_lost: bool = False
    diverted: bool = False
    note: str = ""
    """Why this version exists."""
    protected_during: Window | None = None
    """When `protected` is closed."""

    @property
    def key(self) -> FlightKey:
        return FlightKey(self.operator, self.request.id)


class Velocity(NamedTuple):
    east_mps: float
    north_mps: float
    up_mps: float


class HeightReference(StrEnum):
    """What a reported height is measured from."""

    GROUND = "ground"
    SEA_LEVEL = "sea_level"
    HOME = "home"
    """The spot of the latest take-off."""


@dataclass(frozen=True, slots=True)
class Telemetry:
    """Where an aircraft was at one time."""

    time_s: float
    position: Position
    height_m: float
    velocity: Velocity | None = None
    """Without it, the USS estimates the velocity from the report before."""
    reference: HeightReference = HeightReference.GROUND
    """The USS stores and returns heights above ground."""


class EventKind(StrEnum):
    APPROVED = "approved"
    REJECTED = "rejected"
    CHANGED = "changed"
    CANCELLED = "cancelled"
    ACTIVATED = "activated"
    ENDED = "ended"
    NONCONFORMING = "nonconforming"
    REROUTED = "rerouted"
    DIVERTED = "diverted"
    CONTINGENT = "contingent"
    CONFLICT = "conflict"
    """The flight is too near another aircraft: by their reports, or by its plan and the airspace protected for that."""
    LINK_LOST = "link_lost"
    HELD = "held"
    RESUMED = "resumed"
    DISPLACED = "displaced"
    ZONE_ADDED = "zone_added"
    ZONE_REMOVED = "zone_removed"
    AREA_BOOKED = "area_booked"
    AREA_REJECTED = "area_rejected"
    AREA_CHANGED = "area_changed"
    AREA_CONFLICT = "area_conflict"
    """Something has come over the area: see `AreaBooking.conflicts`."""
    AREA_CANCELLED = "area_cancelled"
    AREA_ENDED = "area_ended"


AREA_KINDS = frozenset(kind for kind in EventKind if kind.startswith("area_"))
"""Callers get these only when they ask for them, since a client that is older than areas cannot read them."""


@dataclass(frozen=True, slots=True)
class Event:
    """A change of state. It carries the new version of a flight or an area, or the zone that came or went."""

    kind: EventKind
    time_s: float
    actor: str
    """The operator or authority whose call this is, or empty when the USS acted by itself."""
    flight: Flight | None = None
    zone: Zone | None = None
    detail: str = ""
    area: "AreaBooking | None" = None
