"""What a request with priority may cost."""

import pytest

from core.flights import Flight, FlightState
from core.planning.planner import PlannerSettings
from core.planning.search import reservations
from core.planning.search.reservations import Reservations
from core.planning.search.searcher import Searcher
from core.requests import Priority
from tests.support.airspaces import NOW_S, trip
from tests.support.live import grid_airspace
from uss_server.live.traffic import Traffic


def queueing(flights, **settings):
    traffic = Traffic(grid_airspace(), planner=PlannerSettings(**settings))
    for number in range(flights):
        assert isinstance(traffic.book("acme", across(traffic, f"f{number}"), NOW_S), Flight)
    return traffic


def across(traffic, id, north_m=0, start_s=NOW_S + 60, **fields):
    return trip(traffic.planner, (-200, north_m), (200, north_m), id=id, start_s=start_s, **fields)


def spy(monkeypatch, owner, name, note):
    noted, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *a, **k: (real(self, *a, **k), noted.append(note(self)))[0])
    return noted


def test_one_budget_covers_its_own_searches_and_those_for_whom_it_displaces(monkeypatch):
    work = spy(monkeypatch, Searcher, "find", lambda searcher: searcher.last_work)
    traffic = queueing(12)
    urgent = across(traffic, "blood", priority=Priority.MEDICAL, time_margin_s=8.0)
    work.clear()
    assert traffic.book("aid", urgent, NOW_S).plan.visits[0].depart_s == NOW_S + 60
    assert len(work) > 3

    traffic = queueing(12, work_budget=(budget := sum(work) // 2))
    before = dict(traffic.flights)
    work.clear()
    traffic.book("aid", urgent, NOW_S)
    assert sum(work) < 1.1 * budget
    assert all(traffic.flights[key] == flight for key, flight in before.items())
    assert {flight.state for flight in traffic.flights.values()} == {FlightState.ACCEPTED}


def test_no_table_is_rebuilt_for_a_later_request(monkeypatch):
    traffic = queueing(12)
    traffic.book("aid", across(traffic, "first", 200, priority=Priority.MEDICAL), NOW_S + 80)
    reserved = spy(monkeypatch, Reservations, "reserve", id)
    traffic.book("aid", across(traffic, "second", -200, priority=Priority.MEDICAL), NOW_S + 80)
    assert len(reserved) == 2  # The first in the table of those that do not yield, and the second in the main one.


@pytest.mark.parametrize(("long_steps", "entered"), [(1024, 1), (2, 0)])
def test_the_timers_leave_a_long_flight_to_the_next_request_which_still_keeps_clear(long_steps, entered, monkeypatch):
    monkeypatch.setattr(reservations, "LONG_STEPS", long_steps)
    traffic = queueing(0)
    first = traffic.book("aid", across(traffic, "first", priority=Priority.MEDICAL), NOW_S)
    reserved = spy(monkeypatch, Reservations, "reserve", id)
    traffic.advance(NOW_S + 10)
    assert len(reserved) == entered
    second = traffic.book("aid", across(traffic, "second", priority=Priority.MEDICAL), NOW_S + 10)
    assert second.plan.visits[0].depart_s > first.plan.visits[0].depart_s
    assert traffic.flights[first.key] == first


def test_a_flight_in_the_place_of_a_cancelled_long_one_stays_in_the_table(monkeypatch):
    traffic = queueing(0)
    long = traffic.book("aid", across(traffic, "long", priority=Priority.MEDICAL), NOW_S)
    traffic.advance(NOW_S + 5)
    monkeypatch.setattr(reservations, "LONG_STEPS", len(long.plan.steps))
    traffic.cancel(long.key, NOW_S + 5)
    short = traffic.book("acme", trip(traffic.planner, (-200, 0), (0, 0), start_s=NOW_S + 60), NOW_S + 5)
    traffic.activate(short.key, NOW_S + 55)
    traffic.advance(NOW_S + 55)
    table = traffic._priorities._firm[Priority.MEDICAL]
    table.update()
    tick = short.plan.steps[0, 0]
    assert (
        table.planner.reservations.blocked_from(tick).tolist()
        == traffic.planner.reservations.blocked_from(tick).tolist()
    )
