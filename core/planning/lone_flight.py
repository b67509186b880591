"""Whether and how quickly a request can be flown with the airspace to itself, without working out its sorties."""

from core.flights import Rejection
from core.planning.planner import Planner
from core.planning.rejections import rejection_of
from core.planning.search.query import visit_of
from core.planning.search.searcher import Failure
from core.requests import GroupRequest


def flight_time_s(planner: Planner, request: GroupRequest, *, verdict_only: bool = False) -> float | Rejection:
    """From take-off to landing in `planner.plan(request, 0.0)`, or its rejection.

    With `verdict_only`, a single leg that can be flown may come back as out of work. Its distances are exact and rule
    out whatever a search would, so the search is left out.
    """
    airspace, query = planner.airspace, planner.query(request, 0.0)
    budget = 1 if verdict_only and len(query.groups) == 2 else None
    if isinstance(found := planner.searcher.find(query, budget=budget), Failure):
        return rejection_of(airspace, request, found)
    landing = visit_of(airspace, request, len(request.groups) - 1, *found.visits[-1])
    return landing.arrive_s - visit_of(airspace, request, 0, *found.visits[0]).depart_s
