"""Reads further obstacles from GeoJSON."""

from collections.abc import Iterator
from pathlib import Path

import shapely

from core.airspace.obstacles import ObstacleKind
from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_loose_number, as_object, suggestion
from core.formats.kinds import require_kind
from core.formats.text import decode, load_json, read_bytes, shown
from core.formats.zone_reading.downloads import refuse_error, refuse_incomplete
from core.geo import Position
from core.maps.structures import DEFAULTS, TALLEST_M, Size, Structure, length_m, size_of

RADIUS_M = 5.0
"""Around a point and to each side of a line, unless it is stated."""
_KINDS = {kind.label: kind for kind in ObstacleKind}
_RADII_M = {size.kind: size.radius_m for size in (DEFAULTS["man_made"]["crane"], DEFAULTS["generator:source"]["wind"])}
_DEGREES = ("crs84", "4326", "4979", "4258", "4269")
_EXPECTED = "an obstacle file is GeoJSON"
_OTHER_JSON = {"elements": "Overpass JSON", "geometryType": "Esri JSON", "arcs": "TopoJSON"}


def read_obstacle_file(path: Path) -> list[Structure]:
    """A feature states its `height`, or has OpenStreetMap's tags for an obstacle."""
    name, root = str(path), _whole_geojson(path)
    if root.get("crs") and not any(code in str(root["crs"]).lower() for code in _DEGREES):
        raise InvalidInput(f"{name}, crs", "must be longitude and latitude; save the file as EPSG:4326")
    features = [root] if "geometry" in root else as_list(root.get("features"), f"{name}, features")
    structures = []
    for number, member in enumerate(features, 1):
        feature = as_object(member, field := f"{name}, feature {number}")
        size = _size(as_object(feature.get("properties") or {}, f"{field}, properties"), field)
        structures += [Structure(shape, size) for shape in _shapes(feature.get("geometry"), f"{field}, geometry")]
    return structures


def _whole_geojson(path: Path) -> Members:
    name, data = str(path), read_bytes(path)
    require_kind(data, name, (), _EXPECTED)
    text = decode(data, name, [])
    if text.strip() and not text.lstrip().startswith(("{", "[")):
        raise InvalidInput(name, f"is CSV or other text that is not valid JSON; {_EXPECTED}")
    root = as_object(load_json(text, name), name)
    for key, kind in _OTHER_JSON.items():
        if key in root and not str(root.get("type")).lower().startswith("feature"):
            raise InvalidInput(name, f"is {kind}; {_EXPECTED}")
    if "geometry" not in root:
        refuse_error(root, name)
    if isinstance(features := root.get("features"), list):
        refuse_incomplete({key: value for key, value in root.items() if key != "features"}, len(features), name)
    return root


def _size(properties: Members, field: str) -> Size:
    tags = {key.strip().lower(): str(value).strip() for key, value in properties.items() if value not in (None, "")}
    lengths_m: dict[str, float] = {}
    for name in ("height", "min_height", "radius"):
        if f"{name}_ft" in tags:
            tags.setdefault(name, tags[f"{name}_ft"] + " ft")
        if (text := tags.get(f"{name}_m", tags.get(name))) is not None:
            if (metres := length_m(text)) is None:
                cause = f'must be up to {TALLEST_M:g} m, such as 45 or "150 ft", not {shown(text)}'
                raise InvalidInput(f"{field}, {name}", cause)
            lengths_m[name] = metres
    tagged = size_of(tags)
    if not tagged and not lengths_m.get("height"):
        raise InvalidInput(f"{field}, height", "is missing or 0; give the top's metres above the ground")
    size = tagged or Size(ObstacleKind.OTHER, None, RADIUS_M)
    if (label := tags.get("kind", size.kind.label).lower().replace("_", " ")) not in _KINDS:
        raise InvalidInput(f"{field}, kind", f"{shown(label)} is unknown; {suggestion(label, _KINDS)}")
    height_m, base_m = lengths_m.get("height") or size.height_m, lengths_m.get("min_height", size.min_height_m)
    if height_m and base_m >= height_m:
        raise InvalidInput(f"{field}, min_height", f"must be below the height of {height_m:g} m")
    kind = _KINDS[label]
    radius_m = size.radius_m if kind is size.kind is not ObstacleKind.OTHER else _RADII_M.get(kind, RADIUS_M)
    return Size(kind, height_m, lengths_m.get("radius") or radius_m, base_m)


def _shapes(value: object, field: str, *, is_nested: bool = False) -> Iterator[shapely.Geometry]:
    geometry = as_object(value, field)
    kind = str(geometry.get("type")).strip().lower()
    if kind == "geometrycollection" and not is_nested:
        for member in as_list(geometry.get("geometries"), f"{field}.geometries"):
            yield from _shapes(member, field, is_nested=True)
        return
    if kind.removeprefix("multi") not in ("point", "linestring", "polygon"):
        raise InvalidInput(f"{field}.type", f"{shown(geometry.get('type'))} is no Point, LineString or Polygon")
    coordinates, field = geometry.get("coordinates"), f"{field}.coordinates"
    for part in as_list(coordinates, field) if kind.startswith("multi") else [coordinates]:
        if kind.endswith("point"):
            yield shapely.Point(_places([part], 1, field)[0])
        elif kind.endswith("linestring"):
            yield shapely.LineString(_places(part, 2, field))
        else:
            outline, *holes = (_places(ring, 3, field) for ring in as_list(part, field) or [part])
            polygon = shapely.Polygon(outline, holes)
            yield polygon if polygon.is_valid else polygon.convex_hull


def _places(value: object, least: int, field: str) -> list[tuple[float, float]]:
    places = []
    for member in as_list(value, field):
        if len(numbers := as_list(member, field)) < 2:
            raise InvalidInput(field, "a position is [lon, lat]")
        lon, lat = (as_loose_number(number, field) for number in numbers[:2])
        Position(lat, lon).check(field)
        places.append((lon, lat))
    if len(set(places)) < least:
        raise InvalidInput(field, f"needs at least {least} different positions")
    return places
