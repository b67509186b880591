"""The figures that the demo prints."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

from rich.console import Console
from rich.table import Column, Table

from airlane.demo_orders import Business
from airlane.verify import Separation, measure_separation
from airlane.verify_files import measure_files
from core.flights import Event, EventKind, Track
from core.zones import ZoneOutcome

_OUTCOMES = ("rerouted", "diverted", "contingent", "held", "resumed")


def outcome_text(outcome: ZoneOutcome) -> str:
    counts = ", ".join(f"{getattr(outcome, name)} {name}" for name in _OUTCOMES)
    return f"{counts}, {outcome.cancelled} stopped on the ground"


def events_text(events: Sequence[Event]) -> str:
    """How many flights each thing happened to."""
    happened = {(event.kind, event.flight.key) for event in events if event.flight}
    flights = Counter(kind for kind, _ in happened)
    return (
        f"{flights[EventKind.ENDED]} flights ended, {flights[EventKind.CANCELLED]} were cancelled, "
        f"{flights[EventKind.NONCONFORMING]} were nonconforming and {flights[EventKind.CONTINGENT]} contingent"
    )


def admission_table(
    operators: Sequence[Business], results: Mapping[str, dict[str, float]], delays_s: Mapping[str, list[float]]
) -> Table:
    figures = ("Orders", "Admitted", "Mean delay", "Latency p50", "p99")
    table = Table("Operator", "Books", *(Column(name, justify="right") for name in figures), box=None, padding=(0, 1))
    for operator in operators:
        result = results[operator.name]
        table.add_row(
            operator.name,
            operator.trade,
            f"{result['requests']}",
            f"{result['approved']} ({result['approved'] / result['requests']:.0%})",
            f"{fmean(delays_s[operator.name]):.1f} s" if delays_s[operator.name] else "-",
            f"{result['latency_p50_s'] * 1000:.0f} ms",
            f"{result['latency_p99_s'] * 1000:.0f} ms",
        )
    return table


def report_separation(console: Console, flights_file: Path, flown: Sequence[Track], separation_m: float) -> list[str]:
    """Measure the plans, their envelopes and what was flown. Returns what lost separation."""
    plans, _ = measure_files([flights_file], separation_m=separation_m)
    console.print(
        f"Smallest separation: {_smallest(plans)} ({separation_m:g} m required) among {plans.flights} final plans"
    )
    found = {"plans": plans}
    if plans.envelopes:
        found["envelopes"] = plans.envelopes
        console.print(f"  Between their envelopes: {_smallest(plans.envelopes)}")
    if flown:
        found["flown aircraft"] = aircraft = measure_separation(([track] for track in flown), separation_m=separation_m)
        console.print(f"  Between the flown aircraft, at their true positions: {_smallest(aircraft)}")
    else:
        console.print("  The map is for ideal aircraft, which are exactly on their plans")
    console.print(f"  Measure the plans again with: airlane verify {flights_file} --separation {separation_m:g}")
    return [f"{one.losses} pairs of {what}" for what, one in found.items() if one.losses]


def _smallest(found: Separation) -> str:
    return f"{found.closest.distance_m:.2f} m" if found.closest else "none to measure"
