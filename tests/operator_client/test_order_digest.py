"""A USS keeps digests, so an order that is repeated after an upgrade must get the one that release 1 gave it."""

from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Priority, Stop
from operator_client.uss import order_digest

HERE, THERE = Position(25.7741, -80), Position(-0.0, 1e-07)
GROUPS = (Group((HERE,)), Group((HERE, THERE), Stop.HOVER, 5, 'caf\xe9 "\U0001f681"'), Group((THERE,)))
ORDERS = (
    GroupRequest("plain", GROUPS[::2]),
    GroupRequest("full", GROUPS, 1e16, (Limit(0, 2, 90.5),), (Deadline(1, 60),), Priority.MEDICAL, (HERE,), "case-1"),
    Delivery("delivery", HERE, (THERE,), 300, start_s=0, drop=Stop.HOVER, max_charges=2),
)


def test_digests_are_those_of_release_1():
    assert [order_digest(order)[:16] for order in ORDERS] == [
        "292483817e218d39",
        "269a835e5ecb4033",
        "b1e532cbb792cb60",
    ]
