from dataclasses import replace
from random import Random

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings, Model, Way
from core.airspace.moves import unit_edges
from core.errors import InvalidInput
from core.maps.generated import grid_city
from core.maps.lane_heights import follow_ground
from tests.support.airspaces import city_of
from tests.support.hills import random_terrain, terrain_of

IDEAL, REAL = MapSettings(), MapSettings.for_aircraft(MULTICOPTER)


def street(settings, elevation_m):
    city = city_of([(0, 0, 30), (1700, 0, 30)], [(0, 1, Way.BY_LAYER)], settings)
    city = follow_ground(city, terrain_of(city, lambda east, _: elevation_m(east), step_m=10))
    return city, city.lane_vertices


def open_layers(city):
    return city.settings.layers - np.bitwise_count(city.closed.nodes)


@pytest.mark.parametrize("settings", [IDEAL, REAL])
@pytest.mark.parametrize("seed", range(4))
def test_open_edges_keep_the_slope_the_floor_and_the_ceiling(settings, seed):
    city = grid_city(4, 4, block_m=130, settings=settings)
    city = follow_ground(city, random_terrain(Random(seed), city))
    slots, settings, up_m = unit_edges(city).slots, city.settings, settings.envelope().vertical_m
    for layer in range(settings.layers):
        kept = slots[city.closed.edges[slots] >> layer & 1 == 0]
        start, end = (city.true_points[city.lane_vertices[kept + step]] for step in (0, 1))
        assert (np.abs(end - start)[:, 2] <= min(settings.climb_mps, 1.45 if settings.aircraft else 5) + 1e-9).all()
        for share in np.linspace(0, 1, 5):
            places = start + share * (end - start)
            heights_m = (
                places[:, 2] + layer * settings.spacing_m - city.ground_m(*city.frame.to_degrees(places[:, :2]).T)
            )
            assert ((heights_m - up_m >= 31 - 1e-6) & (heights_m + up_m <= 119 + 1e-6)).all()


def test_lane_rises_early_for_a_steep_hill_and_loses_its_top_layers_there():
    city, along = street(REAL, lambda east: np.clip(east - 800, 0, 60) * 0.8)
    east_m, counts = city.points[along, 0], open_layers(city)[along]
    assert (city.settings.layers, city.settings.spacing_m) == (5, 18)
    assert set(counts[(east_m < 500) | (east_m > 900)]) == {5}
    assert 2 <= counts.min() <= 3
    assert not city.closed.columns.any()


@pytest.mark.parametrize("settings", [IDEAL, REAL])
def test_cliff_is_closed_and_does_not_lift_the_lane_to_its_top(settings):
    city, along = street(settings, lambda east: np.where(east > 800, 300, 0))
    east_m, is_closed = city.points[along, 0], open_layers(city)[along] == 0
    assert is_closed.any()
    assert np.abs(east_m[is_closed] - 800).max() < 50
    assert np.array_equal(city.closed.columns[along], is_closed)
    assert city.points[along[np.abs(east_m - 800) > 200], 2].max() < 37


def test_lanes_drawn_at_their_own_heights_keep_them_above_the_ground():
    junctions, settings = [(0, 0, 20), (0, 0, 40), (200, 0, 40)], MapSettings(layers=1, floor_m=20)
    flat = city_of(junctions, [(0, 1, Way.BOTH), (1, 2, Way.FORWARD)], settings)
    city = follow_ground(flat, terrain_of(flat, lambda east, _: 500 + 0.1 * east))
    assert city.points[:, 2] - flat.points[:, 2] == pytest.approx(2, abs=1)


def test_map_that_cannot_lie_over_terrain_is_refused_with_the_cause():
    with pytest.raises(InvalidInput, match=r"ceiling: no lanes fit .* they need 61 m"):
        street(replace(REAL, layers=2, ceiling_m=50), lambda _: 0)
    with pytest.raises(InvalidInput, match="terrain: the paper's model is flat"):
        street(MapSettings(model=Model.PAPER), lambda _: 0)
