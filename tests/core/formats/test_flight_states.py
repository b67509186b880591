"""What each output makes of a flight that is no longer as it was approved."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from implicitdict import ImplicitDict
from uas_standards.astm.f3548.v21.api import OperationalIntentDetails, OperationalIntentState

from core.airspace.city import MapSettings
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.flights import Flight, FlightState, Plan
from core.formats.export import Format, encode_flights, exportable
from core.formats.flights import answer, flight_line, from_flight, mark_replaced, read_flights, replaced
from core.formats.missions.building import flight_missions
from core.formats.times import iso_time
from core.geo import Position
from core.requests import GroupRequest
from core.zones import Circle, Polygon, Volume, Window
from tests.support.files import FRAME, START_S, delivery_record, saved
from tests.support.sorties import over_hills

DELIVERY = delivery_record()
PLAN = Plan(np.empty((0, 3), int), DELIVERY.sorties, DELIVERY.visits)
NO_PLAN = replace(PLAN, sorties=(), visits=())
CIRCLE = Volume(Circle(FRAME.origin, 40.0))
TRIANGLE = Volume(Polygon((FRAME.origin, Position(25.771, -80.19), Position(25.77, -80.189), FRAME.origin)), 10, 60)
PROTECTED = {"protected": CIRCLE, "protected_during": Window(START_S + 20, START_S + 320)}


def flight(state, plan=PLAN, **changes):
    return Flight("acme", GroupRequest("a", ()), plan, 2, FlightState(state), note="because", **changes)


def exported(record, format, **options):
    return b"".join(encode_flights([record], format, MapSettings(ground_wgs84_m=-25), **options))


def intent(record, **options):
    (found,) = json.loads(exported(record, Format.F3548, **options))["operational_intents"]
    details = ImplicitDict.parse(found, OperationalIntentDetails)
    return OperationalIntentState(found["state"]), details.volumes, details.off_nominal_volumes


def heights_m(box):
    return box.volume.altitude_lower.value, box.volume.altitude_upper.value


@pytest.mark.parametrize(
    ("record", "status", "formats"),
    [
        (from_flight(flight("cancelled")), "cancelled", ""),
        (from_flight(flight("accepted", NO_PLAN, hold_id="works")), "waiting", ""),
        (from_flight(flight("activated", hold_id="storm")), "approved", "geojson kml f3548"),
        (from_flight(flight("contingent", **PROTECTED)), "contingent", "geojson kml f3548"),
        (from_flight(flight("contingent", NO_PLAN, **PROTECTED)), "contingent", "f3548"),
        (from_flight(flight("contingent", protected=TRIANGLE)), "contingent", "geojson kml f3548"),
        (from_flight(flight("ended")), "approved", "geojson kml"),
        (from_flight(flight("ended", NO_PLAN)), "ended", ""),
        (answer(flight("ended")), "ended", "geojson kml"),
        (replaced(from_flight(flight("accepted")), 3), "replaced", ""),
    ],
)
def test_a_flight_that_is_not_to_be_flown_says_so_and_gets_no_mission(tmp_path, record, status, formats):
    assert json.loads(flight_line(record))["status"] == status
    assert read_flights(saved(tmp_path, flight_line(record))) == [record]
    assert {format for format in Format if exportable([record], format)} == {"jsonl", "csv", *formats.split()}
    assert all(b"acme" in exported(record, Format(name)) for name in formats.split())
    rows = list(csv.DictReader(io.StringIO(exported(record, Format.CSV).decode("utf-8-sig"))))
    assert {(row["status"], row["state"], bool(row["lat"])) for row in rows} == {
        (status, record.state, "kml" in formats)
    }
    with pytest.raises(InvalidInput, match="no mission is written for 'a', which is"):
        flight_missions(record)


def test_an_approved_line_whose_state_is_cancelled_is_read_as_cancelled(tmp_path):
    (record,) = read_flights(saved(tmp_path, flight_line(replace(DELIVERY, state="cancelled", version=2))))
    assert (record.status, record.sorties) == ("cancelled", ())


def test_a_newer_version_replaces_the_lines_of_its_own_flight_alone():
    records = [DELIVERY, replace(DELIVERY, version=3), replace(DELIVERY, version=2), replace(DELIVERY, operator="bolt")]
    assert [record.status for record in mark_replaced(records)] == ["replaced", "approved", "replaced", "approved"]


def test_a_plan_that_begins_in_the_air_over_terrain_gets_no_mission():
    with pytest.raises(InvalidInput, match="elevation of its home is not known"):
        flight_missions(over_hills(replace(DELIVERY, sorties=(DELIVERY.sorties[0][10:],))))


@pytest.mark.parametrize("state", ["accepted", "activated"])
def test_a_conforming_flight_has_no_off_nominal_volume_even_if_it_is_protected(state):
    found, volumes, off_nominal = intent(from_flight(flight(state, **PROTECTED)))
    assert (found, off_nominal) == (state.capitalize(), [])
    assert volumes[-1].volume.outline_circle.radius.value == 40


def test_a_nonconforming_flight_has_its_way_back_as_off_nominal_volumes():
    sortie = DELIVERY.sorties[0][10:]
    found, volumes, off_nominal = intent(
        from_flight(flight("nonconforming", Plan(PLAN.steps, (sortie,), (), sortie[:25])))
    )
    assert found == "Nonconforming"
    assert off_nominal == volumes[: len(off_nominal)] != volumes
    assert off_nominal[-1].time_start.value < iso_time(sortie[24, 0]) <= off_nominal[-1].time_end.value
    assert off_nominal[-1].time_end.value >= iso_time(START_S + 34)


def test_a_contingent_flight_has_its_protected_airspace_and_what_it_may_still_fly():
    found, volumes, (box, *ahead) = intent(from_flight(flight("contingent", **PROTECTED)))
    route = intent(from_flight(flight("activated")))[1]
    assert ahead == [x for x in route if x.time_end.value.datetime.timestamp() > START_S + 20] != route
    assert (found, volumes, box.volume.outline_circle.radius.value, heights_m(box)) == (
        "Contingent",
        [],
        40,
        (-25, 99.99),
    )
    assert (box.time_start.value, box.time_end.value) == (iso_time(START_S + 20), iso_time(START_S + 320))
    _, _, (box, *_) = intent(from_flight(flight("contingent", protected=TRIANGLE)))
    assert (len(box.volume.outline_polygon.vertices), heights_m(box)) == (3, (-15, 35))
    assert box.time_end.value == iso_time(START_S + 153 + 3600)


def test_protected_airspace_over_terrain_reaches_from_the_lowest_ground_to_the_ceiling_above_the_highest():
    terrain = Terrain(25.7655, -80.1945, 0.001, 0.001, np.tile(np.arange(10, dtype=np.float32) * 10, (10, 1)), 50.0)
    record = over_hills(from_flight(flight("contingent", **PROTECTED)))
    assert heights_m(intent(record, terrain=terrain)[2][0]) == pytest.approx((41 + 50, 49 + 50 + 125), abs=0.05)
    with pytest.raises(InvalidInput, match="--map: is needed"):
        intent(record, geoid_m=50)


@pytest.mark.parametrize(
    ("protected", "message"),
    [
        ({"radius_m": 5}, "protected.centre: is missing"),
        ({"outline": [{"lat": 1, "lon": 1}]}, "at least three"),
        ({"radius_m": 0}, "protected.radius_m: must be above 0"),
        ({"start": 9, "end": 8}, "in that order"),
    ],
)
def test_damaged_protected_airspace_names_its_field(tmp_path, protected, message):
    with pytest.raises(InvalidInput, match=message):
        read_flights(saved(tmp_path, {"id": "a", "status": "contingent", "protected": protected}))
