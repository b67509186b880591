from dataclasses import replace
from random import Random

import pytest

from core.airspace.airspace import Airspace
from core.flights import Plan, Reason, Rejection
from core.planning.lone_flight import flight_time_s
from core.planning.planner import Planner
from core.requests import Deadline
from tests.support.airspaces import random_city, random_real_city, random_request
from tests.support.hills import random_hills


@pytest.mark.parametrize("seed", range(24))
def test_times_and_verdicts_are_those_of_a_whole_plan(seed):
    random = Random(seed)
    city = random_city(random) if seed % 3 else random_real_city(random)
    planner = Planner(Airspace(city := random_hills(random, city) if seed % 2 else city))
    for _ in range(60):
        request = random_request(random, city, most_groups=3)[0]
        request = replace(request, start_s=None, deadlines=(*request.deadlines, Deadline(0, 0)))
        plan, verdict = planner.plan(request, 0.0), flight_time_s(planner, request, verdict_only=True)
        if isinstance(plan, Plan):
            assert flight_time_s(planner, request) == plan.visits[-1].arrive_s - plan.visits[0].depart_s
            assert not isinstance(verdict, Rejection) or verdict.reason is Reason.WORK_BUDGET
        else:
            assert verdict == plan
