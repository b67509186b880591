"""One flight from the checks to its end."""

import logging
from contextlib import closing

from core.aircraft import AircraftProfile
from core.airspace.terrain import Terrain
from core.errors import AirlaneError
from core.flights import Flight
from core.formats.times import iso_time
from operator_client.client import Client
from operator_client.ground import Ground
from operator_client.pilot.autopilot import MavlinkAutopilot
from operator_client.pilot.clock import PilotClock
from operator_client.pilot.control import FlightControl, PilotResult
from operator_client.pilot.link import MavlinkConnection
from operator_client.pilot.preflight import AircraftChecks, next_take_off
from operator_client.pilot.reporter import Reporter

log = logging.getLogger("airlane.pilot")

STEP_S = 0.1


class FlightNotCompleted(AirlaneError):
    """The checks passed, but the aircraft did not reach the flight's last stop under the pilot's command."""


def fly(
    client: Client,
    flight_id: str,
    address: str,
    profile: AircraftProfile,
    clock: PilotClock,
    *,
    terrain: Terrain | None,
    set_parameters: bool = False,
) -> Flight:
    """Fly a flight that `check_booking` has passed, and return its last known version once the aircraft is disarmed.

    `terrain` is that of the USS's map.
    Give `client` a short timeout and no retries: a report that is late is better replaced than repeated.
    """
    with closing(MavlinkConnection(address, clock)) as connection:
        autopilot = MavlinkAutopilot(connection, clock, Ground(terrain))
        with Reporter(client, client.flight(flight_id), lambda: autopilot.telemetry, clock) as reporter:
            AircraftChecks(autopilot, profile, clock).run(lambda: reporter.flight, set_parameters=set_parameters)
            take_off = next_take_off(reporter.flight, clock.now_s())
            log.info("checks passed; %s", f"take-off at {iso_time(take_off[0])}" if take_off else "the flight is held")
            result = _control(FlightControl(autopilot, reporter, profile, clock), clock)
    if result.must_end:
        reporter.end_flight()
    if result.failure and not result.must_end and reporter.flight.hold_id:
        raise FlightNotCompleted(f"{result.failure}; the flight is waiting: change or cancel it")
    if result.failure:
        raise FlightNotCompleted(result.failure)
    return reporter.flight


def _control(control: FlightControl, clock: PilotClock) -> PilotResult:
    try:
        while True:
            began_s = clock.now_s()
            if (result := control.step()) is not None:
                return result
            clock.sleep(max(began_s + STEP_S - clock.now_s(), 0.0))
    except KeyboardInterrupt:
        return PilotResult(f"interrupted: {control.let_go()}")
    except Exception:
        log.error("%s", control.let_go())
        raise
