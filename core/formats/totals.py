"""Tells the rows that sum a table up from its orders."""

import math
import re
from collections import Counter, defaultdict

from core.formats.columns import MAX_COLUMNS, Column
from core.formats.sheets import Row

_WORDS = (
    "total totals subtotal subtotals sub-total grandtotal sum sums average count "
    "summe gesamt gesamtsumme zwischensumme insgesamt ergebnis gesamtergebnis "
    "totaux sous-total somme totale totali subtotale somma totales totais suma soma totaal subtotaal eindtotaal som "
    "summa totalt delsumma ialt yhteensä razem ogółem celkem součet spolu összesen ukupno toplam jumlah tổng "
    'итого итог всего сумма разом всього общо σύνολο סה"כ المجموع الإجمالي कुल รวม '
    "合计 总计 小计 合計 總計 総計 小計 集計 汇总 합계 총계 소계"
)
_LABELS = frozenset(_WORDS.casefold().split())
_FRACTION = re.compile(r"\d[.,]\d|°")


def totals_rows(rows: list[Row], columns: list[Column]) -> set[int]:
    """The numbers of the rows that are no orders. One with a position of its own is an order, whatever its id."""
    found: set[int] = set()
    section, whole = _Sums(), _Sums()
    for row in rows:
        if row.is_table_total or _is_total(row, columns, (section, whole)):
            found.add(row.number)
            section = _Sums()
        else:
            section.add(row)
            whole.add(row)
    return found


class _Sums:
    """Of each column, over the orders so far."""

    def __init__(self) -> None:
        self._rows: list[Row] = []
        self._sums: dict[int, float] = defaultdict(float)
        self._counts: Counter[int] = Counter()

    def add(self, row: Row) -> None:
        self._rows.append(row)

    def equals(self, index: int, cell: object) -> bool:
        # Few rows could be totals, so the adding waits until one is.
        while self._rows:
            for at, number in enumerate(map(_number, self._rows.pop().cells[:MAX_COLUMNS])):
                if number is not None:
                    self._sums[at] += number
                    self._counts[at] += 1
        number = _number(cell)
        return number is not None and self._counts[index] > 1 and math.isclose(number, self._sums[index], abs_tol=0.01)


def _is_total(row: Row, columns: list[Column], sums: tuple[_Sums, ...]) -> bool:
    def is_sum(index: int) -> bool:
        return index in row.summed or any(part.equals(index, row.own(index)) for part in sums)

    id_index = next(column.index for column in columns if column.key == "id")
    name = row.own(id_index)
    if name is None or _number(name) is not None:
        filled = [index for index, cell in enumerate(row.cells[:MAX_COLUMNS]) if cell is not None]
        texts = [row.cells[index] for index in filled if _number(row.cells[index]) is None]
        is_marked = _is_label(texts[0]) if texts else name is None and bool(filled) and all(map(is_sum, filled))
    else:
        is_marked = _is_label(name)
    if not (is_marked or row.summed):
        return False
    places = [(c.index, row.shown_at(c.index)) for c in columns if c.is_place or c.key == "groups"]
    # Under an ordinary id, a position is one even if a formula averages it from others.
    has_id = name is not None and not is_marked and id_index not in row.summed
    given = [
        cell for index, cell in places if cell is not None and not _is_label(cell) and (has_id or not is_sum(index))
    ]
    # A lone whole number, or a word, is a count or a caption and no position.
    return len(given) < 2 and not any(_FRACTION.search(str(cell)) for cell in given)


def _is_label(cell: object) -> bool:
    """Such as "TOTAL:", "Total (3 orders)" or "Monday total"."""
    words = re.findall(r"[^\s:\uff1a.()*=]+", cell[:100].casefold()) if isinstance(cell, str) else []
    return bool(words) and not _LABELS.isdisjoint((words[0], words[-1]))


def _number(cell: object) -> float | None:
    if isinstance(cell, str) and re.fullmatch(r"-?\d{1,15}([.,]\d{1,20})?", cell):
        return float(cell.replace(",", "."))
    return float(cell) if isinstance(cell, int | float) and abs(cell) < 1e300 else None
