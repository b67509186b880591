"""Reading a file of orders, whatever its format."""

from pathlib import Path

from core import limits
from core.errors import InvalidInput
from core.formats.entries import Entry, OrderFile
from core.formats.order_json import order_to_json, parse_order
from core.formats.text import FilePath, decode, load_json, printable, read_bytes, split_lines
from core.formats.times import TimeRules

__all__ = ["Entry", "OrderFile", "order_to_json", "parse_order", "parse_order_line", "read_orders"]


def read_orders(
    path: FilePath, *, timezone: str | None = None, encoding: str | None = None, date_order: str | None = None
) -> OrderFile:
    """Every order in a JSON Lines file.

    A bad order becomes an entry with an error. Only a file that cannot be read at all raises `InvalidInput`.
    """
    times = TimeRules.of(timezone, date_order)
    notices: list[str] = []
    text = decode(read_bytes(path), Path(path).name, notices, encoding=encoding)
    lines = enumerate(split_lines(text), 1)
    return OrderFile([parse_order_line(x, f"line {n}", times=times) for n, x in lines if x.strip()], notices)


def parse_order_line(line: str, where: str, *, times: TimeRules | None = None) -> Entry:
    """One line of JSON Lines, such as a line of standard input. It never raises."""
    try:
        return _json_entry(load_json(line.lstrip("\ufeff"), "order"), where, times)
    except InvalidInput as error:
        return Entry(where, where, error=error)


def _json_entry(data: object, where: str, times: TimeRules | None) -> Entry:
    try:
        order = parse_order(data, times=times)
    except InvalidInput as error:
        name = data.get("id") if isinstance(data, dict) else None
        name = printable(str(name)[: limits.MAX_ID_CHARS]) if isinstance(name, str | int) else ""
        return Entry(where, name or where, error=error)
    return Entry(where, order.id, order)
