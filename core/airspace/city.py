"""A city's lanes, cut into unit edges: everything that a map file holds."""

import math
from dataclasses import dataclass, fields, replace
from enum import IntEnum, StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from core.aircraft import NO_ENVELOPE, AircraftProfile, Envelope
from core.airspace.dynamics import Dynamics, build_dynamics, slope_rate_mps
from core.airspace.obstacles import Obstacles
from core.airspace.slopes import Columns, build_columns, build_sloped_dynamics
from core.airspace.terrain import Terrain
from core.arrays import Flags, Floats, Indices
from core.errors import InvalidInput
from core.geo import LocalFrame, Position

MAX_LAYERS = 16
STEEPEST_SLOPE = 0.5


class Model(StrEnum):
    LAYERED = "layered"
    PAPER = "paper"


class Way(IntEnum):
    """The directions in which a lane may be flown. Forward is the order of its vertices."""

    BY_LAYER = 0
    """Forward on even layers, backward on odd ones."""
    FORWARD = 1
    BOTH = 2


@dataclass(frozen=True, slots=True)
class MapSettings:
    model: Model = Model.LAYERED
    layers: int = 4
    floor_m: float = 30.0
    separation_m: float = 10.0
    speed_mps: float = 10.0
    climb_mps: float = 5.0
    ceiling_m: float = 120.0
    ground_amsl_m: float | None = None
    """The flat ground's elevation above mean sea level, if stated."""
    ground_wgs84_m: float | None = None
    """The flat ground's height above the WGS84 ellipsoid, if stated."""
    aircraft: AircraftProfile | None = None
    """None is the ideal aircraft, which turns and stops at once and is never off its plan."""

    def __post_init__(self) -> None:
        if self.aircraft:  # Its speeds are the map's.
            object.__setattr__(self, "speed_mps", self.aircraft.speed_mps)
            object.__setattr__(self, "climb_mps", self.aircraft.climb_mps)

    @classmethod
    def for_aircraft(cls, aircraft: AircraftProfile, **settings: Any) -> "MapSettings":
        """Unless `layers` is among the settings, they fill the room under the ceiling."""
        made = cls(aircraft=aircraft, **settings)
        replace(made, layers=1).check()
        gaps = (made.ceiling_m - aircraft.envelope_vertical_m - made.floor_m) / made.spacing_m
        return made if "layers" in settings else replace(made, layers=min(1 + int(gaps + 1e-9), MAX_LAYERS))

    @property
    def tick_s(self) -> float:
        return 1.0 if self.aircraft else self.separation_m / self.speed_mps

    @property
    def edge_m(self) -> float:
        """The longest edge, which is flown in a tick."""
        return self.speed_mps if self.aircraft else self.separation_m

    @property
    def spacing_m(self) -> float:
        """Between one layer and the next."""
        return self.separation_m + (2 * self.aircraft.envelope_vertical_m if self.aircraft else 0)

    @property
    def slope(self) -> float:
        """Over terrain, the most that a lane rises or falls for each metre of its length."""
        rate_mps = slope_rate_mps(self.aircraft) if self.aircraft else self.climb_mps
        return min(rate_mps / self.speed_mps, STEEPEST_SLOPE)

    def envelope(self, time_margin_s: float = 0.0) -> Envelope:
        if self.aircraft is None:
            return Envelope(time_s=time_margin_s) if time_margin_s else NO_ENVELOPE
        return Envelope(self.aircraft.envelope_horizontal_m, self.aircraft.envelope_vertical_m, time_margin_s)

    def check(self) -> None:
        """Raise `InvalidInput` for the first setting that cannot be used."""
        if self.aircraft:
            self.aircraft.check()
        if not 1 <= self.layers <= MAX_LAYERS:
            raise InvalidInput("layers", f"must be from 1 to {MAX_LAYERS}, not {self.layers}")
        for name, value, least, most in (
            ("floor", self.floor_m, 0, 1000),
            ("separation", self.separation_m, 1, 1000),
            ("speed", self.speed_mps, 1, 100),
            ("climb", self.climb_mps, 0.5, 100),
            ("ceiling", self.ceiling_m, 0, 5000),
        ):
            if not least <= value <= most:
                raise InvalidInput(name, f"must be from {least} to {most}, not {value}")
        for name, height_m in (("ground-amsl", self.ground_amsl_m), ("ground-wgs84", self.ground_wgs84_m)):
            if height_m is not None and not math.isfinite(height_m):
                raise InvalidInput(name, f"must be a finite height, not {height_m}")
        top_m = self.floor_m + (self.layers - 1) * self.spacing_m
        if top_m > self.ceiling_m:
            raise InvalidInput("layers", f"the top layer at {top_m:g} m is above the ceiling of {self.ceiling_m:g} m")
        if self.aircraft:
            self._check_room(self.aircraft.envelope_vertical_m, top_m)

    def _check_room(self, envelope_m: float, top_m: float) -> None:
        if self.model is Model.PAPER:
            raise InvalidInput("aircraft", "the paper's model has ideal aircraft alone")
        if self.floor_m < 2 * envelope_m:
            cause = f"must be at least {2 * envelope_m:g} m, to keep this aircraft's envelope well above the ground"
            raise InvalidInput("floor", f"{cause}, not {self.floor_m:g}")
        if top_m + envelope_m > self.ceiling_m:
            cause = f"the top layer's envelope reaches {top_m + envelope_m:g} m"
            raise InvalidInput("layers", f"{cause}, above the ceiling of {self.ceiling_m:g} m")


class TerrainSettings(MapSettings):
    """The settings of a map with terrain. `CityMap` makes them of its plain ones."""

    @cached_property
    def spacing_m(self) -> float:
        """Enough for aircraft to pass on neighbouring layers of the steepest lane, and a little more for its bends."""
        envelope, slope = self.envelope(), self.slope
        envelopes_m = 2 * (envelope.vertical_m + slope * envelope.horizontal_m)
        return math.ceil(2 * (envelopes_m + self.separation_m * (math.hypot(1, slope) + 0.1))) / 2


class ClosedMoves(NamedTuple):
    """What the ceiling and obstacles close for good. In a bit set, bit k stands for layer k."""

    nodes: Indices
    """For each vertex, the layers on which no move may begin or end."""
    climbs: Indices
    """For each vertex, the layers between which and the next above there is no climb or descent."""
    edges: Indices
    """For each slot of `lane_vertices`, the layers on which the edge to the next slot is closed both ways."""
    columns: Flags
    """For each vertex, whether take-off and landing are closed."""


@dataclass(frozen=True, eq=False)
class CityMap:
    """Vertices and the lanes through them. Layer k lies k spacings above a vertex's own height.

    A lane runs from junction to junction, and each vertex between them belongs to that lane alone. A unit edge
    joins neighbours on a lane and can be flown in one tick. No edge joins a vertex to itself, and no two edges
    lead from one vertex to the same other vertex on one layer.
    """

    settings: MapSettings
    origin: Position
    points: Floats
    """A row for each vertex: metres east and north of the origin, and the lowest layer's height above ground."""
    lane_offsets: Indices
    """Lane k is `lane_vertices[lane_offsets[k]:lane_offsets[k + 1]]`."""
    lane_vertices: Indices
    lane_ways: Indices
    """A `Way` for each lane."""
    attribution: str = ""
    """The credit that must be shown with the map."""
    terrain: Terrain | None = None
    """None is flat ground."""
    closed: ClosedMoves | None = None
    obstacles: Obstacles | None = None

    def __post_init__(self) -> None:
        kind = TerrainSettings if self.terrain else MapSettings
        if type(self.settings) is not kind:
            object.__setattr__(self, "settings", kind(*(getattr(self.settings, x.name) for x in fields(MapSettings))))

    @cached_property
    def frame(self) -> LocalFrame:
        return LocalFrame(self.origin)

    @cached_property
    def degrees(self) -> Floats:
        """A row of (lat, lon) for each vertex."""
        return self.frame.to_degrees(self.points[:, :2])

    @cached_property
    def dynamics(self) -> Dynamics | None:
        """How a real aircraft flies here. Over terrain, it holds the longest take-off and landing."""
        settings = self.settings
        if settings.aircraft and self.columns:
            tallest = int(np.where(self.closed.columns if self.closed else False, 0, self.points[:, 2]).argmax())
            return build_sloped_dynamics(settings.aircraft, self.columns, settings.spacing_m, tallest)
        return build_dynamics(settings.aircraft, settings.floor_m, settings.spacing_m) if settings.aircraft else None

    @cached_property
    def columns(self) -> Columns | None:
        """For a real aircraft over terrain."""
        aircraft = self.settings.aircraft
        return (
            build_columns(aircraft, self.points[:, 2], self.settings.spacing_m) if aircraft and self.terrain else None
        )

    @cached_property
    def vertex_ground_m(self) -> Floats:
        return self.ground_m(self.degrees[:, 0], self.degrees[:, 1])

    @cached_property
    def true_points(self) -> Floats:
        """As `points`, with the lowest layer's true height."""
        points = np.array(self.points, np.float64, order="C")
        if self.terrain:
            points[:, 2] += self.vertex_ground_m
        return points

    @property
    def rise_drift_m(self) -> float:
        """The most that averaging over slopes puts a real aircraft above or below its lattice path."""
        if not (self.terrain and self.dynamics):
            return 0.0
        return 2 * self.settings.slope * self.settings.edge_m * float(self.dynamics.edge_weights.sum())

    def ground_m(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """Added to a height above ground it gives the true height, by which aircraft are compared.

        True heights are above sea level on a map with terrain, and above the ground on a flat one.
        """
        return self.terrain.elevation_m(lat, lon) if self.terrain else np.zeros(np.shape(lat))

    def position(self, vertex: int) -> Position:
        return Position(*self.degrees[vertex].tolist())
