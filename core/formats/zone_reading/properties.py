"""A feature's properties, flattened and sorted by what they bear on."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from core.formats.fields import Members
from core.formats.text import printable, shown
from core.formats.zone_reading.names import Meaning, PropertyRole, meaning_of
from core.formats.zone_reading.units import DATUMS, DISTANCE_UNITS_M, HEIGHT_UNITS_M, NUMBER, Datum, squeezed

_MAX_DEPTH = 6
_NO_EXTENT = frozenset(
    ("applicability", "limitedapplicability", "schedule", "zoneauthority", "datasource", "coordinates", "bbox", "crs")
)
_BLANKS = ("", "null", "<null>", "none", "n/a", "-")
_LENGTH = re.compile(rf"{NUMBER} ?({'|'.join(DISTANCE_UNITS_M)}|nautical miles?)(?: ?(?:agl|a?msl))?", re.IGNORECASE)
_TELLING_VALUES = {
    *(word for word in DISTANCE_UNITS_M if len(word) > 1),
    *(word for word, datum in DATUMS.items() if datum is Datum.SEA),
    *("agl", "hae", "ellipsoid", "flightlevel", "geoid", "qfe", "baro", "nap", "ahd"),
}
_squeezed_name = lru_cache(maxsize=4096)(squeezed)


class Property(NamedTuple):
    name: str
    """A nested one's path, such as lowerLimit.unit."""
    value: object
    meaning: Meaning


class Properties:
    """Properties found by name in any case and punctuation, or by their role.

    `outer` holds what surrounds them, such as the members of the collection. Those can widen a zone but not narrow it.
    """

    def __init__(self, members: Members, outer: Members | None = None) -> None:
        self.names = frozenset(map(_squeezed_name, members))
        self._own = [(_squeezed_name(name), name, value) for name, value in members.items() if value not in (None, "")]
        self._read: set[str] = set()
        self._all = list(_flattened(members, "", 0))
        for found in _flattened(outer or {}, "", 0):
            is_height = found.meaning.role is PropertyRole.HEIGHT
            self._all.append(found._replace(meaning=Meaning(PropertyRole.DOUBTFUL_HEIGHT)) if is_height else found)

    def get(self, *names: str) -> object:
        """The value of the first of the names that has one."""
        return next((values[0] for name in names if name in self.names and (values := self.values(name))), None)

    def values(self, *names: str) -> list[object]:
        self._read.update(names)
        return [value for name, _, value in self._own if name in names]

    def unread(self, pattern: re.Pattern[str]) -> list[str]:
        """The names that match and were never asked for."""
        return [given for name, given, _ in self._own if name not in self._read and pattern.search(name)]

    def denies(self, name: str) -> bool:
        return all(map(is_no, self.values(_squeezed_name(name))))

    def joined(self, members: Members) -> list[Property]:
        """Every property that may bear on the extent, with those of one geometry."""
        return [*self._all, *_flattened(members, "", 0)] if members else self._all


def with_role(properties: list[Property], *roles: PropertyRole) -> list[Property]:
    return [found for found in properties if found.meaning.role in roles]


def is_no(value: object) -> bool:
    return squeezed(value) in ("no", "n", "false", "0", "none")


def listed(names: Iterable[str]) -> str:
    """Names for a notice."""
    return ", ".join(printable(name[:60]) for name in list(dict.fromkeys(names))[:10])


def _flattened(members: Members, path: str, depth: int) -> Iterator[Property]:
    for key, value in members.items():
        if isinstance(value, str):
            value = _text_value(value)
        if value is None or value != value or _squeezed_name(key) in _NO_EXTENT:
            continue
        name = path + key
        if isinstance(value, dict) and depth < _MAX_DEPTH:
            yield from _flattened(value, f"{name}.", depth + 1)
        elif isinstance(value, list) and depth < _MAX_DEPTH:
            yield from _flattened({str(index): x for index, x in enumerate(value)}, f"{name}.", depth + 1)
        elif isinstance(value, dict | list):
            yield Property(name, shown(value), Meaning(PropertyRole.DOUBTFUL_HEIGHT))
        elif (meaning := meaning_of(name)).role is PropertyRole.DOUBTFUL_HEIGHT and isinstance(value, str):
            is_distance = _meaning_of_value(value[:30]).role is PropertyRole.DOUBTFUL_DISTANCE
            yield Property(name, value, Meaning(PropertyRole.DOUBTFUL_BOTH) if is_distance else meaning)
        elif meaning.role is not PropertyRole.OTHER:
            yield Property(name, value, meaning)
        elif isinstance(value, str):
            yield Property(name, value, _meaning_of_value(value) if len(value) < 30 else meaning)


def _text_value(text: str) -> object:
    """A GIS writes a nested property as JSON in a text field."""
    if text.startswith(("{", "[{")):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return None if len(text) < 10 and text.strip().lower() in _BLANKS else text


@lru_cache(maxsize=4096)
def _meaning_of_value(text: str) -> Meaning:
    """Whatever it is called, "3 NM" may be a radius and "AMSL" a reference."""
    if squeezed(text) in _TELLING_VALUES:
        return Meaning(PropertyRole.DOUBTFUL_HEIGHT)
    if length := _LENGTH.fullmatch(text.strip()):
        return Meaning(
            PropertyRole.DOUBTFUL_LENGTH if squeezed(length[1]) in HEIGHT_UNITS_M else PropertyRole.DOUBTFUL_DISTANCE
        )
    return Meaning(PropertyRole.OTHER)
