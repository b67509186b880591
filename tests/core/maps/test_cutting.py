from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from core.airspace.city import MapSettings, Model, Way
from core.errors import InvalidInput
from core.maps.generated import generate_city, grid_city
from core.maps.mapfile import fingerprint
from tests.support.streets import city_of, edge_vectors_m, flat_graph, length_m


def edge_counts(city):
    return sorted((np.diff(city.lane_offsets) - 1).tolist())


def test_street_pieces_merge_into_one_lane_of_equal_edges():
    city = city_of([(0, 0), (3, 0)], [(3, 0), (41, 0)], [(95, 0), (41, 0)])
    assert city.lane_vertices.tolist() == list(range(11))
    assert np.linalg.norm(edge_vectors_m(city), axis=1) == pytest.approx(9.5)
    assert set(city.points[:, 2]) == {30.0}


def test_a_whole_number_of_separations_gets_no_extra_edge():
    assert edge_counts(grid_city(2, 1, block_m=0.1 * 3 * 1000)) == [30]


def test_a_street_mapped_twice_is_one_lane():
    assert edge_counts(city_of([(0, 0), (45, 0)], [(45, 0), (0, 0)])) == [5]


def test_a_ring_without_junctions_is_one_closed_lane():
    city = city_of([(0, 0), (48, 0), (48, 48), (0, 48), (0, 0)])
    assert edge_counts(city) == [20]
    assert city.lane_vertices[0] == city.lane_vertices[-1]


def test_a_tiny_loop_gets_three_edges():
    assert edge_counts(city_of([(0, 0), (2, 0), (2, 2), (0, 0)], [(0, 0), (-8, 0)])) == [1, 3]


def test_short_parallel_lanes_do_not_join_the_same_vertices():
    assert edge_counts(city_of([(-9, 0), (0, 0), (4, 0), (13, 0)], [(0, 0), (2, 2), (4, 0)])) == [1, 1, 1, 2]


def test_nodes_at_one_place_become_one_junction():
    city = city_of([(-9, 0), (0, 0), (0.001, 0), (9, 0)], [(0, 0), (0, 9)], [(0.001, 0), (0, -9)])
    assert (len(city.points), edge_counts(city)) == (5, [1, 1, 1, 1])


@pytest.mark.parametrize("degrees", [0, 20, 44, 70])
def test_parallel_streets_of_a_turned_grid_run_the_same_way(degrees):
    turn = np.exp(1j * np.radians(degrees))
    rows = [[complex(x, y) * turn for x in range(-45, 180, 45)] for y in (0, 45, 90)]
    columns = [[complex(x, y) * turn for y in range(135, -90, -45)] for x in (0, 45, 90)]
    city = city_of(*([(z.real, z.imag) for z in street] for street in rows + columns))
    east, north, _ = edge_vectors_m(city).T
    assert len({round(np.degrees(angle)) % 360 for angle in np.arctan2(north, east)}) == 2
    assert set(city.lane_ways) == {Way.BY_LAYER}


def test_a_single_layer_is_flown_both_ways():
    assert set(grid_city(2, 2, settings=MapSettings(layers=1)).lane_ways) == {Way.BOTH}


def test_the_papers_model_is_flat_and_has_the_same_vertices():
    layered, paper = grid_city(3, 4), grid_city(3, 4, settings=MapSettings(Model.PAPER))
    assert (paper.settings.layers, paper.settings.floor_m, paper.points[:, 2].max()) == (1, 0, 0)
    assert np.array_equal(layered.degrees, paper.degrees)


def test_lanes_that_follow_each_other_in_memory_are_neighbours():
    city = grid_city(12, 12)
    starts = city.points[city.lane_vertices[city.lane_offsets[:-1]]]
    assert np.linalg.norm(np.diff(starts, axis=0), axis=1).mean() < 100
    for begin, end in pairwise(city.lane_offsets):
        assert (np.diff(city.lane_vertices[begin + 1 : end - 1]) == 1).all()


def test_a_map_too_large_to_cut_is_refused_before_it_is_cut():
    with pytest.raises(InvalidInput, match=r"separation: 1 m cuts this map into .* the limit is 4,000,000"):
        grid_city(20, 20, block_m=7000, settings=MapSettings(separation_m=1))


def test_layers_above_the_ceiling_are_refused():
    with pytest.raises(InvalidInput, match="top layer at 130 m is above the ceiling of 120 m"):
        grid_city(2, 2, settings=MapSettings(floor_m=100))


def test_the_generated_city_is_connected_miami_sized_and_follows_its_seed():
    city = generate_city()
    assert 65_000 < length_m(city) < 85_000
    assert nx.is_connected(flat_graph(city))
    assert fingerprint(city) == fingerprint(generate_city(seed=0)) != fingerprint(generate_city(seed=1))


coordinates = st.sampled_from([0, 0.004, 1, 4, 10, 23, 60])


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.tuples(coordinates, coordinates), min_size=2, max_size=6), min_size=1, max_size=6))
def test_any_tangle_of_streets_becomes_a_connected_simple_graph(streets):
    assume(np.ptp(streets[0], axis=0).max() > 0.5)
    city = city_of(*streets)
    graph = flat_graph(city)
    assert nx.is_connected(graph)
    assert (len(graph), graph.number_of_edges()) == (len(city.points), len(edge_vectors_m(city)))
    assert nx.number_of_selfloops(graph) == 0
    assert np.linalg.norm(edge_vectors_m(city), axis=1).max() <= 10 + 1e-6
