"""For `airlane.verify`: the smallest gap between two envelopes, by branch and bound.

An envelope is an upright cylinder around any point of the trajectory within the time margin. For two straight pieces
the gap between the cylinders is a convex function of the two times, and those may differ by the sum of the margins. So
the gap at any allowed times is an upper bound, and the lowest allowed point of its tangent plane there is a lower one.
Pieces are halved until the bounds meet, or until the lower one shows that the pair does not matter.
"""

from typing import NamedTuple

import numpy as np
from pyproj import Transformer

from airlane.verify_pieces import INSTANT_S, WINDOW_S, PieceIndex, TrackWindow, cut, whole_numbers
from core.arrays import Floats, Ints

PRECISION_M = 1e-3
"""A reported gap exceeds the true one by at most this."""


class _Branches(NamedTuple):
    """Pairs of pieces, each with the range of its own time that is still to be searched."""

    flights: Ints
    """Numbers the pair of flights."""
    a: Ints
    b: Ints
    a_begin_s: Floats
    a_end_s: Floats
    b_begin_s: Floats
    b_end_s: Floats

    def select(self, rows: Ints) -> "_Branches":
        return _Branches._make(column[rows] for column in self)


class EnvelopePieces:
    """Where aircraft may be during a window. A place is the earth-centred x, y and z of the ground, and a height.

    `margins` has a row of (metres across, metres in height, seconds) for each flight.
    """

    def __init__(self, window: TrackWindow, margins: Floats, to_space: Transformer) -> None:
        self._start_s = window.start_s
        self._pieces = pieces = cut(window, np.arange(len(window.flight)), margins[window.flight, 2])
        self._across_m, self._up_m, self._margin_s = margins[pieces.flight].T.copy()
        tail, head = (
            np.column_stack([*to_space.transform(lat, lon, np.zeros_like(lat)), height_m])
            for lat, lon, height_m in (pieces.tail.T, pieces.head.T)
        )
        self._velocity = (head - tail) / (pieces.end_s - pieces.begin_s)[:, None]
        self._at_zero = tail - self._velocity * pieces.begin_s[:, None]
        self._speed_mps = np.linalg.norm(self._velocity, axis=1)
        self._bottom_m = np.minimum(tail[:, 3], head[:, 3]) - self._up_m
        self._top_m = np.maximum(tail[:, 3], head[:, 3]) + self._up_m
        # A piece enters every slot in which its aircraft may be on it. Long margins get long slots, to keep those few.
        slot_s = min(max(float(self._margin_s.sum()) // max(len(tail), 1), 1.0), WINDOW_S)
        earliest = np.maximum(pieces.begin_s - self._margin_s, 0) / slot_s
        self._piece, slot = whole_numbers(earliest, np.minimum(pieces.end_s + self._margin_s, WINDOW_S) / slot_s)
        self._is_first_slot = slot == np.floor(earliest)[self._piece]
        reach_m = np.linalg.norm(head - tail, axis=1) / 2 + np.hypot(self._across_m, self._up_m)
        self.index = PieceIndex(((tail + head) / 2)[self._piece], reach_m[self._piece], slot)

    def gaps(self, pairs: Ints, loss_below_m: float, smallest_m: float) -> Floats:
        """Rows of (first flight, second flight, gap, time), a row for each pair of flights among these pairs.

        The gap is the pair's smallest if that is a loss, or if it is the smallest of all and below `smallest_m`.
        """
        pieces = self._pieces
        a, b = self._piece[pairs[self._is_first_slot[pairs].any(axis=1)]].T
        # Most neighbours are on another layer, and heights alone rule them out.
        clear_up_m = np.maximum(self._bottom_m[a] - self._top_m[b], self._bottom_m[b] - self._top_m[a])
        near = (pieces.flight[a] != pieces.flight[b]) & (clear_up_m < max(loss_below_m, smallest_m) - PRECISION_M)
        a, b = a[near], b[near]
        one, other = np.minimum(pieces.flight[a], pieces.flight[b]), np.maximum(pieces.flight[a], pieces.flight[b])
        keys, flights = np.unique(one << 32 | other, return_inverse=True)
        best_m, best_s = np.full(len(keys), np.inf), np.zeros(len(keys))
        branches = _Branches(flights, a, b, pieces.begin_s[a], pieces.end_s[a], pieces.begin_s[b], pieces.end_s[b])
        while len((branches := self._clipped(branches)).a):
            lower_m, upper_m, time_s = self._bounds(branches)
            np.minimum.at(best_m, branches.flights, upper_m)
            is_best = upper_m == best_m[branches.flights]
            best_s[branches.flights[is_best]] = time_s[is_best]
            matters_below_m = np.minimum(best_m[branches.flights], max(loss_below_m, min(smallest_m, best_m.min())))
            branches = self._halved(branches.select(np.flatnonzero(lower_m < matters_below_m - PRECISION_M)))
        rows = np.column_stack([keys >> 32, keys & (2**32 - 1), best_m, self._start_s + best_s])
        return rows.compress(np.isfinite(best_m), axis=0)

    def _clipped(self, branches: _Branches) -> _Branches:
        """Without the times that are too far from all of the other's. The two middles are then allowed together."""
        flights, a, b, a_begin_s, a_end_s, b_begin_s, b_end_s = branches
        lag_s = self._margin_s[a] + self._margin_s[b]
        a_begin_s, a_end_s = np.maximum(a_begin_s, b_begin_s - lag_s), np.minimum(a_end_s, b_end_s + lag_s)
        b_begin_s, b_end_s = np.maximum(b_begin_s, a_begin_s - lag_s), np.minimum(b_end_s, a_end_s + lag_s)
        clipped = _Branches(flights, a, b, a_begin_s, a_end_s, b_begin_s, b_end_s)
        return clipped.select(np.flatnonzero(np.minimum(a_end_s - a_begin_s, b_end_s - b_begin_s) > INSTANT_S))

    def _bounds(self, branches: _Branches) -> tuple[Floats, Floats, Floats]:
        """A lower bound, a gap that occurs, and a time at which it may."""
        _, a, b, a_begin_s, a_end_s, b_begin_s, b_end_s = branches
        a_s, b_s = (a_begin_s + a_end_s) / 2, (b_begin_s + b_end_s) / 2
        a_velocity, b_velocity = self._velocity[a], self._velocity[b]
        apart = self._at_zero[a] + a_velocity * a_s[:, None] - self._at_zero[b] - b_velocity * b_s[:, None]
        across_m = np.sqrt(np.vecdot(apart[:, :3], apart[:, :3]))
        clear_across_m = np.maximum(across_m - self._across_m[a] - self._across_m[b], 0)
        clear_up_m = np.maximum(np.abs(apart[:, 3]) - self._up_m[a] - self._up_m[b], 0)
        gap_m = np.hypot(clear_across_m, clear_up_m)

        gradient = apart * (clear_across_m / np.maximum(across_m, 1e-12))[:, None]
        gradient[:, 3] = np.copysign(clear_up_m, apart[:, 3])
        gradient /= np.maximum(gap_m, 1e-12)[:, None]
        a_slope, b_slope = np.vecdot(gradient, a_velocity), -np.vecdot(gradient, b_velocity)
        # The plane is lowest at a corner: with b as far downhill as it may go, a is at an end or where b meets its own.
        a_margin_s, b_margin_s = self._margin_s[a], self._margin_s[b]
        lag_s = np.where(b_slope > 0, -1.0, 1.0) * (a_margin_s + b_margin_s)
        bend_s = np.clip(np.where(b_slope > 0, b_begin_s, b_end_s) - lag_s, a_begin_s, a_end_s)
        corner_s = np.stack([a_begin_s, bend_s, a_end_s])
        rise_m = a_slope * (corner_s - a_s) + b_slope * (np.clip(corner_s + lag_s, b_begin_s, b_end_s) - b_s)
        time_s = np.clip(a_s, b_s - b_margin_s, b_s + b_margin_s)
        return np.maximum(gap_m + rise_m.min(axis=0), 0), gap_m, time_s

    def _halved(self, branches: _Branches) -> _Branches:
        """Each branch as two, by halving the piece that goes farther."""
        halves = branches.select(np.repeat(np.arange(len(branches.a)), 2))
        _, a, b, a_begin_s, a_end_s, b_begin_s, b_end_s = halves
        is_a = self._speed_mps[a] * (a_end_s - a_begin_s) >= self._speed_mps[b] * (b_end_s - b_begin_s)
        is_later = np.arange(len(a)) % 2 == 1
        for chosen, begin_s, end_s in ((is_a, a_begin_s, a_end_s), (~is_a, b_begin_s, b_end_s)):
            middle_s = (begin_s + end_s) / 2
            np.copyto(begin_s, middle_s, where=chosen & is_later)
            np.copyto(end_s, middle_s, where=chosen & ~is_later)
        return halves
