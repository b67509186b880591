"""Sorties written in metres, and hills to put them on."""

from dataclasses import replace

import numpy as np

from core.geo import LocalFrame, Position

START_S = 1_800_000_000.0
MIAMI = Position(25.77, -80.19)


def sortie(*points, origin=MIAMI):
    """From rows of (seconds, east, north, height)."""
    rows = np.array(points, float)
    return np.column_stack([START_S + rows[:, 0], LocalFrame(origin).to_degrees(rows[:, 1:3]), rows[:, 3]])


def over_hills(record, slope=0.1):
    """The same heights above ground that rises eastwards from 500 m at the take-off, with a wave every 250 m."""
    frame = LocalFrame(Position(*record.sorties[0][0, 1:3]))
    east_m = [frame.to_metres(track[:, 1], track[:, 2])[:, 0] for track in record.sorties]
    return replace(record, ground_amsl_m=tuple(500 + slope * x + 2 * np.sin(x / 40) for x in east_m))
