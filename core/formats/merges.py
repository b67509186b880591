"""What merged cells mean in a table of orders: headings in two tiers, and values that rows or columns share."""

from dataclasses import replace
from itertools import pairwise

from core.errors import InvalidInput
from core.formats.columns import HEADER_SEARCH_ROWS, MAX_COLUMNS, Column, known_column, known_count
from core.formats.sheets import Row


def join_header_tiers(rows: list[Row]) -> list[Row]:
    """The same rows, but a header in tiers, such as "From" merged above "lat" and "lon", is one row."""
    head: list[Row] = []
    for row in rows[:HEADER_SEARCH_ROWS]:
        if head and head[-1].merges and head[-1].number + 1 == row.number and (header := _joined(head[-1], row)):
            head[-1] = header
        else:
            head.append(row)
    return head + rows[HEADER_SEARCH_ROWS:]


def table_width(header: Row) -> int:
    return max([len(header.cells), *(m.columns.stop for m in header.merges if m.value is not None)])


def is_subheading(row: Row, columns: list[Column]) -> bool:
    """Whether all that the row holds is one text across the table, such as "Afternoon"."""
    filled = [index for index, cell in enumerate(row.cells) if cell is not None]
    merge = row.merge_at(filled[0]) if len(filled) == 1 else None
    if merge is None or not isinstance(merge.value, str):
        return False
    keys = [column.key for column in columns if column.index in merge.columns]
    return len(keys) > (1 if "id" in keys else 2)


def cell_under(row: Row, column: Column, header: Row) -> object:
    """What the user sees in this row below the column's heading, which may itself be merged across columns."""
    if not header.merges:
        return row.shown_at(column.index)
    return next((cell for index in _spanned(column, header) if (cell := row.shown_at(index)) is not None), None)


def check_merges(row: Row, columns: list[Column], header: Row) -> None:
    """Refuse several values under one heading, and one value under headings that cannot share it."""
    for column in columns if header.merges else ():
        filled = {row.merge_at(i) or i for i in _spanned(column, header) if row.shown_at(i) is not None}
        if len(filled) > 1:
            raise InvalidInput(column.field, f"has {len(filled)} values under one merged heading; give each a heading")
    for merge in row.merges:
        for one, other in pairwise(column for column in columns if column.index in merge.columns):
            if merge.value is not None and not _can_share(one, other):
                raise InvalidInput(one.field, f"is merged with {other.field}; give each its own value")


def _spanned(column: Column, header: Row) -> range:
    heading = header.merge_at(column.index)
    return range(column.index, heading.columns.stop if heading else column.index + 1)[:MAX_COLUMNS]


def _can_share(one: Column, other: Column) -> bool:
    if one.is_duration and other.is_duration:
        return one.unit_s == other.unit_s
    return one.is_place and other.is_place and one.axis == other.axis


def _joined(upper: Row, lower: Row) -> Row | None:
    """None unless the two rows make a better header than either alone."""
    indices = range(min(max(len(upper.cells), len(lower.cells)), MAX_COLUMNS))
    ids = [index for index in indices if (column := known_column(index, lower.own(index))) and column.key == "id"]
    # What is merged above the id and its neighbours is the table's title.
    titles = [merge for merge in upper.merges if len(merge.columns) > 1 and any(i in merge.columns for i in ids)]
    cells = [lower.own(i) if upper.merge_at(i) in titles else _heading(upper, lower, i) for i in indices]
    joined = replace(lower, cells=cells + lower.cells[len(cells) :])
    while joined.cells and joined.cells[-1] is None:
        joined.cells.pop()
    reaches_down = any(lower.number in merge.rows and known_column(0, merge.value) for merge in upper.merges)
    is_better = known_count(joined) >= max(2, known_count(lower), known_count(upper) + (not reaches_down))
    return joined if is_better and joined.cells != lower.cells else None


def _heading(upper: Row, lower: Row, index: int) -> object:
    above, below = upper.shown_at(index), lower.own(index)
    if below is None:
        merge = upper.merge_at(index)
        is_heading = merge is None or lower.number in merge.rows or known_column(index, above)
        return above if is_heading and (merge is None or index == merge.columns.start) else None
    if above is None:
        return below
    for title in (f"{above} {below}", f"{below} {above}", below):
        if known_column(index, title):
            return title
    return f"{above} {below}" if known_column(index, above) else below
