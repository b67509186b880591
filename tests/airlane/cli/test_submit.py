import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from core.formats.times import iso_time
from operator_client import Client
from tests.support.operator import (
    START_S,
    STREET,
    block,
    dead_address,
    delivery_for,
    read_lines,
    run_airlane,
    trip,
    write_orders,
)
from tests.support.uss import Uss


@pytest.fixture
def uss(tmp_path, monkeypatch):
    with Uss(STREET, tmp_path) as server:
        monkeypatch.setenv("AIRLANE_SERVER", server.address)
        monkeypatch.setenv("AIRLANE_TOKEN", server.token("acme"))
        yield server


def at(east, north=0):
    return f"{block(east, north).lat},{block(east, north).lon}"


def answers(path):
    """Without what a take-off changes."""
    return sorted(json.dumps([x.get(key) for key in ("id", "status", "reason", "sorties")]) for x in read_lines(path))


@pytest.mark.parametrize("options", [(), ("--concurrency", 8, "--request-type", "tentative"), ("--no-local-check",)])
def test_every_line_gets_an_answer_and_a_second_run_repeats_it(uss, tmp_path, capsys, options):
    orders = [delivery_for(1 + n % 4, f"order-{n}", start_s=START_S + 60) for n in range(12)]
    orders += [trip("twice"), trip("twice", 1), delivery_for(4, "far", chargers=()), '{"id": "bad"}']
    requests, out = write_orders(tmp_path / "orders.jsonl", orders), tmp_path / "flights.jsonl"
    result = run_airlane(capsys, "submit", requests, "--out", out, "--json", *options)
    assert result.status == 2
    assert [result.json[key] for key in ("requests", "approved", "rejected", "invalid")] == [16, 13, 1, 2]
    first = answers(out)
    assert [line["status"] for line in read_lines(out) if line["id"] == "twice"] == ["approved", "invalid"]
    assert next(line for line in read_lines(out) if line["id"] == "far")["reason"].startswith("battery: the shortest")
    assert run_airlane(capsys, "verify", out).status == 0
    run_airlane(capsys, "submit", requests, "--out", out, *options)
    assert answers(out) == first
    flown = {line["id"]: line["sorties"] for line in read_lines(out) if line["status"] == "approved"}
    uss.advance(3600)
    counts = run_airlane(capsys, "submit", requests, "--out", out, "--json", *options).json
    assert [counts[key] for key in ("approved", "ended", "rejected", "invalid")] == [0, 13, 1, 2]
    assert {line["id"]: line["sorties"] for line in read_lines(out) if line["status"] == "ended"} == flown
    run_airlane(capsys, "export", "--out", out)
    assert {line["id"]: line["sorties"] for line in read_lines(out) if line["status"] == "approved"} == flown


@pytest.mark.parametrize("request_type", ["groups", "tentative"])
def test_a_cancelled_or_replaced_plan_is_neither_repeated_nor_exported(uss, tmp_path, capsys, request_type):
    orders = [trip("gone", 0, 2, start_s=START_S + 600), trip("moved", 4, 6, start_s=START_S + 600)]
    requests, old, new = write_orders(tmp_path / "orders.jsonl", orders), tmp_path / "old", tmp_path / "new"
    run_airlane(capsys, "submit", requests, "--out", old, "--request-type", request_type)
    with Client(uss.address, os.environ["AIRLANE_TOKEN"]) as client:
        client.cancel("gone")
        client.change(replace(orders[1], start_s=START_S + 900), version=1)
    said = run_airlane(capsys, "submit", requests, "--out", new, "--request-type", request_type).out
    assert "1 approved, 0 rejected, 0 invalid, 1 cancelled" in said
    gone, moved = read_lines(new)
    assert (gone["status"], "sorties" in gone) == ("cancelled", False)
    assert (moved["status"], moved["version"], moved["sorties"][0][0][0]) == ("approved", 2, START_S + 900)
    for files in ((new, "--server", ""), (old, new, "--server", ""), (old,)):
        refused = run_airlane(capsys, "export", *files, "--id", "gone", "--out", tmp_path / "gone.plan")
        assert (refused.status, "'gone' has no trajectory (cancelled" in refused.err) == (2, True)
        said = run_airlane(capsys, "export", *files, "--format", "plan", "--out", f"{tmp_path}/missions/").err
        assert re.findall(r"'(\w+)': start the mission at (\S+);", said) == [("moved", iso_time(START_S + 900))]
    assert [path.name for path in tmp_path.rglob("*.plan")] == ["moved.plan"]
    assert (
        "may be out of date"
        in run_airlane(capsys, "export", old, "--server", "", "--id", "gone", "--format", "wpl").err
    )


def test_plan_tells_a_repeated_order_that_its_flight_is_cancelled(uss, capsys):
    words = ("plan", "--from", at(0), "--to", at(2), "--id", "a", "--start", iso_time(START_S + 600))
    run_airlane(capsys, *words)
    run_airlane(capsys, "flight", "cancel", "a")
    assert run_airlane(capsys, *words).out.startswith("a: cancelled; ")


def test_with_an_empty_cache_deliveries_are_checked_and_booked_without_compiling(uss, tmp_path, capsys):
    orders = [delivery_for(n, f"order-{n}", start_s=START_S + 60) for n in (1, 4)] + [
        delivery_for(4, "far", chargers=())
    ]
    requests, cold, warm = write_orders(tmp_path / "orders.jsonl", orders), tmp_path / "cold", tmp_path / "warm"
    command = [sys.executable, "-m", "airlane", "submit", requests, "--out", cold]
    ran = subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, capture_output=True)
    assert (ran.returncode, ran.stderr, list((tmp_path / "cache").glob("*/*"))) == (0, b"", [])
    assert [line["status"] for line in read_lines(cold)] == ["approved", "approved", "rejected"]
    run_airlane(capsys, "submit", requests, "--out", warm)
    assert read_lines(cold) == read_lines(warm)


def test_answers_before_a_failure_are_kept(uss, tmp_path, capsys):
    requests, out = write_orders(tmp_path / "orders.jsonl", [trip(f"t{n}") for n in range(9)]), tmp_path / "out.jsonl"
    token = uss.token("small", max_open_flights=3)
    result = run_airlane(capsys, "submit", requests, "--out", out, "--token", token, "--concurrency", 4)
    assert result.status == 1
    assert "submit the same file again" in result.err
    with Client(uss.address, token) as client:
        assert {line["id"] for line in read_lines(out)} == {flight.request.id for flight in client.flights()}
    assert len(read_lines(out)) == 3


def test_an_earlier_flights_file_survives_a_run_that_cannot_start(uss, tmp_path, capsys):
    requests, out = write_orders(tmp_path / "orders.jsonl", [trip("a")]), write_orders(tmp_path / "out", ["earlier"])
    with dead_address() as dead:
        for options, message in (
            (("--server", dead, "--wait", 0), "no answer from"),
            (("--token", "airlane_wrong"), "token"),
            (("--token", uss.authority()), "only operators"),
        ):
            result = run_airlane(capsys, "submit", requests, "--out", out, *options)
            assert (result.status, out.read_text()) == (1, "earlier\n")
            assert message in result.err


def test_plan_books_one_flight_without_a_file(uss, capsys):
    route = ("--from", at(0), "--via", at(2, 1), "--via", f"{at(9)};{at(3)}", "--to", at(5), "--id", "tour")
    route += ("--stop", "hover", "--dwell", 5)
    assert "not booked" in run_airlane(capsys, "plan", *route, "--dry-run").out
    assert run_airlane(capsys, "flight", "list", "--json").json == []
    visits = run_airlane(capsys, "plan", *route, "--json").json["visits"]
    assert [(v["waypoint"], v["depart"] - v["arrive"]) for v in visits] == [(0, 0), (0, 5), (1, 5), (0, 0)]
    late = run_airlane(capsys, "plan", "--from", at(0), "--to", at(9), "--deadline", 10)
    assert (late.status, "rejected; deadline" in late.out) == (0, True)


@pytest.mark.parametrize(
    ("to", "message"),
    [("25.7", "--to: '25.7' is not LAT,LON"), ("-80.19,25.77", "are lat and lon swapped?"), (at(20), "--to: 800 m")],
)
def test_plan_names_the_option_that_is_wrong(uss, capsys, to, message):
    result = run_airlane(capsys, "plan", "--from", at(0), "--to", to)
    assert result.status == 2
    assert message in result.err
