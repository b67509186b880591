"""The demo's command."""

from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.orders import say_compiling

app = typer.Typer()


@app.command()
def demo(
    source: Annotated[
        Path | None,
        typer.Option("--map", metavar="SOURCE-or-CITY", help="Streets or a map file; by default a generated city."),
    ] = None,
    folder: Annotated[Path, typer.Option("--out", "-o", metavar="FOLDER", help="Where to write.")] = Path(
        "demo-output"
    ),
    orders: Annotated[
        int | None, typer.Option(min=1, max=5_000, metavar="N", help="For each operator; by default up to 40.")
    ] = None,
    airborne_s: Annotated[
        int,
        typer.Option("--airborne", min=1, max=600, metavar="SECONDS", help="Flying time before the zone closes."),
    ] = 90,
) -> None:
    """Let three operators compete for a city's airspace, fly through a zone closure, and measure the separation."""
    from airlane.demo import run_demo

    run_demo(source, folder, orders=orders, airborne_s=airborne_s, on_compile=say_compiling)
