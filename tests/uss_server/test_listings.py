"""The history by kind and backwards, and the latest reports."""

import pytest

from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from operator_client import Client
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import booking, city, fails, history, kinds, position_report, send_reports

REJECTED, CANCELLED = flights_pb2.EVENT_KIND_REJECTED, flights_pb2.EVENT_KIND_CANCELLED


def test_history_is_filtered_by_kind_and_paged_backwards(tmp_path):
    with Uss(city(), tmp_path) as uss:
        stub = uss.stub(uss.token("acme"))
        assert not history(stub, newest_first=True)
        for name in "abcde":
            stub.ReportRefusal(pb.ReportRefusalRequest(id=name, rejection={"reason": flights_pb2.REASON_LIMIT}))
            stub.ComputePath(booking(name, start_s=START_S + 1000))
        stub.CancelFlight(pb.CancelFlightRequest(id="a"))
        assert kinds(history(stub, kinds=[CANCELLED, REJECTED])) == ["rejected"] * 5 + ["cancelled"]
        assert history(stub, newest_first=True) == history(stub)[::-1]
        ask, pages = pb.ListAuditEventsRequest(kinds=[REJECTED], newest_first=True, page_size=2), []
        for _ in range(4):
            page = stub.ListAuditEvents(ask)
            pages.append(("".join(event.flight_id for event in page.events), page.more))
            ask.cursor = page.cursor
        assert pages == [("ed", True), ("cb", True), ("a", False), ("", False)]
        with fails("INVALID_ARGUMENT", "kinds: 99 is not a known value"):
            history(stub, kinds=[99])


@pytest.mark.parametrize("kind", KINDS)
def test_any_replica_lists_the_last_report_of_each_open_flight(kind, tmp_path):
    url = new_database(kind, tmp_path)
    with Uss(city(), url) as one, Uss(city(), url, clock=one.clock) as two:
        acme, rival = one.stub(one.token("acme")), one.stub(one.token("rival"))
        own = acme.ComputePath(booking("own")).flight
        other = rival.ComputePath(booking("other", (0, 300), (300, 300))).flight
        acme.ComputePath(booking("silent", start_s=START_S + 1000))
        for _ in range(2):
            one.advance(2)
            send_reports(acme, position_report(own, one.clock()))
            send_reports(rival, position_report(other, one.clock()))

        def listed(token, **fields):
            reports = two.stub(token).ListReports(pb.ListReportsRequest(**fields)).reports
            assert all(report.telemetry.time_s == START_S + 4 for report in reports)
            assert all(report.state == flights_pb2.FLIGHT_STATE_ACTIVATED for report in reports)
            return [(report.operator, report.id) for report in reports]

        with Client(two.address, one.token("acme")) as client:
            assert client.last_reports() == {("acme", "own"): client.last_report("own")}
        assert listed(one.token("acme")) == listed(one.authority(), operator="acme") == [("acme", "own")]
        assert listed(one.authority()) == [("acme", "own"), ("rival", "other")]
        acme.EndFlight(pb.EndFlightRequest(id="own"))
        assert listed(one.authority()) == [("rival", "other")]
