"""Orders from a table: a trip or a delivery in each row, or a waypoint in each row, or a Litchi mission."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby, islice, pairwise

from core import limits
from core.errors import InvalidInput
from core.formats import cells
from core.formats.columns import Column, find_header, read_header
from core.formats.entries import Entry
from core.formats.fields import Members, as_choice
from core.formats.merges import cell_under, check_merges, is_subheading, join_header_tiers, table_width
from core.formats.mission_in import mission_entry
from core.formats.mission_litchi import is_litchi_header, parse_litchi
from core.formats.order_json import STOPS, parse_order
from core.formats.order_rows import DELIVERY_ALIASES, Values, route_order, single_order
from core.formats.sheets import DELIMITERS, UNCALCULATED, Merge, Row, Sheet, csv_rows, xlsx_sheets
from core.formats.starts import UnixSeconds, parse_start
from core.formats.text import listed, load_json, printable, shown
from core.formats.times import TimeRules, parse_zone
from core.formats.totals import totals_rows
from core.geo import Position

_NO_HEADER = (
    "has no header row that Airlane knows. A table needs id with from_lat, from_lon, to_lat and to_lon, "
    "or with client_lat, client_lon, warehouse_lat, warehouse_lon and battery_s"
)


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
    sheets = [Sheet(sheet.name, join_header_tiers(sheet.rows)) for sheet in xlsx_sheets(data, name) if sheet.rows]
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
    if is_litchi_header(header):
        below = [row for row in rows[at + 1 :] if row.cells != header.cells and not _is_comment(row)]
        return [mission_entry(lambda: parse_litchi(header, below, name, notices), name, notices)]
    columns = read_header(header, name, notices)
    for row in rows[:at]:
        if len(row.cells) >= len(header.cells) > 3 and None not in row.cells:
            notices.append(f"{name}: row {row.number} is above the header and was not read")
    rows = [row for row in rows[at + 1 :] if row.cells != header.cells and not _is_comment(row)]
    rows = _without(rows, totals_rows(rows, columns), "a total, not an order", name, notices)
    subheadings = {row.number for row in rows if row.merges and is_subheading(row, columns)}
    rows = _without(rows, subheadings, "a heading, not an order", name, notices)
    coordinates = (row.own(column.index) for row in rows for column in columns if column.axis)
    has_commas = any(isinstance(cell, str) and "," in cell for cell in coordinates)
    keys = {column.key for column in columns}
    defaults = {key: value for key, value in defaults.items() if not keys & {key, DELIVERY_ALIASES.get(key)}}
    table = _Table(columns, header, times, "," if has_commas else "." if trust_points else "", defaults)
    if "waypoint" not in keys or keys & {"warehouses", "client", "battery_s", "from", "to", "groups"}:
        orders = groupby(rows, lambda row: table.merged_id(row) or row.number)
        return [table.single_entry(list(order), name, notices) for _, order in orders]
    flights: dict[str | int, list[Row]] = {}
    flight: str | int = ""
    for above, row in pairwise([header, *rows]):
        # A merged id shows where its flight ends, so a blank id below it continues nothing.
        flight = table.id_of(row) or (row.number if above is not header and table.merged_id(above) else flight)
        flights.setdefault(flight, []).append(row)
    return [table.entry(flight, by_waypoint=True) for flight in flights.values()]


def _without(rows: list[Row], numbers: set[int], what: str, name: str, notices: list[str]) -> list[Row]:
    if numbers:
        notices.append(f"{name}, {listed([f'row {number}' for number in sorted(numbers)])}: skipped as {what}")
    return [row for row in rows if row.number not in numbers]


@dataclass(frozen=True, slots=True)
class _Table:
    columns: list[Column]
    header: Row
    times: TimeRules
    decimal_mark: str
    defaults: Members
    """For the rows that have a client: what the table has no column for."""

    @property
    def _id_column(self) -> Column:
        return next(column for column in self.columns if column.key == "id")

    def id_of(self, row: Row) -> str:
        cell = self._cell(row, self._id_column)
        return "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    def merged_id(self, row: Row) -> Merge | None:
        """The range of the row's id, if it is merged with the ids of other rows."""
        merge = row.merge_at(self._id_column.index) if row.merges else None
        return merge if merge and len(merge.rows) > 1 and merge.value is not None else None

    def single_entry(self, rows: list[Row], name: str, notices: list[str]) -> Entry:
        """The order of one row. Rows that share a merged id are one order only if they say the same."""
        first, *others = [self.entry([row], by_waypoint=False) for row in rows]
        if not others:
            return first
        span = f"rows {rows[0].number} to {rows[-1].number}"
        if any((other.order, other.error is None) != (first.order, first.error is None) for other in others):
            cause = f"is merged over {span}, which differ; give each order one row and an id of its own"
            return Entry(first.where, first.id, error=InvalidInput(self._id_column.field, cause))
        notices.append(f"{name}: {span} share a merged id and were read as one order")
        return first

    def entry(self, rows: list[Row], *, by_waypoint: bool) -> Entry:
        """The order in these rows. One bad row spoils it, so that no flight leaves out a waypoint."""
        row = rows[0]
        try:
            values = []
            for row in rows:
                values.append(self._values(row))
            row = rows[0]
            order = parse_order(route_order(values) if by_waypoint else single_order(values[0], self.defaults))
        except InvalidInput as error:
            where = f"row {row.number}"
            name = printable(self.id_of(rows[0])[: limits.MAX_ID_CHARS])
            return Entry(where, name or where, error=InvalidInput(self._column_of(error.field), error.cause))
        return Entry(f"row {row.number}", order.id, order)

    def _cell(self, row: Row, column: Column) -> object:
        return cell_under(row, column, self.header)

    def _column_of(self, field: str) -> str:
        """The user's own heading for a JSON field."""
        key = re.split(r"[.\[]", field)[0]
        if field.startswith("column "):
            return field
        return next((column.field for column in self.columns if column.key == key), field)

    def _values(self, row: Row) -> Values:
        if len(row.cells) > table_width(self.header):
            raise InvalidInput(
                f"column {len(row.cells)}", "has no heading; is there a comma or a decimal comma outside quotes?"
            )
        check_merges(row, self.columns, self.header)
        values: Values = {}
        for column in sorted(self.columns, key=lambda column: column.number):
            cell = self._cell(row, column)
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
        cell = self._cell(row, column)
        if column.axis == "lat":
            other = next(c for c in self.columns if (c.key, c.number, c.axis) == (column.key, column.number, "lon"))
            lon = self._cell(row, other)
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
        if day is not None and isinstance(start, float) and start < 1:
            raise InvalidInput(key, f"{start:g} may be a fraction of a day; format the cell as a time")
        if day is not None and not isinstance(start, datetime):
            start = f"{day.date() if isinstance(day, datetime) else day} {start}"
        if start is not None:
            start = str(start) if type(start) in (date, time, timedelta) else start
            values["start"] = UnixSeconds(parse_start(start, key, times, in_table=True))


def _place(lat: object, lon: object, lat_field: str, lon_field: str) -> dict[str, float]:
    place = Position(cells.degrees(lat, lat_field, "lat"), cells.degrees(lon, lon_field, "lon"))
    place.check(lat_field if abs(place.lat) > 90 else lon_field)
    return {"lat": place.lat, "lon": place.lon}


def _is_comment(row: Row) -> bool:
    return len(row.cells) == 1 and str(row.cells[0]).startswith(("# ", "```"))
