"""Core values as the JSON that the page draws. Map geometry is [lon, lat], as in GeoJSON."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from core.aircraft import Envelope
from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.area_bookings import AreaBooking
from core.arrays import Floats
from core.flights import Event, Flight, Track, Visit
from core.geo import LocalFrame, Position, earth_centred
from core.requests import Delivery, Order
from core.zones import Circle, Volume, Zone

Json = dict[str, Any]
DEGREE_DIGITS = 6
"""About a tenth of a metre."""
_VELOCITY_STEPS = np.array([2e-7, 2e-7, 0.02, 0.02])
"""About 0.02 m/s in lat, lon, height and the ground's elevation."""
_SCALES = np.array([1e3, 10**DEGREE_DIGITS, 10**DEGREE_DIGITS, 10, 10])
_GROUND_STEP_M = 15.0
_MOST_GROUND_STEPS = 100
"""Between two points of a sortie."""
_CIRCLE_CORNERS = 72
_PLACE_KINDS = {"warehouses": "warehouse", "returns": "warehouse", "chargers": "charger"}


def city_json(city: CityMap) -> Json:
    points = city.degrees[city.lane_vertices][:, ::-1].round(DEGREE_DIGITS).tolist()
    settings = city.settings
    highest_m = float(city.points[:, 2].max()) + (settings.layers - 1) * settings.spacing_m
    return {
        "origin": [city.origin.lon, city.origin.lat],
        "lanes": [points[first:last] for first, last in pairwise(city.lane_offsets.tolist())],
        "attribution": city.attribution,
        "lowest_m": float(city.points[:, 2].min()),
        "highest_m": min(highest_m, settings.ceiling_m) if city.terrain else highest_m,
        "floor_m": min(settings.floor_m, round(float(city.points[:, 2].min()), 1)),
        "ceiling_m": settings.ceiling_m,
        "layers": settings.layers,
        **_closed_json(city, points),
    }


def plan_json(
    sorties: Iterable[Track],
    visits: Iterable[Visit],
    ground_amsl_m: Sequence[Floats] = (),
    terrain: Terrain | None = None,
) -> Json:
    """Sorties are flat lists of time, lat, lon and height. Stops are [group, arrival, departure].

    Over terrain, `ground_amsl_m` has the elevation below each point of each sortie.
    """
    if ground_amsl_m:
        sorties = (_with_ground(*one, terrain) for one in zip(sorties, ground_amsl_m, strict=True))
    tracks = [_thinned(sortie) for sortie in sorties]
    return {
        "sorties": [track[:, :4].ravel() for track in tracks],
        "stops": [[visit.label or visit.group, visit.arrive_s, visit.depart_s] for visit in visits],
        **({"ground_amsl_m": [track[:, 4].copy() for track in tracks]} if ground_amsl_m else {}),
    }


def envelope_json(envelope: Envelope) -> Json:
    """A member for a flight or a tried route, unless its aircraft is never off its plan."""
    return {"envelope": asdict(envelope)} if envelope else {}


def flight_json(flight: Flight, terrain: Terrain | None = None) -> Json:
    during = flight.protected_during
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
        "protected_during": [during.start_s, during.end_s] if during else None,
        "hold_id": flight.hold_id,
        "diverted": flight.diverted,
        **plan_json(flight.plan.sorties, flight.plan.visits, flight.plan.ground_amsl_m, terrain),
        **envelope_json(flight.plan.envelope),
    }


def zone_json(zone: Zone) -> Json:
    return {
        "id": zone.id,
        "name": zone.name,
        "kind": zone.kind.value,
        "windows": [[window.start_s, window.end_s] for window in zone.windows],
        "volumes": [_volume_json(volume) for volume in zone.volumes],
    }


def area_json(area: AreaBooking, terrain: Terrain | None) -> Json:
    """The outlines that are held, with the heights that were asked for where they are known."""
    held = area.intent.all_volumes
    if area.request:
        volumes = [replace(asked, area=x.area) for asked, x in zip(area.request.volumes, held, strict=True)]
    elif terrain:
        volumes = [Volume(x.area, lower_amsl_m=x.lower_m, upper_amsl_m=x.upper_m) for x in held]
    else:
        volumes = [Volume(x.area, x.lower_m, x.upper_m) for x in held]
    return {
        "operator": area.operator,
        "id": area.id,
        "version": area.version,
        "state": area.state.value,
        "note": area.note,
        "conflicts": area.conflicts,
        "windows": [[area.start_s, area.end_s]],
        "volumes": [_volume_json(volume) for volume in volumes],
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


def _closed_json(city: CityMap, slot_points: list[list[float]]) -> Json:
    """Runs of edges with the same closed layers, as a bit set, and the spots under open lanes where none may land."""
    if city.closed is None:
        return {"closed": [], "no_landing": []}
    every = (1 << city.settings.layers) - 1
    at_slots = city.closed.nodes[city.lane_vertices]
    bits = ((city.closed.edges[:-1] | at_slots[:-1] | at_slots[1:]) & every).tolist()
    runs: dict[int, list[list[list[float]]]] = {}
    for first, end in pairwise(city.lane_offsets.tolist()):
        for layers, run in groupby(range(first, end - 1), bits.__getitem__):
            if layers:
                slots = list(run)
                runs.setdefault(layers, []).append(slot_points[slots[0] : slots[-1] + 2])
    spots = city.degrees[city.closed.columns & (city.closed.nodes & every != every)]
    return {
        "closed": [{"layers": layers, "lines": lines} for layers, lines in runs.items()],
        "no_landing": spots[:, ::-1].round(DEGREE_DIGITS).tolist(),
    }


def _with_ground(track: Track, ground_m: Floats, terrain: Terrain | None) -> Floats:
    """With the elevation as a fifth column, and more points where the ground may bend under a long straight line."""
    if terrain is None:
        return np.column_stack([track, ground_m])
    lengths_m = np.linalg.norm(np.diff(earth_centred(track[:, 1], track[:, 2]), axis=0), axis=1)
    marks = np.append(0, np.cumsum(np.ceil(lengths_m / _GROUND_STEP_M).clip(1, _MOST_GROUND_STEPS)))
    steps = np.arange(marks[-1] + 1)
    columns = (track[:, 0], track[:, 1], np.unwrap(track[:, 2], period=360), track[:, 3] + ground_m)
    times_s, lat, lon, true_m = (np.interp(steps, marks, column) for column in columns)
    below_m = terrain.elevation_m(lat, lon)
    return np.column_stack([times_s, lat, lon, true_m - below_m, below_m])


def _thinned(track: Floats) -> Floats:
    """Without the points where the velocity stays the same. One pass, since a server does this for every flight."""
    keep = np.ones(len(track), dtype=np.bool_)
    changes = np.diff(track, axis=0)
    velocities = np.round(changes[:, 1:] / np.maximum(changes[:, :1], 1e-6) / _VELOCITY_STEPS[: track.shape[1] - 1])
    keep[1:-1] = (velocities[1:] != velocities[:-1]).any(axis=1)
    scales = _SCALES[: track.shape[1]]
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
    limits = ("lower_m", "upper_m", "lower_amsl_m", "upper_amsl_m")
    return {"rings": rings, **{name: getattr(volume, name) for name in limits}}
