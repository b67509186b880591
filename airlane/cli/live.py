"""Commands for flights after approval: their life cycle and the stream of changes."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli import live_zones
from airlane.cli.connect import connected
from airlane.cli.options import AsJson
from airlane.cli.orders import (
    Encoding,
    load_orders,
    plain,
    show_flight,
    show_json,
    show_notices,
    show_table,
    show_visits,
)
from airlane.cli.times import DateOrder, Timezone, archived_notice, clock, parse_when
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from core.flights import Flight, FlightState
    from core.requests import Order
    from operator_client import AuditEvent, Client

app = typer.Typer()
flight_app = typer.Typer(help="List, change and end flights.", no_args_is_help=True)
app.add_typer(flight_app, name="flight")
app.add_typer(live_zones.zone_app, name="zone")
app.add_typer(live_zones.hold_app, name="hold")

Id = Annotated[str, typer.Argument(metavar="ID", help="The flight.")]
Operator = Annotated[str, typer.Option(metavar="NAME", help="Whose flights, for an authority.", show_default=False)]
_VERSION: dict[str, Any] = {"min": 0, "max": 2**32 - 1, "metavar": "N", "show_default": False}
Version = Annotated[int, typer.Option(help="Refuse unless this is the current version.", **_VERSION)]
States = Annotated[
    list[str] | None,
    typer.Option(
        "--state", metavar="STATE", help="Such as accepted, or open for all that hold airspace. Repeat it for more."
    ),
]


@flight_app.command("list")
@connected
def list_flights(
    client: "Client",
    states: States = None,
    operator: Operator = "",
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """List flights in the order they were approved."""
    flights = client.flights(operator=operator, states=parse_states(states))
    summaries = [_summary(flight, None if as_json else timezone) for flight in flights]
    if as_json:
        show_json(summaries)
        return
    columns = ("operator", "id", "state", "version", "take_off", "landing", "case", "note")
    show_table(
        [name.upper().replace("_", "-") for name in columns], ([s[n] or "-" for n in columns] for s in summaries)
    )


@flight_app.command()
@connected
def show(
    client: "Client",
    flight_id: Id,
    version: Annotated[int, typer.Option(help="An earlier version.", **_VERSION)] = 0,
    operator: Operator = "",
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """Show a flight and its stops. With --json, its line of a flights file."""
    from core.formats.flights import flight_line, from_flight, replaced

    flight = client.flight(flight_id, operator=operator, version=version)
    current = client.flight(flight_id, operator=operator) if version else flight
    record = from_flight(flight)
    if flight.version < current.version:
        record = replaced(record, current.version)
        text = f"{record.id}: {record.status}, version {record.version}; {record.reason} and is {current.state}"
        print(flight_line(record).decode().rstrip() if as_json else plain(text))
    else:
        show_flight(flight, as_json)
    if record.visits and not as_json:
        show_visits(record.visits, timezone)


@flight_app.command()
@connected
def cancel(
    client: "Client", flight_id: Id, version: Version = 0, operator: Operator = "", as_json: AsJson = False
) -> None:
    """Free a flight that has not taken off."""
    show_flight(client.cancel(flight_id, operator=operator, version=version), as_json)


@flight_app.command()
@connected
def change(
    client: "Client",
    flight_id: Id,
    requests: Annotated[
        Path | None, typer.Argument(metavar="[REQUESTS]", help="A file with one order, or one with this id.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="A new earliest take-off.")] = None,
    version: Version = 0,
    timezone: Timezone = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Give a flight a new order or start. If that cannot be flown, the old plan stands and the exit status is 1."""
    from core.flights import Flight
    from core.requests import Delivery
    from operator_client import delivery_cases
    from operator_client.past_starts import past_start_notices

    if requests is None and start is None:
        raise InvalidInput("flight change", "give a file with the new order, or --start")
    current = client.flight(flight_id)
    order: Order = current.request
    if requests is not None:
        entries = load_orders(requests, timezone, encoding, date_order)
        chosen = entries if len(entries) == 1 else [entry for entry in entries if entry.id == flight_id]
        if len(chosen) != 1:
            raise InvalidInput(str(requests), f"has {len(entries)} orders, {len(chosen)} with the id {flight_id!r}")
        if chosen[0].order is None:
            raise InvalidInput(str(requests), chosen[0].problem)
        order = replace(chosen[0].order, id=flight_id)
    if start is not None:
        order = replace(order, start_s=parse_when(start, "--start", timezone, date_order))
    order.check()
    show_notices(past_start_notices([order], client.terms().server_time_s))
    for request in delivery_cases(order) if isinstance(order, Delivery) else [order]:
        outcome = client.change(request, version=version or current.version)
        if isinstance(outcome, Flight):
            show_flight(outcome, as_json)
            return
    raise AirlaneError(plain(f"the change was rejected, and the old plan stands; {outcome}"))


@flight_app.command()
@connected
def activate(client: "Client", flight_id: Id, version: Version = 0, as_json: AsJson = False) -> None:
    """Declare a flight under way. Otherwise it activates at its take-off time."""
    show_flight(client.activate(flight_id, version=version), as_json)


@flight_app.command()
@connected
def end(
    client: "Client", flight_id: Id, version: Version = 0, operator: Operator = "", as_json: AsJson = False
) -> None:
    """Declare a flight landed, and free the rest of its plan."""
    show_flight(client.end(flight_id, operator=operator, version=version), as_json)


@flight_app.command()
@connected
def history(
    client: "Client", flight_id: Id, operator: Operator = "", timezone: Timezone = None, as_json: AsJson = False
) -> None:
    """Show all that happened to an id, rejections included."""
    events = [_event(event, None if as_json else timezone) for event in client.history(flight_id, operator=operator)]
    if not events:
        raise AirlaneError(f"there is no history of {flight_id!r}")
    if as_json:
        show_json(events)
        return
    columns = ("cursor", "time", "kind", "operator", "version", "actor", "detail")
    show_table([name.upper() for name in columns], ([event.get(name) or "-" for name in columns] for event in events))


@app.command()
@connected
def watch(
    client: "Client",
    cursor: Annotated[
        int | None,
        typer.Option(
            min=0, max=2**63 - 1, metavar="N", help="Resume after this event; 0 replays all. By default from now."
        ),
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many events.")] = None,
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """Follow changes to your flights and areas, and to zones. Each line begins with the cursor to resume from."""
    client.terms()  # A call says sooner than a stream that the USS is silent.
    shown, told_of_archive = 0, False
    for changes in client.watch(cursor=cursor, include_areas=True):
        if cursor is None:
            cursor = changes.events[0].sequence - 1 if changes.events else changes.cursor
            show_notices([f"watching from cursor {cursor}"])
        if changes.archived_until_s and not told_of_archive:
            told_of_archive = True
            show_notices([f"changes may be missing: {archived_notice(changes.archived_until_s, timezone)}"])
        for entry in changes.events:
            event = _event(entry, None if as_json else timezone)
            if as_json:
                show_json(event)
            else:
                subject = event.get("zone") or f"{event['operator']}/{event['id']} v{event.get('version')}"
                print(
                    plain(f"{event['cursor']}  {event['time']}  {event['kind']}  {subject}  {event['detail']}"),
                    flush=True,
                )
            if (shown := shown + 1) == count:
                return


def parse_states(names: list[str] | None) -> "list[FlightState]":
    from core.flights import FlightState
    from core.formats.fields import as_choice

    choices = {state.value: [state] for state in FlightState} | {"open": [s for s in FlightState if s.is_open]}
    return [state for name in names or () for state in as_choice(name, "--state", choices)]


def _summary(flight: "Flight", timezone: str | None) -> dict[str, Any]:
    from core.formats.flights import from_flight

    record = from_flight(flight)
    sorties, visits = record.sorties, record.visits
    return {
        "operator": flight.operator,
        "id": flight.request.id,
        "state": flight.state,
        "version": flight.version,
        "take_off": clock(visits[0].depart_s, timezone) if visits else None,
        "landing": clock(sorties[-1][-1, 0], timezone) if sorties else None,
        "case": flight.request.case,
        "note": flight.note,
    }


def _event(entry: "AuditEvent", timezone: str | None) -> dict[str, Any]:
    event = entry.event
    data: dict[str, Any] = {"cursor": entry.sequence, "time": clock(event.time_s, timezone), "kind": event.kind}
    if event.zone is not None:
        data["zone"] = event.zone.id
    else:
        data |= {"operator": entry.operator, "id": entry.flight_id}
    if booked := event.flight or event.area:
        data |= {"version": booked.version, "state": booked.state}
    return data | {"actor": event.actor, "detail": event.detail or str(entry.rejection or "")}
