"""The layers of GeoPackages and shapefiles, read by GDAL and restated as GeoJSON features.

GDAL chooses a driver by a file's name and content, and some drivers open other paths or URLs. So it is only ever
given a private copy, under a name of ours, of bytes that start as one of these two formats must.
"""

import re
import struct
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from core.errors import InvalidInput
from core.formats.text import printable, shown
from core.formats.zone_reading.projections import feature_in_degrees, transformer_for
from core.formats.zone_reading.regions import NEAR_M, Region

Json = dict[str, Any]

SHAPEFILE_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg")
SHAPEFILE_MARK = b"\x00\x00\x27\x0a"
_OPTIONS = {"OGR_ARC_STEPSIZE": "0.1", "OGR_SQLITE_LOAD_EXTENSIONS": "", "OGR_SQLITE_STATIC_VIRTUAL_OGR": "NO"}
"""A chord of this many degrees misses its arc by 4 cm in 100 km of radius, which the planner's margin covers."""
_SPATIAL_INDEX = re.compile(r"""CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\w+) USING rtree\s*\([\w\s,]*\)""", re.I)


class _Counts(NamedTuple):
    """What a layer holds. GDAL gives a damaged shape as none at all, and may stop early without an error."""

    features: int
    shapes: int


def geopackage_features(data: bytes, name: str, on_map: Region | None, notices: list[str]) -> list[Json]:
    """Those of every layer. `data` must have a GeoPackage's header."""
    page_size, pages = struct.unpack_from(">H10xI", data.ljust(32), 16)
    if len(data) < (page_size if page_size > 1 else 65_536) * pages:
        raise InvalidInput(name, "is cut short; download it again")
    with _gdal(name, {".gpkg": data}) as (pyogrio, path):
        source = f"{path}.gpkg"
        query = "SELECT sql FROM sqlite_master WHERE type = 'table' AND NOT coalesce(rootpage, 0)"
        *_, columns = pyogrio.raw.read(source, sql=query, read_geometry=False)
        if not all(_SPATIAL_INDEX.fullmatch(str(table)) for column in columns for table in column):
            raise InvalidInput(name, "has a virtual table, which may stand for other files; export its layers again")
        features = []
        for layer, geometry_type in pyogrio.list_layers(source).tolist():
            if geometry_type is not None:
                label = f"{name}, layer {shown(layer)}"
                features += _layer(
                    pyogrio, source, layer, _table_counts(pyogrio, source, layer), label, on_map, notices
                )
            elif layer != "layer_styles":
                notices.append(f"{name}: the table {shown(layer)} has no geometry and is not read")
        return features


def shapefile_features(parts: Mapping[str, bytes], name: str, on_map: Region | None, notices: list[str]) -> list[Json]:
    """`parts` holds the shapefile's files by their suffix."""
    if missing := [suffix for suffix in SHAPEFILE_SUFFIXES[:3] if suffix not in parts]:
        cause = f"is one part of a shapefile, and its {' and '.join(missing)} must be beside it or in one zip with it"
        raise InvalidInput(name, cause)
    _check_whole(parts, name)
    with _gdal(name, parts) as (pyogrio, path):
        return _layer(pyogrio, f"{path}.shp", None, _record_counts(parts), name, on_map, notices)


def _check_whole(parts: Mapping[str, bytes], name: str) -> None:
    """GDAL reads what there is of a part that is cut short, and gives no shape or no fields for the rest."""
    for suffix in (".shp", ".shx"):
        data = parts[suffix]
        if not data.startswith(SHAPEFILE_MARK) or len(data) < max(100, 2 * int.from_bytes(data[24:28])):
            raise InvalidInput(name, f"its {suffix} is damaged or cut short")
    rows, header_size, row_size = struct.unpack_from("<IHH", parts[".dbf"].ljust(12, b"\xff"), 4)
    if len(parts[".dbf"]) < header_size + rows * row_size or rows != (len(parts[".shx"]) - 100) // 8:
        raise InvalidInput(name, "its .dbf is cut short or belongs to another shapefile")


def _record_counts(parts: Mapping[str, bytes]) -> _Counts:
    """A record that is marked as deleted does not count. A shape of type 0, or one with no points, is none."""
    rows, header_size, row_size = struct.unpack_from("<IHH", parts[".dbf"], 4)
    index = np.frombuffer(parts[".shx"], ">u4", 2 * rows, 100).reshape(-1, 2).tolist()
    kept = [
        place for row, place in enumerate(index) if not parts[".dbf"].startswith(b"*", header_size + row * row_size)
    ]
    shapes = (parts[".shp"][2 * offset + 8 : 2 * (offset + min(length, 24)) + 8] for offset, length in kept)
    return _Counts(len(kept), sum(shape[:4] != bytes(4) and shape[36:] not in (bytes(4), bytes(8)) for shape in shapes))


def _table_counts(pyogrio: Any, source: str, layer: str) -> _Counts:
    names = (layer, pyogrio.read_info(source, layer=layer)["geometry_name"])
    table, column = ('"' + name.replace('"', '""') + '"' for name in names)
    query = f"SELECT count(*), count(length({column})) FROM {table}"
    *_, columns = pyogrio.raw.read(source, sql=query, read_geometry=False)
    return _Counts(*(int(column[0]) for column in columns))


@contextmanager
def _gdal(name: str, parts: Mapping[str, bytes]) -> Iterator[tuple[Any, Path]]:
    """pyogrio, and the path of the copies without their suffix."""
    import pyogrio
    import pyogrio.raw

    before = {key: pyogrio.get_gdal_config_option(key) for key in _OPTIONS}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder) / "zones"
        try:
            for suffix, data in parts.items():
                path.with_suffix(suffix).write_bytes(data)
            pyogrio.set_gdal_config_options(_OPTIONS)
            yield pyogrio, path
        except InvalidInput:
            raise
        except Exception as error:  # pyogrio also raises GDAL's own errors, whose classes are private.
            cause = printable(str(error).replace(str(path), "the ")[:200])
            raise InvalidInput(name, f"is damaged and cannot be read ({cause})") from None
        finally:
            pyogrio.set_gdal_config_options(before)


def _layer(
    pyogrio: Any, source: str, layer: str | None, counts: _Counts, name: str, on_map: Region | None, notices: list[str]
) -> list[Json]:
    info, _, blobs, columns = pyogrio.raw.read(source, layer=layer, datetime_as_string=True)
    blobs = np.array([] if blobs is None else blobs, object)
    if len(blobs) < counts.features or sum(blob is not None for blob in blobs) < counts.shapes:
        raise InvalidInput(name, "is damaged: some of its shapes cannot be read; download or export it again")
    shapes = shapely.from_wkb(blobs, on_invalid="fix")
    crs = str(info["crs"] or "")
    transformer = None
    if crs and not re.match(r'\w+\["Undefined', crs, re.IGNORECASE):
        transformer = transformer_for(crs, f"{name}, crs")
    else:
        _check_degrees(shapes, name, on_map)
        notices.append(f"{name} states no coordinate system: read as WGS84 lon and lat")
    fields, values = info["fields"].tolist(), [column.tolist() for column in columns]
    features = []
    for index, shape in enumerate(shapes):
        properties = {field: column[index] for field, column in zip(fields, values, strict=True)}
        feature: Json = {"type": "Feature", "properties": {x: _plain(y) for x, y in properties.items()}}
        feature["geometry"] = None if shape is None or shape.is_empty else _geometry(shape)
        if shape is None and blobs[index] is not None:
            feature["fault"] = InvalidInput("geometry", "is damaged, or of a type that is not read")
        features.append(feature_in_degrees(feature, transformer))
    return features


def _check_degrees(shapes: Any, name: str, on_map: Region | None) -> None:
    """Numbers in an unknown system are trusted as degrees only if that puts the layer around the map."""
    points = shapely.get_coordinates(shapes)
    if not len(points):
        return
    is_in_range = (np.abs(points) <= (180, 90)).all()
    if not is_in_range or (on_map and not Region.around(points).widened(NEAR_M).within(on_map)):
        cause = "states no coordinate system, and as lon and lat it is not near the map"
        raise InvalidInput(name, f"{cause}; add its .prj, or export it again with one")


def _geometry(shape: Any) -> Json:
    if shape.geom_type.startswith(("Multi", "GeometryCollection")):
        return {"type": "GeometryCollection", "geometries": [_geometry(x) for x in shape.geoms if not x.is_empty]}
    paths = shapely.get_rings(shape) if shape.geom_type == "Polygon" else [shape]
    rings = [shapely.get_coordinates(path, include_z=shape.has_z).tolist() for path in paths]
    coordinates = {"Polygon": rings, "Point": rings[0][0]}.get(shape.geom_type, rings[0])
    return {"type": shape.geom_type, "coordinates": coordinates}


def _plain(value: object) -> object:
    """A column of whole numbers with a gap comes as floats, with NaN for the gap."""
    if isinstance(value, float):
        return None if value != value else int(value) if value.is_integer() else value
    return value if isinstance(value, str | int) else None
