"""Archiving beside a real server, and what callers are told afterwards."""

import errno
import gzip
import math
import os
import time
from pathlib import Path

import pytest
from sqlalchemy import event as sql_events

from core.errors import AirlaneError, InvalidInput
from core.maps.mapfile import load_map
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from tests.support.archives import HOPELESS, archive, fill, fully_verified, tamper
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Clock, Uss
from tests.support.uss_calls import all_flights, assert_separated, booking, city, fails, history, kinds
from tests.support.uss_load import Load
from uss_server.store import backup
from uss_server.store.archive import contents, moving
from uss_server.store.archive.files import read_messages
from uss_server.store.errors import BrokenHistory, DatabaseError
from uss_server.store.migrate import open_database
from uss_server.store.replica import Replica

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.mark.parametrize("kind", KINDS)
def test_archived_flights_leave_the_database_and_their_ids_stay_used(kind, tmp_path):
    with Uss(city(), new_database(kind, tmp_path)) as uss:
        acme, authority = fill(uss), uss.stub(uss.authority())
        before, anchor = history(authority, include_plans=True), fully_verified(uss.url)
        rejection = acme.ComputePath(booking("hopeless", **HOPELESS)).rejection
        (made,) = archive(uss.url, tmp_path)
        assert (made.flights, made.rejections) == (2, 1)
        assert fully_verified(uss.url, anchor=anchor) == anchor
        left = history(authority, include_plans=True)
        assert kinds(left) == ["zone_added", "approved", "approved"]
        assert sorted([*left, *read_messages(Path(made.path))], key=lambda event: event.sequence) == before

        again = acme.ComputePath(booking("flown"))
        assert again.repeated and again.flight == again.current and not again.flight.HasField("plan")
        assert (again.flight.state, again.flight.request.id) == (flights_pb2.FLIGHT_STATE_ENDED, "flown")
        assert again.flight.note == "ended, and moved to the USS's archive 1"
        assert acme.ComputePath(booking("hopeless", **HOPELESS)).rejection == rejection
        for id in ("flown", "dropped", "hopeless"):
            with fails("ALREADY_EXISTS"):
                acme.ComputePath(booking(id, end=(0, 300)))
        with fails("NOT_FOUND", "flight dropped is cancelled, and moved to the USS's archive 1"):
            acme.GetFlight(pb.GetFlightRequest(id="dropped"))
        assert "archive 1" in acme.CancelFlight(pb.CancelFlightRequest(id="dropped")).flight.note
        with fails("FAILED_PRECONDITION", "is ended"):
            acme.CancelFlight(pb.CancelFlightRequest(id="flown"))
        assert fully_verified(uss.url) == anchor

        figures = acme.GetStatistics(pb.GetStatisticsRequest())
        assert (figures.total.approved, figures.total.rejected, figures.total.open_flights) == (4, 1, 2)
        assert figures.archived_until_s == acme.ListFlights(pb.ListFlightsRequest()).archived_until_s == START_S + 1000
        assert next(acme.Watch(pb.WatchRequest(cursor=2))).archived_until_s == START_S + 1000
        assert next(acme.Watch(pb.WatchRequest(cursor=anchor.sequence))).archived_until_s == 0

        rival = uss.stub(uss.token("rival"))
        with fails("NOT_FOUND", "rival has no flight flown"):
            rival.GetFlight(pb.GetFlightRequest(id="flown"))
        assert rival.ComputePath(booking("flown")).flight.plan.sorties


def test_archives_follow_one_another_by_their_cut_offs_and_survive_a_restore(tmp_path):
    with Uss(city(), tmp_path) as uss:
        fill(uss)
        assert archive(uss.url, before_s=START_S) == []
        made = archive(uss.url, before_s=START_S + 1) + archive(uss.url)
        uss.advance(100_000)
        made += archive(uss.url)
        assert [(one.flights, one.rejections, Path(one.path).name) for one in made] == [
            (1, 1, "uss-0001.archive"),
            (1, 0, "uss-0002.archive"),
            (2, 0, "uss-0003.archive"),
        ]
        token = uss.token("acme")
        with open_database(uss.url) as database:
            anchor = backup.backup(database, tmp_path / "backup.db")
    backup.restore(tmp_path / "backup.db", restored := str(tmp_path / "restored.db"))
    assert fully_verified(restored) == anchor
    with Uss(city(), restored, clock=uss.clock) as uss:
        assert uss.stub(token).ComputePath(booking("flown")).repeated
        assert uss.stub(token).ComputePath(booking("new")).HasField("flight")
    assert fully_verified(restored).sequence == anchor.sequence + 1


def test_order_whose_rejection_is_archived_can_make_another_attempt_and_counts_once(tmp_path):
    with Uss(city(), tmp_path) as uss:
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("order", order_digest="d", attempt="1", **HOPELESS))
        archive(uss.url)
        assert acme.ComputePath(booking("order", order_digest="d", attempt="2")).flight.plan.sorties
        total = acme.GetStatistics(pb.GetStatisticsRequest()).total
        assert (total.approved, total.rejected) == (1, 0)


def test_database_of_release_1_is_migrated_and_archived(tmp_path):
    (path := tmp_path / "kept.db").write_bytes(gzip.decompress((FIXTURES / "uss-format-1.db.gz").read_bytes()))
    anchor = fully_verified(path)
    assert [(one.flights, one.rejections) for one in archive(path)] == [(1, 1)]
    assert fully_verified(path) == anchor
    with Uss(load_map(FIXTURES / "uss-format-1.airlane"), path, clock=Clock(START_S + 5)) as uss:
        assert len(all_flights(uss.stub(uss.authority("inspector")))) == 2


@pytest.mark.parametrize("seen_before", [0, 1])
def test_replica_that_missed_archived_events_reloads(seen_before, tmp_path):
    with Uss(city(), tmp_path) as uss, open_database(uss.url) as database, database.connect() as connection:
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("dropped", start_s=START_S + 500))
        for _ in range(seen_before):
            acme.ComputePath(booking("open", start_s=START_S + 900))
        lagging = Replica(database, uss.server.replica._new_traffic, uss.clock)
        acme.CancelFlight(pb.CancelFlightRequest(id="dropped"))
        acme.ComputePath(booking("new", start_s=START_S + 500))
        archive(uss.url)
        lagging.refresh(connection)
        assert {key.id for key in lagging.traffic.flights} == {"new", *["open"] * seen_before}


@pytest.mark.parametrize("kind", KINDS)
def test_archiving_under_load_loses_and_doubles_nothing(kind, tmp_path):
    with Uss(city(), new_database(kind, tmp_path), clock=time.time) as uss:
        token = uss.token("acme")
        acme, made = uss.stub(token), []
        with Load((uss.address, token)) as load:
            for _ in range(2):
                load.progress(10)
                for flight in all_flights(acme)[:8]:
                    acme.CancelFlight(pb.CancelFlightRequest(id=flight.request.id))
                made += archive(uss.url, tmp_path)
        served = all_flights(acme)
        fully_verified(uss.url)
    archived = [event for one in made for event in read_messages(Path(one.path)) if event.flight.version == 1]
    assert len(archived) == 16
    ids = [flight.request.id for flight in served] + [event.flight_id for event in archived]
    assert len(ids) == len(set(ids)) and set(load.answers) <= set(ids)
    assert_separated(served)


def test_run_that_stops_at_any_write_is_finished_by_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "CHUNK_EVENTS", 1)
    with Uss(city(), tmp_path) as uss:
        fill(uss)
    anchor, whole = fully_verified(uss.url), Path(uss.url).read_bytes()
    for failing in range(100):
        (folder := tmp_path / str(failing)).mkdir()
        (path := folder / "uss.db").write_bytes(whole)
        writes = iter(range(100))

        def fail(_connection, _cursor, statement, *_, writes=writes, failing=failing):
            if statement.startswith(("INSERT", "DELETE", "UPDATE")) and next(writes) == failing:
                raise DatabaseError("stand-in for a crash")

        with open_database(str(path)) as database:
            sql_events.listen(database._engine, "before_cursor_execute", fail)
            try:
                moving.archive(database, math.inf)
                break
            except DatabaseError:
                pass
        assert fully_verified(path) == anchor
        assert [(one.number, one.flights, one.rejections) for one in archive(path)] == [(1, 2, 1)]
        assert fully_verified(path) == anchor
        assert sorted(file.name for file in folder.iterdir()) == ["uss-0001.archive", "uss.db"]
    assert 10 < failing < 99


def test_full_disk_or_a_file_in_the_way_changes_nothing(tmp_path, monkeypatch):
    with Uss(city(), tmp_path) as uss:
        acme = fill(uss)
        before = history(acme)
        (out := tmp_path / "out").mkdir()
        (out / "notes").write_text("mine")
        with pytest.raises(InvalidInput, match="exists already"):
            archive(uss.url, out / "notes")

        def full(_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(AirlaneError, match="No space left on device; nothing has left the database"):
            archive(uss.url, out)
        assert history(acme) == before
        assert {path.name: path.read_text() for path in out.iterdir()} == {"notes": "mine"}


@pytest.mark.parametrize("kind", KINDS)
def test_only_archived_events_can_be_deleted(kind, tmp_path):
    with Uss(city(), new_database(kind, tmp_path)) as uss:
        fill(uss)
    archive(uss.url, tmp_path)
    with open_database(uss.url) as database:
        for table in ("events", "plans", "archived_answers", "archived_ranges"):
            with pytest.raises(DatabaseError, match="append-only"), database.writing() as connection:
                connection.exec_driver_sql(f"DELETE FROM {table}")
        moving.release_space(database)
        moving.release_space(database, compact=True)
        assert 0 < moving.size_bytes(database) < 2**20


def test_broken_history_is_not_archived(tmp_path):
    with Uss(city(), tmp_path) as uss:
        fill(uss)
    tamper(uss.url, "UPDATE flights SET state = 'ended' WHERE id = 'open'")
    with pytest.raises(BrokenHistory, match="the flight open of acme has neither ended nor been cancelled"):
        archive(uss.url)
    tamper(uss.url, "UPDATE plans SET plan = substr(plan, 9) WHERE sequence = 3")
    with pytest.raises(BrokenHistory, match="broken at event 3"):
        archive(uss.url)
    assert [file.name for file in tmp_path.iterdir()] == ["uss.db"]
