from dataclasses import replace

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings, Way
from core.errors import InvalidInput
from core.maps.closures import tally
from core.maps.elevation import TerrainFiles
from core.maps.generated import grid_city
from core.maps.rebuilding import rebuild_map
from core.maps.report import map_facts
from core.maps.sources import build_map
from core.maps.surroundings import Surroundings
from tests.support.airspaces import city_of
from tests.support.shared import shared


def test_another_aircraft_gets_the_same_streets():
    city, settings = grid_city(4, 3), MapSettings.for_aircraft(MULTICOPTER, floor_m=40)
    made = rebuild_map(city, settings)
    assert made.settings == settings and set(made.points[:, 2]) == {40}
    assert map_facts(made)["length_m"] == pytest.approx(map_facts(city)["length_m"], rel=0.01)


def test_terrain_and_obstacles_close_what_a_build_from_the_source_closes():
    source, around = (
        shared("terrain/monaco.osm.pbf"),
        Surroundings(TerrainFiles([shared("terrain/N43E007.hgt.zip")]), True),
    )
    lower = MapSettings(layers=3, floor_m=20)
    made, direct = (
        rebuild_map(build_map(source, MapSettings(), around).city, lower),
        build_map(source, lower, around).city,
    )
    assert made.settings == direct.settings
    assert tally(made, made.closed) == pytest.approx(tally(direct, direct.closed), rel=0.05)


def test_drawn_lanes_are_refused():
    city = city_of([(0, 0, 30), (100, 0, 50)], [(0, 1, Way.BOTH)], MapSettings(layers=1))
    for drawn in (city, replace(city, points=city.points * [1, 1, 0], lane_ways=np.array([Way.FORWARD], np.int32))):
        with pytest.raises(InvalidInput, match="heights or directions of their own"):
            rebuild_map(drawn, MapSettings())
