"""Area bookings over gRPC: repeats, quotas, durability, replicas, and the history."""

import asyncio
import gzip
import time
from dataclasses import replace
from pathlib import Path

import pytest
from sqlalchemy import update

from core.area_bookings import AreaBooking
from core.errors import InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import EventKind, FlightState, Reason
from core.maps.mapfile import load_map, save_map
from core.requests import Priority
from core.wire.areas import encode_area_request
from core.wire.generated import uss_pb2 as pb
from core.zones import Circle, Volume, Zone
from operator_client import AsyncClient, Client, IdInUse, LimitExceeded, PermissionDenied
from tests.support.archives import archive, fully_verified
from tests.support.areas import box, position, survey
from tests.support.postgres import KINDS, new_database
from tests.support.uss import START_S, Uss, add_operators
from tests.support.uss_calls import city, fails, trip, verified
from tests.support.uss_process import UssProcess
from uss_server.settings import AreaQuota
from uss_server.store import backup, schema
from uss_server.store.areas import StagedAreas
from uss_server.store.errors import BrokenHistory, DatabaseError
from uss_server.store.migrate import open_database

FIXTURES = Path(__file__).parents[1] / "fixtures"
LATER_S = START_S + 600
SURVEY = survey(city(), centre=(150, 0), start_s=LATER_S)
"""Over the middle of the southern street, which `trip` follows."""


@pytest.fixture
def uss(tmp_path):
    with Uss(city(), tmp_path) as uss:
        yield uss


def client(uss, name="acme", **rights):
    return Client(uss.address, uss.authority() if name == "authority" else uss.token(name, **rights), retry_s=0)


def seconds_to_fly(uss):
    with client(uss, "rival") as rival:
        [sortie] = rival.plan(trip("probe", start_s=LATER_S)).sorties
    return sortie[-1, 0] - LATER_S


def kinds(events):
    return [entry.event.kind.value for entry in events]


@pytest.mark.parametrize("kind", KINDS)
def test_an_area_holds_on_every_replica_and_through_restarts_until_its_time_has_passed(kind, tmp_path):
    url = new_database(kind, tmp_path)
    with Uss(city(), url) as one, Uss(city(), url, clock=one.clock) as two, client(one) as acme:
        two._tokens = one._tokens
        straight_s, area = seconds_to_fly(one), acme.book_area(SURVEY)
        assert (area.version, area.state, area.request) == (1, FlightState.ACCEPTED, SURVEY)
        assert seconds_to_fly(two) > straight_s
        two.restart()
        assert seconds_to_fly(two) > straight_s
        with client(two) as again, client(two, "rival") as rival:
            assert again.book_area(SURVEY) == again.area("survey") == area
            assert rival.book_area(SURVEY).reason is Reason.CONFLICT
            again.change_area(replace(SURVEY, start_s=LATER_S + 300), version=1)
            assert seconds_to_fly(one) == straight_s
            one.advance(1200)
            two.settle()
            assert (again.book_area(SURVEY).state, acme.area("survey").version) == (FlightState.ENDED, 3)
        assert kinds(acme.history(include_areas=True)) == ["area_booked", "area_changed", "area_ended"]
    with open_database(url) as database:
        assert backup.backup(database, tmp_path / "copy.db") == verified(url)


def test_an_acknowledged_area_outlives_a_killed_server(tmp_path):
    save_map(city(), map_file := tmp_path / "city.airlane")
    [token], start_s = add_operators(url := tmp_path / "uss.db", "acme"), round(time.time()) + 3600
    request, probe = replace(SURVEY, start_s=start_s, end_s=start_s + 600), trip("probe", start_s=start_s)
    with UssProcess(map_file, url, "--area-hectares", "0.5") as first, Client(first.address, token) as acme:
        straight = acme.plan(probe)
        with pytest.raises(LimitExceeded, match=r"the quota is 0\.5"):
            acme.book_area(survey(city(), radius_m=50, start_s=start_s))
        area = acme.book_area(request)
        first.kill()
    with UssProcess(map_file, url) as second, Client(second.address, token) as acme:
        assert acme.book_area(request) == area
        assert acme.plan(probe).visits[-1].arrive_s > straight.visits[-1].arrive_s


def test_archiving_takes_old_rejections_and_keeps_areas_also_under_the_id_of_a_flight(uss):
    with client(uss) as acme:
        area = acme.book_area(SURVEY)
        acme.cancel(acme.book(trip("survey", (0, 300), (300, 300), start_s=LATER_S)).request.id)
        assert acme.book_area(replace(SURVEY, id="again")).reason is Reason.CONFLICT
        [archived] = archive(uss.url)
        assert (archived.events, archived.flights, archived.rejections) == (3, 1, 1)
        uss.restart()
        assert uss.server.replica.traffic.areas == {area.key: area}
    with client(uss) as acme:
        assert kinds(acme.history(include_areas=True)) == ["area_booked"]
    assert fully_verified(uss.url).sequence == 4


def test_calls_can_be_repeated_and_an_id_names_one_area(uss):
    with client(uss) as acme:
        assert isinstance(acme.book_area(SURVEY, dry_run=True), AreaBooking)
        assert list(acme.areas()) == []
        flight = acme.book(trip("survey", (0, 300), (300, 300), start_s=LATER_S))
        acme.book_area(SURVEY)
        longer = replace(SURVEY, end_s=SURVEY.end_s + 60)
        with pytest.raises(IdInUse):
            acme.book_area(longer)
        assert acme.change_area(longer, version=1) == acme.change_area(longer, version=1)
        with pytest.raises(StaleVersion):
            acme.change_area(SURVEY, version=1)
        with pytest.raises(WrongState, match="cannot be active before"):
            acme.activate_area("survey")
        assert acme.flight("survey", version=1) == flight
        uss.advance(500)
        assert acme.activate_area("survey", version=2) == acme.activate_area("survey", version=2)
        assert acme.change_area(SURVEY, version=3).state is FlightState.ACTIVATED
        assert acme.end_area("survey") == acme.end_area("survey") == acme.area("survey")
        with pytest.raises(WrongState, match="is ended"):
            acme.change_area(longer, version=5)
        with pytest.raises(NotFound):
            acme.end_area("other")
        assert acme.statistics().total.approved == 1


async def test_of_two_operators_who_ask_at_once_one_gets_the_area(uss):
    async with (
        AsyncClient(uss.address, uss.token("acme")) as acme,
        AsyncClient(uss.address, uss.token("rival")) as rival,
    ):
        outcomes = await asyncio.gather(acme.book_area(SURVEY), rival.book_area(SURVEY))
        listed = [area for one in (acme, rival) async for area in one.areas()]
    assert listed == [x for x in outcomes if isinstance(x, AreaBooking)]
    assert len(listed) == 1


def test_a_failed_commit_holds_nothing(uss, monkeypatch):
    def fail(_):
        monkeypatch.undo()
        raise DatabaseError("the disk is full")

    straight_s, acme = seconds_to_fly(uss), uss.stub(uss.token("acme"))
    monkeypatch.setattr(StagedAreas, "write", fail)
    with fails("UNAVAILABLE"):
        acme.BookArea(pb.BookAreaRequest(request=encode_area_request(SURVEY)))
    with Client(uss.address, uss.token("acme")) as patient:
        assert patient.plan(trip("probe", start_s=LATER_S)).sorties[0][-1, 0] == LATER_S + straight_s
        assert patient.book_area(SURVEY).version == 1


def test_the_quota_bounds_number_size_reach_and_duration(tmp_path):
    def strip(id, west_m, east_m, north_m=100, start_s=LATER_S, for_s=600):
        volume = Volume(box(city(), west_m, 0, east_m, north_m), upper_m=50)
        return replace(SURVEY, id=id, volumes=(volume,), start_s=start_s, end_s=start_s + for_s)

    with Uss(city(), tmp_path, areas=AreaQuota(2, 1.5, 1)) as uss, client(uss) as acme, client(uss, "rival") as rival:
        acme.book_area(strip("one", -150, -50))
        refused = {
            "lasts 1.01 hours": strip("x", 0, 10, for_s=3636),
            "the area covers 1.6 hectares": strip("x", 0, 160, start_s=LATER_S + 600),
            "300 m across": strip("x", -150, 150, 1),
            "with your other areas at that time, it covers 2 hectares": strip("x", 0, 100),
        }
        for text, request in refused.items():
            with pytest.raises(LimitExceeded, match=text):
                acme.book_area(request)
        assert isinstance(acme.book_area(strip("two", 0, 100, start_s=LATER_S + 600)), AreaBooking)
        with pytest.raises(LimitExceeded, match="2 open areas"):
            acme.book_area(strip("three", 0, 10, start_s=LATER_S + 2000))
        with pytest.raises(LimitExceeded, match="hectares"):
            acme.change_area(strip("two", 0, 100), version=1)
        assert isinstance(rival.book_area(strip("one", 0, 100)), AreaBooking)
        acme.end_area("one")
        assert isinstance(acme.book_area(strip("three", 0, 10, start_s=LATER_S + 2000)), AreaBooking)


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"id": ""}, "id"),
        ({"volumes": ()}, "volumes: is empty"),
        ({"volumes": SURVEY.volumes * 101}, "the limit is 100"),
        ({"volumes": (Volume(SURVEY.volumes[0].area),)}, "needs a ceiling"),
        ({"volumes": (Volume(SURVEY.volumes[0].area, upper_amsl_m=90),)}, "no elevation"),
        ({"volumes": (Volume(SURVEY.volumes[0].area, 50, 50),)}, "holds no airspace"),
        ({"volumes": (Volume(box(city(), 9000, 0, 9100, 100), upper_m=50),)}, "off the map"),
        ({"end_s": LATER_S}, "must come after the start"),
        ({"end_s": float("nan")}, "end: must be Unix seconds"),
        ({"start_s": START_S + 31 * 86_400, "end_s": START_S + 31 * 86_400 + 60}, "30 days ahead"),
    ],
)
def test_a_bad_request_names_its_field(shared_uss, fields, text):
    with client(shared_uss) as acme, pytest.raises(InvalidInput, match=text):
        acme.book_area(replace(SURVEY, **fields))


@pytest.fixture(scope="module")
def shared_uss(tmp_path_factory):
    with Uss(city(), tmp_path_factory.mktemp("areas")) as uss:
        yield uss


def test_priority_needs_a_grant_and_the_displaced_do_not_learn_by_whom(uss):
    with client(uss) as acme, client(uss, "fire", priority=Priority.EMERGENCY) as fire, client(uss, "authority") as all:
        acme.book_area(SURVEY)
        urgent = replace(SURVEY, priority=Priority.EMERGENCY)
        with pytest.raises(PermissionDenied):
            acme.book_area(replace(urgent, id="urgent"))
        assert fire.book_area(urgent).intent.priority == 2
        seen = next(acme.watch(cursor=0, include_areas=True)).events
        assert kinds(seen) == ["area_booked", "area_cancelled"]
        assert "fire" not in str(seen)
        assert [area.operator for area in all.areas(page_size=1)] == ["acme", "fire"]
        assert [area.operator for area in all.areas(states=[FlightState.ACCEPTED])] == ["fire"]
        assert all.end_area("survey", operator="fire").note == "cancelled by an authority"


def test_area_events_reach_only_callers_that_ask_for_them(uss):
    with client(uss) as acme, client(uss, "authority") as authority:
        acme.book_area(SURVEY)
        authority.add_zone(Zone("fire", (Volume(Circle(position(city(), 150, 0), 5)),)))
        assert acme.book_area(replace(SURVEY, id="late", start_s=None, end_s=START_S - 5)).reason is Reason.PAST
        assert kinds(acme.history()) == kinds(next(authority.watch(cursor=0)).events) == ["zone_added"]
        watched = next(acme.watch(cursor=0, include_areas=True)).events
        assert kinds(watched) == ["area_booked", "zone_added", "area_conflict"]
        assert watched[-1].event.area.conflicts == ("zone fire",)
        [rejected] = acme.history(kinds=[EventKind.AREA_REJECTED])
        assert (rejected.flight_id, rejected.rejection.reason) == ("late", Reason.PAST)


def test_verify_finds_an_area_that_was_freed_behind_the_history(uss):
    with client(uss) as acme:
        acme.book_area(SURVEY)
    with open_database(uss.url) as database, database.writing() as connection:
        connection.execute(update(schema.areas).values(state="ended"))
    with pytest.raises(BrokenHistory, match="stored area survey of acme"):
        verified(uss.url)


def test_a_database_of_release_1_takes_areas(tmp_path):
    (tmp_path / "uss.db").write_bytes(gzip.decompress((FIXTURES / "uss-format-1.db.gz").read_bytes()))
    before, old_city = verified(tmp_path / "uss.db"), load_map(FIXTURES / "uss-format-1.airlane")
    with Uss(old_city, tmp_path) as uss, client(uss, "surveyor") as surveyor:
        area = surveyor.book_area(survey(old_city, radius_m=5, upper_m=5, start_s=START_S + 20 * 86_400))
        uss.restart()
        assert uss.server.replica.traffic.areas == {area.key: area}
    assert verified(uss.url, anchor=before).sequence > before.sequence
