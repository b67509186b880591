"""What stands on the ground or hangs above it, as upright prisms."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from core.arrays import Floats, Indices

if TYPE_CHECKING:
    from shapely import STRtree

LOWEST_M, HIGHEST_M = -20_000.0, 20_000.0
"""The bottom of a prism that nothing may pass under, and the top of one that nothing may pass over."""


class ObstacleKind(IntEnum):
    BUILDING = 0
    TOWER = 1
    """Also masts, chimneys and poles."""
    CRANE = 2
    WIND_TURBINE = 3
    POWER_LINE = 4
    """Also other overhead wires."""
    CABLEWAY = 5
    BRIDGE = 6
    OTHER = 7

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, eq=False)
class Obstacles:
    """A wire or a bridge is a row of short prisms, each with its own heights."""

    clearance_m: float
    corners: NDArray[np.float32]
    """Rows of metres east and north of the map's origin. A ring ends on its first corner."""
    ring_offsets: Indices
    """Ring k is `corners[ring_offsets[k]:ring_offsets[k + 1]]`."""
    prism_offsets: Indices
    """Prism k has the rings from `prism_offsets[k]` up to `prism_offsets[k + 1]`: its outline, then its holes."""
    bottom_m: NDArray[np.float32]
    top_m: NDArray[np.float32]
    """Both are true heights: see `CityMap.ground_m`."""
    kinds: Indices
    """An `ObstacleKind` for each prism."""

    @cached_property
    def tree(self) -> "STRtree":
        """The prisms' polygons, indexed."""
        import shapely

        corners: Floats = self.corners.astype(np.float64)
        offsets = (self.ring_offsets, self.prism_offsets)
        return shapely.STRtree(shapely.from_ragged_array(shapely.GeometryType.POLYGON, corners, offsets))
