"""Publishes a booking or a change before it is committed, and never keeps the writer waiting for the network.

The writer makes the decision and undoes it: that is the draft. The draft is written to the DSS. The writer then makes
the decision again, with the draft's plan, and commits only if the outcome is what was written.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from grpc import StatusCode

from core.airspace.airspace import Airspace
from core.area_bookings import AreaBooking
from core.errors import WrongState
from core.flights import Flight
from core.intents import Intent
from core.volumes import VolumeArrays
from uss_server.errors import ServiceError
from uss_server.f3548.dss_client import DssClient, DssConflict, DssUnavailable
from uss_server.f3548.foreign import ForeignEntities, ForeignView
from uss_server.f3548.giving_way import GivingWay
from uss_server.f3548.messages import NOMINAL
from uss_server.f3548.own_intents import Booked, Subject, booked_as, has_same_intent, intent_ahead
from uss_server.f3548.publications import Publications, PublicationSlot
from uss_server.f3548.reconciler import ConflictLog, Reconciler
from uss_server.store.batch import Batch
from uss_server.writer import QUEUE_RETRY_S, Writer

Response = TypeVar("Response")

MIN_LEAD_S, MAX_LEAD_S = 1.0, 16.0
"""No search has an aircraft take off sooner than the lead time, which grows while the DSS is slow."""
TRY_FOR_S = 10.0
CATCH_UP_S = 2.0
MAX_WAITING = 1_024
"""Decisions of one operator."""


class Draft(NamedTuple):
    booked: Booked
    replaces: Booked | None
    from_s: float
    now_s: float
    view: ForeignView


class Decided(NamedTuple, Generic[Response]):
    response: Response
    booked: Booked | None
    """The subject as it is committed."""
    is_as_written: bool


class _NotPublished(Exception):
    """Undoes a decision."""


@dataclass(frozen=True, slots=True)
class _Attempt(Generic[Response]):
    """Runs on the writer. A decision that gives its subject a new intent goes through only if that `is_written`."""

    subject: Subject
    decide: Callable[[Batch], Response]
    foreign: ForeignEntities
    require_informed: Callable[[], None]
    lead_s: float
    draft: Draft | None
    is_written: bool

    def __call__(self, batch: Batch) -> Draft | Decided[Response]:
        (view := self.foreign.view).feed(batch)
        traffic, draft = batch.traffic, self.draft
        written = draft.booked if draft and self.is_written else None
        from_s = draft.from_s if draft and written else batch.now_s + self.lead_s
        before = after = booked_as(traffic, self.subject)

        def check(*, is_recorded: bool = True) -> None:
            nonlocal after
            after = booked_as(traffic, self.subject)
            is_new = after is not None and not has_same_intent(after, before)
            if is_new and (has_same_intent(after, written) or _has_strayed(after)):
                return
            if is_new or is_recorded:
                self.require_informed()
            if is_new:
                raise _NotPublished

        batch.before_record = check
        try:
            with traffic.planning_from(
                from_s, draft.booked.plan if draft and isinstance(draft.booked, Flight) else None
            ):
                response = self.decide(batch)
                check(is_recorded=False)
        except _NotPublished:
            assert after
            return Draft(after, before, from_s, batch.now_s, view)
        finally:
            batch.before_record = None
        return Decided(response, after, written is not None and has_same_intent(after, written))


@dataclass(slots=True)
class _Decision(Generic[Response]):
    """One call, through all its drafts."""

    subject: Subject
    owner: Hashable
    decide: Callable[[Batch], Response]
    options: dict[str, Any]
    lead_s: float
    intent: Intent | None = None
    """Of the present draft, once it has been worked out."""
    is_prepared: bool = False
    """Whether the DSS is known to hold the subject as it is committed."""
    commits_seen: int = 0
    drafted_at_s: float = 0.0


class DssPublisher:
    """The `Publisher` of a server with a DSS. Drafts go to the DSS one at a time, and operators take turns."""

    def __init__(
        self,
        airspace: Airspace,
        writer: Writer,
        dss: DssClient,
        publications: Publications,
        foreign: ForeignEntities,
        reconciler: Reconciler,
        giving_way: GivingWay,
        require_informed: Callable[[], None],
    ) -> None:
        self.require_informed = require_informed
        self._airspace, self._writer, self._dss = airspace, writer, dss
        self._publications, self._foreign, self._reconciler = publications, foreign, reconciler
        self._giving_way = giving_way
        self._turn = asyncio.Lock()
        self._lines: dict[Hashable, asyncio.Lock] = {}
        self._waiting: Counter[Hashable] = Counter()
        self._commits = 0
        """A draft from before the latest of them may have taken the same airspace."""
        self._write_s = 0.0
        """How long the latest draft took to publish."""

    async def decide(
        self, subject: Subject, owner: Hashable, decide: Callable[[Batch], Response], **options: Any
    ) -> Response:
        own, lead_s = self._publications, min(max(MIN_LEAD_S, 3 * self._write_s), MAX_LEAD_S)
        async with self._in_line(owner, bool(options.get("books"))), own.holding(own.slot_of(subject)) as slot:
            try:
                decided = await self._decide(slot, _Decision(subject, owner, decide, options, lead_s))
            except BaseException:
                if slot.publications:
                    own.due[slot] = 0.0
                raise
        if not self._reconciler.is_current(slot, decided.booked):
            await self.catch_up(subject)
        return decided.response

    async def catch_up(self, subject: Subject) -> None:
        self._publications.due[slot := self._publications.slot_of(subject)] = 0.0
        if self._dss.is_reachable:
            await asyncio.wait([self._reconciler.start(slot)], timeout=CATCH_UP_S)

    @asynccontextmanager
    async def _in_line(self, owner: Hashable, keeps_order: bool) -> AsyncIterator[None]:
        """An operator's bookings are decided in their order. Its changes do not wait behind them."""
        if self._waiting[owner] >= MAX_WAITING:
            cause = f"{MAX_WAITING:,} of your calls are waiting for the DSS"
            raise ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause, reason="QUEUE_FULL", retry_after_s=QUEUE_RETRY_S)
        self._waiting[owner] += 1
        try:
            async with self._lines.setdefault(owner, asyncio.Lock()) if keeps_order else nullcontext():
                yield
        finally:
            self._waiting[owner] -= 1

    async def _decide(self, slot: PublicationSlot, decision: _Decision[Response]) -> Decided[Response]:
        conflicts, left_s = ConflictLog(self._publications, self._foreign), TRY_FOR_S
        outcome = await self._attempt(decision, None)
        while isinstance(outcome, Draft):
            if left_s <= 0:
                raise DssUnavailable("other USSs keep changing the airspace", "DSS_CONTENTION")
            if not decision.is_prepared and not self._reconciler.is_current(slot, outcome.replaces):
                await self._reconciler.update(slot)
                outcome, decision.is_prepared = await self._attempt(decision, outcome), True
                continue
            try:
                async with self._turn:
                    started_s = time.monotonic()
                    await self._giving_way.wait()
                    outcome = await self._refreshed(decision, outcome)
                    if isinstance(outcome, Draft):
                        outcome = await self._publish(slot, decision, outcome)
            except DssConflict as conflict:
                decision.is_prepared = True
                await conflicts.learn(conflict)
            left_s -= time.monotonic() - started_s
        return outcome

    async def _refreshed(self, decision: _Decision[Response], draft: Draft) -> Draft | Decided[Response]:
        """A draft that meets nothing new needs only a longer key. The commit checks it against all the rest."""
        age_s = time.monotonic() - decision.drafted_at_s
        is_late = age_s > decision.lead_s / 3 and _depends_on_time(draft, draft.from_s + age_s)
        if is_late or decision.commits_seen != self._commits or self._meets_news(decision, draft):
            outcome = await self._attempt(decision, draft)
            if isinstance(outcome, Decided) or self._meets_news(decision, outcome):
                return outcome
            draft = outcome
        return draft._replace(view=self._foreign.view)

    def _meets_news(self, decision: _Decision[Response], draft: Draft) -> bool:
        if (view := self._foreign.view) is draft.view:
            return False
        arrays = VolumeArrays(self._intent(decision, draft).all_volumes)
        news = (one for name, one in view.entities.items() if draft.view.intents.get(name) is not one.intent)
        return view.has_unanswered or any(arrays.meets(one.arrays) for one in news)

    async def _attempt(
        self, decision: _Decision[Response], draft: Draft | None, *, is_written: bool = False
    ) -> Draft | Decided[Response]:
        subject, decide, lead_s, commits = decision.subject, decision.decide, decision.lead_s, self._commits
        job = _Attempt(subject, decide, self._foreign, self.require_informed, lead_s, draft, is_written)
        outcome = await self._writer.decide(decision.owner, job, **decision.options)
        decision.commits_seen, decision.drafted_at_s = commits, time.monotonic()
        if not (draft and isinstance(outcome, Draft) and has_same_intent(draft.booked, outcome.booked)):
            decision.intent = None
        return outcome

    async def _publish(
        self, slot: PublicationSlot, decision: _Decision[Response], draft: Draft
    ) -> Draft | Decided[Response]:
        """The extents also hold the version that is replaced, which is the acknowledged one until the commit."""
        intent, old = self._intent(decision, draft), intent_ahead(self._airspace, draft.replaces, draft.now_s)
        started_s = time.monotonic()
        written = await self._publications.write(slot, intent, draft.view, old.all_volumes if old else ())
        self._write_s = time.monotonic() - started_s
        outcome = await self._attempt(decision, draft, is_written=True)
        if isinstance(outcome, Draft):  # It is withdrawn, and the next one is planned further ahead.
            decision.is_prepared, decision.lead_s = False, min(2 * decision.lead_s, MAX_LEAD_S)
        elif outcome.is_as_written and outcome.booked:
            self._commits += 1
            self._giving_way.note_written()
            self._publications.share(slot, written, outcome.booked)
        return outcome

    def _intent(self, decision: _Decision[Response], draft: Draft) -> Intent:
        decision.intent = decision.intent or intent_ahead(self._airspace, draft.booked, draft.now_s)
        if decision.intent is None:
            raise WrongState(f"the time of {decision.subject.id} has passed")
        return decision.intent


def _depends_on_time(draft: Draft, from_s: float) -> bool:
    """Whether its aircraft would have left by then."""
    return isinstance(draft.booked, Flight) and any(x.depart_s < from_s for x in draft.booked.plan.visits[:1])


def _has_strayed(booked: Booked | None) -> bool:
    """Where an aircraft has strayed to is a fact. It is committed at once, and published after."""
    return isinstance(booked, AreaBooking) and booked.state not in NOMINAL
