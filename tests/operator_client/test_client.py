import asyncio
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from airlane.verify import measure_separation
from core.errors import AirlaneError, InvalidInput, NotFound, StaleVersion, WrongState
from core.flights import EventKind, Flight, FlightState, Reason, Telemetry
from core.maps.mapfile import fingerprint
from core.requests import Deadline, Group, GroupRequest, Priority
from core.wire.generated import uss_pb2
from core.zones import Circle, Volume, Zone
from operator_client import (
    Agent,
    AsyncAgent,
    AsyncClient,
    Client,
    IdInUse,
    LimitExceeded,
    PermissionDenied,
    Report,
    RequestType,
    Tls,
    Unauthenticated,
    Unavailable,
    area_calls,
    calls,
    transport,
)
from tests.support.operator import START_S, STREET, Relay, block, dead_address, delivery_for, trip, write_certificates
from tests.support.uss import Uss
from uss_server.settings import ServerTls

LATER_S = START_S + 60
WORKS = Zone("works", (Volume(Circle(block(2.5), 20)),))


@pytest.fixture
def uss(tmp_path):
    with Uss(STREET, tmp_path) as server:
        yield server


@pytest.fixture
def client(uss):
    with Client(uss.address, uss.token("acme")) as opened:
        yield opened


def test_both_clients_cover_every_rpc():
    source = "".join(map(inspect.getsource, (calls, area_calls, transport)))
    rpcs = [method.name for method in uss_pb2.DESCRIPTOR.services_by_name["UssService"].methods]
    assert [name for name in rpcs if f'"{name}"' not in source] == []
    assert {name for name in dir(Client) if name[0] != "_"} == {name for name in dir(AsyncClient) if name[0] != "_"}


def test_a_flight_goes_through_its_life(uss, client):
    assert fingerprint(client.airspace()) == client.terms().fingerprint == fingerprint(STREET)
    request = trip("a", start_s=LATER_S)
    preview = client.plan(request)
    assert client.validate(request, preview) == preview
    assert client.book_path(request, preview).plan == preview
    changed = client.change(trip("a", 0, 6, start_s=LATER_S), version=1)
    assert (client.flight("a"), client.flight("a", version=1).plan) == (changed, preview)
    with pytest.raises(StaleVersion):
        client.cancel("a", version=1)
    uss.advance(60)
    assert client.activate("a").state is FlightState.ACTIVATED
    uss.advance(2)
    seen = Telemetry(LATER_S + 2, block(0), 10.0)
    known, unknown = client.report([Report("a", seen), Report("nobody", seen)])
    assert (known.flight, known.error, client.last_report("a")) == (client.flight("a"), "", seen)
    assert unknown.error
    with pytest.raises(WrongState):
        client.cancel("a")
    assert client.end("a").state is FlightState.ENDED
    assert [entry.event.kind for entry in client.history("a", page_size=1)] == [
        "approved",
        "changed",
        "activated",
        "ended",
    ]
    assert client.statistics().total.approved == 1


def test_a_refused_path_leaves_its_id_free_for_a_group_request(client):
    taken = client.book(trip("first", start_s=LATER_S)).plan
    request = trip("second", start_s=LATER_S)
    refusal = client.book_path(request, taken)
    assert (refusal.reason, refusal.conflict.time_s) == (Reason.CONFLICT, LATER_S)
    assert isinstance(client.book(request), Flight)
    assert [flight.request.id for flight in client.flights(page_size=1)] == ["first", "second"]


def test_a_dry_run_gives_a_route_to_each_destination(client):
    groups = (Group((block(0),)), Group((block(1), block(12))))
    near, far = client.plan_each(GroupRequest("each", groups, deadlines=(Deadline(1, 60),)))
    assert (near.visits[-1].waypoint, far.reason) == (0, Reason.DEADLINE)
    assert list(client.flights()) == []


def test_failures_are_typed(uss, client):
    client.book(trip("a"))
    with pytest.raises(IdInUse):
        client.book(trip("a", 1))
    with pytest.raises(InvalidInput) as invalid:
        client.book(trip("far", 0, 30))
    assert invalid.value.field == "groups[1].waypoints[0]"
    assert invalid.value.cause.startswith("1,800 m")
    with pytest.raises(NotFound):
        client.flight("nobody")
    with pytest.raises(PermissionDenied):
        client.add_zone(WORKS)
    with pytest.raises(InvalidInput, match=r"^priority: "):
        Agent(client).submit(trip("urgent", priority=Priority.EMERGENCY))
    with Client(uss.address, "airlane_wrong") as stranger, pytest.raises(Unauthenticated):
        stranger.terms()
    with Client(uss.address, uss.token("small", max_open_flights=0)) as small, pytest.raises(LimitExceeded):
        small.book(trip("b"))


@pytest.mark.parametrize(
    ("server", "token"), [("", "t"), ("localhost", "t"), ("127.0.0.1:0", "t"), ("127.0.0.1:1", "a b")]
)
def test_a_bad_address_or_token_is_refused_before_connecting(server, token):
    with pytest.raises(InvalidInput):
        Client(server, token)


@pytest.mark.parametrize("request_type", list(RequestType))
def test_all_four_cases_fly_and_are_repeated_after_a_restart(uss, client, request_type):
    agent = Agent(client, request_type=request_type)
    orders = [delivery_for(case, start_s=START_S + 1000 * case, client_deadline_s=200) for case in (1, 2, 3, 4)]
    answers = [agent.submit(order) for order in orders]
    suffix = "/tentative" if request_type is RequestType.TENTATIVE else ""
    assert [answer.attempts for answer in answers] == [(f"case-{case}{suffix}",) for case in (1, 2, 3, 4)]
    uss.restart()
    uss.advance(86_400)
    for again in (agent, Agent(client)):
        flights = [again.submit(order).outcome for order in orders]
        assert [flight.plan for flight in flights] == [answer.outcome.plan for answer in answers]
        assert {flight.state for flight in flights} == {"ended"}
    assert len(list(client.flights())) == 4


def test_a_tentative_path_follows_the_servers_clock_and_zones(uss, client):
    agent = Agent(client, request_type=RequestType.TENTATIVE)
    assert agent.submit(trip("now", 8, 12)).attempts == ("tentative",)
    with Client(uss.address, uss.authority()) as authority:
        authority.add_zone(WORKS)
    assert agent.submit(trip("after", start_s=LATER_S)).outcome.plan.sorties[0][:, 1].max() > block(0, 0.9).lat
    assert agent.submit(trip("informed", start_s=LATER_S + 100)).attempts == ("tentative",)


async def test_racing_operators_of_both_kinds_stay_separated(uss, client):
    orders = [trip(f"trip-{n}", n % 3, 6 + n % 5, start_s=LATER_S) for n in range(20)]

    def with_threads():
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(Agent(client, request_type=RequestType.TENTATIVE).submit, orders))

    async def with_tasks(name, request_type):
        async with AsyncClient(uss.address, uss.token(name)) as rival:
            agent = AsyncAgent(rival, request_type=request_type)
            answers = await asyncio.gather(*map(agent.submit, orders))
            assert {flight.operator async for flight in rival.flights()} == {name}
            return answers

    races = await asyncio.gather(
        asyncio.to_thread(with_threads),
        with_tasks("bolt", RequestType.GROUPS),
        with_tasks("cargo", RequestType.TENTATIVE),
    )
    answers = [answer for race in races for answer in race]
    found = measure_separation(answer.outcome.plan.sorties for answer in answers)
    assert (found.flights, found.losses) == (60, 0)
    assert ("tentative", "groups") in {answer.attempts for answer in answers}


def test_a_lost_answer_is_fetched_from_the_next_address_and_books_once(uss):
    with Relay(uss.address) as relay, Client([relay.address, uss.address], uss.token("acme"), timeout_s=1) as client:
        client.terms()
        relay.mute = True
        flight = client.book(trip("once", start_s=LATER_S))
        assert list(client.flights()) == [flight]
        assert [entry.event.kind for entry in client.history()] == [EventKind.APPROVED]


def test_removing_a_zone_twice_is_an_error_only_for_the_user(uss):
    with Client(uss.address, uss.authority()) as authority:
        authority.add_zone(WORKS)
        assert authority.zones() == [WORKS]
        authority.remove_zone("works")
        with pytest.raises(NotFound):
            authority.remove_zone("works")


def test_a_call_waits_for_a_server_that_is_away(uss):
    token = uss.token("acme")
    uss.stop()
    with dead_address() as dead, Client(f"{dead},{uss.address}", token) as client:
        with Client(dead, token, retry_s=0.2) as impatient, pytest.raises(Unavailable, match=dead):
            impatient.terms()
        starter = threading.Timer(0.3, uss.start)
        starter.start()
        assert isinstance(client.book(trip("patient")), Flight)
        starter.join()


def test_a_rate_limit_is_waited_out(uss):
    with Client(uss.address, uss.token("slow", rate_per_s=20)) as client:
        assert {client.terms().operator for _ in range(50)} == {"slow"}


async def test_a_watch_misses_nothing_across_renewals_and_a_restart(uss, client, monkeypatch):
    monkeypatch.setattr(transport, "_WATCH_RENEWAL_S", 0.5)
    blocking = client.watch()
    cursor = next(blocking).cursor
    client.book(trip("before", start_s=LATER_S))
    uss.restart()
    client.cancel("before")

    def told(changes):
        return [(entry.flight_id, entry.event.kind) for entry in changes.events]

    heard = []
    while len(heard) < 2:
        heard += told(next(blocking))
    assert heard == [("before", "approved"), ("before", "cancelled")]
    blocking.close()
    async with AsyncClient(uss.address, uss.token("acme")) as other:
        stream = other.watch(cursor=cursor)
        assert told(await anext(stream)) == heard
        assert told(await anext(stream)) == []
        await other.book(trip("after", start_s=LATER_S))
        while not (news := told(await anext(stream))):
            pass
        assert news == [("after", "approved")]
        await stream.aclose()


def test_mutual_tls(tmp_path):
    write_certificates(tmp_path)
    tls = Tls(tmp_path / "ca.pem", tmp_path / "client.pem", tmp_path / "client.key")
    with Uss(STREET, tmp_path, tls=ServerTls(tmp_path / "server.pem", tmp_path / "server.key", tls.ca)) as uss:

        def operator(tls):
            with Client(uss.address, uss.token("acme"), tls=tls, retry_s=0) as client:
                return client.terms().operator

        assert operator(tls) == "acme"
        for wrong, message in (
            (None, "does it use TLS"),
            (Tls(tls.ca), "certificate"),
            (replace(tls, ca=tmp_path / "other.pem"), "TLS with .* failed"),
            (replace(tls, ca=tls.key), "holds no PEM certificate"),
            (replace(tls, key=tmp_path / "server.key"), "not a PEM certificate and its plain key"),
            (replace(tls, key=None), "needs both"),
        ):
            with pytest.raises(AirlaneError, match=message):
                operator(wrong)
