"""Other USSs' operational intents and constraints, as learnt from the DSS, their details and their notifications."""

import asyncio
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

from core.errors import AirlaneError
from core.intents import UNKNOWN_PRIORITY, Intent, Volume4D
from uss_server.f3548.calls import NoAnswer
from uss_server.f3548.dss_client import DssClient, DssUnavailable
from uss_server.f3548.messages import Entity, EntityKind, Reference, entity_name
from uss_server.f3548.peers import CALLS_PER_PEER, NoDetails, PeerDetails
from uss_server.logs import log
from uss_server.store.batch import Batch

Value = TypeVar("Value")

MAX_VERTICES_PER_MANAGER = 2_000_000
MAX_ENTITIES_PER_MANAGER = 20_000
FETCH_ALL_S = 10.0
"""A peer's entities that are not fetched within this time count as unanswered until the next poll."""


class NotificationRefused(AirlaneError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class ForeignView(NamedTuple):
    """All that is known at one moment. It never changes, so the writer's thread can read it."""

    entities: Mapping[str, Entity]
    intents: Mapping[str, Intent]
    """For the planner: those of `entities`, and the extents of the unanswered."""

    @property
    def has_unanswered(self) -> bool:
        return len(self.intents) > len(self.entities)

    def feed(self, batch: Batch) -> None:
        """Make the traffic's foreign intents these. It may have lost some, to a rollback or a reload."""
        known = batch.traffic.foreign_intents
        changes: dict[str, Intent | None] = dict.fromkeys(known.keys() - self.intents.keys())
        for name, intent in self.intents.items():
            if known.get(name) is not intent:
                if any(volume.end_s > batch.now_s for volume in intent.all_volumes):
                    changes[name] = intent
                elif name in known:
                    changes[name] = None
        if changes:
            batch.traffic.set_foreign_intents(changes, batch.now_s)
            batch.record()


class ForeignEntities:
    """Times named `..._at_s` are monotonic. They keep an answer that was slow from undoing a notification."""

    def __init__(self, dss: DssClient, peers: PeerDetails, tiles: Sequence[Volume4D]) -> None:
        self.view = ForeignView({}, {})
        self.unanswered: dict[str, Reference] = {}
        """Those whose present version could not be fetched."""
        self.unanswered_at_s = -math.inf
        """When the latest of them was added."""
        self._dss, self._peers, self._tiles = dss, peers, tiles
        self._heard_at_s: dict[str, float] = {}
        self._deleted_at_s: dict[tuple[str, str], float] = {}
        self._unconfirmed: set[str] = set()
        """Notified while the DSS was away, so that their manager is not proved. Their OVNs are not kept."""
        self._vertices: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()

    def keep_only(self, listed: Collection[str], asked_at_s: float) -> None:
        """Forget what the DSS no longer lists."""
        for name in [name for name, at_s in self._heard_at_s.items() if name not in listed and at_s < asked_at_s]:
            self._remove(name)
        self._deleted_at_s = {key: at_s for key, at_s in self._deleted_at_s.items() if at_s > asked_at_s - FETCH_ALL_S}

    async def learn(self, listed: Iterable[Reference], asked_at_s: float, refused: Collection[str] = ()) -> None:
        """Fetch what is not known of the DSS's references. The DSS has just `refused` a key with these OVNs."""
        by_peer: defaultdict[str, deque[Reference]] = defaultdict(deque)
        for reference in listed:
            if not self._is_known(reference, asked_at_s, refused):
                by_peer[reference.base_url].append(reference)
        fetched = await asyncio.gather(*(self._fetch_all(some, asked_at_s) for some in by_peer.values()))
        failures = [
            (reference, cause)
            for some in fetched
            for reference, cause in some
            if getattr(self.unanswered.get(reference.name), "version", None) != reference.version
        ]
        extents = await self._locate([reference for reference, _ in failures])
        for reference, cause in failures:
            if not self._is_overtaken(reference, asked_at_s):
                self._close_extent(reference, extents[reference.name], cause)

    async def notified(self, manager: str, kind: EntityKind, entity_id: str, entity: Entity | None) -> None:
        """Take in a change, or with no `entity` a deletion. Raises `NotificationRefused`."""
        name, arrived_at_s = entity_name(kind, entity_id), time.monotonic()
        proved = self._proved_manager(name)
        if entity and proved is None:
            with suppress(DssUnavailable):
                if self._dss.is_reachable:
                    if (listed := await self._dss.get(kind, entity_id)) is None:
                        return  # It has been deleted since, or never was.
                    proved = listed.manager
        proved, held = self._proved_manager(name) or proved, self.view.entities.get(name)
        claimed = [one.reference.manager for one in (entity, None if proved else held) if one]
        if any(other != manager for other in (proved or manager, *claimed)):
            raise NotificationRefused(403, f"only its manager may notify of {name}")
        if entity is None:
            if name in self._heard_at_s or len(self._deleted_at_s) < MAX_ENTITIES_PER_MANAGER:
                self._deleted_at_s[name, manager] = time.monotonic()
            return self._remove(name)
        if held and held.reference.manager == manager and _is_stale(entity, held):
            raise NotificationRefused(409, f"version {held.reference.version} of {name} is known, and this is not it")
        if self._deleted_at_s.get((name, manager), -math.inf) < (arrived_at_s if proved else 0.0):
            self._keep(entity, is_confirmed=proved is not None)

    def _proved_manager(self, name: str) -> str | None:
        if name in self.unanswered:
            return self.unanswered[name].manager
        held = self.view.entities.get(name)
        return held.reference.manager if held and name not in self._unconfirmed else None

    def _is_known(self, listed: Reference, asked_at_s: float, refused: Collection[str]) -> bool:
        if (held := self.view.entities.get(listed.name)) is None or listed.name in self._unconfirmed:
            return False
        ours = held.reference
        is_same = (ours.manager, ours.version) == (listed.manager, listed.version)
        is_same &= ours.is_during(listed.start_s, listed.end_s) and listed.name not in self.unanswered
        return ours.ovn not in refused and (is_same or self._is_overtaken(listed, asked_at_s))

    def _is_overtaken(self, reference: Reference, asked_at_s: float) -> bool:
        """Whether its manager has since told of this version or a later one, or of its deletion."""
        name, held = reference.name, self.view.entities.get(reference.name)
        return self._deleted_at_s.get((name, reference.manager), -math.inf) > asked_at_s or (
            held is not None
            and self._proved_manager(name) == held.reference.manager == reference.manager
            and self._heard_at_s[name] > asked_at_s
            and held.reference.version >= reference.version
        )

    async def _fetch_all(self, references: deque[Reference], asked_at_s: float) -> list[tuple[Reference, str]]:
        """From one peer. Returns those that failed, and why. A peer that gives no answer is asked for no more."""
        failures: list[tuple[Reference, str]] = []
        until_s, last_cause = time.monotonic() + FETCH_ALL_S, "it answers too slowly"

        async def fetch_in_turn() -> None:
            nonlocal until_s, last_cause
            while references and time.monotonic() < until_s:
                reference = references.popleft()
                try:
                    entity = await self._peers.fetch(reference)
                    if not self._is_overtaken(entity.reference, asked_at_s):
                        self._keep(entity, is_confirmed=True)
                except (NoAnswer, NoDetails, NotificationRefused) as error:
                    failures.append((reference, str(error)))
                    if isinstance(error, NoAnswer):
                        until_s, last_cause = -math.inf, str(error)

        await asyncio.gather(*(fetch_in_turn() for _ in range(min(CALLS_PER_PEER, len(references)))))
        return failures + [(reference, last_cause) for reference in references]

    async def _locate(self, references: Sequence[Reference]) -> Mapping[str, list[Volume4D]]:
        """A reference has no outline, but the DSS tells which tiles of the map it meets. Else it may be in any."""
        found: defaultdict[str, list[Volume4D]] = defaultdict(list)
        turns = asyncio.Semaphore(CALLS_PER_PEER)

        async def look(kind: EntityKind, tile: Volume4D, sought: list[Reference]) -> None:
            during = replace(tile, start_s=min(x.start_s for x in sought), end_s=max(x.end_s for x in sought))
            async with turns:
                with suppress(DssUnavailable):
                    sought = await self._dss.query(kind, during) if self._dss.is_reachable else sought
            for reference in sought:
                found[reference.name].append(tile)

        by_kind = {kind: [x for x in references if x.kind is kind] for kind in EntityKind}
        await asyncio.gather(*(look(kind, x, some) for kind, some in by_kind.items() if some for x in self._tiles))
        return found

    def _close_extent(self, reference: Reference, tiles: list[Volume4D], cause: str) -> None:
        """To new plans alone: one lost answer must not move every booked flight. Earlier details stay in force."""
        name = reference.name
        fields = {"entity": name, "peer": reference.base_url[:200], "cause": cause, "tiles": len(tiles)}
        log.warning("a peer gave no details, so its whole extent is closed", extra={"fields": fields})
        self.unanswered[name] = reference
        self.unanswered_at_s = self._heard_at_s[name] = time.monotonic()
        volumes = tuple(replace(tile, start_s=reference.start_s, end_s=reference.end_s) for tile in tiles)
        intents = _without(self.view.intents, _extent_name(name))
        if volumes and reference.start_s < reference.end_s:
            intents[_extent_name(name)] = Intent(volumes, priority=UNKNOWN_PRIORITY)
        self.view = self.view._replace(intents=intents)

    def _keep(self, entity: Entity, *, is_confirmed: bool) -> None:
        name, manager = entity.reference.name, entity.reference.manager
        held, waited_for = self.view.entities.get(name), self.unanswered.get(name)
        replaced = held if held and held.reference.manager == manager else None
        if (
            self._vertices[manager] + entity.vertices - (replaced.vertices if replaced else 0)
            > MAX_VERTICES_PER_MANAGER
            or self._counts[manager] + (not replaced) > MAX_ENTITIES_PER_MANAGER
        ):
            most = f"{MAX_ENTITIES_PER_MANAGER:,} entities with {MAX_VERTICES_PER_MANAGER:,} vertices"
            raise NotificationRefused(429, f"no more than {most} are kept of one USS")
        if waited_for and waited_for.version > entity.reference.version:
            return
        if held and held.intent == entity.intent:
            entity = entity._replace(intent=held.intent)
        self._remove(name)
        if not is_confirmed:
            self._unconfirmed.add(name)
            entity = entity._replace(reference=replace(entity.reference, ovn=""))
        self._vertices[manager] += entity.vertices
        self._counts[manager] += 1
        self._heard_at_s[name] = time.monotonic()
        self.view = ForeignView({**self.view.entities, name: entity}, {**self.view.intents, name: entity.intent})

    def _remove(self, name: str) -> None:
        if self._heard_at_s.pop(name, None) is None:
            return
        if held := self.view.entities.get(name):
            self._vertices[held.reference.manager] -= held.vertices
            self._counts[held.reference.manager] -= 1
        self.unanswered.pop(name, None)
        self._unconfirmed.discard(name)
        self.view = ForeignView(
            _without(self.view.entities, name), _without(self.view.intents, name, _extent_name(name))
        )


def _is_stale(entity: Entity, held: Entity) -> bool:
    new, old = entity.reference, held.reference
    is_same = entity.intent == held.intent and old.ovn in ("", new.ovn)
    return new.version < old.version or (new.version == old.version and not is_same)


def _extent_name(name: str) -> str:
    return f"extent of {name}"


def _without(values: Mapping[str, Value], *names: str) -> dict[str, Value]:
    left = dict(values)
    for name in names:
        left.pop(name, None)
    return left
