"""What happens in the demo: three businesses' orders, and the zone and the hold that interrupt them."""

from dataclasses import dataclass, replace

import numpy as np

from airlane.workloads import deliveries, group_requests, landing_spots, place_chargers
from core.airspace.city import CityMap
from core.requests import Deadline, GroupRequest, Order
from core.zones import Circle, Volume, Zone, ZoneKind
from operator_client import RequestType

_NEAR_M = 1_300.0
"""Keeps trips on a large map as long as on a downtown one."""
_LEG_S = 110.0
"""The most that a leg of a tour takes along the streets."""
_SLACK_S = 150.0
"""Allowed on top of that, for take-off, landing, corners and traffic."""
_ZONE_SHARE = 0.04
"""Of the map's vertices."""


@dataclass(frozen=True, slots=True)
class Business:
    name: str
    trade: str
    request_type: RequestType
    orders: list[Order]

    def starting_at(self, start_s: float) -> "Business":
        return replace(self, orders=[replace(order, start_s=start_s + (order.start_s or 0)) for order in self.orders])


def businesses(city: CityMap, *, count: int, span_s: float) -> list[Business]:
    """Each has `count` orders whose starts are spread over `span_s` from time 0."""
    rate_per_s, sites = count / span_s, min(8, len(landing_spots(city)))
    depots = place_chargers(city, sites)
    parcels = deliveries(
        city,
        count=count,
        warehouses=sites,
        chargers=sites,
        rate_per_s=rate_per_s,
        start_s=0,
        seed=1,
        battery_s=400,
        client_deadline_s=450,
    )

    def tours(prefix: str, groups: int, group_size: int, seed: int) -> list[Order]:
        requests = group_requests(
            city,
            count=count,
            groups=groups,
            group_size=group_size,
            rate_per_s=rate_per_s,
            leg_s=_LEG_S,
            start_s=0,
            seed=seed,
            near_m=_NEAR_M,
            prefix=prefix,
        )
        return [replace(_with_slack(request), depots=depots) for request in requests]

    return [
        Business("parcels", "deliveries", RequestType.GROUPS, [replace(order, depots=depots) for order in parcels]),
        Business("surveys", "tours", RequestType.GROUPS, tours("survey", 3, 2, seed=2)),
        Business("couriers", "own paths", RequestType.TENTATIVE, tours("run", 2, 1, seed=3)),
    ]


def central_zone(city: CityMap) -> tuple[Zone, float]:
    """A circle around the middle of the map, and its radius."""
    circle = _circle(city, 0.5)
    return Zone("downtown", (Volume(circle),), name="Downtown incident"), circle.radius_m


def weather_hold(city: CityMap) -> tuple[Zone, float]:
    """A circle to the north-east of the middle, and its radius."""
    circle = _circle(city, 0.72)
    return Zone("squall", (Volume(circle),), kind=ZoneKind.HOLD, name="Squall"), circle.radius_m


def _with_slack(request: GroupRequest) -> GroupRequest:
    limits = tuple(replace(limit, seconds=_LEG_S + _SLACK_S) for limit in request.limits)
    return replace(request, limits=limits, deadlines=(Deadline(1, _LEG_S + _SLACK_S),))


def _circle(city: CityMap, share: float) -> Circle:
    """That share of the vertices lies west of its centre, and that share south."""
    places = city.points[:, :2]
    centre = int(np.linalg.norm(places - np.quantile(places, share, axis=0), axis=1).argmin())
    radius_m = float(np.quantile(np.linalg.norm(places - places[centre], axis=1), _ZONE_SHARE))
    return Circle(city.position(centre), round(min(max(radius_m, 20.0), 300.0), -1))
