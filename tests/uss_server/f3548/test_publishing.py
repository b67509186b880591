"""Flights and areas are in the stand-in DSS before they are acknowledged, and stay current until they end."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from core.requests import Priority
from core.wire.areas import encode_area_request
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from core.zones import ZoneKind
from tests.support import uss_calls
from tests.support.areas import survey
from tests.support.f3548 import (
    GROUND_M,
    INTENT,
    SharingUss,
    assert_published,
    box,
    current,
    points_inside,
    span,
)
from tests.support.uss import START_S
from tests.support.uss_calls import (
    assert_separated,
    circle,
    city,
    position_report,
    proposal,
    send_reports,
    trip,
    verified,
)
from tests.support.uss_process import wait_for

booking = partial(uss_calls.booking, start_s=START_S + 100)


def states(uss):
    return [reference["state"] for reference in uss.references()]


def writes(dss):
    return [
        (method, status)
        for who, method, path, status in dss.calls
        if who == "airlane" and "intent" in path and method in ("PUT", "DELETE")
    ]


def test_every_way_of_booking_is_published_by_the_time_it_is_answered(uss, acme, empty_dss):
    flights = [acme.ComputePath(booking("unary")).flight]
    assert_published(uss, *flights)
    dry_run = booking("path", (0, 100), (300, 100), dry_run=True)
    plan = acme.ComputePath(dry_run).plan
    assert len(uss.references()) == 1
    flights.append(acme.ValidatePath(proposal(dry_run.request, plan)).flight)
    assert_published(uss, *flights)
    items = [{"number": number, "compute_path": booking(f"item{number}")} for number in range(6)]
    responses = acme.StreamBookings(iter([pb.StreamBookingsRequest(items=items)]))
    streamed = [result.compute_path.flight for response in responses for result in response.results]
    assert [flight.request.id for flight in streamed] == [f"item{number}" for number in range(6)]
    assert_published(uss, *flights, *streamed)
    assert_separated(flights + streamed)
    assert acme.ComputePath(booking("unary")).repeated
    assert writes(empty_dss) == [("PUT", 201)] * 8
    verified(uss.url)


def test_operators_that_book_at_once_need_one_write_each(uss, empty_dss):
    stubs = [uss.stub(uss.token(name)) for name in ("acme", "bolt", "cargo")]
    calls = [stub.ComputePath(booking(f"f{number}"), future=True) for number in range(3) for stub in stubs]
    flights = [call.result().flight for call in calls]
    assert_separated(flights)
    assert_published(uss, *flights)
    assert writes(empty_dss) == [("PUT", 201)] * 9


def test_subscribers_hear_of_every_version_and_of_the_end(uss, acme, peer):
    peer.subscribe()

    def heard(count):
        wait_for(lambda: len(peer.notifications) == count, "a notification")
        return peer.notifications[-1].get(INTENT)

    booked = acme.ComputePath(booking("a")).flight
    assert [heard(1)] == uss.published()
    changed = acme.ChangeFlight(pb.ChangeFlightRequest(request=booking("a", end=(0, 300)).request, version=1)).flight
    assert_published(uss, changed)
    assert [heard(2)] == uss.published() and not points_inside(heard(2)["details"]["volumes"], booked).all()
    acme.ActivateFlight(pb.ActivateFlightRequest(id="a"))
    assert states(uss) == ["Activated"] == [heard(3)["reference"]["state"]]
    acme.CancelFlight(pb.CancelFlightRequest(id="a"))
    assert uss.references() == [] and heard(4) is None
    assert len({one["operational_intent_id"] for one in peer.notifications}) == 1
    assert [one["subscriptions"][0]["notification_index"] for one in peer.notifications] == [1, 2, 3, 4]


def test_a_subscriber_that_fails_is_tried_again_and_fails_no_booking(uss, acme, peer):
    peer.subscribe()
    peer.respond = lambda method, usual: (503, None) if len(peer.requests) == 1 else usual
    assert acme.ComputePath(booking("a")).HasField("flight")
    wait_for(lambda: peer.notifications, "the second try")
    peer.respond = lambda *_: (400, None)
    assert acme.ComputePath(booking("b")).HasField("flight")
    wait_for(lambda: uss.metric("f3548_lost_notifications_total") == 1, "the loss to be counted")


def test_a_flight_is_activated_and_deleted_as_time_passes(uss, acme):
    acme.ComputePath(booking("a"))
    uss.advance(110)
    wait_for(lambda: states(uss) == ["Activated"], "the activation")
    assert min(span(x)[1] for x in uss.published()[0]["details"]["volumes"]) > uss.clock()
    uss.advance(200)
    wait_for(lambda: not uss.references(), "the deletion")


def test_replans_holds_and_displacements_are_published(uss, acme):
    authority, medic = uss.stub(uss.authority()), uss.stub(uss.token("medic", priority=Priority.MEDICAL))
    booked = acme.ComputePath(booking("a")).flight
    authority.AddZone(circle("stadium", (150, 0), 30))
    uss.reconcile()
    assert current(acme, "a").plan != booked.plan
    assert_published(uss, current(acme, "a"))
    authority.AddZone(circle("storm", (150, 150), 400, kind=ZoneKind.HOLD))
    uss.reconcile()
    assert current(acme, "a").hold_id and uss.references() == []
    authority.RemoveZone(pb.RemoveZoneRequest(id="storm"))
    uss.reconcile()
    assert_published(uss, resumed := current(acme, "a"))
    urgent = medic.ComputePath(booking("b", priority=Priority.MEDICAL)).flight
    uss.reconcile()
    assert current(acme, "a").plan != resumed.plan
    assert_published(uss, current(acme, "a"), urgent)
    assert sorted(one["details"]["priority"] for one in uss.published()) == [0, 1]


def test_an_aircraft_off_its_plan_is_nonconforming_and_shares_its_position(uss, acme):
    flight = acme.ComputePath(booking("a")).flight
    telemetry = f"operational_intents/{uss.references()[0]['id']}/telemetry"
    uss.advance(115)
    send_reports(acme, position_report(flight, uss.clock()))
    assert uss.ask("GET", telemetry)[0] == 409
    uss.advance(3)
    send_reports(acme, report := position_report(flight, uss.clock(), north_m=25))
    wait_for(lambda: states(uss) == ["Nonconforming"], "the new state")
    details = uss.published()[0]["details"]
    assert details["volumes"] and details["off_nominal_volumes"]
    status, answer = uss.ask("GET", telemetry)
    position = answer["telemetry"]["position"]
    assert "next_telemetry_opportunity" in answer
    assert (status, position["latitude"]) == (200, report.telemetry.position.lat)
    assert position["altitude"]["value"] == pytest.approx(GROUND_M + report.telemetry.height_m)


def test_a_long_nonconformance_is_contingent_and_that_intent_can_only_end(uss, acme, peer):
    """The airspace that is kept for a silent aircraft meets a peer's, so it cannot be published as activated."""
    flight = acme.ComputePath(booking("a", end=(300, 300))).flight
    peer.share(box(40, 40, 60, 60, end_s=START_S + 3000))
    uss.advance(110)
    send_reports(acme, position_report(flight, uss.clock()))
    uss.advance(11)
    assert current(acme, "a").link_lost
    wait_for(lambda: states(uss) == ["Nonconforming"], "the lost link")
    uss.advance(61)
    wait_for(lambda: states(uss) == ["Contingent"], "the time limit")
    (contingent,) = uss.published()
    assert not contingent["details"]["volumes"] and contingent["details"]["off_nominal_volumes"]
    acme.EndFlight(pb.EndFlightRequest(id="a"))
    assert uss.references() == []


def test_an_aircraft_that_is_heard_again_after_that_gets_a_new_intent(uss, acme, peer):
    request = trip("a", start_s=START_S + 100)
    request = replace(request, groups=(*request.groups, *request.groups))
    flight = acme.ComputePath(pb.ComputePathRequest(request=encode_request(request))).flight
    peer.share(box(40, 30, 160, 60, end_s=START_S + 3000))
    uss.advance(110)
    send_reports(acme, position_report(flight, uss.clock()))
    for seconds, state in ((11, "Nonconforming"), (61, "Contingent")):
        uss.advance(seconds)
        wait_for(lambda state=state: states(uss) == [state], state)
    (contingent,) = uss.references()
    send_reports(acme, position_report(flight, uss.clock()))
    wait_for(lambda: states(uss) == ["Activated"], "the new intent")
    assert uss.references()[0]["id"] != contingent["id"] and not current(acme, "a").link_lost


def test_a_flight_with_no_way_back_to_the_lanes_is_contingent(uss, acme):
    flight = acme.ComputePath(booking("a")).flight
    uss.advance(115)
    send_reports(acme, position_report(flight, uss.clock(), north_m=-250))
    assert current(acme, "a").state == flights_pb2.FLIGHT_STATE_CONTINGENT
    wait_for(lambda: states(uss) == ["Contingent"], "the new state")
    details = uss.published()[0]["details"]
    assert details["off_nominal_volumes"] and not details["volumes"]


def test_a_change_in_the_air_is_published_first(uss, acme):
    acme.ComputePath(booking("a"))
    uss.advance(110)
    ask = pb.ChangeFlightRequest(request=booking("a", end=(300, 300)).request, version=2)
    changed = acme.ChangeFlight(ask).flight
    (intent,) = uss.published()
    is_ahead = np.array(changed.plan.sorties[0].points[::4]) > uss.clock()
    assert intent["reference"]["state"] == "Activated"
    assert points_inside(intent["details"]["volumes"], changed)[is_ahead].all()


def test_an_area_is_published_through_its_life(uss, acme):
    request = encode_area_request(survey(city(), start_s=START_S + 60))
    assert acme.BookArea(pb.BookAreaRequest(request=request)).HasField("area")
    ((volume,),) = [one["details"]["volumes"] for one in uss.published()]
    assert span(volume) == (START_S + 60, START_S + 660) and "outline_circle" in volume["volume"]
    request.end_s += 100
    acme.ChangeArea(pb.ChangeAreaRequest(request=request, version=1))
    assert span(uss.published()[0]["details"]["volumes"][0])[1] == START_S + 760
    acme.ActivateArea(pb.ActivateAreaRequest(id="survey"))
    assert states(uss) == ["Activated"]
    acme.EndArea(pb.EndAreaRequest(id="survey"))
    assert uss.references() == []


def test_a_flight_beyond_the_subscription_gets_one_of_its_own(uss, acme, empty_dss):
    acme.ComputePath(booking("soon"))
    acme.ComputePath(booking("later", start_s=START_S + 5 * 86_400))
    subscriptions = [empty_dss.subscriptions[one["subscription_id"]].reference for one in uss.references()]
    assert [one["implicit_subscription"] for one in subscriptions] == [False, True]
    assert all(one["notify_for_constraints"] for one in subscriptions)


def test_two_servers_plan_round_each_other(uss, acme, empty_dss, tmp_path):
    with SharingUss(empty_dss, tmp_path / "other.db", "other", clock=uss.clock) as other:
        stubs = acme, other.stub(other.token("acme"))
        calls = [[stub.ComputePath(booking(f"f{number}"), future=True) for number in range(4)] for stub in stubs]
        ours, theirs = ([call.result().flight for call in some] for some in calls)
        assert_separated(ours + theirs)
        for server, stub, flights in ((uss, stubs[0], ours), (other, stubs[1], theirs)):
            server.reconcile()
            assert [current(stub, flight.request.id) for flight in flights] == flights
            assert_published(server, *flights)
            assert all(flight.state == flights_pb2.FLIGHT_STATE_ACCEPTED for flight in flights)
