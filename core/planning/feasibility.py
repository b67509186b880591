"""Whether a request can be met in the empty airspace, worked out with no compiled kernel.

It serves an operator whose cache is empty. Its verdicts are the planner's, and each takes some milliseconds more.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from operator import le
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from core.airspace.airspace import Airspace
from core.airspace.city import CityMap
from core.airspace.moves import LANE, VERTICAL, landings, open_layers, take_offs
from core.arrays import Floats, Ints
from core.errors import InvalidInput
from core.flights import Reason, Rejection
from core.geo import Position
from core.planning.rejections import rejection_of
from core.planning.search.query import Query, QueryGroup, TimeBound, build_query, snap_waypoints
from core.planning.search.searcher import Failure
from core.planning.search.workspace import LAND, PASS
from core.requests import GroupRequest

MOST_STOPS = 256
MOST_LABELS = 200
"""Beyond this many for a request, or labels for a stop, it gives up."""
ROWS_KEPT = 64

Label = tuple[float, ...]
"""Ticks since the start, and since leaving each group so far that a limit still runs from; else 0."""


class _Stops(NamedTuple):
    """A group's waypoints, each on every layer that its stop allows."""

    nodes: Ints
    arriving: Floats
    leaving: Floats
    """The ticks of a landing and of a take-off, if it has those."""
    lands: bool
    staying: Floats
    """[arrival, departure]: the least ticks between them."""


class PlainAirspace(Airspace):
    def _nearest_all(self, positions: Sequence[Position], field: Callable[[int], str], within_m: float) -> Ints:
        points, snapped = self.city.points, []
        for index, place in enumerate(positions):
            away_m = np.hypot(*(points[:, :2] - self.city.frame.to_metres(place.lat, place.lon)).T)
            snapped.append(vertex := int((away_m + 1e-6 * points[:, 2]).argmin()))
            # The frame folds the far side of the Earth onto the map.
            if away_m[vertex] > within_m + 1e-6 or place.distance_m(self.city.position(vertex)) > 2 * within_m + 1:
                raise InvalidInput(field(index), self._why_too_far(place, within_m))
        return np.array(snapped, np.int64)


class EmptyAirspace:
    def __init__(self, city: CityMap, *, snap_m: float) -> None:
        self.airspace, self._snap_m = PlainAirspace(city), snap_m
        graph, self._climbs = self.airspace.graph, open_layers(city).climbs
        moves = graph.moves[np.isin(graph.moves["kind"], (LANE, VERTICAL))]
        ticks = csr_array((moves["ticks"] * 1.0, (moves["source"], moves["target"])), shape=(len(graph.nodes),) * 2)
        self._ticks_from = lru_cache(ROWS_KEPT)(lambda node: dijkstra(ticks, indices=node).astype(np.float32))

    def shortest_s(self, request: GroupRequest) -> float | Rejection:
        """The time of the quickest flight that takes off at time 0 and keeps every limit and deadline."""
        vertices = snap_waypoints(self.airspace, request, self._snap_m)
        found = self._shortest(build_query(self.airspace, request, vertices, 0.0, 0.0))
        return (
            rejection_of(self.airspace, request, found) if isinstance(found, Failure) else found * self.airspace.tick_s
        )

    def _shortest(self, query: Query) -> float | Failure:
        bounds = sorted(query.bounds, reverse=True)
        if overdue := [bound for bound in bounds if bound.ticks < 0]:
            return Failure(Reason.DEADLINE, overdue[0])
        ends = np.cumsum([group.size for group in query.groups])[:-1]
        stops = [self._stops(*pair) for pair in zip(query.groups, np.split(query.vertices, ends), strict=True)]
        if sum(len(group.nodes) for group in stops) > MOST_STOPS:
            return Failure(Reason.WORK_BUDGET)
        legs = [self._leg(start, end) for start, end in pairwise(stops)]
        if _ticks_between(stops, legs, 0, len(legs)).min() == np.inf:
            return Failure(Reason.UNREACHABLE)
        for bound in bounds:
            if bound.to_group > 0 and (ticks := _ticks_between(stops, legs, *bound[:2]).min()) > bound.ticks:
                return Failure(Reason.LIMIT, bound, int(ticks))
        return _within_bounds(stops, legs, bounds)

    def _stops(self, group: QueryGroup, vertices: Ints) -> _Stops:
        graph, stop = self.airspace.graph, group.stop
        layers = np.arange(graph.layers if stop == PASS else 1)
        vertices, layers = np.repeat(vertices, len(layers)), np.tile(layers, len(vertices))
        arriving, leaving = (
            graph.moves["ticks"][moves(graph, vertices)] * float(stop == LAND) for moves in (landings, take_offs)
        )
        rise = layers - layers[:, None]
        changing = np.maximum(rise * graph.climb_ticks, -rise * graph.descent_ticks)
        crossed = np.abs((1 << layers) - (1 << layers[:, None]))
        is_joined = (vertices == vertices[:, None]) & (self._climbs[vertices] & crossed == crossed)
        staying = np.where(is_joined, group.dwell_ticks + changing, np.inf)
        return _Stops(vertices * graph.layers + layers, arriving, leaving, stop == LAND, staying)

    def _leg(self, start: _Stops, end: _Stops) -> Floats:
        """[from, to]: the ticks from leaving to arriving."""
        flying = np.array([self._ticks_from(node)[end.nodes] for node in start.nodes.tolist()], np.float64)
        # A take-off that takes no time is made with the first move, so no sortie is empty.
        return np.asarray(np.maximum(start.leaving[:, None] + flying, start.lands) + end.arriving)


def _ticks_between(stops: list[_Stops], legs: list[Floats], first: int, last: int) -> Floats:
    """From leaving each stop of group `first` to arriving at group `last`."""
    to_go = legs[last - 1].min(axis=1)
    for number in range(last - 1, first, -1):
        to_go = (legs[number - 1] + (stops[number].staying + to_go).min(axis=1)).min(axis=1)
    return np.asarray(to_go)


def _within_bounds(stops: list[_Stops], legs: list[Floats], bounds: list[TimeBound]) -> float | Failure:
    """Keeps, for each stop, the ways to it of which none is quicker in every respect. Waiting would gain nothing."""
    labels: list[list[Label]] = [[(0.0, 0.0)] for _ in stops[0].nodes]
    for number, leg in enumerate(legs, 1):
        due = [(0 if x.is_deadline else 1 + x.from_group, x.ticks) for x in bounds if x.to_group == number]
        running = {0} | {1 + x.from_group for x in bounds if x.to_group > number and not x.is_deadline}
        labels = [[x for x in some if all(x[clock] <= ticks for clock, ticks in due)] for some in _later(labels, leg)]
        if number < len(legs):
            stayed = _later(labels, stops[number].staying)
            labels = [
                [(*(x if at in running else 0 for at, x in enumerate(one)), 0) for one in some] for some in stayed
            ]
        if max(map(len, labels)) > MOST_LABELS:
            return Failure(Reason.WORK_BUDGET)
    return min((label[0] for some in labels for label in some), default=Failure(Reason.NO_ROUTE))


def _later(labels: list[list[Label]], ticks: Floats) -> list[list[Label]]:
    result = []
    for column in ticks.T.tolist():
        kept: list[Label] = []
        ways = zip(labels, column, strict=True)
        for label in sorted(tuple(x + more for x in one) for some, more in ways if more < np.inf for one in some):
            if not any(all(map(le, other, label)) for other in kept):
                kept.append(label)
        result.append(kept)
    return result
