"""Flights as ASTM F3548 operational intents: boxes in space and time that contain the whole envelope."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from core.aircraft import Envelope
from core.airspace.terrain import Terrain
from core.arrays import Floats
from core.flights import FlightState, Track
from core.formats.flights import FlightRecord, Status
from core.formats.times import iso_time
from core.formats.tracks import turning_points
from core.geo import LocalFrame, Position
from core.zones import Circle, Volume, Window

MAX_VOLUMES = 2_500
"""F3548 allows an intent 10,000 vertices, and a box has four."""
VOLUME_S = 20.0
MARGIN_S = 1.0
UNSTATED_PROTECTION_S = 3600.0
"""F3548 requires an end. A USS that states none protects an aircraft for this long after its last report."""


def why_no_intent(record: FlightRecord) -> str:
    """Why F3548 has no operational intent for a flight, if so, in words that follow its name."""
    if record.status not in (Status.APPROVED, Status.CONTINGENT):
        return f"is {record.status}"
    if record.state in (FlightState.ENDED, FlightState.CANCELLED):
        return f"is {record.state}"
    is_placed = record.sorties or (record.status is Status.CONTINGENT and record.protected and record.protected_during)
    return "" if is_placed else "has no trajectory"


def operational_intent(
    record: FlightRecord,
    *,
    ground_wgs84_m: float,
    margin_m: float,
    ceiling_m: float = 120.0,
    terrain: Terrain | None = None,
) -> dict[str, Any]:
    """The flight's names and state, with volumes as in OperationalIntentDetails. They clear the envelope by `margin_m`.

    `ground_wgs84_m` is the height above the ellipsoid of flat ground or, for a flight over `terrain`, of sea level.
    """
    envelope = record.envelope
    room = Envelope(envelope.horizontal_m + margin_m, envelope.vertical_m + margin_m, envelope.time_s + MARGIN_S)
    state = record.state or (FlightState.CONTINGENT if record.status is Status.CONTINGENT else FlightState.ACCEPTED)
    pieces = [piece for sortie in record.true_sorties for piece in _pieces(sortie, margin_m)]
    protected = []
    if record.protected:
        top_m = max([ceiling_m, *(float(sortie[:, 3].max()) for sortie in record.sorties)]) + room.vertical_m
        bounded = replace(record.protected, upper_m=min(record.protected.upper_m, top_m))
        protected.append(_protected_volume(bounded, _protected_window(record), ground_wgs84_m, terrain))

    def boxes(some: list[Track], most: int) -> list[dict[str, Any]]:
        merged = max(math.ceil(len(some) / most), 1)
        runs = (np.concatenate(some[first : first + merged]) for first in range(0, len(some), merged))
        return [_volume(run, ground_wgs84_m, room) for run in runs]

    if state == FlightState.CONTINGENT:
        volumes, off_nominal = [], protected or boxes(pieces[-1:], 1)
    elif state == FlightState.NONCONFORMING:
        way_back = [piece for piece in pieces if piece[0, 0] < record.rejoin_s] or pieces[:1]
        off_nominal = protected + boxes(way_back, MAX_VOLUMES // 2 or 1)
        volumes = boxes(pieces, MAX_VOLUMES - len(off_nominal))
    else:  # These states allow no off-nominal volume, even for an aircraft whose link is lost.
        volumes, off_nominal = boxes(pieces, MAX_VOLUMES - len(protected)) + protected, []
    names = {"id": record.id, "operator": record.operator, "state": state.capitalize()}
    return names | {"volumes": volumes, "off_nominal_volumes": off_nominal}


def _protected_window(record: FlightRecord) -> Window:
    """With both ends finite."""
    stated = record.protected_during or Window()
    known_s = [float(sortie[row, 0]) for sortie in record.sorties for row in (0, -1)]
    known_s = known_s or [time_s for time_s in (stated.start_s, stated.end_s) if math.isfinite(time_s)]
    start_s = stated.start_s if math.isfinite(stated.start_s) else min(*known_s, stated.end_s - MARGIN_S)
    end_s = stated.end_s if math.isfinite(stated.end_s) else max(*known_s, start_s) + UNSTATED_PROTECTION_S
    return Window(start_s, end_s)


def _protected_volume(volume: Volume, during: Window, ground_wgs84_m: float, terrain: Terrain | None) -> dict[str, Any]:
    area = volume.area
    outline: dict[str, Any]
    if isinstance(area, Circle):
        centre = {"lat": round(area.centre.lat, 8), "lng": round(area.centre.lon, 8)}
        outline = {"outline_circle": {"center": centre, "radius": {"value": area.radius_m, "units": "M"}}}
        corners = LocalFrame(area.centre).to_degrees(area.radius_m * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))
    else:
        corners = np.array([(corner.lat, corner.lon) for corner in dict.fromkeys(area.outline)])
        outline = _polygon(corners)
    lowest_m, highest_m = _elevations_m(terrain, corners) if terrain else (0.0, 0.0)
    lower_m, upper_m = ground_wgs84_m + lowest_m + volume.lower_m, ground_wgs84_m + highest_m + volume.upper_m
    return _volume_4d(outline, lower_m, upper_m, during)


def _elevations_m(terrain: Terrain, corners: Floats) -> tuple[float, float]:
    """The lowest and the highest ground in the cells of the terrain's grid that reach into the box around `corners`."""
    rows = (corners[:, 0] - terrain.south) / terrain.lat_step
    columns = ((corners[:, 1] - terrain.west + 180) % 360 - 180) / terrain.lon_step
    spans = (at.clip(0, count - 1) for at, count in zip((rows, columns), terrain.amsl_m.shape, strict=True))
    cells_m = terrain.amsl_m[tuple(slice(math.floor(at.min()), math.ceil(at.max()) + 1) for at in spans)]
    return float(cells_m.min()), float(cells_m.max())


def _pieces(sortie: Track, margin_m: float) -> Iterator[Track]:
    """Nearly straight runs that share their end rows and last at most about `VOLUME_S`."""
    periods = (sortie[:, 0] - sortie[0, 0]) // VOLUME_S
    cuts = np.union1d(turning_points(sortie, margin_m), np.flatnonzero(np.diff(periods)) + 1)
    if len(cuts) == 1:
        yield sortie
    for first, last in pairwise(cuts):
        yield sortie[first : last + 1]


def _volume(piece: Track, ground_wgs84_m: float, room: Envelope) -> dict[str, Any]:
    frame = LocalFrame(Position(*piece[0, 1:3].tolist()))
    points = frame.to_metres(piece[:, 1], piece[:, 2])
    heading = math.atan2(points[-1, 1], points[-1, 0]) if np.abs(points[-1]).max() > 0.01 else 0.0
    axes = np.array([[math.cos(heading), math.sin(heading)], [-math.sin(heading), math.cos(heading)]])
    along = points @ axes.T
    (back, right), (front, left) = along.min(axis=0) - room.horizontal_m, along.max(axis=0) + room.horizontal_m
    corners = frame.to_degrees(np.array([[back, right], [front, right], [front, left], [back, left]]) @ axes)
    heights_m = ground_wgs84_m + piece[:, 3]
    during = Window(piece[:, 0].min() - room.time_s, piece[:, 0].max() + room.time_s)
    return _volume_4d(_polygon(corners), heights_m.min() - room.vertical_m, heights_m.max() + room.vertical_m, during)


def _polygon(corners: Floats) -> dict[str, Any]:
    return {"outline_polygon": {"vertices": [{"lat": lat, "lng": lon} for lat, lon in corners.round(8).tolist()]}}


def _volume_4d(outline: dict[str, Any], lower_m: float, upper_m: float, during: Window) -> dict[str, Any]:
    return {
        "volume": outline | {"altitude_lower": _altitude(lower_m), "altitude_upper": _altitude(upper_m)},
        "time_start": _time(math.floor(during.start_s)),
        "time_end": _time(math.ceil(during.end_s)),
    }


def _altitude(height_m: float) -> dict[str, Any]:
    return {"value": round(float(height_m), 3), "reference": "W84", "units": "M"}


def _time(time_s: float) -> dict[str, str]:
    return {"value": iso_time(time_s), "format": "RFC3339"}
