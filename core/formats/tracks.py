"""Cutting a track down to the points where its motion changes."""

import numpy as np

from core.arrays import Floats, Ints
from core.flights import Track
from core.geo import earth_centred


def turning_points(track: Track, tolerance_m: float) -> Ints:
    """Indices of rows that, flown in straight lines, stay within `tolerance_m` of the track at every instant.

    This is Douglas-Peucker on the distance at equal times, so hovers and changes of speed are kept.
    """
    times = track[:, 0]
    points = np.column_stack([earth_centred(track[:, 1], track[:, 2]), track[:, 3]])
    kept = {0, len(track) - 1}
    spans = [(0, len(track) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        share = (times[first:last] - times[first]) / ((times[last] - times[first]) or 1.0)
        gaps = points[first:last] - points[first] - share[:, None] * (points[last] - points[first])
        squares = (gaps * gaps).sum(axis=1)
        worst = int(squares.argmax())
        if squares[worst] > tolerance_m**2:
            kept.add(first + worst)
            spans += [(first, first + worst), (first + worst, last)]
    return np.array(sorted(kept), dtype=np.int64)


def ground_distances_m(track: Track) -> Floats:
    """How far over the ground each row is from the next."""
    distances: Floats = np.linalg.norm(np.diff(earth_centred(track[:, 1], track[:, 2]), axis=0), axis=1)
    return distances
