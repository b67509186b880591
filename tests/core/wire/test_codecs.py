import dataclasses
import math

import numpy as np
import pytest

from core.aircraft import NO_ENVELOPE, Envelope
from core.errors import InvalidInput
from core.flights import (
    Conflict,
    Event,
    EventKind,
    Flight,
    FlightState,
    Plan,
    Reason,
    Rejection,
    Telemetry,
    Velocity,
    Visit,
)
from core.geo import Position
from core.requests import Deadline, Group, GroupRequest, Limit, Priority, Stop
from core.wire import flights, requests, zones
from core.wire.generated import flights_pb2, zones_pb2
from core.zones import Circle, Polygon, Volume, Window, Zone, ZoneKind

A, B, C = Position(25.77, -80.19), Position(0.0, 0.0), Position(-33.5, 179.999)
REQUEST = GroupRequest(
    "café-1",
    (Group((A,)), Group((B, C), Stop.HOVER, 4.5, "chargers"), Group((C,), Stop.LAND)),
    start_s=0.0,
    limits=(Limit(0, 2, 600.0),),
    deadlines=(Deadline(1, 200.0),),
    priority=Priority.MEDICAL,
    depots=(A, B),
    case="case-2",
    time_margin_s=12.5,
)
ZONE = Zone(
    "z",
    (Volume(Polygon((A, B, C), ((C, B, A),)), 0.0, 0.0), Volume(Circle(B, 5.0), -3.0)),
    (Window(end_s=0.0), Window(5.0), Window(1.0, 2.0)),
    ZoneKind.HOLD,
    "storm",
)
RANDOM = np.random.default_rng(0)
PLAN = Plan(
    RANDOM.integers(-1, 2**40, (3000, 3)),
    (RANDOM.random((3, 4)), np.asfortranarray(RANDOM.random((2000, 4)))),
    (Visit(0, 1, 2.0, 3.0, "client"),),
    RANDOM.random((2, 4)),
    Envelope(5.0, 2.5, 12.5),
)
FLIGHT = Flight("acme", REQUEST, PLAN, 7, FlightState.CONTINGENT, ZONE.volumes[1], "storm", True, True, "why")
EMPTY = Plan(np.empty((0, 3), np.int64), (), ())
REJECTION = Rejection(Reason.CONFLICT, "too close", Conflict(0, 0.0, B, 0.0))


@pytest.mark.parametrize(
    ("encode", "decode", "value"),
    [
        (requests.encode_request, requests.decode_request, REQUEST),
        (requests.encode_request, requests.decode_request, GroupRequest("plain", (Group((A,)), Group((B,))))),
        (zones.encode_zone, zones.decode_zone, ZONE),
        (zones.encode_zone, zones.decode_zone, Zone("always", ZONE.volumes)),
        (flights.encode_plan, flights.decode_plan, PLAN),
        (flights.encode_plan, flights.decode_plan, EMPTY),
        (flights.encode_flight, flights.decode_flight, FLIGHT),
        (flights.encode_flight, flights.decode_flight, Flight("acme", REQUEST, EMPTY)),
        (flights.encode_rejection, flights.decode_rejection, REJECTION),
        *[(flights.encode_rejection, flights.decode_rejection, Rejection(reason, "")) for reason in Reason],
        (flights.encode_telemetry, flights.decode_telemetry, Telemetry(5.0, B, 0.0)),
        (flights.encode_telemetry, flights.decode_telemetry, Telemetry(5.0, B, 0.0, Velocity(0.0, 0.0, 0.0))),
        (flights.encode_telemetry, flights.decode_telemetry, Telemetry(5.0, B, 0.0, Velocity(1.0, -2.0, 3.0))),
        *[(flights.encode_event, flights.decode_event, Event(kind, 1.0, "a", FLIGHT, ZONE, "d")) for kind in EventKind],
    ],
)
def test_value_survives_the_wire(encode, decode, value):
    message = encode(value)
    assert decode(type(message).FromString(message.SerializeToString())) == value


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (GroupRequest, flights_pb2.GroupRequest),
        (Group, flights_pb2.Group),
        (Plan, flights_pb2.Plan),
        (Visit, flights_pb2.Visit),
        (Flight, flights_pb2.Flight),
        (Rejection, flights_pb2.Rejection),
        (Telemetry, flights_pb2.Telemetry),
        (Event, flights_pb2.Event),
        (Zone, zones_pb2.Zone),
    ],
)
def test_every_field_of_a_value_has_a_place_on_the_wire(value, message):
    in_tracks = {"ground_amsl_m"} if value is Plan else set()
    assert {field.name for field in dataclasses.fields(value)} <= set(message.DESCRIPTOR.fields_by_name) | in_tracks


def test_packed_arrays_read_as_ordinary_repeated_fields():
    message = flights.encode_plan(PLAN)
    assert list(message.steps) == PLAN.steps.ravel().tolist()
    assert list(message.sorties[1].points) == PLAN.sorties[1].ravel().tolist()


def test_no_margin_and_no_envelope_add_no_bytes():
    request = requests.encode_request(dataclasses.replace(REQUEST, time_margin_s=-0.0))
    assert "time_margin_s" not in [field.name for field, _ in request.ListFields()]
    plan = flights_pb2.Plan.FromString(flights.pack_plan(dataclasses.replace(PLAN, envelope=NO_ENVELOPE)))
    assert not plan.HasField("envelope")
    assert flights.decode_plan(plan).envelope == NO_ENVELOPE


@pytest.mark.parametrize("speed_mps", [math.nan, math.inf, -301.0])
def test_impossible_velocity_is_refused(speed_mps):
    message = flights.encode_telemetry(Telemetry(5.0, B, 0.0, Velocity(0.0, speed_mps, 0.0)))
    with pytest.raises(InvalidInput, match=r"telemetry.velocity.north_mps: must be from -300 to 300"):
        flights.decode_telemetry(message)


def test_decoding_checks_the_request():
    message = requests.encode_request(REQUEST)
    message.groups[1].waypoints[1].lat = math.nan
    with pytest.raises(InvalidInput, match=r"groups\[1\].waypoints\[1\]: lat"):
        requests.decode_request(message)


def test_unknown_enum_number_names_its_field():
    message = requests.encode_request(REQUEST)
    message.groups[1].stop = 9
    with pytest.raises(InvalidInput, match=r"groups\[1\].stop: 9 is not"):
        requests.decode_request(message)


def test_ragged_arrays_are_refused():
    with pytest.raises(InvalidInput, match="a step is three"):
        flights.decode_plan(flights_pb2.Plan(steps=[1, 2]))
    with pytest.raises(InvalidInput, match="a point is four"):
        flights.decode_plan(flights_pb2.Plan(sorties=[flights_pb2.Track(points=[1.0])]))


def test_volume_needs_an_area():
    with pytest.raises(InvalidInput, match=r"zone.volumes\[0\]: needs a polygon or a circle"):
        zones.decode_zone(zones_pb2.Zone(id="z", volumes=[zones_pb2.Volume()]))
