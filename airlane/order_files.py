"""Writes orders as a file that every command reads back unchanged."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from core.formats.export import write_file
from core.formats.orders import order_to_json
from core.formats.track_files import inert
from core.requests import Order


def write_orders(path: Path, orders: Sequence[Order]) -> None:
    """CSV if the name ends in .csv, and otherwise JSON Lines."""
    objects = list(map(order_to_json, orders))
    if path.suffix.lower() != ".csv":
        write_file(path, (f"{json.dumps(data)}\n".encode() for data in objects))
        return
    rows, text = list(map(_cells, objects)), io.StringIO()
    writer = csv.DictWriter(text, list({heading: None for row in rows for heading in row}))
    writer.writeheader()
    writer.writerows(rows)
    write_file(path, [text.getvalue().encode()])


def _cells(data: dict[str, Any]) -> dict[str, object]:
    """A client gets two columns. A list is JSON in one cell."""
    cells: dict[str, object] = {}
    for key, value in data.items():
        if isinstance(value, dict):
            cells |= {f"{key}_{axis}": degrees for axis, degrees in value.items()}
        elif value != []:
            cells[key] = json.dumps(value) if isinstance(value, list) else inert(value) if key == "id" else value
    return cells
