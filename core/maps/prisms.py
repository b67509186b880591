"""Puts structures on a map's ground, as prisms with true heights."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from core.airspace.city import CityMap
from core.airspace.obstacles import HIGHEST_M, LOWEST_M, ObstacleKind, Obstacles
from core.arrays import Flags, Floats
from core.geo import MAX_MAP_RADIUS_M, earth_centred
from core.maps.obstacles import Shapes
from core.maps.structures import Size, Structure

NEAR_LANES_M = 300.0
"""A structure that is further from every lane is left out."""
PIECE_M = 20.0
"""The longest prism of a wire or a bridge."""
SAMPLE_M = 5.0
"""The ground is read this often along an outline."""
CATENARY_M = 1000.0
"""A wire is taken to sag by its span squared, over eight times this. Most are drawn tighter."""
_QUARTER_SIDES = 3
_WIRES = (ObstacleKind.POWER_LINE, ObstacleKind.CABLEWAY)


class _Prism(NamedTuple):
    """The top is `height_m` above the highest ground under the polygon, or above `support_m` if that is higher."""

    polygon: shapely.Geometry
    size: Size
    support_m: float = LOWEST_M
    sagged_m: float | None = None
    """The lowest true height of a wire."""


def near_lanes(structures: Sequence[Structure], city: CityMap) -> list[Structure]:
    """Those that matter to the map, with their shapes in its frame."""
    shapes = np.array([structure.shape for structure in structures], np.object_)
    degrees, owner = shapely.get_coordinates(shapes, return_index=True)
    away_m = np.linalg.norm(earth_centred(degrees[:, 1], degrees[:, 0]) - city.frame.centre, axis=1)
    kept = np.setdiff1d(owner, owner[away_m > 1.5 * MAX_MAP_RADIUS_M])
    shapes = shapely.transform(shapes[kept], lambda lon_lat: city.frame.to_metres(lon_lat[:, 1], lon_lat[:, 0]))
    is_near = _is_near(shapes, city)
    return [Structure(shape, structures[at].size) for at, shape in zip(kept[is_near], shapes[is_near], strict=True)]


def build_obstacles(structures: Sequence[Structure], city: CityMap, clearance_m: float) -> Obstacles | None:
    """`structures` are in the map's frame, and all have heights."""
    lines = [one for one in structures if isinstance(one.shape, shapely.LineString)]
    pylons_m = {
        one.shape.coords[0]: one.size.height_m or 0
        for one in structures
        if one.size.kind in _WIRES and isinstance(one.shape, shapely.Point)
    }
    prisms = [
        _Prism(polygon, one.size)
        for one in structures
        if not isinstance(one.shape, shapely.LineString)
        for polygon in shapely.get_parts(_outline(one))
    ]
    prisms += _bridges([line for line in lines if line.size.kind is ObstacleKind.BRIDGE], city)
    for line in lines:
        if line.size.kind is not ObstacleKind.BRIDGE:
            prisms += _wire(line, pylons_m, city)
    polygons = np.array([prism.polygon for prism in prisms], np.object_)
    kept = np.flatnonzero(_is_near(polygons, city))
    return _on_ground([prisms[index] for index in kept], polygons[kept], city, clearance_m) if len(kept) else None


def _is_near(shapes: Shapes, city: CityMap) -> Flags:
    """Vertices are thinned to one in each 50 m square, which is fine enough for this."""
    one_each = np.unique(city.points[:, :2] // 50, axis=0, return_index=True)[1]
    vertices = shapely.STRtree(np.asarray(shapely.points(city.points[one_each, :2])))
    return np.isin(np.arange(len(shapes)), vertices.query(shapes, "dwithin", NEAR_LANES_M)[0])


def _outline(structure: Structure) -> shapely.Geometry:
    """Blades and jibs reach beyond a base that is drawn as an area."""
    shape, size = structure.shape, structure.size
    if shapely.area(shape) and size.kind not in (ObstacleKind.WIND_TURBINE, ObstacleKind.CRANE):
        return shape if shapely.is_valid(shape) else shapely.convex_hull(shape)
    return _widened(shape, size.radius_m)


def _widened(shape: shapely.Geometry, radius_m: float) -> shapely.Geometry:
    """With its round parts outside the true circle."""
    return shapely.buffer(shape, radius_m / math.cos(math.pi / 4 / _QUARTER_SIDES), quad_segs=_QUARTER_SIDES)


def _ground_m(places: Floats, city: CityMap) -> Floats:
    return city.ground_m(*city.frame.to_degrees(places).T)


def _pieces(start: Floats, end: Floats, radius_m: float) -> Iterator[tuple[shapely.Geometry, Floats]]:
    """Polygons along a straight line, each with the shares of the line at which it begins and ends."""
    length_m = max(math.dist(start, end), 1e-3)
    for shares in map(np.array, pairwise(np.linspace(0, 1, math.ceil(length_m / PIECE_M) + 1))):
        yield _widened(shapely.LineString(start + shares[:, None] * (end - start)), radius_m), shares


def _wire(line: Structure, pylons_m: dict[tuple[float, ...], float], city: CityMap) -> Iterator[_Prism]:
    """Each point of a line is a support, and the top runs straight from one to the next."""
    size, places = line.size, shapely.get_coordinates(line.shape)
    ground_m, height_m = _ground_m(places, city), size.height_m or 0
    raised_m = ground_m + [max(pylons_m.get(tuple(place), 0) - height_m, 0) for place in places.tolist()]
    is_known = _has_ground(places, city)
    for at in range(len(places) - 1):
        span_m, span = math.dist(places[at], places[at + 1]), slice(at, at + 2)
        for polygon, shares in _pieces(places[at], places[at + 1], size.radius_m):
            if not is_known[span].all():
                yield _Prism(polygon, size, HIGHEST_M)
                continue
            sag_m = span_m**2 * shares * (1 - shares) / (2 * CATENARY_M)
            sagged_m = (np.interp(shares, (0, 1), ground_m[span]) - sag_m).min() if size.kind in _WIRES else None
            yield _Prism(polygon, size, np.interp(shares, (0, 1), raised_m[span]).max(), sagged_m)


def _has_ground(places: Floats, city: CityMap) -> Flags:
    if not (terrain := city.terrain):
        return np.ones(len(places), np.bool_)
    lat, lon = city.frame.to_degrees(places).T
    cells = np.column_stack([(lat - terrain.south) / terrain.lat_step, (lon - terrain.west) % 360 / terrain.lon_step])
    return np.asarray(np.all((cells >= 0) & (cells < terrain.amsl_m.shape), axis=1))


def _bridges(lines: list[Structure], city: CityMap) -> Iterator[_Prism]:
    """A deck runs evenly between the places where it meets the ground, however many ways it is mapped as."""
    numbers: dict[tuple[float, ...], int] = defaultdict(lambda: len(numbers))
    spans = [
        (numbers[start], numbers[end], line.size)
        for line in lines
        for start, end in pairwise(map(tuple, shapely.get_coordinates(line.shape).tolist()))
        if start != end
    ]
    if not spans:
        return
    places, ends = np.array(list(numbers)), np.array([span[:2] for span in spans])
    weights = 1 / np.maximum(np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1), 0.01)
    links = coo_array((np.repeat(weights, 2), (ends.ravel(), ends[:, ::-1].ravel())))
    # Each point is the weighted mean of its neighbours. Ends are held to the ground, and all others very weakly.
    held = np.where(np.bincount(ends.ravel()) == 1, 1e6, 1e-9)
    system = diags_array(np.bincount(ends.ravel(), np.repeat(weights, 2)) + held) - links
    deck_m = spsolve(system.tocsc(), held * _ground_m(places, city))
    for start, end, size in spans:
        for polygon, shares in _pieces(places[start], places[end], size.radius_m):
            yield _Prism(polygon, size, np.interp(shares, (0, 1), deck_m[[start, end]]).max())


def _on_ground(prisms: list[_Prism], polygons: Shapes, city: CityMap, clearance_m: float) -> Obstacles:
    """A wire high over a valley leaves room under it, above a second prism for supports that nobody mapped."""
    lowest_m, highest_m = _ground_under(polygons, city)
    rows = []
    for at, (_, size, support_m, sagged_m) in enumerate(prisms):
        height_m = size.height_m or 0
        top_m = min(max(highest_m[at], support_m) + height_m, HIGHEST_M)
        if sagged_m is not None and sagged_m > highest_m[at] + height_m:
            rows += [(at, size.kind, LOWEST_M, highest_m[at] + height_m), (at, size.kind, min(sagged_m, top_m), top_m)]
        else:
            is_raised = 0 < size.min_height_m < height_m
            rows.append((at, size.kind, lowest_m[at] + size.min_height_m if is_raised else LOWEST_M, top_m))
    owners, kinds, bottom_m, tops_m = np.array(rows, np.float64).T
    _, corners, (rings, outlines) = shapely.to_ragged_array(polygons[owners.astype(np.int64)])
    return Obstacles(
        clearance_m,
        corners.astype(np.float32),
        rings.astype(np.int32),
        outlines.astype(np.int32),
        bottom_m.astype(np.float32),
        tops_m.astype(np.float32),
        kinds.astype(np.int32),
    )


def _ground_under(polygons: Shapes, city: CityMap) -> tuple[Floats, Floats]:
    """The lowest and the highest ground along each polygon's outline and at a point inside."""
    if not city.terrain:
        return np.zeros(len(polygons)), np.zeros(len(polygons))
    samples = np.concatenate([shapely.segmentize(polygons, SAMPLE_M), shapely.point_on_surface(polygons)])
    places, owner = shapely.get_coordinates(samples, return_index=True)
    ground_m, (lowest_m, highest_m) = _ground_m(places, city), np.full((len(polygons), 2), (np.inf, -np.inf)).T
    np.minimum.at(lowest_m, owner % len(polygons), ground_m)
    np.maximum.at(highest_m, owner % len(polygons), ground_m)
    return lowest_m, highest_m
