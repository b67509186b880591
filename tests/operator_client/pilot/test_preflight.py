import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from operator_client.pilot.flight import FlightNotCompleted, fly
from operator_client.pilot.preflight import CannotFly, check_booking
from tests.support.mavlink_stand_in import STOCK_PARAMETERS
from tests.support.operator import dead_address
from tests.support.pilot import PilotBench, SteppedClock


@pytest.fixture
def bench(tmp_path):
    with PilotBench(tmp_path) as bench:
        yield bench


def test_a_flight_that_is_late_ended_or_on_another_clock_is_refused(bench):
    bench.book()
    with pytest.raises(CannotFly, match=r"clock is 0\.50 s behind the USS's"):
        check_booking(bench.operator, "a", SteppedClock(bench.clock() - 0.5))
    bench.clock.sleep(10)
    with pytest.raises(CannotFly, match="too late to start flight a: its take-off time is 2027-01-05T14:00:12Z"):
        bench.fly()
    bench.clock.sleep(5)
    bench.operator.end("a")
    with pytest.raises(CannotFly, match="flight a is ended"):
        bench.fly()
    assert not bench.aircraft.received


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"autopilot": mavlink.MAV_AUTOPILOT_PX4}, "is PX4 on a QUADROTOR"),
        ({"vehicle": mavlink.MAV_TYPE_FIXED_WING}, "on a FIXED_WING"),
        ({"has_fix": False}, "too late to start .* it has no GNSS fix"),
        ({"armed": True}, "the aircraft is armed"),
        ({"place": [6.0, 8.0, 0.0]}, r"is 10\.0 m from the take-off point"),
        ({"parameters": {"WPNAV_SPEED": 1000}}, "did not give the parameters WPNAV_ACCEL, "),
        ({"parameters": STOCK_PARAMETERS | {"WPNAV_SPEED_DN": 100}}, "WPNAV_SPEED_DN is 100 and must be"),
        ({"parameters": STOCK_PARAMETERS | {"FENCE_ENABLE": 1, "FENCE_RADIUS": 50}}, "FENCE_RADIUS is 50 m"),
    ],
)
def test_an_aircraft_that_cannot_fly_it_is_refused_and_nothing_is_changed(bench, fields, cause):
    bench.book()
    vars(bench.aircraft).update(fields)
    with pytest.raises(CannotFly, match=cause):
        bench.fly()
    assert not bench.aircraft.armings_s
    assert not len(bench.aircraft.times_of("PARAM_SET"))
    assert bench.events() == ["approved"]


def test_a_port_with_no_autopilot_is_named(bench):
    bench.book()
    profile = check_booking(bench.operator, "a", bench.clock)
    with dead_address() as address, pytest.raises(CannotFly, match=f"at tcp:{address}: Connection refused"):
        fly(bench.pilot_client, "a", f"tcp:{address}", profile, bench.clock, terrain=None)


def test_only_the_parameters_that_fail_are_set_on_request(bench):
    bench.book(in_s=60)
    bench.aircraft.parameters |= {"WPNAV_ACCEL_Z": 50, "GUID_OPTIONS": 17, "GUID_TIMEOUT": 30, "WPNAV_SPEED": 1500}
    bench.clock.at(bench.clock() + 5, lambda: bench.operator.cancel("a"))
    with pytest.raises(FlightNotCompleted, match="cancelled"):
        bench.fly(set_parameters=True)
    assert bench.aircraft.parameters == STOCK_PARAMETERS | {"GUID_OPTIONS": 1, "WPNAV_SPEED": 1500}
    assert len(bench.aircraft.times_of("PARAM_SET")) == 3
