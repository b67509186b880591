"""The stand-in DSS's own geometry, which shares nothing with Airlane's.

Like the real DSS, it knows an outline only by the cells of about a kilometre that the outline touches, and InterUSS's
scenarios count on that. These cells are squares in degrees, which serves away from the poles and the antimeridian.
"""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import compress, product

import numpy as np
import shapely

METRES_PER_DEGREE = 110_574
"""The shortest degree of latitude, so that a circle is never drawn too small."""
CELL_DEGREES = 0.01
MAX_CELLS = 10_000
"""In the box round one outline."""


class Refusal(Exception):
    def __init__(self, status, message, **details):
        self.status = status
        self.body = {"message": message, **details}


def require(condition, message, status=400):
    if not condition:
        raise Refusal(status, message)


@dataclass(frozen=True)
class DssExtent:
    """All the cells of some volumes, from the lowest to the highest and from the first to the last."""

    cells: frozenset
    lower_m: float
    upper_m: float
    start_s: float
    end_s: float

    def meets(self, other):
        return (
            self.start_s <= other.end_s
            and other.start_s <= self.end_s
            and self.lower_m <= other.upper_m
            and other.lower_m <= self.upper_m
            and not self.cells.isdisjoint(other.cells)
        )

    def covers(self, other):
        return (
            self.start_s <= other.start_s
            and other.end_s <= self.end_s
            and self.lower_m <= other.lower_m
            and other.upper_m <= self.upper_m
            and self.cells >= other.cells
        )

    @property
    def times(self):
        return {"time_start": time_json(self.start_s), "time_end": time_json(self.end_s)}


def time_json(time_s):
    return {"value": datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"), "format": "RFC3339"}


def read_extent(volumes, *, bounded):
    """`bounded` volumes must state both times and both altitudes."""
    require(isinstance(volumes, list) and volumes, "at least one volume is required")
    parts = [_read_volume(volume) for volume in volumes]
    for part in parts:
        bounds = part.lower_m, part.upper_m, part.start_s, part.end_s
        require(not bounded or all(map(math.isfinite, bounds)), "each volume needs both times and both altitudes")
    return DssExtent(
        frozenset().union(*(part.cells for part in parts)),
        min(part.lower_m for part in parts),
        max(part.upper_m for part in parts),
        min(part.start_s for part in parts),
        max(part.end_s for part in parts),
    )


def _read_volume(volume):
    space = volume["volume"]
    extent = DssExtent(
        _cells(_read_outline(space.get("outline_polygon"), space.get("outline_circle"))),
        _read_altitude(space.get("altitude_lower"), -math.inf),
        _read_altitude(space.get("altitude_upper"), math.inf),
        _read_time(volume.get("time_start"), -math.inf),
        _read_time(volume.get("time_end"), math.inf),
    )
    require(extent.lower_m < extent.upper_m, "altitude_lower must be below altitude_upper")
    require(extent.start_s < extent.end_s, "time_start must be before time_end")
    return extent


def _cells(outline):
    west, south, east, north = (math.floor(degrees / CELL_DEGREES) for degrees in outline.bounds)
    require((east - west + 1) * (north - south + 1) <= MAX_CELLS, "the area is too large", 413)
    cells = list(product(range(west, east + 1), range(south, north + 1)))
    corners = np.array(cells).T * CELL_DEGREES
    return frozenset(compress(cells, outline.intersects(shapely.box(*corners, *(corners + CELL_DEGREES)))))


def _read_outline(polygon, circle):
    require((polygon is None) != (circle is None), "exactly one outline is required")
    if polygon is not None:
        points = [_read_point(vertex) for vertex in polygon["vertices"]]
        require(len(set(points)) == len(points) >= 3, "a polygon needs three or more vertices, none repeated")
        outline = shapely.Polygon(points)
        require(outline.is_valid, "a polygon's edges may not cross")
        return outline
    (lng, lat), radius = _read_point(circle["center"]), circle["radius"]
    require(radius["units"] == "M" and radius["value"] > 0, "a radius must be positive, in M")
    sides = 32
    reach = radius["value"] / METRES_PER_DEGREE / math.cos(math.pi / sides)
    angles = [math.tau * side / sides for side in range(sides)]
    stretch = 1 / math.cos(math.radians(lat))
    return shapely.Polygon([(lng + reach * stretch * math.cos(a), lat + reach * math.sin(a)) for a in angles])


def _read_point(point):
    require(abs(point["lat"]) <= 90 and abs(point["lng"]) <= 180, "a point is off the earth")
    return point["lng"], point["lat"]


def _read_altitude(altitude, default):
    if altitude is None:
        return default
    require((altitude["reference"], altitude["units"]) == ("W84", "M"), "an altitude must be W84, in M")
    require(-8000 <= altitude["value"] <= 100_000, "an altitude is out of range")
    return altitude["value"]


def _read_time(time, default):
    if time is None:
        return default
    moment = datetime.fromisoformat(time["value"])
    require(time["format"] == "RFC3339" and time["value"].endswith("Z"), "a time must be RFC3339, in zone Z")
    return moment.timestamp()
