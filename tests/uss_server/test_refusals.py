"""Orders that an operator's agent refused, in the history and the statistics."""

import pytest

from core.requests import Limit
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from tests.support.postgres import KINDS, new_database
from tests.support.uss import Uss
from tests.support.uss_calls import booking, city, fails, history, kinds, verified
from uss_server.rpc import refusals

TOO_FAR = {"reason": flights_pb2.REASON_BATTERY, "message": "too far"}


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("refusals")) as uss:
        yield uss


def refusal(id, **fields):
    return pb.ReportRefusalRequest(**{"id": id, "rejection": TOO_FAR, **fields})


def counts(stub):
    total = stub.GetStatistics(pb.GetStatisticsRequest()).total
    return total.approved, total.rejected


@pytest.mark.parametrize("kind", KINDS)
def test_refusal_counts_once_on_any_replica_until_its_id_gets_a_flight(kind, tmp_path):
    url = new_database(kind, tmp_path)
    with Uss(city(), url) as one, Uss(city(), url) as two:
        first, second = one.stub(one.token("acme")), two.stub(one.token("acme"))
        together = [stub.ReportRefusal(refusal("a", order_digest="1"), future=True) for stub in (first, second) * 3]
        assert [call.result().repeated for call in together].count(False) == 1
        assert not second.ReportRefusal(refusal("a", order_digest="2")).repeated
        assert counts(first) == (0, 1)
        assert first.ComputePath(booking("a")).HasField("flight")
        assert counts(second) == (1, 0)
        with fails("ALREADY_EXISTS", "id: a was already used"):
            second.ReportRefusal(refusal("a", order_digest="1"))
        assert kinds(history(second))[:3] == ["rejected", "rejected", "approved"]
    verified(url)


def test_refusal_is_an_ordinary_rejected_event(uss):
    stub, asked = uss.stub(uss.token("plain")), booking("ignored").request
    stub.ReportRefusal(refusal("a", request=asked))
    stub.ReportRefusal(refusal("b"))
    first, second = history(stub)
    assert (first.kind, first.operator, first.flight_id) == (flights_pb2.EVENT_KIND_REJECTED, "plain", "a")
    assert first.detail == "refused by the operator's agent: battery: too far"
    assert first.rejection == flights_pb2.Rejection(**TOO_FAR)
    assert (first.request.id, first.request.groups, second.request.id) == ("a", asked.groups, "b")
    assert stub.ReportRefusal(refusal("b")).repeated


def test_id_that_both_the_agent_and_the_uss_refused_counts_once(uss):
    stub, hopeless = uss.stub(uss.token("both")), {"limits": (Limit(0, 1, 1.0),)}
    stub.ReportRefusal(refusal("a"))
    assert stub.ComputePath(booking("a", **hopeless)).HasField("rejection")
    assert stub.ComputePath(booking("b", **hopeless)).HasField("rejection")
    stub.ReportRefusal(refusal("b"))
    assert counts(stub) == (0, 2)


def test_id_keeps_a_bounded_number_of_refusals(uss, monkeypatch):
    monkeypatch.setattr(refusals, "MAX_ATTEMPTS", 2)
    stub = uss.stub(uss.token("persistent"))
    assert [stub.ReportRefusal(refusal("a", order_digest=digest)).repeated for digest in "123"] == [False, False, True]
    assert len(history(stub)) == 2


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"id": " "}, "id: must not be empty"),
        ({"order_digest": "x" * 201}, "order_digest: has 201 characters"),
        ({"rejection": {}}, "rejection.reason: 0 is not a known value"),
        ({"rejection": TOO_FAR | {"message": "x" * 1001}}, "rejection.message: has 1,001 characters"),
        ({"rejection": TOO_FAR | {"message": "one\ntwo"}}, "rejection.message: must be one line"),
        ({"request": {"case": "x" * 201}}, "case: has 201 characters"),
    ],
)
def test_bad_refusal_is_named_and_not_stored(uss, fields, cause):
    stub = uss.stub(uss.token("careless"))
    with fails("INVALID_ARGUMENT", cause):
        stub.ReportRefusal(refusal(**{"id": "a", **fields}))
    assert not history(stub)
