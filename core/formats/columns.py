"""What the header of a table of orders means."""

import difflib
import re
from dataclasses import dataclass

from core.errors import InvalidInput
from core.formats.sheets import Row
from core.formats.text import printable

_PLACES = {
    "from": ("origin", "pickup", "source", "takeoff", "start", "departure"),
    "via": (),
    "to": ("destination", "dest", "dropoff", "landing", "end", "arrival"),
    "client": ("customer", "delivery"),
    "warehouses": ("warehouse",),
    "returns": ("return",),
    "chargers": ("charger",),
    "depots": ("depot",),
    "waypoint": ("", "position", "coordinates"),
}
_SECONDS = {
    "battery_s": ("battery",),
    "charge_s": ("charge", "charging"),
    "drop_s": (),
    "client_deadline_s": ("clientdeadline",),
    "return_deadline_s": ("returndeadline",),
    "dwell_s": ("dwell",),
    "deadline_s": ("deadline",),
    "limit_s": ("limit",),
    "time_margin_s": (),
}
_OTHERS = {
    "id": ("orderid", "flightid", "requestid", "order", "flight", "orderno", "ordernumber", "reference"),
    "start": ("starttime", "datetime", "takeofftime", "departuretime", "earliesttakeoff", "time"),
    "date": ("startdate",),
    "timezone": ("tz",),
    "priority": (),
    "stop": (),
    "drop": (),
    "max_charges": (),
    "group": (),
    "groups": (),
    "limits": (),
    "deadlines": (),
}
_AXES = {"lat": "lat", "latitude": "lat", "lon": "lon", "lng": "lon", "long": "lon", "longitude": "lon"}
_AXIS = "|".join(sorted(_AXES, key=len, reverse=True))
_PLACE_HEADERS = (
    re.compile(rf"(?P<place>[a-z]*?)(?P<first>\d{{0,4}})(?P<axis>{_AXIS})(?P<second>\d{{0,4}})(?:deg|degrees)?"),
    re.compile(rf"(?P<axis>{_AXIS})(?P<first>\d{{0,4}})(?P<place>[a-z]+)(?P<second>\d{{0,4}})"),
    re.compile(r"(?P<place>[a-z]+)(?P<first>\d{0,4})(?P<axis>)(?P<second>)"),
)
UNITS_S = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "min": 60, "mins": 60, "minutes": 60, "h": 3600, "hours": 3600}
_BINDING_WORDS = re.compile(r"deadline|limit|battery|dwell|priority|\bdue\b|latest|earliest|\b(lat|lon|lng)\b|itude")
HEADER_SEARCH_ROWS = 30
MAX_COLUMNS = 500
"""Headings are looked for in so many."""


def _by_alias(table: dict[str, tuple[str, ...]]) -> dict[str, str]:
    return {alias.replace("_", ""): key for key, aliases in table.items() for alias in (key, *aliases)}


_PLACE_NAMES, _OTHER_NAMES = _by_alias(_PLACES), _by_alias(_OTHERS)
_SECOND_NAMES = {
    stem + middle + unit: (key, UNITS_S.get(unit, 1))
    for key, aliases in _SECONDS.items()
    for stem in (key[:-2].replace("_", ""), *aliases)
    for middle in ("", "time")
    for unit in ("", *UNITS_S)
}


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    title: str
    """As the user wrote it."""
    key: str
    axis: str = ""
    """"lat" or "lon" for half of a position."""
    number: int = 0
    """Tells warehouse2_lat from warehouse3_lat."""
    unit_s: int = 1

    @property
    def field(self) -> str:
        return f"column {self.title}"

    @property
    def is_place(self) -> bool:
        return self.key in _PLACES

    @property
    def is_duration(self) -> bool:
        return self.key in _SECONDS


def find_header(rows: list[Row]) -> tuple[int, int]:
    """The index of the row that names the most known columns, and how many. Rows above it are titles."""
    counts = [known_count(row) for row in rows[:HEADER_SEARCH_ROWS]]
    best = max(counts, default=0)
    return (counts.index(best), best) if best >= 2 else (0, 0)


def known_count(row: Row) -> int:
    """How many different columns the row would name as a header."""
    named = (known_column(index, cell) for index, cell in enumerate(row.cells[:MAX_COLUMNS]))
    return len({(column.key, column.axis, column.number) for column in named if column})


def read_header(header: Row, name: str, notices: list[str]) -> list[Column]:
    """The known columns. One that looks like a misspelt limit is refused; any other is passed over with a notice."""
    known = {index: column for index, cell in enumerate(header.cells) if (column := known_column(index, cell))}
    halved = {column.key for column in known.values() if column.axis}
    # Beside client_lat and client_lon, a column called Client holds a name.
    halved |= {"client"} if halved & {"waypoint", "to"} else set()
    known = {i: c for i, c in known.items() if c.axis or c.key not in halved}
    if any(_squeezed(column.title) == "id" for column in known.values()):
        known = {i: c for i, c in known.items() if c.key != "id" or _squeezed(c.title) == "id"}
    where = f"{name}, row {header.number}"
    unused = [_title(cell) for index, cell in enumerate(header.cells) if cell is not None and index not in known]
    for title in unused[:MAX_COLUMNS]:
        if not known_column(0, title):
            _refuse_misspelling(title, f"{where}, column {title}")
    if unused:
        notices.append(f"{name}: columns not used: {', '.join(unused[:20])}")
    seen: dict[tuple[str, str, int], Column] = {}
    for column in known.values():
        if (twin := seen.setdefault((column.key, column.axis, column.number), column)) is not column:
            raise InvalidInput(f"{where}, {column.field}", f"means the same as {twin.field}; keep one")
    for (key, axis, number), column in seen.items():
        if axis and (key, other := "lon" if axis == "lat" else "lat", number) not in seen:
            raise InvalidInput(f"{where}, {column.field}", f"has no {other} column to go with it")
    if ("id", "", 0) not in seen:
        raise InvalidInput(where, "there is no id column; an id is what keeps an order from being booked twice")
    return list(known.values())


def known_column(index: int, cell: object) -> Column | None:
    if not isinstance(cell, str) or len(cell) > 60 or not (name := _squeezed(cell)):
        return None
    title = _title(cell)
    # Squeezed, limit_s and deadline_s read as the JSON lists limits and deadlines.
    if name in _OTHER_NAMES and (name not in _SECOND_NAMES or name == title.lower()):
        return Column(index, title, _OTHER_NAMES[name])
    if name.endswith("utc") and _OTHER_NAMES.get(name[:-3]) == "start":
        return Column(index, title, "start_utc")
    if name in _SECOND_NAMES:
        key, unit_s = _SECOND_NAMES[name]
        return Column(index, title, key, unit_s=unit_s)
    for pattern in _PLACE_HEADERS:
        if (match := pattern.fullmatch(name)) and match["place"] in _PLACE_NAMES:
            number = int(match["first"] or match["second"] or -1)
            return Column(index, title, _PLACE_NAMES[match["place"]], _AXES.get(match["axis"], ""), number)
    return None


def _refuse_misspelling(title: str, field: str) -> None:
    names = {key.replace("_", ""): key for key in (*_SECONDS, *_OTHERS, *_PLACES)} | {"starttime": "start"}
    if close := difflib.get_close_matches(_squeezed(title), list(names), n=1, cutoff=0.8):
        raise InvalidInput(field, f"is not a known column; did you mean {names[close[0]]}? If not, remove it")
    if _BINDING_WORDS.search(title.lower().replace("_", " ")) and not re.match(r"alt", title, re.IGNORECASE):
        raise InvalidInput(field, "is not a known column but looks like a limit or a position; rename or remove it")


def _squeezed(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def _title(cell: object) -> str:
    return printable(str(cell)[:61])
