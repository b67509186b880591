"""The gentlest way back for a real aircraft near its plan: the same path a few ticks later, with the gap faded out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from core.aircraft import NO_ENVELOPE, AircraftProfile
from core.airspace.airspace import Airspace
from core.arrays import Floats
from core.flights import GROUND, NO_TRACK, Flight, Plan, Telemetry, Track, Velocity
from core.planning.envelopes import in_metres, position_at
from core.planning.joins import track_of, true_place, within_speeds
from core.planning.progress import Progress, progress_on_plan
from core.planning.sorties import sorties_of

DELAYS_TICKS = range(-3, 13)
FADES_TICKS = (8, 12, 18)
WIDEST_GAP_M = 30.0
METRES_PER_TICK = 3.0
"""Of two ways, the one with the narrower gap is tried first. A tick of delay counts as this much gap."""
HISTORY_TICKS = 30
"""Steps kept before the report. The trajectory after it depends on them, and so would another retiming."""


def retimed(
    airspace: Airspace, aircraft: AircraftProfile, flight: Flight, report: Telemetry, velocity: Velocity
) -> Iterator[Progress]:
    """Points from which a new plan can start, the best first. Each keeps the aircraft's limits, and may not be free."""
    plan, tick = flight.plan, airspace.tick_from(report.time_s + 1e-2)
    if not (sorties := sorties_of(airspace, plan.steps)):
        return
    path = in_metres(airspace, np.concatenate(sorties))
    here = true_place(airspace, report.position, report.height_m)
    ways = []
    for delay in DELAYS_TICKS:
        index = int(np.searchsorted(plan.steps[:, 0], report.time_s - delay, side="right"))
        if not 0 < index < len(plan.steps) or (plan.steps[index - 1 : index + 1, 2] == GROUND).all():
            continue
        gap = here - position_at(path, report.time_s - delay)
        if np.linalg.norm(gap) > WIDEST_GAP_M:
            continue
        planned = np.diff(position_at(path, report.time_s - delay + np.array([-0.5, 0.5])), axis=0)[0]
        drift = within_speeds(aircraft, velocity) - planned
        landings = plan.steps[index:, 0][plan.steps[index:, 2] == GROUND]
        last_tick = (landings[0] if len(landings) else plan.steps[-1, 0] - airspace.settle_ticks) + delay
        for end_tick in {min(tick + fade, int(last_tick)) for fade in FADES_TICKS if last_tick > tick}:
            times_s = np.append(report.time_s, np.arange(tick, end_tick + 3))
            gaps = _faded(gap, drift, times_s - report.time_s, end_tick - report.time_s)
            places = position_at(path, times_s - delay) + gaps
            join = track_of(airspace, np.column_stack([times_s, places]))
            if join[:, 3].min() >= 0 and _keeps_limits(aircraft, places, join):
                cost = np.linalg.norm(gaps, axis=1).max() + METRES_PER_TICK * abs(delay)
                ways.append((cost, end_tick, delay, join[:-2]))
    for _, end_tick, delay, join in sorted(ways, key=lambda way: way[:3]):
        later = replace(flight, plan=_delayed(plan, delay, report.time_s))
        yield replace(progress_on_plan(airspace, later, report.time_s, end_tick - report.time_s), join=join)


def _faded(gap: Floats, drift: Floats, since_s: Floats, length_s: float) -> Floats:
    """From a gap that changes at `drift` to none, with no acceleration at either end."""
    share = (since_s[:, None] / length_s).clip(0, 1)
    return np.asarray(
        (1 - share) ** 3 * (gap * (1 + 3 * share + 6 * share**2) + drift * length_s * share * (1 + 3 * share))
    )


def _keeps_limits(aircraft: AircraftProfile, places: Floats, join: Track) -> bool:
    """`places` are the join's points in metres, with true heights. All but the first are a second apart."""
    speeds = np.diff(places, axis=0) / np.diff(join[:, 0])[:, None]
    accelerations, jerks = np.diff(speeds, axis=0), np.diff(speeds[1:], 2, axis=0)
    is_low = join[1:, 3] < aircraft.touchdown_height_m
    return all(
        found.max(initial=0) <= most + 1e-3
        for found, most in (
            (np.hypot(speeds[:, 0], speeds[:, 1]), aircraft.speed_mps),
            (speeds[:, 2], aircraft.climb_mps),
            (-speeds[:, 2], aircraft.descent_mps),
            (-speeds[is_low, 2], max(aircraft.touchdown_mps, -speeds[0, 2])),
            (np.hypot(accelerations[:, 0], accelerations[:, 1]), aircraft.acceleration_mps2),
            (np.abs(accelerations[:, 2]), aircraft.vertical_acceleration_mps2),
            (np.hypot(jerks[:, 0], jerks[:, 1]), aircraft.jerk_mps3),
            (np.abs(jerks[:, 2]), aircraft.jerk_mps3),
        )
    )


def _delayed(plan: Plan, ticks: int, now_s: float) -> Plan:
    """The recent and coming steps so many ticks later. Visits that are over keep their times."""
    steps = plan.steps + np.array([ticks, 0, 0])
    first = max(int(np.searchsorted(steps[:, 0], now_s - HISTORY_TICKS)) - 1, 0)
    visits = tuple(
        replace(visit, arrive_s=min(visit.arrive_s, now_s - 1), depart_s=min(visit.depart_s, now_s - 1))
        if visit.depart_s + ticks <= now_s
        else replace(visit, arrive_s=visit.arrive_s + ticks, depart_s=visit.depart_s + ticks)
        for visit in plan.visits
    )
    return Plan(steps[first:], (), visits, NO_TRACK, NO_ENVELOPE)
