"""Reads the OpenStreetMap XML that osmium refuses or misreads: what Overpass and editors add to the format."""

import re
from collections.abc import Iterator
from typing import IO, Any
from xml.parsers import expat

from core.errors import InvalidInput

CHUNK_BYTES = 2**20
_OVERLAP_BYTES = 256
_ADDITIONS = (
    re.compile(rb"<(?:remark|error|action|area|count|center|nd[^>l]*+l)"),
    re.compile(rb"delete['\"]"),
    re.compile(rb"false['\"](?<!v=.false.)"),
)
"""Overpass's own elements and a way's own coordinates; deletions by an editor; deletions in a history."""


def has_additions(file: IO[bytes]) -> bool:
    """Whether `xml_elements` is needed. It may say so wrongly, which costs only time."""
    tail = b""
    while chunk := file.read(CHUNK_BYTES):
        # Without its zero bytes, UTF-16 markup reads as ASCII.
        text = tail + chunk.replace(b"\0", b"")
        if any(pattern.search(text) for pattern in _ADDITIONS):
            return True
        tail = text[-_OVERLAP_BYTES:]
    return False


def xml_elements(file: IO[bytes], source: str) -> Iterator[dict[str, Any]]:
    """Each child of the root as Overpass's JSON would have it, with numbers as text. A remark has a `text`."""
    reader = _Reader(source)
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = reader.text, reader.refuse_entity
    parser.buffer_text = True
    while chunk := file.read(CHUNK_BYTES):
        parser.Parse(chunk)
        yield from reader.finished
        reader.finished.clear()
    parser.Parse(b"", True)
    yield from reader.finished


class _Reader:
    def __init__(self, source: str) -> None:
        self.finished: list[dict[str, Any]] = []
        self._source = source
        self._open: list[dict[str, Any]] = []

    def start(self, name: str, attributes: dict[str, Any]) -> None:
        if len(self._open) == 1:
            attributes["type"] = name
        elif name == "tag" and self._open:
            self._open[-1].setdefault("tags", {})[attributes["k"]] = attributes.get("v", "")
        elif name == "nd" and self._open:
            self._open[-1].setdefault("nodes", []).append(attributes.get("ref"))
            self._open[-1].setdefault("geometry", []).append(attributes)
        elif name == "member" and self._open:
            self._open[-1].setdefault("members", []).append(attributes)
        self._open.append(attributes)

    def end(self, _: str) -> None:
        element = self._open.pop()
        if len(self._open) == 1:
            self.finished.append(element)

    def text(self, text: str) -> None:
        if "text" in self._open[-1] or not text.isspace():
            self._open[-1]["text"] = self._open[-1].get("text", "") + text

    def refuse_entity(self, *_: object) -> None:
        raise InvalidInput(self._source, "declares XML entities, which no map needs")
