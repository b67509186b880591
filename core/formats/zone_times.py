"""A zone's dates and weekly schedules as windows. Whatever is in doubt lengthens them."""

import calendar
import heapq
import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, time, timedelta

from core import limits
from core.errors import InvalidInput
from core.formats.fields import Members
from core.formats.text import shown
from core.formats.times import iso_time, parse_datetime, parse_zone
from core.formats.zone_heights import Say
from core.formats.zone_reading.daylight import DAY_S as DAY_S
from core.formats.zone_reading.regions import Region
from core.formats.zone_reading.schedules import (
    EARLIEST_ZONE_S,
    LATEST_ZONE_S,
    NO_ZONE,
    DailyPeriod,
    daily_periods,
    occurrences,
)
from core.zones import Window

MAX_SCHEDULE_ENTRIES = 500
_DATE = re.compile(r"((?:19|[2-9]\d)\d\d|\d{4}(?=-))(?:-(\d\d)(?:-(\d\d))?)?(Z|[+-]\d\d:\d\d)?")
"""A year, a month or a day, as KML may give them."""


def zone_windows(
    periods: list[Members], now_s: float, say: Say, *, where: Callable[[], Region] | None = None
) -> tuple[Window, ...]:
    """The union of periods that have ED-269's and ED-318's members. No period at all means always.

    A schedule is spelt out from `now_s` until the limit on windows is reached. From there on it counts as closed.
    `where` gives the zone's region, if a schedule follows the sun.
    """
    if not periods:
        return (Window(),)
    spans = [_span(period, say) for period in periods]
    last_s = max(span.end_s for span in spans)
    if last_s <= now_s:
        say("it has already ended")
        return (Window(min(span.start_s for span in spans), last_s),)
    schedules = [_schedule(period, say, knows_place=where is not None) for period in periods]
    if sum(map(len, schedules)) > MAX_SCHEDULE_ENTRIES:
        say("the schedule has too many entries: closed throughout its dates")
        schedules = [[] for _ in periods]
    follows_sun = any(daily.start.event or daily.end.event for schedule in schedules for daily in schedule)
    region = where() if where and follows_sun else None
    streams: list[Iterator[Window]] = []
    for span, schedule in zip(spans, schedules, strict=True):
        streams += [occurrences(daily, span, now_s, region, say) for daily in schedule] or [iter([span])]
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
    if re.fullmatch(r"\d{13}(\.0)?", text):  # ArcGIS counts milliseconds.
        return float(text) / 1000
    try:
        moment = _moment(text, is_end=is_end)
    except (InvalidInput, ValueError, OverflowError):
        say(f"the time {shown(value)} is not understood: closed with no {'end' if is_end else 'start'}")
        return unbounded
    if moment.year >= 9999 and is_end:
        return unbounded
    if moment.tzinfo:
        return moment.timestamp()
    say(NO_ZONE)
    return moment.replace(tzinfo=UTC).timestamp() + (LATEST_ZONE_S if is_end else EARLIEST_ZONE_S)


def _moment(text: str, *, is_end: bool) -> datetime:
    """A year, a month or a day starts at its first instant and ends at its last."""
    if match := _DATE.fullmatch(text):
        year, month = int(match[1]), int(match[2] or (12 if is_end else 1))
        day = int(match[3] or (calendar.monthrange(year, month)[1] if is_end else 1))
        zone = parse_zone(match[4], "time") if match[4] else None
        return datetime.combine(date(year, month, day), time.max if is_end else time.min, zone)
    text, is_midnight = re.subn(r"T24:00(?=(:00)?($|[Z+-]))", "T00:00", text)
    return parse_datetime(text, "time") + timedelta(days=is_midnight)


def _entries(period: Members) -> list[object]:
    """The daily periods, without the blank one that some publishers always write."""
    found = [period.get(key) or [] for key in ("schedule", "dailyPeriod")]
    entries = [entry for part in found for entry in (part if isinstance(part, list) else [part])]
    return [entry for entry in entries if not isinstance(entry, dict) or any(entry.values())]


def _schedule(period: Members, say: Say, *, knows_place: bool) -> list[DailyPeriod]:
    """Empty means throughout."""
    try:
        schedule = [
            x for entry in ([] if _is_permanent(period) else _entries(period)) for x in daily_periods(entry, say)
        ]
    except ValueError:
        say("the schedule is not understood: closed throughout its dates")
        return []
    if not knows_place and any(daily.start.event or daily.end.event for daily in schedule):
        say("the schedule follows sunrise or sunset: closed throughout its dates")
        return []
    return [] if any(daily.is_all_week() for daily in schedule) else schedule
