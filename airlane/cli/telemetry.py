"""`airlane telemetry`: report one position, or a stream of them."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.connect import connected
from airlane.cli.options import AsJson
from airlane.cli.orders import parse_position, plain, show_flight, show_json, show_notices
from airlane.cli.times import Timezone
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from operator_client import Client, Report, ReportReply

app = typer.Typer()


@app.command()
@connected
def telemetry(
    client: "Client",
    flight_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="The flight.")] = None,
    at: Annotated[str | None, typer.Option(metavar="LAT,LON", help="Where the aircraft is.")] = None,
    height_m: Annotated[float | None, typer.Option("--height", metavar="METRES", help="Above ground.")] = None,
    when: Annotated[str | None, typer.Option("--time", metavar="TIME", help="By default the USS's now.")] = None,
    timezone: Timezone = None,
    as_json: AsJson = False,
) -> None:
    """Report one position, or with no ID a stream of them from standard input.

    Each line is like {"id": "order-7", "lat": 25.77, "lon": -80.19, "height_m": 30}, with "time" if it is not now.
    """
    if flight_id is None:
        if at is not None or height_m is not None or when is not None:
            raise InvalidInput("ID", "is missing; name the flight that the position belongs to")
        _stream_reports(client, timezone, as_json)
        return
    if at is None or height_m is None:
        raise InvalidInput("telemetry", "give the aircraft's position with --at and --height")
    place = parse_position(at, "--at")
    data = {"id": flight_id, "lat": place.lat, "lon": place.lon, "height_m": height_m, "time": when}
    (reply,) = client.report([_report(client, data, {}, timezone)])
    if reply.error:
        raise AirlaneError(plain(reply.error))
    _show_reply(reply, as_json)


def _stream_reports(client: "Client", timezone: str | None, as_json: bool) -> None:
    from core.formats.text import load_json

    versions: dict[str, int] = {}
    failed = False
    for number, line in enumerate(sys.stdin.buffer, 1):
        if not (text := line.decode("utf-8-sig", errors="replace").strip()):
            continue
        try:
            (reply,) = client.report([_report(client, load_json(text, "report"), versions, timezone)])
        except InvalidInput as error:
            problem = str(error)
        else:
            problem, versions[reply.id] = reply.error, reply.version
            if not problem:
                _show_reply(reply, as_json)
        if problem:
            failed = True
            show_notices([f"line {number}, {problem}"])
    if failed:
        raise typer.Exit(2)


def _report(client: "Client", data: object, versions: dict[str, int], timezone: str | None) -> "Report":
    from core.flights import Telemetry
    from core.formats.fields import as_number, as_text, known_members
    from core.formats.times import TimeRules, parse_time
    from core.geo import Position
    from core.requests import check_id
    from operator_client import Report

    members = known_members(data, "", ("id", "lat", "lon", "height_m", "time"))
    check_id("id", flight_id := as_text(members.get("id"), "id"))
    lat, lon, height_m = (as_number(members.get(key), key) for key in ("lat", "lon", "height_m"))
    when = members.get("time")
    time_s = client.terms().server_time_s if when is None else parse_time(when, "time", TimeRules.of(timezone))
    return Report(flight_id, Telemetry(time_s, Position(lat, lon), height_m), versions.get(flight_id, 0))


def _show_reply(reply: "ReportReply", as_json: bool) -> None:
    """The whole flight when the version is new to the aircraft, else only its state."""
    if reply.flight is not None:
        show_flight(reply.flight, as_json)
    elif as_json:
        show_json({"id": reply.id, "state": reply.state, "version": reply.version})
    else:
        print(plain(f"{reply.id}: {reply.state}, version {reply.version}"), flush=True)
