"""One zone from a GeoJSON or ED-318 feature, or from an ED-269 zone."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from core import limits
from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_loose_number, as_object
from core.formats.text import printable
from core.formats.zone_heights import FOOT_M, Ground, Height, Say, height_limits
from core.formats.zone_parts import split_zone
from core.formats.zone_shapes import areas
from core.formats.zone_times import zone_windows
from core.zones import Volume, Zone, ZoneKind

_MAX_COLLECTION_DEPTH = 8
_LOWER_NAMES = ("lower", "lowerlimit", "floor", "minalt", "minaltitude", "minheight")
_UPPER_NAMES = ("upper", "upperlimit", "ceiling", "maxalt", "maxaltitude", "maxheight")
_START_NAMES = ("start", "starttime", "startdatetime", "begin", "validfrom")
_END_NAMES = ("end", "endtime", "enddatetime", "until", "validto", "validuntil")
_LIMIT_WORDS = re.compile(r"alt(?!ern)|height|floor|ceil|lower|upper|radius|start|until|time|valid|expir|sched")
_CLOSED_ANYWAY = {
    "REQ_AUTHORISATION": "it needs an authorisation: closed",
    "REQ_AUTHORIZATION": "it needs an authorisation: closed",
    "CONDITIONAL": "it is open only on conditions: closed",
    "USPACE": "it is U-space airspace: closed",
}


@dataclass(frozen=True, slots=True)
class Context:
    now_s: float
    ground: Ground


class _Properties:
    """Properties found by name in any case and punctuation. It remembers which were never asked for."""

    def __init__(self, members: Members) -> None:
        self._values = {_squeezed(key): value for key, value in members.items() if value not in (None, "")}
        self._unread = {_squeezed(key): key for key, value in members.items() if value not in (None, "")}

    def get(self, *names: str) -> object:
        for name in names:
            if name in self._values:
                self._unread.pop(name, None)
                return self._values[name]
        return None

    def unread_limits(self) -> list[str]:
        return [printable(key[:60]) for name, key in self._unread.items() if _LIMIT_WORDS.search(name)]


def zone_of(feature: Members, fallback_id: str, context: Context, say: Say) -> Zone | None:
    """The zone, or None if the feature closes nothing. It may have more vertices than one zone can hold."""
    is_ed269 = isinstance(feature.get("geometry"), list) or "identifier" in feature
    properties = _Properties(feature if is_ed269 else as_object(feature.get("properties") or {}, "properties"))
    restriction = str(properties.get("restriction", "type")).strip().upper()
    if restriction == "NO_RESTRICTION":
        say("it restricts nothing: left open")
        return None
    geometry = feature if "coordinates" in feature or "geometries" in feature else feature.get("geometry")
    if is_ed269:
        parts = geometry if isinstance(geometry, list) else [geometry]
        volumes = [x for i, part in enumerate(parts) for x in _ed269_volumes(part, f"geometry[{i}]", context, say)]
    elif geometry is None and "geometry" in feature:
        say("it has no geometry, so NOTHING is closed for it")
        return None
    else:
        volumes = list(_volumes(geometry, {}, properties, "geometry", context, say))
    if restriction in _CLOSED_ANYWAY:
        say(_CLOSED_ANYWAY[restriction])
    zone = Zone(
        zone_id(feature) or fallback_id,
        tuple(volumes),
        zone_windows(_periods(properties, say), context.now_s, say),
        ZoneKind.HOLD if str(properties.get("kind")).strip().lower() == "hold" else ZoneKind.NO_FLY,
        _text(properties.get("name", "title")),
    )
    if unread := properties.unread_limits():
        say(f"these properties are not understood and do not narrow it: {', '.join(unread[:10])}")
    for part in split_zone(zone):
        part.check()
    return zone


def zone_id(feature: Members) -> str:
    """The feature's own identifier, if it has one."""
    members = feature.get("properties")
    properties = _Properties(members if isinstance(members, dict) else {})
    names = (properties.get("identifier"), feature.get("identifier"), feature.get("id"), properties.get("id"))
    return next((text for name in names if (text := _text(name))), "")


def _ed269_volumes(data: object, field: str, context: Context, say: Say) -> Iterator[Volume]:
    part = as_object(data, field)
    unit = part.get("uomDimensions")
    lower, upper = (Height(part.get(f"{x}Limit"), unit, part.get(f"{x}VerticalReference")) for x in ("lower", "upper"))
    band = height_limits(lower, upper, context.ground, say)
    field = f"{field}.horizontalProjection"
    shape = as_object(part.get("horizontalProjection"), field)
    radius_m = None if shape.get("radius") is None else as_loose_number(shape["radius"], f"{field}.radius")
    if radius_m and str(unit).upper() == "FT":
        say("its heights are in feet but its radius may not be: read as metres, which closes more")
    return (Volume(area, *band) for area in areas(shape, radius_m, field, say))


def _volumes(
    data: object, layer: Members, properties: _Properties, field: str, context: Context, say: Say
) -> Iterator[Volume]:
    """`layer` is ED-318's band of heights, which the members of a collection inherit."""
    geometry = as_object(data, field)
    layer = as_object(geometry.get("layer") or layer, f"{field}.layer")
    if "geometries" in geometry:
        if field.count("[") >= _MAX_COLLECTION_DEPTH:
            raise InvalidInput("geometry", "its collections are nested too deeply")
        for index, part in enumerate(as_list(geometry["geometries"], f"{field}.geometries")):
            yield from _volumes(part, layer, properties, f"{field}.geometries[{index}]", context, say)
        return
    lower, upper = _height(properties, "lower", _LOWER_NAMES), _height(properties, "upper", _UPPER_NAMES)
    if layer:
        lower, upper = _layer_height(layer, "lower"), _layer_height(layer, "upper")
    elif upper.value is None and isinstance(drawn := geometry.get("drawn_layer"), dict):
        upper = _layer_height(drawn, "upper")
    band = height_limits(lower, upper, context.ground, say)
    for area in areas(geometry, _radius_m(geometry, properties, field), field, say):
        yield Volume(area, *band)


def _layer_height(layer: Members, side: str) -> Height:
    return Height(layer.get(side), layer.get("uom"), layer.get(f"{side}Reference"))


def _height(properties: _Properties, side: str, names: tuple[str, ...]) -> Height:
    """A plain feature's limit, which is above ground unless it says otherwise."""
    reference = properties.get(f"{side}reference", f"{side}verticalreference", "reference") or "AGL"
    for unit in ("m", "ft", ""):
        if (value := properties.get(*[name + unit for name in names])) is not None:
            return Height(value, unit or properties.get("uom", "unit", "units", "uomdimensions"), reference)
    return Height()


def _radius_m(geometry: Members, properties: _Properties, field: str) -> float | None:
    if "extent" in geometry and geometry["extent"] is not None:
        extent = as_object(geometry["extent"], f"{field}.extent")
        return as_loose_number(extent.get("radius"), f"{field}.extent.radius")
    if geometry.get("radius") is not None:
        return as_loose_number(geometry["radius"], f"{field}.radius")
    for unit, unit_m in (("m", 1), ("", 1), ("ft", FOOT_M), ("km", 1000), ("nm", 1852)):
        if (radius := properties.get(f"radius{unit}")) is not None:
            return as_loose_number(radius, "properties.radius") * unit_m
    return None


def _periods(properties: _Properties, say: Say) -> list[Members]:
    given = properties.get("limitedapplicability", "applicability")
    if given is None:
        start, end = properties.get(*_START_NAMES), properties.get(*_END_NAMES)
        return [{"startDateTime": start, "endDateTime": end, "schedule": properties.get("schedule")}]
    periods = given if isinstance(given, list) else [given]
    if not all(isinstance(period, dict) for period in periods):
        say("its times are not understood: closed at all times")
        return []
    return [as_object(period, "applicability") for period in periods]


def _text(value: object) -> str:
    """A name. ED-318 gives a list of translations, of which this is the first."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict):
        value = value.get("text")
    return printable(str(value)[: limits.MAX_ID_CHARS - 10]) if isinstance(value, str | int) else ""


def _squeezed(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())
