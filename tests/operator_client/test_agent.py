import re
from dataclasses import replace

import numpy as np
import pytest

from airlane.local_uss import LocalUss
from core.airspace.airspace import Airspace
from core.errors import InvalidInput
from core.flights import Flight, Plan, Reason, Rejection
from core.geo import Position
from core.planning.planner import Planner, PlannerSettings
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Stop
from core.zones import Circle, Volume, Zone
from operator_client import Agent, IdInUse, RequestType, delivery_cases, local
from operator_client.uss import order_digest
from tests.support.operator import START_S, STREET, block, delivery_for, trip


def agent_at(now_s=START_S, *, zones=(), **options):
    return Agent(LocalUss(STREET, lambda: now_s, zones=zones), **options)


@pytest.mark.parametrize("case", [1, 2, 3, 4])
def test_hopeless_cases_are_skipped_and_the_answer_names_the_one_that_flies(case):
    answer = agent_at().submit(delivery_for(case))
    assert (answer.case, answer.attempts) == (f"case-{case}", (f"case-{case}",))
    charges = [visit for visit in answer.outcome.plan.visits if visit.label == "chargers"]
    assert len(charges) == (0, 1, 1, 2)[case - 1]
    assert all(visit.depart_s - visit.arrive_s >= 20 for visit in charges)


def test_a_far_client_needs_more_than_one_charge_each_way():
    far = delivery_for(4, client=block(12), chargers=(block(5), block(10)))
    assert agent_at().submit(far).outcome.reason is Reason.BATTERY
    answer = agent_at().submit(replace(far, max_charges=2))
    assert answer.case == "case-9"
    assert [visit.waypoint for visit in answer.outcome.plan.visits if visit.label == "chargers"] == [0, 1, 1, 0]


def test_a_case_that_a_zone_blocks_gives_way_to_the_next():
    order = delivery_for(1, returns=(block(0), block(11)), warehouses=(block(1),))
    answer = agent_at(zones=[Zone("home", (Volume(Circle(block(0), 30)),))]).submit(order)
    assert (answer.attempts, answer.case) == (("case-1", "case-2"), "case-2")


def test_a_battery_rejection_gives_the_shortest_trip_that_would_do():
    order = delivery_for(4, chargers=())
    answer = agent_at().submit(order)
    assert answer.attempts == ()
    needed_s = int(re.fullmatch(r"battery: the shortest trip takes (\d+) s, the limit is 90 s", str(answer.outcome))[1])
    assert agent_at().submit(replace(order, battery_s=needed_s)).case == "case-1"
    assert agent_at().submit(replace(order, battery_s=needed_s - 1)).outcome.reason is Reason.BATTERY


@pytest.mark.parametrize(
    ("order", "reason", "words"),
    [
        (delivery_for(1, client_deadline_s=20), Reason.DEADLINE, "client"),
        (delivery_for(3, client_deadline_s=120), Reason.DEADLINE, "charging stops"),
        (delivery_for(4, chargers=(block(12),)), Reason.BATTERY, "no charger"),
        (trip("late", deadlines=(Deadline(1, 30),)), Reason.DEADLINE, "30 s"),
        (trip("slow", limits=(Limit(0, 1, 30),)), Reason.LIMIT, "30 s"),
    ],
)
def test_hopeless_orders_cost_no_planning_call(order, reason, words):
    answer = agent_at().submit(order)
    assert (answer.outcome.reason, answer.attempts) == (reason, ())
    assert words in answer.outcome.message


def test_local_checks_agree_with_asking_about_every_case():
    random = np.random.default_rng(0)
    empty, checker = Planner(Airspace(STREET)), local.LocalPlanner(STREET, 50)

    def places(count):
        return tuple(block(east, north) for east, north in random.integers((13, 2), size=(count, 2)))

    verdicts = []
    for number in range(60):
        order = Delivery(
            f"order-{number}",
            places(1)[0],
            places(2),
            battery_s=random.uniform(50, 130),
            chargers=places(3),
            charge_s=random.uniform(0, 20),
            client_deadline_s=random.uniform(40, 160),
            drop=list(Stop)[number % 3],
        )
        for case in delivery_cases(order):
            verdicts.append(isinstance(empty.plan(case, START_S), Plan))
            assert (checker.obstacle(case) is None) == verdicts[-1]
    assert 40 < sum(verdicts) < 200


def test_an_order_with_no_time_to_spare_is_left_to_the_clock_of_the_uss():
    landing_s = agent_at().submit(trip("probe")).outcome.plan.visits[-1].arrive_s - START_S
    tight = trip("tight", deadlines=(Deadline(1, landing_s),))
    assert isinstance(agent_at().submit(tight).outcome, Flight)
    assert agent_at(START_S + 0.5).submit(tight).attempts == ("groups",)
    expired = agent_at().submit(replace(tight, start_s=START_S - 1000.5))
    assert (expired.attempts, expired.outcome.reason) == (("groups",), Reason.DEADLINE)


def test_a_local_search_that_gives_up_rejects_nothing(monkeypatch):
    monkeypatch.setattr(local, "PlannerSettings", lambda snap_m: PlannerSettings(snap_m, work_budget=1))
    assert local.LocalPlanner(STREET, 50).shortest(trip("far", 0, 12)).reason is Reason.WORK_BUDGET
    assert isinstance(agent_at().submit(trip("far", 0, 12)).outcome, Flight)


def test_a_tentative_path_keeps_out_of_zones_and_falls_back_when_it_is_taken():
    agent = agent_at(request_type=RequestType.TENTATIVE, zones=[Zone("works", (Volume(Circle(block(2.5), 20)),))])
    first, second = (agent.submit(trip(id, start_s=START_S + 60)) for id in ("first", "second"))
    assert (first.attempts, second.attempts) == (("tentative",), ("tentative", "groups"))
    assert first.outcome.plan.sorties[0][:, 1].max() == pytest.approx(block(0, 1).lat, abs=1e-6)
    assert second.outcome.plan.visits[0].depart_s > first.outcome.plan.visits[0].depart_s


def test_an_order_gets_its_first_answer_long_after_its_deadline():
    clock = [START_S]
    agent = Agent(LocalUss(STREET, lambda: clock[0]))
    order = delivery_for(3, start_s=START_S, client_deadline_s=200)
    first = agent.submit(order).outcome
    clock[0] += 86_400
    assert agent.submit(order).outcome == first
    for other in (replace(order, charge_s=21), replace(order, battery_s=1)):
        with pytest.raises(IdInUse):
            agent.submit(other)


def test_traffic_rejections_name_the_cases_tried():
    agent = agent_at()
    order = delivery_for(1, "first")
    first = agent.submit(order).outcome
    outcome = agent.submit(
        replace(order, id="second", client_deadline_s=first.plan.visits[1].arrive_s - START_S)
    ).outcome
    assert isinstance(outcome, Rejection)
    assert outcome.reason is Reason.NO_ROUTE
    assert outcome.message.endswith("(tried case-1, case-2)")


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (delivery_for(1, chargers=(block(5), block(5, 9))), r"chargers\[1\]: 800 m from"),
        (delivery_for(1, client=Position(block(2).lon, block(2).lat)), "client: .* swapped"),
        (delivery_for(1, chargers=(block(5),) * 300, max_charges=4), "chargers: with max_charges 4"),
        (GroupRequest("alone", (Group((block(0),)),)), "groups: "),
    ],
)
def test_an_unusable_order_names_its_field(order, message):
    with pytest.raises(InvalidInput, match=message):
        agent_at().submit(order)


def test_the_digest_follows_content_and_not_spelling():
    order = delivery_for(1)
    assert order_digest(order) == order_digest(replace(order, battery_s=90.0, drop_s=0, chargers=[*order.chargers]))
    assert order_digest(order) != order_digest(replace(order, drop=Stop.HOVER))
    assert order_digest(order) != order_digest(replace(order, start_s=0.0))
