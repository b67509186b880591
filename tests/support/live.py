"""A small grid of streets with live traffic, and checks on plans that use coordinates alone."""

from dataclasses import replace
from functools import cache

import numpy as np

from airlane.verify import measure_with_envelopes
from core.airspace.airspace import Airspace
from core.airspace.city import MapSettings, Way
from core.flights import Flight, Telemetry, Velocity
from core.geo import Position
from core.zones import Circle, Volume, Window, Zone, ZoneKind
from tests.support.airspaces import NOW_S, at, city_of, trip
from uss_server.live.traffic import LiveSettings, Traffic


@cache
def grid_airspace(layers=4, floor_m=30.0, aircraft=None):
    """Streets every 100 m, from -200 to 200 m east and north."""
    junctions = [(east, north, floor_m) for north in range(-200, 201, 100) for east in range(-200, 201, 100)]
    lanes = [(index, index + 1, Way.BY_LAYER) for index in range(25) if index % 5 < 4]
    lanes += [(index, index + 5, Way.BY_LAYER) for index in range(20)]
    return Airspace(city_of(junctions, lanes, MapSettings(layers=layers, floor_m=floor_m, aircraft=aircraft)))


def new_traffic(layers=4, floor_m=30.0, aircraft=None, **live):
    return Traffic(grid_airspace(layers, floor_m, aircraft), live=LiveSettings(**live))


def circle(traffic, id, east_m, north_m, radius_m, *, kind=ZoneKind.NO_FLY, window=None):
    volume = Volume(Circle(at(traffic.planner, east_m, north_m), radius_m))
    return Zone(id, (volume,), (window or Window(),), kind)


def place(traffic, flight, time_s):
    """East, north and height on the flight's plan."""
    track = np.concatenate(flight.plan.sorties)
    lat, lon, height_m = (np.interp(time_s, track[:, 0], track[:, axis]) for axis in (1, 2, 3))
    return np.append(traffic.planner.airspace.city.frame.to_metres(lat, lon), height_m)


def telemetry(traffic, flight, time_s, off=(0, 0, 0)):
    east_m, north_m, height_m = place(traffic, flight, time_s) + off
    frame = traffic.planner.airspace.city.frame
    return Telemetry(time_s, Position(*frame.to_degrees([east_m, north_m]).tolist()), max(float(height_m), 0.0))


def velocity(traffic, flight, time_s):
    return Velocity(*(place(traffic, flight, time_s + 0.5) - place(traffic, flight, time_s - 0.5)).tolist())


def still_to_fly(flight, now_s):
    sorties = []
    for sortie in flight.plan.sorties:
        if sortie[-1, 0] > now_s:
            now = [[now_s, *(np.interp(now_s, sortie[:, 0], sortie[:, axis]) for axis in (1, 2, 3))]]
            sorties.append(sortie if sortie[0, 0] >= now_s else np.vstack([now, sortie[sortie[:, 0] > now_s]]))
    return sorties


def assert_separated(traffic, now_s):
    found = measure_with_envelopes((still_to_fly(x, now_s), x.plan.envelope) for x in traffic.flights.values())
    found = found.envelopes or found
    assert found.losses == 0, (found.worst, list(traffic.flights))


def times_inside(traffic, flight, zone, now_s):
    """The moments, four a second, from now on at which the plan is in a circular zone that is active."""
    frame, inside = traffic.planner.airspace.city.frame, [np.empty(0)]
    [volume] = zone.volumes
    centre = frame.to_metres(volume.area.centre.lat, volume.area.centre.lon)
    for sortie in still_to_fly(flight, now_s):
        times_s = np.arange(sortie[0, 0] + 0.01, sortie[-1, 0], 0.25)
        lat, lon, height_m = (np.interp(times_s, sortie[:, 0], sortie[:, axis]) for axis in (1, 2, 3))
        near = np.linalg.norm(frame.to_metres(lat, lon) - centre, axis=1) < volume.area.radius_m
        active = np.any([(window.start_s <= times_s) & (times_s < window.end_s) for window in zone.windows], axis=0)
        inside.append(times_s[near & active & (height_m >= volume.lower_m) & (height_m <= volume.upper_m)])
    return np.concatenate(inside)


def kinds(traffic):
    """The pending events as (kind, flight or zone id), which are then committed."""
    found = [(e.kind.value, e.flight.request.id if e.flight else e.zone.id) for e in traffic.pending_events]
    traffic.commit()
    return found


class Scene:
    """A traffic with a clock, and the reports of its aircraft. Every step is committed, and its events are kept."""

    def __init__(self, aircraft=None, traffic=None, **live):
        self.traffic, self.now_s, self.events = traffic or new_traffic(aircraft=aircraft, **live), NOW_S, []
        self.is_real = self.traffic.planner.airspace.city.settings.aircraft is not None

    def __getitem__(self, flight):
        """The flight's latest version, open or not."""
        self.commit()
        return next(e.flight for e in reversed(self.events) if e.flight and e.flight.key == flight.key)

    def commit(self):
        self.events += self.traffic.pending_events
        self.traffic.commit()

    def kinds(self, flight):
        self.commit()
        return [event.kind.value for event in self.events if event.flight and event.flight.key == flight.key]

    def book(self, *stops, operator="acme", after_s=0, **fields):
        request = trip(self.traffic.planner, *(stops or (-200, 200)), start_s=self.now_s + after_s, **fields)
        return self.traffic.book(operator, request, self.now_s)

    def wait(self, seconds):
        """With nothing heard."""
        end_s = self.now_s + seconds
        while self.now_s < end_s:
            self.now_s = min(self.now_s + max(1, (end_s - self.now_s) // 50), end_s)
            self.traffic.advance(self.now_s)

    def send(self, flight, report):
        """Returns why the report was dropped, if it was."""
        return self.traffic.take_reports([(flight.key, report)], self.now_s)[0]

    def at(self, east_m, north_m, height_m, velocity=None):
        return Telemetry(self.now_s, at(self.traffic.planner, east_m, north_m), height_m, velocity)

    def on_plan(self, flight):
        report = telemetry(self.traffic, flight, self.now_s)
        return replace(report, velocity=velocity(self.traffic, flight, self.now_s))

    def fly(self, seconds, *flights):
        """Each reports once a second from its current plan."""
        for _ in range(round(seconds)):
            self.wait(1)
            for flight in flights:
                if flight.key in self.traffic.flights:
                    assert self.send(flight, self.on_plan(self.traffic.flights[flight.key])) is None

    def stay(self, seconds, flight, *point):
        """It reports once a second from one point. Returns why each report was dropped."""
        faults = []
        for _ in range(seconds):
            self.wait(1)
            faults.append(self.send(flight, self.at(*point)))
        return faults

    def closest_m(self, flight, point, for_s=3000):
        """How near a flight comes to a point while it is in the air, from now on. A rejection never does."""
        if not isinstance(flight, Flight) or not (flight := self[flight]).state.is_open:
            return np.inf
        times_s = [np.arange(x[0, 0], min(x[-1, 0], self.now_s + for_s), 0.5) for x in still_to_fly(flight, self.now_s)]
        gaps_m = [np.linalg.norm(place(self.traffic, flight, t) - point) for one in times_s for t in one]
        return min(gaps_m, default=np.inf)
