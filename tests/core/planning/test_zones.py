from dataclasses import replace

import pytest

from core.airspace.airspace import Airspace
from core.flights import Plan, Reason
from core.geo import Position
from core.planning.planner import Planner
from core.zones import Polygon, Volume, Window, Zone
from tests.support.airspaces import NOW_S, at, street_planner, trip


def box(planner, west_m, east_m, half_m=20):
    corners = ((west_m, -half_m), (east_m, -half_m), (east_m, half_m), (west_m, half_m))
    return tuple(at(planner, *corner) for corner in corners)


def test_thin_polygon_between_two_vertices_closes_the_move():
    planner = street_planner(100)
    planner.close(Zone("wire", (Volume(Polygon(box(planner, 44, 45))),)))
    assert planner.plan(trip(planner, 0, 100), NOW_S).reason is Reason.ZONE
    planner.reopen("wire")
    assert isinstance(planner.plan(trip(planner, 0, 100), NOW_S), Plan)


def test_hole_stays_open():
    planner = street_planner(200)
    planner.close(Zone("ring", (Volume(Polygon(box(planner, 15, 185, 50), (box(planner, 45, 155),))),)))
    assert isinstance(planner.plan(trip(planner, 50, 150), NOW_S), Plan)
    assert planner.plan(trip(planner, 50, 160), NOW_S).reason is Reason.ZONE


def test_flight_climbs_over_a_low_zone_and_cannot_land_in_one_below_the_lanes():
    planner = street_planner(200)
    planner.close(
        Zone("low", (Volume(Polygon(box(planner, 95, 105)), 0, 45), Volume(Polygon(box(planner, 145, 155)), 0, 10)))
    )
    assert planner.plan(trip(planner, 0, 200), NOW_S).sorties[0][:, 3].max() == 50
    assert planner.plan(trip(planner, 0, 150), NOW_S).reason is Reason.ZONE


def test_flight_takes_the_first_gap_between_windows_that_is_long_enough():
    planner = street_planner(100)
    windows = (Window(NOW_S, NOW_S + 100.5), Window(NOW_S + 103, NOW_S + 200), Window(NOW_S + 210))
    planner.close(Zone("timed", (Volume(Polygon(box(planner, 35, 65))),), windows))
    assert planner.plan(trip(planner, 0, 100), NOW_S).visits[0].depart_s == NOW_S + 191


@pytest.mark.parametrize("lon", [180.0, -179.9996])
def test_polygon_across_the_antimeridian_closes_its_own_side(lon):
    planner = Planner(
        Airspace(replace(street_planner(200).airspace.city, origin=Position(-16.8, lon - 0.001 if lon > 0 else lon)))
    )
    planner.close(Zone("seam", (Volume(Polygon(box(planner, -80, 125))),)))
    assert planner.plan(trip(planner, 120, 200), NOW_S).reason is Reason.ZONE
    assert isinstance(planner.plan(trip(planner, 130, 200), NOW_S), Plan)


def test_polygon_that_crosses_itself_closes_both_lobes():
    planner = street_planner(200)
    a, b, c, d = box(planner, 35, 165)
    planner.close(Zone("bow-tie", (Volume(Polygon((a, c, b, d))),)))
    assert [planner.plan(trip(planner, *ends), NOW_S).reason for ends in ((0, 50), (150, 200))] == [Reason.ZONE] * 2
