"""Zones over terrain, against aircraft placed at random in their envelopes."""

import math
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.airspace.moves import ON_GROUND
from core.errors import InvalidInput
from core.flights import Plan, Reason
from core.maps.lane_heights import follow_ground
from core.planning.footprint import moves_in, moves_near, track_touches
from core.planning.planner import Planner
from core.planning.zone_bands import ground_range_m
from core.wire.zones import decode_zone, encode_zone
from core.zones import Circle, Volume, Zone
from tests.support.airspaces import NOW_S, at, random_real_city, street_planner, trip
from tests.support.hills import terrain_of


@pytest.fixture(scope="module")
def hillside():
    """A street that rises from 500 m to 580 m."""
    city = street_planner(400).airspace.city
    return Airspace(follow_ground(city, terrain_of(city, lambda east, north: 500 + 0.2 * east)))


def can_fly(airspace, volume, *stops):
    planner = Planner(airspace)
    planner.close(Zone("zone", (volume,)))
    answer = planner.plan(trip(planner, *stops), NOW_S)
    assert isinstance(answer, Plan) or answer.reason is Reason.ZONE
    return isinstance(answer, Plan)


def test_a_limit_above_sea_level_is_level_and_one_above_ground_follows_the_ground(hillside):
    everywhere = Circle(hillside.city.origin, 1000)
    for limits, valley_and_top in (
        ({"upper_amsl_m": 550}, [False, True]),
        ({"lower_amsl_m": 590}, [True, False]),
        ({"lower_m": 70}, [True, True]),
        ({"upper_m": 20}, [False, False]),
        ({"lower_m": 20, "upper_amsl_m": 565}, [False, True]),
    ):
        volume = Volume(everywhere, **limits)
        assert [can_fly(hillside, volume, *stops) for stops in ((0, 50), (350, 400))] == valley_and_top, limits


@pytest.mark.parametrize(("ground_amsl_m", "is_open"), [(100.0, True), (480.0, False), (None, False)])
def test_a_flat_map_places_a_limit_above_sea_level_or_else_ignores_it(ground_amsl_m, is_open):
    planner = street_planner(100, ground_amsl_m=ground_amsl_m)
    assert can_fly(planner.airspace, Volume(Circle(at(planner, 50), 20), lower_amsl_m=500), 0, 100) == is_open


def test_a_track_is_straight_in_true_height_between_its_points(hillside):
    city = replace(hillside.city, terrain=terrain_of(hillside.city, lambda east, _: 500 + 0.4 * abs(east - 200)))
    airspace, everywhere = Airspace(city), Circle(city.origin, 1000)
    track = np.array([(time_s, *city.frame.to_degrees([east_m, 0]), 30) for time_s, east_m in ((0, 100), (20, 300))])
    bands = ({"lower_m": 60}, {"lower_m": 80}, {"upper_m": 20}, {"upper_amsl_m": 565}, {"upper_amsl_m": 575})
    touches = [track_touches(airspace, (Volume(everywhere, **limits),), track) for limits in bands]
    assert touches == [True, False, False, False, True]


def test_the_moves_near_a_track_are_those_at_its_true_height(hillside):
    track = np.array([(time_s, *hillside.city.frame.to_degrees([200, 0]), 50) for time_s in (0, 5)])
    heights_m = hillside.graph.ends[moves_near(hillside, track)][:, 2::3]
    assert heights_m.max(axis=1).min() > 580
    assert heights_m.min(axis=1).max() < 600


@pytest.mark.parametrize("step_m", [2, 30])
def test_no_open_move_lets_an_envelope_into_a_zone(step_m):
    numbers, city = np.random.default_rng(1), random_real_city(Random(3))
    terrain = terrain_of(city, lambda x, y: 900 + 0.15 * x + 4 * np.sin(y / 9), step_m=step_m)
    airspace = Airspace(city := follow_ground(city, terrain))
    envelope, ends = city.settings.envelope(), airspace.graph.ends
    moves = numbers.choice(np.flatnonzero(airspace.graph.moves["kind"] != ON_GROUND), 20_000)
    places = ends[moves, :3] + numbers.random((len(moves), 1)) * (ends[moves, 3:] - ends[moves, :3])
    aside = (envelope.horizontal_m + airspace.drift_m) * np.exp(2j * np.pi * numbers.random(len(moves)))
    true_m = places[:, 2] + (envelope.vertical_m + airspace.rise_drift_m) * numbers.choice([-1, 1], len(moves))
    above_m = true_m - city.ground_m(*city.frame.to_degrees(places[:, :2] + np.c_[aside.real, aside.imag]).T)
    everywhere = Circle(city.origin, 1000)
    for share in (0.2, 0.5, 0.8):
        height_m, level_m = np.quantile(above_m, share), np.quantile(true_m, share)
        for limits, inside in (
            ({"lower_m": height_m}, above_m >= height_m),
            ({"upper_m": height_m}, above_m <= height_m),
            ({"lower_amsl_m": level_m}, true_m >= level_m),
            ({"upper_amsl_m": level_m}, true_m <= level_m),
        ):
            assert np.isin(moves[inside], moves_in(airspace, (Volume(everywhere, **limits),))).all()
    assert not len(moves_in(airspace, (Volume(everywhere, lower_m=above_m.max() + 6),)))


def test_the_range_of_fine_ground_holds_a_single_spike():
    city = street_planner(100).airspace.city
    terrain = terrain_of(city, lambda x, y: 50.0 * (np.hypot(x - 50, y - 12) < 1), step_m=1)
    start, end = (city.frame.to_degrees([[east_m, 0], [east_m + 30, 0]]) for east_m in (45, 55))
    assert [x.tolist() for x in ground_range_m(terrain, start, end, 13)] == [[0, 0], [50, 0]]


def test_limits_above_sea_level_cross_the_wire_and_an_old_reader_finds_more_closed(hillside):
    zone = Zone("z", (Volume(Circle(hillside.city.origin, 50), lower_amsl_m=0.0, upper_amsl_m=620.0),))
    message = encode_zone(zone)
    assert decode_zone(message) == zone
    assert (message.volumes[0].lower_m, message.volumes[0].HasField("upper_m")) == (0, False)
    for lower_m in (math.nan, 700):
        message.volumes[0].lower_amsl_m = lower_m
        with pytest.raises(InvalidInput, match="lower_amsl_m"):
            decode_zone(message)
