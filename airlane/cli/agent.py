"""The operator daemon's command."""

from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.times import Timezone, clock, is_from_environment

app = typer.Typer()


@app.command()
def agent(
    context: typer.Context,
    config_file: Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML file.")] = Path("agent.toml"),
    stdin: Annotated[
        bool, typer.Option("--stdin", help="Take JSON Lines from standard input, not the folder.")
    ] = False,
    once: Annotated[
        bool, typer.Option("--once", help="Stop when the orders at hand are answered, or with --fly flown.")
    ] = False,
    fly: Annotated[bool, typer.Option("--fly", help="Simulate the aircraft and send their telemetry.")] = False,
    drift_m: Annotated[
        float | None, typer.Option("--drift", metavar="METRES", help="With --fly: how far an aircraft is pushed off.")
    ] = None,
    link_loss_s: Annotated[
        float | None, typer.Option("--link-loss", metavar="SECONDS", help="With --fly: how long links drop out.")
    ] = None,
    wind_mps: Annotated[
        float | None, typer.Option("--wind", metavar="M/S", help="With --fly: a steady wind. Not on an ideal map.")
    ] = None,
    gust_mps: Annotated[
        float | None, typer.Option("--gust", metavar="M/S", help="With --fly: the peak of gusts. Not on an ideal map.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="With --fly: fixes all that is random.")] = None,
    timezone: Timezone = None,
) -> None:
    """Run the operator daemon: book incoming orders and keep each flight's current plan on disk."""
    import asyncio
    import logging
    import signal
    from contextlib import suppress
    from dataclasses import replace
    from typing import Any

    from airlane.cli.orders import plain
    from core.errors import InvalidInput
    from operator_client.daemon.config import load_config
    from operator_client.daemon.service import run_daemon

    config = load_config(config_file)
    flags = {"drift_m": drift_m, "link_loss_s": link_loss_s, "wind_mps": wind_mps, "gust_mps": gust_mps, "seed": seed}
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if given and not fly:
        raise InvalidInput("--fly", "is needed for --drift, --link-loss, --wind, --gust and --seed")
    config = replace(config, orders=None if stdin else config.orders, weather=replace(config.weather, **given))
    config.weather.check()
    # As with the server and the token, the file outranks the environment.
    if timezone and not (config.timezone and is_from_environment(context)):
        config = replace(config, timezone=timezone)

    class OneLine(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return plain(super().format(record))

        def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
            return clock(record.created, config.timezone) if config.timezone else super().formatTime(record, datefmt)

    handler = logging.StreamHandler()
    handler.setFormatter(OneLine("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log = logging.getLogger("airlane.agent")
    log.addHandler(handler)
    log.setLevel(logging.INFO)

    async def run() -> None:
        daemon = asyncio.ensure_future(run_daemon(config, fly=fly, once=once))
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # Windows has only Ctrl-C, which asyncio handles.
                asyncio.get_running_loop().add_signal_handler(number, daemon.cancel)
        with suppress(asyncio.CancelledError):
            await daemon
        log.info("stopped")

    try:
        asyncio.run(run())
    finally:
        log.removeHandler(handler)
