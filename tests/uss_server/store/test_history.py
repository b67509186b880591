"""The hash chain, backups and migrations."""

import gzip
import shutil
import time
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from core.errors import AirlaneError, InvalidInput
from core.maps.mapfile import load_map
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from tests.support.archives import tamper
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Clock, Uss, add_operators
from tests.support.uss_calls import all_flights, assert_separated, booking, city, history, kinds, verified
from tests.support.uss_load import Load
from tests.support.uss_process import wait_for
from uss_server.store import backup, schema
from uss_server.store.audit import Anchor
from uss_server.store.errors import BrokenHistory, DatabaseError
from uss_server.store.migrate import migrations_folder, open_database

FIXTURES = Path(__file__).parents[2] / "fixtures"
KEPT_KINDS = ["approved", "approved", "rejected", "approved", "cancelled", "zone_added", "rerouted", "activated"]


@pytest.fixture
def kept(tmp_path):
    """A copy of the database that format version 1 wrote."""
    path = tmp_path / "kept.db"
    path.write_bytes(gzip.decompress((FIXTURES / "uss-format-1.db.gz").read_bytes()))
    return path


def test_database_of_format_1_is_served_with_its_map(kept):
    assert verified(kept).sequence == len(KEPT_KINDS)
    with Uss(load_map(FIXTURES / "uss-format-1.airlane"), kept, clock=Clock(START_S + 5)) as uss:
        authority, acme = uss.stub(uss.authority("inspector")), uss.stub("airlane_" + "0" * 64)
        assert kinds(history(authority)) == KEPT_KINDS
        assert [zone.id for zone in acme.ListZones(pb.ListZonesRequest()).zones] == ["stadium"]
        assert acme.GetFlight(pb.GetFlightRequest(id="flying")).telemetry.time_s == START_S + 5
        first = acme.GetFlight(pb.GetFlightRequest(id="waiting", version=1)).flight
        assert acme.ComputePath(pb.ComputePathRequest(request=first.request)).flight == first
        first.request.id = "follower"
        assert acme.ComputePath(pb.ComputePathRequest(request=first.request)).HasField("flight")
        assert_separated(all_flights(authority))


@pytest.mark.parametrize("kind", KINDS)
def test_migrations_build_the_declared_schema_and_refuse_edits(kind, tmp_path, kept):
    assert ScriptDirectory(str(migrations_folder())).get_current_head() == schema.REVISION
    backup.restore(kept, url := new_database(kind, tmp_path))
    with open_database(url) as database:
        with database.connect() as connection:
            assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        for edit in ("UPDATE events SET kind = 'ended'", "DELETE FROM events", "DELETE FROM plans"):
            with pytest.raises(DatabaseError, match="append-only"), database.writing() as connection:
                connection.exec_driver_sql(edit)


@pytest.mark.parametrize(
    ("script", "finding"),
    [
        *[
            (f"UPDATE events SET {column} = {value} WHERE sequence = 2", "event 2 or its plan was edited")
            for column, value in {
                "time_s": "time_s + 0.001",
                "kind": "'ended'",
                "operator": "'rival'",
                "flight_id": "'other'",
                "version": "'text'",
                "digest": "''",
                "attempt": "'x'",
                "plan_sequence": "1",
                "body": "substr(body, 2)",
                "hash": "zeroblob(32)",
            }.items()
        ],
        ("UPDATE plans SET plan = substr(plan, 9) WHERE sequence = 4", "event 4 or its plan was edited"),
        ("DELETE FROM plans WHERE sequence = 1", "event 1 or its plan was edited"),
        ("DELETE FROM events WHERE sequence = 3", "event 3 was removed"),
        ("DELETE FROM events WHERE sequence < 3", "events 1 to 2 were removed"),
        ("DELETE FROM events WHERE sequence = 8", "event 8 was removed"),
        ("DELETE FROM events", "events 1 to 8 were removed"),
        ("DELETE FROM flights WHERE id = 'waiting'", "stored flight waiting of acme"),
        ("UPDATE flights SET state = 'ended' WHERE id = 'waiting'", "stored flight waiting of acme"),
        ("DELETE FROM zones", "stored zone stadium"),
    ],
)
def test_verify_finds_what_was_edited_or_removed(kept, script, finding):
    tamper(kept, script)
    with pytest.raises(BrokenHistory, match=finding):
        verified(kept)


def test_anchor_finds_a_history_that_was_cut_and_mended(kept):
    anchor = verified(kept)
    assert verified(kept, anchor=Anchor.parse(str(anchor))) == anchor
    with pytest.raises(BrokenHistory, match="rewritten"):
        verified(kept, anchor=Anchor(3, anchor.hash))
    tamper(
        kept,
        """DELETE FROM events WHERE sequence = 8;
        UPDATE flights SET sequence = first_sequence, state = 'accepted' WHERE sequence = 8;
        UPDATE head SET sequence = 7, hash = (SELECT hash FROM events WHERE sequence = 7)""",
    )
    assert verified(kept).sequence == 7
    with pytest.raises(BrokenHistory, match="event 8 was removed"):
        verified(kept, anchor=anchor)


@pytest.mark.parametrize(("source", "target"), [KINDS[:1] * 2, KINDS, KINDS[::-1]])
def test_backup_taken_under_load_restores_to_a_working_uss(source, target, tmp_path, monkeypatch):
    monkeypatch.setattr(backup, "CHUNK_ROWS", 7)
    file, restored = tmp_path / "backup.db", new_database(target, tmp_path, "restored.db")
    with Uss(city(), new_database(source, tmp_path), clock=time.time) as uss:
        token, authority = uss.token("acme"), uss.authority()
        with Load((uss.address, token)) as load, open_database(uss.url) as database:
            load.progress(20)
            before = set(load.answers)
            anchor = backup.backup(database, file)
            load.progress()
        served = all_flights(uss.stub(authority))
    assert backup.restore(file, restored) == anchor
    with Uss(city(), restored, clock=time.time) as uss:
        flights = all_flights(uss.stub(authority))
        assert flights == served[: anchor.sequence]
        assert before <= {flight.request.id for flight in flights}
        follower = booking("follower", end=(100, 0), start_s=flights[0].request.start_s)
        assert_separated([*flights, uss.stub(token).ComputePath(follower).flight])


def test_server_reloads_a_database_that_was_swapped_under_it(tmp_path):
    (tmp_path / "data").mkdir()
    with Uss(city(), tmp_path / "data") as uss:
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("a", start_s=START_S + 100))
        with open_database(uss.url) as database:
            backup.backup(database, tmp_path / "backup.db")
        lost = acme.ComputePath(booking("b", start_s=START_S + 100)).flight
        (tmp_path / "new").mkdir()
        backup.restore(tmp_path / "backup.db", str(tmp_path / "new" / "uss.db"))
        (tmp_path / "data").rename(tmp_path / "old")
        (tmp_path / "new").rename(tmp_path / "data")
        wait_for(lambda: uss.server.replica.head.sequence == 1 and uss.server.healthy, "the reload")
        assert acme.ComputePath(booking("c", start_s=START_S + 100)).flight.plan == lost.plan
        assert [flight.state for flight in all_flights(acme)] == [flights_pb2.FLIGHT_STATE_ACCEPTED] * 2


def test_backup_and_restore_overwrite_nothing(kept, tmp_path):
    copy = shutil.copyfile(kept, tmp_path / "copy.db")
    with open_database(str(kept)) as database:
        with pytest.raises(InvalidInput, match="exists already"):
            backup.backup(database, copy)
        with pytest.raises(InvalidInput, match="is the database itself"):
            backup.backup(database, kept, overwrite=True)
    add_operators(tmp_path / "used.db", "acme")
    with pytest.raises(AirlaneError, match="is in use already"):
        backup.restore(copy, str(tmp_path / "used.db"))


def test_damaged_backup_is_not_restored(kept, tmp_path):
    (tmp_path / "cut.db").write_bytes(kept.read_bytes()[:5000])
    with pytest.raises(InvalidInput, match="is not a usable backup"):
        backup.restore(tmp_path / "cut.db", str(tmp_path / "new.db"))
    tamper(kept, "DELETE FROM events WHERE sequence = 3")
    with pytest.raises(BrokenHistory):
        backup.restore(kept, str(tmp_path / "new.db"))
    assert verified(tmp_path / "new.db").sequence == 0


def test_databases_that_are_not_ours_to_use_are_refused(kept, tmp_path):
    (tmp_path / "text").write_text("not a database, but long enough to have a header" * 9)
    tamper(tmp_path / "foreign.db", "CREATE TABLE invoices (id)")
    tamper(kept, "UPDATE alembic_version SET version_num = '9999'")
    for url, message in (
        (kept, "newer format 9999"),
        (tmp_path / "text", "not a database"),
        (tmp_path / "foreign.db", "another program's tables"),
        (tmp_path / "no" / "uss.db", "cannot create the database"),
        ("sqlite://", "must name a file"),
        ("mysql://127.0.0.1/uss", "must be a sqlite:// or postgresql:// URL"),
    ):
        with pytest.raises(AirlaneError, match=message):
            open_database(str(url), create=True)
    with pytest.raises(InvalidInput, match="there is no database"):
        open_database(str(tmp_path / "typo.db"))
