"""The daemon's tasks, which run side by side: take orders, book them, follow changes and, on request, fly."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, closing, suppress
from itertools import groupby, takewhile
from typing import TypeVar

from core.compiled.cache import COMPILING
from core.errors import AirlaneError, InvalidInput, NotFound
from core.flights import Flight
from core.formats.flights import invalid, rejected
from operator_client.agent import AsyncAgent
from operator_client.client import AsyncClient
from operator_client.daemon.answer_files import OPEN_STATES, AnswerFiles
from operator_client.daemon.config import Config
from operator_client.daemon.fleet import Fleet
from operator_client.daemon.inbox import Inbox
from operator_client.daemon.journal import Journal, Pending
from operator_client.errors import LimitExceeded, PermissionDenied, Unauthenticated, Unavailable
from operator_client.past_starts import past_start_notices

T = TypeVar("T")

RETRY_EVERY_S = 10.0
"""For an order that met a quota or a fault of the USS. The orders behind it go on meanwhile."""
_CLOCK_SYNC_EVERY_S = 10.0
log = logging.getLogger("airlane.agent")


async def run_daemon(config: Config, *, fly: bool = False, once: bool = False) -> None:
    """Run until cancelled. At the end of standard input it stops when its flights are over.

    With `once` it stops when the orders at hand have answers, and with `fly` too when they have been flown.
    """
    outage = _OutageLog(", ".join(config.server))
    async with AsyncClient(
        config.server, config.token, tls=config.tls, retry_s=3.0, on_wait=outage.began, stream_bookings=True
    ) as client:
        answers = AnswerFiles(config.state)
        with closing(Journal(config.state / "journal.db")) as journal:
            try:
                await _Daemon(config, client, journal, answers, outage).run(fly=fly, once=once)
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None


def _until_repeated_id(orders: list[Pending]) -> list[Pending]:
    """Orders that share an id are decided one after the other."""
    by_id: dict[str, Pending] = {}
    return list(takewhile(lambda pending: by_id.setdefault(pending.order.id, pending) is pending, orders))


class _OutageLog:
    """Says once that the USS is away, and once that it is back."""

    def __init__(self, server: str) -> None:
        self._server = server
        self._is_away = False

    def began(self, cause: object) -> None:
        if not self._is_away:
            log.warning("waiting for the USS at %s, for as long as it takes: %s", self._server, cause)
        self._is_away = True

    def ended(self) -> None:
        if self._is_away:
            log.info("the USS is back")
        self._is_away = False


class _Daemon:
    def __init__(
        self, config: Config, client: AsyncClient, journal: Journal, answers: AnswerFiles, outage: _OutageLog
    ) -> None:
        self._config, self._client, self._journal, self._answers = config, client, journal, answers
        self._agent = AsyncAgent(client, request_type=config.request_type)
        self._open: dict[str, Flight] = {}
        self._orders_came = asyncio.Event()
        self._progress = asyncio.Event()
        self._outage = outage
        self._operator = ""
        self._start_checked: set[int] = set()
        """The numbers of the unanswered orders that `_check_starts` has seen."""

    async def run(self, *, fly: bool, once: bool) -> None:
        inbox = Inbox(self._config, self._journal, self._answers, self._orders_came.set)
        async with asyncio.TaskGroup() as group:
            # Orders are taken even while the USS is away.
            reading = group.create_task(inbox.run(once=once))
            cursor = await self._retry(self._start)
            tasks = [group.create_task(self._book()), group.create_task(self._follow(cursor))]
            if fly:
                tasks.append(group.create_task(self._fly()))
            await reading
            while self._journal.pending() or (self._open and (fly or not once)):
                self._progress.clear()
                await self._progress.wait()
            for task in tasks:
                task.cancel()
        await self._retry(self._catch_up)

    async def _start(self) -> int:
        """Bring the plans on disk up to date, and return the cursor to follow changes from."""
        terms = await self._client.terms()
        if terms.is_authority:
            raise AirlaneError("this is an authority's token, and only operators book flights")
        if (owner := self._journal.fact("operator")) not in (None, terms.operator):
            raise AirlaneError(
                f"{self._config.state} holds the orders of {owner!r}, but the token is {terms.operator!r}'s"
            )
        self._journal.note("operator", terms.operator)
        self._operator = terms.operator
        cursor = await self._catch_up()
        async for flight in self._client.flights(states=OPEN_STATES):
            self._open[flight.request.id] = flight
            self._answers.write_flight(flight)
        await self._agent.prepare(on_compile=lambda: log.info(COMPILING))
        log.info("ready as %s, with %d open flights", terms.operator, len(self._open))
        return cursor

    async def _catch_up(self) -> int:
        """Store the changes up to now."""
        async with aclosing(self._client.watch()) as stream:
            head = (await anext(stream)).cursor
        stored = self._journal.fact("cursor")
        if stored is not None and int(stored) > head:
            raise AirlaneError(
                f"the USS's history ends before what {self._config.state} has seen, so it has another database or an "
                "older backup; use a new state folder"
            )
        if stored is not None:
            async for entry in self._client.history(cursor=int(stored), include_plans=True):
                if entry.event.flight is not None:
                    self._update(entry.event.flight)
            async with aclosing(self._client.watch(cursor=int(stored))) as stream:
                if (await anext(stream)).archived_until_s:
                    await self._close_archived()
        self._journal.note("cursor", str(head))
        return head

    async def _close_archived(self) -> None:
        """Changes were archived before we saw them, so a plan on disk may be that of a flight that has closed."""
        ids = self._answers.open_ids()
        async for flight in self._client.flights(states=OPEN_STATES):
            ids.discard(flight.request.id)
        for id in sorted(ids):
            try:
                self._update(await self._client.flight(id))
            except NotFound as error:
                log.info("%s", error)
                self._answers.write_archived(id, self._operator, str(error))
                self._open.pop(id, None)
                self._progress.set()

    async def _book(self) -> None:
        while True:
            self._orders_came.clear()
            number = 0
            while batch := _until_repeated_id(self._journal.all_pending(number, most=self._config.concurrency)):
                if any(pending.number not in self._start_checked for pending in batch):
                    await self._check_starts(after=number)
                for failure in filter(None, await asyncio.gather(*map(self._answer, batch), return_exceptions=True)):
                    raise failure
                number = batch[-1].number
                self._progress.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_EVERY_S):
                    await self._orders_came.wait()

    async def _check_starts(self, *, after: int) -> None:
        """A file's orders enter the journal together, so each file gets one notice."""
        new = [pending for pending in self._journal.all_pending(after) if pending.number not in self._start_checked]
        self._start_checked.update(pending.number for pending in new)
        if all(pending.order.start_s is None for pending in new):
            return
        with suppress(AirlaneError):  # The booking that follows meets the same fault, and knows what to do about it.
            now_s = (await self._retry(self._client.terms)).server_time_s
            for file, own in groupby(new, lambda pending: pending.source.rpartition(", ")[0]):
                for notice in past_start_notices((pending.order for pending in own), now_s):
                    log.warning("%s: %s", file, notice)

    async def _answer(self, pending: Pending) -> None:
        """The answer reaches the disk before the journal lets go of the order."""
        order = pending.order
        try:
            outcome = (await self._retry(lambda: self._agent.submit(order, checked=True))).outcome
        except InvalidInput as error:
            log.warning("invalid: %s, %s", pending.source, error)
            self._answers.write_refusal(invalid(order.id, f"{pending.source}, {error}", operator=self._operator))
            self._journal.discard(pending)
            self._start_checked.discard(pending.number)
            return
        except (Unauthenticated, PermissionDenied):
            raise
        except AirlaneError as error:
            log.warning("%s: will be tried again: %s", order.id, error)
            return
        if isinstance(outcome, Flight):
            # A USS of release 1 repeats the first version, though the flight may have moved on.
            if outcome.version == 1:
                outcome = await self._retry(lambda: self._client.flight(order.id))
            self._update(outcome)
        else:
            log.info("%s: rejected; %s", order.id, outcome)
            self._answers.write_refusal(rejected(order.id, outcome, operator=self._operator))
        self._journal.settle(pending)
        self._start_checked.discard(pending.number)

    async def _follow(self, cursor: int) -> None:
        async def listen() -> None:
            nonlocal cursor
            async with aclosing(self._client.watch(cursor=cursor)) as stream:
                async for changes in stream:
                    self._outage.ended()
                    for entry in changes.events:
                        if entry.event.flight is not None:
                            self._update(entry.event.flight)
                        elif entry.event.zone is not None:
                            log.info("%s: %s", entry.event.kind.replace("_", " "), entry.event.zone.id)
                    if changes.archived_until_s:
                        await self._close_archived()
                    if changes.cursor != cursor:
                        cursor = changes.cursor
                        self._journal.note("cursor", str(cursor))

        await self._retry(listen, (Unavailable, LimitExceeded))

    async def _fly(self) -> None:
        city = await self._retry(self._client.airspace, (Unavailable, LimitExceeded))
        fleet = Fleet(self._client, self._config.weather, self._update, city.settings.aircraft)
        weather = self._config.weather
        if city.settings.aircraft is None and (weather.wind_mps or weather.gust_mps):
            log.warning("the map is for ideal aircraft, which feel no wind or gusts; use --drift")
        server_time_s, read_s = 0.0, -_CLOCK_SYNC_EVERY_S

        async def step() -> None:
            nonlocal server_time_s, read_s
            if not server_time_s or time.monotonic() - read_s > _CLOCK_SYNC_EVERY_S:
                server_time_s, read_s = (await self._client.terms()).server_time_s, time.monotonic()
            await fleet.step(self._open, server_time_s + time.monotonic() - read_s)

        while True:
            await asyncio.gather(self._retry(step, (Unavailable, LimitExceeded)), asyncio.sleep(fleet.report_every_s))

    def _update(self, flight: Flight) -> None:
        if not self._answers.write_flight(flight):
            return
        id = flight.request.id
        facts = (flight.state, f"version {flight.version}", flight.request.case, flight.note)
        log.info("%s: %s", id, ", ".join(filter(None, facts)))
        if flight.state.is_open:
            self._open[id] = flight
        else:
            self._open.pop(id, None)
            self._progress.set()

    async def _retry(
        self, work: Callable[[], Awaitable[T]], transient: tuple[type[AirlaneError], ...] = (Unavailable,)
    ) -> T:
        """Repeat the work for as long as the USS is away."""
        while True:
            try:
                result = await work()
            except transient as error:
                self._outage.began(error)
                await asyncio.sleep(0.5)
            else:
                return result
