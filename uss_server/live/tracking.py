"""What the USS knows of an aircraft from its reports, as opposed to what it has planned."""

import math
from dataclasses import replace

from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import Flight, FlightKey, FlightState, Plan, Telemetry, Track, Velocity
from core.geo import DEGREE_M, Position
from core.planning.envelopes import Deviation, offset_from_path
from core.planning.joins import true_place
from core.planning.progress import Progress, has_taken_off, progress_on_plan
from core.zones import Window
from uss_server.live.contact import AT_REST
from uss_server.live.state import LiveState

AIRBORNE_M = 3.0
"""Below this a report may be the error of an aircraft on the ground."""
RECENT_S = 3.0
LATE_TAKE_OFF_S = 10.0
"""How long after its take-off time, and its time margin, an aircraft may stay on the ground and keep its plan."""
NOTICE_S = 60.0
"""The USS never brings a take-off forward to less than this from now."""


def known_report(live: LiveState, key: FlightKey) -> Telemetry | None:
    """The latest believed report, until the time for which it keeps airspace has passed."""
    return live.reports.get(key) if live.now_s < live.contact(key).heard_s + live.settings.contingency_s else None


def silent_from_s(live: LiveState, key: FlightKey) -> float:
    return live.listening.after(live.contact(key).heard_s, live.settings.silence_s)


def note_heard(live: LiveState, key: FlightKey, heard_s: float, **changes: object) -> None:
    contact = live.contact(key)
    gap = Window(contact.heard_s, heard_s) if heard_s - contact.heard_s > live.settings.silence_s / 2 else contact.gap
    live.set_contact(key, heard_s=heard_s, gap=gap, **changes)


def believe(live: LiveState, flight: Flight, report: Telemetry, heard_s: float) -> None:
    key = flight.key
    velocity = report.velocity or _estimated_velocity(live, report, live.reports.get(key))
    airborne_s = live.contact(key).airborne_s if is_on_ground(live, flight, report) else report.time_s
    note_heard(live, key, heard_s, velocity=velocity, airborne_s=airborne_s, doubted=(), last_plan=None)
    live.set_report(key, report)


def is_on_ground(live: LiveState, flight: Flight, report: Telemetry) -> bool:
    """Where the lowest layer is at ground level, only before take-off and at the ends of its sorties."""
    if report.height_m >= AIRBORNE_M:
        return False
    sorties = flight.plan.sorties
    if live.has_floor or not (sorties or flight.plan.visits) or (sorties and report.time_s <= sorties[0][0, 0]):
        return True
    ends = [sortie[-1] for sortie in sorties] + [sortie[0] for sortie in sorties[len(flight.plan.join) > 0 :]]
    return any(metres_between(report.position, position_of(end)) <= live.deviation_m for end in ends)


def is_at_pad(live: LiveState, report: Telemetry, point: Floats) -> bool:
    """Whether a report is as near to a sortie's point on the ground as a waypoint may be to its lane."""
    reach_m = live.planner.settings.snap_m + live.deviation_m
    return not point[3] and metres_between(report.position, position_of(point)) <= reach_m


def is_known_down(live: LiveState, flight: Flight) -> bool:
    """By its latest report or, if there is none, by its plan."""
    if report := known_report(live, flight.key):
        return is_on_ground(live, flight, report)
    is_flying = has_taken_off(live.airspace, flight, live.now_s) and sortie_at(flight.plan, live.now_s) is not None
    return not (flight.protected or is_flying)


def sortie_at(plan: Plan, time_s: float, early_s: float = 0.0, late_s: float = 0.0) -> Track | None:
    """The sortie that the aircraft may be flying, given its time margin and so much more."""
    margin_s = plan.envelope.time_s
    return next((x for x in plan.sorties if x[0, 0] - margin_s - early_s < time_s < x[-1, 0] + margin_s + late_s), None)


def sortie_not_begun(live: LiveState, flight: Flight, report: Telemetry) -> Track | None:
    """For a report from the ground: the latest sortie that is due, if the aircraft is still at its start."""
    plan = flight.plan
    sortie = next((x for x in reversed(plan.sorties) if x[0, 0] - plan.envelope.time_s <= report.time_s), None)
    if sortie is None or (len(plan.join) and sortie is plan.sorties[0]):
        return None
    airborne_s = live.contact(flight.key).airborne_s
    if airborne_s >= sortie[0, 0]:
        return None
    is_first = sortie is plan.sorties[0]
    if is_at_pad(live, report, sortie[0]) or (
        is_first and airborne_s == -math.inf and flight.state is FlightState.ACCEPTED
    ):
        return sortie
    return None


def is_at_last_stop(live: LiveState, flight: Flight, report: Telemetry) -> bool:
    """For a report from the ground. Where the last sortie ends where it began, the aircraft must have flown it."""
    plan, margin_s = flight.plan, flight.plan.envelope.time_s
    if not plan.sorties or flight.hold_id or not is_at_pad(live, report, (last := plan.sorties[-1])[-1]):
        return False
    if report.time_s < last[0, 0] - margin_s:
        return False
    has_flown = live.contact(flight.key).airborne_s >= last[0, 0] or report.time_s >= last[-1, 0] + margin_s
    return has_flown or not is_at_pad(live, report, last[0])


def progress_of(live: LiveState, flight: Flight, *, may_lift_off: bool = True) -> Progress:
    """Where a new plan can go on from. An aircraft that is late for a take-off is on the ground, whatever its plan.

    If it `may_lift_off` at any moment, that holds only once it is some seconds late.
    """
    report = known_report(live, flight.key)
    if report and live.now_s < silent_from_s(live, flight.key) and is_on_ground(live, flight, report):
        sortie = sortie_not_begun(live, flight, report)
        late_s = flight.plan.envelope.time_s + RECENT_S if may_lift_off else -math.inf
        if sortie is not None and report.time_s > sortie[0, 0] + late_s:
            return before_take_off(live, flight, sortie)
    return progress_on_plan(live.airspace, flight, live.now_s, live.settings.reaction_s)


def before_take_off(live: LiveState, flight: Flight, sortie: Track) -> Progress:
    airspace = live.airspace
    standing_s = float(sortie[0, 0]) - flight.plan.envelope.time_s - airspace.tick_s
    progress = progress_on_plan(airspace, flight, standing_s, 0.0)
    return replace(progress, tick=max(progress.tick, airspace.tick_from(live.now_s)))


def with_notice(live: LiveState, flight: Flight, progress: Progress) -> Progress:
    """The same progress, from which a flight that has not left is not sent up sooner than its crew can expect."""
    if progress.vertex is not None or not flight.plan.sorties:
        return progress
    soonest_s = min(float(flight.plan.sorties[0][0, 0]), live.now_s + NOTICE_S)
    return replace(progress, tick=max(progress.tick, live.airspace.tick_from(soonest_s)))


def offset_from_plan(live: LiveState, plan: Plan, report: Telemetry) -> Deviation:
    """For a plan with sorties."""
    return offset_from_path(live.path_of(plan), plan.envelope, report.time_s, point_of(live.airspace, report))


def deviation_text(live: LiveState, plan: Plan, report: Telemetry) -> str:
    """How a report fails to conform, or nothing if it conforms."""
    if not plan.sorties:
        return "" if report.height_m < AIRBORNE_M else "in the air with no plan to fly"
    if len(plan.join) and report.time_s < plan.join[0, 0]:
        return ""
    (across_m, up_m, _), envelope = offset_from_plan(live, plan, report), plan.envelope
    if not envelope.horizontal_m:
        off_m = math.hypot(across_m, up_m)
        return f"{off_m:,.0f} m from the planned position" if off_m > live.deviation_m else ""
    if across_m <= envelope.horizontal_m and abs(up_m) <= envelope.vertical_m:
        return ""
    return f"outside the envelope, {across_m:,.1f} m across and {abs(up_m):,.1f} m in height from the planned position"


def point_of(airspace: Airspace, report: Telemetry) -> Floats:
    """East, north and true height."""
    return true_place(airspace, report.position, report.height_m)


def position_of(point: Floats) -> Position:
    return Position(float(point[1]), float(point[2]))


def metres_between(one: Position, other: Position) -> float:
    """Within 1% across a city, and many times quicker than `Position.distance_m`."""
    east = ((other.lon - one.lon + 180) % 360 - 180) * math.cos(math.radians(one.lat))
    return DEGREE_M * math.hypot(east, other.lat - one.lat)


def _estimated_velocity(live: LiveState, report: Telemetry, previous: Telemetry | None) -> Velocity:
    if previous is None or not 0 < (seconds := report.time_s - previous.time_s) <= RECENT_S:
        return AT_REST
    return Velocity(*((point_of(live.airspace, report) - point_of(live.airspace, previous)) / seconds).tolist())
