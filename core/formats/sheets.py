"""The cells of a CSV file or an xlsx workbook, before any meaning is given to them."""

import csv
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

from core.errors import InvalidInput
from core.formats.archives import unzip

DELIMITERS = ",;\t|"
MAX_CELLS = 5_000_000
UNCALCULATED = "#FORMULA-WITHOUT-VALUE"
_END_MARK = "\ue000"


@dataclass(frozen=True, slots=True)
class Row:
    number: int
    """As a spreadsheet shows it, from 1."""
    cells: list[object]
    """Trimmed text, numbers, dates and times. An empty cell is None, and none is at the end."""


@dataclass(frozen=True, slots=True)
class Sheet:
    name: str
    rows: list[Row]
    """Those that are not empty."""


def csv_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    # An unclosed quote swallows every row after it, and so the mark too.
    lines = io.StringIO(f"{text}\n{_END_MARK}", newline="")
    number = 0
    try:
        for number, cells in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1):
            if cells == [_END_MARK]:
                continue
            if cells and cells[-1].endswith(f"\n{_END_MARK}"):
                raise InvalidInput(f"{name}, row {number}", "a quote is opened and never closed")
            if (row := _row(number, list(cells))).cells:
                yield row
    except csv.Error as error:
        raise InvalidInput(f"{name}, row {number + 1}", f"is not valid CSV: {error}") from None


def xlsx_sheets(data: bytes, name: str) -> list[Sheet]:
    """The visible sheets, with the values that formulas had when the workbook was saved."""
    members = unzip(data, name)
    if "[Content_Types].xml" not in members:
        raise InvalidInput(name, "is a zip file but not an Excel workbook; save it as .xlsx or CSV")
    if any(b"<!ENTITY" in member.replace(b"\0", b"") for member in members.values()):
        raise InvalidInput(name, "declares XML entities, which are not accepted")
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(_visible_sheets(data, name))
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part happens to raise.
        raise InvalidInput(name, f"is not a readable .xlsx workbook ({type(error).__name__})") from None


def _visible_sheets(data: bytes, name: str) -> Iterator[Sheet]:
    import openpyxl  # Slow to load, and few runs need it.

    books: list[Any] = [
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
        for values in (True, False)
    ]
    room = MAX_CELLS
    for values, formulas in zip(books[0].worksheets, books[1].worksheets, strict=True):
        if values.sheet_state != "visible":
            continue
        # Some programs state a size that is too small, which would hide rows.
        values.reset_dimensions()
        formulas.reset_dimensions()
        rows = []
        for number, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
            room -= 1 + len(cells)
            if room < 0:
                raise InvalidInput(name, f"has more than {MAX_CELLS:,} cells; split it")
            if cells and (row := _row(number, list(map(_value, cells, sources)))).cells:
                rows.append(row)
        yield Sheet(values.title, rows)


def _value(cell: Any, source: Any) -> object:
    if cell.value is None and cell.data_type == "n" and source.data_type == "f":
        return UNCALCULATED
    value = cell.value
    if isinstance(value, datetime) and value.time() == time() and "h" not in cell.number_format.lower():
        return value.date()
    return value


def _row(number: int, cells: list[object]) -> Row:
    cells = [(cell.strip().strip("\u200b\ufeff") or None) if isinstance(cell, str) else cell for cell in cells]
    while cells and cells[-1] is None:
        cells.pop()
    return Row(number, cells)
