"""The moves that a zone or an off-lane track touches anywhere along their length."""

from collections.abc import Iterator, Sequence
from itertools import compress, pairwise

import numpy as np
import shapely

from core.airspace.airspace import Airspace
from core.arrays import Flags, Floats, Ints
from core.flights import Track
from core.geo import DEGREE_M, earth_centred
from core.planning.areas import Box, Plane, lines, pass_within
from core.planning.extent import Extent
from core.planning.move_index import MoveIndex, move_index
from core.planning.zone_bands import bands_of, follow_the_ground, track_in_bands, within_limits
from core.zones import Circle, Volume, Zone

MARGIN_M = 0.1
"""Added around a zone, so that a move that grazes its edge is closed however the edge is projected."""
_AREAS_AT_ONCE = 128
"""Bounds the memory that many large areas take."""


def moves_in(airspace: Airspace, volumes: tuple[Volume, ...]) -> Ints:
    """The moves during which an aircraft, anywhere in its envelope, could be in any of the volumes. Sorted."""
    if len(volumes) != 1 or not isinstance(circle := volumes[0].area, Circle):
        return moves_in_each(airspace, [volumes])[0]
    index = move_index(airspace)
    stretches = index.near_circle(circle, _margin_m(airspace))
    moves, counts = index.moves_over(stretches)
    if volumes[0] != Volume(circle):
        moves = moves[_in_bands(airspace, moves, stretches, counts, bands_of(airspace.city, volumes))]
    return np.sort(moves)


def moves_in_each(airspace: Airspace, volume_sets: Sequence[tuple[Volume, ...]]) -> list[Ints]:
    """`moves_in` for each set of volumes, far quicker than one by one."""
    index, stride = move_index(airspace), len(airspace.graph.moves)
    volumes = [volume for volumes in volume_sets for volume in volumes]
    offsets, bands = np.arange(len(volume_sets) + 1) * stride, bands_of(airspace.city, volumes)
    offset_of_volume = np.repeat(offsets[:-1], [len(volumes) for volumes in volume_sets])
    found = [np.empty(0, np.int64)]
    for which, stretches in touched_stretches(index, volumes, _margin_m(airspace)):
        moves, counts = index.moves_over(stretches)
        which = np.repeat(which, counts)
        inside = _in_bands(airspace, moves, stretches, counts, bands.take(which, axis=0))
        found.append(_distinct((offset_of_volume[which] + moves)[inside]))
    keys = _distinct(np.concatenate(found))
    moves = keys % stride
    return [moves[first:end].copy() for first, end in pairwise(np.searchsorted(keys, offsets).tolist())]


def track_touches(airspace: Airspace, volumes: tuple[Volume, ...], track: Track) -> bool:
    """Whether the envelope around a track reaches into any of the volumes. It errs towards yes."""
    envelope = airspace.city.settings.envelope()
    margin_m, up_m = MARGIN_M + envelope.horizontal_m, envelope.vertical_m
    lats = track[:, 1].tolist()
    south, north = min(lats), max(lats)
    near = [volume for volume in volumes if _reaches_latitudes(volume, south, north, margin_m)]
    if not near:
        return False
    inside = track_in_bands(airspace.city, track, bands_of(airspace.city, near), envelope.horizontal_m, up_m)
    areas = [volume.area for volume in compress(near, inside)]
    if circles := [area for area in areas if isinstance(area, Circle)]:
        ends = earth_centred(track[:, 1], track[:, 2])
        starts, alongs = ends[:-1], np.diff(ends, axis=0)
        for circle in circles:
            centre = earth_centred(circle.centre.lat, circle.centre.lon)
            if pass_within(starts - centre, alongs, circle.radius_m + margin_m).any():
                return True
    if polygons := [area for area in areas if not isinstance(area, Circle)]:
        plane = Plane(airspace.city.origin)
        points = plane.points(track[:, 1:3])
        shapes, _ = plane.shapes(polygons, Box.around(points, margin_m))
        if len(shapes):
            shapely.prepare(shapes)
            return bool(shapely.dwithin(shapes[:, None], lines(points[:-1], points[1:]), margin_m).any())
    return False


def moves_near(airspace: Airspace, track: Track) -> Ints:
    """The moves that come within the separation of a track, whenever each is flown. It errs towards more."""
    city, index, envelope = airspace.city, move_index(airspace), airspace.city.settings.envelope()
    separation_m, margin_m = city.settings.separation_m, 2 * envelope.horizontal_m + airspace.drift_m
    # Away from the origin's latitude, the index's plane is not to scale.
    box = Box.around(index.plane.points(track[:, 1:3]), 1.5 * (separation_m + margin_m))
    moves, counts = index.moves_over(index.in_box(box))
    ends = airspace.graph.ends[moves].reshape(-1, 2, 3)
    line = shapely.LineString(city.frame.to_metres(track[:, 1], track[:, 2]))
    away_m = shapely.distance(line, shapely.linestrings(ends[np.cumsum(counts) - counts, :, :2]))
    across_m = np.repeat(np.maximum(away_m - margin_m, 0), counts)
    true_m = track[:, 3] + city.ground_m(track[:, 1], track[:, 2])
    gap_m = np.maximum(ends[:, :, 2].min(axis=1) - true_m.max(), true_m.min() - ends[:, :, 2].max(axis=1))
    apart_m = np.maximum(gap_m - 2 * envelope.vertical_m - airspace.rise_drift_m, 0)
    return np.sort(moves[np.hypot(across_m, apart_m) < separation_m - 1e-6])


def check_on_map(airspace: Airspace, zone: Zone) -> None:
    """Raise `InvalidInput` for a zone that is a single circle wholly off the map."""
    if len(zone.volumes) == 1 and isinstance(circle := zone.volumes[0].area, Circle):
        Extent(airspace.city).check_circle(circle, "zone.volumes[0].centre")


def _margin_m(airspace: Airspace) -> float:
    return MARGIN_M + airspace.city.settings.envelope().horizontal_m + airspace.drift_m


def touched_stretches(index: MoveIndex, volumes: Sequence[Volume], margin_m: float) -> Iterator[tuple[Ints, Ints]]:
    """Batches of pairs: a volume, by its index, and a stretch within the margin of its area."""
    is_circle = np.array([isinstance(volume.area, Circle) for volume in volumes], np.bool_)
    circles, numbers = [x.area for x in volumes if isinstance(x.area, Circle)], np.flatnonzero(is_circle)
    for first in range(0, len(circles), _AREAS_AT_ONCE):
        which, stretches = index.near_circles(circles[first : first + _AREAS_AT_ONCE], margin_m)
        yield numbers[first + which], stretches
    if polygons := [x.area for x in volumes if not isinstance(x.area, Circle)]:
        shapes, owners = index.plane.shapes(polygons, Box.around(np.reshape(index.bounds, (2, 2)), margin_m))
        numbers = np.flatnonzero(~is_circle)[owners]
        for first in range(0, len(shapes), _AREAS_AT_ONCE):
            which, stretches = index.near_shapes(shapes[first : first + _AREAS_AT_ONCE], margin_m)
            yield numbers[first + which], stretches


def _in_bands(airspace: Airspace, moves: Ints, stretches: Ints, counts: Ints, bands: Floats) -> Flags:
    """`counts` of the moves are over each stretch in turn. `bands` has one row for all moves, or a row for each."""
    up_m = airspace.city.settings.envelope().vertical_m + airspace.rise_drift_m
    start_m, end_m = airspace.graph.ends[:, 2][moves], airspace.graph.ends[:, 5][moves]
    low_m, high_m = np.minimum(start_m, end_m) - up_m, np.maximum(start_m, end_m) + up_m
    inside = within_limits(low_m, high_m, bands[:, 2:])
    if follow_the_ground(bands):
        lowest_m, highest_m = np.repeat(move_index(airspace).ground_m(stretches), counts, axis=0).T
        inside &= within_limits(low_m - highest_m, high_m - lowest_m, bands[:, :2])
    return inside


def _reaches_latitudes(volume: Volume, south: float, north: float, margin_m: float) -> bool:
    """A test without arrays, which spares most of a country's zones the full one."""
    if isinstance(area := volume.area, Circle):
        lats, margin_m = [area.centre.lat], margin_m + area.radius_m
    else:
        lats = [corner.lat for corner in area.outline]
    margin = 1.01 * margin_m / DEGREE_M
    return min(lats) - margin <= north and max(lats) + margin >= south


def _distinct(values: Ints) -> Ints:
    """As `np.unique`, which hashes first and takes several times as long."""
    values = np.sort(values)
    return np.asarray(values[np.diff(values, prepend=-1) != 0])
