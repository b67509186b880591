"""Makes one `Terrain` around a map from any number of elevation files."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import QhullError

from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.arrays import Flags, Floats
from core.errors import InvalidInput
from core.geo import DEGREE_M, Position
from core.maps.invariants import ELEVATIONS_M, MAX_GEOID_M, MAX_TERRAIN_POINTS, check_geoid
from core.maps.rasters import Raster, open_rasters

MARGIN_M = 500.0
"""How far the terrain reaches beyond the outermost lanes."""
LARGEST_VOID_M = 500.0
"""A lane may be this far from the nearest known elevation."""
FINEST_STEP_M = 1.0
"""A grid that is resampled gets no finer."""
DISAGREEMENT_M = 10.0
"""Files that differ by more where they overlap are named."""
_BLOCK = 256
_UNITS_M = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("dm", "decimetre", "decimetres", "decimeter", "decimeters"), 0.1),
    **dict.fromkeys(("cm", "centimetre", "centimetres", "centimeter", "centimeters"), 0.01),
    **dict.fromkeys(("mm", "millimetre", "millimetres", "millimeter", "millimeters"), 0.001),
    **dict.fromkeys(("ft", "foot", "feet", "international foot", "international feet"), 0.3048),
    **dict.fromkeys(("us ft", "ftus", "foot us", "us survey foot", "us survey feet"), 1200 / 3937),
}


@dataclass(frozen=True, slots=True)
class TerrainFiles:
    paths: Sequence[Path]
    geoid: float | Path | None = None
    """The height of sea level above the ellipsoid, or a grid of such heights."""
    unit: str | None = None
    """Of the files that state none."""
    ellipsoidal: bool = False
    """Whether files that state no vertical datum hold heights above the ellipsoid."""


def read_terrain(files: TerrainFiles, city: CityMap) -> tuple[Terrain, list[str]]:
    """The ground around a map's lanes, and what its builder should know about it."""
    notices: list[str] = []
    lat, lon = city.degrees.T
    geoid_m = read_geoid(files.geoid, city.origin) if isinstance(files.geoid, Path) else files.geoid
    check_geoid(geoid_m or 0)
    with ExitStack() as stack:
        rasters = [raster for path in files.paths for raster in open_rasters(path, stack)]
        under = [raster.covers(lat, lon) for raster in rasters]
        _check_cover(city, np.any(under, axis=0))
        steps = {raster: _pixel_m(raster, city) for raster in rasters}
        finest = min(
            (raster for raster, covers in zip(rasters, under, strict=True) if covers.any()), key=steps.__getitem__
        )
        blank, is_exact = _grid(city, finest, steps[finest])
        rasters = [_in_metres(raster, files, geoid_m, notices) for raster in sorted(rasters, key=steps.__getitem__)]
        grid, at_lanes_m = _mosaic(rasters, blank, city, notices)
    terrain = replace(blank, amsl_m=_filled(grid, blank, city, notices).astype(np.float32), geoid_m=geoid_m)
    ground_m = terrain.elevation_m(lat, lon)
    if not is_exact:
        error_m = np.nanmax(np.abs(ground_m - at_lanes_m), initial=0)
        notices.append(f"resampled; below the lanes it is within {error_m:.2f} m of the files")
    if not ground_m.any():
        notices.append("the files give exactly 0 m below every lane; check that 0 does not stand for no data")
    return terrain, notices


def read_geoid(path: Path, place: Position) -> float:
    """The height of mean sea level above the ellipsoid, from a GeoTIFF or GTX grid."""
    with ExitStack() as stack:
        for raster in open_rasters(path, stack):
            height_m = float(raster.sample(np.array([place.lat]), np.array([place.lon]))[0])
            height_m *= _unit_m(raster.unit or "m", raster.name)
            if abs(height_m) > MAX_GEOID_M:
                raise InvalidInput(raster.name, f"gives {height_m:,.0f} m, so it is no grid of geoid heights")
            if not math.isnan(height_m):
                return round(height_m, 3)
    raise InvalidInput(str(path), f"has no geoid height at {place.lat:.5f},{place.lon:.5f}")


def _check_cover(city: CityMap, covered: Flags) -> None:
    if covered.all():
        return
    bare = city.degrees[~covered]
    tiles = [
        f"{'NS'[south < 0]}{abs(south):02}{'EW'[west < 0]}{abs(west):03}"
        for south, west in np.unique(np.floor(bare).astype(int), axis=0).tolist()
    ]
    raise InvalidInput(
        "terrain",
        f"no file covers {len(bare):,} of the map's {len(covered):,} vertices, such as {bare[0, 0]:.5f},"
        f"{bare[0, 1]:.5f}; add another --terrain FILE (SRTM: {', '.join(tiles)})",
    )


def _pixel_m(raster: Raster, city: CityMap) -> float:
    """The shorter side of a pixel at the map. It is rounded, so that the tiles of one model tie."""
    lat, lon = city.frame.to_degrees([[0, 0], [1, 0], [0, 1]]).T
    pixels = raster.pixels(lat, lon)
    per_metre = pixels[:, 1:] - pixels[:, :1]
    return float(f"{1 / np.linalg.norm(per_metre, 2):.3g}") if np.isfinite(per_metre).all() else math.inf


def _grid(city: CityMap, finest: Raster, pixel_m: float) -> tuple[Terrain, bool]:
    """A terrain of zeros in the right place, and whether its points are the pixel centres of `finest`."""
    lat, lon = city.degrees.T
    if np.abs(lat).max() > 89:
        raise InvalidInput("terrain", "cannot be used within a degree of a pole")
    places = np.column_stack([lat, city.origin.lon + (lon - city.origin.lon + 180) % 360 - 180])
    degree_m = DEGREE_M * np.array([1, math.cos(math.radians(np.abs(lat).max()))])
    low, high = places.min(axis=0) - MARGIN_M / degree_m, places.max(axis=0) + MARGIN_M / degree_m
    (lon_step, lon_skew, first_lon), (lat_skew, lat_step, first_lat) = finest.to_crs.tolist()
    x, y = finest.transformer.transform(city.origin.lon, city.origin.lat)
    is_exact = lon_skew == lat_skew == 0 and math.hypot(x - city.origin.lon, y - city.origin.lat) < 1e-9
    if is_exact := is_exact and finest.crs.is_geographic:
        first_lon += 360 * round((city.origin.lon - first_lon) / 360 - finest.shape[1] * lon_step / 720)
        anchor, steps = np.array([first_lat, first_lon]), np.abs([lat_step, lon_step])
    else:
        anchor, steps = low, max(pixel_m / 3, FINEST_STEP_M) / degree_m
    while np.prod((high - low) / steps + 3) > MAX_TERRAIN_POINTS:
        steps, is_exact = steps * 1.1, False
    first, last = np.floor((low - anchor) / steps), np.ceil((high - anchor) / steps)
    south, west = (anchor + first * steps).tolist()
    zeros = np.zeros((last - first + 1).astype(int), np.float32)
    return Terrain(south, (west + 180) % 360 - 180, float(steps[0]), float(steps[1]), zeros), is_exact


def _unit_m(unit: str, field: str) -> float:
    if (metres := _UNITS_M.get(unit.strip().lower().replace("-", " ").replace("_", " "))) is None:
        raise InvalidInput(field, f"the unit {unit!r} is not one of m, dm, cm, mm, ft and us-ft")
    return metres


def _in_metres(raster: Raster, files: TerrainFiles, geoid_m: float | None, notices: list[str]) -> Raster:
    """The raster in metres above sea level, with voids where it holds what no ground can be."""
    axes = raster.crs.axis_info
    vertical = axes[2] if len(axes) > 2 else None
    if raster.unit:
        scale = _unit_m(raster.unit, raster.name)
    elif vertical:
        scale = vertical.unit_conversion_factor
    elif files.unit:
        scale = _unit_m(files.unit, "terrain-unit")
    elif raster.crs.is_projected and axes[0].unit_conversion_factor != 1:
        cause = f"is laid out in the unit {axes[0].unit_name!r} and states none for its heights"
        raise InvalidInput(raster.name, f"{cause}; give --terrain-unit m, ft or us-ft")
    else:
        scale = 1.0
        notices.append(f"{raster.name} states no unit and was read as metres; --terrain-unit says otherwise")
    if files.unit and not math.isclose(scale, _unit_m(files.unit, "terrain-unit"), rel_tol=1e-5):
        notices.append(f"{raster.name} states its own unit, so --terrain-unit was not used for it")
    if not raster.has_known_datum:
        notices.append(f"{raster.name} has a datum with no known shift to WGS84, and may lie 100 m or more off")
    offset_m = 0.0
    if "ellipsoid" in vertical.name.lower() if vertical else files.ellipsoidal:
        if geoid_m is None:
            raise InvalidInput(raster.name, "holds heights above the ellipsoid; give --geoid to find sea level")
        offset_m = -geoid_m
        notices.append(f"{raster.name} is above the ellipsoid, so the geoid height was taken off")
    if vertical and vertical.direction == "down":
        scale = -scale
    return replace(raster, read=partial(_read_metres, raster, scale, offset_m))


def _read_metres(raster: Raster, scale: float, offset_m: float, rows: slice, columns: slice) -> Floats:
    values_m = raster.read(rows, columns) * scale + offset_m
    return np.where((values_m > ELEVATIONS_M[0]) & (values_m < ELEVATIONS_M[1]), values_m, np.nan)


def _cells(blank: Terrain, city: CityMap) -> tuple[Floats, Floats]:
    """The row and the column of each vertex, in fractions."""
    lat, lon = city.degrees.T
    return (lat - blank.south) / blank.lat_step, (lon - blank.west) % 360 / blank.lon_step


def _mosaic(rasters: list[Raster], blank: Terrain, city: CityMap, notices: list[str]) -> tuple[Floats, Floats]:
    """The first value that a raster has at each point of the grid, and at each vertex. NaN where none has one."""
    grid, at_lanes_m = np.full(blank.amsl_m.shape, np.nan), np.full(len(city.points), np.nan)
    blocks = np.column_stack(_cells(blank, city)) // _BLOCK
    differences_m = dict.fromkeys(rasters, 0.0)
    for row, column in product(range(0, len(grid), _BLOCK), range(0, len(grid.T), _BLOCK)):
        block = grid[row : row + _BLOCK, column : column + _BLOCK]
        vertices = np.flatnonzero((blocks == (row // _BLOCK, column // _BLOCK)).all(axis=1))
        rows, columns = np.indices(block.shape).reshape(2, -1)
        lat = np.append(blank.south + (row + rows) * blank.lat_step, city.degrees[vertices, 0])
        lon = np.append(blank.west + (column + columns) * blank.lon_step, city.degrees[vertices, 1])
        values_m = np.full(len(lat), np.nan)
        for raster in rasters:
            own_m = raster.sample(lat, lon)
            differences_m[raster] = np.nanmax(np.abs(own_m - values_m)[block.size :], initial=differences_m[raster])
            values_m = np.where(np.isnan(values_m), own_m, values_m)
        block[:], at_lanes_m[vertices] = values_m[: block.size].reshape(block.shape), values_m[block.size :]
    notices += [
        f"{raster.name} differs by up to {difference_m:,.0f} m from a finer or earlier file, which was used there"
        for raster, difference_m in differences_m.items()
        if difference_m > DISAGREEMENT_M
    ]
    return grid, at_lanes_m


def _filled(grid: Floats, blank: Terrain, city: CityMap, notices: list[str]) -> Floats:
    """Voids are bridged by planes between the points around them, or else take the nearest value."""
    void = np.isnan(grid)
    if not void.any():
        return grid
    if void.all():
        raise InvalidInput("terrain", "the files hold only voids around the map, or values that are no elevations")
    cell_m = DEGREE_M * np.array([blank.lat_step, blank.lon_step * math.cos(math.radians(city.origin.lat))])
    away_m, nearest = ndimage.distance_transform_edt(void, sampling=cell_m, return_indices=True)
    lanes_away_m = ndimage.map_coordinates(away_m, np.array(_cells(blank, city)), order=1, mode="nearest")
    worst = city.position(int(lanes_away_m.argmax()))
    where = f"{lanes_away_m.max():,.0f} m from a known elevation, at {worst.lat:.5f},{worst.lon:.5f}"
    if lanes_away_m.max() > LARGEST_VOID_M:
        raise InvalidInput("terrain", f"a void leaves a lane {where}; add a --terrain FILE that fills it")
    filled: Floats = grid[nearest[0], nearest[1]]
    rim = ndimage.binary_dilation(void, np.ones((3, 3), np.bool_)) & ~void
    with suppress(QhullError):  # The rim is one straight line.
        planes_m = LinearNDInterpolator(np.argwhere(rim) * cell_m, grid[rim])(np.argwhere(void) * cell_m)
        filled[void] = np.where(np.isnan(planes_m), filled[void], planes_m)
    over = np.count_nonzero(lanes_away_m)
    lanes = f"{over:,} vertices lie over them, up to {where}" if over else "no lane lies over them"
    notices.append(f"{void.sum():,} of {void.size:,} points had no elevation and were interpolated; {lanes}")
    return filled
