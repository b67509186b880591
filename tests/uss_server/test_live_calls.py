"""Life cycle, zones, telemetry, priorities and watches over gRPC."""

import pytest

from core.requests import Deadline, Limit, Priority
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.zones import ZoneKind
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import (
    all_flights,
    assert_separated,
    booking,
    circle,
    city,
    fails,
    history,
    kinds,
    position_report,
    send_reports,
    verified,
)
from uss_server.rpc import reads

SOON = {"start_s": START_S + 100}


@pytest.fixture
def uss(tmp_path, monkeypatch):
    monkeypatch.setattr(reads, "HEARTBEAT_S", 1000)  # So that a change which wakes no watch fails a test.
    with Uss(city(), tmp_path) as uss:
        yield uss
        verified(uss.url)


@pytest.fixture
def acme(uss):
    return uss.stub(uss.token("acme"))


@pytest.fixture
def authority(uss):
    return uss.stub(uss.authority())


def current(stub, id, **fields):
    return stub.GetFlight(pb.GetFlightRequest(id=id, **fields)).flight


def take_events(stream, count):
    events = []
    while len(events) < count:
        events += next(stream).events
    return events


def test_flight_activates_and_ends_by_itself_and_keeps_its_versions(uss, acme):
    booked = acme.ComputePath(booking("a", **SOON)).flight
    uss.advance(101)
    assert current(acme, "a").state == flights_pb2.FLIGHT_STATE_ACTIVATED
    with fails("FAILED_PRECONDITION"):
        acme.CancelFlight(pb.CancelFlightRequest(id="a"))
    uss.advance(500)
    assert kinds(history(acme)) == ["approved", "activated", "ended"]
    assert (current(acme, "a").plan, current(acme, "a", version=1)) == (booked.plan, booked)
    with fails("NOT_FOUND", "no version 4"):
        current(acme, "a", version=4)
    with fails("FAILED_PRECONDITION", "is ended"):
        acme.CancelFlight(pb.CancelFlightRequest(id="a"))


def test_activating_and_ending_are_safe_to_repeat(uss, acme):
    acme.ComputePath(booking("a", start_s=START_S + 5))
    active = acme.ActivateFlight(pb.ActivateFlightRequest(id="a", version=1)).flight
    assert acme.ActivateFlight(pb.ActivateFlightRequest(id="a", version=1)).flight == active
    uss.advance(15)
    with fails("ABORTED"):
        acme.EndFlight(pb.EndFlightRequest(id="a", version=1))
    ended = acme.EndFlight(pb.EndFlightRequest(id="a", version=2)).flight
    assert acme.EndFlight(pb.EndFlightRequest(id="a", version=2)).flight == ended
    assert kinds(history(acme)) == ["approved", "activated", "ended"]


def test_history_says_when_an_authority_ended_a_flight(uss, acme, authority):
    acme.ComputePath(booking("a"))
    uss.advance(15)
    authority.EndFlight(pb.EndFlightRequest(id="a", operator="acme"))
    assert [(event.actor, event.detail) for event in history(acme)][2:] == [("authority", "ended by an authority")]


def test_change_is_atomic_versioned_and_safe_to_repeat(acme):
    booked = acme.ComputePath(booking("a", **SOON)).flight
    hopeless = booking("a", limits=(Limit(0, 1, 5.0),), **SOON).request
    assert acme.ChangeFlight(pb.ChangeFlightRequest(request=hopeless, version=1)).HasField("rejection")
    assert current(acme, "a") == booked
    change = pb.ChangeFlightRequest(request=booking("a", end=(0, 300), **SOON).request, version=1)
    changed = acme.ChangeFlight(change).flight
    assert (changed.version, changed.plan != booked.plan) == (2, True)
    assert acme.ChangeFlight(change).flight == changed == current(acme, "a")
    with fails("ABORTED"):
        acme.ChangeFlight(pb.ChangeFlightRequest(request=booking("a", **SOON).request, version=1))
    assert kinds(history(acme)) == ["approved", "rejected", "changed"]
    assert acme.ComputePath(booking("a", **SOON)).flight == booked


def test_zone_reroutes_flights_and_outlives_a_restart(uss, acme, authority):
    direct = acme.ComputePath(booking("a", **SOON)).flight.plan
    zone = circle("stadium", (150, 0), 30)
    outcome = authority.AddZone(zone).outcome
    assert (outcome.affected, outcome.rerouted) == (1, 1)
    assert current(acme, "a").plan.visits[-1].arrive_s > direct.visits[-1].arrive_s
    assert authority.AddZone(zone).outcome.affected == 0
    with fails("ALREADY_EXISTS"):
        authority.AddZone(circle("stadium", (150, 0), 40))
    uss.restart()
    assert list(acme.ListZones(pb.ListZonesRequest()).zones) == [zone.zone]
    quick = booking("b", dry_run=True, limits=(Limit(0, 1, 55.0),))
    assert acme.ComputePath(quick).rejection.reason == flights_pb2.REASON_ZONE
    authority.RemoveZone(pb.RemoveZoneRequest(id="stadium"))
    assert acme.ComputePath(quick).HasField("plan")
    assert not acme.ListZones(pb.ListZonesRequest()).zones
    with fails("NOT_FOUND"):
        authority.RemoveZone(pb.RemoveZoneRequest(id="stadium"))


def test_dry_run_names_the_flights_and_stores_nothing(uss, acme, authority):
    acme.ComputePath(booking("a"))
    uss.advance(20)
    before, zones = history(authority), [circle("all", (150, 150), 2000).zone]
    told = authority.AddZones(pb.AddZonesRequest(zones=zones, dry_run=True)).outcome
    assert [(one.operator, one.id, one.result) for one in told.flights] == [("acme", "a", "landing")]
    assert START_S + 20 < told.flights[0].inside_until_s < START_S + 35
    assert (history(authority), list(acme.ListZones(pb.ListZonesRequest()).zones)) == (before, [])
    assert authority.AddZones(pb.AddZonesRequest(zones=zones)).outcome == told


def test_circle_that_misses_the_map_is_refused(authority):
    swapped = circle("swapped", (150, 0), 30)
    centre = swapped.zone.volumes[0].circle.centre
    centre.lat, centre.lon = centre.lon, centre.lat
    with fails("INVALID_ARGUMENT", "are lat and lon swapped"):
        authority.AddZone(swapped)


def test_reply_to_a_dropped_report_says_why(uss, acme):
    flight = acme.ComputePath(booking("a")).flight
    uss.advance(20)
    no_fix = pb.Report(id="a", telemetry={"time_s": START_S + 20, "position": {}})
    slow, lost = send_reports(acme, position_report(flight, START_S + 8), no_fix)
    assert (slow.error_code, lost.error_code) == (3, 3)
    assert "12.0 s behind the USS's clock" in slow.error
    assert "no fix" in lost.error
    assert not acme.GetFlight(pb.GetFlightRequest(id="a")).HasField("telemetry")


def test_held_flight_resumes_on_release_after_a_restart(uss, acme, authority):
    acme.ComputePath(booking("a"))
    uss.advance(20)
    assert authority.AddZone(circle("storm", (150, 0), 120, kind=ZoneKind.HOLD)).outcome.held == 1
    assert current(acme, "a").hold_id == "storm"
    uss.restart()
    uss.advance(10)
    assert authority.RemoveZone(pb.RemoveZoneRequest(id="storm")).outcome.resumed == 1
    assert current(acme, "a").hold_id == ""


def test_telemetry_replies_carry_a_new_plan_only_when_there_is_one(uss, acme):
    acme.ComputePath(booking("a"))
    uss.advance(15)
    flight = current(acme, "a")
    on_course = position_report(flight, START_S + 15)
    unknown, broken = pb.Report(id="nobody", telemetry=on_course.telemetry), pb.Report(id="a")
    good, missing, invalid = send_reports(acme, on_course, unknown, broken)
    assert (good.version, good.HasField("flight"), good.error) == (flight.version, False, "")
    assert (missing.error_code, invalid.error_code, invalid.error) == (5, 3, "telemetry.position: is missing")
    assert acme.GetFlight(pb.GetFlightRequest(id="a")).telemetry == on_course.telemetry
    assert acme.ListFlights(pb.ListFlightsRequest()).reports[0].telemetry == on_course.telemetry
    assert kinds(history(acme)) == ["approved", "activated"]
    uss.advance(1)
    (reply,) = send_reports(acme, position_report(flight, START_S + 16, north_m=30))
    assert reply.flight == current(acme, "a")
    assert reply.flight.plan.join.points
    acme.EndFlight(pb.EndFlightRequest(id="a"))
    (late,) = send_reports(acme, on_course)
    assert (late.state, late.error) == (flights_pb2.FLIGHT_STATE_ENDED, "")
    assert not acme.GetFlight(pb.GetFlightRequest(id="a")).HasField("telemetry")


def test_silence_is_noticed_across_a_restart(uss, acme):
    flight = acme.ComputePath(booking("a", end=(300, 300))).flight
    uss.advance(10)
    send_reports(acme, position_report(flight, START_S + 10))
    uss.restart()
    uss.advance(12)
    assert current(acme, "a").link_lost


def test_priority_is_a_right_and_the_displaced_never_learn_whose(uss, acme, authority):
    slot = {"start_s": START_S + 100, "deadlines": (Deadline(0, 0.0),)}
    first = acme.ComputePath(booking("parcel", **slot)).flight
    with fails("PERMISSION_DENIED", "not been granted medical"):
        acme.ComputePath(booking("rush", priority=Priority.MEDICAL, **slot))
    with fails("PERMISSION_DENIED"):
        acme.ChangeFlight(pb.ChangeFlightRequest(request=booking("parcel", priority=1).request, version=1))
    clinic = uss.stub(uss.token("clinic", priority=Priority.MEDICAL))
    with fails("PERMISSION_DENIED", "not been granted emergency"):
        clinic.ComputePath(booking("blood", priority=Priority.EMERGENCY, **slot))
    assert clinic.ComputePath(booking("blood", priority=Priority.MEDICAL, **slot)).flight.plan == first.plan
    assert current(acme, "parcel").state == flights_pb2.FLIGHT_STATE_CANCELLED
    seen = history(acme) + take_events(acme.Watch(pb.WatchRequest(cursor=0)), 2)
    assert not any(word in str(event) for event in seen for word in ("clinic", "blood"))
    assert_separated(all_flights(authority))


def test_idle_watch_is_kept_alive_and_its_cursor_moves_on(uss, acme, monkeypatch):
    monkeypatch.setattr(reads, "HEARTBEAT_S", 0.1)
    next(stream := acme.Watch(pb.WatchRequest()))
    uss.stub(uss.token("rival")).ComputePath(booking("theirs", **SOON))
    assert not next(response for response in stream if response.cursor == 1).events


def test_watch_shows_own_flights_and_zones_and_resumes_from_a_cursor(uss, acme, authority):
    acme.ComputePath(booking("before", **SOON))
    stream = acme.Watch(pb.WatchRequest())
    assert (next(stream).cursor, kinds(history(acme))) == (1, ["approved"])
    uss.stub(uss.token("rival")).ComputePath(booking("theirs", **SOON))
    acme.ComputePath(booking("hopeless", limits=(Limit(0, 1, 5.0),)))
    mine = acme.ComputePath(booking("mine", **SOON)).flight
    authority.AddZone(circle("far", (300, 300), 20))
    events = take_events(stream, 2)
    assert (kinds(events), events[0].flight, events[1].actor) == (["approved", "zone_added"], mine, "authority")
    uss.restart()
    with fails("UNAVAILABLE", "stopping"):
        list(stream)
    authority.CancelFlight(pb.CancelFlightRequest(id="mine", operator="acme"))
    resumed = take_events(acme.Watch(pb.WatchRequest(cursor=events[0].sequence)), 2)
    assert (kinds(resumed), resumed[1].actor) == (["zone_added", "cancelled"], "authority")
    with fails("INVALID_ARGUMENT", "cursor: is 99"):
        next(acme.Watch(pb.WatchRequest(cursor=99)))


def test_clock_that_steps_back_books_nothing_in_forgotten_airspace(uss, acme):
    acme.ComputePath(booking("a"))
    uss.advance(25)
    uss.advance(-25)
    assert acme.ComputePath(booking("b")).flight.plan.visits[0].depart_s >= START_S + 25
    uss.restart()
    assert acme.ComputePath(booking("c")).flight.plan.visits[0].depart_s >= START_S + 25


def test_clock_that_was_far_ahead_can_be_put_right(uss, acme):
    uss.advance(86_400)
    acme.ComputePath(booking("a"))
    uss.advance(-86_400)
    assert acme.ComputePath(booking("b")).flight.plan.visits[0].depart_s == START_S


@pytest.mark.parametrize("kind", KINDS)
def test_replicas_share_live_operations_and_do_each_duty_once(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(reads, "HEARTBEAT_S", 1000)
    url = new_database(kind, tmp_path)
    with Uss(city(), url) as one, Uss(city(), url, clock=one.clock) as two:
        here, there = one.stub(one.token("acme")), two.stub(one.token("acme"))
        stream = there.Watch(pb.WatchRequest(cursor=0))
        flight = here.ComputePath(booking("a", end=(300, 100))).flight
        assert there.ComputePath(booking("a", end=(300, 100))).flight == flight
        for second in range(5, 30, 5):
            one.advance(5)
            two.settle()
            send_reports(here, position_report(flight, START_S + second))
        assert kinds(history(there)) == ["approved", "activated"]
        two.stub(one.authority()).AddZone(circle("z", (0, 300), 20))
        assert here.ComputePath(booking("b", end=(0, 300), dry_run=True)).rejection.reason == flights_pb2.REASON_ZONE
        one.advance(11)
        two.settle()
        assert kinds(history(here)) == ["approved", "activated", "zone_added", "link_lost"]
        assert take_events(stream, 4) == history(here, include_plans=True)
        verified(url)
