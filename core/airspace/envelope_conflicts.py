"""Which moves of real aircraft conflict: those during which their envelopes could come closer than the separation.

A list for every move would take gigabytes, so the rule is kept in two parts. Moves conflict when their footprints are
too near over the ground and, at the same time, their heights are too. Heights depend only on a move's *level*: the
layer that it flies on, climbs from or descends to, or that it takes off, lands or waits on the ground. Over
terrain they also depend on the place: see `sloped_conflicts`.
"""

import numpy as np

from core.airspace.city import CityMap, MapSettings
from core.airspace.conflicts import CONFLICT, TOLERANCE_M, Conflicts
from core.airspace.drift import ABOVE_VERTEX, DIRECTIONS, SPOT, Footprints
from core.airspace.dynamics import Dynamics
from core.airspace.grid import Grid, vertices_near
from core.airspace.moves import LANDING, ON_GROUND, TAKE_OFF, MoveGraph
from core.airspace.sloped_conflicts import Bands, Planes, build_planes, build_profiles, clear_above_m
from core.arrays import Floats, Indices, Ints, Rows
from core.compiled import borrow, inlined, kernel

ROUNDING_M = 1e-3
"""Added over the ground, where reaches are single-precision numbers."""


def build_envelope_conflicts(
    city: CityMap, graph: MoveGraph, grid: Grid, footprints: Footprints, dynamics: Dynamics
) -> Conflicts:
    settings, columns = city.settings, city.columns
    planes = build_planes(city, graph, footprints, dynamics, columns) if columns else Planes()
    apart_m = settings.separation_m + 2 * settings.envelope().horizontal_m + ROUNDING_M
    near_m = apart_m + 2 * (footprints.drift_m + settings.edge_m)
    is_floor_clear = settings.floor_m >= settings.spacing_m
    first, scratch = np.zeros(len(footprints.reach_m) + 1, np.int64), np.empty(len(grid.vertices), np.int64)
    neighbours = np.empty(0, np.int32)
    for most in (150 * len(first), 0):  # Memory that is never written costs nothing.
        if most or first[-1] > len(neighbours):
            neighbours = np.empty(most or first[-1], np.int32)
            bands = np.empty((len(neighbours) if columns else 0, 2), np.float32)
            _find_neighbours(
                grid, footprints, planes, apart_m, near_m, is_floor_clear, scratch, first, neighbours, bands
            )
    levels, neighbours = _levels(graph), neighbours[: first[-1]]
    if columns:
        rows, profiles = build_profiles(graph, dynamics, columns, levels, footprints.of_move, bands[: first[-1]])
        no_levels = np.empty(0, np.int64), np.empty(0, CONFLICT)
        return Conflicts(*no_levels, rows, footprints.of_move, first, neighbours, profiles=profiles)
    heights_m = _heights_by_level(settings, dynamics)
    moves = np.full((len(heights_m), len(footprints.reach_m)), -1, np.int32)
    moves[levels, footprints.of_move] = np.arange(len(levels))
    first_level, entries = _level_conflicts(heights_m, settings.spacing_m - TOLERANCE_M)
    return Conflicts(first_level, entries, levels, footprints.of_move, first, neighbours, moves)


def _levels(graph: MoveGraph) -> Indices:
    """0 to 2 are on the ground, taking off and landing. Then each layer has three: on it, up from it, down to it."""
    source, target = (graph.moves[end] % graph.layers for end in ("source", "target"))
    levels = 3 + 3 * np.minimum(source, target) + (target > source) + 2 * (target < source)
    for level, kind in enumerate((ON_GROUND, TAKE_OFF, LANDING)):
        levels[graph.moves["kind"] == kind] = level
    return np.asarray(levels, np.int32)


def _heights_by_level(settings: MapSettings, dynamics: Dynamics) -> list[Floats]:
    heights_m = [np.zeros(2), dynamics.take_off, dynamics.landing]
    for layer_m in settings.floor_m + settings.spacing_m * np.arange(settings.layers):
        heights_m += [np.full(2, layer_m), layer_m + dynamics.climb, layer_m + dynamics.descent]
    return heights_m[:-2]


def _level_conflicts(heights_m: list[Floats], apart_m: float) -> tuple[Ints, Rows]:
    """For each level, the others that come within `apart_m` of it in height, and at which offsets."""
    first, entries = [0], []
    # A spot is taken for a tick before a take-off and after a landing, so two aircraft never meet on it.
    lead_ticks = [int(level == 1) for level in range(len(heights_m))]
    padded_m = [np.pad(one, (level == 1) * np.array([1, 0]) + (0, level == 2)) for level, one in enumerate(heights_m)]
    for own_m, own_lead in zip(padded_m, lead_ticks, strict=True):
        for other, other_m in enumerate(padded_m):
            gaps_m = own_m[:, None] - other_m
            before_m, after_m = gaps_m[:-1, :-1], gaps_m[1:, 1:]
            is_near = (np.minimum(before_m, after_m) < apart_m) & (np.maximum(before_m, after_m) > -apart_m)
            if len(offsets := np.subtract(*np.nonzero(is_near)) - own_lead + lead_ticks[other]):
                entries.append((other, offsets.min(), np.ptp(offsets) + 1))
        first.append(len(entries))
    return np.array(first), np.array(entries, CONFLICT)


@inlined
def _are_apart(footprints: Footprints, a: int, b: int, east_m: float, north_m: float, apart_m: float) -> bool:
    """Whether one direction separates two footprints at both ends of a tick, and so throughout it."""
    reach_m, directions = footprints.reach_m, footprints.directions
    for towards in range(DIRECTIONS):
        room_m = directions[towards, 0] * east_m + directions[towards, 1] * north_m - apart_m
        back = towards ^ DIRECTIONS // 2
        if room_m >= max(reach_m[a, 0, towards] + reach_m[b, 0, back], reach_m[a, 1, towards] + reach_m[b, 1, back]):
            return True
    return False


@kernel
def _find_neighbours(
    grid: Grid,
    footprints: Footprints,
    all_planes: Planes,
    apart_m: float,
    near_m: float,
    is_floor_clear: bool,
    near: Ints,
    first: Ints,
    neighbours: Indices,
    bands: Bands,
) -> None:
    """Fill `first`, and as many of the neighbours as fit, over terrain with their bands.

    If the floor is clear of aircraft on the ground, those meet only take-offs and landings, exactly above their spots.
    """
    count, points, planes = 0, grid.points, borrow(all_planes)
    for vertex in range(len(points)):
        found, own = vertices_near(grid, points[vertex, 0], points[vertex, 1], near_m, near), footprints.first[vertex]
        for a in range(own, footprints.first[vertex + 1]):
            for index in range(found):
                other = near[index]
                east_m, north_m = points[other, 0] - points[vertex, 0], points[other, 1] - points[vertex, 1]
                theirs = footprints.first[other]
                for b in range(theirs, footprints.first[other + 1]):
                    by_spots = is_floor_clear and min(a - own, b - theirs) == SPOT
                    if len(bands) and min(a - own, b - theirs) == SPOT:
                        standing, above, flying = (vertex, other, b) if a == own else (other, vertex, a)
                        needed_m = clear_above_m(planes, above, flying, standing, footprints.first[standing])
                        by_spots = planes.points[standing, 3] - planes.moving_m >= needed_m
                    if by_spots and max(a - own, b - theirs) > ABOVE_VERTEX:
                        continue
                    if not _are_apart(
                        footprints, own if by_spots else a, theirs if by_spots else b, east_m, north_m, apart_m
                    ):
                        if count < len(neighbours):
                            neighbours[count] = b
                        if count < len(bands):
                            bands[count, 0] = -clear_above_m(planes, other, b, vertex, a)
                            bands[count, 1] = clear_above_m(planes, vertex, a, other, b)
                        count += 1
            first[a + 1] = count
