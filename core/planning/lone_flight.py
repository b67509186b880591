"""The quickest that a request can be flown with the airspace to itself, without working out its sorties."""

from core.flights import Rejection
from core.planning.planner import Planner
from core.planning.rejections import rejection_of
from core.planning.search.query import build_query, visit_of
from core.planning.search.searcher import Failure
from core.requests import GroupRequest


def flight_time_s(planner: Planner, request: GroupRequest) -> float | Rejection:
    """From take-off to landing in `planner.plan(request, 0.0)`, or its rejection."""
    airspace, settings = planner.airspace, planner.settings
    query = build_query(airspace, request, 0.0, snap_m=settings.snap_m, max_delay_s=settings.max_delay_s)
    if isinstance(found := planner.searcher.find(query), Failure):
        return rejection_of(airspace, request, found)
    landing = visit_of(airspace, request, len(request.groups) - 1, *found.visits[-1])
    return landing.arrive_s - visit_of(airspace, request, 0, *found.visits[0]).depart_s
