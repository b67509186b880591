"""--timezone, and the notice for a start that is long past."""

import json
from functools import partial

import pytest

from airlane.cli.times import clock, with_local_times
from core.limits import LATEST_TIME_S
from core.requests import Deadline
from operator_client.past_starts import past_start_notices
from tests.support.operator import START_S, STREET, block, read_lines, run_airlane, trip, write_orders
from tests.support.uss import Uss

NEW_YORK = ("--timezone", "America/New_York")


def at(east):
    return f"{block(east).lat},{block(east).lon}"


@pytest.fixture
def uss(tmp_path, monkeypatch):
    with Uss(STREET, tmp_path) as server:
        monkeypatch.setenv("AIRLANE_SERVER", server.address)
        monkeypatch.setenv("AIRLANE_TOKEN", server.token("acme"))
        yield server


@pytest.fixture
def run(uss, capsys):
    return partial(run_airlane, capsys)


def test_commands_read_and_print_local_time_and_leave_json_in_utc(uss, run, tmp_path, monkeypatch):
    flights, later, authority = tmp_path / "a.jsonl", tmp_path / "b.jsonl", ("--token", uss.authority())
    plan = ("plan", "--from", at(0), "--to", at(4), "--start", "2027-01-05 09:10", *NEW_YORK)
    assert "2027-01-05T09:10:00-05:00" in run(*plan, "--id", "a", "-o", flights).out
    assert read_lines(flights)[0]["visits"][0]["depart"] == START_S + 600
    run(*plan, "--id", "b", "-o", later)
    run("zone", "add", "--centre", at(12), "--radius", 20, "--end", "2027-01-05 09:30", *NEW_YORK, *authority)
    for words, time in (
        (("flight", "list"), "09:10:00"),
        (("flight", "show", "a"), "09:10:00"),
        (("flight", "history", "a"), "09:00:00"),
        (("watch", "--cursor", 0, "--count", 1), "09:00:00"),
        (("audit",), "09:00:00"),
        (("zone", "list"), "09:30:00"),
        (("verify", flights, later), "09:10:"),
    ):
        in_utc, local = run(*words).out, run(*words, *NEW_YORK).out
        assert ("T14:" in in_utc, "-05:00" in in_utc) == (True, False)
        assert (f"2027-01-05T{time}" in local, "-05:00" in local, "T14:" in local) == (True, True, False)
        assert run(*words, "--json", *NEW_YORK).out == run(*words, "--json").out
    monkeypatch.setenv("AIRLANE_TIMEZONE", "Asia/Kolkata")
    assert "T19:40:00+05:30" in run("flight", "list").out
    assert "T14:10:00Z" in run("flight", "list", "--timezone", "UTC").out
    assert "mission at 2027-01-05T19:40:00+05:30;" in run("export", flights, "-o", tmp_path / "a.plan").err
    uss.advance(605)
    assert run("telemetry", "a", "--at", at(0), "--height", 20, "--time", "2027-01-05 19:40:04").status == 0
    inside = run("zone", "add", "--centre", at(0), "--radius", 150, "--dry-run", *authority).out
    assert "inside until 2027-01-05T19:4" in inside


def test_an_unknown_zone_is_refused_before_anything_is_booked(run, monkeypatch):
    monkeypatch.setenv("AIRLANE_TIMEZONE", "Mars/Olympus")
    refused = run("plan", "--from", at(0), "--to", at(4))
    assert (refused.status, "AIRLANE_TIMEZONE: 'Mars/Olympus' is not a time zone" in refused.err) == (2, True)
    assert run("flight", "list", "--json", *NEW_YORK).json == []


def test_the_offset_follows_summer_time_and_the_end_of_time_has_none():
    assert clock(START_S + 180 * 86_400 + 0.7, "America/New_York") == "2027-07-04T10:00:00-04:00"
    assert clock(START_S, "Europe/London") == "2027-01-05T14:00:00+00:00"
    assert clock(LATEST_TIME_S, "Asia/Tokyo") == "9999-12-31T23:59:59Z"


def test_a_time_in_an_id_is_not_converted():
    said = with_local_times("'2027-01-05T14:00:00Z': start at 2027-01-05T14:00:00.500000Z; go", "+01:00")
    assert said == "'2027-01-05T14:00:00Z': start at 2027-01-05T15:00:00.500000+01:00; go"


@pytest.mark.parametrize(
    ("age_s", "words"), [(300, None), (301, "5 minutes"), (3600, "60 minutes"), (18_000, "5 hours"), (1e6, "12 days")]
)
def test_a_start_is_long_past_after_five_minutes(age_s, words):
    notices = past_start_notices([trip("a", start_s=START_S - age_s), trip("b")], START_S)
    assert [notice.partition(" in the past")[0] for notice in notices] == [f"the start of 'a' is {words}"] * bool(words)


def test_a_file_gets_one_notice_and_a_booked_order_outlives_its_deadline(uss, run, tmp_path):
    due = {"deadlines": (Deadline(1, 600),)}
    orders = [trip("expired", start_s=START_S - 7200, **due), trip("old", start_s=START_S - 900)]
    orders += [trip("prompt", 6, 9, start_s=START_S, **due), '{"id": "bad"}']
    requests, out = write_orders(tmp_path / "orders.jsonl", orders), tmp_path / "flights.jsonl"
    said = run("submit", requests, "-o", out).err
    assert said.count("in the past") == 1
    assert "2 orders have a start in the past by the USS's clock, up to 2 hours ('expired')" in said
    assert [line["status"] for line in read_lines(out)] == ["rejected", "approved", "approved", "invalid"]
    assert read_lines(out)[0]["reason"].startswith("deadline: ")
    assert {line["operator"] for line in read_lines(out)} == {"acme"}
    uss.advance(3600)
    for request_type in ("groups", "tentative"):
        run("submit", requests, "-o", out, "--request-type", request_type)
        assert [line["status"] for line in read_lines(out)] == ["rejected", "ended", "ended", "invalid"]


def test_plan_and_change_notice_a_past_start(run):
    past, route = ("--start", "2027-01-05T09:00:00Z"), ("--from", at(0), "--to", at(4))
    assert run("plan", *route, "--id", "a", "--start", "2027-01-05T15:00:00Z").err == ""
    assert "the start of 'a' is 5 hours in the past" in run("flight", "change", "a", *past).err
    assert "the start of 'b' is 5 hours in the past" in run("plan", *route, "--id", "b", *past).err


def test_the_daemon_notices_each_file_once_and_reports_its_refusals(uss, run, tmp_path, monkeypatch):
    (folder := tmp_path / "orders").mkdir()
    (config := tmp_path / "agent.toml").write_text('timezone = "Asia/Kolkata"')
    monkeypatch.setenv("AIRLANE_TIMEZONE", "America/New_York")
    write_orders(folder / "one, late.jsonl", [trip(f"a{n}", start_s=START_S - 900) for n in range(3)])
    write_orders(folder / "two.jsonl", [trip("b", start_s=START_S - 7200), trip("c", deadlines=(Deadline(1, 5),))])
    lines = run("agent", config, "--once").err.splitlines()
    assert sorted(line.partition("+05:30 ")[2].partition(" in the past")[0] for line in lines if "past" in line) == [
        "one, late.jsonl: 3 orders have a start",
        "two.jsonl: the start of 'b' is 2 hours",
    ]
    assert json.loads((tmp_path / "state" / "refused" / "c.json").read_text())["operator"] == "acme"
    assert "refused by the operator's agent: deadline" in run("flight", "history", "c").out
