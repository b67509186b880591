"""What limits and deadlines imply before any traffic is looked at: infeasible requests, and bounds for pruning."""

from core.arrays import Ints
from core.compiled import inlined, inner
from core.planning.search.choices import narrow_choices
from core.planning.search.distances import least_to_go_from, measure_legs
from core.planning.search.workspace import (
    BOUND_FROM,
    BOUND_IS_DEADLINE,
    BOUND_TICKS,
    BOUND_TO,
    NEVER,
    NONE,
    SearchSpace,
    Workspace,
)


@inner
def _surely_met(space: SearchSpace, work: Workspace, first: int, last: int, ticks: int, start_layer: int) -> bool:
    """Whether the shortest whole trip from each waypoint of group `first` gets to `last` in time."""
    for index in range(work.groups[first].first, work.groups[first].end):
        to_go = least_to_go_from(space, work, index, start_layer if first == 0 else NONE)
        if to_go < NEVER and to_go - work.groups[last].least_to_go > ticks:
            return False
    return True


@inner
def _shortest_from(space: SearchSpace, work: Workspace, first: int, ticks: int, start_layer: int) -> int:
    """The least ticks to go from a group. Its waypoints with more than `ticks` to go are struck out."""
    shortest = NEVER
    for index in range(work.groups[first].first, work.groups[first].end):
        to_go = least_to_go_from(space, work, index, start_layer if first == 0 else NONE)
        work.waypoints[index].usable &= to_go <= ticks
        shortest = min(shortest, to_go)
    return shortest


@inner
def may_be_feasible(space: SearchSpace, work: Workspace, count: int, bounds: Ints, start_layer: int) -> bool:
    """Measure the distances to go, and test each limit and deadline on its own in the empty airspace.

    `bounds` come latest group first, so that a waypoint struck out by one no longer helps the one before.
    On failure the result names the bound, or NONE when no lanes lead there, and the shortest time, or NEVER
    when the bound fails only together with others.
    """
    result = work.result
    result.failed_bound = NONE
    measure_legs(space, work, 0, count - 1)
    work.search.shortest = _shortest_from(space, work, 0, NEVER - 1, start_layer)
    if work.search.shortest == NEVER:
        return False
    doubtful, last_doubtful = len(bounds), NONE
    for index in range(len(bounds)):
        first, last, ticks = bounds[index, BOUND_FROM], bounds[index, BOUND_TO], bounds[index, BOUND_TICKS]
        if last > 0 and not _surely_met(space, work, first, last, ticks, start_layer):
            doubtful, last_doubtful = min(doubtful, index), index
    if last_doubtful == NONE:
        return True
    has_choices = work.groups[count - 1].end > count
    for index in range(doubtful, len(bounds) if has_choices else last_doubtful + 1):
        first, last, ticks = bounds[index, BOUND_FROM], bounds[index, BOUND_TO], bounds[index, BOUND_TICKS]
        if last > 0:
            measure_legs(space, work, first, last)
            result.failed_ticks = _shortest_from(space, work, first, ticks, start_layer)
            if result.failed_ticks > ticks:
                result.failed_bound = index
                return False
    if has_choices:
        narrow_choices(space, work, count, bounds)
    result.failed_bound, result.failed_ticks = doubtful, NEVER
    measure_legs(space, work, 0, count - 1)
    work.search.shortest = _shortest_from(space, work, 0, NEVER - 1, start_layer)
    return bool(work.search.shortest < NEVER)


@inner
def derive_bounds(work: Workspace, count: int, bounds: Ints) -> None:
    """Fill in, for each group and the leg that leaves it:

    - `last_finish`: beyond it a later deadline is missed. From any state, reaching group j takes at least its
      `to_go` minus the most there can be to go on arrival at j. `work.room` does the same for limits.
    - `spanned`: whether a limit runs from before the group to after it. Groups that are not cut the flight into stages.
    - `later_dwell`: the dwell still to come.
    """
    groups = work.groups
    for first in range(count):
        groups[first].spanned = False
        work.allowed[first, :count] = NEVER
    for index in range(len(bounds)):
        first, last, ticks = bounds[index, BOUND_FROM], bounds[index, BOUND_TO], bounds[index, BOUND_TICKS]
        if bounds[index, BOUND_IS_DEADLINE]:
            groups[last].deadline = min(groups[last].deadline, ticks)
            continue
        work.allowed[first, last] = min(work.allowed[first, last], ticks)
        for inside in range(first + 1, last):
            groups[inside].spanned = True
    groups[count - 1].last_finish, groups[count - 1].later_dwell = work.search.horizon, 0
    work.room[:count, count - 1] = NEVER
    for leg in range(count - 2, -1, -1):
        end = groups[leg + 1]
        groups[leg].last_finish = min(end.last_finish, end.deadline + end.most_to_go)
        groups[leg].later_dwell = end.later_dwell + end.dwell
        for first in range(leg + 1):
            work.room[first, leg] = min(work.room[first, leg + 1], work.allowed[first, leg + 1] + end.most_to_go)


@inlined
def spare_ticks(work: Workspace, first: int, leg: int) -> int:
    """The most by which the finish can slip between leaving group `first` and the end of a leg, within its limits."""
    room, group = work.room[first, leg], work.groups[first]
    return NEVER if room >= NEVER else max(int(room - group.least_to_go + group.dwell), 0)
