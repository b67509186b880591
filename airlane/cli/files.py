"""`airlane export`: flights in the formats that other tools read."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.options import TlsCa, TlsCert, TlsKey
from airlane.cli.orders import plain
from airlane.cli.times import Timezone, archived_notice, with_local_times
from core.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from core.airspace.city import MapSettings
    from core.airspace.terrain import Terrain
    from core.formats.export import Format
    from core.formats.flights import FlightRecord
    from core.formats.missions.autopilots import Autopilot
    from core.formats.missions.building import ExportedMission
    from operator_client import Client

app = typer.Typer()

_ALIASES = {"waypoints": "wpl", "qgc": "plan", "astm": "f3548", "ndjson": "jsonl"}
_NOTICES_OF_A_KIND = 10


@app.command()
def export(
    flights: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FLIGHTS]...", help="Flights files or archives. With none, ask the server."),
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
    ground_amsl: Annotated[float | None, typer.Option(help="Flat ground's metres above mean sea level.")] = None,
    ground_wgs84: Annotated[float | None, typer.Option(help="Flat ground's metres above the WGS84 ellipsoid.")] = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    autopilot_name: Annotated[
        str | None,
        typer.Option(
            "--autopilot", metavar="ardupilot|px4", help="Time the missions for it, with a file for each sortie."
        ),
    ] = None,
    wait_for_start: Annotated[
        bool, typer.Option("--wait-for-start", help="ArduPilot waits on the ground for the time of take-off.")
    ] = False,
    geoid_m: Annotated[
        float | None, typer.Option("--geoid", help="Over terrain: sea level's metres above the WGS84 ellipsoid.")
    ] = None,
    timezone: Timezone = None,
) -> None:
    """Write flights as JSON Lines, missions, GeoJSON, KML, CSV or ASTM F3548 volumes.

    From a server, an operator gets its own flights that were not cancelled, and an authority everyone's.
    """
    from dataclasses import replace

    from airlane.archived_flights import read_flights_or_archive
    from airlane.cli.connect import open_client
    from core.airspace.city import MapSettings
    from core.formats.export import Format
    from core.formats.flights import mark_replaced, why_not_on_map
    from core.maps.invariants import MAX_GEOID_M
    from core.maps.mapfile import load_map

    autopilot = _autopilot(autopilot_name)
    format = _format(format_name, out, Format.PLAN if autopilot else Format.JSONL)
    if (autopilot or wait_for_start) and not format.is_mission:
        raise InvalidInput("--autopilot" if autopilot else "--wait-for-start", f"is for plan and wpl, not {format}")
    if geoid_m is not None and not math.fabs(geoid_m) <= MAX_GEOID_M:
        raise InvalidInput("--geoid", f"must be within {MAX_GEOID_M:g} m of 0, as it is all over Earth, not {geoid_m}")
    city = load_map(map_file) if map_file else None
    if flights:
        if Path(out).exists() and any(path.exists() and path.samefile(out) for path in flights):
            raise InvalidInput("--out", f"{out} is also an input; write to another file")
        records = mark_replaced([record for path in flights for record in read_flights_or_archive(path)])
        records = _selected(records, ids or [], operator)
        if format.is_mission and any(record.operator for record in records):
            if server and token:
                with open_client(server, token, tls_ca, tls_cert, tls_key, retry_s=2.0) as client:
                    records = _updated(client, records)
            else:
                _say("a flights file may be out of date; give --server and --token to check it against the USS")
    elif not server:
        raise InvalidInput("--server", "give a flights file, or a server with --server or AIRLANE_SERVER")
    elif not token:
        raise InvalidInput("--token", "is missing; give it or set AIRLANE_TOKEN")
    else:
        with open_client(server, token, tls_ca, tls_cert, tls_key) as client:
            records = _selected(_download(client, operator), ids or [], operator)
            if until_s := client.statistics().archived_until_s:
                _say(f"{archived_notice(until_s, timezone)}; `airlane export ARCHIVE` reads those")
            if not map_file and format not in (Format.JSONL, Format.CSV, Format.KML):
                city = client.airspace()
    if map_file and city and (doubt := why_not_on_map(records, city.origin)):
        _say(f"warning: elevations come from --map, but {doubt}")
    settings = city.settings if city else MapSettings()
    given = {"ground_amsl_m": ground_amsl, "ground_wgs84_m": ground_wgs84}
    settings = replace(settings, **{key: value for key, value in given.items() if value is not None})  # type: ignore[arg-type]
    settings.check()
    records = _choose(records, ids or [], format)
    if (ground_amsl, ground_wgs84) != (None, None) and any(record.ground_amsl_m for record in records):
        _say("--ground-amsl and --ground-wgs84 are for flat ground; flights over terrain keep their own elevations")
    if format.is_mission:
        _write_missions(records, format, settings, out, autopilot, wait_for_start, timezone)
    else:
        _write(records, format, settings, out, city.terrain if city else None, geoid_m)


def _autopilot(name: str | None) -> "Autopilot | None":
    from core.formats.fields import as_choice
    from core.formats.missions.autopilots import Autopilot

    return None if name is None else as_choice(name, "--autopilot", {kind.value: kind for kind in Autopilot})


def _format(name: str | None, out: str, default: "Format") -> "Format":
    from core.formats.export import Format

    wanted = (name or Path(out).suffix[1:]).lower()
    try:
        return Format(_ALIASES.get(wanted, wanted))
    except ValueError:
        if name is None:
            return default
        raise InvalidInput("--format", f"must be one of {', '.join(Format)}, not {name!r}") from None


def _download(client: "Client", operator: str) -> list["FlightRecord"]:
    from core.flights import FlightState
    from core.formats.flights import from_flight

    states = [state for state in FlightState if state is not FlightState.CANCELLED]
    return [from_flight(flight) for flight in client.flights(operator=operator, states=states)]


def _selected(records: list["FlightRecord"], ids: list[str], operator: str) -> list["FlightRecord"]:
    wanted = set(ids)
    return [x for x in records if (not ids or x.id in wanted) and operator in ("", x.operator)]


def _updated(client: "Client", records: list["FlightRecord"]) -> list["FlightRecord"]:
    """The flights of a file as they stand on the USS. One that the USS cannot vouch for stays, with a warning."""
    from core.formats.flights import Status, from_flight
    from operator_client import LimitExceeded, PermissionDenied, Unauthenticated, Unavailable

    updated, unknown = list(records), 0
    for index, record in enumerate(records):
        if not record.operator or record.status in (Status.REJECTED, Status.INVALID, Status.REPLACED):
            continue
        try:
            updated[index] = current = from_flight(client.flight(record.id, operator=record.operator))
        except (NotFound, PermissionDenied):
            unknown += 1
        except (LimitExceeded, Unauthenticated, Unavailable) as error:
            _say(f"warning: the flights could not be checked against the USS, and may be out of date: {error}")
            break
        else:
            if current.has_trajectory and current.version > (record.version or 1):
                _say(plain(f"{record.id!r}: the file is out of date; taking version {current.version} from the USS"))
    if unknown:
        _say(f"warning: the USS shows this token no booking for {unknown:,} of the flights")
    return updated


def _choose(records: list["FlightRecord"], ids: list[str], format: "Format") -> list["FlightRecord"]:
    from core.formats.export import exportable, why_left_out
    from core.formats.flights import Status

    kept = exportable(records, format)
    kept_ids = {record.id for record in kept}
    for id in ids:
        if id not in kept_ids:
            found = max((record for record in records if record.id == id), key=lambda x: x.version, default=None)
            why = why_left_out(found, format) if found else "is unknown or was cancelled"
            raise InvalidInput("--id", f"the flight {id!r} {why}")
    left_out = [(record, why) for record in records if (why := why_left_out(record, format))]
    booked = [(record, why) for record, why in left_out if record.status not in (Status.REJECTED, Status.INVALID)]
    if refused := len(left_out) - len(booked):
        _say(f"left out {refused:,} with no trajectory: rejected or invalid")
    for record, why in booked[:_NOTICES_OF_A_KIND]:
        _say(plain(f"left out {record.id!r}, which {why}"))
    if more := len(booked[_NOTICES_OF_A_KIND:]):
        _say(f"left out {more:,} more that are not to be flown")
    return kept


def _write(
    records: Sequence["FlightRecord"],
    format: "Format",
    settings: "MapSettings",
    out: str,
    terrain: "Terrain | None",
    geoid_m: float | None,
) -> None:
    from core.formats.export import Format, encode_flights, write_file

    geoid_m = terrain.geoid_m if terrain and geoid_m is None else geoid_m
    chunks = encode_flights(records, format, settings, terrain=terrain, geoid_m=geoid_m)
    if out == "-":
        sys.stdout.buffer.writelines(chunks)
    elif Path(out).is_dir():
        raise InvalidInput("--out", f"{out} is a folder; name a file")
    else:
        write_file(Path(out), chunks)
    if format is Format.GEOJSON:
        if settings.ground_wgs84_m is None and not all(record.ground_amsl_m for record in records):
            _say("no --ground-wgs84 is stated, so coordinates are 2D; heights are in heights_above_ground_m")
        if geoid_m is None and any(record.ground_amsl_m for record in records):
            _say("no --geoid is stated, so coordinates are 2D; heights are in heights_amsl_m")
    _say_written(records, out)


def _write_missions(
    records: Sequence["FlightRecord"],
    format: "Format",
    settings: "MapSettings",
    out: str,
    autopilot: "Autopilot | None",
    wait_for_start: bool,
    timezone: str | None,
) -> None:
    from core.formats.export import format_notices, mission_notices, only_flight, write_missions
    from core.formats.missions.building import flight_missions
    from core.formats.missions.notices import general_notices

    if not records:
        raise InvalidInput("flights", "there is no flight to write a mission for")
    path = Path(out)
    several = len(records) > 1 or (autopilot is not None and len(records[0].sorties) > 1)
    is_folder = out != "-" and (path.is_dir() or out.endswith("/") or (several and not path.suffix))
    chosen = records if is_folder else [only_flight(records)]
    missions = [flight_missions(record, autopilot, wait_for_start=wait_for_start) for record in chosen]
    if is_folder:
        written = write_missions(records, format, settings, path, missions=missions)
        if older := set(path.glob(f"*{format.suffix}")).difference(written):
            names = ", ".join(sorted(file.name for file in older)[:_NOTICES_OF_A_KIND])
            _say(plain(f"{out} also holds missions from before, which may be cancelled or replaced: {names}"))
    else:
        out = _write_sorties(missions[0], format, settings, out)
    lists_starts = autopilot is not None or len(records) <= 10
    if not lists_starts:
        _say("a mission file cannot enforce its timing; --format csv lists each flight's take-off time")
    for record, own in zip(records, missions, strict=True):
        _say(with_local_times("\n".join(mission_notices(record, missions=own, starts=lists_starts)), timezone))
    for notice in (*general_notices(records, autopilot), *format_notices(records, format, settings)):
        _say(notice)
    _say_written(records, out)


def _write_sorties(missions: Sequence["ExportedMission"], format: "Format", settings: "MapSettings", out: str) -> str:
    """One flight's missions, under the user's own file name. Returns where they went."""
    from core.formats.export import encode_mission, sortie_endings, write_file

    if out == "-":
        if len(missions) > 1:
            raise InvalidInput("--out", f"each of the {len(missions)} sorties needs a file; name a file or a folder")
        sys.stdout.buffer.write(encode_mission(missions[0], format, settings))
        return out
    paths = [Path(out).with_stem(Path(out).stem + ending) for ending in sortie_endings(missions)]
    for path, mission in zip(paths, missions, strict=True):
        write_file(path, [encode_mission(mission, format, settings)])
    return ", ".join(map(str, paths)) if len(paths) > 1 else out


def _say_written(records: Sequence["FlightRecord"], out: str) -> None:
    if out != "-":
        _say(f"wrote {len(records):,} flight{'s' * (len(records) != 1)} to {out}")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
