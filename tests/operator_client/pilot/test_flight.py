"""The pilot, a real USS and a MAVLink stand-in. test_arducopter.py flies the real autopilot."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from core.flights import FlightState, Plan
from core.requests import Group, Stop
from core.zones import ZoneKind
from operator_client import ReportReply
from operator_client.pilot.flight import FlightNotCompleted
from tests.support.mavlink_stand_in import GUIDED, LAND, LOITER
from tests.support.pilot import PilotBench, circle, junction

SETPOINT = "SET_POSITION_TARGET_GLOBAL_INT"


@pytest.fixture
def bench(tmp_path):
    with PilotBench(tmp_path) as bench:
        yield bench


def take_off_s(flight, sortie=0):
    return flight.plan.sorties[sortie][0, 0]


def take_plan_away(bench, flight, **changes):
    """From now on the pilot's reports are answered here, with a version that has nothing to fly."""
    flight = replace(flight, version=99, plan=Plan(flight.plan.steps[:0], (), ()), **changes)
    bench.pilot_client.report = lambda _: [ReportReply("a", flight.version, flight.state, flight)]
    bench.pilot_client.activate = lambda *_, **__: flight


def interrupt():
    raise KeyboardInterrupt


def test_a_flight_with_ground_stops_is_flown_inside_its_envelope_and_ended(bench):
    stops = Group((junction(0.5),), Stop.LAND, 20), Group((junction(1),), Stop.LAND, 0)
    flight = bench.book(*stops, to=(1, 0.5))
    bench.fly()
    assert bench.is_inside_envelope()
    assert bench.is_parked_at(junction(1, 0.5))
    assert bench.events() == ["approved", "activated", "ended"]
    assert bench.aircraft.take_offs_s[:2] == pytest.approx([take_off_s(flight), take_off_s(flight, 1)], abs=0.5)
    assert len(bench.aircraft.armings_s) >= 2
    assert not len(bench.aircraft.times_of("PARAM_SET"))


def test_a_landing_on_higher_ground_completes_the_flight(bench):
    bench.clock.at(take_off_s(bench.book(to=(0.3, 0))) + 20, partial(setattr, bench.aircraft, "ground_m", 2.2))
    bench.fly()
    assert (len(bench.aircraft.take_offs_s), bench.aircraft.armed) == (1, False)
    assert bench.operator.flight("a").state is FlightState.ENDED


def test_a_new_version_is_followed_round_a_zone(bench):
    flight, reports = bench.book(to=(2, 0)), []
    bench.clock.at(take_off_s(flight) + 10, lambda: bench.authority.add_zone(circle("works", junction(1.5), 10)))
    bench.clock.at(take_off_s(flight) + 11, lambda: reports.append(bench.operator.last_report("a")))
    bench.fly()
    assert bench.events() == ["approved", "activated", "rerouted", "ended"]
    assert bench.is_inside_envelope()
    assert bench.is_parked_at(junction(2))
    assert bench.aircraft.true_track()[:, 1].max() == pytest.approx(junction(1, 1).lat, abs=5e-5)
    assert reports[0].velocity.up_mps > 1


def test_setpoints_go_on_while_the_uss_is_slow_and_after_it_has_stopped(bench, caplog):
    flight, report = bench.book(), bench.pilot_client.report

    def slow_report(reports):
        bench.clock.sleep(4)
        return report(reports)

    bench.clock.at(take_off_s(flight) + 2, partial(setattr, bench.pilot_client, "report", slow_report))
    bench.clock.at(take_off_s(flight) + 25, bench.uss.stop)
    bench.fly()
    bench.uss.start()
    assert np.diff(bench.aircraft.times_of(SETPOINT)).max() < 0.11
    assert bench.is_inside_envelope()
    assert bench.is_parked_at(junction(1))
    assert "out of touch with the USS" in caplog.text


@pytest.mark.parametrize("ahead_s", [4, 1])
def test_a_flight_cancelled_at_the_last_moment_stays_on_the_ground(bench, ahead_s):
    bench.clock.at(take_off_s(bench.book()) - ahead_s - 0.3, lambda: bench.operator.cancel("a"))
    with pytest.raises(FlightNotCompleted, match="it is cancelled"):
        bench.fly()
    assert bench.aircraft.armings_s
    assert not bench.aircraft.take_offs_s
    assert not bench.aircraft.armed


def test_a_flight_that_is_moved_takes_off_at_its_new_time(bench):
    flight = bench.book()
    later_s = take_off_s(flight) + 20

    def move():
        bench.operator.change(replace(flight.request, start_s=later_s), version=bench.operator.flight("a").version)

    bench.clock.at(take_off_s(flight) - 3, move)
    bench.clock.at(later_s + 20, interrupt)
    with pytest.raises(FlightNotCompleted, match="interrupted: the aircraft is hovering"):
        bench.fly()
    assert bench.aircraft.take_offs_s == pytest.approx([later_s], abs=0.5)
    for _ in range(100):
        bench.clock.sleep(0.1)
    assert (bench.aircraft.mode, bench.aircraft.landed) == (GUIDED, False)
    assert np.abs(bench.aircraft.velocity).max() < 0.1


def test_no_take_off_is_made_without_the_uss(bench):
    bench.clock.at(take_off_s(bench.book()) - 5, bench.uss.stop)
    with pytest.raises(FlightNotCompleted, match="take-off was missed: the USS has not confirmed"):
        bench.fly()
    assert not bench.aircraft.take_offs_s
    assert not bench.aircraft.armed


@pytest.mark.parametrize(("fault", "cause"), [("can_arm", "not armed .Arm: Battery low"), ("can_lift", "not lift off")])
def test_an_aircraft_that_stays_on_the_ground_frees_its_airspace(bench, fault, cause):
    bench.book()
    setattr(bench.aircraft, fault, False)
    with pytest.raises(FlightNotCompleted, match=cause):
        bench.fly()
    flight = bench.operator.flight("a")
    assert not (flight.state.is_open and flight.plan.sorties)
    assert not bench.aircraft.armed


def test_a_flight_that_loses_its_plan_after_a_missed_take_off_is_left_to_its_operator(bench):
    flight = bench.book()
    bench.aircraft.can_arm = False
    bench.clock.at(take_off_s(flight) + 5, partial(take_plan_away, bench, flight, hold_id="(operator)"))
    with pytest.raises(FlightNotCompleted, match=r"take-off was missed: .* change or cancel it"):
        bench.fly()
    assert bench.operator.flight("a").state.is_open


def test_a_held_flight_waits_on_the_ground_and_in_the_air_and_goes_on(bench):
    start_s, authority = take_off_s(bench.book(to=(2, 0))), bench.authority
    for name, from_s, to_s in (("storm", -8, 10), ("squall", 45, 60)):
        hold = circle(name, junction(1), 400, ZoneKind.HOLD)
        bench.clock.at(start_s + from_s, partial(authority.add_zone, hold))
        bench.clock.at(start_s + to_s, partial(authority.remove_zone, name))
    bench.fly()
    assert [kind for kind in bench.events() if kind in ("held", "resumed")] == ["held", "resumed"] * 2
    assert len(bench.aircraft.take_offs_s) == 1
    assert bench.aircraft.take_offs_s[0] > start_s + 10
    assert bench.is_parked_at(junction(2))


def test_a_contingent_aircraft_stops_hovers_and_lands(bench):
    start_s = take_off_s(flight := bench.book(to=(2, 0)))
    bench.clock.at(start_s + 22, partial(take_plan_away, bench, flight, state=FlightState.CONTINGENT))
    with pytest.raises(FlightNotCompleted, match="landed off its plan"):
        bench.fly()
    track = bench.aircraft.true_track()
    assert np.ptp(track[(track[:, 0] > start_s + 45) & (track[:, 0] < start_s + 80), 3]) < 0.1
    assert (track[-1, 3], bench.aircraft.armed) == (0, False)
    assert bench.operator.flight("a").state is FlightState.ENDED


def test_a_person_who_changes_mode_keeps_the_aircraft_and_the_uss_keeps_hearing_of_it(bench):
    taken_s, reports = take_off_s(bench.book()) + 6, []
    for after_s, mode in ((0, LOITER), (8, GUIDED), (12, LAND)):
        bench.clock.at(taken_s + after_s, partial(setattr, bench.aircraft, "mode", mode))
    bench.clock.at(taken_s + 15, lambda: reports.append(bench.operator.last_report("a")))
    with pytest.raises(FlightNotCompleted, match="the mode was changed to LOITER"):
        bench.fly()
    assert bench.aircraft.received[-1][0] < taken_s + 0.2
    assert reports[0].time_s > taken_s + 14
    assert bench.operator.flight("a").state is FlightState.ENDED


def test_an_aircraft_that_a_person_disarms_is_not_armed_again(bench):
    bench.clock.at(take_off_s(bench.book()) - 4, partial(setattr, bench.aircraft, "armed", False))
    with pytest.raises(FlightNotCompleted, match="the aircraft was disarmed"):
        bench.fly()
    assert len(bench.aircraft.armings_s) == 1
    assert bench.operator.flight("a").state.is_open


def test_after_a_lost_link_the_aircraft_is_replanned_from_where_it_stopped(bench):
    lost_s, reports = take_off_s(bench.book(to=(2, 0))) + 22, []
    bench.clock.at(lost_s, partial(setattr, bench.aircraft, "is_linked", False))
    bench.clock.at(lost_s + 14, lambda: reports.append(bench.operator.last_report("a")))
    bench.clock.at(lost_s + 14, bench.uss.settle)
    bench.clock.at(lost_s + 15, partial(setattr, bench.aircraft, "is_linked", True))
    bench.fly()
    assert reports[0].time_s < lost_s + 0.2
    assert "link_lost" in bench.events()
    assert bench.is_parked_at(junction(2))


def test_refused_reports_are_shown_and_the_flight_goes_on(bench, caplog):
    start_s, report = take_off_s(bench.book(to=(0.5, 0))), bench.pilot_client.report

    def refused(reports):
        return [replace(reply, error=f"it is {bench.clock():.1f}") for reply in report(reports)]

    bench.clock.at(start_s + 5, partial(setattr, bench.pilot_client, "report", refused))
    bench.clock.at(start_s + 20, partial(setattr, bench.pilot_client, "report", report))
    bench.fly()
    assert bench.is_parked_at(junction(0.5))
    assert (caplog.text.count("telemetry was refused: it is"), "out of touch" in caplog.text) == (2, False)
