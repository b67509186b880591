"""4D volumes for tests, and judges that share no code with `core.volumes` or the planner."""

import math
from dataclasses import replace

import numpy as np
import shapely

from core.geo import Position
from core.intents import Intent, Volume4D
from core.zones import Circle, Polygon
from tests.support.airspaces import NOW_S, random_city, random_real_city
from tests.support.hills import random_hills


def random_map(random, seed):
    """By turns for ideal and real aircraft, flat and hilly. Some have ticks of 10/7 s, across the antimeridian."""
    city = random_real_city(random) if seed % 2 else random_city(random)
    if seed % 8 == 4:
        return replace(city, settings=replace(city.settings, speed_mps=7), origin=Position(70, 179.9995))
    return random_hills(random, city, flat_share=0) if seed % 4 > 1 else city


def box(city, west, south, east, north, lower_m=0.0, upper_m=200.0, start_s=NOW_S, end_s=NOW_S + 9000):
    corners = city.frame.to_degrees([(west, south), (east, south), (east, north), (west, north)])
    return Volume4D(Polygon(tuple(Position(*x) for x in corners.tolist())), lower_m, upper_m, start_s, end_s)


def random_volume(random, city, *, span_s=120.0):
    """A circle or a polygon, perhaps concave, about a vertex of the map."""
    east, north, height_m = city.true_points[random.randrange(len(city.points))] + [random.uniform(-30, 30)] * 3
    if random.random() < 0.3:
        area = Circle(Position(*city.frame.to_degrees([east, north]).tolist()), random.uniform(1, 25))
    else:
        count, phase = random.randint(3, 7), random.uniform(0, math.tau)
        spokes = np.exp(1j * (phase + np.arange(count) * math.tau / count))
        spokes *= [random.uniform(2, 30) for _ in range(count)]
        corners = city.frame.to_degrees(np.column_stack([east + spokes.real, north + spokes.imag]))
        area = Polygon(tuple(Position(*x) for x in corners.tolist()))
    start_s = NOW_S + random.choice([random.uniform(0, span_s), random.randrange(int(span_s))])
    end_s = start_s + random.choice([0.3, 1, 4, 20, 60])
    return Volume4D(area, height_m - random.uniform(0, 15), height_m + random.uniform(0, 15), start_s, end_s)


def random_intent(random, city, *, span_s=120.0, **fields):
    return Intent(tuple(random_volume(random, city, span_s=span_s) for _ in range(random.randint(1, 6))), **fields)


def shape_of(city, volume):
    if isinstance(area := volume.area, Circle):
        return shapely.Point(city.frame.east_north(area.centre)).buffer(area.radius_m, quad_segs=64)
    return shapely.Polygon([city.frame.east_north(corner) for corner in area.outline])


def overlap(city, some, others, after_s=-math.inf):
    """By trying every pair."""
    return any(
        shape_of(city, a).intersects(shape_of(city, b))
        for a in some
        for b in others
        if a.start_s < b.end_s and b.start_s < a.end_s and after_s < min(a.end_s, b.end_s)
        if a.lower_m <= b.upper_m and b.lower_m <= a.upper_m
    )


def samples(city, plan, step_s=0.25):
    """Rows of time, east, north and true height along a plan's sorties."""
    rows = [np.empty((0, 4))]
    for sortie in plan.sorties:
        places = [*city.frame.to_metres(sortie[:, 1], sortie[:, 2]).T, sortie[:, 3] + city.ground_m(*sortie.T[1:3])]
        times_s = np.append(np.arange(sortie[0, 0], sortie[-1, 0], step_s), sortie[-1, 0])
        rows.append(np.column_stack([times_s, *(np.interp(times_s, sortie[:, 0], x) for x in places)]))
    return np.concatenate(rows)


def gap_m(city, plan, volumes, after_s=-math.inf):
    """How near a plan's envelope comes to any of the volumes while that is in force."""
    rows, envelope, least_m = samples(city, plan), plan.envelope, math.inf
    for volume in volumes:
        is_during = (rows[:, 0] + envelope.time_s > volume.start_s) & (rows[:, 0] - envelope.time_s < volume.end_s)
        _, east, north, height_m = rows[is_during & (rows[:, 0] > after_s)].T
        across_m = shapely.distance(shape_of(city, volume), shapely.points(east, north)) - envelope.horizontal_m
        up_m = np.maximum(volume.lower_m - height_m, height_m - volume.upper_m) - envelope.vertical_m
        least_m = min(least_m, np.hypot(across_m.clip(0), up_m.clip(0)).min(initial=math.inf))
    return least_m
