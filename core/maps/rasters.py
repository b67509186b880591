"""Reads grids of heights: SRTM .hgt with NumPy, and GeoTIFF with rasterio."""

import gzip
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pyproj
from pyproj.exceptions import ProjError

from core.arrays import Flags, Floats
from core.errors import AirlaneError, InvalidInput
from core.formats.kinds import FileKind, file_kind
from core.geo import Position
from core.maps.file_kinds import kind_of_file

MAX_UNPACKED_BYTES = 2**30
SAME_PIXEL = 1e-5
"""A position this near to a pixel's centre, in pixels, takes that pixel's value alone."""
_WGS84 = pyproj.CRS("EPSG:4326")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TILE_NAME = re.compile(r"([NS])(\d\d)_?([EW])(\d\d\d)", re.IGNORECASE)
_HGT_SHAPES = {2 * rows * columns: (rows, columns) for rows, columns in ((1201, 1201), (3601, 3601), (3601, 1801))}
_HGT_VOID = -32768
_OTHER_GRIDS = {
    rb"(?i)\s*ncols\s": "an Esri ASCII grid",
    rb"CDF[\x01\x02\x05]|\x89HDF": "a NetCDF or HDF file",
    rb"UHL1": "a DTED file",
    rb"EHFA_HEADER_TAG": "an ERDAS IMAGINE file",
    rb"LASF": "a LAS or LAZ point cloud",
    rb"\s*<VRTDataset": "a GDAL virtual raster",
}


@dataclass(frozen=True, eq=False)
class Raster:
    name: str
    crs: pyproj.CRS
    shape: tuple[int, int]
    to_crs: Floats
    """2 x 3. Times (column, row, 1) it gives the x and y of that pixel's centre."""
    read: Callable[[slice, slice], Floats]
    """The values of some rows and columns, scaled, with NaN for voids."""
    unit: str = ""
    """Of the values, as the file spells it."""

    @cached_property
    def transformer(self) -> pyproj.Transformer:
        """From WGS84 longitude and latitude to x and y."""
        pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
        try:
            return pyproj.Transformer.from_crs(_WGS84, self.crs.to_2d(), always_xy=True)
        except ProjError as error:
            raise InvalidInput(
                self.name, f"its coordinate system, {self.crs.name}, is not tied to the Earth"
            ) from error

    @property
    def has_known_datum(self) -> bool:
        """Otherwise `transformer` takes its latitudes and longitudes for those of WGS84."""
        try:
            return bool(pyproj.Transformer.from_crs(_WGS84, self.crs.to_2d(), allow_ballpark=False))
        except ProjError:
            return False

    def pixels(self, lat: Floats, lon: Floats) -> Floats:
        """Columns and rows (the first axis), in fractions of a pixel. They are NaN where the projection fails."""
        x, y = map(np.asarray, self.transformer.transform((lon + 180) % 360 - 180, lat))
        with np.errstate(invalid="ignore"):
            if self.crs.is_geographic:
                middle = self.to_crs[0] @ (self.shape[1] / 2, self.shape[0] / 2, 1)
                x = x - 360 * np.round((x - middle) / 360)
            offsets = np.stack([x - self.to_crs[0, 2], y - self.to_crs[1, 2]])
            found = np.tensordot(np.linalg.inv(self.to_crs[:, :2]), offsets, 1)
            return np.where(np.abs(found - found.round()) < SAME_PIXEL, found.round(), found)

    def covers(self, lat: Floats, lon: Floats) -> Flags:
        return self._inside(*self.pixels(lat, lon))

    def sample(self, lat: Floats, lon: Floats) -> Floats:
        """Bilinear between pixel centres. NaN outside, and wherever a void would have a share."""
        x, y = self.pixels(lat, lon)
        inside, values = self._inside(x, y), np.full(lat.shape, np.nan)
        if inside.any():
            x, y = x[inside].clip(0, self.shape[1] - 1), y[inside].clip(0, self.shape[0] - 1)
            columns, rows = (np.array([np.floor(at), np.ceil(at)], np.int64) for at in (x, y))
            window = self.read(slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
            (left, right), down, across = columns - columns.min(), y - rows[0], x - columns[0]
            upper, lower = (window[row, left] * (1 - across) + window[row, right] * across for row in rows - rows.min())
            values[inside] = upper * (1 - down) + lower * down
        return values

    def _inside(self, x: Floats, y: Floats) -> Flags:
        return (np.abs(x - (self.shape[1] - 1) / 2) <= self.shape[1] / 2 + SAME_PIXEL) & (
            np.abs(y - (self.shape[0] - 1) / 2) <= self.shape[0] / 2 + SAME_PIXEL
        )


def open_rasters(path: Path, stack: ExitStack) -> list[Raster]:
    """The grid in a file, or each one in a zip file. They can be read until `stack` closes."""
    name = str(path)
    try:
        with path.open("rb") as file:
            head = file.read(4)
    except OSError as error:
        raise InvalidInput(name, f"cannot be read: {error.strerror}") from error
    if not head:
        raise InvalidInput(name, "is empty")
    if head in _TIFF_MARKS or path.suffix.lower() == ".gtx":
        return [_with_rasterio(name, path.absolute(), "GTiff" if head in _TIFF_MARKS else "GTX", stack)]
    try:
        if head == b"PK\x03\x04":
            contents = list(_zip_members(path))
        else:
            with gzip.open(path) if head[:3] == b"\x1f\x8b\x08" else path.open("rb") as file:
                contents = [(name, path.name, _read_all(file, name))]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError) as error:
        raise InvalidInput(name, f"is damaged, truncated or encrypted ({error})") from error
    if not contents:
        raise InvalidInput(name, f"is {kind_of_file(path)}, and holds no .hgt, .tif or .tiff file")
    return [
        _with_rasterio(label, data, "GTiff", stack) if data[:4] in _TIFF_MARKS else _hgt(label, file_name, data)
        for label, file_name, data in contents
    ]


def _zip_members(path: Path) -> Iterator[tuple[str, str, bytes]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _too_large(str(path))
        for member in sorted(archive.namelist()):
            inner = PurePosixPath(member)
            if inner.suffix.lower() in (".hgt", ".tif", ".tiff") and not inner.name.startswith("._"):
                with archive.open(member) as file:
                    yield f"{path}, {inner.name}", f"{inner.name} {path.name}", _read_all(file, str(path))


def _read_all(file: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
    data = bytearray()
    while chunk := file.read(2**22):
        data += chunk
        if len(data) > MAX_UNPACKED_BYTES:
            raise _too_large(name)
    return bytes(data)


def _too_large(name: str) -> InvalidInput:
    return InvalidInput(name, f"holds more than {MAX_UNPACKED_BYTES // 2**20:,} MB; give plain GeoTIFF or .hgt files")


def _hgt(name: str, file_name: str, data: bytes) -> Raster:
    """A square degree of big-endian metres, from north to south. Only its name says where it lies."""
    if len(data) not in _HGT_SHAPES:
        found = next((kind for mark, kind in _OTHER_GRIDS.items() if re.match(mark, data[:64])), file_kind(data))
        if ".hgt" in file_name.lower() and found in (None, FileKind.BINARY):
            raise InvalidInput(name, f"is truncated or no SRTM tile: {len(data):,} bytes are not 1201 or 3601 rows")
        but = f", but {found}" if found else ""
        raise InvalidInput(name, f"is not a GeoTIFF or an SRTM .hgt file, plain or zipped{but}")
    if not (tile := _TILE_NAME.search(file_name)):
        raise InvalidInput(name, "only its name says where an SRTM tile lies; name it like N43E007.hgt")
    south = int(tile[2]) * (1 if tile[1] in "Nn" else -1)
    west = int(tile[4]) * (1 if tile[3] in "Ee" else -1)
    Position(south, west).check(name)
    rows, columns = _HGT_SHAPES[len(data)]
    grid = np.frombuffer(data, ">i2").reshape(rows, columns)
    to_crs = np.array([[1 / (columns - 1), 0, west], [0, -1 / (rows - 1), south + 1]])

    def read(*window: slice) -> Floats:
        return np.where(grid[window] == _HGT_VOID, np.nan, grid[window])

    return Raster(name, _WGS84, (rows, columns), to_crs, read, "m")


def _with_rasterio(name: str, content: Path | bytes, driver: str, stack: ExitStack) -> Raster:
    """Naming the driver keeps GDAL from formats that refer to other files or to servers."""
    try:
        import rasterio
    except ImportError as error:
        raise AirlaneError(f"{name} needs rasterio: install Airlane with its extra, airlane[terrain]") from error
    stack.enter_context(rasterio.Env(GTIFF_REPORT_COMPD_CS=True, GDAL_CACHEMAX=64 * 2**20))
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            if isinstance(content, bytes):
                dataset = stack.enter_context(stack.enter_context(rasterio.MemoryFile(content)).open(driver=driver))
            else:
                dataset = stack.enter_context(rasterio.open(content, driver=driver))
        crs = pyproj.CRS(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
    except (rasterio.errors.RasterioError, ValueError, ProjError) as error:
        raise InvalidInput(name, f"is damaged or truncated ({error})") from error
    # GDAL gives the corner of the first pixel, also where the file states its centre (pixel-is-point).
    to_crs = np.reshape(dataset.transform[:6], (2, 3)) @ np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])
    if crs is None or dataset.transform.is_identity or not 0 < abs(dataset.transform.determinant) < math.inf:
        raise InvalidInput(name, "does not say where it lies; give it a coordinate system and a position with GDAL")
    is_picture = dataset.dtypes[0] == "uint8" and (dataset.scales[0], dataset.offsets[0]) == (1, 0)
    if is_picture or "complex" in dataset.dtypes[0]:
        raise InvalidInput(name, f"holds {dataset.dtypes[0]} values: a picture such as a hillshade, and not elevations")
    return Raster(name, crs, dataset.shape, to_crs, partial(_read_band, name, dataset), dataset.units[0] or "")


def _read_band(name: str, dataset: Any, rows: slice, columns: slice) -> Floats:
    try:
        band = dataset.read(1, window=((rows.start, rows.stop), (columns.start, columns.stop)), masked=True)
    except OSError as error:
        raise InvalidInput(name, f"is damaged or truncated ({error.__cause__ or error})") from error
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(band.astype(np.float64).filled(np.nan) * dataset.scales[0] + dataset.offsets[0])
