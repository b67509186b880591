"""The lines of a flights file, before they are parsed."""

from collections.abc import Iterator
from pathlib import Path

from core.errors import InvalidInput
from core.formats.kinds import require_kind
from core.formats.text import FilePath, decode_unicode, read_bytes, split_lines
from core.formats.text_kinds import text_kind

_EXPECTED = "flights are read from JSON Lines, as simulate, submit and export --format jsonl write them"


def flight_file_lines(path: FilePath) -> Iterator[str]:
    """A file as Airlane writes it is streamed, so it may have any size. One saved by another program is decoded."""
    try:
        with Path(path).open("rb") as file:
            head = file.peek(2**16)
            if head.startswith(b'{"') and b"\r" not in head:
                _refuse_other_text(head.decode(errors="replace"), path)
                yield from (decode_unicode(line, f"{path}, line {number}") for number, line in enumerate(file, 1))
                return
            piped = None if file.seekable() else file.read()
    except OSError as error:
        raise InvalidInput(str(path), error.strerror or str(error)) from None
    data = read_bytes(path) if piped is None else piped
    require_kind(data, str(path), (), _EXPECTED)
    text = decode_unicode(data, str(path))
    _refuse_other_text(text, path)
    yield from split_lines(text)


def _refuse_other_text(start: str, path: FilePath) -> None:
    if kind := text_kind(start):
        raise InvalidInput(str(path), f"is {kind}; {_EXPECTED}")
