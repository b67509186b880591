"""Says why a search found nothing, in the request's own terms."""

from core.airspace.airspace import Airspace
from core.flights import Reason, Rejection
from core.planning.search.query import TimeBound, group_name, settle_ticks
from core.planning.search.searcher import Failure
from core.requests import GroupRequest

_MESSAGES = {
    Reason.UNREACHABLE: "no lanes lead through the groups in order",
    Reason.NO_ROUTE: "traffic and zones leave no trajectory within the limits and deadlines",
    Reason.ZONE: "closed airspace leaves no trajectory within the limits and deadlines",
    Reason.WORK_BUDGET: "the search ran out of its work budget; a trajectory may exist, so try a simpler request",
}


def rejection_of(airspace: Airspace, request: GroupRequest, failure: Failure) -> Rejection:
    if failure.bound:
        return too_slow(airspace, request, failure.bound, "the shortest trip", failure.shortest_ticks)
    if failure.reason is Reason.UNREACHABLE and airspace.city.closed:
        return Rejection(failure.reason, "no open lanes lead through the groups: terrain or obstacles close the way")
    return Rejection(failure.reason, _MESSAGES[failure.reason])


def too_slow(airspace: Airspace, request: GroupRequest, bound: TimeBound, what: str, ticks: int) -> Rejection:
    """`ticks` are those of the lattice path, or 0 if the bound fails only together with others."""
    settling = sum(settle_ticks(airspace, request, group) for group in bound[:2])
    taken_s, to = (ticks + settling) * airspace.tick_s, group_name(request, bound.to_group)
    takes = f"takes {taken_s:g} s" if ticks else "does not fit with the other limits and deadlines"
    if bound.is_deadline:
        seconds = min(deadline.seconds for deadline in request.deadlines if deadline.group == bound.to_group)
        # More than rounding to ticks is missing only if the request's start is past.
        if (left_s := (bound.ticks + settling) * airspace.tick_s) <= seconds - 2 * airspace.tick_s:
            due = f"the deadline for {to}, {seconds:g} s after the start,"
            left = f"passed {-left_s:,.0f} s ago" if left_s < 0 else f"is {left_s:g} s away, and {what} {takes}"
            return Rejection(Reason.DEADLINE, f"{due} {left}")
        late = " and the next tick starts too late" if ticks and taken_s <= seconds else ""
        return Rejection(Reason.DEADLINE, f"{what} to {to} {takes}{late}, the deadline is {seconds:g} s")
    seconds = min(limit.seconds for limit in request.limits if (limit.from_group, limit.to_group) == bound[:2])
    origin = group_name(request, bound.from_group)
    return Rejection(Reason.LIMIT, f"{what} from {origin} to {to} {takes}, the limit is {seconds:g} s")
