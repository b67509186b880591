"""Coordinates in a stated reference system, as WGS84 longitude and latitude."""

import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from core.arrays import Floats
from core.errors import InvalidInput
from core.formats.text import shown
from core.formats.zone_shapes import Drawing

if TYPE_CHECKING:
    from pyproj import Transformer

_WGS84_CODES = re.compile(r"CRS:?84h?\b|\b(4326|4979|4258|4269)\b")
"""ETRS89 and NAD83 differ from it by a metre or two."""
_REMEDY = "the coordinates must be WGS84 lon and lat (EPSG:4326), or in a known system that the file names"
_LONGEST_EDGE_M = 500.0
"""An edge is straight in its own system. Over this length it is so in degrees too, to within a few centimetres."""
_MOST_ADDED_POINTS = 500_000
_ACCEPTED_ERROR_M = 5.0


def transformer_for_code(code: object, field: str) -> "Transformer | None":
    """For a GeoJSON `crs` or an Esri `wkid`. None if the coordinates need no transforming."""
    if isinstance(code, dict):
        members = code.get("properties")
        code = members.get("name") or members.get("code") if isinstance(members, dict) else code.get("name")
    if _WGS84_CODES.search(text := str(code)):
        return None
    number = re.fullmatch(r"(?:.*(?:EPSG|ESRI).*\D)?(\d{4,6})", text[:200], re.IGNORECASE)
    if not number:
        raise InvalidInput(field, f"{shown(code)} is not known; {_REMEDY}")
    return transformer_for(f"{'ESRI' if int(number[1]) > 32_767 else 'EPSG'}:{number[1]}", field)


@lru_cache(maxsize=32)
def transformer_for(crs: str, field: str) -> "Transformer | None":
    """For an authority's code or WKT. A shift of datum that PROJ could only guess is refused."""
    import pyproj
    from pyproj.exceptions import ProjError

    pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
    if re.search(r"\+(nadgrids|geoidgrids|init)=(?!@null)|PARAMETERFILE|GRIDS\"", crs):
        raise InvalidInput(field, f"it needs another file; {_REMEDY}")
    try:
        source = pyproj.CRS(crs).to_2d()
        if source.equals("EPSG:4326", ignore_axis_order=True) or source.to_epsg() in (4258, 4269):
            return None
        if source.is_geographic or source.is_projected:
            return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True, allow_ballpark=False)
    except (ProjError, UnicodeError):
        pass
    raise InvalidInput(field, f"{shown(crs)} cannot be converted; {_REMEDY}")


def feature_in_degrees(feature: dict[str, Any], transformer: "Transformer | None") -> dict[str, Any]:
    """The feature with its geometry transformed, or with a fault if that cannot be done."""
    if transformer is None or not feature.get("geometry"):
        return feature
    try:
        geometry = _in_degrees(feature["geometry"], transformer, 0)
        accuracy_m = _accuracy_m(transformer)
    except InvalidInput as fault:
        return feature | {"geometry": None, "fault": fault}
    except (KeyError, IndexError, TypeError, ValueError, OverflowError, RuntimeError):
        return feature | {"geometry": None, "fault": InvalidInput("geometry", "cannot be converted to lon and lat")}
    return feature | {"geometry": geometry, "drawing": Drawing(accuracy_m if accuracy_m > _ACCEPTED_ERROR_M else 0.0)}


def _accuracy_m(transformer: "Transformer") -> float:
    """PROJ chooses among several operations by the place."""
    from pyproj.exceptions import ProjError

    try:
        return transformer.accuracy if transformer.accuracy >= 0 else transformer.get_last_used_operation().accuracy
    except ProjError:
        return 0.0


def _in_degrees(geometry: dict[str, Any], transformer: "Transformer", depth: int) -> dict[str, Any]:
    if "geometries" in geometry and depth < 8:
        return geometry | {"geometries": [_in_degrees(x, transformer, depth + 1) for x in geometry["geometries"]]}
    kind = str(geometry["type"]).lower()
    parts = geometry["coordinates"] if kind.startswith("multi") else [geometry["coordinates"]]
    if kind.endswith("point"):
        parts = [_path([part], transformer)[0] for part in parts]
    elif kind.endswith("polygon"):
        parts = [[_path([*ring, ring[0]], transformer) for ring in part] for part in parts]
    else:
        parts = [_path(part, transformer) for part in parts]
    return geometry | {"coordinates": parts if kind.startswith("multi") else parts[0]}


def _path(positions: list[Any], transformer: "Transformer") -> list[list[float]]:
    points = np.array(positions, np.float64)
    source = transformer.source_crs
    if points.ndim != 2 or source is None or not (np.abs(points[:, :2]) < 1e9).all():
        raise ValueError
    if source.is_projected:
        if (np.abs(points[:, :2]) <= 180).all():
            raise InvalidInput("geometry", f"looks like degrees, which {source.name} does not use; {_REMEDY}")
        points = _in_pieces(points, _LONGEST_EDGE_M / source.axis_info[0].unit_conversion_factor)
    points[:, 0], points[:, 1] = transformer.transform(points[:, 0], points[:, 1], errcheck=True)
    return list(points.tolist())


def _in_pieces(points: Floats, longest: float) -> Floats:
    counts = np.ceil(np.hypot(*np.diff(points[:, :2], axis=0).T) / longest)
    if counts.sum() > len(points) + _MOST_ADDED_POINTS:
        raise ValueError
    marks, kept = np.unique(np.append(0, np.cumsum(counts)), return_index=True)
    return np.column_stack([np.interp(np.arange(marks[-1] + 1), marks, column) for column in points[kept].T])
