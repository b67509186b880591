import json

import pytest

from core.airspace.obstacles import ObstacleKind as Kind
from core.errors import InvalidInput
from core.maps.obstacle_files import read_obstacle_file
from core.maps.structures import Size, length_m, size_of
from tests.support.files import SQUARE, saved

POINT = {"type": "Point", "coordinates": [-80.19, 25.77]}


@pytest.mark.parametrize(
    ("text", "metres"),
    [
        *(("12", 12), (" 12.5 m", 12.5), ("12M", 12), ("4,85", 4.85), ("~20 metres", 20), ("10;30", 30)),
        *(("40 ft", 12.192), ("40'", 12.192), ("12'6\"", 3.81), ("12 ft 6 in", 3.81), ("1,200 ft", 365.76)),
        *(("10-12", 12), ("30-40 ft", 12.192), ("12\u20326\u2033", 3.81)),
        *(("", None), ("tall", None), ("-3", None), ("nan", None), ("12 storeys", None), ("5000", None), ("1 2", None)),
    ],
)
def test_a_length_is_read_as_mappers_write_it(text, metres):
    assert length_m(text) == pytest.approx(metres)


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        ("building=yes", (Kind.BUILDING, None, 5, 0)),
        ("building=yes height=tall building:levels=4 roof:levels=2", (Kind.BUILDING, 21, 5, 0)),
        ("building:part=yes height=90 min_height=70 building:levels=2", (Kind.BUILDING, 90, 5, 70)),
        ("building=bridge bridge=yes building:levels=3 building:min_level=2", (Kind.BUILDING, 10.5, 5, 7)),
        ("building=yes man_made=chimney", (Kind.TOWER, 60, 5, 0)),
        ("man_made=mast height=22", (Kind.TOWER, 22, 5, 0)),
        ("generator:source=wind height:hub=100 rotor:diameter=120", (Kind.WIND_TURBINE, 160, 60, 0)),
        ("power=minor_line", (Kind.POWER_LINE, 15, 1.5, 0)),
        ("aerialway=gondola bridge=yes", (Kind.CABLEWAY, 30, 5, 0)),
        ("highway=motorway bridge=viaduct layer=2 lanes=4", (Kind.BRIDGE, 16, 8.5, 0)),
        ("railway=tram electrified=contact_line bridge=yes", (Kind.BRIDGE, 16, 5, 0)),
        ("historic=monument height=40", (Kind.OTHER, 40, 1, 0)),
        *((tags, None) for tags in ("building=no", "bridge=no", "power=cable", "barrier=wall height=1")),
        *((tags, None) for tags in ("building=yes location=underground", "electrified=contact_line tunnel=yes")),
        *((tags, None) for tags in ("natural=peak height=900", "highway=service height=3.2")),
        ("building=yes height=60 tunnel=building_passage", (Kind.BUILDING, 60, 5, 0)),
    ],
)
def test_tags_give_a_kind_and_a_size(tags, size):
    assert size_of(dict(tag.split("=") for tag in tags.split())) == size


def read(tmp_path, properties, geometry=POINT, **members):
    feature = {"type": "Feature", "properties": properties, "geometry": geometry}
    text = json.dumps({"type": "FeatureCollection", "features": [feature], **members})
    return read_obstacle_file(saved(tmp_path, text.encode("utf-16")))


@pytest.mark.parametrize(
    ("properties", "size"),
    [
        ({"height": 45}, Size(Kind.OTHER, 45, 5)),
        ({" Height_m": "45,5", "RADIUS": "100 ft", "min_height": None, "kind": "Crane"}, Size(Kind.CRANE, 45.5, 30.48)),
        ({"height": 45, "kind": "crane"}, Size(Kind.CRANE, 45, 40)),
        ({"height_ft": 100}, Size(Kind.OTHER, 30.48, 5)),
        ({"power": "line"}, Size(Kind.POWER_LINE, 50, 10)),
    ],
)
def test_a_geojson_feature_states_its_size_or_has_tags(tmp_path, properties, size):
    parts = [POINT, {"type": "MultiPolygon", "coordinates": [[SQUARE]]}, {"type": "LineString", "coordinates": SQUARE}]
    structures = read(tmp_path, properties, {"type": "GeometryCollection", "geometries": parts})
    assert [one.shape.geom_type for one in structures] == ["Point", "Polygon", "LineString"]
    assert {one.size for one in structures} == {size}


@pytest.mark.parametrize(
    ("properties", "geometry", "cause"),
    [
        ({"name": "mast"}, POINT, "height: is missing"),
        ({"height": "high"}, POINT, "height: must be up to 1000 m"),
        ({"height": 9, "min_height": 10}, POINT, "min_height: must be below"),
        ({"height": 9, "kind": "crain"}, POINT, "kind: .*did you mean crane"),
        ({"height": 9}, None, "geometry: "),
        ({"height": 9}, {"type": "Circle"}, "geometry.type: 'Circle' is no Point"),
        ({"height": 9}, {"type": "Point", "coordinates": [581000, 2850000]}, "geometry.coordinates: lat must be"),
        ({"height": 9}, {"type": "Polygon", "coordinates": []}, "geometry.coordinates: needs at least 3"),
    ],
)
def test_a_bad_feature_is_refused_with_the_field(tmp_path, properties, geometry, cause):
    with pytest.raises(InvalidInput, match=f"input, feature 1, {cause}"):
        read(tmp_path, properties, geometry)


def test_another_coordinate_system_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="crs: must be longitude and latitude"):
        read(tmp_path, {"height": 9}, crs={"type": "name", "properties": {"name": "EPSG:32617"}})
