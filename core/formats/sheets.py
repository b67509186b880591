"""The cells of a CSV file or an xlsx workbook, before any meaning is given to them."""

import csv
import io
import posixpath
import re
import warnings
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import Any

from core.errors import InvalidInput
from core.formats.archives import parse_xml, unzip

DELIMITERS = ",;\t|"
MAX_CELLS = 5_000_000
UNCALCULATED = "#FORMULA-WITHOUT-VALUE"
_END_MARK = "\ue000"
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384
_MAX_MERGES_IN_ROW = 500
_MERGED_RANGE = re.compile(rb"""<(?:\w{1,20}:)?mergeCell\s[^<>]{0,200}?\bref\s*=\s*["']([\w$:]+)""")
_AGGREGATE = re.compile(r"\b(SUM|SUBTOTAL|AGGREGATE|COUNTA?|AVERAGE)\(", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Merge:
    """A range of merged cells, all of which show the value of its first."""

    rows: range
    """Their numbers, from 1."""
    columns: range
    """Their indices, from 0."""
    value: object


@dataclass(frozen=True, slots=True)
class Row:
    number: int
    """As a spreadsheet shows it, from 1."""
    cells: list[object]
    """Trimmed text, numbers, dates and times. An empty cell is None, and none is at the end."""
    merges: tuple[Merge, ...] = ()
    """Those that reach this row. `cells` holds each one's value once, in its first row and column."""
    summed: tuple[int, ...] = ()
    """The indices of the cells whose formulas sum up, count or average their own column."""
    is_table_total: bool = False
    """It is the totals row of an Excel table."""

    def own(self, index: int) -> object:
        return self.cells[index] if index < len(self.cells) else None

    def merge_at(self, index: int) -> Merge | None:
        return next((merge for merge in self.merges if index in merge.columns), None)

    def shown_at(self, index: int) -> object:
        return merge.value if self.merges and (merge := self.merge_at(index)) else self.own(index)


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
            return list(_visible_sheets(data, members, name))
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part happens to raise.
        raise InvalidInput(name, f"is not a readable .xlsx workbook ({type(error).__name__})") from None


def _visible_sheets(data: bytes, members: dict[str, bytes], name: str) -> Iterator[Sheet]:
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
        part = values._worksheet_path  # In read-only mode, openpyxl gives neither merged ranges nor tables.
        rows, totals = [], _table_totals(members, part, name)
        for number, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
            room -= 1 + len(cells)
            if room < 0:
                raise InvalidInput(name, f"has more than {MAX_CELLS:,} cells; split it")
            if cells and (row := _row(number, list(map(_value, cells, sources)))).cells:
                summed = tuple(index for index, source in enumerate(sources) if _sums_its_column(source))
                rows.append(replace(row, summed=summed, is_table_total=number in totals))
        yield Sheet(values.title, _with_merges(rows, members[part], name))


def _with_merges(rows: list[Row], xml: bytes, name: str) -> list[Row]:
    """Ranges are never spelt out, since one may cover the whole sheet. What a merge hides is dropped."""
    numbers = [row.number for row in rows]
    merges: dict[int, list[Merge]] = defaultdict(list)
    room = MAX_CELLS
    for reference in _MERGED_RANGE.finditer(xml.replace(b"\0", b"")):
        down, across = _bounds(reference[1].decode())
        reached = rows[bisect_left(numbers, down.start) : bisect_left(numbers, down.stop)]
        has_value = bool(reached) and reached[0].number == down.start
        merge = Merge(down, across, reached[0].own(across.start) if has_value else None)
        for row in reached:
            covered = range(across.start + (row.number == down.start), min(across.stop, len(row.cells)))
            room -= 1 + len(covered)
            if room < 0 or len(merges[row.number]) >= _MAX_MERGES_IN_ROW:
                raise InvalidInput(name, "has too many merged cells; unmerge them")
            row.cells[covered.start : covered.start + len(covered)] = [None] * len(covered)
            merges[row.number].append(merge)
    for index, row in enumerate(rows):
        if row.number in merges:
            rows[index] = replace(row, cells=_row(row.number, row.cells).cells, merges=tuple(merges[row.number]))
    return [row for row in rows if row.cells]


def _table_totals(members: dict[str, bytes], part: str, name: str) -> set[int]:
    """The numbers of the totals rows of a sheet's tables."""
    folder, file = posixpath.split(part)
    links = members.get(f"{folder}/_rels/{file}.rels")
    numbers: set[int] = set()
    for link in parse_xml(links, name, []) if links else ():
        target = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
        if link.get("Type", "").endswith("/table") and target in members:
            table = parse_xml(members[target], name, [])
            if table.get("totalsRowCount", "0") != "0":
                numbers.add(_bounds(table.get("ref", ""))[0][-1])
    return numbers


def _bounds(reference: str) -> tuple[range, range]:
    """The row numbers and column indices of a range such as B2:C5, or B:C."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return range(top or 1, (bottom or _LAST_ROW) + 1), range((left or 1) - 1, right or _LAST_COLUMN)


def _sums_its_column(source: Any) -> bool:
    if source.data_type != "f" or not _AGGREGATE.search(formula := str(source.value).replace("$", "")):
        return False
    letter = source.column_letter
    return re.search(rf"(?<![!\w]){letter}\d*[:,]{letter}\d*\b|\(\d+,\w*\[[^@]", formula, re.IGNORECASE) is not None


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
