"""Where area bookings lie: against each other, against zones and against tracks, off the lanes as on them."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import shapely

from core.airspace.city import CityMap
from core.area_bookings import AreaRequest
from core.arrays import Floats
from core.errors import InvalidInput
from core.flights import Track
from core.geo import LocalFrame, Position
from core.intents import Volume4D
from core.planning.areas import Box, Plane, Shapes, lines
from core.planning.extent import Extent
from core.planning.zone_bands import bands_of, ground_range_m
from core.zones import Circle, Polygon, Volume, Window, Zone

_STRETCH = 1.01
"""The plane overstates no distance on a map by more than this."""
_ROUNDING_M = 0.05
"""How far the polygon that stands for a circle reaches beyond it."""
_WORLD = Box(-math.inf, -math.inf, math.inf, math.inf)


class AreaGeometry:
    def __init__(self, city: CityMap) -> None:
        self._city = city
        self._plane = Plane(city.origin)
        self._extent = Extent(city)

    def volumes_for(self, request: AreaRequest, now_s: float) -> tuple[Volume4D, ...]:
        """Level volumes that hold what is asked, from the lowest ground below each to the highest."""
        start_s = max(request.start_s or now_s, now_s)
        if start_s >= request.end_s:  # It is over, and will be rejected as that.
            start_s = request.end_s - 1
        volumes = []
        for index, (volume, band) in enumerate(
            zip(request.volumes, bands_of(self._city, request.volumes), strict=True)
        ):
            field, area = f"volumes[{index}]", volume.area
            if isinstance(area, Circle):
                self._extent.check_circle(area, f"{field}.centre")
            elif not self._extent.reached_by([Zone("", (volume,))])[0]:
                raise InvalidInput(field, "is off the map; are lat and lon swapped?")
            area = area if isinstance(area, Circle) else Polygon(area.outline)
            lower_m, upper_m = self._levels_m(self._shape(area), band)
            if math.isinf(upper_m):
                raise InvalidInput(f"{field}.upper_m", "is needed, since the map states no elevation above sea level")
            if upper_m <= lower_m:
                raise InvalidInput(field, "holds no airspace: its ceiling must be above its floor and the ground")
            volumes.append(Volume4D(area, lower_m, upper_m, start_s, request.end_s))
        return tuple(volumes)

    def outline_of(self, volumes: Iterable[Volume4D]) -> shapely.Geometry:
        """The convex outline of all the ground below the volumes, in metres."""
        lat, lon = np.array([(x.lat, x.lon) for volume in volumes for x in _polygon(volume.area).outline]).T
        return shapely.MultiPoint(self._city.frame.to_metres(lat, lon)).convex_hull

    def are_near(self, some: Sequence[Volume4D], others: Sequence[Volume4D], gap_m: float) -> bool:
        """Whether a point of one is ever closer than the gap to a point of the other."""
        a, b = _limits(some)[:, None], _limits(others)[None]
        apart_m = np.maximum(np.maximum(a[..., 0] - b[..., 1], b[..., 0] - a[..., 1]), 0.0)
        first, second = np.nonzero((apart_m < gap_m) & (a[..., 2] < b[..., 3]) & (b[..., 2] < a[..., 3]))
        if not len(first):
            return False
        across_m = _STRETCH * np.sqrt(gap_m**2 - apart_m[first, second] ** 2)
        return bool(shapely.dwithin(self._shapes(some)[first], self._shapes(others)[second], across_m).any())

    def covers(self, outer: Sequence[Volume4D], inner: Sequence[Volume4D], now_s: float, *, exactly: bool) -> bool:
        """Whether each inner volume lies within one of the outer ones from now on, exactly or but for rounding."""
        a, b = _limits(outer)[:, None], _limits(inner)[None]
        inside = (a[..., 0] <= b[..., 0]) & (b[..., 1] <= a[..., 1]) & (b[..., 3] <= a[..., 3])
        inside &= a[..., 2] <= np.maximum(b[..., 2], now_s)
        shapes = self._shapes(outer) if exactly else shapely.buffer(self._shapes(outer), _ROUNDING_M)
        inside &= shapely.covers(shapes[:, None], self._shapes(inner)[None])
        return bool(inside.any(axis=0).all())

    def tracks_near(self, volumes: Sequence[Volume4D], tracks: Sequence[tuple[Track, float]]) -> dict[int, float]:
        """The tracks whose envelopes come within the separation of the volumes, by index, each with until when.

        Each track comes with how early or late it may be flown.
        """
        if not (tracks and volumes):
            return {}
        settings, shapes, found = self._city.settings, self._shapes(volumes), dict[int, float]()
        envelope, gap_m = settings.envelope(), settings.separation_m
        reach_m = _STRETCH * (gap_m + envelope.horizontal_m)
        around = Box.around(shapely.total_bounds(shapes).reshape(2, 2), reach_m)
        south, north = (self._plane.position(0.0, y).lat for y in (around.south, around.north))
        kept = {n: x for n, (x, _) in enumerate(tracks) if x[:, 1].min() <= north and south <= x[:, 1].max()}
        if not kept:
            return {}
        starts, ends = np.concatenate([x[:-1] for x in kept.values()]), np.concatenate([x[1:] for x in kept.values()])
        owners = np.repeat(list(kept), [len(track) - 1 for track in kept.values()])
        margins_s = np.array([margin_s for _, margin_s in tracks])[owners]
        from_s, until_s = starts[:, 0] - margins_s, ends[:, 0] + margins_s
        a, b = self._plane.points(starts[:, 1:3]), self._plane.points(ends[:, 1:3])
        low, high = np.minimum(a, b), np.maximum(a, b)
        for volume, shape in zip(volumes, shapes, strict=True):
            box = Box.around(np.reshape(shape.bounds, (2, 2)), reach_m)
            is_near = (high >= box[:2]).all(axis=1) & (low <= box[2:]).all(axis=1)
            at = np.flatnonzero(is_near & (from_s < volume.end_s) & (volume.start_s < until_s))
            true_m = np.array([x[at, 3] + self._city.ground_m(x[at, 1], x[at, 2]) for x in (starts, ends)])
            up_m = np.maximum(volume.lower_m - true_m.max(axis=0), true_m.min(axis=0) - volume.upper_m)
            across_m = shapely.distance(lines(a[at], b[at]), shape) / _STRETCH
            gaps_m = np.hypot((across_m - envelope.horizontal_m).clip(0), (up_m - envelope.vertical_m).clip(0))
            for index in at[gaps_m < gap_m].tolist():
                found[int(owners[index])] = max(found.get(owners[index], -math.inf), float(until_s[index]))
        return found

    def zones_met(
        self, volumes: Sequence[Volume4D], zones: Sequence[Zone], asked: AreaRequest | None
    ) -> Iterator[tuple[int, float]]:
        """Zones that the volumes reach into, by index, each with the end of a window in which they do.

        Over terrain, the level volumes hold more than was `asked`. Only what was asked has to respect a zone.
        """
        if not (volumes and zones):
            return
        floor_m = min(x.lower_m for x in asked.volumes) if asked else -math.inf
        ceiling_m = max(x.upper_m for x in asked.volumes) if asked else math.inf
        shapes = self._shapes(volumes)
        box = Box(*shapely.total_bounds(shapes).tolist())
        parts = [
            (number, part)
            for number, zone in enumerate(zones)
            for part in zone.volumes
            if part.lower_m < ceiling_m and floor_m < part.upper_m
            if isinstance(part.area, Polygon) or self._plane.circle_box(part.area, 0.0).overlaps(box)
        ]
        if not parts:
            return
        for closed, owner in zip(*self._plane.shapes([_polygon(x.area) for _, x in parts], box), strict=True):
            number, part = parts[owner]
            for index in np.flatnonzero(shapely.intersects(shapes, closed)).tolist():
                volume = volumes[index]
                ends_s = [window.end_s for window in zones[number].windows if _overlaps(volume, window)]
                if ends_s and self._is_in_band(volume, shapely.intersection(shapes[index], closed), part):
                    yield number, max(ends_s)

    def _is_in_band(self, volume: Volume4D, shared: shapely.Geometry, closed: Volume) -> bool:
        if shapely.is_empty(shared):
            return False
        lower_m, upper_m = self._levels_m(shared, bands_of(self._city, [closed])[0])
        return lower_m < volume.upper_m and volume.lower_m < upper_m

    def _levels_m(self, shape: shapely.Geometry, band: Floats) -> tuple[float, float]:
        """The lowest and the highest true height of a band over a shape."""
        lowest_m = highest_m = 0.0
        if terrain := self._city.terrain:
            west, south, east, north = shapely.bounds(shape).tolist()
            start, end = self._plane.position(west, south), self._plane.position(east, north)
            corners = np.array([[start.lat, start.lon]]), np.array([[end.lat, end.lon]])
            lowest_m, highest_m = (float(x[0]) for x in ground_range_m(terrain, *corners, 0.0))
        return float(max(lowest_m + band[0], band[2])), float(min(highest_m + band[1], band[3]))

    def _shapes(self, volumes: Iterable[Volume4D]) -> Shapes:
        return np.array([self._shape(volume.area) for volume in volumes], object)

    def _shape(self, area: Polygon | Circle) -> shapely.Geometry:
        """Of its copies a full turn apart, the one nearest to the map."""
        shapes, _ = self._plane.shapes([_polygon(area)], _WORLD)
        origin = self._city.origin
        centre = shapely.points(self._plane.points(np.array([[origin.lat, origin.lon]])))
        nearest: shapely.Geometry = shapes[np.argmin(shapely.distance(shapes, centre))]
        return nearest


def _polygon(area: Polygon | Circle) -> Polygon:
    if isinstance(area, Polygon):
        return area
    count = max(math.ceil(math.pi * math.sqrt(area.radius_m / (2 * _ROUNDING_M))), 16)
    turns, reach_m = np.arange(count) * math.tau / count, area.radius_m / math.cos(math.pi / count)
    degrees = LocalFrame(area.centre).to_degrees(reach_m * np.column_stack([np.cos(turns), np.sin(turns)]))
    return Polygon(tuple(Position(*corner) for corner in degrees.tolist()))


def _limits(volumes: Sequence[Volume4D]) -> Floats:
    return np.array([(x.lower_m, x.upper_m, x.start_s, x.end_s) for x in volumes], np.float64).reshape(-1, 4)


def _overlaps(volume: Volume4D, window: Window) -> bool:
    return volume.start_s < window.end_s and window.start_s < volume.end_s
