"""Strikes out the waypoints that limits and deadlines rule out together, though none does on its own.

The distances to go assume the best choice in every group. When that choice breaks a limit, the search would cover
the map before it gave up on it. Here the shortest time between each pair of waypoints in neighbouring groups gives
every waypoint an earliest and a latest arrival. All are bounds, so nothing feasible is lost.
"""

from core.arrays import Ints
from core.compiled import inlined, inner
from core.planning.search.distances import least_to_go_from, measure_legs
from core.planning.search.workspace import (
    BOUND_FROM,
    BOUND_IS_DEADLINE,
    BOUND_TICKS,
    BOUND_TO,
    NEVER,
    NONE,
    PAIRED_WAYPOINTS,
    SearchSpace,
    Workspace,
)

MOST_ADDITIONS = 1_000_000
"""Beyond this, or PAIRED_WAYPOINTS, the comparison would cost more than it is likely to save."""


@inner
def measure_pairs(space: SearchSpace, work: Workspace, count: int) -> None:
    """Fill `work.pair_ticks`, from the departure at one waypoint to the arrival at one of the next group.

    It spoils the distances to go.
    """
    waypoints = work.waypoints
    for index in range(work.groups[count - 1].end):
        waypoints[index].was_usable = waypoints[index].usable
    for leg in range(count - 1):
        start, end = work.groups[leg], work.groups[leg + 1]
        for target in range(end.first, end.end):
            for index in range(end.first, end.end):
                waypoints[index].usable = index == target and waypoints[index].was_usable
            if waypoints[target].usable:
                measure_legs(space, work, leg, leg + 1)
            for source in range(start.first, start.end):
                ticks = least_to_go_from(space, work, source, NONE) if waypoints[target].usable else NEVER
                work.pair_ticks[source, target] = ticks
        for index in range(end.first, end.end):
            waypoints[index].usable = waypoints[index].was_usable


@inner
def _measure_from(work: Workspace, source: int, first: int, last: int) -> None:
    """Set each waypoint's `ticks`, up to group `last`, to the time from leaving `source` to arriving there."""
    for leg in range(first, last):
        start, end = work.groups[leg], work.groups[leg + 1]
        for target in range(end.first, end.end):
            least = work.pair_ticks[source, target] if leg == first else NEVER
            for via in range(start.first, start.end if leg > first else 0):
                least = min(least, work.waypoints[via].ticks + start.dwell + work.pair_ticks[via, target])
            work.waypoints[target].ticks = least if work.waypoints[target].usable else NEVER


@inner
def _narrow(work: Workspace, first: int, last: int, ticks: int) -> bool:
    """Tighten two groups' arrivals, which may be at most `ticks` of flight apart. Returns whether any changed."""
    start, end, waypoints, changed = work.groups[first], work.groups[last], work.waypoints, False
    for target in range(end.first, end.end):
        waypoints[target].soonest = NEVER
    for source in range(start.first, start.end):
        origin, latest = waypoints[source], NONE
        if origin.usable:
            _measure_from(work, source, first, last)
            for index in range(end.first, end.end):
                target = waypoints[index]
                arrival = origin.earliest + start.dwell + target.ticks
                if target.ticks <= ticks and arrival <= target.latest:
                    target.soonest = min(target.soonest, arrival)
                    latest = max(latest, target.latest - target.ticks - start.dwell if target.latest < NEVER else NEVER)
            changed |= latest < origin.latest
            origin.latest, origin.usable = min(origin.latest, latest), latest >= origin.earliest
    for index in range(end.first, end.end):
        target = waypoints[index]
        changed |= target.usable and target.soonest > target.earliest
        target.earliest, target.usable = max(target.earliest, target.soonest), target.usable and target.soonest < NEVER
    return changed


@inlined
def _is_affordable(work: Workspace, count: int, bounds: Ints) -> bool:
    additions = 0
    for index in range(len(bounds)):
        origin = work.groups[bounds[index, BOUND_FROM]]
        for leg in range(bounds[index, BOUND_FROM], bounds[index, BOUND_TO]):
            start, end = work.groups[leg], work.groups[leg + 1]
            additions += (origin.end - origin.first) * (start.end - start.first) * (end.end - end.first)
    return bool(work.groups[count - 1].end <= PAIRED_WAYPOINTS and additions <= MOST_ADDITIONS)


@inner
def narrow_choices(space: SearchSpace, work: Workspace, count: int, bounds: Ints) -> None:
    """It spoils the distances to go. Stopping after a few rounds only leaves the bounds looser."""
    if not _is_affordable(work, count, bounds):
        return
    measure_pairs(space, work, count)
    for index in range(len(bounds)):
        group = work.groups[bounds[index, BOUND_TO]]
        for at in range(group.first, group.end if bounds[index, BOUND_IS_DEADLINE] else 0):
            work.waypoints[at].latest = min(work.waypoints[at].latest, bounds[index, BOUND_TICKS])
    for _ in range(8):
        changed = False
        for last in range(1, count):
            changed |= _narrow(work, last - 1, last, NEVER - 1)
            for index in range(len(bounds)):
                if bounds[index, BOUND_TO] == last and not bounds[index, BOUND_IS_DEADLINE]:
                    changed |= _narrow(work, bounds[index, BOUND_FROM], last, bounds[index, BOUND_TICKS])
        if not changed:
            return
