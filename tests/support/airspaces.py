"""Small maps and requests for planner tests."""

import math
from itertools import pairwise

import numpy as np

from core.aircraft import MULTICOPTER, AircraftProfile
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap, MapSettings, Way
from core.geo import Position
from core.maps.corners import slow_for_corners
from core.planning.planner import Planner, PlannerSettings
from core.requests import Deadline, Group, GroupRequest, Limit, Stop

NOW_S = 1_800_000_000.0


def city_of(junctions, lanes, settings):
    """Junctions are (east, north, height); a lane is (from, to, way) and runs straight."""
    points, offsets, vertices = [tuple(map(float, junction)) for junction in junctions], [0], []
    for start, end, _ in lanes:
        a, b = np.array(points[start]), np.array(points[end])
        edges = max(
            math.ceil(math.dist(a, b) / settings.edge_m - 1e-9), math.ceil(abs(a[2] - b[2]) / settings.climb_mps)
        )
        vertices += [start, *range(len(points), len(points) + edges - 1), end]
        points += [tuple(a + (b - a) * k / edges) for k in range(1, edges)]
        offsets.append(len(vertices))
    arrays = (np.array(values, np.int32) for values in (offsets, vertices, [lane[2] for lane in lanes]))
    city = CityMap(settings, Position(25.77, -80.19), np.array(points), *arrays)
    return slow_for_corners(city, city.dynamics) if city.dynamics else city


def street_planner(length_m=200, *, planner=None, **settings):
    """One street running east, with a vertex every 10 m."""
    settings = MapSettings(**settings)
    way = Way.BY_LAYER if settings.layers > 1 else Way.BOTH
    city = city_of([(0, 0, settings.floor_m), (length_m, 0, settings.floor_m)], [(0, 1, way)], settings)
    return Planner(Airspace(city), planner or PlannerSettings())


def at(planner, east_m, north_m=0):
    return Position(*planner.airspace.city.frame.to_degrees([east_m, north_m]).tolist())


def trip(planner, *stops, id="trip", start_s=NOW_S, **fields):
    """A stop is a Group, metres east, or (east, north)."""
    groups = tuple(stop if isinstance(stop, Group) else Group((at(planner, *np.atleast_1d(stop)),)) for stop in stops)
    return GroupRequest(id, groups, start_s, **fields)


def book(planner, request, now_s=NOW_S):
    plan = planner.plan(request, now_s)
    planner.reserve(plan)
    return plan


def random_city(random):
    """A few crossing lanes in a 45 m square: layered streets, or one-way lanes drawn at their own heights."""
    drawn = random.random() < 0.25
    layers = 1 if drawn else random.choice([1, 2, 2, 3])
    settings = MapSettings(layers=layers, floor_m=random.choice([0, 0, 5, 12]), climb_mps=random.choice([4, 5, 10]))
    count = random.randint(3, 5)
    junctions = [
        (random.uniform(0, 45), random.uniform(0, 45), random.uniform(5, 22) if drawn else settings.floor_m)
        for _ in range(count)
    ]
    pairs = {*pairwise(range(count)), *(tuple(sorted(random.sample(range(count), 2))) for _ in range(2))}
    ways = [Way.FORWARD, Way.BOTH, Way.BOTH] if drawn else [Way.BY_LAYER if layers > 1 else Way.BOTH]
    return city_of(junctions, [(*random.sample(pair, 2), random.choice(ways)) for pair in sorted(pairs)], settings)


def random_aircraft(random):
    limits = {"speed_mps": (3, 16), "acceleration_mps2": (1.5, 8), "jerk_mps3": (0.8, 20), "climb_mps": (1, 6)}
    limits |= {"descent_mps": (1, 5), "vertical_acceleration_mps2": (0.5, 5), "envelope_horizontal_m": (1, 8)}
    limits |= {"envelope_vertical_m": (1, 4), "touchdown_height_m": (0, 12), "take_off_height_m": (0, 5)}
    return AircraftProfile("random", **{name: random.uniform(*span) for name, span in limits.items()})


def random_real_city(random, *, size_m=70, aircraft=MULTICOPTER):
    """A few streets that cross and meet at any angle."""
    settings = MapSettings(layers=random.choice([1, 2, 2, 3]), floor_m=random.choice([8, 16, 30]), aircraft=aircraft)
    count = random.randint(3, 5)
    junctions = [(random.uniform(0, size_m), random.uniform(0, size_m), settings.floor_m) for _ in range(count)]
    pairs = {*pairwise(range(count)), *(tuple(sorted(random.sample(range(count), 2))) for _ in range(2))}
    way = Way.BY_LAYER if settings.layers > 1 else Way.BOTH
    return city_of(junctions, [(*random.sample(pair, 2), way) for pair in sorted(pairs)], settings)


def random_request(random, city, *, most_groups=4):
    """A request with limits of any shape, and the vertices of each of its groups."""
    pace = 7 if city.settings.aircraft else 1
    count = random.randint(2, most_groups)
    vertices = [random.choices(range(len(city.points)), k=random.choice([1, 1, 2, 3])) for _ in range(count)]
    groups = tuple(
        Group(
            tuple(map(city.position, group)),
            random.choice(list(Stop)),
            random.choice([0, 0, 0, 1, 2.5, 7]) if 0 < number < count - 1 else 0,
        )
        for number, group in enumerate(vertices)
    )
    spans = [sorted(random.sample(range(count), 2)) for _ in range(random.choice([0, 1, 2, 3]))]
    limits = tuple(Limit(first, last, random.uniform(2, 13) * pace * (last - first)) for first, last in spans)
    due = random.sample(range(count), random.choice([0, 0, 1, 2]))
    deadlines = tuple(Deadline(group, (random.uniform(0, 60) + 10 * group) * pace) for group in due)
    start_s, margin_s = NOW_S + random.choice([0, 0, 0.5, 3, 20]), random.choice([0, 0, 0, 0, 0, 1, 2.5])
    request = GroupRequest("random", groups, start_s, limits, deadlines, time_margin_s=margin_s)
    # Of several vertices at one place, a waypoint means the first.
    first = [[int((city.points == city.points[vertex]).all(axis=1).argmax()) for vertex in group] for group in vertices]
    return request, first
