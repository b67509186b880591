"""Holds positions and tracks that are not on the lattice against plans and their envelopes."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from core.aircraft import Envelope
from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import Plan, Track

LATENESS_STEP_S = 0.05
PIECE_S = 0.25
LEFT_OUT_PIECE_S = 5.0


class Deviation(NamedTuple):
    across_m: float
    up_m: float
    late_s: float


def offset_from_path(path: Floats, envelope: Envelope, time_s: float, point: Floats) -> Deviation:
    """How far a point is from a path in metres, at the time within the margin that fits the envelope best."""
    if not envelope.time_s:
        after = min(max(int(path[:, 0].searchsorted(time_s)), 1), len(path) - 1)
        (from_s, *start), (to_s, *end) = path[after - 1 : after + 1].tolist()
        share = min(max((time_s - from_s) / (to_s - from_s or 1.0), 0.0), 1.0)
        east_m, north_m, rise_m = (x - a - share * (b - a) for x, a, b in zip(point.tolist(), start, end, strict=True))
        return Deviation(math.hypot(east_m, north_m), rise_m, 0.0)
    lateness_s = np.linspace(-1, 1, 2 * math.ceil(envelope.time_s / LATENESS_STEP_S) + 1) * envelope.time_s
    gaps_m = point - position_at(path, time_s - lateness_s)
    across_m, up_m = np.hypot(gaps_m[:, 0], gaps_m[:, 1]), np.abs(gaps_m[:, 2])
    if envelope.horizontal_m:
        misfit = np.maximum(across_m / envelope.horizontal_m, up_m / envelope.vertical_m)
    else:
        misfit = np.hypot(across_m, up_m)
    # While a plan hovers, many times fit equally well: the aircraft is then taken to be on time.
    best = int((misfit + 1e-6 * np.abs(lateness_s)).argmin())
    return Deviation(float(across_m[best]), float(gaps_m[best, 2]), float(lateness_s[best]))


def part_flown(plan: Plan, first_s: float, last_s: float) -> list[Track]:
    """Where a plan's aircraft may be in a span of time. A real one is also somewhere while it stands at a stop."""
    margin_s, sorties = plan.envelope.time_s, plan.sorties
    if not sorties or sorties[0][0, 0] - margin_s >= last_s or sorties[-1][-1, 0] + margin_s <= first_s:
        return []
    tracks = [np.concatenate(sorties)] if plan.envelope.horizontal_m else sorties
    return [
        _between(track, first_s, last_s, margin_s)
        for track in tracks
        if track[0, 0] - margin_s < last_s and track[-1, 0] + margin_s > first_s
    ]


def pieces_left_out(old: Plan, new: Plan, now_s: float) -> list[Track]:
    """What is still to fly of an old plan and is not in the new one, in pieces of a few seconds."""
    pieces, kept = [], {row.tobytes() for sortie in new.sorties for row in sortie}
    for sortie in old.sorties:
        cuts = np.searchsorted(sortie[:, 0], np.arange(sortie[0, 0], sortie[-1, 0], LEFT_OUT_PIECE_S))
        pieces += [sortie[first : last + 1] for first, last in pairwise(np.union1d(cuts, len(sortie) - 1))]
    return [
        piece
        for piece in pieces
        if piece[-1, 0] + old.envelope.time_s > now_s and not all(row.tobytes() in kept for row in piece)
    ]


def keep_apart(mine: Floats, own: Envelope, other: Floats, theirs: Envelope, separation_m: float) -> bool:
    """Whether the envelopes around two paths in metres stay a separation apart. It errs towards no."""
    lag_s = own.time_s + theirs.time_s
    first_s, last_s = max(mine[0, 0] - lag_s, other[0, 0]), min(mine[-1, 0] + lag_s, other[-1, 0])
    if first_s >= last_s:
        return True
    if not (own or theirs):
        times_s = np.union1d(mine[:, 0], other[:, 0]).clip(first_s, last_s)
        gaps = position_at(mine, times_s) - position_at(other, times_s)
        drifts = np.diff(gaps, axis=0)
        share = (-(gaps[:-1] * drifts).sum(axis=1) / np.maximum((drifts**2).sum(axis=1), 1e-12)).clip(0, 1)
        return bool(np.linalg.norm(gaps[:-1] + share[:, None] * drifts, axis=1).min() >= separation_m - 1e-4)
    (a, a_half), (b, b_half) = _pieces(mine, mine[0, 0], mine[-1, 0]), _pieces(other, first_s, last_s)
    i, j = np.nonzero(np.abs(a[:, :1] - b[:, 0]) < a_half[:, :1] + b_half[:, 0] + lag_s)
    across_m = np.hypot(*(a[i] - b[j])[:, 1:3].T) - np.hypot(*a_half[i, 1:3].T) - np.hypot(*b_half[j, 1:3].T)
    up_m = np.abs(a[i, 3] - b[j, 3]) - a_half[i, 3] - b_half[j, 3]
    across_m, up_m = across_m - own.horizontal_m - theirs.horizontal_m, up_m - own.vertical_m - theirs.vertical_m
    return bool((np.hypot(across_m.clip(0), up_m.clip(0)) >= separation_m - 1e-4).all())


def in_metres(airspace: Airspace, track: Track) -> Floats:
    """Rows of (time, east, north, true height)."""
    city, (times_s, lat, lon, heights_m) = airspace.city, track.T
    return np.column_stack([times_s, city.frame.to_metres(lat, lon), heights_m + city.ground_m(lat, lon)])


def position_at(path: Floats, times_s: Floats | float) -> Floats:
    """Where a path in metres is at these times; before and after it, at its ends."""
    return np.array([np.interp(times_s, path[:, 0], path[:, axis]) for axis in (1, 2, 3)]).T


def _between(track: Track, first_s: float, last_s: float, margin_s: float) -> Track:
    first, last = np.searchsorted(track[:, 0], (first_s - margin_s, last_s + margin_s))
    return track[max(first - 1, 0) : last + 1]


def _pieces(path: Floats, first_s: float, last_s: float) -> tuple[Floats, Floats]:
    """The middles of short straight pieces, and half their extents: both as time, east, north and height."""
    times_s = np.union1d(path[:, 0].clip(first_s, last_s), np.arange(first_s, last_s, PIECE_S))
    ends = np.column_stack([times_s, position_at(path, times_s)])
    return (ends[1:] + ends[:-1]) / 2, np.abs(np.diff(ends, axis=0)) / 2
