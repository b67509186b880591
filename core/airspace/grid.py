"""Finds the vertices near a point. Cells are kept as sorted keys, so empty land costs nothing."""

import math
from array import array
from typing import NamedTuple

import numpy as np

from core.arrays import Floats, Ints
from core.compiled import brief_kernel, inlined, inner
from core.geo import ECCENTRICITY_SQUARED, EQUATOR_RADIUS_M, MEAN_RADIUS_M

ROW_STRIDE = 1 << 32


class Grid(NamedTuple):
    cell_m: float
    keys: Ints
    vertices: Ints
    """In the order of `keys`."""
    points: Floats


def build_grid(points: Floats, cell_m: float) -> Grid:
    cells = np.floor(points[:, :2] / cell_m).astype(np.int64)
    keys = cells[:, 1] * ROW_STRIDE + cells[:, 0]
    order = np.argsort(keys, kind="stable")
    return Grid(float(cell_m), keys[order], order, np.array(points, np.float64, order="C"))


@inlined
def first_at_least(values: Ints, count: int, wanted: int) -> int:
    """Binary search among the first `count` of the sorted values."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _row_span(grid: Grid, row: int, east: float, radius_m: float) -> tuple[int, int]:
    """The range of `grid.vertices` in one row of cells, from `radius_m` west to as far east."""
    west_key = row * ROW_STRIDE + math.floor((east - radius_m) / grid.cell_m)
    east_key = row * ROW_STRIDE + math.floor((east + radius_m) / grid.cell_m)
    first = end = first_at_least(grid.keys, len(grid.keys), west_key)
    while end < len(grid.keys) and grid.keys[end] <= east_key:
        end += 1
    return first, end


@inner
def vertices_near(grid: Grid, east: float, north: float, radius_m: float, found: Ints) -> int:
    """Write the vertices within `radius_m` over the ground to `found`, and return how many."""
    count = 0
    for row in range(math.floor((north - radius_m) / grid.cell_m), math.floor((north + radius_m) / grid.cell_m) + 1):
        first, end = _row_span(grid, row, east, radius_m)
        for vertex in grid.vertices[first:end]:
            if (grid.points[vertex, 0] - east) ** 2 + (grid.points[vertex, 1] - north) ** 2 <= radius_m**2:
                found[count] = vertex
                count += 1
    return count


@inlined
def _along(frame: Floats, axis: int, x: float, y: float, z: float) -> float:
    return float(
        (x - frame[3, 0]) * frame[axis, 0] + (y - frame[3, 1]) * frame[axis, 1] + (z - frame[3, 2]) * frame[axis, 2]
    )


@inner
def _nearest(grid: Grid, east: float, north: float, radius_m: float) -> int:
    best, best_score = -1, math.inf
    for row in range(math.floor((north - radius_m) / grid.cell_m), math.floor((north + radius_m) / grid.cell_m) + 1):
        first, end = _row_span(grid, row, east, radius_m)
        for vertex in grid.vertices[first:end]:
            away_m = math.sqrt((grid.points[vertex, 0] - east) ** 2 + (grid.points[vertex, 1] - north) ** 2)
            score = away_m + 1e-6 * grid.points[vertex, 2]
            if away_m <= radius_m + 1e-6 and score < best_score:
                best, best_score = vertex, score
    return best


@brief_kernel
def snap_all(grid: Grid, frame: Floats, degrees: "array[float]", within_m: float, snapped: Ints) -> int:
    """Snap each (lat, lon) to its nearest vertex, the lowest of a stack. Return the first that is too far, or -1.

    `frame` holds a `LocalFrame`'s three axes and its centre.
    """
    for index in range(len(snapped)):
        phi, lam = math.radians(degrees[2 * index]), math.radians(degrees[2 * index + 1])
        normal = EQUATOR_RADIUS_M / math.sqrt(1 - ECCENTRICITY_SQUARED * math.sin(phi) ** 2)
        x, y = normal * math.cos(phi) * math.cos(lam), normal * math.cos(phi) * math.sin(lam)
        z = normal * (1 - ECCENTRICITY_SQUARED) * math.sin(phi)
        if not _along(frame, 2, x, y, z) > -MEAN_RADIUS_M / 2:
            return index
        east, north = _along(frame, 0, x, y, z), _along(frame, 1, x, y, z)
        best = _nearest(grid, east, north, min(within_m, grid.cell_m / 4))
        if best < 0:
            best = _nearest(grid, east, north, within_m)
        if best < 0:
            return index
        snapped[index] = best
    return -1
