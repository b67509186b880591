"""Runs a capacity study: the demands of all variants in rounds, and the placements of chargers."""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from airlane.capacity.bottlenecks import Bottleneck, Usage, worst_bottlenecks
from airlane.capacity.chargers import OWN, Placement, Replay, choose_sites, run_replay
from airlane.capacity.demand import Demand
from airlane.capacity.sweep import Capacity, Point, admitted_percent, capacity_of, first_failing, next_demand_per_h
from airlane.capacity.trial import Inputs, Load, Measures, run_load
from airlane.capacity.variants import Variant
from airlane.experiments.journal import TrialJournal
from airlane.experiments.progress import TrialProgress
from airlane.experiments.workers import RunJobs, WorkerJob
from core.maps.mapfile import to_bytes
from core.requests import Order

JOURNAL_NAME = "trials.jsonl"
_RESULTS = {kind.__name__: kind for kind in (Measures, Replay)}


@dataclass(frozen=True, slots=True)
class StudySettings:
    level_percent: float
    max_delay_s: float
    window_s: float
    least_orders: int
    seeds: int


@dataclass(frozen=True, slots=True)
class VariantResult:
    variant: Variant
    points: list[Point]
    """In order of demand."""
    capacity: Capacity
    jammed: Point
    """The point just beyond capacity, at which `usage` and `bottlenecks` are taken."""
    usage: Usage
    bottlenecks: list[Bottleneck]


@dataclass(frozen=True, slots=True)
class StudyResult:
    settings: StudySettings
    demand: Demand
    variants: list[VariantResult]
    placements: list[Placement]
    """On the first variant. Empty with no deliveries."""


class ResumingRunner:
    """Runs the jobs that a folder's journal lacks. A job is known by all its input, so any may share the folder."""

    def __init__(self, folder: Path, run: RunJobs, progress: TrialProgress) -> None:
        self._run, self.progress = run, progress
        self._results: dict[str, Any] = {}
        self._journal = TrialJournal(folder, self._load, JOURNAL_NAME)
        self.resumed = 0

    def results(self, jobs: Sequence[WorkerJob], describe: Callable[[int, Any], str]) -> list[Any]:
        keys = [hashlib.sha256(job.shared + repr(job.task).encode()).hexdigest()[:32] for job in jobs]
        missing = [index for index, key in enumerate(keys) if key not in self._results]
        self.resumed += len(jobs) - len(missing)
        self.progress.expect(len(missing))
        for at, result in self._run([jobs[index] for index in missing]):
            self._journal.add({"input": keys[missing[at]], "kind": type(result).__name__, "result": asdict(result)})
            self._results[keys[missing[at]]] = result
            self.progress.advance(describe(missing[at], result))
        return [self._results[key] for key in keys]

    def _load(self, entry: Any, _where: str) -> None:
        self._results[entry["input"]] = _RESULTS[entry["kind"]](**entry["result"])


def raise_demand(
    runner: ResumingRunner, variants: Sequence[Variant], demand: Demand, settings: StudySettings
) -> list[VariantResult]:
    """Each round tries the next demand of every variant that still needs one, with every seed."""
    shared = [pickle.dumps(Inputs(to_bytes(variant.city), variant.zones, demand)) for variant in variants]
    points: list[list[Point]] = [[] for _ in variants]

    def wanted() -> list[tuple[int, Load]]:
        admitted = ({point.demand_per_h: point.admitted_percent.mean for point in own} for own in points)
        demands = [next_demand_per_h(own, settings.level_percent) for own in admitted]
        return [
            (number, Load(per_h, seed, settings.window_s, settings.max_delay_s, settings.least_orders))
            for number, per_h in enumerate(demands)
            if per_h and (not points[number] or points[number][0].possible_share)
            for seed in range(settings.seeds)
        ]

    def describe(index: int, run: Measures) -> str:
        number, load = loads[index]
        what = f"{variants[number].name}, {load.demand_per_h:,g} orders an hour, seed {load.seed}"
        return f"{what}: {admitted_percent(run):.1f}% of {run.possible:,} admitted"

    while loads := wanted():
        runs = runner.results([WorkerJob(run_load, shared[number], load) for number, load in loads], describe)
        for first in range(0, len(loads), settings.seeds):
            number, load = loads[first]
            points[number].append(Point(load.demand_per_h, tuple(runs[first : first + settings.seeds])))
    return [_result(variant, own, settings.level_percent) for variant, own in zip(variants, points, strict=True)]


def compare_placements(
    runner: ResumingRunner, variant: Variant, orders: Sequence[Order], count: int
) -> list[Placement]:
    runner.progress.say(f"Choosing {count} charger site{'s' * (count != 1)}.")
    choice = choose_sites(variant, orders, count)
    names, shared = list(choice.sites), pickle.dumps((to_bytes(variant.city), variant.zones, tuple(orders)))

    def describe(index: int, replay: Replay) -> str:
        return f"chargers {names[index]}: {choice.placement(names[index], replay).served_percent:.1f}% served"

    replays = runner.results(
        [WorkerJob(run_replay, shared, None if x == OWN else choice.sites[x]) for x in names], describe
    )
    return [choice.placement(name, replay) for name, replay in zip(names, replays, strict=True)]


def _result(variant: Variant, points: list[Point], level_percent: float) -> VariantResult:
    points = sorted(points, key=lambda point: point.demand_per_h)
    usage = Usage.at(jammed := first_failing(points, level_percent))
    capacity = capacity_of(points, level_percent)
    return VariantResult(variant, points, capacity, jammed, usage, worst_bottlenecks(variant.city, usage))
