"""The JSON form of an order, from the values of its row or rows in a table."""

from typing import Any

from core.errors import InvalidInput
from core.formats.fields import Members

DELIVERY_ALIASES = {"warehouses": "from", "client_deadline_s": "deadline_s"}
_STOP_KEYS = ("waypoint", "group", "stop", "dwell_s", "deadline_s")
Values = dict[str, Any]
"""A row's cells by what they mean, in the form that they have in JSON."""


def single_order(values: Values, defaults: Members) -> Values:
    """The JSON form of a row that holds a whole order."""
    vias = values.pop("via", [])
    for key in ("from", "to", "client", "waypoint", "warehouses", "returns", "chargers", "depots"):
        if key in values:
            values[key] = [place for places in values[key] for place in places]
    if "client" in values:
        values = {**defaults, **values}
    if "groups" not in values and values.keys() & {"client", "warehouses", "battery_s"}:
        clients = values.pop("client", None) or values.pop("waypoint", None) or values.pop("to", [])
        if len(clients) != 1:
            raise InvalidInput("client", f"a delivery has one client position, not {len(clients)}")
        values["client"] = clients[0]
        for key, alias in DELIVERY_ALIASES.items():
            if key not in values and alias in values:
                values[key] = values.pop(alias)
        if not values.get("warehouses"):
            raise InvalidInput("warehouses", "is missing; give warehouse_lat and warehouse_lon")
        _refuse(values | ({"via": vias} if vias else {}), (*_STOP_KEYS, "from", "to", "via", "limit_s"), "a delivery")
        return values
    if "groups" in values:
        _refuse(values | ({"via": vias} if vias else {}), (*_STOP_KEYS, "from", "to", "via"), "a row with groups")
        return _bounded(values)
    for key in ("from", "to"):
        if key not in values:
            raise InvalidInput(key, f"is missing; give {key}_lat and {key}_lon")
    stop = {key: values.pop(key) for key in ("stop", "dwell_s") if key in values and vias}
    if values.pop("dwell_s", 0):
        raise InvalidInput("dwell_s", "needs a via position to stop at")
    values.pop("stop", None)
    middle = [{"waypoints": places, **stop} for places in vias]
    values["groups"] = [{"waypoints": values.pop("from")}, *middle, {"waypoints": values.pop("to")}]
    return _bounded(values)


def route_order(rows: list[Values]) -> Values:
    """The JSON form of rows that each hold a waypoint. Rows with the same group number are alternatives."""
    order: Values = {}
    stops: dict[float, Values] = {}
    if len({"group" in row for row in rows}) > 1:
        raise InvalidInput("group", "must be filled in every row of this flight, or in none")
    for index, row in enumerate(rows):
        if "waypoint" not in row:
            raise InvalidInput("waypoint", f"is empty in waypoint {index + 1} of this flight")
        stop = stops.setdefault(row.pop("group", index), {"waypoints": []})
        for key, value in row.items():
            if key == "waypoint":
                stop["waypoints"] += [place for places in value for place in places]
            elif key == "depots":
                order.setdefault(key, []).extend(place for places in value for place in places)
            elif (stop if key in _STOP_KEYS else order).setdefault(key, value) != value:
                raise InvalidInput(key, "differs between the rows of this flight")
    groups = order["groups"] = [stops[number] for number in sorted(stops)]
    if len(groups) < 2:
        raise InvalidInput("id", "has only one waypoint; a flight needs rows for its take-off and its landing")
    deadlines = [{"group": i, "seconds": g.pop("deadline_s")} for i, g in enumerate(groups) if "deadline_s" in g]
    _extend(order, "deadlines", deadlines)
    return _bounded(order)


def _bounded(values: Values) -> Values:
    """Spell out the deadline and the limit that cover a whole trip."""
    last = len(values["groups"]) - 1 if isinstance(values["groups"], list) else 0
    if "deadline_s" in values:
        _extend(values, "deadlines", [{"group": last, "seconds": values.pop("deadline_s")}])
    if "limit_s" in values:
        _extend(values, "limits", [{"from": 0, "to": last, "seconds": values.pop("limit_s")}])
    return values


def _extend(values: Values, key: str, items: list[Any]) -> None:
    if not isinstance(values.setdefault(key, []), list):
        raise InvalidInput(key, "must be a JSON list")
    values[key] += items


def _refuse(values: Values, keys: tuple[str, ...], kind: str) -> None:
    for key in keys:
        if key in values:
            raise InvalidInput(key, f"does not apply to {kind}; leave it empty")
