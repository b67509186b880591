"""What the coming or going of zones did to flights, or would do, as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields

from airlane.cli.orders import plain, show_json, show_table
from airlane.cli.times import clock
from core.limits import LATEST_TIME_S
from core.zones import FlightOutcome, ZoneOutcome

_COUNTS = tuple(field.name for field in fields(ZoneOutcome) if field.name != "flights")
_RESULTS = {"landing": "lands on a free spot", "unchanged": "lands before it can react"}


def combined(outcomes: Sequence[ZoneOutcome]) -> ZoneOutcome:
    counts = {name: sum(getattr(outcome, name) for outcome in outcomes) for name in _COUNTS}
    return ZoneOutcome(**counts, flights=tuple(flight for outcome in outcomes for flight in outcome.flights))


def show_added(
    on_map: Mapping[str, bool], outcome: ZoneOutcome, *, dry_run: bool, as_json: bool, timezone: str | None = None
) -> None:
    """A line for each zone's id. Zones close together, so in JSON the last on the map has what they all did."""
    last = max(reversed(list(on_map)), key=on_map.__getitem__)
    if as_json:
        nothing = _as_json(ZoneOutcome()) | {"counted_with": last}
        for zone_id, reached in on_map.items():
            effects = _as_json(outcome) if zone_id == last else nothing
            show_json({"id": zone_id, **effects, "on_map": reached, "dry_run": dry_run})
        return
    verb = "would be added" if dry_run else "added"
    off_map = sum(not reached for reached in on_map.values())
    if len(on_map) > 1:
        for zone_id, reached in on_map.items():
            print(plain(f"{zone_id} {verb}{'' if reached else ', off the map'}"))
        heading = f"{len(on_map):,} zones {verb}" + (f", {off_map:,} off the map" if off_map else "")
    else:
        heading = f"{last} {verb}" + (", off the map" if off_map else "")
    _show_text(heading, outcome, closing=True, timezone=timezone)
    if dry_run:
        print("dry run: nothing was changed")


def show_removed(zone_id: str, verb: str, outcome: ZoneOutcome, *, as_json: bool) -> None:
    if as_json:
        show_json({"id": zone_id, **_as_json(outcome)})
    else:
        _show_text(f"{zone_id} {verb}", outcome, closing=False)


def _as_json(outcome: ZoneOutcome) -> dict[str, object]:
    flights = [
        asdict(flight) | {"inside_until_s": _until_s(flight), "inside": flight.inside_until_s is not None}
        for flight in outcome.flights
    ]
    return {name: getattr(outcome, name) for name in _COUNTS} | {"flights": flights}


def _show_text(heading: str, outcome: ZoneOutcome, *, closing: bool, timezone: str | None = None) -> None:
    counts = {name: getattr(outcome, name) for name in _COUNTS}
    areas = counts.pop("areas_in_conflict")
    effects = ", ".join(
        f"{count:,} {'inside after it starts' if name == 'late' else name}" for name, count in counts.items() if count
    )
    print(
        plain(
            f"{heading}; flights: {effects or 'none affected'}" + f"; booked areas in conflict: {areas:,}" * bool(areas)
        )
    )
    if outcome.flights:
        # Those that stay inside come last, where a long list leaves them on the screen.
        flights = sorted(outcome.flights, key=lambda x: (x.inside_until_s or 0, x.operator, x.id))
        header = ("OPERATOR", "ID", "RESULT", "ZONE")[: 4 if closing else 3]
        rows = ((x.operator, x.id, _RESULTS.get(x.result, x.result), _whereabouts(x, timezone)) for x in flights)
        show_table(header, (row[: len(header)] for row in rows))


def _whereabouts(flight: FlightOutcome, timezone: str | None) -> str:
    if flight.inside_until_s is None:
        return "out or down before it starts"
    until_s = _until_s(flight)
    return "inside, with no end known" if until_s is None else f"inside until {clock(until_s, timezone)}"


def _until_s(flight: FlightOutcome) -> float | None:
    until_s = flight.inside_until_s
    return until_s if until_s is not None and until_s <= LATEST_TIME_S else None
