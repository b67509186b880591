"""--timezone, and times as the command line reads and prints them."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated

import typer

TIMEZONE_VARIABLE = "AIRLANE_TIMEZONE"
_UTC_IN_SENTENCE = re.compile(r"(?<= )\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?Z(?=[,;.]?(?:\s|$))")


def is_from_environment(context: typer.Context) -> bool:
    """Whether the command's `timezone` came from the variable, and was not typed."""
    source = context.get_parameter_source("timezone")
    return source is not None and source.name == "ENVIRONMENT"


def _checked(context: typer.Context, name: str | None) -> str | None:
    """Refuse an unknown zone before the command acts, and not when it comes to print what it did."""
    if name and not context.resilient_parsing:
        from core.formats.times import parse_zone

        parse_zone(name, TIMEZONE_VARIABLE if is_from_environment(context) else "timezone")
    return name


Timezone = Annotated[
    str | None,
    typer.Option(
        envvar=TIMEZONE_VARIABLE,
        metavar="ZONE",
        callback=_checked,
        help="Such as America/New_York: for printed times, and for those read that state no zone.",
    ),
]
DateOrder = Annotated[str | None, typer.Option(metavar="dmy|mdy", help="How to read dates such as 03/04/2027.")]


def parse_when(
    text: str | None, field: str, timezone: str | None = None, date_order: str | None = None
) -> float | None:
    from core.formats.times import TimeRules, parse_time

    return None if text is None else parse_time(text, field, TimeRules.of(timezone, date_order))


def clock(time_s: float, timezone: str | None = None) -> str:
    """To the second, in UTC or in `timezone` with its offset. Give no `timezone` for JSON."""
    return _in_zone(datetime.fromtimestamp(time_s, UTC).replace(microsecond=0), timezone)


def archived_notice(until_s: float, timezone: str | None) -> str:
    return f"the USS has archived flights that closed, and rejections, up to {clock(until_s, timezone)}"


def with_local_times(sentence: str, timezone: str | None) -> str:
    """A library's message, with the times that it gives in UTC as `clock` would give them."""

    def convert(match: re.Match[str]) -> str:
        try:
            return _in_zone(datetime.fromisoformat(match[0]), timezone)
        except ValueError:
            return match[0]

    return _UTC_IN_SENTENCE.sub(convert, sentence) if timezone else sentence


def _in_zone(moment: datetime, timezone: str | None) -> str:
    if timezone:
        from core.formats.times import parse_zone

        # East of Greenwich the last hours of the year 9999 have no date.
        with suppress(OverflowError):
            moment = moment.astimezone(parse_zone(timezone, "timezone"))
    return moment.isoformat().replace("+00:00", "Z") if moment.tzinfo is UTC else moment.isoformat()
