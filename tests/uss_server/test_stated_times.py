"""Starts in the past and the longest dwells, over gRPC."""

import pytest

from core import limits
from core.requests import Deadline, Group, GroupRequest, Stop
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import all_flights, booking, city, fails, place, proposal

TRIP_S = 42


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), f"sqlite:///{tmp_path}/airlane.db") as running:
        yield running


@pytest.fixture
def acme(uss):
    return uss.stub(uss.token("acme"))


def late(id, ago_s, deadline_s=600, **fields):
    return booking(id, start_s=START_S - ago_s, deadlines=(Deadline(1, deadline_s),), **fields)


def dwelling(stop, *dwells_s):
    stops = [Group((place(100, 0),), stop, dwell_s) for dwell_s in dwells_s]
    request = GroupRequest("long", (Group((place(0, 0),)), *stops, Group((place(300, 0),))))
    return pb.ComputePathRequest(request=encode_request(request))


@pytest.mark.parametrize(
    ("ago_s", "message"),
    [
        (86_400, "the deadline for group 1, 600 s after the start, passed 85,800 s ago"),
        (601, "the deadline for group 1, 600 s after the start, passed 1 s ago"),
        (559, f"the deadline for group 1, 600 s after the start, is 41 s away, and the shortest trip takes {TRIP_S} s"),
    ],
)
def test_asking_late_does_not_put_off_a_deadline(acme, ago_s, message):
    rejection = acme.ComputePath(late("a", ago_s)).rejection
    assert (rejection.reason, rejection.message) == (flights_pb2.REASON_DEADLINE, message)
    assert all_flights(acme) == []


def test_late_order_flies_at_once_and_keeps_its_start_while_its_deadline_can_be_met(uss, acme):
    ask = late("a", 600 - TRIP_S)
    flight = acme.ComputePath(ask).flight
    assert (flight.plan.visits[0].depart_s, flight.request.start_s) == (START_S, ask.request.start_s)
    uss.advance(3600)
    assert acme.ComputePath(ask).flight == flight


def test_past_start_with_no_deadline_is_now(acme):
    flight = acme.ComputePath(booking("a", start_s=START_S - 86_400)).flight
    assert flight.plan.visits[0].depart_s == flight.request.start_s == START_S


def test_expired_order_is_rejected_on_a_path_of_its_own_too(acme):
    plan = acme.ComputePath(booking("a", dry_run=True)).plan
    assert "passed 100 s ago" in acme.ValidatePath(proposal(late("a", 700).request, plan)).rejection.message


@pytest.mark.parametrize("stop", Stop)
def test_longest_dwell_is_booked_and_its_path_can_be_proposed(acme, stop):
    ask = dwelling(stop, limits.MAX_DURATION_S)
    plan = acme.ComputePath(pb.ComputePathRequest(request=ask.request, dry_run=True)).plan
    visit = acme.ValidatePath(proposal(ask.request, plan)).flight.plan.visits[1]
    assert visit.depart_s - visit.arrive_s == limits.MAX_DURATION_S


def test_dwells_in_the_air_are_limited_in_their_sum(acme):
    with fails("INVALID_ARGUMENT", "the dwells in the air add up to 90,001 s, the limit on this map is 90,000 s"):
        acme.ComputePath(dwelling(Stop.HOVER, 45_000, 45_001))
    assert acme.ComputePath(dwelling(Stop.HOVER, 45_000, 45_000)).HasField("flight")
