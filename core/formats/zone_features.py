"""One zone from a GeoJSON or ED-318 feature, or from an ED-269 zone.

The readers of other kinds of file add members to their features: a `Drawing` as "drawing", an `InvalidInput` as
"fault" for one that they could not read, and what the file or folder says of all its features as "collection".
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from core import limits
from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_object
from core.formats.text import printable
from core.formats.zone_heights import Ground, Limits, Say
from core.formats.zone_parts import split_zone
from core.formats.zone_reading.names import PropertyRole
from core.formats.zone_reading.properties import Properties, Property, listed, with_role
from core.formats.zone_reading.regions import NEAR_M, Region, region_of
from core.formats.zone_reading.stated_distances import longest_reach_m, stated_reach
from core.formats.zone_reading.stated_heights import bearing_on_heights, stated_limits
from core.formats.zone_reading.whereabouts import UNKNOWN_RADIUS_M, regions_drawn, top_z_m
from core.formats.zone_shapes import Drawing, areas_within
from core.formats.zone_times import zone_windows
from core.zones import Volume, Zone, ZoneKind

_MAX_COLLECTION_DEPTH = 8
_FEATURE_MEMBERS = {"type", "id", "properties", "geometry", "geometries", "drawing", "fault", "collection"}
_GEOMETRY_MEMBERS = {"type", "coordinates", "center", "geometries", "layer", "id", "bbox", "crs"}
_START_NAMES = ("start", "starttime", "startdatetime", "begin", "validfrom")
_END_NAMES = ("end", "endtime", "enddatetime", "until", "validto", "validuntil")
_TIME_WORDS = re.compile(r"start|until|time|valid|expir|sched")
_REPEAT_WORDS = re.compile(r"recur|repeat|rrule|annual|yearly|weekly|daily|^perm(anent)?$")
_CLOSED_ANYWAY = {
    "REQ_AUTHORISATION": "it needs an authorisation: closed",
    "REQ_AUTHORIZATION": "it needs an authorisation: closed",
    "CONDITIONAL": "it is open only on conditions: closed",
    "USPACE": "it is U-space airspace: closed",
}


@dataclasses.dataclass(frozen=True, slots=True)
class Context:
    now_s: float
    ground: Ground
    on_map: Region | None = None
    _bands: dict[object, tuple[Limits, list[str]]] = dataclasses.field(default_factory=dict, init=False, compare=False)

    def band(self, part: "_Part", names: frozenset[str], say: Say) -> Limits:
        """Most of a file's zones state their heights alike, so each statement is read once."""
        found = bearing_on_heights(part.properties)
        top_m = top_z_m(part.geometry.get("coordinates")) if with_role(found, PropertyRole.HEIGHT) else 0.0
        key = (tuple((x, type(x.value)) for x in found), names, part.is_standard, top_m)
        if key not in self._bands:
            said: list[str] = []
            band = stated_limits(found, names, self.ground, said.append, is_standard=part.is_standard, top_z_m=top_m)
            self._bands[key] = band, said
        band, said = self._bands[key]
        for remark in said:
            say(remark)
        return band


class _Part(NamedTuple):
    """One geometry of a feature, with every property that bears on it."""

    geometry: Members
    properties: list[Property]
    field: str
    is_standard: bool


def zone_of(feature: Members, fallback_id: str, context: Context, say: Say) -> Zone | None:
    """The zone, or None if the feature closes nothing. It may have more vertices than one zone can hold."""
    properties = _properties(feature)
    restriction = str(properties.get("restriction", "type")).strip().upper()
    if restriction == "NO_RESTRICTION":
        say("it restricts nothing: left open")
        return None
    if isinstance(fault := feature.get("fault"), InvalidInput):
        raise fault
    if "geometry" in feature and _geometry(feature) is None and not _is_ed269(feature):
        say("it has no geometry, so NOTHING is closed for it")
        return None
    drawing = feature.get("drawing")
    drawing = drawing if isinstance(drawing, Drawing) else Drawing(may_be_geodesic=_is_ed269(feature))
    volumes = [x for part in _parts(feature, properties) for x in _volumes(part, properties, drawing, context, say)]
    if not volumes:
        raise InvalidInput("volumes", "is empty; give at least one polygon or circle")
    if restriction in _CLOSED_ANYWAY:
        say(_CLOSED_ANYWAY[restriction])
    windows = zone_windows(
        _periods(properties, say),
        context.now_s,
        say,
        where=lambda: region_of((x.area for x in volumes), context.on_map),
    )
    kind = ZoneKind.HOLD if str(properties.get("kind")).strip().lower() == "hold" else ZoneKind.NO_FLY
    zone = Zone(zone_id(feature) or fallback_id, tuple(volumes), windows, kind, _text(properties.get("name", "title")))
    if unread := properties.unread(_TIME_WORDS):
        say(f"these properties are not understood and do not narrow it: {listed(unread)}")
    for part in split_zone(zone):
        part.check()
    return zone


def zone_id(feature: Members) -> str:
    """The feature's own identifier, if it has one."""
    members = feature.get("properties")
    own = {key.strip("_ ").lower(): value for key, value in members.items()} if isinstance(members, dict) else {}
    names = (own.get("identifier"), feature.get("identifier"), feature.get("id"), own.get("id"), feature.get("_id"))
    return next((text for name in names if (text := _text(name))), "")


def is_far_from(on_map: Region, feature: Members) -> bool:
    """Whether enough can be read of a faulty feature to tell that it is nowhere near the map."""
    regions = regions_drawn(_geometry(feature))
    if not regions:
        return False
    try:
        parts = list(_parts(feature, _properties(feature)))
        reach_m = max(longest_reach_m(part.properties, UNKNOWN_RADIUS_M) for part in parts)
    except (InvalidInput, ValueError):
        reach_m = UNKNOWN_RADIUS_M
    return not any(region.widened(reach_m + NEAR_M).within(on_map) for region in regions)


def _is_ed269(feature: Members) -> bool:
    geometry = feature.get("geometry")
    if isinstance(geometry, dict):
        return "horizontalProjection" in geometry
    return isinstance(geometry, list) or "identifier" in feature


def _geometry(feature: Members) -> object:
    return feature if "coordinates" in feature or "geometries" in feature else feature.get("geometry")


def _properties(feature: Members) -> Properties:
    """ED-269 and openAIP have no member for them: they are the feature's own members."""
    collection = feature.get("collection")
    outer = collection if isinstance(collection, dict) else {}
    is_bare = _geometry(feature) is feature
    others = {} if is_bare else {key: value for key, value in feature.items() if key not in _FEATURE_MEMBERS}
    if not is_bare and ("properties" not in feature or _is_ed269(feature)):
        return Properties(others | {"type": feature.get("type")}, outer)
    return Properties(as_object(feature.get("properties") or {}, "properties"), outer | others)


def _parts(feature: Members, properties: Properties) -> Iterator[_Part]:
    geometry = _geometry(feature)
    if not _is_ed269(feature):
        members = as_object(geometry, "geometry")
        if members is feature:
            members = {key: x for key, x in members.items() if key not in ("properties", "collection", "drawing")}
        yield from _collected(members, {}, properties, "geometry")
        return
    for index, data in enumerate(geometry if isinstance(geometry, list) else [geometry]):
        layer = dict(as_object(data, f"geometry[{index}]"))
        field = f"geometry[{index}].horizontalProjection"
        shape = as_object(layer.pop("horizontalProjection", None), field)
        yield _Part(shape, properties.joined(_own_members(shape) | layer), field, is_standard=True)


def _collected(geometry: Members, layer: Members, properties: Properties, field: str) -> Iterator[_Part]:
    """`layer` is ED-318's band of heights, which the members of a collection inherit."""
    layer = as_object(geometry.get("layer") or layer, f"{field}.layer")
    if "geometries" in geometry:
        if field.count("[") >= _MAX_COLLECTION_DEPTH:
            raise InvalidInput("geometry", "its collections are nested too deeply")
        shared = {key: value for key, value in geometry.items() if key not in _GEOMETRY_MEMBERS}
        for index, data in enumerate(as_list(geometry["geometries"], f"{field}.geometries")):
            inner = f"{field}.geometries[{index}]"
            yield from _collected({**shared, **as_object(data, inner)}, layer, properties, inner)
        return
    members = _own_members(geometry)
    if layer:
        defaults = {"lower": "GND", "upper": "UNL", "uom": "m"}
        members["layer"] = defaults | {key: value for key, value in layer.items() if value not in (None, "")}
    yield _Part(geometry, properties.joined(members), field, is_standard=bool(layer))


def _own_members(geometry: Members) -> dict[str, object]:
    members = {key: value for key, value in geometry.items() if key not in _GEOMETRY_MEMBERS}
    if isinstance(extent := members.get("extent"), dict):
        members["extent"] = {key: value for key, value in extent.items() if key != "subType"} | {
            "radius": extent.get("radius", "missing") or "missing"
        }
    return {"geometry": members} if members else {}


def _volumes(part: _Part, properties: Properties, drawing: Drawing, context: Context, say: Say) -> Iterator[Volume]:
    band = context.band(part, properties.names, say)
    is_area = "polygon" in str(part.geometry.get("type")).lower()
    reach = stated_reach(part.properties, properties.names, say, is_area=is_area)
    if reach.radius_m and any(x.name == "uomDimensions" and str(x.value).upper() == "FT" for x in part.properties):
        say("its heights are in feet but its radius may not be: read as metres, which closes more")
    return (Volume(x, *band) for x in areas_within(part.geometry, reach, drawing, context.on_map, part.field, say))


def _periods(properties: Properties, say: Say) -> list[Members]:
    given = properties.values("limitedapplicability", "applicability")
    if given:
        periods = [period for value in given for period in (value if isinstance(value, list) else [value])]
    else:
        starts, ends = (properties.values(*names)[:5] or [None] for names in (_START_NAMES, _END_NAMES))
        schedule = properties.get("schedule")
        periods = [{"startDateTime": x, "endDateTime": y, "schedule": schedule} for x in starts for y in ends]
    if not all(isinstance(period, dict) for period in periods):
        say("its times are not understood: closed at all times")
        return []
    repeats = [x for x in properties.unread(_REPEAT_WORDS) if not properties.denies(x)]
    checked = [as_object(period, "applicability") for period in periods]
    if repeats and any(period.get("endDateTime") for period in checked):
        say(f"{listed(repeats)} may make it last beyond its dates: closed at all times")
        return []
    return checked


def _text(value: object) -> str:
    """A name. ED-318 gives a list of translations, of which this is the first."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict):
        value = value.get("text")
    return printable(str(value)[: limits.MAX_ID_CHARS - 10]) if isinstance(value, str | int) else ""
