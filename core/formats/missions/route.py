"""The few waypoints that follow a sortie closely. Every short leg costs an autopilot seconds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from core.aircraft import Envelope
from core.arrays import Floats
from core.flights import Visit

STILL_M = 0.02
_LOWEST_M = 29.99
_SLOW_MPS = np.array([2.0, 2.0, 0.7])
"""East, north and up."""
_NEARBY_ROWS = 2
# Distances from the trajectory, as shares of the envelope.
_STRAIGHT = 0.04
_TOLERANCE = 0.36
_CORNER_TOLERANCE = 0.5
"""For a waypoint outside a rounded corner, which the autopilot rounds too."""


@dataclass(frozen=True, slots=True, eq=False)
class RoutePoint:
    place: Floats
    """Metres east, north and above home."""
    time_s: float
    """When the trajectory is there, or in the middle of its hover there."""
    is_slow: bool
    """Whether the trajectory all but stops there, so that a hold fits."""
    dwell_s: float = 0.0
    """The length of a visit there, which may not be cut short."""


class _Vertex(NamedTuple):
    place: Floats
    row: float
    """The nearest point of the path, as a row with a fraction."""


_Edit = tuple[float, list[_Vertex]]
"""How far the new vertices would be from the path, where 1 is the most allowed, and those vertices."""


def route_points(path: Floats, visits: Sequence[Visit], envelope: Envelope) -> list[RoutePoint]:
    """`path` has rows of (seconds, east, north, up). Its ends and its hovers are kept exactly."""
    scale = np.array([envelope.horizontal_m, envelope.horizontal_m, envelope.vertical_m])
    steps, end = np.diff(path, axis=0), len(path) - 1
    is_still = np.linalg.norm(steps[:, 1:], axis=1) < STILL_M
    rests = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2).tolist()
    pace = np.linalg.norm(steps[:, 1:] / _SLOW_MPS, axis=1) / np.maximum(steps[:, 0], 1e-6)
    points: list[RoutePoint] = []
    previous = 0
    for first, last in [(0, 0), *rests, (end, end)]:
        if first > previous:
            points += _passed_points(path[previous : first + 1], pace[previous:first], scale)
        elif points and first == last:
            continue
        elif points:
            points.pop()
        arrive_s, depart_s = path[[first, last], 0].tolist()
        dwell_s = sum(max(min(x.depart_s, depart_s) - max(x.arrive_s, arrive_s), 0.0) for x in visits)
        points.append(RoutePoint(path[last, 1:], (arrive_s + depart_s) / 2, True, dwell_s))
        previous = last
    return points


def without_low_points(route: Sequence[RoutePoint], reach_m: float) -> list[RoutePoint]:
    """For a route from the ground: straight up, in place of low waypoints within `reach_m` of the column.

    The map's terrain can be wrong by tens of metres, and only a take-off or landing item finds the real ground.
    """
    ground, kept = route[0].place, list(route)
    while (
        len(kept) > 2
        and not kept[1].dwell_s
        and kept[1].place[2] < min(ground[2] + _LOWEST_M, kept[2].place[2])
        and math.dist(ground[:2], kept[2].place[:2]) < reach_m
    ):
        kept[1:3] = [replace(kept[2], place=np.append(ground[:2], kept[2].place[2]))]
    return kept


def progress(places: Floats, start: Floats, end: Floats) -> Floats:
    """For each place, the share of a straight line that an aircraft has flown if it follows and never turns back."""
    line = end - start
    shares: Floats = np.maximum.accumulate(((places - start) @ line / max(float(line @ line), 1e-12)).clip(0, 1))
    return shares


def _passed_points(run: Floats, pace: Floats, scale: Floats) -> Iterator[RoutePoint]:
    """Between two hovers: the bends, and the places between them where the trajectory all but stops.

    `pace` is the speed from each row to the next, where 1 is slow.
    """
    places, rows = run[:, 1:] / scale, np.arange(len(run))
    inner = pace[1:-1]
    pauses = np.flatnonzero((inner < 1) & (inner < pace[:-2]) & (inner <= pace[2:])) + 1
    for start, end in pairwise(_simplified(places)):
        at = start.place
        for row in pauses[(pauses > start.row) & (pauses + 1 < end.row)].tolist():
            share = progress(places[row : row + 2].mean(axis=0, keepdims=True), start.place, end.place)[0]
            place = start.place + share * (end.place - start.place)
            if min(np.linalg.norm(place - at), np.linalg.norm(place - end.place)) > 1:
                at = place
                yield RoutePoint(place * scale, float(run[row : row + 2, 0].mean()), True)
        if end.row < rows[-1]:
            nearby = pace[max(int(end.row) - _NEARBY_ROWS, 0) : int(end.row) + _NEARBY_ROWS]
            yield RoutePoint(end.place * scale, float(np.interp(end.row, rows, run[:, 0])), bool(nearby.min() < 1))


def _simplified(places: Floats) -> list[_Vertex]:
    """Find the straight stretches, extend them until they meet, and only then give up some of their accuracy."""
    vertices = [_Vertex(places[row], row) for row in _bends(places)]
    for width, edit in ((4, _extended), (3, _dropped), (4, _extended)):
        _apply_edits(vertices, places, width, edit)
    return vertices


def _bends(places: Floats) -> list[int]:
    """Douglas-Peucker, without regard to time."""
    kept, spans = {0, len(places) - 1}, [(0, len(places) - 1)]
    while spans:
        first, last = spans.pop()
        errors = _line_errors(places[first : last + 1], places[first], places[last])
        if errors[1:-1].max(initial=0) > _STRAIGHT:
            worst = first + 1 + int(errors[1:-1].argmax())
            kept.add(worst)
            spans += [(first, worst), (worst, last)]
    return sorted(kept)


def _apply_edits(
    vertices: list[_Vertex], places: Floats, width: int, edit: Callable[[list[_Vertex], Floats], _Edit]
) -> None:
    """Replace the inner ones of `width` neighbouring vertices by one fewer, wherever that strays least."""
    edits = [edit(vertices[at : at + width], places) for at in range(len(vertices) - width + 1)]
    while edits and edits[best := min(range(len(edits)), key=lambda at: edits[at][0])][0] <= 1:
        vertices[best + 1 : best + width - 1] = edits.pop(best)[1]
        for at in range(max(best - width + 1, 0), min(best + width - 2, len(edits))):
            edits[at] = edit(vertices[at : at + width], places)


def _dropped(vertices: list[_Vertex], places: Floats) -> _Edit:
    return _leg_error(vertices[0], vertices[2], places) / _TOLERANCE, []


def _extended(vertices: list[_Vertex], places: Floats) -> _Edit:
    """One vertex, where the legs before and after a short one meet."""
    start, entry, leaving, end = vertices
    inward, outward = entry.place - start.place, leaving.place - end.place
    (ahead, behind), *_ = np.linalg.lstsq(np.column_stack([inward, -outward]), leaving.place - entry.place)
    meeting = (entry.place + ahead * inward + leaving.place + behind * outward) / 2
    first = int(entry.row)
    distance, row = _nearest(places[first : int(leaving.row) + 2], meeting)
    if distance > _CORNER_TOLERANCE or not start.row < first + row < end.row:
        return np.inf, []
    corner = _Vertex(meeting, first + row)
    error = max(_leg_error(start, corner, places), _leg_error(corner, end, places))
    return max(error / _TOLERANCE, distance / _CORNER_TOLERANCE), [corner]


def _leg_error(start: _Vertex, end: _Vertex, places: Floats) -> float:
    between = places[int(start.row) + 1 : int(np.ceil(end.row))]
    return float(_line_errors(between, start.place, end.place).max(initial=0))


def _line_errors(places: Floats, start: Floats, end: Floats) -> Floats:
    errors: Floats = np.linalg.norm(places - start - progress(places, start, end)[:, None] * (end - start), axis=1)
    return errors


def _nearest(places: Floats, point: Floats) -> tuple[float, float]:
    """The distance from a point to the path through `places`, and the row, with a fraction, where it is least."""
    steps = np.diff(places, axis=0)
    shares = (((point - places[:-1]) * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-12)).clip(0, 1)
    distances = np.linalg.norm(places[:-1] + shares[:, None] * steps - point, axis=1)
    row = int(distances.argmin())
    return float(distances[row]), row + float(shares[row])
