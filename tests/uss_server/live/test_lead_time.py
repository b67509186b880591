"""A plan that is made with a lead time can be committed unchanged a while later."""

from dataclasses import replace

import pytest

from core.flights import Reason
from core.requests import Deadline, Priority
from tests.support.airspaces import NOW_S, trip
from tests.support.live import new_traffic


def across(traffic, end=(200, 0), **fields):
    return replace(trip(traffic.planner, (-200, 0), end), **fields)


@pytest.mark.parametrize("priority", [Priority.NORMAL, Priority.MEDICAL])
def test_take_off_waits_for_the_lead_time(priority):
    traffic = new_traffic()
    with traffic.planning_from(NOW_S + 5):
        assert traffic.book("acme", across(traffic, priority=priority), NOW_S).plan.visits[0].depart_s == NOW_S + 5


def test_the_lead_time_does_not_put_off_a_deadline():
    traffic = new_traffic()
    request = across(traffic, deadlines=(Deadline(0, 3.0),))
    with traffic.planning_from(NOW_S + 5):
        assert traffic.book("acme", request, NOW_S).reason is Reason.DEADLINE


def test_the_plan_found_earlier_is_taken_only_while_it_holds():
    traffic = new_traffic()
    late = traffic.plan(across(traffic, start_s=NOW_S + 20), NOW_S)
    with traffic.planning_from(NOW_S, late):
        assert traffic.book("acme", across(traffic), NOW_S).plan == late
        assert traffic.book("bolt", across(traffic), NOW_S).plan.visits[0].depart_s == NOW_S


def test_a_change_in_the_air_comes_out_the_same_until_the_lead_time_is_over():
    plans = []
    for now_s in (NOW_S + 12, NOW_S + 15):
        traffic = new_traffic()
        flight = traffic.book("acme", across(traffic), NOW_S)
        with traffic.planning_from(NOW_S + 16):
            plans.append(traffic.change(flight.key, 1, across(traffic, (-200, 100)), now_s).plan)
    assert plans[0] == plans[1]
