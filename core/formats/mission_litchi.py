"""Reads the table of waypoints that Litchi's mission hub exports."""

import re

from core.errors import InvalidInput
from core.formats import cells
from core.formats.mavlink import Command, Item, Mission, given_position, read_item
from core.formats.sheets import Row
from core.formats.text import listed

_OWN_HEADINGS = re.compile(r"curvesize|rotationdir|gimbalmode|actiontype\d*")
_NO_ACTION, _STAY = -1, 0
_ACTIONS = {1: "take photo", 2: "start recording", 3: "stop recording", 4: "rotate aircraft", 5: "tilt camera"}
_STRAIGHT = 0.7
"""Litchi gives a corner with no curve a size of 0.2 m, which is just under this in feet."""


def is_litchi_header(header: Row) -> bool:
    names = set(_headings(header))
    return {"latitude", "longitude"} <= names and "id" not in names and any(map(_OWN_HEADINGS.fullmatch, names))


def parse_litchi(header: Row, rows: list[Row], name: str, notices: list[str]) -> Mission:
    """The file has no home and none of the mission's settings, such as what to do at the end."""
    headings = _headings(header)
    if repeated := [heading for heading in dict.fromkeys(headings) if heading and headings.count(heading) > 1]:
        raise InvalidInput(f"row {header.number}", f"has more than one column {listed(repeated)}")
    items: list[Item] = []
    skipped: list[str] = []
    curved: list[str] = []
    for row in rows:
        where = f"row {row.number}"
        if len(row.cells) > len(headings):
            raise InvalidInput(where, "has more values than headings; is there a decimal comma outside quotes?")
        values = {heading: row.shown_at(index) for index, heading in enumerate(headings)}
        lat = cells.degrees(values["latitude"], f"{where}, column latitude", "lat")
        lon = cells.degrees(values["longitude"], f"{where}, column longitude", "lon")
        if (place := given_position(lat, lon, where)) is None:
            raise InvalidInput(where, "is at 0, 0, which is no position")
        items.append(read_item(Command.NAV_WAYPOINT, place, where, hold_s=_stay_s(values, where, skipped)))
        size = values.get("curvesize")
        if size is not None and cells.number(size, f"{where}, column curvesize", _decimal_mark(size)) > _STRAIGHT:
            curved.append(where)
    if skipped:
        notices.append(f"{name}: actions that take no stated time are not booked: {listed(skipped)}")
    if curved:
        notices.append(f"{name}, {listed(curved)}: a curve is booked as a plain waypoint, with any stay")
    notices.append(f"{name}: a Litchi file does not hold its finish action; to fly home, end with a waypoint there")
    return Mission(items)


def _stay_s(values: dict[str, object], where: str, skipped: list[str]) -> float:
    """The sum of a waypoint's "stay for" actions, which are in milliseconds."""
    total_ms = 0.0
    for heading, cell in values.items():
        if not heading.startswith("actiontype") or cell is None:
            continue
        action = cells.number(cell, f"{where}, column {heading}", _decimal_mark(cell))
        if action == _STAY:
            parameter = heading.replace("type", "param")
            field, stay = f"{where}, column {parameter}", values.get(parameter)
            # The latitude shows the decimal mark, but even so 1.500 is hardly one and a half milliseconds.
            mark = _decimal_mark(values["latitude"])
            if (stay_ms := cells.number(stay, field, "" if mark in str(stay) else mark)) < 0:
                raise InvalidInput(field, f"a stay must be 0 milliseconds or more, not {stay_ms:g}")
            total_ms += stay_ms
        elif action in _ACTIONS:
            skipped.append(_ACTIONS[int(action)])
        elif action != _NO_ACTION:
            raise InvalidInput(f"{where}, column {heading}", f"{action:g} is not a Litchi action; they are -1 to 5")
    return total_ms / 1000


def _decimal_mark(cell: object) -> str:
    """That of a number that is never in the thousands."""
    return "," if "," in str(cell) else "."


def _headings(header: Row) -> list[str]:
    """Without their units: feet or metres bear only on heights and curves, and neither is booked."""
    return [re.sub(r"\(.*|[\W_]", "", str(cell or "")[:60].lower()) for cell in header.cells[:500]]
