"""How early and how late a flown path is against its trajectory."""

import math

import numpy as np

from core import limits
from core.aircraft import Envelope
from core.arrays import Floats

_STEP_S = 0.25
_LONGEST_S = 2 * limits.MAX_TIME_MARGIN_S


def needed_margin_s(flown: Floats, planned: Floats, envelope: Envelope) -> float:
    """The least time margin that puts every flown row inside the envelope. It is infinite if none does.

    Both have rows of (seconds, east, north, up).
    """
    times, *axes = np.ascontiguousarray(planned.T)
    for margin_s in np.arange(0, _LONGEST_S, _STEP_S).tolist():
        for lateness_s in (margin_s, -margin_s):
            east, north, up = flown[:, 1:].T - [np.interp(flown[:, 0] - lateness_s, times, axis) for axis in axes]
            flown = flown[(np.hypot(east, north) > envelope.horizontal_m) | (np.abs(up) > envelope.vertical_m)]
        if not len(flown):
            return float(margin_s)
    return math.inf
