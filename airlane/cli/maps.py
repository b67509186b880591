"""`airlane map`: build a map file, and describe one."""

import json
from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airlane.cli.options import AsJson
from core.errors import InvalidInput

if TYPE_CHECKING:
    from core.airspace.city import MapSettings
    from core.maps.elevation import TerrainFiles
    from core.maps.sources import BuiltMap
    from core.maps.surroundings import Surroundings

GENERATED = "generated"

app = typer.Typer()
commands = typer.Typer(help="Build and inspect map files.", no_args_is_help=True)
app.add_typer(commands, name="map")


class ModelName(StrEnum):
    """The values of `core.airspace.city.Model`, which is too slow to import for `--help`."""

    LAYERED = "layered"
    PAPER = "paper"


@commands.command()
def build(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="CITY", help="The map file to write.")],
    source: Annotated[
        str | None,
        typer.Argument(help=f"OpenStreetMap XML, PBF or Overpass JSON, GraphML, or the word '{GENERATED}'."),
    ] = None,
    place: Annotated[str | None, typer.Option(help="Download a named place, such as 'Coral Gables, Florida'.")] = None,
    bbox: Annotated[str | None, typer.Option(metavar="WEST,SOUTH,EAST,NORTH", help="Download a box.")] = None,
    model: Annotated[ModelName, typer.Option(help="'paper' is for comparison only.")] = ModelName.LAYERED,
    aircraft: Annotated[
        str, typer.Option(metavar="ideal|multicopter|FILE.toml", help="What flies. 'ideal' separates plans only.")
    ] = "ideal",
    layers: Annotated[
        int | None, typer.Option(help="Layers above each street.  [default: 4, or for real aircraft all that fit]")
    ] = None,
    floor: Annotated[float | None, typer.Option(help="The lowest layer's height in metres.  [default: 30]")] = None,
    separation: Annotated[float, typer.Option(help="Metres between aircraft.")] = 10.0,
    speed: Annotated[float | None, typer.Option(help="Cruise speed in m/s.  [default: 10, or the aircraft's]")] = None,
    climb: Annotated[float | None, typer.Option(help="Vertical speed in m/s.  [default: 5, or the aircraft's]")] = None,
    ceiling: Annotated[float, typer.Option(help="Refuse a layer above this height in metres.")] = 120.0,
    ground_amsl: Annotated[float | None, typer.Option(help="The ground's metres above mean sea level.")] = None,
    ground_wgs84: Annotated[float | None, typer.Option(help="The ground's metres above the WGS84 ellipsoid.")] = None,
    terrain: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Elevations: GeoTIFF or SRTM .hgt, zipped too. Repeatable."),
    ] = None,
    terrain_unit: Annotated[
        str | None, typer.Option(metavar="m|ft|us-ft", help="The unit of terrain files that state none.")
    ] = None,
    terrain_ellipsoidal: Annotated[
        bool, typer.Option("--terrain-ellipsoidal", help="Terrain files that state no datum are above the ellipsoid.")
    ] = False,
    geoid: Annotated[
        str | None, typer.Option(metavar="METRES|FILE", help="Sea level above the WGS84 ellipsoid, or a grid of it.")
    ] = None,
    obstacles: Annotated[
        bool | None,
        typer.Option(
            "--obstacles/--no-obstacles",
            help="Avoid the source's buildings, wires and bridges.  [default: for real aircraft]",
        ),
    ] = None,
    obstacle_file: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="More obstacles, as GeoJSON. Repeatable.")
    ] = None,
    clearance: Annotated[float | None, typer.Option(help="Metres to keep from obstacles.  [default: 5]")] = None,
    building_height: Annotated[
        float | None, typer.Option(help="Metres, for a building with no height and no levels.  [default: 15]")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the generated city.")] = 0,
    overpass_url: Annotated[str | None, typer.Option(help="Download streets from this Overpass API.")] = None,
    nominatim_url: Annotated[str | None, typer.Option(help="Look up --place on this Nominatim server.")] = None,
    as_json: AsJson = False,
) -> None:
    """Build a map file from streets, from your own 3D lanes, or from nothing."""
    from core.airspace.city import MapSettings, Model
    from core.formats.aircraft import read_aircraft
    from core.maps.mapfile import save_map
    from core.maps.report import PLANS_ONLY, describe, map_facts
    from core.maps.surroundings import Surroundings

    if sum(choice is not None for choice in (source, place, bbox)) != 1:
        raise InvalidInput("source", f"give exactly one of a file, the word '{GENERATED}', --place and --bbox")
    terrain_files = _terrain_files(terrain, geoid, terrain_unit, terrain_ellipsoidal)
    if terrain_files and (ground_amsl, ground_wgs84) != (None, None):
        flag = "ground-wgs84" if ground_amsl is None else "ground-amsl"
        raise InvalidInput(flag, "is for flat ground; with --terrain, give only --geoid for the ellipsoid")
    _check_out(out, [None if source == GENERATED else source, geoid, *(terrain or ()), *(obstacle_file or ())])
    sizes = _given(clearance_m=clearance, building_height_m=building_height)
    surroundings = Surroundings(terrain_files, obstacles, obstacle_file or (), **sizes)
    speeds: dict[str, Any] = _given(speed_mps=speed, climb_mps=climb)
    asked = _given(layers=layers, floor_m=floor, ground_amsl_m=ground_amsl, ground_wgs84_m=ground_wgs84)
    asked |= {"model": Model(model), "separation_m": separation, "ceiling_m": ceiling}
    if profile := read_aircraft(aircraft):
        profile = replace(profile, name=f"{profile.name} at other speeds", **speeds) if speeds else profile
        settings = MapSettings.for_aircraft(profile, **asked)
    else:
        settings = MapSettings(**asked, **speeds)
    if source is not None:
        built = _from_source(source, settings, surroundings, seed)
    else:
        built = _from_download(place, bbox, settings, surroundings, overpass_url, nominatim_url)
    for flag, value, used in (
        ("--layers", layers, built.city.settings.layers),
        ("--floor", floor, built.city.settings.floor_m),
    ):
        if value not in (None, used):
            why = "lanes with heights are flown as drawn" if built.drawn else "the paper's model is flat"
            typer.echo(f"airlane: {flag} was not used: {why}", err=True)
    if sizes and not built.city.obstacles:
        flag = "--building-height" if clearance is None else "--clearance"
        typer.echo(f"airlane: {flag} was not used: the map has no obstacles; see --obstacles", err=True)
    save_map(built.city, out)
    if as_json and profile is None:
        typer.echo(f"airlane: {PLANS_ONLY}", err=True)
    facts = map_facts(built.city) | {
        "dropped": built.dropped,
        "islands": len(built.islands_m),
        "islands_m": round(sum(built.islands_m)),
        **asdict(built.findings),
    }
    typer.echo(json.dumps(facts) if as_json else f"Built {out}\n{describe(facts)}")


@commands.command()
def info(
    city: Annotated[Path, typer.Argument(help="A map file from `airlane map build`.")], as_json: AsJson = False
) -> None:
    """Check a map file, and print its size, settings and fingerprint."""
    from core.maps.mapfile import load_map
    from core.maps.report import describe, map_facts

    facts = map_facts(load_map(city))
    typer.echo(json.dumps(facts) if as_json else f"{city}\n{describe(facts)}")


def _given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _terrain_files(
    paths: list[Path] | None, geoid: str | None, unit: str | None, ellipsoidal: bool
) -> "TerrainFiles | None":
    if not paths:
        if geoid is not None:
            raise InvalidInput("geoid", "needs --terrain; for flat ground, give --ground-wgs84")
        if unit or ellipsoidal:
            raise InvalidInput("terrain-unit" if unit else "terrain-ellipsoidal", "needs --terrain")
        return None
    from core.maps.elevation import TerrainFiles

    try:
        return TerrainFiles(paths, None if geoid is None else float(geoid), unit, ellipsoidal)
    except ValueError:
        if not Path(str(geoid)).is_file():
            raise InvalidInput("geoid", f"must be metres, such as 49.5, or a grid file, not {geoid!r}") from None
        return TerrainFiles(paths, Path(str(geoid)), unit, ellipsoidal)


def _check_out(out: Path, sources: list[str | Path | None]) -> None:
    """Refuse before the work is done, and never write over a source."""
    if out.exists() and not out.is_file():
        raise InvalidInput("out", f"{out} is not a regular file")
    if not out.parent.is_dir():
        raise InvalidInput("out", f"the folder {out.parent} does not exist")
    if any(source is not None and out.resolve() == Path(source).resolve() for source in sources):
        raise InvalidInput("out", f"{out} is the source; choose another name")


def _from_source(source: str, settings: "MapSettings", surroundings: "Surroundings", seed: int) -> "BuiltMap":
    from core.maps.generated import generate_city
    from core.maps.sources import BuiltMap, build_map
    from core.maps.surroundings import surround

    if source != GENERATED:
        return build_map(source, settings, surroundings)
    city, findings = surround(generate_city(settings, seed=seed), surroundings, None)
    return BuiltMap(city, findings=findings)


def _from_download(
    place: str | None,
    bbox: str | None,
    settings: "MapSettings",
    surroundings: "Surroundings",
    overpass_url: str | None,
    nominatim_url: str | None,
) -> "BuiltMap":
    from core.geo import Position
    from core.maps.cutting import street_settings
    from core.maps.download import Servers, download_box, download_place
    from core.maps.sources import cut_sketch

    settings = street_settings(settings)
    servers = Servers(overpass_url, nominatim_url, lambda notice: typer.echo(f"airlane: {notice}", err=True))
    typer.echo("Downloading streets from OpenStreetMap; a large area takes minutes.", err=True)
    if place is not None:
        return cut_sketch(download_place(place, servers), settings, surroundings)
    try:
        west, south, east, north = map(float, str(bbox).split(","))
    except ValueError as error:
        raise InvalidInput("bbox", f"must be four numbers, WEST,SOUTH,EAST,NORTH, not {bbox!r}") from error
    return cut_sketch(download_box(Position(south, west), Position(north, east), servers), settings, surroundings)
