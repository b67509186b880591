"""Puts together all that a server needs to take part in ASTM F3548, and stops it in good order."""

import asyncio
import socket
from collections.abc import Coroutine
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web

from uss_server.f3548.allowlist import PeerAllowlist
from uss_server.f3548.auth import TokenChecker
from uss_server.f3548.auth_client import TokenClient
from uss_server.f3548.calls import ApiCalls, new_session
from uss_server.f3548.coverage import Coverage
from uss_server.f3548.dss_client import DssClient
from uss_server.f3548.endpoints import UssEndpoints
from uss_server.f3548.flight_planning import FlightPlanning
from uss_server.f3548.foreign import ForeignEntities
from uss_server.f3548.giving_way import GivingWay
from uss_server.f3548.messages import MAX_BODY_BYTES
from uss_server.f3548.metrics import DssMetrics
from uss_server.f3548.peers import Notifier, PeerDetails
from uss_server.f3548.poller import Poller
from uss_server.f3548.publications import Publications
from uss_server.f3548.publisher import DssPublisher
from uss_server.f3548.reconciler import Reconciler
from uss_server.f3548.settings import DssSettings
from uss_server.logs import http_log, log
from uss_server.metrics import Metrics
from uss_server.rpc.context import HandlerContext
from uss_server.settings import Address, ServerSettings
from uss_server.store.claim import DssClaim
from uss_server.store.replica import Replica

STOP_WAIT_S = 1.0


class DssParticipant:
    """Making it opens the port, and gives the handlers their publisher. `exits` stops all that it starts."""

    def __init__(
        self,
        settings: DssSettings,
        server: ServerSettings,
        context: HandlerContext,
        replica: Replica,
        claim: DssClaim,
        metrics: Metrics,
        exits: AsyncExitStack,
    ) -> None:
        self._settings, self._context, self._exits = settings, context, exits
        airspace, clock, plaintext = context.airspace, context.clock, server.allow_plaintext
        ground_m = settings.ground_of(airspace.city)
        # Peers prove who they are by their tokens, and have no certificate of the operators' authority.
        self._tls = replace(server.tls, client_ca=None).context() if server.tls else None
        host, port = settings.listen.host, settings.listen.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._listener = exits.enter_context(socket.create_server((host, port), family=family))
        self.address = Address(host, self._listener.getsockname()[1])
        self.base_url = (settings.base_url or f"{'https' if self._tls else 'http'}://{self.address}").rstrip("/")
        audiences = settings.token_audiences or [urlsplit(self.base_url).hostname or ""]
        self._checker = TokenChecker(
            settings.token_key, audiences, issuer=settings.token_issuer, allow_plaintext=plaintext
        )

        exits.push_async_callback((session := new_session()).close)
        tokens = TokenClient(
            session, settings.oauth_url, settings.oauth_client_id, settings.oauth_secret, allow_plaintext=plaintext
        )
        counters = DssMetrics(metrics.registry)
        calls = ApiCalls(session, tokens, counters, settings.timeout_s)
        allowlist = PeerAllowlist(settings.peers, allow_plaintext=plaintext)
        self.notifier = Notifier(calls, allowlist, self.base_url, counters)
        exits.push_async_callback(self.notifier.close, STOP_WAIT_S)
        self.dss = dss = DssClient(calls, settings.url, self.base_url, ground_m)
        coverage = Coverage(airspace.city, dss, clock)
        self.foreign = foreign = ForeignEntities(dss, PeerDetails(calls, allowlist, ground_m, clock), coverage.tiles)
        namespace = f"{settings.oauth_client_id} {context.terms.fingerprint}"
        self.publications = own = Publications(
            dss, coverage, self.notifier, clock, namespace=namespace, ground_wgs84_m=ground_m
        )
        self.reconciler = reconciler = Reconciler(airspace, context.writer, replica, dss, own, foreign)
        self.poller = poller = Poller(dss, coverage, own, foreign, reconciler, claim, settings.poll_s)
        giving_way = GivingWay(foreign)
        context.publisher = DssPublisher(
            airspace, context.writer, dss, own, foreign, reconciler, giving_way, poller.require_informed
        )
        self._endpoints = UssEndpoints(
            airspace.city, replica, own, foreign, reconciler, poller, giving_way, counters, clock, ground_m
        )
        self._add_gauges(metrics)

    async def start(self) -> None:
        """It returns after the first poll, whether or not the DSS was there."""
        if not self._settings.peers:
            log.warning("no --peer is given, so no other USS is called and the airspace near theirs stays closed")
        runner = web.AppRunner(self._application(), access_log=None, logger=http_log, shutdown_timeout=STOP_WAIT_S)
        await runner.setup()
        self._exits.push_async_callback(runner.cleanup)
        await web.SockSite(runner, self._listener, ssl_context=self._tls).start()
        await self.poller.poll()
        self._keep_running(self.poller.run())
        self._keep_running(self.reconciler.run())

    def _application(self) -> web.Application:
        routes = self._endpoints.routes(self._checker)
        if self._settings.flight_planning:
            log.warning("the flight-planning test interface is on: a test's token can book areas at any priority")
            ground_m = self._settings.ground_of(self._context.airspace.city)
            routes += FlightPlanning(self._context, ground_m).routes(self._checker)
        application, prefix = web.Application(client_max_size=MAX_BODY_BYTES), urlsplit(self.base_url).path
        application.add_routes(web.route(route.method, prefix + route.path, route.handler) for route in routes)
        return application

    def _keep_running(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)

        async def stop() -> None:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

        self._exits.push_async_callback(stop)

    def _add_gauges(self, metrics: Metrics) -> None:
        gauge, dss, own, foreign = metrics.gauge, self.dss, self.publications, self.foreign
        gauge("dss_ready", "1 while bookings can be published.", lambda: dss.is_reachable and self.poller.has_learnt)
        gauge("f3548_own_intents", "This USS's references in the DSS.", lambda: len(own.by_id))
        gauge("f3548_due_intents", "Own intents that wait to be checked, published or deleted.", lambda: len(own.due))
        gauge("f3548_failing_intents", "Those of which that has failed.", lambda: len(self.reconciler.failing))
        gauge("f3548_foreign_entities", "Others' intents and constraints.", lambda: len(foreign.view.entities))
        gauge("f3548_unanswered_entities", "Those of which no details could be had.", lambda: len(foreign.unanswered))
