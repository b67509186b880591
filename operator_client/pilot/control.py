"""The phases of a flight, from waiting on the ground to the last landing. No step blocks."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from core.aircraft import AircraftProfile
from core.flights import FlightState, Telemetry, Velocity
from core.formats.times import iso_time
from operator_client.pilot.autopilot import AIRBORNE_M, MavlinkAutopilot
from operator_client.pilot.clock import PilotClock
from operator_client.pilot.commands import Commander
from operator_client.pilot.guidance import SPOOL_UP_S, Guidance
from operator_client.pilot.preflight import misplacement
from operator_client.pilot.reporter import Reporter
from operator_client.pilot.setpoints import LAST_METRE_M, SmoothTrack, stop_and_land

log = logging.getLogger("airlane.pilot")

ACTIVATE_AHEAD_S, ARM_AHEAD_S = 10.0, 6.0
LIFT_OFF_WAIT_S = 4.5
MOST_MISSED_TAKE_OFFS = 3
NEW_PLAN_WAIT_S = 30.0
"""How long an aircraft that has missed its take-off waits to be given another."""
LINK_SILENCE_S, LINK_WAIT_S = 2.0, 120.0
TOUCH_BELOW_M = 0.3
"""At a short stop the setpoint lies this far under the ground, so that the aircraft rests on it."""
SLOW_LANDING_BELOW_M = 8.0
"""ArduCopter's LAND keeps to its touchdown speed only below 10 m above home, wherever the ground is."""
RESTING_MPS, RESTING_AFTER_S = 0.1, 2.0


@dataclass(frozen=True, slots=True)
class PilotResult:
    failure: str
    """Why the flight was not flown to its end, if it was not."""
    must_end: bool = False
    """Whether the aircraft is on the ground for good, with a flight that is under way."""


class FlightControl:
    """Call `step` ten times a second until it returns a result."""

    def __init__(
        self, autopilot: MavlinkAutopilot, reporter: Reporter, profile: AircraftProfile, clock: PilotClock
    ) -> None:
        self._autopilot, self._reporter, self._profile, self._clock = autopilot, reporter, profile, clock
        self._commander, self._guidance = (
            Commander(autopilot, clock),
            Guidance(reporter.flight, profile, autopilot.ground),
        )
        self._phase: Callable[[Telemetry, float], PilotResult | None] = self._wait
        self._phase_from_s = clock.now_s()
        self._late_from_s, self._missed_s, self._misses = math.inf, math.inf, 0
        self._has_flown = self._has_arrived = self._is_link_lost = False
        self._intervention = self._obstacle = self._failure = ""

    def step(self) -> PilotResult | None:
        autopilot = self._autopilot
        autopilot.poll()
        if self._is_link_lost != (autopilot.silent_s > LINK_SILENCE_S):
            self._is_link_lost = not self._is_link_lost
            log.warning("the link to the autopilot is %s", "lost" if self._is_link_lost else "back")
        if self._is_link_lost or autopilot.telemetry is None:
            is_over = autopilot.silent_s > LINK_WAIT_S
            return PilotResult(f"nothing was heard from the autopilot for {LINK_WAIT_S:g} s") if is_over else None
        self._guidance.follow(self._reporter.flight)
        if not self._intervention and (change := self._commander.intervention()):
            self._intervention = f"{change}, and not by the pilot"
            self._enter(self._stand_by, f"{self._intervention}: no more commands are sent")
        return self._phase(autopilot.telemetry, self._clock.now_s())

    def let_go(self) -> str:
        """Leave the aircraft at rest, since no more steps will follow. Returns what it is left doing."""
        aircraft = self._autopilot.telemetry
        if self._intervention or self._is_link_lost or aircraft is None:
            return "the aircraft was not under the pilot's command"
        if self._phase == self._wait:
            self._commander.disarm()
            return "the aircraft is on the ground"
        if self._phase != self._fly:
            self._commander.land()
            return "the aircraft is landing"
        track = stop_and_land(aircraft, self._profile, hover_s=2 * LINK_WAIT_S, ground=self._autopilot.ground)
        stop = track.at(aircraft.time_s + LINK_WAIT_S)
        self._autopilot.send_setpoint(replace(stop, velocity=Velocity(0.0, 0.0, 0.0)))
        return "the aircraft is hovering in GUIDED; take it over"

    def _enter(self, phase: Callable[[Telemetry, float], PilotResult | None], news: str) -> None:
        self._phase, self._phase_from_s = phase, self._clock.now_s()
        self._late_from_s = math.inf
        log.info("%s", news)

    def _wait(self, aircraft: Telemetry, now_s: float) -> PilotResult | None:
        flight, sortie = self._guidance.flight, self._guidance.next_sortie(now_s)
        if self._failure:
            return self._finish(self._failure)
        if not flight.state.is_open or flight.state is FlightState.CONTINGENT or not (sortie or flight.hold_id):
            cause = f"it is {flight.state} ({flight.note})" if not flight.state.is_open else "it has no way on"
            return self._finish("" if self._has_arrived else f"flight {flight.request.id} was not completed: {cause}")
        if not sortie and now_s > self._missed_s + NEW_PLAN_WAIT_S:
            return self._finish(f"the take-off was missed: {self._obstacle}")
        if sortie and now_s >= sortie.start_s - ACTIVATE_AHEAD_S:
            self._reporter.is_active = True
        if sortie and now_s >= sortie.start_s - ARM_AHEAD_S:
            return self._start(sortie, aircraft, now_s)
        self._commander.disarm()
        self._late_from_s = math.inf
        return None

    def _start(self, sortie: SmoothTrack, aircraft: Telemetry, now_s: float) -> PilotResult | None:
        """An aircraft that is too late stays down. Its reports show that, and the USS takes its plan away."""
        if now_s > self._late_from_s + NEW_PLAN_WAIT_S or self._misses >= MOST_MISSED_TAKE_OFFS:
            return self._finish(f"the take-off was missed: {self._obstacle}")
        obstacle = self._get_ready(sortie, aircraft)
        if now_s < sortie.start_s - SPOOL_UP_S:
            return None
        in_time = now_s < sortie.start_s + SPOOL_UP_S and (
            sortie.at(now_s + SPOOL_UP_S).height_m < self._profile.envelope_vertical_m / 2
        )
        if in_time and not obstacle:
            self._autopilot.mark_ground()
            self._commander.take_off()
            self._has_flown, self._has_arrived, self._misses = True, False, 0
            self._missed_s = math.inf
            self._enter(self._take_off, f"taking off, to land at {iso_time(sortie.end_s)}")
        elif not in_time and self._late_from_s == math.inf:
            self._late_from_s, self._missed_s, self._misses = now_s, now_s, self._misses + 1
            self._obstacle = obstacle or "the plan came too late to arm for it"
            log.warning("the take-off was missed: %s", self._obstacle)
        return None

    def _get_ready(self, sortie: SmoothTrack, aircraft: Telemetry) -> str:
        """Arm, and say what still stands in the way of a take-off."""
        obstacle = misplacement(aircraft, sortie.start, self._profile)
        if not obstacle and not self._reporter.confirms(self._guidance.flight):
            obstacle = f"the USS has not confirmed the plan ({self._reporter.fault or 'no answer yet'})"
        if obstacle:
            self._commander.disarm()
            return obstacle
        if not self._commander.arm():
            return f"the autopilot has not armed ({self._autopilot.warning or 'it does not say why'})"
        return "" if self._commander.has_motors_running else "the motors have not started"

    def _take_off(self, aircraft: Telemetry, now_s: float) -> None:
        sortie = self._guidance.planned(now_s)
        if sortie is None or now_s > sortie.last_metre_s:
            self._enter(self._land, "the take-off is called off")
        elif not self._autopilot.is_landed and aircraft.height_m > AIRBORNE_M:
            self._phase = self._fly
        elif now_s > self._phase_from_s + LIFT_OFF_WAIT_S:
            self._failure = f"the aircraft did not lift off within {LIFT_OFF_WAIT_S:g} s"
            self._enter(self._land, self._failure)
        else:
            self._commander.take_off()

    def _fly(self, aircraft: Telemetry, now_s: float) -> None:
        track = self._guidance.track(aircraft, now_s)
        if self._autopilot.is_landed:  # At a short stop, or on ground that is higher than the map has it.
            is_there = not misplacement(aircraft, track.at(track.end_s).position, self._profile)
            self._has_arrived = is_there and self._guidance.is_final(track)
            self._on_ground()
            return
        setpoint = track.at(now_s)
        is_down = now_s >= track.last_metre_s and aircraft.height_m < LAST_METRE_M + self._profile.envelope_vertical_m
        is_short_stop = self._guidance.is_short_stop(track)
        if is_down and not is_short_stop and self._lands_gently(aircraft, now_s - track.last_metre_s):
            self._has_arrived = self._guidance.is_final(track)
            self._commander.land()
            self._enter(self._land, "touching down")
        elif is_down and not (is_short_stop and self._autopilot.ground.is_flat):
            self._autopilot.send_setpoint(track.touching_down(now_s, self._profile.touchdown_mps))
        else:
            self._autopilot.send_setpoint(
                replace(setpoint, height_m=-TOUCH_BELOW_M) if now_s > track.end_s else setpoint
            )

    def _lands_gently(self, aircraft: Telemetry, descended_s: float) -> bool:
        """Whether LAND may take over. High above home it would speed up, so it must wait for the ground."""
        is_resting = aircraft.velocity is not None and aircraft.velocity.up_mps > -RESTING_MPS
        return self._autopilot.above_home_m < SLOW_LANDING_BELOW_M or (is_resting and descended_s > RESTING_AFTER_S)

    def _land(self, aircraft: Telemetry, now_s: float) -> None:
        if self._autopilot.is_armed:
            self._commander.land()
        else:
            self._on_ground()

    def _on_ground(self) -> None:
        """An aircraft that has landed where no plan put it does not take off again."""
        if self._guidance.is_unplanned:
            flight = self._guidance.flight
            self._failure = f"the aircraft landed off its plan; the flight is {flight.state} ({flight.note})"
        self._enter(self._wait, "landed")

    def _stand_by(self, aircraft: Telemetry, now_s: float) -> PilotResult | None:
        if self._autopilot.is_armed:
            self._reporter.is_active |= not self._autopilot.is_landed
            self._has_flown |= not self._autopilot.is_landed
            return None
        return PilotResult(self._intervention, self._must_end(now_s))

    def _finish(self, failure: str) -> PilotResult | None:
        self._commander.disarm()
        return None if self._autopilot.is_armed else PilotResult(failure, self._must_end(self._clock.now_s()))

    def _must_end(self, now_s: float) -> bool:
        """A booking whose take-off is still to come, or that waits with no plan, is left as it is for another try."""
        flight = self._reporter.flight
        is_due = any(sortie[0, 0] <= now_s or self._misses > 0 for sortie in flight.plan.sorties)
        return flight.state.is_open and (self._has_flown or is_due)
