"""What an operator can work out alone from the map and the zones, knowing no one's traffic."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from core import limits
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, Model
from core.compiled import is_compiled
from core.errors import InvalidInput
from core.flights import Plan, Reason, Rejection
from core.geo import Position
from core.paper.planner import PaperPlanner
from core.planning.lone_flight import flight_time_s
from core.planning.planner import Planner, PlannerSettings, warm_up
from core.requests import Deadline, Delivery, GroupRequest
from core.zones import Zone

if TYPE_CHECKING:
    from core.planning.feasibility import EmptyAirspace

_TAKE_OFF_AT_ONCE = Deadline(0, 0.0)
_LISTS_REMEMBERED = 1_000


class LocalPlanner:
    """Plans in the empty airspace, for one thread at a time.

    Traffic and zones only take trajectories away, so what is impossible here is impossible at the USS. Feasibility
    is judged with no zones (they may be lifted) and no clock (ours may be wrong): the verdict never changes.
    It never waits for the compiler, except for a path.
    """

    def __init__(self, city: CityMap, snap_m: float, on_compile: Callable[[], None] | None = None) -> None:
        self._settings = PlannerSettings(snap_m=snap_m)
        self._on_compile = on_compile
        self._empty: Planner | PaperPlanner | EmptyAirspace
        if city.settings.model is Model.PAPER:
            self._empty = PaperPlanner(city, snap_m=snap_m)
        elif is_compiled():
            warm_up(on_compile)
            self._empty = Planner(Airspace(city), self._settings)
        else:
            from core.planning import feasibility  # It loads SciPy, which takes a third of a second.

            self._empty = feasibility.EmptyAirspace(city, snap_m=snap_m)
        self._airspace = self._empty.airspace
        self._zoned: Planner | None = None
        self._zones: dict[str, Zone] = {}
        self._near_lanes: set[tuple[Position, ...]] = set()

    def check_places(self, delivery: Delivery, cases: Sequence[GroupRequest]) -> None:
        """Raise `InvalidInput` for what would spoil any case, so that the verdict does not depend on which flies."""
        if (count := sum(len(group.waypoints) for group in cases[-1].groups)) > limits.MAX_WAYPOINTS:
            raise InvalidInput(
                "chargers",
                f"with max_charges {delivery.max_charges} a request would have {count:,} waypoints, "
                f"the limit is {limits.MAX_WAYPOINTS:,}",
            )
        for name in ("warehouses", "returns", "chargers", "depots"):
            self._check_list(name, getattr(delivery, name))

    def obstacle(self, request: GroupRequest) -> Rejection | None:
        """Why the request cannot be met at any time, or None if it may be. A search that gives up proves nothing."""
        found = self._shortest_s(request, verdict_only=True)
        if not isinstance(found, Rejection) or found.reason is Reason.WORK_BUDGET:
            return None
        if found.reason is Reason.NO_ROUTE:
            return Rejection(Reason.LIMIT, "the limits and deadlines cannot all be met at once, even with no traffic")
        return found

    def shortest(self, request: GroupRequest) -> Plan | Rejection:
        """The quickest flight from time 0, which begins a tick: no start is better, and waiting gains nothing."""
        return self.load_planner().plan(_from_time_zero(request), 0.0)

    def load_planner(self) -> Planner | PaperPlanner:
        """Compile the kernels now, if they are not in the cache. Only paths need them."""
        if not isinstance(self._empty, Planner | PaperPlanner):
            warm_up(self._on_compile)
            self._empty = Planner(Airspace(self._airspace.city), self._settings)
            self._airspace = self._empty.airspace
        return self._empty

    def explain(self, delivery: Delivery, cases: Sequence[GroupRequest]) -> Rejection | None:
        """Why a delivery is hopeless, given that each of its cases is. None if the battery is not the cause."""
        trip_s = self._shortest_s(replace(cases[0], limits=(), deadlines=()))
        if isinstance(trip_s, Rejection) or trip_s <= delivery.battery_s:
            return None
        if cases[0].deadlines and any(self.obstacle(replace(case, deadlines=())) is None for case in cases[1:]):
            return self.obstacle(replace(cases[0], limits=())) or Rejection(
                Reason.DEADLINE, "the deadlines leave no time for the charging stops that the battery needs"
            )
        message = f"the shortest trip takes {trip_s:g} s, the limit is {delivery.battery_s:g} s"
        return Rejection(Reason.BATTERY, f"{message}, and no charger brings it in range" if cases[1:] else message)

    def tentative(self, request: GroupRequest, now_s: float, zones: Sequence[Zone]) -> Plan | Rejection:
        """The path to propose: the earliest one that keeps out of the zones."""
        if self._zoned is None:
            self._zoned = Planner(self.load_planner().airspace, self._settings)
        wanted = {zone.id: zone for zone in zones}
        for zone_id in [zone_id for zone_id, zone in self._zones.items() if wanted.get(zone_id) != zone]:
            self._zoned.reopen(self._zones.pop(zone_id).id)
        for zone in zones:
            if zone.id not in self._zones:
                self._zoned.close(zone)
                self._zones[zone.id] = zone
        return self._zoned.plan(request, now_s)

    def _shortest_s(self, request: GroupRequest, *, verdict_only: bool = False) -> float | Rejection:
        if isinstance(self._empty, Planner):
            return flight_time_s(self._empty, _from_time_zero(request), verdict_only=verdict_only)
        if not isinstance(self._empty, PaperPlanner):
            return self._empty.shortest_s(_from_time_zero(request))
        found = self.shortest(request)
        return found if isinstance(found, Rejection) else found.visits[-1].arrive_s - found.visits[0].depart_s

    def _check_list(self, name: str, places: tuple[Position, ...]) -> None:
        if places and places not in self._near_lanes:
            self._airspace.snap_all(places, field=lambda index: f"{name}[{index}]", within_m=self._settings.snap_m)
            if len(self._near_lanes) >= _LISTS_REMEMBERED:
                self._near_lanes.clear()
            self._near_lanes.add(places)


def _from_time_zero(request: GroupRequest) -> GroupRequest:
    return replace(request, start_s=None, deadlines=(*request.deadlines, _TAKE_OFF_AT_ONCE))
