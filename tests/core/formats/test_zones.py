import io
import json
import math
import zipfile

import numpy as np
import pytest
import shapely

from core import limits
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.formats.zones import read_zones
from core.geo import Position
from core.zones import Circle, Polygon, Volume, Window, Zone, ZoneKind
from tests.support.files import SQUARE, START_S, saved
from tests.support.shared import shared

HOUR, DAY = 3600, 86_400
MIDNIGHT = START_S - 14 * HOUR
POLYGON = {"type": "Polygon", "coordinates": [SQUARE]}
OUTLINE = tuple(Position(lat, lon) for lon, lat in SQUARE)
HOLE = [[-80.186, 25.774], [-80.184, 25.774], [-80.184, 25.776], [-80.186, 25.774]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        result = read_zones(saved(tmp_path, content), now_s=START_S, **options)
        return result.zones, "\n".join(result.notices)

    return read


def feature(geometry=POLYGON, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties or None}


def scheduled(*schedule, **dates):
    return feature(limitedApplicability=[{"schedule": list(schedule), **dates}])


def band(zone, index=0):
    return zone.volumes[index].lower_m, zone.volumes[index].upper_m


def ring(points, height=0):
    text = " ".join(f"{lon}, {lat},{height}" for lon, lat in points)
    return f"<LinearRing><coordinates>\n{text}\n</coordinates></LinearRing>"


KML = f"""<?xml version="1.0" encoding="UTF-8"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>
<TimeSpan><begin>2027-01-05T14:00:00Z</begin><end>2027-01-05T15:00:00Z</end></TimeSpan>
<Placemark><name>Estádio</name><MultiGeometry><Point><coordinates>-80.185,25.775</coordinates></Point>
<Polygon><extrude>1</extrude><altitudeMode>relativeToGround</altitudeMode>
<outerBoundaryIs>{ring(SQUARE, 45)}</outerBoundaryIs><innerBoundaryIs>{ring(HOLE)}</innerBoundaryIs></Polygon>
</MultiGeometry></Placemark></Folder>
<Placemark id="crane"><ExtendedData><Data name="radius_m"><value>80</value></Data></ExtendedData>
<Point><coordinates>-80.19,25.77,0</coordinates></Point></Placemark></Document></kml>"""


def zipped(text):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", text)
    return data.getvalue()


@pytest.mark.parametrize("content", [{"type": "FeatureCollection", "features": [feature()]}, feature(), POLYGON])
def test_a_feature_with_no_properties_is_closed_at_all_heights_and_times(read, content):
    assert read(content) == ([Zone("input-1", (Volume(Polygon(OUTLINE)),))], "")


def test_properties_give_name_kind_heights_and_times(read):
    shape = {"type": "MultiPolygon", "coordinates": [[SQUARE, HOLE], [HOLE]]}
    times = {"start": "2027-01-05T14:00:00Z", "end": START_S + 60}
    (zone,), notices = read(feature(shape, id=7, Name="Storm", kind="hold", lower_m=20, upper_ft="400", **times))
    assert (zone.id, zone.name, zone.kind, notices) == ("7", "Storm", ZoneKind.HOLD, "")
    assert (band(zone), zone.windows) == ((20, 121.92), (Window(START_S, START_S + 60),))
    assert [len(volume.area.holes) for volume in zone.volumes] == [1, 0]


@pytest.mark.parametrize(
    ("layer", "ground", "expected", "notice"),
    [
        ({"lower": 100, "upper": 200, "uom": "ft"}, {}, (30.48, 60.96), ""),
        ({"lower": "0", "upper": 99999, "uom": "FT"}, {}, (0, math.inf), ""),
        ({"lower": 100, "upper": 200, "uom": None}, {}, (100, 200), ""),
        ({"lower": 100, "upper": 200, "uom": "other"}, {}, (0, math.inf), "no known unit"),
        ({"upper": 150, "upperReference": "AMSL"}, {"ground_amsl_m": 100}, (0, 50), ""),
        ({"upper": 150, "upperReference": "WGS84"}, {"ground_wgs84_m": -25}, (0, 175), ""),
        ({"upper": 150, "upperReference": "WGS84"}, {"ground_amsl_m": 100}, (0, math.inf), "no such ground elevation"),
        ({"lower": 150, "lowerReference": "AMSL"}, {}, (0, math.inf), "closed from the ground"),
        ({"upper": 50, "upperReference": "AMSL"}, {"ground_amsl_m": 300}, (0, math.inf), "not above the ground"),
        ({"upper": 50, "upperReference": None}, {}, (0, math.inf), "does not say what it is measured from"),
        ({"lower": 90, "upper": 50}, {}, (0, math.inf), "not below the upper"),
        ({"upper": "FL95"}, {}, (0, math.inf), "flight level"),
        ({"upper": "by NOTAM"}, {}, (0, math.inf), "not understood"),
    ],
)
def test_heights_become_metres_above_ground_and_doubt_widens_them(read, layer, ground, expected, notice):
    layer = {"uom": "m", "lowerReference": "AGL", "upperReference": "AGL"} | layer
    (zone,), notices = read(feature(POLYGON | {"layer": layer}), **ground)
    assert band(zone) == pytest.approx(expected)
    assert notice in notices if notice else not notices


def test_a_schedule_is_followed_far_past_the_horizon_and_then_closed_throughout(read):
    (zone,), notices = read(scheduled({"day": ["ANY"], "startTime": "16:00:00.00Z", "endTime": "17:00Z"}))
    assert zone.windows[0] == Window(MIDNIGHT + 16 * HOUR, MIDNIGHT + 17 * HOUR)
    assert len(zone.windows) == limits.MAX_ZONE_WINDOWS
    assert not zone.active_at(START_S + 1000 * DAY)
    assert zone.active_at(START_S + 3000 * DAY)
    assert "closed throughout after that" in notices


def test_a_night_in_local_time_belongs_to_the_day_it_starts_on(read):
    night = {"day": ["MON"], "startTime": "22:00-05:00", "endTime": "10:00-05:00"}
    (zone,), notices = read(scheduled(night, endDateTime="2027-01-12T05:00:00Z"))
    assert zone.windows == (
        Window(MIDNIGHT + 3 * HOUR, MIDNIGHT + 15 * HOUR),
        Window(MIDNIGHT + 7 * DAY + 3 * HOUR, MIDNIGHT + 7 * DAY + 5 * HOUR),
    )
    assert not notices


def test_whole_days_join_up(read):
    (zone,), _ = read(scheduled({"day": ["SAT", "Sunday"], "startTime": "00:00Z", "endTime": "23:59Z"}))
    assert zone.windows[0] == Window(MIDNIGHT + 4 * DAY, MIDNIGHT + 6 * DAY)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (scheduled({"day": ["ANY"], "startEvent": "SS", "endEvent": "MOONRISE"}), "not understood"),
        (scheduled({"day": ["MON-FRI"], "startTime": "08:00Z", "endTime": "09:00Z"}), "not understood"),
        (scheduled({"day": ["ANY"], "startTime": "08:00", "endTime": "09:00"}), "no time zone"),
        (scheduled({"day": ["MON"], "startTime": "08:00Z", "endTime": "09:00Z"}, permanent="YES"), "permanent but"),
        (feature(start="05/01/2027 14:00Z"), "not understood"),
        (feature(start=START_S, end=START_S - 1), "does not end after it starts"),
        (feature(max_altitud=50), "do not narrow it: max_altitud"),
    ],
)
def test_doubt_closes_a_zone_throughout_and_says_so(read, content, notice):
    (zone,), notices = read(content)
    assert (zone.windows, band(zone)) == ((Window(),), (0, math.inf))
    assert notice in notices


def test_a_time_with_no_zone_covers_every_zone(read):
    (zone,), _ = read(feature(start="2027-01-05 14:00", end="2027-01-05 15:00"))
    assert zone.windows == (Window(START_S - 14 * HOUR, START_S + 13 * HOUR),)


@pytest.mark.parametrize(
    ("geometry", "inside", "notice"),
    [
        ({"type": "Polygon", "coordinates": [[SQUARE[i] for i in (0, 2, 1, 3)]]}, (-80.181, 25.775), "crosses itself"),
        ({"type": "Polygon", "coordinates": [SQUARE, HOLE, HOLE]}, (-80.1845, 25.7745), "closed without them"),
        ({"type": "LineString", "coordinates": SQUARE[:2]}, (-80.185, 25.7704), "a line is not an area"),
    ],
)
def test_an_unsound_shape_is_covered_by_a_sound_one(read, geometry, inside, notice):
    (zone,), notices = read(feature(geometry))
    shapes = [shapely.Polygon([(x.lon, x.lat) for x in volume.area.outline]) for volume in zone.volumes]
    assert all(shape.is_valid for shape in shapes)
    assert any(shapely.contains_xy(shape, *inside) for shape in shapes)
    assert not any(volume.area.holes for volume in zone.volumes)
    assert notice in notices


def test_ed269_circles_and_open_zones(read):
    volume = {"uomDimensions": "FT", "upperLimit": 100, "upperVerticalReference": "AGL"}
    volume["horizontalProjection"] = {"type": "Circle", "center": [-80.19, 25.77], "radius": 500}
    zones = [
        {"identifier": "A", "restriction": x, "geometry": [volume]} for x in ("CONDITIONAL", "NO_RESTRICTION", "?")
    ]
    found, notices = read(json.dumps({"UASZoneList": zones}).encode("utf-8-sig"))
    assert [zone.id for zone in found] == ["A", "A-2"]
    assert found[0].volumes == (Volume(Circle(Position(25.77, -80.19), 500), 0, 30.48),)
    assert all(words in notices for words in ("only on conditions", "left open", "read as metres", "used twice"))


@pytest.mark.parametrize(
    "content", [KML, KML.encode("utf-16"), KML.replace("UTF-8", "ISO-8859-1").encode("latin-1"), zipped(KML)]
)
def test_kml_has_holes_ceilings_inherited_times_and_circles(read, content):
    (stadium, crane), notices = read(content)
    (volume,) = stadium.volumes
    assert (stadium.name, volume.area.outline, len(volume.area.holes), band(stadium)) == (
        "Estádio",
        OUTLINE,
        1,
        (0, 45),
    )
    assert stadium.windows == (Window(START_S, START_S + HOUR),)
    assert (crane, notices) == (Zone("crane", (Volume(Circle(Position(25.77, -80.19), 80)),)), "")


def nested(depth):
    return {"type": "GeometryCollection", "geometries": [nested(depth - 1)]} if depth else POLYGON


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE k [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><kml>&b;</kml>', "XML entities"),
        ("<kml>" + "<Folder>" * 5000, "nested too deeply"),
        ("[" * 100_000, "nested too deeply"),
        (nested(20), "nested too deeply"),
        (feature({"type": "Polygon", "coordinates": [SQUARE[:2]]}, id="x"), "zone x, geometry.coordinates: a ring"),
        (feature({"type": "Point", "coordinates": [0, 0]}, radius=-1), "radius_m: must be above 0"),
        (POLYGON | {"coordinates": [[point[::-1] for point in SQUARE]]}, "are lat and lon swapped"),
        (POLYGON | {"crs": {"properties": {"name": "EPSG:3857"}}}, "must be WGS84"),
        ({"hello": 1}, "is not GeoJSON"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_zone_that_cannot_be_placed_refuses_the_file(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content, near=Position(25.77, -80.19))


def test_the_swiss_ed269_sample():
    (zone,) = read_zones(shared("formats/cis_source_sample_ed269.json"), now_s=START_S).zones
    assert (zone.id, band(zone), zone.windows) == ("LSXX", (0, math.inf), (Window(),))
    assert zone.volumes[0].area.outline[0] == Position(46.217024450605436, 6.166485701899006)


def test_the_luxembourg_ed269_sample():
    airport, temporary = read_zones(shared("formats/ed269-lu.json"), now_s=1_785_000_000).zones
    assert (band(airport), band(temporary)) == ((0, 120), (0, math.inf))
    assert temporary.windows == (Window(1_785_564_000, 1_785_607_200),)


def test_the_ed318_samples():
    sunday_s = 1_546_732_800  # 2019-01-06
    layered, circle = read_zones(shared("formats/Example_Collection.json"), now_s=sunday_s).zones
    assert (layered.name, band(layered, 0), band(layered, 1)) == ("LFPG-2", (50, 150), (0, 50))
    assert [layered.active_at(sunday_s + hour * HOUR) for hour in (11, 13, 16.5, 35, 40.5)] == [1, 0, 1, 0, 1]
    assert circle.volumes == (Volume(Circle(Position(50.122901, 2.636866), 3500), 50, 150),)
    assert read_zones(shared("formats/Example_GeoZone_Circle.json"), now_s=START_S).zones == [circle]
    assert "already ended" in str(read_zones(shared("formats/Example_Collection.json"), now_s=START_S).notices)


@pytest.mark.parametrize(
    ("lower", "upper", "geoid_m", "expected", "notice"),
    [
        ("600 m AMSL", "700 m AMSL", None, {"lower_amsl_m": 600, "upper_amsl_m": 700}, ""),
        ("600 m AMSL", "120 m AGL", None, {"lower_amsl_m": 600, "upper_m": 120}, ""),
        ("50 m AGL", "2500 ft AMSL", None, {"lower_m": 50, "upper_amsl_m": 762}, ""),
        ("GND", "700 m WGS84", 48.0, {"upper_amsl_m": 652}, ""),
        ("GND", "700 m WGS84", None, {}, "states no geoid height: closed with no ceiling"),
        ("700 m AMSL", "600 m AMSL", None, {}, "closed at all heights"),
        ("GND", "0 m AMSL", None, {}, "closed at all heights"),
        ("GND", "120 m AMSL", None, {"upper_amsl_m": 120}, "below the ground"),
    ],
)
def test_over_terrain_a_limit_above_sea_level_stays_one(read, lower, upper, geoid_m, expected, notice):
    terrain = Terrain(25.7, -80.3, 0.2, 0.2, np.full((2, 2), 500, np.float32), geoid_m)
    (zone,), notices = read(feature(lower=lower, upper=upper), terrain=terrain, ground_amsl_m=3)
    assert zone.volumes == (Volume(Polygon(OUTLINE), **expected),)
    assert notice in notices if notice else not notices


def test_a_feature_of_5000_polygons_becomes_zones_within_the_limit(read):
    zones, notices = read(feature({"type": "MultiPolygon", "coordinates": [[SQUARE]] * 5000}, id="all", upper_m=45))
    assert [(zone.id, len(zone.volumes)) for zone in zones] == [("all", 4000), ("all.part2", 1000)]
    assert {volume for zone in zones for volume in zone.volumes} == {Volume(Polygon(OUTLINE), 0, 45)}
    assert "closed as 2 zones" in notices
