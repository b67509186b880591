"""Where traffic stands in the way of a path. Only capacity studies ask, so `warm_up` leaves its kernel out."""

import numpy as np

from core.airspace.moves import MoveGraph, reserved_after
from core.arrays import Ints
from core.compiled import borrow, brief_kernel
from core.flights import Steps
from core.planning.planner import Planner
from core.planning.search.bits import up_to
from core.planning.search.overlay import Overlay, barred_ticks
from core.planning.search.table import Table


def blocked_delays(planner: Planner, steps: Steps, delays: int, margin_ticks: int = 0) -> Ints:
    """For each step of a path: under how many of the delays from 0 to `delays - 1` ticks traffic blocks its move."""
    counts = np.zeros(len(steps), np.int64)
    graph, table, no_zones = planner.airspace.graph, planner.reservations.table, planner.closures.nothing
    _count_blocked(graph, table, no_zones, np.array(steps, np.int64, order="C"), delays, margin_ticks, counts)
    return counts


@brief_kernel
def _count_blocked(
    whole_graph: MoveGraph,
    whole_table: Table,
    whole_overlay: Overlay,
    steps: Steps,
    delays: int,
    margin: int,
    counts: Ints,
) -> None:
    """A wait on reserved ground counts by its first tick."""
    graph, table, overlay = borrow(whole_graph), borrow(whole_table), borrow(whole_overlay)
    for index in range(len(steps) - 1):
        move, _ = reserved_after(graph, steps, index)
        for delay in range(0, delays if move >= 0 else 0, 64):
            bits = barred_ticks(graph, table, overlay, move, steps[index, 0] + delay, margin)
            bits &= up_to(delays - 1 - delay)
            while bits:
                bits &= bits - 1
                counts[index] += 1
