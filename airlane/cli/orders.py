"""What the commands that read orders and show flights have in common."""

import json
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.times import clock
from core.errors import InvalidInput

if TYPE_CHECKING:
    from core.flights import Flight, Visit
    from core.formats.orders import Entry
    from core.geo import Position


class RequestKind(StrEnum):
    """The values of `operator_client.RequestType`, which is too heavy to import for --help."""

    GROUPS = "groups"
    TENTATIVE = "tentative"


Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The file's text encoding, if it is not detected.")]
RequestTypeOption = Annotated[
    RequestKind,
    typer.Option("--request-type", help="Ask the USS for a path at once, or first propose one computed locally."),
]


def load_orders(path: Path, timezone: str | None, encoding: str | None, date_order: str | None) -> "list[Entry]":
    from core.formats.orders import read_orders

    orders = read_orders(path, timezone=timezone, encoding=encoding, date_order=date_order)
    show_notices(orders.notices)
    return orders.entries


def parse_position(text: str, field: str) -> "Position":
    from core.geo import Position

    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise InvalidInput(field, f"{text!r} is not LAT,LON, such as 25.7741,-80.1936") from None
    position = Position(lat, lon)
    position.check(field)
    return position


def show_notices(notices: Iterable[str]) -> None:
    for notice in notices:
        print(f"airlane: {plain(notice)}", file=sys.stderr)


def say_compiling() -> None:
    from core.compiled.cache import COMPILING

    show_notices([COMPILING])


def plain(text: str) -> str:
    """Users' text with nothing that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def show_json(data: object) -> None:
    print(json.dumps(data), flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain columns that never cut a value short, so that ids can be copied and lines searched."""
    lines = [list(header), *([plain(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def show_visits(visits: "Sequence[Visit]", timezone: str | None = None) -> None:
    rows = ((v.label or v.group, v.waypoint, clock(v.arrive_s, timezone), clock(v.depart_s, timezone)) for v in visits)
    show_table(("GROUP", "WAYPOINT", "ARRIVE", "DEPART"), rows)


def show_flight(flight: "Flight", as_json: bool) -> None:
    from core.formats.flights import flight_line, from_flight

    if as_json:
        print(flight_line(from_flight(flight)).decode(), end="", flush=True)
        return
    facts = [flight.state.value, f"version {flight.version}", flight.request.case, flight.note]
    facts += [
        flight.hold_id and f"held by {flight.hold_id}",
        "link lost" * flight.link_lost,
        "diverted" * flight.diverted,
    ]
    print(plain(f"{flight.request.id}: {', '.join(filter(None, facts))}"), flush=True)
