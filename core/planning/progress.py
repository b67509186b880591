"""How far a flight has come: the part of its plan that stands, and the point from which a new one can go on."""

from dataclasses import dataclass, field, replace

import numpy as np

from core.airspace.airspace import Airspace
from core.flights import GROUND, NO_TRACK, Flight, Plan, Steps, Track, Visit
from core.planning.search.query import settle_ticks
from core.planning.sorties import ground_below, sorties_of
from core.requests import Stop

NO_STEPS: Steps = np.empty((0, 3), np.int64)


@dataclass(frozen=True, slots=True)
class Progress:
    tick: int
    """When the new plan can begin."""
    vertex: int | None = None
    """Where it begins, or None for a flight that has not left its first group."""
    layer: int = GROUND
    steps: Steps = field(default_factory=lambda: NO_STEPS)
    join: Track = field(default_factory=lambda: NO_TRACK)
    visits: tuple[Visit, ...] = ()
    staying: bool = False
    """Whether the last of the visits is still going on."""

    @property
    def is_airborne(self) -> bool:
        return self.layer != GROUND


def has_taken_off(airspace: Airspace, flight: Flight, now_s: float) -> bool:
    plan = flight.plan
    if not len(plan.steps):
        return bool(plan.visits)
    return bool(plan.steps[0, 2] != GROUND or plan.visits[0].depart_s < airspace.tick_from(now_s) * airspace.tick_s)


def stop_of(flight: Flight, visit: Visit) -> Stop:
    return flight.request.stop_at(visit.group)  # A depot comes after the last group, so it is a landing too.


def progress_on_plan(airspace: Airspace, flight: Flight, now_s: float, reaction_s: float) -> Progress:
    """For an aircraft that follows its plan. On the ground it stops at once; in the air it flies on a while.

    It may be early by its time margin. A real aircraft's trajectory also depends on the steps just ahead of it.
    """
    plan, tick = flight.plan, airspace.tick_from(now_s)
    ahead_s = now_s + plan.envelope.time_s
    if not has_taken_off(airspace, flight, ahead_s):
        return Progress(tick)
    ticks, layers = plan.steps[:, 0], plan.steps[:, 2]

    def last_standing(tick: int) -> int:
        index = min(int(np.searchsorted(ticks, tick)), len(ticks) - 1)
        return index - 1 if index and layers[index] == layers[index - 1] == GROUND else index

    index = last_standing(airspace.tick_from(ahead_s))
    if layers[index] != GROUND:
        fixed_s = max([ahead_s + reaction_s, *plan.join[-1:, 0]])
        reacted = last_standing(airspace.tick_from(fixed_s) + airspace.settle_ticks)
        landings = np.flatnonzero(layers[index : reacted + 1] == GROUND)
        index = index + int(landings[0]) if len(landings) else reacted
    step_tick, vertex, layer = plan.steps[index].tolist()
    step_s, half_tick_s = step_tick * airspace.tick_s, airspace.tick_s / 2
    visits = tuple(
        visit
        for visit in plan.visits
        if visit.group == 0
        or visit.arrive_s < step_s - half_tick_s
        or (visit.arrive_s < step_s + half_tick_s and (layer == GROUND or stop_of(flight, visit) is not Stop.LAND))
    )
    leaves_s = visits[-1].depart_s + settle_ticks(airspace, flight.request, visits[-1].group) * airspace.tick_s
    staying = leaves_s > step_s - half_tick_s and (stop_of(flight, visits[-1]) is Stop.LAND) == (layer == GROUND)
    return Progress(max(tick, step_tick), vertex, layer, plan.steps[: index + 1], plan.join, visits, staying)


def visits_made(airspace: Airspace, flight: Flight, progress: Progress) -> tuple[Visit, ...]:
    """The visits that count if the flight breaks off here. A hover that is cut short must be made again."""
    if not progress.staying:
        return progress.visits
    *earlier, visit = progress.visits
    groups = flight.request.groups
    done_s = visit.arrive_s + (groups[visit.group].dwell_s if visit.group < len(groups) else 0.0)
    if not progress.is_airborne:
        return (*earlier, replace(visit, depart_s=done_s))
    now_s = (progress.tick - settle_ticks(airspace, flight.request, visit.group)) * airspace.tick_s
    return (*earlier, replace(visit, depart_s=now_s)) if done_s <= now_s else tuple(earlier)


def spliced(airspace: Airspace, flight: Flight, progress: Progress, onward: Steps, visits: tuple[Visit, ...]) -> Plan:
    """The plan that keeps what stands and goes on with new steps, if there are any."""
    steps = progress.steps
    if len(onward):
        steps = np.concatenate([steps[:-1] if len(steps) and (steps[-1] == onward[0]).all() else steps, onward])
    steps = np.ascontiguousarray(steps)
    sorties, join = sorties_of(airspace, steps), progress.join
    if len(join):
        joined_s = join[-1, 0]
        sorties = tuple(sortie for sortie in sorties if sortie[-1, 0] > joined_s)
        if sorties and (join[-1, 3] > 0 or steps[1, 0] > steps[0, 0] == airspace.tick_at(joined_s)):
            sorties = (np.concatenate([join, sorties[0][sorties[0][:, 0] > joined_s]]), *sorties[1:])
        else:
            sorties = (join, *sorties)
    envelope = airspace.city.settings.envelope(flight.request.time_margin_s)
    return Plan(steps, sorties, visits, join, envelope, ground_below(airspace, sorties))


def broken_off(airspace: Airspace, flight: Flight, progress: Progress) -> Plan:
    """The plan with nothing left to fly beyond what stands."""
    return spliced(airspace, flight, progress, NO_STEPS, visits_made(airspace, flight, progress))


def flown_by(airspace: Airspace, flight: Flight, now_s: float) -> Plan:
    """The plan as far as it was to be flown by now. A real aircraft that is down early has flown its landing."""
    plan, now_s = flight.plan, now_s + flight.plan.envelope.time_s
    count = int(np.searchsorted(plan.steps[:, 0], airspace.tick_at(now_s), side="right"))
    if (
        airspace.city.dynamics
        and 0 < count < len(plan.steps)
        and plan.steps[count - 1, 2] > plan.steps[count, 2] == GROUND
    ):
        count, now_s = count + 1, plan.steps[count, 0] * airspace.tick_s
    if count == len(plan.steps):
        return plan
    visits = tuple(replace(v, depart_s=min(v.depart_s, now_s)) for v in plan.visits if v.arrive_s <= now_s)
    flown = Progress(0, steps=plan.steps[:count], join=plan.join if count else NO_TRACK)
    return spliced(airspace, flight, flown, NO_STEPS, visits)
