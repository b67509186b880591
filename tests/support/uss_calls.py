"""A tiny city, messages about it, and checks on what a USS has stored."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from grpc import RpcError

from airlane.verify import measure_separation
from core.geo import Position
from core.maps.generated import grid_city
from core.requests import Group, GroupRequest
from core.wire.flights import decode_flight
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from core.wire.zones import encode_zone
from core.zones import Circle, Volume, Zone
from uss_server.store import audit
from uss_server.store.migrate import open_database


@cache
def city():
    """Four by four junctions, 100 m apart."""
    return grid_city(4, 4)


def place(east_m, north_m):
    """A position by its distance from the south-western junction."""
    corner = city().points[:, :2].min(axis=0)
    return Position(*city().frame.to_degrees(corner + np.array([east_m, north_m])).tolist())


def trip(id, start=(0, 0), end=(300, 0), **fields):
    return GroupRequest(id, (Group((place(*start),)), Group((place(*end),))), **fields)


def booking(id, start=(0, 0), end=(300, 0), *, dry_run=False, order_digest="", attempt="", **fields):
    request = encode_request(trip(id, start, end, **fields))
    return pb.ComputePathRequest(request=request, dry_run=dry_run, order_digest=order_digest, attempt=attempt)


def proposal(request, plan, **fields):
    """Propose a plan message for a request message."""
    return pb.ValidatePathRequest(request=request, steps=plan.steps, visits=plan.visits, **fields)


def circle(id, centre, radius_m, **fields):
    return pb.AddZoneRequest(zone=encode_zone(Zone(id, (Volume(Circle(place(*centre), radius_m)),), **fields)))


def position_report(flight, time_s, *, north_m=0.0):
    """Where a flight message's plan puts the aircraft at a time, or `north_m` off it."""
    track = np.array(flight.plan.sorties[0].points).reshape(-1, 4)
    lat, lon, height_m = (np.interp(time_s, track[:, 0], track[:, column]) for column in (1, 2, 3))
    telemetry = {"time_s": time_s, "position": {"lat": lat + north_m / 110_800, "lon": lon}, "height_m": height_m}
    return pb.Report(id=flight.request.id, known_version=flight.version, telemetry=telemetry)


def send_reports(stub, *reports):
    (response,) = stub.StreamTelemetry(iter([pb.StreamTelemetryRequest(reports=reports)]))
    return response.replies


def all_flights(stub, **fields):
    ask, flights = pb.ListFlightsRequest(**{"page_size": 1000, **fields}), []
    while True:
        page = stub.ListFlights(ask)
        flights += page.flights
        if not page.next_page_token:
            return flights
        ask.page_token = page.next_page_token


def history(stub, **fields):
    return list(stub.ListAuditEvents(pb.ListAuditEventsRequest(page_size=1000, **fields)).events)


def kinds(events):
    return [flights_pb2.EventKind.Name(event.kind).removeprefix("EVENT_KIND_").lower() for event in events]


@contextmanager
def fails(code, text=""):
    with pytest.raises(RpcError) as caught:
        yield caught
    assert caught.value.code().name == code, caught.value.details()
    assert text in caught.value.details()


def assert_separated(flights):
    """Judged from the coordinates of flight messages alone."""
    flown = [
        decode_flight(flight).plan.sorties for flight in flights if flight.state != flights_pb2.FLIGHT_STATE_CANCELLED
    ]
    assert measure_separation(flown).losses == 0


def verified(url, **options):
    with open_database(str(url)) as database, database.reading() as connection:
        return audit.verify(connection, **options)
