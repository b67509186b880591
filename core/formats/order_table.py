"""Orders from a table: a trip or a delivery in each row, or a waypoint in each row."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from itertools import islice
from typing import Any

from core import limits
from core.errors import InvalidInput
from core.formats import cells
from core.formats.columns import Column, find_header, read_header
from core.formats.entries import Entry
from core.formats.fields import Members, as_choice
from core.formats.order_json import STOPS, parse_order
from core.formats.sheets import DELIMITERS, UNCALCULATED, Row, csv_rows, xlsx_sheets
from core.formats.text import load_json, printable, shown
from core.formats.times import TimeRules, parse_time, parse_zone
from core.geo import Position

_NO_HEADER = (
    "has no header row that Airlane knows. A table needs id with from_lat, from_lon, to_lat and to_lon, "
    "or with client_lat, client_lon, warehouse_lat, warehouse_lon and battery_s"
)
_STOP_KEYS = ("waypoint", "group", "stop", "dwell_s", "deadline_s")
_DELIVERY_ALIASES = {"warehouses": "from", "client_deadline_s": "deadline_s"}
Values = dict[str, Any]
"""A row's cells by what they mean, in the form that they have in JSON."""


def read_csv(
    text: str, name: str, times: TimeRules, notices: list[str], *, defaults: Members | None = None
) -> list[Entry]:
    delimiter = max(DELIMITERS, key=lambda delimiter: _header_strength(text, delimiter))
    if not _header_strength(text, delimiter) and '"' not in text:
        raise InvalidInput(name, _NO_HEADER)
    rows = list(csv_rows(text, delimiter, name))
    return _entries(rows, name, times, notices, defaults or {}, trust_points=delimiter != ";")


def read_xlsx(
    data: bytes, name: str, times: TimeRules, notices: list[str], *, defaults: Members | None = None
) -> list[Entry]:
    """The first sheet that has a header."""
    sheets = [sheet for sheet in xlsx_sheets(data, name) if sheet.rows]
    best = max((find_header(sheet.rows)[1] for sheet in sheets), default=0)
    if not best:
        raise InvalidInput(name, _NO_HEADER)
    enough_columns = 3 if defaults else 5  # With defaults, an id and a client's position make a delivery.
    chosen = next(sheet for sheet in sheets if find_header(sheet.rows)[1] >= min(best, enough_columns))
    if others := [shown(sheet.name) for sheet in sheets if sheet is not chosen]:
        notices.append(f"{name}: read the sheet {shown(chosen.name)}, and not {', '.join(others)}")
    return _entries(chosen.rows, name, times, notices, defaults or {}, trust_points=False)


def _header_strength(text: str, delimiter: str) -> int:
    rows: list[Row] = []
    with suppress(InvalidInput):  # The full reading reports it, if this is the delimiter.
        rows.extend(islice(csv_rows(text[:200_000], delimiter, ""), 30))
    return find_header(rows)[1]


def _entries(
    rows: list[Row], name: str, times: TimeRules, notices: list[str], defaults: Members, *, trust_points: bool
) -> list[Entry]:
    at, strength = find_header(rows)
    if not strength:
        raise InvalidInput(name, _NO_HEADER)
    header = rows[at]
    columns = read_header(header, name, notices)
    for row in rows[:at]:
        if len(row.cells) >= len(header.cells) > 3 and None not in row.cells:
            notices.append(f"{name}: row {row.number} is above the header and was not read")
    rows = [row for row in rows[at + 1 :] if row.cells != header.cells and not _is_comment(row)]
    coordinates = (_cell(row, column) for row in rows for column in columns if column.axis)
    has_commas = any(isinstance(cell, str) and "," in cell for cell in coordinates)
    keys = {column.key for column in columns}
    defaults = {key: value for key, value in defaults.items() if not keys & {key, _DELIVERY_ALIASES.get(key)}}
    table = _Table(columns, len(header.cells), times, "," if has_commas else "." if trust_points else "", defaults)
    if "waypoint" not in keys or keys & {"warehouses", "client", "battery_s", "from", "to", "groups"}:
        return [table.entry([row], by_waypoint=False) for row in rows]
    flights: dict[str, list[Row]] = {}
    flight_id = ""
    for row in rows:
        flight_id = table.id_of(row) or flight_id
        flights.setdefault(flight_id, []).append(row)
    return [table.entry(flight, by_waypoint=True) for flight in flights.values()]


@dataclass(frozen=True, slots=True)
class _Table:
    columns: list[Column]
    width: int
    times: TimeRules
    decimal_mark: str
    defaults: Members
    """For the rows that have a client: what the table has no column for."""

    def id_of(self, row: Row) -> str:
        cell = next(_cell(row, column) for column in self.columns if column.key == "id")
        return "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    def entry(self, rows: list[Row], *, by_waypoint: bool) -> Entry:
        """The order in these rows. One bad row spoils it, so that no flight leaves out a waypoint."""
        row = rows[0]
        try:
            values = []
            for row in rows:
                values.append(self._values(row))
            row = rows[0]
            order = parse_order(_route(values) if by_waypoint else _single(values[0], self.defaults))
        except InvalidInput as error:
            where = f"row {row.number}"
            name = printable(self.id_of(rows[0])[: limits.MAX_ID_CHARS])
            return Entry(where, name or where, error=InvalidInput(self._column_of(error.field), error.cause))
        return Entry(f"row {row.number}", order.id, order)

    def _column_of(self, field: str) -> str:
        """The user's own heading for a JSON field."""
        key = re.split(r"[.\[]", field)[0]
        if field.startswith("column "):
            return field
        return next((column.field for column in self.columns if column.key == key), field)

    def _values(self, row: Row) -> Values:
        if len(row.cells) > self.width:
            raise InvalidInput(
                f"column {len(row.cells)}", "has no heading; is there a comma or a decimal comma outside quotes?"
            )
        values: Values = {}
        for column in sorted(self.columns, key=lambda column: column.number):
            cell = _cell(row, column)
            if cell == UNCALCULATED:
                raise InvalidInput(column.field, "is a formula with no value; open the workbook and save it again")
            if column.is_place:
                if places := self._places(row, column):
                    values.setdefault(column.key, []).append(places)
            elif cell is not None:
                values[column.key] = self.id_of(row) if column.key == "id" else self._value(cell, column)
        self._settle_start(values)
        return values

    def _value(self, cell: object, column: Column) -> object:
        if column.is_duration:
            return cells.duration_s(cell, column.field, column.unit_s, self.decimal_mark)
        if column.key in ("max_charges", "group"):
            return cells.number(cell, column.field)
        if column.key in ("groups", "limits", "deadlines"):
            return load_json(str(cell), column.field)
        if column.key == "stop":
            return as_choice(cell, column.field, STOPS).value
        return int(str(cell)) if column.key == "priority" and cell in ("0", "1", "2") else cell

    def _places(self, row: Row, column: Column) -> list[object]:
        cell = _cell(row, column)
        if column.axis == "lat":
            other = next(c for c in self.columns if (c.key, c.number, c.axis) == (column.key, column.number, "lon"))
            lon = _cell(row, other)
            return [] if cell is None and lon is None else [_place(cell, lon, column.field, other.field)]
        if column.axis or cell is None:
            return []
        if str(cell).startswith(("{", "[")):
            data = load_json(str(cell), column.field)
            return data if isinstance(data, list) else [data]
        return [_place(*pair, column.field, column.field) for pair in cells.coordinate_pairs(cell, column.field)]

    def _settle_start(self, values: Values) -> None:
        """Turn the start, date and time zone columns into one `start` in Unix seconds."""
        times, key = self.times, "start"
        if "timezone" in values:
            times = TimeRules(parse_zone(str(values.pop("timezone")), "timezone"), times.day_first)
        if "start_utc" in values:
            times, key = TimeRules(UTC, times.day_first), "start_utc"
        start, day = values.pop(key, None), values.pop("date", None)
        if start is None:
            start, day, key = day, None, "date"
        if day is not None and not isinstance(start, datetime):
            start = f"{day.date() if isinstance(day, datetime) else day} {start}"
        if isinstance(start, int | float) and start < 1e8:
            raise InvalidInput(key, f"{start} is not a date and time; format the cell as one")
        if start is not None:
            start = str(start) if type(start) in (date, time) else start
            values["start"] = parse_time(start, key, times)


def _single(values: Values, defaults: Members) -> Values:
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
        for key, alias in _DELIVERY_ALIASES.items():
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


def _route(rows: list[Values]) -> Values:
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


def _place(lat: object, lon: object, lat_field: str, lon_field: str) -> dict[str, float]:
    place = Position(cells.degrees(lat, lat_field, "lat"), cells.degrees(lon, lon_field, "lon"))
    place.check(lat_field if abs(place.lat) > 90 else lon_field)
    return {"lat": place.lat, "lon": place.lon}


def _cell(row: Row, column: Column) -> object:
    return row.cells[column.index] if column.index < len(row.cells) else None


def _is_comment(row: Row) -> bool:
    return len(row.cells) == 1 and str(row.cells[0]).startswith(("# ", "```"))
