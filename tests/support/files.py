"""Small files and flights for the tests of formats and of the map."""

import io
import json

import numpy as np
import openpyxl

from core.flights import Visit
from core.formats.flights import FlightRecord, Status
from core.geo import LocalFrame, Position

START_S = 1_799_157_600.0
"""2027-01-05T14:00:00Z, a Tuesday."""
FRAME = LocalFrame(Position(25.77, -80.19))
SQUARE = [[-80.19, 25.77], [-80.18, 25.77], [-80.18, 25.78], [-80.19, 25.78], [-80.19, 25.77]]


def saved(folder, content, name="input"):
    """A file holding bytes, text, or a value as JSON."""
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else json.dumps(content)).encode()
    path = folder / name
    path.write_bytes(content)
    return path


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def track(corners, start_s=START_S, frame=FRAME):
    """A point for each second along corners of (seconds, metres east, metres north, height)."""
    corners = np.array(corners, dtype=float)
    seconds = np.arange(corners[0, 0], corners[-1, 0] + 1)
    east, north, height = (np.interp(seconds, corners[:, 0], corners[:, axis]) for axis in (1, 2, 3))
    return np.column_stack([start_s + seconds, frame.to_degrees(np.column_stack([east, north])), height])


def delivery_record(id="order-7", operator="acme", start_s=START_S, frame=FRAME):
    """Out with a hover, a turn, a slower street and a change of layer; half a minute on the ground; and back."""
    out = [(0, 0, 0, 0), (6, 0, 0, 30), (36, 300, 0, 30), (46, 300, 0, 30), (48, 300, 0, 40), (73, 300, 200, 40)]
    out.append((81, 300, 200, 0))
    back = [(111, 300, 200, 0), (117, 300, 200, 30), (147, 0, 200, 30), (153, 0, 200, 0)]
    stops = [("warehouses", 0, 0), ("client", 81, 111), ("returns", 153, 153)]
    visits = tuple(Visit(i, 0, start_s + a, start_s + d, label) for i, (label, a, d) in enumerate(stops))
    sorties = (track(out, start_s, frame), track(back, start_s, frame))
    return FlightRecord(id, Status.APPROVED, sorties, visits, operator=operator, case="case-1")
