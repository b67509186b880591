"""Books flights, flies them with faults, and closes zones and restarts the USS meanwhile."""

import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from random import Random

from benchmarks.common import START_S, Figures, Maps
from benchmarks.soak.aircraft import IN_FLIGHT_S, OF_THE_FLIGHT, Aircraft, Fault
from benchmarks.soak.judge import VIOLATIONS, Judge
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap
from core.flights import FlightKey, Telemetry
from core.requests import GroupRequest
from core.wire.flights import decode_flight, encode_flight
from core.zones import Circle, Volume, Window, Zone, ZoneKind
from uss_server.live.traffic import LiveSettings, Traffic

OPERATORS = ("acme", "rival", "third")
STEP_S = 0.5
"""Each aircraft reports once a second, and half of them do so at each step."""
POWERED_S = 20.0
"""How long before its take-off an aircraft starts to report."""
FLEET_GAP_S, RESTART_S = 12.0, 5.0


@dataclass(frozen=True)
class SoakSettings:
    flight_hours: float
    seed: int
    fault_every_s: float = 600.0
    """For each aircraft in the air."""
    flawed_share: float = 0.08
    """Of flights with a late or missed take-off, or a late landing."""
    zone_every_s: float = 120.0
    zone_radius_m: float = 150.0
    fleet_gap_every_s: float = 400.0
    restart_every_s: float = 500.0


class Soak:
    """The USS is its state machine in this process. A restart rebuilds it from the wire form of what it would store."""

    def __init__(self, airspace: Airspace, requests: Sequence[GroupRequest], settings: SoakSettings) -> None:
        self.airspace, self.settings, self.live = airspace, settings, LiveSettings()
        self.traffic, self.now_s, self.random = Traffic(airspace), START_S, Random(settings.seed)
        self.aircraft: dict[FlightKey, Aircraft] = {}
        self.judge = Judge(airspace, self.live, self.aircraft)
        self.flown_s = 0.0
        self._requests = list(reversed(requests))
        self._zone_ends_s: dict[str, float] = {}
        self._up_from_s = START_S

    def run(self) -> None:
        step = 0
        while self.flown_s < 3600 * self.settings.flight_hours and (self._requests or self.aircraft):
            step, self.now_s = step + 1, self.now_s + STEP_S
            self._fly()
            if self.now_s >= self._up_from_s:
                self._serve(step)
            self.judge.look(self.now_s)

    def _happens(self, every_s: float) -> bool:
        return self.random.random() < STEP_S / every_s

    def _fly(self) -> None:
        now_s, silence_s = self.now_s, self.live.silence_s
        cut_off = self.random.choice(OPERATORS) if self._happens(self.settings.fleet_gap_every_s) else ""
        self.judge.counts["fleet_gaps"] += bool(cut_off)
        for key, one in self.aircraft.items():
            if not one.episode and key.operator == cut_off:
                one.begin(Fault.GAP, now_s, FLEET_GAP_S, silence_s)
            elif not one.episode and one.height_m > 20 and self._happens(self.settings.fault_every_s):
                fault = self.random.choice(list(IN_FLIGHT_S))
                one.begin(fault, now_s, self.random.uniform(*IN_FLIGHT_S[fault]), silence_s)
                self.judge.counts[f"faults_{fault}"] += 1
            one.fly(now_s, STEP_S, silence_s)
            self.flown_s += STEP_S * one.is_airborne

    def _serve(self, step: int) -> None:
        traffic, now_s = self.traffic, self.now_s
        traffic.advance(now_s)
        for operator in OPERATORS:
            reports = list(self._reports(operator, step))
            for (key, _), fault in zip(reports, traffic.take_reports(reports, now_s), strict=True):
                self.aircraft[key].has_reported |= fault is None
                self.judge.counts["reports_dropped" if fault else "reports_believed"] += 1
            self._commit()
            for key, _ in reports:
                self._answer(key)
        self._change_zones()
        self._book()
        self._commit()
        if self._happens(self.settings.restart_every_s):
            self._restart()

    def _reports(self, operator: str, step: int) -> Iterator[tuple[FlightKey, Telemetry]]:
        fleet = [one for key, one in self.aircraft.items() if key.operator == operator]
        for one in fleet:
            is_powered = one.has_flown or not len(one.path) or self.now_s > one.path[0, 0] - POWERED_S
            if is_powered and not one.is_silent and (int(one.flight.request.id.rpartition("-")[2]) + step) % 2:
                yield one.flight.key, one.report(self.now_s, self.random.choice(fleet))

    def _answer(self, key: FlightKey) -> None:
        """What an operator does with the reply to a report."""
        one, flight = self.aircraft[key], self.traffic.flights.get(key)
        if flight is None:
            if not one.is_airborne:
                del self.aircraft[key]
            return
        one.receive(flight, self.now_s)
        one.answered_plan = flight.plan
        if flight.hold_id == "(operator)" and not one.is_airborne and self._happens(10):
            one.flaw, one.lag_s = None, 0.0
            if one.has_flown or self.random.random() < 0.5:
                self.traffic.cancel(key, self.now_s)
            else:
                self.traffic.change(key, flight.version, replace(flight.request, start_s=self.now_s + 10), self.now_s)

    def _book(self) -> None:
        while self._requests and (self._requests[-1].start_s or 0.0) <= self.now_s:
            request = replace(self._requests.pop(), start_s=self.now_s + self.random.choice([10, 10, 10, 60, 300]))
            operator = self.random.choice(OPERATORS)
            self.traffic.book(operator, request, self.now_s)
            self.judge.counts["requests"] += 1
            if flight := self.traffic.flights.get(FlightKey(operator, request.id)):
                flaw = self.random.choice(OF_THE_FLIGHT) if self.random.random() < self.settings.flawed_share else None
                self.aircraft[flight.key] = Aircraft(self.airspace, flight, self.random, flaw)
                if flaw:
                    self.judge.counts[f"faults_{flaw}"] += 1

    def _change_zones(self) -> None:
        random, now_s = self.random, self.now_s
        for zone_id in [zone_id for zone_id, end_s in self._zone_ends_s.items() if end_s <= now_s]:
            del self._zone_ends_s[zone_id]
            self.traffic.remove_zone(zone_id, "city", now_s)
        if self._happens(self.settings.zone_every_s):
            centre = self.airspace.city.position(random.randrange(len(self.airspace.city.points)))
            volume = Volume(Circle(centre, random.uniform(0.2, 1) * self.settings.zone_radius_m))
            window = Window(now_s + random.choice([0, 0, 30]))
            zone = Zone(f"zone-{now_s}", (volume,), (window,), random.choice(list(ZoneKind)))
            self.traffic.add_zone(zone, "city", now_s)
            self._zone_ends_s[zone.id] = now_s + random.uniform(40, 200)
            self.judge.counts["zones"] += 1

    def _commit(self) -> None:
        for event in self.traffic.pending_events:
            self.judge.take(event)
            # A crew on the ground follows its flight's changes even while the aircraft is off.
            one = self.aircraft.get(event.flight.key) if event.flight else None
            if one and event.flight and not (one.has_flown or one.is_silent):
                one.receive(event.flight, self.now_s)
        self.traffic.commit()

    def _restart(self) -> None:
        old, self.traffic = self.traffic, Traffic(self.airspace)
        stored = [decode_flight(encode_flight(flight)) for flight in old.flights.values()]
        self.traffic.load(flights=stored, zones=old.zones.values(), reports=old.reports)
        self._up_from_s = self.judge.deaf_until_s = self.now_s + RESTART_S
        self.judge.counts["restarts"] += 1


def ideal_hours(maps: Maps) -> Figures:
    return _hundred_hours(maps, maps.city(floor_m=30.0), 1.0)


def multicopter_hours(maps: Maps) -> Figures:
    return _hundred_hours(maps, maps.multicopter_city(), 0.5)


def _hundred_hours(maps: Maps, city: CityMap, rate_per_s: float) -> Figures:
    requests = [replace(one, deadlines=()) for one in maps.requests(city, 8_000, rate_per_s=rate_per_s)]
    soak, began_s = Soak(Airspace(city), requests, SoakSettings(100, maps.seed)), time.process_time()
    soak.run()
    for note in soak.judge.notes:
        print(note, file=sys.stderr)
    counts = soak.judge.counts
    return {
        "flight_hours": soak.flown_s / 3600,
        "cpu_seconds": time.process_time() - began_s,
        **dict(sorted(counts.items())),
        "violations_or_losses": sum(counts[violation] for violation in VIOLATIONS),
    }
