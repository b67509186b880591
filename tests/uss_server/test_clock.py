"""Time in which the USS stalled, and steps of its clock, are not an aircraft's silence."""

import time

import pytest

from core.zones import Window
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import booking, city, history, kinds, position_report, send_reports
from uss_server.clock import ClockWatch


def pauses(*rounds):
    """Each round is the clock's reading and the monotonic clock's."""
    steady = iter([steady_s for _, steady_s in rounds])
    watch = ClockWatch(lambda: next(steady))
    return [pause for now_s, _ in rounds if (pause := watch.pause_before(now_s, now_s))]


@pytest.mark.parametrize("steady_s", [12.25, 0.5], ids=["stall", "step"])
def test_stall_and_step_are_pauses(steady_s):
    assert pauses((100, 0), (100.25, 0.25), (112.25, steady_s), (112.5, steady_s + 0.25)) == [Window(100.25, 112.25)]


def test_moving_a_simulated_clock_is_time_passing():
    assert pauses((100, 0), (100, 0.25), (112, 0.5)) == []


class RunningClock:
    def __init__(self):
        self.offset_s = START_S - time.time()

    def __call__(self):
        return time.time() + self.offset_s


def test_step_of_the_servers_clock_loses_no_link(tmp_path):
    with Uss(city(), tmp_path, clock=(clock := RunningClock())) as uss:
        acme = uss.stub(uss.token("acme"))
        flight = acme.ComputePath(booking("a", end=(300, 300))).flight
        clock.offset_s += 10
        uss.settle()
        assert not send_reports(acme, position_report(flight, clock()))[0].error
        clock.offset_s += 30
        (reply,) = send_reports(acme, position_report(flight, clock() - 30))
        assert "behind the USS's clock, which has been stepped" in reply.error
        assert kinds(history(acme)) == ["approved", "activated"]
        replica = uss.server.replica
        assert replica.traffic._state.contact(("acme", "a")).heard_s >= START_S + 40
