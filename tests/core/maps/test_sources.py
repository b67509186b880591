import bz2
import gzip
import random
import re

import networkx as nx
import numpy as np
import osmium
import pytest
from pyproj import Geod

from core.errors import InvalidInput
from core.geo import Position
from core.maps.generated import grid_city
from core.maps.invariants import unit_edges
from core.maps.mapfile import fingerprint, to_bytes
from core.maps.osm import CLIPPED
from core.maps.roads import NO_ACCESS, NOT_DRIVABLE, NOT_OPEN, NOT_PUBLIC, UNDERGROUND
from core.maps.sources import build_map
from tests.support.shared import shared
from tests.support.streets import ROAD, drawn_lanes, flat_graph, length_m, osm_xml

CROSS = [([(-95, 0), (0, 0), (95, 0)], ROAD), ([(0, -45), (0, 0), (0, 45)], ROAD | {"oneway": "yes", "name": "Café"})]
XML = osm_xml(*CROSS)


@pytest.fixture
def build(tmp_path):
    def from_content(content):
        (path := tmp_path / "download").write_bytes(content.encode() if isinstance(content, str) else content)
        return build_map(path)

    return from_content


def as_pbf(tmp_path):
    (tmp_path / "plain.osm").write_text(XML, "utf-8")
    with osmium.SimpleWriter(str(tmp_path / "packed.osm.pbf")) as writer:
        for entity in osmium.FileProcessor(str(tmp_path / "plain.osm")):
            writer.add(entity)
    return (tmp_path / "packed.osm.pbf").read_bytes()


def test_every_encoding_of_a_file_gives_one_map_whatever_its_name(build, tmp_path):
    plain = build(XML).city
    assert length_m(plain) == pytest.approx(280, abs=0.05)
    assert plain.attribution == "© OpenStreetMap contributors"
    for content in (
        gzip.compress(XML.encode()),
        bz2.compress(XML.encode()),
        as_pbf(tmp_path),
        XML.encode("utf-8-sig"),
        XML.replace("UTF-8", "UTF-16").encode("utf-16"),
    ):
        assert fingerprint(build(content).city) == fingerprint(plain)


def test_nodes_may_follow_their_ways_and_have_negative_ids(build):
    lines = re.sub(r'(id|ref)="', r'\1="-', XML).splitlines()
    assert length_m(build("\n".join([*lines[:2], *lines[-2:1:-1], lines[-1]])).city) == pytest.approx(280, abs=0.05)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"highway": "footway"}, NOT_DRIVABLE),
        (ROAD | {"area": "yes"}, NOT_DRIVABLE),
        (ROAD | {"motor_vehicle": "no"}, NOT_DRIVABLE),
        ({"highway": "service"}, NOT_PUBLIC),
        (ROAD | {"access": "private"}, NOT_PUBLIC),
        (ROAD | {"tunnel": "yes"}, NOT_OPEN),
        (ROAD | {"tunnel": "building_passage"}, NOT_OPEN),
        (ROAD | {"covered": "yes"}, NOT_OPEN),
        ({"highway": "trail"}, NOT_DRIVABLE),
        ({"highway": "bus_stop"}, NOT_DRIVABLE),
        (ROAD | {"access": "no"}, NO_ACCESS),
        (ROAD | {"location": "underground"}, UNDERGROUND),
        (ROAD | {"level": "0;-1"}, UNDERGROUND),
        (ROAD | {"layer": "-2"}, UNDERGROUND),
    ],
)
def test_a_way_that_is_no_open_public_road_is_dropped_and_counted(build, tags, cause):
    built = build(osm_xml(*CROSS, ([(95, 0), (95, 70)], tags), ([(0, 45), (9, 45)], {"building": "yes"})))
    assert built.dropped == {cause: 1}
    assert length_m(built.city) == pytest.approx(280, abs=0.05)


@pytest.mark.parametrize("tags", [{"layer": "-1"}, {"layer": "-2", "cutting": "yes"}, {"access": "destination"}])
def test_an_open_road_below_another_is_kept(build, tags):
    assert build(osm_xml(*CROSS, ([(95, 0), (95, 70)], ROAD | tags))).dropped == {}


def test_a_graph_loses_the_same_roads_as_a_file(build):
    graph = nx.Graph()
    for node, tags in enumerate([ROAD, ROAD | {"level": "-1"}, {"access": "['yes', 'no']"}, {"highway": "trail"}, {}]):
        graph.add_edge("hub", node, **tags)
    for index, node in enumerate(graph):
        graph.add_node(node, lat=25.77 + 1e-4 * index, lon=-80.19)
    assert build("".join(nx.generate_graphml(graph))).dropped == {UNDERGROUND: 1, NO_ACCESS: 1, NOT_DRIVABLE: 1}


def test_a_bridge_is_kept_and_does_not_join_the_street_below(build):
    built = build(osm_xml(*CROSS, ([(0, 45), (50, -30)], ROAD | {"bridge": "yes", "tunnel": "no"})))
    assert built.dropped == {}
    assert nx.is_tree(flat_graph(built.city))


def test_only_the_longest_connected_part_is_kept_however_far_the_others_are(build):
    built = build(osm_xml(*CROSS, ([(500, 0), (520, 0)], ROAD), ([(900_000, 0), (900_000, 30)], ROAD)))
    assert sorted(built.islands_m) == pytest.approx([20, 30], abs=0.1)
    assert length_m(built.city) == pytest.approx(280, abs=0.05)


def test_a_way_is_not_drawn_across_a_node_that_the_file_lacks(build):
    xml = osm_xml(([(0, 0), (50, 0), (50, 50), (90, 50), (99, 50)], ROAD))
    built = build(re.sub(r'<node id="3".*', "", xml))
    assert (built.dropped, round(length_m(built.city))) == ({CLIPPED: 1}, 50)


@pytest.mark.parametrize(
    "origin",
    [Position(-16.8, 180), Position(25.8, -84), Position(0, 6), Position(78.2, 15.6), Position(-90, 0)],
    ids=["antimeridian", "utm-border", "equator-and-utm-border", "arctic", "pole"],
)
def test_distances_are_true_metres_anywhere(build, origin):
    ways = [([(-1495, 0), (0, 0), (1495, 0)], ROAD), ([(0, -995), (0, 0), (0, 995)], ROAD)]
    city = build(osm_xml(*ways, origin=origin)).city
    starts, ends, _ = unit_edges(city)
    (lat1, lon1), (lat2, lon2) = city.degrees[starts].T, city.degrees[ends].T
    on_ellipsoid_m = Geod(ellps="WGS84").inv(lon1, lat1, lon2, lat2)[2]
    assert on_ellipsoid_m == pytest.approx(np.linalg.norm(city.points[starts] - city.points[ends], axis=1), abs=1e-4)
    assert (len(starts), on_ellipsoid_m.sum()) == (500, pytest.approx(4980, abs=0.05))
    assert city.origin.distance_m(origin) < 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        ("id,lat,lon\n", "is not OpenStreetMap XML, OpenStreetMap PBF or GraphML"),
        ("<svg/>", "its root element is <svg>"),
        ('<!DOCTYPE osm [<!ENTITY a "b">]><osm version="0.6"/>', "declares XML entities"),
        (XML[:-30], "damaged or truncated"),
        (XML.replace("UTF-8", "windows-1252").encode("cp1252"), "must be UTF-8"),
        (gzip.compress(XML.encode())[:-30], "damaged or truncated"),
        (bz2.compress(XML.encode())[:-30], "damaged or truncated"),
        (XML.replace('lat="25.77', 'lat="x', 1), "damaged or truncated"),
        (osm_xml(([(0, 0), (9, 0)], {"highway": "steps"})), r"no drivable public streets \(dropped: not a road"),
        (osm_xml(([(-300_000, 0), (300_000, 0)], ROAD)), "reaches 300 km from its centre"),
        (to_bytes(grid_city(2, 1)), "is already a map file"),
    ],
    ids=range(12),
)
def test_an_unusable_source_is_refused_with_the_cause(build, content, cause):
    with pytest.raises(InvalidInput, match=f"download: .*{cause}"):
        build(content)


@pytest.mark.filterwarnings("ignore:No key type")
def test_any_damage_to_a_source_gives_a_map_or_a_message(build, tmp_path):
    lanes = drawn_lanes({"a": (0, 0, 20), "b": (30, 0, 25)}, [("a", "b")])
    chance = random.Random(1)
    for whole in (XML.encode(), as_pbf(tmp_path), "".join(nx.generate_graphml(lanes)).encode()):
        for _ in range(50):
            index = chance.randrange(len(whole))
            patch = chance.choice([b"", b"-", b'"', b"9", b"x", b"\xff"])
            try:
                assert len(build(whole[:index] + patch + whole[index + 1 :]).city.points) >= 2
            except InvalidInput as error:
                assert "download" in error.field or error.field == "ceiling"


@pytest.mark.parametrize(
    ("name", "km"),
    [
        ("miami.osm", 73),
        ("miami.graphml", 73),
        ("monaco.osm.gz", 41),
        ("sao_paulo.osm.pbf", 630),
        ("west_oakland.osm.bz2", 7),
    ],
)
def test_a_real_map_builds(name, km):
    city = build_map(shared(f"maps/{name}")).city
    assert round(length_m(city) / 1000) == km
    assert "OpenStreetMap" in city.attribution
