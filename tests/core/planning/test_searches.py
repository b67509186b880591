"""A search on an older table still gives the earliest trajectory, and a request's searches share one budget."""

import random
import threading
from dataclasses import replace

import pytest

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.flights import Plan, Reason, Rejection
from core.planning import searches
from core.planning.displacement import plans_in_the_way, timed
from core.planning.planner import Planner, PlannerSettings
from core.planning.search import reservations
from core.planning.searches import SearchPending
from core.zones import Circle, Volume, Zone
from tests.support.airspaces import NOW_S, at, book, random_city, random_real_city, random_request, street_planner, trip
from tests.support.live import grid_airspace


@pytest.fixture(autouse=True)
def no_search_is_brief(monkeypatch):
    monkeypatch.setattr(searches, "BRIEF_GROUPS", 0)


class Interrupted:
    """A call of `plan` whose searches wait until the test runs them."""

    def __init__(self, planner, request):
        self.planner, self.request, self.log, self.started = planner, request, None, []

    def attempt(self, now_s=NOW_S):
        self.log = self.planner.resume(self.log, lambda search: self.started.append(search) or False)
        try:
            with self.planner.budget:
                return self.planner.plan(self.request, now_s)
        except SearchPending:
            return None
        finally:
            self.planner.suspend()

    def finish(self, now_s=NOW_S):
        while True:
            self.started[-1].run([])
            if (answer := self.attempt(now_s)) is not None:
                return answer


def begun(planner, request):
    call = Interrupted(planner, request)
    assert call.attempt() is None
    return call


def test_a_search_stays_on_a_thread_that_nothing_waits_for_but_only_in_that_call():
    planner = street_planner()
    log = planner.resume(None, lambda _: False)
    log.allow_longer()
    with planner.budget:
        assert isinstance(planner.plan(trip(planner, 0, 50), NOW_S), Plan)
    planner.resume(log, lambda _: False)
    with planner.budget, pytest.raises(SearchPending):
        planner.plan(trip(planner, 0, 100), NOW_S)


def test_a_route_that_is_still_free_is_not_searched_for_again():
    planner = street_planner()
    call = begun(planner, trip(planner, 0, 50))
    book(planner, trip(planner, 150, 200))
    assert call.finish() == planner.plan(call.request, NOW_S)
    assert len(call.started) == 1


def test_a_call_that_is_made_again_snaps_only_other_waypoints(monkeypatch):
    planner, snapped, snap_all = street_planner(), [], Airspace.snap_all
    monkeypatch.setattr(Airspace, "snap_all", lambda *a, **k: snapped.append(1) or snap_all(*a, **k))
    call = begun(planner, trip(planner, 0, 50))
    assert isinstance(call.finish(), Plan)
    assert len(snapped) == 1
    call.request = trip(planner, 0, 100)
    assert call.finish() == planner.plan(call.request, NOW_S)


@pytest.mark.parametrize("city_of", [random_city, random_real_city])
@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_the_earliest_whatever_is_booked_or_released_meanwhile(city_of, seed):
    chance = random.Random(seed)
    planner, booked, repeats = Planner(Airspace(city := city_of(chance))), [], 0
    for _ in range(25):
        call = begun(planner, random_request(chance, city)[0])
        if booked and chance.random() < 0.5:
            planner.release(booked.pop(chance.randrange(len(booked))))
        if chance.random() < 0.7 and isinstance(other := planner.plan(random_request(chance, city)[0], NOW_S), Plan):
            planner.reserve(other)
            booked.append(other)
        answer, best = call.finish(), planner.plan(call.request, NOW_S)
        repeats += len(call.started) - 1
        if isinstance(best, Rejection):
            assert answer == best
        else:
            assert not planner.meets_traffic(answer)
            assert answer.visits[-1].arrive_s == best.visits[-1].arrive_s
    assert repeats


def test_a_zone_that_closes_meanwhile_is_kept_and_one_that_reopens_is_used():
    planner = street_planner()
    call = begun(planner, trip(planner, 0, 200))
    planner.close(Zone("fair", (Volume(Circle(at(planner, 100), 20)),)))
    assert call.finish().reason is Reason.ZONE
    call = begun(planner, trip(planner, 0, 200))
    planner.reopen("fair")
    assert isinstance(call.finish(), Plan)


def test_a_take_off_that_has_passed_meanwhile_is_not_booked():
    planner = street_planner()
    call = begun(planner, trip(planner, 0, 200, start_s=None))
    assert call.finish(NOW_S + 3).visits[0].depart_s == NOW_S + 3


def blocked(reserved):
    return set(map(tuple, reserved.blocked_from(0).tolist()))


@pytest.mark.parametrize("later_flights", [1, 300])
@pytest.mark.parametrize("room_pages", [None, 100, 100_000], ids=["small", "outgrown", "in place"])
def test_a_snapshot_loses_nothing_and_gains_only_what_is_booked(later_flights, room_pages, monkeypatch):
    if room_pages:
        monkeypatch.setattr(reservations, "SMALL_TABLE_PAGES", 0)
        monkeypatch.setattr(reservations, "ROOM_PAGES", room_pages)
    planner = street_planner()
    first = book(planner, trip(planner, 0, 200))
    planner.forget(NOW_S)
    before, snapshot = blocked(planner.reservations), planner.reservations.snapshot()
    planner.forget(NOW_S + 10_000)
    for number in range(later_flights):  # Many make the table grow.
        book(planner, trip(planner, 200, 0, start_s=NOW_S + 100 * number))
    most = blocked(planner.reservations)
    planner.release(first)
    book(planner, trip(planner, 0, 200, start_s=NOW_S - 1000), NOW_S - 1000)
    assert before < blocked(snapshot) <= most
    snapshot.end_snapshot()
    planner.forget(NOW_S + 100_000)
    assert not blocked(planner.reservations)


def test_a_large_table_grows_without_a_copy_even_under_a_snapshot(monkeypatch):
    monkeypatch.setattr(reservations, "SMALL_TABLE_PAGES", 0)
    planner = street_planner()
    book(planner, trip(planner, 0, 200))
    first, _ = planner.reservations.table.blocked, planner.reservations.snapshot()
    for number in range(300):
        book(planner, trip(planner, 200, 0, start_s=NOW_S + 100 * number))
    grown = planner.reservations.table.blocked
    assert (len(grown) > len(first), grown.ctypes.data) == (True, first.ctypes.data)


@pytest.mark.parametrize("aircraft", [None, MULTICOPTER])
def test_a_search_that_races_with_bookings_rules_out_nothing_that_is_possible(aircraft):
    chance, planner = random.Random(1), Planner(grid_airspace(aircraft=aircraft))

    def any_request(**options):
        return replace(random_request(chance, planner.airspace.city, **options)[0], limits=(), deadlines=())

    for _ in range(8):
        call = begun(planner, any_request(most_groups=30))
        others = [any_request() for _ in range(10)]
        (searching := threading.Thread(target=call.started[0].run, args=([],))).start()
        for other in others:
            book(planner, other)
        searching.join()
        answer = call.attempt() or call.finish()
        assert not planner.meets_traffic(answer)
        assert answer.visits[-1].arrive_s == planner.plan(call.request, NOW_S).visits[-1].arrive_s


def test_a_stopped_search_ends_as_if_out_of_work_and_leaves_its_workspace_fit_for_the_next():
    planner, spare = street_planner(), []
    stopped, later = begun(planner, trip(planner, 0, 200)), begun(planner, trip(planner, 0, 200))
    stopped.started[0].stop()
    stopped.started[0].run(spare)
    later.started[0].run(spare)
    assert stopped.attempt().reason is Reason.WORK_BUDGET
    assert isinstance(later.attempt(), Plan)
    assert len(spare) == 1


def test_a_request_that_is_overtaken_every_time_comes_to_an_end():
    planner = street_planner(planner=PlannerSettings(work_budget=10 * searches.BRIEF_WORK))
    call, answer = begun(planner, trip(planner, 0, 200)), None
    while answer is None:
        call.started[-1].run([])
        book(planner, call.request)
        answer = call.attempt()
        assert len(call.started) < 15
    assert answer.reason is Reason.WORK_BUDGET


def test_searches_within_the_budget_share_it():
    planner = street_planner()
    planner.plan(request := trip(planner, 0, 200), NOW_S)
    planner = street_planner(planner=PlannerSettings(work_budget=int(2.5 * planner.searcher.last_work)))
    with planner.budget:
        assert [type(planner.plan(request, NOW_S)) for _ in range(4)] == [Plan, Plan, Rejection, Rejection]
    assert isinstance(planner.plan(request, NOW_S), Plan)


@pytest.mark.parametrize("aircraft", [None, MULTICOPTER])
@pytest.mark.parametrize("seed", range(2))
def test_the_plans_in_the_way_are_those_that_trying_each_alone_finds(aircraft, seed):
    chance, empty = random.Random(seed), Planner(grid_airspace(aircraft=aircraft))
    requests = (replace(random_request(chance, empty.airspace.city)[0], limits=(), deadlines=()) for _ in range(60))
    found = (empty.plan(request, NOW_S + chance.uniform(0, 150)) for request in requests)
    plans = dict(enumerate(plan for plan in found if isinstance(plan, Plan)))
    for plan in list(plans.values())[:6]:
        expected = [key for key, other in plans.items() if empty.among([other]).meets_traffic(plan)]
        assert 0 < len(expected) < len(plans)
        assert (
            list(plans_in_the_way(empty, plan, {key: timed(empty, other) for key, other in plans.items()})) == expected
        )
