"""The daily periods of ED-269's and ED-318's schedules, by the clock or by the sun."""

import itertools
import math
import re
from collections.abc import Iterator
from datetime import time
from typing import NamedTuple

from core.formats.zone_heights import Say
from core.formats.zone_reading.daylight import DAY_S, EVENTS, event_times
from core.formats.zone_reading.regions import Region
from core.zones import Window

EARLIEST_ZONE_S, LATEST_ZONE_S = -14 * 3600, 12 * 3600
"""When a wall-clock time comes, against UTC, in the world's first and last time zones."""
NO_ZONE = "a time has no time zone: closed for as long as it could mean anywhere"
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_EPOCH_WEEKDAY = 3
_MEMBERS = {"day", "startTime", "endTime", "startEvent", "endEvent"}
_EVENT_NAMES = {**{event: event for event in EVENTS}, "SUNRISE": "SR", "SUNSET": "SS"}


class TimeOfDay(NamedTuple):
    """Seconds after an event of the sun, or with no event after midnight in UTC."""

    offset_s: float
    event: str = ""


class DailyPeriod(NamedTuple):
    days: set[int]
    start: TimeOfDay
    end: TimeOfDay

    def is_all_week(self) -> bool:
        by_clock = not self.start.event and not self.end.event
        return by_clock and len(self.days) == len(_WEEKDAYS) and self.end.offset_s - self.start.offset_s >= DAY_S


def daily_periods(entry: object, say: Say) -> list[DailyPeriod]:
    """Raises `ValueError` for one that is not understood. A time beside an event gives a period for each."""
    if not isinstance(entry, dict) or any(value for key, value in entry.items() if key not in _MEMBERS):
        raise ValueError
    given = entry.get("day") or "ANY"
    words = [str(day).strip().upper() for day in (given if isinstance(given, list) else str(given).split(","))]
    # MONDAY is MON, but MON-FRI is not.
    names = {word[:3] if word.isalpha() and word.endswith("DAY") else word for word in words}
    days = set(range(7)) if "ANY" in names else set(map(_WEEKDAYS.index, names))
    starts, ends = (
        [str(x).strip().upper() for x in (entry.get(f"{side}Time"), entry.get(f"{side}Event")) if x] or [default]
        for side, default in (("start", "00:00"), ("end", "24:00"))
    )
    return [DailyPeriod(days, *_start_and_end(start, end, say)) for start in starts for end in ends]


def occurrences(period: DailyPeriod, span: Window, now_s: float, region: Region | None, say: Say) -> Iterator[Window]:
    """The period's windows within the span that are not over yet, in order. The sun's times need the region."""
    for day in itertools.count(int(max(span.start_s, now_s) // DAY_S) - 3):
        if (day - 3) * DAY_S >= span.end_s:
            return
        if region and (period.start.event or period.end.event):
            start_s, end_s = _by_the_sun(period, day, region, say)
        elif _falls_on(period, day):
            start_s, end_s = day * DAY_S + period.start.offset_s, day * DAY_S + period.end.offset_s
        else:
            continue
        if min(end_s, span.end_s) > max(start_s, span.start_s, now_s):
            yield Window(max(start_s, span.start_s), min(end_s, span.end_s))


def _falls_on(period: DailyPeriod, day: int) -> bool:
    return (day + _EPOCH_WEEKDAY) % 7 in period.days


def _by_the_sun(period: DailyPeriod, day: int, region: Region, say: Say) -> tuple[float, float]:
    """The window that starts on a day. It is empty if there is none."""
    start, end, empty = period.start, period.end, (math.inf, -math.inf)
    start_s, latest_start_s = _bounds_s(start, day, region)
    # Some islands east of the antimeridian keep the date of its western side.
    is_a_day_ahead = start.event and region.west < -150 and region.south < 10 and _falls_on(period, day + 1)
    if not _falls_on(period, day):
        if not is_a_day_ahead and not (start.event and _falls_on(period, int(start_s // DAY_S))):
            return empty
        say("the schedule's weekdays may be local or in UTC: closed on both")
    if not start.event or not end.event:
        ends = (_bounds_s(end, end_day, region) for end_day in itertools.count(day - 2))
        return start_s, next(latest_s for earliest_s, latest_s in ends if earliest_s > latest_start_s)
    is_overnight = (EVENTS.index(end.event), end.offset_s) <= (EVENTS.index(start.event), start.offset_s)
    first, last = event_times(start.event, day, region), event_times(end.event, day + is_overnight, region)
    starts_at_dawn, ends_at_dawn = (x.event in EVENTS[:2] for x in (start, end))
    never_comes = all(x.always_down if starts_at_dawn else x.always_up for x in (first, last))
    if never_comes and starts_at_dawn != ends_at_dawn and not start.offset_s and not end.offset_s:
        return empty
    return start_s, last.latest_s + end.offset_s


def _bounds_s(moment: TimeOfDay, day: int, region: Region) -> tuple[float, float]:
    earliest_s, latest_s = event_times(moment.event, day, region)[:2] if moment.event else (day * DAY_S,) * 2
    return earliest_s + moment.offset_s, latest_s + moment.offset_s


def _start_and_end(start: str, end: str, say: Say) -> tuple[TimeOfDay, TimeOfDay]:
    (first, start_zone_s), (last, end_zone_s) = _time_of_day(start), _time_of_day(end)
    start_s, end_s = first.offset_s, last.offset_s
    if not last.event and DAY_S - 60 <= end_s < DAY_S:  # 23:59 means until the day is over.
        end_s = DAY_S
    if start_zone_s is None or end_zone_s is None:
        say(NO_ZONE)
        if first.event or last.event:
            start_s, end_s = 0, 2 * DAY_S
        return TimeOfDay(start_s + EARLIEST_ZONE_S), TimeOfDay(end_s + LATEST_ZONE_S + DAY_S * (end_s <= start_s))
    start_s, end_s = start_s - start_zone_s, end_s - end_zone_s
    if first.event or last.event:
        return TimeOfDay(start_s, first.event), TimeOfDay(end_s, last.event)
    return TimeOfDay(start_s), TimeOfDay(start_s + ((end_s - start_s) % DAY_S or DAY_S))


def _time_of_day(text: str) -> tuple[TimeOfDay, float | None]:
    """A time such as 08:00Z, SS or SR-30, and its offset from UTC if it has one or needs none."""
    if (event := re.fullmatch(r"([A-Z]+) ?([+-] ?\d{1,2})?", text)) and event[1] in _EVENT_NAMES:
        return TimeOfDay(60 * int((event[2] or "0").replace(" ", "")), _EVENT_NAMES[event[1]]), 0
    text = re.sub(r"^(\d):", r"0\1:", text)
    is_midnight = re.match(r"24:00(:00(\.0+)?)?($|[Z+-])", text) is not None
    clock = time.fromisoformat("00" + text[2:] if is_midnight else text)
    offset = clock.utcoffset()
    seconds = clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6 + DAY_S * is_midnight
    return TimeOfDay(seconds), None if offset is None else offset.total_seconds()
