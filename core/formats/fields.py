"""Typed access to parsed JSON. Every refusal names the field."""

import difflib
import math
from collections.abc import Collection, Mapping
from typing import TypeVar

from core.errors import InvalidInput
from core.formats.text import shown

Members = Mapping[str, object]
_Choice = TypeVar("_Choice")


def child(field: str, key: str) -> str:
    return f"{field}.{key}" if field else key


def as_object(value: object, field: str) -> Members:
    if not isinstance(value, dict):
        raise _wrong(value, field, "an object")
    return value


def known_members(value: object, field: str, keys: Collection[str]) -> Members:
    """An object's members that are not null. A key outside `keys` is refused: it may be a misspelt limit."""
    members = as_object(value, field)
    for key in members:
        if key not in keys:
            name = key if isinstance(key, str) and key.isidentifier() and len(key) < 60 else shown(key)
            raise InvalidInput(child(field, name), f"is not a known field; {suggestion(str(key), keys)}")
    return {key: member for key, member in members.items() if member is not None}


def suggestion(word: str, words: Collection[str]) -> str:
    close = difflib.get_close_matches(word[:60].strip().lower(), list(words), n=1)
    return f"did you mean {close[0]}?" if close else f"use {', '.join(words)}"


def as_list(value: object, field: str) -> list[object]:
    if not isinstance(value, list):
        raise _wrong(value, field, "a list")
    return value


def as_text(value: object, field: str) -> str:
    if not isinstance(value, str):
        raise _wrong(value, field, "text")
    return value


def as_number(value: object, field: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise _wrong(value, field, "a number")
    if abs(value) > 1e300 or math.isnan(value):
        raise _wrong(value, field, "a finite number")
    return float(value)


def as_loose_number(value: object, field: str) -> float:
    """A number, which other people's files sometimes put in quotes."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise _wrong(value, field, "a number") from None
    return as_number(value, field)


def as_integer(value: object, field: str) -> int:
    number = as_number(value, field)
    if not number.is_integer() or abs(number) > 2**53:
        raise _wrong(value, field, "a whole number")
    return int(number)


def as_choice(value: object, field: str, choices: Mapping[str, _Choice]) -> _Choice:
    """The choice that `value` names, in any case."""
    name = value.strip().lower() if isinstance(value, str) else ""
    if name not in choices:
        raise _wrong(value, field, f"one of {', '.join(choices)}")
    return choices[name]


def _wrong(value: object, field: str, wanted: str) -> InvalidInput:
    if value is None:
        return InvalidInput(field, f"is missing; it must be {wanted}")
    return InvalidInput(field, f"must be {wanted}, not {shown(value)}")
