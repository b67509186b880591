"""The arrays that one search works in. They are kept between searches and reused by stamp, not cleared.

Times are ticks after the query's start. A state is an aircraft either staying at a waypoint, numbered
`waypoint * layers + layer`, or flying a leg at a node, numbered from `Work.stays` on. Its `to_go` is a lower
bound on the ticks until the last landing, and time plus `to_go` is the *finish*: the earliest that the flight could
still end. Sets of times are kept as sets of finishes, which a move along a shortest route leaves unchanged.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.junctions import Junctions
from core.airspace.moves import MoveGraph
from core.arrays import Indices, Ints, Rows
from core.limits import MAX_PATH_STEPS
from core.planning.overlay import Overlay
from core.planning.table import Table

NEVER = 1 << 29
"""An unreachable distance, or no bound. Three of them still add up within 32 bits."""
PASS, HOVER, LAND = range(3)
BUCKETS = 1024
NONE = -1


def _fields(*names: str) -> list[tuple[str, str]]:
    return [(name, "i4") for name in names]


GROUP = np.dtype(
    _fields("first", "end", "stop", "dwell", "deadline")  # from the query; its waypoints are `first` to `end`
    + _fields("least_to_go", "most_to_go")  # over the arrivals at this group
    + _fields("radius")  # the leg from here has exact distances up to this, and this for all beyond
    + _fields("last_finish", "later_dwell", "spanned", "starts_limit", "one_clock")  # see `bounds`
    + _fields("earliest", "known_to", "latest")  # see `departures`
    + _fields("wanted_state", "wanted_finish", "trail_length")  # see `search`
)
WAYPOINT = np.dtype(_fields("vertex", "lane", "slot", "usable"))
STATE = np.dtype([("seen", "i8"), *_fields("window", "record", "tag", "to_go", "waypoint", "padding")])
ITEM = np.dtype([("bits", "i8"), *_fields("state", "key", "group", "clock", "parent", "next")])
RECORD = np.dtype([("bits", "i8"), *_fields("state", "key", "group", "clock", "item", "previous", "base", "reach")])
QUEUED = np.dtype(_fields("node", "ticks", "next"))
TRAIL = np.dtype(_fields("tick", "vertex", "layer", "group", "waypoint"))
METER = np.dtype(
    [
        (name, "i8")
        for name in (
            *("groups", "start_tick", "shortest", "horizon", "tag", "work", "comparisons", "budget", "status"),
            *("first_group", "last_group", "order_base", "order_shift", "found", "found_finish"),  # of a sweep
            *("items", "records", "carried"),  # how many a sweep has used
            *("window", "base", "cap", "key", "next_key", "order", "waiting", "ready"),  # of a window
            *("trail", "steps", "failed_check", "failed_ticks"),
        )
    ]
)


class Sky(NamedTuple):
    """All that a search reads."""

    graph: MoveGraph
    junctions: Junctions
    shut_counts: Indices
    table: Table
    overlay: Overlay


class Work(NamedTuple):
    """All that a search writes."""

    stays: int
    meter: Rows
    """One row of counters and results."""
    groups: Rows
    waypoints: Rows
    allowed: Indices
    """[i, j]: the tightest limit from group i to group j."""
    room: Indices
    """[i, g]: the most that ticks since leaving group i, plus `to_go`, can be on leg g."""
    anchors: Indices
    """For each waypoint and layer, the ticks to go when flying there with the stop still to make."""
    fields: Indices
    """For each leg, the ticks to go from each junction and layer."""
    queued: Rows
    layer_ticks: Indices
    states: Rows
    items: Rows
    records: Rows
    carried: Indices
    by_key: Indices
    by_order: Indices
    departures: Ints
    trail: Rows
    steps: Ints
    visits: Ints
    """For each group: waypoint, arrival tick, departure tick."""


class Sizes(NamedTuple):
    groups: int = 8
    waypoints: int = 64
    stage_legs: int = 1
    horizon_words: int = 128
    items: int = 1 << 16


def allocate(airspace: Airspace, sizes: Sizes) -> Work:
    """Untouched parts of these arrays take no memory."""
    layers, junctions = airspace.graph.layers, airspace.junctions
    stays, junction_nodes = sizes.waypoints * layers, (len(junctions.first_approach) - 1) * layers
    return Work(
        stays=stays,
        meter=np.zeros(1, METER),
        groups=np.zeros(sizes.groups, GROUP),
        waypoints=np.zeros(sizes.waypoints, WAYPOINT),
        allowed=np.zeros((sizes.groups, sizes.groups), np.int32),
        room=np.zeros((sizes.groups, sizes.groups), np.int32),
        anchors=np.zeros(stays, np.int32),
        fields=np.zeros((sizes.groups, junction_nodes), np.int32),
        queued=np.zeros(len(junctions.approaches) * layers + 2 * junction_nodes + 2 * stays, QUEUED),
        layer_ticks=np.zeros(layers, np.int32),
        states=np.zeros(stays + sizes.stage_legs * len(airspace.graph.nodes), STATE),
        items=np.zeros(sizes.items, ITEM),
        records=np.zeros(sizes.items, RECORD),
        carried=np.zeros(sizes.items, np.int32),
        by_key=np.zeros(BUCKETS, np.int32),
        by_order=np.zeros(BUCKETS, np.int32),
        departures=np.zeros((sizes.horizon_words, stays), np.int64),
        trail=np.zeros(4 * MAX_PATH_STEPS, TRAIL),
        steps=np.zeros((MAX_PATH_STEPS, 3), np.int64),
        visits=np.zeros((sizes.groups, 3), np.int64),
    )
