"""Lane use and lost time at one demand, by vertex and by lane, and the places that cost the most."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from airlane.capacity.sweep import Point
from core.airspace.city import CityMap
from core.arrays import Floats
from core.geo import Position

RADIUS_M = 50.0
"""Time lost within this distance of a bottleneck counts towards it."""
LISTED = 10


class Usage(NamedTuple):
    """For each vertex, in an hour, as the mean over the seeds."""

    flights: Floats
    lost_at_pads_s: Floats
    lost_on_lanes_s: Floats

    @classmethod
    def at(cls, point: Point) -> "Usage":
        hours = sum(run.window_s for run in point.runs) / 3600
        totals = np.sum([(run.passes, run.lost_at_pads_s, run.lost_on_lanes_s) for run in point.runs], axis=0)
        return cls(*(totals / hours))

    @property
    def lost_s(self) -> Floats:
        return self.lost_at_pads_s + self.lost_on_lanes_s


class Bottleneck(NamedTuple):
    vertex: int
    position: Position
    kind: str
    lost_s_per_h: float
    lost_percent: float
    """Of all the time that is lost on the map."""
    flights_per_h: float


class LaneUsage(NamedTuple):
    start: Position
    end: Position
    length_m: float
    flights_per_h: float
    lost_s_per_h: float


def worst_bottlenecks(city: CityMap, usage: Usage) -> list[Bottleneck]:
    """Takes the circle that holds the most lost time, then the best of what is left, and so on."""
    places, left_s = city.points[:, :2], usage.lost_s
    total_s, tree, found = left_s.sum(), KDTree(places), list[Bottleneck]()
    near = tree.sparse_distance_matrix(tree, RADIUS_M, output_type="ndarray")
    while len(found) < LISTED and left_s.any():
        centre = np.bincount(near["i"], left_s[near["j"]]).argmax()
        inside = near["j"][(near["i"] == centre) & (left_s[near["j"]] > 0)]
        vertex, lost_s = int(inside[left_s[inside].argmax()]), float(left_s[inside].sum())
        if usage.lost_at_pads_s[inside].sum() > lost_s / 2:
            kind = "take-offs and landings"
        else:
            lanes_met = np.bincount(city.lane_vertices, minlength=len(places))
            kind = "junction" if (lanes_met[inside] > 2).any() else "lane"
        share = 100 * lost_s / total_s
        found.append(Bottleneck(vertex, city.position(vertex), kind, lost_s, share, float(usage.flights[vertex])))
        left_s[inside] = 0
    return found


def lane_usage(city: CityMap, usage: Usage) -> list[LaneUsage]:
    """A junction's lost time is shared among its lanes. Its flights are left out, since most of them cross."""
    shared_s = usage.lost_s / np.bincount(city.lane_vertices, minlength=len(city.points))
    lanes = []
    for first, end in pairwise(city.lane_offsets.tolist()):
        vertices = city.lane_vertices[first:end]
        length_m = np.linalg.norm(np.diff(city.points[vertices, :2], axis=0), axis=1).sum()
        flights = usage.flights[vertices[1:-1]].mean() if len(vertices) > 2 else usage.flights[vertices].min()
        ends = city.position(vertices[0]), city.position(vertices[-1])
        lanes.append(LaneUsage(*ends, float(length_m), float(flights), float(shared_s[vertices].sum())))
    return lanes
