"""For the pilot's tests: a clock that runs as fast as the work allows, a small city, and the error of a flight."""

import threading
from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.formats.tracks import true_tracks
from core.geo import LocalFrame, Position
from core.maps.generated import grid_city
from core.maps.lane_heights import follow_ground
from core.requests import Group, GroupRequest
from core.zones import Circle, Volume, Zone, ZoneKind
from operator_client import Client
from operator_client.pilot.flight import fly
from operator_client.pilot.preflight import check_booking
from tests.support.hills import terrain_of
from tests.support.mavlink_stand_in import MavlinkStandIn
from tests.support.uss import START_S, Uss

BLOCK_M = 100.0


class SteppedClock:
    """Time passes only while the thread that made the clock sleeps, and then calls each of `on_step`.

    It first waits for the pilot's reporter to be asleep too, so a call to the USS takes no time at all, unless a test
    makes it sleep on this clock. Calling the clock reads it, which is what a `Uss` wants.
    """

    def __init__(self, now_s=START_S):
        self.on_step = []
        self._now_s, self._owner = now_s, threading.current_thread()
        self._wake_s = {}
        self._changed = threading.Condition()

    def now_s(self):
        return self._now_s

    __call__ = now_s

    def sleep(self, seconds):
        with self._changed:
            if threading.current_thread() is not self._owner:
                wake_s = self._wake_s[threading.current_thread()] = self._now_s + seconds
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._now_s >= wake_s or self._owner is None)
                return
            while any(self._wake_s.get(thread, 0) <= self._now_s for thread in _reporters()):
                self._changed.wait(0.05)
        self._now_s += seconds
        for action in self.on_step[:]:
            action(self._now_s)
        with self._changed:
            if any(wake_s <= self._now_s for wake_s in self._wake_s.values()):
                self._changed.notify_all()

    def at(self, time_s, action):
        """Do something once, at the first step that reaches a time."""

        def once(now_s):
            if now_s >= time_s:
                self.on_step.remove(once)
                action()

        self.on_step.append(once)

    def close(self):
        """Let every sleeping thread go."""
        with self._changed:
            self._owner = None
            self._changed.notify_all()
        for thread in _reporters():
            thread.join()


def _reporters():
    return [thread for thread in threading.enumerate() if thread.name == "airlane-reporter"]


def errors_m(track, versions):
    """How far each row of a true track is from the trajectory then in force, horizontally and vertically.

    `versions` is (time, plan) in order. Between sorties the trajectory is on the ground. Heights are true ones.
    """
    frame = LocalFrame(Position(*track[0, 1:3]))
    planned = np.full((len(track), 3), np.nan)
    for from_s, plan in versions:
        if plan.sorties:
            points, later = np.concatenate(true_tracks(plan.sorties, plan.ground_amsl_m)), track[:, 0] >= from_s
            planned[later] = np.column_stack(
                [np.interp(track[later, 0], points[:, 0], points[:, i]) for i in (1, 2, 3)]
            )
    across = frame.to_metres(track[:, 1], track[:, 2]) - frame.to_metres(planned[:, 0], planned[:, 1])
    return np.linalg.norm(across, axis=1), np.abs(track[:, 3] - planned[:, 2])


def versions_of(client, flight_id):
    """(time, plan) for each version of a flight while it was open, the first from the beginning of time."""
    events = [audited.event for audited in client.history(flight_id, include_plans=True)]
    versions = [(event.time_s, event.flight.plan) for event in events if event.flight and event.flight.state.is_open]
    return [(-np.inf, versions[0][1]), *versions[1:]]


@cache
def city():
    return grid_city(3, 2, block_m=BLOCK_M, settings=MapSettings.for_aircraft(MULTICOPTER))


@cache
def hillside(slope):
    """`city()` on ground that rises eastwards from 800 m at junction (0, 0)."""
    west_m = city().points[:, 0].min()
    return follow_ground(city(), terrain_of(city(), lambda east_m, _: 800 + slope * (east_m - west_m)))


def junction(east, north=0):
    """The place that many blocks from the south-west corner of `city()`."""
    corner = city().points[:, :2].min(axis=0)
    return Position(*city().frame.to_degrees(corner + BLOCK_M * np.array([east, north])).tolist())


def circle(id, centre, radius_m, kind=ZoneKind.NO_FLY):
    return Zone(id, (Volume(Circle(centre, radius_m)),), kind=kind)


class PilotBench:
    """A real USS and a stand-in aircraft at junction (0, 0), on one stepped clock. The flight's id is "a".

    With a `slope` the map is a `hillside`. Away from the first take-off the real ground is `map_error_m` above it.
    """

    def __init__(self, folder, slope=0.0, map_error_m=0.0):
        self.clock, self.city = SteppedClock(), hillside(slope) if slope else city()
        self._slope, self._map_error_m = slope, map_error_m
        with ExitStack() as stack:
            self.uss = stack.enter_context(Uss(self.city, folder, clock=self.clock))
            self.aircraft = stack.enter_context(MavlinkStandIn(junction(0)))
            self.operator = stack.enter_context(Client(self.uss.address, self.uss.token("acme")))
            self.authority = stack.enter_context(Client(self.uss.address, self.uss.authority()))
            self.pilot_client = stack.enter_context(Client(self.uss.address, self.uss.token("acme"), retry_s=0))
            stack.callback(self.clock.close)
            self._stack = stack.pop_all()
        self.clock.on_step += [self._set_ground] * bool(slope) + [self.aircraft.step]
        self.clock.at(START_S + 900, lambda: pytest.fail("the pilot never finished"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def book(self, *stops, to=(1, 0), in_s=12):
        groups = (Group((junction(0),)), *stops, Group((junction(*to),)))
        return self.operator.book(GroupRequest("a", groups, start_s=self.clock() + in_s))

    def fly(self, **options):
        profile = check_booking(self.operator, "a", self.clock)
        return fly(
            self.pilot_client, "a", self.aircraft.address, profile, self.clock, terrain=self.city.terrain, **options
        )

    def events(self):
        return [str(audited.event.kind) for audited in self.operator.history("a")]

    def is_inside_envelope(self):
        track = self.aircraft.true_track()
        track[:, 3] += self.city.ground_m(*track[0, 1:3])
        across_m, up_m = errors_m(track, versions_of(self.operator, "a"))
        return across_m.max() < MULTICOPTER.envelope_horizontal_m and up_m.max() < MULTICOPTER.envelope_vertical_m

    def is_parked_at(self, place):
        _, lat, lon, height_m = self.aircraft.true_track()[-1]
        is_down = abs(height_m - self.aircraft.ground_m) < 0.01
        return not self.aircraft.armed and is_down and place.distance_m(Position(lat, lon)) < 1

    def _set_ground(self, _):
        east_m = self.aircraft.place[0]
        self.aircraft.ground_m = self._slope * east_m + self._map_error_m * (east_m > 10)
