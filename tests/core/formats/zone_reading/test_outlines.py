import numpy as np
import pytest
import shapely
from pyproj import Geod

from core import limits
from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.formats.zones import read_zones_for
from core.geo import Position
from core.maps.generated import grid_city
from core.planning.footprint import moves_in
from tests.support.files import START_S, saved
from tests.support.zone_files import MIAMI, POINT, around, box, closed, collection, feature, polygon, read_file

SEATTLE = box(-122.4, 47.6, -122.3, 47.7)
FAULTY = [
    lambda ring: feature(polygon(ring[:2])),
    lambda ring: feature({"type": "Polygon", "coordinates": [[*ring, ["x", None]]]}),
    lambda ring: feature({"type": "Blob", "coordinates": ring}),
    lambda ring: feature({"type": "Point", "coordinates": ring[0]}, radius="see NOTAM"),
    lambda ring: {"geometry": [{"horizontalProjection": {"type": "Circle", "center": ring[0]}}]},
]


def ragged(random, centre, radius_degrees, count):
    """A sound outline with fine detail."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    waves = sum(np.sin(k * angles + random.uniform(0, 6)) * random.uniform(0, 0.6) / k**0.8 for k in (3, 17, 211, 1999))
    radii = radius_degrees * (1 + waves + random.uniform(0, 1e-4, count))
    return centre + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def share_of_moves_closed(tmp_path, content, origin):
    city = grid_city(2, 2, origin=origin)
    airspace = Airspace(city)
    zones = read_zones_for(city, saved(tmp_path, content), now_s=START_S).zones
    volumes = tuple(volume for zone in zones for volume in zone.volumes)
    everything = read_zones_for(
        city, saved(tmp_path, feature(POINT | {"coordinates": [origin.lon, origin.lat]}, radius_m=9e3)), now_s=START_S
    )
    return len(moves_in(airspace, volumes)) / len(moves_in(airspace, everything.zones[0].volumes))


@pytest.mark.parametrize("faulty", FAULTY)
def test_a_zone_that_cannot_be_read_is_left_out_only_far_from_the_map(tmp_path, faulty):
    zones, notices = read_file(tmp_path, collection(faulty(SEATTLE) | {"id": "bad"}, feature(id="good")), near=MIAMI)
    assert [zone.id for zone in zones] == ["good"]
    assert "zone bad: it cannot be read, and is left out since it is far from the map" in notices
    for near in (None, Position(47.5, -122.3)):
        with pytest.raises(InvalidInput, match="zone 1"):
            read_file(tmp_path, faulty(SEATTLE), near=near)


@pytest.mark.parametrize(
    "content",
    [
        feature({"type": "Polygon", "coordinates": "lost"}),
        feature(polygon(box(580_000, 2_850_000, 581_000, 2_851_000))),
        feature(polygon([[25.77, -80.19], [25.78, -80.18]])),
        feature(polygon([[-90, 20], [-70, 30]])),
        feature({"type": "Point", "coordinates": [-84, 26]}, radius=300, unit="leagues"),
        collection(feature({"type": "GeometryCollection", "geometries": [polygon(SEATTLE[:2]), POINT]})),
    ],
    ids=lambda value: "",
)
def test_a_faulty_zone_that_may_reach_the_map_refuses_the_file(tmp_path, content):
    with pytest.raises(InvalidInput, match="zone 1"):
        read_zones_for(grid_city(2, 2), saved(tmp_path, content), now_s=START_S)


def test_one_bad_placemark_far_away_does_not_refuse_a_kml_file(tmp_path):
    line = "<Placemark><LineString><coordinates>{}</coordinates></LineString></Placemark>".format
    content = f"<kml>{line('-122.4,47.6 -122.3,47.6 -122.3;47.7')}{line('-80.19,25.77 -80.18,25.77')}</kml>"
    zones, notices = read_file(tmp_path, content, near=MIAMI)
    assert (len(zones), "-122.3;47.7" in notices) == (1, True)


@pytest.mark.parametrize(("seed", "near"), [(1, None), (2, MIAMI), (3, Position(47, 8))])
def test_an_outline_with_too_many_vertices_is_covered_closely(tmp_path, seed, near):
    random, centre = np.random.default_rng(seed), np.array([MIAMI.lon, MIAMI.lat])
    outline, hole = ragged(random, centre, 0.2, 24_000), ragged(random, centre, 0.02, 5_000)
    zones, notices = read_file(tmp_path, feature(polygon(outline, hole)), near=near)
    areas = [volume.area for zone in zones for volume in zone.volumes]
    rings = [[[(x.lon, x.lat) for x in ring] for ring in (area.outline, *area.holes)] for area in areas]
    cover, given = shapely.union_all([shapely.Polygon(x[0], x[1:]) for x in rings]), shapely.Polygon(outline, [hole])
    assert cover.covers(given)
    assert cover.area < 1.02 * given.area
    assert all(sum(map(len, x)) <= limits.MAX_ZONE_VERTICES for x in rings)
    assert "simpler outline" in notices


def test_of_a_countrys_outline_the_part_at_the_map_is_kept_exactly(tmp_path):
    outline = ragged(np.random.default_rng(4), np.array([-84.0, 28.0]), 3, 30_000)
    city = grid_city(2, 2, origin=Position(*outline[700, ::-1]))
    result = read_zones_for(city, saved(tmp_path, feature(polygon(outline))), now_s=START_S)
    places = outline[700] + np.random.default_rng(5).uniform(-0.05, 0.05, (2000, 2))
    assert (closed(result.zones, places) == shapely.contains_xy(shapely.Polygon(outline), places)).all()
    assert "only its part on and near the map is kept" in result.notices[0]


def test_a_circle_of_any_size_anywhere_is_covered(tmp_path):
    random = np.random.default_rng(6)
    for lon, lat, radius_m in random.uniform((-180, -90, 1.01e6), (180, 90, 1.8e7), (12, 3)):
        zones, notices = read_file(tmp_path, feature({"type": "Point", "coordinates": [lon, lat]}, radius_m=radius_m))
        assert closed(zones, np.vstack([around(lon, lat, radius_m * x) for x in (0.01, 0.5, 1)])).all()
        assert not closed(zones, around(lon, lat, radius_m * 1.03)).any()
        assert "covered by an outline" in notices


def test_a_buffer_holds_its_distance_anywhere(tmp_path):
    random = np.random.default_rng(7)
    for lon, lat, margin_m in zip(
        [179.99, -180, 0, 12, 100], [-17, 65, 0, 89.5, -80], random.uniform(10, 9e4, 5), strict=True
    ):
        line = [[lon, lat], [(lon + 0.3 + 180) % 360 - 180, lat + 0.1]]
        zones, _ = read_file(tmp_path, feature({"type": "LineString", "coordinates": line}, buffer_m=margin_m))
        assert all(closed(zones, around(*end, margin_m)).all() for end in line)


@pytest.mark.parametrize(
    ("rings", "origin", "share"),
    [
        ([box(-180, -90, 180, 90)], MIAMI, 1),
        ([box(-179.99, -85, 179.99, 85)[::-1]], MIAMI, 1),
        ([box(-170, -60, 170, 70)], MIAMI, 1),
        ([box(-179, 25, 179, 27)], MIAMI, 1),
        ([box(-100, 0, 100, 50)], MIAMI, 1),
        ([box(120, 0, -110, 50)], Position(20, -157), 1),
        ([box(-179.99, -85, 179.99, 85), box(-81, 25, -80, 26)], MIAMI, 0),
        ([box(179, 25, -179, 27)], MIAMI, 0),
        ([box(179, -18, -179, -16)], Position(-17, 179.9995), 1),
        ([box(179, -18, 181, -16)], Position(-17, -179.5), 1),
        ([box(179.9, -17.1, -179.9, -16.9)[::-1]], Position(-17, 178), 0),
        ([[[lon, 70] for lon in range(-180, 180, 30)]], Position(78, 15), 1),
        ([[[lon, -60 - lon % 7] for lon in range(170, -180, -20)]], Position(-77, 166), 1),
        ([[[lon, 70] for lon in range(-180, 180, 30)]], Position(60, 15), 0),
    ],
    ids=lambda value: "",
)
def test_the_planner_closes_what_a_world_sized_outline_means(tmp_path, rings, origin, share):
    assert share_of_moves_closed(tmp_path, feature(polygon(*rings)), origin) == share


def test_a_long_kml_edge_is_closed_both_straight_in_degrees_and_along_the_shortest_line(tmp_path):
    ring = " ".join(f"{lon},{lat}" for lon, lat in box(0, 50, 4, 52))
    zones, _ = read_file(
        tmp_path, f"<kml><Placemark><LinearRing><coordinates>{ring}</coordinates></LinearRing></Placemark></kml>"
    )
    assert closed(zones, Geod(ellps="WGS84").npts(0, 52, 4, 52, 77), margin_m=0.1).all()
    assert closed(zones, [[2, 50.0001], [2, 52.018], [2, 49.999]]).tolist() == [True, False, False]
