"""Turning a file's bytes into text and JSON, however it was saved."""

import codecs
import json
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from core.errors import InvalidInput

FilePath = str | PathLike[str]
MAX_FILE_BYTES = 256 * 2**20
LEGACY_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JOINERS = "\u200c\u200d"
_LINE_END = re.compile(r"\r\n|\n|\r")


def read_bytes(path: FilePath) -> bytes:
    """The whole file. One that is absent, unreadable or too large is invalid input."""
    try:
        with Path(path).open("rb") as file:
            data = bytearray()
            while len(data) <= MAX_FILE_BYTES and (chunk := file.read(2**20)):
                data += chunk
    except OSError as error:
        raise InvalidInput(str(path), error.strerror or str(error)) from None
    if len(data) > MAX_FILE_BYTES:
        raise InvalidInput(str(path), f"is larger than {MAX_FILE_BYTES // 2**20} MB; split it")
    return bytes(data)


def decode(data: bytes, name: str, notices: list[str], *, encoding: str | None = None) -> str:
    """Text by the stated encoding, the byte order mark, UTF-16's zero bytes, UTF-8, or else Windows-1252."""
    codec = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _bare_utf16(data)
    try:
        text = data.decode(codec or "utf-8")
    except LookupError:
        raise InvalidInput("encoding", f"{shown(encoding)} is not a text encoding; try utf-8 or cp1252") from None
    except ValueError as error:
        if codec:
            raise InvalidInput(name, f"is not valid {codec} text ({error})") from None
        text = _decode_mixed(data)
        notices.append(f"{name} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a")


def decode_unicode(data: bytes, name: str, *, needs_mark: bool = False) -> str:
    """As `decode`, for a reader that cannot give notice of a guess. With `needs_mark`, UTF-16 must have its mark."""
    is_marked = data.startswith(tuple(mark for mark, _ in _MARKS))
    if needs_mark and not is_marked and b"\0" in data:
        raise InvalidInput(name, "is not UTF-8: it may be UTF-16 with no byte order mark; save it as UTF-8")
    guesses: list[str] = []
    text = decode(data, name, guesses)
    if guesses:
        lines = split_lines(data.decode(errors="replace"))
        number = next(number for number, line in enumerate(lines, 1) if "\ufffd" in line)
        place = f"line {number}" if any(lines[1:]) else "it"
        cause = f"is not UTF-8: {place} is in a legacy encoding, such as Windows-1252 or Windows-1251; save it as UTF-8"
        raise InvalidInput(name, cause)
    return text


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them. `str.splitlines` would also cut at characters that JSON strings may hold."""
    return _LINE_END.split(text)


def load_json(text: str, field: str) -> object:
    """One JSON value. A repeated key is refused, since one of its values would be lost."""
    if not text.strip():
        raise InvalidInput(field, "is empty")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if "\n" in text.strip() else ""
        raise InvalidInput(field, f"is not valid JSON: {error.msg} ({line}column {error.colno})") from None
    except InvalidInput as error:
        raise InvalidInput(field, f"the key {error.field} {error.cause}") from None
    except RecursionError:
        raise InvalidInput(field, "is nested too deeply") from None
    except ValueError:
        raise InvalidInput(field, "holds a number with too many digits") from None


def shown(value: object) -> str:
    """A user's value, short and free of control characters, for a message."""
    if isinstance(value, dict):
        return "an object"
    if isinstance(value, list):
        return "a list"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(names: Iterable[str]) -> str:
    """The first ten different names, and how many are left out."""
    different = list(dict.fromkeys(names))
    return ", ".join(different[:10]) + (f" and {len(different) - 10:,} more" if len(different) > 10 else "")


def printable(text: str) -> str:
    """A name on one line, with spaces in place of control characters."""
    return " ".join("".join(c if c.isprintable() or c in _JOINERS else " " for c in text).split())


def _bare_utf16(data: bytes) -> str | None:
    head = data[:200]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_mixed(data: bytes) -> str:
    """Only the bytes that are not UTF-8 are read as legacy ones, so one pasted character garbles nothing else."""
    legacy = bytes(range(0x80, 0x100)).decode(LEGACY_ENCODING, errors="replace")
    return data.decode(errors="surrogateescape").translate(dict(enumerate(legacy, 0xDC80)))


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise InvalidInput(shown(key), "appears twice in one object")
            seen.add(key)
    return members
