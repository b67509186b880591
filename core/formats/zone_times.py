"""A zone's dates and weekly schedules as windows. Whatever is in doubt lengthens them."""

import heapq
import itertools
import math
import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time

from core import limits
from core.errors import InvalidInput
from core.formats.fields import Members
from core.formats.text import shown
from core.formats.times import iso_time, parse_datetime
from core.formats.zone_heights import Say
from core.zones import Window

DAY_S = 86_400
MAX_SCHEDULE_ENTRIES = 500
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_EPOCH_WEEKDAY = 3
_EARLIEST_ZONE_S, _LATEST_ZONE_S = -14 * 3600, 12 * 3600
"""When a wall-clock time comes, against UTC, in the world's first and last time zones."""
_NO_ZONE = "a time has no time zone: closed for as long as it could mean anywhere"


def zone_windows(periods: list[Members], now_s: float, say: Say) -> tuple[Window, ...]:
    """The union of periods that have ED-269's and ED-318's members. No period at all means always.

    A schedule is spelt out from `now_s` until the limit on windows is reached. From there on it counts as closed.
    """
    if not periods:
        return (Window(),)
    spans = [_span(period, say) for period in periods]
    last_s = max(span.end_s for span in spans)
    if last_s <= now_s:
        say("it has already ended")
        return (Window(min(span.start_s for span in spans), last_s),)
    schedules = [_schedule(period, say) for period in periods]
    if sum(map(len, schedules)) > MAX_SCHEDULE_ENTRIES:
        say("the schedule has too many entries: closed throughout its dates")
        schedules = [[] for _ in periods]
    streams: list[Iterator[Window]] = []
    for span, schedule in zip(spans, schedules, strict=True):
        streams += [_daily(span, *entry, now_s) for entry in schedule] or [iter([span])]
    windows: list[Window] = []
    for count, window in enumerate(heapq.merge(*streams, key=lambda window: window.start_s)):
        if windows and window.start_s <= windows[-1].end_s:
            windows[-1] = Window(windows[-1].start_s, max(windows[-1].end_s, window.end_s))
        else:
            windows.append(window)
        if windows[-1].end_s >= last_s:
            break
        if len(windows) == limits.MAX_ZONE_WINDOWS or count > 20 * limits.MAX_ZONE_WINDOWS:
            windows[-1] = Window(windows[-1].start_s, last_s)
            start_s = min(max(windows[-1].start_s, now_s), limits.LATEST_TIME_S)
            say(f"the schedule is followed until {iso_time(start_s)[:10]} and closed throughout after that")
            break
    if not windows:
        say("its schedule has no time left")
        return (Window(now_s - 2 * DAY_S, now_s - DAY_S),)
    return tuple(windows)


def _span(period: Members, say: Say) -> Window:
    if _is_permanent(period):
        if period.get("endDateTime") or _entries(period):
            say("it is permanent but also has dates or a schedule: closed at all times")
        return Window()
    start_s = _instant(period.get("startDateTime"), say, is_end=False)
    end_s = _instant(period.get("endDateTime"), say, is_end=True)
    if start_s >= end_s:
        say("it does not end after it starts: closed at all times")
        return Window()
    return Window(start_s, end_s)


def _is_permanent(period: Members) -> bool:
    return str(period.get("permanent")).strip().upper() in ("YES", "TRUE")


def _instant(value: object, say: Say, *, is_end: bool) -> float:
    unbounded = math.inf if is_end else -math.inf
    text = "" if value is None else str(value).strip()
    if not text:
        return unbounded
    if re.fullmatch(r"\d{9,11}(\.\d+)?", text):
        return float(text)
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            moment = datetime.combine(date.fromisoformat(text), time.max if is_end else time.min)
        else:
            moment = parse_datetime(text, "time")
    except (InvalidInput, ValueError):
        say(f"the time {shown(value)} is not understood: closed with no {'end' if is_end else 'start'}")
        return unbounded
    if moment.year >= 9999 and is_end:
        return unbounded
    if moment.tzinfo:
        return moment.timestamp()
    say(_NO_ZONE)
    return moment.replace(tzinfo=UTC).timestamp() + (_LATEST_ZONE_S if is_end else _EARLIEST_ZONE_S)


def _entries(period: Members) -> list[object]:
    """The daily periods, without the blank one that some publishers always write."""
    found = [period.get(key) or [] for key in ("schedule", "dailyPeriod")]
    entries = [entry for part in found for entry in (part if isinstance(part, list) else [part])]
    return [entry for entry in entries if not isinstance(entry, dict) or any(entry.values())]


def _schedule(period: Members, say: Say) -> list[tuple[set[int], float, float]]:
    """Weekdays, with a start and an end in seconds after their midnight in UTC. Empty means throughout."""
    schedule = []
    for entry in [] if _is_permanent(period) else _entries(period):
        if isinstance(entry, dict) and (entry.get("startEvent") or entry.get("endEvent")):
            say("the schedule follows sunrise or sunset: closed throughout its dates")
            return []
        try:
            days, start_s, end_s = _daily_entry(entry, say)
        except ValueError:
            say("the schedule is not understood: closed throughout its dates")
            return []
        if len(days) == len(_WEEKDAYS) and end_s - start_s >= DAY_S:
            return []
        schedule.append((days, start_s, end_s))
    return schedule


def _daily_entry(entry: object, say: Say) -> tuple[set[int], float, float]:
    if not isinstance(entry, dict):
        raise ValueError
    given = entry.get("day") or "ANY"
    words = [str(day).strip().upper() for day in (given if isinstance(given, list) else str(given).split(","))]
    # MONDAY is MON, but MON-FRI is not.
    names = {word[:3] if word.isalpha() and word.endswith("DAY") else word for word in words}
    days = set(range(7)) if "ANY" in names else set(map(_WEEKDAYS.index, names))
    start_s, start_offset_s = _time_of_day(entry.get("startTime") or "00:00")
    end_s, end_offset_s = _time_of_day(entry.get("endTime") or "24:00")
    if DAY_S - 60 <= end_s < DAY_S:  # 23:59 means until the day is over.
        end_s = DAY_S
    if start_offset_s is None or end_offset_s is None:
        say(_NO_ZONE)
        return days, start_s + _EARLIEST_ZONE_S, end_s + _LATEST_ZONE_S + DAY_S * (end_s <= start_s)
    start_s, end_s = start_s - start_offset_s, end_s - end_offset_s
    return days, start_s, start_s + ((end_s - start_s) % DAY_S or DAY_S)


def _time_of_day(value: object) -> tuple[float, float | None]:
    """Seconds after midnight, and the offset from UTC if one is given."""
    text = re.sub(r"^(\d):", r"0\1:", str(value).strip().upper())
    is_midnight = re.match(r"24:00(:00(\.0+)?)?($|[Z+-])", text) is not None
    clock = time.fromisoformat("00" + text[2:] if is_midnight else text)
    offset = clock.utcoffset()
    seconds = clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6 + DAY_S * is_midnight
    return seconds, None if offset is None else offset.total_seconds()


def _daily(span: Window, days: set[int], start_s: float, end_s: float, now_s: float) -> Iterator[Window]:
    for day in itertools.count(int(max(span.start_s, now_s) // DAY_S) - 3):
        midnight_s = day * DAY_S
        if midnight_s + start_s >= span.end_s:
            return
        window = Window(max(midnight_s + start_s, span.start_s), min(midnight_s + end_s, span.end_s))
        if (day + _EPOCH_WEEKDAY) % 7 in days and window.end_s > max(window.start_s, now_s):
            yield window
