"""One street runs 1 km east. Tests put obstacles beside it and across it."""

import re

import numpy as np
import pytest
import shapely

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.airspace.obstacles import HIGHEST_M
from core.errors import InvalidInput
from core.geo import LocalFrame
from core.maps.elevation import TerrainFiles
from core.maps.generated import grid_city
from core.maps.obstacles import touches_obstacle
from core.maps.sources import build_map
from core.maps.surroundings import Surroundings
from tests.support.elevation_files import geotiff
from tests.support.files import saved
from tests.support.streets import HOME, ROAD, at, osm_xml

STREET = ([(-500, 0), (500, 0)], ROAD)
REAL = MapSettings.for_aircraft(MULTICOPTER)


@pytest.fixture
def build(tmp_path):
    def built(*ways, ground=None, settings=REAL, edit=str, **asked):
        terrain = TerrainFiles([geotiff(tmp_path / "ground.tif", ground, step=0.0002, size=100)]) if ground else None
        return build_map(saved(tmp_path, edit(osm_xml(STREET, *ways))), settings, Surroundings(terrain, **asked))

    return built


def box(west, south, east, north, **tags):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)], tags


def house(north_m, height_m, **tags):
    return box(-20, north_m, 20, north_m + 20, building="yes", height=str(height_m), **tags)


def closed_at(city, east_m=0):
    """The closed layers, and whether take-off is closed."""
    vertex = city.frame.to_metres(at(east_m, 0).lat, at(east_m, 0).lon)
    vertex = np.linalg.norm(city.points[:, :2] - vertex, axis=1).argmin()
    return [k for k in range(city.settings.layers) if city.closed.nodes[vertex] >> k & 1], city.closed.columns[vertex]


def valley(_, north_m):
    return 500 + np.maximum(np.abs(north_m) - 60, 0)


def track(*points):
    rows = np.array(points, float)
    return np.column_stack([np.arange(len(rows)), LocalFrame(HOME).to_degrees(rows[:, :2]), rows[:, 2]])


@pytest.mark.parametrize(
    ("building", "layers", "column"),
    [
        (house(11, 200), [], False),
        (house(9, 200), [0, 1, 2, 3, 4, 5], True),
        (house(9, 52), [0, 1], True),
        (house(9, 53), [0, 1, 2], True),
        (house(6, 9), [], False),
        (house(6, 14), [], True),
        (house(7, 14), [], False),
        (house(7, 20), [], True),
        (house(4, 3), [], True),
        (house(-10, 80, min_height="70"), [3], True),
    ],
)
def test_a_building_closes_what_comes_within_the_envelope_and_the_clearance(build, building, layers, column):
    city = build(building).city
    assert closed_at(city) == (layers, column)
    assert closed_at(city, 60) == ([], False)


def test_an_ideal_aircraft_keeps_the_clearance_alone(build):
    ideal = {"settings": MapSettings(), "obstacles": True}
    assert closed_at(build(house(6, 200), **ideal).city) == ([], False)
    assert closed_at(build(house(6, 44), **ideal, clearance_m=7).city) == ([0, 1, 2], True)


def test_a_thin_obstacle_closes_the_edge_or_the_climb_that_crosses_it(build):
    wall = box(2, -9, 3, 9, building="yes", height="33")
    deck = box(95, -9, 105, 9, building="yes", height="46", min_height="44")
    city = build(wall, deck, settings=MapSettings(), obstacles=True, clearance_m=1).city
    assert not city.closed.nodes.any()
    assert city.closed.edges[city.closed.edges > 0].tolist() == [0b1]
    assert set(city.closed.climbs.tolist()) == {0, 0b10}


def test_a_building_on_a_slope_stands_on_its_highest_ground(build):
    city = build(house(30, 25), ground=lambda _, north_m: 100 + 0.2 * north_m).city
    assert city.obstacles.top_m == pytest.approx([135], abs=0.1)


def test_over_terrain_a_roof_beside_the_top_of_a_column_closes_it(build):
    def closed(height_m):
        return closed_at(build(house(6, height_m), ground=lambda *_: 100).city)

    assert (closed(20), closed(25.9)) == (([], False), ([], True))


def test_a_multipolygon_keeps_its_courtyard_and_is_filled_where_it_is_incomplete(build):
    halves = [([(-90, -60), (90, -60), (90, 60)], {}), ([(90, 60), (-90, 60), (-90, -60)], {})]

    def relation(*ways):
        members = "".join(f'<member type="way" ref="{way}" role=""/>' for way in ways)
        tags = '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/>'
        return lambda xml: xml.replace("</osm>", f'<relation id="1">{members}{tags}</relation></osm>')

    whole = build(*halves, box(-50, -30, 50, 30), edit=relation(2, 3, 4))
    assert [closed_at(whole.city, east_m)[1] for east_m in (0, 70, 120)] == [False, True, False]
    assert whole.findings.buildings_without_height == 1
    assert closed_at(build(*halves, box(-50, -30, 50, 30), edit=relation(2, 99, 4)).city)[1]


def test_a_mast_on_a_node_and_a_building_that_lacks_a_node_still_count(build):
    place = at(200, 8)
    mast = f'<node id="-7" lat="{place.lat}" lon="{place.lon}"><tag k="man_made" v="mast"/></node></osm>'
    built = build(house(3, 40), edit=lambda xml: re.sub('<node id="5".*', "", xml).replace("</osm>", mast))
    assert built.findings.structures == {"building": 1, "tower": 1}
    assert closed_at(built.city) == closed_at(built.city, 200) == ([0, 1], True)


def test_nobody_lands_under_a_wire_or_a_bridge_or_on_one(build):
    wire, bridge = ([(0, -99), (0, 99)], {"power": "minor_line"}), ([(200, -50), (200, 50)], ROAD | {"bridge": "yes"})
    built = build(wire, bridge, ([(500, 0), (600, 0)], ROAD | {"bridge": "yes"}))
    assert [closed_at(built.city, east_m) for east_m in (0, 200, 550)] == [([], True)] * 3
    assert closed_at(built.city, 100) == ([], False)
    assert set(built.findings.closed_by) == {"power lines", "bridges"}


def test_a_wire_across_a_valley_hangs_between_its_supports_and_a_high_one_leaves_room_below(build):
    def city(half_m):
        return build(([(0, -half_m), (0, half_m)], {"power": "minor_line"}), ground=valley).city

    assert closed_at(city(110)) == ([0, 1, 2], True)
    assert closed_at(city(300)) == ([], True)
    assert touches_obstacle(city(300), track((-50, 0, 220), (50, 0, 220)))
    assert city(900).obstacles.top_m.min() == HIGHEST_M


def test_a_bridge_of_several_ways_spans_its_valley(build):
    deck = {"railway": "rail", "bridge": "viaduct"}
    city = build(([(0, -110), (0, -20)], deck), ([(0, -20), (0, 110)], deck), ground=valley).city
    assert city.obstacles.top_m == pytest.approx(558, abs=6) and closed_at(city) == ([0, 1], True)


def test_a_small_part_that_is_cut_off_has_no_take_off_and_a_large_one_is_counted(build):
    towers = [box(east_m, -9, east_m + 9, 9, building="yes", height="300") for east_m in (-400, 200)]
    built = build(*towers, ([(500, 0), (1200, 0)], ROAD))
    assert [closed_at(built.city, east_m) for east_m in (-480, 0, 900)] == [([], True), ([], False), ([], False)]
    assert built.findings.cut_off == {
        "parts": 2,
        "lane_m": pytest.approx(630, abs=30),
        "spots": pytest.approx(76, abs=5),
    }


def test_a_map_with_nowhere_to_take_off_is_refused(build):
    with pytest.raises(InvalidInput, match="obstacles: leave nowhere to take off"):
        build(box(-600, -9, 600, 9, building="roof"))


def test_a_geojson_file_adds_obstacles_and_those_far_away_are_named(build, tmp_path):
    def file(*places):
        geometry = shapely.MultiPoint(places).__geo_interface__
        return [saved(tmp_path, {"geometry": geometry, "properties": {"height": 40, "radius": 20}}, "own.json")]

    near = at(0, 22)
    built = build(house(3, 200), settings=MapSettings(), obstacle_files=file((near.lon, near.lat), (99.81, -25.77)))
    assert closed_at(built.city) == ([0, 1], True)
    assert "1 of 2 obstacles are over 300 m from every lane" in built.findings.notices[0]
    assert "swapped" in build(obstacle_files=file((near.lat, near.lon))).findings.notices[0]


@pytest.mark.parametrize(
    ("points", "touches"),
    [
        ([(-99, 60, 47), (99, 60, 47)], True),
        ([(-99, 60, 48), (99, 60, 48)], False),
        ([(-99, 41, 30), (99, 41, 30)], True),
        ([(-99, 39, 30), (99, 39, 30)], False),
        ([(-230, 60, 10), (0, 60, 70)], False),
        ([(0, 60, 45)], True),
        ([(0, 43, 20), (0, 43, 10), (0, 43, 0)], False),
        ([(0, 46, 20), (0, 46, 0)], True),
        ([(0, 43, 20), (0, 43, 10)], True),
    ],
)
def test_a_track_touches_an_obstacle_with_its_envelope_and_the_clearance(build, points, touches):
    assert touches_obstacle(build(house(50, 40)).city, track(*points)) is touches
    assert not touches_obstacle(grid_city(2, 2), track(*points))
