"""Reads orders that lean on the configuration for their warehouses, chargers, battery and depots.

What an order leaves out is written into its text, and the usual readers then judge the result.
"""

import csv
import io
import json
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from core.errors import InvalidInput
from core.formats.archives import ZIP_MARK
from core.formats.columns import find_header, read_header
from core.formats.orders import Entry, OrderFile, TimeRules, parse_order_line, read_orders
from core.formats.sheets import DELIMITERS, Row, csv_rows, xlsx_sheets
from core.formats.text import decode, load_json, read_bytes, split_lines
from operator_client.daemon.config import Config


def read_line(line: str, where: str, config: Config) -> Entry:
    times = TimeRules.of(config.timezone, config.date_order)
    return _with_depots(parse_order_line(_complete_json(line, config.delivery) or line, where, times=times), config)


def read_file(path: Path, config: Config) -> OrderFile:
    notices: list[str] = []
    completed = _complete(read_bytes(path), path.name, config, notices) if config.delivery else None
    if completed is None:
        found = read_orders(path, timezone=config.timezone, encoding=config.encoding, date_order=config.date_order)
        notices.clear()
    else:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(completed.encode(errors="replace"))
            found = read_orders(copy, timezone=config.timezone, date_order=config.date_order)
    return OrderFile([_with_depots(entry, config) for entry in found.entries], notices + found.notices)


def _with_depots(entry: Entry, config: Config) -> Entry:
    if entry.order is None or entry.order.depots:
        return entry
    return replace(entry, order=replace(entry.order, depots=config.depots))


def _complete(data: bytes, name: str, config: Config, notices: list[str]) -> str | None:
    """The file's text with the defaults filled in, or None if it holds no delivery."""
    if data.startswith(ZIP_MARK):
        tables = [(";", sheet.rows) for sheet in xlsx_sheets(data, name)]
        if sum(bool(find_header(rows)[1]) for _, rows in tables) > 1:
            notices.append(f"{name}: only one sheet is read")
    else:
        text = decode(data, name, notices, encoding=config.encoding)
        if document := _complete_json(text, config.delivery):
            return document
        lines = split_lines(text)
        if any(completed := [_complete_json(line, config.delivery) for line in lines]):
            return "\n".join(new or old for new, old in zip(completed, lines, strict=True))
        best = max(DELIMITERS, key=lambda delimiter: find_header(list(_head(text, delimiter)))[1])
        tables = [(best, list(csv_rows(text, best, name)))] if find_header(list(_head(text, best)))[1] else []
    if not tables:
        return None
    delimiter, rows = max(tables, key=lambda table: min(find_header(table[1])[1], 3))
    return _complete_table(rows, delimiter, name, config.delivery)


def _head(text: str, delimiter: str) -> Iterator[Row]:
    with suppress(InvalidInput):
        yield from islice(csv_rows(text[:200_000], delimiter, ""), 30)


def _complete_json(text: str, defaults: dict[str, Any]) -> str | None:
    try:
        data = load_json(text.lstrip("\ufeff"), "order")
    except InvalidInput:
        return None
    items = data if isinstance(data, list) else [data]
    deliveries = [item for item in items if isinstance(item, dict) and "client" in item]
    for delivery in deliveries:
        delivery.update(defaults | delivery)
    return json.dumps(data) if deliveries else None


def _complete_table(rows: list[Row], delimiter: str, name: str, defaults: dict[str, Any]) -> str | None:
    """Put a column in front for each default that the table has none for, and fill it in the rows with a client."""
    at, strength = find_header(rows)
    columns = read_header(rows[at], name, []) if strength else []
    clients = [column.index for column in columns if column.key == "client"]
    present = {{"from": "warehouses", "deadline_s": "client_deadline_s"}.get(c.key, c.key) for c in columns}
    missing = {key: value for key, value in defaults.items() if key not in present}
    if not clients or not missing:
        return None
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    filled = [_cell(value) for value in missing.values()]
    written = 0
    for row in rows[at:]:
        text.write("\n" * (row.number - written - 1))  # Messages must name the user's own row numbers.
        written = row.number
        if row.cells == rows[at].cells:
            writer.writerow([*missing, *row.cells])
        elif any(index < len(row.cells) and row.cells[index] is not None for index in clients):
            writer.writerow([*filled, *row.cells])
        else:
            is_comment = len(row.cells) == 1 and str(row.cells[0]).startswith("# ")
            writer.writerow([] if is_comment else [*[None] * len(missing), *row.cells])
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.6f}"
    return json.dumps(value) if isinstance(value, list) else str(value)
