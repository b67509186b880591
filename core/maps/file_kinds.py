"""What to say of a file that is no source of streets or elevations. Such files are too large to read whole."""

import os
from pathlib import Path

from core.formats.kinds import HEAD_BYTES, FileKind, file_kind

TAIL_BYTES = 2**20
SOURCES = "a map is built from OpenStreetMap XML, PBF or Overpass JSON, or from GraphML"
CHANGES_ONLY = "holds changes to OpenStreetMap, and not the streets; apply them to a file with `osmium apply-changes`"


def kind_of_file(path: Path) -> FileKind | None:
    """From its start and its end, where a zip file lists its members."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        file.seek(max(len(head), file.seek(0, os.SEEK_END) - TAIL_BYTES))
        return file_kind(head + file.read())
