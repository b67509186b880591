"""Random sequences of every live operation, with the invariants checked after each step."""

import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from airlane.verify import measure_separation
from core.aircraft import MULTICOPTER
from core.errors import WrongState
from core.flights import EventKind, FlightState
from core.requests import Deadline, Group, GroupRequest, Limit, Priority, Stop
from core.zones import Window, Zone, ZoneKind
from operator_client import Client, Report
from tests.support.airspaces import NOW_S, at
from tests.support.flyable import assert_flyable
from tests.support.live import (
    assert_separated,
    circle,
    grid_airspace,
    place,
    still_to_fly,
    telemetry,
    times_inside,
    velocity,
)
from tests.support.uss import Clock, Uss
from uss_server.live.closed_airspace import LOOK_AHEAD_S
from uss_server.live.state import ReplacedPlan
from uss_server.live.traffic import Traffic
from uss_server.store.migrate import open_database
from uss_server.store.replica import Replica

OPERATORS = ("acme", "rival")
TURNING_S = 8
"""The reaction time, and the longest move that can be under way."""
REAL_TURNING_S = 40
"""More for a real aircraft, whose landing takes this long."""


class InMemory:
    """The state machine alone, with its events as the store. Quick enough for many seeds."""

    def __init__(self, airspace):
        self.airspace, self.traffic, self.now_s, self.events = airspace, Traffic(airspace), NOW_S, []

    def book(self, operator, request):
        self.traffic.book(operator, request, self.now_s)

    def change(self, flight, request):
        self.traffic.change(flight.key, flight.version, request, self.now_s)

    def cancel(self, flight):
        self.traffic.cancel(flight.key, self.now_s)

    def end(self, flight):
        self.traffic.end(flight.key, self.now_s)

    def report(self, flight, report):
        self.traffic.report(flight.key, report, self.now_s)

    def add_zone(self, zone):
        self.traffic.add_zone(zone, "city", self.now_s)

    def remove_zone(self, id):
        self.traffic.remove_zone(id, "city", self.now_s)

    def advance(self, seconds):
        self.now_s += seconds
        self.traffic.advance(self.now_s)

    def restart(self):
        self.traffic = self.rebuilt()

    def settle(self):
        self.traffic.advance(self.now_s)
        self.events += self.traffic.pending_events
        self.traffic.commit()

    def told_of_conflict(self, flight):
        return any(event.kind is EventKind.CONFLICT and event.flight.key == flight.key for event in self.events)

    def rebuilt(self):
        flights = {event.flight.key: event.flight for event in self.events if event.flight}
        zones = {event.zone.id: event for event in self.events if event.zone}
        standing = [event.zone for event in zones.values() if event.kind is EventKind.ZONE_ADDED]
        traffic = Traffic(self.airspace)
        traffic.load(flights=flights.values(), zones=standing, reports=self.traffic.reports)
        return traffic


class Served:
    """A real server over loopback, on a real database."""

    def __init__(self, uss, stack):
        self.uss, self.airspace = uss, uss.server.replica.traffic.planner.airspace
        tokens = {name: uss.token(name, priority=Priority.EMERGENCY) for name in OPERATORS} | {"city": uss.authority()}
        self.clients = {name: stack.enter_context(Client(uss.address, token)) for name, token in tokens.items()}
        self.add_zone, self.remove_zone = self.clients["city"].add_zone, self.clients["city"].remove_zone
        self.advance, self.restart, self.settle = uss.advance, uss.restart, uss.settle

    traffic = property(lambda self: self.uss.server.replica.traffic)
    now_s = property(lambda self: self.uss.clock())

    def book(self, operator, request):
        self.clients[operator].book(request)

    def change(self, flight, request):
        self.clients[flight.operator].change(request, version=flight.version)

    def cancel(self, flight):
        self.clients[flight.operator].cancel(flight.request.id)

    def end(self, flight):
        self.clients[flight.operator].end(flight.request.id)

    def report(self, flight, report):
        self.clients[flight.operator].report([Report(flight.request.id, report)])

    def told_of_conflict(self, flight):
        return any(
            entry.event.kind is EventKind.CONFLICT for entry in self.clients[flight.operator].history(flight.request.id)
        )

    def rebuilt(self):
        with open_database(self.uss.url) as database:
            return Replica(database, lambda: Traffic(self.airspace), self.uss.clock).traffic


class Scenario:
    def __init__(self, uss, seed):
        self.uss, self.random, self.count = uss, Random(seed), 0
        self.is_real = uss.airspace.city.settings.aircraft is not None
        self.pace = 3 if self.is_real else 1

    def spot(self):
        along, across = self.random.uniform(-200, 200), self.random.choice(range(-200, 201, 100))
        return self.random.choice([(along, across), (across, along)])

    def places(self, most):
        return tuple(at(self.uss.traffic.planner, *self.spot()) for _ in range(self.random.randint(1, most)))

    def request(self, id):
        random, count = self.random, self.random.randint(2, 4)
        groups = tuple(
            Group(self.places(2), random.choice(list(Stop)), random.choice([0, 12]) * (0 < number < count - 1))
            for number in range(count)
        )
        spans = [sorted(random.sample(range(count), 2)) for _ in range(random.randint(0, 2))]
        limits = tuple(Limit(first, last, random.uniform(45, 90) * self.pace * (last - first)) for first, last in spans)
        deadlines = (Deadline(1, random.uniform(40, 150) * self.pace),) * random.randint(0, 1)
        start_s = self.uss.now_s + random.choice([0, 0, 4, 30])
        request = GroupRequest(id, groups, start_s, limits, deadlines, depots=self.places(2) * random.randint(0, 1))
        return replace(request, time_margin_s=random.choice([0, 0, 0, 3])) if self.is_real else request

    def pick(self):
        flights = sorted(self.uss.traffic.flights.values(), key=lambda flight: flight.key)
        return self.random.choice(flights) if flights else None

    def book(self):
        self.uss.book(self.random.choice(OPERATORS), self.request(f"flight-{self.count}"))

    def pre_empt(self):
        if flight := self.pick():
            self.uss.book(
                "rival",
                replace(flight.request, id=f"urgent-{self.count}", priority=Priority(self.random.randint(1, 2))),
            )

    def change(self):
        if flight := self.pick():
            request = self.request(flight.request.id)
            kept = flight.request.groups[:-1]
            self.uss.change(flight, replace(flight.request, groups=(*kept, request.groups[-1])))

    def cancel(self):
        if flight := self.pick():
            (self.uss.cancel if flight.state is FlightState.ACCEPTED else self.uss.end)(flight)

    def close(self):
        kind, start_s = self.random.choice(list(ZoneKind)), self.uss.now_s + self.random.choice([0, 0, 15])
        window = self.random.choice([Window(), Window(start_s, start_s + self.random.uniform(10, 120))])
        radius_m = self.random.uniform(10, 90)
        self.uss.add_zone(
            circle(self.uss.traffic, f"zone-{self.count}", *self.spot(), radius_m, kind=kind, window=window)
        )

    def reopen(self):
        if zones := sorted(self.uss.traffic.zones):
            self.uss.remove_zone(self.random.choice(zones))

    def deviate(self):
        if (flight := self.pick()) is None:
            return
        off = np.array([self.random.gauss(0, 20), self.random.gauss(0, 20), self.random.gauss(0, 5)])
        if flight.plan.sorties:
            size = self.random.choice([0, 0.25, 1]) if self.is_real else self.random.randint(0, 1)
            report = telemetry(self.uss.traffic, flight, self.uss.now_s, off * size)
            if self.is_real:
                report = replace(report, velocity=velocity(self.uss.traffic, flight, self.uss.now_s))
            self.uss.report(flight, report)
        elif last := self.uss.traffic.reports.get(flight.key):
            self.uss.report(flight, replace(last, time_s=self.uss.now_s))

    def advance(self):
        self.uss.advance(self.random.choice([0.4, 1, 3, 7, 11, 25]))

    def restart(self):
        self.uss.restart()

    def run(self, steps):
        actions = {self.book: 30, self.pre_empt: 5, self.change: 5, self.cancel: 8, self.close: 7, self.reopen: 6}
        actions |= {self.deviate: 14, self.advance: 22, self.restart: 2}
        for self.count in range(steps):
            before, [action] = (
                dict(self.uss.traffic.flights),
                self.random.choices(list(actions), list(actions.values())),
            )
            with suppress(WrongState):
                action()
            self.uss.settle()
            self.check(before, action)

    def check(self, before, action):
        traffic, now_s = self.uss.traffic, self.uss.now_s
        assert_separated(traffic, now_s)
        for flight in traffic.flights.values():
            old = before.get(flight.key)
            if old and old.plan != flight.plan and old.plan.sorties and flight.plan.sorties and action != self.deviate:
                was, now = place(traffic, old, now_s), place(traffic, flight, now_s)
                assert max(was[2], now[2]) < 1e-3 or np.linalg.norm(was - now) < 0.01, "a new plan makes it jump"
            if self.is_real and (not old or old.plan != flight.plan):
                for sortie in flight.plan.sorties[len(flight.plan.join) > 0 :]:
                    assert_flyable(self.uss.airspace.city, sortie)
            for zone in traffic.zones.values():
                told = flight.link_lost and flight.state is FlightState.CONTINGENT
                if not told and not (zone.kind is ZoneKind.HOLD and flight.hold_id):
                    self.assert_only_leaves(flight, zone)
            for other in traffic.flights.values():
                if other is not flight and self.has_had_to_leave(flight, other):
                    protection = Zone("", (other.protected,), (other.protected_during,))
                    if len(times_inside(traffic, flight, protection, now_s)):
                        assert self.uss.told_of_conflict(flight)
                        assert self.uss.told_of_conflict(other)
        for spot, (vertex, during) in traffic._state.spots.items():
            standing = np.array([[max(now_s, during.start_s), *self.uss.airspace.degrees[vertex], 0]] * 2)
            standing[1, 0] += 600
            for other in traffic.flights.values():
                if other.key != spot.flight and not other.protected:
                    later = still_to_fly(other, now_s + TURNING_S + REAL_TURNING_S)
                    assert measure_separation([[standing], later]).losses == 0
        rebuilt, tick = self.uss.rebuilt(), self.uss.airspace.tick_from(now_s)
        tick += 2 * self.is_real  # A spot stays taken for a moment after the landing that ends a flight.
        assert dict(rebuilt.flights) == dict(traffic.flights)
        assert np.array_equal(*(one.planner.reservations.blocked_from(tick) for one in (rebuilt, traffic)))
        rebuilt.planner.forget(now_s)
        stored = [
            {key for key in one.planner.closures if not isinstance(key, ReplacedPlan)} for one in (rebuilt, traffic)
        ]
        assert stored[0] == stored[1]

    def has_had_to_leave(self, flight, other):
        """A new protection moves only the flights that are near, and none that fell silent with its aircraft."""
        if not other.protected or (other.state is FlightState.ACTIVATED and not other.link_lost):
            return False
        is_old = self.uss.now_s > other.protected_during.start_s + LOOK_AHEAD_S + 1
        return is_old and not (other.link_lost and flight.key in self.uss.traffic.reports)

    def assert_only_leaves(self, flight, zone):
        """In an active zone, the aircraft has been inside ever since it could first have turned, and soon gets out."""
        traffic, now_s = self.uss.traffic, self.uss.now_s
        if len(inside := times_inside(traffic, flight, zone, now_s)):
            turned_s = max([now_s + TURNING_S, *flight.plan.join[:, 0]]) + REAL_TURNING_S * self.is_real
            in_area = times_inside(traffic, flight, replace(zone, windows=(Window(),)), now_s)
            since = [turned_s, *in_area[(in_area > turned_s) & (in_area <= inside[-1])]]
            assert np.diff(since).max(initial=0) < 1.3, (flight.note, zone)
            assert inside[-1] < turned_s + 90


@pytest.mark.parametrize("seed", range(int(os.environ.get("AIRLANE_TEST_SEEDS", "3"))))
def test_invariants_hold_after_every_step(seed):
    airspace = grid_airspace(*[(4, 30.0), (2, 30.0), (2, 0.0)][seed % 3])
    Scenario(InMemory(airspace), seed).run(110)


@pytest.mark.parametrize("seed", range(int(os.environ.get("AIRLANE_TEST_SEEDS", "2"))))
def test_invariants_hold_for_real_aircraft(seed):
    Scenario(InMemory(grid_airspace(4 - seed % 2 * 2, 30.0, MULTICOPTER)), seed).run(110)


def test_invariants_hold_through_grpc_and_the_database(tmp_path):
    with Uss(grid_airspace().city, tmp_path, clock=Clock(NOW_S)) as uss, ExitStack() as stack:
        Scenario(Served(uss, stack), seed=5).run(110)
