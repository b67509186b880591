"""The airspace that this USS watches in the DSS, and its subscription to that."""

import hashlib
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from uas_standards.astm.f3548.v21.constants import DSSMaxSubscriptionDurationHours

from core.airspace.city import CityMap
from core.geo import Position
from core.intents import Volume4D
from core.zones import Circle, Polygon
from uss_server.f3548.dss_client import DssClient

WATCHED_MARGIN_M = 2_000.0
"""Around the lanes: areas lie off them, and the DSS counts as relevant whatever shares a cell of a kilometre."""
TILE_MARGIN_M = 100.0
MIN_TILE_M = 500.0
MAX_TILES_ACROSS = 8
SUBSCRIPTION_S = DSSMaxSubscriptionDurationHours * 3600.0
RENEW_EVERY_S = SUBSCRIPTION_S / 2
BACKDATED_S = 60.0
"""So that a new subscription covers an intent whose first volume has just begun."""


def hashed_uuid(*parts: object) -> str:
    """The same for the same parts, in the form of a random one, as the DSS requires."""
    return str(uuid.UUID(bytes=hashlib.sha256(repr(parts).encode()).digest()[:16], version=4))


class Coverage:
    """A subscription is never changed, as intents depend on it. The next one begins halfway through its time."""

    def __init__(self, city: CityMap, dss: DssClient, clock: Callable[[], float]) -> None:
        self._city, self._dss, self._clock = city, dss, clock
        points = city.points[:, :2]
        self._low, self._high = points.min(axis=0) - WATCHED_MARGIN_M, points.max(axis=0) + WATCHED_MARGIN_M
        self.watched = self._box(*self._low, *self._high)
        self.tiles = self._tiles()
        """They cover the airspace of the lanes."""
        self._subscription_id = ""
        self._times: tuple[float, float] | None = None

    async def subscribe(self) -> None:
        """Make sure that the DSS has the present subscription."""
        now_s, dss = self._clock(), self._dss
        subscription_id = hashed_uuid(dss.base_url, self.watched.area, int(now_s // RENEW_EVERY_S))
        if (times := await dss.subscription_times(subscription_id)) is None:
            self._times, start_s = None, math.floor(now_s - BACKDATED_S)
            area = replace(self.watched, start_s=start_s, end_s=start_s + SUBSCRIPTION_S)
            times = await dss.subscribe(subscription_id, area)
        self._subscription_id, self._times = subscription_id, times

    def subscription_for(self, extent: Volume4D) -> str | None:
        """The present subscription, if it covers this."""
        is_covered = self._times and self._times[0] < extent.start_s - 1 and extent.end_s + 1 < self._times[1]
        return self._subscription_id if is_covered and self._holds(extent) else None

    def areas_for(self, extents: Iterable[Volume4D]) -> list[Volume4D]:
        """What to poll, at all heights and times: the watched ground, and that of our extents which reach beyond it."""
        return [self.watched, *(replace(self.watched, area=x.area) for x in extents if not self._holds(x))]

    def _holds(self, extent: Volume4D) -> bool:
        """Whether it lies over the watched ground."""
        area = extent.area
        corners: Sequence[Position] = [area.centre] if isinstance(area, Circle) else area.outline
        reach_m = 1.0 + (area.radius_m if isinstance(area, Circle) else 0.0)
        points = np.array([self._city.frame.east_north(corner) for corner in corners])
        return bool((points - reach_m > self._low).all() and (points + reach_m < self._high).all())

    def _tiles(self) -> list[Volume4D]:
        city, inset_m = self._city, WATCHED_MARGIN_M - TILE_MARGIN_M
        low, high = self._low + inset_m, self._high - inset_m
        counts = np.clip((high - low) // MIN_TILE_M, 1, MAX_TILES_ACROSS).astype(int)
        columns, rows = (pairwise(np.linspace(low[axis], high[axis], counts[axis] + 1)) for axis in (0, 1))
        lower_m = float(city.vertex_ground_m.min()) - TILE_MARGIN_M
        upper_m = float(city.vertex_ground_m.max()) + city.settings.ceiling_m + TILE_MARGIN_M
        return [
            replace(self._box(west, south, east, north), lower_m=lower_m, upper_m=upper_m)
            for (west, east), (south, north) in product(columns, rows)
        ]

    def _box(self, west: float, south: float, east: float, north: float) -> Volume4D:
        corners = self._city.frame.to_degrees([[west, south], [east, south], [east, north], [west, north]])
        outline = tuple(Position(*corner) for corner in corners.round(8).tolist())
        return Volume4D(Polygon(outline), -math.inf, math.inf, -math.inf, math.inf)
