from dataclasses import replace

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.errors import InvalidInput
from core.flights import FlightState, Velocity
from core.requests import Group, Priority, Stop
from core.zones import ZoneKind
from tests.support.airspaces import NOW_S, at, trip
from tests.support.flyable import assert_flyable, by_second, envelope_gap_m
from tests.support.live import circle, kinds, new_traffic, place, telemetry, times_inside, velocity

CRUISE_S = NOW_S + 30


@pytest.fixture
def traffic():
    return new_traffic(aircraft=MULTICOPTER, silence_s=3600)


def crossing(traffic, *stops, id="trip", **fields):
    """From the west edge to the east edge."""
    flight = traffic.book("acme", trip(traffic.planner, -200, *stops, 200, id=id, **fields), NOW_S)
    traffic.commit()
    return flight


def report(traffic, flight, time_s, *, off=(0, 0, 0), late_s=0, moving=None):
    traffic.advance(time_s)
    seen = telemetry(traffic, flight, time_s - late_s, off)
    seen = replace(seen, time_s=time_s, velocity=moving or velocity(traffic, flight, time_s - late_s))
    return traffic.report(flight.key, seen, time_s)


def landing_s(flight):
    return flight.plan.visits[-1].arrive_s


@pytest.mark.parametrize(
    ("off", "conforms"), [((0, 4.9, 2.4), True), ((0, 5.1, 0), False), ((-5.1, 0, 0), False), ((0, 0, -2.6), False)]
)
def test_leaving_the_envelope_is_what_makes_a_flight_nonconforming(traffic, off, conforms):
    after = report(traffic, crossing(traffic), CRUISE_S, off=off)
    assert after.state is (FlightState.ACTIVATED if conforms else FlightState.NONCONFORMING)


@pytest.mark.parametrize("aircraft", [None, MULTICOPTER])
@pytest.mark.parametrize(("late_s", "conforms"), [(9.9, True), (-9.9, True), (12, False)])
def test_flight_with_a_time_margin_conforms_while_it_is_within_it(aircraft, late_s, conforms):
    traffic = new_traffic(aircraft=aircraft)
    after = report(traffic, crossing(traffic, time_margin_s=10), CRUISE_S + 6, late_s=late_s)
    assert after.state is (FlightState.ACTIVATED if conforms else FlightState.NONCONFORMING)


def test_flight_with_a_time_margin_is_under_way_that_much_sooner_and_ends_that_much_later(traffic):
    flight = crossing(traffic, start_s=NOW_S + 100, time_margin_s=10)
    for time_s, events in ((NOW_S + 89, []), (NOW_S + 90, ["activated"]), (landing_s(flight) + 9, [])):
        traffic.advance(time_s)
        assert [kind for kind, _ in kinds(traffic)] == events
    traffic.advance(landing_s(flight) + 10)
    assert kinds(traffic) == [("ended", "trip")]


def test_time_margin_cannot_change_in_the_air(traffic):
    flight = crossing(traffic)
    with pytest.raises(InvalidInput, match="time_margin_s: must stay 0"):
        traffic.change(flight.key, flight.version, replace(flight.request, time_margin_s=5), CRUISE_S)


@pytest.mark.parametrize("time_s", [NOW_S + 10, NOW_S + 17.3, CRUISE_S, CRUISE_S + 4.5])
def test_plan_around_a_new_zone_keeps_the_trajectory_for_a_while_and_is_flyable(traffic, time_s):
    old, zone = crossing(traffic), circle(traffic, "fire", 50, 0, 25)
    traffic.advance(time_s)
    assert traffic.add_zone(zone, "city", time_s).rerouted == 1
    new = traffic.flights[old.key]
    for later_s in (0, 0.5, 1):
        assert place(traffic, new, time_s + later_s) == pytest.approx(place(traffic, old, time_s + later_s), abs=1e-3)
    assert_flyable(traffic.planner.airspace.city, new.plan.sorties[0])
    assert not len(times_inside(traffic, new, circle(traffic, "and the envelope", 50, 0, 30), time_s))


@pytest.mark.parametrize(("time_s", "late_s"), [(NOW_S + 12, 2), (CRUISE_S, 1), (CRUISE_S, 4), (NOW_S + 78, 3)])
def test_aircraft_that_is_late_flies_on_and_lands_no_later_than_that(traffic, time_s, late_s):
    old = crossing(traffic)
    new = report(traffic, old, time_s, late_s=late_s)
    assert new.state is FlightState.NONCONFORMING
    assert 0 <= landing_s(new) - landing_s(old) <= late_s
    assert place(traffic, new, time_s) == pytest.approx(place(traffic, old, time_s - late_s), abs=1e-3)
    assert new.plan.sorties[0][:, 3].max() <= 30.01


@pytest.mark.parametrize(
    ("off", "moving"),
    [((0, 7, 0), (8, 2, 0)), ((-9, 0, 0), (4.5, 0, 0)), ((0, 60, 9), (0, 8, 1)), ((5, -25, -4), (-8.5, 0, -1.4))],
)
def test_way_back_starts_at_the_reported_position_and_velocity_and_is_flyable(traffic, off, moving):
    old = crossing(traffic)
    new = report(traffic, old, CRUISE_S, off=off, moving=Velocity(*moving))
    city, [sortie] = traffic.planner.airspace.city, new.plan.sorties
    assert by_second(city, sortie)[0] == pytest.approx(place(traffic, old, CRUISE_S) + off, abs=1e-3)
    assert_flyable(city, sortie, velocity=moving)
    assert place(traffic, new, landing_s(new)) == pytest.approx((200, 0, 0), abs=1e-3)
    rivals = [traffic.book("rival", trip(traffic.planner, (-100, y), (100, y), id=f"{y}"), CRUISE_S) for y in (0, 100)]
    assert envelope_gap_m([new.plan, *(rival.plan for rival in rivals)]) >= 10 - 0.01


def test_velocity_is_estimated_from_the_report_before_when_none_is_given(traffic):
    old = crossing(traffic)
    traffic.advance(CRUISE_S)
    traffic.report(old.key, telemetry(traffic, old, CRUISE_S - 1, (0, 4, 0)), CRUISE_S)
    new = traffic.report(old.key, telemetry(traffic, old, CRUISE_S, (0, 6, 0)), CRUISE_S)
    assert velocity(traffic, new, CRUISE_S + 0.5) == pytest.approx(
        np.add(velocity(traffic, old, CRUISE_S), (0, 2, 0)), abs=0.5
    )


def test_aircraft_that_is_down_early_is_not_sent_up_again(traffic):
    flight = crossing(traffic)
    after = report(traffic, flight, landing_s(flight) - 8, late_s=-8)
    assert (after.state, after.plan) == (FlightState.ENDED, flight.plan)


def test_flight_that_is_ended_during_its_landing_keeps_that_landing_in_its_plan(traffic):
    flight = crossing(traffic)
    assert traffic.end(flight.key, landing_s(flight) - 2).plan == flight.plan


def test_aircraft_that_is_replanned_at_a_stop_leaves_before_the_next_one_lands(traffic):
    charge = Group((at(traffic.planner, 0),), Stop.LAND, 20)
    first = crossing(traffic, charge)
    arrives_s = first.plan.visits[1].depart_s + 40
    second = crossing(traffic, charge, id="next", start_s=NOW_S + arrives_s - first.plan.visits[1].arrive_s)
    traffic.advance(now_s := first.plan.visits[1].depart_s - 1)
    traffic.add_zone(circle(traffic, "fire", 100, 0, 20), "city", now_s)
    first, second = traffic.flights[first.key], traffic.flights[second.key]
    assert first.plan.visits[1].depart_s == now_s + 1
    assert envelope_gap_m([first.plan, second.plan]) >= 10 - 0.01


def test_nobody_lands_on_an_aircraft_that_is_held_on_the_ground(traffic):
    charge = Group((at(traffic.planner, 0),), Stop.LAND, 20)
    held = crossing(traffic, charge)
    booked = traffic.book("rival", trip(traffic.planner, (0, 200), 0, id="booked", start_s=NOW_S + 300), NOW_S)
    traffic.advance(now_s := held.plan.visits[1].arrive_s + 5)
    traffic.add_zone(circle(traffic, "storm", 200, 0, 40, kind=ZoneKind.HOLD), "city", now_s)
    assert traffic.flights[held.key].hold_id == "storm"
    assert not traffic.flights[booked.key].plan.sorties
    assert traffic.book("rival", trip(traffic.planner, (0, 200), 0, id="late"), now_s).reason == "zone"
    assert traffic.book("rival", trip(traffic.planner, (0, 200), (0, -200), id="overhead"), now_s).plan.sorties
    traffic.remove_zone("storm", "city", now_s + 10)
    plans = [traffic.flights[flight.key].plan for flight in (held, booked)]
    assert plans[0].visits[1].depart_s == max(now_s + 10 + MULTICOPTER.start_up_s, held.plan.visits[1].depart_s)
    assert [plan.visits[-1].group for plan in plans] == [2, 1]
    assert envelope_gap_m(plans) >= 10 - 0.01


def test_held_aircraft_do_not_wait_for_each_other_for_ever(traffic):
    """Each stands where the other is to land."""
    keys = []
    for north_m in (100, -100):
        stop = Group((at(traffic.planner, 0, north_m),), Stop.LAND, 100)
        request = trip(traffic.planner, (-200, north_m), stop, (200, 0), (0, -north_m), id=f"{north_m}")
        keys.append(traffic.book("acme", request, NOW_S).key)
    traffic.advance(NOW_S + 130)
    traffic.add_zone(circle(traffic, "storm", 200, 0, 40, kind=ZoneKind.HOLD), "city", NOW_S + 130)
    assert [traffic.flights[key].hold_id for key in keys] == ["storm", "storm"]
    traffic.remove_zone("storm", "city", NOW_S + 140)
    assert traffic.flights
    assert not any(flight.hold_id for flight in traffic.flights.values())


def test_priority_flight_keeps_clear_of_the_margin_of_a_flight_that_lands_before_it_starts(traffic):
    firm = crossing(traffic, time_margin_s=60, priority=Priority.MEDICAL)
    start_s = landing_s(firm) + 5
    lesser = traffic.book("acme", trip(traffic.planner, 200, (200, 200), id="lesser", start_s=start_s), NOW_S)
    urgent = traffic.book("rival", replace(lesser.request, priority=Priority.MEDICAL), NOW_S)
    assert urgent.plan.visits == lesser.plan.visits
    assert envelope_gap_m([flight.plan for flight in traffic.flights.values()]) >= 10 - 0.01
