"""The geometry of 4D volumes, and their form in ASTM F3548."""

import copy
import math
from dataclasses import replace
from functools import reduce
from operator import getitem
from random import Random

import pytest
from implicitdict import ImplicitDict
from pyproj import Geod
from uas_standards.astm.f3548.v21 import api

from core.errors import InvalidInput
from core.formats.volumes import volume_to_json, volumes_from_json
from core.geo import Position
from core.intents import Volume4D
from core.volumes import extent, intersect
from core.zones import Circle, Polygon
from tests.support.airspaces import NOW_S, random_city
from tests.support.volumes import box, overlap, random_intent, shape_of

CITY = random_city(Random(1))
SQUARE = box(CITY, 0, 0, 10, 10, 30, 40, NOW_S, NOW_S + 10)
GEOD = Geod(ellps="WGS84")


def test_intersection_agrees_with_trying_every_pair_and_the_extent_holds_all():
    random, answers = Random(1), set()
    for _ in range(150):
        some, others = (random_intent(random, CITY, span_s=20).volumes for _ in range(2))
        answers.add(expected := overlap(CITY, some, others))
        assert intersect(some, others) == expected
        whole = extent(some)
        for one in some:
            assert shape_of(CITY, whole).covers(shape_of(CITY, one))
            assert whole.lower_m <= one.lower_m <= one.upper_m <= whole.upper_m
            assert whole.start_s <= one.start_s <= one.end_s <= whole.end_s
    assert answers == {True, False}


def test_touching_counts_in_space_and_not_in_time():
    assert intersect([SQUARE], [replace(SQUARE, lower_m=40, upper_m=50)])
    assert not intersect([SQUARE], [replace(SQUARE, start_s=NOW_S + 10, end_s=NOW_S + 20)])
    assert not intersect([SQUARE], [])


@pytest.mark.parametrize(("lat", "lon"), [(25.77, -80.19), (-16.8, 179.9999), (78.2, 15.6)])
@pytest.mark.parametrize("radius_m", [20, 3000])
def test_circles_meet_within_centimetres_of_where_geodesics_say(lat, lon, radius_m):
    for gap_m in (-0.02, 0.02):
        other_lon, other_lat, _ = GEOD.fwd(lon, lat, 70, radius_m + 5 + gap_m)
        areas = Circle(Position(lat, lon), radius_m), Circle(Position(other_lat, other_lon), 5)
        assert intersect(*([replace(SQUARE, area=area)] for area in areas)) == (gap_m < 0)


@pytest.mark.parametrize("volume", [SQUARE, replace(SQUARE, area=Circle(CITY.origin, 25.0))])
def test_a_volume_is_written_as_the_standard_s_types_read_it_and_is_read_back(volume):
    written = volume_to_json(volume, ground_wgs84_m=-25)
    parsed = ImplicitDict.parse(written, api.Volume4D)
    assert (parsed.volume.altitude_lower.value, parsed.time_start.value.datetime.timestamp()) == (5, NOW_S)
    assert volumes_from_json([written], "volumes", ground_wgs84_m=-25) == (volume,)


def test_a_limit_that_is_not_stated_is_unbounded():
    endless = Volume4D(SQUARE.area, -math.inf, math.inf, -math.inf, math.inf)
    written = volume_to_json(endless, ground_wgs84_m=0)
    assert (list(written), list(written["volume"])) == (["volume"], ["outline_polygon"])
    assert volumes_from_json([written], "volumes", ground_wgs84_m=0) == (endless,)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("volume",), [], r"volumes\[0\].volume"),
        (("volume", "outline_circle"), {}, "either outline_circle or outline_polygon"),
        (("volume", "outline_polygon", "vertices"), [{"lat": 1, "lng": 1}] * 3, "3 different positions"),
        (("volume", "outline_polygon", "vertices"), [{"lat": 1, "lng": 1}] * 10_001, "more than 10,000 vertices"),
        (("volume", "outline_polygon", "vertices", 0, "lat"), 91, r"vertices\[0\]: lat"),
        (("volume", "outline_polygon", "vertices", 0, "lng"), "1", r"vertices\[0\].lng"),
        (("volume", "outline_polygon", "vertices", 0, "lng"), 100, "within 1,000 km"),
        (("volume", "altitude_lower", "value"), math.nan, "altitude_lower.value"),
        (("volume", "altitude_lower", "value"), 500, "at or below the upper"),
        (("volume", "altitude_upper", "units"), "FT", "altitude_upper.units: must be M"),
        (("volume", "altitude_upper", "reference"), "SFC", "must be W84"),
        (("time_end", "value"), "2027-01-05T14:00:00", "time_end.value"),
        (("time_end", "value"), "2020-01-05T14:00:00Z", "before the end"),
    ],
)
def test_a_faulty_volume_is_refused_with_its_field(path, value, message):
    written = copy.deepcopy(volume_to_json(SQUARE, ground_wgs84_m=0))
    reduce(getitem, path[:-1], written)[path[-1]] = value
    with pytest.raises(InvalidInput, match=message):
        volumes_from_json([written], "volumes", ground_wgs84_m=0)


def test_an_outline_that_crosses_itself_stands_for_its_convex_hull():
    a, b, c, d = SQUARE.area.outline
    assert intersect([replace(SQUARE, area=Polygon((a, c, b, d)))], [box(CITY, 4, 0.5, 6, 1)])
