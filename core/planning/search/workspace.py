"""The arrays that one search works in. They are kept between searches and reused by stamp, not cleared.

Times are ticks after the query's start. A state is an aircraft either staying at a waypoint, numbered
`waypoint * layers + layer`, or flying a leg at a node, numbered from `Workspace.stays` on. Its `to_go` is a lower
bound on the ticks until the last landing, and time plus `to_go` is the *finish*: the earliest that the flight could
still end. Sets of times are kept as sets of finishes, which a move along a shortest route leaves unchanged.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.airspace import Airspace
from core.airspace.junctions import Junctions
from core.airspace.moves import MoveGraph
from core.arrays import Indices, Ints, Record, Rows
from core.limits import MAX_PATH_STEPS
from core.planning.search.overlay import Overlay
from core.planning.search.table import Table

NEVER = 1 << 29
"""An unreachable distance, or no bound. Three of them still add up within 32 bits."""
PASS, HOVER, LAND = range(3)
BUCKETS = 1024
NONE = -1
SEARCHING, FOUND, NO_ROUTE, OUT_OF_WORK, OUT_OF_ROOM, INFEASIBLE, TOO_LONG = range(7)
PAIRED_WAYPOINTS = 128
APPROACH_ROWS = 64
BOUND_FROM, BOUND_TO, BOUND_TICKS, BOUND_IS_DEADLINE = range(4)
"""The columns of `bounds`. A deadline counts from the start, so it is at least a limit from group 0."""


def _fields(*names: str) -> list[tuple[str, str]]:
    return [(name, "i4") for name in names]


GROUP = np.dtype(
    _fields("first", "end", "stop", "dwell", "deadline")  # from the query; its waypoints are `first` to `end`
    + _fields("least_to_go", "most_to_go")  # over the arrivals at this group
    + _fields("radius")  # the leg from here has exact distances up to this, and this for all beyond
    + _fields("last_finish", "later_dwell", "spanned")  # see `bounds`
    + _fields("earliest", "known_to", "latest", "useful_from")  # see `departures`
    + _fields("last_stay")  # the latest finish at which the forward pass has been at this group
    + _fields("first_cell", "first_edge", "first_carried")  # where the forward pass from this group starts in each pool
    + _fields("left")  # when the way that is being walked left it
    + _fields("wanted_state", "wanted_finish", "path_length")  # see `earliest_arrival`
)
WAYPOINT = np.dtype(
    _fields("vertex", "lane", "slot", "usable")
    + _fields("earliest", "latest", "was_usable", "ticks", "soonest")  # arrivals, and scratch: see `choices`
)
QUEUED = np.dtype(_fields("ticks", "next"))
STATE = np.dtype(_fields("tag", "to_go", "waypoint", "cell"))
CELL = np.dtype(
    [(name, "i8") for name in ("reached", "pending", "hover")]
    + _fields("state", "to_go", "group", "base", "previous", "most_delay", "order", "next")
    + _fields("out_edge", "in_edge", "mark")
    + [("is_linked", "?")],
    align=True,
)
EDGE = np.dtype([("free", "i8"), *_fields("parent", "child", "delay", "next", "sibling")], align=True)
MARK = np.dtype([("bits", "i8"), ("pending", "i8"), *_fields("cell", "label", "next")], align=True)
PATH_ENTRY = np.dtype(_fields("tick", "vertex", "layer", "group", "waypoint"))


def _record(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, "i8") for name in names])


SEARCH = _record(
    *("groups", "start_tick", "margin", "shortest", "horizon", "tag", "checks_slots"),  # of the query
    *("visits", "comparisons", "budget", "status"),  # the work done, and allowed
)
STAGE = _record("first_group", "last_group", "first_cell", "order_base", "order_shift")
FORWARD_PASS = _record(
    *("lowest", "base", "done", "is_complete", "is_exhausted"),  # see `forward_pass`
    *("cells", "window_cells", "edges", "carried"),  # how far each pool is used
)
BACKWARD_PASS = _record(
    *("goal", "goal_finish", "source", "source_tick", "floor", "arrival_cap", "last_arrival"),  # see `backward_pass`
    *("marks", "labels", "queued", "order"),
)
RESULT = _record("path_length", "steps", "failed_bound", "failed_ticks")


class SearchSpace(NamedTuple):
    """All that a search reads."""

    graph: MoveGraph
    junctions: Junctions
    shut_counts: Indices
    table: Table
    overlay: Overlay


class Workspace(NamedTuple):
    """All that a search writes."""

    stays: int
    search: Record
    stage: Record
    forward: Record
    backward: Record
    result: Record
    suspended: Rows
    """For each group, the forward pass from there as it was when it was suspended."""
    groups: Rows
    waypoints: Rows
    bounds: Ints
    allowed: Indices
    """[i, j]: the tightest limit from group i to group j."""
    room: Indices
    """[i, g]: the most that ticks since leaving group i, plus `to_go`, can be on leg g."""
    pair_ticks: Indices
    inbound_to_go: Indices
    """For each waypoint and layer, the ticks to go when flying there with the stop still to make."""
    fields: Indices
    """For each leg, the ticks to go from each junction and layer."""
    queue: Rows
    """A row for each junction."""
    layer_ticks: Indices
    states: Rows
    cells: Rows
    edges: Rows
    carried: Indices
    buckets: Indices
    marks: Rows
    labels: Indices
    approach: Ints
    departures: Ints
    path: Rows
    steps: Ints
    visits: Ints
    """For each group: waypoint, arrival tick, departure tick."""


class Sizes(NamedTuple):
    groups: int = 8
    waypoints: int = 64
    bounds: int = 64
    stage_legs: int = 1
    horizon_words: int = 128
    cells: int = 1 << 16


def allocate(airspace: Airspace, sizes: Sizes) -> Workspace:
    """Untouched parts of these arrays take no memory."""
    layers, junctions = airspace.graph.layers, airspace.junctions
    stays, junction_nodes = sizes.waypoints * layers, (len(junctions.first_approach) - 1) * layers
    return Workspace(
        stays=stays,
        search=np.zeros((), SEARCH),
        stage=np.zeros((), STAGE),
        forward=np.zeros((), FORWARD_PASS),
        backward=np.zeros((), BACKWARD_PASS),
        result=np.zeros((), RESULT),
        suspended=np.zeros(sizes.groups, FORWARD_PASS),
        groups=np.zeros(sizes.groups, GROUP),
        waypoints=np.zeros(sizes.waypoints, WAYPOINT),
        bounds=np.zeros((sizes.bounds, 4), np.int64),
        allowed=np.zeros((sizes.groups, sizes.groups), np.int32),
        room=np.zeros((sizes.groups, sizes.groups), np.int32),
        pair_ticks=np.zeros((PAIRED_WAYPOINTS, PAIRED_WAYPOINTS), np.int32),
        inbound_to_go=np.zeros(stays, np.int32),
        fields=np.zeros((sizes.groups, junction_nodes), np.int32),
        queue=np.zeros(len(junctions.first_approach) - 1, QUEUED),
        layer_ticks=np.zeros(layers, np.int32),
        states=np.zeros(stays + sizes.stage_legs * len(airspace.graph.nodes), STATE),
        cells=np.zeros(sizes.cells, CELL),
        edges=np.zeros(4 * sizes.cells, EDGE),
        carried=np.zeros(sizes.cells, np.int32),
        buckets=np.zeros(BUCKETS, np.int32),
        marks=np.zeros(2 * sizes.cells, MARK),
        labels=np.zeros(4 * sizes.cells, np.int32),
        approach=np.zeros((APPROACH_ROWS, 4), np.int64),
        departures=np.zeros((sizes.horizon_words, stays), np.int64),
        path=np.zeros(4 * MAX_PATH_STEPS, PATH_ENTRY),
        steps=np.zeros((MAX_PATH_STEPS, 3), np.int64),
        visits=np.zeros((sizes.groups, 3), np.int64),
    )
