"""Maps of the lanes as SVG: how much they are flown, where time is lost, and where chargers stand."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from airlane.capacity.bottlenecks import Bottleneck, Usage
from airlane.capacity.variants import Variant
from core.airspace.moves import unit_edges
from core.arrays import Flags, Floats
from core.geo import Position
from core.zones import Circle

SIZE, BORDER = 1000, 24
HEAT = ("#fde28a", "#fdb94e", "#f6862f", "#e04c26", "#b21d3a", "#5c0f46")
"""From light to dark, so that it reads in grey too."""
MARK_RADII = {"client": 3, "warehouse": 12, "k-means": 16, "proposed": 10}
"""A proposed site may lie on a k-means one, which then shows around it."""
LOSS_CELL = 14
"""Lost time is added up in squares this wide, in the drawing's units."""


class MapDrawing:
    """North is up, and the longer side is `SIZE` units."""

    def __init__(self, variant: Variant) -> None:
        self._city, self._zones = variant.city, variant.zones
        places = self._city.points[:, :2]
        self._corner = np.array([places[:, 0].min(), places[:, 1].max()])
        self._per_m = SIZE / max(np.ptp(places, axis=0).max(), 1.0)
        self._places = self._drawn(places)
        slots = unit_edges(self._city).slots
        self._ends = np.column_stack([self._city.lane_vertices[slots], self._city.lane_vertices[slots + 1]])

    def lane_use(self, usage: Usage) -> str:
        """Each edge takes the lesser of its ends, since a junction also counts the flights that cross."""
        flights = usage.flights[self._ends].min(axis=1)
        step = _round_up(flights.max() / len(HEAT))
        classes = np.minimum(flights // step, len(HEAT) - 1)
        lanes = [
            f'<path d="{self._path((classes == at) & (flights > 0))}" stroke="{colour}" stroke-width="{2.5 + at}"/>'
            for at, colour in enumerate(HEAT)
        ]
        keys = (f'<span><i style="background:{x}"></i>{at * step:,g}+</span>' for at, x in enumerate(HEAT))
        return self._svg("Lane use", lanes) + f'<p class="key">Flights an hour {"".join(keys)}</p>'

    def lost_time(self, usage: Usage, bottlenecks: Sequence[Bottleneck]) -> str:
        lost = np.flatnonzero(usage.lost_s)
        places, lost_s = self._places[lost], usage.lost_s[lost]
        cells = np.unique(places // LOSS_CELL, axis=0, return_inverse=True)[1].ravel()
        sums_s = np.bincount(cells, lost_s)
        xs, ys = (np.bincount(cells, lost_s * axis) / sums_s for axis in places.T)
        radii = 26 * np.sqrt(sums_s / sums_s.max(initial=1e-9))
        discs = [
            f'<circle class="loss" cx="{x:.0f}" cy="{y:.0f}" r="{radius:.1f}"/>'
            for x, y, radius in zip(xs, ys, radii, strict=True)
            if radius >= 1.5
        ]
        ranks = [
            '<text class="rank" dx="22" dy="-20" x="{:.0f}" y="{:.0f}">{}</text>'.format(
                *self._places[one.vertex], rank
            )
            for rank, one in enumerate(bottlenecks, 1)
        ]
        key = f"A disc's area is the time lost there; the largest is {sums_s.max(initial=0) / 60:,.1f} minutes an hour."
        return self._svg("Where time is lost", discs + ranks) + f'<p class="key">{key}</p>'

    def sites(self, title: str, marks: Iterable[tuple[str, Iterable[Position]]]) -> str:
        """Each kind of mark is a class of the page's style."""
        discs = [
            '<circle class="{}" cx="{:.0f}" cy="{:.0f}" r="{}"/>'.format(kind, *self._at(x), MARK_RADII[kind])
            for kind, positions in marks
            for x in positions
        ]
        return self._svg(title, discs)

    def _svg(self, title: str, parts: Sequence[str]) -> str:
        width, height = self._places.max(axis=0) + np.array([BORDER, 2.5 * BORDER])
        bar_m = _round_up(SIZE / self._per_m / 8)
        bar = f'<path class="bar" d="M{BORDER} {height - 16:.0f}h{bar_m * self._per_m:.0f}"/>'
        bar += (
            f'<text class="scale" x="{BORDER + bar_m * self._per_m + 10:.0f}" y="{height - 8:.0f}">{bar_m:,g} m</text>'
        )
        lanes = f'<path class="lanes" d="{self._path(np.ones(len(self._ends), np.bool_))}"/>'
        box = f"0 0 {max(width, SIZE / 2):.0f} {height:.0f}"
        body = "".join([*self._zone_shapes(), lanes, *parts, bar])
        return f'<svg class="map" viewBox="{box}" role="img" aria-label="{title}">{body}</svg>'

    def _path(self, chosen: Flags) -> str:
        """Edges that follow each other make one line."""
        parts, last, places = [], -1, [f"{x:.1f} {y:.1f}" for x, y in self._places.tolist()]
        for start, end in self._ends[chosen].tolist():
            parts.append(f" {places[end]}" if start == last else f"M{places[start]} {places[end]}")
            last = end
        return "".join(parts)

    def _zone_shapes(self) -> Iterable[str]:
        """Those with a corner or a centre near the map. One that merely covers it has no edge to show."""
        for area in (volume.area for zone in self._zones for volume in zone.volumes):
            if isinstance(area, Circle):
                if area.centre.distance_m(self._city.origin) < area.radius_m + 2 * SIZE / self._per_m:
                    x, y = self._at(area.centre)
                    yield f'<circle class="zone" cx="{x:.0f}" cy="{y:.0f}" r="{area.radius_m * self._per_m:.0f}"/>'
            elif min(corner.distance_m(self._city.origin) for corner in area.outline) < 20 * SIZE / self._per_m:
                rings = (
                    " ".join("{:.0f} {:.0f}".format(*self._at(x)) for x in ring) for ring in (area.outline, *area.holes)
                )
                yield f'<path class="zone" d="{"".join(f"M{ring}Z" for ring in rings)}"/>'

    def _at(self, position: Position) -> Floats:
        return self._drawn(self._city.frame.to_metres(position.lat, position.lon))

    def _drawn(self, metres: Floats) -> Floats:
        return np.asarray(BORDER + (metres - self._corner) * self._per_m * np.array([1, -1]))


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return next(unit * times for times in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if unit * times >= value)
