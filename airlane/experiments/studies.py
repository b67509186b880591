"""What is run: the paper's Tables 4 to 6, and smaller selections from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import product
from typing import Any

SIMULATED_S = 4000.0
LEG_S = 200.0
DELIVERY_WINDOW_S = 2000.0
"""The paper's delivery study has 10,000 requests at 5 a second."""
QUICK_WINDOW_S = 120.0
RATES_PER_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0)


class Preset(StrEnum):
    QUICK = "quick"
    HEADLINE = "headline"
    READINGS = "readings"
    FULL = "full"


class PlannerName(StrEnum):
    PAPER = "paper"
    WAITING = "waiting"
    """Our reading of the paper's comparison planner. As in the paper, it only plans deliveries."""
    LAYERED = "layered"


class Reading(StrEnum):
    """Of what the paper leaves open about its waypoint groups. Each of the others differs from ours as it says."""

    OURS = "ours"
    TOTAL = "total"
    """Waypoints are drawn for the total duration, and only that bounds the route."""
    TOTAL_DRAW = "total-draw"
    TOTAL_LIMIT = "total-limit"
    RUNNING_LIMIT = "running-limit"
    JUNCTIONS = "junctions"
    FIRST_SOURCE = "first-source"
    """A leg's search ends when the limit has passed for the waypoint that was reached first."""


@dataclass(frozen=True, slots=True)
class Scenario:
    """The variables of a workload: groups and their size, or for deliveries, warehouses and chargers."""

    rate_per_s: float
    window_s: float
    """For how long requests arrive."""
    groups: int = 0
    group_size: int = 0
    warehouses: int = 0
    chargers: int = 0
    reading: str = Reading.OURS

    @property
    def is_delivery(self) -> bool:
        return self.warehouses > 0

    @property
    def requests(self) -> int:
        return max(1, round(self.rate_per_s * self.window_s))


@dataclass(frozen=True, slots=True)
class Trial:
    """One planner on one workload. The seed fixes the requests, whatever the planner."""

    scenario: Scenario
    planner: PlannerName
    seed: int


@dataclass(frozen=True, slots=True)
class Study:
    """The scenarios of one chart."""

    name: str
    title: str
    scenarios: tuple[Scenario, ...]
    runs: int
    """How many seeds each scenario is averaged over."""
    variables: tuple[str, ...] = ()
    """The `Scenario` fields along the x axis, by colour and by row. Empty for a bar chart."""
    reported: dict[Scenario, float] = field(default_factory=dict)
    """The percentage admitted, where the paper's text states it."""

    def trials(self, planners: Iterable[PlannerName]) -> list[Trial]:
        return [
            Trial(scenario, planner, seed)
            for seed, scenario, planner in product(range(self.runs), self.scenarios, planners)
            if (scenario.is_delivery or planner is not PlannerName.WAITING)
            and (scenario.reading == Reading.OURS or planner is PlannerName.PAPER)
        ]


def studies(preset: Preset) -> list[Study]:
    return {Preset.QUICK: _quick, Preset.HEADLINE: _headline, Preset.READINGS: _readings, Preset.FULL: _full}[preset]()


def _full() -> list[Study]:
    return [
        _figure(4, rate_per_s=RATES_PER_S, group_size=(1, 2, 4), groups=(2, 3, 4, 5)),
        _figure(5, group_size=range(1, 11), rate_per_s=(0.01, 0.1, 1.0, 2.0, 4.0, 5.0), groups=(2, 4, 6)),
        _figure(6, groups=range(2, 9), group_size=(1, 2, 4, 8), rate_per_s=(1.0, 5.0)),
        _figure(7, rate_per_s=RATES_PER_S, chargers=(0, 1, 5), warehouses=(1, 4)),
        _figure(8, warehouses=range(1, 10), chargers=(0, 3, 6), rate_per_s=(0.5, 5.0)),
        _figure(9, chargers=range(10), warehouses=(1, 2, 4), rate_per_s=(5.0,)),
    ]


def _quick() -> list[Study]:
    """Few values, shared between figures, one seed and a short window."""
    figures = [
        _figure(4, rate_per_s=(1.0, 3.0, 5.0), group_size=(1, 4), groups=(2, 4)),
        _figure(5, group_size=(1, 2, 4), rate_per_s=(1.0, 5.0), groups=(4,)),
        _figure(6, groups=(2, 4, 6), group_size=(1, 4), rate_per_s=(5.0,)),
        _figure(7, rate_per_s=(1.0, 3.0, 5.0), chargers=(3,), warehouses=(1, 4)),
        _figure(8, warehouses=(1, 2, 4), chargers=(0, 3), rate_per_s=(5.0,)),
        _figure(9, chargers=(0, 3, 6), warehouses=(1, 4), rate_per_s=(5.0,)),
    ]
    return [replace(with_window(figure, QUICK_WINDOW_S), runs=1) for figure in figures]


def _headline() -> list[Study]:
    return [_quoted("headline", "The scenarios that the paper quotes, at 5 requests/s", Reading.OURS)]


def _readings() -> list[Study]:
    others = [reading for reading in Reading if reading is not Reading.OURS]
    return [_quoted(f"reading-{one}", f"The scenarios that the paper quotes, read as {one}", one) for one in others]


def _quoted(name: str, title: str, reading: Reading) -> Study:
    reported = {
        _scenario(rate_per_s=5.0, groups=groups, group_size=size, reading=reading): percent
        for groups, size, percent in ((2, 1, 87.0), (6, 1, 27.0), (8, 1, 19.0), (8, 4, 66.0), (8, 8, 99.91))
    }
    return Study(name, title, tuple(reported), 1, (), reported)


def with_window(study: Study, window_s: float) -> Study:
    """The study with requests arriving for this long, which leaves nothing to compare with the paper's figures."""
    scenarios = tuple(replace(scenario, window_s=window_s) for scenario in study.scenarios)
    return replace(study, scenarios=scenarios, reported={})


def _figure(number: int, **values: Sequence[float]) -> Study:
    scenarios = tuple(_scenario(**dict(zip(values, chosen, strict=True))) for chosen in product(*values.values()))
    subject, runs = ("deliveries", 5) if scenarios[0].is_delivery else ("waypoint groups", 10)
    return Study(f"figure{number}", f"Figure {number}: {subject}", scenarios, runs, tuple(values))


def _scenario(**values: Any) -> Scenario:
    """As in the paper, requests stop in time for the longest route to end within the simulation."""
    window_s = SIMULATED_S - LEG_S * (values["groups"] - 1) if "groups" in values else DELIVERY_WINDOW_S
    return Scenario(window_s=window_s, **values)
