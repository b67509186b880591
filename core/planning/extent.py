"""Where a zone is, and whether that is on a map or wholly off it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from core.airspace.city import CityMap
from core.arrays import Flags
from core.errors import InvalidInput
from core.geo import DEGREE_M, Position
from core.planning.areas import Box, Plane
from core.zones import Circle, Polygon, Zone

BORDER_M = 200.0
"""A map reaches this far beyond the box around its lanes: an aircraft that has strayed is led back from there."""


class Bounds(NamedTuple):
    """The box around a zone's areas."""

    centre: Position
    east_west_m: float
    north_south_m: float


def bounds_of(zone: Zone) -> Bounds:
    spans = [_span(volume.area) for volume in zone.volumes]
    turns = [360 * round((spans[0].west - span.west) / 360) for span in spans]
    lons = [lon + turn for span, turn in zip(spans, turns, strict=True) for lon in (span.west, span.east)]
    south, north = min(span.south for span in spans), max(span.north for span in spans)
    centre = Position((south + north) / 2, ((min(lons) + max(lons)) / 2 + 180) % 360 - 180)
    width = min(max(lons) - min(lons), 360) * math.cos(math.radians(centre.lat))
    return Bounds(centre, width * DEGREE_M, (north - south) * DEGREE_M)


def _span(area: Polygon | Circle) -> Box:
    """In degrees. Longitudes run on past the antimeridian."""
    if isinstance(area, Circle):
        lat, lon, half = area.centre.lat, area.centre.lon, area.radius_m / DEGREE_M
        across = min(half / math.cos(math.radians(lat)), 180)
        return Box(lon - across, max(lat - half, -90), lon + across, min(lat + half, 90))
    lats, lons = [corner.lat for corner in area.outline], [area.outline[0].lon]
    for before, after in pairwise(area.outline):
        jump = after.lon - before.lon
        lons.append(lons[-1] + jump - (math.copysign(360, jump) if 270 < abs(jump) < 360 else 0))
    return Box(min(lons), min(lats), max(lons), max(lats))


class Extent:
    """The ground that a map covers."""

    def __init__(self, city: CityMap) -> None:
        self._plane = Plane(city.origin)
        self._box = Box.around(self._plane.points(city.degrees), BORDER_M)

    def reached_by(self, zones: Sequence[Zone]) -> Flags:
        """For each zone, whether any of its areas is on the map."""
        reached = np.zeros(len(zones), np.bool_)
        polygons: list[Polygon] = []
        zone_of_polygon: list[int] = []
        for number, zone in enumerate(zones):
            for volume in zone.volumes:
                if isinstance(volume.area, Polygon):
                    polygons.append(volume.area)
                    zone_of_polygon.append(number)
                elif not reached[number]:
                    reached[number] = self._reached_by_circle(volume.area)
        if polygons:
            shapes, owners = self._plane.shapes(polygons, self._box)
            reached[np.array(zone_of_polygon)[owners[shapely.intersects(shapes, shapely.box(*self._box))]]] = True
        return reached

    def check_circle(self, circle: Circle, field: str) -> None:
        """Raise `InvalidInput` if the circle is wholly off the map."""
        if self._reached_by_circle(circle):
            return
        centre = circle.centre
        away_m = self._distance_m(centre) + BORDER_M
        away = f"{away_m:,.0f} m" if away_m < 10_000 else f"{away_m / 1000:,.0f} km"
        cause = f"{away} from the map, so a circle of {circle.radius_m:,.10g} m around it closes nothing"
        swapped = abs(centre.lon) <= 90 and self._distance_m(Position(centre.lon, centre.lat)) < away_m / 10
        raise InvalidInput(field, f"{cause}; are lat and lon swapped?" if swapped else cause)

    def _reached_by_circle(self, circle: Circle) -> bool:
        near = self._plane.circle_box(circle, 0.0).overlaps(self._box)
        return near and self._distance_m(circle.centre) <= 1.01 * circle.radius_m

    def _distance_m(self, place: Position) -> float:
        box, (x, y) = self._box, self._plane.points(np.array([[place.lat, place.lon]]))[0].tolist()
        return place.distance_m(
            self._plane.position(min(max(x, box.west), box.east), min(max(y, box.south), box.north))
        )
