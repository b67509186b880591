"""`airlane verify`: judge flights files from their coordinates alone."""

from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.options import AsJson
from airlane.cli.orders import clock, plain, show_json

app = typer.Typer()


@app.command()
def verify(
    flights: Annotated[list[Path], typer.Argument(metavar="FLIGHTS...", help="Flights files, judged together.")],
    separation_m: Annotated[float, typer.Option("--separation", metavar="METRES", help="The distance to keep.")] = 10,
    as_json: AsJson = False,
) -> None:
    """Measure the smallest separation from coordinates alone. Exit with 1 if any two flights come too close."""
    from airlane.verify import Approach
    from airlane.verify_files import measure_files

    found, names = measure_files(flights, separation_m=separation_m)

    def describe(near: Approach) -> dict[str, object]:
        return {"flights": [names[near.first], names[near.second]], "distance_m": near.distance_m, "time": near.time_s}

    def sentence(near: Approach) -> str:
        return plain(f"{near.distance_m:,.2f} m, {names[near.first]} and {names[near.second]} at {clock(near.time_s)}")

    if as_json:
        show_json(
            {
                "flights": found.flights,
                "smallest_separation_m": found.closest and found.closest.distance_m,
                "closest": found.closest and describe(found.closest),
                "losses": found.losses,
                "flights_with_loss": found.flights_with_loss,
                "worst": [describe(near) for near in found.worst],
            }
        )
    else:
        print(f"Flights: {found.flights:,}")
        print(f"Smallest separation: {sentence(found.closest) if found.closest else 'no two fly at the same time'}")
        print(f"Losses of separation: {found.losses:,} pairs, {found.flights_with_loss:,} flights")
        for near in found.worst:
            print(f"  {sentence(near)}")
    if found.losses:
        raise typer.Exit(1)
