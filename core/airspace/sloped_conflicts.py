"""Which moves of real aircraft conflict in height, where the lanes follow the ground.

A move's *profile* is its height at each tick, measured from the lowest layer at its vertex. Each pair of neighbouring
footprints has a *band*: their aircraft are too close only while the one's profile minus the other's lies inside it.
The ticks at which that happens are worked out when a flight is reserved.

A band's edge comes from the best of several tilted planes that could lie between the two envelopes. With a level plane
alone, an aircraft far up a slope would count as being at that height while it is still near.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from core.airspace.city import CityMap
from core.airspace.drift import Footprints, Reaches, reaches
from core.airspace.dynamics import Dynamics
from core.airspace.moves import LANDING, MoveGraph
from core.airspace.slopes import Columns
from core.arrays import Floats, Indices, Rows
from core.compiled import inlined, inner

TILT_DIRECTIONS = 8
ROUNDING_M = 1e-3
PROFILE = np.dtype([("low_m", "f8"), ("high_m", "f8"), ("first", "i4"), ("ticks", "i2"), ("lead", "i2")], align=True)
"""The height is `low_m` plus a share of the way to `high_m`. It begins `lead` ticks before its move does."""
Bands = NDArray[np.float32]


class Planes(NamedTuple):
    """What finding the bands takes. It is empty on a flat map."""

    points: Floats = np.empty((0, 4))
    """For each vertex: east, north, the lowest layer's true height, and its height above the ground."""
    normals: Floats = np.empty((0, 3))
    """Each points up by 1."""
    clear_m: Floats = np.empty(0)
    """How far apart along each normal two aircraft are whose envelopes are a separation apart."""
    reach_m: Reaches = np.empty((0, 2, 0), np.float32)
    """As a footprint's, along the normals and then against them."""
    moving_m: float = 0.0
    """No aircraft in a column is off its spot further than this below the lowest layer."""


class Profiles(NamedTuple):
    """It is empty on a flat map."""

    rows: Rows = np.empty(0, PROFILE)
    shares: Floats = np.empty(0)
    bands: Bands = np.empty((0, 2), np.float32)
    """For each entry of the neighbours, the lower and the upper edge."""
    first_move: Indices = np.empty(0, np.int32)
    moves: Indices = np.empty(0, np.int32)
    """Footprint f has the moves `moves[first_move[f]:first_move[f + 1]]`."""
    longest_ticks: int = 0


def build_planes(
    city: CityMap, graph: MoveGraph, footprints: Footprints, dynamics: Dynamics, columns: Columns
) -> Planes:
    settings, envelope, settle = city.settings, city.settings.envelope(), dynamics.settle_ticks
    around = np.exp(2j * np.pi * np.arange(TILT_DIRECTIONS) / TILT_DIRECTIONS)
    tilts = settings.slope * np.concatenate([[0], around / 2, around])
    normals = np.column_stack([tilts.real, tilts.imag, np.ones(len(tilts))])
    clear_m = 2 * (envelope.vertical_m + envelope.horizontal_m * np.abs(tilts)) + ROUNDING_M
    clear_m += settings.separation_m * np.linalg.norm(normals, axis=1)
    along_m = city.true_points @ np.concatenate([normals, -normals]).T
    reach_m = reaches(along_m, graph, dynamics, footprints.of_move, footprints.samples)[0]
    least = np.array(
        [min(up[-settle - 1], down[settle]) for up, down in zip(columns.take_offs, columns.landings, strict=True)]
    )
    moving_m = float((columns.heights_m * (1 - least[columns.kinds])).max())
    return Planes(np.column_stack([city.true_points, columns.heights_m]), normals, clear_m, reach_m, moving_m)


def build_profiles(
    graph: MoveGraph, dynamics: Dynamics, columns: Columns, levels: Indices, footprints: Indices, bands: Bands
) -> tuple[Indices, Profiles]:
    """Each move's row, and the rows: one for each level in the air, and then three for each vertex's column."""
    spacing_m, kinds = dynamics.climb[-1], len(columns.take_offs)
    shapes = [np.zeros(2), dynamics.climb / spacing_m, dynamics.descent / spacing_m]
    # A spot is taken for a tick before a take-off and after a landing, so two aircraft never meet on it.
    shapes += [np.append(0, x) for x in columns.take_offs] + [np.append(x, 0) for x in columns.landings]
    first = np.cumsum([0, *map(len, shapes)])
    layer, change = np.divmod(np.arange(3 * graph.layers), 3)
    heights_m, zeros = columns.heights_m, np.zeros(len(columns.kinds), np.int64)
    shape = np.append(change, np.column_stack([zeros, 3 + columns.kinds, 3 + kinds + columns.kinds]))
    rows = np.empty(len(shape), PROFILE)
    rows["low_m"] = np.append(layer * spacing_m, -heights_m.repeat(3))
    rows["high_m"] = np.append((layer + (change > 0)) * spacing_m, np.column_stack([-heights_m, zeros, zeros]))
    rows["first"], rows["ticks"], rows["lead"] = first[shape], np.diff(first)[shape] - 1, (shape - 3) // kinds == 0
    in_column = len(layer) + 3 * (graph.moves["source"] // graph.layers) + levels
    moves = np.argsort(footprints, kind="stable").astype(np.int32)
    first_move = np.append(0, np.bincount(footprints).cumsum()).astype(np.int32)
    profiles = Profiles(rows, np.concatenate(shapes), bands, first_move, moves, int(rows["ticks"].max()))
    return np.where(graph.moves["kind"] <= LANDING, in_column, levels - 3).astype(np.int32), profiles


@inner
def clear_above_m(planes: Planes, vertex: int, footprint: int, other_vertex: int, other: int) -> float:
    """How far the profile in one footprint must be above that in another for a plane to lie between them."""
    points, reach_m, count, least_m = planes.points, planes.reach_m, len(planes.normals), np.inf
    for up in range(count):
        needed_m = planes.clear_m[up] + max(
            reach_m[footprint, 0, count + up] + reach_m[other, 0, up],
            reach_m[footprint, 1, count + up] + reach_m[other, 1, up],
        )
        for axis in range(3):
            needed_m -= planes.normals[up, axis] * (points[vertex, axis] - points[other_vertex, axis])
        least_m = min(least_m, needed_m)
    return least_m


@inlined
def may_meet(profiles: Profiles, row: int, other_row: int, near: int) -> bool:
    own, other = profiles.rows[row], profiles.rows[other_row]
    lower_m, upper_m = profiles.bands[near, 0], profiles.bands[near, 1]
    return bool(own.high_m - other.low_m > lower_m and own.low_m - other.high_m < upper_m)


@inlined
def _height_m(profiles: Profiles, row: int, tick: int) -> float:
    profile = profiles.rows[row]
    return float(profile.low_m + (profile.high_m - profile.low_m) * profiles.shares[profile.first + tick])


@inlined
def _first_past(
    profiles: Profiles, row: int, sign: float, start_m: float, end_m: float, edge_m: float, wholly: bool
) -> int:
    """The first tick in which a profile has gone past one from `start_m` to `end_m` by `edge_m`, in part or wholly.

    `sign` is -1 if it falls. No profile both rises and falls, so this is a binary search.
    """
    low, high = 0, int(profiles.rows[row].ticks)
    while low < high:
        middle = (low + high) >> 1
        before_m = sign * (_height_m(profiles, row, middle) - start_m)
        after_m = sign * (_height_m(profiles, row, middle + 1) - end_m)
        is_past = min(before_m, after_m) >= edge_m if wholly else max(before_m, after_m) > edge_m
        low, high = low if is_past else middle + 1, middle if is_past else high
    return low


@inner
def _lags(profiles: Profiles, row: int, other_row: int, lower_m: float, upper_m: float) -> tuple[int, int]:
    """The least and the greatest difference between two ticks in which the profiles are too close."""
    other = profiles.rows[other_row]
    sign, entry_m, exit_m = (-1.0, lower_m, upper_m) if profiles.shares[other.first] else (1.0, -upper_m, -lower_m)
    least, most = int(profiles.rows[row].ticks), -int(other.ticks)
    for tick in range(profiles.rows[row].ticks):
        start_m, end_m = _height_m(profiles, row, tick), _height_m(profiles, row, tick + 1)
        first = _first_past(profiles, other_row, sign, start_m, end_m, entry_m, False)
        end = _first_past(profiles, other_row, sign, start_m, end_m, exit_m, True)
        if first < end:
            least, most = min(least, tick - end + 1), max(most, tick - first)
    return least, most


@inlined
def meeting_offsets(profiles: Profiles, row: int, other_row: int, near: int) -> tuple[int, int]:
    """For profiles that `may_meet`: the first offset at which the other conflicts, and how many do. It may be none."""
    own, other = profiles.rows[row], profiles.rows[other_row]
    lower_m, upper_m = np.float64(profiles.bands[near, 0]), np.float64(profiles.bands[near, 1])
    if own.high_m == own.low_m and other.high_m == other.low_m:
        return 0, 1
    if own.ticks <= other.ticks:
        least, most = _lags(profiles, row, other_row, lower_m, upper_m)
    else:
        most, least = _lags(profiles, other_row, row, -upper_m, -lower_m)
        least, most = -least, -most
    return least - own.lead + other.lead, most - least + 1
