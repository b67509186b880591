"""Covers a trajectory with boxes in space and time that hold its whole envelope, and little more.

A box is for one tick. Where that makes too many, it is for up to `RUN_TICKS` in which the aircraft flies straight and
level, or only climbs or descends. Every place in such a box is near to where the aircraft is during one move, which
lets the planner keep a flight's boxes clear of a volume by closing moves (`intent_closures.py`). Only a flight that
still has too many gets coarser ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from core.aircraft import Envelope
from core.arrays import Flags, Floats, Ints
from core.geo import LocalFrame, Position
from core.intents import Volume4D
from core.zones import Polygon

RUN_TICKS = 2
STRAIGHT_M = 0.5
"""How wide a straight run may be, and how wide and long a vertical one."""
LEVEL_M = 0.002
MARGIN_S = 0.05
"""Before and after each track, so that no aircraft leaves a spot at the very instant that another lands on it."""
_SHORTEST_PIECE_S = 1e-4
_MOST_PIECES = 100_000
_EAST = np.array([1.0, 0.0])


class _Runs(NamedTuple):
    """Pieces of a path, each in the axes of the line from its start to its end."""

    headings: Floats
    """Unit vectors, east and north."""
    low: Floats
    high: Floats
    """Rows of time, metres along the heading, metres to its left, and true height."""


def box_reach_m(room_m: float) -> float:
    """How far over the ground a box with this much room reaches from its trajectory."""
    return math.sqrt(2) * (room_m + STRAIGHT_M) + 0.01


def boxes_around(tracks: Sequence[Floats], room: Envelope, tick_s: float, most: int) -> list[Volume4D]:
    """`tracks` have true heights. Where they need more than `most` boxes, those are made longer and wider."""
    if not tracks:
        return []
    frame = LocalFrame(Position(*tracks[0][0, 1:3].tolist()))
    paths = [np.column_stack([x[:, 0], frame.to_metres(x[:, 1], x[:, 2]), x[:, 3]]) for x in tracks]
    moving_s = sum(float(np.diff(path[:, 0])[_moving(path)].sum()) for path in paths)
    tick_s = max(tick_s, moving_s / _MOST_PIECES)
    pieces = [_pieces(path, tick_s) for path in paths]
    starts, ends = (np.concatenate(side) for side in zip(*pieces, strict=True))
    track_numbers = np.repeat(np.arange(len(paths)), [len(one) for one, _ in pieces])
    is_first = np.diff(track_numbers, prepend=-1) != 0
    ticks = np.floor((starts[:, 0] + ends[:, 0]) / (2 * tick_s)).astype(np.int64)
    starts[is_first, 0] -= MARGIN_S
    ends[np.roll(is_first, -1), 0] += MARGIN_S
    run_ticks = 1
    while len(firsts := _cuts(starts, ends, ticks, is_first, run_ticks)) > most:
        if (run_ticks := 2 * run_ticks) > len(starts):
            firsts = np.unique(np.arange(most) * len(starts) // most)
            break
    return _volumes(_boxed(starts, ends, firsts), frame, room)


def _moving(path: Floats) -> Ints:
    """The rows after which the aircraft moves."""
    return np.flatnonzero((path[1:, 1:] != path[:-1, 1:]).any(axis=1))


def _pieces(path: Floats, tick_s: float) -> tuple[Floats, Floats]:
    """The starts and the ends of straight pieces. One in which the aircraft moves lies within a tick."""
    if len(path) == 1:
        return path, path
    moving = _moving(path)
    first = np.ceil((path[moving, 0] + _SHORTEST_PIECE_S) / tick_s)
    counts = np.maximum(np.ceil((path[moving + 1, 0] - _SHORTEST_PIECE_S) / tick_s) - first, 0).astype(np.int64)
    ticks = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    between = np.column_stack([ticks * tick_s, *(np.interp(ticks * tick_s, path[:, 0], x) for x in path.T[1:])])
    points = np.insert(path, np.repeat(moving + 1, counts), between, axis=0)
    return points[:-1], points[1:]


def _cuts(starts: Floats, ends: Floats, ticks: Ints, is_first: Flags, run_ticks: int) -> Ints:
    """The first piece of each box. Runs begin at whole multiples of their length, and a crooked one is halved."""
    is_still = (starts[:, 1:] == ends[:, 1:]).all(axis=1)
    # A stay in one place is a box of its own, however long.
    is_cut = is_first | (np.diff(is_still, prepend=False) != 0)
    may_cut, length, coarseness = ~is_still, run_ticks, max(run_ticks // RUN_TICKS, 1)
    straight_m, level_m = STRAIGHT_M * coarseness**2, LEVEL_M + coarseness - 1
    while True:
        is_cut |= may_cut & (np.diff(ticks // length, prepend=0) != 0)
        if length == 1:
            return np.flatnonzero(is_cut)
        runs = _boxed(starts, ends, np.flatnonzero(is_cut))
        _, along_m, across_m, up_m = (runs.high - runs.low).T
        is_good = (across_m <= straight_m) & ((up_m <= level_m) | (along_m <= straight_m))
        may_cut, length = may_cut & ~is_good[np.cumsum(is_cut) - 1], length // 2


def _boxed(starts: Floats, ends: Floats, firsts: Ints) -> _Runs:
    sizes = np.diff(firsts, append=len(starts))
    chords = ends[firsts + sizes - 1, 1:3] - starts[firsts, 1:3]
    lengths_m = np.hypot(*chords.T)[:, None]
    headings = np.where(lengths_m > 0.01, chords / np.maximum(lengths_m, 0.01), _EAST)
    cosine, sine = np.repeat(headings, sizes, axis=0).T
    a, b = (
        np.column_stack([x[:, 0], x[:, 1] * cosine + x[:, 2] * sine, x[:, 2] * cosine - x[:, 1] * sine, x[:, 3]])
        for x in (starts, ends)
    )
    return _Runs(headings, np.minimum.reduceat(np.minimum(a, b), firsts), np.maximum.reduceat(np.maximum(a, b), firsts))


def _volumes(runs: _Runs, frame: LocalFrame, room: Envelope) -> list[Volume4D]:
    spare = np.array([room.time_s, room.horizontal_m, room.horizontal_m, room.vertical_m])
    (start_s, back, right, lower_m), (end_s, front, left, upper_m) = (runs.low - spare).T, (runs.high + spare).T
    along, across = np.column_stack([back, front, front, back]), np.column_stack([right, right, left, left])
    cosine, sine = runs.headings.T[:, :, None]
    corners = frame.to_degrees(np.stack([along * cosine - across * sine, along * sine + across * cosine], axis=-1))
    limits = np.column_stack([lower_m, upper_m, start_s, end_s]).round(3)
    return [
        Volume4D(Polygon((Position(*a), Position(*b), Position(*c), Position(*d))), *row)
        for (a, b, c, d), row in zip(corners.round(8).tolist(), limits.tolist(), strict=True)
    ]
