"""For `airlane.verify`: cuts tracks into straight pieces, and finds the pairs of pieces that may come close."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyproj import Transformer
from scipy.spatial import KDTree

from core.arrays import Floats, Ints

WINDOW_S = 30.0
INSTANT_S = 1e-5
"""Flights that share less time than this only touch, as one ends and the other begins."""
_PAIRS_AT_ONCE = 100_000
_SLOTS_APART_M = 1e8
"""Sets the pieces of different time slots further apart in the k-d tree than any two places on Earth."""


class TrackWindow(NamedTuple):
    """The legs on which an aircraft may be during `WINDOW_S` seconds. Their times count from `start_s`."""

    start_s: float
    flight: Ints
    is_stop: NDArray[np.bool_]
    first: Floats
    """Rows of (time, lat, lon, height)."""
    change: Floats


class Spool:
    """Tracks on disk, indexed by the windows of time that they cross, early or late by their time margins."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rows = 0
        self._spans: dict[int, list[tuple[int, bool, int, int]]] = defaultdict(list)

    def add(self, flight: int, track: Floats, margin_s: float, *, is_stop: bool) -> None:
        if len(track) < 2:
            return
        times_s = track[:, 0]
        windows = np.arange((times_s[0] - margin_s) // WINDOW_S, math.ceil((times_s[-1] + margin_s) / WINDOW_S))
        firsts = np.maximum(np.searchsorted(times_s, windows * WINDOW_S - margin_s, "right") - 1, 0)
        ends = np.minimum(np.searchsorted(times_s, (windows + 1) * WINDOW_S + margin_s) + 1, len(track))
        for window, first, end in zip(windows.tolist(), firsts.tolist(), ends.tolist(), strict=True):
            self._spans[int(window)].append((flight, is_stop, self._rows + first, end - first))
        self._file.write(track.tobytes())
        self._rows += len(track)

    def windows(self) -> Iterator[TrackWindow]:
        """Each window that has several flights."""
        for window, spans in sorted(self._spans.items()):
            if spans[0][0] == spans[-1][0]:
                continue
            flights, stops, _, counts = np.array(spans).T
            points = np.frombuffer(b"".join(self._read(first, count) for *_, first, count in spans)).reshape(-1, 4)
            legs = np.delete(np.arange(len(points)), np.cumsum(counts) - 1)
            first, change = points[legs], points[legs + 1] - points[legs]
            first[:, 0] -= window * WINDOW_S
            change[:, 2] = (change[:, 2] + 180) % 360 - 180  # the short way across the antimeridian
            is_stop = np.repeat(stops, counts - 1) > 0
            yield TrackWindow(window * WINDOW_S, np.repeat(flights, counts - 1), is_stop, first, change)

    def _read(self, first: int, count: int) -> bytes:
        self._file.seek(32 * first)
        return self._file.read(32 * count)


class Pieces(NamedTuple):
    """Straight stretches that each lie within one second. Their ends are rows of (lat, lon, height)."""

    flight: Ints
    begin_s: Floats
    end_s: Floats
    tail: Floats
    head: Floats


def cut(window: TrackWindow, legs: Ints, margin_s: Floats | float) -> Pieces:
    """The pieces of these legs that lie within the margin of the window."""
    first, change = window.first[legs], window.change[legs]
    first_s, last_s = np.maximum(first[:, 0], -margin_s), np.minimum(first[:, 0] + change[:, 0], WINDOW_S + margin_s)
    leg, second = whole_numbers(first_s, last_s)
    begin_s, end_s = np.maximum(first_s[leg], second), np.minimum(last_s[leg], second + 1)
    first, change = first[leg], change[leg]
    tail, head = (
        first[:, 1:] + change[:, 1:] * ((time_s - first[:, 0]) / change[:, 0])[:, None] for time_s in (begin_s, end_s)
    )
    return Pieces(window.flight[legs][leg], begin_s, end_s, tail, head)


def whole_numbers(low: Floats, high: Floats) -> tuple[Ints, Floats]:
    """Each index i with each n for which the interval from n to n + 1 overlaps that from `low[i]` to `high[i]`."""
    counts = np.where(high > low, np.ceil(high) - np.floor(low), 0).astype(np.int64)
    index = np.repeat(np.arange(len(low)), counts)
    return index, np.floor(low)[index] + np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


class PieceIndex:
    """A k-d tree of pieces, each in a slot of time. Nothing of a piece lies beyond its reach from its middle."""

    def __init__(self, middle: Floats, reach_m: Floats, slot: Floats) -> None:
        self._tree = KDTree(np.column_stack([middle, slot * _SLOTS_APART_M]), balanced_tree=False)
        self._reach_m = reach_m
        self.extent_m = float(np.linalg.norm(np.ptp(middle, axis=0))) if len(middle) else 0.0

    def pairs_within(self, radius_m: float) -> Iterator[Ints]:
        """Every pair of pieces in one slot that could come within the radius."""
        tree, reach_m = self._tree, self._reach_m
        if not len(reach_m):
            return
        usual_m = min(float(reach_m.max()), 2 * float(np.quantile(reach_m, 0.99)) + radius_m)
        pairs = tree.query_pairs(radius_m + 2 * usual_m, output_type="ndarray")
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            yield pairs[first : first + _PAIRS_AT_ONCE]
        # The few pieces that jump far get their own query, so that they do not widen everyone's.
        for piece in np.flatnonzero(reach_m > usual_m):
            near = np.array(tree.query_ball_point(tree.data[piece], radius_m + 2 * reach_m[piece]), dtype=np.int64)
            yield np.column_stack([np.full(len(near), piece), near])


class TrajectoryPieces:
    """Where aircraft that follow their sorties exactly are during a window, in earth-centred metres."""

    def __init__(self, window: TrackWindow, to_space: Transformer) -> None:
        self._start_s = window.start_s
        self._pieces = pieces = cut(window, np.flatnonzero(~window.is_stop), 0.0)
        tail, head = (np.column_stack(to_space.transform(*ends.T)) for ends in (pieces.tail, pieces.head))
        self._velocity = (head - tail) / (pieces.end_s - pieces.begin_s)[:, None]
        self._at_zero = tail - self._velocity * pieces.begin_s[:, None]
        self.index = PieceIndex((tail + head) / 2, np.linalg.norm(head - tail, axis=1) / 2, np.floor(pieces.begin_s))

    def closest_approaches(self, pairs: Ints) -> Floats:
        """Rows of (first flight, second flight, distance, time) for the pairs that are in the air together."""
        pieces, (a, b) = self._pieces, pairs.T
        begin_s, end_s = np.maximum(pieces.begin_s[a], pieces.begin_s[b]), np.minimum(pieces.end_s[a], pieces.end_s[b])
        together = (end_s - begin_s > INSTANT_S) & (pieces.flight[a] != pieces.flight[b])
        a, b, begin_s, end_s = a[together], b[together], begin_s[together], end_s[together]
        offset, drift = self._at_zero[a] - self._at_zero[b], self._velocity[a] - self._velocity[b]
        time_s = np.clip(-np.vecdot(offset, drift) / np.maximum(np.vecdot(drift, drift), 1e-18), begin_s, end_s)
        offset += drift * time_s[:, None]
        one, other = pieces.flight[a], pieces.flight[b]
        distance_m = np.sqrt(np.vecdot(offset, offset))
        return np.column_stack([np.minimum(one, other), np.maximum(one, other), distance_m, self._start_s + time_s])
