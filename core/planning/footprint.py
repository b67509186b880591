"""The moves that a zone or an off-lane track touches anywhere along their length."""

import math
from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import ArrayLike

from core.airspace.airspace import Airspace
from core.airspace.moves import ON_GROUND, take_offs
from core.arrays import Flags, Floats, Ints, ranges
from core.flights import Track
from core.geo import MEAN_RADIUS_M, Position, earth_centred
from core.zones import Circle, Polygon, Ring, Volume

MARGIN_M = 0.1
"""Added around a zone, so that a move that grazes its edge is closed however the edge is projected."""


def moves_in(airspace: Airspace, volumes: tuple[Volume, ...]) -> Ints:
    """The moves during which an aircraft, anywhere in its envelope, could be in any of the volumes."""
    touched, envelope = [np.empty(0, np.int64)], airspace.city.settings.envelope()
    margin_m, up_m = MARGIN_M + envelope.horizontal_m + airspace.drift_m, envelope.vertical_m
    for volume in volumes:
        area = volume.area
        if isinstance(area, Circle):
            moves = _moves_in_circle(airspace, area, margin_m)
        else:
            moves = _moves_in_polygon(airspace, area, margin_m)
        heights = airspace.graph.ends[moves][:, 2::3]
        touched.append(
            moves[(heights.max(axis=1) + up_m >= volume.lower_m) & (heights.min(axis=1) - up_m <= volume.upper_m)]
        )
    return np.unique(np.concatenate(touched))


def track_touches(airspace: Airspace, volumes: tuple[Volume, ...], track: Track) -> bool:
    """Whether the envelope around a track reaches into any of the volumes. It errs towards yes."""
    envelope = airspace.city.settings.envelope()
    margin_m, up_m = MARGIN_M + envelope.horizontal_m, envelope.vertical_m
    for volume in volumes:
        if track[:, 3].max() + up_m < volume.lower_m or track[:, 3].min() - up_m > volume.upper_m:
            continue
        if isinstance(area := volume.area, Circle):
            ends = earth_centred(track[:, 1], track[:, 2]) - earth_centred(area.centre.lat, area.centre.lon)
            crosses = _cross_circle(area, ends[:-1], ends[1:], margin_m)
        else:
            ends = _flattened(airspace.city.origin, track[:, 1:3])
            crosses = _cross_area(_area(airspace.city.origin, area), ends[:-1], ends[1:], margin_m)
        if crosses.any():
            return True
    return False


def moves_near(airspace: Airspace, track: Track) -> Ints:
    """The moves that come within the separation of a track, whenever each is flown. It errs towards more."""
    settings, envelope = airspace.city.settings, airspace.city.settings.envelope()
    separation_m, margin_m = settings.separation_m, 2 * envelope.horizontal_m + airspace.drift_m
    line = shapely.LineString(airspace.city.frame.to_metres(track[:, 1], track[:, 2]))
    west, south, east, north = line.bounds
    points, reach_m = airspace.city.points[:, :2], separation_m + margin_m + 1.01 * settings.edge_m
    inside = (points >= (west - reach_m, south - reach_m)) & (points <= (east + reach_m, north + reach_m))
    moves = _moves_from(airspace, inside.all(axis=1))
    ends = airspace.graph.ends[moves].reshape(-1, 2, 3)
    gap_m = np.maximum(ends[:, :, 2].min(axis=1) - track[:, 3].max(), track[:, 3].min() - ends[:, :, 2].max(axis=1))
    across_m = np.maximum(shapely.distance(line, shapely.linestrings(ends[:, :, :2])) - margin_m, 0)
    return np.asarray(moves[np.hypot(across_m, np.maximum(gap_m - 2 * envelope.vertical_m, 0)) < separation_m - 1e-6])


def moves_onto(airspace: Airspace, vertex: int) -> Ints:
    """The moves that come too close to a real aircraft that stands below a vertex."""
    conflicts, graph = airspace.conflicts, airspace.graph
    standing = take_offs(graph, np.array(vertex)) - 1
    level, footprint = conflicts.levels[standing], conflicts.footprints[standing]
    near = conflicts.neighbours[conflicts.first_neighbour[footprint] : conflicts.first_neighbour[footprint + 1]]
    moves = conflicts.moves[conflicts.entries["move"][conflicts.first[level] : conflicts.first[level + 1], None], near]
    moves = np.unique(moves[moves >= 0]).astype(np.int64)
    return np.asarray(moves[graph.moves["kind"][moves] != ON_GROUND])


def _moves_from(airspace: Airspace, chosen_vertices: ArrayLike) -> Ints:
    """All but waiting on the ground, which no closure forbids."""
    graph, vertices = airspace.graph, np.flatnonzero(chosen_vertices)
    return ranges(take_offs(graph, vertices), graph.nodes["end"][(vertices + 1) * graph.layers - 1])


def _end_vertices(airspace: Airspace, moves: Ints) -> Ints:
    rows = airspace.graph.moves[moves]
    return np.column_stack([rows["source"], rows["target"]]).astype(np.int64) // airspace.graph.layers


def _moves_in_circle(airspace: Airspace, circle: Circle, margin_m: float) -> Ints:
    offsets = airspace.earth_points - earth_centred(circle.centre.lat, circle.centre.lon)
    reach_m = circle.radius_m + margin_m + 1.01 * airspace.city.settings.edge_m
    moves = _moves_from(airspace, np.einsum("ij,ij->i", offsets, offsets) <= reach_m**2)
    start, end = offsets[_end_vertices(airspace, moves).T]
    return np.asarray(moves[_cross_circle(circle, start, end, margin_m)])


def _cross_circle(circle: Circle, start: Floats, end: Floats, margin_m: float) -> Flags:
    """For lines whose ends are given in metres from the circle's centre."""
    along = end - start
    share = np.clip(-(start * along).sum(axis=1) / np.maximum((along**2).sum(axis=1), 1e-12), 0, 1)
    return np.asarray(np.linalg.norm(start + share[:, None] * along, axis=1) <= circle.radius_m + margin_m)


def _moves_in_polygon(airspace: Airspace, polygon: Polygon, margin_m: float) -> Ints:
    points, area = _flattened(airspace.city.origin, airspace.degrees), _area(airspace.city.origin, polygon)
    reach_m = margin_m + 2 * airspace.city.settings.edge_m
    moves = _moves_from(airspace, shapely.dwithin(area, shapely.points(points), reach_m))
    pairs, pair_of_move = np.unique(np.sort(_end_vertices(airspace, moves)) @ (len(points), 1), return_inverse=True)
    start, end = np.divmod(pairs, len(points))
    return np.asarray(moves[_cross_area(area, points[start], points[end], margin_m)[pair_of_move]])


def _cross_area(area: shapely.Geometry, start: Floats, end: Floats, margin_m: float) -> Flags:
    lines, points = np.asarray(shapely.linestrings(np.stack([start, end], axis=1))), np.asarray(shapely.points(start))
    return np.asarray(shapely.dwithin(area, np.where((start == end).all(axis=1), points, lines), margin_m))


def _scale(origin: Position) -> Floats:
    """A polygon's edges are straight in degrees, as in GeoJSON, so tests are made in degrees scaled to metres."""
    degree_m = math.radians(MEAN_RADIUS_M)
    return np.array([degree_m * max(math.cos(math.radians(origin.lat)), 1e-6), degree_m])


def _flattened(origin: Position, degrees: Floats) -> Floats:
    lon = origin.lon + (degrees[:, 1] - origin.lon + 180) % 360 - 180
    return np.column_stack([lon, degrees[:, 0]]) * _scale(origin)


@lru_cache(maxsize=64)
def _area(origin: Position, polygon: Polygon) -> shapely.Geometry:
    area = _filled(polygon.outline, _scale(origin))
    for hole in polygon.holes:
        area = shapely.difference(area, _filled(hole, _scale(origin)))
    shapely.prepare(area)
    return area


def _filled(ring: Ring, scale: Floats) -> shapely.Geometry:
    """All that a ring encloses, even if it crosses itself, repeated a full turn east and west."""
    corners = np.array([(corner.lon, corner.lat) for corner in ring])
    jumps = np.diff(corners[:, 0])
    crosses_antimeridian = (np.abs(jumps) > 270) & (np.abs(jumps) < 360)
    corners[1:, 0] -= 360 * np.cumsum(np.sign(jumps) * crosses_antimeridian)
    copies = [shapely.Polygon((corners + np.array([turn, 0])) * scale) for turn in (-360, 0, 360)]
    return shapely.union_all([shapely.make_valid(copy, method="structure") for copy in copies])
