"""The command that runs a USS."""

import gc
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli import server_audit, server_dss, server_operators
from airlane.cli.options import Database, MapFile
from airlane.cli.server_audit import DEFAULT_DATABASE
from airlane.cli.start_up import import_numba_without_blas
from core.errors import InvalidInput

if TYPE_CHECKING:
    from uss_server.server import Server

app = typer.Typer()
app.add_typer(server_operators.app, name="operator")
app.add_typer(server_audit.audit_app, name="audit")
app.add_typer(server_audit.db_app, name="db")


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def _option(name: str, metavar: str, meaning: str) -> Any:
    return typer.Option(name, metavar=metavar, help=meaning)


# A setting left at None keeps its class's default, which `--help` cannot afford to import.
@app.command()
def serve(
    map_file: MapFile,
    db: Database = DEFAULT_DATABASE,
    listen: Annotated[str, _option("--listen", "HOST:PORT", "For gRPC. Port 0 picks a free one.")] = "127.0.0.1:50051",
    web: Annotated[str | None, _option("--web", "HOST:PORT", "Also serve the live map.")] = None,
    metrics: Annotated[str | None, _option("--metrics", "HOST:PORT", "Also serve Prometheus metrics.")] = None,
    tls_cert: Annotated[Path | None, _option("--tls-cert", "PEM", "The server's certificate chain.")] = None,
    tls_key: Annotated[Path | None, _option("--tls-key", "PEM", "The key of --tls-cert.")] = None,
    tls_client_ca: Annotated[
        Path | None, _option("--tls-client-ca", "PEM", "Mutual TLS: callers need a certificate signed by this.")
    ] = None,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Listen beyond loopback without TLS.")
    ] = False,
    rate: Annotated[float | None, _option("--rate", "N", "Calls a second for each operator (10000).")] = None,
    quota: Annotated[int | None, _option("--quota", "N", "Open flights for each operator (50000).")] = None,
    area_quota: Annotated[int | None, _option("--area-quota", "N", "Open areas for each operator (10).")] = None,
    area_hectares: Annotated[
        float | None, _option("--area-hectares", "N", "The ground that an operator's areas cover at once (25).")
    ] = None,
    area_hours: Annotated[float | None, _option("--area-hours", "N", "How long one area may last (4).")] = None,
    queue: Annotated[int | None, _option("--queue", "N", "Decisions that may wait (4096).")] = None,
    drain: Annotated[float | None, _option("--drain", "SECONDS", "How long stopping waits for calls (20).")] = None,
    snap: Annotated[float | None, _option("--snap", "METRES", "How far a waypoint may be from a lane (50).")] = None,
    work_budget: Annotated[int | None, _option("--work-budget", "N", "States that one search may expand.")] = None,
    max_delay: Annotated[
        float | None, _option("--max-delay", "SECONDS", "How long a take-off with no deadline may wait (3600).")
    ] = None,
    deviation: Annotated[
        float | None, _option("--deviation", "METRES", "Replan an ideal aircraft this far off its plan (15).")
    ] = None,
    silence: Annotated[
        float | None, _option("--silence", "SECONDS", "A link is lost after this long without telemetry (10).")
    ] = None,
    hold_hover: Annotated[
        float | None, _option("--hold-hover", "SECONDS", "How long an aircraft may hover in a weather hold (120).")
    ] = None,
    contingency: Annotated[
        float | None,
        _option("--contingency", "SECONDS", "How long an aircraft last heard in the air keeps its airspace (3600)."),
    ] = None,
    max_airborne: Annotated[
        float | None, _option("--max-airborne", "SECONDS", "The longest sortie that is approved (no limit).")
    ] = None,
    equal_priority_overlaps: Annotated[
        bool, typer.Option(help="Whether the regulator permits the F3548 volumes of separated flights to intersect.")
    ] = True,
    dss: server_dss.Dss = None,
    uss_listen: server_dss.UssListen = None,
    uss_url: server_dss.UssUrl = None,
    peer: server_dss.Peers = None,
    oauth_url: server_dss.OauthUrl = None,
    oauth_client_id: server_dss.OauthClientId = None,
    oauth_secret_file: server_dss.OauthSecretFile = None,
    token_key: server_dss.TokenKey = None,
    token_audience: server_dss.TokenAudiences = None,
    token_issuer: server_dss.TokenIssuer = None,
    ground_wgs84: server_dss.GroundWgs84 = None,
    dss_poll: server_dss.DssPoll = None,
    dss_timeout: server_dss.DssTimeout = None,
    flight_planning: server_dss.FlightPlanningTests = False,
    log_level: Annotated[LogLevel, typer.Option(help="debug logs every call.")] = LogLevel.INFO,
) -> None:
    """Run a USS until SIGTERM or Ctrl-C. Once ready, it prints the address that it serves on."""
    if (tls_cert is None) != (tls_key is None) or (tls_client_ca and not tls_cert):
        raise InvalidInput("--tls-cert", "TLS needs both --tls-cert and --tls-key")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # Importing makes a million objects and no garbage.
    gc.disable()
    from core.maps.mapfile import load_map
    from uss_server.settings import Address, AreaQuota, ServerSettings, ServerTls

    settings = ServerSettings(
        listen=Address.parse(listen, "--listen"),
        web=None if web is None else Address.parse(web, "--web"),
        metrics=None if metrics is None else Address.parse(metrics, "--metrics"),
        tls=ServerTls(tls_cert, tls_key, tls_client_ca) if tls_cert and tls_key else None,
        allow_plaintext=allow_plaintext,
        areas=AreaQuota(**_given(max_open=area_quota, max_hectares=area_hectares, max_hours=area_hours)),
        dss=server_dss.dss_settings(
            dss,
            uss_listen,
            oauth_secret_file,
            base_url=uss_url,
            peers=peer,
            oauth_url=oauth_url,
            oauth_client_id=oauth_client_id,
            token_key=token_key,
            token_audiences=token_audience,
            token_issuer=token_issuer,
            ground_wgs84_m=ground_wgs84,
            poll_s=dss_poll,
            timeout_s=dss_timeout,
            flight_planning=flight_planning or None,
        ),
        **_given(rate_per_s=rate, max_open_flights=quota, queue_size=queue, drain_s=drain),
    )
    settings.check()
    city = load_map(map_file)

    import_numba_without_blas()
    from core.planning.planner import PlannerSettings
    from uss_server.live.traffic import LiveSettings
    from uss_server.logs import configure_logging
    from uss_server.server import Server

    planner = PlannerSettings(**_given(snap_m=snap, work_budget=work_budget, max_delay_s=max_delay))
    live = LiveSettings(
        max_airborne_s=max_airborne,
        equal_priority_overlaps=equal_priority_overlaps,
        **_given(deviation_m=deviation, silence_s=silence, hold_hover_s=hold_hover, contingency_s=contingency),
    )
    configure_logging(log_level)
    _run(Server(city, db, settings, planner=planner, live=live))


def _given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _run(server: "Server") -> None:
    import asyncio
    import signal

    async def serve_until_told() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        async with server:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
            gc.freeze()
            gc.set_threshold(5_000, 2, 100)  # A collection stops every call, so each is kept to a few milliseconds.
            sys.setswitchinterval(0.001)  # Every call needs the GIL several times, in the event loop and the writer.
            gc.enable()
            print(f"Serving on {server.address}", flush=True)
            if server.web_url:
                print(f"Live map at {server.web_url}", flush=True)
            if server.participant:
                print(f"USS endpoints at {server.participant.base_url}", flush=True)
            await stop.wait()

    # Starting does not yield to the loop, which could therefore not act on Ctrl-C during a long compile.
    signal.signal(signal.SIGINT, lambda *_: sys.exit(130))
    if sys.platform == "win32":
        asyncio.run(serve_until_told())
    else:
        import uvloop

        uvloop.run(serve_until_told())
