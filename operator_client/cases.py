"""UAS-ECDS: a delivery as a list of group requests, one for each way to place its charging stops."""

from itertools import pairwise, product

from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Stop


def delivery_cases(delivery: Delivery) -> list[GroupRequest]:
    """The requests to try in turn, each named in its `case` field.

    "case-1" to "case-4" are the paper's: no charge, one after the client, one before it, one on each side. A higher
    `max_charges` appends further cases and never renumbers these. With no chargers there is only "case-1".
    """
    most = delivery.max_charges if delivery.chargers else 0
    charges = sorted(product(range(most + 1), repeat=2), key=lambda pair: (max(pair), sum(pair), pair))
    return [_case(delivery, f"case-{number}", before, after) for number, (before, after) in enumerate(charges, 1)]


def _case(delivery: Delivery, name: str, before: int, after: int) -> GroupRequest:
    charge = Group(delivery.chargers, Stop.LAND, delivery.charge_s, "chargers")
    groups = (
        Group(delivery.warehouses, label="warehouses"),
        *[charge] * before,
        Group((delivery.client,), delivery.drop, delivery.drop_s, "client"),
        *[charge] * after,
        Group(delivery.returns or delivery.warehouses, label="returns"),
    )
    client, last = before + 1, len(groups) - 1
    # The battery is full on leaving every stop but the client's.
    powered = [index for index in range(len(groups)) if index != client]
    due = ((client, delivery.client_deadline_s), (last, delivery.return_deadline_s))
    return GroupRequest(
        id=delivery.id,
        groups=groups,
        start_s=delivery.start_s,
        limits=tuple(Limit(full, empty, delivery.battery_s) for full, empty in pairwise(powered)),
        deadlines=tuple(Deadline(group, seconds) for group, seconds in due if seconds is not None),
        priority=delivery.priority,
        depots=delivery.depots,
        case=name,
        time_margin_s=delivery.time_margin_s,
    )
