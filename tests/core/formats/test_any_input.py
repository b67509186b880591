"""Whatever a file holds, a reader gives checked values or `InvalidInput`. The damage is seeded."""

import copy
import json
import os
import random
import re
from contextlib import suppress

import pytest

from core.airspace.city import MapSettings
from core.errors import InvalidInput
from core.formats.export import Format, encode_flights, mission_notices
from core.formats.flights import flight_line, invalid, read_flights
from core.formats.mission_out import plan_json, wpl_text
from core.formats.missions.autopilots import Autopilot
from core.formats.missions.building import flight_missions
from core.formats.orders import order_to_json, parse_order, read_orders
from core.formats.zones import read_zones
from core.geo import Position
from tests.support.dji_missions import hover, litchi, placemark, wpml
from tests.support.files import SQUARE, START_S, delivery_record, saved, workbook

ROUNDS = int(os.environ.get("AIRLANE_FUZZ_ROUNDS", "150"))
TEXTS = [
    *["", " ", "nan", "-inf", "1e999", "9" * 400, "0", "-1", "1,500", "²", "٣", "\0", "\ud800", "[", "{}", "[[]]", '"'],
    *["0001-01-01T00:00+14:00", "9999-12-31 23:59:59.9999999-12:00", "24:00", "2027-13-01", "1 1 1 1:00 a/b", "../x"],
    *["<a>", "&", "ANY", "AMSL", "Point", "Circle", "LineString", "MultiPolygon", "hover", "1 2; 3", "N 1° W", "177"],
]
VALUES = [
    *TEXTS,
    None,
    True,
    0,
    -1,
    1.5,
    90,
    180,
    22,
    21,
    93,
    20,
    1e18,
    -1e18,
    1e308,
    10**400,
    float("nan"),
    [],
    {},
    [[]],
    [None],
]
PLACE = {"lat": 25.77, "lon": -80.19}
PERIOD = {
    "permanent": "NO",
    "startDateTime": "2027-01-01T00:00:00Z",
    "endDateTime": "2027-02-01",
    "schedule": [{"day": ["MON"], "startTime": "08:00Z", "endTime": "09:00+01:00"}],
}
LAYER = {"upper": 50, "upperReference": "AMSL", "lower": 0, "lowerReference": "AGL", "uom": "m"}
SHAPES = [
    {"type": "Polygon", "coordinates": [SQUARE, SQUARE[:3]], "layer": LAYER},
    {"type": "Point", "coordinates": SQUARE[0], "extent": {"radius": 5}},
    {"type": "LineString", "coordinates": SQUARE[:3]},
]
TABLE = [
    ["id", "start", "timezone", "client", "warehouse_lat", "warehouse_lon", "chargers", "battery_s", "max_charges"],
    ["a", "5 Jan 2027 14:00", "UTC", "25.7 -80.1", "25.7", "-80.1", "25.7 -80.1", "250", "1"],
]
PATTERNS = [
    {"type": "ComplexItem", "complexItemType": "StructureScan", "polygon": [x[::-1] for x in SQUARE], "Layers": 1}
    | {"CameraCalc": {"DistanceToSurface": 10}},
    {"command": 177, "frame": 2, "doJumpId": 2, "params": [2, 1, 0, 0, 0, 0, 0]},
    {"type": "ComplexItem", "landingApproachCoordinate": [25.7, -80.2, 40], "landCoordinate": [25.7, -80.1, 0]},
]
SHORT_FLIGHT = json.loads(flight_line(delivery_record())) | {
    "sorties": [[[9, 1, 2, 0], [15, 1, 2, 30], [16, 1.0001, 2, 30]]]
}


def check_orders(path):
    for entry in read_orders(path).entries:
        assert (entry.order is None) != (entry.error is None)
        flight_line(invalid(entry.id, entry.problem))
        if entry.order:
            assert parse_order(order_to_json(entry.order)).id == entry.id


def check_zones(path):
    result = read_zones(path, now_s=START_S, ground_amsl_m=2.0, near=Position(**PLACE))
    "".join(result.notices).encode()
    for zone in result.zones:
        zone.check()


def check_flights(path):
    records = read_flights(path)
    for format in Format:
        b"".join(encode_flights(records, format, MapSettings(ground_wgs84_m=0.0)))
    for autopilot in Autopilot:
        mission_notices(records[0], missions=flight_missions(records[0], autopilot))


SAMPLES = {
    "request": (
        check_orders,
        {
            "id": "a",
            "start": "2027-01-05T14:00:00Z",
            "priority": 1,
            "groups": [{"waypoints": [PLACE]}, {"waypoints": [PLACE], "stop": "land", "label": "x"}],
            "limits": [{"from": 0, "to": 1, "seconds": 5}],
            "deadlines": [{"group": 1, "seconds": 5}],
        },
    ),
    "delivery": (check_orders, {"id": "a", "client": PLACE, "warehouses": [PLACE], "battery_s": 1, "drop": "land"}),
    "deliveries.csv": (check_orders, "\n".join(map(",".join, TABLE))),
    "trips.csv": (
        check_orders,
        "id;from;via;to;stop;dwell;limits;deadline;date;time\na;1 2;1 2;3 4;land;5;[];9;1.1.27;9:00Z",
    ),
    "route.csv": (check_orders, "id,group,lat,lon,depots,deadline_s,priority\na,1,1,2,1 2,5,1\na,2,3,4,1 2,6,1"),
    "xlsx": (check_orders, workbook(Orders=TABLE)),
    "plan": (check_orders, json.loads(plan_json(delivery_record()))),
    "wpl": (check_orders, wpl_text(delivery_record()).decode()),
    "patterns.plan": (check_orders, {"mission": {"items": PATTERNS, "plannedHomePosition": [25.7, -80.1, 0]}}),
    "litchi": (check_orders, litchi((Position(1, 2), 5, 0, 1500), (Position(3, 4), 0, 1, 0))),
    "wpml": (check_orders, wpml(placemark(0, Position(1, 2), hover(2, 0, 0)), takeOffRefPoint="3,4,0")),
    "flights": (check_flights, SHORT_FLIGHT),
    "geojson": (
        check_zones,
        {"geometry": SHAPES[1], "properties": {"id": 1, "start": START_S, "end": "2028-01-01", "upper_m": 5}},
    ),
    "ed318": (
        check_zones,
        {"features": [{"geometry": {"geometries": SHAPES}, "properties": {"limitedApplicability": [PERIOD]}}]},
    ),
    "ed269": (
        check_zones,
        [{"identifier": "a", "applicability": [PERIOD], "geometry": [{"horizontalProjection": SHAPES[0]}]}],
    ),
    "published": (
        check_zones,
        {
            "numberMatched": 2,
            "features": [
                {"geometry": SHAPES[2], "properties": {"buffer": "1 km", "upperLimit": {"value": 9, "unit": "ft"}}},
                {
                    "geometry": SHAPES[1],
                    "properties": {"schedule": [{"startEvent": "SS", "endTime": "06:00Z"}], "end": "2027"},
                },
            ],
        },
    ),
    "esri": (
        check_zones,
        {
            "spatialReference": {"wkid": 4326},
            "features": [
                {"attributes": {"CEILING": 50, "MAP_EFF": "x"}, "geometry": {"rings": [SQUARE[::-1], SQUARE]}}
            ],
        },
    ),
    "openair": (
        check_zones,
        "AC\tR\nAN\ta\nAL\t0\nAH\tFL65\nAA\t2027/NONE\nV X=25:46N 80:11W\nDA\t1,10,90\nDP\t25:46N 80:11W\n"
        "DB\t25:47N 80:11W,25:45N 80:11W\nDC\t1\nV W=1\nDY\t25:46N 80:11W\nDY\t25:47N 80:11W",
    ),
    "kml": (
        check_zones,
        '<?xml version="1.0" encoding="latin1"?><kml><Placemark><TimeSpan><end>2028-01-01</end></TimeSpan><Polygon>'
        "<extrude>1</extrude><altitudeMode>absolute</altitudeMode><outerBoundaryIs><LinearRing>"
        "<coordinates>1,1,5 2,1,5 2,2,5 1,2,5</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></kml>",
    ),
}


def slots(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from slots(value[key])


def damaged(sample, chance):
    """The sample with values, words or bytes replaced."""
    if isinstance(sample, dict | list):
        sample = json.loads(json.dumps(sample))
        for _ in range(chance.randint(1, 2)):
            parent, key = chance.choice(list(slots(sample)))
            parent[key] = copy.deepcopy(chance.choice(VALUES))
        data = json.dumps(sample).encode()
    elif isinstance(sample, str):
        words = re.split(r"([,;\t\n<>\"])", sample)
        words[chance.randrange(len(words))] = chance.choice(TEXTS)
        data = "".join(words).encode(errors="surrogatepass")
    else:
        data = sample
    if isinstance(sample, bytes) or chance.random() < 0.15:
        at = chance.randrange(len(data))
        data = data[:at] + chance.choice([b"", chance.randbytes(1) + data[at + 1 :], chance.randbytes(4) + data[at:]])
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, name):
    check, sample = SAMPLES[name]
    check(saved(tmp_path, sample))
    chance = random.Random(name)
    for _ in range(ROUNDS):
        with suppress(InvalidInput):
            check(saved(tmp_path, damaged(sample, chance)))
