"""The features of an ArcGIS query in Esri's own JSON."""

from typing import Any

import numpy as np
import shapely

from core.errors import InvalidInput
from core.formats.fields import Members
from core.formats.zone_reading.projections import feature_in_degrees, transformer_for, transformer_for_code

_GEOMETRY_MEMBERS = {"rings", "curveRings", "paths", "curvePaths", "points", "x", "xmin"}
_WEB_MERCATOR_IDS = {102100: 3857, 102113: 3857}


def is_esri(feature: Members) -> bool:
    geometry = feature.get("geometry")
    if isinstance(geometry, dict) and "type" not in geometry:
        return bool(geometry.keys() & _GEOMETRY_MEMBERS)
    return "attributes" in feature and "properties" not in feature and not geometry


def esri_feature(feature: Members, collection: Members, name: str) -> dict[str, Any]:
    if "transform" in collection:
        raise InvalidInput(name, "has quantized coordinates; query it again without quantizationParameters")
    if "geometry" not in feature:
        raise InvalidInput(name, "has features with no geometry; query it again with returnGeometry=true")
    given: Any = feature["geometry"] or {}
    restated = {"type": "Feature", "properties": feature.get("attributes"), "geometry": None}
    try:
        restated["geometry"] = _geometry(given) if given else None
    except InvalidInput as fault:
        return restated | {"fault": fault}
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, shapely.errors.ShapelyError):
        return restated | {"fault": InvalidInput("geometry", "is not a sound Esri geometry")}
    reference, field = given.get("spatialReference") or collection.get("spatialReference"), f"{name}, spatialReference"
    if not isinstance(reference, dict):
        return restated
    if code := reference.get("latestWkid") or reference.get("wkid"):
        known = _WEB_MERCATOR_IDS.get(code, code) if isinstance(code, int) else code
        return feature_in_degrees(restated, transformer_for_code(known, field))
    return feature_in_degrees(restated, transformer_for(str(reference.get("wkt")), field))


def _geometry(given: dict[str, Any]) -> dict[str, Any]:
    if given.keys() & {"curveRings", "curvePaths"}:
        raise InvalidInput("geometry", "has curves; query it again without returnTrueCurves")
    if "rings" in given:
        return {"type": "MultiPolygon", "coordinates": _polygons(given["rings"])}
    if "paths" in given:
        return {"type": "MultiLineString", "coordinates": given["paths"]}
    if "points" in given:
        return {"type": "MultiPoint", "coordinates": given["points"]}
    if "x" in given:
        return {"type": "Point", "coordinates": [given["x"], given["y"]]}
    west, south, east, north = (given[key] for key in ("xmin", "ymin", "xmax", "ymax"))
    return {"type": "Polygon", "coordinates": [[[west, south], [east, south], [east, north], [west, north]]]}


def _polygons(rings: list[Any]) -> list[list[Any]]:
    """Outlines run clockwise and holes the other way. A hole that lies in no outline is taken as an outline."""
    if len(rings) < 2 or any(len(ring) < 4 for ring in rings):
        return [[ring] for ring in rings]
    points = [np.array([position[:2] for position in ring], np.float64) for ring in rings]
    if not all((np.abs(ring) < 1e9).all() for ring in points):
        raise ValueError
    shapes = [shapely.Polygon(ring) for ring in points]
    polygons = {index: [rings[index]] for index, shape in enumerate(shapes) if not shape.exterior.is_ccw}
    outlines = sorted((index for index in polygons if shapes[index].is_valid), key=lambda index: shapes[index].area)
    tree = shapely.STRtree([shapes[index] for index in outlines])
    for index in sorted(set(range(len(rings))) - polygons.keys()):
        around = tree.query(shapes[index], predicate="covered_by").tolist() if shapes[index].is_valid else []
        polygons.setdefault(outlines[min(around)] if len(around) else index, []).append(rings[index])
    return list(polygons.values())
