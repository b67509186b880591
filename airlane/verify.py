"""Measures separation in continuous time, from coordinates alone.

It shares no geometry with the planner: PROJ places the points in space, distances between trajectories are solved in
closed form, and gaps between envelopes are bounded from both sides. Tracks wait in a temporary file and are examined a
window of time at once, so memory follows the traffic in the air.
"""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
from pyproj import Transformer

from airlane.verify_envelopes import EnvelopePieces
from airlane.verify_pieces import INSTANT_S, PieceIndex, Spool, TrajectoryPieces
from core.aircraft import NO_ENVELOPE, Envelope
from core.arrays import Floats, Ints
from core.errors import InvalidInput

LONGEST_SORTIE_S = 30 * 86_400.0
WORST_KEPT = 20
_ON_GROUND_M = 0.05


class MeasuredFlight(NamedTuple):
    sorties: Sequence[Floats]
    """Rows of (Unix seconds, lat, lon, metres above ground)."""
    envelope: Envelope = NO_ENVELOPE
    ground_amsl_m: Sequence[Floats] = ()
    """The ground's elevation below each point. Without it the ground is flat."""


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
    envelopes: "Separation | None" = None
    """The same for the gaps between envelopes, if any flight has one."""


def measure_separation(
    flights: Iterable[Sequence[Floats]], *, separation_m: float = 10.0, tolerance_m: float = 0.05
) -> Separation:
    """Measure flights, each given as its sorties: rows of (Unix seconds, lat, lon, metres above ground).

    A loss is a distance below `separation_m` by more than `tolerance_m`, which allows for rounded coordinates.
    """
    bare = ((sorties, NO_ENVELOPE) for sorties in flights)
    return measure_with_envelopes(bare, separation_m=separation_m, tolerance_m=tolerance_m)


def measure_with_envelopes(
    flights: Iterable[MeasuredFlight | tuple[Sequence[Floats], Envelope]],
    *,
    separation_m: float = 10.0,
    tolerance_m: float = 0.05,
) -> Separation:
    """`measure_separation`, and in `envelopes` how close aircraft can come while each stays inside its envelope.

    One whose envelope has a size in metres also occupies its spot on the ground between two sorties.
    """
    if not 0 < separation_m < math.inf:
        raise InvalidInput("separation", f"must be a distance above 0, not {separation_m}")
    distances, gaps = _Findings(separation_m - tolerance_m), _Findings(separation_m - tolerance_m)
    to_space = Transformer.from_crs("EPSG:4979", "EPSG:4978")
    with tempfile.TemporaryFile() as file:
        spool = Spool(file)
        margins = np.array([_add(spool, number, *MeasuredFlight(*flight)) for number, flight in enumerate(flights)])
        has_envelopes = bool(margins.any())
        for window in spool.windows():
            trajectories = TrajectoryPieces(window, to_space)
            _examine(trajectories.index, trajectories.closest_approaches, separation_m, distances)
            if has_envelopes:
                _examine_envelopes(EnvelopePieces(window, margins, to_space), separation_m, gaps)
    return replace(distances.report(len(margins)), envelopes=gaps.report(len(margins)) if has_envelopes else None)


def check_track(field: str, track: Floats) -> None:
    """Raise `InvalidInput` unless these rows are a path that can be measured."""
    if not np.isfinite(track).all() or (np.abs(track[:, 1:]) > (90, 180, 1e6)).any():
        raise InvalidInput(field, "has a point that is not a place on Earth")
    if (np.diff(track[:, 0]) <= 0).any():
        raise InvalidInput(field, "times must increase along a sortie")
    if len(track) and track[-1, 0] - track[0, 0] > LONGEST_SORTIE_S:
        raise InvalidInput(field, "a sortie lasts more than 30 days")


def check_sorties(field: str, sorties: Sequence[Floats]) -> None:
    """Raise `InvalidInput` unless each sortie, and each stop between two, can be measured."""
    for index, sortie in enumerate(sorties):
        check_track(f"{field}, sorties[{index}]", sortie)
    for before, after in pairwise(filter(len, sorties)):
        if after[0, 0] - before[-1, 0] > LONGEST_SORTIE_S:
            raise InvalidInput(field, "a stop lasts more than 30 days")


def _add(
    spool: Spool, flight: int, sorties: Sequence[Floats], envelope: Envelope, ground_amsl_m: Sequence[Floats]
) -> tuple[float, float, float]:
    """Check and store a flight in true heights, and return the sizes of its envelope."""
    field, sizes = f"flights[{flight}]", (envelope.horizontal_m, envelope.vertical_m, envelope.time_s)
    if not all(0 <= size < math.inf for size in sizes):
        raise InvalidInput(f"{field}.envelope", f"its sizes must be numbers from 0 up, not {sizes}")
    tracks = [np.array(track, dtype=np.float64).reshape(-1, 4) for track in sorties]
    landings = [track[-1, 3] <= _ON_GROUND_M for track in tracks if len(track)]
    for track, ground_m in zip(tracks, ground_amsl_m, strict=bool(ground_amsl_m)):
        track[:, 3] += ground_m
    check_sorties(field, tracks)
    for track in tracks:
        spool.add(flight, track, envelope.time_s, is_stop=False)
    if envelope.horizontal_m or envelope.vertical_m:
        for stop in _stops([track for track in tracks if len(track)], landings):
            spool.add(flight, stop, envelope.time_s, is_stop=True)
    return sizes


def _stops(sorties: Sequence[Floats], landings: Sequence[bool]) -> Iterator[Floats]:
    """A track for each stay at the end of a sortie. Even the last outlasts an instant, to meet a take-off then."""
    for sortie, following, lands in zip_longest(sorties, sorties[1:], landings):
        arrive_s, *place = sortie[-1]
        depart_s = following[0, 0] if following is not None and lands else arrive_s
        yield np.array([[arrive_s, *place], [max(depart_s, arrive_s + 3 * INSTANT_S), *place]])


def _examine_envelopes(pieces: EnvelopePieces, separation_m: float, gaps: "_Findings") -> None:
    _examine(pieces.index, lambda pairs: pieces.gaps(pairs, gaps.loss_below_m, gaps.smallest_m), separation_m, gaps)


def _examine(index: PieceIndex, measure: Callable[[Ints], Floats], separation_m: float, findings: "_Findings") -> None:
    """Look as far as the separation, and further for as long as the smallest distance may lie further."""
    radius_m = separation_m if findings.smallest_m > 2 * separation_m else max(separation_m, findings.smallest_m)
    while True:
        for pairs in index.pairs_within(radius_m):
            findings.add(measure(pairs))
        if radius_m >= min(findings.smallest_m, index.extent_m):
            return
        radius_m = min(findings.smallest_m, 4 * radius_m)


class _Findings:
    """The closest approach so far, and one row for each pair of flights that has lost separation."""

    def __init__(self, loss_below_m: float) -> None:
        self.loss_below_m = loss_below_m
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
        self._losses.append(rows[rows[:, 2] < self.loss_below_m])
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
