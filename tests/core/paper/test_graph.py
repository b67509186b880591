import numpy as np
import pytest

from core.maps.generated import grid_city
from core.paper.graph import UnitGraph
from core.paper.spacetime import SpaceTimeGraph
from tests.support.streets import city_of

STREET = UnitGraph(grid_city(2, 1, block_m=75))
"""Vertices 0 to 8, west to east."""


def pruned_by(graph, start, end):
    names = list(graph.edges)
    return {names[edge] for edge in graph.pruned_by[graph.edges[start, end]]}


def test_a_lane_is_cut_into_whole_separations_and_a_remainder():
    assert STREET.points[:, 0] == pytest.approx([0, 10, 20, 30, 40, 50, 60, 70, 75])


def test_the_follower_the_leader_and_the_reverse_edge_are_spared():
    assert pruned_by(STREET, 3, 4) == {(3, 4), (3, 2), (5, 4)}


def test_a_short_edge_is_no_exception():
    assert (7, 8) in pruned_by(STREET, 6, 7)
    assert (6, 7) in pruned_by(STREET, 7, 8)


def test_an_edge_round_a_corner_is_no_exception():
    graph = UnitGraph(grid_city(2, 2, block_m=10))
    assert all(pruned_by(graph, u, v) >= {(v, b) for a, b in graph.edges if a == v and b != u} for u, v in graph.edges)


@pytest.mark.parametrize(("apart_m", "is_pruned"), [(8, True), (11, False)])
def test_a_parallel_street_is_pruned_within_the_separation(apart_m, is_pruned):
    graph = UnitGraph(city_of([(0, 0), (200, 0), (200, apart_m), (0, apart_m)]))
    vertices = np.unique(list(pruned_by(graph, 3, 4)))
    assert (np.ptp(graph.points[vertices, 1]) > 5) == is_pruned


def test_validation_accepts_hovers_and_refuses_pruned_edges_jumps_and_gaps():
    space = SpaceTimeGraph(STREET)
    space.prune([(3, 5), (4, 6)])
    assert space.validate_path([(3, 5), (3, 6), (4, 7)])
    assert not space.validate_path([(3, 5), (4, 6)])
    assert not space.validate_path([(3, 6), (5, 7)])
    assert not space.validate_path([(3, 6), (4, 8)])


def test_forgetting_drops_only_the_past():
    space = SpaceTimeGraph(STREET)
    space.prune([(3, 5), (4, 6), (5, 7)])
    space.forget(6)
    assert (len(space.pruned_at(5)), len(space.pruned_at(6))) == (0, 3)
