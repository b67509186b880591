"""The departures that may be possible from a group between two stages, as finishes.

The set only ever shrinks, and always holds every departure that really is possible. It is empty before
`earliest` and after `latest`. Up to `known_to` it is what the stage before has reached; beyond that
everything is assumed possible.

Departures before `useful_from` are too early for the next stage's limit. They stay in the set, since an aircraft can
wait at its stop from one of them until a later one.
"""

from core.compiled import inlined, inner
from core.planning.search.bits import between, shifted, up_to
from core.planning.search.workspace import Workspace


@inlined
def lowest_start(work: Workspace) -> int:
    """The earliest finish from which the current stage needs to be searched."""
    start = work.groups[work.stage.first_group]
    return int(max(start.earliest, start.useful_from))


@inner
def possible_departures(work: Workspace, number: int, stay: int, base: int) -> int:
    """The 64 finishes from `base` with which an aircraft may leave a stay."""
    group, to_go = work.groups[number], work.states[stay].to_go
    if number == 0:
        return between(to_go - base, to_go + group.deadline - base)
    at = base - work.search.shortest
    found = shifted(work.departures[at >> 6, stay], -(at & 63))
    found |= shifted(work.departures[(at >> 6) + 1, stay], 64 - (at & 63))
    first = max(group.earliest, work.waypoints[work.states[stay].waypoint].earliest + group.dwell + to_go)
    return (found | ~up_to(group.known_to - base)) & between(first - base, group.latest - base)


@inner
def keep_departures(work: Workspace, number: int, stay: int, base: int, last: int, kept: int) -> None:
    """Of the finishes from `base` to `last`, at most 64, strike out all but `kept`. The caller raises `known_to`."""
    bits = kept & possible_departures(work, number, stay, base)
    at, mask = base - work.search.shortest, up_to(last - base)
    for word, by in ((at >> 6, at & 63), ((at >> 6) + 1, (at & 63) - 64)):
        work.departures[word, stay] = work.departures[word, stay] & ~shifted(mask, by) | shifted(bits & mask, by)
