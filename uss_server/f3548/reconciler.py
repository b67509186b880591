"""Makes the DSS agree with what is committed: after the USS's own changes, after ends, and after any failure."""

import asyncio
import time
from collections.abc import Hashable
from contextlib import suppress
from functools import partial

from core.airspace.airspace import Airspace
from core.errors import AirlaneError
from core.flights import Flight, FlightState
from core.intents import Intent
from core.volumes import VolumeArrays
from uss_server.f3548.dss_client import DssClient, DssConflict, DssUnavailable
from uss_server.f3548.foreign import ForeignEntities, ForeignView
from uss_server.f3548.messages import NOMINAL
from uss_server.f3548.own_intents import Booked, Subject, booked_as, has_same_intent, in_state, intent_ahead
from uss_server.f3548.publications import Publications, PublicationSlot
from uss_server.logs import log
from uss_server.store.batch import Batch
from uss_server.store.replica import Replica
from uss_server.writer import Writer

LOOK_EVERY_S = 0.1
RETRY_S = 1.0
AT_ONCE = 8
"""Of nominal intents. An off-nominal one never waits for its turn."""
MAX_WRITES = 8
OWNER: Hashable = ("f3548",)
"""Its turn in the writer's queue, which is no operator's."""


class ConflictLog:
    """Learns what the DSS found missing from the keys of one operation, and notices when that does not help."""

    def __init__(self, publications: Publications, foreign: ForeignEntities) -> None:
        self._publications, self._foreign = publications, foreign
        self._seen: list[set[tuple[str, int]]] = []

    async def learn(self, conflict: DssConflict) -> None:
        """Raises `DssUnavailable` if the same versions were missing before."""
        others = [x for x in conflict.missing if not self._publications.is_own(x)]
        missing = {(x.name, x.version) for x in others}
        if any(missing & earlier for earlier in self._seen):
            raise DssUnavailable(
                "another USS gives no details of an operation or constraint nearby", "PEER_UNAVAILABLE"
            )
        self._seen.append(missing)
        for reference in filter(self._publications.is_own, conflict.missing):
            self._publications.note_listed(reference, conflict.asked_at_s)
        await self._foreign.learn(others, conflict.asked_at_s, set(conflict.key))


class Reconciler:
    """It reads the traffic only through the writer, whose answers hold nothing that is not committed."""

    def __init__(
        self,
        airspace: Airspace,
        writer: Writer,
        replica: Replica,
        dss: DssClient,
        publications: Publications,
        foreign: ForeignEntities,
    ) -> None:
        self._airspace, self._writer, self._replica = airspace, writer, replica
        self._dss, self._publications, self._foreign = dss, publications, foreign
        self._committed: dict[Subject, Booked] = {}
        self._scanned: tuple[object, ...] = ()
        self._scanning = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._wake = asyncio.Event()
        self.failing: set[PublicationSlot] = set()
        """Those whose committed version could not be published."""

    async def run(self) -> None:
        try:
            while True:
                with suppress(AirlaneError):  # The database is away.
                    await self.scan()
                    self._start_due()
                with suppress(TimeoutError):
                    async with asyncio.timeout(LOOK_EVERY_S):
                        while True:
                            self._wake.clear()
                            await self._wake.wait()
                            self._start_due()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def scan(self) -> None:
        """Give the planner what is known of others, and note which of our flights and areas have changed."""
        async with self._scanning:
            marks = self._replica.traffic, self._replica.head, self._foreign.view
            if self._scanned and all(new is old for new, old in zip(marks, self._scanned, strict=True)):
                return
            committed = await self._writer.decide(OWNER, self._read_all)
            before, self._committed, self._scanned = self._committed, committed, marks
            changed = [subject for subject, booked in committed.items() if before.get(subject) is not booked]
            for subject in (*changed, *(before.keys() - committed.keys())):
                slot = self._publications.slot_of(subject)
                if slot.users or not self.is_current(slot, committed.get(subject)):
                    self._publications.due[slot] = 0.0
                elif not slot.publications and slot not in self._publications.due:
                    del self._publications.slots[slot.name]

    def is_current(self, slot: PublicationSlot, booked: Booked | None) -> bool:
        """Whether the DSS has this version, in the state that it should have by now, and nothing else."""
        if booked is None or (present := slot.present) is None:
            return booked is None and not slot.publications
        return (
            len(slot.publications) == 1
            and present.is_shared
            and not present.needs_write
            and present.state is self._publications.state_for(slot, booked.state)
            and has_same_intent(present.shared and present.shared.booked, booked)
        )

    def start(self, slot: PublicationSlot) -> asyncio.Task[None]:
        """Update it in the background."""
        slot.users += 1
        self._tasks.add(task := asyncio.create_task(self._update_in_turn(slot)))
        task.add_done_callback(self._finished)
        return task

    async def update(self, slot: PublicationSlot) -> None:
        """Publish what is committed, and delete the rest. The caller holds the slot. If it raises, the slot is due."""
        due, conflicts = self._publications.due, ConflictLog(self._publications, self._foreign)
        due.pop(slot, None)
        try:
            for _ in range(MAX_WRITES):
                try:
                    return await self._update_once(slot)
                except DssConflict as conflict:
                    await conflicts.learn(conflict)
            raise DssUnavailable("other USSs keep changing the airspace", "DSS_CONTENTION")
        except BaseException as error:
            due.setdefault(slot, time.monotonic() + RETRY_S)
            if isinstance(error, DssUnavailable) and self._dss.is_reachable:
                await self._declare_if_astray(slot)
            raise

    async def recover(self, slot: PublicationSlot) -> tuple[Booked | None, ForeignView, float]:
        """Let peers have the committed details under whichever OVN the DSS holds. The caller holds the slot.

        This takes no write. Two USSs that both restart would otherwise each wait for the other's OVNs.
        """
        await self._publications.resolve_doubts(slot)
        booked, view, now_s = await self._writer.decide(OWNER, partial(self._read, slot.subject))
        present = slot.present
        if booked and present and not present.is_shared and (intent := intent_ahead(self._airspace, booked, now_s)):
            self._publications.show(present, intent, booked)
        return booked, view, now_s

    async def _update_once(self, slot: PublicationSlot) -> None:
        publications = self._publications
        booked, view, now_s = await self.recover(slot)
        if not self.is_current(slot, booked):
            intent = intent_ahead(self._airspace, booked, now_s)
            if booked and intent:
                if self._enters_conflict(slot, booked, intent, view, now_s):
                    raise DssUnavailable("the flight's volumes meet another USS's", "PEER_CONFLICT")
                publications.share(slot, await publications.write(slot, intent, view), booked)
            for publication in slot.publications[1 if intent else 0 :]:
                await publications.delete(slot, publication)
        self.failing.discard(slot)
        if slot.present and slot.present.state is FlightState.NONCONFORMING:
            publications.due.setdefault(slot, time.monotonic() + RETRY_S)

    def _enters_conflict(
        self, slot: PublicationSlot, booked: Booked, intent: Intent, view: ForeignView, now_s: float
    ) -> bool:
        """Plans go round others, but the airspace that is kept for a silent aircraft cannot."""
        shared = slot.present and slot.present.shared
        if not (isinstance(booked, Flight) and booked.state is FlightState.ACTIVATED and booked.protected and shared):
            return False
        arrays = VolumeArrays(intent.all_volumes)
        firm = (x for x in view.entities.values() if x.intent.is_constraint or x.intent.priority >= intent.priority)
        return any(arrays.meets(other.arrays, now_s) for other in firm)

    async def _declare_if_astray(self, slot: PublicationSlot) -> None:
        """An aircraft in use whose new volumes cannot be coordinated is nonconforming, which needs no key."""
        with suppress(AirlaneError, DssConflict):
            booked, view, now_s = await self.recover(slot)
            present = slot.present
            if not (booked and booked.state is FlightState.ACTIVATED and present and present.shared):
                return
            intent, old = (intent_ahead(self._airspace, x, now_s) for x in (booked, present.shared.booked))
            state = self._publications.state_for(slot, FlightState.NONCONFORMING)
            is_covered = intent is None or (old is not None and set(intent.all_volumes) <= set(old.all_volumes))
            if intent and not (is_covered and (present.state in NOMINAL or present.state is state)):
                written = await self._publications.write(slot, in_state(intent, state), view)
                self._publications.share(slot, written, booked)

    def _start_due(self) -> None:
        if not self._dss.is_reachable:
            return
        now_s = time.monotonic()
        for slot, from_s in self._publications.due.items():
            if from_s <= now_s and not slot.users and (len(self._tasks) < AT_ONCE or self._is_urgent(slot)):
                self.start(slot)

    def _is_urgent(self, slot: PublicationSlot) -> bool:
        booked = self._committed.get(slot.subject) if slot.subject else None
        return booked is not None and (booked.state not in NOMINAL or bool(getattr(booked, "protected", None)))

    async def _update_in_turn(self, slot: PublicationSlot) -> None:
        slot.users -= 1
        try:
            async with self._publications.holding(slot):
                await self.update(slot)
        except AirlaneError as error:
            if slot not in self.failing and self._dss.is_reachable:
                fields = {"intent": slot.name, "subject": slot.subject, "cause": str(error)}
                log.warning("an intent could not be brought up to date", extra={"fields": fields})
            self.failing.add(slot)
        except Exception:
            log.exception("publishing an intent failed")
            self.failing.add(slot)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        self._wake.set()

    def _read_all(self, batch: Batch) -> dict[Subject, Booked]:
        self._foreign.view.feed(batch)
        return dict((*batch.traffic.flights.items(), *batch.traffic.areas.items()))

    def _read(self, subject: Subject | None, batch: Batch) -> tuple[Booked | None, ForeignView, float]:
        """Only the OVNs of what the planner has been given may go into a key."""
        (view := self._foreign.view).feed(batch)
        return booked_as(batch.traffic, subject) if subject else None, view, batch.now_s
