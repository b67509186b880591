import json

import pytest
from pyproj import Transformer

from core.errors import InvalidInput
from tests.support.files import SQUARE, workbook
from tests.support.zone_files import MIAMI, POLYGON, box, closed, collection, feature, polygon, read_file, zipped

LINK = "<kml><Document><NetworkLink><Link><href>{}</href></Link></NetworkLink></Document></kml>"
PIN = "<kml><Placemark><Point><coordinates>-80.19,25.77</coordinates></Point></Placemark></kml>"


@pytest.mark.parametrize(
    ("content", "sign"),
    [
        (collection(feature(), exceededTransferLimit=True), "exceededTransferLimit"),
        (collection(feature(), metadata={"query": {"exceededTransferLimit": "true"}}), "exceededTransferLimit"),
        (collection(feature(exceededTransferLimit=True)), "exceededTransferLimit"),
        ({"features": [{"attributes": {}, "geometry": {"x": 1, "y": 2}}], "exceededTransferLimit": True}, "exceeded"),
        (collection(feature(), numberMatched=1200, numberReturned=1), "numberMatched is 1,200 but it holds 1"),
        (collection(feature(), totalFeatures="2"), "totalFeatures is 2"),
        (collection(numberMatched=5, numberReturned=0), "numberMatched is 5"),
        (collection(feature(), links=[{"rel": "self"}, {"rel": "next", "href": "items?offset=1"}]), r"page \(next"),
        (collection(feature(), links=[{"rel": "prev", "href": "items"}]), r"page \(prev"),
        (collection(feature(), next="items?page=2"), r"page \(next"),
        ({"items": [{"geometry": POLYGON}], "nextPage": 2}, "nextpage"),
        ({"items": [{"geometry": POLYGON}], "totalCount": 30}, "totalCount is 30"),
        (collection(feature(), pagination={"page": 3, "total_pages": 3}), "total_pages is 3"),
        ({"elements": [], "remark": "runtime error: Query timed out"}, "Query timed out"),
        (collection(feature(), remark="runtime error: out of memory"), "out of memory"),
        (LINK.format("http://127.0.0.1/zones.kml"), "NetworkLink leads to 'http"),
        (zipped({"doc.kml": LINK.format("files/absent.kml"), "pin.kml": PIN}), "absent.kml"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_download_that_says_it_is_incomplete_is_refused(tmp_path, content, sign):
    with pytest.raises(InvalidInput, match=f"is incomplete.*{sign}"):
        read_file(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        collection(feature(), exceededTransferLimit=False, numberMatched=1, numberReturned=1, next=None, offset=0),
        collection(feature(count=9, next="x"), totalFeatures="unknown", links=[{"rel": "self"}], remark="For 2027"),
        zipped({"doc.kml": LINK.format("files/my%20pin.kml"), "files/my pin.kml": PIN, "files/icon.png": "x"}),
        zipped({"readme.pdf": "%PDF-", "inner.kmz": zipped({"doc.kml": PIN})}),
        zipped({"data/zones.json": json.dumps(feature())}),
    ],
    ids=lambda value: "",
)
def test_a_whole_download_is_read(tmp_path, content):
    assert len(read_file(tmp_path, content)[0]) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            {"error": {"code": 400, "message": "Invalid query"}},
            "is a service's error, not its features: 'Invalid query'",
        ),
        (b"%PDF-1.7", "is a PDF document; zones are read from GeoJSON, .* and shapefiles"),
        ("<!DOCTYPE html><html>", "is a web page; zones are read from"),
        ('<wfs:FeatureCollection xmlns:wfs="x"/>', "is GML or AIXM; zones are read from"),
        ("<ExceptionReport/>", "its root element is 'ExceptionReport'; zones are read from"),
        (workbook(Zones=[["a"]]), "is an Excel workbook; zones are read from"),
        ("lat,lon,radius\n1,2,3", "is a table, such as CSV; zones are read from"),
        ({"type": "Topology", "objects": {}}, "is TopoJSON; zones are read from"),
        (zipped({"a.gdb/a1.gdbtable": "x"}), "is a zipped Esri file geodatabase; zones are read from"),
        (zipped({"notes.txt": "x"}), r"no zones in it \(notes.txt\); zones are read from"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_named(tmp_path, content, message):
    with pytest.raises(InvalidInput, match=message):
        read_file(tmp_path, content)


def projected(ring, crs):
    return [list(Transformer.from_crs(4326, crs, always_xy=True).transform(*corner)) for corner in ring]


def test_esri_json_is_read_in_its_own_system_with_holes_by_their_winding(tmp_path):
    hole, island, backwards = (
        box(-80.186, 25.774, -80.184, 25.776),
        box(-80.2, 25.7, -80.19, 25.71),
        box(-81, 25, -80.9, 25.1),
    )
    rings = [projected(ring, 3857) for ring in (hole, SQUARE[::-1], island[::-1], backwards)]
    content = {
        "spatialReference": {"wkid": 102100},
        "features": [{"attributes": {"NAME": "A"}, "geometry": {"rings": rings}}],
    }
    zones, _ = read_file(tmp_path, content, near=MIAMI)
    places = [[-80.189, 25.771], [-80.185, 25.775], [-80.195, 25.705], [-80.95, 25.05], [-80.1901, 25.775]]
    assert (zones[0].name, closed(zones, places).tolist()) == ("A", [True, False, True, True, False])


def test_geojson_is_transformed_from_the_system_that_it_names(tmp_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2056"}}
    zones, _ = read_file(
        tmp_path, collection(feature(polygon(box(2_600_000, 1_200_000, 2_600_100, 1_200_100))), crs=crs)
    )
    corner = zones[0].volumes[0].area.outline[0]
    assert (corner.lat, corner.lon) == pytest.approx((46.95108, 7.43863), abs=2e-5)  # The origin of the Swiss grid.
    with pytest.raises(InvalidInput, match="crs: 'Bern grid' is not known"):
        read_file(tmp_path, collection(feature(), crs={"properties": {"name": "Bern grid"}}))
