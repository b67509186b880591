"""Reading a file of orders, whatever its format."""

import re
from dataclasses import replace
from pathlib import Path

from core import limits
from core.errors import InvalidInput
from core.formats.archives import unzip
from core.formats.entries import Entry, OrderFile
from core.formats.fields import Members
from core.formats.kinds import FileKind, require_kind
from core.formats.mission_in import mission_entry, parse_plan, parse_wpl
from core.formats.mission_wpml import parse_wpml
from core.formats.order_json import order_to_json, parse_order
from core.formats.order_table import read_csv, read_xlsx
from core.formats.starts import shows_simulated_clock
from core.formats.text import FilePath, decode, load_json, printable, read_bytes, split_lines
from core.formats.text_kinds import zone_text_kind
from core.formats.times import TimeRules

__all__ = ["Entry", "OrderFile", "TimeRules", "order_to_json", "parse_order", "parse_order_line", "read_orders"]

_EXAMINED_KINDS = (FileKind.XLSX, FileKind.WPML, FileKind.OLD_OFFICE, FileKind.ZIP)
_EXPECTED = (
    "orders are read from JSON Lines, JSON, CSV and .xlsx, "
    "and missions from QGroundControl .plan, QGC WPL, Litchi CSV and DJI WPML"
)


def read_orders(
    path: FilePath,
    *,
    timezone: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    defaults: Members | None = None,
) -> OrderFile:
    """Every order in a JSON Lines, JSON, CSV or xlsx file, or the one in a mission. The content decides which it is.

    A bad order becomes an entry with an error. Only a file that cannot be read at all raises `InvalidInput`.
    `timezone` is for times that state none, and `date_order` ("dmy" or "mdy") for dates such as 05/01/2027.
    `defaults` are JSON members for each order that has a `client`, where it has no such member or column.
    """
    times = TimeRules.of(timezone, date_order)
    data, name = read_bytes(path), printable(Path(path).name)
    notices: list[str] = []
    kind = require_kind(data, name, _EXAMINED_KINDS, _EXPECTED)
    if kind is FileKind.OLD_OFFICE:
        raise InvalidInput(name, f"is an old .xls workbook or other Office file, or has a password; {_EXPECTED}")
    if kind is FileKind.ZIP and "[Content_Types].xml" not in unzip(data, name):
        raise InvalidInput(name, f"is {kind}; {_EXPECTED}")
    if kind is FileKind.WPML:
        entries = [mission_entry(lambda: parse_wpml(data, name, notices), name, notices)]
    elif kind is not None:
        entries = read_xlsx(data, name, times, notices, defaults=defaults)
    else:
        entries = _read_text(decode(data, name, notices, encoding=encoding), name, times, notices, defaults)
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


def _read_text(text: str, name: str, times: TimeRules, notices: list[str], defaults: Members | None) -> list[Entry]:
    try:
        entries = _text_entries(text, name, times, notices, defaults)
    except InvalidInput:
        _refuse_zones(text, name)
        raise
    starts_s = [entry.order.start_s for entry in entries if entry.order]
    if not starts_s:
        _refuse_zones(text, name)
    if len(starts_s) < len(entries) and any(map(shows_simulated_clock, starts_s)):
        return _text_entries(text, name, replace(times, simulated_clock=True), [], defaults)
    return entries


def _refuse_zones(text: str, name: str) -> None:
    if kind := zone_text_kind(text):
        raise InvalidInput(name, f"is {kind}; {_EXPECTED}") from None


def _text_entries(text: str, name: str, times: TimeRules, notices: list[str], defaults: Members | None) -> list[Entry]:
    lines = [(f"line {number}", line) for number, line in enumerate(split_lines(text), 1) if line.strip()]
    lines = [(where, line) for where, line in lines if not line.lstrip().startswith(("# ", "//", "```"))]
    starts = [line.lstrip()[:20] for _, line in lines[:30]]
    if any(re.match(r"QGC\s+WPL", start, re.IGNORECASE) for start in starts):
        return [mission_entry(lambda: parse_wpl(text), name, notices)]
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
        return [mission_entry(lambda: parse_plan(document, name, notices), name, notices)]
    if isinstance(document, list) and document:
        return [_json_entry(item, f"order {number}", times, defaults) for number, item in enumerate(document, 1)]
    return [] if document == [] else [_json_entry(document, lines[0][0], times, defaults)]


def _opens_json(start: str) -> bool:
    return re.match(r"""\{\s*(["'}]|$)|\[\s*([{\[\]]|$)""", start) is not None


def _has_order_lines(lines: list[tuple[str, str]]) -> bool:
    return any(line.startswith('{"') and line.rstrip().endswith("}") for _, line in lines[:30])
