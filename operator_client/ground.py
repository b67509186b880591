"""The ground that simulated and piloted aircraft fly over."""

import numpy as np

from core.airspace.terrain import Terrain
from core.arrays import Floats
from core.flights import Track
from core.geo import Position


class Ground:
    """A height above ground plus the ground's elevation is a true height. With no terrain the elevation is 0."""

    def __init__(self, terrain: Terrain | None = None) -> None:
        self._terrain = terrain

    @property
    def is_flat(self) -> bool:
        return self._terrain is None

    def at(self, position: Position) -> float:
        return float(self._terrain.elevation_m(position.lat, position.lon)) if self._terrain else 0.0

    def below(self, track: Track) -> Floats:
        return self._terrain.elevation_m(track[:, 1], track[:, 2]) if self._terrain else np.zeros(len(track))


FLAT = Ground()
