"""The checks of the booking, the clock and the aircraft. Each raises `CannotFly` with its cause."""

import logging
import math
from collections.abc import Callable
from functools import partial

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from core.aircraft import AircraftProfile
from core.errors import AirlaneError
from core.flights import Flight, FlightState, Telemetry
from core.formats.times import iso_time
from core.geo import Position
from operator_client.client import Client
from operator_client.pilot.autopilot import MavlinkAutopilot
from operator_client.pilot.clock import PilotClock
from operator_client.pilot.parameters import FENCE_PARAMETERS, ParameterRule, fence_breach, parameter_rules

log = logging.getLogger("airlane.pilot")

SHORTEST_NOTICE_S = 4.0
"""What arming and spooling up take."""
HEARTBEAT_WAIT_S = 10.0
READY_WAIT_S = 120.0
PARAMETER_WAIT_S = 10.0
CLOCK_SHARE = 0.2
"""The share of the envelope that the clock's error may use up at full speed."""
GNSS_CLOCK_WARNING_S = 2.0
_POLL_EVERY_S, _ASK_EVERY_S = 0.1, 1.0
_MULTICOPTERS = {
    getattr(mavlink, f"MAV_TYPE_{frame}")
    for frame in ("TRICOPTER", "QUADROTOR", "HEXAROTOR", "OCTOROTOR", "DECAROTOR", "DODECAROTOR", "COAXIAL")
}


class CannotFly(AirlaneError):
    """A check failed, and the aircraft has not been armed."""


def check_booking(client: Client, flight_id: str, clock: PilotClock) -> AircraftProfile:
    """Returns the limits of the map's trajectories."""
    flight = client.flight(flight_id)
    _check_open(flight)
    if (profile := client.airspace().settings.aircraft) is None:
        raise CannotFly(
            f"flight {flight_id} is not flyable: the USS's map is for the ideal aircraft, which turns and stops at "
            "once; build the map with --aircraft multicopter"
        )
    _check_clock(client, clock, CLOCK_SHARE * profile.envelope_horizontal_m / profile.speed_mps)
    next_take_off(flight, clock.now_s())
    return profile


def next_take_off(flight: Flight, now_s: float) -> tuple[float, Position] | None:
    """When and where a flight that is on the ground goes on. None if it is held there."""
    name = f"flight {flight.request.id}"
    _check_open(flight)
    if flight.state is FlightState.CONTINGENT:
        raise CannotFly(f"{name} is contingent, and has no plan to fly")
    sortie = next((sortie for sortie in flight.plan.sorties if sortie[-1, 0] > now_s), None)
    if sortie is None:
        if flight.hold_id:
            return None
        raise CannotFly(f"{name} has nothing left to fly")
    take_off_s, lat, lon, _ = sortie[0].tolist()
    if take_off_s < now_s + SHORTEST_NOTICE_S:
        raise CannotFly(
            f"it is too late to start {name}: its take-off time is {iso_time(take_off_s)}, it is "
            f"{iso_time(math.floor(now_s))}, and arming takes {SHORTEST_NOTICE_S:g} s; book it with a later start"
        )
    return take_off_s, Position(lat, lon)


def misplacement(aircraft: Telemetry, start: Position, profile: AircraftProfile) -> str:
    """Why the aircraft cannot take off from where it stands, if it cannot."""
    if (away_m := aircraft.position.distance_m(start)) <= profile.envelope_horizontal_m:
        return ""
    return (
        f"the aircraft is {away_m:,.1f} m from the take-off point, {start.lat:.7f},{start.lon:.7f}, "
        f"and must be within {profile.envelope_horizontal_m:g} m"
    )


class AircraftChecks:
    def __init__(self, autopilot: MavlinkAutopilot, profile: AircraftProfile, clock: PilotClock) -> None:
        self._autopilot, self._profile, self._clock = autopilot, profile, clock

    def run(self, current_flight: Callable[[], Flight], *, set_parameters: bool) -> None:
        """Parameters are written last, so an aircraft that is refused for another cause keeps its own."""
        autopilot, rules = self._autopilot, parameter_rules(self._profile)
        self._check_kind()
        self._read_parameters([rule.name for rule in rules])
        if not set_parameters:
            self._check_parameters(rules)
        self._wait_until_ready(current_flight)
        if autopilot.is_armed:
            raise CannotFly("the aircraft is armed; the pilot starts only with one that is disarmed on the ground")
        assert autopilot.telemetry is not None
        flight = current_flight()
        take_off = next_take_off(flight, self._clock.now_s())
        if take_off and (fault := misplacement(autopilot.telemetry, take_off[1], self._profile)):
            raise CannotFly(fault)
        if fault := fence_breach(autopilot.parameters, flight.plan, autopilot.telemetry.position):
            raise CannotFly(f"the autopilot's fence is in the way: {fault}")
        if set_parameters:
            self._set_parameters(rules)
        self._compare_gnss_time()

    def _check_kind(self) -> None:
        autopilot, connection = self._autopilot, self._autopilot.connection
        if not self._wait(lambda: "HEARTBEAT" in autopilot.latest, HEARTBEAT_WAIT_S):
            cause = connection.fault or f"no heartbeat in {HEARTBEAT_WAIT_S:g} s"
            raise CannotFly(f"no autopilot answers at {connection.address}: {cause}")
        heartbeat = autopilot.latest["HEARTBEAT"]
        if heartbeat.autopilot != mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA or heartbeat.type not in _MULTICOPTERS:
            found = f"{_name('MAV_AUTOPILOT', heartbeat.autopilot)} on a {_name('MAV_TYPE', heartbeat.type)}"
            raise CannotFly(f"the autopilot is {found}; the pilot flies only multicopters that run ArduCopter")

    def _read_parameters(self, needed: list[str]) -> None:
        """A build with no fence lacks its parameters, so they are asked for first and not waited for."""
        known = self._autopilot.parameters

        def ask() -> None:
            for name in (*FENCE_PARAMETERS, *needed):
                if name not in known:
                    self._autopilot.ask_parameter(name)

        if not self._wait(lambda: all(name in known for name in needed), PARAMETER_WAIT_S, ask):
            missing = ", ".join(name for name in needed if name not in known)
            raise CannotFly(f"the autopilot did not give the parameters {missing}, which ArduCopter 4.5 has")

    def _check_parameters(self, rules: list[ParameterRule]) -> None:
        faults = [
            f"{rule.name} is {value:g} and must be {rule.nearest_allowed(value):g} for {rule.purpose}"
            for rule in rules
            if rule.nearest_allowed(value := self._autopilot.parameters[rule.name]) != value
        ]
        if faults:
            raise CannotFly(
                f"the autopilot cannot follow the profile {self._profile.name}: {'; '.join(faults)}. "
                "--set-parameters makes these changes"
            )

    def _set_parameters(self, rules: list[ParameterRule]) -> None:
        for rule in rules:
            old = self._autopilot.parameters[rule.name]
            if (new := rule.nearest_allowed(old)) == old:
                continue
            write = partial(self._autopilot.set_parameter, rule.name, new)
            if not self._wait(partial(self._obeys, rule), PARAMETER_WAIT_S, write):
                raise CannotFly(f"the autopilot did not accept {new:g} for {rule.name}")
            log.info("set %s from %g to %g", rule.name, old, new)

    def _obeys(self, rule: ParameterRule) -> bool:
        value = self._autopilot.parameters[rule.name]
        return rule.nearest_allowed(value) == value

    def _wait_until_ready(self, current_flight: Callable[[], Flight]) -> None:
        def ask() -> None:
            self._autopilot.run_arming_checks()
            try:
                next_take_off(current_flight(), self._clock.now_s())
            except CannotFly as error:
                raise CannotFly(f"{error}. The aircraft was not ready: {self._unready()}") from None

        if self._wait(lambda: not self._unready(), _ASK_EVERY_S):
            return
        log.info("waiting for the aircraft: %s", self._unready())
        if not self._wait(lambda: not self._unready(), READY_WAIT_S, ask):
            raise CannotFly(f"the aircraft is not ready after {READY_WAIT_S:g} s: {self._unready()}")

    def _unready(self) -> str:
        autopilot, checks = self._autopilot, mavlink.MAV_SYS_STATUS_PREARM_CHECK
        gnss, estimator, status = map(autopilot.latest.get, ("GPS_RAW_INT", "EKF_STATUS_REPORT", "SYS_STATUS"))
        if not gnss or gnss.fix_type < mavlink.GPS_FIX_TYPE_3D_FIX:
            return "it has no GNSS fix"
        if not autopilot.telemetry or not estimator or not estimator.flags & mavlink.EKF_POS_HORIZ_ABS:
            return "its position estimate does not use GNSS yet"
        if status and status.onboard_control_sensors_enabled & ~status.onboard_control_sensors_health & checks:
            return f"its arming checks fail ({autopilot.warning or 'it does not say why'})"
        return ""

    def _compare_gnss_time(self) -> None:
        """Only a warning: separation rests on the USS's clock, and the autopilot's is not used."""
        said = self._autopilot.latest.get("SYSTEM_TIME")
        ahead_s = self._clock.now_s() - said.time_unix_usec / 1e6 if said and said.time_unix_usec else 0.0
        if abs(ahead_s) > GNSS_CLOCK_WARNING_S:
            log.warning("the autopilot's GNSS time differs from the USS's clock by %.0f s", abs(ahead_s))

    def _wait(self, is_done: Callable[[], bool], timeout_s: float, ask: Callable[[], None] = lambda: None) -> bool:
        until_s, asked_s = self._clock.now_s() + timeout_s, -math.inf
        while True:
            self._autopilot.poll()
            if is_done():
                return True
            if (now_s := self._clock.now_s()) > until_s:
                return False
            if now_s >= asked_s + _ASK_EVERY_S:
                asked_s = now_s
                ask()
            self._clock.sleep(_POLL_EVERY_S)


def _check_open(flight: Flight) -> None:
    if not flight.state.is_open:
        raise CannotFly(f"flight {flight.request.id} is {flight.state} ({flight.note})")


def _check_clock(client: Client, clock: PilotClock, limit_s: float) -> None:
    """The USS read its clock at some moment of the round trip, so the quickest of several bounds the error best."""
    samples = []
    for _ in range(5):
        sent_s, uss_s, answered_s = clock.now_s(), client.terms().server_time_s, clock.now_s()
        samples.append(((answered_s - sent_s) / 2, (sent_s + answered_s) / 2 - uss_s))
    doubt_s, ahead_s = min(samples)
    if abs(ahead_s) - doubt_s > limit_s:
        raise CannotFly(
            f"this computer's clock is {abs(ahead_s):,.2f} s {'ahead of' if ahead_s > 0 else 'behind'} the USS's, "
            f"and must be within {limit_s:.2f} s; synchronise both with NTP or GNSS"
        )


def _name(enum: str, value: int) -> str:
    entry = mavlink.enums[enum].get(value)
    return entry.name.removeprefix(f"{enum}_") if entry else f"{enum} {value}"
