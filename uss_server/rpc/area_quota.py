"""How much airspace one operator may hold as areas."""

import math
from collections.abc import Sequence

import shapely
from grpc import StatusCode

from core.area_bookings import AreaBooking
from core.intents import Intent
from core.planning.area_geometry import AreaGeometry
from uss_server.errors import ServiceError
from uss_server.settings import AreaQuota

HECTARE_M2 = 10_000.0


def require_within(quota: AreaQuota, geometry: AreaGeometry, intent: Intent, others: Sequence[AreaBooking]) -> None:
    """`others` are the operator's other open areas. Each counts by its convex outline, so a frame is no cheaper."""
    if len(others) >= quota.max_open:
        raise _exceeded(f"the quota of {quota.max_open:,} open areas is used up; end some or wait for them to end")
    volumes = intent.all_volumes
    start_s, end_s = min(x.start_s for x in volumes), max(x.end_s for x in volumes)
    if (hours := (end_s - start_s) / 3600) > quota.max_hours:
        raise _exceeded(f"the area lasts {hours:,.2f} hours, and the quota is {quota.max_hours:g}")
    outline = geometry.outline_of(volumes)
    # Or a thin strip could cut the city in two.
    most_m = 2 * math.sqrt(quota.max_hectares * HECTARE_M2)
    if (across_m := 2 * shapely.minimum_bounding_radius(outline)) > most_m:
        raise _exceeded(f"the area is {across_m:,.0f} m across, and the quota is {most_m:,.0f} m")
    meanwhile = [
        (x, geometry.outline_of(x.intent.all_volumes)) for x in others if x.start_s < end_s and start_s < x.end_s
    ]
    for time_s in (start_s, *(max(x.start_s, start_s) for x, _ in meanwhile)):
        held = [outline, *(shape for x, shape in meanwhile if x.start_s <= time_s < x.end_s)]
        if (hectares := round(shapely.union_all(held).area / HECTARE_M2, 2)) > quota.max_hectares:
            what = "the area covers" if len(held) == 1 else "with your other areas at that time, it covers"
            raise _exceeded(f"{what} {hectares:,g} hectares, and the quota is {quota.max_hectares:g}")


def _exceeded(cause: str) -> ServiceError:
    return ServiceError(StatusCode.RESOURCE_EXHAUSTED, cause, reason="AREA_QUOTA")
