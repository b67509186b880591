"""An order as one JSON object, each way."""

from typing import Any

from core.errors import InvalidInput
from core.formats.fields import Members, as_choice, as_integer, as_list, as_number, as_object, as_text, known_members
from core.formats.starts import parse_start
from core.formats.times import TimeRules, iso_time
from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Order, Priority, Stop

STOPS = {stop.value: stop for stop in Stop}
PRIORITIES = {priority.name.lower(): priority for priority in Priority}
_COMMON_KEYS = ("id", "start", "priority", "depots", "time_margin_s")
_REQUEST_KEYS = (*_COMMON_KEYS, "groups", "limits", "deadlines", "case")
_DELIVERY_SECONDS = ("battery_s", "charge_s", "client_deadline_s", "return_deadline_s", "drop_s")
_DELIVERY_ONLY_KEYS = ("client", "warehouses", "returns", "chargers", "drop", "max_charges", *_DELIVERY_SECONDS)
_PLACE_KEYS = {"lat": "lat", "latitude": "lat", "lon": "lon", "lng": "lon", "longitude": "lon"}


def parse_order(data: object, *, times: TimeRules | None = None) -> Order:
    """A checked group request or delivery. Raises `InvalidInput` naming the field."""
    members = as_object(data, "order")
    is_delivery = "groups" not in members and any(key in members for key in _DELIVERY_ONLY_KEYS)
    members = known_members(members, "", (*_COMMON_KEYS, *_DELIVERY_ONLY_KEYS) if is_delivery else _REQUEST_KEYS)
    name = members.get("id")
    common: dict[str, Any] = {
        "id": str(name) if type(name) is int else as_text(name, "id"),
        "start_s": parse_start(members["start"], "start", times or TimeRules()) if "start" in members else None,
        "priority": _priority(members.get("priority", 0)),
        "depots": _places(members.get("depots", []), "depots"),
        "time_margin_s": as_number(members.get("time_margin_s", 0), "time_margin_s"),
    }
    order = _delivery(members, common) if is_delivery else _request(members, common)
    order.check()
    return order


def order_to_json(order: Order) -> dict[str, Any]:
    """The object that `parse_order` reads back as `order`, with the start rounded to a microsecond."""
    data: dict[str, Any] = {"id": order.id}
    if order.start_s is not None:
        data["start"] = iso_time(order.start_s) if order.start_s >= 0 else order.start_s
    if isinstance(order, Delivery):
        data |= {"client": _place_json(order.client), "warehouses": _places_json(order.warehouses)}
        if order.returns:
            data["returns"] = _places_json(order.returns)
        data["chargers"] = _places_json(order.chargers)
        data |= {key: getattr(order, key) for key in _DELIVERY_SECONDS if getattr(order, key) is not None}
        data |= {"drop": order.drop.value, "max_charges": order.max_charges}
    else:
        data["groups"] = [_group_json(group) for group in order.groups]
        if order.limits:
            data["limits"] = [{"from": x.from_group, "to": x.to_group, "seconds": x.seconds} for x in order.limits]
        if order.deadlines:
            data["deadlines"] = [{"group": x.group, "seconds": x.seconds} for x in order.deadlines]
        if order.case:
            data["case"] = order.case
    if order.priority:
        data["priority"] = order.priority.name.lower()
    if order.depots:
        data["depots"] = _places_json(order.depots)
    if order.time_margin_s:
        data["time_margin_s"] = order.time_margin_s
    return data


def _request(members: Members, common: dict[str, Any]) -> GroupRequest:
    def items(key: str, default: object) -> list[tuple[object, str]]:
        return [(item, f"{key}[{index}]") for index, item in enumerate(as_list(members.get(key, default), key))]

    return GroupRequest(
        groups=tuple(_group(*item) for item in items("groups", None)),
        limits=tuple(_limit(*item) for item in items("limits", [])),
        deadlines=tuple(_deadline(*item) for item in items("deadlines", [])),
        case=as_text(members.get("case", ""), "case"),
        **common,
    )


def _delivery(members: Members, common: dict[str, Any]) -> Delivery:
    seconds: dict[str, Any] = {
        key: as_number(members.get(key), key) for key in _DELIVERY_SECONDS if key in members or key == "battery_s"
    }
    return Delivery(
        client=_place(members.get("client"), "client"),
        warehouses=_places(members.get("warehouses"), "warehouses"),
        returns=_places(members.get("returns", []), "returns"),
        chargers=_places(members.get("chargers", []), "chargers"),
        drop=as_choice(members.get("drop", "land"), "drop", STOPS),
        max_charges=as_integer(members.get("max_charges", 1), "max_charges"),
        **seconds,
        **common,
    )


def _group(data: object, field: str) -> Group:
    members = known_members(data, field, ("waypoints", "stop", "dwell_s", "label"))
    return Group(
        _places(members.get("waypoints"), f"{field}.waypoints"),
        as_choice(members.get("stop", "pass"), f"{field}.stop", STOPS),
        as_number(members.get("dwell_s", 0), f"{field}.dwell_s"),
        as_text(members.get("label", ""), f"{field}.label"),
    )


def _limit(data: object, field: str) -> Limit:
    members = known_members(data, field, ("from", "to", "seconds"))
    return Limit(
        as_integer(members.get("from"), f"{field}.from"),
        as_integer(members.get("to"), f"{field}.to"),
        as_number(members.get("seconds"), f"{field}.seconds"),
    )


def _deadline(data: object, field: str) -> Deadline:
    members = known_members(data, field, ("group", "seconds"))
    return Deadline(
        as_integer(members.get("group"), f"{field}.group"), as_number(members.get("seconds"), f"{field}.seconds")
    )


def _priority(value: object) -> Priority:
    if type(value) is int and value in tuple(Priority):
        return Priority(value)
    return as_choice(value, "priority", PRIORITIES)


def _places(data: object, field: str) -> tuple[Position, ...]:
    return tuple(_place(item, f"{field}[{index}]") for index, item in enumerate(as_list(data, field)))


def _place(data: object, field: str) -> Position:
    if isinstance(data, list):
        raise InvalidInput(field, 'a position is an object such as {"lat": 25.77, "lon": -80.19}, not a list')
    given = known_members(data, field, _PLACE_KEYS)
    members = {_PLACE_KEYS[key]: value for key, value in given.items()}
    if len(members) < len(given):
        raise InvalidInput(field, "gives a coordinate twice")
    return Position(as_number(members.get("lat"), f"{field}.lat"), as_number(members.get("lon"), f"{field}.lon"))


def _place_json(place: Position) -> dict[str, float]:
    return {"lat": place.lat, "lon": place.lon}


def _places_json(places: tuple[Position, ...]) -> list[dict[str, float]]:
    return [_place_json(place) for place in places]


def _group_json(group: Group) -> dict[str, Any]:
    data: dict[str, Any] = {"waypoints": _places_json(group.waypoints)}
    if group.stop is not Stop.PASS:
        data["stop"] = group.stop.value
    if group.dwell_s:
        data["dwell_s"] = group.dwell_s
    if group.label:
        data["label"] = group.label
    return data
