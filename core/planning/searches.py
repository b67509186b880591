"""The searches of one request: they share a work budget, and can run on another thread while the planner moves on.

A new booking only takes moves away. So a route found on an older table is still the earliest if it is still free, and
where there was none there is still none. Only a release or a reopening in between breaks that.
"""

import threading
from collections.abc import Callable

from core.arrays import Ints
from core.flights import GROUND, Reason
from core.planning import validation
from core.planning.preemption import Preemption
from core.planning.search.query import Query
from core.planning.search.searcher import Failure, Route, Searcher
from core.requests import Group

BRIEF_GROUPS, BRIEF_WAYPOINTS, BRIEF_WORK = 3, 32, 6_000
"""A search this small is over sooner than it could be handed to another thread and back."""
UNDO_WORK = 100_000
"""A search of this much work costs less than undoing a displacement and making it again."""
SLOW_WORK = 200_000
"""A search of this much work may well outlast the tick in which it began."""
MANY_GROUPS = 20
OUT_OF_WORK = Failure(Reason.WORK_BUDGET)


class SearchPending(Exception):
    """A search goes on elsewhere. Make the same call again once it is done."""


class Search:
    """One query, and in time its answer."""

    def __init__(self, searcher: Searcher, asked: Query, budget: int, put_off_ticks: int) -> None:
        self.searcher, self.asked, self.budget = searcher, asked, budget
        self.query = _put_off(asked, put_off_ticks) if put_off_ticks else asked
        self.found: Route | Failure = OUT_OF_WORK
        self.work = 0

    @property
    def is_out_of_work(self) -> bool:
        return isinstance(self.found, Failure) and self.found.reason is Reason.WORK_BUDGET

    def answers(self, searcher: Searcher, query: Query) -> bool:
        """Whether what was found holds for the same question as it is asked now, perhaps some ticks later."""
        found = self.found
        if searcher is not self.searcher or not _is_same_question(self.asked, query):
            return False
        if isinstance(found, Failure):
            return True
        space = searcher.airspace.graph, searcher.reservations.table, searcher.closures.overlay
        return (
            0 <= found.steps[0, 0] - query.start_tick <= query.take_off_ticks
            and validation.broken_bound(query, found.visits) is None
            and validation.first_obstacle(*space, found.steps, query.margin_ticks)[1] == validation.FREE
        )


class SnapshotSearch:
    """Runs a search on any thread, among the zones and at least the flights that there were when this was made."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._closures = search.searcher.closures.snapshot()
        self._reservations = search.searcher.reservations.snapshot()
        self._lock = threading.Lock()
        self._searcher: Searcher | None = None
        self._is_stopped = False

    @property
    def was_slow(self) -> bool:
        return self._search.work >= SLOW_WORK or len(self._search.query.groups) > MANY_GROUPS

    def run(self, spare: list[Searcher]) -> None:
        """It takes a searcher, with its workspace, from `spare` if one is there, and leaves one."""
        search = self._search
        try:
            searcher = spare.pop()
        except IndexError:
            searcher = Searcher(search.searcher.airspace, self._reservations, self._closures, search.budget)
        with self._lock:
            self._searcher, searcher.is_stopped = searcher, self._is_stopped
        try:
            searcher.look_at(self._reservations, self._closures)
            search.found, search.work = searcher.find(search.query, budget=search.budget), searcher.last_work
        finally:
            self._reservations.end_snapshot()
            with self._lock:
                self._searcher = None
        searcher.look_at(search.searcher.reservations, search.searcher.closures)  # Or it would keep the old table.
        spare.append(searcher)

    def stop(self) -> None:
        """From any thread. The search ends at once, as if out of work."""
        with self._lock:
            self._is_stopped = True
            if self._searcher:
                self._searcher.stop()


class SearchLog:
    """Remembers the searches of a call that may be interrupted and made again, and hands the longer ones to `start`.

    `start` returns whether the search is done already. If not, the call ends with `SearchPending`.
    """

    def __init__(self, start: Callable[[SnapshotSearch], bool]) -> None:
        self.repeats = 0
        """How often an answer no longer held when it came."""
        self.openings = 0
        """How many releases and reopenings the planner had seen when the call last ended."""
        self.snapped: tuple[tuple[Group, ...], Ints] | None = None
        """The request's groups and their vertices. Snapping a long tour takes milliseconds."""
        self._start = start
        self._searches: list[Search] = []
        self._next = self._wasted = 0
        self._brief_work, self._brief_groups, self._is_displacing = BRIEF_WORK, BRIEF_GROUPS, False

    def rewind(self, *, has_opened: bool) -> None:
        """The call begins. If airspace `has_opened` since it last ended, it searches anew, but only once."""
        self._next, self._brief_work, self._brief_groups, self._is_displacing = 0, BRIEF_WORK, BRIEF_GROUPS, False
        if has_opened and not self.repeats and not all(search.is_out_of_work for search in self._searches):
            self._discard_from(0)

    def begin_displacing(self) -> None:
        """From now on an interruption has much to undo, so longer searches stay on this thread."""
        self._is_displacing = True

    def allow_longer(self) -> None:
        """Until the call ends, nothing else waits for this thread, so all but the hardest searches may stay on it."""
        self._brief_work, self._brief_groups = UNDO_WORK, MANY_GROUPS

    def clear(self) -> None:
        """Its searches saw reservations that have been undone."""
        self._searches = []

    def find(self, searcher: Searcher, query: Query, budget: int) -> tuple[Route | Failure, int]:
        """The answer, and the work that it took."""
        at, self._next, put_off_ticks = self._next, self._next + 1, 0
        if at < len(self._searches):
            earlier = self._searches[at]
            if earlier.answers(searcher, query):
                return earlier.found, earlier.work
            self._discard_from(at)
            if earlier.work >= SLOW_WORK:
                put_off_ticks = query.start_tick - earlier.asked.start_tick
        search = Search(searcher, query, budget - self._wasted, put_off_ticks)
        self._searches.append(search)
        if not (self._try_here(search) or self._start(SnapshotSearch(search))):
            raise SearchPending
        return search.found, search.work

    def _try_here(self, search: Search) -> bool:
        if search.budget <= 0:
            return True
        query = search.query
        if self._is_displacing:
            self._brief_work = UNDO_WORK
        elif len(query.groups) > self._brief_groups or len(query.vertices) > BRIEF_WAYPOINTS or self._brief_work <= 0:
            return False
        budget, searcher = min(search.budget, self._brief_work), search.searcher
        search.found, search.work = searcher.find(query, budget=budget), searcher.last_work
        self._brief_work -= search.work
        return not search.is_out_of_work or budget == search.budget

    def _discard_from(self, at: int) -> None:
        """The first repeat is not the request's fault. Later ones use up its budget, so that they come to an end."""
        if self.repeats:
            self._wasted += sum(max(search.work, BRIEF_WORK) for search in self._searches[at:])
        self.repeats += 1
        del self._searches[at:]


class WorkBudget:
    """All the searches within `with` share it. Outside, each has the whole. Preemption is on within it."""

    def __init__(self, whole: int, preemption: Preemption) -> None:
        self.left = self._whole = int(whole)
        self._preemption = preemption
        self.log: SearchLog | None = None
        self.is_shared = False

    def __enter__(self) -> None:
        self.left, self.is_shared = self._whole, True
        self._preemption.__enter__()

    def __exit__(self, *_: object) -> None:
        self.is_shared = False
        self._preemption.__exit__()

    def find(self, searcher: Searcher, query: Query) -> Route | Failure:
        if not self.is_shared:
            return searcher.find(query)
        if self.left <= 0:
            return OUT_OF_WORK
        self._preemption.point()
        if self.log:
            found, work = self.log.find(searcher, query, self.left)
        else:
            found, work = searcher.find(query, budget=self.left), searcher.last_work
        self.left -= work
        self._preemption.point()
        return found


def _is_same_question(then: Query, now: Query) -> bool:
    """A deadline has come nearer by up to the ticks that have passed, give or take one of rounding."""
    passed = now.start_tick - then.start_tick
    return (
        passed >= 0
        and (now.groups, now.start_layer, now.margin_ticks) == (then.groups, then.start_layer, then.margin_ticks)
        and (now.vertices.tobytes(), len(now.bounds)) == (then.vertices.tobytes(), len(then.bounds))
        and all(
            new == old or (new.is_deadline and new[:2] == old[:2] and -1 <= old.ticks - new.ticks <= passed + 1)
            for new, old in zip(now.bounds, then.bounds, strict=True)
        )
    )


def _put_off(query: Query, ticks: int) -> Query:
    """Start as much later as the last search took, or this one's take-off would be past by its end too."""
    if query.start_layer != GROUND or not 0 < ticks <= query.take_off_ticks:
        return query
    bounds = [bound._replace(ticks=bound.ticks - ticks) if bound.is_deadline else bound for bound in query.bounds]
    return query._replace(
        start_tick=query.start_tick + ticks, take_off_ticks=query.take_off_ticks - ticks, bounds=bounds
    )
