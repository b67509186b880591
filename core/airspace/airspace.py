"""A city map made ready for planning."""

import math
from array import array
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from core.airspace.city import CityMap, Model
from core.airspace.conflicts import LONGEST_MOVE_TICKS, Conflicts, build_conflicts, moves_near_standing
from core.airspace.drift import build_footprints
from core.airspace.envelope_conflicts import build_envelope_conflicts
from core.airspace.grid import build_grid, snap_all
from core.airspace.junctions import build_junctions
from core.airspace.moves import ON_GROUND, build_moves, open_layers, take_offs
from core.arrays import Flags, Floats, Ints
from core.errors import InvalidInput
from core.geo import Position, earth_centred
from core.requests import Stop

ROUNDING_TICKS = 1e-5
"""A time this close to a tick's start counts as that tick, whatever floating point made of it."""
EAST, NORTH, ELEVATION, HEIGHT, LAT, LON = range(6)


class Airspace:
    """The moves, conflicts and indexes derived from a map. It is read-only, and safe to share between threads."""

    def __init__(self, city: CityMap) -> None:
        self.city = city
        self.tick_s = city.settings.tick_s
        self.settle_ticks = city.dynamics.settle_ticks if city.dynamics else 0
        self.rise_drift_m = city.rise_drift_m
        """During any move, the most that a trajectory's true height lies outside what `graph.ends` says."""
        self.graph = build_moves(city)
        self.longest_move_ticks = int(self.graph.moves["ticks"].max())
        if self.longest_move_ticks > LONGEST_MOVE_TICKS:
            raise InvalidInput(
                "map", f"a take-off or landing takes {self.longest_move_ticks:,} ticks; raise the climb rate"
            )
        self.junctions = build_junctions(city)
        self.grid = build_grid(city.points, 3 * city.settings.separation_m)
        self.degrees: Floats = np.ascontiguousarray(city.degrees)
        self._frame = np.vstack([city.frame.axes, city.frame.centre])
        self._usable = None
        if city.closed:
            from core.airspace.usable import UsableVertices  # SciPy takes a while to load.

            self._usable = UsableVertices(city, self.graph, self.can_land)

    @cached_property
    def conflicts(self) -> Conflicts:
        """Found on first use: an operator that only plans in the empty airspace never needs them."""
        if self.city.settings.model is not Model.LAYERED:
            raise InvalidInput("map", "this planner needs a map built with --model layered")
        if dynamics := self.city.dynamics:
            footprints = build_footprints(self.city, self.graph, dynamics)
            self.drift_m = footprints.drift_m
            return build_envelope_conflicts(self.city, self.graph, self.grid, footprints, dynamics)
        return build_conflicts(self.graph, self.grid, self.city.settings.separation_m)

    @cached_property
    def drift_m(self) -> float:
        """The farthest that a trajectory is, over the ground, from where its lattice path is at the same time."""
        return build_footprints(self.city, self.graph, self.city.dynamics).drift_m if self.city.dynamics else 0.0

    @cached_property
    def radius_m(self) -> float:
        """How far the farthest vertex is from the origin."""
        return float(np.hypot(*self.city.points[:, :2].T).max())

    @cached_property
    def earth_points(self) -> Floats:
        """Earth-centred x, y, z of the ground below each vertex."""
        return earth_centred(self.degrees[:, 0], self.degrees[:, 1])

    @cached_property
    def vertex_rows(self) -> Floats:
        """For each vertex: EAST, NORTH, the ground's ELEVATION, the lowest layer's HEIGHT above it, LAT and LON."""
        points = self.city.points
        return np.ascontiguousarray(np.c_[points[:, :2], self.city.vertex_ground_m, points[:, 2], self.degrees])

    @cached_property
    def can_land(self) -> Flags:
        """For each vertex, whether aircraft may take off and land there."""
        return open_layers(self.city).columns

    def is_open(self, vertex: int, layer: int) -> bool:
        """Whether a layer exists above a vertex."""
        return not (self.city.closed and self.city.closed.nodes[vertex] >> layer & 1)

    def tick_from(self, time_s: float) -> int:
        """The first tick that begins at or after a time."""
        return math.ceil(time_s / self.tick_s - ROUNDING_TICKS)

    def tick_at(self, time_s: float) -> int:
        """The last tick that begins at or before a time."""
        return math.floor(time_s / self.tick_s + ROUNDING_TICKS)

    def height_m(self, vertex: int, layer: int) -> float:
        return 0.0 if layer < 0 else float(self.city.points[vertex, 2]) + layer * self.city.settings.spacing_m

    def snap(self, position: Position, *, field: str = "waypoint", within_m: float = 50.0) -> int:
        """The vertex nearest to a position, open or not. Raises `InvalidInput` if there is none within `within_m`."""
        return int(self._nearest_all([position], lambda _: field, within_m)[0])

    def snap_all(
        self, positions: Sequence[Position], *, field: Callable[[int], str], within_m: float, stops: Sequence[Stop] = ()
    ) -> Ints:
        """For each position, the nearest vertex at which its stop can be made: by default a landing.

        Raises `InvalidInput` if there is none within `within_m`. `field` names the position at an index.
        """
        snapped, usable = self._nearest_all(positions, field, within_m), self._usable
        if usable is None:
            return snapped
        for index, (place, nearest) in enumerate(zip(positions, snapped.tolist(), strict=True)):
            if not usable.is_in_largest_part(nearest, stop := stops[index] if stops else Stop.LAND):
                metres, short_m = self.city.frame.to_metres(place.lat, place.lon), self.drift_m * (stop is Stop.PASS)
                if (vertex := usable.best_near(metres, stop, nearest, within_m, short_m)) is None:
                    raise InvalidInput(field(index), usable.why_none(stop, nearest, within_m))
                snapped[index] = vertex
        return snapped

    def _nearest_all(self, positions: Sequence[Position], field: Callable[[int], str], within_m: float) -> Ints:
        degrees = array("d", [value for place in positions for value in (place.lat, place.lon)])
        snapped = np.empty(len(positions), np.int64)
        too_far = snap_all(self.grid, self._frame, degrees, float(within_m), snapped)
        if too_far >= 0:
            raise InvalidInput(field(too_far), self._why_too_far(positions[too_far], within_m))
        return snapped

    def nearest_vertices(self, position: Position, count: int) -> Ints:
        """Up to `count` vertices, the nearest over the ground first, however far away they are."""
        squared = ((self.earth_points - earth_centred(position.lat, position.lon)) ** 2).sum(axis=1)
        nearest = np.argpartition(squared, min(count, len(squared)) - 1)[:count]
        return nearest[np.lexsort((nearest, squared[nearest]))]

    def _distance_m(self, position: Position) -> float:
        return position.distance_m(self.city.position(self.nearest_vertices(position, 1)[0]))

    def _why_too_far(self, position: Position, within_m: float) -> str:
        away_m = self._distance_m(position)
        if away_m < 10_000:
            cause = f"{away_m:,.0f} m from the nearest lane, the limit is {within_m:g} m"
        else:
            cause = f"{away_m / 1000:,.0f} km from the map"
        swapped = abs(position.lon) <= 90 and self._distance_m(Position(position.lon, position.lat)) < away_m / 10
        return f"{cause}; are lat and lon swapped?" if swapped else cause


def moves_near_spot(airspace: Airspace, vertex: int) -> Ints:
    """The moves that come too close to a real aircraft that stands below a vertex, other than standing. Sorted."""
    graph = airspace.graph
    standing = int(take_offs(graph, np.array(vertex))) - 1
    moves = np.unique(moves_near_standing(airspace.conflicts, standing)).astype(np.int64)
    return np.asarray(moves[graph.moves["kind"][moves] != ON_GROUND])
