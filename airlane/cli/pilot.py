"""The command that flies a booked flight on an autopilot."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from airlane.cli.connect import open_client
from airlane.cli.options import Server, TlsCa, TlsCert, TlsKey, Token
from airlane.cli.times import Timezone, clock, with_local_times
from core.errors import AirlaneError

app = typer.Typer()

_IN_FLIGHT_TIMEOUT_S = 2.0


@app.command()
def pilot(
    flight_id: Annotated[str, typer.Argument(metavar="ID", help="The booked flight.")],
    server: Server,
    token: Token,
    connect: Annotated[str, typer.Option("--connect", metavar="tcp:HOST:PORT", help="The autopilot's MAVLink port.")],
    set_parameters: Annotated[
        bool, typer.Option("--set-parameters", help="Change the autopilot's parameters that fail the checks.")
    ] = False,
    timezone: Timezone = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Fly one booked flight on an ArduCopter, and report its position to the USS."""
    import logging
    import signal
    from importlib.util import find_spec

    from airlane.cli.orders import plain

    if find_spec("pymavlink") is None:
        raise AirlaneError("`airlane pilot` needs pymavlink: install Airlane with its extra, airlane[pilot]")

    from operator_client import Client, Tls
    from operator_client.pilot.clock import MonotonicClock
    from operator_client.pilot.flight import fly
    from operator_client.pilot.link import parse_address
    from operator_client.pilot.preflight import check_booking

    class ProgressHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            message = with_local_times(plain(record.getMessage()), timezone)
            try:
                typer.echo(f"{clock(record.created, timezone)} {message}", err=True)
            except OSError:  # A closed terminal must not end a flight.
                self.setLevel(logging.CRITICAL)

    parse_address(connect)
    time = MonotonicClock()
    with _errors_in(timezone), open_client(server, token, tls_ca, tls_cert, tls_key) as client:
        profile, terrain = check_booking(client, flight_id, time), client.airspace().terrain
    log, progress = logging.getLogger("airlane.pilot"), ProgressHandler()
    log.addHandler(progress)
    log.setLevel(logging.INFO)
    handlers = {signal.SIGTERM: signal.signal(signal.SIGTERM, signal.default_int_handler)}
    if hasattr(signal, "SIGHUP"):
        handlers[signal.SIGHUP] = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    tls = Tls(tls_ca, tls_cert, tls_key) if tls_ca or tls_cert or tls_key else None
    try:
        with _errors_in(timezone), Client(server, token, tls=tls, timeout_s=_IN_FLIGHT_TIMEOUT_S, retry_s=0) as client:
            flight = fly(client, flight_id, connect, profile, time, terrain=terrain, set_parameters=set_parameters)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        log.removeHandler(progress)
    is_free_spot = any(visit.label == "landing" for visit in flight.plan.visits[-1:])
    place = ("a free spot" if is_free_spot else "a depot") if flight.diverted else "its last stop"
    print(f"{plain(flight_id)}: landed at {place}")


@contextmanager
def _errors_in(timezone: str | None) -> Iterator[None]:
    """A failure that names a time, such as a take-off that has been missed, gives it in this zone."""
    try:
        yield
    except AirlaneError as error:
        if (message := with_local_times(str(error), timezone)) == str(error):
            raise
        raise AirlaneError(message) from error
