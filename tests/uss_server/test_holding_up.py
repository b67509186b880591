"""Who waits for whose search, on a clock that the test sets. The searches are stand-ins that end when told to."""

import threading
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from tests.support.uss import START_S
from tests.support.uss_calls import trip
from uss_server.jobs import FREE_HOLD_S, ORDER_KEPT_S, REST_FACTOR, Job, LongSearches

HERE, ELSEWHERE = ((0, 0), (100, 0)), ((0, 300), (100, 300))


class Searches:
    def __init__(self):
        self.now_s, self._ended = 0.0, threading.Semaphore(0)
        self.long = LongSearches(self._ended.release, clock=lambda: self.now_s)

    def start(self, job, *, is_slow=False):
        self._may_end = may_end = threading.Event()
        search = SimpleNamespace(run=lambda _: may_end.wait(30), stop=may_end.set, was_slow=is_slow)
        assert not self.long.start(job, search, 0)

    def end(self):
        self._may_end.set()
        assert self._ended.acquire(timeout=30)
        assert self.long.take_done(hard_too=True)

    def holds_up(self, job):
        return self.long.holds_up(job, False)


@pytest.fixture
def searches():
    searches = Searches()
    yield searches
    searches.long.close()


def job(owner, ends=HERE, start_s=START_S):
    return Job(owner, lambda _: None, Future(), searches=True, books=trip("a", *ends, start_s=start_s))


def test_all_later_bookings_wait_a_moment_and_then_only_those_for_the_same_pad(searches):
    earlier, first, same_pad, other = job("bolt"), job("acme"), job("bolt"), job("bolt", ELSEWHERE)
    searches.start(first)
    assert [searches.holds_up(one) for one in (earlier, same_pad, other)] == [False, True, True]
    searches.now_s += ORDER_KEPT_S
    assert [searches.holds_up(one) for one in (earlier, same_pad, other)] == [False, True, False]


def test_a_search_that_is_sure_to_be_slow_holds_up_only_those_for_the_same_pad(searches):
    searches.start(job("acme"), is_slow=True)
    assert [searches.holds_up(job("bolt", ends)) for ends in (HERE, ELSEWHERE)] == [True, False]


def test_an_overtaken_search_holds_up_all_who_fly_at_about_its_time(searches):
    first = job("acme")
    first.log = SimpleNamespace(repeats=1)
    searches.start(first, is_slow=True)
    assert searches.holds_up(job("bolt", ELSEWHERE))
    assert not searches.holds_up(job("bolt", ELSEWHERE, START_S + 86_400))


@pytest.mark.parametrize(("ends", "search_s"), [(ELSEWHERE, 0.01), (ELSEWHERE, 0.03), (HERE, 0.03), (HERE, 0.5)])
def test_search_after_search_holds_up_others_for_a_small_share_of_the_time(searches, ends, search_s):
    step_s, held_s = 0.005, 0.0
    while searches.now_s < 20:
        searches.start(job("acme"))
        later = job("bolt", ends)
        assert searches.holds_up(job("acme")), "an operator's own order is always kept"
        for _ in range(round(search_s / step_s)):
            held_s += step_s * searches.holds_up(later)
            searches.now_s += step_s
        searches.end()
    assert FREE_HOLD_S < held_s <= 1.2 * (FREE_HOLD_S + searches.now_s / REST_FACTOR) + search_s
