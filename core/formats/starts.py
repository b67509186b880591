"""An order's start. A number that was not meant as Unix seconds is refused, with what it looks like.

Small numbers stay valid in JSON, since a simulation's clock may count from 0.
"""

import re
from datetime import UTC, date, datetime, timedelta

from core.errors import InvalidInput
from core.formats.fields import as_number
from core.formats.times import TimeRules, parse_time

_SERIAL_EPOCH = date(1899, 12, 30)
_SERIAL_DAYS = (43_831, 51_136)
"""The years 2020 to 2039, as a spreadsheet counts days."""
_SIMULATED_UNTIL_S = 1e7
_REAL_S = (1e8, 1e10)
"""From 1973 to 2286."""
_FINER_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_PACKED_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?|[0-3]?\d[0-3]\d20[2-3]\d")
_NUMBER = re.compile(r"\s*\d{1,20}([.,]\d+)?(e\+?\d\d?)?\s*", re.IGNORECASE)
_REMEDY = "write it like 2027-01-05T14:00:00Z"


class UnixSeconds(float):
    """A start that has been read already, and is not doubted again."""


def parse_start(value: object, field: str, rules: TimeRules, *, in_table: bool = False) -> float:
    """Unix seconds. A small number is valid only as a JSON number: in a table or in quotes, it is a slip."""
    if isinstance(value, UnixSeconds):
        return float(value)
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        seconds, may_be_small = float(value.replace(",", ".")), False
    elif isinstance(value, str | datetime):
        if isinstance(value, datetime) and in_table and value.year < 1970:
            raise InvalidInput(field, f"is in the year {value.year}; is the cell a time or a number with no date?")
        return parse_time(value, field, rules)
    else:
        seconds, may_be_small = as_number(value, field), not in_table
    if _REAL_S[0] <= seconds < _REAL_S[1] or (may_be_small and _is_simulated(seconds, rules)):
        return seconds
    written = repr(value) if isinstance(value, str) else f"{seconds:.15g}"
    raise InvalidInput(field, f"{written} is not a date and time: {_why_not(seconds)}; {_REMEDY}")


def shows_simulated_clock(start_s: float | None) -> bool:
    """Whether this valid start is of a serial day's size, so that such numbers in the same file are seconds too."""
    return start_s is not None and 10_000 <= start_s < 100_000


def _is_simulated(seconds: float, rules: TimeRules) -> bool:
    if _is_serial_day(seconds):
        return rules.simulated_clock or seconds % 100 == 0
    return seconds < _SIMULATED_UNTIL_S and not _is_packed_date(seconds)


def _is_serial_day(number: float) -> bool:
    return _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]


def _is_packed_date(number: float) -> bool:
    return _PACKED_DATE.fullmatch(str(int(number))) is not None


def _why_not(seconds: float) -> str:
    if seconds >= _REAL_S[1]:
        as_seconds = "as Unix seconds it is centuries away"
    else:
        as_seconds = f"as Unix seconds it is {f'in {_year(seconds)}' if seconds >= 0 else 'before 1970'}"
    if _is_packed_date(seconds):
        return f"{as_seconds}, and it looks like a date without its separators"
    if _is_serial_day(seconds):
        return f"{as_seconds}, and it looks like a spreadsheet's serial day for {_SERIAL_EPOCH + timedelta(seconds)}"
    for unit, in_second in _FINER_UNITS.items():
        if 1e9 <= seconds / in_second < _REAL_S[1]:
            return f"{as_seconds}, and it looks like Unix {unit} in {_year(seconds / in_second)}"
    return as_seconds


def _year(seconds: float) -> int:
    return datetime.fromtimestamp(seconds, UTC).year
