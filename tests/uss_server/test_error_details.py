"""Failures as a client that knows only the standard google.rpc details sees them."""

import base64
from urllib.parse import quote

import grpc
import pytest
from google.protobuf import symbol_database
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from core import limits
from core.errors import InvalidInput
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from tests.support.uss import Stub, Uss
from tests.support.uss_calls import booking, city, fails
from uss_server.live.traffic import Traffic

LONGEST_NAME = "🚁" * limits.MAX_ID_CHARS
LONGEST_REQUEST_ID = ((status.REQUEST_ID, "r" * 1000),)


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("details")) as uss:
        yield uss


def details_of(caught):
    """By type. `from_call` raises unless their code and message are the call's own."""
    found = {}
    for packed in rpc_status.from_call(caught.value).details:
        detail = symbol_database.Default().GetSymbol(packed.TypeName())()
        assert packed.Unpack(detail)
        found[detail.DESCRIPTOR.name] = detail
    return found


def trailer_bytes(caught):
    """As HTTP/2 counts them: each name and its encoded value, and 32 more."""
    fields = {":status": "200", "content-type": "application/grpc", "grpc-status": "16"}
    fields["grpc-message"] = quote(caught.value.details())
    for name, value in caught.value.trailing_metadata():
        fields[name] = base64.b64encode(value) if name.endswith("-bin") else value
    return sum(len(name) + len(value) + 32 for name, value in fields.items())


def test_invalid_input_names_its_field_and_cause(uss):
    with fails("INVALID_ARGUMENT") as caught:
        uss.stub(uss.token("acme")).ComputePath(booking(" "), metadata=((status.REQUEST_ID, "mine-1"),))
    assert details_of(caught) == {
        "ErrorInfo": error_details_pb2.ErrorInfo(reason="INVALID_ARGUMENT", domain="airlane"),
        "RequestInfo": error_details_pb2.RequestInfo(request_id="mine-1"),
        "BadRequest": error_details_pb2.BadRequest(
            field_violations=[{"field": "id", "description": "must not be empty"}]
        ),
    }


def test_rate_limit_says_how_long_to_wait(uss):
    slow = uss.stub(uss.token("slow", rate_per_s=0.001))
    slow.ListZones(pb.ListZonesRequest())
    with fails("RESOURCE_EXHAUSTED") as caught:
        slow.ListZones(pb.ListZonesRequest())
    details, trailers = details_of(caught), dict(caught.value.trailing_metadata())
    assert details["ErrorInfo"].reason == "RATE_LIMIT"
    assert details["RetryInfo"].retry_delay.ToTimedelta().total_seconds() == float(trailers[status.RETRY_AFTER_S])
    assert details["RequestInfo"].request_id == trailers[status.REQUEST_ID]


def test_wait_too_long_for_a_duration_is_still_a_rate_limit(uss):
    stopped = uss.stub(uss.token("stopped", rate_per_s=1e-30))
    stopped.ListZones(pb.ListZonesRequest())
    with fails("RESOURCE_EXHAUSTED") as caught:
        stopped.ListZones(pb.ListZonesRequest())
    assert details_of(caught)["RetryInfo"].retry_delay.seconds == 10**9


def test_quota_offers_no_time_to_retry(uss):
    with fails("RESOURCE_EXHAUSTED") as caught:
        uss.stub(uss.token("grounded", max_open_flights=0)).ComputePath(booking("a"))
    details = details_of(caught)
    assert (details["ErrorInfo"].reason, set(details)) == ("FLIGHT_QUOTA", {"ErrorInfo", "RequestInfo"})


def test_streams_carry_details_too(uss):
    stranger = uss.stub("unknown")
    for stream in (stranger.Watch(pb.WatchRequest()), stranger.StreamTelemetry(iter([]))):
        with fails("UNAUTHENTICATED") as caught:
            next(stream)
        assert details_of(caught)["ErrorInfo"].reason == "UNAUTHENTICATED"


@pytest.fixture
def strict(uss):
    """By default a client drops only some of the calls whose trailers pass 8 KiB. This one drops all."""
    with grpc.insecure_channel(uss.address, [("grpc.absolute_max_metadata_size", 8192)]) as channel:
        yield Stub(channel, uss.token(LONGEST_NAME))


def test_message_about_the_longest_names_is_cut_between_characters(strict):
    with fails("NOT_FOUND", f"{LONGEST_NAME} has no flight 🚁") as caught:
        strict.GetFlight(pb.GetFlightRequest(id=LONGEST_NAME), metadata=LONGEST_REQUEST_ID)
    assert caught.value.details().endswith("🚁")
    assert details_of(caught)["ErrorInfo"].reason == "NOT_FOUND"


def test_trailers_stay_under_8_kib_whatever_the_text(strict, monkeypatch):
    def refuse(*_, **__):
        """A stand-in for a check that quotes far more of its input than any does."""
        raise InvalidInput("🚁" * 5000, "🚁" * 5000)

    monkeypatch.setattr(Traffic, "book", refuse)
    with fails("INVALID_ARGUMENT", "🚁") as caught:
        strict.ComputePath(booking("a"), metadata=LONGEST_REQUEST_ID)
    assert set(details_of(caught)) == {"ErrorInfo", "RequestInfo", "BadRequest"}
    assert trailer_bytes(caught) < 8192
