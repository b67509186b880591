"""The files in which a user writes settings."""

import tomllib
from typing import Any

from core.errors import InvalidInput
from core.formats.kinds import require_kind
from core.formats.text import FilePath, decode_unicode, read_bytes, split_lines


def read_plain_text(path: FilePath, name: str, expected: str) -> str:
    """No encoding is guessed, since a garbled folder or token would go unnoticed."""
    data = read_bytes(path)
    require_kind(data, name, (), expected)
    return decode_unicode(data, name, needs_mark=True)


def read_toml(path: FilePath, name: str, expected: str) -> dict[str, Any]:
    """`expected` tells the user what is read, if the file is something else."""
    text = "\n".join(split_lines(read_plain_text(path, name, expected)))
    if text.lstrip().startswith("{"):
        raise InvalidInput(name, f"is JSON; {expected}")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(name, f"is not valid TOML: {error}") from None
