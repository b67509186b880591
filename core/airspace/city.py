"""A city's lanes, cut into unit edges: everything that a map file holds."""

import math
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import cached_property

from core.aircraft import AircraftProfile
from core.arrays import Floats, Indices
from core.errors import InvalidInput
from core.geo import LocalFrame, Position

MAX_LAYERS = 16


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

    @property
    def tick_s(self) -> float:
        return self.separation_m / self.speed_mps

    def check(self) -> None:
        """Raise `InvalidInput` for the first setting that cannot be used."""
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
        top_m = self.floor_m + (self.layers - 1) * self.separation_m
        if top_m > self.ceiling_m:
            raise InvalidInput("layers", f"the top layer at {top_m:g} m is above the ceiling of {self.ceiling_m:g} m")


@dataclass(frozen=True, eq=False)
class CityMap:
    """Vertices and the lanes through them. Layer k lies k separations above a vertex's own height.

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

    @cached_property
    def frame(self) -> LocalFrame:
        return LocalFrame(self.origin)

    @cached_property
    def degrees(self) -> Floats:
        """A row of (lat, lon) for each vertex."""
        return self.frame.to_degrees(self.points[:, :2])

    def position(self, vertex: int) -> Position:
        return Position(*self.degrees[vertex].tolist())
