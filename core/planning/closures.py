"""Keeps the overlay of closed moves in step with the zones and off-lane tracks that close them."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.moves import HOVER, LANDING, LANE, TAKE_OFF, unit_edges
from core.arrays import Flags, Indices, Ints, ranges
from core.limits import LATEST_TIME_S
from core.planning.search.overlay import (
    CLOSURE,
    ENTERING,
    ENTRY,
    FOREVER,
    FROM_INSIDE,
    LANDING_INSIDE,
    Overlay,
    find_touched,
)
from core.zones import Window

NO_EXIT = 1 << 30


class Exemption(NamedTuple):
    """Lets an aircraft that is caught inside a closure move within it, and perhaps land, until a tick."""

    until_tick: int = FOREVER
    may_land: bool = False


class Barriers(NamedTuple):
    """What is closed throughout a search, so that distances to go can lead around it."""

    shut: Flags
    """For each move."""
    counts: Indices
    """For each lane slot, how many edges before it are shut on every layer, forward and backward."""


@dataclass(frozen=True, eq=False)
class Closure:
    """Moves that may not be under way during any of the windows."""

    airspace: Airspace
    moves: Ints
    """Sorted."""
    windows: Ints
    """Rows of (first tick, end tick), sorted and apart."""

    @cached_property
    def inside_nodes(self) -> Ints:
        rows = self.airspace.graph.moves[self.moves]
        return np.asarray(rows["source"][rows["kind"] == HOVER], np.int64)

    @cached_property
    def touches(self) -> Ints:
        rows = self.airspace.graph.moves[self.moves]
        inside = np.isin(rows["source"], self.inside_nodes) & (rows["kind"] != TAKE_OFF)
        return np.where(rows["kind"] == LANDING, LANDING_INSIDE, np.where(inside, FROM_INSIDE, ENTERING))

    @cached_property
    def _exit_ticks(self) -> Mapping[int, int]:
        rows = self.airspace.graph.moves[self.moves[self.touches == FROM_INSIDE]]
        ticks = np.zeros(len(self.airspace.graph.nodes), np.int64)
        ticks[self.inside_nodes] = NO_EXIT
        source, target, duration = (rows[name].astype(np.int64) for name in ("source", "target", "ticks"))
        while (better := (through := ticks[target] + duration) < ticks[source]).any():
            np.minimum.at(ticks, source[better], through[better])
        return dict(zip(self.inside_nodes.tolist(), ticks[self.inside_nodes].tolist(), strict=True))

    @cached_property
    def _window_starts(self) -> list[int]:
        return list(self.windows[:, 0].tolist())

    @cached_property
    def _window_ends(self) -> list[int]:
        return list(self.windows[:, 1].tolist())

    @property
    def end_tick(self) -> int:
        return self._window_ends[-1]

    @cached_property
    def _inside(self) -> frozenset[int]:
        return frozenset(self.inside_nodes.tolist())

    def contains(self, node: int) -> bool:
        return node in self._inside

    def exit_ticks(self, node: int) -> int:
        """How long the shortest way out takes: 0 from outside, NO_EXIT if there is none."""
        return self._exit_ticks[node] if node in self._inside else 0

    def lasts(self, first_tick: int, last_tick: int) -> bool:
        if self.end_tick < last_tick:
            return False
        at = bisect_right(self._window_ends, first_tick, hi=len(self._window_ends) - 1)
        return self._window_starts[at] <= first_tick and self._window_ends[at] >= last_tick


def tick_windows(airspace: Airspace, windows: Iterable[Window]) -> Ints:
    """Windows widened to whole ticks, sorted and merged."""
    merged: list[list[int]] = []
    for window in sorted(windows, key=lambda window: window.start_s):
        start_s, end_s = (min(max(time_s, -LATEST_TIME_S), LATEST_TIME_S) for time_s in (window.start_s, window.end_s))
        first = airspace.tick_at(start_s)
        end = max(airspace.tick_from(end_s), first + 1)
        if merged and first <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([first, end])
    return np.array(merged, np.int64).reshape(-1, 2)


class Closures(Mapping[Hashable, Closure]):
    """Closures by key. A removed closure's entries stay behind, with no windows, until they outnumber the rest."""

    def __init__(self, airspace: Airspace) -> None:
        self._airspace = airspace
        self._closures: dict[Hashable, Closure] = {}
        self._barriers: dict[frozenset[tuple[Closure, int]], Barriers] = {}
        self.no_barriers = Barriers(
            np.zeros(len(airspace.graph.moves), np.bool_), np.zeros((len(airspace.city.lane_vertices), 2), np.int32)
        )
        self.nothing = self._empty_overlay()
        self._rebuild()

    def __getitem__(self, key: Hashable) -> Closure:
        return self._closures[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._closures)

    def __len__(self) -> int:
        return len(self._closures)

    def add(self, key: Hashable, closure: Closure) -> None:
        self.discard(key)
        self._closures[key] = closure
        self._link(key, closure)

    def discard(self, key: Hashable) -> None:
        if (closure := self._closures.pop(key, None)) is None:
            return
        self.overlay.closures[self._rows.pop(key)] = 0
        self._dead += len(closure.moves) + len(closure.windows)
        if 2 * self._dead > len(self.overlay.entries) + len(self.overlay.window_ends):
            self._rebuild()

    def touched_by(self, steps: Ints, margin_ticks: int, after_tick: int) -> set[Hashable]:
        """The closures that a path touches with a move that ends after a tick."""
        touched = np.zeros(len(self.overlay.closures), np.bool_)
        if not find_touched(self.overlay, self._airspace.graph, steps, margin_ticks, after_tick, touched):
            return set()
        return {self._keys[row] for row in touched.nonzero()[0].tolist()}

    @contextmanager
    def exempting(self, exemptions: Mapping[Hashable, Exemption]) -> Iterator[None]:
        rows = self.overlay.closures
        for key, exemption in exemptions.items():
            rows["exempt_until"][self._rows[key]] = exemption.until_tick
            rows["exempt_touch"][self._rows[key]] = _exempt_touch(exemption)
        try:
            yield
        finally:
            rows["exempt_touch"] = -1

    def barriers(self, first_tick: int, last_tick: int, exemptions: Mapping[Hashable, Exemption]) -> Barriers:
        lasting = frozenset(
            (closure, _exempt_touch(exemptions.get(key)))
            for key, closure in self._closures.items()
            if closure.lasts(first_tick, last_tick)
        )
        if not lasting:
            return self.no_barriers
        if lasting not in self._barriers:
            if len(self._barriers) >= 8:
                del self._barriers[next(iter(self._barriers))]
            self._barriers[lasting] = self._find_barriers(lasting)
        return self._barriers[lasting]

    def _find_barriers(self, lasting: Iterable[tuple[Closure, int]]) -> Barriers:
        shut = np.zeros_like(self.no_barriers.shut)
        for closure, exempt in lasting:
            shut[closure.moves[closure.touches > exempt]] = True
        lane_moves, edges, moves_per_edge = self._lane_moves
        shut_per_edge = np.bincount(edges[shut[lane_moves]], minlength=len(moves_per_edge))
        shut_edges = ((shut_per_edge == moves_per_edge) & (moves_per_edge > 0)).reshape(-1, 2)
        return Barriers(shut, (np.cumsum(shut_edges, axis=0) - shut_edges).astype(np.int32))

    @cached_property
    def _lane_moves(self) -> tuple[Ints, Ints, Ints]:
        """The moves along lanes, the edge of each as twice its slot plus 1 if backward, and each edge's count."""
        graph, vertices = self._airspace.graph, self._airspace.city.lane_vertices.astype(np.int64)
        slots, stride = unit_edges(self._airspace.city).slots, len(self._airspace.degrees)
        moves = np.flatnonzero(graph.moves["kind"] == LANE)
        source, target = (graph.moves[name][moves].astype(np.int64) // graph.layers for name in ("source", "target"))
        keys = source * stride + target
        order = np.argsort(keys, kind="stable")
        # Two lanes may join the same pair of vertices, so each edge takes every move between its ends.
        before, after = vertices[slots], vertices[slots + 1]
        edge_keys = np.concatenate([before * stride + after, after * stride + before])
        first, end = (np.searchsorted(keys[order], edge_keys, side=side) for side in ("left", "right"))
        edges = np.repeat(np.concatenate([2 * slots, 2 * slots + 1]), end - first)
        return moves[order[ranges(first, end)]], edges, np.bincount(edges, minlength=2 * len(vertices))

    def _empty_overlay(self) -> Overlay:
        heads, no_ticks = np.zeros(len(self._airspace.graph.moves), np.int32), np.zeros(0, np.int64)
        return Overlay(heads, np.zeros(1, ENTRY), np.zeros(0, CLOSURE), no_ticks, no_ticks)

    def _rebuild(self) -> None:
        self.overlay = self._empty_overlay()
        self._rows: dict[Hashable, int] = {}
        self._keys: list[Hashable] = []
        self._dead = 0
        for key, closure in self._closures.items():
            self._link(key, closure)

    def _link(self, key: Hashable, closure: Closure) -> None:
        old = self.overlay
        self._rows[key] = len(old.closures)
        self._keys.append(key)
        entries = np.empty(len(closure.moves), ENTRY)
        entries["closure"], entries["next"] = len(old.closures), old.heads[closure.moves]
        entries["touch"] = closure.touches
        old.heads[closure.moves] = len(old.entries) + np.arange(len(entries))
        row = np.array([(len(old.window_ends), len(old.window_ends) + len(closure.windows), 0, -1)], CLOSURE)
        self.overlay = Overlay(
            old.heads,
            np.concatenate([old.entries, entries]),
            np.concatenate([old.closures, row]),
            np.concatenate([old.window_starts, closure.windows[:, 0]]),
            np.concatenate([old.window_ends, closure.windows[:, 1]]),
        )


def _exempt_touch(exemption: Exemption | None) -> int:
    return -1 if exemption is None else LANDING_INSIDE if exemption.may_land else FROM_INSIDE
