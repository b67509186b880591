"""Positions on the WGS84 ellipsoid, and the flat frame in metres that a map is planned in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from core.arrays import Floats
from core.errors import InvalidInput

EQUATOR_RADIUS_M = 6378137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
MEAN_RADIUS_M = 6371008.8
DEGREE_M = math.radians(MEAN_RADIUS_M)
MAX_MAP_RADIUS_M = 200_000.0
"""Within this distance of its origin a `LocalFrame` understates lengths by less than 0.05%."""


@dataclass(frozen=True, slots=True)
class Position:
    """A place on the ground, in degrees."""

    lat: float
    lon: float

    def check(self, field: str) -> None:
        """Raise `InvalidInput` unless this is a place on Earth."""
        if not -90 <= self.lat <= 90:
            hint = "; are lat and lon swapped?" if abs(self.lon) <= 90 and abs(self.lat) <= 180 else ""
            raise InvalidInput(field, f"lat must be a number from -90 to 90, not {self.lat}{hint}")
        if not -180 <= self.lon <= 180:
            raise InvalidInput(field, f"lon must be a number from -180 to 180, not {self.lon}")

    def distance_m(self, other: "Position") -> float:
        """Distance over the ground: exact across a city, within 0.5% across the globe."""
        chord = float(np.linalg.norm(earth_centred(self.lat, self.lon) - earth_centred(other.lat, other.lon)))
        return 2 * MEAN_RADIUS_M * math.asin(min(1.0, chord / (2 * MEAN_RADIUS_M)))


def check_positions(field: str, places: Iterable[Position]) -> None:
    """`Position.check` for each. Only a wrong one is named, since naming takes longer than checking."""
    for index, place in enumerate(places):
        if not (-90 <= place.lat <= 90 and -180 <= place.lon <= 180):
            place.check(f"{field}[{index}]")


def earth_centred(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """Earth-centred x, y, z in metres (the last axis) of points on the ellipsoid."""
    phi, lam = np.radians(lat), np.radians(lon)
    normal = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(phi) ** 2)
    ring = normal * np.cos(phi)
    return np.stack([ring * np.cos(lam), ring * np.sin(lam), normal * (1 - ECCENTRICITY_SQUARED) * np.sin(phi)], -1)


class LocalFrame:
    """The plane that touches the Earth at `origin`, with axes east and north.

    Projecting onto it never lengthens a distance, so aircraft separated in the frame are separated in fact.
    It has no zone borders and no seam at the antimeridian. It folds the far side of the Earth onto the near
    one: check that a position is near the origin before you trust its projection.
    """

    def __init__(self, origin: Position) -> None:
        phi, lam = math.radians(origin.lat), math.radians(origin.lon)
        self.origin = origin
        self.centre: Floats = earth_centred(origin.lat, origin.lon)
        self.axes: Floats = np.array(
            [
                [-math.sin(lam), math.cos(lam), 0.0],
                [-math.sin(phi) * math.cos(lam), -math.sin(phi) * math.sin(lam), math.cos(phi)],
                [math.cos(phi) * math.cos(lam), math.cos(phi) * math.sin(lam), math.sin(phi)],
            ]
        )
        self._meridian = math.sin(phi), math.cos(phi), float(self.centre @ self.axes[1])

    def to_metres(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """East and north (the last axis) of positions given in degrees."""
        return (earth_centred(lat, lon) - self.centre) @ self.axes[:2].T

    def east_north(self, position: Position) -> tuple[float, float]:
        """`to_metres` for one position, at a tenth of the cost."""
        phi, turn = math.radians(position.lat), math.radians(position.lon - self.origin.lon)
        normal = EQUATOR_RADIUS_M / math.sqrt(1 - ECCENTRICITY_SQUARED * math.sin(phi) ** 2)
        ring, z = normal * math.cos(phi), normal * (1 - ECCENTRICITY_SQUARED) * math.sin(phi)
        sine, cosine, origin_north = self._meridian
        return ring * math.sin(turn), z * cosine - ring * math.cos(turn) * sine - origin_north

    def to_degrees(self, east_north: ArrayLike) -> Floats:
        """Lat and lon (the last axis) of the ground below points of the plane: the inverse of `to_metres`."""
        on_plane = self.centre + np.asarray(east_north, dtype=np.float64) @ self.axes[:2]
        up = self.axes[2]
        stretch = np.array([1.0, 1.0, 1 / (1 - ECCENTRICITY_SQUARED)])
        # Solve for the drop along `up` that lands on the ellipsoid.
        half_slope = (on_plane * stretch) @ up
        excess = (on_plane**2) @ stretch - EQUATOR_RADIUS_M**2
        drop = excess / (half_slope + np.sqrt(half_slope**2 - (up**2 @ stretch) * excess))
        x, y, z = np.moveaxis(on_plane - np.multiply.outer(drop, up), -1, 0)
        radians: Floats = np.stack([np.arctan2(z * stretch[2], np.hypot(x, y)), np.arctan2(y, x)], -1)
        return np.degrees(radians)
