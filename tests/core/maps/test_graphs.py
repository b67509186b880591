import networkx as nx
import numpy as np
import pytest
from pyproj import Transformer

from core.airspace.city import MapSettings, Model, Way
from core.errors import InvalidInput
from core.maps.roads import NOT_OPEN
from core.maps.sources import build_map
from tests.support.streets import at, drawn_lanes, edge_vectors_m, flat_graph, length_m

RAMP = {"low": (0, 0, 20), "high": (28, 0, 62), "far": (28, 95, 62)}


@pytest.fixture
def build(tmp_path):
    def from_graph(graph, name="lanes.graphml", **settings):
        nx.write_graphml(graph, tmp_path / name)
        return build_map(tmp_path / name, MapSettings(**settings))

    return from_graph


def wkt(points):
    return "LINESTRING (" + ", ".join(" ".join(map(str, point)) for point in points) + ")"


def osmnx_graph(crs="epsg:4326"):
    """A two-way street round a corner, and a way that osmnx has merged with a tunnel."""
    project = Transformer.from_crs("epsg:4326", crs, always_xy=True).transform
    start, bend, end, beyond = (project(p.lon, p.lat) for p in (at(0, 0), at(49, 0), at(49, 49), at(49, 200)))
    graph = nx.MultiDiGraph(crs=crs)
    for name, (x, y) in enumerate((start, end, beyond)):
        graph.add_node(name, x=str(x), y=str(y), elevation="310")
    graph.add_edge(0, 1, highway="primary", geometry=wkt([start, bend, end]))
    graph.add_edge(1, 0, highway="primary", geometry=wkt([end, bend, start]))
    graph.add_edge(1, 2, highway="['primary', 'tertiary']", tunnel="['no', 'yes']")
    return graph


@pytest.mark.parametrize(("crs", "name"), [("epsg:4326", "a.graphml"), ("epsg:32617", "a.graphml.gz")])
def test_an_osmnx_street_follows_its_geometry_once(build, crs, name):
    built = build(osmnx_graph(crs), name)
    assert (built.drawn, built.dropped, built.city.settings.layers) == (False, {NOT_OPEN: 1}, 4)
    assert (len(built.city.lane_ways), length_m(built.city)) == (1, pytest.approx(98))


def test_drawn_lanes_keep_their_heights_on_one_layer(build):
    built = build(drawn_lanes(RAMP, [("low", "high"), ("high", "far")]))
    city = built.city
    assert (built.drawn, city.settings.layers, city.settings.floor_m, city.attribution) == (True, 1, 20, "")
    assert set(city.lane_ways) == {Way.BOTH}
    for east_m, north_m, height_m in RAMP.values():
        vertex = min(range(len(city.points)), key=lambda v: city.position(v).distance_m(at(east_m, north_m)))
        assert city.position(vertex).distance_m(at(east_m, north_m)) < 1e-4
        assert city.points[vertex, 2] == height_m


@pytest.mark.parametrize(("climb_mps", "edges"), [(5, 9), (2, 21), (50, 6)])
def test_a_steep_lane_is_cut_to_the_climb_rate(build, climb_mps, edges):
    city = build(drawn_lanes(RAMP, [("low", "high")]), climb_mps=climb_mps).city
    assert np.abs(edge_vectors_m(city)[:, 2]) == pytest.approx([42 / edges] * edges)


def test_a_vertical_lane_is_kept(build):
    city = build(drawn_lanes({"a": (0, 0, 10), "b": (0, 0, 25)}, [("a", "b")])).city
    assert city.points[:, 2].tolist() == [10, 15, 20, 25]


def test_a_directed_lane_is_one_way_unless_it_is_drawn_back(build):
    city = build(drawn_lanes(RAMP, [("high", "low"), ("high", "far"), ("far", "high")], nx.DiGraph)).city
    one_way = city.lane_ways.tolist().index(Way.FORWARD)
    assert sorted(city.lane_ways) == [Way.FORWARD, Way.BOTH]
    ends = city.lane_vertices[[city.lane_offsets[one_way], city.lane_offsets[one_way + 1] - 1]]
    assert city.points[ends, 2].tolist() == [62, 20]


def test_drawn_parts_that_do_not_meet_are_all_kept(build):
    city = build(drawn_lanes(RAMP | {"away": (0, 9, 20)}, [("low", "away"), ("high", "far")])).city
    assert nx.number_connected_components(flat_graph(city)) == 2


@pytest.mark.parametrize(("own_height", "height_m"), [((), 30), ((55,), 55)])
def test_a_bend_has_its_own_height_or_climbs_evenly(build, own_height, height_m):
    graph = drawn_lanes({"a": (0, 0, 20), "b": (30, 90, 60)}, [])
    backwards = [(place.lon, place.lat, *own_height) for place in (at(30, 90), at(30, 0), at(0, 0))]
    graph.add_edge("a", "b", geometry=wkt(backwards))
    city = build(graph).city
    (bend,) = (v for v in range(len(city.points)) if city.position(v).distance_m(at(30, 0)) < 1e-3)
    assert city.points[bend, 2] == pytest.approx(height_m)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"height": ""}, "node 'high': has no height_m or height"),
        ({"height": "tall"}, "height must be a finite number, not 'tall'"),
        ({"height": float("nan")}, "height must be a finite number"),
        ({"height": -3.0}, "from 0 up, not -3"),
        ({"height": 130.0}, "ceiling: a lane is drawn at 130 m"),
        ({"lat": 120.0}, "are lat and lon swapped"),
        ({"lat": ""}, "has no position"),
        ({"lat": "", "x": 581000.0, "y": 2850000.0}, "are not a longitude and a latitude"),
    ],
)
def test_a_bad_node_is_named(build, change, cause):
    graph = drawn_lanes(RAMP, [("low", "high")])
    graph.nodes["high"].update(change)
    with pytest.raises(InvalidInput, match=cause):
        build(graph)


def test_a_bad_geometry_or_crs_is_named(build):
    graph = osmnx_graph()
    graph.edges[0, 1, 0]["geometry"] = "POINT (1 2)"
    with pytest.raises(InvalidInput, match="edge '0' to '1': its geometry is not a WKT LINESTRING"):
        build(graph)
    graph.graph["crs"] = "mars"
    with pytest.raises(InvalidInput, match="'mars' is not a known coordinate system"):
        build(graph)


def test_the_papers_flat_model_refuses_drawn_lanes(build):
    with pytest.raises(InvalidInput, match="the paper's model is flat"):
        build(drawn_lanes(RAMP, [("low", "high")]), model=Model.PAPER)
