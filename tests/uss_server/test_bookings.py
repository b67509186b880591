"""Booking, repeating and reading flights over gRPC."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from core.errors import AirlaneError
from core.maps.generated import grid_city
from core.maps.mapfile import fingerprint, from_bytes
from core.requests import Deadline, Limit
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import encode_positions
from tests.support import uss_calls
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import (
    all_flights,
    assert_separated,
    city,
    fails,
    history,
    kinds,
    place,
    proposal,
    verified,
)
from tests.support.uss_process import is_healthy
from uss_server.store import queries

booking = partial(uss_calls.booking, start_s=START_S + 100)
IMPOSSIBLE = {"limits": (Limit(0, 1, 5.0),)}


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path) as uss:
        yield uss


@pytest.fixture
def acme(uss):
    return uss.stub(uss.token("acme"))


def test_airspace_comes_with_the_terms_and_is_not_sent_twice(acme):
    answer = acme.GetAirspace(pb.GetAirspaceRequest())
    assert fingerprint(from_bytes(answer.map_file)) == answer.fingerprint == fingerprint(city())
    assert (answer.snap_m, answer.server_time_s, answer.operator, answer.role) == (
        50,
        START_S,
        "acme",
        pb.ROLE_OPERATOR,
    )
    assert not acme.GetAirspace(pb.GetAirspaceRequest(known_fingerprint=answer.fingerprint)).map_file
    assert acme.GetAirspace(pb.GetAirspaceRequest(known_fingerprint="other")).map_file


def test_health_and_reflection_need_no_token(uss):
    assert is_healthy(uss.address)
    reflected = ProtoReflectionDescriptorDatabase(uss.stub("").channel)
    assert "airlane.v1.UssService" in reflected.get_services()
    assert reflected.FindFileContainingSymbol("airlane.v1.UssService").name == "airlane/v1/uss.proto"


def test_dry_run_reserves_and_stores_nothing(acme):
    dry = acme.ComputePath(booking("a", dry_run=True))
    assert dry.WhichOneof("outcome") == "plan"
    assert acme.ComputePath(booking("a", dry_run=True, **IMPOSSIBLE)).rejection.reason == flights_pb2.REASON_LIMIT
    assert history(acme) == []
    assert acme.ComputePath(booking("a")).flight.plan == dry.plan


def test_dry_run_returns_a_route_to_each_destination(acme):
    ask = booking("a", end=(100, 0), dry_run=True, limits=(Limit(0, 1, 45.0),))
    encode_positions([place(200, 0), place(300, 300)], ask.request.groups[1].waypoints)
    ask.each_destination = True
    routes = acme.ComputePath(ask).routes
    assert [route.WhichOneof("outcome") for route in routes] == ["plan", "plan", "rejection"]
    assert [route.plan.visits[-1].waypoint for route in routes[:2]] == [0, 1]
    ask.dry_run = False
    with fails("INVALID_ARGUMENT", "each_destination: needs dry_run"):
        acme.ComputePath(ask)


def test_proposed_path_is_booked_and_then_blocks_a_rival_who_learns_no_name(uss, acme):
    ask = booking("secret-id", dry_run=True)
    plan = acme.ComputePath(ask).plan
    assert acme.ValidatePath(proposal(ask.request, plan, dry_run=True)).plan == plan
    assert acme.ValidatePath(proposal(ask.request, plan)).flight.plan == plan
    answer = uss.stub(uss.token("rival")).ValidatePath(proposal(booking("mine").request, plan))
    assert answer.rejection.reason == flights_pb2.REASON_CONFLICT
    assert answer.rejection.conflict.time_s == START_S + 100
    assert "acme" not in str(answer)
    assert "secret-id" not in str(answer)


def test_path_needs_no_request_beyond_an_id(acme):
    plan = acme.ComputePath(booking("a", dry_run=True)).plan
    flight = acme.ValidatePath(pb.ValidatePathRequest(request={"id": "bare"}, steps=plan.steps)).flight
    assert (flight.plan.steps, len(flight.request.groups)) == (plan.steps, 2)


def test_path_with_no_groups_keeps_its_time_margin(acme):
    steps = acme.ComputePath(booking("a", dry_run=True)).plan.steps
    with fails("INVALID_ARGUMENT", "time_margin_s: must be from 0 to 300"):
        acme.ValidatePath(pb.ValidatePathRequest(request={"id": "bare", "time_margin_s": -1}, steps=steps))
    flight = acme.ValidatePath(pb.ValidatePathRequest(request={"id": "bare", "time_margin_s": 7}, steps=steps)).flight
    assert flight.plan.envelope.time_s == 7


def test_repeated_id_gets_the_first_answer_even_after_a_cancel_and_a_restart(uss, acme):
    approved, rejected = acme.ComputePath(booking("a")), acme.ComputePath(booking("b", **IMPOSSIBLE))
    acme.CancelFlight(pb.CancelFlightRequest(id="a"))
    uss.advance(5)
    uss.restart()
    again = acme.ComputePath(booking("a"))
    assert (again.flight, again.repeated, approved.repeated) == (approved.flight, True, False)
    assert (again.current.state, again.current.version) == (flights_pb2.FLIGHT_STATE_CANCELLED, 2)
    assert acme.ComputePath(booking("b", **IMPOSSIBLE)).rejection == rejected.rejection
    assert kinds(history(acme)) == ["approved", "rejected", "cancelled"]


def test_same_id_with_other_content_is_an_error_but_not_for_another_operator(uss, acme):
    acme.ComputePath(booking("a"))
    with fails("ALREADY_EXISTS", "id: a was already used"):
        acme.ComputePath(booking("a", end=(200, 0)))
    assert uss.stub(uss.token("rival")).ComputePath(booking("a", end=(200, 0))).flight.operator == "rival"


def test_attempts_at_one_order_make_at_most_one_flight(acme):
    first = booking("a", order_digest="d", attempt="case-1", **IMPOSSIBLE)
    assert not acme.ComputePath(first).repeated
    assert acme.ComputePath(first).repeated
    assert not acme.ComputePath(first).HasField("current")
    assert acme.GetStatistics(pb.GetStatisticsRequest()).total.rejected == 1
    flight = acme.ComputePath(booking("a", order_digest="d", attempt="case-2")).flight
    assert flight.version == 1
    assert acme.ComputePath(first).flight == flight
    assert acme.ComputePath(booking("a", end=(100, 0), order_digest="d", attempt="case-3")).flight == flight
    with fails("ALREADY_EXISTS"):
        acme.ComputePath(booking("a", order_digest="other", attempt="case-2"))
    total = acme.GetStatistics(pb.GetStatisticsRequest()).total
    assert (total.approved, total.rejected, total.open_flights) == (1, 0, 1)
    assert 0 < total.latency_p50_s <= total.latency_p99_s


def test_simultaneous_copies_of_one_call_book_once(acme):
    answers = [future.result() for future in [acme.ComputePath(booking("a"), future=True) for _ in range(30)]]
    assert [answer.repeated for answer in answers].count(False) == 1
    assert all(answer.flight == answers[0].flight for answer in answers)


@pytest.mark.parametrize("kind", KINDS)
def test_racing_operators_stay_separated_across_a_restart(kind, tmp_path):
    with Uss(city(), new_database(kind, tmp_path)) as uss, ThreadPoolExecutor(12) as pool:
        stubs = [uss.stub(uss.token(name)) for name in ("a", "b", "c")]

        def book(number):
            ends = [(0, 0), (300, 0)][:: (-1) ** number]
            return stubs[number % 3].ComputePath(booking(f"f{number}", *ends)).flight

        answers = list(pool.map(book, range(45)))
        uss.restart()
        answers += pool.map(book, range(45, 90))
        stored = all_flights(uss.stub(uss.authority()), page_size=7)
        assert sorted(stored, key=lambda flight: int(flight.request.id[1:])) == answers
        assert_separated(stored)
        assert verified(uss.url).sequence == 90


def test_cancelling_frees_the_slot(acme):
    now_or_never = {"deadlines": (Deadline(0, 0.0),)}
    first = acme.ComputePath(booking("a", **now_or_never)).flight
    assert acme.ComputePath(booking("b", **now_or_never)).rejection.reason == flights_pb2.REASON_NO_ROUTE
    cancelled = acme.CancelFlight(pb.CancelFlightRequest(id="a")).flight
    assert acme.CancelFlight(pb.CancelFlightRequest(id="a", version=1)).flight == cancelled
    assert acme.ComputePath(booking("c", **now_or_never)).flight.plan == first.plan
    assert [f.request.id for f in all_flights(acme, states=[flights_pb2.FLIGHT_STATE_CANCELLED])] == ["a"]


def test_page_ends_early_when_it_grows_large(acme, monkeypatch):
    flights = [acme.ComputePath(booking(f"f{number}")).flight for number in range(5)]
    monkeypatch.setattr(queries, "PAGE_BYTES", int(2.5 * flights[0].ByteSize()))
    assert len(acme.ListFlights(pb.ListFlightsRequest()).flights) == 2
    assert all_flights(acme) == flights
    page = acme.ListAuditEvents(pb.ListAuditEventsRequest(include_plans=True))
    assert ([event.flight for event in page.events], page.more, page.cursor) == (flights[:2], True, 2)
    assert not acme.ListFlights(pb.ListFlightsRequest(omit_steps=True)).flights[0].plan.steps


def test_history_is_filtered_by_flight_operator_and_time(uss, acme):
    later = {"start_s": START_S + 1000}
    acme.ComputePath(booking("a", **later))
    uss.advance(10)
    acme.ComputePath(booking("b", **IMPOSSIBLE))
    uss.stub(uss.token("rival")).ComputePath(booking("a", **later))
    authority = uss.stub(uss.authority())

    def sequences(stub, **fields):
        return [event.sequence for event in history(stub, **fields)]

    assert sequences(acme) == sequences(authority, operator="acme") == [1, 2]
    assert (sequences(acme, flight_id="a"), sequences(authority, flight_id="a")) == ([1], [1, 3])
    assert sequences(authority, since_s=START_S + 10) == [2, 3]
    assert sequences(authority, until_s=START_S + 10) == [1]
    rejected = history(acme)[1]
    assert (rejected.request.id, rejected.rejection.reason) == ("b", flights_pb2.REASON_LIMIT)


def test_database_refuses_a_different_map(uss):
    uss.stop()
    with pytest.raises(AirlaneError, match="belongs to a different map"):
        Uss(grid_city(3, 3), uss.url).start()


def test_occupied_port_is_an_error(uss, tmp_path):
    with pytest.raises(AirlaneError, match=f"cannot listen on {uss.address}: Address already in use"):
        Uss(city(), tmp_path / "other.db", listen=uss.server.address).start()
