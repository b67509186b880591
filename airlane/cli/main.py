"""Gathers the commands, and turns failures into a message and an exit status."""

import os
import sys
from typing import Annotated

import typer

from airlane.cli import (
    agent,
    areas,
    capacity,
    demo,
    experiment,
    files,
    flights,
    kernels,
    live,
    maps,
    pilot,
    server,
    server_archive,
    server_audit,
    telemetry,
    verify,
    view,
    workload,
)
from core.errors import AirlaneError, InvalidInput

app = typer.Typer(
    help="Find, reserve and audit separated drone flights.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_OPERATIONS = (demo, maps, server, flights, verify, files, telemetry, live, areas, agent, pilot, view)
_STUDIES = (capacity, workload, experiment)
for module in (*_OPERATIONS, *_STUDIES, kernels):
    app.add_typer(module.app)
server_audit.db_app.command()(server_archive.archive)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"airlane {version('airlane')}")
        except PackageNotFoundError:
            raise AirlaneError("this copy is not installed, so it has no version") from None
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit with 2 for invalid input and 1 for any other failure. AIRLANE_DEBUG=1 shows the traceback."""
    try:
        app(prog_name="airlane")
    except Exception as error:
        if os.environ.get("AIRLANE_DEBUG"):
            raise
        print(f"airlane: {_describe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InvalidInput) else 1)


def _describe(error: Exception) -> str:
    if isinstance(error, AirlaneError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return f"unexpected {type(error).__name__}: {error} (set AIRLANE_DEBUG=1 for details)"
