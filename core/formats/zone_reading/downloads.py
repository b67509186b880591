"""What a web service's JSON says about itself: that it is an error, or only a part of the answer."""

import re
from collections.abc import Iterator

from core.errors import InvalidInput
from core.formats.fields import Members
from core.formats.text import shown
from core.formats.zone_reading.properties import is_no, listed
from core.formats.zone_reading.units import squeezed

_FLAGS = {"exceededtransferlimit", "hasmore", "hasnext", "hasnextpage", "truncated", "incomplete", "partial"}
_OTHER_PAGES = re.compile(r"(next|prev|previous)(page|link|url|cursor|token|pagetoken)?|odatanextlink")
_COUNTS = re.compile(r"(number(of)?(features)?)?(matched|returned)|total(count|features|results|items|records)?|count")
_PAGE_COUNTS = {"totalpages", "pagecount", "pages", "lastpage"}
_OFFSETS = {"offset", "startindex", "resultoffset"}
_FAILURE = re.compile(r"runtime (error|remark)|timed out|out of memory", re.IGNORECASE)
_MAX_DEPTH = 4


def refuse_error(document: Members, name: str) -> None:
    """ArcGIS and Overpass answer a failed query with HTTP 200, so the failure gets saved as a file."""
    if error := document.get("error") or document.get("exceptions") or document.get("errors"):
        first = error[0] if isinstance(error, list) else error
        message = first.get("message") or first.get("text") or first.get("code") if isinstance(first, dict) else first
        raise InvalidInput(name, f"is a service's error, not its features: {shown(message)}; download it again")
    remark = document.get("remark")
    if isinstance(remark, str) and ("elements" in document or _FAILURE.search(remark)):
        raise _incomplete(name, f"its remark is {shown(remark)}")


def refuse_incomplete(members: Members, feature_count: int, name: str) -> None:
    """`members` are those of a collection, without its features."""
    for key, value in _members(members, 0):
        word = squeezed(key)
        is_number = re.fullmatch(r"\d{1,15}(\.0)?", str(value)[:20]) is not None
        number = int(float(str(value))) if is_number else 0
        if word in _FLAGS and value and not is_no(value):
            raise _incomplete(name, f"it says {listed([key])}")
        if (_OTHER_PAGES.fullmatch(word) and value) or (word == "rel" and _OTHER_PAGES.fullmatch(squeezed(value))):
            raise _incomplete(name, f"it names another page ({squeezed(value) if word == 'rel' else word})")
        if _COUNTS.fullmatch(word) and number > feature_count:
            raise _incomplete(name, f"{listed([key])} is {number:,} but it holds {feature_count:,}")
        if (word in _PAGE_COUNTS and number > 1) or (word in _OFFSETS and number > 0):
            raise _incomplete(name, f"{listed([key])} is {number:,}")


def refuse_cut_feature(feature: object, name: str) -> None:
    """Some converters move ArcGIS's flag onto each feature."""
    if isinstance(feature, dict):
        flags = {key: value for key, value in _members(feature, 0) if squeezed(key) == "exceededtransferlimit"}
        refuse_incomplete(flags, 0, name)


def _members(value: object, depth: int) -> Iterator[tuple[str, object]]:
    if depth <= _MAX_DEPTH and isinstance(value, dict):
        for key, member in value.items():
            yield key, member
            yield from _members(member, depth + 1)
    elif depth <= _MAX_DEPTH and isinstance(value, list):
        for member in value:
            yield from _members(member, depth + 1)


def _incomplete(name: str, sign: str) -> InvalidInput:
    remedy = "download all of it, or ask for a smaller area"
    return InvalidInput(name, f"is incomplete, so features are missing: {sign}; {remedy}")
