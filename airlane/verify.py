"""Measures separation in continuous time, from coordinates alone.

It shares no geometry with the planner: PROJ places the points in space, and every distance is solved in closed form.
Tracks wait in a temporary file and are examined a window of time at once, so memory follows the traffic in the air.
"""

import math
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
from pyproj import Transformer
from scipy.spatial import KDTree

from core.arrays import Floats, Ints
from core.errors import InvalidInput

WINDOW_S = 30.0
LONGEST_SORTIE_S = 30 * 86_400.0
INSTANT_S = 1e-5
"""Flights that share less time than this only touch, as one ends and the other begins."""
WORST_KEPT = 20
_PAIRS_AT_ONCE = 100_000
_SECONDS_APART_M = 1e8
"""Sets the pieces of different seconds further apart in the k-d tree than any two places on Earth."""


@dataclass(frozen=True, slots=True)
class Approach:
    """When two flights are closest. They are numbered in the order in which they were given."""

    first: int
    second: int
    distance_m: float
    time_s: float


@dataclass(frozen=True, slots=True)
class Separation:
    flights: int
    closest: Approach | None
    """The smallest separation, or None if no two flights are ever in the air together."""
    losses: int
    """How many pairs of flights lose separation."""
    flights_with_loss: int
    worst: tuple[Approach, ...]
    """The closest of those pairs, closest first."""


def measure_separation(
    flights: Iterable[Sequence[Floats]], *, separation_m: float = 10.0, tolerance_m: float = 0.05
) -> Separation:
    """Measure flights, each given as its sorties: rows of (Unix seconds, lat, lon, metres above ground).

    A loss is a distance below `separation_m` by more than `tolerance_m`, which allows for rounded coordinates.
    """
    if not 0 < separation_m < math.inf:
        raise InvalidInput("separation", f"must be a distance above 0, not {separation_m}")
    findings = _Findings(separation_m - tolerance_m)
    to_space = Transformer.from_crs("EPSG:4979", "EPSG:4978")
    with tempfile.TemporaryFile() as file:
        spool = _Spool(file)
        count = 0
        for count, sorties in enumerate(flights, 1):
            for track in sorties:
                spool.add(count - 1, track)
        for start_s, owners, points in spool.windows():
            _examine(_cut(start_s, owners, points, to_space), separation_m, findings)
    return findings.report(count)


def check_track(field: str, track: Floats) -> None:
    """Raise `InvalidInput` unless these rows are a path that can be measured."""
    if not np.isfinite(track).all() or (np.abs(track[:, 1:]) > (90, 180, 1e6)).any():
        raise InvalidInput(field, "has a point that is not a place on Earth")
    if (np.diff(track[:, 0]) <= 0).any():
        raise InvalidInput(field, "times must increase along a sortie")
    if len(track) and track[-1, 0] - track[0, 0] > LONGEST_SORTIE_S:
        raise InvalidInput(field, "a sortie lasts more than 30 days")


class _Spool:
    """Tracks on disk, indexed by the windows of time that they cross."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rows = 0
        self._spans: dict[int, list[tuple[int, int, int]]] = defaultdict(list)

    def add(self, flight: int, track: Floats) -> None:
        track = np.asarray(track, dtype=np.float64).reshape(-1, 4)
        check_track(f"flights[{flight}]", track)
        if len(track) < 2:
            return
        times_s = track[:, 0]
        windows = np.arange(math.floor(times_s[0] / WINDOW_S), math.ceil(times_s[-1] / WINDOW_S))
        firsts = np.maximum(np.searchsorted(times_s, windows * WINDOW_S, "right") - 1, 0)
        ends = np.minimum(np.searchsorted(times_s, (windows + 1) * WINDOW_S) + 1, len(track))
        for window, first, end in zip(windows.tolist(), firsts.tolist(), ends.tolist(), strict=True):
            self._spans[window].append((flight, self._rows + first, end - first))
        self._file.write(track.tobytes())
        self._rows += len(track)

    def windows(self) -> Iterator[tuple[float, Ints, Floats]]:
        """Each window with several flights: its start, its points, and the flight that flies on from each, or -1."""
        for window, spans in sorted(self._spans.items()):
            if spans[0][0] == spans[-1][0]:
                continue
            flights, _, counts = np.array(spans).T
            owners = np.repeat(flights, counts)
            owners[np.cumsum(counts) - 1] = -1
            points = np.frombuffer(b"".join(self._read(first, count) for _, first, count in spans))
            yield window * WINDOW_S, owners, points.reshape(-1, 4)

    def _read(self, first: int, count: int) -> bytes:
        self._file.seek(32 * first)
        return self._file.read(32 * count)


class _Pieces(NamedTuple):
    """Straight stretches of flight that each lie within one second. Times count from the start of their window."""

    start_s: float
    flight: Ints
    begin_s: Floats
    end_s: Floats
    middle: Floats
    velocity: Floats
    at_zero: Floats
    """Where the stretch, extended backwards, is at the start of the window."""


def _cut(start_s: float, owners: Ints, points: Floats, to_space: Transformer) -> _Pieces:
    legs = np.flatnonzero(owners >= 0)
    here, step = points[legs], points[legs + 1] - points[legs]
    here[:, 0] -= start_s
    step[:, 2] = (step[:, 2] + 180) % 360 - 180  # the short way across the antimeridian
    first_s, last_s = np.maximum(here[:, 0], 0), np.minimum(here[:, 0] + step[:, 0], WINDOW_S)
    counts = (np.ceil(last_s) - np.floor(first_s)).astype(np.int64)
    leg = np.repeat(np.arange(len(legs)), counts)
    second = np.floor(first_s)[leg] + np.arange(len(leg)) - (np.cumsum(counts) - counts)[leg]
    begin_s, end_s = np.maximum(first_s[leg], second), np.minimum(last_s[leg], second + 1)

    def place(time_s: Floats) -> Floats:
        share = (time_s - here[leg, 0]) / step[leg, 0]
        return np.column_stack(to_space.transform(*(here[leg, 1:] + step[leg, 1:] * share[:, None]).T))

    tail, head = place(begin_s), place(end_s)
    velocity = (head - tail) / (end_s - begin_s)[:, None]
    at_zero = tail - velocity * begin_s[:, None]
    return _Pieces(start_s, owners[legs][leg], begin_s, end_s, (tail + head) / 2, velocity, at_zero)


def _examine(pieces: _Pieces, separation_m: float, findings: "_Findings") -> None:
    """Look as far as the separation, and further for as long as the smallest distance may lie further."""
    reach_m = np.linalg.norm(pieces.velocity, axis=1) * (pieces.end_s - pieces.begin_s) / 2
    tree = KDTree(np.column_stack([pieces.middle, np.floor(pieces.begin_s) * _SECONDS_APART_M]), balanced_tree=False)
    extent_m = float(np.linalg.norm(np.ptp(pieces.middle, axis=0)))
    radius_m = separation_m if findings.smallest_m > 2 * separation_m else max(separation_m, findings.smallest_m)
    while True:
        for pairs in _candidates(tree, reach_m, radius_m):
            findings.add(_closest_approaches(pieces, pairs))
        if radius_m >= min(findings.smallest_m, extent_m):
            return
        radius_m = min(findings.smallest_m, 4 * radius_m)


def _candidates(tree: KDTree, reach_m: Floats, radius_m: float) -> Iterator[Ints]:
    """Every pair of pieces that could come within the radius. A piece never strays beyond its reach from its middle."""
    usual_m = min(float(reach_m.max()), 2 * float(np.quantile(reach_m, 0.99)) + radius_m)
    pairs = tree.query_pairs(radius_m + 2 * usual_m, output_type="ndarray")
    for first in range(0, len(pairs), _PAIRS_AT_ONCE):
        yield pairs[first : first + _PAIRS_AT_ONCE]
    # The few pieces that jump far get their own query, so that they do not widen everyone's.
    for piece in np.flatnonzero(reach_m > usual_m):
        near = np.array(tree.query_ball_point(tree.data[piece], radius_m + 2 * reach_m[piece]), dtype=np.int64)
        yield np.column_stack([np.full(len(near), piece), near])


def _closest_approaches(pieces: _Pieces, pairs: Ints) -> Floats:
    """Rows of (first flight, second flight, distance, time) for the pairs that are in the air together."""
    a, b = pairs.T
    begin_s, end_s = np.maximum(pieces.begin_s[a], pieces.begin_s[b]), np.minimum(pieces.end_s[a], pieces.end_s[b])
    together = (end_s - begin_s > INSTANT_S) & (pieces.flight[a] != pieces.flight[b])
    a, b, begin_s, end_s = a[together], b[together], begin_s[together], end_s[together]
    offset, drift = pieces.at_zero[a] - pieces.at_zero[b], pieces.velocity[a] - pieces.velocity[b]
    time_s = np.clip(-np.vecdot(offset, drift) / np.maximum(np.vecdot(drift, drift), 1e-18), begin_s, end_s)
    offset += drift * time_s[:, None]
    one, other = pieces.flight[a], pieces.flight[b]
    distance_m = np.sqrt(np.vecdot(offset, offset))
    return np.column_stack([np.minimum(one, other), np.maximum(one, other), distance_m, pieces.start_s + time_s])


class _Findings:
    """The closest approach so far, and one row for each pair of flights that has lost separation."""

    def __init__(self, loss_below_m: float) -> None:
        self._loss_below_m = loss_below_m
        self._closest: Approach | None = None
        self._losses: list[Floats] = [np.empty((0, 4))]
        self._unmerged = 0

    @property
    def smallest_m(self) -> float:
        return self._closest.distance_m if self._closest else math.inf

    def add(self, rows: Floats) -> None:
        if not len(rows):
            return
        best = rows[rows[:, 2].argmin()]
        if best[2] < self.smallest_m:
            self._closest = _approach(best)
        self._losses.append(rows[rows[:, 2] < self._loss_below_m])
        self._unmerged += len(self._losses[-1])
        if self._unmerged > max(len(self._losses[0]), 500_000):
            self._merge()

    def report(self, flights: int) -> Separation:
        losses = self._merge()
        worst = tuple(map(_approach, losses[np.argsort(losses[:, 2], kind="stable")[:WORST_KEPT]]))
        return Separation(flights, self._closest, len(losses), len(np.unique(losses[:, :2])), worst)

    def _merge(self) -> Floats:
        rows = np.concatenate(self._losses)
        rows = rows[np.argsort(rows[:, 2], kind="stable")]
        _, closest = np.unique(rows[:, 0].astype(np.int64) << 32 | rows[:, 1].astype(np.int64), return_index=True)
        self._losses, self._unmerged = [rows[closest]], 0
        return self._losses[0]


def _approach(row: Floats) -> Approach:
    return Approach(int(row[0]), int(row[1]), float(row[2]), float(row[3]))
