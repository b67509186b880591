"""The airspaces that a study compares: the map as it is, and others that differ from it in a few settings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

from core.airspace.city import CityMap, MapSettings, Model
from core.errors import InvalidInput
from core.formats.aircraft import read_aircraft
from core.formats.text import printable, shown
from core.formats.zones import read_zones_for
from core.maps.mapfile import load_map
from core.maps.rebuilding import rebuild_map
from core.zones import Window, Zone

KEYS = ("name", "map", "layers", "floor", "ceiling", "separation", "aircraft", "zones")
_SETTINGS = {"layers": "layers", "floor": "floor_m", "ceiling": "ceiling_m", "separation": "separation_m"}


@dataclass(frozen=True, slots=True)
class Variant:
    name: str
    city: CityMap
    zones: tuple[Zone, ...] = ()
    """Closed all the time."""


def read_variants(
    map_file: Path, zone_file: Path | None, specs: Sequence[str], now_s: float, say: Callable[[str], None]
) -> list[Variant]:
    """The map itself, then one for each spec such as "layers=6,zones=stadium.geojson". `zone_file` holds in all."""
    base = load_map(map_file)
    variants: list[Variant] = []
    for spec in (None, *specs):
        try:
            asked = {} if spec is None else _parse(spec)
            city = _with_settings(load_map(Path(asked["map"])) if "map" in asked else base, asked)
        except InvalidInput as error:
            raise InvalidInput(f"--variant {shown(spec)}, {error.field}", error.cause) from None
        name = printable(asked.get("name") or spec or map_file.stem)
        if city.settings.model is Model.PAPER:
            raise InvalidInput(name, "the paper's model does not keep flights apart, so it has no capacity to measure")
        if any(name == other.name for other in variants):
            raise InvalidInput("--variant", f"two are called {name!r}; add name=... to one")
        if city.settings.aircraft and not base.settings.aircraft and not city.obstacles and "map" not in asked:
            say(f"{name}: the map holds no obstacles; to count them, build one for this aircraft and give it as map=")
        files = [path for path in (zone_file, asked.get("zones")) if path]
        variants.append(Variant(name, city, tuple(zone for path in files for zone in _zones(city, path, now_s, say))))
    return variants


def _parse(spec: str) -> dict[str, str]:
    asked: dict[str, str] = {}
    for part in re.split(r",\s*(?=[\w-]+=)", spec.strip()):
        key, _, value = (text.strip() for text in part.partition("="))
        if key not in KEYS or not value:
            raise InvalidInput(shown(part), f"is not KEY=VALUE with a key among {', '.join(KEYS)}")
        if key in asked:
            raise InvalidInput(key, "is given twice")
        asked[key] = value
    return asked


def _with_settings(city: CityMap, asked: dict[str, str]) -> CityMap:
    """Where the aircraft changes and `layers` is not given, the layers are those that `map build` would choose."""
    changes = {field: _number(key, asked[key]) for key, field in _SETTINGS.items() if key in asked}
    if not changes and "aircraft" not in asked:
        return city
    dropped = ("aircraft", "layers", "speed_mps", "climb_mps") if "aircraft" in asked else ("aircraft",)
    kept = {x.name: getattr(city.settings, x.name) for x in fields(MapSettings) if x.name not in dropped}
    kept.update(changes)
    aircraft = read_aircraft(asked["aircraft"]) if "aircraft" in asked else city.settings.aircraft
    return rebuild_map(city, MapSettings.for_aircraft(aircraft, **kept) if aircraft else MapSettings(**kept))


def _number(key: str, text: str) -> float:
    try:
        return int(text) if key == "layers" else float(text)
    except ValueError:
        raise InvalidInput(key, f"must be a {'whole ' * (key == 'layers')}number, not {shown(text)}") from None


def _zones(city: CityMap, path: Path | str, now_s: float, say: Callable[[str], None]) -> list[Zone]:
    found = read_zones_for(city, path, now_s=now_s)
    for notice in found.notices:
        say(notice)
    always = (Window(),)
    if timed := sum(zone.windows != always for zone in found.zones):
        say(f"{Path(path).name}: a study closes every zone all the time, also the {timed:,} with times")
    return [replace(zone, windows=always) for zone in found.zones]
