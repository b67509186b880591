"""Chooses each demand to try from the admission so far, and finds where admission falls through the stated level."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from airlane.capacity.trial import Measures

FIRST_PER_H = 250.0
LEAST_PER_H = FIRST_PER_H / 64
MOST_PER_H = FIRST_PER_H * 2048
CLOSE_ENOUGH = 1.15
"""The search ends when a demand that fails is at most this many times one that does not."""


class Spread(NamedTuple):
    """Over the seeds."""

    mean: float
    least: float
    most: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        return cls(fmean(values), min(values), max(values))


class Point(NamedTuple):
    """One demand on one variant, with the measures of each seed."""

    demand_per_h: float
    runs: tuple[Measures, ...]

    @property
    def admitted_percent(self) -> Spread:
        return Spread.of([admitted_percent(run) for run in self.runs])

    @property
    def possible_share(self) -> float:
        return sum(run.possible for run in self.runs) / sum(run.orders for run in self.runs)

    @property
    def flights_per_h(self) -> float:
        return self.demand_per_h * self.possible_share * self.admitted_percent.mean / 100

    @property
    def delay_s(self) -> Spread:
        return Spread.of([run.delay_s / run.admitted for run in self.runs if run.admitted] or [0.0])

    @property
    def flight_s(self) -> float:
        return sum(run.flight_s for run in self.runs) / max(sum(run.admitted for run in self.runs), 1)


class Capacity(NamedTuple):
    demand_per_h: float
    """Where the mean admission falls through the level."""
    flights_per_h: Spread
    """What is admitted there, and at the least and the most of the seeds' own such demands."""
    is_lower_bound: bool = False
    """Admission held at the highest demand that is ever tried."""


def admitted_percent(run: Measures) -> float:
    """Of the orders that could fly with no traffic. The rest say nothing about capacity."""
    return 100 * run.admitted / run.possible if run.possible else 0.0


def next_demand_per_h(admitted: Mapping[float, float], level_percent: float) -> float | None:
    """Doubles until admission nears the level, then closes in. `admitted` has the percentage at each demand so far."""
    if not admitted:
        return FIRST_PER_H
    failing = min((demand for demand, percent in admitted.items() if percent < level_percent), default=None)
    holding = max((demand for demand in admitted if failing is None or demand < failing), default=None)
    if holding is None:
        assert failing is not None
        return failing / 2 if failing > LEAST_PER_H else None
    if failing is not None:
        return _rounded((holding + failing) / 2) if failing > CLOSE_ENOUGH * holding else None
    # A saturated sky is slow to simulate, so the step that passes the level should be a small one.
    is_near = 100 - admitted[holding] > (100 - level_percent) / 10
    return min(_rounded(holding * (1.3 if is_near else 2)), MOST_PER_H) if holding < MOST_PER_H else None


def capacity_of(points: Sequence[Point], level_percent: float) -> Capacity:
    """`points` are in order of demand."""
    demands = [point.demand_per_h for point in points]
    demand_per_h = _crossing(demands, [point.admitted_percent.mean for point in points], level_percent)
    seeds = zip(*(point.runs for point in points), strict=True)
    each = [_crossing(demands, list(map(admitted_percent, runs)), level_percent) for runs in seeds]
    if all(point.admitted_percent.mean >= level_percent for point in points):
        return Capacity(demand_per_h, Spread.of([points[-1].flights_per_h]), is_lower_bound=True)
    possible = sum(run.possible for x in points for run in x.runs) / sum(run.orders for x in points for run in x.runs)
    flown = possible * level_percent / 100
    demands = [demand_per_h, *each]
    return Capacity(demand_per_h, Spread(demand_per_h * flown, min(demands) * flown, max(demands) * flown))


def first_failing(points: Sequence[Point], level_percent: float) -> Point:
    """The point just beyond capacity, or else the last."""
    return next((point for point in points if point.admitted_percent.mean < level_percent), points[-1])


def _crossing(demands: Sequence[float], percents: Sequence[float], level_percent: float) -> float:
    """Linear between the two demands around the first fall below the level."""
    if percents[0] < level_percent:
        return 0.0
    for (low, above), (high, below) in pairwise(zip(demands, percents, strict=True)):
        if below < level_percent:
            return low + (high - low) * (above - level_percent) / (above - below)
    return demands[-1]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
