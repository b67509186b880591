import json
import math
import random
from html import escape

import numpy as np
import pytest

from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.zones import Window
from tests.support.files import SQUARE, START_S
from tests.support.zone_files import (
    MIAMI,
    POINT,
    POLYGON,
    around,
    band,
    closed,
    collection,
    feature,
    polygon,
    read_file,
)

FT, NM, INF = 0.3048, 1852, math.inf
ALL = (0, INF)
LINE = {"type": "LineString", "coordinates": SQUARE[:3]}
FACILITY = {"OBJECTID": 7, "UNIT": "Feet", "MAP_EFF": "1/1/2027", "APT1_FAAID": "MSL", "APT1_LAANC": 1}
FAA = {"LOWER_UOM": "FT", "UPPER_UOM": "FT", "LEVEL_CODE": "L", "STATE": "NM", "US_LOW": 1, "Shape__Length": 0.4}


def openaip(value, unit, datum):
    return {"value": value, "unit": unit, "referenceDatum": datum}


def placemark(inside, shape=""):
    ring = " ".join(f"{lon},{lat},45" for lon, lat in SQUARE)
    outline = f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs>"
    return f"<kml><Placemark>{inside}<Polygon>{shape}{outline}</Polygon></Placemark></kml>"


def described(text):
    return f"<description>{escape(text)}</description>"


def table(fields):
    return "<table>" + "".join(f"<tr><td>{x}</td><td>{y}</td></tr>" for x, y in fields.items()) + "</table>"


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        (FAA | {"LOWER_VAL": 1500, "LOWER_CODE": "MSL", "UPPER_VAL": 7000, "UPPER_CODE": "MSL"}, (357.2, 2033.6)),
        (FAA | {"LOWER_VAL": "700", "LOWER_CODE": "SFC", "UPPER_VAL": -9998, "UPPER_CODE": "UNLTD"}, (700 * FT, INF)),
        (FAA | {"LOWER_VAL": 0, "UPPER_VAL": 500, "UPPER_CODE": "SFC", "UPPER_DESC": "TI"}, (0, 500 * FT)),
        ({"Base": "NAS Key West", "Floor": "Surface", "Ceiling": "400' AGL"}, (0, 400 * FT)),
        ({"FLOOR": "SFC", "CEILING": "2,500 ft MSL"}, (0, 662)),
        ({"lowerLimit": openaip(500, 1, 0), "upperLimit": openaip(900, 0, 1), "type": 4}, (500 * FT, 800)),
        ({"lowerLimit": json.dumps(openaip(500, 1, 0)), "upperLimit": json.dumps(openaip(900, 0, 1))}, (500 * FT, 800)),
        ({"lowerCeiling": openaip(150, "M", "MSL"), "upperCeiling": openaip(1000, "FT", "GND")}, (50, 304.8)),
        (
            {"lower_limit_altitude": "120", "lower_limit_unit": "m", "lower_limit_alt_ref": "MSL", "legal_ref": "21h"}
            | {"upper_limit_altitude": 1000.0, "upper_limit_unit": "ft", "upper_limit_alt_ref": "AGL"},
            (20, 304.8),
        ),
        ({"DISTVERTUPPER_VAL": 1000, "DISTVERTUPPER_UOM": "FT", "DISTVERTUPPER_CODE": "HEI"}, (0, 304.8)),
        ({"lower": 110, "upper": 150, "uom": "M", "lowerReference": "AMSL", "upperReference": "AMSL"}, (10, 50)),
        ({"floor_ft_msl": 500, "ceilingMetersAgl": 120}, (52.4, 120)),
        ({"minAltitude": 110, "maxAltitude": 200, "altitude": {"units": "m", "datum": "MSL"}}, (10, 100)),
        ({"floor_m": 110, "ceiling_m": 200, "vertical_datum": "mean sea level"}, (10, 100)),
        ({"upper_m": 45, "stroke-width": 2, "marker-size": 3, "min_zoom": 4, "speed_limit": 9, "area_km2": 1}, (0, 45)),
        (
            {
                "upper_m": 45,
                "altitudeMode": "clampToGround",
                "extrude": 0,
                "alternate_name": "x",
                "flower": 1,
                "ref": "A12/27",
            },
            (0, 45),
        ),
        ({"ceiling": 120, "unit": "m"}, (0, 120)),
        ({"floor": 150, "ceiling": 200, "unit": "m AMSL"}, (50, 100)),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_publishers_names_for_heights_are_understood(tmp_path, properties, expected):
    (zone,), notices = read_file(tmp_path, feature(**properties), ground_amsl_m=100)
    assert (band(zone), notices) == (pytest.approx(expected), "")
    assert len(zone.volumes[0].area.outline) == len(SQUARE)


@pytest.mark.parametrize(
    ("properties", "expected", "named"),
    [
        ({"floor_m": 150, "ceiling_m": 200, "hoehenbezug": "NN"}, ALL, "hoehenbezug"),
        ({"floor_m": 150, "ceiling_m": 200, "basis": "AMSL"}, ALL, "basis"),
        ({"floor_m": 150, "ceiling_m": 200, "datum": "NAP"}, ALL, "datum"),
        ({"floor_m": 150, "ceiling_m": 200, "datum": "WGS84"}, (75, 200), "datum"),
        ({"floor_m": 150, "ceiling_m": 200, "remarks": "Heights are above sea level."}, (50, 200), "remarks"),
        ({"floor_m": 150, "ceiling": "300 m AMSL"}, (50, 200), "ceiling"),
        ({"floor_m": 100, "ceiling_m": 200, "unit": "ft"}, (30.48, 200), "unit"),
        ({"upper_m": 45, "Upper": "400 ft"}, (0, 400 * FT), "Upper"),
        ({"upper_m": 45, "vertical_buffer_m": 30}, ALL, "vertical_buffer_m"),
        ({"lower": "1.500 m", "upper": "2.500 m"}, (1.5, 2500), "lower"),
        ({"lower_m": 50, "upper": "120 m AGL / 500 m AMSL"}, (50, INF), "upper"),
        ({"floor_m": 150, "ceiling_m": 200, "measured_from": "the bay"}, (50, 200), "measured_from"),
        ({"floor_m": 150, "ceiling_m": 200, "level_ref": "QFE"}, ALL, "level_ref"),
        ({"lower": 100, "upper": 200}, (30.48, 200), "no known unit"),
        ({"lower": 0.1, "upper": 0.5, "unit": "km"}, ALL, "unit"),
        ({"top": 25.78, "bottom": 25.77}, ALL, "top"),
        ({"max_height_m": 50}, ALL, "max_height_m"),
        ({"min_altitude_ft": 2000}, ALL, "min_altitude_ft"),
        ({"LOWER_VAL": 65, "LOWER_UOM": "FL", "LOWER_CODE": "STD"}, (0.8 * 6500 * FT - 700, INF), "LOWER_UOM"),
        ({"lowerLimit": openaip(0, 1, 0), "upperLimit": openaip(95, 6, 2)}, ALL, "upperLimit.value"),
        ({"lowerLimit": openaip(90, 1, 7)}, ALL, "referenceDatum"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_height_in_doubt_closes_every_reading_and_is_named(tmp_path, properties, expected, named):
    (zone,), notices = read_file(tmp_path, feature(**properties), ground_amsl_m=100, ground_wgs84_m=75)
    assert band(zone) == pytest.approx(expected)
    assert named in notices


def test_over_terrain_a_limit_that_may_have_either_reference_is_dropped(tmp_path):
    terrain = Terrain(25.7, -80.3, 0.2, 0.2, np.full((2, 2), 500, np.float32))
    (zone,), _ = read_file(tmp_path, feature(floor_m=520, ceiling="700 m AMSL"), terrain=terrain)
    (volume,) = zone.volumes
    assert (volume.lower_m, volume.lower_amsl_m, volume.upper_m, volume.upper_amsl_m) == (0, -INF, INF, 700)


def test_what_a_collection_or_a_folder_says_holds_for_its_zones(tmp_path):
    zones = [feature(floor_m=150, ceiling_m=200), feature(POINT, radius=50)]
    (area, circle), _ = read_file(
        tmp_path, collection(*zones, metadata={"datum": "AMSL"}, radius_units="km"), ground_amsl_m=100
    )
    assert (band(area), circle.volumes[0].area.radius_m) == ((50, 100), 50_000)
    data = '<ExtendedData><Data name="{}"><value>{}</value></Data></ExtendedData>'.format
    folder = placemark(data("floor_m", 150)).replace("<kml>", "<kml>" + data("datum", "AMSL"))
    assert band(read_file(tmp_path, folder, ground_amsl_m=100)[0][0]) == (50, INF)


def test_openaip_lists_its_airspaces_as_items(tmp_path):
    item = {"_id": "a1", "name": "CTR", "type": 4, "geometry": POLYGON, "upperLimit": openaip(500, 1, 0)}
    (zone,), notices = read_file(tmp_path, {"limit": 100, "totalCount": 1, "totalPages": 1, "page": 1, "items": [item]})
    assert (zone.id, zone.name, band(zone), notices) == ("a1", "CTR", (0, 500 * FT), "")


def test_z_coordinates_never_narrow_a_zone(tmp_path):
    raised = polygon([[*corner, 90] for corner in SQUARE])
    zones, notices = read_file(tmp_path, collection(feature(raised), *(feature(raised, upper_m=x) for x in (90, 45))))
    assert [band(zone) for zone in zones] == [ALL, (0, 90), ALL]
    assert "zone 3: its Z coordinates" in notices


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (feature(CEILING=200, **FACILITY), (200 * FT, INF)),
        (feature(CEILING=0, **FACILITY), ALL),
        (feature(CEILING=None, **FACILITY), ALL),
        (feature(ceiling="150", apt1_icao="KMIA"), (150 * FT, INF)),
        ({"features": [{"attributes": FACILITY | {"CEILING": 50}, "geometry": {"rings": [SQUARE]}}]}, (50 * FT, INF)),
        (placemark(described(table(FACILITY | {"CEILING": 100}))), (100 * FT, INF)),
        (
            placemark(
                '<ExtendedData><SchemaData><SimpleData name="CEILING">100</SimpleData>'
                '<SimpleData name="APT1_LAANC">1</SimpleData></SchemaData></ExtendedData>',
                "<extrude>1</extrude><altitudeMode>relativeToGround</altitudeMode>",
            ),
            (100 * FT, INF),
        ),
    ],
    ids=lambda value: "",
)
def test_a_facility_map_closes_what_is_above_its_ceiling(tmp_path, content, expected):
    (zone,), _ = read_file(tmp_path, content)
    assert band(zone) == pytest.approx(expected)


@pytest.mark.parametrize(
    "properties",
    [
        {"CEILING": 100},
        {"ceiling": 100, "unit": "Feet"},
        {"CEILING": 100, "FLOOR": 0, **FACILITY},
        {"ceiling_ft": 75, "laanc": 1},
    ],
)
def test_a_ceiling_that_may_be_a_facility_maps_closes_both_readings(tmp_path, properties):
    (zone,), notices = read_file(tmp_path, feature(**properties))
    assert band(zone) == ALL
    assert "the height that flights must keep to" in notices


@pytest.mark.parametrize(
    ("inside", "shape", "expected"),
    [
        (
            described("<td>A circle <br/>Upper limit: 1500 FT ALT<br/>Lower limit: SFC <br/>Class: </td>"),
            "",
            (0, 357.2),
        ),
        (described(table({"Floor": "100 ft AGL", "Ceiling": "400 ft AGL", "End": "2020-01-01"})), "", (30.48, 121.92)),
        (described("Ceiling: 50 m"), "", ALL),
        (described("Upper limit: 90 m AGL\nLower limit: SFC"), "relativeToGround", (0, 90)),
        ('<ExtendedData><x:upper_m xmlns:x="urn:x">30</x:upper_m></ExtendedData>', "relativeToGround", (0, 45)),
        ("", "clampToGround", ALL),
        ("", "absolute", ALL),
    ],
    ids=lambda value: "",
)
def test_kml_descriptions_and_altitude_modes_give_heights(tmp_path, inside, shape, expected):
    shape = shape and f"<extrude>1</extrude><altitudeMode>{shape}</altitudeMode>"
    (zone,), _ = read_file(tmp_path, placemark(inside, shape), ground_amsl_m=100)
    assert (band(zone), zone.windows) == (pytest.approx(expected), (Window(),))


@pytest.mark.parametrize(
    ("properties", "radius_m", "named"),
    [
        ({"radius": 2, "units": "kilometers"}, 2000, ""),
        ({"Radius_Val": 3, "Radius_UOM": "NM", "upper": 400, "upper_unit": "ft"}, 3 * NM, ""),
        ({"radius": "1.5 nautical miles"}, 1.5 * NM, ""),
        ({"radius": {"value": "1,5", "unit": "km"}}, 1500, ""),
        ({"radiusFeet": 1000}, 304.8, ""),
        ({"radius": 1000, "unit": "ft"}, 304.8, ""),
        ({"diameter_km": 1}, 500, ""),
        ({"radius_m": 100, "BUFFER_M": 50}, 150, ""),
        ({"Bufferzone": "5 km"}, 5000, ""),
        ({"radius": 500}, 500, "radius has no unit"),
        ({"radius": 3}, 3 * NM, "radius has no unit"),
        ({"radius": 3, "unit": "ft", "upper": 400}, 3 * NM, "radius has no unit"),
        ({"radius": 50, "einheit": "km"}, 50_000, "einheit"),
        ({"radius_m": 100, "radius_nm": 1}, NM, "radius_nm"),
        ({"radio": 500}, 500, "radio"),
        ({"rayon_km": 2}, 2000, "rayon_km"),
        ({"lateral_limit": "2 NM"}, 2 * NM, "lateral_limit"),
        ({"advisory_m": 300}, 300, "advisory_m"),
        ({"text": "No flight within 3 NM of the tower"}, 3 * NM, "text"),
        ({"GLOBAL_ID": "x", "NAME": "Park", "STATUS_CODE": "Open", "OPENING_ON": None}, 3 * NM, "stadiums"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_point_is_closed_as_far_as_its_properties_may_mean(tmp_path, properties, radius_m, named):
    (zone,), notices = read_file(tmp_path, feature(POINT, **properties))
    assert zone.volumes[0].area.radius_m == pytest.approx(radius_m)
    assert named in notices if named else not notices


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ({"radius": 3, "unit": "leagues"}, "properties.unit: 'leagues' is not a unit"),
        ({"radius": "3 leagues"}, "properties.radius: must be a distance"),
        ({"buffer": True}, "properties.buffer: must be a distance"),
        ({"safety_radius": "see NOTAM"}, "properties.safety_radius: may be a distance"),
    ],
)
def test_a_radius_that_cannot_be_read_refuses_the_file(tmp_path, properties, message):
    with pytest.raises(InvalidInput, match=message):
        read_file(tmp_path, feature(POINT, **properties), near=MIAMI)


@pytest.mark.parametrize("geometry", [POLYGON, LINE])
@pytest.mark.parametrize("properties", [{"buffer_m": 200}, {"radius": "0.2 km"}])
def test_a_buffer_widens_a_line_or_a_polygon(tmp_path, geometry, properties):
    zones, _ = read_file(tmp_path, feature(geometry, **properties))
    assert all(closed(zones, around(*corner, 200)).all() for corner in SQUARE[:3])
    assert not closed(zones, around(*SQUARE[1], 212, range(90, 181, 5))).any()
    assert closed(zones, [MIAMI.lon, MIAMI.lat])[0] == (geometry is POLYGON)


def test_a_circle_that_is_drawn_beside_its_radius_is_not_widened_again(tmp_path):
    zones, notices = read_file(tmp_path, feature(polygon(around(-80, 25, NM, range(0, 360, 15))), radius_nm=1))
    assert closed(zones, around(-80, 25, NM)).all()
    assert not closed(zones, around(-80, 25, NM + 5)).any()
    assert not notices


def test_times_are_read_from_milliseconds_and_never_shortened_by_doubt(tmp_path):
    dates = {"start_time": START_S * 1000, "ENDTIME": int(START_S + 60) * 1000}
    features = [
        dates,
        dates | {"valid_until": START_S + 90},
        dates | {"recurrence": "yearly"},
        dates | {"repeat": "no"},
    ]
    zones, notices = read_file(tmp_path, collection(*(feature(**x) for x in features)))
    assert [zone.windows[0].end_s - START_S for zone in zones] == [60, 90, INF, 60]
    assert "recurrence may make it last" in notices


STEMS = "lower upper floor ceiling min max top base radius buffer diameter alt height elevation datum unit uom limit"
ENDINGS = "m ft nm km agl amsl val code ref reference unit datum desc 2 x safety outer vertical"
VALUES = [0, 1, 3, -5, 45, 450.5, "3 NM", "100 ft", "AMSL", "AGL", "ft", "m", "NM", "FL95", "SFC", "?", True, [1, 2]]
ZONES = [
    (POLYGON, {"floor_m": 150, "ceiling_m": 200}),
    (POLYGON, {"lower": "500 ft AMSL", "upper": 200, "uom": "m", "buffer_m": 40}),
    (POLYGON | {"layer": {"lower": 70, "lowerReference": "AGL", "upper": 150, "upperReference": "AGL"}}, {}),
    (POLYGON, {"CEILING": 100, **FACILITY}),
    (POINT, {"radius_m": 300, "lower_m": 20, "upper_m": 60}),
    (POINT, {"radius": 2, "unit": "NM", "lower_ft": 100, "upper_ft": 400}),
    (LINE, {"buffer_m": 100, "lower_m": 0, "upper_m": 60}),
]


def test_a_further_property_shrinks_a_zone_only_as_the_reference_or_unit_that_it_plainly_is(tmp_path):
    chance, widened = random.Random(13), 0
    rim = np.vstack([around(MIAMI.lon, MIAMI.lat, x, range(0, 360, 20)) for x in (100, 290, 590, 750, 3700)])
    for _ in range(400):
        geometry, properties = chance.choice(ZONES)
        words = [chance.choice(STEMS.split()), *chance.sample(ENDINGS.split(), chance.randint(0, 2))]
        name = chance.choice(["_".join(words), " ".join(words[::-1]).upper(), "".join(map(str.title, words))])
        value = chance.choice(VALUES)
        if name in properties:
            continue
        (before,), said = read_file(tmp_path, feature(geometry, **properties), ground_amsl_m=100)
        try:
            (after,), notices = read_file(tmp_path, feature(geometry, **properties, **{name: value}), ground_amsl_m=100)
        except InvalidInput:
            continue
        holds_heights = band(after)[0] <= band(before)[0] + 1e-9 and band(after)[1] >= band(before)[1] - 1e-9
        holds_area = (closed([after], rim) >= closed([before], rim)).all()
        qualifies = {"unit", "uom", "datum", "ref", "reference", "code"} & {*words} and value in ("AMSL", "ft", "m")
        assert (holds_heights and holds_area) or qualifies, (properties, name, value)
        is_understood = not {"2", "x", "safety", "outer"} & {*words}
        if after != before and not is_understood:
            widened += 1
            assert holds_heights and holds_area and name in notices.replace(said, ""), (properties, name, value)
    assert widened > 40
