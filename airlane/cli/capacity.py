"""The command that measures how many flights a map can take."""

import typer

app = typer.Typer()
