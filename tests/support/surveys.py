"""Flights of a real aircraft from the planner, and an independent measure of how near a flown track stays to one."""

import functools
import math

import numpy as np

from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings
from core.formats.flights import approved
from core.geo import LocalFrame, Position
from core.maps.generated import grid_city
from core.planning.planner import Planner
from core.requests import Group, GroupRequest, Stop
from tests.support.files import START_S

HOVER_S = 10


@functools.cache
def grid_planner(aircraft=MULTICOPTER):
    return Planner(Airspace(grid_city(5, 5, settings=MapSettings.for_aircraft(aircraft))))


def survey(planner, places, *, ground_s=40, time_margin_s=0.0):
    """Through four places: a hover at the second and a stop on the ground at the third."""
    start, hover, stop, end = ((place,) for place in places)
    groups = (Group(start), Group(hover, Stop.HOVER, HOVER_S), Group(stop, Stop.LAND, ground_s), Group(end))
    return approved(
        "survey", planner.plan(GroupRequest("survey", groups, START_S, time_margin_s=time_margin_s), START_S)
    )


def grid_survey(aircraft=MULTICOPTER, *, seed=0, **options):
    planner = grid_planner(aircraft)
    city = planner.airspace.city
    vertices = np.random.default_rng(seed).choice(len(city.points), 4, replace=False)
    return survey(planner, map(city.position, vertices), **options)


def lateness_s(flown, sortie, across_m, up_m):
    """For each flown row: the least lateness (negative is early) that puts it this near to the sortie, or infinity."""
    frame = LocalFrame(Position(*sortie[0, 1:3]))
    times = np.arange(sortie[0, 0], sortie[-1, 0] + 0.05, 0.05)
    planned = np.column_stack([frame.to_metres(sortie[:, 1], sortie[:, 2]), sortie[:, 3]])
    east, north, up = (np.interp(times, sortie[:, 0], axis) for axis in planned.T)
    least = []
    for time_s, place, height_m in zip(
        flown[:, 0], frame.to_metres(flown[:, 1], flown[:, 2]), flown[:, 3], strict=True
    ):
        is_near = (np.hypot(east - place[0], north - place[1]) <= across_m) & (np.abs(up - height_m) <= up_m)
        late_s = np.append(time_s - times[is_near], math.inf)
        least.append(late_s[np.abs(late_s).argmin()])
    return np.array(least)
