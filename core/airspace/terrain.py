"""The ground's elevation, on a grid in degrees."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Terrain:
    """Elevation is bilinear between the grid's points. Beyond the grid it is that of the nearest edge."""

    south: float
    west: float
    lat_step: float
    lon_step: float
    amsl_m: NDArray[np.float32]
    """Rows from south to north, columns from west to east. At least two of each, and no voids."""
    geoid_m: float | None = None
    """The height of mean sea level above the WGS84 ellipsoid, if known."""

    def elevation_m(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """Above mean sea level."""
        grid, (rows, columns) = self.amsl_m, self.amsl_m.shape
        y = np.clip((np.asarray(lat, np.float64) - self.south) / self.lat_step, 0, rows - 1)
        x = np.clip(((np.asarray(lon, np.float64) - self.west + 180) % 360 - 180) / self.lon_step, 0, columns - 1)
        row, column = np.minimum(y.astype(np.int64), rows - 2), np.minimum(x.astype(np.int64), columns - 2)
        north, east = y - row, x - column
        below, above = (grid[at, column] * (1 - east) + grid[at, column + 1] * east for at in (row, row + 1))
        return np.asarray(below * (1 - north) + above * north)
