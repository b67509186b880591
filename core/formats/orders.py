"""Reading a file of orders, whatever its format."""

import re
from collections.abc import Callable
from pathlib import Path

from core import limits
from core.errors import InvalidInput
from core.formats.archives import ZIP_MARK
from core.formats.entries import Entry, OrderFile
from core.formats.fields import Members
from core.formats.mission_in import Mission, mission_request, parse_plan, parse_wpl
from core.formats.order_json import order_to_json, parse_order
from core.formats.order_table import read_csv, read_xlsx
from core.formats.text import FilePath, decode, load_json, printable, read_bytes, split_lines
from core.formats.times import TimeRules

__all__ = ["Entry", "OrderFile", "TimeRules", "order_to_json", "parse_order", "parse_order_line", "read_orders"]

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def read_orders(
    path: FilePath,
    *,
    timezone: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    defaults: Members | None = None,
) -> OrderFile:
    """Every order in a JSON Lines, JSON, CSV, xlsx, .plan or QGC WPL file. The content decides which it is.

    A bad order becomes an entry with an error. Only a file that cannot be read at all raises `InvalidInput`.
    `timezone` is for times that state none, and `date_order` ("dmy" or "mdy") for dates such as 05/01/2027.
    `defaults` are JSON members for each order that has a `client`, where it has no such member or column.
    """
    times = TimeRules.of(timezone, date_order)
    data, name = read_bytes(path), printable(Path(path).name)
    notices: list[str] = []
    if data.startswith(_OLD_EXCEL_MARK):
        raise InvalidInput(name, "is an old .xls workbook or has a password; save it as .xlsx or CSV")
    if data.startswith(ZIP_MARK):
        entries = read_xlsx(data, name, times, notices, defaults=defaults)
    else:
        entries = _text_entries(decode(data, name, notices, encoding=encoding), name, times, notices, defaults)
    return OrderFile(entries, notices if entries else [*notices, f"{name} holds no orders"])


def parse_order_line(
    line: str, where: str, *, times: TimeRules | None = None, defaults: Members | None = None
) -> Entry:
    """One line of JSON Lines, such as a line of standard input. It never raises."""
    try:
        return _json_entry(load_json(line.lstrip("\ufeff"), "order"), where, times, defaults)
    except InvalidInput as error:
        return Entry(where, where, error=error)


def _json_entry(data: object, where: str, times: TimeRules | None, defaults: Members | None) -> Entry:
    if defaults and isinstance(data, dict) and "client" in data:
        data = {**defaults, **data}
    try:
        order = parse_order(data, times=times)
    except InvalidInput as error:
        name = data.get("id") if isinstance(data, dict) else None
        name = printable(str(name)[: limits.MAX_ID_CHARS]) if isinstance(name, str | int) else ""
        return Entry(where, name or where, error=error)
    return Entry(where, order.id, order)


def _text_entries(text: str, name: str, times: TimeRules, notices: list[str], defaults: Members | None) -> list[Entry]:
    lines = [(f"line {number}", line) for number, line in enumerate(split_lines(text), 1) if line.strip()]
    lines = [(where, line) for where, line in lines if not line.lstrip().startswith(("# ", "//", "```"))]
    starts = [line.lstrip()[:20] for _, line in lines[:30]]
    if any(re.match(r"QGC\s+WPL", start, re.IGNORECASE) for start in starts):
        return [_mission_entry(lambda: parse_wpl(text), name, notices)]
    if lines and not name.lower().endswith((".jsonl", ".ndjson")) and not any(map(_opens_json, starts)):
        return read_csv(text, name, times, notices, defaults=defaults)
    try:
        document = load_json(text, name)
    except InvalidInput:
        # A damaged document spread over many lines gets one error, not one for each line.
        if (starts and starts[0].strip() in ("{", "[") and not _has_order_lines(lines)) or name.endswith(".plan"):
            raise
        return [parse_order_line(line, where, times=times, defaults=defaults) for where, line in lines]
    if isinstance(document, dict) and (document.get("fileType") == "Plan" or "mission" in document):
        return [_mission_entry(lambda: parse_plan(document, name, notices), name, notices)]
    if isinstance(document, list) and document:
        return [_json_entry(item, f"order {number}", times, defaults) for number, item in enumerate(document, 1)]
    return [] if document == [] else [_json_entry(document, lines[0][0], times, defaults)]


def _opens_json(start: str) -> bool:
    return re.match(r"""\{\s*(["'}]|$)|\[\s*([{\[\]]|$)""", start) is not None


def _has_order_lines(lines: list[tuple[str, str]]) -> bool:
    return any(line.startswith('{"') and line.rstrip().endswith("}") for _, line in lines[:30])


def _mission_entry(parse: Callable[[], Mission], name: str, notices: list[str]) -> Entry:
    """A mission's id is its file's name without the extension."""
    request_id = Path(name).stem[: limits.MAX_ID_CHARS]
    try:
        return Entry(name, request_id, mission_request(parse(), request_id, name, notices))
    except InvalidInput as error:
        return Entry(name, request_id, error=error)
