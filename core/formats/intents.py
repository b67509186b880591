"""Flights as ASTM F3548 operational intents: boxes in space and time that contain the whole envelope."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from core.aircraft import Envelope
from core.flights import Track
from core.formats.flights import FlightRecord
from core.formats.times import iso_time
from core.formats.tracks import turning_points
from core.geo import LocalFrame, Position

MAX_VOLUMES = 2_500
"""F3548 allows an intent 10,000 vertices, and a box has four."""
VOLUME_S = 20.0
MARGIN_S = 1.0


def operational_intent(record: FlightRecord, *, ground_wgs84_m: float, margin_m: float) -> dict[str, Any]:
    """The flight's names, with `volumes` as in OperationalIntentDetails. The boxes clear the envelope by `margin_m`."""
    envelope = record.envelope
    room = Envelope(envelope.horizontal_m + margin_m, envelope.vertical_m + margin_m, envelope.time_s + MARGIN_S)
    pieces = [piece for sortie in record.sorties for piece in _pieces(sortie, margin_m)]
    merged = math.ceil(len(pieces) / MAX_VOLUMES)
    volumes = [
        _volume(np.concatenate(pieces[first : first + merged]), ground_wgs84_m, room)
        for first in range(0, len(pieces), merged)
    ]
    return {"id": record.id, "operator": record.operator, "volumes": volumes, "off_nominal_volumes": []}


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
    return {
        "volume": {
            "outline_polygon": {"vertices": [{"lat": lat, "lng": lon} for lat, lon in corners.round(8).tolist()]},
            "altitude_lower": _altitude(ground_wgs84_m + piece[:, 3].min() - room.vertical_m),
            "altitude_upper": _altitude(ground_wgs84_m + piece[:, 3].max() + room.vertical_m),
        },
        "time_start": _time(math.floor(piece[:, 0].min() - room.time_s)),
        "time_end": _time(math.ceil(piece[:, 0].max() + room.time_s)),
    }


def _altitude(height_m: float) -> dict[str, Any]:
    return {"value": round(float(height_m), 3), "reference": "W84", "units": "M"}


def _time(time_s: float) -> dict[str, str]:
    return {"value": iso_time(time_s), "format": "RFC3339"}
