"""The indexed footprints against the plain rule: every move tested against every volume, in the map's own frame."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest
import shapely

from core.airspace.airspace import Airspace
from core.airspace.moves import ON_GROUND
from core.errors import InvalidInput
from core.geo import Position
from core.planning.extent import Extent, bounds_of
from core.planning.footprint import MARGIN_M, check_on_map, moves_in, moves_in_each, moves_near, track_touches
from core.zones import Circle, Polygon, Volume, Zone
from tests.support.airspaces import random_city, random_real_city, street_planner

ORIGINS = [Position(25.77, -80.19), Position(-16.8, 179.9998), Position(69.6, -179.9999)]


def place(city, east_m, north_m):
    return Position(*city.frame.to_degrees([east_m, north_m]).tolist())


def random_airspace(random):
    city = random_city(random) if random.random() < 0.6 else random_real_city(random)
    return Airspace(replace(city, origin=random.choice(ORIGINS)))


def random_volume(random, city):
    """Rings have their corners in any order, so many cross themselves, and holes leave their outlines."""
    east_m, north_m, size_m = random.uniform(-30, 100), random.uniform(-30, 100), random.choice([3, 15, 60])

    def ring(size_m):
        offsets = [
            (random.uniform(-size_m, size_m), random.uniform(-size_m, size_m)) for _ in range(random.randint(3, 6))
        ]
        return tuple(place(city, east_m + east, north_m + north) for east, north in offsets)

    if random.random() < 0.3:
        area = Circle(place(city, east_m, north_m), size_m)
    else:
        area = Polygon(ring(size_m), tuple(ring(size_m / 2) for _ in range(random.choice([0, 0, 1, 2]))))
    return Volume(area, *random.choice([(0, math.inf), (0, 12), (18, 33), (25, math.inf)]))


def distances_m(city, area, shapes):
    def metres(places):
        return city.frame.to_metres([x.lat for x in places], [x.lon for x in places])

    if isinstance(area, Circle):
        return shapely.distance(shapely.Point(metres([area.centre])[0]), shapes) - area.radius_m
    outline, *holes = (
        shapely.make_valid(shapely.Polygon(metres(ring)), method="structure") for ring in (area.outline, *area.holes)
    )
    return shapely.distance(shapely.difference(outline, shapely.union_all(holes)), shapes)


def move_lines(airspace):
    ends = airspace.graph.ends.reshape(-1, 2, 3)
    return shapely.convex_hull(shapely.multipoints(ends[:, :, :2])), ends[:, :, 2].min(1), ends[:, :, 2].max(1)


def plain_moves_in(airspace, volumes, scale, slack_m):
    envelope, (lines, low_m, high_m) = airspace.city.settings.envelope(), move_lines(airspace)
    margin_m = (MARGIN_M + envelope.horizontal_m + airspace.drift_m) * scale + slack_m
    touched = np.zeros(len(lines), bool)
    for volume in volumes:
        in_band = (high_m + envelope.vertical_m >= volume.lower_m) & (low_m - envelope.vertical_m <= volume.upper_m)
        touched |= in_band & (distances_m(airspace.city, volume.area, lines) <= margin_m)
    return set(np.flatnonzero(touched & (airspace.graph.moves["kind"] != ON_GROUND)).tolist())


def random_track(random, city):
    places = [place(city, random.uniform(-10, 80), random.uniform(-10, 80)) for _ in range(random.randint(1, 3))]
    return np.array([(time_s, x.lat, x.lon, random.uniform(10, 40)) for time_s, x in enumerate([places[0], *places])])


@pytest.mark.parametrize("seed", range(15))
def test_zones_close_the_moves_that_the_plain_rule_closes(seed):
    random = Random(seed)
    airspace = random_airspace(random)
    sets = [tuple(random_volume(random, airspace.city) for _ in range(random.choice([0, 1, 1, 4]))) for _ in range(20)]
    found = moves_in_each(airspace, sets)
    assert any(map(len, found))
    for volumes, moves in zip(sets, found, strict=True):
        assert moves.tolist() == sorted(set(moves.tolist())) == moves_in(airspace, volumes).tolist()
        assert plain_moves_in(airspace, volumes, 0.99, -0.01) <= set(moves.tolist())
        assert set(moves.tolist()) <= plain_moves_in(airspace, volumes, 1.01, 0.01)


def test_each_of_many_zones_gets_its_own_moves():
    random = Random(1)
    airspace = random_airspace(random)
    sets = [(random_volume(random, airspace.city),) for _ in range(500)]
    assert [x.tolist() for x in moves_in_each(airspace, sets)] == [moves_in(airspace, x).tolist() for x in sets]
    assert moves_in_each(airspace, []) == []


@pytest.mark.parametrize("origin", [*ORIGINS, Position(89.5, 10)])
def test_huge_areas_close_all_or_nothing(origin):
    airspace = Airspace(replace(street_planner(50).airspace.city, origin=origin))
    world = Polygon(tuple(Position(*x) for x in ((-90, -180), (-90, 180), (90, 180), (90, -180))))
    beside = Position(origin.lat - 1, (origin.lon + 190) % 360 - 180)
    antipode = Position(-origin.lat, origin.lon % 360 - 180)
    areas = (world, Circle(beside, 1e6 if origin.lat > 60 else 1.2e6), Circle(antipode, 1e6))
    every = len(airspace.graph.moves)
    assert [len(moves_in(airspace, (Volume(area),))) for area in areas] == [every, every, 0]


@pytest.mark.parametrize("seed", range(8))
def test_tracks_touch_and_block_as_the_plain_rule_says(seed):
    random = Random(seed)
    airspace = random_airspace(random)
    city, envelope, (lines, low_m, high_m) = airspace.city, airspace.city.settings.envelope(), move_lines(airspace)
    for _ in range(25):
        track, volume = random_track(random, city), random_volume(random, city)
        line = shapely.make_valid(shapely.LineString(city.frame.to_metres(track[:, 1], track[:, 2])))
        lowest_m, highest_m = track[:, 3].min(), track[:, 3].max()
        beyond_m = distances_m(city, volume.area, line) - MARGIN_M - envelope.horizontal_m
        in_band = highest_m + envelope.vertical_m >= volume.lower_m and lowest_m - envelope.vertical_m <= volume.upper_m
        if abs(beyond_m) > 0.05:
            assert track_touches(airspace, (volume,), track) == (in_band and beyond_m < 0)
        across_m = np.maximum(shapely.distance(line, lines) - 2 * envelope.horizontal_m - airspace.drift_m, 0)
        gap_m = np.maximum(np.maximum(low_m - highest_m, lowest_m - high_m) - 2 * envelope.vertical_m, 0)
        near = (np.hypot(across_m, gap_m) < city.settings.separation_m) & (airspace.graph.moves["kind"] != ON_GROUND)
        assert moves_near(airspace, track).tolist() == np.flatnonzero(near).tolist()


def test_a_single_circle_off_the_map_is_refused_with_the_cause():
    airspace = street_planner(200).airspace
    city = airspace.city

    def check(*circles):
        check_on_map(airspace, Zone("z", tuple(Volume(Circle(*circle)) for circle in circles)))

    swapped = Position(city.origin.lon, city.origin.lat)
    with pytest.raises(InvalidInput, match=r"centre: [\d,]+ km from the map.*are lat and lon swapped\?"):
        check((swapped, 100))
    with pytest.raises(InvalidInput, match=r"3,00\d m from the map, so a circle of 500 m around it closes nothing$"):
        check((place(city, 100, 3000), 500))
    check((place(city, 100, 3000), 2900))
    check((place(city, 100, 150), 5))
    check((swapped, 100), (swapped, 200))


@pytest.mark.parametrize("origin", ORIGINS)
def test_a_zone_is_on_the_map_if_any_of_its_areas_is(origin):
    city = replace(street_planner(200).airspace.city, origin=origin)

    def square(east_m, half_m):
        return tuple(place(city, east_m + x * half_m, y * half_m) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1)))

    far, around = Volume(Polygon(square(5000, 100))), Volume(Polygon(square(0, 9000)))
    ring = Volume(Polygon(square(0, 9000), (square(0, 2000),)))
    zones = [Zone("z", volumes) for volumes in ((far,), (around,), (ring,), (far, Volume(Circle(origin, 5))))]
    assert Extent(city).reached_by(zones).tolist() == [False, True, False, True]


@pytest.mark.parametrize("origin", ORIGINS)
def test_the_bounds_of_a_zone_hold_all_its_areas(origin):
    city = replace(street_planner(10).airspace.city, origin=origin)
    triangle = Polygon((place(city, -300, -50), place(city, 100, -50), place(city, 0, 150)))
    bounds = bounds_of(Zone("z", (Volume(triangle), Volume(Circle(place(city, 400, 0), 100)))))
    assert bounds.centre.distance_m(place(city, 100, 25)) < 1
    assert bounds[1:] == pytest.approx((800, 250), rel=0.01)
