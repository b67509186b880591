"""Numbers, durations and coordinates as they are typed into cells."""

import re
import unicodedata
from datetime import date, time, timedelta

from core import limits
from core.errors import InvalidInput
from core.formats.columns import UNITS_S
from core.formats.fields import as_number
from core.formats.text import shown

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")
_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW]?) ?(?P<sign>[+-]?)(?P<degrees>{_PART}) ?"
    rf"(?:° ?(?:(?P<minutes>{_PART}) ?' ?(?:(?P<seconds>{_PART}) ?(?:\"|''))?)?)? ?(?P<after>[NSEW]?)"
)
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019\u2032\u2033\u201d\u00ba\u00b2\u00b3\u00b9", "--''\"\"°???")


def number(cell: object, field: str, decimal_mark: str = "") -> float:
    """`decimal_mark` is the table's, if known. Without it, 1,500 and 1.500 are refused as ambiguous."""
    if not isinstance(cell, str):
        return as_number(cell, field)
    text = _tidy(cell)
    if grouped := _GROUPED.fullmatch(text):
        could_be_fraction = grouped[1] in ".," and not grouped[2] and not grouped[3]
        if could_be_fraction and not decimal_mark:
            raise InvalidInput(field, f"{shown(cell)} may be thousands or a fraction; leave out the separator")
        if not could_be_fraction or grouped[1] != decimal_mark:
            text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text):
        raise InvalidInput(field, f"must be a number, not {shown(cell)}")
    return as_number(float(text.replace(",", ".")), field)


def duration_s(cell: object, field: str, unit_s: int, decimal_mark: str) -> float:
    """A number in the column's unit, a number with its own unit, or 0:minutes:seconds."""
    text = _tidy(cell).lower() if isinstance(cell, str) else ""
    if isinstance(cell, time | timedelta | date) or ":" in text:
        # A spreadsheet turns 4:10 into four hours, and 14:30 may be a time of day.
        if not (clock := re.fullmatch(r"00?:([0-5]\d):([0-5]\d(\.\d+)?)", text or str(cell))):
            raise InvalidInput(field, f"{shown(str(cell))} may be a time of day; give a duration such as 250 or 4 min")
        seconds = int(clock[1]) * 60 + float(clock[2])
    elif (with_unit := re.fullmatch(r"(.*\d) ?([a-z]+)", text)) and with_unit[2] in UNITS_S:
        seconds = number(with_unit[1], field, decimal_mark) * UNITS_S[with_unit[2]]
    else:
        seconds = number(cell, field, decimal_mark) * unit_s
    if not 0 <= seconds <= limits.MAX_DURATION_S:
        raise InvalidInput(field, f"must be from 0 to {limits.MAX_DURATION_S:,.0f} seconds, not {seconds:g}")
    return seconds


def degrees(cell: object, field: str, axis: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a hemisphere."""
    if not isinstance(cell, str):
        return as_number(cell, field)
    text = _tidy(cell).upper()
    if _PLAIN.fullmatch(text):
        return as_number(float(text.replace(",", ".")), field)
    angle = _ANGLE.fullmatch(text)
    if not angle or len(angle["sign"] + angle["before"] + angle["after"]) > 1:
        raise InvalidInput(field, f"must be degrees such as 25.7741, not {shown(cell)}")
    side = angle["before"] + angle["after"]
    if side not in ("NS" if axis == "lat" else "EW"):
        raise InvalidInput(field, f"{shown(cell)} is not a {axis}; are lat and lon swapped?")
    whole, minutes, seconds = (float((angle[x] or "0").replace(",", ".")) for x in ("degrees", "minutes", "seconds"))
    if max(minutes, seconds) >= 60:
        raise InvalidInput(field, f"{shown(cell)} has more than 59 minutes or seconds")
    return (whole + minutes / 60 + seconds / 3600) * (-1 if side in ("S", "W") or angle["sign"] == "-" else 1)


def coordinate_pairs(cell: object, field: str) -> list[tuple[str, str]]:
    """The halves of "lat, lon; lat, lon". With decimal commas, a space parts lat from lon."""
    pairs = []
    for part in re.split(r"[;|\n]", str(cell)):
        part = part.strip("() \r")
        for separator in (r",\s+", r"\s+", r","):
            if len(halves := re.split(separator, part)) == 2:
                pairs.append((halves[0], halves[1]))
                break
        else:
            if part:
                raise InvalidInput(field, f"must be positions such as 25.7741, -80.1936, not {shown(cell)}")
    return pairs


def _tidy(text: str) -> str:
    """Without the apostrophe that makes a spreadsheet keep a number as text. No number is long."""
    plain = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES)) if len(text) < 100 else ""
    return " ".join(plain.removeprefix("'").split())
