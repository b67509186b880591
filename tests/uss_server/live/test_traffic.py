from dataclasses import replace

import numpy as np
import pytest

from core.errors import InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import FlightState, Reason, Rejection
from core.requests import Deadline, Group, Limit, Priority, Stop
from core.zones import Window, ZoneKind
from tests.support.airspaces import NOW_S, at, trip
from tests.support.live import assert_separated, circle, kinds, new_traffic, place, telemetry, times_inside
from uss_server.live.traffic import ZoneOutcome

WEST, EAST = (-200, 0), (200, 0)


@pytest.fixture
def traffic():
    return new_traffic()


def book(traffic, *stops, operator="acme", **fields):
    flight = traffic.book(operator, trip(traffic.planner, *(stops or (WEST, EAST)), **fields), NOW_S)
    traffic.commit()
    return flight


def fly_to(traffic, seconds):
    traffic.advance(NOW_S + seconds)
    traffic.commit()
    return NOW_S + seconds


def test_flight_activates_at_take_off_and_ends_at_landing(traffic):
    flight = book(traffic, start_s=NOW_S + 5)
    assert not traffic.due(NOW_S + 4)
    assert traffic.due(NOW_S + 5)
    traffic.advance(NOW_S + 5)
    assert kinds(traffic) == [("activated", "trip")]
    traffic.advance(flight.plan.visits[-1].arrive_s)
    assert kinds(traffic) == [("ended", "trip")]
    assert not traffic.flights


def test_cancelling_frees_the_airspace_and_is_refused_after_take_off(traffic):
    first = book(traffic)
    traffic.cancel(first.key, NOW_S)
    second = book(traffic, id="second")
    assert second.plan == first.plan
    with pytest.raises(NotFound):
        traffic.cancel(first.key, NOW_S)
    with pytest.raises(WrongState, match="taken off"):
        traffic.cancel(second.key, NOW_S + 3)


def test_landing_early_frees_the_rest_and_cuts_the_plan(traffic):
    flight = book(traffic)
    ended = traffic.end(flight.key, fly_to(traffic, 20))
    assert ended.state is FlightState.ENDED
    assert ended.plan.sorties[-1][-1, 0] == NOW_S + 20
    assert not len(traffic.planner.reservations.blocked_from(int(NOW_S) + 20))


def test_failed_change_leaves_the_old_plan_and_a_stale_version_is_refused(traffic):
    flight = book(traffic, start_s=NOW_S + 60)
    before = traffic.planner.reservations.blocked_from(0)
    hopeless = trip(traffic.planner, WEST, EAST, deadlines=(Deadline(1, 5),))
    assert traffic.change(flight.key, 1, hopeless, NOW_S).reason is Reason.DEADLINE
    with pytest.raises(InvalidInput):
        traffic.change(flight.key, 1, trip(traffic.planner, WEST, (900, 0)), NOW_S)
    assert traffic.flights[flight.key] is flight
    assert np.array_equal(before, traffic.planner.reservations.blocked_from(0))
    assert traffic.change(flight.key, 1, trip(traffic.planner, WEST, (0, 100)), NOW_S).version == 2
    with pytest.raises(StaleVersion):
        traffic.change(flight.key, 1, hopeless, NOW_S)


def test_change_in_the_air_goes_on_from_the_aircraft(traffic):
    flight = book(traffic)
    now_s = fly_to(traffic, 15)
    changed = traffic.change(flight.key, 2, trip(traffic.planner, WEST, (0, 200)), now_s)
    assert place(traffic, changed, now_s + 1) == pytest.approx(place(traffic, flight, now_s + 1), abs=0.01)
    assert place(traffic, changed, now_s + 999) == pytest.approx([0, 200, 0], abs=0.01)
    with pytest.raises(InvalidInput, match="keep them"):
        traffic.change(flight.key, 3, trip(traffic.planner, EAST, (0, 200)), now_s)


def test_bookings_open_thirty_days_ahead(traffic):
    assert book(traffic, start_s=NOW_S + 30 * 86_400).version == 1
    with pytest.raises(InvalidInput, match="30 days"):
        book(traffic, id="late", start_s=NOW_S + 31 * 86_400)


def test_new_zone_reroutes_a_flight_and_leads_out_one_inside(traffic):
    inside, coming = book(traffic, id="inside"), book(traffic, id="coming", start_s=NOW_S + 20)
    now_s, zone = fly_to(traffic, 24), circle(traffic, "fire", 0, 0, 70)
    assert traffic.add_zone(zone, "city", now_s) == ZoneOutcome(affected=2, rerouted=2)
    assert not len(times_inside(traffic, traffic.flights[coming.key], zone, now_s))
    assert times_inside(traffic, traffic.flights[inside.key], zone, now_s).max() < now_s + 15
    assert all(place(traffic, f, now_s + 999) == pytest.approx([*EAST, 0], abs=0.01) for f in traffic.flights.values())
    assert_separated(traffic, now_s)


def test_closed_destination_diverts_lands_or_holds(traffic):
    depot = at(traffic.planner, 0, 200)
    with_depot = book(traffic, id="with-depot", depots=(depot,))
    without = book(traffic, (-200, -200), EAST, id="without")
    book(traffic, (-200, 200), EAST, id="later", start_s=NOW_S + 500)
    outcome = traffic.add_zone(circle(traffic, "fire", *EAST, 30), "city", fly_to(traffic, 15))
    assert outcome == ZoneOutcome(affected=3, diverted=2, held=1)
    assert [one.result for one in outcome.flights] == ["held", "diverted", "landing"]
    assert traffic.flights[with_depot.key].plan.visits[-1].label == "depots"
    assert traffic.flights[without.key].plan.visits[-1].label == "landing"


def test_zone_expires_by_itself(traffic):
    traffic.add_zone(circle(traffic, "parade", 0, 0, 50, window=Window(NOW_S, NOW_S + 60)), "city", NOW_S)
    fly_to(traffic, 59)
    assert traffic.zones
    fly_to(traffic, 60)
    assert not traffic.zones


def test_deviation_replans_from_the_aircraft_through_the_groups_left(traffic):
    flight = book(traffic, WEST, (-100, 0), (100, 0), EAST)
    now_s = fly_to(traffic, 25)
    assert traffic.report(flight.key, telemetry(traffic, flight, now_s - 1, (0, 10, 0)), now_s).version == 2
    report = telemetry(traffic, flight, now_s, (0, 30, 0))
    replanned = traffic.report(flight.key, report, now_s)
    assert kinds(traffic) == [("nonconforming", "trip"), ("rerouted", "trip")]
    assert replanned.plan.sorties[0][0].tolist() == [now_s, report.position.lat, report.position.lon, report.height_m]
    assert replanned.plan.visits[:2] == flight.plan.visits[:2]
    assert place(traffic, replanned, replanned.plan.visits[2].arrive_s)[:2] == pytest.approx([100, 0], abs=0.01)
    assert (
        traffic.report(flight.key, telemetry(traffic, replanned, now_s + 1), now_s + 1).state is FlightState.ACTIVATED
    )


def test_deviation_beyond_the_battery_diverts_to_a_depot(traffic):
    flight = book(traffic, limits=(Limit(0, 1, 54),), depots=(at(traffic.planner, -100, 100),))
    now_s = fly_to(traffic, 20)
    diverted = traffic.report(flight.key, telemetry(traffic, flight, now_s, (-40, 60, 0)), now_s)
    assert diverted.diverted
    assert diverted.plan.visits[-1].arrive_s <= NOW_S + 54


def test_contingent_flight_is_protected_and_others_go_round_until_it_ends():
    """It is too high to be led back to a lane."""
    traffic = new_traffic(rejoin_m=30)
    lost = book(traffic, id="lost")
    other = book(traffic, (0, 200), (0, -200), id="other", operator="rival", start_s=NOW_S + 22)
    now_s = fly_to(traffic, 30)
    report = telemetry(traffic, lost, now_s, (-40, 0, 70))
    assert traffic.report(lost.key, report, now_s).state is FlightState.CONTINGENT
    assert kinds(traffic) == [("nonconforming", "lost"), ("contingent", "lost"), ("rerouted", "other")]
    assert not len(times_inside(traffic, traffic.flights[other.key], circle(traffic, "", 0, 0, 25), now_s))
    assert "lost" not in traffic.flights[other.key].note
    traffic.end(lost.key, now_s)
    assert not traffic.planner.closures


def test_aircraft_blown_against_another_is_reported_to_both_operators(traffic):
    blown, other = book(traffic, (-200, 100), (200, 100), id="blown"), book(traffic, id="other", operator="rival")
    now_s = fly_to(traffic, 20)
    traffic.report(blown.key, telemetry(traffic, other, now_s, (3, 3, 0)), now_s)
    assert {("contingent", "blown"), ("conflict", "blown"), ("conflict", "other")} <= set(kinds(traffic))


@pytest.mark.parametrize(("hovers", "events"), [(False, ["resumed"]), (True, ["nonconforming", "rerouted"])])
def test_silence_protects_where_the_aircraft_may_be_until_it_is_heard_again(traffic, hovers, events):
    flight = book(traffic)
    waiting = book(traffic, (-100, 100), (-100, 0), id="waiting", start_s=NOW_S + 30, deadlines=(Deadline(1, 45),))
    now_s = fly_to(traffic, 12)
    traffic.report(flight.key, telemetry(traffic, flight, now_s), now_s)
    assert not traffic.due(now_s + 9)
    traffic.advance(now_s + 10)
    assert kinds(traffic) == [("link_lost", "trip"), ("held", "waiting")]
    assert traffic.flights[flight.key].protected.area.radius_m == pytest.approx(75)
    heard = replace(telemetry(traffic, flight, now_s + (5 if hovers else 15)), time_s=now_s + 15)
    back = traffic.report(flight.key, heard, now_s + 15)
    assert (back.link_lost, back.protected) == (False, None)
    assert kinds(traffic) == [*((event, "trip") for event in events), ("resumed", "waiting")]
    assert traffic.flights[waiting.key].plan == waiting.plan


def test_protection_ends_when_nothing_more_is_heard(traffic):
    flight = book(traffic)
    traffic.report(flight.key, telemetry(traffic, flight, NOW_S + 12), fly_to(traffic, 12))
    fly_to(traffic, 3000)
    assert traffic.flights[flight.key].link_lost
    fly_to(traffic, 4000)
    assert not traffic.flights
    assert not traffic.planner.closures


def test_telemetry_from_the_future_is_refused_and_stale_telemetry_is_dropped(traffic):
    flight = book(traffic)
    now_s = fly_to(traffic, 30)
    with pytest.raises(InvalidInput, match="ahead"):
        traffic.report(flight.key, telemetry(traffic, flight, now_s + 20), now_s)
    assert traffic.report(flight.key, telemetry(traffic, flight, now_s - 20, (0, 90, 0)), now_s).version == 2


@pytest.mark.parametrize("lasts_s", [20, 900])
def test_hold_stops_its_aircraft_and_all_resume_on_release(traffic, lasts_s):
    inside = book(traffic, id="inside", deadlines=(Deadline(1, 60),), limits=(Limit(0, 1, 150),))
    follower = book(traffic, id="follower", start_s=NOW_S + 14)
    grounded = book(traffic, (0, 0), (0, 200), id="grounded", start_s=NOW_S + 40)
    now_s, hold = fly_to(traffic, 24), circle(traffic, "storm", 0, 0, 70, kind=ZoneKind.HOLD)
    assert traffic.add_zone(hold, "city", now_s) == ZoneOutcome(affected=3, rerouted=1, held=2)
    held = traffic.flights[inside.key]
    assert place(traffic, held, now_s + 10) == pytest.approx(place(traffic, held, now_s + 50), abs=0.01)
    assert place(traffic, held, now_s + 50)[2] >= 30
    assert held.plan.sorties[-1][-1, 0] < NOW_S + 150
    assert not len(times_inside(traffic, traffic.flights[follower.key], hold, now_s))
    now_s = fly_to(traffic, 24 + lasts_s)
    assert traffic.remove_zone("storm", "city", now_s) == ZoneOutcome(affected=2, resumed=2)
    assert place(traffic, traffic.flights[inside.key], now_s + 999) == pytest.approx([*EAST, 0], abs=0.01)
    assert traffic.flights[grounded.key].plan.visits[0].depart_s >= now_s
    assert_separated(traffic, now_s)


def test_replanning_during_a_hover_keeps_the_dwell_already_spent(traffic):
    survey = Group((at(traffic.planner, -100, 0),), Stop.HOVER, 30)
    flight = book(traffic, WEST, survey, EAST)
    traffic.add_zone(circle(traffic, "fire", 100, 0, 30), "city", fly_to(traffic, 30))
    assert traffic.flights[flight.key].plan.visits[1] == flight.plan.visits[1]


def test_higher_priority_displaces_and_equal_priority_does_not(traffic):
    start_s, exact = NOW_S + 60, (Deadline(1, 52),)
    flexible = book(traffic, id="flexible", start_s=start_s)
    medical = trip(
        traffic.planner, WEST, EAST, id="medical", start_s=start_s, deadlines=exact, priority=Priority.MEDICAL
    )
    assert traffic.book("clinic", medical, NOW_S).plan == flexible.plan
    assert kinds(traffic) == [("approved", "medical"), ("displaced", "flexible")]
    assert traffic.flights[flexible.key].plan.visits[0].depart_s > start_s
    assert isinstance(traffic.book("clinic", replace(medical, id="equal"), NOW_S), Rejection)
    traffic.book("fire", replace(medical, id="emergency", priority=Priority.EMERGENCY), NOW_S)
    assert "no other plan" in traffic.pending_events[1].detail
    assert kinds(traffic) == [("approved", "emergency"), ("cancelled", "medical")]
    assert_separated(traffic, NOW_S)


def test_priority_never_displaces_an_aircraft_that_has_taken_off(traffic):
    flying = book(traffic)
    urgent = trip(traffic.planner, WEST, EAST, id="urgent", priority=Priority.EMERGENCY)
    traffic.book("fire", urgent, NOW_S + 1)
    assert traffic.flights[flying.key].plan is flying.plan
    assert_separated(traffic, NOW_S)


def test_rollback_undoes_flights_zones_and_reservations(traffic):
    flight = book(traffic)
    now_s = fly_to(traffic, 10)
    before = dict(traffic.flights), traffic.planner.reservations.blocked_from(int(now_s))
    traffic.book("acme", trip(traffic.planner, EAST, WEST, id="second"), now_s)
    traffic.add_zone(circle(traffic, "fire", 0, 0, 50), "city", now_s)
    traffic.report(flight.key, telemetry(traffic, flight, now_s, (0, 40, 0)), now_s)
    traffic.rollback()
    assert dict(traffic.flights) == before[0]
    assert np.array_equal(traffic.planner.reservations.blocked_from(int(now_s)), before[1])
    assert not (traffic.zones or traffic.reports or traffic.pending_events or traffic.planner.closures)
