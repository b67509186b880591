"""Zone files that are easy to misread, from the file to the flight."""

import math
from datetime import UTC, datetime

import numpy as np
import pytest
import shapely

from core.airspace.city import MapSettings
from core.formats.zones import read_zones
from core.maps.generated import generate_city
from core.maps.mapfile import save_map
from tests.support.cases import CASES
from tests.support.operator import START_S, read_lines, run_airlane

BOX = shapely.box(-80.1915, 25.769, -80.188, 25.773)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    path = tmp_path_factory.mktemp("zone_cases") / "city"
    save_map(generate_city(MapSettings(ground_amsl_m=440)), path)
    return path


@pytest.fixture
def simulate(city, tmp_path, capsys):
    def run(case=None):
        out, zones = tmp_path / f"{case}.jsonl", ["--zones", CASES / case] if case else []
        result = run_airlane(capsys, "simulate", CASES / "trip.jsonl", "--map", city, "--out", out, *zones)
        return result, read_lines(out)[0] if out.exists() else None

    return run


def heights_over_the_box(flight):
    track = np.vstack(flight["sorties"])
    return track[shapely.contains_xy(BOX, track[:, 2], track[:, 1]), 3]


def only_zone(case):
    (zone,) = read_zones(CASES / case, now_s=START_S).zones
    return zone


def test_with_no_zone_the_trip_crosses_the_box(simulate):
    assert len(heights_over_the_box(simulate()[1]))


def test_a_flight_never_climbs_above_a_facility_maps_ceiling(simulate):
    volume = only_zone("facility_map_100ft.geojson").volumes[0]
    assert (volume.lower_m, volume.upper_m) == (30.48, math.inf)
    _, flight = simulate("facility_map_100ft.geojson")
    assert flight["status"] == "approved"
    assert (heights_over_the_box(flight) < 30.48).all()


def test_a_flight_goes_round_a_zone_whose_floor_is_above_sea_level(simulate):
    _, flight = simulate("datum_amsl.geojson")
    assert (flight["status"], len(heights_over_the_box(flight))) == ("approved", 0)


@pytest.mark.parametrize("case", ["radius_nm.geojson", "world_box.geojson"])
def test_a_zone_over_the_whole_map_rejects_the_trip(simulate, case):
    assert simulate(case)[1]["status"] == "rejected"


def test_a_first_page_is_refused(simulate):
    result, flight = simulate("first_page_only.geojson")
    assert (result.status, flight) == (2, None)
    assert "is incomplete" in result.err


def test_a_radius_is_in_the_unit_beside_it():
    assert only_zone("radius_nm.geojson").volumes[0].area.radius_m == 3 * 1852


def test_ed318_heights_are_in_metres_by_default():
    volume = only_zone("ed318_no_uom.json").volumes[0]
    assert (volume.lower_m, volume.upper_m) == (70, 150)


def test_kml_months_close_from_june_to_august(simulate):
    zone = only_zone("kml_month.kml")
    days = [(5, 30), (6, 1), (8, 31), (9, 2)]
    assert [zone.active_at(datetime(2027, *day, tzinfo=UTC).timestamp()) for day in days] == [False, True, True, False]
    assert len(heights_over_the_box(simulate("kml_month.kml")[1]))
