"""Core values as the JSON that the page draws. Map geometry is [lon, lat], as in GeoJSON."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from core.airspace.city import CityMap
from core.arrays import Floats
from core.flights import Event, Flight, Track, Visit
from core.geo import LocalFrame, Position
from core.requests import Delivery, Order
from core.zones import Circle, Volume, Zone

Json = dict[str, Any]
DEGREE_DIGITS = 6
"""About a tenth of a metre."""
_VELOCITY_STEPS = np.array([2e-7, 2e-7, 0.02])
"""About 0.02 m/s in lat, lon and height."""
_CIRCLE_CORNERS = 72
_PLACE_KINDS = {"warehouses": "warehouse", "returns": "warehouse", "chargers": "charger"}


def city_json(city: CityMap) -> Json:
    points = city.degrees[city.lane_vertices][:, ::-1].round(DEGREE_DIGITS).tolist()
    settings = city.settings
    return {
        "origin": [city.origin.lon, city.origin.lat],
        "lanes": [points[first:last] for first, last in pairwise(city.lane_offsets.tolist())],
        "attribution": city.attribution,
        "lowest_m": float(city.points[:, 2].min()),
        "highest_m": float(city.points[:, 2].max()) + (settings.layers - 1) * settings.spacing_m,
    }


def plan_json(sorties: Iterable[Track], visits: Iterable[Visit]) -> Json:
    """Sorties are flat lists of time, lat, lon and height. Stops are [group, arrival, departure]."""
    return {
        "sorties": [_thinned(sortie).ravel() for sortie in sorties],
        "stops": [[visit.label or visit.group, visit.arrive_s, visit.depart_s] for visit in visits],
    }


def flight_json(flight: Flight) -> Json:
    return {
        "operator": flight.operator,
        "id": flight.request.id,
        "version": flight.version,
        "state": flight.state.value,
        "case": flight.request.case,
        "note": flight.note,
        "priority": flight.request.priority.name.lower() if flight.request.priority else "",
        "start_s": flight.request.start_s,
        "link_lost": flight.link_lost,
        "protected": _volume_json(flight.protected) if flight.protected else None,
        **plan_json(flight.plan.sorties, flight.plan.visits),
    }


def zone_json(zone: Zone) -> Json:
    return {
        "id": zone.id,
        "name": zone.name,
        "kind": zone.kind.value,
        "windows": [[window.start_s, window.end_s] for window in zone.windows],
        "volumes": [_volume_json(volume) for volume in zone.volumes],
    }


def event_json(event: Event) -> Json:
    return {"time_s": event.time_s, "kind": event.kind.value, "detail": event.detail}


def places_json(orders: Iterable[Order]) -> list[Json]:
    """The warehouses, chargers and depots that the orders name, once each."""
    lists = dict.fromkeys(found for order in orders for found in _places(order))
    places = dict.fromkeys((kind, place) for kind, positions in lists for place in positions)
    return [{"kind": kind, "lat": place.lat, "lon": place.lon} for kind, place in places]


def _places(order: Order) -> Iterator[tuple[str, tuple[Position, ...]]]:
    yield "depot", order.depots
    if isinstance(order, Delivery):
        yield from ((kind, getattr(order, label)) for label, kind in _PLACE_KINDS.items())
    else:
        yield from (
            (_PLACE_KINDS[group.label], group.waypoints) for group in order.groups if group.label in _PLACE_KINDS
        )


def _thinned(track: Track) -> Floats:
    """Without the points where the velocity stays the same. One pass, since a server does this for every flight."""
    keep = np.ones(len(track), dtype=np.bool_)
    changes = np.diff(track, axis=0)
    velocities = np.round(changes[:, 1:] / np.maximum(changes[:, :1], 1e-6) / _VELOCITY_STEPS)
    keep[1:-1] = (velocities[1:] != velocities[:-1]).any(axis=1)
    scales = np.array([1e3, 10**DEGREE_DIGITS, 10**DEGREE_DIGITS, 10])
    thinned: Floats = np.round(track[keep] * scales) / scales
    return thinned


def _volume_json(volume: Volume) -> Json:
    area = volume.area
    if isinstance(area, Circle):
        angles = np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS + 1)
        ring = LocalFrame(area.centre).to_degrees(area.radius_m * np.column_stack([np.cos(angles), np.sin(angles)]))
        rings = [ring[:, ::-1].round(DEGREE_DIGITS).tolist()]
    else:
        rings = [[[place.lon, place.lat] for place in (*ring, ring[0])] for ring in (area.outline, *area.holes)]
    return {"rings": rings, "lower_m": volume.lower_m, "upper_m": volume.upper_m}
