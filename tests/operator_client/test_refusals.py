"""The agent tells the USS of the orders that it refuses by itself."""

from dataclasses import replace

import pytest

from airlane.local_uss import LocalUss
from core.errors import InvalidInput
from core.flights import EventKind, Flight, Reason, Rejection
from core.requests import Group, GroupRequest, Limit
from operator_client import Agent, AsyncAgent, AsyncClient, Client, IdInUse
from tests.support.operator import START_S, STREET, block, delivery_for, trip
from tests.support.uss import Uss
from uss_server import service

SLOW = trip("slow", limits=(Limit(0, 1, 30),))
FAR = delivery_for(4, "far", chargers=())


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(STREET, tmp_path_factory.mktemp("refusals")) as uss:
        yield uss


@pytest.fixture
def client(uss, request):
    with Client(uss.address, uss.token(request.node.name)) as client:
        yield client


def counts(client):
    total = client.statistics().total
    return total.approved, total.rejected


def test_refused_orders_count_once_until_they_are_corrected(client):
    agent = Agent(client)
    answers = [agent.submit(order) for order in (SLOW, FAR, SLOW, FAR)]
    assert [answer.attempts for answer in answers] == [()] * 4
    assert counts(client) == (0, 2)
    events = list(client.history(kinds=[EventKind.REJECTED], newest_first=True))
    assert [(event.flight_id, event.rejection) for event in events] == [(x.id, x.outcome) for x in answers[1::-1]]
    assert (events[0].request.case, events[1].request) == ("case-1", SLOW)
    assert agent.submit(replace(FAR, battery_s=900)).case == "case-1"
    assert counts(client) == (1, 1)
    with pytest.raises(IdInUse):
        agent.submit(FAR)


def test_expired_delivery_that_needs_a_charge_is_rejected_for_its_lateness(client):
    order = delivery_for(4, "late")
    assert Agent(client).submit(replace(order, id="prompt")).case == "case-4"
    answer = Agent(client).submit(replace(order, start_s=START_S - 7200, client_deadline_s=600))
    assert str(answer.outcome) == "deadline: the deadline for the client, 600 s after the start, passed 6,600 s ago"


async def test_the_async_agent_reports_too(uss):
    async with AsyncClient(uss.address, uss.token("async")) as client:
        await AsyncAgent(client).submit(FAR)
        assert (await client.statistics()).total.rejected == 1


@pytest.mark.parametrize("check_locally", [True, False])
@pytest.mark.parametrize(
    ("order", "field"),
    [
        (delivery_for(1, "lost", client=block(40)), "client"),
        (delivery_for(1, "lost", chargers=(block(5), block(40))), "chargers[1]"),
        (trip("lost", 0, 40), "groups[1].waypoints[0]"),
        (GroupRequest("lost", (Group((block(0),)), Group((block(40),), label="roofs"))), "roofs[0]"),
    ],
)
def test_an_order_off_the_map_is_invalid_and_on_record(client, order, field, check_locally):
    agent = Agent(client, check_locally=check_locally)
    with pytest.raises(InvalidInput) as caught:
        agent.submit(order)
    (event,) = client.history()
    assert (caught.value.field, event.rejection) == (field, Rejection(Reason.UNREACHABLE, str(caught.value)))
    assert isinstance(agent.submit(trip("lost", start_s=START_S + 600)).outcome, Flight)
    with pytest.raises(InvalidInput) as again:
        agent.submit(order)
    assert again.value.field == field or isinstance(again.value, IdInUse)
    assert counts(client) == (1, 0)


def test_an_order_that_is_invalid_for_another_cause_is_not_reported(client):
    with pytest.raises(InvalidInput, match="max_charges"):
        Agent(client).submit(delivery_for(1, chargers=(block(5),) * 300, max_charges=4))
    assert counts(client) == (0, 0)


def test_any_text_and_any_delivery_can_be_reported(client):
    crowded = replace(FAR, warehouses=(block(0),) * 1500, returns=(block(1),) * 1500)
    assert client.report_refusal(crowded, Rejection(Reason.BATTERY, "a\nb" + "c" * 5000))
    (event,) = client.history()
    assert (event.rejection.message, event.request.groups) == ("a b" + "c" * 997, ())


def test_a_server_without_the_call_still_has_its_ids_checked(tmp_path, monkeypatch):
    monkeypatch.delitem(service.METHODS, "ReportRefusal")
    with Uss(STREET, tmp_path) as uss, Client(uss.address, uss.token("acme")) as client:
        agent = Agent(client)
        assert agent.submit(SLOW).outcome.reason is Reason.LIMIT
        agent.submit(trip("slow"))
        with pytest.raises(IdInUse):
            agent.submit(SLOW)
        assert counts(client) == (1, 0)


async def test_an_async_uss_of_ones_own_needs_no_report_method():
    class OwnUss:
        _local = LocalUss(STREET, lambda: START_S)

        async def airspace(self):
            return self._local.airspace()

        async def terms(self):
            return self._local.terms()

        async def flight(self, id):
            return self._local.flight(id)

    assert (await AsyncAgent(OwnUss()).submit(FAR)).outcome.reason is Reason.BATTERY
