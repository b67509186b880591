"""`airlane export`: flights in the formats that other tools read."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.options import TlsCa, TlsCert, TlsKey
from core.errors import InvalidInput

if TYPE_CHECKING:
    from core.airspace.city import MapSettings
    from core.formats.export import Format
    from core.formats.flights import FlightRecord
    from operator_client import Client

app = typer.Typer()

_ALIASES = {"waypoints": "wpl", "qgc": "plan", "astm": "f3548", "ndjson": "jsonl"}


@app.command()
def export(
    flights: Annotated[
        list[Path] | None, typer.Argument(metavar="[FLIGHTS]...", help="Flights files. With none, ask the server.")
    ] = None,
    out: Annotated[
        str, typer.Option("--out", "-o", metavar="PATH", help="A file, a folder for several missions, or - to print.")
    ] = "-",
    format_name: Annotated[
        str | None,
        typer.Option("--format", help="jsonl, plan, wpl, geojson, kml, csv or f3548. Default: by --out's extension."),
    ] = None,
    ids: Annotated[list[str] | None, typer.Option("--id", help="Only this flight. May be repeated.")] = None,
    operator: Annotated[str, typer.Option(help="Only this operator's flights.")] = "",
    server: Annotated[str, typer.Option(envvar="AIRLANE_SERVER", metavar="HOST:PORT", help="The USS.")] = "",
    token: Annotated[str, typer.Option(envvar="AIRLANE_TOKEN", help="From `airlane operator add`.")] = "",
    map_file: Annotated[
        Path | None,
        typer.Option("--map", metavar="CITY", help="For a flights file: the map with its ground elevation."),
    ] = None,
    ground_amsl: Annotated[float | None, typer.Option(help="The ground's metres above mean sea level.")] = None,
    ground_wgs84: Annotated[float | None, typer.Option(help="The ground's metres above the WGS84 ellipsoid.")] = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Write flights as JSON Lines, missions, GeoJSON, KML, CSV or ASTM F3548 volumes.

    From a server, an operator gets its own flights that were not cancelled, and an authority everyone's.
    """
    from dataclasses import replace

    from airlane.cli.connect import open_client
    from core.airspace.city import MapSettings
    from core.formats.export import Format
    from core.formats.flights import read_flights
    from core.maps.mapfile import load_map

    format = _format(format_name, out)
    settings = load_map(map_file).settings if map_file else MapSettings()
    if flights:
        if Path(out).exists() and any(path.exists() and path.samefile(out) for path in flights):
            raise InvalidInput("--out", f"{out} is also an input; write to another file")
        records = [record for path in flights for record in read_flights(path)]
    elif not server:
        raise InvalidInput("--server", "give a flights file, or a server with --server or AIRLANE_SERVER")
    elif not token:
        raise InvalidInput("--token", "is missing; give it or set AIRLANE_TOKEN")
    else:
        with open_client(server, token, tls_ca, tls_cert, tls_key) as client:
            records = _download(client, operator)
            if not map_file and format not in (Format.JSONL, Format.CSV, Format.KML):
                settings = client.airspace().settings
    given = {"ground_amsl_m": ground_amsl, "ground_wgs84_m": ground_wgs84}
    settings = replace(settings, **{key: value for key, value in given.items() if value is not None})  # type: ignore[arg-type]
    settings.check()
    _write(_choose(records, ids or [], operator, format), format, settings, out)


def _format(name: str | None, out: str) -> "Format":
    from core.formats.export import Format

    wanted = (name or Path(out).suffix[1:]).lower()
    try:
        return Format(_ALIASES.get(wanted, wanted))
    except ValueError:
        if name is None:
            return Format.JSONL
        raise InvalidInput("--format", f"must be one of {', '.join(Format)}, not {name!r}") from None


def _download(client: "Client", operator: str) -> list["FlightRecord"]:
    from core.flights import FlightState
    from core.formats.flights import from_flight

    states = [state for state in FlightState if state is not FlightState.CANCELLED]
    return [from_flight(flight) for flight in client.flights(operator=operator, states=states)]


def _choose(records: list["FlightRecord"], ids: list[str], operator: str, format: "Format") -> list["FlightRecord"]:
    from core.formats.export import exportable

    wanted = set(ids)
    records = [x for x in records if (not ids or x.id in wanted) and operator in ("", x.operator)]
    kept = exportable(records, format)
    kept_ids = {record.id for record in kept}
    for id in ids:
        if id not in kept_ids:
            found = next((record for record in records if record.id == id), None)
            why = f"has no trajectory ({found.state or found.status})" if found else "is unknown or was cancelled"
            raise InvalidInput("--id", f"the flight {id!r} {why}")
    if len(kept) < len(records):
        _say(f"left out {len(records) - len(kept):,} with no trajectory: rejected, invalid, held or cancelled")
    return kept


def _write(records: Sequence["FlightRecord"], format: "Format", settings: "MapSettings", out: str) -> None:
    from core.formats.export import Format, encode_flights, mission_notices, write_file, write_missions

    path = Path(out)
    if format.is_mission and not records:
        raise InvalidInput("flights", "there is no flight to write a mission for")
    if out == "-":
        sys.stdout.buffer.writelines(encode_flights(records, format, settings))
    elif format.is_mission and (path.is_dir() or out.endswith("/") or (len(records) > 1 and not path.suffix)):
        write_missions(records, format, settings, path)
    elif path.is_dir():
        raise InvalidInput("--out", f"{out} is a folder; name a file")
    else:
        write_file(path, encode_flights(records, format, settings))
    if format.is_mission:
        notices = [mission_notices(record) for record in records]
        if len(records) > 10:
            _say("a mission file cannot enforce its timing; --format csv lists each flight's take-off time")
        for lines in notices:
            for notice in lines[len(records) > 10 :]:
                _say(notice)
    if format is Format.PLAN and settings.ground_amsl_m is None:
        _say("no --ground-amsl is stated, so the planned home's elevation is a placeholder of 0; it is not flown")
    if format is Format.GEOJSON and settings.ground_wgs84_m is None:
        _say("no --ground-wgs84 is stated, so coordinates are 2D; heights are in heights_above_ground_m")
    if out != "-":
        _say(f"wrote {len(records):,} flight{'s' * (len(records) != 1)} to {out}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
