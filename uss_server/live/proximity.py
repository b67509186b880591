"""Alerts for reported positions that are, or will within seconds be, closer than the separation."""

import math
from collections.abc import Collection

import numpy as np

from core.arrays import Flags, Floats
from core.flights import EventKind, Flight, FlightKey, FlightState, Telemetry
from core.planning.envelopes import position_at
from uss_server.live.state import LiveState
from uss_server.live.tracking import is_on_ground, offset_from_plan, point_of, sortie_at

LOOK_AHEAD_S = 5.0
CURRENT_S = 5.0
"""A report that is older than this says too little of where the aircraft is."""
REPEAT_S = 5.0
TOLERANCE_M = 0.05


class Proximity:
    """Keeps a forecast for each aircraft in the air, at times that all forecasts share. A row is NaN on the ground."""

    def __init__(self, live: LiveState) -> None:
        self._live = live
        # Plans turn only at the start of a tick, so straight lines between these times follow them.
        self._step_s = live.airspace.tick_s * math.ceil(0.25 / live.airspace.tick_s)
        self._ahead = math.ceil(LOOK_AHEAD_S / self._step_s) + 1
        self._length = self._ahead + math.ceil(CURRENT_S / self._step_s) + 1
        self._rows: dict[FlightKey, int] = {}
        self._keys: list[FlightKey] = []
        self._first_steps, self._reported_s = np.zeros(0, np.int64), np.zeros(0)
        self._points = np.zeros((0, self._length, 3))

    def alert(self, reported: Collection[FlightKey]) -> None:
        """Tell the operators of these flights, and of whatever is too near to them. Neither learns who the other is."""
        live = self._live
        self._update()
        if not (mine := [self._rows[key] for key in reported if key in self._rows]):
            return
        count, step = len(self._keys), math.floor(live.now_s / self._step_s)
        offsets = step - self._first_steps[:count]
        rows = np.flatnonzero(
            (offsets <= self._length - self._ahead) & (self._reported_s[:count] >= live.now_s - CURRENT_S)
        )
        paths = self._points[rows[:, None], offsets[rows, None] + np.arange(self._ahead)]
        alerts: dict[FlightKey, tuple[float, float]] = {}
        for one, other, gap_m, at in _too_close(paths, np.isin(rows, mine), live.airspace.city.settings.separation_m):
            pair = self._keys[rows[one]], self._keys[rows[other]]
            if min(live.contact(key).alerted_s for key in pair) + REPEAT_S <= live.now_s:
                alerts |= dict.fromkeys(pair, (gap_m, (step + at) * self._step_s - live.now_s))
        for key, (gap_m, in_s) in sorted(alerts.items()):
            live.set_contact(key, alerted_s=live.now_s)
            when = f"will be within {gap_m:.0f} m in {in_s:.0f} s" if in_s >= 0.5 else f"is within {gap_m:.0f} m"
            live.revise(key, EventKind.CONFLICT, f"by reported positions, another aircraft {when}")

    def forget_closed(self) -> None:
        """For a replica that takes no reports itself, whose list of flights to look at would only grow."""
        if len(self._live.moved) > 2 * len(self._live.reports):
            self._update()

    def _update(self) -> None:
        live = self._live
        while live.moved:
            key = live.moved.pop()
            flight, report = live.flights.get(key), live.reports.get(key)
            if flight and report and report.time_s >= live.now_s - CURRENT_S and not is_on_ground(live, flight, report):
                row, first = self._row_for(key), math.floor(live.now_s / self._step_s)
                self._first_steps[row], self._reported_s[row] = first, report.time_s
                times_s = np.arange(first, first + self._length, dtype=np.float64) * self._step_s
                self._points[row] = _forecast(live, flight, report, times_s)
            elif key in self._rows:
                self._remove(key)

    def _row_for(self, key: FlightKey) -> int:
        if key not in self._rows:
            if len(self._keys) == len(self._points):
                size = 2 * len(self._keys) + 16
                self._first_steps, self._reported_s, self._points = (
                    np.resize(array, (size, *array.shape[1:]))
                    for array in (self._first_steps, self._reported_s, self._points)
                )
            self._rows[key] = len(self._keys)
            self._keys.append(key)
        return self._rows[key]

    def _remove(self, key: FlightKey) -> None:
        row, last = self._rows.pop(key), self._keys.pop()
        if last != key:
            self._keys[row], self._rows[last] = last, row
            for array in (self._first_steps, self._reported_s, self._points):
                array[row] = array[len(self._keys)]


def _forecast(live: LiveState, flight: Flight, report: Telemetry, times_s: Floats) -> Floats:
    """A conforming aircraft keeps its offset from its plan. Any other keeps its velocity."""
    plan, here = flight.plan, point_of(live.airspace, report)
    sortie = sortie_at(plan, report.time_s) if flight.state is FlightState.ACTIVATED and not flight.protected else None
    if sortie is None:
        return np.asarray(here + np.outer(times_s - report.time_s, live.contact(flight.key).velocity))
    late_s = offset_from_plan(live, plan, report).late_s if plan.envelope.time_s else 0.0
    planned = position_at(live.path_of(plan), np.append(times_s, report.time_s) - late_s)
    points = planned[:-1] + (here - planned[-1])
    points[(times_s - late_s > sortie[-1, 0]) | (times_s - late_s < sortie[0, 0])] = np.nan
    return np.asarray(points)


def _too_close(paths: Floats, is_new: Flags, separation_m: float) -> list[tuple[int, int, float, float]]:
    """The pairs of paths, one of them new, with their least distance and after how many steps it comes."""
    low, high = np.fmin.reduce(paths, axis=1) - separation_m, np.fmax.reduce(paths, axis=1)
    new = np.flatnonzero(is_new)
    is_near = np.ones((len(new), len(paths)), np.bool_)
    for axis in range(3):
        is_near &= (low[new, None, axis] < high[:, axis]) & (low[:, axis] < high[new, None, axis])
    is_near[np.arange(len(new)), new] = False
    one, other = np.nonzero(is_near)
    if not len(one):
        return []
    one = new[one]
    gaps = paths[one] - paths[other]
    drifts = np.diff(gaps, axis=1)
    shares = (-(gaps[:, :-1] * drifts).sum(axis=2) / np.maximum((drifts**2).sum(axis=2), 1e-12)).clip(0, 1)
    least_m = np.nan_to_num(np.linalg.norm(gaps[:, :-1] + shares[..., None] * drifts, axis=2), nan=np.inf)
    steps, pairs = least_m.argmin(axis=1), np.arange(len(one))
    found = zip(
        one.tolist(),
        other.tolist(),
        least_m[pairs, steps].tolist(),
        (steps + shares[pairs, steps]).tolist(),
        strict=True,
    )
    return [pair for pair in found if pair[2] < separation_m - TOLERANCE_M]
