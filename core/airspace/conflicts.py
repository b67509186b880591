"""Which moves conflict: those whose ideal aircraft, flying at constant velocity, come closer than the separation."""

from typing import NamedTuple

import numpy as np

from core.airspace.grid import Grid, vertices_near
from core.airspace.moves import MoveGraph, take_off_at
from core.airspace.sloped_conflicts import Profiles, may_meet, meeting_offsets
from core.arrays import Floats, Indices, Ints, Rows, ranges
from core.compiled import inlined, inner, kernel

TOLERANCE_M = 1e-6
"""Aircraft exactly one separation apart, as on neighbouring layers, do not conflict through rounding."""

CONFLICT = np.dtype([("move", "i4"), ("offset", "i2"), ("ticks", "i2")])
LONGEST_MOVE_TICKS = 16_000
"""Keeps a conflict's offset and span within 16 bits."""


class Conflicts(NamedTuple):
    """A move begun at tick t conflicts with each entry's `move` begun in the `ticks` ticks from t + `offset`.

    The relation is symmetric. One span for each pair is enough, since distance is convex in time and offset.
    """

    first: Ints
    """Move m's entries are `first[m]` to `first[m + 1]`. For real aircraft, m and their `move` are levels."""
    entries: Rows
    levels: Indices = np.empty(0, np.int32)
    """From here on for real aircraft alone: see `envelope_conflicts`. Each move's level, and then its footprint."""
    footprints: Indices = np.empty(0, np.int32)
    first_neighbour: Ints = np.empty(0, np.int64)
    neighbours: Indices = np.empty(0, np.int32)
    """For each footprint, those that are too near."""
    moves: Indices = np.empty((0, 0), np.int32)
    """[level, footprint], or -1."""
    profiles: Profiles = Profiles()
    """Over terrain they take the place of `first`, `entries` and `moves`, and `levels` holds each move's row."""

    def new_listing(self) -> Rows:
        """For `conflicts_of`, in one thread. Entries that are stored serve as they are."""
        if not len(self.levels):
            return self.entries
        most = np.diff(self.profiles.first_move if len(self.profiles.rows) else self.first).max()
        return np.empty(np.diff(self.first_neighbour).max() * most, CONFLICT)


@inlined
def conflicts_of(conflicts: Conflicts, move: int, listing: Rows) -> tuple[int, int]:
    """The range of `listing` that holds a move's entries. For real aircraft they are written there now."""
    if not len(conflicts.levels):
        return conflicts.first[move], conflicts.first[move + 1]
    if len(conflicts.profiles.rows):
        return 0, _list_sloped_conflicts(conflicts, move, listing)
    return 0, _list_conflicts(conflicts, move, listing)


@inner
def _list_conflicts(conflicts: Conflicts, move: int, listing: Rows) -> int:
    level, footprint, count = conflicts.levels[move], conflicts.footprints[move], 0
    first, end = conflicts.first_neighbour[footprint], conflicts.first_neighbour[footprint + 1]
    for at in range(conflicts.first[level], conflicts.first[level + 1]):
        other_level, offset, ticks = (
            conflicts.entries[at].move,
            conflicts.entries[at].offset,
            conflicts.entries[at].ticks,
        )
        for near in range(first, end):
            other, entry = conflicts.moves[other_level, conflicts.neighbours[near]], listing[count]
            entry.move, entry.offset, entry.ticks = other, offset, ticks
            count += other >= 0
    return count


@inner
def _list_sloped_conflicts(conflicts: Conflicts, move: int, listing: Rows) -> int:
    profiles, row, footprint, count = conflicts.profiles, conflicts.levels[move], conflicts.footprints[move], 0
    for near in range(conflicts.first_neighbour[footprint], conflicts.first_neighbour[footprint + 1]):
        neighbour = conflicts.neighbours[near]
        for at in range(profiles.first_move[neighbour], profiles.first_move[neighbour + 1]):
            other, entry = profiles.moves[at], listing[count]
            if may_meet(profiles, row, conflicts.levels[other], near):
                entry.move = other
                entry.offset, entry.ticks = meeting_offsets(profiles, row, conflicts.levels[other], near)
                count += entry.ticks > 0
    return count


def moves_near_standing(conflicts: Conflicts, standing: int) -> Indices:
    """The moves that conflict with a real aircraft's tick on the ground."""
    level, footprint, profiles = conflicts.levels[standing], conflicts.footprints[standing], conflicts.profiles
    span = slice(*conflicts.first_neighbour[footprint : footprint + 2])
    near = conflicts.neighbours[span]
    if not len(profiles.rows):
        moves = conflicts.moves[conflicts.entries["move"][slice(*conflicts.first[level : level + 2]), None], near]
        return np.asarray(moves[moves >= 0])
    first, end = (profiles.first_move[near + step].astype(np.int64) for step in (0, 1))
    moves, (lower_m, upper_m) = profiles.moves[ranges(first, end)], profiles.bands[span].repeat(end - first, axis=0).T
    others, ground_m = profiles.rows[conflicts.levels[moves]], profiles.rows["low_m"][level]
    return np.asarray(moves[(ground_m - others["low_m"] > lower_m) & (ground_m - others["high_m"] < upper_m)])


def build_conflicts(graph: MoveGraph, grid: Grid, separation_m: float) -> Conflicts:
    first = np.zeros(len(graph.moves) + 1, np.int64)
    scratch = np.empty(len(grid.vertices), np.int64)
    entries = np.empty(40 * len(graph.moves), CONFLICT)
    _find_conflicts(graph, grid, float(separation_m), scratch, first, entries)
    if first[-1] > len(entries):
        entries = np.empty(first[-1], CONFLICT)
        _find_conflicts(graph, grid, float(separation_m), scratch, first, entries)
    return Conflicts(first, entries[: first[-1]])


@inlined
def _boxes_apart(ends: Floats, a: int, b: int, axis: int, apart_m: float) -> bool:
    a_from, a_to, b_from, b_to = ends[a, axis], ends[a, axis + 3], ends[b, axis], ends[b, axis + 3]
    return bool(max(min(a_from, a_to) - max(b_from, b_to), min(b_from, b_to) - max(a_from, a_to)) >= apart_m)


@inlined
def _closest_squared(ends: Floats, a: int, a_ticks: int, b: int, b_ticks: int, offset: int) -> float:
    """The least squared distance while both are under way, with `b` begun `offset` ticks after `a`."""
    begin, end = max(0, offset), min(a_ticks, offset + b_ticks)
    a_rate, b_rate = 1.0 / a_ticks, 1.0 / b_ticks
    gap_gap = gap_drift = drift_drift = 0.0
    for axis in range(3):
        a_speed, b_speed = (ends[a, axis + 3] - ends[a, axis]) * a_rate, (ends[b, axis + 3] - ends[b, axis]) * b_rate
        gap = ends[a, axis] + a_speed * begin - ends[b, axis] - b_speed * (begin - offset)
        drift = a_speed - b_speed
        gap_gap += gap * gap
        gap_drift += gap * drift
        drift_drift += drift * drift
    when = min(-gap_drift / drift_drift, end - begin) if gap_drift < 0 else 0.0
    return gap_gap + when * (2 * gap_drift + when * drift_drift)


@kernel
def _find_conflicts(graph: MoveGraph, grid: Grid, separation_m: float, near: Ints, first: Ints, entries: Rows) -> None:
    """Fill `first`, and as many of the entries as fit."""
    apart_m, ends, count = separation_m - TOLERANCE_M, graph.ends, 0
    for vertex in range(len(grid.points)):
        # Each of two moves strays at most one separation from its vertex.
        neighbours = vertices_near(grid, grid.points[vertex, 0], grid.points[vertex, 1], 3.01 * separation_m, near)
        for a in range(take_off_at(graph, vertex), graph.nodes[(vertex + 1) * graph.layers - 1].end):
            a_ticks = graph.moves[a].ticks
            for index in range(neighbours if a_ticks else 0):
                other = near[index]
                for b in range(take_off_at(graph, other), graph.nodes[(other + 1) * graph.layers - 1].end):
                    if _boxes_apart(ends, a, b, 2, apart_m) or _boxes_apart(ends, a, b, 0, apart_m):
                        continue
                    b_ticks = graph.moves[b].ticks
                    if b_ticks == 0 or _boxes_apart(ends, a, b, 1, apart_m):
                        continue
                    earliest, latest = a_ticks, -b_ticks
                    for offset in range(1 - b_ticks, a_ticks):
                        if _closest_squared(ends, a, a_ticks, b, b_ticks, offset) < apart_m * apart_m:
                            earliest, latest = min(earliest, offset), offset
                    if earliest <= latest:
                        if count < len(entries):
                            entry = entries[count]
                            entry.move, entry.offset, entry.ticks = b, earliest, latest - earliest + 1
                        count += 1
            first[a + 1] = count
