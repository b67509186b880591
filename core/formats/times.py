"""Dates and times as people write them. What could mean two instants is refused, never guessed."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from core.errors import InvalidInput
from core.formats.fields import as_number
from core.formats.text import shown

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EXAMPLE = "write it like 2027-01-05T14:00:00Z"
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)(?:day|s|sday|nesday|rs?|rsday|urday)?\b\.?")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d{1,2})(?::?(\d\d))?")
_CLOCK = re.compile(
    r"(?:^|[\s,t])(?:at )?(?P<hour>\d{1,2})(?:[:h.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]\.? ?m\b\.?)? ?(?P<zone>(?:utc|gmt)? ?[+-][\d:]+|[a-z][a-z_/]*)?$"
)


@dataclass(frozen=True, slots=True)
class TimeRules:
    """What the user has said about times that do not speak for themselves."""

    zone: tzinfo | None = None
    day_first: bool | None = None
    simulated_clock: bool = False
    """Starts count from 0, so one such as 46392 is seconds and not a spreadsheet's serial day."""

    @classmethod
    def of(cls, zone: str | None = None, date_order: str | None = None) -> "TimeRules":
        orders = {None: None, "dmy": True, "mdy": False}
        order = date_order.lower() if date_order else None
        if order not in orders:
            raise InvalidInput("date-order", f"must be dmy or mdy, not {shown(date_order)}")
        return cls(parse_zone(zone, "timezone") if zone else None, orders[order])


def parse_zone(name: str, field: str) -> tzinfo:
    """UTC, an offset such as -05:00, or an IANA name such as America/New_York."""
    name = name.strip()
    if name.lower() in ("z", "utc", "gmt"):
        return UTC
    try:
        if match := _OFFSET.fullmatch(name.lower()):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(-offset if match[1] == "-" else offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InvalidInput(field, f"{shown(name)} is not a time zone; try America/New_York, UTC or -05:00") from None


def parse_time(value: object, field: str, rules: TimeRules) -> float:
    """Unix seconds from text, a spreadsheet's date cell, or a number that is already Unix seconds."""
    if isinstance(value, str) and re.fullmatch(r"\s*\d{9,11}(\.\d+)?\s*", value):
        value = float(value)
    if isinstance(value, str):
        value = parse_datetime(value, field, day_first=rules.day_first)
    if not isinstance(value, datetime):
        return as_number(value, field)
    if value.tzinfo is None:
        if rules.zone is None:
            raise InvalidInput(field, f"{value} has no time zone; add Z or an offset, or give --timezone")
        value = value.replace(tzinfo=rules.zone)
    if value.utcoffset() != value.replace(fold=1).utcoffset():
        raise InvalidInput(
            field, f"{value:%Y-%m-%d %H:%M} is skipped or repeated as clocks change in {value.tzinfo}; add an offset"
        )
    return (value - _EPOCH).total_seconds()


def parse_datetime(text: str, field: str, *, day_first: bool | None = None) -> datetime:
    """A date with a time of day. It has a time zone only if the text does."""
    tidy = " ".join(text.split())
    try:
        if len(tidy) > 80:
            raise ValueError
        if re.match(r"\d{4}-?\d\d-?\d\d[T ]\d", tidy, re.IGNORECASE):
            try:
                return datetime.fromisoformat(tidy.upper())
            except ValueError:
                pass
        return _spelled_datetime(tidy, field, day_first)
    except InvalidInput:
        raise
    except (ValueError, OverflowError):
        raise InvalidInput(field, f"{shown(text)} is not a date and time; {_EXAMPLE}") from None


def iso_time(time_s: float) -> str:
    """RFC 3339 in UTC, with a fraction only if there is one."""
    return (_EPOCH + timedelta(seconds=time_s)).isoformat().replace("+00:00", "Z")


def _spelled_datetime(text: str, field: str, day_first: bool | None) -> datetime:
    lower = text.lower()
    clock = _CLOCK.search(lower)
    if not clock or not (clock["minute"] or clock["half"]) or clock.start() == 0:
        _spelled_date(lower, field, True if day_first is None else day_first)
        raise InvalidInput(field, f"{shown(text)} has no time of day; {_EXAMPLE}")
    year, month, day = _spelled_date(lower[: clock.start()], field, day_first)
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"][0] == "p" else 0)
    zone = None
    if name := text[clock.start("zone") :] if clock["zone"] else "":
        if name.isalpha() and name.lower() not in ("z", "utc", "gmt"):
            raise InvalidInput(field, f"{shown(name)} may name several time zones; use an offset or give --timezone")
        zone = parse_zone(name, field)
    second = float((clock["second"] or "0").replace(",", "."))
    microsecond = min(round(second % 1 * 1e6), 999_999)
    return datetime(year, month, day, hour, int(clock["minute"] or 0), int(second), microsecond, zone)


def _spelled_date(text: str, field: str, day_first: bool | None) -> tuple[int, int, int]:
    """Year, month and day. A two-digit year comes last and is in this century."""
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b", "", _WEEKDAY.sub("", text)))
    numbers = [word for word in words if word.isdecimal()]
    if len(words) != 3 or len(numbers) < 2:
        raise ValueError
    year_first = len(numbers[0]) == 4
    year = numbers.pop(0 if year_first else -1)
    if len(year) not in (2, 4):
        raise ValueError
    if len(numbers) == 1:
        name = next(word for word in words if not word.isdecimal())
        month = [len(name) >= 3 and full.startswith(name) for full in _MONTHS.split()].index(True) + 1
        day = int(numbers[0])
    else:
        month, day = map(int, numbers)
        if not year_first:
            if day_first is None and month != day and max(month, day) <= 12:
                raise InvalidInput(
                    field, f"in {shown(text.strip())} the day and month are ambiguous; give --date-order dmy or mdy"
                )
            if day_first or (day_first is None and month > 12):
                month, day = day, month
    return int(year) + (2000 if len(year) == 2 else 0), month, day
