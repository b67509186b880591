"""A whole USS: puts the parts together, watches over the database, and stops in good order."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Self

from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, Model
from core.errors import InvalidInput
from core.flights import FlightState
from core.maps.mapfile import fingerprint, to_bytes
from core.maps.report import PLANS_ONLY
from core.planning.move_index import move_index
from core.planning.planner import PlannerSettings, warm_up
from core.wire.generated import uss_pb2 as pb
from uss_server.live.traffic import LiveSettings, Traffic
from uss_server.logs import log
from uss_server.metrics import Metrics
from uss_server.metrics_server import MetricsServer
from uss_server.reader import Reader
from uss_server.rpc.context import HandlerContext
from uss_server.service import Service
from uss_server.settings import Address, ServerSettings
from uss_server.store.claim import DssClaim, require_unclaimed
from uss_server.store.database import Database
from uss_server.store.history import read_head
from uss_server.store.migrate import bind_map, open_database
from uss_server.store.operators import TOKEN_CACHE_S
from uss_server.store.replica import Replica
from uss_server.tokens import TokenCache
from uss_server.transport import GrpcServer
from uss_server.writer import Writer

if TYPE_CHECKING:
    from uss_server.f3548.participant import DssParticipant

READER_THREADS = 4
CHECK_EVERY_S = TOKEN_CACHE_S / 2
CHECK_TIMEOUT_S = 4.0
"""A database that takes longer than this over a trivial read counts as away."""
STREAM_GRACE_S = 0.5


class Server:
    """Serves inside `async with`. The port opens only when the server is ready, and leaving the block drains it."""

    address: Address
    """Where it listens, with the real port if 0 was asked for."""
    service: Service
    web_url = ""
    metrics_port = 0
    participant: "DssParticipant | None" = None

    def __init__(
        self,
        city: CityMap,
        database_url: str,
        settings: ServerSettings | None = None,
        *,
        planner: PlannerSettings | None = None,
        live: LiveSettings | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._settings = settings or ServerSettings()
        self._settings.check()
        if city.settings.model is not Model.LAYERED:
            cause = "was built with --model paper, which does not keep flights apart; serve a layered map"
            raise InvalidInput("--map", cause)
        if self._settings.dss:
            self._settings.dss.ground_of(city)
        self.metrics = Metrics()
        self._city = city
        self._database_url = database_url
        self._planner = planner or PlannerSettings()
        self._live = live or LiveSettings()
        self._planner.check()
        self._live.check()
        self._clock = clock
        self._exits = AsyncExitStack()
        self._reachable = True
        self._announced = b""
        self._lag_events = 0

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self._exits.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exits.aclose()

    @property
    def healthy(self) -> bool:
        return self._reachable and self.writer.healthy

    async def reload_tokens(self) -> None:
        await self._tokens.reload(time.monotonic())

    async def _start(self) -> None:
        settings, exits = self._settings, self._exits
        for address in settings.addresses.values():
            address.require_free()
        database = exits.enter_context(open_database(self._database_url, create=True, on_new=log.warning))
        claim = exits.enter_context(closing(DssClaim(database))) if settings.dss else None
        if not claim:
            require_unclaimed(database)
        map_fingerprint = fingerprint(self._city)
        bind_map(database, map_fingerprint)
        warm_up(lambda: log.warning("compiling the planner; later starts reuse it"))
        airspace = Airspace(self._city)
        new_traffic = partial(Traffic, airspace, planner=self._planner, live=self._live)
        self.replica = Replica(database, new_traffic, self._clock)
        context = self._start_service(database, airspace, map_fingerprint)
        if settings.dss and claim:
            from uss_server.f3548.participant import DssParticipant

            self.participant = DssParticipant(settings.dss, settings, context, self.replica, claim, self.metrics, exits)
            await self.participant.start()
        self._add_gauges()
        await self._start_pages()
        self._grpc = GrpcServer(self.service, settings.listen, settings.tls)
        self.address = self._grpc.address
        await self._grpc.start()
        self._monitor = asyncio.create_task(self._watch_database())
        exits.push_async_callback(self._drain)
        fields = {"address": str(self.address), "database": database.name, "map": map_fingerprint[:12]}
        # The first booking would otherwise wait for these tables, and so would the first zone.
        threading.Thread(
            target=lambda: (airspace.conflicts, move_index(airspace)), name="airlane-conflicts", daemon=True
        ).start()
        if self._city.settings.aircraft is None:
            log.warning(PLANS_ONLY)
        log.info("ready", extra={"fields": fields | {"open_flights": len(self.replica.plans)}})

    def _start_service(self, database: Database, airspace: Airspace, map_fingerprint: str) -> HandlerContext:
        settings = self._settings
        reader = Reader(database, threads=READER_THREADS)
        self._exits.callback(reader.close)
        self._checker = Reader(database, threads=1, timeout_s=CHECK_TIMEOUT_S)
        self._exits.callback(self._checker.close)
        self._tokens = TokenCache(self._checker)
        terms = pb.GetAirspaceResponse(
            fingerprint=map_fingerprint,
            tick_s=airspace.tick_s,
            snap_m=self._planner.snap_m,
            max_delay_s=self._planner.max_delay_s,
            deviation_m=self._city.settings.envelope().horizontal_m or self._live.deviation_m,
            silence_s=self._live.silence_s,
        )
        self._health_changed = asyncio.Event()
        self.writer = Writer(
            database, self.replica, self.metrics, queue_size=settings.queue_size, on_round=self._on_round
        )
        self._exits.push_async_callback(self.writer.close, 1.0)
        map_file = cache(partial(to_bytes, self._city))
        context = HandlerContext(
            airspace,
            terms,
            map_file,
            self._clock,
            self.writer,
            reader,
            self._tokens,
            settings.max_open_flights,
            self.replica.last_news,
            area_quota=settings.areas,
        )
        self.service = Service(context, self.metrics, rate_per_s=settings.rate_per_s)
        self._said_healthy = True
        return context

    def _add_gauges(self) -> None:
        replica, gauge = self.replica, self.metrics.gauge

        def active_flights() -> int:
            return sum(flight.state is not FlightState.ACCEPTED for flight in list(replica.traffic.flights.values()))

        gauge("healthy", "1 while the database can be read and written.", lambda: self.healthy)
        gauge("queue_depth", "Decisions waiting for the writer.", lambda: self.writer.queue.depth)
        gauge("open_flights", "Flights that hold airspace, now or later.", lambda: len(replica.plans))
        gauge("active_flights", "Open flights that have been activated.", active_flights)
        gauge("replica_lag_events", "Committed events that this replica has not taken in.", lambda: self._lag_events)
        gauge("replica_lag_seconds", "Since this replica caught up.", lambda: time.monotonic() - replica.caught_up_s)

    async def _start_pages(self) -> None:
        settings = self._settings
        if address := settings.metrics:
            http = MetricsServer(address, self.metrics.registry, settings.tls.context() if settings.tls else None)
            self._exits.callback(http.close)
            self.metrics_port = http.server_port
        if address := settings.web:
            from uss_server.web.app import start_web

            context = settings.tls.context() if settings.tls else None
            web = await start_web(address.host, address.port, self.service, tls=context)
            self._exits.push_async_callback(web.close)
            self.web_url = f"{'https' if context else 'http'}://{Address(address.host, web.port)}/"

    def _on_round(self) -> None:
        if self.replica.head.hash != self._announced:
            self._announced = self.replica.head.hash
            self.service.announce()
        if self.healthy != self._said_healthy:
            self._health_changed.set()

    async def _watch_database(self) -> None:
        """Keeps the tokens fresh and the health status true, also while the writer hangs in the database."""
        while True:
            if self.healthy != self._said_healthy:
                self._said_healthy = self.healthy
                await self._grpc.set_healthy(self._said_healthy)
            with suppress(TimeoutError):
                async with asyncio.timeout(CHECK_EVERY_S):
                    await self._health_changed.wait()
            if self._health_changed.is_set():
                self._health_changed.clear()
                continue
            try:
                await self.reload_tokens()
                head = await self._checker.read("", read_head)
            except Exception as error:
                if self._reachable:
                    log.error("cannot read the database", extra={"fields": {"cause": str(error)}})
                self._reachable = False
                self.writer.give_up()
            else:
                self._reachable = True
                self._lag_events = max(0, head.sequence - self.replica.head.sequence)

    async def _drain(self) -> None:
        log.info("stopping", extra={"fields": {"calls_under_way": self.service.calls_under_way}})
        self._monitor.cancel()
        await self._grpc.set_healthy(False)
        self.service.refuse_calls()
        until_s = time.monotonic() + self._settings.drain_s
        while self.service.calls_under_way and time.monotonic() < until_s:
            await asyncio.sleep(0.01)
        self.writer.give_up()
        await self._grpc.stop(STREAM_GRACE_S)
