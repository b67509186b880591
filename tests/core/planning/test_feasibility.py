from dataclasses import replace
from random import Random

import pytest

from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import Plan, Reason
from core.geo import Position
from core.planning.feasibility import EmptyAirspace
from core.planning.planner import Planner
from core.requests import Deadline, Group
from tests.support.airspaces import at, random_city, random_real_city, random_request, street_planner, trip
from tests.support.hills import random_hills


@pytest.mark.parametrize("seed", range(45))
def test_verdicts_without_kernels_are_the_planners(seed):
    random = Random(seed)
    city = random_city(random) if seed % 3 else random_real_city(random)
    city = random_hills(random, city) if seed >= 30 else city
    planner, plain = Planner(Airspace(city)), EmptyAirspace(city, snap_m=50)
    for _ in range(40):
        request = random_request(random, city, most_groups=5)[0]
        request = replace(request, start_s=None, deadlines=(*request.deadlines, Deadline(0, 0)))
        plan, found = planner.plan(request, 0.0), plain.shortest_s(request)
        if isinstance(plan, Plan):
            assert found == plan.visits[-1].arrive_s
        else:
            assert found.reason is not Reason.WORK_BUDGET
            # With alternatives, the two may blame different limits.
            is_plain = all(len(group.waypoints) == 1 for group in request.groups) and city.settings.floor_m
            assert found == plan or not is_plain


def test_waypoint_off_the_map_is_refused_in_the_planners_words():
    planner = street_planner()
    plain, origin = EmptyAirspace(planner.airspace.city, snap_m=50), planner.airspace.city.origin
    for place in (at(planner, 0, 51), Position(origin.lon, origin.lat), Position(-origin.lat, origin.lon + 180)):
        request = trip(planner, 0, Group((place,)))
        with pytest.raises(InvalidInput) as expected:
            planner.plan(request, 0.0)
        with pytest.raises(InvalidInput) as found:
            plain.shortest_s(request)
        assert str(found.value) == str(expected.value)


def test_request_with_very_many_waypoints_is_left_to_the_uss():
    planner = street_planner()
    request = trip(planner, 0, Group((at(planner, 100),) * 300))
    assert EmptyAirspace(planner.airspace.city, snap_m=50).shortest_s(request).reason is Reason.WORK_BUDGET
