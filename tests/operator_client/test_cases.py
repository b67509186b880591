from dataclasses import replace

from core.geo import Position
from core.requests import Deadline, Delivery, Limit, Stop
from operator_client import delivery_cases

DELIVERY = Delivery(
    "order",
    client=Position(1, 1),
    warehouses=(Position(0, 0),),
    chargers=(Position(2, 2),),
    battery_s=250,
    charge_s=30,
    client_deadline_s=200,
    return_deadline_s=900,
)


def shapes(delivery):
    letters = {"warehouses": "W", "chargers": "+", "client": "C", "returns": "R"}
    return ["".join(letters[group.label] for group in case.groups) for case in delivery_cases(delivery)]


def test_the_four_cases_come_in_the_order_of_the_paper():
    assert shapes(DELIVERY) == ["WCR", "WC+R", "W+CR", "W+C+R"]
    assert [case.case for case in delivery_cases(DELIVERY)] == ["case-1", "case-2", "case-3", "case-4"]


def test_more_charges_append_cases():
    assert shapes(replace(DELIVERY, max_charges=2))[4:] == ["WC++R", "W++CR", "W+C++R", "W++C+R", "W++C++R"]
    assert delivery_cases(replace(DELIVERY, max_charges=3))[:4] == delivery_cases(DELIVERY)


def test_without_charging_only_the_direct_case_is_left():
    assert shapes(replace(DELIVERY, chargers=())) == shapes(replace(DELIVERY, max_charges=0)) == ["WCR"]


def test_the_battery_runs_on_through_the_stop_at_the_client():
    case = delivery_cases(DELIVERY)[3]
    assert case.limits == (Limit(0, 1, 250), Limit(1, 3, 250), Limit(3, 4, 250))
    assert case.deadlines == (Deadline(2, 200), Deadline(4, 900))
    assert (case.groups[1].stop, case.groups[1].dwell_s) == (Stop.LAND, 30)
    assert case.groups[-1].waypoints == DELIVERY.warehouses
    case.check()
