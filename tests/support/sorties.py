"""Sorties written in metres."""

import numpy as np

from core.geo import LocalFrame, Position

START_S = 1_800_000_000.0
MIAMI = Position(25.77, -80.19)


def sortie(*points, origin=MIAMI):
    """From rows of (seconds, east, north, height)."""
    rows = np.array(points, float)
    return np.column_stack([START_S + rows[:, 0], LocalFrame(origin).to_degrees(rows[:, 1:3]), rows[:, 3]])
