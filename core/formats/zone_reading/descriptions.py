"""The fields in a KML description, where ArcGIS puts a table of attributes and NATS the limits."""

import html
import re

from core.formats.zone_reading.names import PropertyRole, meaning_of
from core.formats.zone_reading.stated_heights import FACILITY_MAP_FIELD
from core.formats.zone_reading.units import parse_height, squeezed

_MAX_CHARS = 100_000
_CELL_START = re.compile(r"<t[dh]\b[^<>]*>", re.IGNORECASE)
_ROW_START = re.compile(r"<tr\b[^<>]*>", re.IGNORECASE)
_LINE_END = re.compile(r"</?(?:br|p|div|li|t[dh]|h\d)\b[^<>]*>|\n", re.IGNORECASE)
_TAG = re.compile(r"<[^<>]*>")
_LABELLED = re.compile(r"(\w[\w .()/-]{0,39}?) ?[:=] ?(.+)")
_DISTANCES = (PropertyRole.RADIUS, PropertyRole.DIAMETER, PropertyRole.BUFFER)


def described_fields(description: str) -> list[tuple[str, str]]:
    """The names and values that may bear on a zone's extent, and then the whole text. No time is taken from it."""
    tabled, labelled = [], []
    for row in _ROW_START.split(description[:_MAX_CHARS]):
        cells = [_plain(cell) for cell in _CELL_START.split(row)[1:]]
        if len(cells) == 2 and re.fullmatch(r"\w[\w .()/-]{0,39}:?", cells[0]):
            tabled.append((cells[0].rstrip(":"), cells[1]))
        else:
            lines = (_LABELLED.fullmatch(_plain(line)) for line in _LINE_END.split(row))
            labelled += [(line[1], line[2]) for line in lines if line]
    fields = [(name, value) for name, value in (*tabled, *labelled) if _may_bear(name, value)]
    sides = {meaning_of(name).side for name, _ in fields if meaning_of(name).role is PropertyRole.HEIGHT}
    if len(sides) == 1 and not any(FACILITY_MAP_FIELD.fullmatch(squeezed(name)) for name, _ in fields):
        # One limit alone, in prose, may as well be the height that flights must keep to.
        fields = [(f"description, {x}" if (x, y) in labelled and parse_height(y) else x, y) for x, y in fields]
    return [*fields, ("description", _plain(description[:_MAX_CHARS]))]


def _may_bear(name: str, value: str) -> bool:
    role, word = meaning_of(name).role, squeezed(name)
    if role in _DISTANCES or role is PropertyRole.DOUBTFUL_DISTANCE:
        return any(map(str.isdigit, value))
    marks_layer = FACILITY_MAP_FIELD.fullmatch(word) or word in ("objectid", "globalid", "statuscode", "openingon")
    return role not in (PropertyRole.OTHER, PropertyRole.HARMLESS) or bool(marks_layer)


def _plain(markup: str) -> str:
    return " ".join(html.unescape(_TAG.sub(" ", markup)).split())
