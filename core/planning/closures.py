"""Keeps the overlay of closed moves in step with the zones, off-lane tracks and 4D volumes that close them."""

import threading
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, pairwise, repeat, starmap
from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.moves import HOVER, LANDING, LANE, TAKE_OFF, MoveGraph, unit_edges
from core.arrays import Flags, Indices, Ints, Rows, ranges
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
KEPT_BARRIERS = 16


class Exemption(NamedTuple):
    """Lets an aircraft that is caught inside a closure move within it, and perhaps land, until a tick."""

    until_tick: int = FOREVER
    may_land: bool = False
    may_enter: bool = False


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
        """Sorted."""
        rows = self.airspace.graph.moves[self.moves]
        return np.asarray(rows["source"][rows["kind"] == HOVER], np.int64)

    @cached_property
    def _exit_ticks(self) -> Ints:
        rows = self.airspace.graph.moves[self.moves]
        rows = rows[np.isin(rows["source"], self.inside_nodes) & (rows["kind"] > HOVER)]
        ticks = np.zeros(len(self.airspace.graph.nodes), np.int64)
        ticks[self.inside_nodes] = NO_EXIT
        source, target, duration = (rows[name].astype(np.int64) for name in ("source", "target", "ticks"))
        while (better := (through := ticks[target] + duration) < ticks[source]).any():
            np.minimum.at(ticks, source[better], through[better])
        return ticks[self.inside_nodes]

    @property
    def end_tick(self) -> int:
        return int(self.windows[-1, 1])

    def exit_ticks(self, node: int) -> int:
        """How long the shortest way out takes from a node inside, or NO_EXIT if there is none."""
        return int(self._exit_ticks[np.searchsorted(self.inside_nodes, node)])

    def closed_from(self, tick: int, node: int) -> int:
        """The first tick from this one on at which it is closed at a node inside, or FOREVER."""
        windows = self._windows_at(node)
        at = int(np.searchsorted(windows[:, 1], tick, side="right"))
        return max(int(windows[at, 0]), tick) if at < len(windows) else FOREVER

    def _windows_at(self, node: int) -> Ints:
        return self.windows


@dataclass(frozen=True, eq=False)
class TimedClosure(Closure):
    """Each of `moves` is closed in one window alone. A move may be listed again, and the windows may overlap."""

    window_of: Ints

    @property
    def end_tick(self) -> int:
        return int(self.windows[:, 1].max())

    def _windows_at(self, node: int) -> Ints:
        hover = self.airspace.graph.nodes["first"][node]
        return self.windows[self.window_of[slice(*np.searchsorted(self.moves, [hover, hover + 1]))]]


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
    """Closures by key. One that closes no move is left out, so that it costs nothing.

    A closure is one row of the overlay, and a `TimedClosure` one for each window.
    A removed closure's entries stay behind, with no windows, until they outnumber the rest.
    """

    def __init__(self, airspace: Airspace) -> None:
        self._airspace = airspace
        self._closures: dict[Hashable, Closure] = {}
        self.no_barriers = Barriers(
            np.zeros(len(airspace.graph.moves), np.bool_), np.zeros((len(airspace.city.lane_vertices), 2), np.int32)
        )
        self.nothing = self._empty_overlay()
        self.discarded = 0
        """How many closures have gone so far."""
        self._barriers_lock = threading.Lock()
        self._rebuild()

    def __getitem__(self, key: Hashable) -> Closure:
        return self._closures[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._closures)

    def __len__(self) -> int:
        return len(self._closures)

    def add(self, closures: Mapping[Hashable, Closure]) -> None:
        for key in closures:
            self.discard(key)
        if added := {key: closure for key, closure in closures.items() if len(closure.moves)}:
            self._closures |= added
            self._link(added)

    def discard(self, key: Hashable) -> None:
        if (closure := self._closures.pop(key, None)) is None:
            return
        self.discarded += 1
        _empty_rows(self.overlay, self._rows.pop(key))
        self._dead += len(closure.moves) + len(closure.windows)
        if 2 * self._dead > len(self.overlay.entries) + len(self.overlay.window_ends):
            self._rebuild()

    def snapshot(self) -> "Closures":
        """For one search with no exemptions, on another thread. Later changes do not reach its overlay or barriers."""
        frozen, overlay = copy(self), self.overlay
        if self._closures:  # The other arrays are only ever appended to.
            changing = {name: getattr(overlay, name).copy() for name in ("heads", "closures", "window_ends")}
            frozen.overlay, frozen._lane_moves = overlay._replace(**changing), self._lane_moves
        else:
            frozen.overlay, frozen._closures = self.nothing, {}
        return frozen

    def without(self, keys: Iterable[Hashable]) -> "Closures":
        """For searches that pass through some of the closures. It must not be used once these have changed."""
        view, overlay = copy(self), self.overlay
        view.overlay = overlay._replace(closures=overlay.closures.copy(), window_ends=overlay.window_ends.copy())
        view._lane_moves = self._lane_moves
        for key in keys:
            if key in self._rows:
                _empty_rows(view.overlay, self._rows[key])
        return view

    def containing(self, node: int) -> list[Hashable]:
        """The closures in which an aircraft that hovers at a node would be, whenever they are closed."""
        found, at = [], self.overlay.heads[self._airspace.graph.nodes["first"][node]]
        while at:
            row, at, _ = self.overlay.entries[at].tolist()
            if (rows := self._rows.get(key := self._keys[row])) and rows.start <= row:
                found.append(key)
        return list(dict.fromkeys(found[::-1]))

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
            for key in exemptions:
                rows["exempt_touch"][self._rows[key]] = -1

    def barriers(self, first_tick: int, last_tick: int, exemptions: Mapping[Hashable, Exemption]) -> Barriers:
        overlay = self.overlay
        lasting = self._window_rows[(overlay.window_starts <= first_tick) & (overlay.window_ends >= last_tick)]
        if not len(lasting):
            return self.no_barriers
        open_up_to = np.full(len(overlay.closures), ENTERING, np.int8)
        open_up_to[lasting] = -1
        for key, exemption in exemptions.items():
            open_up_to[self._rows[key]] = np.maximum(open_up_to[self._rows[key]], _exempt_touch(exemption))
        name = lasting.tobytes() + open_up_to[lasting].tobytes()
        barriers = self._barriers.get(name) or self._find_barriers(open_up_to)
        with self._barriers_lock:  # Snapshots share them.
            if self._barriers.pop(name, None) is None and len(self._barriers) >= KEPT_BARRIERS:
                del self._barriers[next(iter(self._barriers))]
            self._barriers[name] = barriers
        return barriers

    def _find_barriers(self, open_up_to: Rows) -> Barriers:
        """`open_up_to` has, for each closure, the least excusable touch that it allows."""
        shut, entries = np.zeros_like(self.no_barriers.shut), self.overlay.entries[1:]
        shut[self._entry_moves[1:][entries["touch"] > open_up_to[entries["closure"]]]] = True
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
        self._entry_moves, self._window_rows = np.zeros(1, np.int32), np.zeros(0, np.int64)
        self._rows: dict[Hashable, slice] = {}
        self._keys: list[Hashable] = []
        self._barriers: dict[bytes, Barriers] = {}
        self._dead = 0
        if self._closures:
            self._link(self._closures)

    def _link(self, closures: Mapping[Hashable, Closure]) -> None:
        old, added = self.overlay, closures.values()
        row_counts = [len(one.windows) if isinstance(one, TimedClosure) else 1 for one in added]
        first_rows = list(accumulate(row_counts, initial=len(old.closures)))
        self._rows |= zip(closures, starmap(slice, pairwise(first_rows)), strict=True)
        self._keys += chain.from_iterable(map(repeat, closures, row_counts))
        sizes = [len(one.moves) for one in added]
        moves, windows = np.concatenate([one.moves for one in added]), np.concatenate([one.windows for one in added])
        entries = np.empty(len(moves), ENTRY)
        entries["closure"] = np.repeat(first_rows[:-1], sizes)
        entries["touch"] = _touches(self._airspace.graph, moves, entries["closure"].astype(np.int64))
        for one, end in zip(added, accumulate(sizes), strict=True):
            if isinstance(one, TimedClosure):
                entries["closure"][end - len(one.moves) : end] += one.window_of
        # Each entry leads to the one before it for the same move, and the last becomes the head.
        pairs = np.sort(moves << 32 | np.arange(len(moves)))  # Several times quicker than a stable argsort.
        in_order, order = pairs >> 32, pairs & 0xFFFF_FFFF
        numbers = len(old.entries) + order
        is_first = np.diff(in_order, prepend=-1) != 0
        entries["next"][order] = np.where(is_first, old.heads[in_order], np.roll(numbers, 1))
        is_last = np.roll(is_first, -1)
        old.heads[in_order[is_last]] = numbers[is_last]
        counts = np.repeat(np.array([len(one.windows) for one in added]) // row_counts, row_counts)
        rows, spans = np.arange(first_rows[0], first_rows[-1]), np.zeros(len(counts), CLOSURE)
        spans["end_window"] = len(old.window_ends) + np.cumsum(counts)
        spans["first_window"], spans["exempt_touch"] = spans["end_window"] - counts, -1
        self._entry_moves = _appended(self._entry_moves, moves)
        self._window_rows = _appended(self._window_rows, np.repeat(rows, counts))
        self.overlay = Overlay(old.heads, *map(_appended, old[1:], (entries, spans, windows[:, 0], windows[:, 1])))


def _empty_rows(overlay: Overlay, rows: slice) -> None:
    spans = overlay.closures[rows]
    overlay.window_ends[spans["first_window"][0] : spans["end_window"][-1]] = -FOREVER
    spans[:] = 0


def _touches(graph: MoveGraph, moves: Ints, closures: Ints) -> Ints:
    """How each move touches its closure. The moves are sorted by closure, and then by number."""
    kinds, offsets = graph.moves["kind"][moves], closures * len(graph.moves)
    listed, hovers = offsets + moves, offsets + graph.nodes["first"][graph.moves["source"][moves]]
    is_inside = (listed.take(np.searchsorted(listed, hovers), mode="clip") == hovers) & (kinds != TAKE_OFF)
    return np.where(kinds == LANDING, LANDING_INSIDE, np.where(is_inside, FROM_INSIDE, ENTERING))


def _appended(array: Rows, more: Rows) -> Rows:
    """A view of an array with room to spare, which the next call fills without copying."""
    size, room = len(array) + len(more), array.base
    if room is None or len(room) < size:
        room = np.empty(2 * size, array.dtype)
        room[: len(array)] = array
    room[len(array) : size] = more
    return room[:size]


def _exempt_touch(exemption: Exemption) -> int:
    return ENTERING if exemption.may_enter else LANDING_INSIDE if exemption.may_land else FROM_INSIDE
