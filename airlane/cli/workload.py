"""The command that writes seeded workloads as order files."""

import typer

app = typer.Typer()
