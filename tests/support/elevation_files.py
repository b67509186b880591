"""Small elevation files around `streets.HOME`."""

import numpy as np
import pyproj
import rasterio

from core.geo import LocalFrame
from tests.support.streets import HOME


def slope_m(east_m, north_m):
    return 100 + 0.05 * east_m + 0.02 * north_m


def ground_at(lat, lon, ground=slope_m, origin=HOME):
    return ground(*np.moveaxis(LocalFrame(origin).to_metres(lat, lon), -1, 0))


def geotiff(path, ground=slope_m, *, crs="EPSG:4326", step=0.0005, size=60, shift=0, origin=HOME, **options):
    """`size` by `size` pixels around `origin`, moved `shift` pixels east. `ground` takes metres east and north."""
    to_crs = pyproj.Transformer.from_crs("EPSG:4326", pyproj.CRS(crs).to_2d(), always_xy=True)
    x, y = to_crs.transform(origin.lon, origin.lat)
    corners = rasterio.Affine(step, 0, x + (shift - size / 2) * step, 0, -step, y + size / 2 * step)
    corners @= rasterio.Affine.rotation(options.pop("degrees", 0), (size / 2, size / 2))
    rows, columns = np.indices((size, size)) + 0.5
    lon, lat = to_crs.transform(*(corners @ (columns, rows)), direction="INVERSE")
    band = options.pop("band", {})
    tags, options = options.pop("tags", {}), {"driver": "GTiff", "dtype": "float32"} | options
    with rasterio.open(path, "w", width=size, height=size, count=1, crs=crs, transform=corners, **options) as file:
        file.update_tags(**tags)
        for name, value in band.items():
            setattr(file, name, (value,))
        file.write(np.broadcast_to(ground_at(lat, lon, ground, origin), lat.shape).astype(options["dtype"]), 1)
    return path


def hgt_bytes(south, west, ground):
    """A 3 arc second tile. `ground` takes lat and lon."""
    rows, columns = np.indices((1201, 1201)) / 1200
    return np.round(ground(south + 1 - rows, west + columns)).astype(">i2").tobytes()
