"""The moves that 4D volumes close, each only for the ticks of the volumes that it is near."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from core.airspace.airspace import Airspace
from core.airspace.moves import LANDING, TAKE_OFF
from core.arrays import Ints
from core.geo import Position
from core.intents import Volume4D
from core.limits import LATEST_TIME_S
from core.planning.boxes import MARGIN_S, box_reach_m
from core.planning.closures import TimedClosure
from core.planning.flight_volumes import clearance_m
from core.planning.footprint import touched_stretches
from core.planning.move_index import move_index
from core.volumes import GnomonicPlane, VolumeArrays, extent
from core.zones import Polygon, Volume

MOST_VERTICES_COVERED = 150_000
"""Volumes that lie over more of the map's vertices than this, counted once for each, are merged into fewer boxes."""
STRAIGHT_EDGE_M = 400.0
"""A shortest path this long is straight in degrees too, within a few centimetres."""
_ROUNDING_M, _ROUNDING_S = 0.005, 0.001
_GRAZING_M = 0.1


class Reach(NamedTuple):
    """A move is closed by a volume that is this near to its lattice path, both over the ground and in height."""

    across_m: float
    up_m: float


def box_reach(airspace: Airspace) -> Reach:
    """Keeps a flight's own volumes from intersecting."""
    settings = airspace.city.settings
    envelope, margin_m = settings.envelope(), clearance_m(settings)
    across_m = box_reach_m(envelope.horizontal_m + margin_m) + airspace.drift_m
    return Reach(across_m, envelope.vertical_m + margin_m + airspace.rise_drift_m + _ROUNDING_M)


def separation_reach(airspace: Airspace) -> Reach:
    """Keeps a flight's envelope a whole separation away as well, since an aircraft may be at a volume's very edge."""
    settings = airspace.city.settings
    envelope, gap_m = settings.envelope(), settings.separation_m
    across_m = max(envelope.horizontal_m + gap_m + airspace.drift_m, box_reach(airspace).across_m)
    return Reach(across_m, envelope.vertical_m + gap_m + airspace.rise_drift_m - 1e-6)


def closure_of(airspace: Airspace, arrays: VolumeArrays, reach: Reach) -> TimedClosure:
    volumes = _on_map(airspace, arrays, reach.across_m)
    return _merged(airspace, *_moves_within(airspace, volumes, reach), _ticks(airspace, volumes))


def moves_closed_by(airspace: Airspace, volume: Volume4D, reach: Reach) -> Ints:
    """The moves in the air that one volume closes, whatever the time. Sorted."""
    moves = np.unique(closure_of(airspace, VolumeArrays([volume]), reach).moves)
    return np.asarray(moves[airspace.graph.moves["kind"][moves] >= TAKE_OFF])


def _on_map(airspace: Airspace, arrays: VolumeArrays, across_m: float) -> list[Volume4D]:
    """Volumes that hold all of these that is near the lanes, with short edges and few enough to be quick."""
    city = airspace.city
    radius_m = 1.01 * (airspace.radius_m + across_m) + 1
    is_near = np.linalg.norm(arrays.centres - city.frame.centre, axis=1) <= arrays.radii_m + radius_m
    numbers = np.flatnonzero(is_near)
    covered = len(city.points) * np.minimum((arrays.radii_m[numbers] + across_m) / radius_m, 1) ** 2
    if covered.sum() > max(MOST_VERTICES_COVERED, 2 * len(city.points)):
        in_order = numbers[np.argsort(arrays.start_s[numbers], kind="stable")]
        groups = np.array_split(in_order, max(MOST_VERTICES_COVERED // len(city.points), 1))
        arrays = VolumeArrays([extent([arrays.volumes[x] for x in group]) for group in groups if len(group)])
        numbers = np.arange(len(arrays.volumes))
    volumes = []
    for number in numbers.tolist():
        volume = arrays.volumes[number]
        if isinstance(volume.area, Polygon) and arrays.radii_m[number] > STRAIGHT_EDGE_M / 2:
            limits = volume.lower_m, volume.upper_m, volume.start_s, volume.end_s
            volumes += [Volume4D(area, *limits) for area in _clipped(arrays, number, city.origin, radius_m)]
        else:
            volumes.append(volume)
    return volumes


def _clipped(arrays: VolumeArrays, number: int, origin: Position, radius_m: float) -> list[Polygon]:
    """The parts of a large polygon that are over the map, with its edges cut short."""
    plane = GnomonicPlane(origin)
    shape = arrays.shapes(np.array([number]), plane)[0][0]
    shape = shape if shape.area else shape.buffer(_GRAZING_M)
    inside = shapely.intersection(shape, shapely.box(-radius_m, -radius_m, radius_m, radius_m))

    def ring(line: shapely.LinearRing) -> tuple[Position, ...]:
        corners = shapely.get_coordinates(shapely.segmentize(line, STRAIGHT_EDGE_M))
        return tuple(Position(*corner) for corner in plane.to_degrees(corners).tolist())

    parts = (part for part in shapely.get_parts(inside) if part.area)
    return [Polygon(ring(part.exterior), tuple(map(ring, part.interiors))) for part in parts]


def _moves_within(airspace: Airspace, volumes: Sequence[Volume4D], reach: Reach) -> tuple[Ints, Ints]:
    """Each pair of a move and a volume, by its index, that is within reach of it."""
    graph, index = airspace.graph, move_index(airspace)
    lower_m, upper_m = np.array([(x.lower_m, x.upper_m) for x in volumes], np.float64).reshape(-1, 2).T
    found = [np.empty((2, 0), np.int64)]
    margin_m = _stretch(airspace) * reach.across_m + _GRAZING_M
    for numbers, stretches in touched_stretches(index, [Volume(x.area) for x in volumes], margin_m):
        moves, counts = index.moves_over(stretches)
        numbers = np.repeat(numbers, counts)
        if graph.reserves_ground:  # A real aircraft's volumes hold its stays, whose move comes before the take-off.
            is_take_off = graph.moves["kind"][moves] == TAKE_OFF
            moves, numbers = np.append(moves, moves[is_take_off] - 1), np.append(numbers, numbers[is_take_off])
        start_m, end_m = graph.ends[:, 2][moves], graph.ends[:, 5][moves]
        is_near = np.maximum(start_m, end_m) + reach.up_m >= lower_m[numbers]
        is_near &= np.minimum(start_m, end_m) - reach.up_m <= upper_m[numbers]
        found.append(np.stack([moves[is_near], numbers[is_near]]))
    moves, numbers = np.concatenate(found, axis=1)
    return moves, numbers


def _stretch(airspace: Airspace) -> float:
    """The most by which the plane of the move index overstates a distance on the map."""
    lat = abs(airspace.city.origin.lat)
    farthest = min(lat + airspace.radius_m / 110_000, 89.9)
    return 1.006 * math.cos(math.radians(lat)) / math.cos(math.radians(farthest))


def _ticks(airspace: Airspace, volumes: Sequence[Volume4D]) -> Ints:
    """[first or end, volume, 1 for a move whose box reaches `MARGIN_S` beyond it and else 0]."""
    tick_s = airspace.tick_s
    times_s = np.array([(x.start_s, x.end_s) for x in volumes], np.float64).reshape(-1, 2)
    start_s, end_s = times_s.clip(-LATEST_TIME_S, LATEST_TIME_S).T[:, :, None]
    spare_s = np.array([0, MARGIN_S]) + (0 if float(tick_s).is_integer() else _ROUNDING_S)
    first, end = np.floor((start_s - spare_s) / tick_s), np.ceil((end_s + spare_s) / tick_s)
    return np.stack([first, np.maximum(end, first + 1)]).astype(np.int64)


def _merged(airspace: Airspace, moves: Ints, numbers: Ints, volume_ticks: Ints) -> TimedClosure:
    """Joins those of a move's windows that overlap or touch, so that a search has few to look at."""
    ticks, ranks = np.unique(volume_ticks, return_inverse=True)
    stride, (first_ranks, end_ranks) = max(len(ticks), 1), ranks.reshape(2, -1)
    kinds = airspace.graph.moves["kind"][moves]
    on_ground_level = airspace.city.points[:, 2].min() == 0  # Then any move can begin or end a sortie.
    starts = np.sort(moves * stride + first_ranks[2 * numbers + (on_ground_level | (kinds == LANDING))])
    ends = np.sort(moves * stride + end_ranks[2 * numbers + (on_ground_level | (kinds == TAKE_OFF))])
    is_first = starts > np.append(-1, ends[:-1])[: len(starts)]
    starts, ends = starts[is_first], ends[np.roll(is_first, -1)]
    pairs, window_of = np.unique(starts % stride * stride + ends % stride, return_inverse=True)
    windows = ticks[np.column_stack(np.divmod(pairs, stride))]
    return TimedClosure(airspace, starts // stride, windows, window_of)
