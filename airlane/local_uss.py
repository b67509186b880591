"""A USS inside this process, with no network and no database, for simulations."""

from collections.abc import Callable, Container, Iterable, Iterator

from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, Model
from core.errors import InvalidInput, NotFound
from core.flights import Flight, Plan, Rejection
from core.paper.planner import PaperPlanner
from core.planning.in_order import book_in_order
from core.planning.planner import Planner, PlannerSettings
from core.repeats import IdReused, PastAnswer, answer_to_repeat
from core.requests import GroupRequest
from core.zones import Zone
from operator_client import Attempt, IdInUse, Terms

_FORGET_EVERY_S = 60.0


class LocalUss:
    """First come, first served, on a layered or a paper map. It implements `operator_client.Uss` for one thread.

    It repeats its first answer for the ids in `remember`, by default all. Naming only the ids that will recur keeps a
    long simulation's memory flat.
    """

    def __init__(
        self,
        city: CityMap,
        clock: Callable[[], float],
        *,
        zones: Iterable[Zone] = (),
        remember: Container[str] | None = None,
    ) -> None:
        self._city = city
        self._clock = clock
        self._zones = list(zones)
        self._remember = remember
        self._answers: dict[str, list[PastAnswer[Flight | Rejection]]] = {}
        self._forgotten_s = clock()
        self._planner = PaperPlanner(city) if city.settings.model is Model.PAPER else Planner(Airspace(city))
        # Do now what the first request would otherwise wait for.
        self._planner.airspace.snap(city.position(0))
        if isinstance(self._planner, Planner):
            _ = self._planner.airspace.conflicts
        if self._zones:
            self._layered("zones").close_all({zone.id: zone for zone in self._zones})

    def airspace(self) -> CityMap:
        return self._city

    def terms(self) -> Terms:
        return Terms(self._clock(), PlannerSettings().snap_m, tick_s=self._city.settings.tick_s)

    def zones(self) -> list[Zone]:
        return list(self._zones)

    def flight(self, id: str) -> Flight:
        for answer in self._answers.get(id, ()):
            if isinstance(answer.outcome, Flight):
                return answer.outcome
        raise NotFound(f"there is no flight {id!r}")

    def book(self, request: GroupRequest, *, attempt: Attempt | None = None) -> Flight | Rejection:
        return self._decide(request, attempt or Attempt(request, ""), self._planner.plan)

    def book_path(self, request: GroupRequest, plan: Plan, *, attempt: Attempt | None = None) -> Flight | Rejection:
        def validate(request: GroupRequest, now_s: float) -> Plan | Rejection:
            return self._layered("path").validate(request, plan.steps, plan.visits, now_s)

        return self._decide(request, attempt or Attempt(request, f"path-{hash(plan.steps.tobytes())}"), validate)

    def can_book_in_order(self, request: GroupRequest) -> bool:
        is_new = self._remember is not None and request.id not in self._remember
        return is_new and isinstance(self._planner, Planner) and not self._planner.closures

    def book_in_order(
        self, requests: Iterable[tuple[GroupRequest, float]]
    ) -> Iterator[Plan | Rejection | InvalidInput]:
        """As `book` for each request at its own time, where `can_book_in_order`, but on several threads."""
        return book_in_order(self._layered("map"), requests)

    def _decide(
        self, request: GroupRequest, attempt: Attempt, find: Callable[[GroupRequest, float], Plan | Rejection]
    ) -> Flight | Rejection:
        if self._remember is not None and request.id not in self._remember:
            return self._admit(request, find)
        past = self._answers.setdefault(request.id, [])
        try:
            outcome = answer_to_repeat(request.id, past, attempt.order, attempt.name)
        except IdReused:
            raise IdInUse.of(request.id) from None
        if outcome is None:
            outcome = self._admit(request, find)
            past.append(PastAnswer(attempt.order, attempt.name, isinstance(outcome, Flight), outcome))
        return outcome

    def _admit(
        self, request: GroupRequest, find: Callable[[GroupRequest, float], Plan | Rejection]
    ) -> Flight | Rejection:
        now_s = self._clock()
        if now_s - self._forgotten_s >= _FORGET_EVERY_S:
            self._planner.forget(now_s)
            self._forgotten_s = now_s
        plan = find(request, now_s)
        if isinstance(plan, Rejection):
            return plan
        self._planner.reserve(plan)
        return Flight("", request.as_booked(now_s), plan)

    def _layered(self, field: str) -> Planner:
        if not isinstance(self._planner, Planner):
            raise InvalidInput(field, "the paper's model has no place for this; use a map built with --model layered")
        return self._planner
