"""A sortie as mission items, with the speeds and holds that keep an autopilot nearest to the booked times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from core.arrays import Floats
from core.formats.mavlink import Command, Item, SpeedType, item_at, speed_item
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.legs import (
    WAYPOINT_RADIUS_M,
    FlownLeg,
    Leg,
    LineMotion,
    Offset,
    fly_legs,
    landing_motion,
    take_off_motion,
)
from core.formats.missions.route import RoutePoint, progress
from core.geo import LocalFrame

_LONG_LEG_M = 110.0
"""On a shorter leg an autopilot has no room to change its speed."""
_COLUMN_M, _COLUMN_SLANT = 2.0, 0.15
"""A waypoint this near to the vertical through a take-off or landing, or this share of its height, is moved onto it."""
_APPROACH_M, _LEAST_APPROACH_M = 35.0, 5.0
"""Below home a landing item descends at the touchdown speed, so a waypoint first leads down to this height."""
_SPEED_STEP_MPS = 0.05
_LEAST_GAIN_S = 0.5
"""A change of speed or a hold that gains less is left out."""
_LONGEST_HOLD_S = 2**16 - 1
"""ArduPilot keeps a hold as whole seconds, in 16 bits."""


@dataclass(frozen=True, slots=True)
class Speeds:
    cruise_mps: float
    top_mps: float
    """The most that may be asked in order to catch up."""
    climb_mps: float
    descent_mps: float


def fitted_items(
    path: Floats,
    route: Sequence[RoutePoint],
    speeds: Speeds,
    autopilot: Autopilot,
    frame: LocalFrame,
    start_s: float,
    *,
    takes_off: bool,
    lands: bool,
) -> list[Item]:
    """A mission along `route`, started at `start_s`, that keeps to `path`: rows of (seconds, east, north, up)."""
    stock = autopilot.stock
    points = _in_the_air(path, route, autopilot, takes_off=takes_off, lands=lands)

    def at(command: Command, place: Floats, hold_s: float = 0.0) -> Item:
        radius_m = WAYPOINT_RADIUS_M if autopilot is Autopilot.PX4 and command == Command.NAV_WAYPOINT else 0.0
        lat, lon = frame.to_degrees(place[:2]).tolist()
        return item_at(command, lat, lon, float(place[2]), hold_s=hold_s, radius_m=radius_m)

    items = []
    if takes_off:
        items.append(at(Command.NAV_TAKEOFF, points[0].place))
        start_s += (
            stock.lift_off_s + take_off_motion(float(points[0].place[2] - route[0].place[2]), autopilot).duration_s
        )
    legs = _Fitting(path, points, route[-1] if lands else None, speeds, autopilot).legs(start_s)
    in_force = {SpeedType.GROUND: 0.0, SpeedType.CLIMB: stock.climb_mps, SpeedType.DESCENT: stock.descent_mps}
    for leg, point in zip(legs, points, strict=True):
        if any(leg.offset):
            for kind, speed_mps in zip(SpeedType, (leg.speed_mps, leg.climb_mps, leg.descent_mps), strict=True):
                if in_force[kind] != speed_mps:
                    in_force[kind] = speed_mps
                    items.append(speed_item(kind, speed_mps))
        if any(leg.offset) or leg.hold_s or not items:
            command = Command.NAV_LOITER_TIME if point.dwell_s else Command.NAV_WAYPOINT
            items.append(at(command, point.place, leg.hold_s))
    return [*items, at(Command.NAV_LAND, route[-1].place)] if lands else items


def _in_the_air(
    path: Floats, route: Sequence[RoutePoint], autopilot: Autopilot, *, takes_off: bool, lands: bool
) -> list[RoutePoint]:
    """The points from the end of the take-off item to the start of the landing item."""
    points, stock = list(route), autopilot.stock
    for applies, ground, top in ((takes_off, 0, 1), (lands, -1, -2)):
        if applies and len(points) > 1 and _is_in_column(points[ground].place, points[top].place):
            points[top] = replace(points[top], place=np.append(points[ground].place[:2], points[top].place[2]))
            del points[ground]
    if takes_off and (climb_m := points[0].place[2] - route[0].place[2]) > stock.take_off_top_m:
        points.insert(0, _between(path, route[0], points[0], stock.take_off_top_m / climb_m))
    drop_m = points[-1].place[2] - route[-1].place[2]
    if lands and min(drop_m, stock.touchdown_height_m - route[-1].place[2]) > _APPROACH_M + _LEAST_APPROACH_M:
        points.append(_between(path, points[-1], route[-1], 1 - _APPROACH_M / drop_m))
    cut = [points[0]]
    for start, end in pairwise(points):
        count = math.ceil(math.dist(start.place, end.place) / stock.longest_leg_m)
        cut += [*(_between(path, start, end, piece / count) for piece in range(1, count)), end]
    return cut


def _is_in_column(ground: Floats, place: Floats) -> bool:
    return math.dist(ground[:2], place[:2]) < max(_COLUMN_M, _COLUMN_SLANT * float(place[2] - ground[2]))


def _between(path: Floats, start: RoutePoint, end: RoutePoint, share: float) -> RoutePoint:
    time_s = float(np.interp(share, *_timetable(path, start, end)))
    return RoutePoint(start.place + share * (end.place - start.place), time_s, False)


class _Timetable(NamedTuple):
    """When the trajectory has covered each share of a leg."""

    shares: Floats
    times_s: Floats

    def lateness_s(self, motion: LineMotion, start_s: float) -> list[float]:
        """At the start, middle and end of the part that is flown at speed. Near rest, a metre is many seconds."""
        if not motion.ramps:
            return []
        first_s = motion.ramps[0].start_s + motion.ramps[0].duration_s
        last_s = motion.ramps[-1].start_s if len(motion.ramps) > 1 else motion.duration_s
        moments_s = np.array([first_s, (first_s + last_s) / 2, last_s])
        shares = [motion.covered_m(time_s) / math.hypot(*motion.offset) for time_s in moments_s.tolist()]
        lateness_s: list[float] = (start_s + moments_s - np.interp(shares, *self)).tolist()
        return lateness_s


def _timetable(path: Floats, start: RoutePoint, end: RoutePoint) -> _Timetable:
    rows = path[np.searchsorted(path[:, 0], start.time_s, "right") : np.searchsorted(path[:, 0], end.time_s)]
    shares = progress(rows[:, 1:], start.place, end.place)
    return _Timetable(np.concatenate([[0], shares, [1]]), np.concatenate([[start.time_s], rows[:, 0], [end.time_s]]))


class _Fitting:
    """Works along the route. Legs share one speed as far as the next long leg or slow point, where a hold may follow.

    Leg i leads to point i, so the first has no length: it stands for a hold at the top of the take-off.
    """

    def __init__(
        self, path: Floats, points: list[RoutePoint], ground: RoutePoint | None, speeds: Speeds, autopilot: Autopilot
    ) -> None:
        self._points, self._speeds, self._autopilot = points, speeds, autopilot
        pairs = list(pairwise([points[0], *points]))
        self._timetables = [_timetable(path, start, end) for start, end in pairs]
        self._legs = [
            Leg(
                Offset(*(end.place - start.place).tolist()),
                speeds.cruise_mps,
                speeds.climb_mps,
                speeds.descent_mps,
                min(math.ceil(end.dwell_s), _LONGEST_HOLD_S),
            )
            for start, end in pairs
        ]
        self._landing_due_s: list[float] = []
        """When a landing should start, to be on time at various heights."""
        if ground is not None:
            landing = landing_motion(float(points[-1].place[2]), float(ground.place[2]), autopilot)
            late_s = _timetable(path, points[-1], ground).lateness_s(landing, 0.0)
            self._landing_due_s = [-x for x in late_s] + [ground.time_s - landing.duration_s]

    def legs(self, start_s: float) -> list[Leg]:
        legs = self._legs
        cuts = [
            index
            for index in range(1, len(legs))
            if index == 1 or self._points[index - 1].is_slow or math.hypot(*legs[index].offset[:2]) > _LONG_LEG_M
        ]
        for first, end in pairwise([0, *cuts, len(legs)]):
            self._fit_speed(first, end, start_s)
            if self._points[end - 1].is_slow:
                self._fit_hold(first, end, start_s)
            start_s = self._flown(first, end, start_s)[-1].next_start_s
        return legs

    def _fit_speed(self, first: int, end: int, start_s: float) -> None:
        def imbalance_s(speed_mps: float) -> float:
            self._legs[first : end + 1] = [replace(leg, speed_mps=speed_mps) for leg in self._legs[first : end + 1]]
            flown = self._flown(first, end, start_s)
            late_s = list(self._lateness_s(first, flown))
            if end == len(self._legs):  # Only a late landing counts, since a hold can put off an early one.
                late_s += [max(flown[-1].next_start_s - due_s, late_s[-1]) for due_s in self._landing_due_s if late_s]
            return _middle(late_s)

        chosen_mps = self._legs[first].speed_mps
        present_s = abs(imbalance_s(chosen_mps))
        if present_s > _LEAST_GAIN_S:
            slow_mps, fast_mps = self._speeds.cruise_mps / 2, self._speeds.top_mps
            while fast_mps - slow_mps > _SPEED_STEP_MPS:
                middle_mps = (slow_mps + fast_mps) / 2
                slow_mps, fast_mps = (middle_mps, fast_mps) if imbalance_s(middle_mps) > 0 else (slow_mps, middle_mps)
            if present_s - abs(imbalance_s(fast_mps)) >= _LEAST_GAIN_S:
                chosen_mps = round(fast_mps, 2)
        self._legs[first : end + 1] = [replace(leg, speed_mps=chosen_mps) for leg in self._legs[first : end + 1]]

    def _fit_hold(self, first: int, end: int, start_s: float) -> None:
        """Even the shortest hold costs seconds, since the aircraft stops where it would have rounded the corner."""

        def leaves_late_s(hold_s: int) -> float:
            self._legs[end - 1] = replace(self._legs[end - 1], hold_s=hold_s)
            flown = self._flown(first, end + 1, start_s)
            if end == len(self._legs):
                return _middle([flown[-1].next_start_s - due_s for due_s in self._landing_due_s])
            return next(self._lateness_s(end, flown[-1:]), 0.0)

        chosen_s = int(self._legs[end - 1].hold_s)
        if (present_s := leaves_late_s(chosen_s)) < -_LEAST_GAIN_S:
            least_s = max(chosen_s, 1)
            hold_s = min(least_s + max(round(-leaves_late_s(least_s)), 0), _LONGEST_HOLD_S)
            if abs(present_s) - abs(leaves_late_s(hold_s)) >= _LEAST_GAIN_S:
                chosen_s = hold_s
        self._legs[end - 1] = replace(self._legs[end - 1], hold_s=chosen_s)

    def _flown(self, first: int, end: int, start_s: float) -> list[FlownLeg]:
        before = self._legs[first - 1]
        entry_mps = before.speed_mps if first > 1 and not before.hold_s else None
        return list(islice(fly_legs(self._legs[first : end + 1], self._autopilot, start_s, entry_mps), end - first))

    def _lateness_s(self, first: int, flown: list[FlownLeg]) -> Iterator[float]:
        for index, leg in enumerate(flown, first):
            yield from self._timetables[index].lateness_s(leg.motion, leg.start_s)


def _middle(values: list[float]) -> float:
    return (max(values) + min(values)) / 2 if values else 0.0
