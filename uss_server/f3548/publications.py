"""This USS's references in the DSS, what peers are told of each, and every write to them.

Nothing of it is stored. An intent's id begins with a hash of its flight's or area's name, so the DSS's own list says
after a restart which reference is whose. A version's OVN is given to nobody until its booking is committed, and
without that OVN nobody can book near it.
"""

import asyncio
import math
import secrets
import time
import zlib
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson
from uas_standards.astm.f3548.v21.constants import MaxRecoverableTimeInNonconformingStateSeconds

from core.flights import FlightState
from core.intents import Intent, Volume4D
from core.volumes import extent
from uss_server.f3548.coverage import Coverage, hashed_uuid
from uss_server.f3548.dss_client import DssClient, DssConflict
from uss_server.f3548.foreign import ForeignView
from uss_server.f3548.messages import NOMINAL, EntityKind, Json, Reference, Subscriber, details_json
from uss_server.f3548.own_intents import Booked, Subject, in_state
from uss_server.f3548.peers import Notifier

NAME_CHARS = 28
"""Of an id. The rest is random, so that no id is used again after its deletion."""


class SharedVersion(NamedTuple):
    reference: Reference
    details: bytes
    """JSON, compressed: a flight has hundreds of volumes."""
    booked: Booked

    def json(self) -> Json:
        return {"reference": self.reference.json, "details": orjson.Fragment(zlib.decompress(self.details))}


@dataclass(slots=True, eq=False)
class Publication:
    """One operational intent reference."""

    id: str
    reference: Reference | None = None
    """As the DSS last told it."""
    is_in_doubt: bool = False
    """A write is under way or had no answer, so the DSS may hold something else."""
    shared: SharedVersion | None = None
    """What peers get."""
    needs_write: bool = True
    """Subscribers may not have been told of `shared`."""
    extent: Volume4D | None = None
    changed_at_s: float = field(default_factory=time.monotonic)
    nonconforming_from_s: float = math.inf

    @property
    def state(self) -> FlightState | None:
        return self.reference.state if self.reference else None

    @property
    def is_shared(self) -> bool:
        return not self.is_in_doubt and self.shared is not None and self.shared.reference == self.reference

    def note_state(self, now_s: float) -> None:
        is_nonconforming = self.state is FlightState.NONCONFORMING
        self.nonconforming_from_s = min(self.nonconforming_from_s, now_s) if is_nonconforming else math.inf


@dataclass(slots=True, eq=False)
class PublicationSlot:
    """All the references of one flight or area. Whoever writes to them holds the lock."""

    name: str
    subject: Subject | None = None
    """None if nothing open has this name."""
    publications: list[Publication] = field(default_factory=list)
    """The first is the present one. Any others are to be deleted."""
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    users: int = 0

    @property
    def present(self) -> Publication | None:
        return self.publications[0] if self.publications else None


class WrittenVersion(NamedTuple):
    publication: Publication
    intent: Intent
    subscribers: list[Subscriber]


class Publications:
    def __init__(
        self,
        dss: DssClient,
        coverage: Coverage,
        notifier: Notifier,
        clock: Callable[[], float],
        *,
        namespace: str,
        ground_wgs84_m: float,
    ) -> None:
        self.slots: dict[str, PublicationSlot] = {}
        self.by_id: dict[str, Publication] = {}
        self.due: dict[PublicationSlot, float] = {}
        """Those that may differ from what is committed, and the monotonic time from which to look."""
        self._dss, self._coverage, self._notifier, self._clock = dss, coverage, notifier, clock
        self._namespace, self._ground_wgs84_m = namespace, ground_wgs84_m
        self._deleted_at_s: dict[str, float] = {}
        self._keyed_write = asyncio.Lock()
        """Each write with a key needs the OVN that the one before it was given."""

    def slot_of(self, subject: Subject) -> PublicationSlot:
        slot = self._slot(hashed_uuid(self._namespace, type(subject).__name__, subject.operator, subject.id))
        slot.subject = subject
        return slot

    @asynccontextmanager
    async def holding(self, slot: PublicationSlot) -> AsyncIterator[PublicationSlot]:
        slot.users += 1
        try:
            async with slot.lock:
                yield slot
        finally:
            slot.users -= 1
            if not (slot.users or slot.publications or slot in self.due) and self.slots.get(slot.name) is slot:
                del self.slots[slot.name]

    def is_own(self, reference: Reference) -> bool:
        """One with our name but another address, of no flight of ours, is taken for another server's."""
        is_ours = reference.kind is EntityKind.INTENT and reference.manager == self._dss.manager
        return is_ours and (reference.base_url == self._dss.base_url or reference.id[:NAME_CHARS] in self.slots)

    def note_listed(self, reference: Reference, asked_at_s: float) -> None:
        """Take in one of ours that the DSS has listed: it may be from before a crash, or from a write given up."""
        known = self.by_id.get(reference.id)
        if known and (known.reference == reference or known.changed_at_s > asked_at_s):
            return
        if self._deleted_at_s.get(reference.id, -math.inf) > asked_at_s:
            return
        slot = self._slot(reference.id)
        known = known or self._add(slot, reference.id)
        known.reference, known.changed_at_s = reference, time.monotonic()
        self.due[slot] = 0.0

    def note_unlisted(self, listed: set[str], asked_at_s: float) -> None:
        """After a poll of all the airspace: the DSS may have lost those that it did not list."""
        now_s = self._clock()
        for one in self.by_id.values():
            if one.id not in listed and one.changed_at_s < asked_at_s and one.reference and one.reference.end_s > now_s:
                one.is_in_doubt = True
                self.due[self._slot(one.id)] = 0.0
        self._deleted_at_s = {key: at_s for key, at_s in self._deleted_at_s.items() if at_s > asked_at_s - 60}

    async def resolve_doubts(self, slot: PublicationSlot) -> None:
        for one in list(slot.publications):
            if one.is_in_doubt:
                one.reference = await self._dss.get(EntityKind.INTENT, one.id)
                one.is_in_doubt, one.changed_at_s = False, time.monotonic()
            if one.reference is None:
                self._drop(slot, one)

    def state_for(self, slot: PublicationSlot, wanted: FlightState) -> FlightState:
        """The standard has no way back to accepted, and none from contingent, which a long nonconformance becomes."""
        if (present := slot.present) is None:
            return wanted
        if wanted is FlightState.NONCONFORMING:
            is_overdue = self._clock() > present.nonconforming_from_s + MaxRecoverableTimeInNonconformingStateSeconds
            return FlightState.CONTINGENT if is_overdue or present.state is FlightState.CONTINGENT else wanted
        is_past_accepted = present.state in (FlightState.ACTIVATED, FlightState.NONCONFORMING)
        return FlightState.ACTIVATED if wanted is FlightState.ACCEPTED and is_past_accepted else wanted

    async def write(
        self, slot: PublicationSlot, intent: Intent, foreign: ForeignView, also: Sequence[Volume4D] = ()
    ) -> WrittenVersion:
        """Put a version in the DSS, with extents that `also` hold other volumes. Peers know nothing until `share`."""
        await self.resolve_doubts(slot)
        state, now_s = self.state_for(slot, intent.state), self._clock()
        usable = (x for x in slot.publications if x.state is not FlightState.CONTINGENT or state is x.state)
        publication = next(usable, None) or self._add(slot, slot.name + secrets.token_hex(4))
        if foreign.has_unanswered:  # A box round the route could touch what the route has gone round.
            extents = list(dict.fromkeys((*intent.all_volumes, *also)))
        else:
            extents = list(dict.fromkeys(extent(volumes) for volumes in (intent.all_volumes, also) if volumes))
        if publication.reference is None and state is not FlightState.ACCEPTED:
            await self._put(publication, FlightState.ACCEPTED, extents, foreign)
        subscribers = await self._put(publication, state, extents, foreign)
        publication.note_state(now_s)
        return WrittenVersion(publication, in_state(intent, state), subscribers)

    def share(self, slot: PublicationSlot, written: WrittenVersion, booked: Booked) -> None:
        """What was written is committed."""
        publication = written.publication
        slot.publications.sort(key=lambda one: one is not publication)
        shared = self.show(publication, written.intent, booked)
        publication.needs_write = False
        self._notifier.notify(written.subscribers, publication.id, shared.json)

    def show(self, publication: Publication, intent: Intent, booked: Booked) -> SharedVersion:
        """Answer peers with these details under the DSS's present version."""
        reference = publication.reference
        assert reference
        details = orjson.dumps(details_json(in_state(intent, reference.state), self._ground_wgs84_m))
        publication.shared, publication.needs_write = SharedVersion(reference, zlib.compress(details, 1), booked), True
        publication.extent = publication.extent or extent(intent.all_volumes)
        publication.note_state(self._clock())
        return publication.shared

    async def delete(self, slot: PublicationSlot, publication: Publication) -> None:
        if reference := publication.reference:
            publication.is_in_doubt = True
            self._notifier.notify(await self._dss.delete_intent(reference), publication.id, None)
        self._drop(slot, publication)

    async def _put(
        self, publication: Publication, state: FlightState, extents: Sequence[Volume4D], foreign: ForeignView
    ) -> list[Subscriber]:
        whole = extents[0] if len(extents) == 1 else extent(extents)
        async with AsyncExitStack() as stack:
            key = []
            if state in NOMINAL:
                await stack.enter_async_context(self._keyed_write)
                key = self._key(whole, foreign)
            self._dss.require_reachable()
            publication.is_in_doubt, publication.changed_at_s = True, math.inf
            try:
                subscription_id = self._coverage.subscription_for(whole)
                change = await self._dss.put_intent(
                    publication.id, publication.reference, state, extents, key, subscription_id
                )
            except DssConflict as conflict:
                publication.is_in_doubt = not conflict.missing
                raise
            finally:
                publication.changed_at_s = time.monotonic()
            publication.reference, publication.is_in_doubt = change.reference, False
        publication.extent = whole
        return change.subscribers

    def _key(self, whole: Volume4D, foreign: ForeignView) -> list[str]:
        """All the OVNs of that time, since the DSS alone knows what shares a cell."""
        references = [x.reference for x in self.by_id.values()] + [x.reference for x in foreign.entities.values()]
        return [x.ovn for x in references if x and x.ovn and x.is_during(whole.start_s, whole.end_s)]

    def _slot(self, entity_id: str) -> PublicationSlot:
        if (name := entity_id[:NAME_CHARS]) not in self.slots:
            self.slots[name] = PublicationSlot(name)
        return self.slots[name]

    def _add(self, slot: PublicationSlot, entity_id: str) -> Publication:
        self.by_id[entity_id] = publication = Publication(entity_id)
        slot.publications.append(publication)
        return publication

    def _drop(self, slot: PublicationSlot, publication: Publication) -> None:
        slot.publications.remove(publication)
        del self.by_id[publication.id]
        self._deleted_at_s[publication.id] = time.monotonic()
