"""Zone files for tests, and what the planner takes their zones to close."""

import io
import zipfile

import numpy as np
import shapely

from core.formats.zones import read_zones
from core.geo import Position, earth_centred
from core.planning.areas import Box, Plane
from core.zones import Circle
from tests.support.files import SQUARE, START_S, saved

MIAMI = Position(25.775, -80.185)
POLYGON = {"type": "Polygon", "coordinates": [SQUARE]}
POINT = {"type": "Point", "coordinates": [MIAMI.lon, MIAMI.lat]}


def feature(geometry=POLYGON, /, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": list(features), **members}


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [np.asarray(ring, float).tolist() for ring in rings]}


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def read_file(folder, content, name="input", **options):
    """The zones, and the notices as one text."""
    result = read_zones(saved(folder, content, name), **{"now_s": START_S} | options)
    return result.zones, "\n".join(result.notices)


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def band(zone):
    return zone.volumes[0].lower_m, zone.volumes[0].upper_m


def closed(zones, lon_lat, margin_m=1e-6):
    """For each place, whether it is in any of the zones' areas, as the planner shapes them for a map there."""
    places = np.atleast_2d(np.asarray(lon_lat, float))
    areas = [volume.area for zone in zones for volume in zone.volumes]
    inside = np.zeros(len(places), bool)
    for circle in (area for area in areas if isinstance(area, Circle)):
        away = earth_centred(places[:, 1], places[:, 0]) - earth_centred(circle.centre.lat, circle.centre.lon)
        inside |= np.linalg.norm(away, axis=1) <= circle.radius_m + margin_m
    if polygons := [area for area in areas if not isinstance(area, Circle)]:
        plane = Plane(Position(*places[0, ::-1]))
        points = plane.points(places[:, ::-1])
        for shape in plane.shapes(polygons, Box.around(points, 1.0))[0]:
            shapely.prepare(shape)
            inside |= shapely.dwithin(shape, shapely.points(points), margin_m)
    return inside


def around(lon, lat, radius_m, bearings=range(0, 360, 3)):
    """Places at a distance over the ellipsoid, by PROJ."""
    from pyproj import Geod

    bearings = np.asarray(bearings, float)
    ones = np.ones(len(bearings))
    return np.column_stack(Geod(ellps="WGS84").fwd(lon * ones, lat * ones, bearings, radius_m * ones)[:2])
