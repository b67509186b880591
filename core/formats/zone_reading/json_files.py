"""The features of a JSON file: GeoJSON, ED-269, ED-318, Esri JSON or a list from openAIP."""

from collections.abc import Iterator

from core.errors import InvalidInput
from core.formats.fields import Members, as_list, as_object
from core.formats.text import load_json, split_lines
from core.formats.zone_reading.downloads import refuse_cut_feature, refuse_error, refuse_incomplete
from core.formats.zone_reading.esri import esri_feature, is_esri
from core.formats.zone_reading.names import PropertyRole, meaning_of
from core.formats.zone_reading.projections import feature_in_degrees, transformer_for_code

_LIST_KEYS = ("features", "uaszonelist", "uaszones", "zones", "items")
_GEOMETRY_KEYS = {"geometry", "coordinates", "geometries"}
_NOT_INHERITED = ("limit", "size", "pagesize", "extent", "exceededtransferlimit", "technicallimitation", "othergeoid")
"""Members of a collection that are about the data set, though their names may seem to be about its zones."""


def json_features(text: str, name: str, expected: str) -> Iterator[object]:
    """`expected` tells the user what is read."""
    may_be_cut = "exceededtransferlimit" in text.lower().replace("_", "")
    for value in _values(text, name):
        document = as_object(value, name)
        lists = [key for key in document if key.lower() in _LIST_KEYS]
        if not lists and document.keys() & _GEOMETRY_KEYS:
            features: list[object] = [document]
            members: Members = {}
        else:
            refuse_error(document, name)
            if not lists:
                raise InvalidInput(name, f"{_other_kind(document)}; {expected}")
            features = [feature for key in lists for feature in as_list(document[key], f"{name}, {key}")]
            members = {key: member for key, member in document.items() if key not in lists}
            refuse_incomplete(members, len(features), name)
        inherited = _inherited(members)
        for feature in features:
            if may_be_cut:
                refuse_cut_feature(feature, name)
            yield _restated(feature, members, inherited, name) if isinstance(feature, dict) else feature


def _values(text: str, name: str) -> list[object]:
    """The document, or each line's value if there is a feature on each line."""
    try:
        document = load_json(text, name)
    except InvalidInput:
        lines = [line.strip("\x1e \t") for line in split_lines(text) if line.strip()]
        if not lines or not all(line.startswith("{") and line.endswith("}") for line in lines):
            raise
        if len(lines) < 2 and "\x1e" not in text:
            raise
        return [load_json(line, f"{name}, zone {number}") for number, line in enumerate(lines, 1)]
    return document if isinstance(document, list) else [document]


def _other_kind(document: Members) -> str:
    if document.get("type") == "Topology":
        return "is TopoJSON"
    if "elements" in document:
        return "is OpenStreetMap data"
    if document.get("fileType") == "Plan":
        return "is a QGroundControl plan"
    return "is not GeoJSON, ED-269 or ED-318: it has no features, UASZoneList or geometry"


def _inherited(members: Members) -> dict[str, object]:
    """What a collection says that may hold for each of its features, such as their unit."""
    nested = [x for key, x in members.items() if key.lower() in ("properties", "metadata") and isinstance(x, dict)]
    return {
        key: value
        for source in (members, *nested)
        for key, value in source.items()
        if key.lower() not in _NOT_INHERITED and meaning_of(key).role not in (PropertyRole.OTHER, PropertyRole.HARMLESS)
    }


def _restated(feature: dict[str, object], members: Members, inherited: Members, name: str) -> object:
    if is_esri(feature):
        feature = esri_feature(feature, members, name)
    else:
        geometry = feature.get("geometry")
        own = geometry.get("crs") if isinstance(geometry, dict) else None
        crs = own or feature.get("crs") or members.get("crs")
        if crs and (transformer := transformer_for_code(crs, f"{name}, crs")):
            feature = feature_in_degrees(feature if "geometry" in feature else {"geometry": feature}, transformer)
    return feature | {"collection": inherited} if inherited else feature
