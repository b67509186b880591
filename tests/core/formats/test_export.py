import csv
import io
import json
from dataclasses import replace
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from implicitdict import ImplicitDict
from uas_standards.astm.f3548.v21.api import OperationalIntentDetails

from core.aircraft import Envelope
from core.airspace.city import MapSettings
from core.errors import InvalidInput
from core.flights import Reason, Rejection
from core.formats import intents
from core.formats.export import Format, encode_flights, write_file, write_missions
from core.formats.flights import flight_line, invalid, read_flights, rejected
from core.geo import LocalFrame, Position
from tests.support.files import START_S, delivery_record, saved
from tests.support.sorties import over_hills
from tests.support.surveys import grid_survey

RECORD = delivery_record()
REFUSED = rejected("order-8", Rejection(Reason.BATTERY, "too far"))


def exported(format, records=(RECORD, REFUSED), **settings):
    return b"".join(encode_flights(records, format, MapSettings(**settings)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flights_file_keeps_every_digit(tmp_path, encoding):
    records = [
        RECORD,
        replace(RECORD, envelope=Envelope(5, 2.5, 10)),
        over_hills(RECORD),
        REFUSED,
        invalid("x", "line 3, client: is missing"),
    ]
    assert read_flights(saved(tmp_path, exported(Format.JSONL, records).decode().encode(encoding))) == records


def test_a_line_has_an_envelope_only_if_there_is_one():
    line = json.loads(flight_line(replace(RECORD, envelope=Envelope(5, 2.5))))
    assert line["envelope"] == {"horizontal_m": 5, "vertical_m": 2.5, "time_s": 0}
    assert "envelope" not in json.loads(flight_line(RECORD))


def test_a_line_names_a_delivery_stop_by_its_label():
    visit = {"group": "client", "waypoint": 0, "arrive": START_S + 81, "depart": START_S + 111}
    assert json.loads(flight_line(RECORD))["visits"][1] == visit
    assert json.loads(flight_line(REFUSED)) == {"id": "order-8", "status": "rejected", "reason": "battery: too far"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (flight_line(RECORD)[:200], "line 2: is not valid JSON"),
        (b'{"id": "a", "status": "approved", "sorties": [[[1, 2, 3]]]}', r"line 2, sorties\[0\]: must be a list"),
        (b'{"id": "a", "status": "approved", "sorties": [[[2, 0, 0, 0], [1, 0, 0, 0]]]}', "times go backwards"),
        (b'{"id": "a", "status": "approved", "sorties": [], "envelope": {"time_s": -1}}', "envelope.time_s: must be"),
        (
            b'{"id": "a", "status": "approved", "sorties": [[[1, 0, 0, 0]]], "ground_amsl_m": [[7, 8]]}',
            r"ground_amsl_m\[0\]: must have an elevation",
        ),
        (b'{"id": "a", "status": "approved", "sorties": [[[1, 0, 0, 0]]], "ground_amsl_m": []}', "each of 1 sorties"),
        (b'{"id": "a", "groups": []}', "a file of requests"),
    ],
)
def test_a_damaged_flights_file_names_the_line(tmp_path, line, message):
    with pytest.raises(InvalidInput, match=message):
        read_flights(saved(tmp_path, flight_line(REFUSED) + line))


def test_geojson_has_a_third_coordinate_only_above_a_stated_ellipsoid_height():
    (flat,) = json.loads(exported(Format.GEOJSON, ground_amsl_m=2))["features"]
    (raised,) = json.loads(exported(Format.GEOJSON, ground_wgs84_m=-25))["features"]
    assert flat["geometry"]["coordinates"][0][1] == [-80.19, 25.77]
    assert raised["geometry"]["coordinates"][0][1] == [-80.19, 25.77, 5]
    assert flat["properties"]["heights_above_ground_m"][0] == [0, 30, 30, 30, 40, 40, 0]
    assert flat["properties"]["times"][0][1] == "2027-01-05T14:00:06Z"


def test_kml_is_timed_relative_to_the_ground_and_holds_no_markup_from_names():
    root = ElementTree.fromstring(exported(Format.KML, [replace(RECORD, id="<img src=x> & \ufffe")]))
    assert "<" not in root.findtext(".//{*}Placemark/{*}name")
    assert {mode.text for mode in root.iterfind(".//{*}altitudeMode")} == {"relativeToGround"}
    first, _ = root.iterfind(".//{*}Track")
    assert first.findall("{*}when")[1].text == "2027-01-05T14:00:06Z"
    assert first.findall("{*}coord")[1].text == "-80.19000000 25.77000000 30.000"


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "a;=1"])
def test_csv_holds_no_formula(name):
    text = exported(Format.CSV, [replace(RECORD, id=name, operator=name), invalid(name, name)]).decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    cells = [part for row in rows for key in ("id", "operator", "reason") for part in row[key].split(";")]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert (float(rows[0]["lon"]), rows[-1]["status"]) == (-80.19, "invalid")


def test_f3548_volumes_contain_the_envelope_at_every_time_within_the_margin():
    record = grid_survey(time_margin_s=12)
    (intent,) = json.loads(exported(Format.F3548, [record], ground_wgs84_m=0, separation_m=1))["operational_intents"]
    frame = LocalFrame(Position(*record.sorties[0][0, 1:3]))
    for sortie in record.sorties:
        times = np.arange(sortie[0, 0], sortie[-1, 0] + 0.1, 0.25)
        lat, lon, height = (np.interp(times, sortie[:, 0], axis) for axis in sortie.T[1:])
        covered = np.zeros(len(times), dtype=bool)
        for box in ImplicitDict.parse(intent, OperationalIntentDetails).volumes:
            outline = shapely.Polygon([frame.to_metres(x.lat, x.lng) for x in box.volume.outline_polygon.vertices])
            start_s, end_s = (datetime.fromisoformat(x.value).timestamp() for x in (box.time_start, box.time_end))
            covered |= (
                shapely.contains_xy(outline.buffer(-5), *frame.to_metres(lat, lon).T)
                & (box.volume.altitude_lower.value <= height - 2.5)
                & (height + 2.5 <= box.volume.altitude_upper.value)
                & (start_s <= times - 12)
                & (times + 12 <= end_s)
            )
        assert covered.all()


def test_a_real_aircrafts_curves_and_speeds_survive_in_every_track_format():
    record = grid_survey()
    (feature,) = json.loads(exported(Format.GEOJSON, [record], ground_wgs84_m=0))["features"]
    tracks = ElementTree.fromstring(exported(Format.KML, [record])).findall(".//{*}Track")
    rows = list(csv.DictReader(io.StringIO(exported(Format.CSV, [record]).decode("utf-8-sig"))))
    for index, sortie in enumerate(record.sorties):
        keys = ("unix_s", "lon", "lat", "height_above_ground_m")
        table = np.array([[float(row[key]) for key in keys] for row in rows if row["sortie"] == str(index + 1)])
        for column, axis, tolerance in ((1, 2, 2e-7), (2, 1, 2e-7), (3, 3, 0.02)):
            assert np.interp(sortie[:, 0], table[:, 0], table[:, column]) == pytest.approx(
                sortie[:, axis], abs=tolerance
            )
        placed = [[float(word) for word in coord.text.split()] for coord in tracks[index].findall("{*}coord")]
        assert np.array(placed) == pytest.approx(table[:, 1:], abs=1e-7)
        assert np.array(feature["geometry"]["coordinates"][index]) == pytest.approx(table[:, 1:], abs=1e-3)


@pytest.mark.parametrize(("origin", "most"), [(Position(25.77, -80.19), 2500), (Position(-16.8, 179.999), 3)])
def test_f3548_volumes_parse_and_contain_the_whole_trajectory(monkeypatch, origin, most):
    monkeypatch.setattr(intents, "MAX_VOLUMES", most)
    frame = LocalFrame(origin)
    record = delivery_record(frame=frame)
    (intent,) = json.loads(exported(Format.F3548, [record], ground_wgs84_m=-25))["operational_intents"]
    volumes = ImplicitDict.parse(intent, OperationalIntentDetails).volumes
    assert len(volumes) <= most
    for sortie in record.sorties:
        times = np.arange(sortie[0, 0], sortie[-1, 0] + 0.1, 0.25)
        metres = np.column_stack([frame.to_metres(sortie[:, 1], sortie[:, 2]), sortie[:, 3] - 25])
        east, north, height = (np.interp(times, sortie[:, 0], axis) for axis in metres.T)
        covered = np.zeros(len(times), dtype=bool)
        for box in volumes:
            outline = shapely.Polygon([frame.to_metres(x.lat, x.lng) for x in box.volume.outline_polygon.vertices])
            start_s, end_s = (datetime.fromisoformat(x.value).timestamp() for x in (box.time_start, box.time_end))
            covered |= (
                shapely.contains_xy(outline.buffer(-4.9), east, north)
                & (
                    np.clip(height, box.volume.altitude_lower.value + 4.9, box.volume.altitude_upper.value - 4.9)
                    == height
                )
                & (start_s <= times)
                & (times <= end_s)
            )
            assert most == 3 or outline.area < 2200
        assert covered.all()


def test_over_terrain_tracks_and_volumes_are_in_true_heights():
    record = over_hills(RECORD)
    times_s, *_, amsl_m = record.true_sorties[0].T
    rows = list(csv.DictReader(io.StringIO(exported(Format.CSV, [record]).decode("utf-8-sig"))))
    table = np.array([[float(row[key]) for key in ("unix_s", "height_amsl_m")] for row in rows if row["sortie"] == "1"])
    assert np.interp(times_s, *table.T) == pytest.approx(amsl_m, abs=0.02)
    root = ElementTree.fromstring(exported(Format.KML, [record]))
    assert {mode.text for mode in root.iterfind(".//{*}altitudeMode")} == {"absolute"}
    assert [float(x.text.split()[2]) for x in root.find(".//{*}Track").findall("{*}coord")] == table[:, 1].tolist()

    def above_ellipsoid(format):
        return json.loads(b"".join(encode_flights([record], format, MapSettings(ground_wgs84_m=7), geoid_m=50)))

    line = above_ellipsoid(Format.GEOJSON)["features"][0]["geometry"]["coordinates"][0]
    assert np.array(line)[:, 2] == pytest.approx(table[:, 1] + 50, abs=1e-3)
    boxes = [box["volume"] for box in above_ellipsoid(Format.F3548)["operational_intents"][0]["volumes"]]
    assert min(box["altitude_lower"]["value"] for box in boxes) == 545.01
    assert max(box["altitude_upper"]["value"] for box in boxes) == pytest.approx(amsl_m.max() + 54.99, abs=1e-3)


def test_over_terrain_an_unknown_geoid_is_never_taken_for_0():
    (feature,) = json.loads(exported(Format.GEOJSON, [over_hills(RECORD)], ground_wgs84_m=7))["features"]
    assert (len(feature["geometry"]["coordinates"][0][0]), feature["properties"]["heights_amsl_m"][0][0]) == (2, 500)
    with pytest.raises(InvalidInput, match="geoid: F3548 altitudes"):
        exported(Format.F3548, [over_hills(RECORD)], ground_wgs84_m=7)


def test_f3548_needs_the_ellipsoid_height():
    with pytest.raises(InvalidInput, match="ground-wgs84"):
        exported(Format.F3548, ground_amsl_m=2)


def test_mission_files_stay_in_their_folder_and_apart(tmp_path):
    names = ["plain", "PLAIN", "../up", "..", "a/b", "a_b", "con", "é" * 200]
    write_missions([replace(RECORD, id=name) for name in names], Format.WPL, MapSettings(), tmp_path / "out")
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.parent for path in files} == {tmp_path / "out"}
    assert len({path.name.lower() for path in files}) == len(names)
    assert (tmp_path / "out" / "plain.waypoints").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def failing():
        yield b"new"
        raise OSError("disk full")

    path = saved(tmp_path, "old")
    with pytest.raises(OSError, match="disk full"):
        write_file(path, failing())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
