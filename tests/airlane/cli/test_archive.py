"""`airlane db archive`, and the commands that meet archives."""

import gzip
import json
import shutil
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.errors import AirlaneError, InvalidInput
from core.wire.generated import uss_pb2 as pb
from tests.support.archives import archive, fill, tamper
from tests.support.uss import START_S, Clock, Uss
from tests.support.uss_calls import booking, city, place
from uss_server.store.errors import BrokenHistory

FIRST, SECOND = Path("uss-0001.archive"), Path("uss-0002.archive")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIRLANE_DB", "uss.db")


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("filled")) as uss:
        fill(uss)
    return uss.url


@pytest.fixture
def archived(filled):
    """The first archive has events 6 to 8, and the second 3, 4 and 9."""
    shutil.copyfile(filled, "uss.db")
    archive("uss.db", before_s=START_S + 1)
    archive("uss.db")


def airlane(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def lines(words):
    return [json.loads(line) for line in airlane(words).stdout.splitlines()]


def test_month_old_flights_move_and_are_read_back_and_not_booked_again(monkeypatch):
    month_ago_s = time.time() - 31 * 86_400
    groups = [{"waypoints": [{"lat": at.lat, "lon": at.lon}]} for at in (place(0, 0), place(300, 300))]
    Path("orders.jsonl").write_text("".join(json.dumps({"id": f"o{n}", "groups": groups}) + "\n" for n in range(60)))
    with Uss(city(), "uss.db", clock=Clock(month_ago_s)) as uss:
        monkeypatch.setenv("AIRLANE_SERVER", uss.address)
        monkeypatch.setenv("AIRLANE_TOKEN", uss.token("acme"))
        airlane("submit orders.jsonl --out first.jsonl")
        uss.advance(3600)
        uss.advance(2 * 86_400)
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("recent", start_s=uss.clock() + 500))
        acme.CancelFlight(pb.CancelFlightRequest(id="recent"))
        exported, events = lines("export"), lines("audit --json")
        assert "Nothing to archive" in airlane("db archive --older-than 5w").stdout
        (planned,) = lines("db archive --dry-run --json")
        assert not FIRST.exists() and lines("audit --json") == events
        (moved,) = lines("db archive --json")
        for result in (planned, moved):
            assert (result["flights"], result["events"], result["files"]) == (60, 180, [str(FIRST.absolute())])
        assert moved["database_bytes_after"] < moved["database_bytes_before"] / 2
        assert "Nothing to archive" in airlane(f"db archive {FIRST}").stdout

        assert lines("export") == [] and "has archived flights" in airlane("export").stderr
        assert sorted(lines(f"export {FIRST}"), key=str) == sorted(exported, key=str)
        assert lines(f"audit --json --archive {FIRST}") + lines("audit --json") == events
        assert [event["kind"] for event in lines(f"audit --json --archive {FIRST} --flight o7")][-1] == "ended"
        assert "has archived flights" in airlane("audit").stderr
        assert "changes may be missing" in airlane("watch --cursor 0 --count 1").stderr
        assert "60" in airlane(f"verify {FIRST}").stdout
        assert "a backup does not hold" in airlane("db backup backup.db").stderr

        airlane("submit orders.jsonl --out again.jsonl")
        answers = [json.loads(line) for line in Path("again.jsonl").read_text().splitlines()]
        assert [(x["status"], x["reason"]) for x in answers] == [
            ("ended", "ended, and moved to the USS's archive 1")
        ] * 60
        assert lines("audit verify --json")[0]["events"] == len(events)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--older-than 30", "--older-than: must be a number with the unit"),
        ("--older-than -1d", "--older-than: must be"),
        ("--older-than 1d --before 2027-01-01T00:00Z", "give one of them"),
        ("--before soon", "--before"),
        ("no/such/file --before 2030-01-01T00:00Z", "its folder does not exist"),
        ("uss.db --before 2030-01-01T00:00Z", "exists already"),
        ("uss.db --before 2030-01-01T00:00Z --dry-run", "exists already"),
    ],
)
def test_bad_arguments_are_named(filled, words, message):
    shutil.copyfile(filled, "uss.db")
    with pytest.raises(InvalidInput, match=message):
        airlane(f"db archive {words}")


def test_verify_finds_moved_archives_and_says_what_it_could_not_check(archived):
    assert "The history is intact: 9 events" in airlane("audit verify").stdout
    Path("cold").mkdir()
    SECOND.rename("cold/renamed")
    Path("cold/notes").write_text("other files do not matter")
    with pytest.raises(AirlaneError, match="archive 2 not found"):
        airlane("audit verify")
    told = airlane("audit verify --allow-missing").stdout
    assert "3 of 9 events could not be checked" in told and "NOT CHECKED" in told and "history is intact" not in told
    for named in ("cold", "cold/renamed"):
        assert lines(f"audit verify --json --archive {named}")[0]["unchecked_events"] == 0
    with pytest.raises(BrokenHistory, match="rewritten"):
        airlane(f"audit verify --archive cold --anchor 3:{'0' * 64}")


@pytest.mark.parametrize(
    ("edit", "finding"),
    [
        (lambda rows: [rows[0], rows[1].replace(b"acme", b"acne"), *rows[2:]], "event 6 or its plan was edited"),
        (lambda rows: [rows[0], rows[2], rows[1], rows[3]], "event 6 is out of order"),
        (lambda rows: rows[:-1], "is not this database's archive 1"),
        (lambda rows: [rows[0].replace(b':1,"prev', b':7,"prev'), *rows[1:]], "has made no such archive"),
        (lambda rows: [*rows, b"[]\n"], "is damaged"),
        (lambda rows: rows[1:], "is not an archive"),
        (lambda _: gzip.decompress(SECOND.read_bytes()).splitlines(True), "is not this database's archive 2"),
    ],
)
def test_verify_finds_an_altered_archive(archived, edit, finding):
    FIRST.write_bytes(gzip.compress(b"".join(edit(gzip.decompress(FIRST.read_bytes()).splitlines(True)))))
    with pytest.raises(BrokenHistory, match=finding):
        airlane("audit verify --allow-missing")


def test_verify_finds_an_archive_that_is_cut_short_or_in_anothers_place(archived):
    FIRST.write_bytes(FIRST.read_bytes()[:-5])
    with pytest.raises(BrokenHistory, match="cut short"):
        airlane("audit verify")
    shutil.copyfile(SECOND, FIRST)
    with pytest.raises(BrokenHistory, match="should be archive 1, but is archive 2"):
        airlane("audit verify")


@pytest.mark.parametrize(
    ("script", "finding"),
    [
        ("DELETE FROM events WHERE sequence = 5", "event 5 was removed"),
        ("UPDATE events SET kind = 'ended' WHERE sequence = 5", "event 5 or its plan was edited"),
        ("UPDATE events SET sequence = 6 WHERE sequence = 5", "event 5 was removed"),
        ("CREATE TEMP TABLE t AS SELECT * FROM events WHERE sequence = 5; UPDATE t SET sequence = 6;"
         "INSERT INTO events SELECT * FROM t", "event 6 was put back after archive 1"),
        ("DELETE FROM archived_ranges WHERE archive = 1", "events 6 to 8 were removed"),
        ("UPDATE archived_ranges SET previous_hash = hash WHERE archive = 1", "archive 1 does not continue"),
        ("UPDATE archived_ranges SET archive = 3 - archive", "does not hold the events that the database lacks"),
        ("DELETE FROM archives WHERE number = 1", "the record of archive 1 was removed"),
        ("DELETE FROM archived_answers WHERE flight_id = 'flown'", "the archived id flown of acme"),
        ("UPDATE archived_answers SET digest = 'x' WHERE flight_id = 'hopeless'", "the archived id hopeless of acme"),
        ("INSERT INTO archived_answers VALUES (99, 1, 'approved', 'acme', 'x', 'x', '', '')", "ids that are not in"),
    ],
)  # fmt: skip
def test_verify_finds_edits_to_a_database_that_has_archives(archived, script, finding):
    tamper("uss.db", script)
    with pytest.raises(BrokenHistory, match=finding):
        airlane("audit verify")
