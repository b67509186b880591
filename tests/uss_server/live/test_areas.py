"""Area bookings among lane flights, zones, other areas and other USSs' intents."""

import math
from dataclasses import astuple, replace
from datetime import datetime

import pytest

from core.area_bookings import AreaBooking, AreaKey
from core.errors import InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import Flight, FlightState, Reason, Rejection
from core.intents import UNKNOWN_PRIORITY, Intent
from core.requests import Priority
from core.zones import Volume, Window, Zone, ZoneKind
from tests.support.airspaces import NOW_S
from tests.support.areas import box, held
from tests.support.live import Scene, circle, grid_airspace

CITY = grid_airspace().city
MIDDLE, BLOCK = box(CITY, -30, -30, 30, 30), box(CITY, 30, 30, 70, 70)
"""Over the central junction, and between the streets."""
ACTIVATED, NONCONFORMING, CONTINGENT = FlightState.ACTIVATED, FlightState.NONCONFORMING, FlightState.CONTINGENT
KEY, OTHER = AreaKey("acme", "survey"), AreaKey("rival", "roof")


@pytest.fixture
def ideal():
    return Scene()


def book(scene, area=MIDDLE, key=KEY, **fields):
    return scene.traffic.book_area(key, held(area, **fields), scene.now_s)


def change(scene, area=MIDDLE, key=KEY, **fields):
    return scene.traffic.change_area(key, held(area, **fields), scene.now_s)


def foreign(scene, area=MIDDLE, **fields):
    scene.traffic.set_foreign_intents({"theirs": area and held(area, **fields)}, scene.now_s)


def kinds(scene, key=KEY):
    scene.commit()
    return [event.kind.removeprefix("area_") for event in scene.events if event.area and event.area.key == key]


@pytest.mark.parametrize("priority", Priority)
def test_a_flight_of_any_priority_goes_round(scene, priority):
    book(scene)
    assert scene.closest_m(scene.book(priority=priority), (0, 0, 40)) > 90
    assert kinds(scene) == ["booked"]


def test_a_flight_passes_over_a_low_area(ideal):
    book(ideal, upper_m=19.5)
    assert ideal.closest_m(ideal.book(), (0, 0, 30)) < 11


def test_an_area_that_meets_a_flight_is_told_when_it_is_free_and_not_whose_it_is(scene):
    flight = scene.book(operator="rival", id="secret", after_s=100)
    rejection = book(scene)
    assert (rejection.reason, "rival" in rejection.message, "secret" in rejection.message) == ("conflict", False, False)
    free_s = datetime.fromisoformat(rejection.message.rpartition(" ")[2]).timestamp()
    assert NOW_S + 100 < free_s <= flight.plan.sorties[0][-1, 0] + 60
    assert isinstance(book(scene, start_s=free_s), AreaBooking)


@pytest.mark.parametrize(("north_m", "fits"), [(9.5, False), (10.5, True)])
def test_an_area_keeps_the_separation_from_a_booked_flight(ideal, north_m, fits):
    ideal.book()
    assert isinstance(book(ideal, box(CITY, 30, north_m, 70, 70)), AreaBooking) == fits


def test_an_area_cannot_grow_into_a_flight_in_small_steps(ideal):
    ideal.book()
    book(ideal, box(CITY, 30, 10.2, 70, 70))
    outcomes = [change(ideal, box(CITY, 30, 10.2 - 0.04 * step, 70, 70)) for step in range(1, 8)]
    assert isinstance(outcomes[-1], Rejection)
    assert CITY.frame.to_metres(*astuple(ideal.traffic.areas[KEY].intent.volumes[0].area.outline[0]))[1] >= 10


def test_a_higher_priority_displaces_a_flight_on_the_ground_and_never_one_in_the_air(scene):
    waiting = scene.book(id="waiting", after_s=200)
    assert isinstance(book(scene, start_s=NOW_S + 150, priority=1), AreaBooking)
    assert scene.kinds(waiting) == ["approved", "displaced"]
    assert scene.closest_m(waiting, (0, 0, 40)) > 90
    flying = scene.book((-200, 200), (200, 200), id="flying")
    scene.wait(math.ceil(flying.plan.sorties[0][0, 0] - NOW_S) + 2)
    assert book(scene, box(CITY, 80, 180, 120, 220), OTHER, priority=10**6).reason is Reason.CONFLICT
    assert scene[flying].plan == flying.plan


@pytest.mark.parametrize(
    ("area", "fields", "fits"),
    [
        (box(CITY, 79, 30, 90, 70), {}, False),
        (box(CITY, 81, 30, 90, 70), {}, True),
        (BLOCK, {"lower_m": 59}, False),
        (BLOCK, {"lower_m": 60}, True),
        (box(CITY, 76, 30, 90, 70), {"lower_m": 56}, False),
        (BLOCK, {"start_s": NOW_S + 599}, False),
        (BLOCK, {"start_s": NOW_S + 600}, True),
    ],
)
def test_areas_keep_the_separation_from_each_other(ideal, area, fields, fits):
    book(ideal, BLOCK, upper_m=50)
    assert isinstance(book(ideal, area, OTHER, **fields), AreaBooking) == fits


def test_a_higher_priority_cancels_an_area_only_until_it_begins(ideal):
    book(ideal, start_s=NOW_S + 60)
    assert isinstance(book(ideal, key=OTHER, priority=1), AreaBooking)
    assert (kinds(ideal), list(ideal.traffic.areas)) == (["booked", "cancelled"], [OTHER])
    assert book(ideal, priority=2).reason is Reason.CONFLICT


def test_a_zone_bars_an_area_off_the_lanes_too_but_only_in_its_band_and_time(ideal):
    zone = Zone("crane", (Volume(box(CITY, 45, 45, 55, 55), lower_m=60),), (Window(NOW_S, NOW_S + 900),))
    ideal.traffic.add_zone(zone, "faa", NOW_S)
    assert (
        str(book(ideal, BLOCK)) == "zone: the area meets zone crane; it is free for as long from 2027-01-15T08:15:00Z"
    )
    assert isinstance(book(ideal, BLOCK, upper_m=60), AreaBooking)
    assert isinstance(book(ideal, BLOCK, OTHER, start_s=NOW_S + 900), AreaBooking)


def test_an_area_under_a_later_hold_is_told_and_cannot_be_activated_until_that_goes(ideal):
    book(ideal)
    ideal.traffic.add_zones([circle(ideal.traffic, "try", 0, 0, 50)], "faa", NOW_S, dry_run=True)
    ideal.traffic.add_zone(circle(ideal.traffic, "storm", 0, 0, 900, kind=ZoneKind.HOLD), "faa", NOW_S)
    assert ideal.traffic.areas[KEY].conflicts == ("hold storm",)
    assert change(ideal, state=ACTIVATED).reason is Reason.ZONE
    ideal.traffic.remove_zone("storm", "faa", NOW_S)
    assert change(ideal, state=ACTIVATED).conflicts == ()
    assert kinds(ideal) == ["booked", "conflict", "changed", "changed"]


def test_an_activated_area_under_a_zone_may_only_shrink(ideal):
    book(ideal, state=ACTIVATED)
    ideal.traffic.add_zone(circle(ideal.traffic, "fire", 0, 0, 10), "faa", NOW_S)
    assert change(ideal, state=ACTIVATED, for_s=900).reason is Reason.ZONE
    assert change(ideal, box(CITY, 5, -30, 30, 30), state=ACTIVATED).conflicts == ("zone fire",)
    assert change(ideal, box(CITY, 15, -30, 30, 30), state=ACTIVATED).conflicts == ()


def test_airspace_protected_for_a_silent_aircraft_bars_an_area_and_warns_a_booked_one(scene):
    flight = scene.book()
    beside = box(CITY, -200, 25, 0, 60)
    book(scene, beside)
    scene.wait(math.ceil(flight.plan.sorties[0][0, 0] - NOW_S))
    scene.fly(20, flight)
    scene.wait(15)
    assert scene.traffic.areas[KEY].conflicts == ("airspace that is kept for an aircraft",)
    assert "kept for an aircraft" in book(scene, box(CITY, -200, -60, 0, -25), OTHER).message
    scene.traffic.end(flight.key, scene.now_s)
    assert kinds(scene) == ["booked", "conflict", "changed"]


@pytest.mark.parametrize("overlaps", [True, False])
@pytest.mark.parametrize(
    ("theirs", "fits"),
    [({"priority": 100}, False), ({"priority": 7}, False), ({"priority": -3}, True), ({"is_constraint": True}, False)],
)
def test_a_foreign_intent_bars_an_area_unless_its_priority_is_lower(overlaps, theirs, fits):
    scene = Scene(equal_priority_overlaps=overlaps)
    foreign(scene, **theirs)
    assert isinstance(book(scene, box(CITY, 29.98, 0, 60, 30), priority=7), AreaBooking) == fits
    assert isinstance(book(scene, box(CITY, -60, 0, -30.02, 30), OTHER, priority=7), AreaBooking)


def test_a_uss_that_does_not_answer_bars_new_areas_of_any_priority_and_disturbs_no_booked_one(ideal):
    book(ideal, BLOCK)
    foreign(ideal, box(CITY, -300, -300, 300, 300), priority=UNKNOWN_PRIORITY)
    assert "does not answer" in book(ideal, box(CITY, -70, -70, -30, -30), OTHER, priority=100).message
    assert kinds(ideal) == ["booked"]


def test_only_an_activated_area_may_change_within_a_conflict_that_it_had(ideal):
    book(ideal)
    foreign(ideal, priority=100)
    assert isinstance(change(ideal, for_s=500), Rejection)
    assert isinstance(change(ideal, state=ACTIVATED), Rejection)
    foreign(ideal, None)
    change(ideal, state=ACTIVATED)
    foreign(ideal, priority=100, state=ACTIVATED)
    assert change(ideal, state=ACTIVATED, for_s=900).conflicts == ("an operation of another USS",)
    assert change(ideal, box(CITY, 40, 40, 60, 60), state=ACTIVATED).conflicts == ()
    assert isinstance(change(ideal, state=ACTIVATED), Rejection)
    assert kinds(ideal) == ["booked", "conflict", "changed", "changed", "conflict", "changed", "changed"]


def test_an_area_that_leaves_its_volumes_moves_aircraft_and_warns_other_areas(scene):
    book(scene, box(CITY, 130, 30, 170, 70), state=ACTIVATED)
    book(scene, BLOCK, OTHER)
    flight = scene.book()
    scene.wait(math.ceil(flight.plan.sorties[0][0, 0] - NOW_S) + 2)
    stray = Intent((), held(box(CITY, 40, 5, 60, 60)).volumes, state=CONTINGENT)
    assert scene.traffic.change_area(KEY, stray, scene.now_s).state is CONTINGENT
    assert scene.closest_m(flight, (50, 0, 40)) > 40
    assert scene.traffic.areas[OTHER].conflicts == ("another area",)
    with pytest.raises(WrongState, match="contingent"):
        change(scene, state=ACTIVATED)
    assert scene.traffic.end_area(KEY, scene.now_s).state is FlightState.ENDED
    assert scene.traffic.areas[OTHER].conflicts == ()


def test_ending_an_area_lets_a_waiting_flight_go(ideal):
    flight = ideal.book(after_s=100)
    book(ideal, BLOCK)
    wall = held(box(CITY, -10, -300, 10, 300), for_s=9000).volumes
    ideal.traffic.change_area(KEY, replace(held(BLOCK), off_nominal_volumes=wall, state=NONCONFORMING), NOW_S)
    assert ideal[flight].hold_id
    ideal.traffic.end_area(KEY, NOW_S)
    assert ideal.kinds(flight) == ["approved", "held", "resumed"]


def test_each_of_several_volumes_holds_only_its_own_time(ideal):
    volumes = held(BLOCK).volumes + held(MIDDLE, start_s=NOW_S + 600).volumes
    ideal.traffic.book_area(KEY, Intent(volumes), NOW_S)
    assert ideal.closest_m(ideal.book(id="before"), (0, 0, 30)) < 11
    assert ideal.closest_m(ideal.book(id="during", after_s=700), (0, 0, 30)) > 90
    ideal.wait(1199)
    assert KEY in ideal.traffic.areas
    assert ideal.traffic.due(NOW_S + 1200)
    ideal.wait(1)
    assert (kinds(ideal), ideal.traffic.areas) == (["booked", "ended"], {})


def test_a_dry_run_and_a_roll_back_leave_nothing(ideal):
    flight, traffic = ideal.book(after_s=100), ideal.traffic
    ideal.commit()
    assert isinstance(traffic.book_area(KEY, held(MIDDLE, priority=1), NOW_S, dry_run=True), AreaBooking)
    assert not traffic.pending_events
    book(ideal, priority=1)
    traffic.rollback()
    assert (traffic.areas, traffic.flights[flight.key]) == ({}, flight)
    assert ideal.closest_m(ideal.book(id="next"), (0, 0, 30)) < 11
    book(ideal, BLOCK)
    ideal.commit()
    traffic.advance(NOW_S + 600)
    traffic.rollback()
    traffic.advance(NOW_S + 600)
    assert kinds(ideal) == ["booked", "ended"]


@pytest.mark.parametrize(
    ("fields", "error", "text"),
    [
        ({"start_s": NOW_S + 30 * 86_400 + 1}, InvalidInput, "30 days ahead"),
        ({"upper_m": math.inf}, InvalidInput, "ceiling"),
        ({"upper_m": 1e300}, InvalidInput, "to 20,000 m"),
        ({"upper_m": math.nan}, InvalidInput, "height"),
        ({"for_s": math.inf}, InvalidInput, "an end"),
        ({"priority": 2**31}, InvalidInput, "priority"),
        ({"off_nominal_volumes": held(BLOCK).volumes}, InvalidInput, "must be empty"),
        ({"state": NONCONFORMING}, WrongState, "cannot become"),
        ({"state": ACTIVATED, "start_s": NOW_S + 301}, WrongState, "cannot be active before"),
    ],
)
def test_an_area_that_the_standard_forbids_is_refused(ideal, fields, error, text):
    with pytest.raises(error, match=text):
        book(ideal, **fields)
    assert not ideal.traffic.areas


def test_an_area_that_is_over_is_rejected_and_a_stale_change_is_refused(ideal):
    assert book(ideal, start_s=NOW_S - 605).reason is Reason.PAST
    with pytest.raises(NotFound):
        change(ideal)
    book(ideal, start_s=NOW_S + 60)
    with pytest.raises(StaleVersion):
        ideal.traffic.change_area(KEY, held(BLOCK), NOW_S, version=2)
    assert ideal.traffic.end_area(KEY, NOW_S, version=1).state is FlightState.CANCELLED
    assert isinstance(ideal.book(), Flight)
