"""Tokens, roles, visibility, rate limits and quotas."""

import time
from typing import NamedTuple

import pytest
from grpc import RpcError

from core.wire import status
from core.wire.areas import encode_area_request
from core.wire.generated import uss_pb2 as pb
from tests.support.areas import survey
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import booking, circle, city, fails, history
from uss_server import service
from uss_server.errors import ServiceError
from uss_server.service import RateLimiter
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, rotate_token

SECRET = "secret-flight"
LATER = {"start_s": START_S + 1000}
AREA = encode_area_request(survey(city(), SECRET, (100, 100), start_s=START_S + 9000))
REPORT = {"id": SECRET, "telemetry": {"time_s": START_S, "position": {"lat": 25.77, "lon": -80.19}}}


class Row(NamedTuple):
    request: object
    """Aimed at acme's flight, as far as the RPC allows."""
    rival: str
    """The status that another operator gets."""
    authority: str


TABLE = {
    "GetAirspace": Row(pb.GetAirspaceRequest(omit_map=True), "OK", "OK"),
    "ComputePath": Row(booking("own", **LATER), "OK", "PERMISSION_DENIED"),
    "ValidatePath": Row(
        pb.ValidatePathRequest(request={"id": "path"}, steps=[0, 0, -1, 1, 0, -1]), "OK", "PERMISSION_DENIED"
    ),
    "ReportRefusal": Row(pb.ReportRefusalRequest(id="far", rejection={"reason": 1}), "OK", "PERMISSION_DENIED"),
    "StreamBookings": Row(pb.StreamBookingsRequest(items=[{"compute_path": booking("own", **LATER)}]), "OK", "OK"),
    "GetFlight": Row(pb.GetFlightRequest(id=SECRET, operator="acme"), "NOT_FOUND", "OK"),
    "ListFlights": Row(pb.ListFlightsRequest(operator="acme"), "NOT_FOUND", "OK"),
    "CancelFlight": Row(pb.CancelFlightRequest(id=SECRET, operator="acme", version=9), "NOT_FOUND", "ABORTED"),
    "ChangeFlight": Row(
        pb.ChangeFlightRequest(request=booking(SECRET).request, version=1), "NOT_FOUND", "PERMISSION_DENIED"
    ),
    "ActivateFlight": Row(pb.ActivateFlightRequest(id=SECRET), "NOT_FOUND", "PERMISSION_DENIED"),
    "EndFlight": Row(pb.EndFlightRequest(id=SECRET, operator="acme", version=9), "NOT_FOUND", "ABORTED"),
    "ListAuditEvents": Row(pb.ListAuditEventsRequest(operator="acme"), "NOT_FOUND", "OK"),
    "AddZone": Row(circle("new", (300, 300), 10), "PERMISSION_DENIED", "OK"),
    "AddZones": Row(pb.AddZonesRequest(dry_run=True), "PERMISSION_DENIED", "OK"),
    "RemoveZone": Row(pb.RemoveZoneRequest(id="old"), "PERMISSION_DENIED", "OK"),
    "ListZones": Row(pb.ListZonesRequest(), "OK", "OK"),
    "StreamTelemetry": Row(pb.StreamTelemetryRequest(reports=[REPORT]), "OK", "PERMISSION_DENIED"),
    "ListReports": Row(pb.ListReportsRequest(operator="acme"), "NOT_FOUND", "OK"),
    "Watch": Row(pb.WatchRequest(cursor=0), "OK", "OK"),
    "GetStatistics": Row(pb.GetStatisticsRequest(), "OK", "OK"),
    "BookArea": Row(pb.BookAreaRequest(request=AREA, dry_run=True), "OK", "PERMISSION_DENIED"),
    "ChangeArea": Row(pb.ChangeAreaRequest(request=AREA, version=1), "NOT_FOUND", "PERMISSION_DENIED"),
    "ActivateArea": Row(pb.ActivateAreaRequest(id=SECRET), "NOT_FOUND", "PERMISSION_DENIED"),
    "EndArea": Row(pb.EndAreaRequest(id=SECRET, operator="acme", version=9), "NOT_FOUND", "ABORTED"),
    "GetArea": Row(pb.GetAreaRequest(id=SECRET, operator="acme"), "NOT_FOUND", "OK"),
    "ListAreas": Row(pb.ListAreasRequest(operator="acme"), "NOT_FOUND", "OK"),
}
RPCS = pb.DESCRIPTOR.services_by_name["UssService"].methods_by_name


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("access")) as uss:
        uss.stub(uss.token("acme")).ComputePath(booking(SECRET, **LATER))
        uss.stub(uss.token("acme")).BookArea(pb.BookAreaRequest(request=AREA))
        uss.stub(uss.authority()).AddZone(circle("old", (0, 300), 10))
        uss.stub(uss.token("former")).ListZones(pb.ListZonesRequest())
        uss.revoke("former")
        yield uss


def outcome(uss, token, name, request):
    """The status and the first response."""
    try:
        answer = getattr(uss.stub(token), name)(iter([request]) if RPCS[name].client_streaming else request)
        return "OK", next(answer) if RPCS[name].server_streaming else answer
    except RpcError as error:
        return error.code().name, None


def test_table_covers_every_rpc():
    assert TABLE.keys() == set(RPCS) == {*service.METHODS, "Watch", "StreamBookings"}


@pytest.mark.parametrize("name", RPCS)
def test_rpc_checks_token_role_and_owner(uss, name):
    request, rival_gets, authority_gets = TABLE[name]
    for token in ("", "airlane_" + "0" * 64, uss.token("former")):
        assert outcome(uss, token, name, request)[0] == "UNAUTHENTICATED"
    code, response = outcome(uss, uss.token("rival"), name, request)
    assert code == rival_gets
    assert "acme" not in str(response)
    assert outcome(uss, uss.authority(), name, request)[0] == authority_gets
    assert uss.stub(uss.token("acme")).GetFlight(pb.GetFlightRequest(id=SECRET)).flight.version == 1


@pytest.mark.parametrize("name", [name for name, row in TABLE.items() if hasattr(row.request, "operator")])
def test_leaving_the_operator_out_reaches_no_one_elses_flight(uss, name):
    request = type(TABLE[name].request)()
    request.CopyFrom(TABLE[name].request)
    request.operator = ""
    code, response = outcome(uss, uss.token("rival"), name, request)
    assert code == ("OK" if name.startswith("List") else "NOT_FOUND")
    assert SECRET not in str(response)


def test_web_entry_has_the_same_checks(uss):
    call = uss.server.service.call
    assert uss.run(call("GetFlight", pb.GetFlightRequest(id=SECRET), uss.token("acme"))).flight.operator == "acme"
    for token, code in (("", "UNAUTHENTICATED"), (uss.token("rival"), "NOT_FOUND")):
        with pytest.raises(ServiceError) as caught:
            uss.run(call("GetFlight", pb.GetFlightRequest(id=SECRET), token))
        assert caught.value.code.name == code


def test_revoking_ends_an_open_watch(uss):
    stream = uss.stub(uss.token("leaving")).Watch(pb.WatchRequest())
    next(stream)
    uss.revoke("leaving")
    uss.stub(uss.authority()).AddZone(circle("news", (200, 300), 10))
    with fails("UNAUTHENTICATED"):
        next(stream)


def test_rotation_keeps_the_old_token_only_for_its_grace(uss):
    def rotate(grace_s):
        with open_database(uss.url) as database, database.writing() as connection:
            token = rotate_token(connection, "rotating", grace_s=grace_s)
        uss.run(uss.server.reload_tokens())
        return token

    def works(token):
        return outcome(uss, token, "ListZones", pb.ListZonesRequest())[0] == "OK"

    first, second = uss.token("rotating"), rotate(3600)
    assert (works(first), works(second)) == (True, True)
    third = rotate(0.05)
    time.sleep(0.05)
    assert (works(first), works(second), works(third)) == (False, False, True)


def test_database_holds_no_token(uss, tmp_path):
    with open_database(uss.url) as database, database.connect() as connection:
        connection.exec_driver_sql("VACUUM INTO ?", (str(tmp_path / "copy"),))
    stored, digits = (tmp_path / "copy").read_bytes(), uss.token("acme").removeprefix("airlane_")
    assert b"acme" in stored
    assert digits.encode() not in stored
    assert bytes.fromhex(digits) not in stored


def test_rate_limit_says_how_long_to_wait_and_spares_others(uss):
    slow = uss.stub(uss.token("slow", rate_per_s=0.01))
    slow.ListZones(pb.ListZonesRequest())
    with fails("RESOURCE_EXHAUSTED", "more than 0.01 calls a second") as caught:
        slow.ListZones(pb.ListZonesRequest())
    assert 50 < float(dict(caught.value.trailing_metadata())[status.RETRY_AFTER_S]) <= 100
    assert history(uss.stub(uss.token("acme")))


def test_bucket_refills_at_its_rate_up_to_a_burst():
    now_s = 0.0
    limiter, acme = RateLimiter(10, clock=lambda: now_s), Operator("acme")

    def allowed():
        for count in range(1000):
            try:
                limiter.take(acme)
            except ServiceError:
                return count

    assert allowed() == 20
    now_s = 0.5
    assert allowed() == 5
    now_s = 1000.0
    assert allowed() == 20


def test_quota_counts_open_flights_even_within_one_batch(uss):
    small = uss.stub(uss.token("small", max_open_flights=2))
    calls = {name: small.ComputePath(booking(name, **LATER), future=True) for name in "abcdef"}
    booked = [name for name, call in calls.items() if call.code().name == "OK"]
    assert len(booked) == 2
    with fails("RESOURCE_EXHAUSTED", "quota of 2 open flights") as caught:
        small.ComputePath(booking("g", **LATER))
    assert status.RETRY_AFTER_S not in dict(caught.value.trailing_metadata())
    assert small.ComputePath(booking(booked[0], **LATER)).repeated
    small.CancelFlight(pb.CancelFlightRequest(id=booked[0]))
    assert small.ComputePath(booking("g", **LATER)).HasField("flight")


def test_watches_are_limited_for_each_operator(uss, monkeypatch):
    monkeypatch.setattr(service, "MAX_WATCHES", 1)
    watcher = uss.stub(uss.token("watcher"))
    next(first := watcher.Watch(pb.WatchRequest()))
    with fails("RESOURCE_EXHAUSTED", "1 watches"):
        next(watcher.Watch(pb.WatchRequest()))
    first.cancel()
