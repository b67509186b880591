"""Closed moves as the kernels see them. Closures can last for ever, so they lie over the table, not in it."""

from typing import NamedTuple

import numpy as np

from core.airspace.grid import first_at_least
from core.airspace.moves import MoveGraph, reserved_after
from core.arrays import Flags, Indices, Ints, Rows
from core.compiled import brief_kernel, inner
from core.planning.search.bits import between, up_to, widened
from core.planning.search.table import Table, read

FROM_INSIDE, LANDING_INSIDE, ENTERING = range(3)
"""How a move touches a closure, from the most excusable to the least."""

ENTRY = np.dtype([("closure", "i4"), ("next", "i4"), ("touch", "i4")])
CLOSURE = np.dtype([(name, "i8") for name in ("first_window", "end_window", "exempt_until", "exempt_touch")])
FOREVER = 1 << 60


class Overlay(NamedTuple):
    heads: Indices
    """For each move, the first of a linked list of entries. Entry 0 ends a list."""
    entries: Rows
    closures: Rows
    """For the aircraft being planned, moves up to `exempt_touch` are open when begun before `exempt_until`."""
    window_starts: Ints
    window_ends: Ints
    """Each closure's windows are sorted and apart."""


@inner
def _during_windows(overlay: Overlay, row: int, ticks: int, tick: int) -> int:
    closure = overlay.closures[row]
    ends = overlay.window_ends[closure.first_window : closure.end_window]
    window, bits = closure.first_window + first_at_least(ends, len(ends), tick + 1), 0
    while window < closure.end_window and overlay.window_starts[window] - ticks < tick + 63:
        bits |= between(overlay.window_starts[window] - ticks + 1 - tick, overlay.window_ends[window] - 1 - tick)
        window += 1
    return bits


@inner
def closed_ticks(overlay: Overlay, move: int, ticks: int, tick: int) -> int:
    """The ticks among the 64 from `tick` at which beginning a move would put part of it in a closure."""
    closed, at = 0, overlay.heads[move]
    while at:
        entry = overlay.entries[at]
        closure, bits = overlay.closures[entry.closure], _during_windows(overlay, entry.closure, ticks, tick)
        if entry.touch <= closure.exempt_touch:
            bits &= ~up_to(closure.exempt_until - 1 - tick)
        closed, at = closed | bits, entry.next
    return closed


@brief_kernel
def find_touched(overlay: Overlay, graph: MoveGraph, steps: Ints, margin: int, tick: int, touched: Flags) -> bool:
    """Flag the closures that a path's moves touch, of those that end after `tick`. Returns whether there are any."""
    found = False
    for index in range(len(steps) - 1):
        if steps[index + 1, 0] <= tick - margin:
            continue
        move, _ = reserved_after(graph, steps, index)
        at, ticks = overlay.heads[move] if move >= 0 else 0, steps[index + 1, 0] - steps[index, 0]
        while at:
            entry = overlay.entries[at]
            if _during_windows(overlay, entry.closure, ticks + 2 * margin, steps[index, 0] - margin) & 1:
                touched[entry.closure] = found = True
            at = entry.next
    return found


@inner
def barred_ticks(graph: MoveGraph, table: Table, overlay: Overlay, move: int, tick: int, margin: int) -> int:
    """The ticks among the 64 from `tick` within `margin` of which traffic or a closure forbids beginning a move."""
    bits = read(table, table.blocked, move, tick - margin)
    if margin:
        bits = widened(bits, -2 * margin, 0)
        for offset in range(64 - margin, 64 + margin, 64):
            bits |= widened(read(table, table.blocked, move, tick + offset), offset - margin, offset + margin)
    if overlay.heads[move]:
        bits |= closed_ticks(overlay, move, graph.moves[move].ticks + 2 * margin, tick - margin)
    return bits
