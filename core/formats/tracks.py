"""The geometry of a track: its true heights, and the points where its motion changes."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Floats, Ints
from core.flights import Track
from core.geo import earth_centred


def true_tracks(sorties: Sequence[Track], ground_amsl_m: Sequence[Floats]) -> tuple[Floats, ...]:
    """The sorties with heights above sea level. With no elevations the ground is flat, and they are as they were."""
    if not ground_amsl_m:
        return tuple(sorties)
    pairs = zip(sorties, ground_amsl_m, strict=True)
    return tuple(np.column_stack([sortie[:, :3], sortie[:, 3] + ground]) for sortie, ground in pairs)


def turning_points(track: Track, tolerance_m: float) -> Ints:
    """Indices of rows that, flown in straight lines, stay within `tolerance_m` of the track at every instant.

    This is Douglas-Peucker on the distance at equal times, so hovers and changes of speed are kept.
    """
    times = track[:, 0]
    points = np.column_stack([earth_centred(track[:, 1], track[:, 2]), track[:, 3]])
    is_kept = np.zeros(len(track), dtype=np.bool_)
    is_kept[[0, -1]] = True
    # Each round splits every span that is still too coarse at its worst row.
    while len(kept := np.flatnonzero(is_kept)) < len(track):
        span = np.minimum(np.cumsum(is_kept) - 1, len(kept) - 2)
        first, last = kept[span], kept[span + 1]
        share = (times - times[first]) / np.maximum(times[last] - times[first], 1e-9)
        gaps = points - points[first] - share[:, None] * (points[last] - points[first])
        squares = (gaps * gaps).sum(axis=1) * ~is_kept
        is_worst = (squares > tolerance_m**2) & (squares == np.maximum.reduceat(squares, kept[:-1])[span])
        if not is_worst.any():
            break
        is_kept |= is_worst
    return kept


def ground_distances_m(track: Track) -> Floats:
    """How far over the ground each row is from the next."""
    distances: Floats = np.linalg.norm(np.diff(earth_centred(track[:, 1], track[:, 2]), axis=0), axis=1)
    return distances
