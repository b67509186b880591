"""`airlane verify`: judge flights files from their coordinates alone."""

from pathlib import Path
from typing import Annotated

import typer

from airlane.cli.options import AsJson
from airlane.cli.orders import plain, show_json
from airlane.cli.times import Timezone, clock

app = typer.Typer()


@app.command()
def verify(
    flights: Annotated[list[Path], typer.Argument(metavar="FLIGHTS...", help="Flights files, judged together.")],
    separation_m: Annotated[float, typer.Option("--separation", metavar="METRES", help="The distance to keep.")] = 10,
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """Measure separation from coordinates alone. Exit with 1 if any two flights, or their envelopes, come too close."""
    from airlane.verify import Approach, Separation
    from airlane.verify_files import measure_files

    found, names = measure_files(flights, separation_m=separation_m)

    def describe(near: Approach) -> dict[str, object]:
        return {"flights": [names[near.first], names[near.second]], "distance_m": near.distance_m, "time": near.time_s}

    def sentence(near: Approach) -> str:
        when = clock(near.time_s, timezone)
        return plain(f"{near.distance_m:,.2f} m, {names[near.first]} and {names[near.second]} at {when}")

    def summary(measured: Separation, smallest: str) -> dict[str, object]:
        return {
            smallest: measured.closest and measured.closest.distance_m,
            "closest": measured.closest and describe(measured.closest),
            "losses": measured.losses,
            "flights_with_loss": measured.flights_with_loss,
            "worst": [describe(near) for near in measured.worst],
        }

    def show(measured: Separation, smallest: str, losses: str) -> None:
        print(f"{smallest}: {sentence(measured.closest) if measured.closest else 'no two fly at the same time'}")
        print(f"{losses}: {measured.losses:,} pairs, {measured.flights_with_loss:,} flights")
        for near in measured.worst:
            print(f"  {sentence(near)}")

    if as_json:
        envelopes = {"envelopes": summary(found.envelopes, "smallest_gap_m")} if found.envelopes else {}
        show_json({"flights": found.flights, **summary(found, "smallest_separation_m"), **envelopes})
    else:
        print(f"Flights: {found.flights:,}")
        show(found, "Smallest separation", "Losses of separation")
        if found.envelopes:
            show(found.envelopes, "Smallest gap between envelopes", "Envelopes closer than the separation")
    if found.losses or (found.envelopes and found.envelopes.losses):
        raise typer.Exit(1)
