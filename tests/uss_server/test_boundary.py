"""Bad and oversized input at the RPC boundary."""

import math
import re
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import grpc
import pytest
from google.protobuf.descriptor import FieldDescriptor
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from core import limits
from core.requests import Deadline, Limit, Priority
from core.wire import status
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from tests.support.uss import START_S, Stub, Uss, add_operators
from tests.support.uss_calls import (
    all_flights,
    booking,
    circle,
    city,
    fails,
    place,
    position_report,
    proposal,
    verified,
)
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess, is_healthy
from uss_server.errors import ServiceError
from uss_server.service import METHODS
from uss_server.store.operators import Operator, Role

SEEDED = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
FAULTS = ("INTERNAL", "UNKNOWN", "UNAVAILABLE")


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("boundary")) as uss:
        uss.token("acme", priority=Priority.EMERGENCY)
        yield uss
        verified(uss.url)


@pytest.fixture(scope="module")
def acme(uss):
    return uss.stub(uss.token("acme"))


def edited(message, path, value):
    """A copy with the field at a path such as "groups.0.dwell_s" set."""
    copy = type(message)()
    copy.CopyFrom(message)
    *parents, last = path.split(".")
    holder = copy
    for name in parents:
        holder = holder[int(name)] if name.isdigit() else getattr(holder, name)
    if last.isdigit():
        holder[int(last)] = value
    elif value is None:
        holder.ClearField(last)
    else:
        setattr(holder, last, value)
    return copy


@pytest.mark.parametrize(
    ("path", "value", "field", "cause"),
    [
        ("id", " ", "id", "must not be empty"),
        ("id", "a\0b", "id", "control characters"),
        ("id", "é" * 201, "id", "the limit is 200"),
        ("groups", None, "groups", "2 to 200 groups"),
        ("groups.1.waypoints", None, "groups[1].waypoints", "is empty"),
        ("groups.1.waypoints.0.lat", math.nan, "groups[1].waypoints[0]", "not nan"),
        ("groups.0.waypoints.0.lon", math.inf, "groups[0].waypoints[0]", "not inf"),
        ("groups.1.waypoints.0.lat", 25.9, "groups[1].waypoints[0]", "km from the map"),
        ("limits.0.from_group", 1, "limits[0]", "must come before"),
        ("limits.0.seconds", -math.inf, "limits[0].seconds", "not -inf"),
        ("deadlines.0.group", 7, "deadlines[0].group", "no group 7"),
        ("start_s", math.nan, "start", "not nan"),
        ("start_s", START_S + limits.HORIZON_S + 60, "start", "30 days"),
        ("priority", 17, "priority", "not a known value"),
    ],
)
def test_invalid_request_names_its_field_and_cause(acme, path, value, field, cause):
    ask = booking("bad", limits=(Limit(0, 1, 500.0),), deadlines=(Deadline(1, 500.0),))
    with fails("INVALID_ARGUMENT", cause) as caught:
        acme.ComputePath(edited(ask, f"request.{path}", value))
    assert caught.value.details().startswith(f"{field}: ")
    assert dict(caught.value.trailing_metadata())[status.FIELD] == field.encode()


def test_invalid_path_names_its_step(acme):
    ask = booking("path", dry_run=True)
    good = proposal(ask.request, acme.ComputePath(ask).plan)
    for path, value, text in (
        ("steps.4", 10**6, "[1].vertex: unknown vertex"),
        ("steps.5", 4, "[1].layer: unknown layer"),
        ("steps", None, "steps"),
        ("visits", None, "visits: must name"),
        ("visits.1.arrive_s", math.nan, "visits[1]"),
    ):
        with fails("INVALID_ARGUMENT", text):
            acme.ValidatePath(edited(good, path, value))
    assert acme.ValidatePath(edited(good, "steps.7", 99)).rejection.reason == flights_pb2.REASON_BAD_PATH


def test_bytes_that_are_no_message_are_invalid(uss, acme):
    raw = acme.channel.unary_unary("/airlane.v1.UssService/ComputePath")
    with fails("INVALID_ARGUMENT", "message: is not a valid airlane.v1.ComputePathRequest"):
        raw(b"\x0a\xff", metadata=[("authorization", f"Bearer {uss.token('acme')}")])


def paths_in(message, prefix=""):
    """Every scalar field that the message has or could have, with its descriptor."""
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        items = [(f".{index}", item) for index, item in enumerate(value[:9])] if field.is_repeated else [("", value)]
        for suffix, item in items:
            if field.message_type:
                yield from paths_in(item, f"{prefix}{field.name}{suffix}.")
            else:
                yield f"{prefix}{field.name}{suffix}", field


def values_for(field):
    near = st.sampled_from([0.0, 1.0, 30.0, 25.771, -80.189, START_S, START_S + 9, 86_400.0, 1e-300, 1e300])
    bits = {field.CPPTYPE_INT32: 31, field.CPPTYPE_ENUM: 31, field.CPPTYPE_INT64: 63}.get(field.cpp_type)
    if bits:
        return st.integers(-1, 5) | st.integers(-(2**bits), 2**bits - 1) | st.sampled_from([-(2**bits), 2**bits - 1])
    return {
        FieldDescriptor.CPPTYPE_DOUBLE: near | st.floats(),
        FieldDescriptor.CPPTYPE_UINT32: st.integers(0, 3) | st.just(2**32 - 1),
        FieldDescriptor.CPPTYPE_UINT64: st.integers(0, 3) | st.just(2**64 - 1),
        FieldDescriptor.CPPTYPE_BOOL: st.booleans(),
        FieldDescriptor.CPPTYPE_STRING: st.text(max_size=8) | st.sampled_from(["\0", "'; --", "9" * 300, "²"]),
    }[field.cpp_type]


@pytest.fixture(scope="module")
def examples(uss, acme):
    """A sound request for every call."""
    ask = booking("seed", limits=(Limit(0, 1, 500.0),), deadlines=(Deadline(1, 500.0),), depots=(place(0, 100),))
    ask.request.groups.insert(1, flights_pb2.Group(waypoints=ask.request.groups[1].waypoints, stop=2, dwell_s=3))
    plan = acme.ComputePath(edited(ask, "dry_run", True)).plan
    flying = acme.ComputePath(booking("flying", (0, 300), (300, 300))).flight
    waiting = booking("waiting", start_s=START_S + 500)
    acme.ComputePath(waiting)
    uss.advance(10)
    zone = circle("z", (300, 100), 20)
    corners = [{"lat": p.lat, "lon": p.lon} for p in (place(0, 200), place(30, 200), place(0, 230))]
    zone.zone.volumes.add(polygon={"outline": {"positions": corners}})
    shifted = proposal(ask.request, plan)
    shifted.steps[::3] = [tick + 10 for tick in shifted.steps[::3]]
    for visit in shifted.visits:
        visit.arrive_s, visit.depart_s = visit.arrive_s + 10, visit.depart_s + 10
    special = {
        "ComputePath": ask,
        "ValidatePath": shifted,
        "ChangeFlight": pb.ChangeFlightRequest(request=waiting.request, version=1),
        "AddZone": zone,
        "ListFlights": pb.ListFlightsRequest(states=[1]),
        "StreamTelemetry": pb.StreamTelemetryRequest(reports=[position_report(flying, START_S + 10)]),
    }
    plain = {name: method.request() for name, method in METHODS.items()}
    return {name: edited(one, "id", "waiting") if hasattr(one, "id") else one for name, one in plain.items()} | special


def call(uss, name, request):
    token = uss.authority() if METHODS[name].role is Role.AUTHORITY else uss.token("acme")
    try:
        response = uss.run(uss.server.service.call(name, request, token))
    except ServiceError as error:
        assert error.code.name not in FAULTS, request
        assert error.code.name != "INVALID_ARGUMENT" or error.message.startswith(f"{error.field}: ")
    else:
        if name == "AddZone":
            zone_id = pb.AddZoneRequest.FromString(request).zone.id
            with suppress(ServiceError):  # It may have expired.
                uss.run(uss.server.service.call("RemoveZone", pb.RemoveZoneRequest(id=zone_id), token))
        assert not re.search(r"\b(nan|inf)\n", str(response)) or name == "ListZones"


def test_any_values_in_any_call_get_an_answer_or_a_named_error(uss, examples):
    @settings(SEEDED, max_examples=400)
    @given(st.data())
    def check(data):
        call(uss, *draw_call(examples, data))

    check()


def draw_call(examples, data):
    rich = ["ComputePath", "ValidatePath", "AddZone", "StreamTelemetry", "ChangeFlight"]
    name = data.draw(st.sampled_from(rich) | st.sampled_from(sorted(examples)))
    request = examples[name]
    if name in rich[:2]:
        request = edited(request, "request.id", f"fuzz-{time.monotonic_ns()}")
    for _ in range(data.draw(st.integers(1, 3))):
        if paths := dict(paths_in(request)):
            path = data.draw(st.sampled_from(list(paths)))
            request = edited(request, path, data.draw(values_for(paths[path])))
    return name, request.SerializeToString()


@settings(SEEDED, max_examples=200)
@given(data=st.data())
def test_damaged_bytes_get_an_answer_or_a_named_error(uss, examples, data):
    name = data.draw(st.sampled_from(sorted(examples)))
    wire = examples[name].SerializeToString()
    at, cut = data.draw(st.integers(0, len(wire))), data.draw(st.integers(0, 3))
    call(uss, name, wire[:at] + data.draw(st.binary(max_size=3)) + wire[at + cut :])


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_stated_limits_refuse_clearly_under_a_memory_cap(tmp_path):
    url = tmp_path / "uss.db"
    tokens = add_operators(url, "acme", Operator("authority", Role.AUTHORITY))
    with (
        UssProcess(map_file(tmp_path), url, "--work-budget", "2000") as process,
        grpc.insecure_channel(process.address) as channel,
    ):
        acme, authority = (Stub(channel, token) for token in tokens)
        acme.ComputePath(booking("first", start_s=time.time() + limits.HORIZON_S - 600))
        used = int(re.search(r"VmData:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024
        resource.prlimit(process.pid, resource.RLIMIT_DATA, (used + 512 * 2**20,) * 2)

        def flooded(message, field, *, count=1_000_000):
            """A repeated field of empty messages is the most objects that a few bytes can ask for."""
            message.MergeFromString(bytes([message.DESCRIPTOR.fields_by_name[field].number << 3 | 2, 0]) * count)

        for holder, field, text in (
            (lambda ask: ask.request, "groups", "groups: has 1,000,002 groups, the limit is 200"),
            (lambda ask: ask.request.groups[1], "waypoints", "waypoints, the limit is 2,000"),
            (lambda ask: ask.request, "limits", "limits, the limit is 1,000"),
            (lambda ask: ask.request, "depots", "depots: has 1,000,000"),
        ):
            flooded(holder(ask := booking("big")), field)
            with fails("INVALID_ARGUMENT", text):
                acme.ComputePath(ask)
        zone = pb.AddZoneRequest(zone={"id": "z"})
        flooded(zone.zone.volumes.add().polygon.outline, "positions")
        with fails("INVALID_ARGUMENT", "vertices, the limit is 20,000"):
            authority.AddZone(zone)
        flooded(reports := pb.StreamTelemetryRequest(), "reports")
        with fails("INVALID_ARGUMENT", "reports, the limit is 2,000"):
            list(acme.StreamTelemetry(iter([reports])))
        with fails("INVALID_ARGUMENT", "steps, the limit is 100,000"):
            acme.ValidatePath(pb.ValidatePathRequest(request={"id": "long"}, steps=[0] * 3 * 100_001))
        with fails("RESOURCE_EXHAUSTED", "larger than max"):
            acme.ComputePath(booking("x" * limits.MAX_MESSAGE_BYTES))
        with fails("INVALID_ARGUMENT", "30 days"):
            acme.ComputePath(booking("far", start_s=time.time() + limits.HORIZON_S + 600))
        tour = booking("tour", end=(300, 300))
        tour.request.groups.extend(list(tour.request.groups) * 99)
        assert acme.ComputePath(tour).rejection.reason == flights_pb2.REASON_WORK_BUDGET
        assert is_healthy(process.address)
        assert [flight.request.id for flight in all_flights(acme)] == ["first"]
