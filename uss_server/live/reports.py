"""The way of one report: it is checked, believed, and only then held against the plan."""

from collections.abc import Iterable

from core.errors import AirlaneError
from core.flights import FlightKey, FlightState, Telemetry
from uss_server.live.conformance import take_report_from_air
from uss_server.live.ground import take_report_from_ground
from uss_server.live.plausibility import above_ground, position_fault, time_fault
from uss_server.live.state import LiveState, NotRoutine
from uss_server.live.tracking import believe, is_on_ground, known_report


def take_report(live: LiveState, key: FlightKey, report: Telemetry) -> AirlaneError | None:
    """Returns why the report was dropped. It has then changed no flight."""
    if (flight := live.flights.get(key)) is None:
        return None
    try:
        with live.atomic():
            report = above_ground(live, flight, report)
            if fault := time_fault(live, flight, report) or position_fault(live, flight, report):
                return fault
            previous = known_report(live, key)
            believe(live, flight, report, live.now_s)
            take = take_report_from_ground if is_on_ground(live, flight, report) else take_report_from_air
            take(live, flight, report, previous)
    except AirlaneError as error:
        return error
    return None


def take_routine_report(live: LiveState, key: FlightKey, report: Telemetry) -> None:
    """For an `interrupted` state. Raises `NotRoutine` unless the report is believed and that is all.

    Whatever a report does to such a flight begins with a new version, so nothing gets as far as the planner.
    """
    flight = live.flights.get(key)
    if key in live.uncommitted or (flight and flight.state is FlightState.CONTINGENT) or take_report(live, key, report):
        raise NotRoutine


def note_answered(live: LiveState, keys: Iterable[FlightKey]) -> None:
    """The reply to a report, believed or not, brings the aircraft its current plan."""
    for key in keys:
        if live.contact(key).last_plan is not None:
            live.set_contact(key, last_plan=None)
