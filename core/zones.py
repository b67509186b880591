"""Closed airspace: no-fly zones and weather holds."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from core import limits
from core.errors import InvalidInput
from core.geo import Position, check_positions
from core.requests import check_id, check_text

Ring = tuple[Position, ...]


@dataclass(frozen=True, slots=True)
class Polygon:
    """An outline with holes. A ring may or may not repeat its first position."""

    outline: Ring
    holes: tuple[Ring, ...] = ()


@dataclass(frozen=True, slots=True)
class Circle:
    centre: Position
    radius_m: float


@dataclass(frozen=True, slots=True)
class Volume:
    """The airspace over an area that is within all four limits, each included.

    `lower_m` and `upper_m` are above ground, and follow it. The other two are above mean sea level. A reader that
    knows only the first two therefore finds more closed, never less.
    """

    area: Polygon | Circle
    lower_m: float = 0.0
    upper_m: float = math.inf
    lower_amsl_m: float = -math.inf
    upper_amsl_m: float = math.inf


@dataclass(frozen=True, slots=True)
class Window:
    """A span of Unix seconds. Either end may be infinite."""

    start_s: float = -math.inf
    end_s: float = math.inf


class ZoneKind(StrEnum):
    NO_FLY = "no_fly"
    """Aircraft inside are led out."""
    HOLD = "hold"
    """Aircraft inside hover or land until the hold is released."""


@dataclass(frozen=True, slots=True)
class Zone:
    """Volumes that are closed during any of `windows`. A multipolygon is several volumes."""

    id: str
    volumes: tuple[Volume, ...]
    windows: tuple[Window, ...] = (Window(),)
    kind: ZoneKind = ZoneKind.NO_FLY
    name: str = ""

    def active_at(self, time_s: float) -> bool:
        return any(window.start_s <= time_s < window.end_s for window in self.windows)

    def check(self) -> None:
        """Raise `InvalidInput` for the first field that cannot be used."""
        check_id("zone.id", self.id)
        check_text("zone.name", self.name)
        check_volumes("zone.volumes", self.volumes, limits.MAX_ZONE_VERTICES)
        if not 1 <= len(self.windows) <= limits.MAX_ZONE_WINDOWS:
            raise InvalidInput(
                "zone.windows", f"a zone has 1 to {limits.MAX_ZONE_WINDOWS:,} windows, not {len(self.windows):,}"
            )
        for index, window in enumerate(self.windows):
            if not window.start_s < window.end_s:
                raise InvalidInput(
                    f"zone.windows[{index}]", f"the start ({window.start_s}) must come before the end ({window.end_s})"
                )


@dataclass(frozen=True, slots=True)
class FlightOutcome:
    """What a zone's coming or going did to one flight."""

    operator: str
    id: str
    result: str
    """rerouted, diverted, landing (on a free spot), held, resumed, cancelled or contingent.

    Or unchanged: it lands before it can react, and is not counted in `ZoneOutcome.affected`.
    """
    inside_until_s: float | None = None
    """Set if the aircraft will be inside while the zone is in force. Infinite when no end is known."""


@dataclass(frozen=True, slots=True)
class ZoneOutcome:
    """How many flights a zone's coming or going changed, and what became of them."""

    affected: int = 0
    rerouted: int = 0
    diverted: int = 0
    """To a depot, or to land on a free spot."""
    contingent: int = 0
    cancelled: int = 0
    """Stopped on the ground: cancelled before take-off, or ended at a landing stop."""
    held: int = 0
    resumed: int = 0
    late: int = field(default=0, compare=False)
    """How many flights, unchanged ones included, cannot be out, or down, before the zone starts."""
    flights: tuple[FlightOutcome, ...] = field(default=(), compare=False)
    areas_in_conflict: int = 0
    """How many booked areas have come into conflict. Their operators are told, and nothing moves their aircraft."""


def corner_count(area: Polygon | Circle) -> int:
    """What an area counts towards `limits.MAX_ZONE_VERTICES`."""
    return 1 if isinstance(area, Circle) else len(area.outline) + sum(map(len, area.holes))


def check_volumes(field: str, volumes: tuple[Volume, ...], most_vertices: int) -> None:
    if not volumes:
        raise InvalidInput(field, "is empty; give at least one polygon or circle")
    if (corners := sum(corner_count(volume.area) for volume in volumes)) > most_vertices:
        raise InvalidInput(field, f"has {corners:,} vertices, the limit is {most_vertices:,}")
    for index, volume in enumerate(volumes):
        _check_volume(f"{field}[{index}]", volume)


def _check_volume(field: str, volume: Volume) -> None:
    if not (math.isfinite(volume.lower_m) and volume.lower_m <= volume.upper_m):
        raise InvalidInput(
            field, f"lower_m ({volume.lower_m}) must be a finite height at or below upper_m ({volume.upper_m})"
        )
    lower_m, upper_m = volume.lower_amsl_m, volume.upper_amsl_m
    if not (lower_m <= upper_m and lower_m < math.inf and upper_m > -math.inf):
        raise InvalidInput(field, f"lower_amsl_m ({lower_m}) must be a height at or below upper_amsl_m ({upper_m})")
    check_area(field, volume.area)


def check_area(field: str, area: Polygon | Circle) -> None:
    if isinstance(area, Circle):
        area.centre.check(f"{field}.centre")
        if not 0 < area.radius_m <= limits.MAX_ZONE_RADIUS_M:
            raise InvalidInput(
                f"{field}.radius_m", f"must be above 0 and at most {limits.MAX_ZONE_RADIUS_M:,.0f}, not {area.radius_m}"
            )
        return
    _check_ring(f"{field}.outline", area.outline)
    for index, hole in enumerate(area.holes):
        _check_ring(f"{field}.holes[{index}]", hole)


def _check_ring(field: str, ring: Ring) -> None:
    check_positions(field, ring)
    if len({(corner.lat, corner.lon) for corner in ring}) < 3:
        raise InvalidInput(field, "a ring needs at least 3 different positions")
