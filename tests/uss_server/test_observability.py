"""Metrics and the log."""

import json
import logging
import os
import signal
import time
import urllib.request

import grpc
from prometheus_client.parser import text_string_to_metric_families

from core.requests import Limit
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from tests.support.uss import ANY_PORT, START_S, Stub, Uss, add_operators
from tests.support.uss_calls import booking, city, fails
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess
from uss_server.logs import BACKLOG_LINES, BackgroundHandler


def test_metrics_count_decisions_and_flights_and_name_no_operator(tmp_path):
    with Uss(city(), tmp_path, metrics=ANY_PORT) as uss:
        acme = uss.stub(uss.token("acme"))
        for ask in (booking("a"), booking("a"), booking("b", start_s=START_S + 500)):
            acme.ComputePath(ask)
        acme.ComputePath(booking("c", limits=(Limit(0, 1, 5.0),)))
        uss.advance(5)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = opener.open(f"http://127.0.0.1:{uss.server.metrics_port}/metrics", timeout=10).read().decode()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    values = {(sample.name.removeprefix("airlane_"), *sample.labels.values()): sample.value for sample in samples}
    expected = {
        ("decisions_total", "approved"): 2,
        ("decisions_total", "limit"): 1,
        ("decisions_total", "no_route"): 0,
        ("call_seconds_count", "OK", "ComputePath"): 4,
        ("open_flights",): 2,
        ("active_flights",): 1,
        ("queue_depth",): 0,
        ("healthy",): 1,
    }
    assert {key: values[key] for key in expected} == expected
    assert {("replica_lag_events",), ("replica_lag_seconds",)} <= values.keys()
    assert "acme" not in text


def test_log_is_json_with_request_ids_and_never_a_token(tmp_path):
    url = tmp_path / "uss.db"
    (token,) = add_operators(url, "acme")
    with (
        UssProcess(map_file(tmp_path), url, "--log-level", "debug") as process,
        grpc.insecure_channel(process.address) as channel,
    ):
        acme = Stub(channel, token)
        acme.ComputePath(booking('say "hi"', start_s=time.time() + 500), metadata=((status.REQUEST_ID, "trace-1"),))
        with fails("NOT_FOUND"):
            acme.GetFlight(pb.GetFlightRequest(id=token), metadata=((status.REQUEST_ID, token),))
        with fails("UNAUTHENTICATED") as refused:
            Stub(channel, token[:-1]).ListZones(pb.ListZonesRequest())
        process.signal(signal.SIGINT)
        assert process.wait() == 0
    assert token[8:40] not in process.log
    calls = {line.get("request_id"): line for line in map(json.loads, process.log.splitlines())}
    assert calls["trace-1"].items() >= {"method": "ComputePath", "operator": "acme", "id": 'say "hi"'}.items()
    assert calls[dict(refused.value.trailing_metadata())[status.REQUEST_ID]]["code"] == "UNAUTHENTICATED"


def test_log_that_nobody_reads_drops_lines_rather_than_block():
    reading, writing = os.pipe()
    handler = BackgroundHandler(writing)
    for _ in range(BACKLOG_LINES + 2000):
        handler.emit(logging.makeLogRecord({"msg": "x" * 100, "levelname": "INFO"}))
    with os.fdopen(reading) as pipe:
        assert json.loads(pipe.readline())["message"] == "x" * 100
    handler.close()
