"""`airlane submit` with many orders under way."""

import random
import threading
import time

from airlane import submission
from core.maps.mapfile import save_map
from core.requests import Deadline
from operator_client import Client
from tests.support.operator import START_S, STREET, read_lines, run_airlane, trip, write_orders
from tests.support.uss import Uss, add_operators
from tests.support.uss_process import UssProcess, wait_for


def crowd(count, start_s, every_s):
    draw = random.Random(1)
    deadlines = (Deadline(1, 110),)
    return [
        trip(f"t{n}", *draw.sample(range(13), 2), start_s=start_s + n * every_s, deadlines=deadlines)
        for n in range(count)
    ]


def test_group_requests_get_the_flights_that_simulate_gives_them(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(submission, "SLICE_S", 0.0002)
    requests = write_orders(tmp_path / "orders.jsonl", crowd(300, START_S + 600, 0.25))
    save_map(STREET, tmp_path / "city")
    run_airlane(capsys, "simulate", requests, "--map", tmp_path / "city", "--out", tmp_path / "simulated")
    with Uss(STREET, tmp_path) as uss:
        options = ("--server", uss.address, "--token", uss.token("acme"), "--concurrency", 64)
        assert run_airlane(capsys, "submit", requests, "--out", tmp_path / "submitted", *options).status == 0
    simulated, submitted = (
        {line["id"]: line | {"operator": ""} for line in read_lines(tmp_path / name)}
        for name in ("simulated", "submitted")
    )
    assert submitted == simulated
    assert {line.get("reason", "").partition(":")[0] for line in submitted.values()} == {"", "deadline", "no_route"}


def test_nothing_is_lost_or_doubled_when_the_server_is_killed_in_mid_stream(tmp_path, capsys):
    save_map(STREET, tmp_path / "city")
    (token,) = add_operators(tmp_path / "uss.db", "acme")
    orders, out = crowd(1200, int(time.time()) + 7200, 5), tmp_path / "flights.jsonl"
    requests, servers, answered = write_orders(tmp_path / "orders.jsonl", orders), [], []

    def kill_and_restart():
        wait_for(lambda: out.exists() and out.stat().st_size, "the first answers")
        first.kill()
        answered.append(out.read_bytes().count(b"\n"))
        servers.append(UssProcess(tmp_path / "city", tmp_path / "uss.db", listen=first.address))

    with UssProcess(tmp_path / "city", tmp_path / "uss.db", "--rate", "400") as first:
        killer = threading.Thread(target=kill_and_restart)
        killer.start()
        options = ("--server", first.address, "--token", token, "--concurrency", 64)
        result = run_airlane(capsys, "submit", requests, "--out", out, *options)
        killer.join()
    with servers[0], Client(first.address, token) as client:
        flights, events = list(client.flights()), [event.flight_id for event in client.history()]
    lines = read_lines(out)
    assert (result.status, answered[0] < len(orders)) == (0, True)
    assert sorted(line["id"] for line in lines) == sorted(events) == sorted(order.id for order in orders)
    assert {line["id"]: line["sorties"] for line in lines if line["status"] == "approved"} == {
        flight.request.id: [sortie.tolist() for sortie in flight.plan.sorties] for flight in flights
    }
    assert run_airlane(capsys, "verify", out).status == 0
