"""Maps, workloads and timing that the benchmarks share."""

import gc
import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Protocol

from airlane.verify import measure_separation
from airlane.workloads import group_requests
from core.aircraft import MULTICOPTER
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, MapSettings, Model
from core.flights import Plan, Reason, Rejection
from core.maps.generated import generate_city
from core.maps.mapfile import load_map, save_map
from core.maps.sources import build_map
from core.planning.planner import Planner
from core.requests import GroupRequest

START_S = 1_799_157_600.0
TURN_REQUESTS = 250
LEG_S, MULTICOPTER_LEG_S = 200.0, 450.0
AIRCRAFT = ("ideal", "multicopter")
Figures = dict[str, float]


@dataclass(frozen=True)
class Maps:
    source: Path | None
    large_source: Path | None
    seed: int
    aircraft: tuple[str, ...] = AIRCRAFT
    scale: float = 1.0
    cache_folder: Path | None = None

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def cities(self) -> dict[str, CityMap]:
        """For each kind of aircraft asked for: the ideal map with a floor of 0, and the multicopter's."""
        return {name: self.city() if name == "ideal" else self.multicopter_city() for name in self.aircraft}

    def city(self, *, layers: int = 4, floor_m: float = 0.0, model: Model = Model.LAYERED) -> CityMap:
        """The floor is 0 unless asked, since the paper has no take-off phase."""
        return _built(self.source, MapSettings(model=model, layers=layers, floor_m=floor_m), self.cache_folder)

    def multicopter_city(self) -> CityMap:
        return _built(self.source, MapSettings.for_aircraft(MULTICOPTER), self.cache_folder)

    def requests(
        self, city: CityMap, count: int, *, groups: int = 2, rate_per_s: float = 5.0, start_s: float = START_S
    ) -> list[GroupRequest]:
        return group_requests(city, count=count, groups=groups, rate_per_s=rate_per_s, start_s=start_s, seed=self.seed)

    def leg_s(self, city: CityMap) -> float:
        return MULTICOPTER_LEG_S if city.settings.aircraft else LEG_S

    def requests_for(
        self, city: CityMap, count: int, *, groups: int = 2, rate_per_s: float = 5.0, start_s: float = START_S
    ) -> list[GroupRequest]:
        """The same trips on every map. A real aircraft gets longer for each leg."""
        leg_s = self.leg_s(city)
        return [
            replace(
                request,
                limits=tuple(replace(limit, seconds=leg_s) for limit in request.limits),
                deadlines=tuple(replace(deadline, seconds=leg_s) for deadline in request.deadlines),
            )
            for request in self.requests(self.city(), count, groups=groups, rate_per_s=rate_per_s, start_s=start_s)
        ]


@cache
def _built(source: Path | None, settings: MapSettings, folder: Path | None = None) -> CityMap:
    """A map in `folder` is named for its source and settings, so a change to the builder goes unnoticed."""
    if folder is None:
        return build_map(source, settings).city if source else generate_city(settings)
    name = hashlib.sha256((source.read_bytes() if source else b"") + repr(settings).encode()).hexdigest()[:16]
    if not (path := folder / f"{name}.airlane").exists():
        folder.mkdir(parents=True, exist_ok=True)
        save_map(_built(source, settings), path)
    return load_map(path)


class Books(Protocol):
    def plan(self, request: GroupRequest, now_s: float) -> Plan | Rejection: ...
    def reserve(self, plan: Plan) -> None: ...
    def forget(self, now_s: float) -> None: ...


@dataclass
class Run:
    """Serves requests in order on a clock that stands at each one's start, and times all of it."""

    planner: Books
    requests: Sequence[GroupRequest]
    now_s: float | None = None
    """A clock that stands still instead."""
    plans: list[Plan] = field(default_factory=list)
    out_of_work: int = 0
    served: int = 0
    seconds: float = 0.0

    def serve(self, count: int) -> None:
        began_s = time.perf_counter()
        for request in self.requests[self.served : self.served + count]:
            now_s = self.now_s or request.start_s or START_S
            self.planner.forget(now_s)
            if isinstance(plan := self.planner.plan(request, now_s), Plan):
                self.planner.reserve(plan)
                self.plans.append(plan)
            else:
                self.out_of_work += plan.reason is Reason.WORK_BUDGET
            self.served += 1
        self.seconds += time.perf_counter() - began_s

    @property
    def ms_per_request(self) -> float:
        return 1000 * self.seconds / self.served

    @property
    def admitted_percent(self) -> float:
        return 100 * len(self.plans) / self.served

    def losses(self) -> int:
        return measure_separation(plan.sorties for plan in self.plans).losses


def ready_planner(city: CityMap) -> Planner:
    """With its start-up done."""
    airspace = Airspace(city)
    _ = airspace.conflicts
    return Planner(airspace)


def side_by_side(*runs: Run) -> None:
    """Serve every run to its end in short turns, so that a change in the machine's speed hits all alike."""
    gc.freeze()  # As the server does, so that no run pays for walking through what start-up loaded.
    while any(run.served < len(run.requests) for run in runs):
        for run in runs:
            run.serve(TURN_REQUESTS)
