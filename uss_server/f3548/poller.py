"""Asks the DSS for all that is in the watched airspace: at the start, after a failure, and for lost notifications."""

import asyncio
import math
import time
from contextlib import suppress

from core.errors import AirlaneError
from uss_server.f3548.coverage import Coverage
from uss_server.f3548.dss_client import DssClient, DssUnavailable
from uss_server.f3548.foreign import ForeignEntities
from uss_server.f3548.messages import EntityKind
from uss_server.f3548.publications import Publications
from uss_server.f3548.reconciler import Reconciler
from uss_server.logs import log
from uss_server.store.claim import DssClaim

RETRY_S = 1.0
MIN_GAP_S = 0.1


class Poller:
    def __init__(
        self,
        dss: DssClient,
        coverage: Coverage,
        publications: Publications,
        foreign: ForeignEntities,
        reconciler: Reconciler,
        claim: DssClaim,
        every_s: float,
    ) -> None:
        self.has_listed = False
        """Whether our own references are known."""
        self.has_learnt = False
        """Whether the planner has been given everyone else's."""
        self._dss, self._coverage, self._publications = dss, coverage, publications
        self._foreign, self._reconciler, self._claim, self._every_s = foreign, reconciler, claim, every_s
        self._failure = ""

    def require_informed(self) -> None:
        self._dss.require_reachable()
        if not self.has_learnt:
            raise DssUnavailable("this USS is still fetching other USSs' operations")

    async def run(self) -> None:
        while True:
            await asyncio.sleep(min(MIN_GAP_S, self._every_s))
            with suppress(TimeoutError):
                async with asyncio.timeout(min(self._retry_s(), self._every_s)):
                    await self._dss.failed.wait()
            await self.poll()

    async def poll(self) -> None:
        self._dss.failed.clear()
        try:
            await self._poll()
        except Exception as error:
            cause = error.cause if isinstance(error, DssUnavailable) else str(error) or type(error).__name__
            if cause != self._failure:
                fault = None if isinstance(error, AirlaneError) else error
                log.error("cannot poll the DSS", extra={"fields": {"cause": cause}}, exc_info=fault)
            self._failure = cause
        else:
            if self._failure:
                log.info("the DSS is back")
            self._failure = ""

    def _retry_s(self) -> float:
        """A peer that has given no details is asked again soon, and then less and less often."""
        if self._failure:
            return RETRY_S
        return max(RETRY_S, time.monotonic() - self._foreign.unanswered_at_s) if self._foreign.unanswered else math.inf

    async def _poll(self) -> None:
        dss, publications = self._dss, self._publications
        await self._reconciler.scan()
        try:
            if not await asyncio.to_thread(self._claim.renew):
                raise DssUnavailable("another server now publishes this database's flights")
            await self._coverage.subscribe()
            asked_at_s = time.monotonic()
            areas = self._coverage.areas_for(one.extent for one in publications.by_id.values() if one.extent)
            listed = {x.name: x for area in areas for kind in EntityKind for x in await dss.query(kind, area)}
        except AirlaneError:
            dss.is_reachable = False
            raise
        own = {name: reference for name, reference in listed.items() if publications.is_own(reference)}
        for reference in own.values():
            publications.note_listed(reference, asked_at_s)
        publications.note_unlisted({reference.id for reference in own.values()}, asked_at_s)
        self.has_listed = dss.is_reachable = True
        self._foreign.keep_only(others := listed.keys() - own.keys(), asked_at_s)
        await self._foreign.learn([listed[name] for name in others], asked_at_s)
        await self._reconciler.scan()
        self.has_learnt = True
