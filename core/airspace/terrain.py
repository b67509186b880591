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
        return self._interpolated(*self._in_grid(lat, lon))

    def range_m(self, corners: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest ground in the box around each row of (lat, lon) corners.

        It is exact: both lie where two grid lines or sides of the box cross.
        """
        y, x = self._in_grid(corners[..., 0], corners[..., 1])
        south, north, west, east = y.min(axis=1), y.max(axis=1), x.min(axis=1), x.max(axis=1)
        lowest_m, highest_m = np.full(len(corners), np.inf), np.full(len(corners), -np.inf)
        for row in range(int((north - south).max()) + 3):
            y = np.clip(np.floor(south) + row, south, north)
            for column in range(int((east - west).max()) + 3):
                ground_m = self._interpolated(y, np.clip(np.floor(west) + column, west, east))
                lowest_m, highest_m = np.minimum(lowest_m, ground_m), np.maximum(highest_m, ground_m)
        return lowest_m, highest_m

    def _in_grid(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        rows, columns = self.amsl_m.shape
        y = (np.asarray(lat, np.float64) - self.south) / self.lat_step
        x = ((np.asarray(lon, np.float64) - self.west + 180) % 360 - 180) / self.lon_step
        return np.minimum(np.maximum(y, 0), rows - 1), np.minimum(np.maximum(x, 0), columns - 1)

    def _interpolated(self, y: Floats, x: Floats) -> Floats:
        grid, (rows, columns) = self.amsl_m, self.amsl_m.shape
        row, column = np.minimum(y.astype(np.int64), rows - 2), np.minimum(x.astype(np.int64), columns - 2)
        north, east = y - row, x - column
        below, above = (grid[at, column] * (1 - east) + grid[at, column + 1] * east for at in (row, row + 1))
        return np.asarray(below * (1 - north) + above * north)
